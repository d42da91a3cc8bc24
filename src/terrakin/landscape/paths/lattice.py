"""Which cells of a raster become the nodes of a path graph, where they lie, and which ones shapes touch."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from numpy.typing import ArrayLike
from rasterio.features import rasterize
from rasterio.transform import Affine

from terrakin.errors import InputError
from terrakin.landscape.layers.raster_file import Raster
from terrakin.landscape.layers.raster_sites import view_of
from terrakin.landscape.layers.shapes import parts, recentre
from terrakin.landscape.raster_map import RasterMap
from terrakin.landscape.sites import KM_PER_DEGREE, WGS84, Flags, Floats, Integers, Sites, near_meridian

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
    wraps : whether the last column is the first one again, after a turn around the globe. A coarsened lattice
        never wraps: it is open in the widest gap between the sites.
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


_PICTURE_SIDE = 400


def map_nodes(lattice: Lattice, sites: Sites) -> RasterMap:
    """Give an empty map with a cell centred on each node."""
    raster, stride, (n_rows, n_columns) = lattice.raster, lattice.stride, lattice.shape
    top, left = lattice.rows[0] + (1 - stride) / 2, lattice.columns[0] + (1 - stride) / 2
    bounds, pixels = view_of(sites, _PICTURE_SIDE)
    rows, columns, inside = raster.locate(*pixels)
    rows, columns = (rows + 0.5 - top) // stride, (lattice.on_this_turn(columns) + 0.5 - left) // stride
    inside &= (rows >= 0) & (rows < n_rows) & (columns >= 0) & (columns < n_columns)
    to_cells = [[stride, 0, left], [0, stride, top], [0, 0, 1]]
    transform = np.reshape(raster.dataset.transform, (3, 3))[:2] @ to_cells
    return RasterMap(
        np.full(lattice.shape, np.nan, np.float32),
        tuple(transform.ravel().tolist()) if raster.is_even else None,
        raster.crs.to_wkt() if raster.crs else None,
        bounds,
        np.where(inside, rows * n_columns + columns, -1).astype(np.int32),
    )


# Degrees. An edge this long is as good as straight on any grid.
_EDGE_STEP = 0.02


def _on_grid(raster: Raster, shapes: np.ndarray, where: str) -> shapely.STRtree:
    """Index shapes by the raster's columns and rows."""

    def to_grid(vertices: Floats) -> Floats:
        return np.column_stack(raster.to_grid(*vertices.T)[::-1])

    if raster.km_per_unit:
        frame = shapely.box(-1, -1, raster.width + 1, raster.height + 1)
        return shapely.STRtree(parts(shapely.intersection(shapely.transform(shapes, to_grid), frame)))
    steps = np.linspace(0, 1, 65)
    lon, lat = raster.to_lonlat(*np.meshgrid(steps * raster.height - 0.5, steps * raster.width - 0.5))
    meridian, on_globe = lon[32, 32], np.isfinite(lon + lat)
    lon, lat = near_meridian(lon[on_globe], meridian), lat[on_globe]
    # Far from the raster its projection may fold or fail, and longitudes must stay on one turn.
    pad, edge = 0.05 * max(np.ptp(lon), np.ptp(lat)), 180 - 1e-6
    frame = shapely.box(
        max(lon.min() - pad, meridian - edge),
        max(lat.min() - pad, -90),
        min(lon.max() + pad, meridian + edge),
        min(lat.max() + pad, 90),
    )
    near = parts(shapely.intersection([recentre(shape, meridian) for shape in shapes], frame))
    on_grid = shapely.transform(shapely.segmentize(near, _EDGE_STEP), to_grid)
    if not np.isfinite(shapely.get_coordinates(on_grid)).all():
        raise InputError(f"{where} reaches beyond the raster's projection. Clip it to the study area.")
    return shapely.STRtree(on_grid)


class ShapesOnGrid:
    """Shapes in the sites' coordinates, read by window of a raster."""

    def __init__(self, raster: Raster, shapes: np.ndarray, where: str) -> None:
        self._raster, self._index = raster, _on_grid(raster, shapes, where)
        self.is_empty = not len(self._index)

    def touched(self, top: int, left: int, height: int, width: int) -> Flags:
        """Tell which cells of a window any shape touches."""
        found = np.zeros((height, width), bool)
        for start in (left + shift for shift in self._raster.shifts(left, width)):
            near = self._index.query(shapely.box(start, top, start + width, top + height))
            if near.size:
                shapes, corner = self._index.geometries[near], Affine.translation(start, top)
                found |= rasterize(shapes, found.shape, transform=corner, all_touched=True, dtype="uint8") > 0
        return found
