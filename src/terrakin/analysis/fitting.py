"""`fit`, `compare` and `resume`."""

import importlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from terrakin.analysis import storage
from terrakin.analysis.checks import run_checks, with_checks, without_old_checks
from terrakin.analysis.comparison import ComparisonTasks, comparison_table
from terrakin.analysis.forecast import forecast, sampling_seconds
from terrakin.analysis.inputs import Inputs, priors_of
from terrakin.analysis.model_fit import fit_model, verify
from terrakin.analysis.preview import Preview, clear_preview
from terrakin.analysis.result import (
    FILES,
    RESULT_FILES,
    Result,
    command_line,
    load_fit,
    provenance,
    write_result,
)
from terrakin.analysis.sampling import QUICK_SECONDS, OnForecast, sample_run
from terrakin.analysis.tables import tabulate
from terrakin.ancestry.search import check_wanted
from terrakin.assembly import Model
from terrakin.errors import InputError, TooLittleData
from terrakin.gaussian.fitted import FittedModel
from terrakin.landscape.measure import Layers
from terrakin.landscape.splitting import Breaks
from terrakin.landscape.terms.base import Term, VectorSource
from terrakin.model.mcmc import ChainHistory
from terrakin.model.parameters import COEFFICIENTS
from terrakin.model.priors import Priors
from terrakin.model.settings import Settings, likelihood_class, whole_number
from terrakin.presentation.terminal import showing_progress
from terrakin.runtime.executor import JOBS, Workers, check_jobs, open_workers
from terrakin.runtime.files import adopt, check_closed, check_free, claim, remove, write_config
from terrakin.runtime.keywords import reads_keywords
from terrakin.runtime.locking import lock
from terrakin.runtime.notes import Progress, Status, emit
from terrakin.runtime.threads import open_threads, using_threads
from terrakin.samples.samples import Samples
from terrakin.study import Study


@reads_keywords
def fit(
    counts: Any,
    samples: Samples | str | Path | pd.DataFrame | None = None,
    terms: Sequence[Term] = (),
    *,
    distance: Term | str | None = None,
    habitat: Term | VectorSource | None = None,
    drop_unmeasured: bool = False,
    learn_resistance: Layers = (),
    by: Mapping[str, str] | None = None,
    breaks: Mapping[str, Breaks] | None = None,
    model: str = Settings.model,
    covariance: str = Settings.covariance,
    priors: Priors | None = None,
    delta: float = Settings.delta,
    chains: int = Settings.chains,
    seed: int = Settings.seed,
    min_draws: int = Settings.min_draws,
    max_draws: int = Settings.max_draws,
    lineages: int | None = None,
    jobs: int | None = None,
    scheduler: Any = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = True,
    **options: Any,
) -> Result:
    """Estimate how much each term isolates populations (Bradburd, Ralph & Coop 2013).

    Samples until every quantity has R-hat <= 1.01 and bulk and tail ESS >= 400, or until `max_draws`.

    Parameters
    ----------
    counts : path, AlleleCounts, GenotypeSummary or Study
        The genotypes: anything that `read_counts` reads, or what it or `read_summary` gives. A study, from
        `prepare` or a result, is used as it is, and then takes the place of the sheet and the terms.
    model : str, default "beta-binomial"
        "beta-binomial", which gives each population an F_k; "binomial", which does not; or "gaussian", which
        takes seconds on any number of loci, and reads `counts` from `read_summary` too.
    covariance : str, default "additive"
        "additive", as in the paper, or "euclidean", as in BEDASSLE from version 1.3.
    priors : Priors, optional
        The paper's by default. Like the flag, `prior` takes texts such as "alpha_0=gamma(2,1)".
    delta : float, default 0.001
        The nugget; it keeps populations at one site apart.
    chains : int, default 4
        How many chains run, each from its own random start.
    seed : int, default 0
        Fixes every draw, whatever `jobs` and `scheduler` are.
    min_draws : int, default 200
        The fewest draws a chain, after warm-up.
    max_draws : int, default 20000
        The draws a chain at which the run gives up.
    lineages : int, optional
        How many lineages to fit, instead of choosing their number. 1 gives the paper's model.
    jobs : int, optional
        How many local processes to use; by default one a core.
    scheduler : str or distributed.Client, optional
        The address of a Dask scheduler, or a `distributed.Client`, to use instead.
    out : path, optional
        A folder for checkpoints and the results. Without it nothing is written until `Result.save`. A long
        run of a count model first writes the Gaussian model's results to its subfolder `preview`.
    overwrite : bool, default False
        Whether terrakin's own files in `out` may be replaced.
    progress : bool, default True
        Whether to show a progress bar and an estimate of the time.
    **options : keywords
        Any of those of `read_samples` and `read_counts`, such as `crs` or `filters`.

    Returns
    -------
    Result
        Check its `converged`. A run that did not converge also issues a `TerrakinWarning`.

    Examples
    --------
    >>> fitted = tk.fit(counts, "samples.csv", terms, model="gaussian", seed=1)
    >>> list(fitted.effects["term"]), fitted.converged
    (['elevation'], True)
    """
    settings = Settings(
        model=model,
        covariance=covariance,
        priors=priors_of(options, priors) or Priors(),
        delta=delta,
        chains=chains,
        seed=seed,
        min_draws=min_draws,
        max_draws=max_draws,
        lineages=lineages,
    ).check()
    check_jobs(jobs, scheduler)
    folder = None if out is None else Path(out)
    if folder:
        check_free(folder, FILES, overwrite=overwrite)
    options |= {
        "distance": distance,
        "drop_unmeasured": drop_unmeasured,
        "habitat": habitat,
        "learn_resistance": learn_resistance,
    }
    inputs = Inputs.of("fit", counts, samples, terms, by=by, breaks=breaks, **options)
    with showing_progress(progress):
        study = inputs.study(settings, jobs, scheduler)
        return start(study, settings, folder, overwrite=overwrite, jobs=jobs, scheduler=scheduler)


