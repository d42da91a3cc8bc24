"""The commands `lineages`, `migration`, `scan`, `offset`, `locate` and `analyse`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from terrakin.cli.config import FILE_OR_COLUMN
from terrakin.cli.groups import with_groups
from terrakin.cli.model_options import LineageCount, WorkOptions
from terrakin.cli.printing import console
from terrakin.cli.run_commands import (
    NOT_CONVERGED,
    Destination,
    Inputs,
    Reporting,
    print_closing,
    reporting_work,
)
from terrakin.errors import InputError
from terrakin.model.settings import Settings
from terrakin.runtime.notes import emit

if TYPE_CHECKING:
    from terrakin.analysis.standalone import Standalone
    from terrakin.study import Study

Seed = Annotated[int, typer.Option(metavar="N", help="Fixes the random numbers, and so the answer.")]


def _analyse(
    kind: "type[Standalone]",
    to: Destination,
    work: WorkOptions,
    reporting: Reporting,
    read: "Callable[[], tuple[Study | None, Callable[..., Standalone]]]",
) -> None:
    """`read` gives the study, and the verb with all its arguments but those of the work and the folder."""
    from terrakin.presentation.rasters import rasters_of
    from terrakin.runtime.executor import check_jobs

    resumes = kind._NAME == "analyse"
    with reporting_work(reporting, to.out, resumes=resumes) as (lines, working):
        check_jobs(work.jobs, work.scheduler)
        kind._check_folder(to.out, overwrite=to.overwrite)
        study, verb = read()
        with working():
            found = verb(jobs=work.jobs, out=to.out, overwrite=to.overwrite, progress=False)
        emit(*(note for note in found._survey.notes if not study or note not in study.notes))
        console.print()
        print_closing(repr(found).split("\n"), found.notes, found._survey, rasters_of(found), to.out, lines)
    if not getattr(found, "converged", True):
        raise typer.Exit(NOT_CONVERGED)


@with_groups
def lineages(
    inputs: Inputs,
    to: Destination,
    work_options: WorkOptions,
    reporting: Reporting,
    lineages: LineageCount = None,
    seed: Seed = 0,
) -> None:
    """Find each site's shares of ancestry, allowing for isolation by distance.

    \b
    terrakin lineages snps.vcf samples.csv --out lineages
    """
    from terrakin.analysis import lineage_search as own

    Settings(seed=seed, lineages=lineages)  # which refuses bad numbers before anything is read

    def read() -> Any:
        study = inputs.read(work_options, seed, every_locus=False)
        return study, partial(own.lineages, study, lineages=lineages, seed=seed)

    _analyse(own.Lineages, to, work_options, reporting, read)


Outline = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        help="The area to map, as polygons or a list of corners. Its settings take the name outline.",
    ),
]


def outline_settings(inputs: Inputs) -> tuple[Inputs, dict[str, Any]]:
    """Take those such as --layer outline=land from among the terms' settings."""
    found, rest = dict[str, Any](), dict[str, Any]()
    for name in ("layer", "layer_crs", "select"):
        given = getattr(inputs.term_options, name) or []
        if own := [x.removeprefix("outline=") for x in given if x.startswith("outline=")]:
            found[name] = own[-1]
        rest[name] = [x for x in given if not x.startswith("outline=")] or None
    return replace(inputs, term_options=replace(inputs.term_options, **rest)), found


@with_groups
def migration(
    inputs: Inputs,
    to: Destination,
    work_options: WorkOptions,
    reporting: Reporting,
    outline: Outline = None,
    seed: Seed = 0,
) -> None:
    """Map where gene flow is low or high. It needs no layers.

    \b
    terrakin migration snps.vcf samples.csv --outline land.shp --out migration
    """
    from terrakin.analysis import migration_map as own

    def read() -> Any:
        rest, settings = outline_settings(inputs)
        study = rest.read(work_options, seed, every_locus=False)
        return study, partial(own.migration, study, outline=outline, seed=seed, **settings)

    _analyse(own.Migration, to, work_options, reporting, read)


@with_groups
def scan(
    inputs: Inputs,
    to: Destination,
    work_options: WorkOptions,
    reporting: Reporting,
    lineages: LineageCount = None,
    seed: Seed = 0,
) -> None:
    """Find the loci that follow each variable, and those that are more differentiated than the rest.

    \b
    terrakin scan snps.vcf samples.csv --raster rain=rain.tif --out scan
    """
    from terrakin.analysis import locus_scan as own

    def read() -> Any:
        settings = Settings(model="gaussian", seed=seed, lineages=lineages)
        study, genome, _ = inputs.read_genome(work_options, "scan")
        assert study
        return study, partial(own.scan_study, study, genome, settings, scheduler=work_options.scheduler)

    _analyse(own.LocusScan, to, work_options, reporting, read)


