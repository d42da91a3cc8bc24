"""Data with one individual at most sites: seconds to convergence on two cores, with elevation as a term."""

import json
import tempfile
from pathlib import Path

from benchmarks.measure import terrakin

MODELS = ("beta-binomial", "binomial")

_CASES = [
    ("poplars", "poplar.bed", "poplar.coord", 5000, "beta-binomial"),
    *(("wolves", "wolvesadmix.bed", "samples.csv", 2000, model) for model in MODELS),
    *(("lizards", "lizards.vcf.gz", "Scelop.coord", 2000, model) for model in MODELS),
]


def run(data: Path, quick: bool = False) -> dict[str, float]:
    """The whole command, with default settings but for --max-loci."""
    figures = {}
    for name, genotypes, samples, loci, model in _CASES:
        # One wolf lives beyond the finer raster.
        relief = "etopo20_global.tif" if name == "wolves" else "etopo5_north_america.tif"
        with tempfile.TemporaryDirectory() as out:
            cost = terrakin(
                *("run", data / name / genotypes, data / name / samples, "--model", model, "--out", out),
                *("--raster", f"elevation={data / 'terrain' / relief}", "--jobs", 2),
                *(("--max-loci", 100, "--max-draws", 10) if quick else ("--max-loci", loci)),
            )
            summary = json.loads(Path(out, "summary.json").read_text())
        found = {"seconds": cost.wall, "converged": cost.status == 0, "draws": summary["n_draws"]}
        found["predictive_correlation"] = summary["predictive_correlation"]
        print(name, model, found, flush=True)
        figures |= {f"{name}_{model}_{key}": value for key, value in found.items()}
    return figures
