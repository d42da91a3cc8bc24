"""From a cost raster to a graph with the sites on it: what least cost and resistance share."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY
from typing import Any, ClassVar, NamedTuple

import geopandas as gpd
import numpy as np
from scipy.sparse import csr_array

from terrakin.errors import InputError
from terrakin.landscape.distance import Distance
from terrakin.landscape.layers.backdrop import draw_backdrop
from terrakin.landscape.layers.raster_file import RasterSpec, open_raster
from terrakin.landscape.layers.raster_sites import find_cells
from terrakin.landscape.layers.vector_file import VectorSpec
from terrakin.landscape.messages import flag
from terrakin.landscape.paths.cost_surface import CostSurface, PathSpec
from terrakin.landscape.paths.lattice import Lattice, lay_lattice
from terrakin.landscape.paths.path_graph import build_graph, tie_sites
from terrakin.landscape.sites import Floats, Integers, Sites, count
from terrakin.landscape.terms.base import File, Range, Term, VectorSource, term_kind
from terrakin.notes import Note, info, warn

_FEWEST_CELLS = 100
_MOST_SKEW_DEGREES = 10


def _describe_grid(lattice: Lattice, spec: PathSpec, sites: Sites, node: int, *, circuit: bool) -> list[Note]:
    """Say what was cropped and coarsened, and what the cells' shape at one node does to distances."""
    raster, stride, (n_rows, n_columns) = lattice.raster, lattice.stride, lattice.shape
    more_cells = flag("max-cells", spec.raster.name, "N")
    row, column = lattice.rows[node // n_columns], lattice.columns[node % n_columns]
    corners = lattice.positions([row - 0.5, row + 0.5], [column - 0.5, column + 0.5])
    east, south = (corners[:, 1] - corners[:, 0]).mean(axis=0), (corners[1] - corners[0]).mean(axis=0)
    moves = np.array([east, east + south, south, south - east, -east])
    sizes = np.linalg.norm(moves, axis=1)
    turns = np.arccos((moves[1:] * moves[:-1]).sum(axis=1) / (sizes[1:] * sizes[:-1]))
    text = (
        f"{raster.where} gives {n_columns - lattice.wraps:,} x {n_rows:,} cells of about "
        f"{sizes[0] * stride:.3g} x {sizes[2] * stride:.3g} km."
    )
    if not circuit:
        excess = 1 / np.cos(turns.max() / 2) - 1
        text += (
            f" Paths step in 8 directions, which makes them up to {excess:.0%} longer than straight lines."
        )
    notes = [info(text)]
    if any(lattice.open_sides):
        (west, east_edge), (north, south_edge) = lattice.lonlat(lattice.nodes[[0, -1], [0, -1]])
        x, y = sites.axes
        tell, effect = (warn, " That raises every resistance.") if circuit else (info, "")
        notes.append(
            tell(
                f"{raster.where} was cropped around the sites to fit {spec.max_cells:,} cells "
                f"({more_cells}): nothing beyond the corners at {x} {west:.5g}, {y} {north:.5g} "
                f"and {east_edge:.5g}, {south_edge:.5g} is used.{effect}"
            )
        )
    if stride > 1:
        notes.append(
            warn(
                f"{raster.where} was coarsened {stride} times each way to fit {spec.max_cells:,} cells "
                f"({more_cells}). Thin barriers are kept, but a passage under {stride} cells wide may close."
            )
        )
    if circuit and (skew := abs(np.degrees(turns[:2].sum()) - 90)) > _MOST_SKEW_DEGREES:
        notes.append(
            warn(
                f"{raster.where} has cells that lean by {skew:.0f} degrees on the ground, which distorts "
                "resistance. Warp it to a local projection, or to longitude and latitude."
            )
        )
    return notes


def _note_shared_cells(sites: Sites, nodes: Integers, name: str) -> list[Note]:
    first, second = np.nonzero(nodes[:, None] == nodes)
    lon, lat = sites.longitude, sites.latitude
    apart = sites.km(lon[first], lat[first], lon[second], lat[second]) > 0
    if not apart.any():
        return []
    which = np.isin(np.arange(len(sites)), first[apart])
    return [warn(f"Term {name} is 0 between sites that share a cell, as do {sites.describe(which)}.")]


def _require_connected(sites: Sites, nodes: Integers, lattice: Lattice, spec: PathSpec) -> None:
    way_out = "Give the cells in between a high cost in place of none"
    if lattice.stride > 1 or any(lattice.open_sides):
        way_out = (
            "The raster was cropped or coarsened, which may have closed the way: raise "
            f"{flag('max-cells', spec.raster.name, 'N')}. Otherwise {way_out.lower()}"
        )
    reached = count(int((nodes >= 0).sum()), "site")
    others = (
        f"the other {reached} ({sites.names[nodes.argmax()]}, for one)" if nodes.max() >= 0 else "any site"
    )
    sites.require(nodes >= 0, f"{spec.raster.where}: no path leads from {others} to", way_out)


class Paths(NamedTuple):
    """The (K, K) distances over a graph, with their map layer and what the user should know."""

    matrix: Floats
    geometry: gpd.GeoDataFrame | None = None
    notes: Sequence[Note] = ()


@term_kind
class CostRasterTerm(Term):
    """The options and the graph that least cost and resistance share."""

    path: File
    _: KW_ONLY
    slope: float | None = None
    costs: File | Mapping[float, float] | None = None
    obstacles: VectorSource | None = None
    max_cells: int = 1_000_000
    unit: str | None = None
    band: int | str | None = None
    layer: str | None = None
    layer_crs: Any = None
    nodata: float | None = None
    valid_range: Range | None = None
    nearest_km: float | None = None

    _is_slow = True
    _is_circuit: ClassVar[bool]
    _kind_and_unit: ClassVar[tuple[str, str]]
    _most_cells: ClassVar[int]
    _gb_per_million_cells: ClassVar[float]

    def __post_init__(self) -> None:
        super().__post_init__()
        self._raster_spec()
        if self.slope is not None and self.costs is not None:
            raise InputError(f"Term {self.name}: costs come from --slope or from --costs. Keep one.")
        self._check_range("slope", 90)
        if not _FEWEST_CELLS <= self.max_cells <= self._most_cells:
            raise InputError(
                f"Term {self.name}: --max-cells must be from {_FEWEST_CELLS} to {self._most_cells:,}, not "
                f"{self.max_cells}. A million cells take about {self._gb_per_million_cells:g} GB of memory."
            )

    def _solve(self, graph: csr_array, nodes: Integers, lattice: Lattice, sites: Sites) -> Paths:
        raise NotImplementedError

    def _raster_spec(self) -> RasterSpec:
        return RasterSpec(
            self.name, self.path, self.band, self.layer, self.layer_crs, self.nodata, self.valid_range
        )

    def _measure(self, sites: Sites) -> Distance:
        spec = PathSpec(
            self._raster_spec(),
            self.slope,
            self.costs,
            None if self.obstacles is None else VectorSpec(self.name, self.obstacles),
            self.max_cells,
        )
        with open_raster(spec.raster, sites.km_per_unit) as raster:
            surface = CostSurface(raster, spec, sites)
            rows, columns, _, moves = find_cells(raster, sites, self.nearest_km, surface.read)
            lattice = lay_lattice(raster, rows, columns, spec.max_cells)
            graph = build_graph(surface, lattice, circuit=self._is_circuit)
            nodes = tie_sites(surface, lattice, graph, rows, columns, circuit=self._is_circuit)
            _require_connected(sites, nodes, lattice, spec)
            middle = np.sort(nodes)[len(nodes) // 2]
            notes = (
                surface.notes + moves + _describe_grid(lattice, spec, sites, middle, circuit=self._is_circuit)
            )
            notes += _note_shared_cells(sites, nodes, self.name)
            paths, backdrop = self._solve(graph, nodes, lattice, sites), draw_backdrop(raster, sites)
            notes = raster.notes() + notes
        kind, unit = self._kind_and_unit
        return Distance(
            self.name,
            kind,
            self.unit or unit,
            sites.square(paths.matrix),
            None,
            paths.geometry,
            backdrop,
            (*notes, *paths.notes),
            tuple(surface.sources),
        )
