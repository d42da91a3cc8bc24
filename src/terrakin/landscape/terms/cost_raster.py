"""Terms over a raster of costs: the cheapest path, and the effective resistance."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY
from typing import ClassVar, NamedTuple

import geopandas as gpd
import numpy as np
from scipy.sparse import csr_array, triu

from terrakin.errors import InputError
from terrakin.landscape.circuit import Circuit
from terrakin.landscape.distance import Distance
from terrakin.landscape.layers.raster_file import open_raster
from terrakin.landscape.layers.raster_sites import draw_backdrop, find_cells
from terrakin.landscape.layers.vector_file import VectorSpec
from terrakin.landscape.paths.cost_surface import CostSurface, PathSpec
from terrakin.landscape.paths.lattice import Lattice, lay_lattice, map_nodes
from terrakin.landscape.paths.path_graph import (
    build_graph,
    check_max_cells,
    describe_grid,
    note_shared_cells,
    require_connected,
    tie_sites,
)
from terrakin.landscape.paths.routes import shortest_routes
from terrakin.landscape.raster_map import RasterMap
from terrakin.landscape.sites import Floats, Integers, Sites, flag
from terrakin.landscape.terms.base import File, Traits, VectorSource, term_kind
from terrakin.landscape.terms.raster import RasterOptions, refuse_lone_code
from terrakin.runtime.notes import Note, warn


class Paths(NamedTuple):
    """The (K, K) distances over a graph, with their map layer and what the user should know."""

    matrix: Floats
    geometry: gpd.GeoDataFrame | None = None
    notes: Sequence[Note] = ()
    current: RasterMap | None = None


@term_kind
class CostRasterTerm(RasterOptions):
    """The options and the graph that least cost and resistance share."""

    path: File
    _: KW_ONLY
    slope: float | None = None
    costs: File | Mapping[float, float] | None = None
    obstacles: VectorSource | None = None
    max_cells: int = 1_000_000

    _is_slow = True
    _is_circuit: ClassVar[bool]
    _kind_and_unit: ClassVar[tuple[str, str]]
    _most_cells: ClassVar[int]
    _gb_per_million_cells: ClassVar[float]

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.slope is not None and self.costs is not None:
            raise InputError(f"Term {self.name}: costs come from --slope or from --costs. Keep one.")
        self._check_range("slope", 90)
        check_max_cells(self.name, self.max_cells, self._most_cells, self._gb_per_million_cells)

    def _solve(self, graph: csr_array, nodes: Integers, lattice: Lattice, sites: Sites) -> Paths:
        raise NotImplementedError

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
            rows, columns, values, moves = find_cells(raster, sites, self.nearest_km, surface.read)
            backdrop = draw_backdrop(raster, sites)
            if self.slope is not None and self.nodata is None:
                # Paths would cross a sea that is coded -999 as flat ground, so the whole view is checked.
                refuse_lone_code(raster, np.append(values, backdrop.values if backdrop else ()), None)
            lattice = lay_lattice(raster, rows, columns, spec.max_cells)
            graph = build_graph(surface, lattice, circuit=self._is_circuit)
            nodes = tie_sites(surface, lattice, graph, rows, columns, circuit=self._is_circuit)
            require_connected(sites, nodes, lattice)
            middle = np.sort(nodes)[len(nodes) // 2]
            notes = surface.notes + moves
            notes += describe_grid(lattice, spec.max_cells, sites, middle, circuit=self._is_circuit)
            notes += note_shared_cells(sites, nodes, self.name)
            paths = self._solve(graph, nodes, lattice, sites)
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


@term_kind
class LeastCostTerm(CostRasterTerm):
    """The cost of the cheapest path between two sites: the sum of cost times ground km along it.

    Parameters
    ----------
    name : str
        What outputs call the term.
    path : path
        A local raster of costs per km, all above 0. Cells with no data are impassable.
    slope : float, optional
        The raster holds heights instead, and a km costs 1 + (tan(its slope) / tan(`slope`))**2, so that
        `slope` is the angle in degrees at which the cost doubles.
    costs : path or dict, optional
        The raster holds classes instead, and this table (columns class and cost) or mapping gives their
        costs; "impassable" or infinity closes a class.
    obstacles : path or GeoDataFrame, optional
        Lines or polygons; every cell that they touch is impassable.
    max_cells : int, default 1000000
        A larger raster is cropped around the sites, then coarsened, keeping thin barriers.
    unit : str, optional
        A label for the result; "cost-km" by default.

    Examples
    --------
    >>> term = tk.least_cost_term("walk", "elevation.tif", slope=5)
    >>> tk.measure_landscape(tk.read_samples("samples.csv"), [term]).terms[0].unit
    'cost-km'
    """

    _traits = Traits("least-cost distance over a cost raster", layer="paths", is_always_valid=False)
    _is_circuit, _kind_and_unit = False, ("least-cost", "cost-km")
    _most_cells, _gb_per_million_cells = 25_000_000, 0.6

    def _solve(self, graph: csr_array, nodes: Integers, lattice: Lattice, sites: Sites) -> Paths:
        routes = shortest_routes(graph, nodes)
        geometry, notes = routes.layer(sites, lattice.lonlat), routes.notes(self.name)
        if any(map(lattice.on_open_edge, routes.nodes.values())):
            notes.append(
                warn(
                    f"Term {self.name}: some paths run along the edge of the cropped raster, so cheaper "
                    f"ones may lie beyond it. Raise {flag('max-cells', self.name, 'N')}."
                )
            )
        return Paths(routes.lengths, geometry, notes)


# Beyond this ratio of resistors, double precision no longer gives four digits on a million cells.
_MOST_CONTRAST = 1e10
# With more cells times sites than this, the map of current is that between a sample of the sites.
_MOST_POTENTIALS = 60_000_000


@term_kind
class ResistanceTerm(CostRasterTerm):
    """The effective resistance between two sites, over all paths at once (McRae and Beier 2007).

    The raster is a conducting sheet, in which a square of cost c has resistance c from side to side. The
    parameters are those of `least_cost_term`, but the unit is "unit" by default. A site is a single cell, so
    resistance grows as cells shrink: compare values from one grid only.

    Parameters
    ----------
    name : str
        What outputs call the term.

    Examples
    --------
    >>> term = tk.resistance_term("flow", "elevation.tif", slope=5)
    >>> tk.measure_landscape(tk.read_samples("samples.csv"), [term]).terms[0].unit
    'unit'
    """

    _traits = Traits("resistance distance over a cost raster")
    _is_circuit, _kind_and_unit = True, ("resistance", "unit")
    _most_cells, _gb_per_million_cells = 4_000_000, 2

    def _solve(self, graph: csr_array, nodes: Integers, lattice: Lattice, sites: Sites) -> Paths:
        if graph.nnz and (contrast := graph.data.max() / graph.data.min()) > _MOST_CONTRAST:
            raise InputError(
                f"{lattice.raster.where} has costs that differ {contrast:.0e} times, too much to solve "
                "accurately. Make the dearest cells impassable with "
                f"{flag('valid-range', self.name, ':HIGH')}."
            )
        edges = triu(graph).tocoo()
        flow = Circuit(edges.row, edges.col, lattice.nodes.size, nodes).solve(edges.data, _MOST_POTENTIALS)
        return Paths(flow.distances, current=map_nodes(lattice, sites).showing(flow.current()[lattice.nodes]))
