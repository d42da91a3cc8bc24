"""A table of allele frequencies by population, whose sample sizes are in the sheet."""

import re

import numpy as np
import pandas as pd

from terrakin.errors import InputError
from terrakin.genotypes.formats.common.delimited import Preview, mostly_match
from terrakin.genotypes.formats.common.file_reader import ReadOptions
from terrakin.genotypes.formats.common.loaded import LoadedReader, complete_loci
from terrakin.genotypes.formats.count_tables import read_numbers
from terrakin.notes import info, name_some, warn
from terrakin.samples.headings import find_column
from terrakin.samples.samples import Samples
from terrakin.text.names import squash
from terrakin.text.numbers import parse_numbers

_FRACTION = r"0?[.,][0-9]*[1-9][0-9]*|[1-9]([.,][0-9]+)?[eE]-[0-9]+"
_USUAL = re.compile(r"n|(sample|pool)size|n(um)?(samples|ind|inds|indiv|individuals)|individuals")
_MOST_SAMPLED = 1_000_000


class FrequencyReader(LoadedReader):
    """Turns each frequency into the nearest whole count of its population's alleles."""

    format = "frequencies"
    has_signature = False
    takes = frozenset({"ploidy", "size_column"})
    allele = "the table's allele"
    pooled = True

    @classmethod
    def recognises(cls, preview: Preview) -> bool:
        """Look for labelled rows of numbers from 0 to 1, some of them fractions."""
        rows = [row[1:] for row in preview.table[1:]]
        cells = {cell for row in rows for cell in row[-200:]}
        return (
            any(re.fullmatch(_FRACTION, cell) for cell in cells)
            and not any(re.fullmatch(r"2([.,]0*)?|1[.,]0*[1-9][0-9]*", cell) for cell in cells)
            and mostly_match(rf"{_FRACTION}|[01]([.,]0*)?|NA|NaN|nan|[-.?]?", rows)
        )

    def __init__(self, preview: Preview, options: ReadOptions) -> None:
        super().__init__(preview, options)
        if options.samples is None:
            raise InputError(
                f"{self.name} holds frequencies. Give a sheet with each population's sample size."
            )
        _, table = read_numbers(preview.path, self.name, options.samples, self.notes, allow_short_rows=False)
        shares = table.to_numpy()
        for row, column in np.argwhere((shares < 0) | (shares > 1))[:1]:
            raise InputError(
                f"{preview.path}: {shares[row, column]:g}, for {table.index[row]} at "
                f"{table.columns[column]}, is not a frequency from 0 to 1."
            )
        self.sample_ids = list(table.index)
        sizes = self._sampled(options.samples)[:, None] * ~np.isnan(shares)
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

    def _sampled(self, samples: Samples) -> np.ndarray:
        """The alleles sampled in each row of the table, or 0 where the sheet lacks the row."""
        columns, given = list(samples.cells.columns), self.options.size_column
        found = (
            [find_column(given, columns, samples.name)]
            if given
            else [c for c in columns if _USUAL.fullmatch(squash(c))]
        )
        if len(found) != 1:
            raise InputError(
                f"{self.name} holds frequencies, so it needs the number of individuals sampled in each "
                f"population. Name that column of {samples.name} with --size-column."
            )
        what = f"{samples.name}, column '{found[0]}'"
        of_rows = parse_numbers(samples.cells[found[0]], what=what, decimal=samples.decimal)
        groups = of_rows.groupby(samples.members["population"])
        of_populations = groups.first().where(groups.nunique() == 1)
        lookups = [{name.casefold(): n for name, n in sizes.items()} for sizes in (of_populations, of_rows)]
        lookup = max(lookups, key=lambda names: sum(name.casefold() in names for name in self.sample_ids))
        sizes = pd.Series(
            {name: lookup[name.casefold()] for name in self.sample_ids if name.casefold() in lookup},
            dtype=float,
        )
        if (bad := ~sizes.between(1, _MOST_SAMPLED) | (sizes % 1 != 0)).any():
            raise InputError(
                f"{what}: {name_some(sizes.index[bad])} must each have one whole number from 1 up."
            )
        ploidy = self.options.ploidy or 2
        self.notes.append(
            info(f"Sample sizes are {ploidy} alleles for each individual in {what}. --ploidy changes that.")
        )
        return np.asarray(ploidy * sizes.reindex(self.sample_ids, fill_value=0))
