"""The Gaussian model on real data, with all their loci, and what its checks add to a default run."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measure import terrakin
from verification import real_data


def _words(name: str, data: Path) -> list[object]:
    genotypes, sheet, _, (term,) = real_data.inputs(name, data)
    return [genotypes, sheet, "--barrier" if name == "hgdp" else "--raster", f"{term.name}={term.path}"]


def run(data: Path, quick: bool = False) -> dict[str, float]:
    """The whole command: the median and the longest of three seeds."""
    figures = {}
    with tempfile.TemporaryDirectory() as out:
        for name in ("hgdp",) if quick else ("hgdp", "wolves", "poplars", "lizards"):
            words = ["run", *_words(name, data), "--model", "gaussian", "--out", out, "--overwrite"]
            wall, _, status = np.array([terrakin(*words, "--seed", seed) for seed in range(3)]).T
            found = {"seconds": np.median(wall), "longest": wall.max(), "converged": (status == 0).all()}
            figures |= {f"{name}_{key}": value for key, value in found.items()}
    return figures
