"""The cells of a matrix of dosages, and the bare matrices of LEA, PLINK's .raw and `vcftools --012`."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import ClassVar

import numpy as np

from terrakin.errors import InputError
from terrakin.genotypes.formats.common.codes import check_coding, dosage_decoder
from terrakin.genotypes.formats.common.delimited import (
    SPACES,
    Preview,
    Rows,
    all_match,
    mostly_match,
    split_line,
)
from terrakin.genotypes.formats.common.file_reader import LocusLine, ReadOptions, StreamedReader
from terrakin.genotypes.formats.common.loaded import LoadedReader
from terrakin.genotypes.loci import is_snp
from terrakin.runtime.notes import warn
from terrakin.text.decoding import stream_lines

MISSING = r"-1|-9|NA|na|NaN|nan|N/A|#N/A|[-.?]?"
DIPLOID = rf"[0129]|{MISSING}"


class LfmmReader(LoadedReader):
    """Reads bare dosages, with a line for each sample unless only the columns match the sheet in number."""

    format = "lfmm"
    has_signature = False
    suffixes: ClassVar[tuple[str, ...]] = (".lfmm",)
    takes = frozenset({"ploidy", "missing_code"})
    allele = "the allele of the dosages"
    _loci_in_rows = False

    @classmethod
    def recognises(cls, preview: Preview) -> bool:
        """Look for nothing but dosages."""
        rows = preview.table
        if preview.path.suffix.lower() in cls.suffixes:
            return mostly_match(rf"\d|{DIPLOID}", rows)
        pattern = "|".join((DIPLOID, *map(re.escape, preview.missing_codes)))
        is_bare = bool(rows) and all(all_match(pattern, row) for row in rows) and len(rows[0]) > 4
        return is_bare and not cls._loci_in_rows

    def __init__(self, preview: Preview, options: ReadOptions) -> None:
        super().__init__(preview, options)
        rows = Rows(preview)
        if self._loci_in_rows and not (options.ploidy or options.missing_codes):
            rows.missing_codes = {"3"}  # as in pcadapt's own conversion of PLINK files
        decode = dosage_decoder(rows, options.ploidy)
        width = max(map(len, preview.table), default=1)
        dosages = np.array([decode(number, rows.fitted(number, cells, width)) for number, cells in rows])
        check_coding(decode, self.name, options.ploidy)
        self.notes += rows.report()
        if decode.get("3") == -1 and not options.missing_codes:
            self.notes.append(
                warn(
                    f"In {self.name}, 3 was read as no call. Confirm that with --missing-code 3 or, for "
                    "polyploids, give --ploidy."
                )
            )
        dosages = dosages.T if self._loci_in_rows else dosages
        if (sheet := options.samples) and len(dosages) != sheet.n_rows == dosages.shape[-1]:
            dosages = dosages.T
            self.notes.append(
                warn(
                    f"The samples are taken to be the {'rows' if self._loci_in_rows else 'columns'} of "
                    f"{self.name}, as only those match the {sheet.n_rows:,} rows of {sheet.name} in number."
                )
            )
        self.number_samples(len(dosages))
        self.keep_dosages(None, dosages, options.ploidy or 2)


class PcadaptReader(LfmmReader):
    """Reads bare dosages with a line for each locus."""

    format = "pcadapt"
    suffixes = (".pcadapt",)
    _loci_in_rows = True


class GenoReader(StreamedReader):
    """Reads a line for each locus, with a digit for each sample, as EIGENSTRAT also writes."""

    format = "geno"
    has_signature = False
    suffixes = (".geno", ".eigenstratgeno")
    takes = frozenset({"ploidy", "missing_code"})
    allele = "the allele of the dosages"

    @classmethod
    def recognises(cls, preview: Preview) -> bool:
        """Look for lines of digits with nothing between them."""
        lines = [[line.strip().lstrip("\ufeff")] for line in preview.lines]
        return mostly_match(r"[0-9]{3,}", lines) and mostly_match("[0-49]", [list(x[0][:99]) for x in lines])

    def __init__(self, preview: Preview, options: ReadOptions) -> None:
        super().__init__(preview, options)
        self.rows, self.ploidy = Rows(preview, SPACES), options.ploidy or 2
        if not (first := next(iter(self.rows), None)):
            raise InputError(f"{preview.path} is empty.")
        self.number_samples(len(first[1][0]))

    def lines(self) -> Iterator[LocusLine]:
        """Yield all loci in file order."""
        decode = dosage_decoder(self.rows, self.options.ploidy)
        for number, cells in self.rows:
            digits = self.rows.fitted(number, list(" ".join(cells)), len(self.sample_ids))
            if not "".join(cells).isdecimal():
                raise self.rows.fault(number, "this is not a line of digits. The file is damaged.")
            yield LocusLine(np.asarray(decode(number, digits)))
        check_coding(decode, self.name, self.options.ploidy)


_LABELS = ["FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE"]
_HEADING = re.compile(r"(.*)_([^_(]*)(?:\(/(.*)\))?")


class PlinkRawReader(LoadedReader):
    """Reads a .raw file, without the dominance columns of `--recode AD`."""

    format = "raw"
    allele = "the allele that each heading names"

    @classmethod
    def recognises(cls, preview: Preview) -> bool:
        """Look for PLINK's six headings."""
        return bool(preview.table) and preview.table[0][: len(_LABELS)] == _LABELS

    def __init__(self, preview: Preview, options: ReadOptions) -> None:
        super().__init__(preview, options)
        if not self.recognises(preview):
            raise InputError(f"{preview.path} does not begin with PLINK's headings, {' '.join(_LABELS)}.")
        header, rows = preview.table[0], Rows(preview)
        additive = [i for i, name in enumerate(header) if i >= len(_LABELS) and not name.endswith("_HET")]
        decode = dosage_decoder(rows, None)
        self.sample_ids, self.families, dosages = [], [], []
        for number, cells in rows:
            if cells[: len(_LABELS)] != _LABELS and not cells[0].startswith("#") and any(cells[1:]):
                rows.fitted(number, cells, len(header))
                self.families.append(cells[0])
                self.sample_ids.append(cells[1])
                dosages.append(decode(number, [cells[i] for i in additive]))
        self.notes += rows.report()
        parts = [_HEADING.fullmatch(header[i]) for i in additive]
        self.is_snp = np.array([not part or is_snp(tuple(filter(None, part.groups()[1:]))) for part in parts])
        names = [part[1] if part else header[i] for part, i in zip(parts, additive, strict=True)]
        self.keep_dosages([f"locus_{i + 1}" if n == "." else n for i, n in enumerate(names)], dosages, 2)


