"""Plant a known effect in real genotypes, and keep their real misfit.

With A the contrasts' covariance as fitted without the effect, R its Cholesky factor, and B the same with the
effect, the contrasts are multiplied by R (R^-1 B R^-T)^(1/2) R^-1. What was A plus misfit becomes B plus
misfit. Where the fit has lineages, the effect acts within them.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

import terrakin as tk
from terrakin.gaussian.moments import pair_deviations, square, squared_differences


def with_distance(mode, extra=0.0, distance=None) -> np.ndarray:
    """A fit's Sigma with `extra` times alpha_D added to h, or with another D. Both are standardised."""
    spatial, distances = mode.at.spatial, mode.problem.covariance.distances
    h = np.tensordot(spatial.weights, distances, 1)
    h = h + spatial.weights[0] * (extra + (0 if distance is None else distance - distances[0]))
    change = spatial.sill * np.expm1(-spatial.typical_exponent * h**spatial.alpha_2) - spatial.matrix
    return mode.at.sigma + change * mode.with_lineages_fixed().problem.overlap


def plant(summary: tk.GenotypeSummary, mode, sigma: np.ndarray) -> tk.GenotypeSummary | None:
    """The summary that has `sigma` in place of the fit's. None if that is no valid covariance."""
    size, contrasts = len(sigma), linalg.helmert(len(sigma))
    root = np.linalg.cholesky(contrasts @ mode.at.sigma @ contrasts.T)
    whiten = linalg.solve_triangular(root, contrasts, lower=True)
    values, vectors = np.linalg.eigh(whiten @ sigma @ whiten.T)
    if values[0] < 0.05:
        return None
    change = contrasts.T @ root @ (vectors * np.sqrt(values)) @ vectors.T @ whiten
    shares, upper = summary.block_sizes / summary.block_sizes.sum(), np.triu_indices(size, 1)
    blocks = (
        share * mode.problem.moments.differences + square(deviation, size)
        for share, deviation in zip(shares, pair_deviations(summary), strict=True)
    )
    planted = np.array([squared_differences(change @ (-0.5 * block) @ change.T)[upper] for block in blocks])
    return replace(summary, squared_differences=planted, pair_weights=shares[:, None])
