"""The text of a VCF: where its index says that chromosomes start, its checks, and pieces of whole lines."""

import gzip
import io
import os
import re
import struct
import zlib
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import numpy as np

from terrakin.errors import InputError
from terrakin.genotypes.formats.vcf_calls import FIXED_COLUMNS
from terrakin.genotypes.loci import UNPLACED
from terrakin.runtime.limits import TUNING
from terrakin.text.decoding import as_text, open_text, tidy_line

_BGZF_HEADER = 18


class Span(NamedTuple):
    """Whole chromosomes, by their numbers in the index.

    `start` and `stop` are virtual offsets: a compressed block's place times 2^16, plus a place within it.
    A `start` of 0 is the header's, and a `stop` of None the file's end.
    """

    start: int
    stop: int | None
    n_records: int
    chromosomes: tuple[int, ...]


def _chromosomes(index: bytes) -> Iterator[tuple[int, int, int]]:
    """The start, the number of records and the number of each chromosome that has any."""
    stream = io.BytesIO(index)

    def take(layout: str) -> tuple[Any, ...]:
        return struct.unpack(f"<{layout}", stream.read(struct.calcsize(f"<{layout}")))

    is_tabix = take("4s")[0] == b"TBI\1"
    if is_tabix:
        count, *_, n_bytes = take("8i")
        depth = 5
        stream.seek(n_bytes, io.SEEK_CUR)
    else:
        _, depth, n_bytes = take("3i")
        stream.seek(n_bytes, io.SEEK_CUR)
        (count,) = take("i")
    # The bin after the last real one holds a chromosome's totals.
    totals = (8 ** (depth + 1) - 1) // 7 + 1
    for number in range(count):
        for _ in range(take("i")[0]):
            label, *_, n_chunks = take("Ii" if is_tabix else "IQi")
            if label == totals:
                start, _, n_records, _ = take("4Q")
                yield start, n_records, number
            else:
                stream.seek(16 * n_chunks, io.SEEK_CUR)
        if is_tabix:
            stream.seek(8 * take("i")[0], io.SEEK_CUR)


