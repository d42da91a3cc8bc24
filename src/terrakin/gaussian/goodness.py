"""How much of the data a fit explains, and how far they depart from it beyond what sampling would cause."""

from itertools import islice

import numpy as np
from scipy.linalg import eigh

from terrakin.gaussian.limit import Calibration
from terrakin.gaussian.mode import Estimate
from terrakin.gaussian.moments import centre, pair_deviations, square
from terrakin.genotypes.summary import GenotypeSummary
from terrakin.model.covariance import Array
from terrakin.runtime.threads import LARGE, product, threaded

# A cluster holds this share of all differentiation, and the split this share of its eigenvector's variance.
_LARGE_SHARE, _CLEAN_SPLIT = 0.15, 0.8
_VECTORS = 16


def _left_out_error(precision: Array, signal: Array) -> float:
    """The summed squared error of predicting each site from all the others."""
    return float(((product(precision, signal) * precision).sum(axis=1) / precision.diagonal() ** 2).sum())


def explained(fit: Estimate) -> float:
    """The share of left-out sites' squared error that a fit removes, against all being equally far apart.

    The variance of sampling is taken out of both errors.
    """
    moments, size = fit.problem.moments, len(fit.problem.scatter)
    signal = fit.problem.scatter - np.diag(fit.sampling_variance())
    # With no covariance, a pair's squared difference is the sum of two variances.
    totals = moments.differences.sum(axis=1)
    variances = (totals - totals.sum() / (2 * size - 2)) / (size - 2)
    weights = 1 / np.maximum(variances, 0.05 * variances.mean())
    baseline = _left_out_error(np.diag(weights) - np.outer(weights, weights) / weights.sum(), signal)
    return (
        float(np.clip(1 - _left_out_error(fit.at.precision, signal) / baseline, 0, 1))
        if baseline > 0
        else 0.0
    )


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


def own_cluster(mode: Estimate) -> tuple[list[int], float]:
    """The populations that share ancestry which the model misses, if the residuals show a clear group.

    The group is the smaller side of a clean split in the residuals' leading eigenvector. With it comes its
    excess: how many times as much it differs from the rest as the model expects.
    """
    at, size = mode.at, len(mode.problem.scatter)
    observed = centre(mode.problem.scatter - np.diag(mode.problem.moments.sampling_variance))
    residual = centre(mode.problem.scatter - at.sigma)
    (value,), vectors = eigh(residual, subset_by_index=(size - 1, size - 1))
    order = np.argsort(vectors[:, 0])
    below = np.arange(1, size)
    explained = np.cumsum(vectors[order, 0])[:-1] ** 2 * size / (below * (size - below))
    cut = int(explained.argmax()) + 1
    group = order[:cut] if 2 * cut <= size else order[cut:]
    contrast = np.isin(np.arange(size), group) - len(group) / size
    expected = contrast @ at.sigma @ contrast
    # The leading eigenvalue of pure noise is about 2 root(K / loci) of a population's variance.
    noise = 2 * np.sqrt(size / mode.problem.n_loci) * np.trace(centre(mode.problem.scatter)) / size
    is_cluster = value > max(_LARGE_SHARE * np.trace(observed), 2 * noise) and explained.max() > _CLEAN_SPLIT
    if not is_cluster or len(group) < 2:
        return [], 1.0
    return sorted(group.tolist()), float(contrast @ mode.problem.scatter @ contrast / expected)
