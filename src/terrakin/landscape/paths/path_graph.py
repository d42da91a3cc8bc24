"""Turn a cost surface into a sparse graph, and tie the sites to it.

An edge takes the mean cost of every cell on the straight line between its nodes. A route on a coarse
lattice is thus a real route on the raster, and pays in full for any barrier, however thin.
"""

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from terrakin.errors import InputError
from terrakin.landscape.paths.lattice import Lattice, ground_km
from terrakin.landscape.sites import Floats, Integers, Sites, flag
from terrakin.runtime.limits import TUNING
from terrakin.runtime.notes import Note, count, info, warn

Move = tuple[int, int]
# A circuit joins 4 neighbours by their mean resistance, so that a barrier one cell wide cannot be stepped
# over. Circuitscape does the same with connect_four_neighbors_only and connect_using_avg_resistances.
STRAIGHT: tuple[Move, ...] = ((0, 1), (1, 0))
STRAIGHT_AND_DIAGONAL: tuple[Move, ...] = (*STRAIGHT, (1, 1), (1, -1))

# This many cells are read around each tile: one for slopes, and two to judge a wall.
_HALO = 3
# A line of cells is a wall when it costs this many times more than the land around it.
_WALL = 5


class Costs(Protocol):
    """Anything that gives a cost for each cell of a raster."""

    def costs(self, top: int, left: int, widths_km: Floats, heights_km: Floats) -> Floats:
        """Give the costs in a window whose cells have these sizes; infinity is impassable."""


def _diagonal_steps(costs: Floats, sideways: int) -> Floats:
    """Give the cost per km of the diagonal step down from each cell, wrong only on the array's rim.

    Cells that touch only at their corners still form a wall, which a step between them must pay for.
    """
    beside, below = np.roll(costs, -sideways, axis=1), np.roll(costs, -1, axis=0)
    across = np.roll(below, -sideways, axis=1)
    steps, flank = (costs + across) / 2, np.minimum(beside, below)
    rows, columns = np.nonzero(flank > _WALL * np.maximum(costs, across))
    # A diagonal road looks the same in 2 x 2 cells; in 4 x 4 the wall or the road is the minority.
    near = np.arange(-1, 3)
    around = costs[
        (rows[:, None, None] + near[:, None]) % costs.shape[0],
        (columns[:, None, None] + sideways * near) % costs.shape[1],
    ]
    is_wall = flank[rows, columns] > _WALL * np.median(around.reshape(-1, 16), axis=1)
    walls = rows[is_wall], columns[is_wall]
    steps[walls] += (flank[walls] - steps[walls]) / np.sqrt(2)
    return steps


def _steps(costs: Floats, move: Move) -> Floats:
    if all(move):
        return _diagonal_steps(costs, move[1])
    return (costs + np.roll(costs, -1, axis=move[1])) / 2


