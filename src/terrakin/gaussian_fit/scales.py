"""Coordinates in which the Gaussian log likelihood is nearly quadratic, and the prior in them.

The data fix how fast neighbours diverge far better than they fix the sill and the range, which lie on a
ridge. With x = h^alpha_2 at a typical distance between neighbours, a position is

    0       the log of sill x / (1 + x)
    1       log(1 + x)
    2       alpha_2 above its lower bound
    3...    log(1 + alpha_E / alpha_D) for each term
    then    each coefficient of a learned resistance surface
    last K  log(1 + drift / sampling variance) for each population

All but the first and the coefficients start at 0, and the likelihood is smooth there: an absent effect is an
ordinary point.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from terrakin.model.covariance import Array
from terrakin.model.priors import Distribution, Uniform

FIRST_TERM = 3


class Values(NamedTuple):
    """A position in plain terms. The (1 + terms,) `weights` give h = 1 at the typical distance."""

    sill: float
    typical_exponent: float
    alpha_2: float
    weights: Array
    psi: Array
    coefficients: Array


@dataclass(frozen=True)
class Scales:
    """The map from a position to the parameters, with their priors.

    Attributes
    ----------
    typical : (1 + terms,) each standardised distance between neighbours.
    power : that of the covariance.
    logit_scale : the sill at alpha_0 = 1.
    psi_scale : (K,) the psi at which a population's coordinate is log 2.
    priors : of alpha_0, alpha_D and each alpha_E.
    coefficient_sds : of the coefficients' normal priors.
    """

    typical: Array
    power: int
    logit_scale: float
    psi_scale: Array
    priors: tuple[Distribution, ...]
    alpha_2: Uniform
    inverse_phi: Distribution
    coefficient_sds: Array

    @property
    def first_coefficient(self) -> int:
        """Where the effects' coordinates end."""
        return 2 + len(self.typical)

    @cached_property
    def signed(self) -> NDArray[np.intp]:
        """The coordinates that have no lower bound."""
        return np.r_[0, self.first_coefficient : self.n_shared]

    @property
    def n_shared(self) -> int:
        """How many coordinates come before the populations' own."""
        return self.first_coefficient + len(self.coefficient_sds)

    @cached_property
    def upper(self) -> Array:
        """Each coordinate's upper bound."""
        upper = np.full(self.n_shared + len(self.psi_scale), np.inf)
        upper[2] = self.alpha_2.high - self.alpha_2.low
        return upper

    @cached_property
    def _coefficients(self) -> Array:
        priors = (*self.priors, *[self.inverse_phi] * len(self.psi_scale))
        return np.array([prior._coefficients() for prior in priors]).T + np.array([[1], [0], [0]])

    def values(self, position: Array) -> Values:
        """Read a position."""
        grown = np.expm1(position)
        x, ratios = grown[1], grown[2 : self.first_coefficient]
        ratios[0] = 1
        return Values(
            np.exp(position[0] + position[1]) / x,
            x,
            self.alpha_2.low + position[2],
            ratios / (ratios @ self.typical),
            grown[self.n_shared :] * self.psi_scale,
            position[self.first_coefficient : self.n_shared],
        )

    def positive(self, values: Values) -> Array:
        """alpha_0, alpha_D, each alpha_E and each psi."""
        alphas = values.weights * values.typical_exponent ** (self.power / values.alpha_2)
        return np.concatenate(((self.logit_scale / values.sill,), alphas, values.psi))

    def log_prior(self, position: Array, values: Values) -> tuple[float, Array]:
        """The prior density of a position up to a constant, and its gradient."""
        positive, (a, b, c) = self.positive(values), self._coefficients
        logs, slopes = np.log(positive), self.log_slopes(position)
        linear = a + c * logs
        value = linear @ logs + b @ positive + np.log(slopes).sum() - np.log(values.alpha_2)
        by_log = linear + c * logs + b * positive
        n, pull = self.first_coefficient, -values.coefficients / self.coefficient_sds**2
        of_shared = by_log[: n - 1] @ self._log_jacobian(values)
        gradient = np.concatenate((of_shared, pull, by_log[n - 1 :])) * slopes + 1 - slopes
        gradient[2] -= 1 / values.alpha_2
        return value + pull @ values.coefficients / 2, gradient

    def prior_precision(self, position: Array, values: Values) -> tuple[Array, Array]:
        """A positive stand-in for minus the log prior's Hessian: the alphas' block, and the rest's diagonal.

        It is that of the logarithms' density, which vanishes at each lower bound.
        """
        positive, (a, b, c), n = self.positive(values), self._coefficients, self.first_coefficient
        slopes = np.delete(self.log_slopes(position), self.signed[1:])
        rise = np.maximum(a + 2 * c * np.log(positive), 0.1)
        jacobian = self._log_jacobian(values)
        shared = jacobian.T @ ((-b * positive - 2 * c + 0.01)[: n - 1, None] * jacobian)
        shared *= np.outer(slopes[:n], slopes[:n])
        # The curvature of log(exp(q) - 1), times the density's rise with that logarithm.
        bend = slopes * (slopes - 1)
        shared[np.diag_indices(n)] += bend[:n] * np.abs(rise[: n - 1] @ jacobian)
        own = (rise * bend[1:] - b * positive * slopes[1:] - 2 * c * slopes[1:] ** 2)[n - 1 :]
        return shared, np.r_[self.coefficient_sds**-2, own]

    def log_slopes(self, position: Array) -> Array:
        """The slope of the logarithm of the quantity behind each coordinate; 1 for alpha_2 or if signed."""
        with np.errstate(divide="ignore"):
            slopes = -1 / np.expm1(-position)
        slopes[self.signed] = slopes[2] = 1
        return slopes

    def _log_jacobian(self, values: Values) -> Array:
        """Of log alpha_0 and the log alphas, by the first coordinate, log x, alpha_2 and the log ratios."""
        x, n = values.typical_exponent, self.first_coefficient
        jacobian = np.eye(n - 1, n, 1)
        jacobian[0, :2] = -1, 1 / (1 + x)
        jacobian[1:, 1] = self.power / values.alpha_2
        jacobian[1:, 2] = -self.power * np.log(x) / values.alpha_2**2
        jacobian[1:, FIRST_TERM:] -= (values.weights * self.typical)[1:]
        return jacobian
