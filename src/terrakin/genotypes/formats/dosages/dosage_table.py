"""A labelled table of dosages, with the samples in its rows or in its columns."""

import re
from collections.abc import Iterator, Sequence

from terrakin.errors import InputError
from terrakin.genotypes.formats.common.codes import check_coding, dosage_decoder
from terrakin.genotypes.formats.common.delimited import LabelledRows, Preview, all_match, mostly_match
from terrakin.genotypes.formats.common.file_reader import FileReader, LocusLine, ReadOptions, StreamedReader
from terrakin.genotypes.formats.dosages.matrices import MISSING
from terrakin.genotypes.formats.frequencies import FrequencyReader
from terrakin.genotypes.formats.table.grid import Grid
from terrakin.genotypes.formats.table.layout import DOSAGE, Layout, Survey
from terrakin.genotypes.formats.table.reader import DosageRowsReader
from terrakin.genotypes.reader import Reader
from terrakin.runtime.notes import info, name_some
from terrakin.samples.headings import usual_columns
from terrakin.text.names import squash

_CELL = rf"([0-9]([.,]0+)?|[01][.,][0-9]+)([eE][-+]?0+)?|{MISSING}"
_LOCUS = re.compile(r"(locus|loci|snp|marker|variant|rs)(id|name)?s?")
_CHROMOSOME, _POSITION = re.compile("chr|chrom|chromosome|contig|scaffold"), re.compile("pos|position|bp")


def _glance(preview: Preview, options: ReadOptions) -> tuple[Grid, Layout | None]:
    """The first rows, and the layout that they suggest. Faults are left for the reading itself to name."""
    grid = Grid.read(preview, whole=False)
    try:
        return grid, Survey(grid, options, preview.name).layout()
    except InputError:
        return grid, None


class DosageTableReader(FileReader):
    """Tells whether the samples are rows or columns, by the sheet's labels or else by the first heading."""

    format = "dosages"
    has_signature = False
    takes = DosageRowsReader.takes

    @classmethod
    def recognises(cls, preview: Preview) -> bool:
        """Look for a header as wide as the rows, and labelled rows of small numbers."""
        if len(preview.table) < 2 or FrequencyReader.recognises(preview):
            return False
        grid, layout = _glance(preview, ReadOptions(missing_code=tuple(preview.missing_codes)))
        if (
            layout
            and layout.spelling is DOSAGE
            and grid.has_header
            and len(preview.table[-1]) <= len(grid.headings)
        ):
            labels = [grid.column(j) for j in sorted(set(range(len(grid.headings))) - set(layout.columns))]
            # Any labels must tell most rows apart, or have the headings of a sample sheet.
            return (
                not labels
                or len(set(zip(*labels, strict=True))) > 0.6 * len(grid.codes)
                or _is_by_sample(grid.headings)
            )
        table = LabelledRows(preview, _CELL)
        rows, ids = table.first_genotypes, list(map(tuple, table.first_labels))
        return (
            bool(table.label_headings)
            and len(table.label_headings) + len(table.headings) >= len(preview.table[-1])
            and (
                len(set(table.headings[:20])) == len(table.headings[:20])
                or not all_match(_CELL, table.headings[:20])
            )
            and any(cell[:1] == "0" for row in rows for cell in row)  # or they are alleles 1 and 2
            and len(set(ids)) > 0.6 * len(ids)
            and mostly_match(_CELL, rows)
        )

    @classmethod
    def open(cls, preview: Preview, options: ReadOptions) -> Reader:
        """Open the table the right way round."""
        grid, layout = _glance(preview, options)
        loci = set(layout.columns if layout and layout.spelling is DOSAGE else ())
        others = [
            j for j, heading in enumerate(grid.headings) if j not in loci and (heading or any(grid.column(j)))
        ]
        labels, headings = [grid.headings[j] for j in others], [grid.headings[j] for j in sorted(loci)]
        of_populations = (
            len(labels) == 1
            and usual_columns("population", labels)
            and len(set(grid.column(others[0]))) == len(grid.codes)
        )
        beside = preview.path.with_name(preview.path.name.replace("counts", "sizes"))
        if of_populations or (beside != preview.path and beside.exists()):
            raise InputError(
                f"{preview.path} looks like a table of allele counts. Give its sample sizes with --sizes. If "
                "it holds the dosages of individuals, give --format dosage-rows or --format dosage-columns."
            )
        known = {squash(name) for name in options.samples.members.index} if options.samples else set()
        down = max((_share(grid.column(j), known) for j in others), default=0)
        across = _share(headings, known)
        by_sample = _is_by_sample(labels)
        by_locus = any(p.fullmatch(squash(h)) for h in labels for p in (_LOCUS, _CHROMOSOME))
        if min(down, across) < max(down, across) / 2:
            in_rows, reason = down > across, "the sheet has their names"
        elif by_sample != by_locus:
            in_rows, reason = by_sample, f"the first headings are {name_some(labels, 3)}"
        else:
            raise InputError(
                f"{preview.path}: neither the sheet's IDs nor the first heading show whether the samples are "
                "its rows or its columns. Give --format dosage-rows or --format dosage-columns. If it is a "
                "table of allele counts, give its sample sizes with --sizes."
            )
        reader = (DosageRowsReader if in_rows else DosageColumnsReader).open(preview, options)
        reader.notes.append(
            info(f"The samples are the {'rows' if in_rows else 'columns'} of {reader.name}: {reason}.")
        )
        return reader


class DosageColumnsReader(StreamedReader):
    """Reads a row for each locus, which may have a chromosome and a position."""

    format = "dosage-columns"
    takes = frozenset({"ploidy", "missing_code"})
    allele = "the allele of the dosages"

    def __init__(self, preview: Preview, options: ReadOptions) -> None:
        super().__init__(preview, options)
        self._table = LabelledRows(preview, _CELL)
        self.rows, self.ploidy = self._table.rows, options.ploidy or 2
        self.sample_ids = self._table.headings
        headings = list(map(squash, self._table.label_headings))
        self._name, self._chromosome, self._position = (
            next((i for i, heading in enumerate(headings) if pattern.fullmatch(heading)), None)
            for pattern in (_LOCUS, _CHROMOSOME, _POSITION)
        )
        if self._name is None and headings and 0 not in (self._chromosome, self._position):
            self._name = 0
        self.has_positions = self._chromosome is not None and self._position is not None

    def lines(self) -> Iterator[LocusLine]:
        """Yield all loci in file order."""
        decode = dosage_decoder(self.rows, self.options.ploidy)
        for number, labels, cells in self._table:
            line = LocusLine(decode(number, cells), None if self._name is None else labels[self._name])
            if self._chromosome is not None and self._position is not None:
                position = self.position(number, labels[self._position])
                line = line._replace(chromosome=labels[self._chromosome] or "0", position=position)
            yield line
        check_coding(decode, self.name, self.options.ploidy)


def _share(labels: Sequence[str], known: set[str]) -> float:
    return sum(squash(label) in known for label in labels[:2000]) / max(len(labels[:2000]), 1)


def _is_by_sample(headings: list[str]) -> bool:
    return any(usual_columns(role, headings) for role in ("sample", "population", "x"))
