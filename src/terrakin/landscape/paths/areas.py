"""The shortest ways within an area, such as a sea, with no grid that could close a strait.

The graph joins the corners of the shore, points in the open and the sites to their neighbours in view. Ways
over it are then pulled tight, by adding the straight lines that skip some of their nodes.
"""

import numpy as np
import shapely
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import Delaunay, KDTree

from terrakin.landscape.habitat import Habitat, graph_of
from terrakin.landscape.layers.shapes import POLYGON, parts
from terrakin.landscape.paths.mercator import Mercator
from terrakin.landscape.sites import Floats, Integers

_MOST_CORNERS, _OPEN_POINTS, _NEIGHBOURS, _NEIGHBOURS_OF_A_SITE = 20_000, 2_000, 8, 40
# The share of the area's width by which its shore is simplified, at the least.
_DETAIL = 1e-4
# So many sites' ways are pulled tight, so many times, by skipping up to 2 to the power of so many nodes.
_MOST_PULLED, _PULLS, _DOUBLINGS = 120, 3, 5


def simplified(area: shapely.Polygon) -> shapely.Polygon:
    """With few enough corners. No shore is moved across another, so straits stay open and isthmuses shut."""
    tolerance = _DETAIL * np.sqrt(area.envelope.area)
    while True:
        holes = shapely.get_rings(area)[1:]
        # A speck would keep its corners however coarse the shore, and lengthens no way by much.
        area = shapely.Polygon(area.exterior, list(holes[shapely.length(holes) > 10 * tolerance]))
        area = area.simplify(tolerance, preserve_topology=True)
        if shapely.get_num_coordinates(area) <= _MOST_CORNERS:
            return max(parts(shapely.make_valid(area), POLYGON), key=lambda piece: piece.area)
        tolerance *= 1.6


def moved_inside(area: shapely.Geometry, places: Floats) -> Floats:
    """Each of (n, 2) places, or else the nearest point that is just within an area."""
    places, step = places.copy(), 1e-6 * np.sqrt(area.envelope.area)
    shapely.prepare(area)
    outside = np.flatnonzero(~shapely.contains_xy(area, *places.T))
    edge = shapely.get_coordinates(shapely.shortest_line(area, shapely.points(places[outside])))[::2]
    turns = np.exp(2j * np.pi * (np.arange(360) * 0.618 % 1))
    for i, point in zip(outside, edge, strict=True):
        around = point + step * np.column_stack((turns.real, turns.imag))
        places[i] = around[shapely.contains_xy(area, *around.T).argmax()]
    return places


class AreaGraph:
    """A graph within an area of the flat map. `nodes` are those of some places that lie inside it."""

    def __init__(self, flat: Mercator, area: shapely.Polygon, places: Floats) -> None:
        self._flat, self._area, self._shore = flat, area, area.boundary
        shapely.prepare([area, self._shore])
        step = max(np.sqrt(area.area / _OPEN_POINTS), np.sqrt(area.envelope.area) / 300)
        west, south, east, north = area.bounds
        grid = np.mgrid[west + step / 2 : east : step, south + step / 2 : north : step].reshape(2, -1).T
        corners, ring = shapely.get_coordinates(shapely.get_rings(area.segmentize(step)), return_index=True)
        own, self.nodes = np.unique(places, axis=0, return_inverse=True)
        self.points, index = np.unique(
            np.vstack((own, corners, grid[shapely.contains_xy(area, *grid.T)])), axis=0, return_inverse=True
        )
        self.nodes, along = index[self.nodes], len(own) + np.flatnonzero(np.diff(ring) == 0)
        self._ends, self._km = np.empty((0, 2), int), np.empty(0)
        self._add(np.column_stack((index[along], index[along + 1])))
        self._tried = self._codes(self._ends)
        tree, triangles = KDTree(self.points), Delaunay(self.points).simplices
        pairs = [triangles[:, side] for side in ([0, 1], [1, 2], [2, 0])]
        for nodes, count in ((np.arange(len(self.points)), _NEIGHBOURS), (self.nodes, _NEIGHBOURS_OF_A_SITE)):
            nearest = tree.query(self.points[nodes], min(count + 1, len(self.points)))[1]
            pairs.append(np.column_stack((nodes.repeat(nearest.shape[1]), nearest.ravel())))
        self._add_clear(np.vstack(pairs))

    def _codes(self, ends: Integers) -> Integers:
        return ends.min(axis=1).astype(np.int64) * len(self.points) + ends.max(axis=1)

    def _add(self, ends: Integers) -> None:
        self._ends, self._km = (
            np.vstack((self._ends, ends)),
            np.r_[self._km, self._flat.km(*self.points[ends.T])],
        )

    def _add_clear(self, ends: Integers) -> None:
        """Add those new edges that touch the shore only at their ends."""
        codes = np.setdiff1d(self._codes(ends[ends[:, 0] != ends[:, 1]]), self._tried)
        self._tried, ends = np.r_[self._tried, codes], np.column_stack(np.divmod(codes, len(self.points)))
        for batch in np.array_split(ends, 1 + len(ends) // 50_000) if len(ends) else ():
            lines = self._flat.geodesics(self.points[batch[:, 0]], self.points[batch[:, 1]], trim=1e-6)
            inside = np.flatnonzero(shapely.intersects(self._area, shapely.get_point(lines, 0)))
            self._add(batch[inside[~shapely.intersects(self._shore, lines[inside])]])

    @property
    def graph(self) -> csr_array:
        """With all the edges so far."""
        return graph_of(self._ends[:, 0], self._ends[:, 1], self._km, len(self.points))

    def _ways(self, graph: csr_array, source: int) -> tuple[Integers, Integers]:
        """The nodes on the shortest ways from one to all the places, and the node before every node."""
        previous = dijkstra(graph, indices=source, return_predecessors=True)[1]
        previous[previous < 0] = source
        is_used, front = np.zeros(len(previous), bool), self.nodes
        while front.size:
            is_used[front] = True
            front = previous[front][~is_used[previous[front]]]
        return np.flatnonzero(is_used), previous

    def pull_tight(self, sources: Integers) -> None:
        """Add the short cuts along the ways from some nodes."""
        sources = np.unique(sources)
        for turn in range(_PULLS):
            graph, pairs = self.graph, []
            for source in np.roll(sources, turn)[:: 1 + len(sources) // _MOST_PULLED]:
                used, previous = self._ways(graph, source)
                pairs.append(np.column_stack((self.nodes, np.full(len(self.nodes), source))))
                for _ in range(_DOUBLINGS):
                    previous = previous[previous]
                    pairs.append(np.column_stack((used, previous[used])))
            self._add_clear(np.vstack(pairs))

    def habitat(self, kind: str) -> Habitat:
        """Keep the area, and the edges of the shortest ways between the places."""
        self.pull_tight(self.nodes)
        graph, codes = self.graph, np.empty(0, np.int64)
        for source in np.unique(self.nodes):
            used, previous = self._ways(graph, source)
            codes = np.union1d(codes, self._codes(np.column_stack((used, previous[used]))[used != source]))
        ends = np.column_stack(np.divmod(codes, len(self.points)))
        lines = self._flat.geodesics(*self.points[ends.T])
        tables = self._flat.reaches(lines, ends, self.nodes, self.points[self.nodes])
        return Habitat(kind, self._flat.layer(np.array([self._area])), *tables)
