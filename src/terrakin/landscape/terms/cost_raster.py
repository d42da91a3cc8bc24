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
from terrakin.landscape.paths.cost_surface import CostSurface, PathSpec
from terrakin.landscape.paths.grid_checks import (
    check_max_cells,
    describe_grid,
    note_shared_cells,
    require_connected,
)
from terrakin.landscape.paths.lattice import Lattice, lay_lattice
from terrakin.landscape.paths.path_graph import build_graph, tie_sites
from terrakin.landscape.raster_map import RasterMap
from terrakin.landscape.sites import Floats, Integers, Sites
from terrakin.landscape.terms.base import File, Range, Term, VectorSource, term_kind
from terrakin.notes import Note


class Paths(NamedTuple):
    """The (K, K) distances over a graph, with their map layer and what the user should know."""

    matrix: Floats
    geometry: gpd.GeoDataFrame | None = None
    notes: Sequence[Note] = ()
    current: RasterMap | None = None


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
        check_max_cells(self.name, self.max_cells, self._most_cells, self._gb_per_million_cells)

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
            require_connected(sites, nodes, lattice)
            middle = np.sort(nodes)[len(nodes) // 2]
            notes = (
                surface.notes
                + moves
                + describe_grid(lattice, spec.max_cells, sites, middle, circuit=self._is_circuit)
            )
            notes += note_shared_cells(sites, nodes, self.name)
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
            _current=paths.current,
        )
