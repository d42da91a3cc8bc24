"""The commands `run`, `compare` and `check`, and what all commands that write a report share."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from terrakin.cli.config import amended
from terrakin.cli.groups import with_groups
from terrakin.cli.input_options import (
    GenotypeFiles,
    GenotypeOptions,
    SampleOptions,
    SheetFile,
    sort_arguments,
)
from terrakin.cli.model_options import ModelOptions, WorkOptions
from terrakin.cli.printing import JsonLines, console, json_lines, json_object, print_error
from terrakin.cli.term_options import TermOptions
from terrakin.errors import InputError
from terrakin.model.settings import PREPARATIONS, likelihood_class
from terrakin.runtime.files import CONFIG_TEXT, is_unfinished
from terrakin.runtime.keywords import flag
from terrakin.runtime.notes import emit, info, name_some

if TYPE_CHECKING:
    from collections.abc import Callable, Sequence
    from contextlib import AbstractContextManager

    from terrakin.analysis.result import Result
    from terrakin.genotypes.counts import AlleleCounts
    from terrakin.genotypes.genome import Genome
    from terrakin.genotypes.summary import GenotypeSummary
    from terrakin.model.settings import Settings
    from terrakin.presentation.rasters import StyledMap
    from terrakin.runtime.notes import Note
    from terrakin.samples.samples import Samples
    from terrakin.study import AnyStudy, Study

NOT_CONVERGED, INTERRUPTED = 3, 130
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace terrakin's own files in DIR.")]


def _has_many_alleles(study: "Study") -> bool:
    return getattr(study.counts, "multiallelic", False)


@dataclass(frozen=True, kw_only=True)
class Inputs:
    """The data of an analysis."""

    genotypes: GenotypeFiles = None
    samples: SheetFile = None
    term_options: TermOptions
    sample_options: SampleOptions
    genotype_options: GenotypeOptions

    def _open(self) -> "tuple[list[Path], Samples, Callable[[AlleleCounts | GenotypeSummary], Study]]":
        """The genotype files, the sheet, and a function that measures the terms and says what was read."""
        from terrakin.genotypes.summary import summarised
        from terrakin.study import prepare

        terms, keywords = self.term_options.build()
        genotypes, samples = sort_arguments(self.genotypes, self.samples)
        sheet = self.genotype_options.read_sheet(genotypes, samples, self.sample_options)
        emit(*sheet.notes)

        def measure(counts: "AlleleCounts | GenotypeSummary") -> "Study":
            emit(*counts.notes)
            study = prepare(counts, sheet, terms, **keywords)
            n_loci = (summarised(study.counts) if _has_many_alleles(study) else study.counts).n_loci
            emit(*(note for note in study.notes if note not in (*sheet.notes, *counts.notes)))
            names = ", ".join(f"{term.name} ({term.unit})" for term in study.terms) or "none"
            if surface := study.distance._surface:
                names += f". Layers of resistance: {', '.join(surface.layers)}"
            console.print(f"Using {len(study.sites):,} populations and {n_loci:,} loci. Terms: {names}.")
            return study

        return genotypes, sheet, measure

    def read(self, work: WorkOptions, seed: int, *, every_locus: bool) -> "Study":
        """Read everything, and say what was read. Unless `every_locus` is needed, a summary is streamed."""
        (genotypes, sheet, measure), options = self._open(), self.genotype_options
        if every_locus:
            return measure(options.read(genotypes, sheet, seed))
        return measure(options.read_summary(genotypes, sheet, seed, work.jobs, work.scheduler))

    def read_genome(self, work: WorkOptions, verb: str) -> "tuple[Study | None, Genome, Samples]":
        """The same, for a command that goes through the loci again.

        `analyse` does without a study of too few sites.
        """
        from terrakin.analysis import inputs
        from terrakin.study import FEWEST_POPULATIONS

        keywords = self.genotype_options.of_every_locus(verb)
        genotypes, sheet, measure = self._open()
        genome, _ = inputs.Inputs.of(verb, genotypes, sheet, **keywords).genome()
        if verb == "analyse" and genome.n_populations < FEWEST_POPULATIONS:
            return None, genome, sheet
        return measure(genome.summary(work.jobs, work.scheduler)), genome, sheet


@dataclass(frozen=True)
class Destination:
    """The output folder."""

    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")]
    overwrite: Overwrite = False


@dataclass(frozen=True)
class Reporting:
    """How a run tells of its progress."""

    progress: Annotated[
        str, typer.Option(metavar="bar|json", help="json prints an object a line, for programs.")
    ] = "bar"


@contextmanager
def _stopping_on_request() -> Iterator[None]:
    """Treat a request to end, as from QGIS or a cluster's scheduler, like Ctrl-C."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def print_closing(
    summary: list[str],
    notes: "Sequence[Note]",
    study: "AnyStudy",
    rasters: "Sequence[StyledMap]",
    folder: Path,
    lines: JsonLines | None,
    **more: Any,
) -> None:
    """End any analysis with its summary, its warnings and the files to open. `more` is for programs."""
    from terrakin.presentation.project import PROJECT, listed_layers

    for line in summary:
        console.print(line)
    told = [x for x in notes if x.text in (summary if x.level == "warning" else " ".join(summary))]
    emit(*(note for note in notes if note not in study.notes and note not in told))
    if earlier := sum(note.level == "warning" for note in study.notes):
        console.print(f"Warnings about the inputs: {earlier}. The report repeats them.")
    console.print(f"\nOpen {folder / 'report.html'} in a browser, and {folder / PROJECT} in QGIS.")
    if lines:
        layers = listed_layers(study, rasters, folder)
        lines.write("Done", stage="done", fraction=1.0, **more, summary=summary, layers=layers)


