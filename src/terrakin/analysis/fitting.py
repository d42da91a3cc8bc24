"""`fit`, `compare` and `resume`."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from terrakin.analysis.comparison import check_comparable, comparison_table
from terrakin.analysis.posterior import build_problem
from terrakin.analysis.sampling import sample_run
from terrakin.analysis.tabulate import tabulate
from terrakin.errors import InputError
from terrakin.executor import Workers, check_jobs, open_workers
from terrakin.genotypes.counts import AlleleCounts
from terrakin.landscape.terms.base import Term
from terrakin.likelihoods.counts.model_choice import n_tasks
from terrakin.likelihoods.counts.problem import Problem
from terrakin.likelihoods.counts.sampler.compilation import compile_kernels, load_kernels
from terrakin.likelihoods.counts.sampler.warmup import dispersed_parameters
from terrakin.mcmc.ensemble import Track
from terrakin.model.priors import Priors
from terrakin.output import bundle
from terrakin.result import Result
from terrakin.samples.samples import Samples
from terrakin.settings import Settings, whole_number
from terrakin.storage import store
from terrakin.storage.folder import check_free, claim, lock
from terrakin.study import Study, prepare
from terrakin.terminal import Reporter

_COMPILING = "Compiling the sampler for this processor. This happens once, and takes some seconds."


def fit(
    counts: AlleleCounts,
    samples: Samples | str | Path | pd.DataFrame,
    terms: Sequence[Term] = (),
    *,
    distance: Term | None = None,
    drop_unmeasured: bool = False,
    model: str = Settings.model,
    covariance: str = Settings.covariance,
    priors: Priors | None = None,
    delta: float = Settings.delta,
    chains: int = Settings.chains,
    seed: int = Settings.seed,
    min_draws: int = Settings.min_draws,
    max_draws: int = Settings.max_draws,
    jobs: int | None = None,
    scheduler: Any = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Result:
    """Estimate how much each term isolates populations (Bradburd, Ralph & Coop 2013).

    Samples until every quantity has R-hat <= 1.01 and bulk and tail ESS >= 400, or until `max_draws`.

    Parameters
    ----------
    counts, samples, terms, distance, drop_unmeasured : the data, as for `prepare`.
    model : "beta-binomial", which gives each population an F_k, or "binomial".
    covariance : "additive", as in the paper, or "euclidean", as in BEDASSLE from version 1.3.
    priors : the paper's by default.
    delta : the nugget; it keeps populations at one site apart.
    chains : how many chains run, each from its own random start.
    seed : fixes every draw, whatever `jobs` and `scheduler` are.
    min_draws, max_draws : the fewest and most draws a chain, after warm-up.
    jobs : how many local processes to use; by default one a core.
    scheduler : the address of a Dask scheduler, or a `distributed.Client`, to use instead.
    out : a folder for checkpoints and the results. Without it nothing is written until `Result.save`.
    overwrite : whether terrakin's own files in `out` may be replaced.
    progress : whether to show a progress bar and an estimate of the time.

    Returns
    -------
    Result
        Check its `converged`. A run that did not converge also issues a `TerrakinWarning`.
    """
    settings = Settings(
        model=model,
        covariance=covariance,
        priors=Priors() if priors is None else priors,
        delta=delta,
        chains=chains,
        seed=seed,
        min_draws=min_draws,
        max_draws=max_draws,
    )
    check_jobs(jobs, scheduler)
    folder = None if out is None else Path(out)
    if folder:
        check_free(folder, bundle.FILES, overwrite=overwrite)
    study = prepare(counts, samples, terms, distance=distance, drop_unmeasured=drop_unmeasured)
    return start(
        study, settings, folder, overwrite=overwrite, jobs=jobs, scheduler=scheduler, progress=progress
    )


def compare(
    result: Result, *, jobs: int | None = None, scheduler: Any = None, progress: bool = True
) -> Result:
    """Weigh the evidence for each term of a fitted model, and for overdispersion.

    Each term is tested with all the others in the model. `jobs`, `scheduler` and `progress` are as for `fit`.

    Returns
    -------
    Result
        The same result, with its `comparison` table filled in.
    """
    if not isinstance(result, Result):
        raise InputError(f"compare takes the result of fit or load, not a {type(result).__name__}.")
    check_comparable(result.study)
    problem = build_problem(result.study, result.settings)
    run = store.Run(result.study, result.settings, [], compare=True)
    with _working(run, problem, jobs, scheduler, progress) as (workers, reporter):
        return replace(result, comparison=comparison_table(result, problem, workers, reporter))


def resume(
    folder: str | Path,
    *,
    min_draws: int | None = None,
    max_draws: int | None = None,
    jobs: int | None = None,
    scheduler: Any = None,
    progress: bool = True,
) -> Result:
    """Go on with the run in an output folder, and write its results there. The inputs are not needed.

    An interrupted run gives the draws that it would have given. One that ended without converging gets
    twice its budget, or `max_draws`. One that converged is extended to `min_draws`, and is otherwise
    returned as it is. The other options are as for `fit`.
    """
    folder = Path(folder)
    check_jobs(jobs, scheduler)
    if not (folder / store.CHECKPOINT).is_file():
        raise InputError(f"{folder} holds no run to resume: {store.CHECKPOINT} is not there.")
    with lock(folder):
        run = store.read_checkpoint(folder)
        least, most = run.settings.min_draws, run.settings.max_draws
        if min_draws is not None:
            least = max(least, whole_number(min_draws, "--min-draws", 1))
        if run.outcome:
            drawn, converged = run.outcome
            if converged and least <= drawn and (folder / "summary.json").is_file():
                Reporter(shown=progress).say(
                    f"This run has converged, with {drawn:,} draws a chain. A higher --min-draws extends it."
                )
                return replace(store.load(folder), _tracks=run.tracks)
            least, most = max(least, drawn), most if converged else 2 * most
            if max_draws is not None and whole_number(max_draws, "--max-draws", 1) < drawn:
                raise InputError(f"--max-draws {max_draws} would lose some of the {drawn:,} draws a chain.")
        if max_draws is None:
            max_draws = most if min_draws is None else max(most, least)
        run.settings, run.outcome = replace(run.settings, min_draws=least, max_draws=max_draws), None
        problem = build_problem(run.study, run.settings)
        with _working(run, problem, jobs, scheduler, progress) as (workers, reporter):
            store.write_checkpoint(run, folder)
            return _finish(run, problem, folder, workers, reporter)


def start(
    study: Study,
    settings: Settings,
    folder: Path | None,
    *,
    overwrite: bool,
    jobs: int | None,
    scheduler: Any,
    progress: bool,
    compare: bool = False,
) -> Result:
    """Run a prepared study from the beginning."""
    if compare:
        check_comparable(study)
    problem = build_problem(study, settings)
    run = store.Run(study, settings, [Track() for _ in range(settings.chains)], compare)
    with _working(run, problem, jobs, scheduler, progress) as (workers, reporter):
        if folder is None:
            return _finish(run, problem, None, workers, reporter)
        with claim(folder, bundle.FILES, overwrite=overwrite, inputs=study.sources):
            store.write_checkpoint(run, folder)
            bundle.remove_results(folder)
            return _finish(run, problem, folder, workers, reporter)


@contextmanager
def _working(
    run: store.Run, problem: Problem, jobs: int | None, scheduler: Any, progress: bool
) -> Iterator[tuple[Workers, Reporter]]:
    """Whatever can fail here, such as an address or a start, does so before any file is touched."""
    most = max(run.settings.chains, n_tasks(problem) if run.compare else 0)
    with (
        Reporter(shown=progress).running() as reporter,
        open_workers(jobs, scheduler, most, reporter.say) as workers,
    ):
        if not all(list(workers.run_all([load_kernels] * workers.count))):
            reporter.say(_COMPILING)
            workers.executor.submit(compile_kernels).result()
        dispersed_parameters(problem, np.random.default_rng(0))
        yield workers, reporter


def _finish(
    run: store.Run, problem: Problem, folder: Path | None, workers: Workers, reporter: Reporter
) -> Result:
    rows = sample_run(run, problem, folder, workers, reporter)
    reporter.show("Checking the fit", 1, 1)
    result = replace(tabulate(run.study, run.settings, problem, rows, workers), _tracks=run.tracks)
    if run.compare:
        result = replace(result, comparison=comparison_table(result, problem, workers, reporter))
    if folder:
        reporter.show("Writing the results", 1, 1)
        bundle.write_results(result, folder)
        run.outcome = (rows.shape[1], result.converged)
        store.write_checkpoint(run, folder)
    return result
