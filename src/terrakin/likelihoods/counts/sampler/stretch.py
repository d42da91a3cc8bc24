"""Stretch all latent logits together with their variance, and let each psi follow.

Where most loci are fixed within clades, the data give little more than the sign of most logits. The noise
then holds their scale far more tightly than the counts do. This move keeps the standardised logits in place
of the noise, so only the counts resist it, and its steps need no matrix product. It pays to alternate the two
(Yu and Meng 2011).
"""

import math

import numpy as np

from terrakin.likelihoods.counts.compiled import kernels
from terrakin.likelihoods.counts.compiled.cell_likelihood import Singles
from terrakin.likelihoods.counts.omega import Parameters
from terrakin.likelihoods.counts.sampler.metric import Metric
from terrakin.likelihoods.counts.sampler.moves import Latents, Point, Target, Trajectory, drift_time, impulse
from terrakin.likelihoods.counts.sampler.whitening import by_log_psi_of_denominators, steering
from terrakin.model.covariance import Array

_STEPS, _N_STEPS = (0.3, 0.5), 6


def _gradient(target: Target, standardised: list[Singles], position: Array) -> Array:
    """Of the log density. It holds only along the `directions`."""
    loci, parameters = target.approximation.loci, target.coordinates.parameters(position)
    psi, factor = steering(loci, parameters.psi), np.float32(np.exp(position[0] / 2))
    sums, no_weights = np.zeros((2, len(psi))), np.zeros(len(psi))
    for batch, x in zip(loci.batches, standardised, strict=True):
        kernels.residual_slopes(*batch[:3], psi, no_weights, x, factor * x, sums)
    by_psi = parameters.psi
    if len(by_psi):
        by_psi = (sums[1] - by_log_psi_of_denominators(loci, psi)) * parameters.psi / psi
    zeros = {"alphas": 0 * parameters.alphas, "coefficients": 0 * parameters.coefficients}
    by_log = Parameters(alpha_0=sums[0].sum() / 2, beta=0.0, alpha_2=0.0, psi=by_psi, **zeros)
    return target.coordinates.posterior_gradient(position, parameters, by_log)


def directions(target: Target) -> Array:
    """(coordinates, 1 + psi's) the direction that multiplies Sigma, and that of each psi."""
    size = target.coordinates.head + len(target.coordinates.bend_widths)
    axes = np.eye(size)[:, size - 1 - target.coordinates.problem.n_psi :]
    axes[:, 0] = np.arange(size) < 2
    return axes


def _standardise(logits: list[Array], position: Array) -> list[Singles]:
    return [(x * np.exp(-position[0] / 2)).astype(np.float32) for x in logits]


def stretch_root(target: Target, point: Point, metric: Metric) -> Array | None:
    """The root of this move's metric, or None if the ordinary move changes the scale as freely."""
    origin, latents = point.position, point.latents
    standardised = _standardise(latents.whitening.logits(latents.noise), origin)
    axes = directions(target)

    def curvature(shift: Array) -> Array:
        behind, ahead = (_gradient(target, standardised, origin + way * shift) for way in (-1, 1))
        return (behind - ahead) @ axes / 2

    # Given the logits the psi's are independent, so one shift serves them all.
    with_scale = curvature(0.02 * axes[:, 0]) / 0.02
    of_psi = np.maximum(curvature(0.7 * axes[:, 1:].sum(axis=1))[1:] / 0.7, 1)
    following = -with_scale[1:] / of_psi
    of_scale = max(with_scale[0] + following @ with_scale[1:], with_scale[0] / 4)
    if not 0 < with_scale[0] < (np.linalg.solve(metric.root, axes[:, 0]) ** 2).sum():
        return None
    axes[:, 0] += axes[:, 1:] @ following
    return axes / np.sqrt(np.r_[of_scale, of_psi])


def propose_stretch(target: Target, point: Point, root: Array, rng: np.random.Generator) -> Trajectory:
    """A Hamiltonian trajectory at fixed standardised logits, with the steps of `propose_parameters`."""
    old, origin = point.latents, point.position
    logits = old.whitening.logits(old.noise)
    standardised, step = _standardise(logits, origin), rng.uniform(*_STEPS)
    momentum: Array = rng.standard_normal(root.shape[1:])
    kinetic, position = momentum @ momentum / 2, origin
    for i in range(_N_STEPS):
        position = position + drift_time(step, not i) * (root @ momentum)
        momentum += impulse(_gradient(target, standardised, position) @ root, step)
    position = position + drift_time(step, True) * (root @ momentum)
    omega = target.omega(position)
    if not (omega.is_positive_definite() and (whitening := target.whitening_if_valid(omega))):
        return Trajectory()
    log_factor = (position[0] - origin[0]) / 2
    noise = whitening.noise([math.exp(log_factor) * x for x in logits])
    end = Point(position, omega, Latents(whitening, noise, old.momenta))
    of_noise = sum(np.vdot(a, a) - np.vdot(b, b) for a, b in zip(old.noise, noise, strict=True)) / 2
    log_jacobian = log_factor * sum(x.size for x in logits) + old.whitening.log_volume - whitening.log_volume
    rise = target.log_density(end) - target.log_density(point) + of_noise + log_jacobian
    return Trajectory(end, float(rise + kinetic - momentum @ momentum / 2))
