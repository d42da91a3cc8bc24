"""The default command against release 0.1, as ratios of wall time in one run. It needs the git history."""

import compileall
import io
import json
import os
import subprocess
import tarfile
import tempfile
from pathlib import Path

import numpy as np

import terrakin as tk
from benchmarks.measure import terrakin
from verification import real_data

RELEASE = "6a9de78"
CASES = ("demo", "hgdp", "teosinte-pools", "bhutan", "wolves", "lizards")
# Release 0.1 takes minutes a run on these even so.
_MOST_LOCI = {"wolves": 2000, "lizards": 2000}


def _words(case: str, data: Path) -> list[object]:
    return [*real_data.words(case, data), *(["--max-loci", _MOST_LOCI[case]] if case in _MOST_LOCI else [])]


def beside(commit: str, folder: Path) -> dict[str, dict[str, str]]:
    """Unpack an earlier commit in a folder. Gives the environments of the "old" and the "new" command."""
    if not (folder / "src").is_dir():
        archive = subprocess.run(["git", "archive", commit, "src"], capture_output=True, check=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    # As an installation does.
    for source in (folder / "src", Path(tk.__file__).parent):
        compileall.compile_dir(source, quiet=1)
    return {"old": os.environ | {"PYTHONPATH": str(folder / "src")}, "new": dict(os.environ)}


def run(data: Path, quick: bool = False, cases: tuple[str, ...] = CASES, seeds: int = 5) -> dict[str, float]:
    """The two sides take turns, seed by seed, after a short run that compiles. Figures are medians."""
    figures = {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        sides = beside(RELEASE, folder)

        def measure(case: str, side: str, *more: object) -> tuple[float, float, int]:
            cost = terrakin(
                "run", *_words(case, data), *more, "--out", folder / side, "--overwrite", env=sides[side]
            )
            return (
                cost.wall,
                cost.status == 0,
                json.loads((folder / side / "summary.json").read_text())["n_draws"],
            )

        brief = ["--max-loci", 40, "--max-draws", 20]
        for side in sides:
            measure("demo", side, *brief)
        for case in cases:
            runs = [
                [measure(case, side, "--seed", seed, *brief * quick) for side in sides]
                for seed in range(seeds)
            ]
            found = {}
            for side, (seconds, converged, draws) in zip(sides, np.transpose(runs, (1, 2, 0)), strict=True):
                found |= {f"{side}_seconds": np.median(seconds), f"{side}_longest": seconds.max()}
                found |= {f"{side}_converged": converged.sum(), f"{side}_draws": np.median(draws)}
            found["times_as_fast"] = found["old_seconds"] / found["new_seconds"]
            print(case, {key: round(float(value), 2) for key, value in found.items()}, flush=True)
            figures |= {f"{case}_{key}": value for key, value in found.items()}
    return figures
