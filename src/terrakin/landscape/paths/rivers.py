"""A network from lines as they really come: not split at junctions, with gaps, braids and loops.

A country has too many vertices for a graph, so nodes lie only where lines end or meet, and at the sites.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely
from scipy.sparse.csgraph import dijkstra, minimum_spanning_tree

from terrakin.landscape.circuit import Circuit
from terrakin.landscape.habitat import Habitat, graph_of
from terrakin.landscape.layers.shapes import Shapes
from terrakin.landscape.paths.mercator import Mercator, components, ranks_within
from terrakin.landscape.sites import Flags, Floats, Integers

# Lines that come within this share of the widest gap of each other are taken to touch.
_TOUCHING = 0.01
# Of the lines that lead to no site, a habitat keeps at least so many, for maps.
_MOST_SIDE_LINES = 20_000


def _nearest_on(lines: Shapes, points: Shapes) -> tuple[Floats, Floats]:
    """How far along each line its nearest place to a point is, and (n, 2) that place."""
    along = shapely.line_locate_point(lines, points)
    return along, shapely.get_coordinates(shapely.line_interpolate_point(lines, along))


class _Lines:
    """Lines with marks along them. Each mark is at a node, and `links` join nodes across gaps."""

    def __init__(self, lines: Shapes) -> None:
        self.lines, self.tree, n = lines, shapely.STRtree(lines), len(lines)
        last = np.cumsum(shapely.get_num_coordinates(lines)) - 1
        ends = shapely.get_coordinates(lines)[np.r_[0, last[:-1] + 1, last]]
        nodes, places = pd.factorize(ends[:, 0] + 1j * ends[:, 1])
        self.ends, self.places = nodes.reshape(2, n).T, np.column_stack((places.real, places.imag))
        self.marks = [(np.tile(np.arange(n), 2), np.r_[np.zeros(n), shapely.length(lines)], nodes)]
        self.links = np.empty((0, 2), int)

    def mark(self, line: Integers, points: Shapes) -> Integers:
        """Add a node to each line where it is nearest to a point, and give those nodes."""
        along, places = _nearest_on(self.lines[line], points)
        nodes = len(self.places) + np.arange(len(line))
        self.places = np.vstack((self.places, places))
        self.marks.append((line, along, nodes))
        return nodes

    def link(self, nodes: Integers, line: Integers) -> None:
        """Join nodes to the nearest places on lines."""
        added = self.mark(line, shapely.points(self.places[nodes]))
        self.links = np.vstack((self.links, np.column_stack((nodes, added))))

    def parts(self) -> Integers:
        """(nodes,) the number of each one's connected part."""
        pairs = [np.column_stack((self.ends[line, 0], nodes)) for line, _, nodes in self.marks]
        first, second = np.vstack((*pairs, self.links)).T
        return components(first, second, len(self.places))

    def join(self, gap: float) -> None:
        """Join lines that touch or cross. A gap is closed only between parts that have no other way."""
        node, line = self.tree.query(shapely.box(*(self.places - gap).T, *(self.places + gap).T))
        node, line = (x[(self.ends[line] != node[:, None]).all(axis=1)] for x in (node, line))
        apart = shapely.distance(shapely.points(self.places[node]), self.lines[line])
        self.link(node[apart <= _TOUCHING * gap], line[apart <= _TOUCHING * gap])

        part = self.parts()[self.ends[:, 0]]
        one, other = self.tree.query(self.lines) if np.ptp(part) else np.empty((2, 0), int)
        one, other = (x[part[one] < part[other]] for x in (one, other))
        crosses = shapely.intersects(self.lines[one], self.lines[other])
        meeting = shapely.get_point(shapely.shortest_line(*self.lines[[one[crosses], other[crosses]]]), 0)
        self.link(self.mark(one[crosses], meeting), other[crosses])

        part = self.parts()
        gaps = pd.DataFrame({"node": node, "line": line, "km": apart})
        gaps[["a", "b"]] = np.sort(np.column_stack((part[node], part[self.ends[line, 0]])), axis=1)
        gaps = gaps[(apart <= gap) & (gaps["a"] != gaps["b"])].sort_values("km").drop_duplicates(["a", "b"])
        tree = minimum_spanning_tree(
            graph_of(gaps["a"].to_numpy(), gaps["b"].to_numpy(), gaps["km"], part.max() + 1)
        )
        needed = gaps.merge(pd.DataFrame(np.sort(tree.nonzero(), axis=0).T, columns=["a", "b"]))
        self.link(needed["node"].to_numpy(), needed["line"].to_numpy())


