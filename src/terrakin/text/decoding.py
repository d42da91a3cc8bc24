"""From a file's bytes to text, whatever its encoding and line ends."""

import codecs
import io
import lzma
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, TextIO

from bs4 import UnicodeDammit

from terrakin.errors import InputError
from terrakin.runtime.notes import Note, warn
from terrakin.text.packing import QUICK_TO_UNPACK, Limited, unpacked

# A file that is streamed shows its encoding in this many bytes.
_SAMPLE = 2**24
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060\x1a]")


def require_file(path: Path) -> None:
    """Refuse a path that is not a regular file."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the name and the working folder.")
    if not path.is_file():
        raise InputError(f"{path} is a pipe or device, which cannot be read twice. Save it as a file first.")


@contextmanager
def open_bytes(path: Path, *, is_text: bool = False, whole: bool = False) -> Iterator[BinaryIO]:
    """Open a file, unpacking gzip, bzip2, xz or a zip of one file. A failure is an `InputError`.

    A packed file is held to the limits of `packing`: on its lines if it `is_text`, and to the lower one on
    its size if it is to be held `whole`.
    """
    try:
        require_file(path)
        with path.open("rb") as stream:
            yield unpacked(stream, path, is_text=is_text, whole=whole)
    except (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"Cannot read {path}: {error.strerror}.") from error
        raise InputError(f"{path} is truncated or damaged ({error}). Copy or make it again.") from error


def _read_through(path: Path, *, whole: bool) -> None:
    with open_bytes(path, whole=whole) as stream:
        while isinstance(getattr(stream, "raw", None), Limited) and stream.read(2**22):
            pass


def check_unpacked_size(path: Path) -> None:
    """Refuse at once a small file that unpacks beyond the limit, before any of it is parsed and kept."""
    if path.stat().st_size <= QUICK_TO_UNPACK:
        _read_through(path, whole=False)


def read_whole(path: Path) -> bytes:
    """All of a file, unpacked. A first pass that keeps nothing finds one that is beyond the limit."""
    _read_through(path, whole=True)
    with open_bytes(path, whole=True) as stream:
        return stream.read()


def text_of(data: bytes, encoding: str | None = None) -> tuple[str, str]:
    """Decode Unicode, or else the user's code page or that of Western Windows. Also name the encoding."""
    try:
        is_wide = len("a".encode(encoding or "ascii")) > 1
    except LookupError:
        raise InputError(f"--encoding {encoding} is not known. Try utf-8, cp1252 or cp1250.") from None
    # UTF-8 comes first, as the genotypes may be in that while their sheet is in a code page.
    tried = [encoding or "cp1252", "latin-1"]
    found = UnicodeDammit(data, user_encodings=tried if is_wide else ["utf-8", *tried])
    return found.unicode_markup or "", codecs.lookup(found.original_encoding or "utf-8").name


def _decoded(data: bytes, path: Path, wanted: str | None) -> tuple[str, str, tuple[Note, ...]]:
    """The text, its encoding, and a warning if that was an assumption."""
    text, encoding = text_of(data, wanted)
    if encoding.startswith("utf") or "\0" in text or (wanted and codecs.lookup(wanted).name == encoding):
        return text, encoding, ()
    if wanted:
        raise InputError(f"{path} is not valid {wanted} text. Correct --encoding, or save it as UTF-8.")
    line = next(x for x in io.StringIO(text) if not x.isascii())
    word = next(x[:40] for x in re.split(r"[\t\r\n,; ]", line) if not x.isascii())
    caution = warn(
        f"{path.name} is not UTF-8, so it is read as Windows-1252, giving '{word}'. If that is "
        "misspelt, name its code page with --encoding, such as cp1250 or mac_roman, or save it as UTF-8."
    )
    return text, encoding, (caution,)


def decode(data: bytes, path: Path, encoding: str | None = None) -> tuple[str, tuple[Note, ...]]:
    """Decode a whole file into text with LF line ends."""
    text, _, notes = _decoded(data, path, encoding)
    if "\0" in text:
        raise InputError(
            f"{path} is not a text file. Save the table as CSV or xlsx. For UTF-16 that has no byte-order "
            "mark, give --encoding utf-16-le."
        )
    return _INVISIBLE.sub("", text).replace("\r\n", "\n").replace("\r", "\n"), notes


def stream_encoding(path: Path, wanted: str | None = None) -> tuple[str, tuple[Note, ...]]:
    """The encoding of a file that is too large to load, from its beginning, with any warning."""
    with open_bytes(path, is_text=True) as stream:
        start = stream.read(_SAMPLE)
    if len(start) == _SAMPLE:
        start = start.rstrip(bytes(range(128, 256)))  # which may be half a character
    _, encoding, notes = _decoded(start, path, wanted)
    return wanted if wanted and start.isascii() and b"\0" not in start else encoding, notes


@contextmanager
def as_text(stream: BinaryIO, path: Path, encoding: str) -> Iterator[TextIO]:
    """Read some of a file's bytes as text, with LF line ends and without a byte-order mark."""
    with io.TextIOWrapper(stream, encoding) as text:
        try:
            if stream.peek(len(mark := "\ufeff".encode(encoding, "ignore"))).startswith(mark):  # type: ignore[attr-defined]
                stream.read(len(mark))
            yield text
        except UnicodeError as error:
            raise InputError(
                f"{path} begins as {encoding} text but does not go on so. Name its code page with "
                "--encoding, such as cp1252, or save it as UTF-8."
            ) from error


@contextmanager
def open_text(path: Path, encoding: str) -> Iterator[TextIO]:
    """Open a file too large to load."""
    with open_bytes(path, is_text=True) as stream, as_text(stream, path, encoding) as text:
        yield text


def tidy_line(line: str) -> str:
    """Trim a line, drop its invisible marks, and spell its accents and spaces in one way."""
    if not line.isascii():
        line = unicodedata.normalize("NFC", _INVISIBLE.sub("", line)).replace("\xa0", " ")
    return line.strip().rstrip("\x1a")


def stream_lines(path: Path, encoding: str | None = None) -> Iterator[tuple[int, str]]:
    """Yield the number and trimmed text of each line that is not blank, without loading the file."""
    with open_text(path, stream_encoding(path, encoding)[0]) as text:
        for number, line in enumerate(map(tidy_line, text), 1):
            if line:
                yield number, line
