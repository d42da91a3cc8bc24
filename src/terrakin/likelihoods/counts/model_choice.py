"""Weigh the evidence for each term."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from terrakin.likelihoods.counts import bayes_factor, held_out
from terrakin.likelihoods.counts.bayes_factor import Passes
from terrakin.likelihoods.counts.problem import Loci, Problem
from terrakin.likelihoods.evidence import FOLDS, LEAST_LOG10_BAYES_FACTOR, BayesFactor, Evidence, RunAll
from terrakin.mcmc.convergence import diagnose
from terrakin.mcmc.reproducibility import Stream, generator
from terrakin.model.covariance import Array
from terrakin.model.priors import Distribution

_MOST_EFFORT = 8

Task = Callable[[], Any]


def _score_fold(
    problem: Problem,
    terms: Sequence[int],
    held: Loci,
    inverse_phi: Distribution | None,
    effort: int,
    rng: np.random.Generator,
) -> Array:
    """(terms [+ 1], held-out loci) gains from each term and, last, from overdispersion."""
    fitted = held_out.estimate(problem, effort, rng)
    pairs = [(fitted, held_out.estimate(problem.tied(j, 0), effort, rng)) for j in terms]
    if inverse_phi:
        swapped = replace(problem, inverse_phi=None if problem.n_psi else inverse_phi)
        other = held_out.estimate(swapped, effort, rng)
        pairs.append((fitted, other) if problem.n_psi else (other, fitted))
    return np.array([held_out.log_predictive_ratios(held, *pair, effort, rng) for pair in pairs])


def _totals(by_fold: list[Array]) -> list[tuple[float, float]]:
    return [(gain.sum(), gain.std(ddof=1) * math.sqrt(len(gain))) for gain in np.hstack(by_fold)]


class Comparison:
    """A fitted model against the simpler ones. `alphas` is its (chains, draws, 1 + terms) posterior."""

    def __init__(
        self, problem: Problem, alphas: Array, seed: int, run_all: RunAll, terms: Sequence[int] | None = None
    ) -> None:
        self._problem, self._seed, self._run_all = problem, seed, run_all
        self._alphas = alphas.reshape(-1, alphas.shape[-1])
        self._terms = range(1, len(problem.alphas)) if terms is None else terms
        self._ess = {
            j: np.nan_to_num(diagnose(alphas[..., j] / alphas[..., 0])[0], nan=1) for j in self._terms
        }
        # The extra runs have a fixed length, which grows where the main run needed many draws for one.
        slowness = len(self._alphas) / min(self._ess.values(), default=len(self._alphas))
        self._effort = min(_MOST_EFFORT, math.ceil(slowness / 5))

    def evidence(
        self, counts: NDArray[np.integer], sizes: NDArray[np.integer], inverse_phi: Distribution
    ) -> list[Evidence]:
        """For each term, and then for overdispersion. The arguments are those of `score_gains`."""
        folds, annealings = self._folds(counts, sizes, inverse_phi), self._first_annealings()
        # All at once, so that no worker waits between the two.
        done = list(self._run_all(folds + annealings))
        pairs = itertools.zip_longest(_totals(done[: len(folds)]), self._settle(done[len(folds) :]))
        return [Evidence(gain, error, factor) for (gain, error), factor in pairs]

    def score_gains(
        self, counts: NDArray[np.integer], sizes: NDArray[np.integer], inverse_phi: Distribution | None = None
    ) -> list[tuple[float, float]]:
        """The gain and its standard error for each term and, if its prior is given, for overdispersion.

        `counts` and `sizes` are the problem's (K, L) data in genome order.
        """
        return _totals(list(self._run_all(self._folds(counts, sizes, inverse_phi))))

    def _folds(
        self, counts: NDArray[np.integer], sizes: NDArray[np.integer], inverse_phi: Distribution | None
    ) -> list[Task]:
        # Folds are stretches of the genome, so that few held-out loci are linked to fitted ones.
        fold_of = np.arange(counts.shape[1]) * FOLDS // counts.shape[1]
        tasks: list[Task] = []
        for fold in range(FOLDS):
            fitted, held = (
                Loci.of(counts[:, part], sizes[:, part]) for part in (fold_of != fold, fold_of == fold)
            )
            problem, rng = replace(self._problem, loci=fitted), generator(self._seed, Stream.HELD_OUT, fold)
            tasks.append(partial(_score_fold, problem, self._terms, held, inverse_phi, self._effort, rng))
        return tasks

    def bayes_factors(self) -> list[BayesFactor]:
        """One for each term."""
        return self._settle(list(self._run_all(self._first_annealings())))

    def _first_annealings(self) -> list[Task]:
        return [task for j in self._terms for task in self._annealings(j)]

    def _annealings(self, j: int, extra_nugget: int = 0, slowing: int = 1) -> list[Task]:
        ratio = bayes_factor.centre_ratio(self._alphas[:, j] / self._alphas[:, 0])[0]
        anneal = partial(
            bayes_factor.anneal, self._problem, j, ratio, bayes_factor.EXTRA_NUGGETS[extra_nugget]
        )
        key = (self._seed, Stream.BAYES_FACTOR, j, extra_nugget, slowing)
        return [partial(anneal, way, self._effort * slowing, generator(*key, way)) for way in (True, False)]

    def _settle(self, done: list[Any]) -> list[BayesFactor]:
        """Unless a bound meets the rule, go round the boundary if it is in the way, and then more slowly."""
        best: dict[int, BayesFactor] = {}
        tried = dict.fromkeys(self._terms, (0, 1))
        while tried:
            again = {}
            for (j, (extra_nugget, slowing)), *ends in zip(tried.items(), done[::2], done[1::2], strict=True):
                forward, backward = (Passes(*end) for end in ends)
                rng = generator(self._seed, Stream.BAYES_FACTOR, j)
                factor = bayes_factor.combine(
                    self._problem, j, self._alphas, self._ess[j], forward, backward, rng
                )
                # An estimate is better than any bound, and a high bound than a low one.
                best[j] = factor = max(
                    factor, best.get(j, factor), key=lambda f: f.log10 if f.is_bound else math.inf
                )
                if factor.is_bound and factor.log10 >= LEAST_LOG10_BAYES_FACTOR:
                    continue
                is_blocked = not (forward.got_through and backward.got_through)
                if is_blocked and extra_nugget + 1 < len(bayes_factor.EXTRA_NUGGETS):
                    again[j] = extra_nugget + 1, slowing
                elif factor.is_bound and slowing == 1:
                    again[j] = extra_nugget, 4
            tried = again
            done = list(
                self._run_all([task for j, how in tried.items() for task in self._annealings(j, *how)])
            )
        return [best[j] for j in self._terms]
