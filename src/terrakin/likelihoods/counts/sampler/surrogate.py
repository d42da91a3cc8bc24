"""Move the covariance's parameters by many cheap steps on a surrogate, and accept once, exactly.

At fixed noise the log likelihood is nearly quadratic in Sigma, even where the parameters wander far along
their ridge or press on the positive-definite boundary. Sigma itself stays near a space of few dimensions,
whose coordinates, the features, follow from a few of its entries. So one gradient at a fixed anchor gives a
surrogate that has the exact priors and costs a microsecond. It depends on the noise and on psi, but not on
where the moving parameters are, which makes the proposal reversible (Liu & Chen 1998).
"""

import math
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
_CLOUD, _CLOUD_SPREAD = 120, 2.5
_MOST_FEATURES, _MOST_PROBES, _MOST_WALLS = 24, 48, 12
# In posterior standard deviations.
_NEGLIGIBLE = 0.03
_STEPS_A_COORDINATE = 40
_PILOTS, _PILOT_DRAWS = 3, 400


def _noise(n_coordinates: int, sweeps: int, rng: np.random.Generator) -> Array:
    """The random numbers of a walk. A few long steps cross plateaus, and a few short ones enter corners."""
    choices, scales, levels = rng.random((3, n_coordinates * sweeps))
    steps = rng.standard_normal(len(scales)) * np.where(scales < 0.1, 0.4, np.where(scales > 0.92, 6.0, 2.2))
    return np.column_stack((choices * n_coordinates, steps, np.log1p(-levels)))


@dataclass(frozen=True)
class Surrogate:
    """`anchor` is a Sigma. The rows of (features, K K) `basis` are its changes for each feature."""

    target: Target
    anchor: Array
    basis: NDArray[np.float32]
    tables: WalkTables

    @cached_property
    def _without_psi(self) -> Whitening:
        return Whitening(self.target.approximation, self.anchor, np.empty(0))

    def _gradient(self, point: Point) -> Array:
        approximation, psi = self.target.approximation, point.omega.parameters.psi
        whitening = Whitening(approximation, self.anchor, psi) if len(psi) else self._without_psi
        return _slopes(whitening, point.latents.inputs, self.basis)

    def propose(self, point: Point, rng: np.random.Generator) -> Trajectory:
        """New parameters at fixed noise and psi."""
        target, d, position = self.target, len(self.tables.order), point.position.copy()
        noise = _noise(d, _STEPS_A_COORDINATE, rng)
        rise = walk(self.tables, point.position[:d].copy(), self._gradient(point), noise, position[None, :d])
        if not math.isfinite(rise):
            return Trajectory()
        omega = target.omega(position)
        if not (omega.is_positive_definite() and (whitening := target.whitening(omega)).is_valid):
            return Trajectory(met_boundary=True)
        end = Point(position, omega, point.latents.under(whitening))
        return Trajectory(end, float(target.log_density(end) - target.log_density(point) - rise))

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
        cls, target: Target, point: Point, root: Array, rng: np.random.Generator
    ) -> "tuple[Surrogate, Array] | None":
        """A surrogate around a point, and draws from it. `root @ root.T` is roughly their covariance."""
        coordinates, whitening, d = target.coordinates, point.latents.whitening, len(root)
        cloud = _cloud(target, point.position, root, rng)
        if len(cloud) < _CLOUD / 2:
            return None
        basis, features = _features(whitening, cloud)
        if (curvature := _curvature(whitening, point.latents.inputs, basis)) is None:
            return None
        covariance = coordinates.problem.covariance
        tables = WalkTables(
            np.array(
                (coordinates.problem.alpha_2.low, coordinates.widths[0], covariance.power, covariance.delta)
            ),
            coordinates.bend_widths,
            coordinates.typical,
            np.ascontiguousarray(coordinates.prior_coefficients),
            *_from_few_entries(target, point.omega, cloud, features),
            curvature,
            np.r_[3, 2, 4:d, 1, 0],
            np.zeros((d, 2 * d)),
            np.zeros(d),
        )
        surrogate, start = cls(target, point.omega.sigma, basis, tables), point.position[:d].copy()
        path, gradient = (
            start + rng.standard_normal((_PILOT_DRAWS, d)) @ root.T / 2,
            surrogate._gradient(point),
        )
        for _ in range(_PILOTS):
            surrogate._tune(path)
            if not math.isfinite(walk(tables, start, gradient, _noise(d, 3 * len(path), rng), path)):
                return None
        surrogate._tune(path)
        return surrogate, path

    def _tune(self, draws: Array) -> None:
        """Regress each coordinate on the earlier ones, so that the walk follows a curved ridge."""
        d, order, shifts, steps = draws.shape[1], self.tables.order, self.tables.shifts, self.tables.steps
        positions = np.pad(draws, ((0, 0), (0, self.target.coordinates.problem.n_psi)))
        bounded = np.hstack((draws[:, :2], self.target.coordinates.bounded(positions)[:, : d - 2]))
        means, sds = bounded.mean(axis=0), bounded.std(axis=0) + 1e-12
        scaled, centred = (bounded - means) / sds, draws - draws.mean(axis=0)
        for place, i in enumerate(order):
            earlier = order[:place]
            design = np.hstack((scaled[:, earlier], scaled[:, earlier] ** 2 - 1))
            fitted = np.linalg.solve(design.T @ design + 1e-3 * np.eye(2 * place), design.T @ centred[:, i])
            linear, squared = fitted[:place] / sds[earlier], fitted[place:] / sds[earlier] ** 2
            shifts[i, earlier], shifts[i, d + earlier] = linear - 2 * squared * means[earlier], squared
            steps[i] = max((centred[:, i] - design @ fitted).std(), steps[i] / 4)


