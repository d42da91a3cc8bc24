"""The whole command `scan`, on every real data set and on a large .bed with five variables."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.genomes import write_study
from benchmarks.measure import terrakin, with_peak_gb
from verification import real_data


def run(data: Path, quick: bool = False) -> dict[str, float]:
    """Once each. The large file has one individual at a site, and 2% of its calls are missing."""
    with tempfile.TemporaryDirectory() as name:
        folder, out = Path(name), ["--out", Path(name) / "o", "--overwrite"]
        figures = {
            f"{x}_seconds": terrakin("scan", *real_data.words(x, data), *out).wall
            for x in (() if quick else real_data.ALL_NAMES)
            if x != "hoverflies"  # too few loci for a scan
        }
        bed = write_study(folder, *(20, 50) if quick else (1_000, 100_000), missing=0.02, copies=10)
        sheet, names = pd.read_csv(folder / "samples.csv"), ["elevation", "a", "b", "c", "d"]
        for turns, column in enumerate(names[1:], 1):
            sheet[column] = np.sin(sheet["longitude"] * turns / 3) + np.cos(sheet["latitude"] * 2 / turns)
        sheet.to_csv(folder / "samples.csv", index=False)
        cost, peak = with_peak_gb(
            "scan", bed, folder / "samples.csv", *(x for each in names for x in ("--column", each)), *out
        )
    return figures | {"large_seconds": cost.wall, "gb": peak}