def _of_offset(metavar: str | None, text: str, *flags: str) -> Any:
    return typer.Option(
        *flags, metavar=metavar, help=text, rich_help_panel="A changing climate", show_default=False
    )


@dataclass(frozen=True)
class OffsetOptions:
    """The keywords of `offset`, as flags."""

    future: Annotated[
        list[str] | None,
        _of_offset(
            FILE_OR_COLUMN, "A term's future values. Repeat it for more scenarios, or write SCENARIO:NAME."
        ),
    ] = None
    future_scale: Annotated[
        list[str] | None,
        _of_offset("NAME=FACTOR", "What brings a future into the present's unit, such as 0.1."),
    ] = None
    planting: Annotated[
        Path | None, _of_offset("FILE", "Places to find seed for, in place of the sites.")
    ] = None
    all_loci: Annotated[
        bool, _of_offset(None, "With --candidates, do not use those alone.", "--all-loci")
    ] = False


@with_groups
def offset(
    inputs: Inputs,
    offset_options: OffsetOptions,
    to: Destination,
    work_options: WorkOptions,
    reporting: Reporting,
    lineages: LineageCount = None,
    seed: Seed = 0,
) -> None:
    """Say which populations a changing climate will leave behind, and where their seed should come from.

    \b
    terrakin offset snps.vcf samples.csv --combine climate=present/ \\
        --future climate=2070/ --out offset
    """
    from terrakin.analysis import genomic_offset as own

    def read() -> Any:
        if not offset_options.future:
            raise InputError("An offset needs the future of its variables. Give --future NAME=FILE.")
        settings = Settings(model="gaussian", seed=seed, lineages=lineages)
        study, genome, sheet = inputs.read_genome(work_options, "offset")
        assert study
        recorded, futures = own.Futures.read(study, sheet, **vars(offset_options))
        return study, partial(
            own.offset_study, recorded, genome, futures, settings, scheduler=work_options.scheduler
        )

    _analyse(own.Offset, to, work_options, reporting, read)


@with_groups
def locate(
    inputs: Inputs,
    to: Destination,
    work_options: WorkOptions,
    reporting: Reporting,
    lineages: LineageCount = None,
    seed: Seed = 0,
) -> None:
    """Say where the samples that the sheet does not place came from.

    \b
    terrakin locate snps.vcf references.csv --out origins
    """
    from terrakin.analysis import locating as own

    def read() -> Any:
        settings = Settings(model="gaussian", seed=seed, lineages=lineages)
        study, genome, sheet = inputs.read_genome(work_options, "locate")
        assert study
        return study, partial(own.locate_study, study, genome, sheet, settings)

    _analyse(own.Origins, to, work_options, reporting, read)


@with_groups
def analyse(
    inputs: Inputs,
    to: Destination,
    work_options: WorkOptions,
    reporting: Reporting,
    offset_options: OffsetOptions,
    outline: Outline = None,
    lineages: LineageCount = None,
    seed: Seed = 0,
    max_draws: Annotated[
        int, typer.Option(metavar="N", help="Give up after this many draws in each chain.")
    ] = Settings.max_draws,
) -> None:
    """Do a whole study, and tell it in one report with a map.

    It runs explore, lineages, compare, scan and migration. With --future it also runs offset.

    \b
    terrakin analyse snps.vcf samples.csv --raster rain=rain.tif --out study
    """
    from terrakin.analysis import whole_study as own
    from terrakin.landscape.layers.vector_file import VectorSpec

    def read() -> Any:
        settings = Settings(model="gaussian", seed=seed, lineages=lineages, max_draws=max_draws).check()
        rest, of_outline = outline_settings(inputs)
        spec = VectorSpec("outline", outline, **of_outline) if outline else None
        study, genome, sheet = rest.read_genome(work_options, "analyse")
        return study, partial(
            own.analyse_study,
            study,
            genome,
            sheet,
            settings,
            spec,
            vars(offset_options),
            scheduler=work_options.scheduler,
        )

    _analyse(own.Analysis, to, work_options, reporting, read)
