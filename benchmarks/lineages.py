"""The whole command `lineages`, and what the search for them adds to a run."""

import tempfile
from pathlib import Path

from benchmarks.genomes import write_study
from benchmarks.measure import terrakin
from verification import real_data


def run(data: Path, quick: bool = False) -> dict[str, float]:
    """Once each.

    A run is `compare` under the Gaussian model, the quickest, beside the same with one lineage.
    """
    figures = {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for each in ("jays",) if quick else real_data.ALL_NAMES:
            words = real_data.words(each, data, with_terms=False)
            figures[f"{each}_seconds"] = terrakin(
                "lineages", *words, "--out", folder / "a", "--overwrite"
            ).wall
            words = [
                "compare",
                *real_data.words(each, data),
                "--model",
                "gaussian",
                "--out",
                folder / "b",
                "--overwrite",
            ]
            figures[f"{each}_run_ratio"] = terrakin(*words).wall / terrakin(*words, "--lineages", 1).wall
        bed = write_study(folder, *(30, 500) if quick else (1_000, 100_000))
        words = ["lineages", bed, folder / "samples.csv", "--out", folder / "a", "--overwrite"]
        return figures | {"large_seconds": terrakin(*words).wall}
