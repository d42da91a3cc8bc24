"""Tables of allele counts and sample sizes, populations by loci."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from terrakin.errors import InputError
from terrakin.genotypes.counts import AlleleCounts
from terrakin.genotypes.formats.common.delimited import warn_of_last_line
from terrakin.genotypes.formats.common.loaded import complete_loci
from terrakin.genotypes.loci import LocusTable
from terrakin.genotypes.reader import NEED_INDIVIDUALS, Chunk, Reader, chunk_length
from terrakin.notes import Note, info, name_some, warn
from terrakin.samples.samples import Samples
from terrakin.text.names import name_with_suggestions, respell
from terrakin.text.numbers import parse_numbers
from terrakin.text.table import clean, read_table, with_labels

TableSource: TypeAlias = str | Path | pd.DataFrame


class TableReader(Reader):
    """Reads a pair of tables, matched with each other by label. Its "samples" are their rows."""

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


def _read_whole(path: Path, notes: list[Note], *, allow_short_rows: bool) -> pd.DataFrame:
    """Cells that a cut has lost would otherwise pass for blanks."""
    frame = with_labels(table := read_table(path), path)
    if short := [label for label in table.short_rows if label in frame.index]:
        text = f"In {path.name}, these rows stop before the last column: {name_some(short)}."
        if not allow_short_rows or (table.lacks_line_end and short[-1] == frame.index[-1]):
            raise InputError(f"{text} The file looks cut. Copy it again, or write NA in the missing cells.")
        notes.append(warn(f"{text} The rest of each was taken as empty. Was the file cut there?"))
    elif table.lacks_line_end:
        notes.append(warn_of_last_line(path))
    return frame


def read_numbers(
    source: TableSource, name: str, samples: Samples, notes: list[Note], *, allow_short_rows: bool = True
) -> tuple[str, pd.DataFrame]:
    """Return what to call a labelled table, and its numbers with the sheet's populations as the rows."""
    known = {name.casefold() for name in (*samples.members.index, *samples.members["population"])}
    if isinstance(source, pd.DataFrame):
        frame = source.rename(index=lambda x: clean(str(x)), columns=lambda x: clean(str(x)))
        for labels in (frame.index, frame.columns):
            if labels.has_duplicates:
                raise InputError(f"Labels repeat in {name}: {name_some(labels[labels.duplicated()])}.")
    else:
        name, frame = Path(source).name, _read_whole(Path(source), notes, allow_short_rows=allow_short_rows)
    # Loci numbered 1, 2, 3 can match numbered populations, so the share that matches decides.
    down, across = (sum(x.casefold() in known for x in axis) / max(len(axis), 1) for axis in frame.axes)
    if across > down:
        frame = frame.T
        notes.append(info(f"The populations are the columns of {name}."))
    cells = pd.Series(frame.to_numpy().ravel(), pd.MultiIndex.from_product(frame.axes))
    numbers = parse_numbers(cells, what=name).to_numpy().reshape(frame.shape)
    return name, pd.DataFrame(numbers, frame.index, frame.columns)