def find_spans(path: Path, most: int) -> list[Span]:
    """Cut a file into at most this many spans of like size; none if it has no index that is up to date."""
    for index in (Path(f"{path}.csi"), Path(f"{path}.tbi")):
        try:
            if index.stat().st_mtime < path.stat().st_mtime:
                continue
            starts, sizes, numbers = np.array(sorted(_chromosomes(gzip.decompress(index.read_bytes())))).T
        except (OSError, EOFError, ValueError, struct.error, zlib.error):
            continue
        firsts = np.unique((np.cumsum(sizes) - sizes) * most // sizes.sum(), return_index=True)[1]
        edges = [0, *starts[firsts[1:]].tolist(), None]
        parts = zip(
            edges, edges[1:], np.add.reduceat(sizes, firsts), np.split(numbers, firsts[1:]), strict=False
        )
        return [Span(a or 0, b, int(size), tuple(chosen.tolist())) for a, b, size, chosen in parts]
    return []


def _unpacked(path: Path, span: Span) -> Iterator[bytes]:
    with path.open("rb") as stream:
        place, skip = divmod(span.start, 2**16)
        last, keep = divmod(span.stop, 2**16) if span.stop else (np.inf, 0)
        stream.seek(place)
        while place <= last and (head := stream.read(_BGZF_HEADER)):
            size = int.from_bytes(head[-2:], "little") + 1
            try:
                data = zlib.decompress(head + stream.read(max(size - _BGZF_HEADER, 0)), wbits=31)
            except zlib.error as error:
                raise InputError(f"{path} is damaged, or its index is out of date ({error}).") from error
            yield data[skip : keep if place == last else None]
            place, skip = place + size, 0


class SpanStream(io.RawIOBase):
    """The unpacked bytes of a span."""

    def __init__(self, path: Path, span: Span) -> None:
        self._pieces, self._left = filter(None, _unpacked(path, span)), memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._left = self._left or memoryview(next(self._pieces, b""))
        count = min(len(buffer), len(self._left))
        buffer[:count], self._left = self._left[:count], self._left[count:]
        return count


_BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")


@dataclass(frozen=True)
class Header:
    """What matters of the lines before the records."""

    sample_ids: list[str]
    n_lines: int
    version: tuple[int, int]
    source: str


def check_bgzf_end(path: Path) -> None:
    """Refuse a bgzip file that lacks its closing block: the only sign of a cut between blocks."""
    with path.open("rb") as stream:
        start = stream.read(16)
        stream.seek(max(stream.seek(0, os.SEEK_END) - len(_BGZF_END), 0))
        if start[:4] == _BGZF_END[:4] and start[12:14] == b"BC" and stream.read() != _BGZF_END:
            raise InputError(f"{path} is truncated: its end-of-file block is missing. Copy or make it again.")


def read_header(path: Path, encoding: str) -> Header:
    """Read the sample IDs and the version."""
    with open_text(path, encoding) as text:
        return _header(text, path)


def count_records(path: Path, encoding: str) -> int:
    """Count the lines that are neither blank nor comments."""
    with open_text(path, encoding) as text:
        return sum(not (line.startswith("#") or line.isspace()) for line in text)


def _open_span(path: Path, encoding: str, span: Span | None) -> AbstractContextManager[TextIO]:
    if span is None:
        return open_text(path, encoding)
    return as_text(io.BufferedReader(SpanStream(path, span)), path, encoding)


def pieces(path: Path, encoding: str, span: Span | None = None) -> Iterator[tuple[bytes, Sequence[int]]]:
    """Yield runs of whole records as UTF-8, and their line numbers."""
    with _open_span(path, encoding, span) as text:
        header = read_header(path, encoding) if span and span.start else _header(text, path)
        n_tabs = FIXED_COLUMNS + len(header.sample_ids) - 1
        size = max(TUNING.vcf_bytes, TUNING.vcf_bytes_per_sample * len(header.sample_ids))
        first, before = header.n_lines + 1, ""
        while piece := text.read(size) + text.readline():
            unended = bool(tidy_line(piece[piece.rfind("\n") + 1 :]))
            if unended and not _ends_whole(before + piece):
                raise InputError(
                    f"{path} looks truncated: it stops in line {first + piece.count(chr(10)):,} with no line "
                    "end. Copy or make it again. If you are sure that it is whole, end that line."
                )
            data = piece.encode()
            codes = np.frombuffer(data, np.uint8)
            ends = np.flatnonzero(codes == ord("\n"))
            numbers: Sequence[int] = range(first, first + len(ends))
            tabs_before = np.flatnonzero(codes == ord("\t")).searchsorted(ends)
            plain = (
                piece.isascii()
                and "\0" not in piece
                and piece.endswith("\n")
                and (np.diff(tabs_before, prepend=0) == n_tabs).all()
                and (codes[ends - 1] > ord(" ")).all()
                and (codes[np.append(0, ends[:-1] + 1)] > ord("#")).all()
            )
            if not plain:
                data, numbers = _tidy(piece, first, header, path)
            if header.version >= (4, 4):
                data = data.replace(b"\t/", b"\t").replace(b"\t|", b"\t")
            first, before = first + len(ends), piece
            if numbers:
                yield data, numbers


def _ends_whole(text: str) -> bool:
    """Tell whether the last record ends on a bare genotype, no shorter than any in it or the one before.

    A file with no last line end must pass this, because a genotype that was cut would read as haploid.
    """
    records = [line.split("\t") for line in text.rstrip().rsplit("\n", 2)[-2:]]
    if len(records) < 2 or len(records[0]) != len(records[1]) or records[1][8:9] != ["GT"]:
        return False
    ploidies = [len(re.findall(r"\d+|\.", call)) for record in records for call in record[FIXED_COLUMNS:]]
    return ploidies[-1] == max(ploidies) and records[1][-1][-1] not in "/|"


def _header(text: TextIO, path: Path) -> Header:
    version, source = (4, 0), ""
    for number, line in enumerate(map(tidy_line, iter(text.readline, "")), 1):
        if stated := re.match(r"##fileformat=VCFv(\d+)\.(\d+)", line):
            version = (int(stated[1]), int(stated[2]))
        elif line.startswith("##source="):
            source += line
        elif line.upper().startswith("#CHROM"):
            columns = [name.strip() for name in line.split("\t")]
            if len(columns) < FIXED_COLUMNS - 1:
                raise InputError(f"{path}: the columns of the #CHROM line must be separated by tabs.")
            if len(columns) <= FIXED_COLUMNS:
                raise InputError(f"{path} lists sites but no samples. Give a VCF with genotypes.")
            return Header(columns[FIXED_COLUMNS:], number, version, source)
        elif line and not line.lstrip('"').startswith("#"):
            break
    raise InputError(f"{path} is empty, truncated or not a VCF: it has no #CHROM line before its records.")


def _tidy(piece: str, first: int, header: Header, path: Path) -> tuple[bytes, list[int]]:
    lines, numbers = [], []
    expected = FIXED_COLUMNS + len(header.sample_ids)
    for number, raw in enumerate(piece.split("\n"), first):
        line = tidy_line(raw)
        # Gigwa leaves CHROM empty for markers that are not placed.
        if line and raw.startswith("\t") and line.count("\t") == expected - 2:
            line = f"{UNPLACED}\t{line}"
        if line.startswith("#CHROM") and line.split("\t")[FIXED_COLUMNS:] != header.sample_ids:
            raise InputError(
                f"{path}, line {number:,}: a second header lists other samples. Join VCFs with bcftools."
            )
        if not line or line.startswith("#"):
            continue
        if "\0" in line:
            raise InputError(
                f"{path}, line {number:,} is damaged: it holds zero bytes. Copy or make it again."
            )
        if (found := line.count("\t") + 1) != expected:
            raise InputError(
                f"{path}, line {number:,}: {found:,} columns where the header has {expected:,}. The file is "
                "truncated or damaged. Copy or make it again."
            )
        lines.append(line + "\n")
        numbers.append(number)
    return "".join(lines).encode(), numbers
