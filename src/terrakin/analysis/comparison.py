"""The comparison table of a result, with a verdict in plain words for each row, and Mantel tests."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from terrakin.analysis.result import Result
from terrakin.analysis.storage import Run, write_checkpoint
from terrakin.assembly import Model
from terrakin.gaussian.comparison import weigh
from terrakin.gaussian.decoys import LEVEL
from terrakin.gaussian.hypotheses import Hypothesis, TermHypothesis, hypotheses_of
from terrakin.model.covariance import Array
from terrakin.model.likelihood import LEAST_STANDARD_ERRORS, BayesFactor, Evidence, RunAll
from terrakin.model.mcmc import Stream, generator, sampling_numerics
from terrakin.presentation.findings import against_decoys, follows_history, repeats, within_lineages
from terrakin.presentation.sentences import capitalised
from terrakin.runtime.executor import Workers
from terrakin.runtime.notes import Progress, emit
from terrakin.runtime.threads import threaded
from terrakin.text.numbers import number

PERMUTATIONS = 9_999
_BATCHES = 8


class MantelTests(NamedTuple):
    """Pearson correlations with one-sided p-values, for reference: autocorrelation makes many false."""

    mantel_r: float
    mantel_p: float
    partial_mantel_r: float
    partial_mantel_p: float


def permutations(n_populations: int) -> int:
    """How many can be afforded, as each visits every pair."""
    return PERMUTATIONS if n_populations <= 60 else 999 if n_populations <= 1_000 else 199


def mantel_tests(
    genetic: Array, term: Array, control: Array, rng: np.random.Generator, permutations: int = PERMUTATIONS
) -> MantelTests:
    """Correlate (K, K) genetic distances with a term, alone and given `control`.

    The populations of the genetic matrix are permuted, as R's vegan does. All is NaN if a
    genetic distance is missing.
    """
    size = len(genetic)
    rows, columns = np.triu_indices(size, 1)

    def standard(matrix: Array) -> Array:
        centred = matrix - matrix[rows, columns].mean()
        return centred / np.linalg.norm(centred[rows, columns])

    with sampling_numerics():
        x = standard(genetic)
        np.fill_diagonal(x, 0)
        others = np.stack([standard(matrix).ravel() / 2 for matrix in (term, control)])
        between = standard(term)[rows, columns] @ standard(control)[rows, columns]

        def statistics(orders: NDArray[np.integer]) -> Array:
            sums = [others @ x.take(order, axis=0).take(order, axis=1).ravel() for order in orders]
            with_term, with_control = np.transpose(sums)
            partial = (with_term - with_control * between) / np.sqrt((1 - with_control**2) * (1 - between**2))
            return np.stack((with_term, partial), axis=1)

        observed = statistics(np.arange(size)[None])[0]
        orders = rng.permuted(np.tile(np.arange(size), (permutations, 1)), axis=1)
        batches = threaded(statistics, np.array_split(orders, min(permutations, _BATCHES)), size)
        as_large = sum((batch >= observed - 1e-12).sum(axis=0) for batch in batches)
    p = np.where(np.isfinite(observed), (as_large + 1) / (permutations + 1), np.nan)
    return MantelTests(observed[0], p[0], observed[1], p[1])


_COLUMNS = (
    *("term", "kind", "supported", "verdict", "log10_bayes_factor", "log10_bayes_factor_se"),
    *("bayes_factor_is_bound", "score_gain", "score_gain_se", *MantelTests._fields),
    *("decoy_p", "decoy_p_family_wise", "decoy_p_within_lineages"),
)


def is_supported(evidence: Evidence, decoy_p: float) -> bool:
    """The rule: a term must beat random maps like it, and hold across loci."""
    return bool(decoy_p <= LEVEL and evidence.holds_across_loci)


def _factor_in_words(factor: BayesFactor) -> str:
    size = f"10^{math.floor(factor.log10)}" if abs(factor.log10) >= 5 else number(10**factor.log10, 2)
    return f"Bayes factor {'at least' if factor.is_bound else 'about'} {size}"


def _gain_in_words(evidence: Evidence) -> str:
    return f"held-out log score {evidence.score_gain:+,.1f}, standard error {evidence.score_gain_se:,.1f}"


def _verdict(hypothesis: Hypothesis, evidence: Evidence, factor: BayesFactor, test: xr.Dataset | None) -> str:
    claim, like = hypothesis.claim, hypothesis.like
    measures = f"{_factor_in_words(factor)}; {_gain_in_words(evidence)}"
    opening = capitalised(claim)
    figures, aside = f"({measures})", f"Across loci: {measures}."
    if test is None:
        return f"{opening} is undecided, as it could not be tested against random {like} {figures}."
    decoys = against_decoys(test, like)
    if other := repeats(test):
        return (
            f"{opening} cannot be told from one of {other}, which it repeats. Together they matter: without "
            f"{other} in the model it beats its decoys, but beside it {decoys}. {aside}"
        )
    if test["least_p"] > LEVEL:
        return f"{opening} is undecided: {decoys}. {aside}"
    if not math.isnan(within := within_lineages(test)):
        # Release 0.3 tested a term without the lineages too.
        is_same = within == test["p"]
        decoys = (
            f"within the lineages, {decoys}"
            if is_same
            else f"{decoys}, and within the lineages its decoy p is {within:.2g}"
        )
    if follows_history(test):
        return f"{opening} is indistinguishable from the lineages' history: {decoys}. {aside}"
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


def _row(result: Result, hypothesis: Hypothesis | None, evidence: Evidence) -> dict[str, Any]:
    """Without a hypothesis, the row is that of overdispersion."""
    row: dict[str, Any] = {
        "score_gain": evidence.score_gain,
        "score_gain_se": evidence.score_gain_se,
        "bayes_factor_is_bound": False,
    }
    if hypothesis is None or (factor := evidence.bayes_factor) is None:
        names = dict.fromkeys(("term", "kind"), "overdispersion")
        return row | names | {"supported": evidence.holds_across_loci, "verdict": _model_verdict(evidence)}
    test = result._test_of(hypothesis)
    p, family_wise = (math.nan if test is None else float(test[x]) for x in ("p", "family_wise_p"))
    within = within_lineages(test)
    if isinstance(hypothesis, TermHypothesis):
        fst, distance = result.predictive["fst_observed"].to_numpy(), result.study.distance.matrix.to_numpy()
        rng = generator(result.settings.seed, Stream.MANTEL, hypothesis.number - 1)
        row |= mantel_tests(
            fst, hypothesis.term.matrix.to_numpy(), distance, rng, permutations(len(fst))
        )._asdict()
    return row | {
        "term": hypothesis.title,
        "kind": hypothesis.kind,
        "supported": is_supported(evidence, p) and not within > LEVEL,
        "verdict": _verdict(hypothesis, evidence, factor, test),
        "log10_bayes_factor": factor.log10,
        "log10_bayes_factor_se": factor.se,
        "bayes_factor_is_bound": bool(factor.is_bound),
        "decoy_p": p,
        "decoy_p_family_wise": family_wise,
        "decoy_p_within_lineages": within,
    }


def comparison_table(result: Result, model: Model, run_all: RunAll) -> pd.DataFrame:
    """A row for each hypothesis, and one for overdispersion where the model has that question."""
    hypotheses = hypotheses_of(result.study)
    terms = {each.number: each for each in hypotheses if isinstance(each, TermHypothesis)}
    of_terms, of_model = model.likelihood.compare(
        result.posterior, list(terms), result.settings.seed, run_all
    )
    evidence: dict[Hypothesis, Evidence] = {terms[number]: each for number, each in of_terms.items()}
    if others := [each for each in hypotheses if each not in evidence]:
        with sampling_numerics():
            found = weigh(model.fitted, [model.null(each) for each in others])
        evidence.update(zip(others, found, strict=True))
    rows = [_row(result, each, evidence[each]) for each in hypotheses]
    table = pd.DataFrame(rows + ([_row(result, None, of_model)] if of_model else []), columns=_COLUMNS)
    if not result.converged:
        table["verdict"] = [f"Provisional, as the run did not converge. {text}" for text in table["verdict"]]
    return table


class ComparisonTasks:
    """Runs a comparison's tasks, and keeps each result in the checkpoint so that none is done twice.

    The same draws always lead to the same tasks in the same order, so a task is known by its number.
    """

    def __init__(self, run: Run, folder: Path | None, workers: Workers, n_draws: int = 0) -> None:
        self._run, self._folder, self._workers, self._n_draws, self._count = run, folder, workers, n_draws, 0

    def __call__(self, tasks: list[Callable[[], Any]]) -> list[Any]:
        done, keys = self._run.compared, [(self._n_draws, self._count + i) for i in range(len(tasks))]
        self._count += len(tasks)
        waiting = {key: task for key, task in zip(keys, tasks, strict=True) if key not in done}
        emit(Progress("comparing", "Comparing models"))
        for key, result in zip(waiting, self._workers.run_all(waiting.values()), strict=True):
            done[key] = result
            if self._folder:
                write_checkpoint(self._run, self._folder)
            emit(Progress("comparing", "Comparing models", sum(key in done for key in keys) / len(keys)))
        return [done[key] for key in keys]
