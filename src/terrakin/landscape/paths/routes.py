"""Shortest routes on a graph, and the map layer that shows them."""

from collections.abc import Callable
from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import shapely
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from terrakin.landscape.layers.shapes import unwrap
from terrakin.landscape.layers.vector_file import as_layer
from terrakin.landscape.sites import Floats, Integers, Sites
from terrakin.notes import Note, info
from terrakin.tuning import TUNING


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
