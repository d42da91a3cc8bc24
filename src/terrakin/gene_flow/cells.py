"""The area through which genes may flow, as a circuit of square cells, with smooth patterns over it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import shapely
from scipy import ndimage
from scipy.linalg import eigh
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, laplacian, minimum_spanning_tree
from scipy.spatial import KDTree

from terrakin.errors import InputError
from terrakin.landscape.circuit import Circuit
from terrakin.landscape.habitat import Habitat
from terrakin.landscape.layers.shapes import POLYGON, Shapes, parts
from terrakin.landscape.plane import Grid, Plane, reach_of
from terrakin.landscape.sites import Floats, Integers
from terrakin.runtime.notes import Note, count, info, name_some, warn

# About how many cells a habitat has, the most along one side, and how many smooth patterns describe it.
_CELLS, _MOST_ACROSS, _PATTERNS = 1_300, 300, 260
# Shares of the sites' extent: the least margin around them, and how far beyond them an outline is followed.
_MARGIN, _FOLLOWED, _FARTHEST_KM = 0.06, (0.35, 1, 3, 10), 5_000
# A site may lie this many cells off the outline, as on a coast that is drawn roughly.
_NEAR_CELLS = 2
_FINER = 5


@dataclass(frozen=True, eq=False)
class Cells:
    """N nodes, which are the separate pieces of the `area` in the `cells` of a grid, joined by E edges.

    Attributes
    ----------
    area, places : in km, the polygons and the (K, 2) sites.
    starts, stops, widths : (E,) each edge's nodes, and how much of the side between them is habitat.
    n_crossings : how many of the last edges lead from one island to another.
    site_nodes : (K,) where the sites lie.
    """

    grid: Grid
    area: shapely.Geometry
    places: Floats
    cells: Integers
    starts: Integers
    stops: Integers
    widths: Floats
    n_crossings: int
    site_nodes: Integers
    notes: tuple[Note, ...]

    # That of a Matern 3/2 prior in two dimensions.
    spectrum_power = 2.5

    @property
    def width_km(self) -> float:
        """The length by which the range of the prior is chosen."""
        return float(np.sqrt(len(self.cells)) * self.grid.step)

    def at_sites(self, values: Floats) -> Floats:
        """(K,) from (N,) values."""
        return values[self.site_nodes]

    @cached_property
    def patterns(self) -> tuple[Floats, Floats]:
        """The smoothest patterns that average 0: (M,) their squared wave numbers per km, and (N, M) them.

        They are eigenvectors of the habitat's Laplacian, so they go around its holes and along its corridors.
        """
        size, over_land = len(self.cells), slice(len(self.starts) - self.n_crossings)
        links = coo_array(
            (self.widths[over_land], (self.starts[over_land], self.stops[over_land])), (size, size)
        )
        matrix = laplacian((links + links.T).toarray().astype(np.float32)) + 8 / size
        values, vectors = eigh(matrix, driver="evd")
        kept = slice(min(_PATTERNS, size // 2))
        values, vectors = values[kept].astype(float), vectors[:, kept].astype(float)
        return values.clip(0) / self.grid.step**2, vectors * np.sqrt(size)

    @cached_property
    def basis(self) -> Floats:
        """(E, M + crossings) each pattern along each edge, and then a column for each crossing."""
        patterns, n_edges = self.patterns[1], len(self.starts)
        crossings = np.eye(n_edges, self.n_crossings, self.n_crossings - n_edges)
        return np.hstack(((patterns[self.starts] + patterns[self.stops]) / 2, crossings))

    def circuit(self, nodes: Integers) -> Circuit:
        """The habitat as a circuit, with terminals at some nodes."""
        return Circuit(self.starts, self.stops, len(self.cells), nodes)

    @cached_property
    def fine_grid(self) -> Grid:
        """The finer grid on which maps are written."""
        rows, columns = self.grid.shape
        finer = _FINER if max(rows, columns) < 100 else 2
        return Grid(
            self.grid.plane, self.grid.corner, self.grid.step / finer, (finer * rows, finer * columns)
        )

    @cached_property
    def _is_inside(self) -> np.ndarray:
        # A corridor that is narrower than a pixel must still show.
        area = self.area.buffer(0.55 * self.fine_grid.step, quad_segs=2)
        return shapely.contains_xy(area, *self.fine_grid.centres.T)

    def smoothed(self, values: Floats) -> Floats:
        """(N,) values, interpolated to the cells of `fine_grid`. They are NaN outside the habitat."""
        both = np.zeros((2, np.prod(self.grid.shape)))
        both[0, self.cells], both[1, self.cells] = values, 1
        finer = self.fine_grid.shape[0] // self.grid.shape[0]
        top, bottom = (
            ndimage.zoom(x.reshape(self.grid.shape), finer, order=1, mode="nearest", grid_mode=True).ravel()
            for x in both
        )
        return np.where(self._is_inside & (bottom > 0), top / np.maximum(bottom, 1e-12), np.nan)


def _cropped(outline: shapely.Geometry, near: shapely.Geometry, plane: Plane) -> shapely.Geometry:
    """In km. A world's coasts are cut down before they are projected."""
    seen = plane.from_km(shapely.get_coordinates(near.segmentize(near.length / 200)))
    box = shapely.box(*seen.min(axis=0), *seen.max(axis=0))
    turns = (-360, 0, 360) if plane.crs else (0,)
    cut = shapely.union_all([shapely.transform(outline, np.array([x, 0.0]).__add__) & box for x in turns])
    flat = shapely.transform(shapely.segmentize(cut, np.ptp(seen[:, 0]) / 200), plane.to_km)
    return shapely.union_all(parts(shapely.make_valid(flat) & near, POLYGON))