@contextmanager
def reporting_work(
    reporting: Reporting, folder: Path, *, resumes: bool = False
) -> "Iterator[tuple[JsonLines | None, Callable[[], AbstractContextManager[None]]]]":
    """Yield the writer of JSON, if one is wanted, and a context for the long work, which Ctrl-C may end."""
    from terrakin.analysis.storage import CHECKPOINT
    from terrakin.presentation.terminal import showing_progress

    @contextmanager
    def working() -> Iterator[None]:
        try:
            with _stopping_on_request(), showing_progress(not lines):
                yield
        except KeyboardInterrupt:
            saved = resumes and ((folder / CHECKPOINT).exists() or is_unfinished(folder))
            print_error(text := "Interrupted." + (f" To go on: terrakin resume {folder}" if saved else ""))
            if lines:
                lines.write(text, stage="interrupted", level="error")
            raise typer.Exit(INTERRUPTED) from None

    if reporting.progress not in ("bar", "json"):
        raise InputError(f"--progress must be bar or json, not {reporting.progress!r}.")
    with json_lines(reporting.progress == "json") as lines:
        yield lines, working


def report(
    read: "Callable[[], Callable[[], Result]]", folder: Path, reporting: Reporting, *, resumes: bool = True
) -> None:
    """Read, do the work that this gives, and print the closing summary or, after Ctrl-C, the way on."""
    from terrakin.presentation.findings import summary_lines
    from terrakin.presentation.rasters import rasters_of

    with reporting_work(reporting, folder, resumes=resumes) as (lines, working):
        work = read()
        with working():
            result = work()
        console.print()
        print_closing(
            summary_lines(result),
            result.notes,
            result.study,
            rasters_of(result),
            folder,
            lines,
            converged=result.converged,
        )
    if not result.converged:
        raise typer.Exit(NOT_CONVERGED)


def _read(inputs: Inputs, settings: "Settings", work: WorkOptions) -> "Study":
    return inputs.read(work, settings.seed, every_locus=likelihood_class(settings.model).needs_every_locus)


def fit_inputs(
    inputs: Inputs,
    to: Destination,
    model: ModelOptions,
    work: WorkOptions,
    reporting: Reporting,
    *,
    compare: bool,
) -> None:
    """Check the options, read the inputs, sample and write."""
    from terrakin.runtime.executor import check_jobs, starting_early

    def read() -> "Callable[[], Result]":
        from terrakin.analysis.fitting import start
        from terrakin.analysis.result import FILES
        from terrakin.runtime.files import check_free

        settings = model.build()
        check_jobs(work.jobs, work.scheduler)
        check_free(to.out, FILES, overwrite=to.overwrite)
        study = _read(inputs, settings, work)
        return partial(
            start, study, settings, to.out, overwrite=to.overwrite, compare=compare, **asdict(work)
        )

    with ExitStack() as stack:
        if model.model in PREPARATIONS and work.scheduler is None and min(model.chains, work.jobs or 2) > 1:
            stack.enter_context(starting_early(work.jobs, model.chains, PREPARATIONS[model.model]))
        report(read, to.out, reporting)


@with_groups
def run(
    inputs: Inputs,
    destination: Destination,
    model_options: ModelOptions,
    work_options: WorkOptions,
    reporting: Reporting,
) -> None:
    """Estimate how much each variable isolates populations, and map F_k.

    \b
    terrakin run snps.vcf samples.csv --raster height=dem.tif --out results
    terrakin run genome.bed samples.csv --barrier river=river.shp \\
        --model gaussian --out results
    """
    fit_inputs(inputs, destination, model_options, work_options, reporting, compare=False)


