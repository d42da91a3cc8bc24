"""The verdict on one term under the Gaussian model, by today's rule and by what came before it."""

import numpy as np

from terrakin.analysis.comparison import is_supported
from terrakin.assembly import Model
from terrakin.diagnostics.decoys import LEVEL, decoy_tests
from terrakin.diagnostics.mantel import mantel_tests
from terrakin.likelihoods.evidence import LEAST_LOG10_BAYES_FACTOR
from terrakin.likelihoods.gaussian.expected_fst import observed_fst
from terrakin.likelihoods.gaussian.weighing import log10_bayes_factor, weigh
from terrakin.mcmc.reproducibility import sampling_numerics
from verification.harness import share

RULES = {"supported": "`supported`", "loci": "Without decoys", "mantel": "Partial Mantel"}


def judge(model: Model, rng: np.random.Generator) -> dict:
    """For the model's last term."""
    limit, term = model.likelihood.gaussian_limit, len(model.covariance.spreads) - 1
    mode, distances = limit.estimate, model.covariance.distances
    with sampling_numerics():
        # Once one part of the rule has failed, the dearer parts cannot change the outcome.
        null = mode.without_term(term)
        is_open = log10_bayes_factor(mode, null) >= LEAST_LOG10_BAYES_FACTOR
        evidence = weigh(limit, model.likelihood.summary, [null])[0] if is_open else None
        holds = bool(evidence and evidence.holds_across_loci)
        decoy_p = decoy_tests(mode, rng, only=term)[0].p if holds else np.nan
        fst = observed_fst(mode.problem.moments)
        mantel = mantel_tests(fst, distances[term], distances[0], rng, permutations=199)
    return {
        "decoy_p": decoy_p,
        "loci": holds,
        "supported": bool(evidence and is_supported(evidence, decoy_p)),
        "mantel": bool(mantel.partial_mantel_p <= LEVEL),
    }


def rates(part) -> dict[str, str]:
    """How often each rule found an effect."""
    return {title: share(part[rule]) for rule, title in RULES.items()}
