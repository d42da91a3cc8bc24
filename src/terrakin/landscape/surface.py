"""The layers on one circuit, ready to be solved at any coefficients. It needs no file."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from terrakin.landscape.circuit import Circuit, Floats, Flow, Integers
from terrakin.landscape.interpolant import Interpolant, Solve
from terrakin.landscape.raster_map import RasterMap
from terrakin.runtime.threads import threaded

LOG_LIMIT = 11.0
"""Log resistance is held within this of its mean, beyond which the circuit cannot be solved accurately."""
# The prior's standard deviation: per SD of an amount or its square, and for being in a class or on a shape.
_PRIOR_SDS = {"amount": 1.0, "squared": 0.5}
_PRIOR_SD_OF_PRESENCE = 3.0
_MOST_POTENTIALS_TO_SHARE = 20_000_000


@dataclass(frozen=True)
class SurfaceFeature:
    """What one coefficient multiplies, once that is standardised.

    Attributes
    ----------
    layer : the layer's name.
    part : "squared", or a class; None for a layer's plain amount or shapes.
    unit : of an amount. For a class it names the class that it is set against, and for shapes the cell size.
    mean, sd, low, high : over the cells. Those of a square are of the standardised amount's square.
    """

    layer: str
    part: str | None
    kind: Literal["amount", "squared", "class", "shapes"]
    unit: str
    mean: float
    sd: float
    low: float
    high: float

    @property
    def label(self) -> str:
        """What the posterior calls its coefficient."""
        return self.layer if self.part is None else f"{self.layer}: {self.part}"


@dataclass(frozen=True, eq=False)
class Surface:
    """A resistor's resistance is its `shape_factor` times the mean resistance of the cells along it.

    Attributes
    ----------
    along_rows, along_columns : (features, lines, cells) standardised values in every cell of the rows and the
        columns that hold nodes, `stride` cells apart.
    edges : which of the lattice's edges exist: those along rows and then those along columns, row by row.
    starts, stops, shape_factors : (edges,) their nodes, and their length over their breadth.
    site_nodes : (K,) where the sites lie.
    grid : where the nodes lie.
    geodesic : (K, K) km. Resistance distances are scaled to its mean.
    flat_distance : (K, K) the distance when all coefficients are 0.
    interpolant : the distance near the coefficients that fit the genotypes, once those are known.
    refinements : how often it was made again after sampling.
    """

    features: tuple[SurfaceFeature, ...]
    along_rows: NDArray[np.float32]
    along_columns: NDArray[np.float32]
    stride: int
    edges: NDArray[np.bool_]
    starts: Integers
    stops: Integers
    shape_factors: Floats
    site_nodes: Integers
    grid: RasterMap
    geodesic: Floats
    flat_distance: Floats
    interpolant: Interpolant | None = None
    refinements: int = 0

    @property
    def layers(self) -> dict[str, NDArray[np.bool_]]:
        """Which coefficients belong to each layer."""
        return {f.layer: np.array([g.layer == f.layer for g in self.features]) for f in self.features}

    @property
    def prior_sds(self) -> Floats:
        """(features,) the standard deviation of each coefficient's normal prior."""
        sds = (_PRIOR_SDS.get(f.kind, _PRIOR_SD_OF_PRESENCE * f.sd) for f in self.features)
        return np.array([float(f"{sd:.2g}") for sd in sds])

    @cached_property
    def circuit(self) -> Circuit:
        """The nodes and edges."""
        return Circuit(self.starts, self.stops, self.grid.values.size, self.site_nodes)

    @cached_property
    def fields(self) -> Floats:
        """(features, rows, columns) the values around each node; NaN where no current can go."""
        rows, columns = (
            uniform_filter1d(lines, self.stride, output=float)[..., :: self.stride]
            for lines in (self.along_rows, self.along_columns)
        )
        reached = self.circuit.reached.reshape(self.grid.values.shape)
        return np.where(reached, (rows + columns.swapaxes(1, 2)) / 2, np.nan)

    def _edge_means(self, along_rows: Floats, along_columns: Floats) -> Floats:
        """(edges,) the mean of the cells along each edge, of which those at its ends count half."""
        rows, columns = (
            (lines[:, 1:] + lines[:, :-1]).reshape(len(lines), -1, self.stride).mean(axis=2) / 2
            for lines in (along_rows, along_columns)
        )
        return np.concatenate((rows.ravel(), columns.T.ravel()))[self.edges]

    def _log_costs(self, coefficients: Floats) -> list[Floats]:
        return [np.tensordot(coefficients, lines, 1) for lines in (self.along_rows, self.along_columns)]

    def flow(self, coefficients: Floats) -> Flow:
        """Solve the circuit."""
        costs = (np.exp(logs.clip(-LOG_LIMIT, LOG_LIMIT)) for logs in self._log_costs(coefficients))
        return self.circuit.solve(self.shape_factors * self._edge_means(*costs))

    def in_km(self, flow: Flow) -> Floats:
        """(K, K) the distances in km of average terrain."""
        return flow.distances * (self.geodesic.sum() / flow.distances.sum())

    def solve(self, coefficients: Floats, flow: Flow | None = None) -> Solve:
        """The distance and its slopes. `flow` is that at these coefficients, if it is at hand."""
        flow = flow or self.flow(coefficients)
        rows, columns = (
            np.exp(x.clip(-LOG_LIMIT, LOG_LIMIT)) * (np.abs(x) < LOG_LIMIT)
            for x in self._log_costs(coefficients)
        )
        lines = zip(self.along_rows, self.along_columns, strict=True)
        changes = np.array([self._edge_means(rows * one, columns * other) for one, other in lines])
        slopes, distances = flow.slopes(changes * (self.shape_factors / flow.resistances)), flow.distances
        of_mean = slopes.sum(axis=(1, 2), keepdims=True) / distances.sum()
        log_slopes = (slopes / np.where(distances > 0, distances, 1) - of_mean) * (distances > 0)
        return Solve(coefficients, self.in_km(flow), log_slopes)

    def solve_all(self, coefficients: Floats) -> Iterator[Solve]:
        """Solve at each row of (solves, features), side by side if several such circuits fit in memory."""
        is_small = self.circuit.n_nodes * len(self.circuit.terminals) <= _MOST_POTENTIALS_TO_SHARE
        return threaded(self.solve, coefficients, self.circuit.n_nodes if is_small else 0)

    def sensitivities(self, flow: Flow, weights: Floats) -> NDArray[np.float32]:
        """(m, rows, columns) slopes, by each node's log resistance, of (m, K, K) sums of log distances."""
        distances, circuit = flow.distances, self.circuit
        plain = weights / np.where(distances > 0, distances, np.inf)
        plain -= (weights * (distances > 0)).sum(axis=(1, 2), keepdims=True) / distances.sum()
        found = np.empty((len(weights), circuit.n_nodes), np.float32)
        for row, by_edge in zip(found, flow.sensitivities(plain), strict=True):
            row[:] = sum(np.bincount(ends, by_edge, len(row)) for ends in (circuit.starts, circuit.stops)) / 2
        return found.reshape(-1, *self.grid.values.shape)
