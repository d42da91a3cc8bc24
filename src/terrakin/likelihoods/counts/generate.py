"""Draw data from the model."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from terrakin.likelihoods.counts.omega import Omega
from terrakin.model.covariance import Array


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
