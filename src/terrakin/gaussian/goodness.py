"""How much of the data a fit explains, and how far they depart from it beyond what sampling would cause."""

from itertools import islice

import numpy as np

from terrakin.gaussian.limit import Calibration
from terrakin.gaussian.mode import Estimate
from terrakin.gaussian.moments import pair_deviations, square
from terrakin.genotypes.summary import GenotypeSummary
from terrakin.model.covariance import Array
from terrakin.runtime.threads import LARGE, product, threaded

_VECTORS = 16


def _left_out_error(precision: Array, signal: Array) -> float:
    """The summed squared error of predicting each site from all the others."""
    return float(((product(precision, signal) * precision).sum(axis=1) / precision.diagonal() ** 2).sum())


def unrelated_variances(totals: Array) -> Array:
    """(K,) the variances of sites with no covariance, from each one's summed squared differences.

    A pair's squared difference is then the sum of its two variances.
    """
    size = len(totals)
    variances = (totals - totals.sum() / (2 * size - 2)) / (size - 2)
    return np.maximum(variances, 0.05 * variances.mean())


def explained(fit: Estimate) -> float:
    """The share of left-out sites' squared error that a fit removes, against all being equally far apart.

    The variance of sampling is taken out of both errors.
    """
    signal = fit.problem.scatter - np.diag(fit.sampling_variance())
    weights = 1 / unrelated_variances(fit.problem.moments.differences.sum(axis=1))
    baseline = _left_out_error(np.diag(weights) - np.outer(weights, weights) / weights.sum(), signal)
    if not baseline > 0:
        return 0.0
    return float(np.clip(1 - _left_out_error(fit.at.precision, signal) / baseline, 0, 1))


def excess_misfit(calibration: Calibration, summary: GenotypeSummary) -> float:
    """The sum of (w - 1)^2 over the eigenvalues w of P S, over its expectation from sampling alone."""
    precision, deviations = calibration.estimate.at.precision, pair_deviations(summary)

    size = len(precision)
    # Sampling error has no leading directions, so a few random vectors measure it well.
    signs = np.random.default_rng(0).choice((-1.0, 1.0), (size, _VECTORS)) / np.sqrt(_VECTORS)
    vectors = np.eye(size) if size <= LARGE else signs
    weighted = precision @ vectors

    def squared(block: Array) -> float:
        change = square(-0.5 * block, size)
        return float(np.vdot(change @ weighted, precision @ (change @ vectors)))

    half = product(precision, calibration.estimate.problem.scatter - calibration.estimate.at.sigma)
    misfit = np.einsum("ij,ji->i", half, half).sum(dtype=float)
    blocks = (
        np.sum(list(islice(deviations, calibration.joined)), axis=0) for _ in range(calibration.n_blocks)
    )
    expected = sum(threaded(squared, blocks, size))
    return float(misfit / expected * (1 - 1 / calibration.n_blocks)) if calibration.n_blocks > 1 else np.nan


def fst_by_distance(fit: Estimate, distances: Array) -> Array:
    """The F_ST that distance alone gives two sites so far apart in D's unit, without their own drift."""
    spatial, covariance = fit.at.spatial, fit.problem.covariance
    h = spatial.weights[0] ** (1 / covariance.power) * distances / covariance.spreads[0]
    between = -spatial.sill * np.expm1(-spatial.typical_exponent * h**spatial.alpha_2)
    return between / (between + fit.problem.nugget.drift_scale(fit.problem.moments).mean())
