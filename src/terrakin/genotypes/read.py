"""Reading genotypes, in any format, into allele counts by population."""

import os
from collections.abc import Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

import pandas as pd

from terrakin.errors import InputError
from terrakin.executor import check_jobs
from terrakin.genotypes.counting import count_alleles
from terrakin.genotypes.counts import AlleleCounts
from terrakin.genotypes.filters import Filters, flag
from terrakin.genotypes.formats.arrays import ArrayReader
from terrakin.genotypes.formats.count_tables import TableReader, TableSource
from terrakin.genotypes.formats.detection import open_readers
from terrakin.genotypes.join import join_samples, match_names
from terrakin.genotypes.reader import Reader
from terrakin.genotypes.stream import Selection
from terrakin.genotypes.summaries.summarising import summarise
from terrakin.genotypes.summaries.summary import GenotypeSummary
from terrakin.notes import name_some, warn
from terrakin.samples.samples import Samples
from terrakin.samples.sheet import read_samples

_NOT_TABLES = {".vcf", ".bcf", ".bed", ".bim", ".fam", ".ped", ".map", ".pgen", ".pvar", ".psam"}


def read_counts(
    genotypes: Any,
    samples: Samples | str | Path | pd.DataFrame,
    *,
    sizes: TableSource | None = None,
    sample_ids: Sequence[str] | None = None,
    ploidy: int | None = None,
    filters: Filters | None = None,
    max_loci: int | None = 5000,
    seed: int = 0,
) -> AlleleCounts:
    """Count alleles by population, matching genotypes with the sample sheet by ID.

    Parameters
    ----------
    genotypes : a VCF, BCF or PLINK file, or a list of them for parts of one genome; a table of counts
        (a path or DataFrame) with `sizes`; or a NumPy or scikit-allel array of allele numbers, of shape
        (loci, samples, ploidy) and negative where missing, with `sample_ids`.
    samples : the sample sheet, or anything that `read_samples` reads without options.
    sizes : for a table of counts, the alleles called in each cell.
    sample_ids : for an array, the ID of each sample.
    ploidy : marks an array as dosages, of shape (loci, samples).
    filters : which loci, samples and calls to keep.
    max_loci : the most loci to keep, spread evenly over those that pass; None keeps all.
    seed : chooses those loci.

    Returns
    -------
    AlleleCounts
        With populations in the order of `samples.sites`, and loci in file order.
    """
    _check_subset(max_loci, seed)
    return count_alleles(select(genotypes, samples, sizes, sample_ids, ploidy, filters), max_loci, seed)


def read_summary(
    genotypes: Any,
    samples: Samples | str | Path | pd.DataFrame,
    *,
    sizes: TableSource | None = None,
    sample_ids: Sequence[str] | None = None,
    ploidy: int | None = None,
    filters: Filters | None = None,
    max_loci: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: Any = None,
) -> GenotypeSummary:
    """Stream genotypes into the summary that the Gaussian model fits. Memory does not grow with the genome.

    Parameters
    ----------
    genotypes, samples, sizes, sample_ids, ploidy, filters, seed
        As for `read_counts`.
    max_loci : int, optional
        All loci by default. A number keeps those that `read_counts` would.
    jobs, scheduler
        As for `fit`. Several large files, or the chromosomes of an indexed one, are read side by side.

    Returns
    -------
    GenotypeSummary
        For `fit` with `model="gaussian"`.
    """
    _check_subset(max_loci, seed)
    check_jobs(jobs, scheduler)
    selection = select(genotypes, samples, sizes, sample_ids, ploidy, filters)
    if max_loci is None:
        return summarise(selection, jobs, scheduler)
    return GenotypeSummary.of(count_alleles(selection, max_loci, seed, check_linkage=False))


def _check_subset(max_loci: int | None, seed: int) -> None:
    if max_loci is not None and not (isinstance(max_loci, Integral) and max_loci >= 1):
        raise InputError(f"--max-loci must be a whole number from 1 up, or all (None), not {max_loci!r}.")
    if not (isinstance(seed, Integral) and seed >= 0):
        raise InputError(f"--seed must be a whole number from 0 up, not {seed!r}.")


