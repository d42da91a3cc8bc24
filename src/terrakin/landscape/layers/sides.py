"""The sides into which barriers cut the study area: geometry only, on a flat map in km.

Being on different sides is always a valid distance, which "the straight line crosses a barrier" is not.

The study area is the convex hull of the sites, so no frame has to be chosen. A barrier that leaves the hull
and ends there cannot be walked around. One that leaves and comes back, as a meander or a ring does, keeps its
two banks, so the area also takes in a narrow path along each such bend.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from shapely import Geometry

from terrakin.landscape.layers.shapes import LINE, POLYGON, Shapes, parts, unwrap
from terrakin.landscape.sites import KM_PER_DEGREE, Floats, Integers, Sites
from terrakin.samples.geometry import unit_vectors

# A bend that sticks out further than this many times its own width is a fork with a stem.
_STEM_WIDTHS = 3


@dataclass(frozen=True)
class FlatMap:
    """Longitude and latitude, scaled so that both are roughly km near the sites."""

    scale: tuple[float, float]

    @classmethod
    def around(cls, sites: Sites) -> "FlatMap":
        """Make the map that is true at the sites' middle latitude."""
        if sites.km_per_unit:
            return cls((sites.km_per_unit, sites.km_per_unit))
        middle = np.radians(sites.latitude.min() + sites.latitude.max()) / 2
        return cls((KM_PER_DEGREE * max(np.cos(middle), 0.01), KM_PER_DEGREE))

    def to_km(self, shapes: Any) -> Any:
        """Put geometry in degrees on the map."""
        return shapely.transform(shapes, lambda vertices: vertices * self.scale)

    def to_degrees(self, shapes: Any) -> Any:
        """Take geometry off the map."""
        return shapely.transform(shapes, lambda vertices: vertices / self.scale)


def hulls(sites: Sites) -> list[Geometry]:
    """Outline the sites in degrees, with edges that are straight in degrees and then with great circles.

    Which of the two reaches further varies from edge to edge, and users draw barriers against either. So a
    barrier need cut only one of them.
    """
    outlines = [shapely.multipoints(np.column_stack([sites.longitude, sites.latitude])).convex_hull]
    if sites.km_per_unit:
        return outlines
    vectors = unit_vectors(sites.longitude - sites.meridian, sites.latitude)
    if np.ptp(sites.longitude) < 170 and np.abs(sites.latitude).max() < 89:
        # Great circles are straight on the plane that touches the equator at the sites' meridian.
        on_plane = shapely.multipoints(vectors[:, 1:] / vectors[:, :1]).convex_hull

        def to_degrees(vertices: Floats) -> Floats:
            east, north = vertices.T
            lon, lat = np.degrees(np.arctan(east)), np.degrees(np.arctan(north / np.hypot(1, east)))
            return unwrap(lon + sites.meridian, lat)

        if on_plane.length > 0:
            curved = shapely.transform(on_plane.segmentize(on_plane.length / 400), to_degrees)
            outlines.append(shapely.make_valid(curved))
    return outlines


def _has_stem(bend: Geometry, area: Geometry, tolerance: float) -> bool:
    """Tell whether a piece outside the area does more than skirt the pockets that it closes off."""
    joined = shapely.union_all([area, bend.buffer(tolerance / 100, quad_segs=1)])
    pockets = [shapely.Polygon(ring) for part in parts(joined, POLYGON) for ring in part.interiors]
    width = shapely.length(parts(bend.buffer(tolerance / 100, quad_segs=1) & area.boundary)).max(initial=0)
    # The arms of a tight bend in a thick barrier fuse beyond the pocket: the narrower it is, the further.
    narrowness = max((p.length**2 / p.area / 8 for p in pockets if p.distance(area) < width), default=0)
    reach = max((_STEM_WIDTHS + 2 * narrowness) * width, tolerance)
    return not shapely.union_all([area, *pockets]).buffer(reach, quad_segs=4).covers(bend)


def find_bends(wall: Geometry, area: Geometry, hair: float) -> list[Geometry]:
    """Find the pieces of wall outside the area that only lead from one cut across it to another."""
    inside, outside = parts(wall & area, POLYGON), parts(wall - area, POLYGON)
    if len(inside) < 2 or not outside.size:
        return []
    rim = area.boundary.buffer(hair / 4, quad_segs=1)
    # A piece that meets the rim once is a dead end, which cuts nothing.
    cuts = [piece for piece in inside if piece.intersects(rim) and len(parts(piece & rim)) > 1]
    touching = shapely.STRtree(cuts).query(outside, predicate="dwithin", distance=hair / 4)[0]
    linking = outside[np.bincount(touching, minlength=len(outside)) > 1]
    return [piece for piece in linking if not _has_stem(piece, area, max(area.length / 2000, 20 * hair))]


def label_sides(
    wall: Geometry, area: Geometry, bends: list[Geometry], points: Shapes, hair: float
) -> Integers:
    """Number the part of the area that each point lies in, from 0 in order of first appearance."""
    paths = [bend.buffer(hair, quad_segs=2) for bend in bends]
    pieces = parts(shapely.union_all([area, *paths]) - wall, POLYGON)
    return pd.factorize(shapely.STRtree(pieces).nearest(points))[0]


def combine(labellings: list[Integers]) -> Integers:
    """Put two points on one side only if every labelling does."""
    return pd.factorize(np.unique(np.column_stack(labellings), axis=0, return_inverse=True)[1].ravel())[0]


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
