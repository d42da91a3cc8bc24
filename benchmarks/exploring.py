"""The whole command `explore`: on every real data set, and on a large .bed beside plink2."""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import pandas as pd

from benchmarks.genomes import write_study
from benchmarks.measure import terrakin, with_peak_gb
from verification import real_data

_SITES = 50


def _large(folder: Path, size: int, n_loci: int) -> tuple[float, float, float]:
    """The seconds, the peak GB, and plink2's seconds for the same outputs. There are 50 populations."""
    bed = write_study(folder, size, n_loci // 10, missing=0.02, copies=10)
    sheet = pd.read_csv(folder / "samples.csv")
    sheet["population"] = [f"p{k}" for k in sheet["longitude"].rank().astype(int) * _SITES // (size + 1)]
    sheet.to_csv(folder / "samples.csv", index=False)
    (folder / "g.fam").write_text(
        "".join(f"{x.population} {x.sample} 0 0 0 -9\n" for x in sheet.itertuples())
    )
    cost, peak = with_peak_gb("explore", bed, folder / "samples.csv", "--out", folder / "o", "--overwrite")
    if not shutil.which("plink2"):
        return cost.wall, peak, float("nan")
    start, words = (
        time.perf_counter(),
        "--bfile g --family --make-king-table --het --missing sample-only --pca 10 --fst CATPHENO",
    )
    subprocess.run(["plink2", *words.split(), "--bad-freqs"], cwd=folder, capture_output=True, check=True)
    return cost.wall, peak, time.perf_counter() - start


def run(data: Path, quick: bool = False) -> dict[str, float]:
    """Once each, after a run that compiles."""
    figures = {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for each in ("hgdp", "hgdp") if quick else ("hgdp", "teosinte", *real_data.ALL_NAMES):
            words = real_data.words(each, data, with_terms=False)
            figures[f"{each}_seconds"] = terrakin(
                "explore", *words, "--out", folder / "o", "--overwrite"
            ).wall
        size, n_loci = (60, 2_000) if quick else (1_000, 1_000_000)
        (_, smaller, _), (seconds, peak, theirs) = (_large(folder, size, n) for n in (n_loci // 10, n_loci))
    return figures | {
        "large_seconds": seconds,
        "times_plink2": seconds / theirs,
        "gb": peak,
        "memory_for_ten_times_the_loci": peak / smaller,
    }