@reads_keywords
def compare(
    result: Any,
    samples: Samples | str | Path | pd.DataFrame | None = None,
    terms: Sequence[Term] = (),
    *,
    jobs: int | None = None,
    scheduler: Any = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = True,
    **options: Any,
) -> Result:
    """Weigh the evidence for each term of a fitted model, and for overdispersion.

    Each term is tested with all the others in the model. A result of an earlier release gains what it
    lacks too: the robust intervals, the decoy test and the influence of each site.

    Parameters
    ----------
    result : Result, or genotypes as for `fit`
        A result from `fit`, `compare` or `load`. Genotypes are fitted first.
    **options : keywords
        With genotypes, any of those of `fit`.

    Returns
    -------
    Result
        The same result, with its `comparison` table filled in.

    Examples
    --------
    >>> list(tk.compare(result).comparison["term"])
    ['elevation']
    """
    if not isinstance(result, Result):
        work = {"jobs": jobs, "scheduler": scheduler, "progress": progress}
        result, overwrite = fit(result, samples, terms, out=out, overwrite=overwrite, **work, **options), True
    elif samples is not None or terms or options:
        raise InputError("A result keeps its own inputs and model, so compare takes no others with it.")
    elif out is not None:
        check_free(Path(out), FILES, overwrite=overwrite)
    run = storage.Run(result.study, result.settings, [], compare=True, fit=result._fit)
    model = run.model()
    with showing_progress(progress), _working(run, model, jobs, scheduler) as workers:
        model.likelihood.load(workers)
        if "robust_low" not in result.effects:
            result = with_checks(without_old_checks(result), run_checks(model))
        table = comparison_table(result, model, ComparisonTasks(run, None, workers))
    result = replace(result, comparison=table)
    if out is not None:
        result.save(out, overwrite=overwrite)
    return result


