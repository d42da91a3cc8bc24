"""Geometry in longitude and latitude, across the antimeridian and around the poles."""

from collections.abc import Callable
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray
from shapely import Geometry
from shapely.affinity import translate

from terrakin.landscape.sites import Floats, near_meridian

Shapes = NDArray[np.object_]
POINT, LINE, POLYGON = 0, 1, 2


def parts(geometry: Any, dimension: int | None = None) -> Shapes:
    """Break geometries into single points, lines and polygons, or only those of one dimension."""
    found = shapely.get_parts(geometry)
    while (shapely.get_type_id(found) > shapely.GeometryType.POLYGON).any():
        found = shapely.get_parts(found)
    found = found[~shapely.is_empty(found)]
    return found if dimension is None else found[shapely.get_dimensions(found) == dimension]


def gather(shapes: Any) -> Geometry:
    """Put lines and polygons into one geometry of the simplest type that holds them."""
    lines, polygons = parts(shapes, LINE), parts(shapes, POLYGON)
    if lines.size + polygons.size == 1:
        return [*lines, *polygons][0]
    if lines.size and polygons.size:
        return shapely.GeometryCollection([*lines, *polygons])
    return shapely.MultiLineString(list(lines)) if lines.size else shapely.union_all(polygons)


def repair(geometry: Geometry) -> Geometry:
    """Make a geometry valid. Where parts of a polygon overlap, the overlap is inside it."""
    if geometry.is_valid:
        return geometry
    return gather(shapely.make_valid(geometry, method="structure"))


def _within_turn(geometry: Geometry, meridian: float) -> list[Geometry]:
    west, _, east, _ = geometry.bounds
    first, last = int(np.floor((west - meridian + 180) / 360)), int(np.ceil((east - meridian - 180) / 360))
    if last <= first:
        return [translate(geometry, -360 * first) if first else geometry]
    frame = shapely.box(meridian - 180, -100, meridian + 180, 100)
    pieces = [repair(translate(geometry, -360 * turn)) & frame for turn in range(first, last + 1)]
    return list(parts(pieces, shapely.get_dimensions(geometry)))


def recentre(geometry: Geometry, meridian: float) -> Geometry:
    """Bring a geometry within 180 degrees of a meridian, cutting it at the far side of the globe."""
    west, _, east, _ = geometry.bounds
    if geometry.is_empty or (meridian - 180 <= west and east <= meridian + 180):
        return geometry
    if shapely.get_dimensions(geometry) == POINT:
        return shapely.transform(
            geometry, lambda x: np.column_stack((near_meridian(x[:, 0], meridian), x[:, 1]))
        )
    return gather([piece for part in parts(geometry) for piece in _within_turn(part, meridian)])


def _fill(ring: Floats, meridian: float) -> Geometry:
    if abs(ring[-1, 0] - ring[0, 0]) > 180:
        # The ring goes once around the globe, so it encloses a pole.
        pole = np.copysign(90, ring[:, 1].mean())
        ring = np.vstack([ring, [ring[-1, 0], pole], [ring[0, 0], pole]])
    return recentre(repair(shapely.Polygon(ring)), meridian)


def redraw(geometry: Geometry, trace: Callable[[Floats], Floats], meridian: float) -> Geometry:
    """Rebuild a geometry around a meridian; `trace` turns (n, 2) vertices into degrees with no jumps."""
    pieces = [
        recentre(shapely.LineString(trace(shapely.get_coordinates(line))), meridian)
        for line in parts(geometry, LINE)
    ]
    for polygon in parts(geometry, POLYGON):
        shell, *holes = (
            _fill(trace(shapely.get_coordinates(r)), meridian) for r in shapely.get_rings(polygon)
        )
        pieces.append(shell - shapely.union_all(holes) if holes else shell)
    return gather(pieces)


def unwrap(longitude: Floats, latitude: Floats) -> Floats:
    """Join (n,) longitudes and latitudes into (n, 2) vertices that take the short way between neighbours."""
    return np.column_stack([np.unwrap(longitude, period=360), latitude])
