"""Summarising a .bed: against PLINK 2's relationship matrix, and for ten times the SNPs."""

import subprocess
import tempfile
import timeit
from pathlib import Path

import terrakin as tk
from benchmarks.genomes import write_study
from benchmarks.measure import in_new_process, peak_gb


def _summarise(bed: Path, repeats: int) -> tuple[float, float]:
    samples = tk.read_samples(bed.with_name("samples.csv"))
    return min(timeit.repeat(lambda: tk.read_summary(bed, samples), number=1, repeat=repeats)), peak_gb()


def _plink(bed: Path) -> float:
    command = ["plink2", "--bfile", bed.with_suffix(""), "--make-rel", "bin", "--out", bed.with_name("rel")]
    return min(
        timeit.repeat(lambda: subprocess.run(command, check=True, capture_output=True), number=1, repeat=5)
    )


def run(quick: bool = False) -> dict[str, float]:
    """The best of five on each side, with both free to use every core."""
    size, n_loci, figures = (60, 500, {}) if quick else (500, 100_000, {})
    with tempfile.TemporaryDirectory() as name:
        for label, missing in (("gappy", 0.05), ("whole", 0)):
            bed = in_new_process(_write, Path(name), size, n_loci, missing, 1)
            seconds, gb = in_new_process(_summarise, bed, 5)
            figures |= {f"{label}_seconds": seconds, f"{label}_over_plink2": seconds / _plink(bed)}
        longer = in_new_process(_summarise, in_new_process(_write, Path(name), size, n_loci, 0, 10), 2)
    return figures | {"time_for_ten_times": longer[0] / seconds, "memory_for_ten_times": longer[1] / gb}


def _write(folder: Path, size: int, n_loci: int, missing: float, copies: int) -> Path:
    # In a process of its own, as a child inherits its parent's peak memory.
    return write_study(folder, size, n_loci, missing=missing, copies=copies)
