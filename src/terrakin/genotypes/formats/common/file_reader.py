"""A reader that is found by its file or by `--format`, and one that streams a line for each locus."""

import re
from abc import abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from numbers import Integral, Real
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from terrakin.errors import InputError
from terrakin.genotypes.filters import Filters
from terrakin.genotypes.formats.common.delimited import Preview, Rows, warn_of_last_line
from terrakin.genotypes.loci import LocusTable
from terrakin.genotypes.reader import (
    NEED_DEPTHS,
    NEED_INDIVIDUALS,
    NEED_POSITIONS,
    Chunk,
    Reader,
    chunk_length,
)
from terrakin.runtime.keywords import flag
from terrakin.runtime.notes import Note, info, name_some, warn
from terrakin.samples.headings import matching_columns, usual_columns
from terrakin.samples.samples import Samples
from terrakin.text.names import squash
from terrakin.text.numbers import is_number

HIGHEST_PLOIDY = 100


@dataclass(frozen=True)
class ReadOptions:
    """What the user has said of a file, as in `read_counts`. The sheet tells which way round a table is."""

    filters: Filters = field(default_factory=Filters)
    samples: Samples | None = None
    format: str | None = None
    ploidy: int | None = None
    extra_columns: int | None = None
    size_column: str | None = None
    loci_columns: str | None = None
    missing_code: str | float | Sequence[str | float] | None = None
    table: str | None = None
    read_depths: bool = False
    pooled: bool = False
    bam_list: str | Path | None = None
    encoding: str | None = None
    # The columns that the options of a sheet name, where the file is its own sheet.
    of_sheet: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name, low, high in (("ploidy", 1, HIGHEST_PLOIDY), ("extra_columns", 0, 10)):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Integral) and low <= int(value) <= high):
                raise InputError(f"{flag(name)} must be a whole number from {low} to {high}, not {value!r}.")
        if not isinstance(self.loci_columns, str | None):
            raise InputError(f"--loci-columns takes text such as '3:26', not {self.loci_columns!r}.")

    @property
    def missing_codes(self) -> frozenset[str]:
        """The user's codes for no call, as text."""
        codes = [self.missing_code] if isinstance(self.missing_code, str | Real) else self.missing_code or ()
        return frozenset(str(code).strip() for code in codes)  # type: ignore[union-attr]

    def sheet_columns(self, headings: Sequence[str]) -> set[str]:
        """Those of a table's headings that the user has given a role other than a locus's."""
        named = (*self.of_sheet, *filter(None, [self.size_column]))
        return {heading for name in named for heading in matching_columns(name, headings)}

    def check(self, takes: frozenset[str], source: str) -> None:
        """Refuse an option that this source would ignore."""
        if self.pooled:
            takes |= {"ploidy", "size_column"}
        elif self.read_depths and "pooled" in takes:  # a VCF or BCF, whose reads do not show the ploidy
            takes |= {"ploidy"}
        for name in (
            "read_depths",
            "pooled",
            "bam_list",
            "ploidy",
            "extra_columns",
            "size_column",
            "loci_columns",
            "missing_code",
        ):
            if getattr(self, name) is not None and getattr(self, name) is not False and name not in takes:
                raise InputError(f"{flag(name)} cannot be applied to {source}. Leave it out.")


class FileReader(Reader):
    """A format of files.

    Attributes
    ----------
    format : its name for --format.
    has_signature : whether `recognises` is certain. The others go by shape, so two may claim one file.
    suffixes : the usual ends of its names, which settle such a tie. A PLINK fileset lists its members' here.
    takes : the `ReadOptions` that it heeds, beside the filters.
    """

    format: ClassVar[str]
    has_signature: ClassVar[bool] = True
    suffixes: ClassVar[tuple[str, ...]] = ()
    takes: ClassVar[frozenset[str]] = frozenset()

    @classmethod
    def recognises(cls, preview: Preview) -> bool:
        """Tell whether a file looks like this format."""
        return False

    @classmethod
    def open(cls, preview: Preview, options: ReadOptions) -> Reader:
        """Open a file that is taken to be of this format."""
        raise NotImplementedError


