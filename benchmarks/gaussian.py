"""The Gaussian model on real data, with all their loci, and what its checks add to a default run."""

import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import terrakin as tk
from benchmarks.measure import terrakin
from terrakin.analysis.scrutiny import scrutinise
from terrakin.assembly import Model
from terrakin.output.figures import draw_checks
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
        brief = ["--max-loci", 40, "--max-draws", 20]
        for more in (brief, brief if quick else []):  # the first may compile
            whole = terrakin("run", *_words("hgdp", data), *more, "--out", out, "--overwrite").wall
        result = tk.load(out)
    warnings.simplefilter("ignore", tk.TerrakinWarning)
    for _ in range(2):  # the first pays for imports that a run makes anyway
        model, start = Model.of(result.study, result.settings), time.perf_counter()
        draw_checks(scrutinise(result, model), result.study.terms[0].name)
        checks = time.perf_counter() - start
    return figures | {"default_hgdp_seconds": whole, "added_by_checks": checks / (whole - checks)}
