"""How much of the data a fit explains, and how far they depart from it beyond what sampling would cause."""

from typing import NamedTuple

import numpy as np

from terrakin.gaussian.effective_loci import Calibration, independent_deviations
from terrakin.gaussian.mode import Estimate
from terrakin.gaussian.moments import square
from terrakin.gaussian.problem import Evaluation
from terrakin.genotypes.summary import GenotypeSummary
from terrakin.model.covariance import Array
from terrakin.runtime.threads import LARGE, product, threaded

_VECTORS = 16


def left_out_errors(precision: Array, scatter: Array) -> Array:
    """(K,) the mean squared error of predicting each site from all the others.

    This equals kriging it with `FittedModel.prediction_weights` (Dubrule 1983).
    """
    return (product(precision, scatter) * precision).sum(axis=1) / precision.diagonal() ** 2


def without_structure(differences: Array) -> Array:
    """(K, K) the precision of sites that have no covariance, from their squared differences.

    A pair's squared difference is then the sum of its two variances.
    """
    size, totals = len(differences), differences.sum(axis=1)
    variances = (totals - totals.sum() / (2 * size - 2)) / (size - 2)
    weights = 1 / np.maximum(variances, 0.05 * variances.mean())
    return np.diag(weights) - np.outer(weights, weights) / weights.sum()


def explained(fit: Estimate) -> float:
    """The share of left-out sites' squared error that a fit removes, against all being equally far apart.

    The variance of sampling is taken out of both errors.
    """
    signal = fit.problem.scatter - np.diag(fit.sampling_variance())
    baseline = left_out_errors(without_structure(fit.problem.moments.differences), signal).sum()
    if not baseline > 0:
        return 0.0
    return float(np.clip(1 - left_out_errors(fit.at.whole[0], signal).sum() / baseline, 0, 1))


def departure(at: Evaluation) -> float:
    """The sum of (w - 1)^2 over the eigenvalues w of P S."""
    half = product(at.whole[0], at.problem.scatter - at.sigma)
    return float(np.einsum("ij,ji->i", half, half).sum(dtype=float))


class Misfit(NamedTuple):
    """A fit's `departure`, and what sampling alone would make that. Without several blocks, that is NaN."""

    found: float
    by_sampling: float

    @classmethod
    def of(cls, fit: Estimate, calibration: Calibration, summary: GenotypeSummary) -> "Misfit":
        """Measure both, from the variation between stretches of the genome."""
        precision, size, n_blocks = fit.at.whole[0], len(summary.populations), calibration.n_blocks
        # Sampling error has no leading directions, so a few random vectors measure it well.
        signs = np.random.default_rng(0).choice((-1.0, 1.0), (size, _VECTORS)) / np.sqrt(_VECTORS)
        vectors = np.eye(size) if size <= LARGE else signs
        weighted = precision @ vectors

        def squared(block: Array) -> float:
            change = square(-0.5 * block, size)
            return float(np.vdot(change @ weighted, precision @ (change @ vectors)))

        expected = sum(threaded(squared, independent_deviations(calibration, summary), size))
        # The floor is for loci that all have one pattern, as fixed differences do.
        expected = max(expected, size**2 / summary.block_sizes.sum() / 100)
        return cls(departure(fit.at), expected / (1 - 1 / n_blocks) if n_blocks > 1 else np.nan)

    @property
    def excess(self) -> float:
        """How many times as far the data depart from the model as sampling alone would cause."""
        return float(np.divide(self.found, self.by_sampling))


def fst_by_distance(fit: Estimate, distances: Array) -> Array:
    """The F_ST that distance alone gives two sites so far apart in D's unit, without their own drift."""
    spatial, covariance = fit.at.spatial, fit.problem.covariance
    h = spatial.weights[0] ** (1 / covariance.power) * distances / covariance.spreads[0]
    between = -spatial.sill * np.expm1(-spatial.typical_exponent * h**spatial.alpha_2)
    return between / (between + fit.problem.nugget.drift_scale(fit.problem.moments).mean())
