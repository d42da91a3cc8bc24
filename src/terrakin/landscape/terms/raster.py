"""Raster terms: how much the values at two sites differ."""

import numpy as np
from rasterio.windows import Window

from terrakin.errors import InputError
from terrakin.landscape.distance import Backdrop, Distance
from terrakin.landscape.layers.raster_file import Raster, RasterSpec, open_raster
from terrakin.landscape.layers.raster_sites import find_cells
from terrakin.landscape.sites import Sites, geodesic_km
from terrakin.landscape.terms.base import flag
from terrakin.notes import info, warn

_BACKDROP_SIDE = 600
_BACKDROP_CELLS_DECODED = 64_000_000
_FEW_CLASSES = 20


def draw_backdrop(raster: Raster, sites: Sites) -> Backdrop | None:
    """Picture the raster around the sites, unless that means decoding much of a very large file."""
    lon, lat = sites.longitude, sites.latitude
    pad = 0.2 * max(np.ptp(lon), np.ptp(lat), 1e-3)
    sideways = min(pad, (360 - np.ptp(lon)) / 2)
    west, east = lon.min() - sideways, lon.max() + sideways
    south, north = max(lat.min() - pad, -90), min(lat.max() + pad, 90)
    steps = (np.arange(_BACKDROP_SIDE) + 0.5) / _BACKDROP_SIDE
    rows, columns, inside = raster.locate(
        *np.meshgrid(west + steps * (east - west), north - steps * (north - south))
    )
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
    return Backdrop(values, (float(west), float(south), float(east), float(north)))


def _looks_like_classes(raster: Raster, backdrop: Backdrop | None) -> bool:
    if backdrop is None or raster.unit:
        return False
    seen = np.unique(backdrop.values[~np.isnan(backdrop.values)])
    return 2 < len(seen) <= _FEW_CLASSES and bool((seen == seen.round()).all())


def measure_raster(
    sites: Sites, spec: RasterSpec, *, unit: str | None, categorical: bool | None, nearest_km: float | None
) -> Distance:
    """Read the cell under each site. See `raster_term`."""
    name = spec.name
    ways = f"{flag('categorical', name)} if they are classes, or {flag('continuous', name)} if amounts"
    with open_raster(spec) as raster:
        if categorical is None and raster.dataset.colorinterp[raster.band - 1].name == "palette":
            raise InputError(
                f"{spec.where} has a colour table, as maps of classes do. For its values, add {ways}."
            )
        _, _, values, moves = find_cells(raster, sites, nearest_km, raster.read)
        backdrop = draw_backdrop(raster, sites)
        notes = raster.notes + moves
        if categorical is None and _looks_like_classes(raster, backdrop):
            notes.append(
                warn(f"{spec.where} holds only a few whole numbers, here read as amounts. Add {ways}.")
            )
        if unit and raster.unit and unit != raster.unit:
            notes.append(
                warn(f"{spec.where} declares {raster.unit}; its values are called {unit} unconverted.")
            )
        lon, lat = raster.to_lonlat(raster.height // 2 + np.array([0, 1]), raster.width // 2 + np.zeros(2))
        cell_km = geodesic_km(lon[0], lat[0], lon[1], lat[1])
    if categorical:
        classes = np.array([f"{value:.15g}" for value in values], dtype=object)
        notes.append(info(f"Term {name}: class {sites.list_classes(classes)}."))
        kind, unit, matrix, shown = "category", "difference", sites.mismatches(classes), classes
    else:
        kind, unit, matrix, shown = "raster", unit or raster.unit or "unit", sites.differences(values), values
        label = (
            f"{unit} at the sites"
            if unit != "unit"
            else f"at the sites ({flag('unit', name, 'UNIT')} names the unit)"
        )
        notes.append(
            info(
                f"{spec.where}, in cells of about {cell_km:.3g} km, runs from {values.min():.6g} to "
                f"{values.max():.6g} {label}."
            )
        )
    if backdrop is None:
        notes.append(info(f"{spec.where} is not drawn on maps. If it is large, add overviews with gdaladdo."))
    return Distance(
        name, kind, unit, matrix, sites.series(shown, name), None, backdrop, tuple(notes), raster.sources
    )
