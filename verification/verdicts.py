"""The verdict on one term under the Gaussian model: as a run gives it, without decoys, and by Mantel."""

import numpy as np

from terrakin.analysis.comparison import is_supported, mantel_tests
from terrakin.assembly import Model
from terrakin.gaussian.comparison import log10_bayes_factor, weigh
from terrakin.gaussian.decoys import LEVEL
from terrakin.gaussian.prediction import observed_fst
from terrakin.model.likelihood import LEAST_LOG10_BAYES_FACTOR
from terrakin.model.mcmc import sampling_numerics
from verification.harness import last_test, share

RULES = {"supported": "`supported`", "loci": "Without decoys", "mantel": "Partial Mantel"}


def judge(model: Model, rng: np.random.Generator) -> dict:
    """For the model's last term."""
    mode, distances = model.fitted.mode, model.fitted.covariance.distances
    term = len(distances) - 1
    with sampling_numerics():
        # Once one part of the rule has failed, the dearer parts cannot change the outcome.
        null = mode.without_term(term)
        is_open = log10_bayes_factor(mode, null) >= LEAST_LOG10_BAYES_FACTOR
        evidence = weigh(model.fitted, [null])[0] if is_open else None
        holds = bool(evidence and evidence.holds_across_loci)
        decoy_p = last_test(model, int(rng.integers(2**31))).p if holds else np.nan
        fst = observed_fst(mode.problem.moments)
        mantel = mantel_tests(fst, distances[term], distances[0], rng, permutations=199)
        supported = bool(evidence and is_supported(evidence, decoy_p))
    return {
        "decoy_p": decoy_p,
        "loci": holds,
        "supported": supported,
        "mantel": bool(mantel.partial_mantel_p <= LEVEL),
    }


def rates(part) -> dict[str, str]:
    """How often each rule found an effect."""
    return {title: share(part[rule]) for rule, title in RULES.items()}
