"""Where the chromosomes of a bgzipped file start, by its .tbi or .csi index, and reading from there."""

import gzip
import io
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from terrakin.errors import InputError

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
