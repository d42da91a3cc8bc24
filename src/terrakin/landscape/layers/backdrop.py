"""A small picture of a raster, for maps."""

import numpy as np
from rasterio.windows import Window

from terrakin.landscape.distance import Backdrop
from terrakin.landscape.layers.raster_file import Raster
from terrakin.landscape.sites import Floats, Sites

_BACKDROP_SIDE = 600
_BACKDROP_CELLS_DECODED = 64_000_000


def view_of(sites: Sites, side: int) -> tuple[tuple[float, float, float, float], tuple[Floats, ...]]:
    """Give the bounds of a picture around the sites, and the longitude and latitude of its pixels."""
    lon, lat = sites.longitude, sites.latitude
    pad = 0.2 * max(np.ptp(lon), np.ptp(lat), 1e-3)
    sideways = min(pad, (360 - np.ptp(lon)) / 2)
    west, east = lon.min() - sideways, lon.max() + sideways
    south, north = max(lat.min() - pad, -90), min(lat.max() + pad, 90)
    if sites.km_per_unit:
        west, east, south, north = lon.min() - pad, lon.max() + pad, lat.min() - pad, lat.max() + pad
    steps = (np.arange(side) + 0.5) / side
    pixels = np.meshgrid(west + steps * (east - west), north - steps * (north - south))
    return (float(west), float(south), float(east), float(north)), pixels


def draw_backdrop(raster: Raster, sites: Sites) -> Backdrop | None:
    """Picture the raster around the sites, unless that means decoding much of a very large file."""
    bounds, pixels = view_of(sites, _BACKDROP_SIDE)
    rows, columns, inside = raster.locate(*pixels)
    if not inside.any():
        return None
    rows, columns = rows[inside], columns[inside]
    height, width = int(np.ptp(rows)) + 1, int(np.ptp(columns)) + 1
    shape = min(height, 2 * _BACKDROP_SIDE), min(width, 2 * _BACKDROP_SIDE)
    block_height, block_width = raster.dataset.block_shapes[raster.band - 1]
    decoded = min(height, shape[0] * block_height) * max(width, block_width)
    if decoded / max(raster.dataset.overviews(raster.band), default=1) ** 2 > _BACKDROP_CELLS_DECODED:
        return None
    thinned = raster.read_window(Window(columns.min(), rows.min(), width, height), shape)
    thinned[raster.looks_like_fill(thinned)] = np.nan
    values = np.full(inside.shape, np.nan, dtype=np.float32)
    values[inside] = thinned[
        (rows - rows.min()) * shape[0] // height, (columns - columns.min()) * shape[1] // width
    ]
    return Backdrop(values, bounds)