class VcftoolsReader(LoadedReader):
    """Reads a .012 matrix, with the IDs in .012.indv and the positions in .012.pos where they exist."""

    format = "012"
    allele = "the ALT allele"

    @classmethod
    def recognises(cls, preview: Preview) -> bool:
        """Look for rows of dosages that are numbered from 0, or from 1 after a trip through R."""
        rows = preview.table
        if not mostly_match(DIPLOID, [row[2:] for row in rows]):
            return False
        beside = _beside(preview.path, "indv") or ".012" in preview.path.suffixes
        return bool(beside) or (len(rows) > 3 and _are_row_numbers([row[0] for row in rows]))

    def __init__(self, preview: Preview, options: ReadOptions) -> None:
        super().__init__(preview, options)
        rows = Rows(preview)
        decode = dosage_decoder(rows, None)
        # A trip through R puts its own row numbers before those of vcftools.
        first = 1 + (len(preview.table) > 3 and _are_row_numbers([row[1] for row in preview.table]))
        numbers, dosages, width = [], [], 0
        for number, cells in rows:
            width = width or len(preview.table[0] if preview.table else cells)
            numbers.append(rows.fitted(number, cells, width)[first - 1])
            dosages.append(decode(number, cells[first:width]))
        if not _are_row_numbers(numbers):
            raise InputError(
                f"{preview.path} does not number its rows 0, 1, 2 in the first column, as vcftools does. "
                "Rows were lost or moved, so they no longer match the IDs. Make the files again."
            )
        self.notes += rows.report()
        self.number_samples(len(dosages))
        if individuals := _beside(preview.path, "indv"):
            self.paths += (individuals,)
            self.sample_ids, self.has_ids = (
                [line.strip('"') for _, line in stream_lines(individuals, options.encoding)],
                True,
            )
            if len(self.sample_ids) != len(dosages):
                raise InputError(
                    f"{preview.path} has {len(dosages):,} samples and {individuals.name} names "
                    f"{len(self.sample_ids):,}. One is truncated or from another data set."
                )
        self.keep_dosages(self._place(_beside(preview.path, "pos"), width - first), dosages, 2)

    def _place(self, path: Path | None, n_loci: int) -> list[str] | None:
        if path is None:
            return None
        self.paths += (path,)
        places = [split_line(line, SPACES) for _, line in stream_lines(path)]
        good = [place for place in places if len(place) == 2 and place[1].isdecimal() and len(place[1]) < 16]
        if not len(good) == len(places) == n_loci:
            self.notes.append(
                warn(
                    f"{path.name} places {len(good):,} loci but {self.name} holds {n_loci:,}, so there is no "
                    "telling which is where. The positions are not used."
                )
            )
            return None
        self.chromosomes = [chromosome for chromosome, _ in places]
        self.positions, self.has_positions = np.array([int(position) for _, position in places]), True
        return [":".join(place) for place in places]


def _beside(path: Path, suffix: str) -> Path | None:
    stem = path.name.rpartition(".012")[0]
    names = (f"{stem}.012.{suffix}", f"{stem}.012.{suffix}.gz") if stem else ()
    return next((other for name in names if (other := path.with_name(name)).is_file()), None)


def _are_row_numbers(cells: list[str]) -> bool:
    return any(cells == [str(i + first) for i in range(len(cells))] for first in (0, 1))
