"""Which columns of a table are loci, and how their cells spell a genotype, from headings and values."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from terrakin.errors import InputError
from terrakin.genotypes.formats.common import headings as names
from terrakin.genotypes.formats.common.file_reader import ReadOptions
from terrakin.genotypes.formats.common.loaded import have_constant_totals
from terrakin.genotypes.formats.table.grid import Grid
from terrakin.samples.headings import usual_columns
from terrakin.text.numbers import is_missing, is_number

GIVE_LOCI = "--loci-columns FIRST:LAST says which columns are the loci."
_ONE = r"(?:-?[0-9]+|[A-Z]+|[.?-])"
_NO_CALL = re.compile(r"-[19]+(\.0)?|N+|[-?]+|N[/:|]N")
_SCIENTIFIC = re.compile(r"([1-9])[.,](\d+)[eE]\+?0?(\d)")
# What spreadsheets make of 1/2: a whole date, or a day and a month's name. Of 12:14 they make a time.
_MONTH = "(?i:jan|feb|m[aä]r|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*[.]?"
_DATE = (
    r"(19|20)\d\d[-/]\d\d?[-/]\d\d?([ T][\d:]+)?|\d\d?[-/.]\d\d?[-/.](19|20)\d\d"
    rf"|\d\d?[-. ]+{_MONTH}([-. ]\d\d)?|{_MONTH}[- ]\d\d?"
)
_TIME = r"\d\d?:\d\d:\d\d"


class Spelling(NamedTuple):
    """A way to write calls: its name in `words`, the `pattern` of a cell, and how to `split` one.

    Cells that are `telling` could hardly be anything else, and some must occur for it to be chosen.
    """

    words: str
    pattern: str
    split: Callable[[str], list[str]]
    telling: str = ".+"


def _as_whole(cell: str) -> str:
    """Undo what a spreadsheet does to a whole number, as in 148.0 or 1.48E+02, where no digit was lost."""
    cell = unicodedata.normalize("NFKC", cell)  # East Asian keyboards have digits of their own
    if found := _SCIENTIFIC.fullmatch(cell):
        digits, power = found[1] + found[2], int(found[3])
        if len(digits) > power:
            return cell if digits[power + 1 :].strip("0") else digits[: power + 1]
    return cell.removesuffix(".0")


def _halves(digits: int) -> Callable[[str], list[str]]:
    return lambda cell: [cell.zfill(2 * digits)[:digits], cell.zfill(2 * digits)[digits:]]


SEPARATED = Spelling(
    "genotypes such as 148:152 or A/G", rf"{_ONE}(?:[:/|]{_ONE})+|0", re.compile("[:/|]").split, r".+[:/|].+"
)
LETTERS = Spelling("genotypes such as AG", r"[A-Z-]{2}|[ACGT]{3,8}|0+", list, r"([ACGTB])\1+")
# A spreadsheet drops leading zeros. Homozygotes tell these from other numbers.
_SIX_DIGITS = Spelling("genotypes such as 148152", r"\d{5,6}|0+|0*\d{2,3}", _halves(3), r"0?([1-9]\d\d?)0?\1")
_JOINED = (
    _SIX_DIGITS,
    Spelling("genotypes such as 0102", r"\d{3,4}|0+", _halves(2), r"0?([1-9])0\1|([1-9]\d)\2"),
    Spelling("genotypes such as 01 or 12", r"[0-4]{1,2}", _halves(1), r"([0-4])\1"),
)
ALLELE = Spelling("an allele to a cell", r"\d{1,4}|[A-Z]", lambda cell: [cell])
DOSAGE = Spelling("dosages", r"\d([.,]0*)?([eE][-+]?0+)?", lambda cell: [cell])
COUNTS = Spelling("the number of copies of each allele in each population", r"\d{1,7}", lambda cell: [cell])
_LEAST_TELLING = 0.04


@dataclass(frozen=True)
class Layout:
    """Each locus's name and columns. A sample takes `n_rows` rows. `doubtful` columns could be loci."""

    spelling: Spelling
    loci: list[tuple[str, list[int]]]
    n_rows: int = 1
    doubtful: tuple[int, ...] = ()

    @property
    def columns(self) -> list[int]:
        """The columns of all loci, locus by locus."""
        return [j for _, columns in self.loci for j in columns]

    @property
    def words(self) -> str:
        """How a genotype is written."""
        if (size := len(self.loci[0][1])) > 1 and self.spelling is not COUNTS:
            return f"{size} columns to a locus"
        return f"{self.n_rows} rows to a sample" if self.n_rows > 1 else self.spelling.words


