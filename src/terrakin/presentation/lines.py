"""Lines between pairs of points, for map layers: geodesics, straight lines, or ways within a habitat."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely
from numpy.typing import NDArray

from terrakin.landscape.layers.shapes import recentre
from terrakin.study import AnyStudy

_METRES_PER_SEGMENT = 200_000
_DEGREES_PER_SEGMENT = 3
# With hundreds of sites, coarser lines keep the file to tens of megabytes.
_MOST_SEGMENTS = 1_000_000
_FEWEST_WHEN_COARSE = 6


def _wrap(longitude: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.where(np.abs(longitude) > 180, (longitude + 180) % 360 - 180, longitude)


def straight_lines(start: NDArray[np.float64], end: NDArray[np.float64]) -> NDArray[np.object_]:
    """Join (N, 2) points of a plane by (N,) MultiLineStrings."""
    return shapely.multilinestrings(shapely.linestrings(np.stack([start, end], axis=1))[:, None])


def geodesic_lines(start: NDArray[np.float64], end: NDArray[np.float64]) -> NDArray[np.object_]:
    """Join points by WGS84 geodesics, cut in two where they cross the antimeridian.

    Parameters
    ----------
    start, end : (N, 2) longitude and latitude in degrees.

    Returns
    -------
    (N,) MultiLineStrings. Two points at one place give a line of length 0.
    """
    geod = pyproj.Geod(ellps="WGS84")
    x1, y1, x2, y2 = _wrap(start[:, 0]), start[:, 1], _wrap(end[:, 0]), end[:, 1]
    azimuth, _, metres = (np.asarray(v) for v in geod.inv(x1.tolist(), y1.tolist(), x2.tolist(), y2.tolist()))
    wanted = np.maximum(metres / _METRES_PER_SEGMENT, np.abs(_wrap(x2 - x1)) / _DEGREES_PER_SEGMENT)
    if wanted.sum() > _MOST_SEGMENTS:
        wanted = np.maximum(wanted * _MOST_SEGMENTS / wanted.sum(), np.minimum(wanted, _FEWEST_WHEN_COARSE))
    segments = np.maximum(np.ceil(wanted), 1).astype(int)

    line = np.repeat(np.arange(len(segments)), segments + 1)
    last = np.cumsum(segments + 1) - 1
    first = last - segments
    share = (np.arange(len(line)) - first[line]) / segments[line]
    x, y, _ = geod.fwd(x1[line], y1[line], azimuth[line], metres[line] * share)
    x[first], y[first], x[last], y[last] = x1, y1, x2, y2

    # A line that ends on the antimeridian does not cross it: keep it on the side of its other end.
    on_edge = (np.abs(x) > 180 - 1e-9) & ((np.abs(x1) == 180) | (np.abs(x2) == 180))[line]
    x[on_edge] = np.copysign(180, np.where(np.abs(x1) == 180, x2, x1))[line[on_edge]]

    before = np.flatnonzero((np.abs(np.diff(x)) > 180) & (np.diff(line) == 0))
    edge = np.copysign(180, x[before])
    near, far = np.abs(edge - x[before]), np.abs(edge + x[before + 1])
    latitude = y[before] + (y[before + 1] - y[before]) * near / np.maximum(near + far, 1e-300)
    at = np.repeat(before + 1, 2)
    opens_part = np.zeros(len(x), dtype=bool)
    opens_part[first] = True
    opens_part = np.insert(opens_part, at, np.tile([False, True], len(before)))
    x = np.insert(x, at, np.column_stack([edge, -edge]).ravel())
    y = np.insert(y, at, np.repeat(latitude, 2))
    line = np.insert(line, at, line[at])
    parts = shapely.linestrings(x, y, indices=np.cumsum(opens_part) - 1)
    return shapely.multilinestrings(parts, indices=line[opens_part])


def in_degrees(shapes: NDArray[np.object_], study: AnyStudy) -> gpd.GeoSeries:
    """Shapes in the sites' coordinates, cut at the antimeridian as a GIS expects."""
    if study.planar_unit:
        return gpd.GeoSeries(shapes)
    return gpd.GeoSeries([recentre(shape, 0) for shape in shapes], crs="EPSG:4326")


def pair_lines(
    study: AnyStudy, start: NDArray[np.float64], end: NDArray[np.float64], first: pd.Series, second: pd.Series
) -> NDArray[np.object_]:
    """Join (N, 2) points. Within a habitat, the lines follow the way between their sites, which are named."""
    lines = (straight_lines if study.planar_unit else geodesic_lines)(start, end)
    if habitat := study.distance._habitat:
        i, j = (habitat.sites.index.get_indexer(names) for names in (first, second))
        has_way = (i >= 0) & (j >= 0) & (habitat.nodes[i] != habitat.nodes[j])
        lines[has_way] = in_degrees(habitat.routes(i[has_way], j[has_way]), study).to_numpy()
    return lines
