"""The `counts` command."""

from pathlib import Path
from typing import Annotated

import typer

from terrakin.cli.genotype_options import GenotypeFiles, GenotypeOptions, SheetFile, sort_arguments
from terrakin.cli.groups import with_groups
from terrakin.cli.printing import console
from terrakin.cli.sample_options import SampleOptions
from terrakin.events import emit

_FILES = ("counts.csv", "sizes.csv")


@with_groups
def counts(
    *,
    genotypes: GenotypeFiles = None,
    samples: SheetFile = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the two tables.")],
    seed: Annotated[int, typer.Option(min=0, help="Chooses the loci that --max-loci keeps.")] = 0,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the tables if they exist.")] = False,
    sample_options: SampleOptions,
    genotype_options: GenotypeOptions,
) -> None:
    """Write allele counts and sample sizes as tables of populations by loci."""
    import pandas as pd

    from terrakin.storage.csv_file import write_csv
    from terrakin.storage.folder import check_free, claim

    check_free(out, _FILES, overwrite=overwrite)  # before the long read, which bad input may still stop
    genotypes, samples = sort_arguments(genotypes, samples)
    sheet = None
    # Counting needs no coordinates, so a file's own populations will do.
    if samples is not None or sample_options != SampleOptions():
        sheet = genotype_options.read_sheet(genotypes, samples, sample_options)
        emit(*sheet.notes)
    result = genotype_options.read(genotypes, sheet, seed, default_max_loci="all")
    emit(*result.notes)
    populations = pd.Index(result.populations, name="population")
    with claim(out, _FILES, overwrite=overwrite, inputs=(*result.sources, *(sheet.sources if sheet else ()))):
        # An interruption must not leave new counts beside old sizes.
        (out / _FILES[1]).unlink(missing_ok=True)
        for name, values in zip(_FILES, (result.allele_counts, result.sample_sizes), strict=True):
            write_csv(pd.DataFrame(values, populations, list(result.loci)), out / name, index=True)
    console.print(f"Wrote {out / _FILES[0]} and {out / _FILES[1]}.")
