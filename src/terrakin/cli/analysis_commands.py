"""The commands of the analyses that need no sampling."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

import typer

from terrakin.cli.groups import with_groups
from terrakin.cli.model_options import LineageCount, WorkOptions
from terrakin.cli.printing import console
from terrakin.cli.run_commands import Destination, Inputs, Reporting, print_closing, reporting_work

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
        console.print()
        print_closing(repr(found).split("\n"), found.notes, study, found._rasters(), to.out, lines)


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
