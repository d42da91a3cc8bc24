"""Tables of allele frequencies by population, with or without labels."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from terrakin.errors import InputError
from terrakin.genotypes.formats.common.delimited import Preview, mostly_match, trimmed
from terrakin.genotypes.formats.common.file_reader import ReadOptions
from terrakin.genotypes.formats.common.headings import describe_samples, named_columns, shape
from terrakin.genotypes.formats.common.loaded import LoadedReader, complete_loci
from terrakin.genotypes.formats.pooled import POOL_SIZE, labelled_whole, read_numbers
from terrakin.runtime.notes import info, name_some, warn
from terrakin.samples.headings import find_column, matching_columns, usual_columns
from terrakin.samples.samples import Samples
from terrakin.text.matching import fold
from terrakin.text.names import squash
from terrakin.text.numbers import is_missing, is_number, parse_numbers
from terrakin.text.table import Table, read_table

_FRACTION = r"0?[.,][0-9]*[1-9][0-9]*|[1-9]([.,][0-9]+)?[eE]-[0-9]+"
_FREQUENCY = rf"{_FRACTION}|[01]([.,]0*)?"
_MOST_SAMPLED = 1_000_000
_SUMMARY = re.compile(r"(grand)?totals?|sums?|means?|average|overall|all|global")


def _is_text(cells: list[str]) -> bool:
    filled = [cell for cell in cells[:200] if not is_missing(cell)]
    return 2 * sum(map(is_number, filled)) < len(filled)


def _leaves_range(cells: list[str]) -> bool:
    return any(is_number(cell) and not re.fullmatch(_FREQUENCY, cell) for cell in cells)


class FrequencyReader(LoadedReader):
    """Turns each frequency into the nearest whole count of its population's alleles."""

    format = "frequencies"
    has_signature = False
    takes = frozenset({"ploidy", "size_column", "loci_columns", "missing_code"})
    allele = "the table's allele"
    pooled = True

    @classmethod
    def recognises(cls, preview: Preview) -> bool:
        """Look for labelled rows of numbers from 0 to 1, some of them fractions."""
        body = [row for row in preview.table[1:] if not _SUMMARY.fullmatch(squash(row[0]))]
        width = max(map(len, body), default=0)
        header = preview.table[0] if body and len(preview.table[0]) == width else [""] * width
        is_label = describe_samples(header)
        for j, heading in enumerate(header):
            is_label[j] |= heading in ("x", "y", "X", "Y", "n", "N")
        others = {
            j for j in range(width) if is_label[j] or _is_text([row[j] for row in body if j < len(row)])
        } or {0}
        rows = [
            [
                cell
                for j, cell in enumerate(row)
                if j not in others
                and (j or (header[0] and not is_number(header[0]) and cell[:2] in ("0.", "0,")))
            ]
            for row in body
        ]
        cells = {cell for row in rows for cell in row[-200:]}
        return (
            any(re.fullmatch(_FRACTION, cell) for cell in cells)
            and not any(re.fullmatch(r"2([.,]0*)?|1[.,]0*[1-9][0-9]*", cell) for cell in cells)
            and mostly_match(rf"{_FREQUENCY}|(?i:#?n/?a|nan)|[-.?]?", rows)
        )

    def __init__(self, preview: Preview, options: ReadOptions) -> None:
        super().__init__(preview, options)
        cells, others = self._cells(preview)
        # A table that is its own sheet has its populations in its rows.
        sheet = options.samples if options.samples and options.samples._origin is None else None
        _, table = read_numbers(cells, self.name, sheet, self.notes)
        shares = table.to_numpy()
        for row, column in np.argwhere((shares < 0) | (shares > 1))[:1]:
            raise InputError(
                f"{preview.path}: {shares[row, column]:g}, for {table.index[row]} at "
                f"{table.columns[column]}, is not a frequency from 0 to 1. --loci-columns FIRST:LAST says "
                "which columns are the loci."
            )
        self.sample_ids = list(table.index)
        if table.index.equals(others.index):
            self.attributes = others.reset_index(drop=True)
            self.groupings = [self.sample_ids] if self.has_ids else []
        sizes = self._sampled(sheet)[:, None] * ~np.isnan(shares)
        exact = np.nan_to_num(shares) * sizes
        counts = np.rint(exact)
        # Two decimals are the fewest that people keep.
        if n := int((np.abs(counts - exact) > 0.0051 * sizes).sum()):
            self.notes.append(
                warn(
                    f"{n:,} of the {np.count_nonzero(sizes):,} frequencies in {self.name} are no whole count "
                    "at these sample sizes, and were rounded. If calls were missing, tables of counts and "
                    "--sizes are exact."
                )
            )
        self.keep_counts(list(table.columns), counts.astype(np.int32).T, sizes.astype(np.int32).T)
        if loci := complete_loci(
            list(table.columns), np.nan_to_num(shares), ~np.isnan(shares), tolerance=0.05
        ):
            self.multiallelic = max(map(len, loci[1])) > 2
            if not self.multiallelic:
                last = np.cumsum([len(alleles) for alleles in loci[1]]) - 1
                self.keep_counts(loci[0], counts.astype(np.int32).T[last], sizes.astype(np.int32).T[last])

    def _with_labels(self, table: Table) -> Table:
        """The table with a header, and with a column of labels first. Numbers stand in for what it lacks."""
        header, *body = table.rows
        width, sheet = max(map(len, table.rows)), self.options.samples
        padded = [row + [""] * (width - len(row)) for row in table.rows]
        if not _is_text(header) and any(re.fullmatch(_FRACTION, cell) for cell in header[:200]):
            if sheet and len(padded) != sheet.n_rows == width and not _is_text([row[0] for row in padded]):
                padded = list(map(list, zip(*padded, strict=True)))
                self.notes.append(info(f"The populations are the columns of {self.name}."))
            is_labelled = _is_text([row[0] for row in padded])
            loci = (f"locus_{j + 1}" for j in range(len(padded[0]) - is_labelled))
            header, body, width = ["population"] * is_labelled + list(loci), padded, len(padded[0])
            padded = [header, *body]
            table = replace(table, rows=padded)
        texts = [j for j in range(width) if _is_text([row[j] for row in body if j < len(row)])]
        # A header that is short by one lacks the heading of the labels, be they first or last.
        if width > len(header) and texts != [len(header)]:
            return table
        usual = [j for j, heading in enumerate(header) if usual_columns("population", [heading])]
        is_axis = header[0] and (usual_columns("x", header[:1]) or usual_columns("y", header[:1]))
        is_locus = header[0] and any(re.fullmatch(r"0[.,]\d+", row[0]) for row in body)
        if not (usual or texts) and ((is_axis and usual_columns("y", header)) or is_locus):
            self.has_ids = False
            labels = ["", *(f"row {i + 1}" for i in range(len(body)))]
            return replace(table, rows=[[label, *row] for label, row in zip(labels, padded, strict=True)])
        first = next(iter(usual or texts), 0)
        self.key_headings = (("population", padded[0][first]),)
        rows = [[row[first], *row[:first], *row[first + 1 :]] for row in padded]
        return replace(table, rows=rows) if first else table

    def _cells(self, preview: Preview) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The labelled frequencies, and the columns of notes and other measures. Neither has totals."""
        table = (
            read_table(preview.path, encoding=preview.encoding)
            if preview.sheet is None
            else Table(list(map(trimmed, preview.sheet)), None, ())
        )
        header, chosen = table.rows[0], self.options.loci_columns
        loci = [header[j] for j in named_columns(chosen, header, self.name)] if chosen else []
        frame = labelled_whole(preview.path, self._with_labels(table), self.notes, allow_short_rows=False)
        listed = set(self.options.samples.members["population"]) if self.options.samples else set()
        is_label, shapes = describe_samples(list(frame.columns)), Counter(map(shape, frame.columns))
        usual, n_usual = shapes.most_common(1)[0]

        def is_other(j: int, name: str) -> bool:
            cells = [cell for cell in frame.iloc[:, j] if cell not in self.options.missing_codes]
            # Where the loci are named alike, a column of another name that leaves 0 to 1 is a measurement.
            is_measure = shape(name) != usual and n_usual > len(is_label) / 2 and _leaves_range(cells)
            return is_label[j] or name in ("n", "N") or _is_text(cells) or is_measure

        named = self.options.sheet_columns(list(frame.columns))
        others = [
            name
            for j, name in enumerate(frame.columns)
            if (name not in loci if loci else name in named or (name not in listed and is_other(j, name)))
        ]
        totals = [name for name in frame.index if _SUMMARY.fullmatch(squash(name)) and name not in listed]
        for kind, names in (("columns", others), ("rows", totals)):
            if names:
                self.notes.append(
                    info(f"These {kind} of {self.name} are not frequencies: {name_some(names, 30)}.")
                )
        values = (frame := frame.drop(index=totals)).drop(columns=others)
        return values.mask(values.isin(self.options.missing_codes), ""), frame[others]

    def _own_sizes(self, sheet: Samples | None) -> pd.Series | None:
        """The table's own column with the number of individuals, unless the sheet has one."""
        if self.attributes is None or (sheet and self._size_columns(sheet.cells)):
            return None
        found = self._size_columns(self.attributes)
        return self.attributes[found[0]].set_axis(self.sample_ids) if len(found) == 1 else None

    def _size_columns(self, table: pd.DataFrame) -> list[str]:
        if given := self.options.size_column:
            return matching_columns(given, list(table.columns))
        return [column for column in table if POOL_SIZE.fullmatch(squash(column))]

    def _sampled(self, sheet: Samples | None) -> np.ndarray:
        """The alleles sampled in each row of the table, or 0 where the sheet lacks the row."""
        ploidy, own = self.options.ploidy or 2, self._own_sizes(sheet)
        if own is not None:
            sizes = parse_numbers(own, what=(what := f"{self.name}, column '{own.name}'"))
        elif sheet is None:
            raise InputError(
                f"{self.name} holds frequencies. Give a sheet with each population's sample size, or name "
                "the table's own column of those with --size-column."
            )
        elif not (self.options.size_column or self._size_columns(sheet.cells)) and (
            sheet.named_populations and self.has_ids and not sheet.members["population"].is_unique
        ):
            self.notes.append(
                info(
                    f"Sample sizes are {ploidy} alleles for each individual that {sheet.name} lists. "
                    "--ploidy and --size-column change that."
                )
            )
            counts = sheet.members["population"].map(fold).value_counts()
            return np.asarray(ploidy * counts.reindex(list(map(fold, self.sample_ids)), fill_value=0))
        else:
            what, sizes = self._sizes_in(sheet)
        if (bad := ~sizes.between(1, _MOST_SAMPLED) | (sizes % 1 != 0)).any():
            raise InputError(
                f"{what}: {name_some(sizes.index[bad])} must each have one whole number from 1 up."
            )
        self.notes.append(
            info(f"Sample sizes are {ploidy} alleles for each individual in {what}. --ploidy changes that.")
        )
        return np.asarray(ploidy * sizes.reindex(self.sample_ids, fill_value=0))

    def _sizes_in(self, sheet: Samples) -> tuple[str, pd.Series]:
        """What messages call the sheet's column of sizes, and those of the table's rows that it lists."""
        given = self.options.size_column
        found = (
            [find_column(given, list(sheet.cells), sheet.name)] if given else self._size_columns(sheet.cells)
        )
        if len(found) != 1:
            raise InputError(
                f"{self.name} holds frequencies, so it needs the number of individuals sampled in each "
                f"population. Name that column of {sheet.name} with --size-column."
            )
        what = f"{sheet.name}, column '{found[0]}'"
        of_rows = parse_numbers(sheet.cells[found[0]], what=what, decimal=sheet.decimal)
        groups = of_rows.groupby(sheet.members["population"])
        choices = [groups.first().where(groups.nunique() == 1), of_rows]
        if not self.has_ids:
            choices = [of_rows.rename({row: f"row {i + 1}" for i, row in enumerate(sheet.row_ids)})]
        lookups = [{name.casefold(): n for name, n in sizes.items()} for sizes in choices]
        lookup = max(lookups, key=lambda names: sum(name.casefold() in names for name in self.sample_ids))
        sizes = {name: lookup[name.casefold()] for name in self.sample_ids if name.casefold() in lookup}
        return what, pd.Series(sizes, dtype=float)
