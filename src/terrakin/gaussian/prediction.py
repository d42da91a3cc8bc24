"""Observed and predicted F_ST from the summary, at a cost of K^2 a replicate.

A pair's mean squared difference is drawn around the model's value from a gamma distribution, as widely as it
varies between blocks of the genome.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from terrakin.gaussian.moments import Moments, square, squared_differences
from terrakin.gaussian.problem import Problem
from terrakin.model.covariance import Array
from terrakin.model.likelihood import LEVELS, Prediction
from terrakin.model.parameters import Layout

_MOST_REPLICATES, _FEWEST_REPLICATES, _FEWEST_DRAWS = 200, 3, 20
_MOST_VALUES = 3_000_000


class _Pairs:
    """Weir & Hill's estimator at each population's typical sample size, over the upper triangle."""

    def __init__(self, moments: Moments) -> None:
        self.upper = first, second = np.triu_indices(len(moments.diversity), 1)
        sizes = 1 / moments.inverse_sizes
        spreads, total = moments.diversity * (sizes - 1), sizes[first] + sizes[second]
        self._size = 2 * sizes[first] * sizes[second] / total
        usable = (total > 2 + 1e-9) & moments.is_known[self.upper]
        self._within = (spreads[first] + spreads[second]) / np.where(usable, total - 2, np.nan)

    def fst(self, differences: Array) -> Array:
        among = self._size / 2 * differences
        return (among - self._within) / (among + (self._size - 1) * self._within)


def observed_fst(moments: Moments) -> Array:
    """(K, K) F_ST. With no missing calls it is exactly that of the counts."""
    pairs = _Pairs(moments)
    return square(pairs.fst(moments.differences[pairs.upper]), len(moments.diversity))


def predict_pairs(
    problem: Problem, noise: Array, layout: Layout, draws: Array, rng: np.random.Generator
) -> Prediction:
    """`noise` is each pair's squared coefficient of variation, and `layout` that of the `draws`."""
    pairs, size = _Pairs(problem.moments), len(problem.scatter)
    kept = int(np.clip(_MOST_VALUES // size**2, _FEWEST_REPLICATES, _MOST_REPLICATES))
    chosen = draws[np.linspace(0, len(draws) - 1, max(kept, _FEWEST_DRAWS)).astype(int)]
    replicates, (mean, squares) = np.empty((kept, size, size), np.float32), np.zeros((2, len(noise)))
    for i, draw in enumerate(rng.permutation(chosen)):
        expected = squared_differences(problem.matrix(layout.split(draw)))[pairs.upper]
        mean += expected / len(chosen)
        squares += expected**2 / len(chosen)
        if i < kept:
            replicates[i] = square(pairs.fst(expected * rng.gamma(1 / noise, noise)), size)
    # A gamma's cube root is very nearly normal (Wilson & Hilferty 1931).
    variance = (squares / mean**2 * (1 + noise) - 1) / 9
    roots = np.maximum(1 - variance + np.sqrt(variance) * ndtri(LEVELS)[:, None], 0)
    differences = problem.moments.differences[pairs.upper]
    observed = pairs.fst(differences)
    p_values = 2 * ndtr(-np.abs(np.cbrt(differences / mean) - 1 + variance) / np.sqrt(variance))
    p_values = square(np.where(np.isnan(observed), np.nan, p_values), size)
    np.fill_diagonal(p_values, np.nan)
    return Prediction(square(observed, size), replicates, pairs.fst(mean * roots**3), p_values)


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
