"""The whole default command on HGDP, against plain evaluations of its likelihood; and its parts."""

import os
import subprocess
import sys
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np
import psutil
from scipy.special import digamma, gammaln

import terrakin as tk
from benchmarks.measure import terrakin
from terrakin.analysis.sampling import sample_run
from terrakin.analysis.storage import Run
from terrakin.assembly import Model
from terrakin.model.mcmc import ChainHistory
from terrakin.model.settings import Settings
from terrakin.runtime.executor import open_workers
from verification.harness import read_hgdp

_COMPILE = """
import numpy as np
from terrakin.counts.compiled.prediction import weir_hill_fst
from terrakin.counts.sampler.advance import compile_kernels
compile_kernels()
weir_hill_fst(np.eye(3), np.full((3, 3), 2))
"""


def _plain_seconds(study: tk.Study) -> float:
    """Four gammaln and four digamma over 38 x 1,000 cells, at the arguments of a typical F_k."""
    counts, sizes = (
        np.resize(x.T, (1000, 38)) for x in (study.counts.allele_counts, study.counts.sample_sizes)
    )
    f, phi = (counts + 0.5) / (sizes + 1), 100
    arguments = (phi * f, phi * f + counts, phi * (1 - f), phi * (1 - f) + sizes - counts)
    times = timeit.repeat(
        lambda: [g(x) for g in (gammaln, digamma) for x in arguments],
        timer=time.process_time,
        number=20,
        repeat=7,
    )
    return float(np.median(times)) / 20


def _parts(study: tk.Study, folder: Path) -> tuple[float, float]:
    """The share of two cores that is busy while sampling, and the seconds of posterior prediction."""

    def cpu() -> float:
        return sum(sum(p.cpu_times()[:2]) for p in (psutil.Process(), *psutil.Process().children()))

    run = Run(study, Settings(), [ChainHistory() for _ in range(Settings.chains)])
    model = Model.of(study, run.settings)
    with open_workers(2, None, 2) as workers:
        before, start = cpu(), time.perf_counter()
        draws = sample_run(run, model, folder, workers)
        busy, start = (cpu() - before) / (2 * (time.perf_counter() - start)), time.perf_counter()
        model.likelihood.predict(np.vstack(draws)[:, : model.n_parameters], 0, workers)()
        return busy, time.perf_counter() - start


def run(data: Path, quick: bool = False) -> dict[str, float]:
    """Medians over five seeds. The machine's speed is measured again between runs, as it may drift."""
    hgdp, study = data / "hgdp", tk.prepare(*read_hgdp(data))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        start = time.perf_counter()
        subprocess.run(
            [sys.executable, "-c", _COMPILE],
            env=os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")},
            check=True,
        )
        compiling = time.perf_counter() - start
        subprocess.run([sys.executable, "-c", _COMPILE], check=True)
        arguments = [
            hgdp / "hgdp.vcf.gz",
            hgdp / "samples.csv",
            "--barrier",
            f"himalaya={hgdp / 'himalaya_75e.shp'}",
        ]
        arguments += [
            "--out",
            folder / "out",
            "--overwrite",
            "--jobs",
            2,
            *(["--max-loci", 100] if quick else []),
        ]
        plain, costs = [_plain_seconds(study)], []
        for seed in range(1 if quick else 5):
            costs.append(terrakin("run", *arguments, "--seed", seed))
            plain.append(_plain_seconds(study))
        comparing = terrakin("compare", *arguments, "--seed", len(costs) - 1)
        # With one process the command runs as the plain evaluation does, beside an idle core.
        alone = terrakin("run", *arguments, "--seed", len(costs) - 1, "--jobs", 1).cpu / _plain_seconds(study)
        busy, predicting = _parts(study, folder)
    wall, cpu, status = np.array([cost[:3] for cost in costs]).T
    evaluations = cpu / np.convolve(plain, (0.5, 0.5), "valid")
    return {
        "runs_converged": (status == 0).sum(),
        "wall_seconds": np.median(wall),
        "cpu_seconds": np.median(cpu),
        "plain_evaluation_ms": 1000 * np.median(plain),
        "cpu_in_plain_evaluations": np.median(evaluations),
        "cpu_in_plain_evaluations_most": evaluations.max(),
        "cpu_in_plain_evaluations_with_one_job": alone,
        "share_of_two_cores_busy": busy,
        "time_added_by_prediction": predicting / (np.median(wall) - predicting),
        "compare_over_run": comparing.wall / wall[-1],
        "compile_seconds": compiling,
        "help_seconds": np.median([terrakin("--help").wall for _ in range(5)]),
    }
