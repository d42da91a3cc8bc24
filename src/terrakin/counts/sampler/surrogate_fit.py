"""Fit a surrogate to a chain that is warming up, and try whether it works."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import qr

from terrakin.counts.compiled.surrogate_walk import WalkTables
from terrakin.counts.omega import Omega
from terrakin.counts.sampler.chain import Chain
from terrakin.counts.sampler.moves import Target
from terrakin.counts.sampler.ridge import Coordinates
from terrakin.counts.sampler.surrogate import SWEEPS, Surrogate, slopes_at
from terrakin.counts.sampler.whitening import Whitening
from terrakin.model.covariance import Array

# The cloud of parameters that the features must describe: how many, and how far out in standard deviations.
CLOUD_SIZE, _SPREAD, _FAR = 160, 2.5, 25
_MOST_FEATURES, _MOST_PROBES, _MOST_WALLS = 24, 48, 12
# A change of Sigma below this many posterior standard deviations is too small to be a feature.
_NEGLIGIBLE = 0.03


def draw_cloud(target: Target, anchor: Array, root: Array, rng: np.random.Generator) -> list[Omega]:
    """Covariances around the anchor's, along the ridge and far off, valid or not.

    The walk is blind to changes that the features miss, so it would find false modes where the cloud has not
    been.
    """
    coordinates, d = target.coordinates, len(root)
    offsets = _SPREAD * rng.random((CLOUD_SIZE, 1)) * rng.standard_normal((CLOUD_SIZE, d)) @ root.T
    offsets[1::4, 2:] *= rng.uniform(2, _FAR, (len(offsets[1::4]), d - 2))
    positions, here = np.tile(anchor, (CLOUD_SIZE, 1)), coordinates.bounded(anchor)
    positions[:, :d] += offsets
    longest = 1.3 * here[1] + 4 * coordinates.bend_widths[1]
    for position in positions[::3]:
        here[1] = longest * rng.uniform(0.01, 1)
        position[3] = coordinates.unbound(here)[1]
    return [omega for omega in map(target.omega, positions) if np.isfinite(omega.sigma.sum())]


def find_features(whitening: Whitening, cloud: list[Omega]) -> tuple[NDArray[np.float32], Array]:
    """The basis, in which a unit is at most one posterior standard deviation, and the cloud's features."""
    sizes = whitening.loci.group_sizes
    weights = sizes @ whitening.weights / sizes.sum()
    inverse_root = np.linalg.inv(np.linalg.cholesky(whitening.sigma + np.diag(1 / weights)))
    changes = np.array([omega.sigma for omega in cloud]) - whitening.sigma
    scaled = (inverse_root @ changes @ inverse_root.T).reshape(len(cloud), -1) * math.sqrt(sizes.sum() / 2)
    # Far points must not outweigh the near ones.
    shrink = 1 / np.maximum(np.linalg.norm(scaled, axis=1) / 10, 1)
    values, vectors = np.linalg.eigh(scaled @ scaled.T * np.outer(shrink, shrink))
    r = min(_MOST_FEATURES, max(1, int((values > _NEGLIGIBLE**2 * len(cloud)).sum())))
    mixing = (vectors[:, -r:] / np.sqrt(values[-r:])).T * shrink
    features = scaled @ (mixing @ scaled).T
    units = np.clip(np.median(np.abs(features), axis=0), _NEGLIGIBLE, 1)
    return (units[:, None] * mixing @ changes.reshape(len(cloud), -1)).astype(np.float32), features / units


