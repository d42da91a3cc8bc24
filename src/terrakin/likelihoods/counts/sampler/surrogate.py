"""Move all parameters by many cheap steps on a surrogate, and accept once, exactly.

At fixed noise the log likelihood is nearly a cubic in Sigma and in log(1 + psi times the sample size), even
where the parameters wander far along their ridge or press on the positive-definite boundary. Sigma itself
stays near a space of few dimensions, whose coordinates, the features, follow from a few of its entries. The
noise changes little but the cubic's slope. So one gradient at a fixed anchor gives a surrogate that has the
exact priors and costs a microsecond. It does not depend on where the parameters are, which makes the proposal
reversible (Liu & Chen 1998).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import qr

from terrakin.likelihoods.counts.compiled.surrogate_walk import WalkTables, walk
from terrakin.likelihoods.counts.omega import Omega
from terrakin.likelihoods.counts.sampler.moves import Point, Target, Trajectory
from terrakin.likelihoods.counts.sampler.whitening import Inputs, Whitening
from terrakin.mcmc.ensemble import State
from terrakin.model.covariance import Array

# The cloud of parameters that the features must describe: how many, and how far out in standard deviations.
_CLOUD, _CLOUD_SPREAD, _FAR = 160, 2.5, 25
_MOST_FEATURES, _MOST_PROBES, _MOST_WALLS = 24, 48, 12
# In posterior standard deviations.
_NEGLIGIBLE = 0.03
# The derivatives are averaged over this many draws of the noise.
_NOISES = 2
# The cubic terms are trusted to so many standard deviations, or so many of the steps that measured them.
_CUBIC_REACH, _MOST_STEPS = 5, 15
_SWEEPS = 28
_PILOTS, _PILOT_SWEEPS, _SHRINKAGE = 4, 800, 15


def _walk(
    tables: WalkTables, start: Array, gradient: Array, sweeps: int, rng: np.random.Generator
) -> tuple[Array, float]:
    """The position after each sweep, and the rise in log density."""
    signs, scales, levels = rng.random((3, sweeps, len(start)))
    # Steps that are never near 0 go furthest. A few long ones cross plateaus, and a few short ones enter
    # corners.
    steps = np.copysign(1.4 + np.abs(3.2 * signs - 1.6), signs - 0.5)
    steps *= np.where(scales < 0.15, 0.25, np.maximum(1, 60 * (scales - 0.88)))
    path, way = np.empty_like(steps), 2 * int(rng.integers(2)) - 1
    return path, walk(tables, start.copy(), gradient, steps, np.log1p(-levels), way, path)


@dataclass(frozen=True)
class Surrogate:
    """`anchor` is a Sigma. The rows of (features, K K) `basis` are its changes for each feature."""

    target: Target
    anchor: Array
    basis: NDArray[np.float32]
    tables: WalkTables

    @cached_property
    def _whitening(self) -> Whitening:
        psi = np.expm1(self.tables.centre) / self.tables.psi_scale
        return Whitening(self.target.approximation, self.anchor, psi)

    def _gradient(self, point: Point) -> Array:
        return _slopes(self._whitening, point.latents.inputs, self.basis)

    def propose(self, point: Point, rng: np.random.Generator) -> Trajectory:
        """New parameters at fixed noise."""
        path, rise = _walk(self.tables, point.position, self._gradient(point), _SWEEPS, rng)
        if not math.isfinite(rise):
            return Trajectory()
        return self.target.jump(point, path[-1], -rise)

    def to_state(self) -> State:
        """Everything but the target."""
        return {"anchor": self.anchor, "basis": self.basis} | self.tables._asdict()

    @classmethod
    def from_state(cls, target: Target, state: State) -> "Surrogate":
        """The inverse of `to_state`."""
        return cls(
            target, state["anchor"], state["basis"], WalkTables(*(state[name] for name in WalkTables._fields))
        )

    @classmethod
    def fit(
        cls,
        target: Target,
        point: Point,
        visited: Array,
        root: Array,
        next_noise: Callable[[], Inputs],
        rng: np.random.Generator,
    ) -> "tuple[Surrogate, Array] | None":
        """A surrogate around the positions `visited`, and draws from it. `root` is the metric's."""
        coordinates, d = target.coordinates, len(root) - target.coordinates.problem.n_psi
        middle = _middle(target, visited)
        anchor = target.omega(middle)
        whitening, cloud = target.whitening(anchor), _cloud(target, middle, np.linalg.qr(root[:d].T).R.T, rng)
        if len(cloud) < _CLOUD / 2:
            return None
        basis, features = _features(whitening, cloud)
        centre = coordinates.bounded(middle)[d - 2 :]
        widths = np.minimum(coordinates.bend_widths[d - 2 :], 0.8 * centre)
        if not (derivatives := _derivatives(whitening, next_noise, basis, centre, widths)):
            return None
        covariance = coordinates.problem.covariance
        tables = WalkTables(
            np.array(
                (coordinates.problem.alpha_2.low, coordinates.widths[0], covariance.power, covariance.delta)
            ),
            coordinates.bend_widths,
            coordinates.typical,
            np.ascontiguousarray(coordinates.prior_coefficients),
            coordinates.psi_scale,
            centre,
            *_from_few_entries(target, anchor, cloud, features),
            *derivatives,
            np.r_[3, 2, 4:d, 1, 0],
            np.zeros((d, 2 * d)),
            np.zeros(len(root)),
        )
        surrogate = cls(target, anchor.sigma, basis, tables)
        gradient = surrogate._gradient(point)
        surrogate._tune(point.position + rng.standard_normal((_PILOT_SWEEPS, len(root))) @ root.T / 2)
        paths = []
        for _ in range(_PILOTS):
            path, rise = _walk(tables, point.position, gradient, _PILOT_SWEEPS, rng)
            if not math.isfinite(rise):
                return None
            paths.append(path)
            surrogate._tune(np.vstack(paths))
        return surrogate, path

    def _tune(self, draws: Array) -> None:
        """Regress each coordinate on the earlier ones, so that the walk follows a curved ridge."""
        d, order, shifts, steps = (
            len(self.tables.order),
            self.tables.order,
            self.tables.shifts,
            self.tables.steps,
        )
        steps[d:] = np.maximum(draws[:, d:].std(axis=0), steps[d:] / 4)
        bounded = np.hstack((draws[:, :2], self.target.coordinates.bounded(draws)[:, : d - 2]))
        means, sds = bounded.mean(axis=0), bounded.std(axis=0) + 1e-12
        # Draws from the plateau of beta alone say nothing of the ridge's shape, and must not set it.
        sds[3] = max(sds[3], self.tables.bend_widths[1])
        scaled, centred = (bounded - means) / sds, draws - draws.mean(axis=0)
        for place, i in enumerate(order):
            earlier = order[:place]
            design = np.hstack((scaled[:, earlier], scaled[:, earlier] ** 2 - 1))
            fitted = np.linalg.solve(
                design.T @ design + _SHRINKAGE * np.eye(2 * place), design.T @ centred[:, i]
            )
            linear, squared = fitted[:place] / sds[earlier], fitted[place:] / sds[earlier] ** 2
            shifts[i, earlier], shifts[i, d + earlier] = linear - 2 * squared * means[earlier], squared
            steps[i] = max((centred[:, i] - design @ fitted).std(), steps[i] / 4)


