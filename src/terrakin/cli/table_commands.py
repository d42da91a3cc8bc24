"""The commands `counts` and `distances`, which write the inputs as plain tables."""

import re
from dataclasses import replace
from pathlib import Path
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
from terrakin.cli.term_options import TermOptions
from terrakin.errors import InputError
from terrakin.runtime.notes import emit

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
    """Write allele counts and sample sizes as tables of populations by loci.

    \b
    terrakin counts snps.vcf samples.csv --out tables
    """
    import pandas as pd

    from terrakin.runtime.files import check_free, claim, staging
    from terrakin.text.csv_file import write_csv

    check_free(out, _FILES, overwrite=overwrite)  # before the long read, which bad input may still stop
    genotypes, samples = sort_arguments(genotypes, samples)
    sheet = None
    # Counting needs no coordinates, so a file's own populations will do.
    if samples is not None or replace(sample_options, exclude=None) != SampleOptions():
        sheet = genotype_options.read_sheet(genotypes, samples, sample_options)
        emit(*sheet.notes)
    exclude = None if sheet else sample_options.exclude
    result = genotype_options.read(genotypes, sheet, seed, default_max_loci="all", exclude=exclude)
    emit(*result.notes)
    populations = pd.Index(result.populations, name="population")
    inputs = (*result.sources, *(sheet.sources if sheet else ()))
    with claim(out, _FILES, overwrite=overwrite, inputs=inputs), staging(out, _FILES) as stage:
        for name, values in zip(_FILES, (result.allele_counts, result.sample_sizes), strict=True):
            write_csv(pd.DataFrame(values, populations, list(result.loci)), stage / name, index=True)
    console.print(f"Wrote {out / _FILES[0]} and {out / _FILES[1]}.")


_PLAIN_NAME = re.compile(r"\w[\w .+-]{0,50}")
_WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d) *(\..*)?", re.IGNORECASE)


def _file_names(names: list[str]) -> list[str]:
    """Give NAME.csv for each name, changed only where some system could not hold it."""
    from terrakin.text.names import distinct, slug

    stems = [name if _PLAIN_NAME.fullmatch(name) else slug(name) or "term" for name in names]
    stems = [f"term_{stem}" if _WINDOWS_DEVICE.fullmatch(stem) else stem for stem in stems]
    # A name that needs no change keeps its file, whatever the others turn into.
    order = sorted(range(len(names)), key=lambda i: stems[i] != names[i])
    unique = dict(zip(order, distinct(stems[i] for i in order), strict=True))
    return [f"{unique[i]}.csv" for i in range(len(names))]


@with_groups
def distances(
    samples: Annotated[
        Path, typer.Argument(metavar="SAMPLES", help="A table or point layer of samples or populations.")
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write to.")],
    sample_options: SampleOptions,
    term_options: TermOptions,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace these files in DIR.")] = False,
) -> None:
    """Write the distances between the sites as square tables.

    They are geographic.csv and any habitat.csv, in km, and NAME.csv for each term.

    \b
    terrakin distances samples.csv --habitat sea --out tables
    """
    from terrakin.landscape.distance import GEOGRAPHIC
    from terrakin.landscape.measure import measure_landscape
    from terrakin.landscape.sites import Sites, measure_geodesic
    from terrakin.landscape.terms.combined import with_combinations
    from terrakin.runtime.files import check_free, claim, staging
    from terrakin.text.csv_file import write_csv

    terms, keywords = term_options.build()
    if keywords["learn_resistance"] or keywords["by"] or keywords["breaks"]:
        raise InputError(
            "--learn-resistance, --by and --breaks need genotypes. Use them with `terrakin run`."
        )
    replacement = keywords["distance"] or keywords["habitat"]
    files = _file_names([GEOGRAPHIC, *(x.name for x in [replacement, *with_combinations(terms, None)] if x)])
    check_free(out, files, overwrite=overwrite)
    sheet = sample_options.read(samples)._without_waiting()
    emit(*sheet.notes)
    landscape = measure_landscape(sheet, terms, **keywords)
    emit(*landscape.notes)
    measured = [landscape.distance, *landscape.terms]
    if replacement is not None:
        left_out = sheet.sites.index.difference(landscape.populations)
        measured.insert(0, measure_geodesic(Sites.of(sheet, left_out)))
    inputs = (*landscape.sources, *sheet.sources)
    with claim(out, files, overwrite=overwrite, inputs=inputs), staging(out, files) as stage:
        for distance, file in zip(measured, files, strict=True):
            write_csv(distance.matrix.rename_axis(index="population"), stage / file, index=True)
    for distance, file in zip(measured, files, strict=True):
        console.print(f"Wrote {out / file}: {distance.name} ({distance.unit}).")