def _area(
    places: Floats, plane: Plane, outline: shapely.Geometry | None, ways: Floats | None
) -> shapely.Geometry:
    """An outline is followed around any (n, 2) `ways`, or else as far as it takes to join the sites."""
    hull, extent = shapely.MultiPoint(places).convex_hull, float(np.hypot(*np.ptp(places, axis=0)))
    if outline is None:
        return hull.buffer(max(min(reach_of(places), 2 * _MARGIN * extent), _MARGIN * extent))
    if ways is not None:
        near = shapely.multipoints(np.vstack((places, plane.to_km(ways)))).convex_hull.buffer(
            _MARGIN * extent
        )
        return _cropped(outline, near, plane)
    areas, n_inhabited = [], []
    for reach in (x * extent for x in _FOLLOWED if x == _FOLLOWED[0] or x * extent < _FARTHEST_KM):
        areas.append(_cropped(outline, hull.buffer(reach), plane))
        pieces = parts(areas[-1], POLYGON)
        n_inhabited.append(
            len(set(shapely.STRtree(pieces).nearest(shapely.points(places)))) if pieces.size else 0
        )
        if n_inhabited[-1] <= 1:
            break
    return areas[int(np.argmin(n_inhabited))].simplify(extent / 5_000)


def _inhabited(area: shapely.Geometry, places: Floats, names: pd.Index) -> shapely.Geometry:
    """Keep the area's polygons that have sites. Sites far from all of them are refused."""
    pieces, points = parts(area, POLYGON), shapely.points(places)
    km = shapely.distance(area, points) if pieces.size else np.full(len(places), np.inf)
    if (is_far := km > _NEAR_CELLS * np.hypot(*np.ptp(places, axis=0)) / np.sqrt(2 * _CELLS)).any():
        raise InputError(
            f"The outline leaves out {count(int(is_far.sum()), 'site')}: {name_some(names[is_far], 6)}. "
            "Check that it is the habitat and not its surroundings, and that longitude comes first. Or "
            "widen it, or leave those sites out of the sheet."
        )
    return shapely.MultiPolygon(list(pieces[np.unique(shapely.STRtree(pieces).nearest(points))]))


def _cells(area: shapely.Geometry, plane: Plane) -> tuple[Grid, Integers]:
    """A grid of which about `_CELLS` cells touch the area, and those cells."""
    bounds = np.array(area.bounds)
    step = least = (bounds[2:] - bounds[:2]).max() / _MOST_ACROSS
    # The cells that touch an area number about A / step^2 + 0.64 perimeter / step.
    edge = 0.32 * area.length
    step = max(least, (edge + np.sqrt(edge**2 + _CELLS * area.area)) / _CELLS)
    shapely.prepare(area)
    while True:
        grid = Grid.covering(plane, bounds, step)
        boxes = shapely.box(*(grid.centres - step / 2).T, *(grid.centres + step / 2).T)
        cells = np.flatnonzero(shapely.intersects(area, boxes))
        if step == least or len(cells) > 0.7 * _CELLS:
            return grid, cells
        step = max(least, 0.85 * step)  # a ragged coast touches fewer


