"""Time and peak memory of path distances for 50 sites on a million cells."""

import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
from rasterio.transform import Affine
from scipy.ndimage import gaussian_filter

from benchmarks.measure import in_new_process, peak_gb
from terrakin import least_cost_term, resistance_term
from terrakin.errors import TerrakinWarning
from terrakin.landscape.circuit import Circuit
from terrakin.landscape.measure import measure_landscape
from terrakin.landscape.terms import cost_raster
from terrakin.samples.sheet import read_samples

N_SITES = 50
N_FRESH_SOLVES = 2


def write_costs(path: Path, side: int, seed: int = 1) -> None:
    """Write a patchy surface, 5 degrees a side, whose costs span about four orders of magnitude."""
    field = gaussian_filter(np.random.default_rng(seed).normal(size=(side, side)), side / 100)
    grid = Affine(5 / side, 0, 0, 0, -5 / side, 50)
    with rasterio.open(path, "w", "GTiff", side, side, 1, "EPSG:4326", grid, "float32") as raster:
        raster.write(np.exp(field / field.std()).astype("float32"), 1)


def _measure(make_term: Callable, path: Path) -> tuple[float, float]:
    """Give the seconds and peak GB of measuring one term, from file to labelled matrix."""
    warnings.simplefilter("ignore", TerrakinWarning)
    lon, lat = np.random.default_rng(2).uniform((0, 45), (5, 50), (N_SITES, 2)).T
    samples = read_samples(pd.DataFrame({"longitude": lon, "latitude": lat}))
    start = time.perf_counter()
    measure_landscape(samples, [make_term("cost", path)])
    return time.perf_counter() - start, peak_gb()


def _fresh_solve_seconds(path: Path) -> float:
    """Time one factorisation and solve for a single site, with the same solver on the same graph."""
    seconds = []

    class Afresh(Circuit):
        def solve(self, resistances, most):
            for site in range(1, N_FRESH_SOLVES + 1):
                start = time.perf_counter()
                Circuit(self.starts, self.stops, self.n_nodes, self.terminals[[0, site]]).solve(resistances)
                seconds.append(time.perf_counter() - start)
            return super().solve(resistances, most)

    cost_raster.Circuit = Afresh
    _measure(resistance_term, path)
    return min(seconds)


def run(quick: bool = False) -> dict[str, float]:
    """Measure both distances.

    The time of solving afresh for each site is extrapolated from the fastest of a few such solves.
    """
    side = 120 if quick else 1000
    results: dict[str, float] = {"cells": side**2, "sites": N_SITES}
    with tempfile.TemporaryDirectory() as folder:
        write_costs(path := Path(folder) / "costs.tif", side)
        for name, make_term in (("least_cost", least_cost_term), ("resistance", resistance_term)):
            results[f"{name}_seconds"], results[f"{name}_peak_gb"] = in_new_process(_measure, make_term, path)
        results["fresh_solves_seconds"] = (N_SITES - 1) * in_new_process(_fresh_solve_seconds, path)
    results["resistance_speed_up"] = results["fresh_solves_seconds"] / results["resistance_seconds"]
    return results
