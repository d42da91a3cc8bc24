"""Carry the ends of barriers on to the edge of the study area, on a flat map in km."""

from itertools import combinations

import numpy as np
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from shapely import Geometry

from terrakin.landscape.layers.shapes import LINE, POLYGON, Shapes, parts
from terrakin.landscape.sites import Floats

# Two ends face each other when each heads within 45 degrees of the other.
_FACING = np.cos(np.radians(45))


def group_touching(features: Shapes, hair: float) -> list[Shapes]:
    """Group features that touch into barriers."""
    first, second = shapely.STRtree(features).query(features, predicate="dwithin", distance=2 * hair)
    touching = coo_array((np.ones(len(first)), (first, second)), shape=(len(features),) * 2)
    n_groups, group = connected_components(touching, directed=False)
    return [features[group == number] for number in range(n_groups)]


def _bridges(barrier: Shapes, hair: float) -> list[Geometry]:
    """Join the separate parts of one barrier by the shortest lines."""
    pieces = np.array([shapely.GeometryCollection(list(g)) for g in group_touching(parts(barrier), hair)])
    # The oldest Shapely and NumPy allowed fail on an array together with a view of it.
    tree = minimum_spanning_tree(shapely.distance(pieces[:, None].copy(), pieces))
    return [shapely.shortest_line(pieces[i], pieces[j]) for i, j in zip(*tree.nonzero(), strict=True)]


def _ends(barrier: list[Geometry]) -> list[tuple[Floats, Floats]]:
    """Give the two ends that lie furthest apart, each with the unit vector of its heading."""
    lines = shapely.MultiLineString(list(parts(shapely.union_all(parts(barrier, LINE)))))
    tips = shapely.multipoints(shapely.get_coordinates([lines.boundary, *parts(barrier, POLYGON)]))
    corners = shapely.get_coordinates(tips.convex_hull)
    if len(corners) < 2:
        return []
    apart = np.linalg.norm(corners[:, None] - corners, axis=2)
    furthest = corners[list(np.unravel_index(apart.argmax(), apart.shape))]
    ends = []
    for end, behind in (furthest, furthest[::-1]):
        # Polygons go on along their long axis. A line keeps the heading of its last stretch as a whole,
        # since that of its last segment is at the mercy of one vertex.
        if not parts(barrier, POLYGON).size:
            stretch = lines & shapely.Point(end).buffer(apart.max() / 2)
            behind = shapely.get_coordinates(stretch.centroid)[0]
        ends.append((end, (end - behind) / np.linalg.norm(end - behind)))
    return ends


def extend_ends(barriers: list[Shapes], area: Geometry, points: Shapes, hair: float) -> list[Geometry]:
    """Draw the lines that close each barrier's gaps and carry its ends out of the convex `area`."""
    added: list[Geometry] = []
    ends: list[tuple[int, Floats, Floats]] = []
    for number, barrier in enumerate(barriers):
        holes = [shapely.Polygon(ring) for part in parts(barrier, POLYGON) for ring in part.interiors]
        if any(shapely.intersects(hole, points).any() for hole in holes):
            continue  # a moat has no ends
        bridges = _bridges(barrier, hair)
        added += bridges
        ends += [(number, *end) for end in _ends([*parts(barrier), *bridges])]

    loose = set(range(len(ends)))
    for i, j in sorted(
        combinations(loose, 2), key=lambda pair: np.hypot(*ends[pair[0]][1] - ends[pair[1]][1])
    ):
        (one, start, heading), (other, stop, other_heading) = ends[i], ends[j]
        gap = stop - start
        facing = min(gap @ heading, -gap @ other_heading) > _FACING * np.hypot(*gap)
        if one != other and facing and {i, j} <= loose:
            added.append(shapely.LineString([start, stop]))
            loose -= {i, j}
    for _, start, heading in (ends[i] for i in sorted(loose)):
        if area.intersects(shapely.Point(start)):
            added.append(shapely.LineString([start, start + heading * area.length]) & area)
    return [line for line in added if line.length > 0]