def _middle(target: Target, visited: Array) -> Array:
    """Their mean, with each psi a little off its bound; or the last one, if that mean is not allowed."""
    coordinates, middle = target.coordinates, visited.mean(axis=0)
    if not target.omega(middle).is_positive_definite():
        middle = visited[-1].copy()
    if size := coordinates.problem.n_psi:
        means = np.maximum(coordinates.bounded(visited).mean(axis=0), coordinates.bend_widths / 2)
        middle[-size:] = coordinates.unbound(means)[-size:]
    return middle


def _cloud(target: Target, anchor: Array, root: Array, rng: np.random.Generator) -> list[Omega]:
    """Covariances around the anchor's, along the ridge and far off, valid or not.

    The walk is blind to changes that the features miss, so it would find false modes where the cloud has not
    been.
    """
    coordinates, d = target.coordinates, len(root)
    offsets = _CLOUD_SPREAD * rng.random((_CLOUD, 1)) * rng.standard_normal((_CLOUD, d)) @ root.T
    offsets[1::4, 2:] *= rng.uniform(2, _FAR, (len(offsets[1::4]), d - 2))
    positions, here = np.tile(anchor, (_CLOUD, 1)), coordinates.bounded(anchor)
    positions[:, :d] += offsets
    longest = 1.3 * here[1] + 4 * coordinates.bend_widths[1]
    for position in positions[::3]:
        here[1] = longest * rng.uniform(0.01, 1)
        position[3] = coordinates.unbound(here)[1]
    return [omega for omega in map(target.omega, positions) if np.isfinite(omega.sigma.sum())]


