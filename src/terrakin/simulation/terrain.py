"""A made-up landscape at real coordinates: hills, a winding barrier, and sites among them."""

from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from scipy.ndimage import gaussian_filter

from terrakin.simulation import files

# Inland Spain, so that a base map under the results shows land.
_WEST, _SOUTH, _EAST, _NORTH = _BOUNDS = (-6.5, 38.0, -1.0, 42.5)
_MARGIN = 0.3
_SHAPE = (135, 165)


def make_terrain(n_populations: int, folder: Path, rng: np.random.Generator) -> pd.DataFrame:
    """Write the elevation raster and the barrier, and return sites that lie in turn on each side of it."""
    ranges, hills = (cells * gaussian_filter(rng.standard_normal(_SHAPE), cells) for cells in (10, 3))
    relief = ranges + hills / 4
    metres = np.rint(200 + 2300 * (relief - relief.min()) / np.ptp(relief)).astype(np.int16)
    files.write_raster(metres, _BOUNDS, folder / files.ELEVATION, "elevation", "m")

    phase = rng.uniform(0, 2 * np.pi)

    def barrier_longitude(latitude: np.ndarray) -> np.ndarray:
        return (_WEST + _EAST) / 2 + 0.35 * np.sin(2 * latitude + phase) + 0.08 * np.sin(7 * latitude)

    course = np.linspace(_SOUTH, _NORTH, 90)
    files.write_barrier(shapely.LineString(np.c_[barrier_longitude(course), course].round(4)), folder)

    latitude = rng.uniform(_SOUTH + _MARGIN, _NORTH - _MARGIN, n_populations)
    edge = np.resize([_WEST + _MARGIN, _EAST - _MARGIN], n_populations)
    longitude = edge + rng.uniform(0, 0.95, n_populations) * (barrier_longitude(latitude) - edge)
    names = [f"site{i + 1:0{max(2, len(str(n_populations)))}}" for i in range(n_populations)]
    return pd.DataFrame({"longitude": longitude, "latitude": latitude}, names).round(4)