def _pieces(area: shapely.Geometry, grid: Grid, cells: Integers) -> tuple[Shapes, Integers]:
    """The area's separate pieces in each cell, such as the seas on both sides of an isthmus, and their cells.

    The largest of a cell comes last.
    """
    rows, columns = np.divmod(cells, grid.shape[1])
    west, east = (grid.corner[0] + grid.step * (columns + i) for i in (0, 1))
    north, south = (grid.corner[1] - grid.step * (rows + i) for i in (0, 1))
    shapes = shapely.box(west, south, east, north)
    is_cut = ~shapely.contains(area, shapes)
    for row in np.unique(rows[is_cut]):
        own = np.flatnonzero(is_cut & (rows == row))
        strip = area & shapely.box(west.min(), south[own[0]], east.max(), north[own[0]])
        shapes[own] = shapely.intersection(shapes[own], shapely.MultiPolygon(list(parts(strip, POLYGON))))
    pieces, owner = shapely.get_parts(shapes, return_index=True)
    order = np.lexsort((sizes := shapely.area(pieces), owner))
    order = order[sizes[order] > 0]
    return pieces[order], cells[owner[order]]


def _edges(pieces: Shapes, step: float) -> tuple[Integers, Integers, Floats]:
    """The starts, stops and widths of edges between the pieces that have a side in common."""
    starts, stops = shapely.STRtree(pieces).query(pieces)
    starts, stops = starts[starts < stops], stops[starts < stops]
    widths = shapely.length(shapely.intersection(pieces[starts], pieces[stops])) / step
    return starts[kept := widths > 1e-6], stops[kept], widths[kept]


def _crossings(centres: Floats, islands: Integers, step: float) -> list[tuple[int, int, float]]:
    """The shortest ways that join all islands, as edges one cell wide."""
    members = [np.flatnonzero(islands == i) for i in np.unique(islands)]
    gaps, ends = np.zeros((len(members), len(members))), {}
    for i, j in zip(*np.triu_indices(len(members), 1), strict=True):
        km, nearest = KDTree(centres[members[j]]).query(centres[members[i]])
        km = np.maximum(km, step)
        gaps[i, j], ends[i, j] = km.min(), (members[i][km.argmin()], members[j][nearest[km.argmin()]])
    return [
        (*ends[i, j], step / gaps[i, j])
        for i, j in np.sort(np.transpose(minimum_spanning_tree(gaps).nonzero()))
    ]


def cells_around(
    sites: pd.DataFrame,
    planar_unit: str | None,
    outline: shapely.Geometry | None,
    habitat: Habitat | None = None,
) -> Cells:
    """Lay cells within a habitat or an outline, or else within the sites' convex hull with a margin."""
    plane, places, ways = Plane.around(sites, planar_unit), sites.iloc[:, :2].to_numpy(float), None
    if habitat:
        outline, places = habitat.shapes.geometry.iloc[0], habitat.sites[["x", "y"]].to_numpy()
        ways = habitat.reaches.get_coordinates().to_numpy()
    places = plane.to_km(places)
    area = _inhabited(_area(places, plane, outline, ways), places, sites.index)
    grid, cells = _cells(area, plane)
    pieces, cells = _pieces(area, grid, cells)
    starts, stops, widths = _edges(pieces, grid.step)
    site_nodes = shapely.STRtree(pieces).nearest(shapely.points(places))
    islands = connected_components(coo_array((widths, (starts, stops)), (len(cells),) * 2), directed=False)[1]
    # The end of an inlet carries no current, and would only add a node.
    is_inlet = (np.bincount(np.r_[starts, stops], minlength=len(cells)) == 1) & np.r_[
        np.diff(cells) == 0, False
    ]
    is_inlet[site_nodes] = False
    kept = np.isin(islands, islands[site_nodes]) & ~is_inlet
    cells, number, used = cells[kept], np.cumsum(kept) - 1, kept[starts] & kept[stops]
    crossings = np.reshape(_crossings(grid.centres[cells], islands[kept], grid.step), (-1, 3))
    shape = "the outline" if outline else "the sites' convex hull with a margin"
    shape = "mapped around the ways between the sites" if habitat else shape
    notes = [info(f"The habitat is {shape}, in {len(cells):,} cells of {grid.step:.3g} km.")]
    if (is_off := shapely.distance(area, shapely.points(places)) > 0.01 * grid.step).any():
        notes.append(
            warn(
                "Some sites lie just off the outline, and were moved to its edge: "
                f"{name_some(sites.index[is_off], 6)}."
            )
        )
    if len(crossings):
        notes.append(
            warn(
                f"The sites lie in {len(crossings) + 1} separate parts of the outline. Those were joined "
                "where they are nearest. The flow over each crossing is estimated, but the map does not "
                "show it."
            )
        )
    return Cells(
        grid,
        area,
        places,
        cells,
        np.r_[number[starts[used]], crossings[:, 0].astype(int)],
        np.r_[number[stops[used]], crossings[:, 1].astype(int)],
        np.r_[widths[used], crossings[:, 2]],
        len(crossings),
        number[site_nodes],
        tuple(notes),
    )
