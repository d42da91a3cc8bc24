"""How the time to read each of the other programs' formats grows with the file."""

import tempfile
import time
import warnings
from pathlib import Path

from benchmarks.counting import best_time
from terrakin.errors import TerrakinWarning
from terrakin.genotypes.read import read_counts
from terrakin.samples.samples import Samples
from terrakin.samples.sheet import read_samples
from tests.genotypes.files import random_dosages, sheet
from tests.genotypes.other_files import OTHER_WRITERS

N_SAMPLES, N_POPULATIONS = 200, 20


def cpu_seconds(path: Path, samples: Samples) -> float:
    """The least of three readings."""
    return best_time(lambda: read_counts(path, samples, max_loci=None), time.process_time)


def run(quick: bool = False) -> dict[str, float]:
    """Measure on 200 samples x 20,000 SNPs (2,000 if `quick`), and on a tenth of that.

    Returns
    -------
    dict
        For each format, the CPU `seconds`, and the time for `ten times` the SNPs (about 10 or less).
    """
    ids = [f"s{i}" for i in range(N_SAMPLES)]
    samples = read_samples(sheet(ids, [f"p{i % N_POPULATIONS}" for i in range(N_SAMPLES)]).assign(n=1))
    dosages, results = random_dosages(1, 2_000 if quick else 20_000, N_SAMPLES), {}
    for kind, (_, writer) in OTHER_WRITERS.items():
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
            warnings.simplefilter("ignore", TerrakinWarning)
            short, long = (
                cpu_seconds(writer(Path(folder), ids, part), samples)
                for part in (dosages[: len(dosages) // 10], dosages)
            )
        results |= {f"{kind}: seconds": long, f"{kind}: ten times": long / short}
    return results
