"""Reading genotypes, in any format, into allele counts by population."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import pandas as pd

from terrakin.errors import InputError
from terrakin.genotypes.counting import count_alleles
from terrakin.genotypes.counts import AlleleCounts
from terrakin.genotypes.filters import Filters
from terrakin.genotypes.formats.arrays import ArrayReader
from terrakin.genotypes.formats.common.file_reader import ReadOptions
from terrakin.genotypes.formats.detection import open_readers
from terrakin.genotypes.formats.pooled import TableReader, TableSource
from terrakin.genotypes.join import join_samples
from terrakin.genotypes.labels import select_without_ids, select_without_sheet, without_excluded
from terrakin.genotypes.own_sheet import own_samples, own_table, read_own_sheet, sheet_beside
from terrakin.genotypes.reader import Reader
from terrakin.genotypes.reads import pool_sizes
from terrakin.genotypes.stream import Selection
from terrakin.genotypes.summarising import summarise
from terrakin.genotypes.summary import GenotypeSummary
from terrakin.runtime.executor import check_jobs
from terrakin.runtime.keywords import flag, reads_keywords
from terrakin.runtime.notes import Source, info, name_some
from terrakin.samples.exclusion import Exclusion, Names
from terrakin.samples.samples import Samples, listing_of
from terrakin.samples.sheet import read_samples

_OF_TABLE = ("extra_columns", "loci_columns", "missing_code", "size_column", "table")
_NOT_TABLES = {".vcf", ".bcf", ".bed", ".bim", ".fam", ".ped", ".map", ".pgen", ".pvar", ".psam"}


@reads_keywords
def read_counts(
    genotypes: Any,
    samples: Samples | str | Path | pd.DataFrame | None = None,
    *,
    sizes: TableSource | None = None,
    sample_ids: Sequence[str] | None = None,
    ploidy: int | None = None,
    filters: Filters | None = None,
    max_loci: int | None = 5000,
    seed: int = 0,
    format: str | None = None,
    extra_columns: int | None = None,
    size_column: str | None = None,
    id_pattern: str | None = None,
    loci_columns: str | None = None,
    missing_code: str | float | Sequence[str | float] | None = None,
    table: str | None = None,
    read_depths: bool = False,
    pooled: bool = False,
    bam_list: str | Path | None = None,
    exclude: Names = None,
) -> AlleleCounts:
    """Count alleles by population, matching genotypes with the sample sheet by ID.

    Parameters
    ----------
    genotypes : path, list of paths, DataFrame or array
        A file in any format that the manual lists, or several for the parts of one genome; a table of counts
        with `sizes`; or a NumPy or scikit-allel array of allele numbers, of shape (loci, samples, ploidy) and
        negative where missing, with `sample_ids`.
    samples : Samples, path or DataFrame, optional
        The sample sheet, or anything that `read_samples` reads without options. Without one, the populations
        and coordinates inside the genotype file are used.
    sizes : path or DataFrame, optional
        For a table of counts, the alleles called in each cell.
    sample_ids : sequence of str, optional
        For an array, the ID of each sample.
    ploidy : int, optional
        For a file that does not state it, where it is not 2. It marks an array as dosages, of shape (loci,
        samples).
    filters : Filters, optional
        Which loci, samples and calls to keep.
    max_loci : int or None
        The most loci to keep, spread evenly over those that pass; None keeps all.
    seed : int
        Chooses those loci.
    format : str, optional
        The file's format, such as "structure", where its contents leave a doubt.
    extra_columns : int, optional
        For a STRUCTURE file, the number of columns between the IDs and the first locus.
    size_column : str, optional
        For pools or a table of frequencies, the sheet's column with the number of individuals in each.
    id_pattern : str, optional
        A regular expression whose first group is the part of a genotype's name that is the sheet's ID, or its
        site. The usual folders, suffixes and lane numbers need none.
    loci_columns : str, optional
        For a table, its first and last column of loci, as headings or numbers from 1: "Loc1:Loc12" or "3:26".
    missing_code : str, number or a list of them, optional
        Further codes for a missing allele, such as 999.
    table : str, optional
        The worksheet of a workbook, or the object of an R file, where it holds several sets of genotypes.
    read_depths : bool, default False
        Use a VCF's AD, PL or GL instead of its calls.
    pooled : bool, default False
        Each sample is a pool of `size_column` individuals, and the file holds its reads.
    bam_list : path, optional
        For a beagle file, the list of BAM files that names its samples. One that lies beside it is found.
    exclude : str, path or a list of them, optional
        Samples or sites to leave out, as for `read_samples`.

    Returns
    -------
    AlleleCounts
        With populations in the order of `samples.sites`, and loci in file order.

    Examples
    --------
    >>> tk.read_counts("genotypes.vcf", "samples.csv", max_loci=100).allele_counts.shape
    (24, 100)
    """
    _check_subset(max_loci, seed)
    layout: dict[str, Any] = {"format": format, "extra_columns": extra_columns, "size_column": size_column}
    layout |= {"loci_columns": loci_columns, "missing_code": missing_code, "table": table}
    layout |= {"read_depths": read_depths, "pooled": pooled, "bam_list": bam_list, "exclude": exclude}
    selection = select(genotypes, samples, sizes, sample_ids, ploidy, filters, id_pattern, **layout)
    return count_alleles(selection, max_loci, seed)


@reads_keywords
def read_summary(
    genotypes: Any,
    samples: Samples | str | Path | pd.DataFrame | None = None,
    *,
    sizes: TableSource | None = None,
    sample_ids: Sequence[str] | None = None,
    ploidy: int | None = None,
    filters: Filters | None = None,
    max_loci: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: Any = None,
    format: str | None = None,
    extra_columns: int | None = None,
    size_column: str | None = None,
    id_pattern: str | None = None,
    loci_columns: str | None = None,
    missing_code: str | float | Sequence[str | float] | None = None,
    table: str | None = None,
    read_depths: bool = False,
    pooled: bool = False,
    bam_list: str | Path | None = None,
    exclude: Names = None,
) -> GenotypeSummary:
    """Stream genotypes into the summary that the Gaussian model fits. Memory does not grow with the genome.

    Parameters
    ----------
    max_loci : int, optional
        All loci by default. A number keeps those that `read_counts` would, and makes reads whole counts as it
        does.
    jobs : int, optional
        As for `fit`. Several large files, or the chromosomes of an indexed one, are read side by side.

    Returns
    -------
    GenotypeSummary
        For `fit` with `model="gaussian"`.

    Examples
    --------
    >>> tk.read_summary("genotypes.vcf", "samples.csv").n_loci
    800
    """
    _check_subset(max_loci, seed)
    check_jobs(jobs, scheduler)
    layout: dict[str, Any] = {"format": format, "extra_columns": extra_columns, "size_column": size_column}
    layout |= {"loci_columns": loci_columns, "missing_code": missing_code, "table": table}
    layout |= {"read_depths": read_depths, "pooled": pooled, "bam_list": bam_list, "exclude": exclude}
    selection = select(genotypes, samples, sizes, sample_ids, ploidy, filters, id_pattern, **layout)
    if max_loci is None and not selection.multiallelic:
        return summarise(selection, jobs, scheduler)
    return GenotypeSummary.of(count_alleles(selection, max_loci, seed, check_linkage=False))


@reads_keywords
def read_embedded_samples(
    genotypes: str | Path,
    *,
    format: str | None = None,
    ploidy: int | None = None,
    **options: Any,
) -> Samples:
    """Read the samples, populations and coordinates inside a genotype file, such as a genlight.

    Parameters
    ----------
    genotypes : path
        The file.
    **options : keywords
        As for `read_samples`, such as `crs` or `population_column="none"`; and `extra_columns`,
        `loci_columns`, `missing_code`, `size_column` and `table` as for `read_counts`.

    Returns
    -------
    Samples
        The sheet to give to `read_counts` and `fit`.

    Examples
    --------
    >>> rows = ["id,pop,lat,lon,snp1,snp2", "a,north,41.5,-3.5,0,2", "b,south,39.5,-4.5,1,2"]
    >>> with open("wide.csv", "w") as file:
    ...     print(*rows, sep="\\n", file=file)
    >>> list(tk.read_embedded_samples("wide.csv").sites.index)
    ['north', 'south']
    """
    of_table = {name: options.pop(name, None) for name in _OF_TABLE}
    return read_own_sheet(_paths(genotypes), ReadOptions(format=format, ploidy=ploidy, **of_table), options)


def _check_subset(max_loci: int | None, seed: int) -> None:
    if max_loci is not None and not (isinstance(max_loci, Integral) and max_loci >= 1):
        raise InputError(f"--max-loci must be a whole number from 1 up, or all (None), not {max_loci!r}.")
    if not (isinstance(seed, Integral) and seed >= 0):
        raise InputError(f"--seed must be a whole number from 0 up, not {seed!r}.")


def select(
    genotypes: Any,
    samples: Samples | str | Path | pd.DataFrame | None,
    sizes: TableSource | None = None,
    sample_ids: Sequence[str] | None = None,
    ploidy: int | None = None,
    filters: Filters | None = None,
    id_pattern: str | None = None,
    exclude: Names = None,
    **layout: Any,
) -> Selection:
    """Open the genotypes, and join them to the sample sheet."""
    filters = filters or Filters()
    if samples is not None and not isinstance(samples, Samples):
        samples, exclude = read_samples(samples, defer_faults=True, exclude=exclude), None
    if samples:
        layout["encoding"] = samples._encoding
    if samples and (origin := samples._origin) and _is_source(genotypes, samples):
        layout["of_sheet"] = origin.columns
    elif samples and samples._origin:  # the sheet of one file, for the genotypes of another
        samples = replace(samples, _origin=None)
    readers = _open(genotypes, sizes, sample_ids, ploidy, filters, samples, layout)
    for reader in readers:
        if layout.get("pooled"):
            reader.pooled, reader.reads = True, "pools"
        if reader.reads and filters.drop_relatives:
            raise InputError(
                "--drop-relatives needs called genotypes, and cannot be applied to reads. Leave it out."
            )
        _refuse(filters, reader)
    first = readers[0]
    for reader in readers if len(readers) > 1 else ():
        if (
            (reader.pooled and not reader.reads)
            or reader.multiallelic
            or not reader.has_ids
            or samples is None
            or reader.reads != first.reads
        ):
            raise InputError(
                f"{reader.name} cannot be joined with other genotype files. Give it alone, and then the "
                "sheet."
            )
    if samples is None and first.reads == "pools":
        raise InputError(f"{first.name} holds reads of pools. Give a sheet with each pool's size after it.")
    is_own = samples is None and first.has_coordinates
    if samples is None and not (is_own or first.groupings or first.pooled):
        with suppress(InputError):
            if beside := sheet_beside(first.paths[0], {}):
                return select(genotypes, beside, None, None, ploidy, filters, id_pattern, exclude, **layout)
    try:
        samples = own_samples(first) if is_own else samples
    except InputError:
        # Counting needs no coordinates, so the file's own populations will do.
        if not any(map(any, first.groupings)):
            raise
    if samples is None:
        return without_excluded(select_without_sheet(first, filters), None, Exclusion.of(exclude))
    table = own_table(first) if is_own else None  # before the join changes its IDs and populations
    if samples._origin and not samples._origin.has_popmap:
        rows = dict(zip(listing_of(samples).positions, samples.row_ids, strict=True))
        first.sample_ids = [rows.get(i, f"(row {i + 1})") for i in range(len(first.sample_ids))]
        first.has_ids, first.groupings = True, ()
    more = Exclusion.of(exclude, samples._encoding)
    exclusion = replace(samples._exclusion, names=(*samples._exclusion.names, *more.names))
    selection = without_excluded(_join(readers, samples, filters, id_pattern), samples, exclusion)
    if is_own:
        cautions = (note for note in samples.notes if note.level == "warning")
        return replace(selection, sheet=table, notes=(*selection.notes, *cautions))
    if first.reads != "pools":
        return selection
    if first.pool_sizes is not None and layout.get("size_column") is None:
        alleles = first.pool_sizes[[selection.columns[0][x] for x in selection.populations.index]] * 1.0
        note = info(f"Each pool has as many alleles as its GT in {first.name}. --size-column changes that.")
    else:
        alleles, note = pool_sizes(selection.populations, samples, layout.get("size_column"), ploidy)
    return replace(selection, pool_sizes=alleles, notes=(*selection.notes, note))


def _is_source(genotypes: Any, samples: Samples) -> bool:
    """Tell whether the genotypes are the file that a sheet came out of."""
    paths = _paths(genotypes) if isinstance(genotypes, str | os.PathLike | list) else []
    return len(paths) == 1 and paths[0].is_file() and Source.of(paths[0]) in samples.sources


def _open(
    genotypes: Any,
    sizes: TableSource | None,
    sample_ids: Sequence[str] | None,
    ploidy: int | None,
    filters: Filters,
    samples: Samples | None,
    layout: dict[str, Any],
) -> list[Reader]:
    is_array = hasattr(genotypes, "shape") and not isinstance(genotypes, pd.DataFrame)
    is_table = sizes is not None or isinstance(genotypes, pd.DataFrame)
    if not is_array and sample_ids is not None:
        raise InputError("sample_ids is for genotype arrays only.")
    options = ReadOptions(filters, samples, ploidy=None if is_array else ploidy, **layout)
    if not (is_array or is_table):
        return open_readers(_paths(genotypes), options)
    kind = TableReader if is_table else ArrayReader
    options.check(frozenset({"pooled"} if is_table else ()), kind.description)
    _refuse(filters, kind)
    for name in ("format", "table"):
        if getattr(options, name):
            raise InputError(f"{flag(name)} cannot be applied to {kind.description}. Leave it out.")
    if samples is None:
        raise InputError(f"A sample sheet is needed with {kind.description}.")
    if is_table:
        return [_open_tables(genotypes, sizes, samples)]
    if sample_ids is None and samples.join != "position":
        raise InputError("A genotype array needs sample_ids, to match it with the sample sheet.")
    return [ArrayReader(genotypes, sample_ids, ploidy)]


def _join(readers: list[Reader], samples: Samples, filters: Filters, id_pattern: str | None) -> Selection:
    if len(readers) == 1 and (selection := select_without_ids(readers[0], samples, filters, id_pattern)):
        return selection
    join = join_samples(readers, samples, id_pattern)
    selection = Selection(readers, join.columns, join.populations, filters, notes=join.notes, rows=join.rows)
    return replace(selection, in_sheet=not join.by_site)


def _paths(genotypes: Any) -> list[Path]:
    try:
        paths = [Path(genotypes)] if isinstance(genotypes, str | os.PathLike) else list(map(Path, genotypes))
    except TypeError:
        raise InputError("Genotypes must be a path, a list of paths, an array or a DataFrame.") from None
    if not paths:
        raise InputError("No genotype file was given.")
    return [match for path in paths for match in _expanded(path)]


def _expanded(path: Path) -> list[Path]:
    """The files that a pattern matches, or else the path itself. Windows shells leave that to the program."""
    is_pattern = "*" in path.name and "**" not in path.name
    return (list(path.parent.glob(path.name)) if is_pattern else []) or [path]


def _refuse(filters: Filters, kind: Reader | type[Reader]) -> None:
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