class OneFileReader(FileReader):
    """A format with no depths or qualities, whose constructor takes the file and the options."""

    has_positions = False

    def __init__(self, preview: Preview, options: ReadOptions) -> None:
        self.name, self.paths = preview.name, (preview.path,)
        self.options, self.notes = options, list[Note]()

    @classmethod
    def open(cls, preview: Preview, options: ReadOptions) -> Self:
        return cls.described(preview, options)

    @classmethod
    def described(cls, *arguments: Any) -> Self:
        """Make a reader, and record which filters it cannot serve, and why."""
        reader = cls(*arguments)
        reader.description = reader.name if reader.has_positions else f"{reader.name}, which has no positions"
        if reader.has_positions:
            reader.unusable_filters = NEED_DEPTHS | {"min_quality"}
        else:  # the names of the loci may still tell their RAD loci
            reader.unusable_filters = (
                NEED_INDIVIDUALS if reader.pooled else NEED_POSITIONS - {"one_per_rad_locus"}
            )
        if reader.pooled:
            lacks = "no individuals" if reader.has_positions else "neither individuals nor positions"
            reader.description = f"{reader.name}, which has {lacks}"
        elif reader.multiallelic:
            reader.description = f"{reader.name}, whose loci have many alleles and no positions"
            reader.unusable_filters = NEED_POSITIONS | {"ld_prune"}
        return reader

    def report(self, met: Counter[str]) -> list[Note]:
        return self.notes

    def number_samples(self, n: int) -> None:
        """Stand numbers in for the IDs that the file lacks."""
        self.sample_ids, self.has_ids = [f"row {i + 1}" for i in range(n)], False

    def describe_samples(self, headings: Sequence[str], labels: Sequence[Sequence[str]]) -> None:
        """Find the IDs, populations and coordinates among the columns beside a table's genotypes."""
        table = pd.DataFrame(
            list(labels), range(len(labels)), [h or "row names" for h in headings], dtype=object
        )
        table = table.loc[:, ~table.columns.duplicated()]
        names = list(table.columns)
        groups = [c for c in names if usual_columns("population", [c])]
        groups.sort(key=lambda c: c not in usual_columns("population", names))
        axes = usual_columns("x", names)[:1] + usual_columns("y", names)[:1]
        axes = axes if len(axes) == 2 else []
        ids = self._id_column(
            table, [c for c in names if c not in groups + axes], is_placed=bool(axes or groups)
        )
        self.number_samples(len(table))
        if ids:
            self.sample_ids, self.has_ids = list(table[ids[0]]), True
        self.groupings = [list(table[c]) for c in groups]
        self.attributes = table.drop(columns=ids[:1] + groups[:1])
        self.key_headings = (*zip(["sample"], ids, strict=False), *zip(["population"], groups, strict=False))
        if len(names) > 1:
            self.notes.append(info(f"These columns of {self.name} are not loci: {name_some(names, 30)}."))

    def _id_column(self, table: pd.DataFrame, others: list[str], *, is_placed: bool) -> list[str]:
        """The columns that may hold IDs, likeliest first. Samples with a population or a place need none."""
        usual = usual_columns("sample", list(table.columns))
        if blank := [c for c in usual or others[:1] if not table[c].any()]:
            self.notes.append(warn(f"The column '{blank[0]}' of {self.name} is empty, so it gives no IDs."))
        usual, others = ([c for c in each if table[c].any()] for each in (usual, others))
        numbers = [str(i + 1) for i in range(len(table))]
        unique = [c for c in others if table[c].is_unique]
        known = set(self.options.samples.members.index) if self.options.samples else set()
        listed = [
            c for c in unique if 2 * table[c].isin(known).sum() > len(table) and list(table[c]) != numbers
        ]
        # Measurements are unique too. R writes row numbers first, whatever else names the rows.
        named = [
            c for c in unique if c in others[:2] and not any("." in x and is_number(x) for x in table[c])
        ]
        named.sort(key=lambda c: squash(c) in ("rownames", "x") and list(table[c]) == numbers)
        return (
            [c for c in usual if c in listed or not listed]
            or listed
            or named
            or ([] if is_placed else others[:1])
        )


class LocusLine(NamedTuple):
    """One locus as a file gives it. `calls` holds a code for each cell, which the reader's `tally` reads."""

    calls: NDArray[Any]
    name: str | None = None
    chromosome: str = "0"
    position: int = 0
    is_snp: bool = True


class StreamedReader(OneFileReader):
    """A reader that turns `lines` into chunks."""

    rows: Rows

    @abstractmethod
    def lines(self) -> Iterator[LocusLine]:
        """Yield all loci in file order."""

    def tally(self, calls: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return the (M, N) alleles counted and called. By default, calls are dosages and -1 is missing."""
        return np.maximum(calls, 0).view(np.uint8), (calls >= 0) * np.uint8(self.ploidy)

    def chunks(self, met: Counter[str]) -> Iterator[Chunk]:
        lines, start = self.lines(), 1
        while batch := list(islice(lines, chunk_length(len(self.sample_ids)))):
            calls, names, chromosomes, positions, snps = zip(*batch, strict=True)
            loci = LocusTable.of(names, chromosome=chromosomes, position=positions, is_snp=snps)
            for i in np.flatnonzero(~loci.name.astype(bool) & ~loci.is_placed).tolist():
                loci.name[i] = f"locus_{start + i}"
            yield Chunk(loci, *self.tally(np.array(calls)))
            start += len(batch)
        met["unended"] += self.rows.unended

    def report(self, met: Counter[str]) -> list[Note]:
        return self.notes + ([warn_of_last_line(self.paths[0])] if met["unended"] else [])

    def position(self, number: int, cell: str) -> int:
        """Read a position, with 0 for none."""
        if cell in ("", "NA", ".", "-"):
            return 0
        # R writes 100000 as 1e+05.
        if not re.fullmatch(r"-?[0-9]{1,15}(\.0*)?|[0-9](\.[0-9]+)?[eE]\+?[01]?[0-9]", cell):
            raise self.rows.fault(number, f"'{cell[:30]}' is not a position.")
        return min(max(int(float(cell)), 0), 10**15)