def tiles(lattice: Lattice) -> Iterator[tuple[slice, slice]]:
    """Cut the lattice to match the file's blocks, so that each is decoded about once."""
    raster, (n_rows, n_columns) = lattice.raster, lattice.shape
    striped = raster.dataset.block_shapes[raster.band - 1][1] >= raster.width
    nodes = max(TUNING.tile_cells // lattice.stride**2, 16)
    width = n_columns if striped else int(np.sqrt(nodes))
    height = max(nodes // width, 1)
    for row in range(0, n_rows, height):
        for column in range(0, n_columns, width):
            yield slice(row, row + height), slice(column, column + width)


def _mean_costs(surface: Costs, lattice: Lattice, moves: Sequence[Move]) -> Floats:
    """Give the mean cost per km of each move from each node, as (moves, rows, columns)."""
    stride, means = lattice.stride, np.zeros((len(moves), *lattice.shape))
    for tile in tiles(lattice):
        rows, columns = lattice.rows[tile[0]], lattice.columns[tile[1]]
        top, left = rows[0] - _HALO, columns[0] - stride - _HALO
        size = rows[-1] + stride + _HALO + 1 - top, columns[-1] + stride + _HALO + 1 - left
        costs = surface.costs(top, left, *lattice.cell_km_in(top, left, *size))
        for mean, move in zip(means, moves, strict=True):
            steps = _steps(costs, move)
            for k in range(stride):
                mean[tile] += steps[np.ix_(rows - top + k * move[0], columns - left + k * move[1])] / stride
    return means


def _ends(move: Move) -> tuple[tuple[slice, slice], tuple[slice, slice]]:
    """Slice a grid to where a move starts, and to where it stops."""
    cut = {0: slice(None), 1: slice(None, -1), -1: slice(1, None)}
    return (cut[move[0]], cut[move[1]]), (cut[-move[0]], cut[-move[1]])


def edge_ends(nodes: Integers, moves: Sequence[Move]) -> list[Integers]:
    """List the nodes at which the edges start, and those at which they stop: move by move, row by row."""
    return [np.concatenate([nodes[_ends(move)[end]].ravel() for move in moves]) for end in (0, 1)]


def symmetric(nodes: Integers, moves: Sequence[Move], weights: Sequence[Floats]) -> csr_array:
    """Make a graph of the edges whose weight is finite."""
    starts, stops = edge_ends(nodes, moves)
    values = np.concatenate([weight.ravel() for weight in weights])
    usable = np.isfinite(values)
    # Cells at a pole have no width, and a stored 0 would read as no edge.
    edges = np.maximum(values[usable], np.finfo(float).tiny), (starts[usable], stops[usable])
    graph = coo_array(edges, shape=(nodes.size, nodes.size)).tocsr()
    return graph + graph.T


def edge_weights(surface: Costs, lattice: Lattice, *, circuit: bool) -> list[Floats]:
    """Give, by move, the resistors to 4 neighbours if `circuit`, or else the costs of travel to 8."""
    moves = STRAIGHT if circuit else STRAIGHT_AND_DIAGONAL
    positions, weights = lattice.positions(lattice.rows, lattice.columns), []
    for move, mean in zip(moves, _mean_costs(surface, lattice, moves), strict=True):
        start, stop = _ends(move)
        length = ground_km(positions[start], positions[stop])
        with np.errstate(invalid="ignore", divide="ignore"):
            weight = mean[start] * length
            if circuit:
                breadth = lattice.cell_km[move[1]] * lattice.stride
                weight /= (breadth[start] + breadth[stop]) / 2
                weight[length < 1e-9] = np.inf  # no current runs along a pole
        if lattice.wraps and not move[1]:
            weight[:, -1] = np.inf  # the first column has these edges already
        weights.append(weight)
    return weights


def build_graph(surface: Costs, lattice: Lattice, *, circuit: bool) -> csr_array:
    """Join the nodes by their `edge_weights`."""
    moves = STRAIGHT if circuit else STRAIGHT_AND_DIAGONAL
    return symmetric(lattice.nodes, moves, edge_weights(surface, lattice, circuit=circuit))


def _nodes_in_reach(surface: Costs, lattice: Lattice, row: int, column: int, *, circuit: bool) -> Integers:
    """List the nodes that can be reached from a cell within two strides, the cheapest first.

    A site moves to one of these on a coarse lattice, and so stays on its own side of any barrier.
    """
    if lattice.stride == 1:
        return np.array([lattice.nodes[row - lattice.rows[0], column - lattice.columns[0]]])
    reach = 2 * lattice.stride
    top, left, side = row - reach - _HALO, column - reach - _HALO, 2 * (reach + _HALO) + 1
    width, height = lattice.cell_km_in(top, left, side, side)
    costs, core = surface.costs(top, left, width, height), (slice(_HALO, -_HALO),) * 2
    moves = STRAIGHT if circuit else STRAIGHT_AND_DIAGONAL
    weights = [(_steps(costs, m) * np.hypot(m[0] * height, m[1] * width))[core][_ends(m)[0]] for m in moves]
    cells = np.arange((2 * reach + 1) ** 2, dtype=np.int32).reshape(2 * reach + 1, -1)
    spent = dijkstra(symmetric(cells, moves, weights), indices=cells[reach, reach]).reshape(cells.shape)
    rows = np.flatnonzero(np.abs(lattice.rows - row) <= reach)
    columns = np.flatnonzero(np.abs(lattice.columns - column) <= reach)
    spent = spent[np.ix_(lattice.rows[rows] - row + reach, lattice.columns[columns] - column + reach)].ravel()
    order = np.argsort(spent, kind="stable")[: np.isfinite(spent).sum()]
    return lattice.nodes[np.ix_(rows, columns)].ravel()[order]


def tie_sites(
    surface: Costs,
    lattice: Lattice,
    graph: csr_array,
    rows: Integers,
    columns: Integers,
    *,
    circuit: bool,
) -> Integers:
    """Give each site's node in the part of the graph that most sites reach; -1 for a site that is cut off."""
    _, part = connected_components(graph, directed=False)
    options = [
        _nodes_in_reach(surface, lattice, row, column, circuit=circuit)
        for row, column in zip(rows, lattice.on_this_turn(columns), strict=True)
    ]
    votes = np.bincount(
        np.concatenate([np.unique(part[nodes]) for nodes in options]), minlength=part.max() + 1
    )
    main = np.argmax(votes + np.bincount(part) / (part.size + 1))
    return np.array([next(iter(nodes[part[nodes] == main]), -1) for nodes in options])


_FEWEST_CELLS = 100
_MOST_SKEW_DEGREES = 10


def check_max_cells(name: str, max_cells: int, most: int, gb_per_million: float) -> None:
    """Refuse a limit on cells that is out of range."""
    if not _FEWEST_CELLS <= max_cells <= most:
        raise InputError(
            f"Term {name}: --max-cells must be from {_FEWEST_CELLS} to {most:,}, not {max_cells}. A million "
            f"cells take about {gb_per_million:g} GB of memory."
        )


def describe_grid(lattice: Lattice, max_cells: int, sites: Sites, node: int, *, circuit: bool) -> list[Note]:
    """Say what was cropped and coarsened, and what the cells' shape at one node does to distances."""
    raster, stride, (n_rows, n_columns) = lattice.raster, lattice.stride, lattice.shape
    more_cells = flag("max-cells", lattice.raster.spec.name, "N")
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
                f"{raster.where} was cropped around the sites to fit {max_cells:,} cells "
                f"({more_cells}): nothing beyond the corners at {x} {west:.5g}, {y} {north:.5g} "
                f"and {east_edge:.5g}, {south_edge:.5g} is used.{effect}"
            )
        )
    if stride > 1:
        notes.append(
            warn(
                f"{raster.where} was coarsened {stride} times each way to fit {max_cells:,} cells "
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


def note_shared_cells(sites: Sites, nodes: Integers, name: str) -> list[Note]:
    """Warn of sites that lie apart, yet at one node."""
    first, second = np.nonzero(nodes[:, None] == nodes)
    lon, lat = sites.longitude, sites.latitude
    apart = sites.km(lon[first], lat[first], lon[second], lat[second]) > 0
    if not apart.any():
        return []
    which = np.isin(np.arange(len(sites)), first[apart])
    return [warn(f"Term {name} is 0 between sites that share a cell, as do {sites.describe(which)}.")]


def require_connected(sites: Sites, nodes: Integers, lattice: Lattice) -> None:
    """Refuse sites that `tie_sites` found cut off."""
    way_out = "Give the cells in between a high cost in place of none"
    if lattice.stride > 1 or any(lattice.open_sides):
        way_out = (
            "The raster was cropped or coarsened, which may have closed the way: raise "
            f"{flag('max-cells', lattice.raster.spec.name, 'N')}. Otherwise {way_out.lower()}"
        )
    reached = count(int((nodes >= 0).sum()), "site")
    others = (
        f"the other {reached} ({sites.names[nodes.argmax()]}, for one)" if nodes.max() >= 0 else "any site"
    )
    sites.require(nodes >= 0, f"{lattice.raster.where}: no path leads from {others} to", way_out)
