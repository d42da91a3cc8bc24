"""The sides into which barriers cut the study area: geometry only, on a flat map in km.

The study area is the convex hull of the sites, so no frame has to be chosen. A barrier that leaves the hull
and ends there cannot be walked around. One that leaves and comes back, as a meander or a ring does, keeps its
two banks, so the area also takes in a narrow path along each such bend.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely
from shapely import Geometry

from terrakin.landscape.layers.shapes import POLYGON, Shapes, parts, unwrap
from terrakin.landscape.sites import KM_PER_DEGREE, Floats, Integers, Sites
from terrakin.samples.sphere import unit_vectors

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

    Which of the two reaches further varies from edge to edge, and users draw barriers against either.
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
