"""Fit the Gaussian approximation to the latent logits that a chain has visited."""

from dataclasses import dataclass

import numpy as np

from terrakin.likelihoods.counts.compiled import kernels
from terrakin.likelihoods.counts.problem import Loci
from terrakin.likelihoods.counts.sampler.moves import Latents
from terrakin.likelihoods.counts.sampler.whitening import Approximation, Whitening, overdispersion_discount
from terrakin.model.covariance import Array


def _likelihood_slopes(loci: Loci, psi: Array, logits: Array) -> Array:
    no_weights, unused = np.zeros(len(psi)), np.zeros((3, len(psi)))
    parts = zip(loci.batches, loci.split(logits.astype(np.float32)), strict=True)
    return np.hstack(
        [kernels.residual_slopes(*batch[:3], psi, 1.0, no_weights, x, x, unused) for batch, x in parts]
    )


def _fit(loci: Loci, psi: Array, logits: Array, centre: Array, slopes: Array, reach: float) -> Approximation:
    """Match the likelihood's curvature at `logits`, and its slopes at `centre`."""
    change = _likelihood_slopes(loci, psi, logits - 0.1) - _likelihood_slopes(loci, psi, logits + 0.1)
    sizes = loci.group_sizes.astype(int)
    curvature = np.add.reduceat(change, np.cumsum(sizes) - sizes, axis=1, dtype=float) / (0.2 * sizes)
    curvature = np.maximum(curvature, 1e-4)
    by_group = curvature.mean(axis=0)
    by_population = curvature @ sizes / (by_group @ sizes)
    pseudo = centre + np.clip(slopes / np.outer(by_population, np.repeat(by_group, sizes)), -reach, reach)
    undiscounted = by_population / overdispersion_discount(loci, psi)
    return Approximation(loci, loci.split(pseudo.astype(np.float32)), by_group, undiscounted)


def pooled_logits(loci: Loci) -> Array:
    """(L,) the logit of each locus's frequency over all populations."""
    return np.hstack(
        [np.log((b.counted.sum(axis=0) + 0.5) / (b.other.sum(axis=0) + 0.5)) for b in loci.batches],
        dtype=float,
    )


def first_approximation(loci: Loci, psi: Array) -> Approximation:
    """One cautious Newton step from the pooled frequencies."""
    psi = np.maximum(psi, 1e-5) if psi.any() else np.zeros(loci.n_populations)
    logits = np.tile(pooled_logits(loci), (loci.n_populations, 1))
    return _fit(loci, psi, logits, logits, _likelihood_slopes(loci, psi, logits), reach=3)


@dataclass
class RunningSums:
    """Sums of the (K, L) logits, and of the likelihood's slopes there, over `count` iterations.

    The pseudo-observations are the mean of logit + slope / weight. The noise of the two parts cancels,
    where a formula in the mean logits alone would magnify it in just the directions that the data say
    little about, and tie the parameters to it. One individual per site mixes only because of this.
    """

    logits: Array
    slopes: Array
    count: int = 0

    @classmethod
    def none(cls, loci: Loci) -> "RunningSums":
        """Empty sums."""
        shape = (loci.n_populations, loci.edges[-1])
        return cls(np.zeros(shape), np.zeros(shape))

    def add(self, latents: Latents) -> None:
        """Count the current logits."""
        whitening = latents.whitening
        logits = np.hstack(whitening.logits(latents.noise))
        self.logits += logits
        self.slopes += _likelihood_slopes(whitening.loci, whitening.steering_psi, logits)
        self.count += 1

    def refit(self, latents: Latents) -> Latents:
        """The same logits, written as noise around a new approximation."""
        old = latents.whitening
        logits = old.logits(latents.noise)
        means = self.logits / self.count, self.slopes / self.count
        approximation = _fit(old.loci, old.steering_psi, np.hstack(logits), *means, reach=np.inf)
        new = Whitening(approximation, old.sigma, old.psi)
        return Latents(new, new.noise(logits), latents.momenta)
