"""Run independent cases on terrakin's executor, keeping each result so that a check can be resumed."""

import json
import sys
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, wait
from dataclasses import dataclass
from pathlib import Path

import cloudpickle
import numpy as np
import pandas as pd
from scipy.stats import binomtest

import terrakin as tk
from terrakin.analysis.posterior import quantities
from terrakin.executor import SERIAL, open_workers
from terrakin.likelihoods.counts.problem import Loci, Problem
from terrakin.mcmc import ensemble
from terrakin.mcmc.convergence import Monitor
from terrakin.model.covariance import Covariance
from terrakin.model.priors import Priors
from terrakin.settings import Settings
from terrakin.storage.atomic import atomic


@dataclass(frozen=True)
class Harness:
    """Where results are kept, and where cases run."""

    folder: Path
    jobs: int | None = None
    scheduler: str | None = None

    def run(self, cases: dict[str, Callable[[], dict]]) -> pd.DataFrame:
        """Run the cases that have no result yet, and return a row for every case."""
        self.folder.mkdir(parents=True, exist_ok=True)
        paths = {name: self.folder / f"{name}.json" for name in cases}
        waiting = [name for name in cases if not paths[name].exists()]
        # A cluster's workers have terrakin installed, but not this folder.
        cloudpickle.register_pickle_by_value(sys.modules[__package__])
        with open_workers(self.jobs, self.scheduler, max(1, len(waiting))) as workers:
            running = {}
            while waiting or running:
                while waiting and len(running) < workers.count:
                    name = waiting.pop(0)
                    running[workers.executor.submit(cases[name])] = name
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    name = running.pop(future)
                    with atomic(paths[name]) as scratch:
                        scratch.write_text(json.dumps(future.result(), default=lambda x: x.tolist()))
                    print(f"{name} done; {len(waiting) + len(running)} to go", file=sys.stderr, flush=True)
        return pd.DataFrame([json.loads(path.read_text()) for path in paths.values()], list(cases))


def differences(values) -> np.ndarray:
    """The absolute difference of each pair."""
    values = np.asarray(values, float)
    return np.abs(values[:, None] - values)


def read_hgdp(data: Path, **filters):
    """The paper's human data and its barrier, as the arguments of `fit`."""
    samples = tk.read_samples(data / "hgdp" / "samples.csv")
    counts = tk.read_counts(data / "hgdp" / "hgdp.vcf.gz", samples, filters=tk.Filters(**filters))
    return counts, samples, [tk.barrier_term("himalaya", data / "hgdp" / "himalaya_75e.shp")]


def default_problem(counts, sizes, matrices, model: str) -> Problem:
    """The posterior that `fit` would sample, from bare arrays."""
    priors = Priors()
    alphas = (priors.alpha_D, *[priors.alpha_E] * (len(matrices) - 1))
    inverse_phi = priors.inverse_phi if model == "beta-binomial" else None
    loci = Loci.of(counts, np.broadcast_to(sizes, counts.shape))
    return Problem(
        loci, Covariance.of(matrices), priors.alpha_0, priors.beta, priors.alpha_2, alphas, inverse_phi
    )


def default_run(problem: Problem, seed: int, workers=SERIAL) -> tuple[np.ndarray, bool]:
    """The (chains, draws, columns) of a run with the default rule and budget, and whether it converged."""
    settings, monitor = Settings(), Monitor()

    def is_enough(rows):
        return monitor.has_converged(quantities(rows, problem))

    tracks = [ensemble.Track() for _ in range(settings.chains)]
    points = list(ensemble.check_points(settings.min_draws, settings.max_draws))
    rows = ensemble.sample(problem, tracks, seed, points, is_enough, workers)
    return rows, is_enough(rows)


def share(flags) -> str:
    """A proportion with its exact binomial 95% interval."""
    hits, total = int(np.sum(flags)), len(flags)
    low, high = binomtest(hits, total).proportion_ci()
    return f"{hits}/{total} = {hits / total:.1%} ({low:.1%} to {high:.1%})"


def print_table(rows: list[dict]) -> None:
    """Print rows as a Markdown table."""
    lines = [rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)]
    print("\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines), end="\n\n")
