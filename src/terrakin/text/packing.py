"""Unpack a file as it is read, within limits that no real study reaches.

Genotypes pack to between a third and a hundredth of their size. A few kilobytes that unpack to gigabytes are
something else, and would fill the memory before any reader could say what is wrong with them.
"""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from pathlib import Path
from typing import Any, BinaryIO, cast

from terrakin.errors import InputError

GZIP_MAGIC = b"\x1f\x8b"
# In bytes, what any packed file may unpack to, and how long any of its lines may be.
_ANY_SIZE, _ANY_LINE = 256_000_000, 2_000_000
# A larger file's limits are these multiples of its packed size: if streamed, if held whole, and for a line.
_STREAMED, _WHOLE, _LINE = 1_000, 200, 30
QUICK_TO_UNPACK = _ANY_SIZE // _STREAMED
"""A file of up to so many bytes meets the limit within seconds."""
_WAY_OUT = "If it really is your data, unpack it yourself and give that file."


def _most_bytes(path: Path, *, whole: bool) -> int:
    return max(_ANY_SIZE, (_WHOLE if whole else _STREAMED) * path.stat().st_size)


def check_size(path: Path, size: int, *, whole: bool) -> None:
    """Refuse a file that unpacks to so many bytes, if that is beyond the limit."""
    if size > (most := _most_bytes(path, whole=whole)):
        raise InputError(
            f"{path} unpacks to more than {most / 1e6:,.0f} MB, which is the limit for a packed file of "
            f"{path.stat().st_size:,} bytes. {_WAY_OUT}"
        )


class Limited(io.RawIOBase):
    """Passes on unpacked bytes until there are too many, or too many in a line."""

    def __init__(self, stream: Any, path: Path, *, is_text: bool, whole: bool) -> None:
        self._stream, self._path, self._whole = stream, path, whole
        self._most = _most_bytes(path, whole=whole)
        self._longest = max(_ANY_LINE, _LINE * path.stat().st_size) if is_text else self._most
        self._place = self._line_start = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._place = self._line_start = int(self._stream.seek(offset, whence))
        return self._place

    def tell(self) -> int:
        return self._place

    def readinto(self, buffer: Any) -> int:
        # Less than a line's limit at a time, so that no longer line can hide between two line ends.
        data = self._stream.read(min(len(buffer), _ANY_LINE // 2))
        buffer[: len(data)] = data
        if (end := data.rfind(b"\n")) >= 0 or (end := data.rfind(b"\r")) >= 0:
            self._line_start = self._place + end
        self._place += len(data)
        if self._place > self._most:
            check_size(self._path, self._place, whole=self._whole)
        if self._place - self._line_start > self._longest:
            raise InputError(
                f"{self._path} has a line of more than {self._longest / 1e6:,.0f} MB, which is the limit "
                f"for a packed file of {self._path.stat().st_size:,} bytes. {_WAY_OUT}"
            )
        return len(data)


def _unpacker(stream: io.BufferedReader, path: Path) -> object | None:
    start = stream.peek(10)
    if start.startswith(GZIP_MAGIC):
        return gzip.GzipFile(fileobj=stream)
    if re.match(rb"BZh\d1AY&SY", start):
        return bz2.BZ2File(stream)
    if start.startswith(b"\xfd7zXZ"):
        return lzma.LZMAFile(stream)
    if start.startswith(b"PK\x03\x04") and path.suffix.lower() == ".zip":
        archive = zipfile.ZipFile(stream)
        names = [name for name in archive.namelist() if not re.search(r"^__MACOSX/|/$|\.DS_Store$", name)]
        if len(names) == 1:
            try:
                return archive.open(names[0])
            except (RuntimeError, NotImplementedError) as error:
                raise InputError(f"{path} has a password or an unusual method. Unpack it first.") from error
        stream.seek(0)
    return None


def unpacked(stream: io.BufferedReader, path: Path, *, is_text: bool, whole: bool) -> BinaryIO:
    """The bytes of an open file, unpacked if it is gzip, bzip2, xz or a zip of one file."""
    if (unpacker := _unpacker(stream, path)) is None:
        return stream
    return cast(BinaryIO, io.BufferedReader(Limited(unpacker, path, is_text=is_text, whole=whole), 2**16))
