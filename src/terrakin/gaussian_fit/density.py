"""The Gaussian log likelihood of one locus, with its gradient and Fisher information.

A locus's sample frequencies have the covariance Sigma = sill exp(-h^alpha_2) + diag(nugget). Only contrasts
between populations enter, so the locus's mean drops out. With S minus half the squared differences, and P
the precision of the contrasts,

    log likelihood = (log |P| - trace(P S)) / 2,    and its change is <P S P - P, change of Sigma> / 2.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dpotrf, dtrtri

from terrakin.gaussian_fit.moments import Moments
from terrakin.gaussian_fit.scales import FIRST_TERM, Scales, Values
from terrakin.model.covariance import Array, Covariance, Decay
from terrakin.model.priors import Priors

_LEAST_NUGGET_UNIT = 1e-3


@dataclass(frozen=True)
class GaussianProblem:
    """A posterior. The likelihood of one locus is raised to the power `n_loci`."""

    moments: Moments
    covariance: Covariance
    scales: Scales
    n_loci: float

    @classmethod
    def of(
        cls, moments: Moments, covariance: Covariance, priors: Priors, terms: Sequence[str], n_loci: float
    ) -> "GaussianProblem":
        """Choose coordinates that suit these data."""
        scales = Scales(
            covariance.between_neighbours(),
            covariance.power,
            moments.logit_scale,
            np.maximum(moments.sampling_variance, _LEAST_NUGGET_UNIT) / moments.drift_scale,
            (priors.alpha_0, priors.alpha_D, *map(priors.of_term, terms)),
            priors.alpha_2,
            priors.inverse_phi,
            covariance.coefficient_sds,
        )
        return cls(moments, covariance, scales, n_loci)

    @cached_property
    def scatter(self) -> Array:
        """(K, K) S."""
        return -0.5 * self.moments.differences

    def under(self, covariance: Covariance, kept: Sequence[int] | None = None) -> "GaussianProblem":
        """With another covariance, whose distances take the priors of those `kept`; by default of all."""
        priors = self.scales.priors
        scales = replace(
            self.scales,
            typical=covariance.between_neighbours(),
            priors=priors if kept is None else (priors[0], *(priors[1 + j] for j in kept)),
            coefficient_sds=covariance.coefficient_sds,
        )
        return replace(self, covariance=covariance, scales=scales)

    def take(self, keep: NDArray[np.bool_]) -> "GaussianProblem":
        """Keep some populations. Distances keep their scale, and so the priors their meaning."""
        scales = replace(self.scales, psi_scale=self.scales.psi_scale[keep])
        return GaussianProblem(self.moments.take(keep), self.covariance.take(keep), scales, self.n_loci)

    def log_likelihood(self, position: Array, values: Values) -> tuple[float, Array]:
        """Of all loci, with its gradient; minus infinity where the covariance is not valid."""
        at = Evaluation(self, position, values)
        return (self.n_loci * at.value, self.n_loci * at.gradient()) if at.is_valid else (-np.inf, position)


class Evaluation:
    """The log likelihood of one locus at a position. Only `is_valid` means anything where that is False."""

    def __init__(self, problem: GaussianProblem, position: Array, values: Values | None = None) -> None:
        self.problem, self.position = problem, position
        self.values = values = values or problem.scales.values(position)
        self.decay = Decay(problem.covariance, values.weights, values.alpha_2, values.coefficients)
        self._exponent = values.typical_exponent * self.decay.exponent
        # Sigma less the sill, which contrasts do not see, and which can be huge far along the ridge.
        self.spatial = values.sill * np.expm1(-self._exponent)
        self.nuggets = problem.moments.sampling_variance + problem.moments.drift_scale * values.psi
        size = len(self.nuggets)
        means = (self.spatial.sum(axis=0) + self.nuggets) / size
        means -= (means.sum() + 1) / (2 * size)
        # Centred, with a variance of 1 for the mean, which is taken out of the inverse again.
        centred = self.spatial - means - means[:, None]
        centred.flat[:: size + 1] += self.nuggets
        root, failure = dpotrf(centred.T, lower=True, overwrite_a=True)
        self.is_valid = False
        if not failure:
            self.half_log_determinant = np.log(root.diagonal()).sum()
            inverse_root = dtrtri(root, lower=True, overwrite_c=True)[0]
            self.precision = inverse_root.T @ inverse_root - 1 / size
            misfit = np.vdot(self.precision, problem.scatter)
            self.value = -self.half_log_determinant - misfit / 2
            # With missing calls S need not be a covariance, and the likelihood then has a false spike.
            self.is_valid = bool(misfit > 0 and np.isfinite(self.value))

    @cached_property
    def residual(self) -> Array:
        """(K, K) P S P - P."""
        return self.precision @ self.problem.scatter @ self.precision - self.precision

    @cached_property
    def by_log_exponent(self) -> Array:
        """(K, K) the derivative of each entry of Sigma by the logarithm of its h^alpha_2."""
        return -self._exponent * (self.spatial + self.values.sill)

    @cached_property
    def shared_slopes(self) -> Array:
        """(shared coordinates, K, K) the derivatives of Sigma."""
        values, scales, by_log = self.values, self.problem.scales, self.by_log_exponent
        slopes = np.empty((scales.n_shared, *by_log.shape))
        slopes[0] = self.spatial
        x = values.typical_exponent
        slopes[1] = (by_log * (1 + x) - self.spatial) / x
        np.multiply(by_log, self.decay.log_h, out=slopes[2])
        for j, distance in enumerate(self.decay.distances[1:], 1):
            factor = values.alpha_2 / scales.power * (values.weights[0] + values.weights[j])
            slopes[FIRST_TERM - 1 + j] = (distance / self.decay.combined - scales.typical[j]) * (
                factor * by_log
            )
        slopes[scales.first_coefficient :] = self.decay.coefficient_slopes(by_log)
        return slopes

    @cached_property
    def nugget_slopes(self) -> Array:
        """(K,) the derivative of each nugget by its coordinate."""
        return self.problem.moments.drift_scale * (self.values.psi + self.problem.scales.psi_scale)

    def along_coordinates(self, matrix: Array) -> Array:
        """Half the inner product of a (K, K) matrix with Sigma's derivative by each coordinate."""
        shared = self.shared_slopes.reshape(-1, matrix.size) @ matrix.ravel()
        return 0.5 * np.concatenate((shared, matrix.diagonal() * self.nugget_slopes))

    def release(self) -> None:
        """Free the largest of what was kept. It is computed again if it is needed."""
        for name in ("by_log_exponent", "shared_slopes", "whitened_slopes", "information"):
            vars(self).pop(name, None)

    def gradient(self) -> Array:
        """By position."""
        return self.along_coordinates(self.residual)

    @cached_property
    def whitened_slopes(self) -> Array:
        """(shared coordinates, K, K) P times each of `shared_slopes` times P."""
        return self.precision @ self.shared_slopes @ self.precision

    @cached_property
    def information(self) -> Array:
        """The expected information of one locus, by position."""
        n = self.problem.scales.n_shared
        information = np.empty((len(self.position), len(self.position)))
        information[:n] = [self.along_coordinates(matrix) for matrix in self.whitened_slopes]
        information[n:, :n] = information[:n, n:].T
        information[n:, n:] = 0.5 * self.precision**2 * np.outer(self.nugget_slopes, self.nugget_slopes)
        return information