def _features(whitening: Whitening, cloud: list[Omega]) -> tuple[NDArray[np.float32], Array]:
    """The basis, in which a unit is about one posterior standard deviation, and the cloud's features."""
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


def _slopes(whitening: Whitening, inputs: Inputs, basis: NDArray[np.float32]) -> Array:
    """The log likelihood's gradient by the features, and by each log(1 + psi times the sample size)."""
    by_sigma, by_log_psi = whitening.gradient(inputs)
    by_features = basis @ by_sigma.ravel()
    if not whitening.is_overdispersed:
        return by_features
    return np.concatenate(
        (by_features, by_log_psi * (1 + 1 / (whitening.psi * whitening.loci.typical_sizes)))
    )


def _derivatives(
    whitening: Whitening,
    next_noise: Callable[[], Inputs],
    basis: NDArray[np.float32],
    centre: Array,
    widths: Array,
) -> tuple[Array, Array, Array] | None:
    """The curvature, the cubic terms and their reach, by central differences of the gradient.

    Beside the positive-definite boundary they are taken a little further in.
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
        inputs = next_noise()
        here = _slopes(moved(sigma), inputs, basis)
        for rows, way in zip(sums, (1, -1), strict=True):
            for a, change in enumerate(changes):
                rows[a] += (_slopes(moved(sigma + way * change), inputs, basis) - here) / _NOISES
            for k in range(turn, len(widths), _NOISES):
                step = way * widths * (np.arange(len(widths)) == k)
                rows[r + k] = _slopes(moved(sigma, step), inputs, basis) - here
    curvature, cubic = (below - above) / (2 * steps), (above + below) / (2 * steps**2)
    cubic[np.diag_indices(len(cubic))] /= 3
    if not np.isfinite(cubic).all():
        return None
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2 * (steps * steps.T))
    curvature = (vectors * np.abs(values)) @ vectors.T / (steps * steps.T)
    return (
        curvature,
        cubic,
        np.minimum(_CUBIC_REACH / np.sqrt(curvature.diagonal()), _MOST_STEPS * steps[:, 0]),
    )


def _from_few_entries(
    target: Target, anchor: Omega, cloud: list[Omega], features: Array
) -> tuple[Array, Array]:
    """The probed pairs' distances, and the map from Omega there to the features and the walls."""
    size, distances = len(anchor.matrix), target.coordinates.problem.covariance.distances
    # For any vector v, v' Omega v must be positive. Those that fail nearest the anchor trace the boundary.
    nearest = (cloud[i] for i in np.argsort(np.linalg.norm(features, axis=1)))
    invalid = [omega for omega in nearest if not omega.is_positive_definite()][:_MOST_WALLS]
    vectors = np.reshape([np.linalg.eigh(omega.matrix)[1][:, 0] for omega in invalid], (-1, size))
    matrices = np.array([omega.matrix for omega in (anchor, *cloud)])
    walls = ((vectors @ matrices) * vectors).sum(axis=2)
    rows, columns = (ends[:: 1 + size**2 // 2_500] for ends in np.triu_indices(size))
    chosen = qr(matrices[1:, rows, columns] - matrices[0, rows, columns], mode="r", pivoting=True)[1][
        :_MOST_PROBES
    ]
    rows, columns = rows[chosen], columns[chosen]
    raw = np.column_stack(
        (matrices[:, rows, columns], [1 / omega.parameters.beta for omega in (anchor, *cloud)])
    )
    weights = 1 / (10 + np.linalg.norm(features, axis=1, keepdims=True))
    wanted = np.hstack((features, walls[1:] - walls[0]))
    slopes = np.linalg.lstsq((raw[1:] - raw[0]) * weights, wanted * weights, rcond=1e-9)[0].T
    at_anchor = np.r_[np.zeros(features.shape[1]), walls[0]]
    probes = np.where(rows == columns, -1, distances[:, rows, columns])
    return np.ascontiguousarray(probes), np.ascontiguousarray(
        np.column_stack((slopes, at_anchor - slopes @ raw[0]))
    )
