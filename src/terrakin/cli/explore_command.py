"""The command `explore`."""

from typing import Annotated

import typer

from terrakin.cli.groups import with_groups
from terrakin.cli.input_options import (
    GenotypeFiles,
    GenotypeOptions,
    SampleOptions,
    SheetFile,
    sort_arguments,
)
from terrakin.cli.printing import console
from terrakin.cli.run_commands import Destination, Reporting, print_closing, reporting_work
from terrakin.cli.term_options import HabitatOptions
from terrakin.runtime.notes import emit


@with_groups
def explore(
    *,
    genotypes: GenotypeFiles = None,
    samples: SheetFile = None,
    to: Destination,
    rarefy: Annotated[
        int | None,
        typer.Option(metavar="N", help="Compare richness at this many alleles.", show_default=False),
    ] = None,
    jobs: Annotated[
        int | None, typer.Option(metavar="N", help="Cores to use. Default: all.", show_default=False)
    ] = None,
    reporting: Reporting,
    sample_options: SampleOptions,
    genotype_options: GenotypeOptions,
    habitat_options: HabitatOptions,
) -> None:
    """Take a first look: diversity, structure, a table for conservation, and samples that look wrong.

    \b
    terrakin explore snps.vcf samples.csv --out first-look
    """
    from terrakin.analysis import exploring

    with reporting_work(reporting, to.out) as (lines, working):
        keywords = genotype_options.of_every_locus("explore")
        exploring.Exploration._check_folder(to.out, overwrite=to.overwrite)
        genotypes, samples = sort_arguments(genotypes, samples)
        sheet = genotype_options.read_sheet(genotypes, samples, sample_options)
        emit(*sheet.notes)
        with working():
            found = exploring.explore(
                genotypes,
                sheet,
                habitat=habitat_options.build(),
                rarefy=rarefy,
                jobs=jobs,
                out=to.out,
                overwrite=to.overwrite,
                progress=False,
                **keywords,
            )
        emit(*(note for note in found._survey.notes if note not in sheet.notes))
        console.print()
        print_closing(repr(found).split("\n"), found.notes, found._survey, [], to.out, lines)
