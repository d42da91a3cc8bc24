"""The count models' parameters, the covariance of logit frequencies, and data drawn from it."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dpotrf
from scipy.special import expit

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
    """The (K, K) covariance `matrix` at some parameters, and `sigma`, which adds mu and the lineages."""

    def __init__(self, covariance: Covariance, parameters: Parameters) -> None:
        self.parameters = parameters
        self._decay = Decay(covariance, parameters.alphas, parameters.alpha_2, parameters.coefficients)
        self.matrix = np.exp(-self._decay.exponent - covariance.delta) / parameters.alpha_0
        self.matrix.flat[:: len(self.matrix) + 1] = 1 / parameters.alpha_0
        self.matrix *= covariance.overlap
        self.sigma = self.matrix + (1 / parameters.beta + covariance.between_lineages)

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


def draw_frequencies(omega: Omega, n_loci: int, rng: np.random.Generator) -> Array:
    """(K, L) allele frequencies from which alleles are sampled, overdispersion included."""
    logits = np.linalg.cholesky(omega.sigma) @ rng.standard_normal((len(omega.sigma), n_loci))
    psi = omega.parameters.psi[:, None]
    if not psi.any():
        return expit(logits)
    phi, tiny = 1 / np.maximum(psi, 1e-15), 1e-300
    return rng.beta(phi * expit(logits) + tiny, phi * expit(-logits) + tiny)


def draw_counts(
    omega: Omega, sample_sizes: NDArray[np.integer], rng: np.random.Generator
) -> NDArray[np.int64]:
    """(K, L) allele counts out of (K, L) sample sizes."""
    return rng.binomial(sample_sizes, draw_frequencies(omega, sample_sizes.shape[1], rng))


def draw_polymorphic_counts(
    omega: Omega, sizes: NDArray[np.integer], n_loci: int, rng: np.random.Generator
) -> NDArray[np.int64] | None:
    """(K, L) counts out of (K,) sizes at loci that vary in the sample; None if hardly any do."""
    kept = np.empty((len(sizes), 0), np.int64)
    for _ in range(200):
        counts = draw_counts(omega, np.repeat(sizes[:, None], max(n_loci, 100), axis=1), rng)
        copies = counts.sum(axis=0)
        kept = np.hstack((kept, counts[:, (copies > 0) & (copies < sizes.sum())]))
        if kept.shape[1] >= n_loci:
            return kept[:, :n_loci]
    return None
