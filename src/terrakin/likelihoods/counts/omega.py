"""The count models' parameters, and the covariance of logit allele frequencies that they give."""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg.lapack import dpotrf

from terrakin.model.covariance import NONE, Array, Covariance, Decay


@dataclass(frozen=True)
class Parameters:
    """The model's parameters, or the derivatives of something by their logarithms.

    `alphas` is alpha_D followed by each term's alpha_E. `psi` is 1 / phi for each population, and is
    empty under the binomial model. The `coefficients` of a learned surface are signed, and derivatives are by
    themselves.
    """

    alpha_0: float
    beta: float
    alpha_2: float
    alphas: Array
    psi: Array
    coefficients: Array = field(default_factory=lambda: NONE)

    def to_row(self) -> Array:
        """All values in the order of the fields."""
        return np.concatenate(
            ((self.alpha_0, self.beta, self.alpha_2), self.alphas, self.psi, self.coefficients)
        )

    @classmethod
    def from_row(cls, row: Array, covariance: Covariance) -> "Parameters":
        """The inverse of `to_row`."""
        ends = len(covariance.spreads), len(row) - 3 - len(covariance.coefficient_sds)
        return cls(row[0], row[1], row[2], *np.split(row[3:], ends))


class Omega:
    """The (K, K) covariance `matrix` at one set of parameters, and `sigma`, which adds the variance of mu."""

    def __init__(self, covariance: Covariance, parameters: Parameters) -> None:
        self.parameters = parameters
        self._decay = Decay(covariance, parameters.alphas, parameters.alpha_2, parameters.coefficients)
        self.matrix = np.exp(-self._decay.exponent - covariance.delta) / parameters.alpha_0
        self.matrix.flat[:: len(self.matrix) + 1] = 1 / parameters.alpha_0
        self.sigma = self.matrix + 1 / parameters.beta

    def is_positive_definite(self) -> bool:
        """Whether these parameters are allowed. Omega itself is checked: Sigma can pass where it fails."""
        return bool(np.isfinite(self.sigma.sum())) and dpotrf(self.matrix, lower=True, clean=False)[1] == 0

    def pull_back(self, by_sigma: Array, by_log_psi: Array) -> Parameters:
        """Turn derivatives by Sigma and log psi into those by the logarithms of the parameters."""
        by_log_entry = by_sigma * self.matrix
        by_alpha_2, by_alphas, by_coefficients = self._decay.pull_back(-by_log_entry * self._decay.exponent)
        return Parameters(
            -by_log_entry.sum(),
            -by_sigma.sum() / self.parameters.beta,
            by_alpha_2,
            by_alphas,
            by_log_psi[: len(self.parameters.psi)],
            by_coefficients,
        )
