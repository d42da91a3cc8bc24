"""Shortest routes on a graph or around polygons, and the map layer that shows them."""

from collections.abc import Callable
from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import shapely
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from shapely import Geometry

from terrakin.landscape.layers.shapes import POLYGON, parts, unwrap
from terrakin.landscape.layers.vector_file import as_layer
from terrakin.landscape.sites import Floats, Integers, Sites
from terrakin.runtime.limits import TUNING
from terrakin.runtime.notes import Note, info


@dataclass(frozen=True, eq=False)
class Routes:
    """The (K, K) lengths of the shortest routes, and the nodes along those that are drawn, by pair."""

    lengths: Floats
    nodes: dict[tuple[int, int], Integers]

    def layer(self, sites: Sites, place: Callable[[Integers], tuple[Floats, Floats]]) -> gpd.GeoDataFrame:
        """Draw the routes; `place` gives the longitudes and latitudes along a list of nodes."""
        join = (lambda x, y: np.column_stack([x, y])) if sites.km_per_unit else unwrap
        lines = [
            shapely.LineString(join(*place(nodes))).simplify(1e-7, preserve_topology=False)
            for nodes in self.nodes.values()
        ]
        first, second = np.array(list(self.nodes), dtype=int).reshape(-1, 2).T
        return as_layer(
            lines,
            sites,
            population_1=sites.names[first],
            population_2=sites.names[second],
            distance=self.lengths[first, second],
        )

    def notes(self, name: str) -> list[Note]:
        """Say so if only some routes are drawn."""
        if len(self.lengths) <= TUNING.all_paths_up_to:
            return []
        return [
            info(
                f"Term {name}: maps show only the paths from each site to its {TUNING.path_neighbours} "
                "nearest."
            )
        ]


def _walk_back(previous: Integers, start: int, ends: Integers) -> list[Integers]:
    trail = [ends]
    while (trail[-1] != start).any():
        trail.append(np.where(trail[-1] == start, start, previous[trail[-1]]))
    return [route[np.argmax(route == start) :: -1].copy() for route in np.array(trail, dtype=np.int32).T]


def shortest_routes(graph: csr_array, nodes: Integers) -> Routes:
    """Search a symmetric graph from each of K nodes in turn, which keeps memory to that of one search."""
    lengths, routes = np.zeros((len(nodes), len(nodes))), {}
    for site, node in enumerate(nodes):
        spent, previous = dijkstra(graph, indices=node, return_predecessors=True)
        lengths[site] = spent[nodes]
        others = np.flatnonzero((nodes != node) & np.isfinite(lengths[site]))
        if len(nodes) <= TUNING.all_paths_up_to:
            others = others[others > site]
        else:
            others = others[np.argsort(lengths[site, others], kind="stable")[: TUNING.path_neighbours]]
        for other, route in zip(others.tolist(), _walk_back(previous, node, nodes[others]), strict=True):
            routes[min(site, other), max(site, other)] = route if site < other else route[::-1]
    return Routes(np.minimum(lengths, lengths.T), dict(sorted(routes.items())))


_CHUNK = 128


def _cross(first: Floats, second: Floats) -> Floats:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def _unit(vectors: Floats) -> Floats:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def find_corners(obstacles: Geometry, clearance: float) -> Floats:
    """List the corners that jut out, which are the only places where a shortest way turns.

    Returns (n, 3, 2): a point `clearance` outside each corner, and unit vectors along its two edges.
    """
    found = [np.empty((0, 3, 2))]
    for polygon in parts(shapely.remove_repeated_points(obstacles), POLYGON):
        for ring in shapely.get_rings(shapely.geometry.polygon.orient(polygon)):
            vertices = shapely.get_coordinates(ring)[:-1]
            back, on = (_unit(np.roll(vertices, shift, axis=0) - vertices) for shift in (1, -1))
            juts = _cross(on, back) > 1e-12
            outside = vertices[juts] - clearance * _unit(back[juts] + on[juts])
            found.append(np.stack([outside, back[juts], on[juts]], axis=1))
    return np.concatenate(found)


def find_legs(obstacles: Geometry, nodes: Floats, clearance: float) -> tuple[Integers, Integers]:
    """Give the pairs of nodes that see each other along a line that only grazes their corners.

    `nodes` is (n, 3, 2), as from `find_corners`; a site is a corner whose edge vectors are 0.
    """
    shapely.prepare(obstacles)
    points, firsts, seconds = nodes[:, 0], [], []
    for start in range(0, len(nodes), _CHUNK):
        chunk = nodes[start : start + _CHUNK]
        offsets = points[start:] - chunk[:, None, 0]
        grazes = np.triu(np.ones(offsets.shape[:2], dtype=bool), 1)
        for ends in (chunk[:, None], nodes[None, start:]):
            back, on = _cross(offsets, ends[..., 1, :]), _cross(offsets, ends[..., 2, :])
            # The second test keeps a leg that runs along one of the edges.
            grazes &= (back * on >= 0) | (np.minimum(np.abs(back), np.abs(on)) < 4 * clearance)
        first, second = (index + start for index in np.nonzero(grazes))
        clear = ~shapely.intersects(
            obstacles, shapely.linestrings(np.stack([points[first], points[second]], 1))
        )
        firsts.append(first[clear])
        seconds.append(second[clear])
    return np.concatenate(firsts), np.concatenate(seconds)
