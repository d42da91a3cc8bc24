"""Least-cost and resistance terms over a cost raster."""

import numpy as np
from scipy.sparse import csr_array

from terrakin.errors import InputError
from terrakin.landscape.distance import Distance
from terrakin.landscape.layers.raster_file import open_raster
from terrakin.landscape.layers.raster_sites import find_cells
from terrakin.landscape.paths.circuit import effective_resistances
from terrakin.landscape.paths.cost_surface import CostSurface, PathSpec
from terrakin.landscape.paths.lattice import Lattice, lay_lattice
from terrakin.landscape.paths.path_graph import build_graph, tie_sites
from terrakin.landscape.paths.routes import shortest_routes
from terrakin.landscape.sites import Integers, Sites, count, geodesic_km
from terrakin.landscape.terms.base import flag
from terrakin.landscape.terms.raster import draw_backdrop
from terrakin.notes import Note, info, warn

# Beyond this ratio of resistors, double precision no longer gives four digits on a million cells.
_MOST_CONTRAST = 1e10
_MOST_SKEW_DEGREES = 10


def _describe_grid(lattice: Lattice, spec: PathSpec, node: int, *, circuit: bool) -> list[Note]:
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
        tell, effect = (warn, " That raises every resistance.") if circuit else (info, "")
        notes.append(
            tell(
                f"{raster.where} was cropped around the sites to fit {spec.max_cells:,} cells "
                f"({more_cells}): nothing beyond the corners at longitude {west:.5g}, latitude {north:.5g} "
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
    apart = geodesic_km(lon[first], lat[first], lon[second], lat[second]) > 0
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


def _refuse_contrast(graph: csr_array, spec: PathSpec) -> None:
    if graph.nnz and (contrast := graph.data.max() / graph.data.min()) > _MOST_CONTRAST:
        raise InputError(
            f"{spec.raster.where} has costs that differ {contrast:.0e} times, too much to solve accurately. "
            f"Make the dearest cells impassable with {flag('valid-range', spec.raster.name, ':HIGH')}."
        )


def measure_paths(sites: Sites, spec: PathSpec, *, circuit: bool) -> Distance:
    """Measure resistance if `circuit`, or else least cost. See `resistance_term` and `least_cost_term`."""
    name, geometry = spec.raster.name, None
    with open_raster(spec.raster) as raster:
        surface = CostSurface(raster, spec, sites)
        rows, columns, _, moves = find_cells(raster, sites, spec.nearest_km, surface.read)
        lattice = lay_lattice(raster, rows, columns, spec.max_cells)
        graph = build_graph(surface, lattice, circuit=circuit)
        nodes = tie_sites(surface, lattice, graph, rows, columns, circuit=circuit)
        _require_connected(sites, nodes, lattice, spec)
        middle = np.sort(nodes)[len(nodes) // 2]
        notes = surface.notes + moves + _describe_grid(lattice, spec, middle, circuit=circuit)
        notes += _note_shared_cells(sites, nodes, name)
        if circuit:
            _refuse_contrast(graph, spec)
            kind, unit, matrix = "resistance", "unit", effective_resistances(graph, nodes)
        else:
            routes = shortest_routes(graph, nodes)
            kind, unit, matrix = "least-cost", "cost-km", routes.lengths
            geometry = routes.layer(sites, lattice.lonlat)
            notes += routes.notes(name)
            if any(map(lattice.on_open_edge, routes.nodes.values())):
                notes.append(
                    warn(
                        f"Term {name}: some paths run along the edge of the cropped raster, so cheaper ones "
                        f"may lie beyond it. Raise {flag('max-cells', name, 'N')}."
                    )
                )
        backdrop = draw_backdrop(raster, sites)
    return Distance(
        name,
        kind,
        spec.unit or unit,
        sites.square(matrix),
        None,
        geometry,
        backdrop,
        tuple(notes),
        tuple(surface.sources),
    )
