"""The whole command `migration`, on real data sets and on 1,000 sites."""

import tempfile
from pathlib import Path

from benchmarks.genomes import write_study
from benchmarks.measure import terrakin
from verification import real_data


def run(data: Path, quick: bool = False) -> dict[str, float]:
    """Once each, with the choice of smoothness."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        inputs = {
            x: real_data.words(x, data, with_terms=False) for x in (() if quick else real_data.ALL_NAMES)
        }
        inputs["large"] = [
            write_study(folder, *(15, 500) if quick else (1_000, 20_000)),
            folder / "samples.csv",
        ]
        return {
            f"{x}_seconds": terrakin("migration", *words, "--out", folder / "o", "--overwrite").wall
            for x, words in inputs.items()
        }