def _cloud(target: Target, anchor: Array, root: Array, rng: np.random.Generator) -> list[Omega]:
    """Covariances around the anchor's and far along the ridge, valid or not."""
    coordinates, d = target.coordinates, len(root)
    positions = np.tile(anchor, (_CLOUD, 1))
    positions[:, :d] += _CLOUD_SPREAD * rng.random((_CLOUD, 1)) * rng.standard_normal((_CLOUD, d)) @ root.T
    here = coordinates.bounded(anchor)
    for position in positions[::3]:
        here[1] = coordinates.bounded(anchor)[1] * rng.uniform(0.01, 1.3)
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
    shrink = 1 / np.maximum(np.linalg.norm(scaled, axis=1) / 30, 1)
    values, vectors = np.linalg.eigh(scaled @ scaled.T * np.outer(shrink, shrink))
    r = min(_MOST_FEATURES, max(1, int((values > _NEGLIGIBLE**2 * len(cloud)).sum())))
    mixing = (vectors[:, -r:] / np.sqrt(values[-r:])).T * shrink
    return (mixing @ changes.reshape(len(cloud), -1)).astype(np.float32), scaled @ (mixing @ scaled).T


def _slopes(whitening: Whitening, inputs: Inputs, basis: NDArray[np.float32]) -> Array:
    """The log likelihood's gradient by the features."""
    return basis @ whitening.gradient(inputs)[0].ravel()


def _curvature(whitening: Whitening, inputs: Inputs, basis: NDArray[np.float32]) -> Array | None:
    """By differences of the gradient. Beside the positive-definite boundary, from a little further in."""
    for lift in (0, 0.03, 0.2):
        sigma = whitening.sigma + np.diag(lift / whitening.weights.max(axis=0))
        changes = (0, *basis.reshape(-1, *sigma.shape))
        shifted = [Whitening(whitening.approximation, sigma + change, whitening.psi) for change in changes]
        if all(each.is_valid for each in shifted):
            first, *others = (_slopes(each, inputs, basis) for each in shifted)
            values, vectors = np.linalg.eigh(np.nan_to_num(first - others + (first - others).T) / 2)
            return (vectors * np.abs(values)) @ vectors.T
    return None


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