class Survey:
    """Weighs each way of reading a table."""

    def __init__(self, grid: Grid, options: ReadOptions, source: str) -> None:
        self.grid, self._options, self._source = grid, options, source
        codes, self.spelt = options.missing_codes, list(map(_as_whole, grid.cells))
        self.is_blank = grid.by_cell(lambda x: is_missing(x) or x in codes or bool(_NO_CALL.fullmatch(x)))
        self._n_filled = len(grid.codes) - grid.counts(self.is_blank)
        self._is_given = bool(options.loci_columns or grid.genalex)
        if grid.genalex and not options.loci_columns and self._genalex_width > 2:
            self._options = replace(options, ploidy=self._genalex_width)

    def matches(self, pattern: str) -> NDArray[np.bool_]:
        """Which of the distinct cells have a form, and are not blank."""
        compiled = re.compile(pattern)
        return np.array([bool(compiled.fullmatch(cell)) for cell in self.spelt]) & ~self.is_blank

    @cached_property
    def _genalex_width(self) -> int:
        """The columns to a locus, and so the ploidy, from the headings and the promised number of loci."""
        assert self.grid.genalex
        headings, n_loci, ploidy = self.grid.headings, self.grid.genalex.n_loci, self._options.ploidy
        is_label = names.describe_samples(headings)
        # An empty column, or one such as X, ends the loci.
        ends = (
            j
            for j in range(2 + n_loci, len(headings))
            if is_label[j] or headings[j] in ("X", "x") or not (headings[j] or any(self.grid.column(j)))
        )
        columns = list(range(2, next(ends, len(headings))))
        named = [j for j in columns[1:] if headings[j]]
        if len(columns) > 1 and not headings[3]:
            width = named[0] - 2 if named and n_loci > 1 else len(columns) // n_loci
        elif (copies := names.group_copies(headings, columns, None)) and copies[0][1][:2] == [2, 3]:
            width = len(copies[0][1])
            # Haploid loci can be called A1 and A2, so the columns must also be enough.
            width = width if len(columns) != n_loci else 1
        else:
            width = 1 if len(columns) % n_loci else len(columns) // n_loci
        if ploidy and ploidy != width > 1:
            raise InputError(
                f"{self._source} has {width} columns for each of the {n_loci:,} loci that its first row "
                f"promises, which --ploidy {ploidy} contradicts. Leave that out, or correct the row."
            )
        return max(width, 1)

    @cached_property
    def dated(self) -> list[int]:
        """The columns that could be loci, but in which a spreadsheet has turned calls into dates."""
        dates, times = (self.grid.counts(self.matches(pattern)) for pattern in (_DATE, _TIME))
        return [j for j in self._possible if dates[j] or 2 * times[j] > self._n_filled[j]]

    @cached_property
    def _candidates(self) -> list[int]:
        """The columns that may be read as loci."""
        dated = set(self.dated)
        return [j for j in self._possible if j not in dated]

    @cached_property
    def _possible(self) -> list[int]:
        """The columns that the user or GenAlEx names, or else all whose headings do not rule them out."""
        grid, headings = self.grid, self.grid.headings
        if self._options.loci_columns:
            return names.named_columns(self._options.loci_columns, headings, self._source)
        if grid.genalex:
            if len(headings) < (stop := 2 + self._genalex_width * grid.genalex.n_loci):
                raise InputError(
                    f"{self._source} promises {grid.genalex.n_loci:,} loci in its first row, and has only "
                    f"{len(headings) - 2:,} columns for them. Correct that number."
                )
            return list(range(2, stop))
        of_sheet = self._options.sheet_columns(headings)
        is_label = [
            a or b in of_sheet for a, b in zip(names.describe_samples(headings), headings, strict=True)
        ]
        is_text = grid.counts(self.matches(r"[012]")) < self._n_filled
        # x and y are coordinates, unless the loci are named by single letters.
        for j, heading in enumerate(headings):
            if (
                len(heading) == 1
                and is_text[j]
                and any(usual_columns(axis, [heading]) for axis in ("x", "y"))
            ):
                is_label[j] |= heading != "X" or not j or bool(usual_columns("y", headings))
        # A column with no heading is either a locus's second, or nothing.
        return [
            j for j in range(len(headings)) if not is_label[j] and (headings[j] or (j and self._n_filled[j]))
        ]

    def _fitting(self, pattern: str) -> list[int]:
        """The columns in which most cells fit. The other cells are faults, and no reason to drop a locus."""
        counts = self.grid.counts(self.matches(pattern))
        return [j for j in self._candidates if 2 * counts[j] > self._n_filled[j] or not self._n_filled[j]]

    def _support(self, spelling: Spelling) -> int:
        """Count the columns whose cells speak for a spelling."""
        columns = [j for j in self._fitting(spelling.pattern) if self._n_filled[j]]
        telling = self.grid.counts(self.matches(spelling.telling))[columns]
        if spelling in _JOINED and telling.sum() < _LEAST_TELLING * self._n_filled[columns].sum():
            return 0
        n_telling = int(np.count_nonzero(telling))
        return len(columns) if spelling in _JOINED and 3 * n_telling > len(columns) else n_telling

    @cached_property
    def _dosages(self) -> str:
        return rf"([0-{min(self._options.ploidy or 2, 9)}]|9)([.,]0*)?([eE][-+]?0+)?"

    @cached_property
    def _n_rows(self) -> int:
        """How many rows in turn bear each ID, in the first column."""
        runs = [len(list(run)) for _, run in groupby(self.grid.codes[:, 0].tolist())]
        is_ids = len(runs) == len(np.unique(self.grid.codes[:, 0])) > 1 and set(runs[:-1]) == {2}
        return 2 if is_ids and not usual_columns("population", self.grid.headings[:1]) else 1

    def layout(self, *, dosages: bool | None = None) -> Layout | None:
        """The likeliest layout, if any fits. `dosages` is True or False where the user has said which."""
        if dosages:
            return self._single(DOSAGE, self._dosages)
        ploidy, alleles = self._options.ploidy, self._fitting(ALLELE.pattern)
        spelling, support = max(
            ((x, self._support(x)) for x in (SEPARATED, LETTERS, *_JOINED)), key=lambda x: x[1]
        )
        pairs = [] if ploidy == 1 else names.group_copies(self.grid.headings, alleles, ploidy)
        if dosages is None and (counted := self._counted(pairs)):
            return Layout(COUNTS, counted)
        if self._are_loci(pairs, alleles, spelling, support):
            return self._paired(pairs, alleles)
        if self._outweighs_dosages(spelling, support):
            return self._single(spelling, spelling.pattern)
        if self._n_rows > 1 and ploidy in (None, 2):
            return self._single(ALLELE, ALLELE.pattern, 2)
        # GenAlEx gives one column only to a haploid's locus.
        is_haploid = self.grid.genalex and not self._options.loci_columns and self._genalex_width == 1
        if is_haploid and ploidy in (None, 1):
            return self._single(ALLELE, ALLELE.pattern)
        if dosages is None and self._are_mostly_dosages(alleles):
            return self._single(DOSAGE, self._dosages)
        if ploidy == 1:
            return self._single(ALLELE, ALLELE.pattern)
        return self._adjacent() if self._is_given else None

    def _counted(self, pairs: list[tuple[str, list[int]]]) -> list[tuple[str, list[int]]]:
        """The loci, if the rows are populations and a column counts the copies of each allele."""
        fits, columns = self.matches(COUNTS.pattern), self._fitting(COUNTS.pattern)
        numbers = np.array([int(x) if fit else 0 for x, fit in zip(self.spelt, fits, strict=True)])
        ploidy = self._options.ploidy or 2
        # An individual has no more copies than its ploidy, and its bases are numbered up to 4.
        for loci, most in ((names.by_allele(self.grid.headings, columns), ploidy), (pairs, max(ploidy, 4))):
            if loci and not self.grid.genalex:
                values = numbers[self.grid.codes[:200, [j for _, each in loci[:200] for j in each]]]
                ends = {self.grid.headings[j][len(name) + 1 :].upper() for name, x in loci for j in x}
                # Bases name alleles, whatever the totals. A to D could name the copies of a genotype.
                are_named = ends == {"REF", "ALT"} or (ends <= set("ACGT") and bool(ends & set("GT")))
                lengths = [len(columns) for _, columns in loci[:200]]
                if values.max() > most and (are_named or have_constant_totals(values, lengths)):
                    return loci
        return []

    @cached_property
    def _of_dosages(self) -> list[int]:
        """The columns that could hold dosages."""
        return self._filled(self._fitting(self._dosages))

    def _are_loci(
        self, pairs: list[tuple[str, list[int]]], alleles: list[int], rival: Spelling, support: int
    ) -> bool:
        """Tell whether columns whose headings pair up are the loci, not those that `support` a `rival`."""
        paired = [j for _, columns in pairs for j in columns]
        n_paired, n_dosages = len(self._filled(paired)), len(self._of_dosages)
        if 2 * n_paired <= support or (rival is _SIX_DIGITS and support >= n_paired):
            return False
        if n_paired > n_dosages or not self._are_dosages(paired):
            return 3 * n_paired >= len(self._marker_like(alleles))
        # Names such as 17_1 and 17_2 among many dosages are those of two SNPs.
        is_few = 3 * n_paired <= 2 * len(self._marker_like(self._of_dosages))
        is_other_ploidy = len(pairs[0][1]) != (self._options.ploidy or 2)
        return not (is_few or is_other_ploidy or self._are_copies(pairs))

    def _outweighs_dosages(self, spelling: Spelling, support: int) -> bool:
        if spelling in _JOINED:
            return self._options.ploidy != 1 and support >= max(len(self._of_dosages), 1)
        return 2 * support >= max(len(self._marker_like(self._of_dosages)), 1)

    def _are_mostly_dosages(self, alleles: list[int]) -> bool:
        has_zero = self.grid.counts(self.matches(r"0([.,]0*)?"))[self._of_dosages].any()
        n_dosages = len(self._marker_like(self._of_dosages))
        return bool(has_zero) and 2 * n_dosages >= len(self._marker_like(alleles))

    def _filled(self, columns: list[int]) -> list[int]:
        return [j for j in columns if self._n_filled[j]]

    def _marker_like(self, columns: list[int]) -> list[int]:
        return [j for j in self._filled(columns) if not names.is_word(self.grid.headings[j])]

    def _are_dosages(self, columns: list[int]) -> bool:
        return bool((self.grid.counts(self.matches(self._dosages)) == self._n_filled)[columns].all())

    def _are_copies(self, pairs: list[tuple[str, list[int]]]) -> bool:
        """Tell columns that count each allele, as adegenet's do, and so add up to the ploidy."""
        values = self.grid.by_cell(
            lambda cell: int(cell[0]) if cell[:1] in tuple("012345678") else 0, np.int8
        )
        cells = values[self.grid.codes[:, [columns for _, columns in pairs]]]
        sums, ploidy = cells.sum(axis=2), self._options.ploidy or 2
        return bool((cells == ploidy).any() and np.isin(sums, (0, ploidy)).mean() >= 0.95)

    def _paired(self, pairs: list[tuple[str, list[int]]], alleles: list[int]) -> Layout:
        headings = self.grid.headings
        if self._is_given and len(pairs) * len(pairs[0][1]) < len(self._candidates):
            return self._adjacent()
        is_label = names.describe_samples([name for name, _ in pairs])
        pairs = [
            locus for locus, label in zip(pairs, is_label, strict=True) if self._is_given or not label
        ] or pairs
        odd = [] if self._is_given else self._measurements(pairs)
        layout = Layout(ALLELE, [x for x in pairs if x[1][0] not in odd], doubtful=tuple(odd))
        shapes, taken = {names.shape(headings[j]) for j in layout.columns} - {""}, set(layout.columns)
        for j in self._filled([j for j in self._candidates if j not in taken and j not in odd]):
            alike = names.shape(headings[j]) in shapes and not names.is_generic(headings[j])
            if alike and "#" in names.shape(headings[j]):
                cause = "no second column" if j in alleles else "cells that are not alleles"
                raise InputError(
                    f"{self._source} has {len(pairs[0][1])} columns to a locus, but {self.grid.name(j)} has "
                    f"{cause}, or its partner has. Mend or remove it. {GIVE_LOCI}"
                )
        return layout

    def _measurements(self, pairs: list[tuple[str, list[int]]]) -> list[int]:
        """Columns such as rain1 and rain2, which pair up unlike the loci and show next to no homozygotes."""
        headings, codes = self.grid.headings, self.grid.codes
        if names.is_glued(headings, pairs[len(pairs) // 2][1]):
            return []
        unequal = (x for _, x in pairs if (codes[:, x[0]] == codes[:, x[1]]).mean() < 0.05)
        return [j for columns in unequal if names.is_glued(headings, columns) for j in columns]

    def _adjacent(self) -> Layout:
        """The layout in which the given columns make loci two by two, or as many as the ploidy."""
        size, columns = self._options.ploidy or 2, self._candidates
        if len(columns) % size:
            raise InputError(
                f"{self._source}: {len(columns):,} columns of alleles do not make loci of {size} each. "
                "Correct --loci-columns or, for haploids, give --ploidy 1."
            )
        starts = range(0, len(columns), size)
        return Layout(ALLELE, [(self.grid.name(columns[i]), columns[i : i + size]) for i in starts])

    def _single(self, spelling: Spelling, pattern: str, n_rows: int = 1) -> Layout | None:
        """The layout with one column to a locus, if any columns fit."""
        grid, headings = self.grid, self.grid.headings
        if self._is_given:
            return Layout(spelling, [(grid.name(j), [j]) for j in self._candidates], n_rows)
        columns = self._fitting(pattern)
        if spelling is _SIX_DIGITS:  # where a lone allele fits too, but cannot fill a column
            short = grid.counts(self.matches(r"0*[1-9]\d{0,3}"))
            columns = [j for j in columns if 2 * short[j] <= self._n_filled[j]]
        if (
            columns[:1] == [0]
            and len(grid.codes) >= 3
            and len(np.unique(grid.codes[:, 0])) == len(grid.codes) // n_rows > 4
        ):
            columns = columns[1:]  # IDs that are numbers
        words = {j for j in columns if names.is_word(headings[j])}
        if spelling not in (DOSAGE, ALLELE):  # there the cells themselves show a genotype
            telling = grid.counts(self.matches(spelling.telling))
            words = {j for j in words if not telling[j] or self._describes_sites(j)}
        elif n_rows > 1:
            codes = grid.codes[: len(grid.codes) // 2 * 2]
            words = {j for j in words if (codes[::2, j] == codes[1::2, j]).all()}
        numbered = sum(any(map(str.isdigit, headings[j])) for j in columns)
        doubtful = sorted(words) if numbered >= max(len(words), 2) or spelling not in (DOSAGE, ALLELE) else []
        columns = [j for j in columns if j not in set(doubtful)]
        if not self._filled(columns):
            return None
        self._refuse_spoilt(columns, spelling)
        for j in (j for j in columns if not headings[j]):
            raise InputError(f"{self._source}: column {j + 1} has no heading. Give it one. {GIVE_LOCI}")
        return Layout(spelling, [(headings[j], [j]) for j in columns], n_rows, tuple(self._filled(doubtful)))

    def _describes_sites(self, column: int) -> bool:
        """Tell whether a column differs only between populations, as a coordinate does and no locus would."""
        headings, codes = self.grid.headings, self.grid.codes
        for j in map(headings.index, usual_columns("population", headings)):
            pairs = len(np.unique(codes[:, [j, column]], axis=0))
            # A few populations may have been sampled in two places.
            if pairs <= min(1.2 * len(np.unique(codes[:, j])), len(codes) / 3) and np.ptp(codes[:, column]):
                return True
        return False

    def _refuse_spoilt(self, columns: list[int], spelling: Spelling) -> None:
        """A column that is named like the loci, but full of other numbers, must not just be passed over."""
        headings, taken = self.grid.headings, set(columns)
        shapes = Counter(names.shape(headings[j]) for j in columns)
        for j in self._filled([j for j in self._candidates if j not in taken]):
            shape = names.shape(headings[j])
            if "#" in shape and shapes[shape] > 1 and not names.is_generic(headings[j]):
                cells = (
                    cell
                    for cell in self.grid.column(j)
                    if is_number(cell)
                    and not re.fullmatch(spelling.pattern if spelling is not DOSAGE else self._dosages, cell)
                )
                if cell := next(cells, None):
                    advice = "For polyploids give --ploidy, and for a code for no call --missing-code."
                    if re.fullmatch(r"[01][.,]\d+", cell):
                        advice = "Imputed fractions cannot be counted, so give the calls."
                    raise InputError(
                        f"{self._source} holds {spelling.words}, but {headings[j]} has values such as "
                        f"'{cell}'. {advice} {GIVE_LOCI}"
                    )
