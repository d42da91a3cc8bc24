"""Fit the Gaussian approximation to the latent logits, and choose how far those follow the parameters.

Where most loci are fixed within clades, the data give little more than the sign of most logits. Their
posterior then stretches with their prior, and hardly changes with psi. An approximation that is right at one
place misses both. Two powers mend that, each set where the log likelihood at fixed noise is least curved
(partial non-centring; Papaspiliopoulos, Roberts and Skold 2007).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import Polynomial

from terrakin.counts.compiled import kernels
from terrakin.counts.problem import Loci
from terrakin.counts.sampler.moves import Latents
from terrakin.counts.sampler.whitening import Approximation, Whitening, overdispersion_discount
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


# The step of the finite differences, in the logarithms of Sigma and psi.
_STEP = 0.03
# A stretch is used if it leaves less than this share of the curvature.
_WORTHWHILE = 0.6


def _least(curvature: Callable[[float], float], highest: float) -> tuple[float, Polynomial]:
    """The best power from 0 to `highest`, and the parabola that the curvature is."""
    powers = np.linspace(0, highest, 3)
    parabola = Polynomial(np.linalg.solve(np.vander(powers, increasing=True), [*map(curvature, powers)]))
    return float(min(np.linspace(0, highest, 51), key=parabola)), parabola


def with_best_stretch(plain: Approximation, latents: Latents) -> Approximation:
    """Add a stretch that is 1 at the `latents`, if any is worth having. A power of 1/2 is a full one."""
    here = latents.whitening
    # This weighs each direction by how much the data say of its variance.
    precisions = np.linalg.inv(here.sigma + np.eye(len(here.psi)) / here.weights[:, None])
    reference = np.tensordot(here.loci.group_sizes, precisions, 1)
    stretched = replace(plain, stretch_reference=reference / np.vdot(reference, here.sigma))

    def curvature(power: float) -> float:
        approximation = replace(stretched, stretch_power=power)
        below, above = (
            np.vdot(Whitening(approximation, sigma, here.psi).gradient(latents.inputs)[0], sigma)
            for sigma in (here.sigma * np.exp(-_STEP), here.sigma * np.exp(_STEP))
        )
        return float(below - above)

    power, parabola = _least(curvature, 0.5)
    is_worthwhile = 0 < parabola(power) < _WORTHWHILE * parabola(0)
    return replace(stretched, stretch_power=power) if is_worthwhile else plain


def with_best_discount(latents: Latents) -> Approximation:
    """Find the best power for how the weights fall with psi. The weights at the `latents` stay the same."""
    here, plain = latents.whitening, latents.whitening.approximation
    if not here.is_overdispersed:
        return plain
    # With alternating signs, what the populations do to each other cancels.
    signs, discount = np.resize((1, -1), len(here.psi)), overdispersion_discount(here.loci, here.psi)

    def discounted(power: float) -> Approximation:
        weights = plain.population_weights * discount ** (plain.discount_power - power)
        return replace(plain, population_weights=weights, discount_power=power)

    def curvature(power: float) -> float:
        approximation = discounted(power)
        below, above = (
            Whitening(approximation, here.sigma, here.psi * np.exp(step * signs)).gradient(latents.inputs)[1]
            for step in (-_STEP, _STEP)
        )
        return float((below - above) @ signs)

    return discounted(_least(curvature, 1)[0])
