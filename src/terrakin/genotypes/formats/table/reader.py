"""One reader for a table with a row for each sample, however its cells spell the genotypes."""

from contextlib import suppress
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from terrakin.errors import InputError
from terrakin.genotypes.formats.alleles.structure import StructureReader
from terrakin.genotypes.formats.common.codes import AlleleCodes, check_coding, dosage_decoder, zero_is_missing
from terrakin.genotypes.formats.common.delimited import SPACES, Preview
from terrakin.genotypes.formats.common.file_reader import ReadOptions
from terrakin.genotypes.formats.common.headings import copy_of, is_word
from terrakin.genotypes.formats.common.loaded import LoadedReader, complete_loci
from terrakin.genotypes.formats.table.grid import Grid
from terrakin.genotypes.formats.table.layout import (
    ALLELE,
    COUNTS,
    DOSAGE,
    GIVE_LOCI,
    SEPARATED,
    Layout,
    Survey,
)
from terrakin.runtime.notes import info, name_some, warn

_LOCI_NAMED = 30


class GenotypeTableReader(LoadedReader):
    """Reads a row for each sample. The columns that are not loci may give IDs, populations and places."""

    format = "table"
    takes = frozenset({"ploidy", "loci_columns", "missing_code"})
    allele = "the later allele in order"
    _dosages: ClassVar[bool | None] = None

    @classmethod
    def holds_alleles(cls, preview: Preview, options: ReadOptions) -> bool:
        """Tell whether a file is plainly a table of alleles. One of dosages could be either way round."""
        try:
            grid = Grid.read(preview, whole=False)
        except InputError:
            return False
        last = preview.table[-1] if preview.table else []
        if options.extra_columns is not None or not grid.has_header or len(last) > len(grid.headings):
            return False
        layout = None
        with suppress(InputError):
            layout = (survey := Survey(grid, options, preview.name)).layout()
            if layout is None or layout.spelling is DOSAGE:
                return bool(
                    grid.genalex
                    or (layout and options.loci_columns)
                    or (not layout and _of_dates(survey, ""))
                )
        if layout is None:  # reading it will name the column at fault
            return bool(grid.genalex or options.loci_columns) or _pairs_anyway(grid)
        if layout.spelling is not ALLELE or len(layout.loci[0][1]) > 1 or options.loci_columns:
            return True
        # One allele to a column is also how STRUCTURE writes them, and its reader knows its extra columns.
        is_structure = preview.path.suffix.lower() in StructureReader.suffixes or not grid.headings[0]
        return not (is_structure or (layout.n_rows > 1 and preview.separator == SPACES and not preview.sheet))

    def __init__(self, preview: Preview, options: ReadOptions) -> None:
        super().__init__(preview, options)
        grid = Grid.read(preview)
        survey = Survey(grid, options, self.name)
        if (layout := survey.layout(dosages=self._dosages)) is None:
            cause = _of_dates(survey, self.name) or "With one allele in each, give --ploidy 1."
            raise InputError(f"No columns of {self.name} plainly hold genotypes. {cause} {GIVE_LOCI}")
        self.notes += grid.rows.report()
        if dates := _of_dates(survey, self.name):
            self.notes.append(warn(f"{dates} Those loci were left out."))
        self._check_rows(grid, layout, has_dates=bool(dates))
        if layout.spelling is DOSAGE:
            self._keep_dosages(grid, layout, survey.is_blank)
        elif layout.spelling is COUNTS:
            self._keep_counts(grid, layout, survey)
        else:
            self._keep_alleles(grid, layout, survey)
        loci = [name for name, _ in layout.loci]
        kind = "GenAlEx" if grid.genalex else "a table"
        self.notes.append(
            info(
                f"Read {self.name} as {kind} with {layout.words}. Its {len(loci):,} loci are {_listed(loci)}."
            )
        )
        self._describe(grid, layout)

    def _check_rows(self, grid: Grid, layout: Layout, *, has_dates: bool) -> None:
        if grid.genalex and len(grid.codes) != len(grid.genalex.populations):
            raise InputError(
                f"{self.name} has {len(grid.codes):,} samples, and its first row promises "
                f"{len(grid.genalex.populations):,}. Correct that row, or copy the file again."
            )
        is_promised = grid.genalex and not (self.options.loci_columns or has_dates)
        if grid.genalex and is_promised and len(layout.loci) != grid.genalex.n_loci:
            raise InputError(
                f"{self.name} promises {grid.genalex.n_loci:,} loci in its first row, and the columns after "
                f"the IDs and the populations hold {len(layout.loci):,}. {GIVE_LOCI}"
            )
        if len(grid.codes) % layout.n_rows:
            raise grid.rows.fault(
                grid.lines[-1], "this sample has one row, and the others two. Was the file cut?"
            )

    def _refuse_cell(self, grid: Grid, columns: list[int], is_bad: NDArray[np.bool_], expected: str) -> None:
        for i, j in np.argwhere(is_bad[grid.codes[:, columns]])[:1] if is_bad.any() else ():
            cell = grid.cells[grid.codes[i, columns[j]]]
            raise grid.rows.fault(
                grid.lines[i],
                f"'{cell[:30]}' is not {expected} It stands under {grid.name(columns[j])}. If it means no "
                f"call, give --missing-code. {GIVE_LOCI}",
            )

    def _keep_dosages(self, grid: Grid, layout: Layout, is_blank: NDArray[np.bool_]) -> None:
        decode, columns = dosage_decoder(grid.rows, self.options.ploidy), layout.columns
        used = np.zeros(len(grid.cells), bool)
        used[(codes := grid.codes[:, columns])] = True
        values = np.where(used & ~is_blank, -2, -1).astype(np.int8)
        for i in np.flatnonzero(values == -2):
            with suppress(KeyError):
                values[i] = decode[grid.cells[i]]
        self._refuse_cell(grid, columns, values == -2, decode.expected)
        self.allele, dosages, ploidy = "the allele of the dosages", values[codes], self.options.ploidy or 2
        loci = [name for name, _ in layout.loci]
        # Columns for every allele, as adegenet's `tab` gives, are put together.
        dotted = loci if "." in loci[0] else [".".join(copy_of(name) or (name,)) for name in loci]
        if "." in dotted[0] and (
            whole := complete_loci(dotted, copies := dosages.clip(0).view(np.uint8), ploidy)
        ):
            self.keep_copies(*whole, copies)
            return
        check_coding(decode, self.name, self.options.ploidy)
        self.keep_dosages(loci, dosages, ploidy)

    def _keep_counts(self, grid: Grid, layout: Layout, survey: Survey) -> None:
        fits, self.pooled = survey.matches(COUNTS.pattern), True
        self._refuse_cell(grid, layout.columns, ~fits & ~survey.is_blank, "a count of alleles.")
        numbers = np.array(
            [int(x) if fit else 0 for x, fit in zip(survey.spelt, fits, strict=True)], np.int32
        )
        alleles = [
            [grid.headings[j].removeprefix(name).lstrip("._") or str(i + 1) for i, j in enumerate(columns)]
            for name, columns in layout.loci
        ]
        self.keep_copies([name for name, _ in layout.loci], alleles, numbers[grid.codes[:, layout.columns]])

    def _keep_alleles(self, grid: Grid, layout: Layout, survey: Survey) -> None:
        spelling, columns = layout.spelling, layout.columns
        self._codes = AlleleCodes(self.options.missing_codes)
        fits = survey.matches(spelling.pattern)
        self._refuse_cell(
            grid, columns, ~fits & ~survey.is_blank, f"like the other cells, which hold {spelling.words}."
        )
        used = np.zeros(len(grid.cells), bool)
        used[grid.codes[:, columns]] = True
        calls = {i: spelling.split(survey.spelt[i]) for i in np.flatnonzero(used & fits).tolist()}
        lookup = np.full((len(grid.cells), max(map(len, calls.values()), default=1)), -1, np.int16)
        self._codes.learn(allele for call in calls.values() for allele in call)
        for i, call in calls.items():
            if len(call) > 1 or spelling is not SEPARATED:
                lookup[i, : len(call)] = [self._codes[allele] for allele in call]
        alleles = lookup[grid.codes[:, columns]].reshape(
            -1, layout.n_rows, len(layout.loci), lookup.shape[1] * len(layout.loci[0][1])
        )
        alleles = np.concatenate(list(alleles.swapaxes(0, 1)), axis=2)
        if (zero := alleles == 0).any():
            # Beside 1, as in a VCF, 0 is the reference allele.
            is_reference = (
                spelling is SEPARATED
                and (zero.any(axis=2) & (alleles > 0).any(axis=2)).any()
                and (alleles == 1).any()
            )
            if grid.genalex or (not is_reference and (spelling is SEPARATED or zero_is_missing(alleles))):
                alleles[zero] = -1
        self._refuse_bands(alleles)
        if grid.genalex and alleles.shape[2] == 1 and not self.options.ploidy:
            # Sound calls are rarely missing as often as dosages are 0.
            is_doubtful = alleles.max() == 2 and zero.mean() > 0.2
            self.notes.append(
                (warn if is_doubtful else info)(
                    f"{self.name} has one column to a locus, so its samples are haploid, and 0 is no call. "
                    "For the dosages of diploids, give --ploidy 2."
                )
            )
        self.keep_alleles([name for name, _ in layout.loci], alleles)

    def _refuse_bands(self, alleles: NDArray[Any]) -> None:
        if alleles.shape[2] == 1 and alleles.max() <= 1 and self.options.ploidy is None:
            raise InputError(f"{self.name} holds presence and absence, which do not count alleles.")

    def allele_name(self, code: int) -> str:
        """Spell an allele as the table does."""
        return self._codes.name(code)

    def _describe(self, grid: Grid, layout: Layout) -> None:
        taken = set(layout.columns)
        others = [
            j
            for j in range(len(grid.headings))
            if j not in taken and (grid.headings[j] or any(grid.column(j)))
        ]
        columns = [grid.column(j)[:: layout.n_rows] for j in others]
        headings = [grid.headings[j] or (f"column {j + 1}" if j else "") for j in others]
        if grid.genalex:
            rest = [x for j, x in zip(others, zip(headings, columns, strict=True), strict=True) if j > 1]
            sheet = grid.genalex.sheet([*((grid.name(j), grid.column(j)) for j in (0, 1)), *rest])
            headings, columns = [name for name, _ in sheet], [column for _, column in sheet]
        self.describe_samples(
            headings, list(zip(*columns, strict=True)) or [()] * (len(grid.codes) // layout.n_rows)
        )
        # As in STRUCTURE, a column between the IDs and the alleles groups the samples, whatever its heading.
        if (
            not self.groupings
            and layout.spelling is ALLELE
            and others[:2] == [0, 1]
            and not self.has_coordinates
        ):
            self.groupings = [columns[1]]
        if self.pooled and self.groupings and len(set(self.groupings[0])) == len(self.sample_ids):
            self.sample_ids, self.has_ids = self.groupings[0], True
        if layout.doubtful:
            self.notes.append(
                warn(
                    f"In {self.name}, {name_some(grid.name(j) for j in layout.doubtful)} could be "
                    "genotypes, but the headings are not like those of the loci, so they were left out. "
                    f"{GIVE_LOCI}"
                )
            )


class AlleleTableReader(GenotypeTableReader):
    """Reads a table whose cells the user has said to be alleles."""

    format = "alleles"
    _dosages = False


class DosageRowsReader(GenotypeTableReader):
    """Reads a table whose cells are known to be dosages."""

    format = "dosage-rows"
    _dosages = True


def _pairs_anyway(grid: Grid) -> bool:
    """Tell whether most headings name the second copy of a locus, or the first."""
    copies = [copy_of(heading) for heading in grid.headings]
    seconds = sum(
        not heading or (copy or "  ")[1] in "2bB" for heading, copy in zip(grid.headings, copies, strict=True)
    )
    return 4 * seconds > len(copies) > 4


def _of_dates(survey: Survey, source: str) -> str:
    """Name the columns that are headed like loci and hold dates, if there are any."""
    spoilt = [name for j in survey.dated if not is_word(name := survey.grid.name(j))]
    return bool(spoilt) * (
        f"In {source}, {name_some(spoilt)} hold dates or times, which a spreadsheet makes of calls such as "
        "1/2. Import the original file with those columns as text, and save it again."
    )


def _listed(loci: list[str]) -> str:
    if len(loci) <= _LOCI_NAMED:
        return ", ".join(loci)
    return f"{', '.join(loci[:3])} and so on, to {loci[-1]}"
