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
from terrakin.analysis.model_fit import fit_model
from terrakin.assembly import Model
from terrakin.gaussian.decoys import DecoyTest, decoy_count, term_test
from terrakin.gaussian.geometry import Geometry
from terrakin.gaussian.hypotheses import Decoys, hypotheses_of
from terrakin.gaussian.likelihood import Gaussian
from terrakin.gaussian.random_maps import MapMaker
from terrakin.model import mcmc
from terrakin.model.convergence import Monitor
from terrakin.model.parameters import Layout
from terrakin.model.settings import Settings
from terrakin.runtime.executor import SERIAL, open_workers
from terrakin.runtime.files import atomic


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


def bare_study(counts, sizes, matrices) -> tk.Study:
    """A study from bare arrays."""
    names, loci = [f"p{k}" for k in range(len(counts))], range(counts.shape[1])
    distance, *terms = (
        tk.Distance(f"x{j}", "matrix", "unit", pd.DataFrame(matrix, names, names))
        for j, matrix in enumerate(matrices)
    )
    data = tk.AlleleCounts(names, loci, counts, np.broadcast_to(sizes, counts.shape))
    return tk.Study(pd.DataFrame(index=names), data, distance, tuple(terms))


def default_model(counts, sizes, matrices, model: str, **settings) -> Model:
    """The model that `fit` would sample, from bare arrays."""
    return fit_model(bare_study(counts, sizes, matrices), Settings(model=model, **settings))


def default_run(model: Model, seed: int, workers=SERIAL) -> tuple[np.ndarray, bool]:
    """The (chains, draws, columns) of a run with the default rule and budget, and whether it converged."""
    settings, monitor = Settings(), Monitor()

    def is_enough(draws):
        return monitor.has_converged(model.as_sampled(draws))

    histories = [mcmc.ChainHistory() for _ in range(settings.chains)]
    points = list(mcmc.check_points(settings.min_draws, settings.max_draws))
    draws = mcmc.sample(model.likelihood.advance, histories, seed, points, is_enough, workers)
    return draws, is_enough(draws)


def decoy_tests(mode, rng: np.random.Generator) -> list[DecoyTest]:
    """Test each term of a bare Gaussian fit."""
    distances = mode.problem.covariance.wholes()
    maker = MapMaker(distances, decoy_count(distances.shape[1]), rng)
    return [term_test(mode.without_term(j), j, maker) for j in range(1, len(distances))]


def last_test(model: Model, seed: int) -> DecoyTest:
    """The test of a model's last hypothesis against its decoys, as a run makes it."""
    with mcmc.sampling_numerics():
        return hypotheses_of(model.study)[-1].test(Decoys.of(model.study, model.fitted.mode, seed))[0]


def geometry(mode) -> Geometry:
    """For sampling a bare Gaussian fit, with draws laid out as the likelihood has them."""
    sizes = {name: len(values) for name, values in mode.problem.parameters(mode.position).items()}
    layout = Layout({name: sizes[name] for name in (*Gaussian.columns, *sizes)})
    return Geometry.around(mode, layout, 0.0)


def share(flags) -> str:
    """A proportion with its exact binomial 95% interval."""
    hits, total = int(np.sum(flags)), len(flags)
    low, high = binomtest(hits, total).proportion_ci()
    return f"{hits}/{total} = {hits / total:.1%} ({low:.1%} to {high:.1%})"


def print_table(rows: list[dict]) -> None:
    """Print rows as a Markdown table."""
    lines = [rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)]
    print("\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines), end="\n\n")
