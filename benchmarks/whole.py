"""The whole command `analyse`, on two published studies."""

import tempfile
from pathlib import Path

from benchmarks.measure import terrakin
from verification import real_data


def run(data: Path, quick: bool = False) -> dict[str, float]:
    """Once each, from the files as their authors saved them."""
    with tempfile.TemporaryDirectory() as name:
        return {
            f"{x}_seconds": terrakin("analyse", *real_data.words(x, data), "--out", Path(name, x)).wall
            for x in (("jays",) if quick else ("jays", "quolls"))
        }
