"""Where the organisms can travel, as a result keeps it: the habitat, and the ways between the sites in it."""

from dataclasses import dataclass
from functools import cached_property

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra, minimum_spanning_tree

from terrakin.landscape.circuit import Circuit, Floats, Integers

HABITAT = "habitat"
_WAYS = {"sea": "by sea", "land": "over land", "polygons": "within the habitat", "lines": "along the network"}
_SOURCES_AT_ONCE = 100
# Lines between pairs are drawn to within this share of the habitat's width.
_DETAIL = 1 / 2_000


def graph_of(starts: Integers, stops: Integers, weights: Floats, n_nodes: int) -> csr_array:
    """A symmetric graph. Of several edges between two nodes, it keeps the lightest."""
    edges = pd.DataFrame({"a": np.r_[starts, stops], "b": np.r_[stops, starts], "w": np.r_[weights, weights]})
    edges = edges.sort_values("w", kind="stable").drop_duplicates(["a", "b"])
    # A stored 0 would read as no edge.
    ends = edges["a"].to_numpy(np.int32), edges["b"].to_numpy(np.int32)
    return csr_array((np.maximum(edges["w"].to_numpy(float), 1e-300), ends), (n_nodes, n_nodes))


def lengths_between(graph: csr_array, sources: Integers, targets: Integers) -> Floats:
    """(sources, targets) the lengths of the shortest paths."""
    batches = np.split(sources, range(_SOURCES_AT_ONCE, len(sources), _SOURCES_AT_ONCE))
    return np.vstack([dijkstra(graph, indices=batch)[:, targets] for batch in batches])


@dataclass(frozen=True, eq=False)
class Habitat:
    """All shapes are in the sites' coordinates, with no jump at the antimeridian.

    Attributes
    ----------
    kind : "sea", "land", "polygons" or "lines".
    shapes : the area around the sites or, for lines, the nearest of those that lead to no site.
    reaches : a line for each stretch of the ways between sites, with its nodes `start` and `stop`, and `km`.
        Reaches end where ways part, and at sites.
    sites : by population, the `x` and `y` to which each was moved, and its `node`.
    """

    kind: str
    shapes: gpd.GeoDataFrame
    reaches: gpd.GeoDataFrame
    sites: pd.DataFrame

    @property
    def is_network(self) -> bool:
        """Whether it is made of lines, and not of an area."""
        return self.kind == "lines"

    @property
    def way(self) -> str:
        """Words to follow a distance, such as "by sea"."""
        return _WAYS[self.kind]

    @property
    def nodes(self) -> Integers:
        """(K,) those of the sites."""
        return self.sites["node"].to_numpy()

    @cached_property
    def circuit(self) -> Circuit:
        """The reaches as the edges of a circuit, with a terminal at each site."""
        starts, stops = self.reaches[["start", "stop"]].to_numpy().T
        return Circuit(starts, stops, int(np.r_[starts, stops, self.nodes].max()) + 1, self.nodes)

    def _graph(self, weights: Floats | None = None) -> csr_array:
        weights = self.reaches["km"].to_numpy() if weights is None else weights
        return graph_of(self.circuit.starts, self.circuit.stops, weights, self.circuit.n_nodes)

    def between_sites(self, weights: Floats | None = None) -> Floats:
        """(K, K) the least sum of the reaches' weights, or else their km, on any way between two sites."""
        lengths = lengths_between(self._graph(weights), self.nodes, self.nodes)
        return np.minimum(lengths, lengths.T)

    @cached_property
    def splits(self) -> NDArray[np.bool_]:
        """(reaches, K) the sites that each reach cuts off from the rest; none if there is a way around it."""
        circuit = self.circuit
        potentials = circuit.solve(np.ones(len(self.reaches))).potentials
        # A reach with no way around it carries all of a current between two sites, or none of it.
        currents = np.abs(potentials[circuit.starts] - potentials[circuit.stops])[:, circuit.terminal_of]
        return currents > 1 - 1e-6

    def routes(self, first: Integers, second: Integers) -> NDArray[np.object_]:
        """(pairs,) the shortest way between the sites of these numbers, as MultiLineStrings."""
        graph, lines = self._graph(), self.reaches.geometry.to_numpy()
        lines = shapely.simplify(lines, _DETAIL * np.ptp(shapely.get_coordinates(lines), axis=0).max())
        shortest = self.reaches.reset_index(drop=True).sort_values("km", ascending=False, kind="stable")
        reach_of = {frozenset(ends): i for i, *ends in shortest[["start", "stop"]].itertuples()}
        places, nodes, found = self.sites[["x", "y"]].to_numpy(), self.nodes, np.empty(len(first), object)
        for site in np.unique(first):
            previous = dijkstra(graph, indices=nodes[site], return_predecessors=True)[1].tolist()
            for pair in np.flatnonzero(first == site):
                node, used = int(nodes[second[pair]]), []
                while (before := previous[node]) >= 0:
                    used.append(reach_of[frozenset((node, before))])
                    node = before
                pieces = lines[used] if used else [shapely.LineString(places[[site, site]])]
                found[pair] = shapely.multilinestrings(pieces)
        return found

    @cached_property
    def main_routes(self) -> NDArray[np.object_]:
        """The shortest set of ways that joins all sites. Those of all pairs would cover a map."""
        return self.routes(*minimum_spanning_tree(self.between_sites()).nonzero())
