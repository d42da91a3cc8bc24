"""The comparison table of a result, with a verdict in plain words for each row."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from terrakin.assembly import Model
from terrakin.diagnostics.decoys import LEVEL
from terrakin.diagnostics.mantel import MantelTests, mantel_tests, permutations
from terrakin.display.rounding import number
from terrakin.display.sentences import against_decoys
from terrakin.gaussian_fit.surface_search import without_layer
from terrakin.likelihoods.evidence import LEAST_STANDARD_ERRORS, BayesFactor, Evidence, RunAll
from terrakin.likelihoods.gaussian.weighing import weigh
from terrakin.mcmc.reproducibility import Stream, generator, sampling_numerics
from terrakin.result import Result

_COLUMNS = (
    *("term", "kind", "supported", "verdict", "log10_bayes_factor", "log10_bayes_factor_se"),
    *("bayes_factor_is_bound", "score_gain", "score_gain_se", *MantelTests._fields),
    *("decoy_p", "decoy_p_family_wise"),
)
_NO_MANTEL = MantelTests(*[math.nan] * 4)


def is_supported(evidence: Evidence, decoy_p: float) -> bool:
    """The rule: a term must beat random maps like it, and hold across loci."""
    return bool(decoy_p <= LEVEL and evidence.holds_across_loci)


def _factor_in_words(factor: BayesFactor) -> str:
    size = f"10^{math.floor(factor.log10)}" if abs(factor.log10) >= 5 else number(10**factor.log10, 2)
    return f"Bayes factor {'at least' if factor.is_bound else 'about'} {size}"


def _gain_in_words(evidence: Evidence) -> str:
    return f"held-out log score {evidence.score_gain:+,.1f}, standard error {evidence.score_gain_se:,.1f}"


def _term_verdict(
    claim: str, evidence: Evidence, factor: BayesFactor, test: xr.Dataset | None, like: str
) -> str:
    """`claim` is such as "an effect of elevation", and its decoys are random `like`."""
    measures, opening = (
        f"{_factor_in_words(factor)}; {_gain_in_words(evidence)}",
        claim[0].upper() + claim[1:],
    )
    figures, aside = f"({measures})", f"Across loci: {measures}."
    if test is None:
        return f"{opening} is undecided, as it could not be tested against random {like} {figures}."
    decoys = against_decoys(test, "it", like)
    if test["least_p"] > LEVEL:
        return f"{opening} is undecided: {decoys}. {aside}"
    if test["p"] > LEVEL:
        return f"The data do not support {claim}: {decoys}. {aside}"
    if evidence.holds_across_loci:
        return f"The data support {claim}: {decoys}, and it holds across loci {figures}."
    if factor.is_bound and evidence.predicts_better:
        return f"{opening} is undecided: {decoys}, but its Bayes factor is unresolved {figures}."
    loci = "favour the model without it" if factor.log10 <= -1 and not factor.is_bound else "do not settle it"
    return f"The data do not support {claim}: {decoys}, but the loci {loci} {figures}."


def _model_verdict(evidence: Evidence) -> str:
    figures = f"({_gain_in_words(evidence)})"
    if evidence.holds_across_loci:
        return f"The beta-binomial model predicts better than the binomial {figures}."
    if evidence.score_gain < -LEAST_STANDARD_ERRORS * evidence.score_gain_se:
        return f"The beta-binomial model predicts worse than the binomial {figures}."
    return f"The beta-binomial and binomial models predict about equally well {figures}."


class _Question(NamedTuple):
    """A row of the table: its `term` and `kind`, what the verdict is about, and the test against decoys."""

    term: str
    kind: str
    claim: str = ""
    tests: xr.Dataset | None = None
    tested_as: str | None = None


def _row(
    question: _Question, evidence: Evidence, converged: bool, mantel: MantelTests = _NO_MANTEL
) -> dict[str, Any]:
    factor, tests = evidence.bayes_factor, question.tests
    test = None if tests is None else tests.sel(term=question.tested_as or question.term)
    p, family_wise = (math.nan if test is None else float(test[x]) for x in ("p", "family_wise_p"))
    like = {"layer": "layers", "split": "splits"}.get(question.kind, "maps")
    verdict = (
        _term_verdict(question.claim, evidence, factor, test, like) if factor else _model_verdict(evidence)
    )
    return {
        "term": question.term,
        "kind": question.kind,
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


def _from_gaussian_limit(result: Result, model: Model) -> dict[tuple[str, str], tuple[_Question, Evidence]]:
    """The rows that every model takes from its Gaussian limit: layers, splits, and terms that are split."""
    study, surface, asked = result.study, result.study.distance._surface, []
    if not (surface or any(term._split for term in (study.distance, *study.terms))):
        return {}
    limit = model.likelihood.gaussian_limit
    with sampling_numerics():
        for owner, term in enumerate((study.distance, *study.terms)):
            if term._split:
                if owner:
                    asked.append((_term_question(result, term.name), limit.estimate.without_term(owner)))
                name, how = "distance" if term.is_geographic else term.name, term._split.how
                claim = f"an effect of {name} that differs {how}"
                question = _Question(f"{term.name} {how}", "split", claim, result.split_decoys, term.name)
                asked.append((question, limit.estimate.without_split(owner)))
        if surface:
            for name, layer in surface.layers.items():
                null = model.without_layer.get(name) or without_layer(limit.estimate, surface, layer)[0]
                claim = f"an effect of {name} on resistance"
                asked.append((_Question(name, "layer", claim, result.layer_decoys), null))
        found = weigh(limit, model.likelihood.summary, [null for _, null in asked])
    return {(q.kind, q.term): (q, evidence) for (q, _), evidence in zip(asked, found, strict=True)}


def _term_question(result: Result, name: str) -> _Question:
    return _Question(name, "term", f"an effect of {name}", result.decoys)


def comparison_table(result: Result, model: Model, run_all: RunAll) -> pd.DataFrame:
    """A row for each term, split and layer, and one for overdispersion where the model has that question."""
    study, settings, posterior = result.study, result.settings, result.posterior
    alphas = np.dstack((posterior["alpha_D"], posterior["alpha_E"]))
    whole = {j: effect.term.name for j, effect in enumerate(study._effects, 1) if effect.part is None}
    of_terms, of_model = model.likelihood.compare(alphas, list(whole), settings.seed, run_all)
    answers = _from_gaussian_limit(result, model)
    for name, evidence in zip(whole.values(), of_terms, strict=True):
        answers["term", name] = _term_question(result, name), evidence
    fst, distance = result.predictive["fst_observed"].to_numpy(), study.distance.matrix.to_numpy()
    rows = []
    for j, term in enumerate(study.terms):
        rng = generator(settings.seed, Stream.MANTEL, j)
        mantel = mantel_tests(fst, term.matrix.to_numpy(), distance, rng, permutations(len(fst)))
        rows.append(_row(*answers.pop(("term", term.name)), result.converged, mantel))
    rows += [_row(*answer, result.converged) for answer in answers.values()]
    if of_model:
        rows.append(_row(_Question("overdispersion", "overdispersion"), of_model, result.converged))
    return pd.DataFrame(rows, columns=_COLUMNS)
