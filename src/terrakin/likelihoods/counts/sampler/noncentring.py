"""Choose how far the latent logits follow the parameters, so that the noise holds those back least.

Where most loci are fixed within clades, the data give little more than the sign of most logits. Their
posterior then stretches with their prior, and hardly changes with psi. An approximation that is right at one
place misses both. Two powers mend that, each set where the log likelihood at fixed noise is least curved
(partial non-centring; Papaspiliopoulos, Roberts and Skold 2007).
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.polynomial import Polynomial

from terrakin.likelihoods.counts.sampler.moves import Latents
from terrakin.likelihoods.counts.sampler.whitening import Approximation, Whitening, overdispersion_discount

# Of the differences, in the logarithms.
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
    """Their approximation, with the same weights here and the best power for how these fall with psi."""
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
