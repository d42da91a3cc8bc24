"""Resistance distances as a smooth function of the layers' coefficients, from a few real solves.

Solving the circuit at every step of a chain would take hours. Instead, each pair's log distance is a Hermite
interpolant: multiquadrics and a plane through the solves' values and slopes. Far from the solves it turns
linear, as the log distance itself does.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

# Components of the change that are smaller than this share of the largest are dropped.
_NEGLIGIBLE = 1e-5
# In a reduced interpolant, so are those that together change a typical log distance by less than this.
_LEAST_CHANGE = 5e-4


class Solve(NamedTuple):
    """At (n,) coefficients, the (K, K) distance and the (n, K, K) slopes of its logarithm."""

    coefficients: Array
    distance: Array
    log_slopes: Array


def _basis(point: Array, nodes: Array) -> Array:
    """(1 + n, functions) the value of each basis function, and then its gradient."""
    n, offsets = len(point), point - nodes
    radial = np.sqrt(1 + (offsets**2).sum(axis=1))
    first = offsets / radial[:, None]
    second = (np.eye(n) - first[:, :, None] * first[:, None]) / radial[:, None, None]
    by_node = np.empty((len(nodes), 1 + n, 1 + n))
    by_node[:, 0, 0] = radial
    by_node[:, 1:, 0] = first
    by_node[:, 0, 1:] = -first
    by_node[:, 1:, 1:] = -second
    plane = np.eye(1 + n)
    plane[0, 1:] = point
    return np.hstack((*by_node, plane))


@dataclass(frozen=True, eq=False)
class Interpolant:
    """The distance is `base` times the exponential of a weighted sum of (rank, K, K) `components`.

    Attributes
    ----------
    centre : (n,) the coefficients at which the distance is `base`.
    to_units : (n, n) from a change of coefficients to the space of the `nodes`, where the basis has width 1.
    mixing : (functions, rank) from the basis functions to the weights.
    """

    centre: Array
    base: Array
    to_units: Array
    nodes: Array
    mixing: Array
    components: Array

    @classmethod
    def through(cls, solves: Sequence[Solve], widths: Array) -> "Interpolant":
        """Centred on the first solve. The columns of (n, n) `widths` span the reach of a basis function."""
        (centre, base, _), n = solves[0], len(widths)
        to_units, apart = np.linalg.inv(widths).astype(float), base > 0
        nodes = np.array([to_units @ (solve.coefficients - centre) for solve in solves])
        known = np.zeros((len(solves), 1 + n, base.size))
        for row, solve in zip(known, solves, strict=True):
            row[0, apart.ravel()] = np.log(solve.distance[apart] / base[apart])
            row[1:] = widths.T @ solve.log_slopes.reshape(n, -1)
        data = known.reshape(-1, base.size)
        rows = np.vstack([_basis(node, nodes) for node in nodes])
        system = np.vstack((rows, np.pad(rows[:, len(data) :].T, ((0, 0), (0, 1 + n)))))
        sizes, directions = np.linalg.eigh(data @ data.T)
        directions = directions[:, sizes >= _NEGLIGIBLE**2 * sizes[-1]]
        mixing = np.linalg.lstsq(system, np.pad(directions, ((0, 1 + n), (0, 0))), rcond=1e-13)[0]
        return cls(centre, base, to_units, nodes, mixing, (directions.T @ data).reshape(-1, *base.shape))

    @property
    def places(self) -> Array:
        """(solves, n) the coefficients of the real solves."""
        return self.centre + np.linalg.solve(self.to_units, self.nodes.T).T

    def weights(self, coefficients: Array) -> tuple[Array, Array]:
        """(rank,) each component's weight, and (n, rank) its slopes."""
        found = _basis(self.to_units @ (coefficients - self.centre), self.nodes) @ self.mixing
        return found[0], self.to_units.T @ found[1:]

    def combine(self, weights: Array) -> Array:
        """(..., K, K) from (..., rank)."""
        flat = weights.astype(self.components.dtype) @ self.components.reshape(len(self.components), -1)
        return flat.astype(float, copy=False).reshape(*weights.shape[:-1], *self.base.shape)

    def __call__(self, coefficients: Array) -> Solve:
        """What a real solve should give."""
        weights, slopes = self.weights(coefficients)
        return Solve(coefficients, self.base * np.exp(self.combine(weights)), self.combine(slopes))

    def along_components(self, matrix: Array) -> Array:
        """(rank,) each one's inner product with a (K, K) matrix."""
        return np.tensordot(self.components, matrix.astype(self.components.dtype), 2).astype(float)

    def reduced(self, draws: Array) -> "Interpolant":
        """A quicker copy, with only the components that matter at (draws, n) coefficients."""
        flat = self.components.reshape(len(self.components), -1)
        lengths = np.linalg.norm(flat, axis=1)  # they are orthogonal
        scaled = np.array([self.weights(each)[0] for each in draws]) * lengths
        scaled /= np.sqrt(len(draws) * self.base.size)
        _, sizes, directions = np.linalg.svd(scaled, full_matrices=False)
        remaining = np.sqrt(np.cumsum(sizes[::-1] ** 2))[::-1]
        directions = directions[remaining >= min(_LEAST_CHANGE, sizes[0] / 100)]
        components = (directions / lengths @ flat).reshape(-1, *self.base.shape).astype(np.float32)
        return replace(self, mixing=self.mixing * lengths @ directions.T, components=components)

    def take(self, keep: NDArray[np.bool_]) -> "Interpolant":
        """Keep some populations."""
        components = self.components.compress(keep, axis=1).compress(keep, axis=2)
        return replace(self, base=self.base[np.ix_(keep, keep)], components=components)
