"""What users are told of the lattice under a path distance."""

import numpy as np

from terrakin.errors import InputError
from terrakin.landscape.messages import flag
from terrakin.landscape.paths.lattice import Lattice
from terrakin.landscape.sites import Integers, Sites, count
from terrakin.notes import Note, info, warn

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
