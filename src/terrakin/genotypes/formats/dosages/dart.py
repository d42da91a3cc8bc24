"""The SNP reports of Diversity Arrays Technology, with one row or two to a locus."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from terrakin.errors import InputError
from terrakin.genotypes.formats.common.delimited import Decoder, Preview, Rows, trimmed
from terrakin.genotypes.formats.common.file_reader import LocusLine, ReadOptions, StreamedReader
from terrakin.runtime.notes import info

_IDS = ("AlleleID", "MarkerName", "CloneID")
_LAST_STATISTICS = ("RepAvg", "Reproducibility")
# In the one-row report 1 is the SNP's homozygote, and 2 the heterozygote.
_ONE_ROW = {"0": 0, "1": 2, "2": 1, "-": -1, "": -1, "NA": -1}
_PRESENCE = {"0": 0, "1": 1, "-": -1, "": -1, "NA": -1}
_FEWEST_COMPARED = 20


class DartReader(StreamedReader):
    """Reads a report as DArT delivers it. The two-row one scores the presence of each allele in turn."""

    format = "dart"
    allele = "the SNP allele"

    @classmethod
    def recognises(cls, preview: Preview) -> bool:
        """Look for DArT's headings, under the rows of stars if they are still there."""
        return _header_row(preview.table) is not None

    def __init__(self, preview: Preview, options: ReadOptions) -> None:
        super().__init__(preview, options)
        rows, self.rows = preview.table, Rows(preview)
        if (top := _header_row(rows)) is None:
            raise InputError(f"{preview.path} has no row of DArT's headings, such as AlleleID and CallRate.")
        self._header = header = rows[top]
        if "SNP" not in header and "OneRatio" in header:
            raise InputError(
                f"{preview.path} is a SilicoDArT report. Its scores of presence do not count alleles. Give "
                "the SNP report."
            )
        stars = [i for row in rows[:top] for i, cell in enumerate(row) if cell == "*"]
        last = [i for i, heading in enumerate(header) if heading in _LAST_STATISTICS]
        if not (stars or last) or max(stars + last) + 1 >= len(header):
            raise InputError(
                f"{preview.path}: nothing shows where the samples begin. Keep DArT's rows of stars, or its "
                "column RepAvg as the last before them."
            )
        self._first = max(stars + last) + 1
        self.sample_ids = header[self._first :]
        self._name = self._column("|".join(_IDS))
        self._snp = self._column("SNP")
        self._heterozygotes = self._column("FreqHets")
        self._chromosome = self._column("Chrom(_.*)?")
        self._position = self._column("ChromPosSnp(_.*)?") or self._column("ChromPos(Tag)?(_.*)?")
        self.has_positions = bool(self._chromosome and self._position)
        self._two_rows, reason = self._layout(rows[top + 1 :])
        kind = "two-row" if self._two_rows else "one-row"
        self.notes.append(info(f"Read {self.name} as a {kind} DArT report: {reason}."))

    def lines(self) -> Iterator[LocusLine]:
        """Yield all loci in file order."""
        codes = _PRESENCE if self._two_rows else _ONE_ROW
        expected = (
            f"a score of this kind of DArT report ({', '.join(list(codes)[:-2])}). Give the calls, not reads."
        )

        def score(cell: str) -> int:
            if cell not in codes:
                raise ValueError
            return codes[cell]

        decode = Decoder(self.rows, score, expected)
        body = self._body()
        misfits, n_compared = np.zeros(2), 0
        for number, cells in body:
            calls = decode(number, cells[self._first :])
            if self._two_rows:
                reference, (number, cells) = cells, next(body, (number, []))
                if not cells or not self._are_pair(reference, cells):
                    raise self.rows.fault(
                        number,
                        "the two rows of a locus are not together. The file is truncated or was sorted.",
                    )
                calls = _dosages(calls, decode(number, cells[self._first :]))
            elif self._heterozygotes and re.fullmatch(r"[01](\.[0-9]+)?", cells[self._heterozygotes]):
                shares = np.bincount(calls + 1, minlength=4)[2:] / max((calls >= 0).sum(), 1)
                misfits += np.abs(shares - float(cells[self._heterozygotes]))
                n_compared += 1
            yield self._line(number, cells, calls)
        if n_compared >= _FEWEST_COMPARED and misfits[0] > 3 * misfits[1]:
            raise InputError(
                f"{self.paths[0]}: FreqHets follows the 1s, where DArT writes 2 for a heterozygote, so the "
                "calls were recoded. Give DArT's own file, or the calls alone as a table of dosages."
            )

    def _body(self) -> Iterator[tuple[int, list[str]]]:
        rows = iter(self.rows)
        next(row for row in rows if trimmed(row[1]) == self._header)
        return ((number, self.rows.fitted(number, cells, len(self._header))) for number, cells in rows)

    def _line(self, number: int, cells: list[str], calls: NDArray[Any]) -> LocusLine:
        line = LocusLine(calls, cells[self._name or 0])
        if self._chromosome and self._position and cells[self._chromosome]:
            position = self.position(number, cells[self._position])
            return line._replace(chromosome=cells[self._chromosome], position=position)
        return line

    def _column(self, pattern: str) -> int | None:
        return next((i for i, h in enumerate(self._header[: self._first]) if re.fullmatch(pattern, h)), None)

    def _are_pair(self, reference: list[str], other: list[str]) -> bool:
        tags = {re.split(r"[|]", cells[self._name or 0])[0] for cells in (reference, other)}
        return len(tags) == 1 and (self._snp is None or (not reference[self._snp] and bool(other[self._snp])))

    def _layout(self, body: list[list[str]]) -> tuple[bool, str]:
        body = [row for row in body if len(row) > self._first]
        if self._snp is not None and body:
            if sum(not row[self._snp] for row in body) > len(body) / 3:
                return True, "the column SNP is blank in every other row"
            return False, "every row names a SNP, so 1 is its homozygote and 2 the heterozygote"
        if any("2" in row[self._first :] for row in body):
            return False, "it has scores of 2, which are heterozygotes"
        if len(body) > 1 and all(map(self._are_pair, body[::2], body[1::2])):
            return True, "its IDs come in pairs, with scores of 0 and 1"
        raise InputError(
            f"{self.paths[0]} may be truncated, or has lost the column SNP, which shows whether a locus has "
            "one row or two. Give the report as DArT delivered it."
        )


def _header_row(rows: list[list[str]]) -> int | None:
    for i, row in enumerate(rows[:20]):
        headings = set(row[:60])
        if len(headings & {*_IDS, "CallRate", "SnpPosition", "FreqHets", *_LAST_STATISTICS}) > 1:
            return i
    return None


def _dosages(reference: NDArray[np.int8], other: NDArray[np.int8]) -> NDArray[np.int8]:
    known = (np.minimum(reference, other) >= 0) & (reference + other > 0)
    return np.where(known, other * (2 - reference), -1).astype(np.int8)
