"""The commands of the analyses that need no sampling."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from terrakin.cli.groups import with_groups
from terrakin.cli.model_options import LineageCount, WorkOptions
from terrakin.cli.printing import console
from terrakin.cli.run_commands import Destination, Inputs, Reporting, print_closing, reporting_work
from terrakin.runtime.notes import emit

if TYPE_CHECKING:
    from terrakin.analysis.standalone import Standalone

Seed = Annotated[int, typer.Option(metavar="N", help="Fixes the random numbers, and so the answer.")]


def _analyse(
    verb: "Callable[..., Standalone]",
    kind: "type[Standalone]",
    inputs: Inputs,
    to: Destination,
    work: WorkOptions,
    reporting: Reporting,
    **options: Any,
) -> None:
    from terrakin.runtime.executor import check_jobs
    from terrakin.runtime.files import check_free

    with reporting_work(reporting, to.out) as (lines, working):
        check_jobs(work.jobs, work.scheduler)
        check_free(to.out, kind._FILES, overwrite=to.overwrite)
        study = inputs.read(work, options["seed"], every_locus=False)
        with working():
            found = verb(study, jobs=work.jobs, out=to.out, overwrite=to.overwrite, progress=False, **options)
        emit(*(note for note in found._survey.notes if note not in study.notes))
        console.print()
        print_closing(repr(found).split("\n"), found.notes, found._survey, found._rasters(), to.out, lines)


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
    from terrakin.model.settings import Settings

    Settings(seed=seed, lineages=lineages)  # which refuses bad numbers before anything is read
    _analyse(own.lineages, own.Lineages, inputs, to, work_options, reporting, lineages=lineages, seed=seed)


Outline = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        help="The habitat: polygons, or a list of corners. Its settings take the name outline.",
    ),
]


def outline_settings(inputs: Inputs) -> tuple[Inputs, dict[str, str]]:
    """Take those such as --layer outline=land from among the terms' settings."""
    found, rest = dict[str, str](), dict[str, Any]()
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

    inputs, settings = outline_settings(inputs)
    _analyse(
        own.migration,
        own.Migration,
        inputs,
        to,
        work_options,
        reporting,
        outline=outline,
        seed=seed,
        **settings,
    )