def _compare_again(folder: Path, to: Destination, work: WorkOptions) -> "Result":
    from terrakin.analysis import fitting
    from terrakin.analysis.result import load_fit

    return fitting.compare(load_fit(folder), progress=False, **asdict(to), **asdict(work))


@with_groups
def compare(
    inputs: Inputs,
    *,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The folder for the results. Default: a finished run's own."),
    ] = None,
    overwrite: Overwrite = False,
    model_options: ModelOptions,
    work_options: WorkOptions,
    reporting: Reporting,
) -> None:
    """Do all that run does, and say which variables the data support.

    Given the folder of a finished run, it judges that run.

    \b
    terrakin compare snps.vcf samples.csv --raster height=dem.tif --out results
    terrakin compare results
    """
    folder = None if inputs.genotypes else inputs.samples
    if folder is None or not folder.is_dir():
        if out is None:
            raise InputError("Give --out, the folder for the results, or else the folder of a finished run.")
        return fit_inputs(
            inputs, Destination(out, overwrite), model_options, work_options, reporting, compare=True
        )
    options = (inputs.term_options, inputs.sample_options, inputs.genotype_options, model_options)
    if given := [
        flag(name) for each in options for name, x in vars(each).items() if x != getattr(type(each), name)
    ]:
        raise InputError(f"A finished run keeps its own inputs and model. Leave out {name_some(given)}.")
    CONFIG_TEXT.set(amended(folder, "compare"))
    to = Destination(folder, True) if out is None else Destination(out, overwrite)
    report(lambda: partial(_compare_again, folder, to, work_options), to.out, reporting, resumes=False)


def _depths(study: "Study") -> dict[str, dict[str, float]] | None:
    if (table := study.counts.depths) is None:
        return None
    by = {"samples": "sample", "sites": "population"}
    return {
        name: {str(k): round(x, 2) for k, x in table.groupby(column)["depth"].mean().items()}
        for name, column in by.items()
    }


@with_groups
def check(
    inputs: Inputs,
    model_options: ModelOptions,
    work_options: WorkOptions,
    json: Annotated[bool, typer.Option("--json", help="Print one JSON object, for programs.")] = False,
) -> None:
    """Read your files, and say what a run would use and how long it would take.

    \b
    terrakin check snps.vcf samples.csv --raster height=dem.tif
    """
    from terrakin.analysis.forecast import forecast
    from terrakin.assembly import Model
    from terrakin.genotypes.summary import summarised
    from terrakin.runtime.executor import check_jobs
    from terrakin.runtime.threads import available_cores, using_threads

    with json_object(json) as record:
        settings = model_options.build()
        check_jobs(work_options.jobs, work_options.scheduler)
        start = time.monotonic()
        study = _read(inputs, settings, work_options)
        if _has_many_alleles(study) and settings.model == ModelOptions.model:
            study, settings = (
                replace(study, counts=summarised(study.counts)),
                replace(settings, model="gaussian"),
            )
            emit(
                info(
                    "These loci have many alleles. explore, lineages, migration, scan and analyse take them "
                    "as they are, and run and compare need --model gaussian. What follows is for that model."
                )
            )
        model, reading = Model.of(study, settings), time.monotonic() - start
        with using_threads(work_options.jobs):
            model.likelihood.check()
            emit(*(own := model.likelihood.notes()))
        warnings = sum(note.level == "warning" for note in (*study.notes, *own))
        megabytes = max(model.likelihood.bytes_a_chain() / 1e6, 1)
        cores = min(work_options.jobs or available_cores(), settings.chains)
        expected = forecast(study, model, settings.chains, cores, reading=reading, may_try=True)
        ready = f"Ready to run, with about {megabytes:,.0f} MB of memory a chain. Warnings: {warnings}."
        console.print(f"{expected.text}\n{ready}")
        record |= {
            "n_populations": len(study.sites),
            "n_loci": study.counts.n_loci,
            "populations": list(study.counts.populations),
            "terms": [{"name": term.name, "kind": term.kind, "unit": term.unit} for term in study.terms],
            "layers": list(study.distance._surface.layers) if study.distance._surface else [],
            "dropped": study.counts.dropped,
            "depths": _depths(study),
            "seconds": expected.seconds,
            "megabytes_a_chain": megabytes,
            "summary": [expected.text, ready],
        }
