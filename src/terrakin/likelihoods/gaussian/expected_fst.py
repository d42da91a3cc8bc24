"""Observed and predicted F_ST from the summary, at a cost of K^2 a replicate.

A pair's mean squared difference is drawn around the model's value from a gamma distribution, as widely as it
varies between blocks of the genome.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from terrakin.gaussian_fit.density import GaussianProblem
from terrakin.gaussian_fit.moments import Moments, square
from terrakin.likelihoods.prediction import LEVELS, Prediction
from terrakin.model.covariance import Array, Decay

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


def _expected(problem: GaussianProblem, draw: Array, upper: tuple[NDArray[np.intp], ...]) -> Array:
    n, moments = problem.scales.first_coefficient, problem.moments
    psi, coefficients = np.split(draw[n:], [len(problem.scatter)])
    exponent = Decay(problem.covariance, draw[2:n], draw[0], coefficients).exponent[upper]
    nuggets = moments.sampling_variance + moments.drift_scale * psi
    return nuggets[upper[0]] + nuggets[upper[1]] - 2 * moments.logit_scale / draw[1] * np.expm1(-exponent)


def predict_pairs(
    problem: GaussianProblem, noise: Array, draws: Array, rng: np.random.Generator
) -> Prediction:
    """`noise` is each pair's squared coefficient of variation; `draws` are as `Geometry.report` gives."""
    pairs, size = _Pairs(problem.moments), len(problem.scatter)
    kept = int(np.clip(_MOST_VALUES // size**2, _FEWEST_REPLICATES, _MOST_REPLICATES))
    chosen = draws[np.linspace(0, len(draws) - 1, max(kept, _FEWEST_DRAWS)).astype(int)]
    replicates, (mean, squares) = np.empty((kept, size, size), np.float32), np.zeros((2, len(noise)))
    for i, draw in enumerate(rng.permutation(chosen)):
        expected = _expected(problem, draw, pairs.upper)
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
