"""Inputs at the stated limits, each under a cap on memory."""

import resource
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import terrakin as tk
from benchmarks.measure import in_new_process, peak_gb
from terrakin.genotypes.sharing import MOST_SAMPLES
from terrakin.runtime.limits import MAX_POPULATIONS
from terrakin.samples.pooling import MOST_PLACES


def _sheet(n_samples: int, n_sites: int) -> pd.DataFrame:
    places = np.random.default_rng(0).uniform((10, 45), (11, 46), (n_sites, 2))
    sheet = pd.DataFrame(places[np.arange(n_samples) % n_sites], columns=["longitude", "latitude"])
    return sheet.assign(sample=[f"s{i}" for i in range(n_samples)])


def _pool(n_places: int) -> None:
    tk.read_samples(_sheet(n_places, n_places), pool_km=10)


def _explore(n_samples: int, n_sites: int) -> None:
    sheet, dosages = _sheet(n_samples, n_sites), np.random.default_rng(0).binomial(2, 0.3, (1_000, n_samples))
    with tempfile.TemporaryDirectory() as folder:
        tk.explore(
            dosages, sheet, sample_ids=list(sheet["sample"]), ploidy=2, out=Path(folder), progress=False
        )


def _under_cap(gb: float, work: Callable[..., None], *sizes: int) -> float:
    warnings.simplefilter("ignore", tk.TerrakinWarning)
    resource.setrlimit(resource.RLIMIT_DATA, (int(gb * 1e9),) * 2)
    work(*sizes)
    return peak_gb()


def run(quick: bool = False) -> dict[str, float]:
    """The peak GB of each. A case that needs more than its cap fails."""
    cases = {
        "pooling": (3, _pool, MOST_PLACES),
        "exploring_samples": (8, _explore, MOST_SAMPLES, 100),
        "exploring_sites": (12, _explore, MOST_SAMPLES, MAX_POPULATIONS),
    }
    return {
        f"{name}_gb": in_new_process(_under_cap, cap, work, *(n // 50 if quick else n for n in sizes))
        for name, (cap, work, *sizes) in cases.items()
    }