def _cut(lines: Shapes, line: Integers, spans: Floats, tips: Floats) -> Shapes:
    """The stretches of some lines between (n, 2) distances along them, ending at the (n, 2, 2) `tips`."""
    used, line = np.unique(line, return_inverse=True)
    points, owner = shapely.get_coordinates(lines[used], return_index=True)
    along = np.r_[0, np.cumsum(np.where(np.diff(owner), 1, np.hypot(*np.diff(points, axis=0).T)))]
    low, high = (along[np.searchsorted(owner, line)][:, None] + spans + (1e-7, -1e-7)).T
    first = np.searchsorted(along, low)
    counts = np.maximum(np.searchsorted(along, high) - first, 0) + 2
    piece, rank = ranks_within(counts)
    found = points[(first[piece] + rank - 1).clip(0, len(points) - 1)]
    found[rank == 0], found[rank == counts[piece] - 1] = tips[:, 0], tips[:, 1]
    return shapely.linestrings(found, indices=piece)


@dataclass(frozen=True, eq=False)
class Network:
    """Edges between numbered nodes, and the nodes to which some points were moved.

    Attributes
    ----------
    ends : (edges, 2) their nodes, which lie at the (nodes, 2) `places`.
    line, spans : the line of each edge, and (edges, 2) from where to where along it; -1 for a closed gap.
    nodes : (points,) in the part of the network that most of them lie by.
    is_cut_off : (points,) whether a point lies by another part instead.
    """

    lines: Shapes
    places: Floats
    ends: Integers
    line: Integers
    spans: Floats
    nodes: Integers
    is_cut_off: Flags

    @classmethod
    def of(cls, lines: Shapes, places: Floats, gap: float) -> "Network":
        """Join lines of the flat map, closing gaps of up to `gap`, and tie (n, 2) places to them."""
        marked, points = _Lines(lines), shapely.points(places)
        marked.join(gap)
        part, nearest = marked.parts()[marked.ends[:, 0]], marked.tree.nearest(points)
        main = np.bincount(part[nearest]).argmax()
        if (is_cut_off := part[nearest] != main).any():
            own, members = shapely.distance(points, lines[nearest]), np.flatnonzero(part == main)
            nearest = members[shapely.STRtree(lines[members]).nearest(points)]
            is_cut_off &= shapely.distance(points, lines[nearest]) > own + gap
        nodes = marked.mark(nearest, points)

        line, along, node = (np.concatenate(x) for x in zip(*marked.marks, strict=True))
        order = np.lexsort((along, line))
        pairs = np.column_stack((order[:-1], order[1:]))[np.diff(line[order]) == 0]
        widths = np.hypot(*np.subtract(*marked.places[marked.links.T]).T)
        ends, line = (
            np.vstack((node[pairs], marked.links)),
            np.r_[line[pairs[:, 0]], np.full(len(widths), -1)],
        )
        spans = np.vstack((along[pairs], np.column_stack((0 * widths, widths))))
        # Nodes that lie at one place become one.
        is_long = np.ptp(spans, axis=1) > _TOUCHING * gap
        merged = components(ends[~is_long, 0], ends[~is_long, 1], len(marked.places))
        kept = is_long & (merged[ends[:, 0]] != merged[ends[:, 1]])
        places = marked.places[np.unique(merged, return_index=True)[1]]
        return cls(lines, places, merged[ends[kept]], line[kept], spans[kept], merged[nodes], is_cut_off)

    def shapes(self, edges: Integers) -> Shapes:
        """The lines of some edges."""
        tips, is_line = self.places[self.ends[edges]], self.line[edges] >= 0
        found = shapely.linestrings(tips)
        if is_line.any():
            found[is_line] = _cut(
                self.lines, self.line[edges][is_line], self.spans[edges][is_line], tips[is_line]
            )
        return found

    def used_edges(self) -> Integers:
        """Those that lie on any way between the points, which are the ones that carry a current."""
        circuit = Circuit(self.ends[:, 0], self.ends[:, 1], len(self.places), self.nodes)
        feeds = np.random.default_rng(0).uniform(1, 2, len(circuit.terminals))
        potentials = circuit.potentials_of(np.ones(len(self.ends)), feeds)
        return np.flatnonzero(np.abs(np.subtract(*potentials[self.ends.T])) > 1e-5)

    def habitat(self, flat: Mercator, used: Integers) -> Habitat:
        """Keep the `used` edges as reaches, and the nearest of the others."""
        graph = graph_of(self.ends[:, 0], self.ends[:, 1], np.ptp(self.spans, axis=1), len(self.places))
        away = dijkstra(graph, indices=np.unique(self.ends[used]), min_only=True)[self.ends].min(axis=1)
        away[used] = np.inf
        n_kept = min(max(_MOST_SIDE_LINES, int((away == 0).sum())), int(np.isfinite(away).sum()))
        others = self.shapes(np.sort(np.argsort(away, kind="stable")[:n_kept]))
        gathered = np.array([shapely.line_merge(shapely.multilinestrings(others))] if n_kept else [], object)
        tables = flat.reaches(self.shapes(used), self.ends[used], self.nodes, self.places[self.nodes])
        return Habitat("lines", flat.layer(gathered), *tables)
