"""The count models' parameters, and the covariance of logit allele frequencies that they give."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf

from terrakin.model.covariance import Array, Covariance, Decay


@dataclass(frozen=True)
class Parameters:
    """The model's parameters, or the derivatives of something by their logarithms.

    `alphas` is alpha_D followed by each term's alpha_E. `psi` is 1 / phi for each population, and is
    empty under the binomial model.
    """

    alpha_0: float
    beta: float
    alpha_2: float
    alphas: Array
    psi: Array

    def to_row(self) -> Array:
        """All values in the order of the fields."""
        return np.concatenate(((self.alpha_0, self.beta, self.alpha_2), self.alphas, self.psi))

    @classmethod
    def from_row(cls, row: Array, n_alphas: int) -> "Parameters":
        """The inverse of `to_row`."""
        return cls(row[0], row[1], row[2], row[3 : 3 + n_alphas], row[3 + n_alphas :])


class Omega:
    """The (K, K) covariance `matrix` at one set of parameters, and `sigma`, which adds the variance of mu."""

    def __init__(self, covariance: Covariance, parameters: Parameters) -> None:
        self.parameters = parameters
        self._decay = Decay(covariance, parameters.alphas, parameters.alpha_2)
        self.matrix = np.exp(-self._decay.exponent - covariance.delta) / parameters.alpha_0
        self.matrix.flat[:: len(self.matrix) + 1] = 1 / parameters.alpha_0
        self.sigma = self.matrix + 1 / parameters.beta

    def is_positive_definite(self) -> bool:
        """Whether these parameters are allowed. Omega itself is checked: Sigma can pass where it fails."""
        return bool(np.isfinite(self.sigma.sum())) and dpotrf(self.matrix, lower=True, clean=False)[1] == 0

    def pull_back(self, by_sigma: Array, by_log_psi: Array) -> Parameters:
        """Turn derivatives by Sigma and log psi into those by the logarithms of the parameters."""
        by_log_entry = by_sigma * self.matrix
        return Parameters(
            -by_log_entry.sum(),
            -by_sigma.sum() / self.parameters.beta,
            *self._decay.pull_back(-by_log_entry * self._decay.exponent),
            by_log_psi[: len(self.parameters.psi)],
        )
