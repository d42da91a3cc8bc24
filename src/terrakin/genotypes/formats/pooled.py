"""Formats that describe whole populations: tables of counts, TreeMix's and BayPass's."""

import re
from abc import abstractmethod
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from terrakin.errors import InputError
from terrakin.genotypes.counts import AlleleCounts
from terrakin.genotypes.formats.common.delimited import (
    SPACES,
    Decoder,
    Preview,
    Rows,
    mostly_match,
    split_line,
    warn_of_last_line,
)
from terrakin.genotypes.formats.common.file_reader import LocusLine, ReadOptions, StreamedReader
from terrakin.genotypes.formats.common.loaded import complete_loci
from terrakin.genotypes.formats.r.objects import one_table
from terrakin.genotypes.loci import LocusTable
from terrakin.genotypes.reader import NEED_INDIVIDUALS, Chunk, Reader, chunk_length
from terrakin.genotypes.reads import from_reads, whole_pools
from terrakin.runtime.notes import Note, info, name_some, warn
from terrakin.samples.samples import Samples
from terrakin.text.decoding import stream_lines
from terrakin.text.names import name_with_suggestions, respell, squash
from terrakin.text.numbers import parse_numbers
from terrakin.text.r_data import is_r_data
from terrakin.text.table import Table, clean, read_table, with_labels

TableSource: TypeAlias = str | Path | pd.DataFrame


class TableReader(Reader):
    """Reads a pair of tables, matched with each other by label. Its "samples" are their populations.

    Those may be the rows or the columns. A blank or NA in either table makes the cell empty.
    """

    description = "count tables"
    unusable_filters = NEED_INDIVIDUALS
    allele = "the table's allele"
    pooled = True

    def __init__(self, counts: TableSource, sizes: TableSource, samples: Samples) -> None:
        self.paths = tuple(Path(s) for s in (counts, sizes) if not isinstance(s, pd.DataFrame))
        self._notes: list[Note] = []
        self.name, count = read_numbers(counts, "the table of counts", samples, self._notes)
        other, size = read_numbers(sizes, "the table of sizes", samples, self._notes)
        recased = size.rename(
            index=respell(size.index, count.index), columns=respell(size.columns, count.columns)
        )
        if recased.index.is_unique and recased.columns.is_unique:
            size = recased
        for kind, ours, theirs in (
            ("populations", count.index, size.index),
            ("loci", count.columns, size.columns),
        ):
            extra, lacking = list(ours.difference(theirs)), list(theirs.difference(ours))
            if extra or lacking:
                has, lacks = (self.name, other) if extra else (other, self.name)
                raise InputError(
                    f"{has} has {kind} that {lacks} lacks: "
                    f"{name_with_suggestions(extra or lacking, lacking if extra else [])}. Counts and sizes "
                    "need the same labels, and a size for every cell."
                )
        size = size.loc[count.index, count.columns].fillna(0)
        if n_blank := int((count.isna() & (size > 0)).to_numpy().sum()):
            self._notes.append(info(f"{n_blank:,} cells have a size but no count, and are taken as empty."))
        try:
            self._table = AlleleCounts(
                tuple(count.index),
                tuple(count.columns),
                count.fillna(0).to_numpy(),
                size.where(count.notna(), 0).to_numpy(),
            )
        except InputError as error:
            raise InputError(f"{self.name} and {other}: {error}") from None
        self.sample_ids = list(self._table.populations)
        self.n_loci = len(self._table.loci)
        loci = complete_loci(self._table.loci, self._table.allele_counts, self._table.sample_sizes)
        self.multiallelic = loci is not None and max(map(len, loci[1])) > 2

    def chunks(self, met: Counter[str]) -> Iterator[Chunk]:
        """Yield all loci in the order of the counts."""
        table, length = self._table, chunk_length(len(self.sample_ids))
        for start in range(0, len(table.loci), length):
            span = slice(start, start + length)
            loci = LocusTable.of(table.loci[span])
            yield Chunk(loci, table.allele_counts[:, span].T, table.sample_sizes[:, span].T)

    def report(self, met: Counter[str]) -> list[Note]:
        return self._notes


def labelled_whole(path: Path, table: Table, notes: list[Note], *, allow_short_rows: bool) -> pd.DataFrame:
    """Label a table, and report rows that stop early, as cells lost to a cut would pass for blanks."""
    frame = with_labels(table, path)
    if short := [label for label in table.short_rows if label in frame.index]:
        text = f"In {path.name}, these rows stop before the last column: {name_some(short)}."
        if not allow_short_rows or (table.lacks_line_end and short[-1] == frame.index[-1]):
            raise InputError(f"{text} The file looks cut. Copy it again, or write NA in the missing cells.")
        notes.append(warn(f"{text} The rest of each was taken as empty. Was the file cut there?"))
    elif table.lacks_line_end and any(len(row[-1]) > len(table.rows[-1][-1]) for row in table.rows[1:]):
        notes.append(warn_of_last_line(path))
    return frame


