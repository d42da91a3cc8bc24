"""What a migration map shows with confidence: its opacity, and its barriers and corridors as polygons."""

import geopandas as gpd
import numpy as np
import shapely
from rasterio import Affine
from rasterio.features import shapes

from terrakin.gene_flow.cells import Cells
from terrakin.landscape.layers.shapes import POLYGON, parts, recentre
from terrakin.model.covariance import Array

LEAST_ERRORS, LEAST_FACTOR = 2.5, 1.5
"""A cell is supported if its migration is this many standard errors from the average, and this factor."""
_FAR, _FEWEST_CELLS = 0.2, 2


def support(log_migration: Array, jackknife: Array, laplace: Array) -> Array:
    """1 where a cell is supported, and falling to 0 just short of that.

    The model's error counts half. Much of it is doubt about where a barrier lies between two sites.
    """
    size, errors = np.abs(log_migration), np.maximum(jackknife, laplace / 2)
    return np.clip(10 * np.minimum(size / errors / LEAST_ERRORS, size / np.log(LEAST_FACTOR)) - 9, 0, 1)


def as_layer(habitat: Cells, areas: list[shapely.Geometry], **columns: object) -> gpd.GeoDataFrame:
    """Areas in km, in the sites' own coordinates."""
    plane = habitat.grid.plane
    placed = [shapely.transform(area.segmentize(habitat.grid.step), plane.from_km) for area in areas]
    if not plane.crs:
        return gpd.GeoDataFrame(columns, geometry=placed)
    return gpd.GeoDataFrame(
        columns, geometry=[recentre(shapely.make_valid(x), 0) for x in placed], crs="EPSG:4326"
    )


def _without_sites(area: shapely.Geometry, habitat: Cells) -> shapely.Geometry:
    """A barrier must leave each site on a side, so a notch joins any within it to the open habitat."""
    points, width = shapely.points(habitat.places), habitat.fine_grid.step / 3
    inside, rest = points[shapely.dwithin(area, points, width)], habitat.area - area.buffer(width)
    if not inside.size or rest.is_empty:
        return area
    return area - shapely.union_all(shapely.buffer(shapely.shortest_line(inside, rest), width, quad_segs=2))


def polygons(
    habitat: Cells, log_migration: Array, is_supported: np.ndarray, nearness: Array, sign: int
) -> gpd.GeoDataFrame:
    """The barriers if `sign` is -1, or else the corridors, from values on the fine grid.

    The largest is first.
    """
    grid, rows = habitat.fine_grid, []
    mask = (is_supported & (nearness > _FAR) & (sign * log_migration > 0)).reshape(grid.shape)
    transform = Affine(grid.step, 0, grid.corner[0], 0, -grid.step, grid.corner[1])
    for outline, _ in shapes(mask.astype(np.uint8), mask, transform=transform):
        if (area := shapely.geometry.shape(outline)).area >= _FEWEST_CELLS * habitat.grid.step**2:
            mean = log_migration[shapely.contains_xy(area, *grid.centres.T)].mean()
            area = area.buffer(2 * grid.step).buffer(-2 * grid.step).simplify(0.75 * grid.step)
            area = _without_sites(area, habitat) if sign < 0 else area
            rows.append((shapely.MultiPolygon(list(parts(area, POLYGON))), np.exp(mean)))
    rows.sort(key=lambda row: -row[0].area)
    areas = [area for area, _ in rows]
    return as_layer(
        habitat, areas, migration=np.array([x for _, x in rows], float), km2=shapely.area(areas).round(3)
    )
