"""The count models against an earlier commit: whether a seed gives the same draws, and how long it takes."""

import io
import os
import subprocess
import tarfile
import tempfile
from pathlib import Path

import numpy as np

import terrakin as tk
from benchmarks.measure import terrakin

RELEASE = "6a9de78"


def _inputs(data: Path) -> dict[str, list[object]]:
    demo, hgdp = tk.example_folder(), data / "hgdp"
    return {
        "demo": [
            *(demo / "genotypes.vcf", demo / "samples.csv"),
            *("--raster", f"elevation={demo / 'elevation.tif'}", "--barrier", f"b={demo / 'barrier.shp'}"),
        ],
        "hgdp": [hgdp / "hgdp.vcf.gz", hgdp / "samples.csv", "--barrier", f"b={hgdp / 'himalaya_75e.shp'}"],
    }


def run(data: Path, quick: bool = False) -> dict[str, float]:
    """The whole command, once on each side, after a short run that compiles."""
    figures = {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        archive = subprocess.run(["git", "archive", RELEASE, "src"], capture_output=True, check=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        sides = {"old": os.environ | {"PYTHONPATH": str(folder / "src")}, "new": dict(os.environ)}
        brief = ["--max-loci", 40, "--max-draws", 20]
        for env in sides.values():
            terrakin("run", *_inputs(data)["demo"], *brief, "--out", folder / "first", "--overwrite", env=env)
        for case, words in _inputs(data).items():
            for model in ("beta-binomial", "binomial"):
                options = [*words, "--model", model, *(brief if quick else []), "--overwrite"]
                old, new = (terrakin("run", *options, "--out", folder / s, env=e) for s, e in sides.items())
                first, second = (tk.load(folder / side).posterior for side in sides)
                figures[f"{case}_{model}_same_draws"] = float(first.identical(second))
                figures[f"{case}_{model}_seconds"] = new.wall
                figures[f"{case}_{model}_over_release"] = np.divide(new.wall, old.wall)
    return figures
