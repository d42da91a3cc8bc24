"""Read the genotypes and depths of whole VCF records, all samples at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Flags = NDArray[np.bool_]
Places = NDArray[np.intp]

_DOT, _SLASH, _END, _OTHER = -1, -2, -3, -4
_MEANINGS = np.full(256, _OTHER, np.int8)
_MEANINGS[list(b"0123456789./|:\t\n")] = [*range(10), _DOT, _SLASH, _SLASH, _END, _END, _END]
FIXED_COLUMNS = 9
_MOST_DIGITS, _LONGEST_NUMBER = 9, 30
_ENDS_NUMBER = np.isin(np.arange(256), list(b",:\t\n"))


class BadRecord(Exception):
    """The record at this position among those given cannot be read."""


class Records:
    """M lines of a VCF, each with all its columns. Arrays over calls are (M, N).

    Attributes
    ----------
    fixed : the nine columns before the samples, each as M texts.
    """

    def __init__(self, data: bytes, n_samples: int) -> None:
        self._data, self._codes = data, np.frombuffer(data + b"\n", np.uint8)
        codes = self._codes[:-1]
        self._breaks = np.flatnonzero((codes <= ord("\n")) & (codes >= ord("\t")) | (codes == ord(":")))
        # Which of the breaks end a column.
        columns = np.flatnonzero(codes[self._breaks] != ord(":")).reshape(-1, FIXED_COLUMNS + n_samples)
        self._before, self._after = columns[:, FIXED_COLUMNS - 1 : -1], columns[:, FIXED_COLUMNS:]
        starts = np.r_[0, self._breaks[columns[:-1, -1]] + 1].tolist()
        heads = (data[a:b] for a, b in zip(starts, self._breaks[self._before[:, 0]].tolist(), strict=True))
        cells = b"\t".join(heads).decode().split("\t")
        self.fixed = [cells[i::FIXED_COLUMNS] for i in range(FIXED_COLUMNS)]

    def _ranks(self, tag: str) -> Places:
        """(M,) where a tag stands in each record's FORMAT; -1 where it does not."""
        formats = {text: text.split(":") for text in set(self.fixed[-1])}
        rank = {text: tags.index(tag) if tag in tags else -1 for text, tags in formats.items()}
        return np.array([rank[text] for text in self.fixed[-1]])

    def has(self, tag: str) -> bool:
        """Whether any record has a field."""
        return any(tag in text.split(":") for text in set(self.fixed[-1]))

    def _field(self, tag: str) -> tuple[Places, Places]:
        """Where each call's field starts, and its length: 0 where it is absent."""
        ranks = self._ranks(tag)[:, None]
        present = (self._before + ranks < self._after) & (ranks >= 0)
        opening = self._before + ranks * present
        starts = self._breaks[opening] + 1
        return starts, (self._breaks[opening + 1] - starts) * present

    def genotypes(self) -> tuple[NDArray[np.uint8], NDArray[np.uint8], NDArray[np.int16]]:
        """Of each call: copies of allele 1, alleles called, and the highest allele."""
        ranks = self._ranks("GT")
        _refuse(np.flatnonzero(ranks > 0))
        at, shape = (self._breaks[self._before] + 1).ravel(), self._before.shape
        counted, called = np.zeros((2, at.size), np.uint8)
        highest = np.full(at.size, -1, np.int16)
        calls: Any = slice(None)
        going = np.repeat(ranks == 0, shape[1]) & (_MEANINGS[self._codes[at]] != _END)
        while going.any():
            if not going.all():
                calls, at = np.arange(counted.size)[calls][going], at[going]
            alleles, following = _MEANINGS[self._codes[at]].astype(np.int16), _MEANINGS[self._codes[at + 1]]
            while (longer := np.flatnonzero((following >= 0) & (alleles >= 0))).size:
                alleles[longer] = np.minimum(10 * alleles[longer] + following[longer], 999)
                at[longer] += 1
                following[longer] = _MEANINGS[self._codes[at[longer] + 1]]
            going = following == _SLASH
            if (bad := (alleles < _DOT) | ~(going | (following == _END))).any():
                _refuse(np.arange(counted.size)[calls][bad] // shape[1])
            counted[calls] += alleles == 1
            called[calls] += alleles >= 0
            highest[calls] = np.maximum(highest[calls], alleles)
            at += 2
        return counted.reshape(shape), called.reshape(shape), highest.reshape(shape)

    def numbers(self, tag: str) -> NDArray[np.float64]:
        """The first number in each call's field; NaN where there is none."""
        starts, lengths = self._field(tag)
        values, is_plain = np.zeros(starts.shape), (lengths > 0) & (lengths <= _MOST_DIGITS)
        for i in range(min(lengths.max(), _MOST_DIGITS)):
            digits, inside = _MEANINGS[self._codes.take(starts + i, mode="clip")], i < lengths
            is_plain &= ~inside | (digits >= 0)
            values = np.where(inside, 10 * values + digits, values)
        values[~is_plain] = np.nan
        is_blank = (lengths == 0) | ((lengths == 1) & (self._codes[starts] == ord(".")))
        for record, sample in np.argwhere(~is_plain & ~is_blank).tolist():
            start = starts[record, sample]
            text = self._data[start : start + lengths[record, sample]].split(b",")[0]
            try:
                values[record, sample] = np.nan if text == b"." else float(text)
            except ValueError:
                raise BadRecord(record) from None
        return values

    def lists(self, tag: str, count: int) -> NDArray[np.float32]:
        """(M, N, count) the first numbers of the list in each call's field; NaN where there are none."""
        starts, lengths = self._field(tag)
        at, is_open = starts.ravel(), (lengths > 0).ravel()
        found = np.empty((count, at.size), np.float32)
        for row in found:
            first, digits = at, self._codes[at] - np.uint8(ord("0"))
            has_digits = is_open & (digits <= 9)
            row[:], at = digits, at + has_digits
            going = np.flatnonzero(has_digits & (self._codes[at] - np.uint8(ord("0")) <= 9))
            while going.size:
                row[going] = 10 * row[going] + (self._codes[at[going]] - ord("0"))
                at[going] += 1
                going = going[self._codes[at[going]] - np.uint8(ord("0")) <= 9]
            row[~has_digits] = np.nan
            if (odd := np.flatnonzero(is_open & ~_ENDS_NUMBER[self._codes[at]])).size:
                row[odd], at[odd] = self._decimals(first[odd], odd // starts.shape[1])
            is_open = is_open & (self._codes[at] == ord(","))
            at += is_open
        return np.moveaxis(found.reshape(count, *starts.shape), 0, 2)

    def _decimals(self, starts: Places, records: Places) -> tuple[NDArray[np.float32], Places]:
        """The numbers that start at some places, with NaN for ".", and where each ends."""
        ends, going = starts.copy(), np.arange(len(starts))
        while (going := going[~_ENDS_NUMBER[self._codes[ends[going]]]]).size:
            ends[going] += 1
        steps = np.arange(min((ends - starts).max(), _LONGEST_NUMBER))
        letters = self._codes.take(starts[:, None] + steps, mode="clip") * (steps < (ends - starts)[:, None])
        texts, codes = np.unique(letters.view(f"S{len(steps)}").ravel(), return_inverse=True)
        values = np.empty(len(texts), np.float32)
        for i, text in enumerate(texts):
            try:
                values[i] = np.nan if text == b"." else float(text)
            except ValueError:
                raise BadRecord(int(records[np.argmax(codes == i)])) from None
        return values[codes], ends

    def without_reads(self) -> Flags:
        """Calls whose DP is 0 or, where that is not given, whose AD is all zeros."""
        found, is_open = np.zeros(self._before.shape, bool), np.ones(self._before.shape, bool)
        for tag in filter(self.has, ("DP", "AD")):
            if is_open.any():
                starts, lengths = self._field(tag)
                first = self._codes[starts]
                cells = np.flatnonzero(is_open & (lengths > 0) & (first == ord("0")))
                at, left = starts.ravel()[cells] + 1, lengths.ravel()[cells] - 1
                while cells.size:
                    found.ravel()[cells[left == 0]] = True
                    going = (left > 0) & np.isin(self._codes[at], list(b"0,"))
                    cells, at, left = cells[going], at[going] + 1, left[going] - 1
                is_open &= (lengths == 0) | (first == ord("."))
        return found


def _refuse(records: Sequence[int] | Places) -> None:
    if len(records):
        raise BadRecord(int(records[0]))


_FORMAT = b"\tGT\t"
_SEPARATORS = np.frombuffer(b"\0\xff\0\xff\0/\0\t\0|\0\t", "<u4")


def read_plain(data: bytes, n_samples: int) -> tuple[list[list[str]], NDArray[np.int8]] | None:
    """The eight columns before FORMAT, and (M, N, 2) allele numbers; None if any line is of another form."""
    width = 4 * n_samples - 1
    head = -width - len(_FORMAT)
    if data[: data.index(b"\n")][head:-width] != _FORMAT:
        return None
    lines = data.split(b"\n")[:-1]
    if not all(line[head:-width] == _FORMAT for line in lines):
        return None
    calls = b"\t".join([*(line[-width:] for line in lines), b""])
    words = np.frombuffer(calls, "<u4").reshape(len(lines), -1)
    mask, unphased, phased = _SEPARATORS
    separators = words & mask
    alleles = np.stack([words.astype(np.int8), (words >> 16).astype(np.int8)]) - ord("0")
    digit_or_dot = (alleles.view(np.uint8) <= 9) | (alleles == ord(".") - ord("0"))
    if not (((separators == unphased) | (separators == phased)).all() and digit_or_dot.all()):
        return None
    cells = b"\t".join(line[:head] for line in lines).decode().split("\t")
    return [cells[i::8] for i in range(8)], np.moveaxis(alleles, 0, 2)