def read_numbers(
    source: TableSource, name: str, samples: Samples | None, notes: list[Note]
) -> tuple[str, pd.DataFrame]:
    """Return what to call a labelled table, and its numbers with the sheet's populations as the rows."""
    known = (
        {x.casefold() for x in (*samples.members.index, *samples.members["population"])} if samples else ()
    )
    if isinstance(source, pd.DataFrame):
        frame = source.rename(index=lambda x: clean(str(x)), columns=lambda x: clean(str(x)))
        for labels in (frame.index, frame.columns):
            if labels.has_duplicates:
                raise InputError(f"Labels repeat in {name}: {name_some(labels[labels.duplicated()])}.")
    elif is_r_data(Preview(path := Path(source)).start):
        name, frame = path.name, one_table(path)
    else:
        name, frame = (
            path.name,
            labelled_whole(
                path,
                read_table(path, encoding=samples._encoding if samples else None),
                notes,
                allow_short_rows=True,
            ),
        )
    # Loci numbered 1, 2, 3 can match numbered populations, so the share that matches decides.
    down, across = (sum(x.casefold() in known for x in axis) / max(len(axis), 1) for axis in frame.axes)
    if across > down:
        frame = frame.T
        notes.append(info(f"The populations are the columns of {name}."))
    values = frame.to_numpy().ravel()
    cells = pd.Series(values, pd.MultiIndex.from_product(frame.axes), values.dtype, copy=False)
    numbers = parse_numbers(cells, what=name).to_numpy().reshape(frame.shape)
    return name, pd.DataFrame(numbers, frame.index, frame.columns)


POOL_SIZE = re.compile(r"n|(sample|pool)size|n(um)?(samples|ind|inds|indiv|individuals)|individuals")
"""The usual headings of the number of individuals in a population."""
_COUNT = r"[0-9]{1,8}"
# A file is refused if several loci, and more than this share of them, have a negative count.
_MOST_NEGATIVE = 0.02
# Counts look like reads if a cell has more alleles than this for each individual of the largest site.
_MOST_PER_INDIVIDUAL = 4


