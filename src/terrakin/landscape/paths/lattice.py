"""Which cells of a raster become the nodes of a path graph, and where those lie on the ground."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from terrakin.errors import InputError
from terrakin.landscape.layers.raster_file import Raster
from terrakin.landscape.sites import KM_PER_DEGREE, WGS84, Floats, Integers, near_meridian

# The least margin kept around the sites, as a share of their extent.
_MARGIN = 0.25
# Every cell is read so that no thin barrier is lost, and this many take several minutes.
_MOST_CELLS_READ = 10**10
_RADIUS_KM = np.degrees(KM_PER_DEGREE)


def ground_km(start: Floats, stop: Floats) -> Floats:
    """Measure between nearby positions. For neighbouring cells on the globe this is the geodesic, faster."""
    chord = np.linalg.norm(stop - start, axis=-1)
    if start.shape[-1] == 2:
        return chord
    return 2 * _RADIUS_KM * np.arcsin(np.minimum(chord / (2 * _RADIUS_KM), 1))


def _positions(raster: Raster, rows: ArrayLike, columns: ArrayLike) -> Floats:
    places = raster.to_lonlat(*np.meshgrid(rows, columns, indexing="ij"))
    if raster.km_per_unit:
        return np.stack(places, -1) * raster.km_per_unit
    lon, lat = np.radians(places)
    normal = WGS84.a / 1000 / np.sqrt(1 - WGS84.es * np.sin(lat) ** 2)
    across = normal * np.cos(lat)
    return np.stack([across * np.cos(lon), across * np.sin(lon), normal * (1 - WGS84.es) * np.sin(lat)], -1)


def cell_sizes(raster: Raster, rows: Integers, columns: Integers) -> tuple[Floats, Floats]:
    """Give the ground width and height, in km, of the cells where some rows and columns meet."""
    width = ground_km(_positions(raster, rows, columns - 0.5), _positions(raster, rows, columns + 0.5))
    return width, ground_km(_positions(raster, rows - 0.5, columns), _positions(raster, rows + 0.5, columns))


@dataclass(frozen=True, eq=False)
class Lattice:
    """Every `stride`-th cell of a window, each way.

    Attributes
    ----------
    rows, columns : of the raster. Columns run on past the seam of a global raster.
    wraps : whether the last column is the first one again, after a turn around the globe.
    open_sides : whether the raster goes on beyond the top, bottom, left and right.
    """

    raster: Raster
    rows: Integers
    columns: Integers
    stride: int
    wraps: bool
    open_sides: tuple[bool, ...]

    @property
    def shape(self) -> tuple[int, int]:
        """The number of rows and columns of nodes."""
        return len(self.rows), len(self.columns)

    @cached_property
    def nodes(self) -> Integers:
        """The number of the node at each row and column."""
        nodes = np.arange(self.rows.size * self.columns.size, dtype=np.int32).reshape(self.shape)
        if self.wraps:
            nodes[:, -1] = nodes[:, 0]
        return nodes

    def positions(self, rows: ArrayLike, columns: ArrayLike) -> Floats:
        """Place the raster's cells in km: (rows, columns, 3) on the WGS84 ellipsoid, or 2 on a plane."""
        return _positions(self.raster, rows, columns)

    @cached_property
    def cell_km(self) -> tuple[Floats, Floats]:
        """The ground width and height of the raster's cell at each node."""
        return cell_sizes(self.raster, self.rows, self.columns)

    def cell_km_in(self, top: int, left: int, height: int, width: int) -> tuple[Floats, Floats]:
        """Give the width and height of every cell of a window, from those at the nearest nodes."""
        rows = np.round((top + np.arange(height) - self.rows[0]) / self.stride).clip(0, len(self.rows) - 1)
        columns = np.round((left + np.arange(width) - self.columns[0]) / self.stride)
        nearest = np.ix_(rows.astype(int), columns.clip(0, len(self.columns) - 1).astype(int))
        return self.cell_km[0][nearest], self.cell_km[1][nearest]

    def on_this_turn(self, columns: Integers) -> Integers:
        """Shift columns of a global raster by whole turns, into the window."""
        if not (period := self.raster.period):
            return columns
        left = self.columns[0] - self.stride // 2
        return (columns - left) % period + left

    def lonlat(self, nodes: Integers) -> tuple[Floats, Floats]:
        """Give the longitude and latitude of nodes."""
        rows, columns = np.unravel_index(nodes, self.shape)
        lon, lat = self.raster.to_lonlat(self.rows[rows], self.columns[columns])
        return lon if self.raster.km_per_unit else near_meridian(lon, 0), lat

    def on_open_edge(self, nodes: Integers) -> bool:
        """Tell whether any node lies where the raster was cropped."""
        rows, columns = np.unravel_index(nodes, self.shape)
        edges = rows == 0, rows == self.shape[0] - 1, columns == 0, columns == self.shape[1] - 1
        return any(is_open and edge.any() for is_open, edge in zip(self.open_sides, edges, strict=True))


def lay_lattice(raster: Raster, rows: Integers, columns: Integers, max_cells: int) -> Lattice:
    """Choose the finest lattice that holds the sites' cells and a margin, then the widest of that stride."""
    period = raster.period
    if period:
        around = np.sort(columns % period)
        first = around[np.diff(around, prepend=around[-1] - period).argmax()]
        columns = (columns - first) % period + first

    def window(margin: int) -> tuple[int, int, int, int]:
        top, bottom = max(rows.min() - margin, 0), min(rows.max() + margin + 1, raster.height)
        if not period:
            return top, bottom, max(columns.min() - margin, 0), min(columns.max() + margin + 1, raster.width)
        left = columns.min() - min(margin, (period - np.ptp(columns) - 1) // 2)
        return top, bottom, left, min(columns.max() + margin + 1, left + period)

    def fits(margin: int, stride: int) -> bool:
        top, bottom, left, right = map(int, window(margin))
        return bool(-((top - bottom) // stride) * -((left - right) // stride) <= max_cells)

    margin, stride = int(_MARGIN * max(np.ptp(rows), np.ptp(columns))) + 2, 1
    top, bottom, left, right = map(int, window(margin))
    if (bottom - top) * (right - left) > _MOST_CELLS_READ:
        raise InputError(
            f"{raster.where} has {right - left:,} x {bottom - top:,} cells around the sites, and a path term "
            f"reads at most {_MOST_CELLS_READ:,}. Resample it to larger cells, as with gdalwarp -tr; "
            "-r max keeps thin barriers."
        )
    while not fits(margin, stride):
        stride += 1
    for step in 2 ** np.arange(max(raster.height, raster.width).bit_length(), -1, -1):
        margin += step * fits(margin + step, stride)
    top, bottom, left, right = window(margin)
    wraps = stride == 1 and right - left == period
    sides = (not wraps, not wraps) if period else (left > 0, right < raster.width)
    return Lattice(
        raster,
        np.arange(top + min(stride, bottom - top) // 2, bottom, stride),
        np.arange(left + min(stride, right - left) // 2, right + wraps, stride),
        stride,
        bool(wraps),
        (top > 0, bottom < raster.height, *sides),
    )
