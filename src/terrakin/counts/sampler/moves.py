"""The two Hamiltonian moves, and long jumps at fixed noise. Each leaves the posterior exactly invariant.

Where the data leave a parameter to its prior, the posterior has a plateau or a funnel that no step size
suits. A jump is a Metropolis-Hastings proposal for alpha_2 and the logarithms of the other parameters.
"""

import itertools
import math
from dataclasses import dataclass, field, replace

import numpy as np

from terrakin.counts.compiled import kernels
from terrakin.counts.omega import Omega, Parameters
from terrakin.counts.sampler.ridge import Coordinates
from terrakin.counts.sampler.whitening import Approximation, Inputs, Whitening
from terrakin.model.covariance import Array

# The compiled likelihood is accurate in this range of 1 / phi, which reaches from F_k = 1e-15 to 1 - 1e-8.
PSI_RANGE = (1e-15, 1e8)
# Momentum that outlives a move carries the noise's sums of squares past their conditional means, and it
# is these sums that hold the parameters back.
_MOMENTUM_KEPT = 0.7


def is_in_range(psi: Array) -> bool:
    return bool(((psi > PSI_RANGE[0]) & (psi < PSI_RANGE[1])).all())


def acceptance_probability(log_ratio: Array | float) -> Array:
    """min(1, exp(log_ratio)), where a ratio that is not finite rejects."""
    return np.where(np.isfinite(log_ratio), np.exp(np.minimum(log_ratio, 0)), 0.0)


