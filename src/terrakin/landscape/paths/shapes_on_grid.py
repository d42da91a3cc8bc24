"""Lines and polygons as the raster cells that they touch, so that a thin one leaves no gap."""

import numpy as np
import shapely
from rasterio.features import rasterize
from rasterio.transform import Affine

from terrakin.errors import InputError
from terrakin.landscape.layers.raster_file import Raster
from terrakin.landscape.layers.shapes import parts, recentre
from terrakin.landscape.sites import Flags, Floats, near_meridian

# Degrees. An edge this long is as good as straight on any grid.
_EDGE_STEP = 0.02


def _on_grid(raster: Raster, shapes: np.ndarray, where: str) -> shapely.STRtree:
    """Index shapes by the raster's columns and rows."""

    def to_grid(vertices: Floats) -> Floats:
        return np.column_stack(raster.to_grid(*vertices.T)[::-1])

    if raster.km_per_unit:
        frame = shapely.box(-1, -1, raster.width + 1, raster.height + 1)
        return shapely.STRtree(parts(shapely.intersection(shapely.transform(shapes, to_grid), frame)))
    steps = np.linspace(0, 1, 65)
    lon, lat = raster.to_lonlat(*np.meshgrid(steps * raster.height - 0.5, steps * raster.width - 0.5))
    meridian, on_globe = lon[32, 32], np.isfinite(lon + lat)
    lon, lat = near_meridian(lon[on_globe], meridian), lat[on_globe]
    # Far from the raster its projection may fold or fail, and longitudes must stay on one turn.
    pad, edge = 0.05 * max(np.ptp(lon), np.ptp(lat)), 180 - 1e-6
    frame = shapely.box(
        max(lon.min() - pad, meridian - edge),
        max(lat.min() - pad, -90),
        min(lon.max() + pad, meridian + edge),
        min(lat.max() + pad, 90),
    )
    near = parts(shapely.intersection([recentre(shape, meridian) for shape in shapes], frame))
    on_grid = shapely.transform(shapely.segmentize(near, _EDGE_STEP), to_grid)
    if not np.isfinite(shapely.get_coordinates(on_grid)).all():
        raise InputError(f"{where} reaches beyond the raster's projection. Clip it to the study area.")
    return shapely.STRtree(on_grid)


class ShapesOnGrid:
    """Shapes in the sites' coordinates, read by window of a raster."""

    def __init__(self, raster: Raster, shapes: np.ndarray, where: str) -> None:
        self._raster, self._index = raster, _on_grid(raster, shapes, where)
        self.is_empty = not len(self._index)

    def touched(self, top: int, left: int, height: int, width: int) -> Flags:
        """Tell which cells of a window any shape touches."""
        found = np.zeros((height, width), bool)
        for start in (left + shift for shift in self._raster.shifts(left, width)):
            near = self._index.query(shapely.box(start, top, start + width, top + height))
            if near.size:
                shapes, corner = self._index.geometries[near], Affine.translation(start, top)
                found |= rasterize(shapes, found.shape, transform=corner, all_touched=True, dtype="uint8") > 0
        return found