@reads_keywords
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
    returned as it is.

    Parameters
    ----------
    folder : path
        The output folder of a run.
    min_draws : int, optional
        Extend each chain to this many draws.
    max_draws : int, optional
        A new budget of draws a chain.

    Returns
    -------
    Result
        With all draws so far.

    Examples
    --------
    >>> tk.resume("results").converged
    True
    """
    folder = Path(folder)
    check_jobs(jobs, scheduler)
    if not (folder / storage.CHECKPOINT).is_file():
        raise InputError(f"{folder} holds no run to resume: {storage.CHECKPOINT} is not there.")
    with showing_progress(progress), lock(folder):
        run = storage.read_checkpoint(folder)
        least, most = run.settings.min_draws, run.settings.max_draws
        if min_draws is not None:
            least = max(least, whole_number(min_draws, "--min-draws", 1))
        if run.outcome:
            drawn, converged = run.outcome
            if converged and least <= drawn and (folder / "summary.json").is_file():
                text = (
                    f"This run has converged, with {drawn:,} draws a chain. A higher --min-draws extends it."
                )
                emit(Status(text))
                return replace(load_fit(folder), _histories=run.histories)
            least, most = max(least, drawn), most if converged else 2 * most
            if max_draws is not None and whole_number(max_draws, "--max-draws", 1) < drawn:
                raise InputError(f"--max-draws {max_draws} would lose some of the {drawn:,} draws a chain.")
        if max_draws is None:
            max_draws = most if min_draws is None else max(most, least)
        if min_draws is not None and min_draws > whole_number(max_draws, "--max-draws", 1):
            raise InputError(f"--min-draws {min_draws} is above --max-draws {max_draws}.")
        run.settings, run.outcome = replace(run.settings, min_draws=least, max_draws=max_draws), None
        if not run.commands:  # format 1 kept the command only with the result
            run.commands = [
                load_fit(folder).provenance["command"] if (folder / storage.RESULT).is_file() else ""
            ]
        run.commands.append(command_line())
        check_closed(folder, RESULT_FILES)
        adopt(folder, storage.CHECKPOINT)  # which was read whole, and whose every draw the next one holds
        model = run.model()
        with _working(run, model, jobs, scheduler) as workers:
            storage.write_checkpoint(run, folder)
            return _finish(run, model, folder, workers)


def start(
    study: Study,
    settings: Settings,
    folder: Path | None,
    *,
    overwrite: bool,
    jobs: int | None,
    scheduler: Any,
    compare: bool = False,
    fitted: Callable[[Study, Settings], Model] = fit_model,
) -> Result:
    """Run a prepared study from the beginning. `fitted` gives its model."""
    check_wanted(settings.lineages, len(study.sites))
    study = replace(study, counts=likelihood_class(settings.model).keep(study.counts))
    emit(Progress("starting", "Fitting the Gaussian model"))
    with using_threads(jobs):
        try:
            model = fitted(study, settings)
        except TooLittleData:
            if study.distance._surface:
                raise
            model = Model.of(study, settings)  # a count model may still be sampled
    study, histories = model.study, [ChainHistory() for _ in range(settings.chains)]
    run = storage.Run(
        study, model.settings, histories, compare, commands=[command_line()], fit=model.fitted.state()
    )
    with _working(run, model, jobs, scheduler) as workers:
        if model.likelihood.needs_every_locus:  # so that the user need not wait for minutes to hear of it
            emit(*(Status(note.text) for note in model.likelihood.notes()))
        if (expected := forecast(study, model, settings.chains, workers.count)).is_long:
            emit(Status(expected.text))
        if folder is None:
            return _finish(run, model, None, workers)
        with claim(folder, FILES, overwrite=overwrite, inputs=study.sources):
            storage.write_checkpoint(run, folder)
            remove(folder, RESULT_FILES)  # so that no earlier result is taken for this run's
            clear_preview(folder)
            write_config(folder)
            return _finish(run, model, folder, workers)


def extend(result: Result, max_draws: int, *, jobs: int | None, scheduler: Any) -> Result:
    """Go on with the chains of a result that did not converge, without a folder."""
    assert result._histories
    settings, compare = replace(result.settings, max_draws=max_draws), result.comparison is not None
    commands = [result.provenance["command"], *result.provenance["resumed_by"], command_line()]
    run = storage.Run(result.study, settings, result._histories, compare, commands=commands, fit=result._fit)
    model = run.model()
    with _working(run, model, jobs, scheduler) as workers:
        return _finish(run, model, None, workers)


@contextmanager
def _working(run: storage.Run, model: Model, jobs: int | None, scheduler: Any) -> Iterator[Workers]:
    """Whatever can fail here, such as an address or a start, does so before any file is touched."""
    emit(Progress("starting", "Finding where to start"))
    check_jobs(jobs, scheduler)
    likelihood, chains = model.likelihood, run.settings.chains
    with using_threads(jobs), ExitStack() as stack:
        most = max(chains, likelihood.comparison_tasks() if run.compare else 0)
        if scheduler is None and run.histories and likelihood.suits_threads:
            workers = stack.enter_context(open_threads(chains))
        else:
            n_coefficients = len(model.fitted.covariance.layers)
            is_quick = not run.histories and not likelihood.needs_every_locus
            if jobs is None and (
                is_quick or chains * likelihood.seconds_a_chain(n_coefficients) < QUICK_SECONDS
            ):
                most = 1
            workers = stack.enter_context(open_workers(jobs, scheduler, most))
        likelihood.check()
        yield workers


def _finish(run: storage.Run, model: Model, folder: Path | None, workers: Workers) -> Result:
    """Sample, with a preview first if that will take long, and write the results in any folder."""
    # The checks need no draws, so the run takes over those of its preview.
    checked = dict[FittedModel, Any]()

    def sample_preview(own: storage.Run, gaussian: Model) -> Result:
        with _working(own, gaussian, JOBS.get(), None) as threads:
            return _sampled(own, gaussian, None, threads, checked)

    preview = Preview(run, model, folder, sample_preview)
    preview.offer(sampling_seconds(model, run.settings.chains, workers.count))
    model.likelihood.load(workers)
    result = _sampled(run, model, folder, workers, checked, preview.offer)
    if folder:
        emit(Progress("writing", "Writing the results"))
        write_result(result, folder)
        run.outcome, run.compared = (result.posterior.sizes["draw"], result.converged), {}
        storage.write_checkpoint(run, folder)
    return result


def _sampled(
    run: storage.Run,
    model: Model,
    folder: Path | None,
    workers: Workers,
    checked: dict[FittedModel, Any],
    on_forecast: OnForecast = lambda _: None,
) -> Result:
    """Sample, check and compare. `folder` takes the checkpoints, and `checked` keeps each fit's checks."""
    while True:
        draws = sample_run(run, model, folder, workers, on_forecast)
        study, notes = verify(
            run.study, np.vstack(list(model.variables(draws).get(COEFFICIENTS, draws[..., :0])))
        )
        if notes is not None:
            break
        emit(Status("The resistance distances need more solves where the posterior lies. Sampling again."))
        run.study, run.histories = study, [ChainHistory() for _ in run.histories]
        model = Model.of(study, run.settings, **(run.fit or {}) | {"stored": None})
        run.fit = run.fit and model.fitted.state()
    emit(Progress("checking", "Checking the fit"))
    seed = run.settings.seed
    wait = model.likelihood.predict(np.vstack(list(draws))[:, : model.n_parameters], seed, workers)
    # This process has work of its own while the workers predict.
    if model.fitted not in checked:
        checked[model.fitted] = run_checks(model)
    if folder:
        importlib.import_module("terrakin.presentation.fit_output")  # which is slow
    result = tabulate(study, run.settings, model, draws, wait(), provenance(run.commands))
    result = replace(result, notes=(*result.notes, *notes), _histories=run.histories, _fit=run.fit)
    result = with_checks(result, checked[model.fitted])
    if run.compare:
        tasks = ComparisonTasks(run, folder, workers, draws.shape[1])
        result = replace(result, comparison=comparison_table(result, model, tasks))
    return result
