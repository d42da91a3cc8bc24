"""Write the latent logits as standard normal noise around a Gaussian approximation of their posterior.

The alphas are tied to all K x L logits, so a random walk on the logits themselves needs millions of steps.

With mu integrated out, a locus's logits are N(0, Sigma), where Sigma = Omega + 1 / beta. Give each cell
a Gaussian pseudo-likelihood, with an observation y and the weight s[group] w[population]. Then

    logits = smoother @ y + root @ noise

and the log posterior is the sum of -noise^2 / 2, the marginal likelihood of y, the prior, and a residual:
the true log likelihood minus the pseudo one. This is a change of variables, so it is exact whatever y
and the weights are. The better they fit, the less the noise and the parameters depend on each other.

One eigendecomposition of sqrt(w) Sigma sqrt(w) serves all groups, and gives the symmetric root, which
moves the logits least when the parameters change.

The logits may also be stretched: multiplied by a factor that grows with Sigma. All of the above then holds
for the logits over that factor, and Sigma over its square.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dsyevd
from scipy.special import digamma

from terrakin.counts.compiled import kernels
from terrakin.counts.compiled.cell_likelihood import Float32s, log_denominators
from terrakin.counts.problem import Loci
from terrakin.model.covariance import Array

Matrix = NDArray[Any]
Inputs = list[tuple[Float32s, Float32s]]

# Below this psi times the sample size, float32 cannot tell the slope by psi from rounding.
_LEAST_STEERING_PSI = 1e-3


def overdispersion_discount(loci: Loci, psi: Array) -> Array:
    """(K,) the share of a binomial sample's information that overdispersion leaves."""
    return (1 + psi) / (1 + loci.typical_sizes * psi)


def _by_log_psi_of_denominators(loci: Loci, psi: Array) -> Array:
    """(K,) the derivative of each population's sum of `log_denominators`."""
    population, sizes, cells = loci.size_table
    phi = 1 / psi[population]
    by_cell = sizes - phi * (digamma(phi + sizes) - digamma(phi))
    return np.bincount(population, cells * by_cell, len(psi)).astype(float)


@dataclass(frozen=True)
class Approximation:
    """The pseudo-likelihood: y by cell, s as (groups,) and w without overdispersion as (K,).

    The stretch is sum(`stretch_reference` * Sigma) to the `stretch_power`. With overdispersion, w is
    multiplied by its discount to the `discount_power`.
    """

    loci: Loci
    pseudo: list[Float32s]
    group_weights: Array
    population_weights: Array
    stretch_reference: Array | None = None
    stretch_power: float = 0.0
    discount_power: float = 1.0

    @cached_property
    def scatter(self) -> Array:
        """(groups, K, K): y y' summed over loci."""
        total = np.zeros((len(self.group_weights), *2 * self.population_weights.shape))
        for batch, y in zip(self.loci.batches, self.pseudo, strict=True):
            double = y.astype(float)
            total[batch.group] += double @ double.T
        return total

    def stack(self, noise: list[Array]) -> Inputs:
        """Each batch's y above its noise, and its transpose, which BLAS multiplies faster as a copy."""
        stacks = (np.concatenate(pair, dtype=np.float32) for pair in zip(self.pseudo, noise, strict=True))
        return [(stacked, stacked.T.copy()) for stacked in stacks]


