"""Unbounded coordinates in which the posterior of the parameters is nearly Gaussian.

The data fix how fast populations diverge and the total variance far better than they fix alpha_0, beta
and the alphas, which lie on a curved ridge. With x = h^alpha_2 at a typical distance between neighbours,
1 / alpha_0 is split in the ratio x : 1 into a local and a shared part. The coordinates are

    0     log of the local part
    1     log of (shared part + 1 / beta)
    ...   each coefficient of a learned resistance surface
    head  alpha_2 above its lower bound
    ...   log(1 + ratio), for 1 / beta over the shared part, each alpha_E / alpha_D, and each psi times its
          population's sample size

Those from `head` on are bounded, and each is written as bend width x softplus(v), bent likewise at any upper
bound. That is linear over the range that the data leave open and logarithmic right beside a bound, so one
step size suits a posterior that leans on the bound as well as one that does not.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from terrakin.counts.omega import Parameters
from terrakin.counts.problem import Problem
from terrakin.model.covariance import Array


@dataclass(frozen=True)
class Coordinates:
    """The map from a position to the parameters. `bend_widths` has an entry per bounded coordinate."""

    problem: Problem
    bend_widths: Array

    @cached_property
    def head(self) -> int:
        """How many coordinates are unbounded by nature."""
        return 2 + len(self.problem.covariance.coefficient_sds)

    @cached_property
    def typical(self) -> Array:
        """Each distance between neighbours."""
        return self.problem.covariance.between_neighbours()

    @cached_property
    def psi_scale(self) -> Array:
        """What each psi is multiplied by in its ratio."""
        return self.problem.loci.typical_sizes[: self.problem.n_psi]

    @cached_property
    def widths(self) -> Array:
        """The v at which each upper bound lies."""
        span = self.problem.alpha_2.high - self.problem.alpha_2.low
        return np.r_[span / self.bend_widths[0], np.full(len(self.bend_widths) - 1, np.inf)]

    @cached_property
    def prior_coefficients(self) -> Array:
        """(3, parameters) the coefficients of the log priors of alpha_0, beta, the alphas and each psi."""
        problem = self.problem
        psi = [problem.inverse_phi] * problem.n_psi if problem.inverse_phi else []
        return np.array([p._coefficients() for p in (problem.alpha_0, problem.beta, *problem.alphas, *psi)]).T

    def bounded(self, position: Array) -> Array:
        """The bounded quantities at a position. They do not depend on the bend widths chosen."""
        v = _unfold(position[..., self.head :])
        return self.bend_widths * (np.logaddexp(0, v) - np.logaddexp(0, v - self.widths))

    def unbound(self, bounded: Array) -> Array:
        """The inverse of `bounded`."""
        scaled = bounded / self.bend_widths
        v = scaled + np.log(np.expm1(-scaled) / np.expm1(np.minimum(scaled - self.widths, -1e-15)))
        v[1] = (2 * v[1] + math.sqrt(v[1] ** 2 + 3)) / 3
        return v

    def slopes(self, tail: Array) -> Array:
        """The derivative of each bounded quantity by its coordinate."""
        v = _unfold(tail)
        slopes = self.bend_widths * expit(v) * expit(self.widths - v) * -np.expm1(-self.widths)
        slopes[1] *= 2 - tail[1] / math.hypot(tail[1], 1)
        return slopes

    def parameters(self, position: Array) -> Parameters:
        """The parameters at a position."""
        bounded, n_alphas = self.bounded(position), len(self.typical)
        alpha_2, ratios = self.problem.alpha_2.low + bounded[0], np.expm1(bounded[1:])
        log_shared = position[1] - bounded[1]
        relative = np.concatenate(([1.0], ratios[1:n_alphas]))
        total = np.exp((position[0] - log_shared) * self.problem.covariance.power / alpha_2)
        return Parameters(
            alpha_0=np.exp(-np.logaddexp(position[0], log_shared)),
            beta=np.exp(-log_shared) / ratios[0],
            alpha_2=alpha_2,
            alphas=relative * (total / (relative @ self.typical)),
            psi=ratios[n_alphas:] / self.psi_scale,
            coefficients=position[2 : self.head],
        )

    def position(self, parameters: Parameters) -> Array:
        """The position of given parameters."""
        alphas = parameters.alphas
        x = (alphas @ self.typical) ** (parameters.alpha_2 / self.problem.covariance.power)
        shared = 1 / (1 + x) / parameters.alpha_0
        ratios = np.r_[
            1 / (shared * parameters.beta), alphas[1:] / alphas[0], parameters.psi * self.psi_scale
        ]
        bounded = np.r_[parameters.alpha_2 - self.problem.alpha_2.low, np.log1p(ratios)]
        variances = math.log(x * shared), math.log(shared + 1 / parameters.beta)
        return np.r_[variances, parameters.coefficients, self.unbound(bounded)]

    def log_jacobian(self, position: Array, parameters: Parameters) -> float:
        """The log Jacobian of the map to alpha_2 and the other parameters' logarithms, up to a constant."""
        of_bounds = np.log(self.slopes(position[self.head :])).sum()
        of_ratios = -np.log(-np.expm1(-self.bounded(position)[1:])).sum()
        return of_bounds + of_ratios - np.log(parameters.alpha_2)

    def log_prior(self, position: Array, parameters: Parameters) -> float:
        """The prior density of a position, up to a constant."""
        values = _positive(parameters)
        logs = np.log(values)
        a, b, c = self.prior_coefficients
        scaled = parameters.coefficients / self.problem.covariance.coefficient_sds
        of_positive = (a + 1) @ logs + b @ values + c @ logs**2
        return of_positive - scaled @ scaled / 2 + self.log_jacobian(position, parameters)

    def posterior_gradient(self, position: Array, parameters: Parameters, by_log: Parameters) -> Array:
        """The gradient of log prior + log likelihood, from the latter's derivatives by the log parameters."""
        values, tail, bounded = _positive(parameters), position[self.head :], self.bounded(position)
        a, b, c = self.prior_coefficients
        total = _positive(by_log) + a + 1 + b * values + 2 * c * np.log(values)
        gradient = self._by_bounded(position, bounded, parameters, total, by_log.alpha_2 - 1)
        pull = parameters.coefficients / self.problem.covariance.coefficient_sds**2
        gradient[2 : self.head] = by_log.coefficients - pull
        gradient[self.head + 1 :] -= 1 / np.expm1(bounded[1:])
        v, length = _unfold(tail), np.hypot(tail[1], 1)
        of_slopes = expit(-v) - expit(v - self.widths)
        of_slopes[1] = of_slopes[1] * (2 - tail[1] / length) - 1 / (length**2 * (2 * length - tail[1]))
        gradient[self.head :] = gradient[self.head :] * self.slopes(tail) + of_slopes
        return gradient

    def pull_back(self, position: Array, parameters: Parameters, by_log: Parameters) -> Array:
        """Turn derivatives by the log parameters into a gradient by position."""
        bounded = self.bounded(position)
        gradient = self._by_bounded(position, bounded, parameters, _positive(by_log), by_log.alpha_2)
        gradient[2 : self.head] = by_log.coefficients
        gradient[self.head :] *= self.slopes(position[self.head :])
        return gradient

    def _by_bounded(
        self, position: Array, bounded: Array, parameters: Parameters, by_log: Array, by_log_alpha_2: float
    ) -> Array:
        """The chain rule, as far as the first two coordinates and the bounded quantities."""
        n_alphas = len(self.typical)
        by_alpha_0, by_beta, by_total = by_log[0], by_log[1], by_log[2 : 2 + n_alphas].sum()
        log_x = position[0] - position[1] + bounded[1]
        by_log_x = by_total * self.problem.covariance.power / parameters.alpha_2
        by_shared = -by_log_x - by_alpha_0 * expit(-log_x) - by_beta
        weights = parameters.alphas * self.typical
        by_ratios = by_log[2:].copy()
        by_ratios[0] = -by_beta
        by_ratios[1:n_alphas] -= by_total * weights[1:] / weights.sum()
        by_ratios /= -np.expm1(-bounded[1:])
        by_ratios[0] -= by_shared
        by_alpha_2 = (by_log_alpha_2 - by_log_x * log_x) / parameters.alpha_2
        by_variances = by_log_x - by_alpha_0 * expit(log_x), by_shared
        return np.concatenate((by_variances, np.zeros(self.head - 2), (by_alpha_2,), by_ratios))


def _unfold(tail: Array) -> Array:
    """The v of each bounded quantity: its coordinate, but three times that far down the tail of 1 / beta.

    The default prior makes that tail a long plateau, in which a chain would wander for hundreds of draws.
    """
    v = tail.copy()
    v[..., 1] = 2 * tail[..., 1] - np.hypot(tail[..., 1], 1)
    return v


def _positive(parameters: Parameters) -> Array:
    return np.concatenate(((parameters.alpha_0, parameters.beta), parameters.alphas, parameters.psi))
