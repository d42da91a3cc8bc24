"""STRUCTURE's input, with one row or two to a sample, as Stacks, ipyrad, PLINK and people write it."""

import re
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray

from terrakin.errors import InputError
from terrakin.genotypes.formats.common.codes import FIRST_NAMED, HIGHEST_BASE, zero_is_missing
from terrakin.genotypes.formats.common.delimited import (
    Decoder,
    Preview,
    Rows,
    is_remark,
    mostly_match,
)
from terrakin.genotypes.formats.common.file_reader import ReadOptions
from terrakin.genotypes.formats.common.headings import describe_samples, named_columns
from terrakin.genotypes.formats.common.loaded import LoadedReader
from terrakin.runtime.notes import count, info, name_some
from terrakin.text.names import squash

MOST_EXTRA_COLUMNS = 10
_LOCI_COMPARED = 500


class Doubt(Exception):
    """A column, counted from 0 after the IDs and any text, could be a label or a locus."""


def count_labels(values: NDArray[Any]) -> tuple[int, str]:
    """Count the leading columns of numbers that are labels, not alleles, and give the evidence.

    Parameters
    ----------
    values : ndarray of shape (samples, columns, rows to a sample)
        Negative where missing. With one row to a sample, two columns make a locus.
    """
    width, one_row = values.shape[1], values.shape[2] == 1
    loci = values[:, min(MOST_EXTRA_COLUMNS, max(width // 2, min(2, width - 1))) :][:, :_LOCI_COMPARED]
    n, evidence = 0, []
    if one_row and width % 2:
        n, evidence = 1, ["the alleles pair up only without the first"]
    while n < min(MOST_EXTRA_COLUMNS, width - 1 - one_row):
        reason = _pair_evidence(values[:, n : n + 2, 0], loci) if one_row else _evidence(values[:, n], loci)
        if reason is None:
            raise Doubt(n)
        if not reason:
            break
        n += 2 if one_row else 1
        evidence.append(reason)
    return n, "; ".join(dict.fromkeys(evidence))


def ends_in_a_locus(labels: NDArray[Any], loci: NDArray[Any]) -> bool:
    """Tell whether the last of the columns that a header leaves unnamed are plainly a locus."""
    if labels.shape[2] > 1:
        return bool((labels != labels[:, :, :1]).any())
    pair = labels[:, -2:, 0]
    return pair.shape[1] == 2 and bool(np.ptp(pair)) and _pair_evidence(pair, loci[:, :_LOCI_COMPARED]) == ""


def _evidence(column: NDArray[Any], loci: NDArray[Any]) -> str | None:
    """Say why a column with a row for each copy is a label. Return "" for a locus, and None in doubt."""
    first = column[:, 0]
    if (column != first[:, None]).any():
        return ""
    codes = np.unique(first)
    if len(codes) == 1:
        return "one has a single value" if 0 <= codes[0] <= 1 else ""
    if reason := _unlike_alleles(first, loci):
        return reason
    if codes[0] < 0:
        return ""
    varying = loci.max(axis=(0, 2)) > np.where(loci < 0, loci.max(), loci).min(axis=(0, 2))
    heterozygous = (loci != loci[:, :, :1]).any(axis=(0, 2))
    if len(codes) > 2 and varying.any() and heterozygous[varying].mean() > 0.75:
        return "one has several values but no heterozygote"
    return None


def _pair_evidence(pair: NDArray[Any], loci: NDArray[Any]) -> str | None:
    """As `_evidence`, for two columns that could be the two copies of a locus."""
    first, second = pair.T
    if (pair < 0).all(axis=1).any():
        return ""
    if reason := _unlike_alleles(first, loci) or _unlike_alleles(second, loci):
        return reason
    if np.ptp(first) == np.ptp(second) == 0:
        return "two have a single value" if first[0] != second[0] else ""
    # A population and a flag of 0 or 1, or else a SNP that happens to look like them.
    flagged = first.min() >= 1 and np.isin(second, (0, 1)).all()
    return None if flagged or not np.intersect1d(first, second).size else ""


def _unlike_alleles(column: NDArray[Any], loci: NDArray[Any]) -> str:
    codes, alleles = np.unique(column[column >= 0]), loci[loci > 0]
    if len(codes) < 2 or not len(alleles):
        return ""
    if codes[-1] < FIRST_NAMED <= alleles.min():
        return "one holds numbers, where the alleles are letters"
    if alleles.max() <= HIGHEST_BASE < codes[-1]:
        return "one has values that no SNP has"
    if codes[-1] <= 2 * len(codes) and 2 * codes[-1] < alleles.min() > HIGHEST_BASE:
        return "one holds small numbers, far below all allele sizes"
    grouped = column.min() >= 0 and _is_grouped(column)
    if grouped and not any(map(_is_grouped, loci[:, :, 0].T)):
        return "one sorts the samples into runs, as no locus does"
    return ""


def _is_grouped(column: NDArray[Any]) -> bool:
    """Tell whether equal values all stand together, in runs too long to be chance."""
    lengths = np.diff(np.flatnonzero(np.diff(column, prepend=column[0] - 1, append=column[-1] - 1)))
    return bool(len(lengths) == len(np.unique(column)) and len(column) - lengths.max() >= 3 <= lengths.max())


_NUMBER, _BASES = r"-?\d{1,4}|NA|\?", "ACGT"
_ALLELE = rf"{_NUMBER}|[{_BASES}N]"
_LABEL = re.compile(
    r"(ind|indiv|individual|sample|label|name|id|pop|population|site|loc)(id|name|data|flag)?s?|flag|phenotype"
)
_MOST_HEADER_LINES = 3  # names, recessive alleles, map distances
_HIGHEST_PLOIDY = 8
_GIVE_COLUMNS = "Give --extra-columns N, the number of columns between the IDs and the first locus."


class StructureReader(LoadedReader):
    """Reads a STRUCTURE file, whose layout is found from its contents.

    The first column holds the IDs, and the first of any extra columns the populations. A header, map
    distances and Stacks' comment are optional. Negative numbers are missing calls.
    """

    format = "structure"
    has_signature = False
    suffixes = (".str", ".stru", ".structure", ".ustr", ".strct_in")
    takes = frozenset({"ploidy", "extra_columns", "loci_columns", "missing_code"})
    allele = "the allele with the higher code"

    @classmethod
    def recognises(cls, preview: Preview) -> bool:
        """Look for rows of whole numbers after IDs that come singly, or in twos."""
        rows = [[cell for cell in row if cell] for row in preview.table]
        header, body = _split_header(rows)
        if (
            len(body) < 2
            or len(body[0]) < 3
            or not mostly_match(
                "|".join((_ALLELE, *map(re.escape, preview.missing_codes))),
                [row[len(row) // 2 :] for row in body],
            )
        ):
            return False
        if preview.path.suffix.lower() in cls.suffixes or b"Structure v" in preview.start:
            return True
        ids = [row[0] for row in body]
        runs = [len(list(run)) for _, run in groupby(ids)]
        if len(runs) != len(set(ids)) or len(set(runs[:-1])) != 1:
            return False
        if runs[0] > 1:
            return runs[0] == 2
        # With one row to a sample, it may as well be a matrix of dosages.
        if header:
            return len(header[0]) < len(body[0]) - 1 or _paired(header[0])
        return not mostly_match(r"[0129]|-.*|NA", [row[2:] for row in body[1:]]) or not any(
            "0" in row[len(row) // 2 :] for row in body[1:]
        )

    def __init__(self, preview: Preview, options: ReadOptions) -> None:
        super().__init__(preview, options)
        self._rows = Rows(preview)
        table = [[cell for cell in row if cell] for row in preview.table]
        header, body = _split_header(table)
        if len(body) < 2:
            raise InputError(f"{preview.path} holds no genotypes. It may be truncated.")
        # Where the alleles are numbers, a column of letters is a label.
        has_letters = not mostly_match(_NUMBER, [row[len(row) // 2 :] for row in body])
        self._pattern = "|".join(
            (_ALLELE if has_letters else _NUMBER, *map(re.escape, options.missing_codes))
        )
        self._first, self._kept = self._columns(header, len(body[0]))
        ids, labels, values = self._load(len(header), len(body[0]))
        if header and len(self._kept) < len(body[0]):
            offset = len(body[0]) - len(header[0])
            header = (
                [[row[j - offset] for j in self._kept if 0 <= j - offset < len(row)] for row in header]
                if offset <= self._kept[1] + (self._first or 0)
                else []
            )
        self.sample_ids, n_rows = self._samples(ids)
        ploidy = n_rows if n_rows > 1 else options.ploidy or 2
        if options.ploidy not in (None, ploidy):
            raise InputError(f"{self.name} has {n_rows} rows to a sample, which --ploidy contradicts.")
        values = values.reshape(len(self.sample_ids), n_rows, -1).transpose(0, 2, 1)
        names, n_extra, reason = self._layout(preview, header, labels, values, ploidy // n_rows)
        if (values.shape[1] - n_extra) % (ploidy // n_rows) or n_extra >= values.shape[1]:
            raise InputError(f"{self.name}: {n_extra} extra columns leave no whole loci. {_GIVE_COLUMNS}")
        alleles = values[:, n_extra:].reshape(len(values), -1, ploidy)
        layout = f"{count(n_rows, 'row')} to a sample, {alleles.shape[1]:,} loci, and "
        layout += f"{count(n_extra, 'column')} between the IDs and the loci ({reason})"
        if (alleles == 0).any():
            absent = b"Stacks" in preview.start or zero_is_missing(alleles)
            layout += f"; 0 is {'a missing call' if absent else 'an allele'}"
            alleles = np.where(absent & (alleles == 0), -1, alleles)
        if n_rows == 1 < ploidy and self._first is None:
            self._check_pairs(alleles)
        self._refuse_dominant(header, alleles)
        self.notes += [info(f"Read {self.name} as STRUCTURE with {layout}."), *self._rows.report()]
        self.groupings = [[row[i] for row in labels[::n_rows]] for i in range(min(n_extra, 1))]
        self.keep_alleles(names, alleles)

    def _columns(self, header: list[list[str]], width: int) -> tuple[int | None, list[int]]:
        """The number of extra columns where the user gives it, and all columns but those after the loci."""
        headings = header[0] if header and len(header[0]) >= width - 1 else []
        headings = [""] * (width - len(headings)) + headings[-width:]
        if self.options.loci_columns:
            if not (chosen := named_columns(self.options.loci_columns, headings, self.name))[0]:
                raise InputError(
                    f"The first column of {self.name} holds the IDs. Leave it out of --loci-columns."
                )
            return chosen[0] - 1, [*range(chosen[0]), *chosen]
        is_label = describe_samples(headings)
        first = next((j for j in range(1, width) if not is_label[j]), width)
        if late := [j for j in range(first + 2, width) if is_label[j]]:
            self.notes.append(
                info(f"These columns of {self.name} are not loci: {name_some(headings[j] for j in late)}.")
            )
        return self.options.extra_columns, [j for j in range(width) if j not in late]

    def _load(self, n_header: int, width: int) -> tuple[list[str], list[list[str]], NDArray[np.int16]]:
        """Read the IDs, the first cells as text, and all as numbers. Text among the first counts as -1."""
        decode = Decoder(
            self._rows, self._allele, "an allele. If it means no call, give --missing-code.", np.int16
        )
        decode.update(dict.fromkeys(self.options.missing_codes, -1))
        n_first = min(max(MOST_EXTRA_COLUMNS, self._first or 0), len(self._kept) - 1)
        ids: list[str] = []
        labels, values = [], []
        for number, cells in self._rows:
            if is_remark(cells) or (len(cells := list(filter(None, cells))) == 1 and not ids):
                continue
            if n_header:
                n_header -= 1
                continue
            self._rows.fitted(number, cells, width)
            cells = cells if len(self._kept) == width else [cells[j] for j in self._kept]
            ids.append(cells[0])
            labels.append(cells[1 : n_first + 1])
            first = [cell if re.fullmatch(self._pattern, cell) else "-1" for cell in labels[-1]]
            values.append(decode(number, first + cells[n_first + 1 :]))
        return ids, labels, np.array(values)

    def _samples(self, ids: list[str]) -> tuple[list[str], int]:
        runs = [(name, len(list(run))) for name, run in groupby(ids)]
        usual = int(np.bincount([n for _, n in runs]).argmax())
        for name, n in runs if usual > 1 else ():
            if n != usual or n > _HIGHEST_PLOIDY:
                raise InputError(
                    f"{self.paths[0]}: {name} has {n} of the rows, and most samples have {usual}. The file "
                    "is truncated or damaged, or its first column does not hold the IDs."
                )
        return ids[::usual], usual

    def _layout(
        self,
        preview: Preview,
        header: list[list[str]],
        labels: list[list[str]],
        values: NDArray[Any],
        step: int,
    ) -> tuple[list[str] | None, int, str]:
        """Return the names of the loci, the number of extra columns, and how that is known."""
        width, given = values.shape[1], self._first
        texts = [
            i + 1 for i, column in enumerate(zip(*labels, strict=True)) if _is_text(column, self._pattern)
        ]
        n_extra, reason = max(texts, default=0), "they hold text" if texts else ""
        names = header[0] if header else []
        n_named = next((i for i, name in enumerate(names) if not _LABEL.fullmatch(squash(name))), len(names))
        every_column = len(names) > width or (n_named and len(names) == width)
        if given is not None:
            n_extra, reason = given, "--loci-columns" if self.options.loci_columns else "--extra-columns"
        elif names and not every_column:
            n_loci = len(names) - n_named
            n_columns = n_loci if step == 1 or _paired(names[n_named:]) else n_loci * step
            unnamed = values[:, n_extra : width - n_columns]
            if not n_extra <= width - n_columns <= MOST_EXTRA_COLUMNS or ends_in_a_locus(
                unnamed, values[:, -n_columns:]
            ):
                raise InputError(
                    f"{self.paths[0]}: the header names {n_loci:,} loci, which does not fit rows of "
                    f"{width:,} cells after the ID. The file is truncated or damaged. For haploids, give "
                    "--ploidy 1. " + _GIVE_COLUMNS
                )
            n_extra, reason = width - n_columns, "the header names the loci"
        elif re.match(r"[^\t]+\t{3,}-?\d", "".join(preview.lines[-1:])) and not n_extra:
            reason = "their places are blank"
        else:
            if (headed := n_named - (len(names) > width)) > n_extra:
                n_extra, reason = headed, "the header names them"
            n_extra, reason = self._infer(values, n_extra, reason, step)
        for i, column in enumerate(zip(*labels, strict=True)):
            if i >= n_extra and (odd := [cell for cell in column if not re.fullmatch(self._pattern, cell)]):
                raise InputError(f"{self.paths[0]}: '{odd[0][:30]}' in column {i + 2} is not an allele.")
        return _locus_names(names, width - n_extra, step), n_extra, reason

    def _infer(self, values: NDArray[Any], n_known: int, reason: str, step: int) -> tuple[int, str]:
        if values.shape[2] == 1 and step != 2:
            raise InputError(f"Nothing in {self.name} shows where its loci begin. {_GIVE_COLUMNS}")
        if n_known >= values.shape[1]:
            return n_known, reason
        try:
            n, evidence = count_labels(values[:, n_known:])
        except Doubt as doubt:
            raise InputError(
                f"{self.paths[0]}: column {doubt.args[0] + n_known + 2} could hold populations or a locus. "
                + _GIVE_COLUMNS
            ) from None
        return n_known + n, "; ".join(filter(None, (reason, evidence))) or "the first varies as a locus does"

    def _allele(self, cell: str) -> int:
        if not re.fullmatch(self._pattern, cell):
            raise ValueError
        if cell in _BASES:
            return FIRST_NAMED + 2 * _BASES.index(cell)
        return -1 if cell in ("NA", "?", "N") else max(int(cell), -1)

    def allele_name(self, code: int) -> str:
        """Spell an allele as the file does."""
        return str(code) if code < FIRST_NAMED else _BASES[(code - FIRST_NAMED) // 2]

    def _refuse_dominant(self, header: list[list[str]], alleles: NDArray[Any]) -> None:
        """A row of recessive alleles marks bands such as AFLPs, which hide heterozygotes."""
        is_even = (alleles == alleles[:, :, :1]).all(axis=(0, 2))
        for row in (row for row in header if len(row) == len(is_even) and mostly_match(r"-?\d{1,4}", [row])):
            codes = np.array([int(cell) if re.fullmatch(r"-?\d{1,4}", cell) else -1 for cell in row])
            occurs = ((alleles == codes[:, None]) & (alleles >= 0)).any(axis=(0, 2))
            varies = alleles.max(axis=(0, 2)) > np.where(alleles < 0, alleles.max(), alleles).min(axis=(0, 2))
            n = int((occurs & is_even & varies).sum())
            if (occurs | (codes <= 0))[varies].mean() > 0.9 and n > 1:
                raise InputError(
                    f"{self.name} has a row of recessive alleles, and {n:,} loci that show only presence and "
                    "absence. Such bands do not count alleles. Give codominant loci."
                )

    def _check_pairs(self, alleles: NDArray[Any]) -> None:
        first, second = alleles[:, :200, 0].T, alleles[:, :200, -1].T
        apart = [not np.intersect1d(a[a >= 0], b[b >= 0]).size for a, b in zip(first, second, strict=True)]
        if len(alleles) >= 8 and np.mean(apart) > 0.5:
            raise InputError(
                f"{self.name} has one row to a sample, but the two columns of most loci share no allele. For "
                f"haploids give --ploidy 1. {_GIVE_COLUMNS}"
            )
        missing = alleles < 0
        if 2 * missing.all(axis=2).sum() < missing.any(axis=2).sum() > 10:
            raise InputError(
                f"{self.name} has one row to a sample, but its missing alleles do not come in pairs. For "
                f"haploids give --ploidy 1. {_GIVE_COLUMNS}"
            )


def _is_text(column: tuple[str, ...], pattern: str = _ALLELE) -> bool:
    """Tell a column of names from a locus with one damaged cell."""
    return sum(not re.fullmatch(pattern, cell) for cell in column) > len(column) / 2


def _split_header(rows: list[list[str]]) -> tuple[list[list[str]], list[list[str]]]:
    rows = [row for row in rows if len(row) > 1]
    if len(rows) < 2:
        return [], rows
    widths = [len(row) for row in rows]
    usual = max(widths[::-1], key=widths.count)
    first, n = rows[0], 0
    is_one_code = len(set(first)) == 1 and len(first) < usual  # the recessive alleles, with no names above
    if (
        is_one_code
        or _is_text(tuple(first[len(first) // 2 :]))
        or (len(first) != usual and len(set(first)) == len(first))
    ):
        n = 1
        while n < min(_MOST_HEADER_LINES, len(rows) - 1) and len(rows[n]) == len(first) != usual:
            n += 1
    body = rows[n:]
    return rows[:n], sorted(body, key=lambda row: len(row) != usual)


def _stem(name: str) -> str:
    return re.sub(r"([._-][012]|[._-]?[abAB])$", "", name)


def _paired(names: list[str]) -> bool:
    """Tell whether headings name each locus twice: "L1 L1", "L1 L1.1", "L1a L1b" or "L1_1 L1_2"."""
    pairs = list(zip(names[-2::-2], names[::-2], strict=False))
    same = sum(a == b or _stem(b) in (a, _stem(a)) for a, b in pairs[:50])
    return same >= 2 and same > len(pairs[:50]) / 2 and len({_stem(b) for _, b in pairs[:2]}) == 2


def _locus_names(header: list[str], n_columns: int, step: int) -> list[str] | None:
    if step > 1 and len(header) >= n_columns:
        names = header[-n_columns:]
        return [
            a if a in (b, _stem(b)) else _stem(a) for a, b in zip(names[::step], names[1::step], strict=False)
        ]
    return header[-(n_columns // step) :] if len(header) >= n_columns // step > 0 else None
