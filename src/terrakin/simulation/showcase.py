"""A simulated study with something to find in each part of `analyse`."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import expit

from terrakin.simulation.files import ELEVATION, GENOTYPES, SAMPLES, TRUTH, sheet_of, write_data, write_raster

_CLIMATE = ("heat_now.tif", "heat_2070.tif", "rain_now.tif", "rain_2070.tif")
FILES = (ELEVATION, *_CLIMATE, GENOTYPES, SAMPLES, TRUTH)
_BOUNDS, _KM_PER_DEGREE = (20.0, -27.0, 27.0, -22.0), (101.0, 111.0)
_SHAPE, _INDIVIDUALS, _LOCI, _EFFECT = (9, 6), 6, 3000, 0.15
_SELECTED = (700, 1900)


def _elevation(x: Any, y: Any) -> Any:
    return (
        1100 + 450 * np.sin(2.1 * x + 1.3 * y) * np.cos(1.9 * y - 0.4 * x) + 300 * np.sin(3.3 * x - 2.2 * y)
    )


def write_showcase(folder: Path) -> dict[str, Any]:
    """Write the study, and give its truth.

    Two lineages meet along a line, elevation isolates, two loci follow it, and one animal was sampled twice.
    Heat follows elevation, and rain is idle.
    """
    rng, (west, south, east, north) = np.random.default_rng(0), _BOUNDS
    cells = (np.indices(_SHAPE).reshape(2, -1).T + rng.uniform(0.25, 0.75, (np.prod(_SHAPE), 2))) / _SHAPE
    x, y = ((west, south) + (0.05 + 0.9 * cells) * (east - west, north - south)).round(4).T
    heights, km = _elevation(x, y), cdist(*[np.column_stack((x, y)) * _KM_PER_DEGREE] * 2)
    sigma = 0.5 * np.exp(-(km + _EFFECT * np.abs(heights[:, None] - heights)) / 3000) + 0.01 * np.eye(len(x))
    is_eastern = x + 0.3 * (y + 24.5) > 23.5
    logits = (
        rng.normal(0, 0.8, (_LOCI, 1)) + rng.standard_normal((_LOCI, len(x))) @ np.linalg.cholesky(sigma).T
    )
    logits += rng.normal(0, 0.3, (_LOCI, 1)) * (2 * is_eastern - 1)
    logits[list(_SELECTED)] = 0.5 * logits[list(_SELECTED)] + 0.7 * (heights - heights.mean()) / heights.std()
    dosages = rng.binomial(2, expit(logits).repeat(_INDIVIDUALS, axis=1)).astype(np.int8)
    dosages[:, 1] = dosages[:, 0]
    sites = pd.DataFrame({"longitude": x, "latitude": y}, [f"site{k + 1:02}" for k in range(len(x))])
    sheet = sheet_of(sites, np.full(len(x), _INDIVIDUALS))
    grid = np.meshgrid(np.arange(west + 0.01, east, 0.02), np.arange(north - 0.01, south, -0.02))
    write_raster(_elevation(*grid).round().astype(np.int16), _BOUNDS, folder / ELEVATION, "elevation", "m")
    heat, rain = 28 - 0.0065 * _elevation(*grid), 600 + 150 * np.sin(1.7 * grid[0] - 2.6 * grid[1])
    eastness = (grid[0] - west) / (east - west)
    layers = heat, heat + 0.5 + 3.5 * eastness, rain, rain + 150 * (1 - eastness)
    for name, values, unit in zip(_CLIMATE, layers, ("degrees", "degrees", "mm", "mm"), strict=True):
        write_raster(values[::2, ::2].astype(np.float32), _BOUNDS, folder / name, name[:4], unit)
    truth = {
        "km_per_unit": {"elevation": _EFFECT},
        "eastern_lineage": list(sites.index[is_eastern]),
        "selected": [f"snp{i + 1}" for i in _SELECTED],
        "duplicates": list(sheet["sample"][:2]),
    }
    write_data(sheet, dosages, truth, folder)
    return truth
