"""Posterior predictive sampling of pairwise F_ST, as in Bradburd, Ralph & Coop (2013)."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from terrakin.counts.compiled.prediction import urn_counts, weir_hill_fst
from terrakin.counts.omega import Omega, Parameters, draw_counts
from terrakin.model.covariance import Array, Covariance
from terrakin.model.likelihood import LEVELS, Prediction
from terrakin.model.mcmc import Stream, generator, sampling_numerics
from terrakin.runtime.executor import Workers

_REPLICATES = 200
# All replicates are kept, so there are fewer beyond about 300 populations.
_MOST_VALUES, _FEWEST_REPLICATES = 20_000_000, 40
_TASKS = 4
_MOST_FOR_URN = 120


def replicate_counts(omega: Omega, sizes: NDArray[np.integer], rng: np.random.Generator) -> NDArray[Any]:
    """The same distribution as `draw_counts` gives, but sooner."""
    if sizes.max(axis=1).mean() > _MOST_FOR_URN:
        return draw_counts(omega, sizes, rng)
    logits = np.linalg.cholesky(omega.sigma).astype(np.float32) @ rng.standard_normal(sizes.shape, np.float32)
    psi = omega.parameters.psi if len(omega.parameters.psi) else np.zeros(len(sizes))
    frequencies = 1 / (1 + np.exp(-logits))
    return urn_counts(frequencies, np.ascontiguousarray(sizes, np.float32), psi, int(rng.integers(2**62)))


def _replicates(
    covariance: Covariance, sample_sizes: NDArray[np.integer], draws: Array, rng: np.random.Generator
) -> NDArray[np.float32]:
    omegas = (Omega(covariance, Parameters.from_row(row, covariance)) for row in draws)
    with sampling_numerics():
        fst = [weir_hill_fst(replicate_counts(omega, sample_sizes, rng), sample_sizes) for omega in omegas]
    return np.array(fst, np.float32)


def predict_fst(
    covariance: Covariance,
    allele_counts: NDArray[np.integer],
    sample_sizes: NDArray[np.integer],
    draws: Array,
    seed: int,
    workers: Workers,
) -> Callable[[], Prediction]:
    """Simulate new data sets from parameters spread evenly over the draws."""
    count = np.clip(_MOST_VALUES // len(sample_sizes) ** 2, _FEWEST_REPLICATES, _REPLICATES)
    chosen = draws[np.linspace(0, len(draws) - 1, count).astype(int)]
    tasks = (
        partial(_replicates, covariance, sample_sizes, part, generator(seed, Stream.PREDICTIVE, i))
        for i, part in enumerate(np.array_split(chosen, _TASKS))
    )
    # A worker finds the observed F_ST too, which spares this process the half second of starting Numba.
    results = workers.run_all([partial(weir_hill_fst, allele_counts, sample_sizes), *tasks])
    return lambda: _compared(next(results), np.concatenate(list(results)))


def _compared(observed: Array, predicted: NDArray[np.float32]) -> Prediction:
    by_pair = predicted[:, *np.triu_indices(len(observed), 1)].astype(float)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # pairs with no locus in common
        quantiles = (np.nanquantile if np.isnan(by_pair).any() else np.quantile)(by_pair, LEVELS, axis=0)
    return Prediction(observed, predicted, quantiles, p_values(observed, predicted))


def p_values(observed: Array, predicted: NDArray[np.float32]) -> Array:
    """(K, K) two-sided p-values, 1 - 2 |1/2 - ecdf(observed)|; NaN on the diagonal."""
    rounded = observed.astype(np.float32)
    below = (predicted < rounded).sum(axis=0) + (predicted == rounded).sum(axis=0) / 2
    count = np.isfinite(predicted).sum(axis=0)
    known = np.isfinite(observed) & (count > 0) & ~np.eye(len(observed), dtype=bool)
    return np.where(known, 1 - 2 * np.abs(0.5 - below / np.maximum(count, 1)), np.nan)
