"""The Gaussian model on many individuals, each at a site of its own: the whole command, from a .bed."""

import json
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import terrakin as tk
from benchmarks.measure import with_peak_gb
from terrakin.counts.omega import Omega, Parameters
from terrakin.model.covariance import Covariance

SIZES = ((1_000, 1_000_000), (2_000, 100_000), (5_000, 100_000))
_EFFECT, _BATCH = 0.15, 5000


def write_study(folder: Path, size: int, n_loci: int, *, missing: float = 0, copies: int = 1) -> Path:
    """Write g.bed and samples.csv under the binomial model. `copies` repeats the SNPs, to time reading."""
    rng = np.random.default_rng(0)
    names = [f"i{i}" for i in range(size)]
    sheet = pd.DataFrame(
        {"sample": names, "longitude": rng.uniform(0, 9, size), "latitude": rng.uniform(0, 9, size)}
    )
    sheet["elevation"] = 400 * np.sin(sheet["longitude"]) + rng.normal(1000, 300, size)
    sheet.assign(population=names).to_csv(folder / "samples.csv", index=False)
    landscape = tk.measure_landscape(tk.read_samples(folder / "samples.csv"), [tk.column_term("elevation")])
    matrices = [each.matrix.loc[names, names].to_numpy() for each in (landscape.distance, *landscape.terms)]
    covariance = Covariance.of(matrices)
    alphas = 0.2 * np.array([1, _EFFECT]) * covariance.spreads / covariance.spreads[0]
    root, parts = np.linalg.cholesky(Omega(covariance, Parameters(1, 0.5, 1, alphas, np.empty(0))).sigma), []
    for start in range(0, n_loci, _BATCH):
        shape = (min(_BATCH, n_loci - start), size)
        frequencies = expit(rng.standard_normal(shape, np.float32) @ root.T.astype(np.float32))
        dosages = (rng.random((2, *shape), np.float32) < frequencies).sum(axis=0, dtype=np.uint8)
        codes = np.where(
            rng.random(shape, np.float32) < missing, np.uint8(1), np.array([3, 2, 0], np.uint8)[dosages]
        )
        codes = np.pad(codes, ((0, 0), (0, -size % 4)))
        parts.append(sum(codes[:, i::4] << 2 * i for i in range(4)).tobytes())
    total = n_loci * copies
    (folder / "g.fam").write_text("".join(f"F {name} 0 0 0 -9\n" for name in names))
    (folder / "g.bim").write_text(
        "".join(f"{1 + 20 * i // total}\trs{i}\t0\t{2000 * (i + 1)}\tG\tA\n" for i in range(total))
    )
    (folder / "g.bed").write_bytes(b"\x6c\x1b\x01" + b"".join(parts) * copies)
    return folder / "g.bed"


def run(quick: bool = False, sizes: tuple[tuple[int, int], ...] = SIZES) -> dict[str, float]:
    """Once at each size, with elevation as a term; and plink2 on the same file, where it is installed."""
    figures = {}
    for size, n_loci in ((30, 500),) if quick else sizes:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            words = [write_study(folder, size, n_loci), folder / "samples.csv", "--column", "elevation"]
            cost, peak = with_peak_gb("run", *words, "--model", "gaussian", "--out", folder / "o")
            effect = json.loads((folder / "o" / "summary.json").read_text())["effects"][0]
            found = {"seconds": cost.wall, "gb": peak, "converged": cost.status == 0}
            if shutil.which("plink2"):
                start, command = (
                    time.perf_counter(),
                    ["plink2", "--bfile", "g", "--make-rel", "triangle", "bin"],
                )
                subprocess.run(command, cwd=folder, capture_output=True, check=True)
                found["times_plink2"] = cost.wall / (time.perf_counter() - start)
        found |= {
            f"effect{end}_over_truth": effect[f"km_per_unit{end}"] / _EFFECT for end in ("", "_low", "_high")
        }
        print(size, found, flush=True)
        figures |= {f"{size}_{key}": value for key, value in found.items()}
    return figures