def from_few_entries(
    target: Target, anchor: Omega, cloud: list[Omega], features: Array
) -> tuple[Array, Array]:
    """The probed pairs' distances, and the map from Omega there to the features and the walls."""
    size, covariance = len(anchor.matrix), target.coordinates.problem.covariance
    # For any vector v, v' Omega v must be positive. Those that fail nearest the anchor trace the boundary.
    nearest = (cloud[i] for i in np.argsort(np.linalg.norm(features, axis=1)))
    invalid = [omega for omega in nearest if not omega.is_positive_definite()][:_MOST_WALLS]
    vectors = np.reshape([np.linalg.eigh(omega.matrix)[1][:, 0] for omega in invalid], (-1, size))
    matrices = np.array([omega.matrix for omega in (anchor, *cloud)])
    walls = ((vectors @ matrices) * vectors).sum(axis=2)
    rows, columns = (ends[:: 1 + size**2 // 2_500] for ends in np.triu_indices(size))
    changes = matrices[1:, rows, columns] - matrices[0, rows, columns]
    chosen = qr(changes, mode="r", pivoting=True)[1][:_MOST_PROBES]
    rows, columns = rows[chosen], columns[chosen]
    raw = np.column_stack(
        (matrices[:, rows, columns], [1 / omega.parameters.beta for omega in (anchor, *cloud)])
    )
    weights = 1 / (10 + np.linalg.norm(features, axis=1, keepdims=True))
    wanted = np.hstack((features, walls[1:] - walls[0]))
    slopes = np.linalg.lstsq((raw[1:] - raw[0]) * weights, wanted * weights, rcond=1e-9)[0].T
    at_anchor = np.r_[np.zeros(features.shape[1]), walls[0]]
    probes = np.where(rows == columns, -1, covariance.distances[:, rows, columns])
    linear = np.column_stack((slopes, at_anchor - slopes @ raw[0]))
    # The walk computes Omega without the lineages.
    linear[:, : len(rows)] *= np.broadcast_to(covariance.overlap, (size, size))[rows, columns]
    return np.ascontiguousarray(probes), np.ascontiguousarray(linear)


# With more populations than this, the surrogate's errors for all psi add up to a rejection.
MOST_FOR_SURROGATE = 150
# A surrogate is kept if it is accepted this often.
_TRIALS, _LEAST_ACCEPTANCE = 10, 0.6
# One whose draws are this many standard deviations from where it was fitted is fitted again there.
_CENTRED, _HOPELESS, _MOST_FITS = 2.5, 0.2, 3
# The derivatives are averaged over this many draws of the noise, and each psi's own over more.
_NOISES, _PSI_NOISES = 2, 16
# The cubic terms are trusted to so many standard deviations, or so many of the steps that measured them.
_CUBIC_REACH, _MOST_STEPS = 5, 15
_PILOTS, _PILOT_SWEEPS, _SHRINKAGE = 4, 800, 15
# The share of its distance from its conditional mean by which a psi overshoots.
_LEAST_OVERSHOOT, _MOST_OVERSHOOT = 0.05, 0.9


def working_surrogate(chain: Chain, visited: Array) -> Surrogate | None:
    """A surrogate around the positions `visited`, if its trials succeed. Trying it moves the chain on.

    None is tried where it would be accepted too seldom: with a learned surface, many populations or vague
    data. For the same reason, the warm-up asks for none where the logits are far from Gaussian.
    """
    problem = chain.target.coordinates.problem
    if problem.covariance.learned or problem.loci.n_populations > MOST_FOR_SURROGATE or chain.is_vague:
        return None
    for _ in range(_MOST_FITS):
        if not (surrogate := _fit(chain, visited)) or (draws := _pilot(chain, surrogate)) is None:
            break
        if np.mean(accepted := [_trial(chain, surrogate) for _ in range(_TRIALS)]) < _HOPELESS:
            break
        is_centred = np.abs(draws.mean(axis=0) - visited.mean(axis=0)) < _CENTRED * draws.std(axis=0)
        if is_centred[: len(surrogate.tables.order)].all():
            if problem.n_psi:
                accepted += _refine_psi(chain, surrogate)
            return surrogate if np.mean(accepted) > _LEAST_ACCEPTANCE else None
        visited = draws
    return None


def _trial(chain: Chain, surrogate: Surrogate) -> float:
    chain.move_noise()
    return chain.decide(surrogate.propose(chain.point, chain.rng))


def _refine_psi(chain: Chain, surrogate: Surrogate) -> list[float]:
    """Allow for the noise's hold on each psi, during more trials, and return their acceptances.

    Its own curvature and cubic term are averaged over more noises, by shifting all at once with random signs.
    Its path is lengthened, to overshoot by as much as the noise would hold it back. Otherwise a few
    populations would decide how long a run takes.
    """
    tables, r, samples, accepted = surrogate.tables, len(surrogate.basis), [], []
    curvature, cubic = tables.curvature[r:, r:], tables.cubic[r:, r:]
    widths = _psi_widths(chain.target.coordinates, tables.centre)
    for _ in range(_PSI_NOISES):
        accepted.append(_trial(chain, surrogate))
        step, inputs = widths * chain.rng.choice((-1, 1), len(widths)), chain.point.latents.inputs
        below, here, above = (
            slopes_at(surrogate.whitening(way * step), inputs, surrogate.basis)[r:] for way in (-1, 0, 1)
        )
        samples.append((here, ((below - above) / 2 - curvature @ step) / step, (above + below) / 2 - here))
    slopes, errors, bends = np.swapaxes(samples, 0, 1)
    diagonal = np.diag_indices(len(widths))
    curvature[diagonal] += np.maximum(errors.mean(axis=0), -curvature[diagonal] / 2)
    cubic[diagonal] = 0
    cubic[diagonal] = (bends.mean(axis=0) - widths**2 @ cubic) / (3 * widths**2)
    overshoot = slopes.var(axis=0, ddof=1) / curvature[diagonal] + _LEAST_OVERSHOOT
    tables.steps[-len(widths) :] *= np.arccos(-np.minimum(overshoot, _MOST_OVERSHOOT)) / (math.pi / 2)
    return accepted


def _psi_widths(coordinates: Coordinates, centre: Array) -> Array:
    """The steps of the differences, which must leave each psi positive."""
    return np.minimum(coordinates.bend_widths[len(coordinates.bend_widths) - len(centre) :], 0.8 * centre)


def _fit(chain: Chain, visited: Array) -> Surrogate | None:
    target, coordinates, root = chain.target, chain.target.coordinates, chain.metric.root
    problem, middle = coordinates.problem, _middle(target, visited)
    d, anchor = len(root) - problem.n_psi, target.omega(middle)
    cloud = draw_cloud(target, middle, np.linalg.qr(root[:d].T).R.T, chain.rng)
    if len(cloud) < CLOUD_SIZE / 2:
        return None
    basis, features = find_features(whitening := target.whitening(anchor), cloud)
    centre = coordinates.bounded(middle)[d - 2 :]
    widths = _psi_widths(coordinates, centre)
    if not (derivatives := _derivatives(chain, whitening, basis, centre, widths)):
        return None
    tables = WalkTables(
        np.array(
            (problem.alpha_2.low, coordinates.widths[0], problem.covariance.power, problem.covariance.delta)
        ),
        coordinates.bend_widths,
        coordinates.typical,
        np.ascontiguousarray(coordinates.prior_coefficients),
        coordinates.psi_scale,
        centre,
        *from_few_entries(target, anchor, cloud, features),
        *derivatives,
        np.r_[3, 2, 4:d, 1, 0],
        np.zeros((d, 2 * d)),
        np.zeros(len(root)),
    )
    return Surrogate(target, anchor.sigma, basis, tables)


def _middle(target: Target, visited: Array) -> Array:
    """The mean position, or the last if that is not allowed, with each psi a little off its bound."""
    coordinates, middle = target.coordinates, visited.mean(axis=0)
    if not target.omega(middle).is_positive_definite():
        middle = visited[-1].copy()
    if size := coordinates.problem.n_psi:
        means = np.maximum(coordinates.bounded(visited).mean(axis=0), coordinates.bend_widths / 2)
        middle[-size:] = coordinates.unbound(means)[-size:]
    return middle


def _derivatives(
    chain: Chain, whitening: Whitening, basis: NDArray[np.float32], centre: Array, widths: Array
) -> tuple[Array, Array, Array] | None:
    """The curvature, the cubic terms and their reach, by central differences of the gradient.

    Beside the positive-definite boundary, those by the features are taken a little further in.
    """
    changes, sizes = basis.reshape(-1, *whitening.sigma.shape), whitening.loci.typical_sizes[: len(centre)]

    def moved(sigma: Array, step: Array | int = 0) -> Whitening:
        return Whitening(whitening.approximation, sigma, np.expm1(centre + step) / sizes)

    for lift in (0, 0.03, 0.2):
        sigma = whitening.sigma + np.diag(lift / whitening.weights.max(axis=0))
        if all(np.linalg.eigvalsh(sigma + way * change)[0] > 0 for change in changes for way in (1, -1)):
            break
    else:
        return None
    r, steps = len(changes), np.r_[np.ones(len(changes)), widths][:, None]
    above, below = sums = np.zeros((2, len(steps), len(steps)))
    for turn in range(_NOISES):
        chain.move_noise()
        inputs = chain.point.latents.inputs
        lifted, here = (slopes_at(moved(at), inputs, basis) for at in (sigma, whitening.sigma))
        for rows, way in zip(sums, (1, -1), strict=True):
            for a, change in enumerate(changes):
                rows[a] += (slopes_at(moved(sigma + way * change), inputs, basis) - lifted) / _NOISES
            for k in range(turn, len(widths), _NOISES):
                step = way * widths * (np.arange(len(widths)) == k)
                rows[r + k] = slopes_at(moved(whitening.sigma, step), inputs, basis) - here
    curvature, cubic = (below - above) / (2 * steps), (above + below) / (2 * steps**2)
    if lift:
        curvature[:r, r:] = curvature[r:, :r].T
    cubic[np.diag_indices(len(cubic))] /= 3
    if not np.isfinite(cubic).all():
        return None
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2 * (steps * steps.T))
    curvature = (vectors * np.abs(values)) @ vectors.T / (steps * steps.T)
    reach = np.minimum(_CUBIC_REACH / np.sqrt(curvature.diagonal()), _MOST_STEPS * steps[:, 0])
    return curvature, cubic, reach


def _pilot(chain: Chain, surrogate: Surrogate) -> Array | None:
    """Tune the walk in place, and return draws from it."""
    start, root, coordinates = chain.point.position, chain.metric.root, chain.target.coordinates
    gradient = surrogate.gradient(chain.point)
    paths: list[Array] = []
    scattered = start + chain.rng.standard_normal((_PILOT_SWEEPS, len(root))) @ root.T / 2
    _tune(surrogate.tables, coordinates, scattered)
    # The psi's need fresh momentum as often as they will get it later.
    walks = _PILOT_SWEEPS // SWEEPS if coordinates.problem.n_psi else 1
    for _ in range(_PILOTS):
        for turn in range(walks):
            origin = paths[-1][-1] if turn else start
            path, rise = surrogate.walk(origin, gradient, _PILOT_SWEEPS // walks, chain.rng)
            if not math.isfinite(rise):
                return None
            paths.append(path)
        _tune(surrogate.tables, coordinates, np.vstack(paths))
    return np.vstack(paths[-walks:])


def _tune(tables: WalkTables, coordinates: Coordinates, draws: Array) -> None:
    """Regress each coordinate on the earlier ones, so that the walk follows a curved ridge."""
    d, order, shifts, steps = len(tables.order), tables.order, tables.shifts, tables.steps
    steps[d:] = np.maximum(draws[:, d:].std(axis=0), steps[d:] / 4)
    bounded = np.hstack((draws[:, :2], coordinates.bounded(draws)[:, : d - 2]))
    means, sds = bounded.mean(axis=0), bounded.std(axis=0) + 1e-12
    # Draws from the plateau of beta alone say nothing of the ridge's shape, and must not set it.
    sds[3] = max(sds[3], tables.bend_widths[1])
    scaled, centred = (bounded - means) / sds, draws - draws.mean(axis=0)
    for place, i in enumerate(order):
        earlier = order[:place]
        design = np.hstack((scaled[:, earlier], scaled[:, earlier] ** 2 - 1))
        fitted = np.linalg.solve(design.T @ design + _SHRINKAGE * np.eye(2 * place), design.T @ centred[:, i])
        linear, squared = fitted[:place] / sds[earlier], fitted[place:] / sds[earlier] ** 2
        shifts[i, earlier], shifts[i, d + earlier] = linear - 2 * squared * means[earlier], squared
        steps[i] = max((centred[:, i] - design @ fitted).std(), steps[i] / 4)