class _PairsReader(StreamedReader):
    allele = "the first allele"
    pooled = True
    takes = frozenset({"pooled"})
    _pool_sizes: NDArray[np.int64] | None = None
    _deepest = 0

    def tally(self, calls: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        """Add up each population's two counts."""
        return calls[:, ::2], calls[:, ::2] + calls[:, 1::2]

    def lines(self) -> Iterator[LocusLine]:
        decode = Decoder(self.rows, _count, "a count of alleles.", np.int32)
        self._negative, n_read = list[int](), 0
        for number, cells in self._cells():
            counts = decode(number, cells)
            n_read += 1
            self._deepest = max(self._deepest, int((counts[::2] + counts[1::2]).max()))
            if counts.min() < 0:
                self._negative.append(number)
                counts[:] = 0
            yield LocusLine(counts)
        if len(self._negative) > max(1, _MOST_NEGATIVE * n_read):
            raise self.rows.fault(
                self._negative[0],
                f"a count is negative, as at {len(self._negative):,} loci. Write 0 for no calls.",
            )

    def report(self, met: Counter[str]) -> list[Note]:
        lines = name_some(f"{number:,}" for number in self._negative)
        text = f"{self.name}, line {lines}: a count is negative, so the locus is taken to have no calls."
        return super().report(met) + ([warn(text)] if lines else []) + self._warn_of_reads()

    def _warn_of_reads(self) -> list[Note]:
        """Counts that far exceed the alleles of the sheet's individuals must be reads."""
        if (samples := self.options.samples) is None or self._pool_sizes is not None or self.options.pooled:
            return []
        members = samples.members["population"]
        stated = [
            pd.to_numeric(samples.cells[c], errors="coerce").max()
            for c in samples.cells
            if POOL_SIZE.fullmatch(squash(c))
        ]
        most = stated[0] if stated else 0 if members.is_unique else members.value_counts().max()
        if not 0 < _MOST_PER_INDIVIDUAL * most < self._deepest:
            return []
        return [
            warn(
                f"{self.name} has up to {self._deepest:,} alleles in a cell, but {samples.name} has at most "
                f"{most:,.0f} individuals at a site. If these are reads of pools, F_k will be far too high: "
                "add --pooled, and --size-column for the individuals in each."
            )
        ]

    @abstractmethod
    def _cells(self) -> Iterator[tuple[int, list[str]]]:
        """Yield the number of each line, and its two counts for each population."""


def _count(cell: str) -> int:
    if not re.fullmatch(f"-?{_COUNT}", cell):
        raise ValueError
    return int(cell)


class TreemixReader(_PairsReader):
    """Reads a header of populations, and cells such as 5,1."""

    format = "treemix"

    @classmethod
    def recognises(cls, preview: Preview) -> bool:
        """Look for those cells."""
        rows = [split_line(line, SPACES) for line in preview.lines if not line.startswith("#")][1:]
        return mostly_match(f"{_COUNT},{_COUNT}", rows) and min(map(len, rows[:-1] or rows)) > 1

    def __init__(self, preview: Preview, options: ReadOptions) -> None:
        super().__init__(preview, options)
        self.rows = Rows(preview, SPACES)
        self.sample_ids = next((cells for _, cells in self._uncommented()), [])
        if not self.sample_ids or re.fullmatch(f"{_COUNT},{_COUNT}", self.sample_ids[0]):
            raise InputError(f"{preview.path} needs a first line that names the populations.")

    def _cells(self) -> Iterator[tuple[int, list[str]]]:
        for number, cells in islice(self._uncommented(), 1, None):
            pairs = [cell.partition(",") for cell in self.rows.fitted(number, cells, len(self.sample_ids))]
            yield number, [count for pair in pairs for count in pair[::2]]

    def _uncommented(self) -> Iterator[tuple[int, list[str]]]:
        return (row for row in self.rows if not row[1][0].startswith("#"))  # Stacks begins with a comment


class BaypassReader(_PairsReader):
    """Reads two columns to a population, with no names."""

    format = "baypass"
    has_signature = False
    suffixes = (".baypass", ".genobaypass", ".geno")

    @classmethod
    def recognises(cls, preview: Preview) -> bool:
        """Look for pairs of counts: larger than dosages, or with one diploid's two alleles in each."""
        rows = [row for row in preview.table if len(row) == len(preview.table[0])]
        if len(rows) < len(preview.table) - 1 or not mostly_match(_COUNT, rows) or len(rows[0]) % 2:
            return False
        if not mostly_match(_COUNT, [row[:1] for row in rows]) or len(rows[0]) < 6:
            return False
        counts = np.array(
            [[int(cell) if re.fullmatch(_COUNT, cell) else 0 for cell in row[:200]] for row in rows]
        )
        if (np.diff(counts[:, 0]) == 1).all() and len(rows) > 3:
            return False  # row numbers
        diploids = np.isin(counts[:, ::2] + counts[:, 1::2], (0, 2)).all()
        return bool(diploids or not np.isin(counts, (0, 1, 2, 9)).all())

    def __init__(self, preview: Preview, options: ReadOptions) -> None:
        super().__init__(preview, options)
        self.rows = Rows(preview)
        width = len(preview.table[0]) if preview.table else 1
        if width % 2:
            raise InputError(f"{preview.path} needs two columns to a population, and has {width:,}.")
        self.number_samples(width // 2)
        self._pool_sizes = None if options.pooled else self._read_pool_sizes(preview.path)

    def _read_pool_sizes(self, path: Path) -> NDArray[np.int64] | None:
        """The haploid sizes that poolfstat writes as "poolsize", beside "genobaypass" and its parts."""
        named = re.sub(r"((geno)?baypass|geno)(\.sub\d*)?(\.gz)?$", "poolsize", path.name)
        beside = path.with_name(named)
        is_ours = named != "poolsize" or "genobaypass" in path.name
        if not (is_ours and beside != path and beside.is_file()):
            return None
        cells = [cell for _, line in stream_lines(beside) for cell in line.split()]
        if len(cells) != len(self.sample_ids) or not all(
            re.fullmatch(r"0*[1-9]\d{0,7}", cell) for cell in cells
        ):
            raise InputError(
                f"{beside} must give the haploid size of each of the {len(self.sample_ids):,} pools of "
                f"{self.name}. Correct it or, if these are counts of alleles and not reads, move it away."
            )
        self.paths += (beside,)
        self.notes.append(
            info(
                f"{self.name} holds reads of pools whose sizes are in {beside.name}. Each cell counts as the "
                "number of alleles that would give its frequency the same sampling variance."
            )
        )
        return np.array(cells, np.int64)

    def tally(self, calls: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        """Reads of pools whose sizes lie beside the file become effective counts."""
        pairs = super().tally(calls)
        return pairs if self._pool_sizes is None else whole_pools(*from_reads(*pairs, self._pool_sizes))

    def _cells(self) -> Iterator[tuple[int, list[str]]]:
        for number, cells in self.rows:
            yield number, self.rows.fitted(number, cells, 2 * len(self.sample_ids))
