"""Learning a surface of two layers for 50 sites under the Gaussian model, from files to report."""

import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio

import terrakin as tk
from benchmarks.measure import in_new_process, peak_gb
from benchmarks.paths import N_SITES, write_costs


def _simulate(folder: Path, side: int) -> float:
    """Data whose resistance follows the first layer. Returns the seconds that one fixed surface took."""
    warnings.simplefilter("ignore", tk.TerrakinWarning)
    for seed in (1, 2):
        write_costs(folder / f"costs{seed}.tif", side, seed)
        with (
            rasterio.open(folder / f"costs{seed}.tif") as costs,
            rasterio.open(folder / f"layer{seed}.tif", "w", **costs.profile) as layer,
        ):
            layer.write(np.log(costs.read()))
    lon, lat = np.random.default_rng(2).uniform((0, 45), (5, 50), (N_SITES, 2)).T
    start, distance = time.perf_counter(), tk.resistance_term("cost", folder / "costs1.tif")
    tk.simulate(
        folder / "data",
        pd.DataFrame({"longitude": lon, "latitude": lat}),
        distance=distance,
        loci=2000,
        individuals=10,
    )
    return time.perf_counter() - start


def _learn(folder: Path, side: int) -> tuple[float, float, float]:
    warnings.simplefilter("ignore", tk.TerrakinWarning)
    start, sheet = time.perf_counter(), folder / "data" / "samples.csv"
    layers = [tk.resistance_layer(f"layer{i}", folder / f"layer{i}.tif", max_cells=side**2) for i in (1, 2)]
    counts = tk.read_counts(folder / "data" / "genotypes.vcf", sheet)
    result = tk.fit(
        counts, sheet, learn_resistance=layers, model="gaussian", out=folder / "out", progress=False
    )
    return time.perf_counter() - start, peak_gb(), result.resistance["log_resistance_per_sd"][0]


def run(quick: bool = False) -> dict[str, float]:
    """The true coefficient is 1."""
    figures = {}
    for side in (60,) if quick else (256, 500, 1000):
        with tempfile.TemporaryDirectory() as name:
            fixed = in_new_process(_simulate, Path(name), side)
            seconds, gb, coefficient = in_new_process(_learn, Path(name), side)
        found = {
            "seconds": seconds,
            "over_one_fixed": seconds / fixed,
            "peak_gb": gb,
            "coefficient": coefficient,
        }
        figures |= {f"{side**2}_cells_{key}": value for key, value in found.items()}
    return figures
