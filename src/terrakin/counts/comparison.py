"""Weigh the evidence for each term, by a Bayes factor and by how well held-out loci are predicted.

A held-out locus's probability is an integral over its K latent frequencies. Only the ratio of two such
integrals is needed, and annealing the locus from one model's parameters to the other's and back gives
that far more precisely than two separate estimates would.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from terrakin.counts import bayes_factor
from terrakin.counts.bayes_factor import Passes
from terrakin.counts.omega import Omega
from terrakin.counts.problem import Loci, Problem
from terrakin.counts.sampler import warmup
from terrakin.counts.sampler.advance import warmed_chain
from terrakin.counts.sampler.approximation import RunningSums, first_approximation
from terrakin.counts.sampler.moves import Latents
from terrakin.counts.sampler.whitening import Whitening
from terrakin.model.convergence import diagnose
from terrakin.model.covariance import Array
from terrakin.model.likelihood import FOLDS, LEAST_LOG10_BAYES_FACTOR, BayesFactor, Evidence, RunAll
from terrakin.model.mcmc import Stream, generator, sampling_numerics
from terrakin.model.priors import Distribution

_DRAWS = 50
_STAGES, _REST, _ROUND_TRIPS = 16, 4, 3
_NOISE_STEPS = 3


def estimate(problem: Problem, effort: int, rng: np.random.Generator) -> Omega:
    """Parameters at the centre of the posterior, from one chain of a set length that R-hat does not check."""
    with sampling_numerics():
        chain, positions = warmed_chain(problem, rng), list[Array]()
        while len(positions) < _DRAWS * effort:
            chain.iterate()
            positions.append(chain.point.position)
        centre = chain.target.omega(np.mean(positions, axis=0))
        return centre if centre.is_positive_definite() else chain.point.omega


def log_predictive_ratios(
    loci: Loci, fuller: Omega, simpler: Omega, effort: int, rng: np.random.Generator
) -> Array:
    """(L,) log P(locus | fuller) - log P(locus | simpler), in the order of the batches."""
    size, n_loci = loci.n_populations, loci.edges[-1]
    psis = [
        omega.parameters.psi if len(omega.parameters.psi) else np.zeros(size) for omega in (simpler, fuller)
    ]

    def blend(share: float) -> tuple[Array, Array]:
        # A mixture of two valid covariances is valid, which a path through the alphas need not be.
        return (1 - share) * simpler.sigma + share * fuller.sigma, (1 - share) * psis[0] + share * psis[1]

    with sampling_numerics():
        sigma, psi = blend(0.5)
        noise, momenta = (loci.split(part) for part in rng.standard_normal((2, size, n_loci)))
        latents = Latents(Whitening(first_approximation(loci, psi), sigma, psi), noise, momenta)
        steps, iteration = np.full(n_loci, 0.3), 0
        for window in (4, 4, 8, 16, 16):
            sums = RunningSums.none(loci)
            for _ in range(window):
                iteration += 1
                steps = warmup.adapt_noise_steps(
                    steps, _NOISE_STEPS, latents.move(steps, _NOISE_STEPS, rng), iteration
                )
                sums.add(latents)
            latents = sums.refit(latents)

        approximation = latents.whitening.approximation
        # Stages crowd at both ends, where a small variance or psi changes fastest in proportion.
        shares = (1 - np.cos(np.linspace(0, np.pi, _STAGES * effort + 1))) / 2
        latents = latents.under(Whitening(approximation, *blend(0)))
        total = np.zeros(n_loci)
        for sign in (1, -1) * _ROUND_TRIPS:
            for _ in range(_REST * effort):
                latents.move(steps, _NOISE_STEPS, rng)
            for share in shares[::sign][1:]:
                total -= sign * latents.residuals
                latents = latents.under(Whitening(approximation, *blend(share)))
                total += sign * latents.residuals
                latents.move(steps, _NOISE_STEPS, rng)
        ends = [Whitening(approximation, *blend(share)).log_marginal_by_locus() for share in (0, 1)]
    # Each direction lags behind by the same amount to first order, so the lag cancels in their mean.
    return ends[1] - ends[0] + total / (2 * _ROUND_TRIPS)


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
    fitted = estimate(problem, effort, rng)
    pairs = [(fitted, estimate(problem.tied(j, 0), effort, rng)) for j in terms]
    if inverse_phi:
        swapped = replace(problem, inverse_phi=None if problem.n_psi else inverse_phi)
        other = estimate(swapped, effort, rng)
        pairs.append((fitted, other) if problem.n_psi else (other, fitted))
    return np.array([log_predictive_ratios(held, *pair, effort, rng) for pair in pairs])


def _totals(by_fold: list[Array]) -> list[tuple[float, float]]:
    """Each summed gain, and its standard error between loci, which includes the Monte Carlo error."""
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
        """For each term, and then for overdispersion. The (K, L) data are in the order of the genome."""
        folds, annealings = self._folds(counts, sizes, inverse_phi), self._first_annealings()
        # All at once, so that no worker waits between the two.
        done = list(self._run_all(folds + annealings))
        pairs = itertools.zip_longest(_totals(done[: len(folds)]), self._settle(done[len(folds) :]))
        return [Evidence(gain, error, factor) for (gain, error), factor in pairs]

    def score_gains(
        self, counts: NDArray[np.integer], sizes: NDArray[np.integer]
    ) -> list[tuple[float, float]]:
        """The gain in held-out score alone, and its standard error, for each term."""
        return _totals(list(self._run_all(self._folds(counts, sizes, None))))

    def bayes_factors(self) -> list[BayesFactor]:
        """The Bayes factor alone, for each term."""
        return self._settle(list(self._run_all(self._first_annealings())))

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
        """Combine the passes, and repeat them unless they give an estimate or a bound that meets the rule.

        Passes that the boundary blocks are repeated with a larger delta midway, and then more slowly. The
        best result is kept.
        """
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
            tasks = [task for j, how in tried.items() for task in self._annealings(j, *how)]
            done = list(self._run_all(tasks))
        return [best[j] for j in self._terms]
