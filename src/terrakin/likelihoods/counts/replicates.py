"""Posterior predictive sampling of pairwise F_ST, as in Bradburd, Ralph & Coop (2013)."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from terrakin.executor import Workers
from terrakin.likelihoods.counts.compiled.fst import weir_hill_fst
from terrakin.likelihoods.counts.generate import draw_counts
from terrakin.likelihoods.counts.sampler.advance import Stream, generator, sampling_numerics
from terrakin.model.covariance import Array, Covariance, Omega, Parameters

_REPLICATES = 200
# All replicates are kept, so there are fewer beyond about 300 populations.
_MOST_VALUES, _FEWEST_REPLICATES = 20_000_000, 40
_TASKS = 4


def _replicates(
    covariance: Covariance, sample_sizes: NDArray[np.integer], rows: Array, rng: np.random.Generator
) -> NDArray[np.float32]:
    omegas = (Omega(covariance, Parameters.from_row(row, len(covariance.spreads))) for row in rows)
    with sampling_numerics():
        fst = [weir_hill_fst(draw_counts(omega, sample_sizes, rng), sample_sizes) for omega in omegas]
    return np.array(fst, np.float32)


def predict_fst(
    covariance: Covariance, sample_sizes: NDArray[np.integer], rows: Array, seed: int, workers: Workers
) -> NDArray[np.float32]:
    """(replicates, K, K) F_ST of new data sets, from parameters spread evenly over the draws in `rows`."""
    count = np.clip(_MOST_VALUES // len(sample_sizes) ** 2, _FEWEST_REPLICATES, _REPLICATES)
    chosen = rows[np.linspace(0, len(rows) - 1, count).astype(int)]
    tasks = (
        partial(_replicates, covariance, sample_sizes, part, generator(seed, Stream.PREDICTIVE, i))
        for i, part in enumerate(np.array_split(chosen, _TASKS))
    )
    return np.concatenate(list(workers.run_all(tasks)))


def correlations(observed: Array, predicted: NDArray[np.float32]) -> Array:
    """(replicates,) Pearson's correlation with the observed F_ST, over the pairs where both exist."""
    upper = np.triu_indices(len(observed), 1)
    values = np.full(len(predicted), np.nan)
    for i, replicate in enumerate(predicted):
        pairs = np.stack((observed[upper], replicate[upper]))
        pairs = pairs[:, np.isfinite(pairs).all(axis=0)]
        if pairs.shape[1] > 2 and np.ptp(pairs, axis=1).all():
            values[i] = np.corrcoef(pairs)[0, 1]
    return values


def p_values(observed: Array, predicted: NDArray[np.float32]) -> Array:
    """(K, K) two-sided p-values, 1 - 2 |1/2 - ecdf(observed)|; NaN on the diagonal."""
    rounded = observed.astype(np.float32)
    below = (predicted < rounded).sum(axis=0) + (predicted == rounded).sum(axis=0) / 2
    count = np.isfinite(predicted).sum(axis=0)
    known = np.isfinite(observed) & (count > 0) & ~np.eye(len(observed), dtype=bool)
    return np.where(known, 1 - 2 * np.abs(0.5 - below / np.maximum(count, 1)), np.nan)
