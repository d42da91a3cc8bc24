"""The comparison table of a result, with a verdict in plain words for each row."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from terrakin.assembly import Model
from terrakin.diagnostics.decoys import LEVEL
from terrakin.diagnostics.mantel import MantelTests, mantel_tests, permutations
from terrakin.display.sentences import against_decoys, number
from terrakin.events import collect
from terrakin.executor import Workers
from terrakin.likelihoods.evidence import LEAST_STANDARD_ERRORS, BayesFactor, Evidence
from terrakin.mcmc.reproducibility import Stream, generator
from terrakin.result import Result

_COLUMNS = (
    *("term", "kind", "supported", "verdict", "log10_bayes_factor", "log10_bayes_factor_se"),
    *("bayes_factor_is_bound", "score_gain", "score_gain_se", *MantelTests._fields),
    *("decoy_p", "decoy_p_family_wise"),
)


def is_supported(evidence: Evidence, decoy_p: float) -> bool:
    """The rule: a term must beat random maps like it, and hold across loci."""
    return bool(decoy_p <= LEVEL and evidence.holds_across_loci)


def _factor_in_words(factor: BayesFactor) -> str:
    size = f"10^{math.floor(factor.log10)}" if abs(factor.log10) >= 5 else number(10**factor.log10, 2)
    return f"Bayes factor {'at least' if factor.is_bound else 'about'} {size}"


def _gain_in_words(evidence: Evidence) -> str:
    return f"held-out log score {evidence.score_gain:+,.1f}, standard error {evidence.score_gain_se:,.1f}"


def _term_verdict(name: str, evidence: Evidence, factor: BayesFactor, test: xr.Dataset | None) -> str:
    measures = f"{_factor_in_words(factor)}; {_gain_in_words(evidence)}"
    figures, aside = f"({measures})", f"Across loci: {measures}."
    if test is None:
        return f"An effect of {name} is undecided, as it could not be tested against random maps {figures}."
    decoys = against_decoys(test, "it")
    if test["least_p"] > LEVEL:
        return f"An effect of {name} is undecided: {decoys}. {aside}"
    if test["p"] > LEVEL:
        return f"The data do not support an effect of {name}: {decoys}. {aside}"
    if evidence.holds_across_loci:
        return f"The data support an effect of {name}: {decoys}, and it holds across loci {figures}."
    if factor.is_bound and evidence.predicts_better:
        return f"An effect of {name} is undecided: {decoys}, but its Bayes factor is unresolved {figures}."
    loci = "favour the model without it" if factor.log10 <= -1 and not factor.is_bound else "do not settle it"
    return f"The data do not support an effect of {name}: {decoys}, but the loci {loci} {figures}."


def _model_verdict(evidence: Evidence) -> str:
    figures = f"({_gain_in_words(evidence)})"
    if evidence.holds_across_loci:
        return f"The beta-binomial model predicts better than the binomial {figures}."
    if evidence.score_gain < -LEAST_STANDARD_ERRORS * evidence.score_gain_se:
        return f"The beta-binomial model predicts worse than the binomial {figures}."
    return f"The beta-binomial and binomial models predict about equally well {figures}."


def _row(
    name: str, evidence: Evidence, mantel: MantelTests, test: xr.Dataset | None, converged: bool
) -> dict[str, Any]:
    factor = evidence.bayes_factor
    p, family_wise = (math.nan if test is None else float(test[x]) for x in ("p", "family_wise_p"))
    verdict = _term_verdict(name, evidence, factor, test) if factor else _model_verdict(evidence)
    return {
        "term": name,
        "kind": "term" if factor else "overdispersion",
        "supported": is_supported(evidence, p) if factor else evidence.holds_across_loci,
        "verdict": verdict if converged else f"Provisional, as the run did not converge. {verdict}",
        "log10_bayes_factor": factor.log10 if factor else math.nan,
        "log10_bayes_factor_se": factor.se if factor else math.nan,
        "bayes_factor_is_bound": bool(factor and factor.is_bound),
        "score_gain": evidence.score_gain,
        "score_gain_se": evidence.score_gain_se,
        **mantel._asdict(),
        "decoy_p": p,
        "decoy_p_family_wise": family_wise,
    }


def comparison_table(result: Result, model: Model, workers: Workers) -> pd.DataFrame:
    """A row for each term, and one for overdispersion where the model has that question."""
    study, settings, posterior = result.study, result.settings, result.posterior

    def run_all(tasks: list[Callable[[], Any]]) -> list[Any]:
        return collect("comparing", "Comparing models", workers.run_all(tasks), len(tasks))

    alphas = np.dstack((posterior["alpha_D"], posterior["alpha_E"]))
    of_terms, of_model = model.likelihood.compare(alphas, settings.seed, run_all)
    fst, distance = result.predictive["fst_observed"].to_numpy(), study.distance.matrix.to_numpy()
    rows = []
    for j, (term, evidence) in enumerate(zip(study.terms, of_terms, strict=True)):
        mantel = mantel_tests(
            fst,
            term.matrix.to_numpy(),
            distance,
            generator(settings.seed, Stream.MANTEL, j),
            permutations(len(fst)),
        )
        test = None if result.decoys is None else result.decoys.isel(term=j)
        rows.append(_row(term.name, evidence, mantel, test, result.converged))
    if of_model:
        rows.append(_row("overdispersion", of_model, MantelTests(*[math.nan] * 4), None, result.converged))
    return pd.DataFrame(rows, columns=_COLUMNS)
