"""`locate` with 1,000 unknown samples, 1,000 references and 100,000 SNPs."""

import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.genomes import write_study
from benchmarks.measure import with_peak_gb


def run(quick: bool = False) -> dict[str, float]:
    """Each reference has a site of its own, which is the slowest design."""
    size, n_loci = (25, 500) if quick else (1_000, 100_000)
    with tempfile.TemporaryDirectory() as name:
        bed, sheet = write_study(Path(name), 2 * size, n_loci), Path(name) / "samples.csv"
        pd.read_csv(sheet)[:size].to_csv(sheet, index=False)
        cost, peak = with_peak_gb("locate", bed, sheet, "--out", Path(name) / "origins")
    if cost.status:
        raise RuntimeError(f"locate ended with status {cost.status}.")
    return {"seconds": cost.wall, "gb": peak}