class Whitening:
    """The change of variables at one Sigma and psi. An empty or zero `psi` means the binomial."""

    def __init__(self, approximation: Approximation, sigma: Array, psi: Array) -> None:
        self.approximation, self.sigma = approximation, sigma
        loci = self.loci = approximation.loci
        self.psi = psi if len(psi) else np.zeros(loci.n_populations)
        self.is_overdispersed = bool(self.psi.any())
        discount = overdispersion_discount(loci, self.psi) ** approximation.discount_power
        weights = approximation.population_weights * discount
        self.weights = approximation.group_weights[:, None] * weights
        self.steering_psi = np.maximum(self.psi, _LEAST_STEERING_PSI / loci.typical_sizes) * (self.psi > 0)
        reference, power = approximation.stretch_reference, approximation.stretch_power
        self.stretch = 1.0 if reference is None else float(np.vdot(reference, sigma) ** power)

        self._scale = np.sqrt(weights)[:, None]
        self._scaled_sigma = sigma / self.stretch**2 * (self._scale * self._scale.T)
        values, vectors, failure = dsyevd(self._scaled_sigma)
        self.is_valid = failure == 0 and values[0] > 0
        self._vectors = vectors = np.ascontiguousarray(vectors)
        self._left, self._right = vectors / self._scale, vectors * self._scale
        self._signal = approximation.group_weights[:, None] * values
        self._shrink = 1 / (1 + self._signal)
        self._spread = np.sqrt(values * self._shrink)

    def _maps(self, left: Matrix, right: Matrix, vectors: Matrix) -> tuple[Matrix, Matrix]:
        """Each group's smoother and root, in the precision of the arguments."""

        def compose(values: Array, other: Matrix) -> Matrix:
            scaled = (left * values.astype(left.dtype)[:, None]).reshape(-1, len(left))
            return (scaled @ np.ascontiguousarray(other.T)).reshape(-1, *left.shape)

        return compose(self._signal * self._shrink, right), compose(self._spread, vectors)

    @cached_property
    def _exact_maps(self) -> tuple[Array, Array]:
        return self._maps(self._left, self._right, self._vectors)

    @cached_property
    def _singles(self) -> tuple[Float32s, Float32s, Float32s, Float32s]:
        """What the gradient reads. The last is (groups, K, 2K), each smoother beside its root."""
        left, right, vectors = (x.astype(np.float32) for x in (self._left, self._right, self._vectors))
        return left, right, vectors, np.concatenate(self._maps(left, right, vectors), axis=2)

    @property
    def roots(self) -> Array:
        """(groups, K, K) square roots of the approximation's covariances."""
        return self._exact_maps[1]

    @cached_property
    def means(self) -> list[Array]:
        """The approximation's means, by cell."""
        smoothers, pseudo = self._exact_maps[0], self.approximation.pseudo
        return [
            smoothers[batch.group] @ y.astype(float)
            for batch, y in zip(self.loci.batches, pseudo, strict=True)
        ]

    def logits(self, noise: list[Array]) -> list[Array]:
        """The latent logits that a noise stands for."""
        parts = zip(self.loci.batches, self.means, noise, strict=True)
        return [self.stretch * (mean + self.roots[batch.group] @ z) for batch, mean, z in parts]

    def noise(self, logits: list[Array]) -> list[Array]:
        """The inverse of `logits`."""
        inverses = (self._vectors / self._spread[:, None]) @ self._right.T
        parts = zip(self.loci.batches, self.means, logits, strict=True)
        return [inverses[batch.group] @ (x / self.stretch - mean) for batch, mean, x in parts]

    def batch_residuals(self, b: int, noise: Array) -> Array:
        """The part of the log density that the approximation misses, for each locus of batch `b`."""
        *counts, group = self.loci.batches[b]
        pseudo, weights = self.approximation.pseudo[b], self.weights[group]
        return kernels.residual_values(
            *counts, self.psi, self.stretch, weights, pseudo, self.means[b], self.roots[group], noise
        )

    def residuals(self, noise: list[Array]) -> Array:
        """(L,) `batch_residuals` of all loci."""
        return np.concatenate([self.batch_residuals(b, z) for b, z in enumerate(noise)])

    @cached_property
    def log_marginal(self) -> float:
        """The part of the log likelihood that does not depend on the noise."""
        squares = ((self.approximation.scatter @ self._right) * self._right).sum(axis=1)
        value = -0.5 * self.approximation.group_weights @ (squares * self._shrink).sum(axis=1)
        value -= 0.5 * self.loci.group_sizes @ np.log1p(self._signal).sum(axis=1)
        if self.is_overdispersed:
            population, sizes, cells = self.loci.size_table
            value -= cells @ log_denominators(sizes, self.psi[population])
        return value

    def log_marginal_by_locus(self) -> Array:
        """(L,) the terms of `log_marginal`."""
        values = []
        for batch, y in zip(self.loci.batches, self.approximation.pseudo, strict=True):
            g = batch.group
            squares = self._shrink[g] @ (self._right.T @ y) ** 2
            value = -0.5 * (self.approximation.group_weights[g] * squares + np.log1p(self._signal[g]).sum())
            if self.is_overdispersed:
                sizes = (batch.counted + batch.other).astype(float)
                by_cell = log_denominators(sizes.ravel(), np.repeat(self.psi, sizes.shape[1]))
                value -= by_cell.reshape(sizes.shape).sum(axis=0)
            values.append(value)
        return np.concatenate(values)

    def gradient(self, inputs: Inputs) -> tuple[Array, Array]:
        """Derivatives of `log_marginal` plus the residuals by Sigma and by log psi, at fixed noise."""
        size = len(self.psi)
        left, right, vectors, maps = self._singles
        by_maps = np.zeros_like(maps)
        by_scale, by_log_psi, by_log_stretch = sums = np.zeros((3, size))
        for (*counts, g), pair in zip(self.loci.batches, inputs, strict=True):
            kernels.add_residual_adjoints(
                *counts, self.steering_psi, self.stretch, self.weights[g], maps[g], *pair, by_maps[g], sums
            )
        kernels.add_marginal_adjoints(self.weights, self.approximation.scatter, maps, by_maps, by_scale)

        rotated = np.ascontiguousarray(left.T) @ by_maps
        inner = kernels.divided_differences(
            rotated[..., :size] @ right,
            rotated[..., size:] @ vectors,
            self.approximation.group_weights,
            self._shrink,
            self._spread,
        )
        inner.flat[:: size + 1] -= (
            0.5 * (self.loci.group_sizes * self.approximation.group_weights) @ self._shrink
        )
        by_scaled_sigma = self._vectors @ (0.5 * (inner + inner.T)) @ self._vectors.T

        if self.is_overdispersed:
            psi = self.psi
            by_scale += 2 * (by_scaled_sigma * self._scaled_sigma).sum(axis=1)
            by_log_psi -= _by_log_psi_of_denominators(self.loci, self.steering_psi)
            by_log_psi *= psi / self.steering_psi
            typical, power = self.loci.typical_sizes, self.approximation.discount_power
            by_log_psi += power / 2 * by_scale * psi * (1 / (1 + psi) - typical / (1 + typical * psi))
        by_sigma = by_scaled_sigma * (self._scale * self._scale.T) / self.stretch**2
        if (reference := self.approximation.stretch_reference) is not None:
            through_stretch = by_log_stretch.sum() - 2 * np.vdot(by_sigma, self.sigma)
            by_log_size = self.approximation.stretch_power * through_stretch
            by_sigma += by_log_size / np.vdot(reference, self.sigma) * reference
        return by_sigma, by_log_psi