def refresh(momentum: Array, rng: np.random.Generator) -> Array:
    """Mix in new standard normal noise, made several times as fast as `rng.normal` makes it."""
    bits = rng.bit_generator.random_raw((momentum.size + 1) // 2)
    return kernels.refresh(momentum, _MOMENTUM_KEPT, bits.view(np.int64))


class Latents:
    """The noise of all loci and its momentum, by batch, under one change of variables."""

    def __init__(self, whitening: Whitening, noise: list[Array], momenta: list[Array]) -> None:
        self.whitening, self.noise, self.momenta = whitening, list(noise), list(momenta)
        self.residuals = whitening.residuals(noise)
        self._inputs: Inputs | None = None

    @property
    def inputs(self) -> Inputs:
        """The noise as the gradient reads it."""
        if self._inputs is None:
            self._inputs = self.whitening.approximation.stack(self.noise)
        return self._inputs

    def under(self, whitening: Whitening) -> "Latents":
        """The same noise under other parameters."""
        latents = Latents(whitening, self.noise, self.momenta)
        if whitening.approximation is self.whitening.approximation:
            latents._inputs = self._inputs
        return latents

    def move(self, steps: Array, n_steps: int, rng: np.random.Generator) -> Array:
        """Update every locus, each accepted on its own, and return the (L,) acceptance probabilities.

        The Gaussian part of the motion is solved exactly, so only the residual limits the (L,) `steps`.
        """
        whitening, self._inputs = self.whitening, None
        roots = np.stack((whitening.roots, whitening.roots.swapaxes(1, 2)), axis=1)
        roots = roots.astype(np.float32, order="C")
        steps = steps * rng.uniform(0.7, 1.2, len(steps))
        cos, sin = np.cos(steps / 2), np.sin(steps / 2)
        turns = whitening.loci.split(np.stack((steps, cos**2 - sin**2, 2 * sin * cos, cos, sin)))
        thresholds, ratios = -rng.standard_exponential(len(steps)), []
        for b, (start, stop) in enumerate(itertools.pairwise(whitening.loci.edges)):
            *counts, g = whitening.loci.batches[b]
            old = (self.noise[b], refresh(self.momenta[b], rng), self.residuals[start:stop])
            noise, momentum = old[0].copy(), old[1].copy()
            fit = (whitening.weights[g], whitening.approximation.pseudo[b], whitening.means[b], roots[g])
            kernels.noise_trajectories(
                *counts, whitening.steering_psi, whitening.stretch, *fit, turns[b], n_steps, noise, momentum
            )
            new = (noise, momentum, whitening.batch_residuals(b, noise))
            ratios.append(kernels.accept_loci(thresholds[start:stop], old, new))
            self.noise[b], self.momenta[b], self.residuals[start:stop] = new
        return acceptance_probability(np.concatenate(ratios))


@dataclass(frozen=True)
class Point:
    """Where a chain is."""

    position: Array
    omega: Omega
    latents: Latents


@dataclass(frozen=True)
class Target:
    """The posterior, as a density over a position and the noise."""

    coordinates: Coordinates
    approximation: Approximation

    def omega(self, position: Array) -> Omega:
        """The parameters and their covariance at a position."""
        return Omega(self.coordinates.problem.covariance, self.coordinates.parameters(position))

    def whitening(self, omega: Omega) -> Whitening:
        """The change of variables for these parameters."""
        return Whitening(self.approximation, omega.sigma, omega.parameters.psi)

    def point(self, position: Array, noise: list[Array], momenta: list[Array]) -> Point:
        """Evaluate a state."""
        omega = self.omega(position)
        return Point(position, omega, Latents(self.whitening(omega), noise, momenta))

    def log_density(self, point: Point) -> float:
        """Up to a constant and the noise's own standard normal density."""
        prior = self.coordinates.log_prior(point.position, point.omega.parameters)
        return prior + point.latents.whitening.log_marginal + point.latents.residuals.sum()

    def jump(self, point: Point, position: Array, log_correction: float) -> "Trajectory":
        """Propose a position at fixed noise. `log_correction` holds the proposal's own asymmetry."""
        omega = self.omega(position)
        if not omega.is_positive_definite():
            return Trajectory(met_boundary=True)
        if not (is_in_range(omega.parameters.psi) and (whitening := self.whitening(omega)).is_valid):
            return Trajectory()
        end = Point(position, omega, point.latents.under(whitening))
        return Trajectory(end, float(self.log_density(end) - self.log_density(point) + log_correction))

    def boundary_normal(self, position: Array, omega: Omega) -> Array:
        """The gradient of Omega's lowest eigenvalue."""
        vector = np.linalg.eigh(omega.matrix)[1][:, 0]
        by_log = omega.pull_back(np.outer(vector, vector), np.zeros(len(vector)))
        return self.coordinates.pull_back(position, omega.parameters, replace(by_log, beta=0.0))


@dataclass
class Trajectory:
    """A proposal for the parameters. `end` is None where it ended at a prior of zero."""

    end: Point | None = None
    log_ratio: float = -math.inf
    met_boundary: bool = False
    positions: list[Array] = field(default_factory=list)
    gradients: list[Array] = field(default_factory=list)
    normals: list[Array] = field(default_factory=list)


def propose_parameters(
    target: Target, point: Point, metric_root: Array, step: float, n_steps: int, rng: np.random.Generator
) -> Trajectory:
    """Move all parameters together at fixed noise, by drift-kick-drift steps.

    Where Omega is not positive definite, the kick is a reflection off that boundary. It depends on the
    position alone and is its own inverse, so the trajectory stays reversible and keeps volume. A posterior
    beside the boundary therefore still mixes.
    """
    path = Trajectory()
    inputs = point.latents.inputs
    momentum: Array = rng.standard_normal(metric_root.shape[1:])
    kinetic = momentum @ momentum / 2
    # Far from the posterior the full gradient would fling a chain into the flat tails. The Metropolis step
    # keeps the sampler exact even though the gradient is capped.
    strongest = 2 * math.sqrt(len(momentum)) + 6
    # With these in place of step / 2 and step, a standard normal's motion is exact, wherever its centre is.
    # Only the departure from one limits the step.
    drift, kick = math.tan(step / 2), math.sin(step)
    position = point.position
    for i in range(n_steps + 1):
        position = position + (2 * drift if 0 < i < n_steps else drift) * (metric_root @ momentum)
        omega = target.omega(position)
        if not (np.isfinite(omega.sigma.sum()) and is_in_range(omega.parameters.psi)):
            return path
        if not omega.is_positive_definite():
            path.met_boundary = True
            if i == n_steps:
                return path
            path.normals.append(target.boundary_normal(position, omega))
            normal = path.normals[-1] @ metric_root
            momentum -= 2 * (momentum @ normal) / (normal @ normal) * normal
            continue
        whitening = target.whitening(omega)
        if not whitening.is_valid:
            return path
        if i < n_steps:
            by_log = omega.pull_back(*whitening.gradient(inputs))
            gradient = target.coordinates.posterior_gradient(position, omega.parameters, by_log)
            force = gradient @ metric_root
            momentum += kick * force * min(1, strongest / np.linalg.norm(force))
            path.positions.append(position)
            path.gradients.append(gradient)

    path.end = Point(position, omega, point.latents.under(whitening))
    rise = target.log_density(path.end) - target.log_density(point)
    path.log_ratio = float(rise + kinetic - momentum @ momentum / 2)
    return path


def _jump(target: Target, point: Point, new: Parameters, log_correction: float = 0) -> Trajectory:
    """Propose `new` parameters. `log_correction` holds the proposal's own asymmetry and Jacobian."""
    coordinates = target.coordinates
    position = coordinates.position(new)
    before = coordinates.log_jacobian(point.position, point.omega.parameters)
    return target.jump(point, position, log_correction + before - coordinates.log_jacobian(position, new))


def jump_alpha_2(target: Target, point: Point, rng: np.random.Generator) -> Trajectory:
    """Draw alpha_2 afresh from its prior, keeping the other parameters.

    With weak data, the prior of the alphas makes a funnel of the coordinates as alpha_2 nears 0, and
    trajectories stick in its neck. In the parameters themselves there is none.
    """
    prior = target.coordinates.problem.alpha_2
    return _jump(target, point, replace(point.omega.parameters, alpha_2=rng.uniform(prior.low, prior.high)))


def jump_alpha_E(target: Target, point: Point, rng: np.random.Generator) -> Trajectory:
    """Draw one alpha_E afresh from its prior. Once it has removed all covariance, more changes nothing."""
    old, priors = point.omega.parameters, target.coordinates.problem.alphas
    term, alphas = int(rng.integers(1, len(priors))), old.alphas.copy()
    alphas[term] = priors[term]._draw(rng)
    a, b, c = priors[term]._coefficients()
    ends = np.array((old.alphas[term], alphas[term]))
    before, after = (a + 1) * np.log(ends) + b * ends + c * np.log(ends) ** 2
    return _jump(target, point, replace(old, alphas=alphas), before - after)


def jump_decay(target: Target, point: Point, rng: np.random.Generator) -> Trajectory:
    """Rescale alpha_2 and the alphas. A fast decay can leave a second mode where alpha_2 is near 0."""
    return _rescale_decay(target, point, *np.exp(rng.standard_normal(2)))


def best_decay(target: Target, point: Point) -> Trajectory:
    """The best `jump_decay` on a grid. It is no valid proposal, and serves the warm-up only."""
    prior, alpha_2 = target.coordinates.problem.alpha_2, point.omega.parameters.alpha_2
    grid = itertools.product(
        np.linspace(prior.low, prior.high, 6)[1:-1] / alpha_2, np.geomspace(1 / 8, 8, 11)
    )
    found = (_rescale_decay(target, point, *factors) for factors in grid)
    return max(found, key=lambda jump: np.nan_to_num(jump.log_ratio, nan=-np.inf))


def _rescale_decay(target: Target, point: Point, of_alpha_2: float, of_alphas: float) -> Trajectory:
    """Multiply alpha_2 and the alphas. Sigma keeps its diagonal and its mean, as both modes agree on them."""
    old, problem = point.omega.parameters, target.coordinates.problem
    new = replace(old, alpha_2=old.alpha_2 * of_alpha_2, alphas=old.alphas * of_alphas)
    if not problem.alpha_2.low < new.alpha_2 < problem.alpha_2.high:
        return Trajectory()
    old_mean, new_mean = point.omega.matrix.mean(), Omega(problem.covariance, new).matrix.mean()
    stretch = (1 / old.alpha_0 - old_mean) / (1 / old.alpha_0 - new_mean)
    of_mu = 1 / old.beta + old_mean - stretch * new_mean
    if not of_mu > 0:
        return Trajectory()
    new = replace(new, alpha_0=old.alpha_0 / stretch, beta=1 / of_mu)
    return _jump(target, point, new, np.log(of_alpha_2 * new.beta / old.beta))