def select(
    genotypes: Any,
    samples: Samples | str | Path | pd.DataFrame,
    sizes: TableSource | None = None,
    sample_ids: Sequence[str] | None = None,
    ploidy: int | None = None,
    filters: Filters | None = None,
) -> Selection:
    """Open the genotypes, and join them to the sample sheet."""
    filters = filters or Filters()
    if not isinstance(samples, Samples):
        samples = read_samples(samples)
    is_array = hasattr(genotypes, "shape") and not isinstance(genotypes, pd.DataFrame)
    if not is_array and (sample_ids is not None or ploidy is not None):
        raise InputError("sample_ids and ploidy are for genotype arrays only.")
    if sizes is not None or isinstance(genotypes, pd.DataFrame):
        _refuse(filters, TableReader)
        return _select_rows(_open_tables(genotypes, sizes, samples), samples, filters)

    readers: list[Reader]
    if is_array:
        _refuse(filters, ArrayReader)
        if sample_ids is None and samples.join != "position":
            raise InputError("A genotype array needs sample_ids, to match it with the sample sheet.")
        readers = [ArrayReader(genotypes, sample_ids, ploidy)]
    else:
        readers = open_readers(_paths(genotypes), filters)
    for reader in readers:
        _refuse(filters, type(reader))
    columns, notes = join_samples(readers, samples)
    populations = samples.members.loc[list(columns[0]), "population"]
    if lost := list(samples.members["population"][lambda p: ~p.isin(populations)].unique()):
        notes.append(warn(f"Left out populations with no genotyped member: {name_some(lost)}."))
    return Selection(readers, columns, populations, filters, notes=tuple(notes))


def _paths(genotypes: Any) -> list[Path]:
    try:
        paths = [Path(genotypes)] if isinstance(genotypes, str | os.PathLike) else list(map(Path, genotypes))
    except TypeError:
        raise InputError("Genotypes must be a path, a list of paths, an array or a DataFrame.") from None
    if not paths:
        raise InputError("No genotype file was given.")
    # Windows shells leave patterns to the program.
    return [
        match
        for path in paths
        for match in ("*" in path.name and "**" not in path.name and list(path.parent.glob(path.name)))
        or [path]
    ]


def _refuse(filters: Filters, kind: type[Reader]) -> None:
    if flags := [flag(name) for name in filters.changed() if name in kind.unusable_filters]:
        raise InputError(
            f"{name_some(flags)} cannot be applied to {kind.description}. Leave that out, or give a VCF."
        )


def _open_tables(counts: Any, sizes: TableSource | None, samples: Samples) -> TableReader:
    if sizes is None:
        raise InputError("A table of counts needs sizes: a table of the alleles called in each cell.")
    if not isinstance(counts, pd.DataFrame):
        counts, *others = _paths(counts)
        if others or Path(counts.name.removesuffix(".gz")).suffix.lower() in _NOT_TABLES:
            raise InputError("--sizes goes with one table of counts. Leave it out for VCF and PLINK files.")
    if samples.join != "id" and not samples.named_populations:
        raise InputError(
            f"{samples.name} has no names to match with the rows of the count table. Add a header and a "
            "column of populations, or name it with --population-column."
        )
    return TableReader(counts, sizes, samples)


def _select_rows(reader: TableReader, samples: Samples, filters: Filters) -> Selection:
    rows = {label.casefold() for label in reader.sample_ids}
    by_sample = samples.members["population"]
    by_population = pd.Series(by_sample.unique(), by_sample.unique())
    populations = max(by_population, by_sample, key=lambda p: sum(x.casefold() in rows for x in p.index))
    kind = "populations" if populations is by_population else "rows"
    columns, notes = match_names(reader.sample_ids, list(populations.index), reader.name, samples.name, kind)
    populations = populations[list(columns)]
    if (pooled := populations.duplicated(keep=False)).any() and not samples.named_populations:
        notes.append(
            warn(
                f"Added together rows of {reader.name} that share coordinates: "
                f"{name_some(populations.index[pooled])}. --population-column keeps them apart."
            )
        )
    return Selection([reader], [columns], populations, filters, kind != "populations", tuple(notes))
