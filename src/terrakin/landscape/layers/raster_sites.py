"""A raster around the sites: the cell of each, never one without data, and a small picture for maps."""

from collections.abc import Callable

import numpy as np
from rasterio.windows import Window

from terrakin.errors import InputError
from terrakin.landscape.distance import Backdrop
from terrakin.landscape.layers.raster_file import Raster
from terrakin.landscape.sites import WGS84, Floats, Integers, Sites, flag
from terrakin.runtime.notes import Note, count

# Top, left, height and width of a window to its values, NaN where there are none.
Reader = Callable[[int, int, int, int], Floats]

_TILE = 256


def _nearest_cell(
    raster: Raster, read: Reader, sites: Sites, lon: float, lat: float, within_km: float
) -> tuple[float, int, int]:
    """Give the distance in km, row and column of the closest cell with data; infinity if there is none."""
    best, around = (np.inf, 0, 0), np.linspace(0, 360, 73)
    # Growing circles keep a generous limit cheap when data is close by.
    for radius in within_km / 4.0 ** np.arange(3, -1, -1):
        start = np.full_like(around, lon), np.full_like(around, lat)
        if sites.km_per_unit:
            reach, angles = radius / sites.km_per_unit, np.radians(around)
            rows, columns = raster.to_grid(lon + reach * np.sin(angles), lat + reach * np.cos(angles))
        else:
            rows, columns = raster.to_grid(
                *WGS84.fwd(*start, around, np.full_like(around, radius * 1000))[:2]
            )
        if np.isnan(rows).all():
            break
        top, bottom = max(int(np.nanmin(rows)) - 1, 0), min(int(np.nanmax(rows)) + 2, raster.height)
        left, right = max(int(np.nanmin(columns)) - 1, 0), min(int(np.nanmax(columns)) + 2, raster.width)
        for row in range(top, bottom, _TILE):
            for column in range(left, right, _TILE):
                tile = read(row, column, min(_TILE, bottom - row), min(_TILE, right - column))
                r, c = np.nonzero(~np.isnan(tile))
                if r.size:
                    km = np.nan_to_num(sites.km(lon, lat, *raster.to_lonlat(r + row, c + column)), nan=np.inf)
                    best = min(best, (km.min(), row + r[km.argmin()], column + c[km.argmin()]))
        if best[0] <= radius:
            return best
    return np.inf, 0, 0


def find_cells(
    raster: Raster, sites: Sites, nearest_km: float | None, read: Reader
) -> tuple[Integers, Integers, Floats, list[Note]]:
    """Give the row, column and value of each site's cell, and notes on sites that took a neighbour's.

    Values are not interpolated. The nearest cell with data may lie across a thin obstacle.
    """
    name = raster.spec.name
    rows, columns, inside = raster.locate(sites.longitude, sites.latitude)
    values, moved_km = np.full(len(sites), np.nan), np.zeros(len(sites))
    # In row order, so that each block of the file is decoded once.
    for site in np.lexsort((columns, rows)):
        if inside[site]:
            values[site] = read(rows[site], columns[site], 1, 1).item()
        if nearest_km and np.isnan(values[site]):
            km, row, column = _nearest_cell(
                raster, read, sites, sites.longitude[site], sites.latitude[site], nearest_km
            )
            if np.isfinite(km):
                moved_km[site], rows[site], columns[site] = km, row, column
                values[site] = read(row, column, 1, 1).item()
    missing = np.isnan(values)
    if missing.all() and not inside.any():
        lon, lat = raster.to_lonlat([raster.height / 2], [raster.width / 2])
        x, y = sites.axes
        system = f"coordinate system ({flag('layer-crs', name, 'EPSG:CODE')})"
        raise InputError(
            f"{raster.where} covers none of the sites. It is centred on {x} {lon[0]:.4g}, {y} "
            f"{lat[0]:.4g}; the sites on {sites.meridian:.4g}, {sites.latitude.mean():.4g}. Check that the "
            f"sheet's {x} and {y} are not swapped, and the raster's "
            f"{'origin and unit' if sites.km_per_unit else system}."
        )
    causes = {"outside the raster": missing & ~inside, "on NoData or masked cells": missing & inside}
    found = [f"{count(int(which.sum()), 'site')} {cause}" for cause, which in causes.items() if which.any()]
    if nearest_km:
        found.append(f"no data within {nearest_km:g} km")
    sites.require(
        ~missing,
        f"{raster.where} has no value ({', '.join(found)}) at",
        f"Take the nearest cell with data within some distance with {flag('nearest-km', name, 'KM')}",
    )
    return rows, columns, values, sites.note_moves(moved_km, raster.where, "cell with data")


_BACKDROP_SIDE = 600
_BACKDROP_CELLS_DECODED = 64_000_000


def view_of(
    sites: Sites, side: int, margin: float = 0.2
) -> tuple[tuple[float, float, float, float], tuple[Floats, ...]]:
    """Give the bounds of a picture around the sites, and the longitude and latitude of its pixels."""
    lon, lat = sites.longitude, sites.latitude
    pad = margin * max(np.ptp(lon), np.ptp(lat), 1e-3)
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
