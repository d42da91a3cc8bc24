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

from terrakin.errors import InputError
from terrakin.runtime.notes import Note, warn
from terrakin.text.packing import QUICK_TO_UNPACK, Limited, unpacked

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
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


def marked_encoding(start: bytes) -> str | None:
    """Return the encoding that a byte-order mark, or the zero bytes of UTF-16, give away."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[:200:2].count(0), start[1:200:2].count(0)
    if max(even, odd) > len(start[:200]) / 4 and min(even, odd) == 0:
        return "utf-16-be" if even else "utf-16-le"
    return None


def decode(data: bytes, path: Path, encoding: str | None = None) -> tuple[str, tuple[Note, ...]]:
    """Decode a whole file into text with LF line ends. A guessed code page comes with a warning."""
    known = marked_encoding(data) or encoding
    notes: tuple[Note, ...] = ()
    try:
        text = data.decode(known or "utf-8")
    except LookupError:
        raise InputError(f"--encoding {encoding} is not known. Try utf-8, cp1252 or cp1250.") from None
    except UnicodeError as error:
        if known:
            raise InputError(f"{path} is not valid {known} text. Save it again as UTF-8.") from error
        text, known = _guess(data), None
        if "\0" not in text:
            word = re.findall(r"\w*[^\x00-\x7f]\w*", text)[:1]
            notes = (
                warn(
                    f"{path.name} is not UTF-8, so its code page was guessed, giving '{''.join(word)}'. If "
                    "that is misspelt, save the file as UTF-8 or, for a sample sheet, give --encoding."
                ),
            )
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save the table as CSV or xlsx.")
    return _INVISIBLE.sub("", text).replace("\r\n", "\n").replace("\r", "\n"), notes


def _guess(data: bytes) -> str:
    text = data.decode(errors="surrogateescape")
    strays = len(_STRAY_BYTE.findall(text))
    if len(text) - len(text.encode("ascii", "ignore")) >= 2 * strays:
        # UTF-8, into which something in a Western code page was pasted.
        return _STRAY_BYTE.sub(lambda stray: bytes([ord(stray[0]) & 0xFF]).decode("cp1252", "replace"), text)
    # Detectors are unreliable on a few accents, so they are asked only about whole words of other scripts.
    if re.search(rb"[\x80-\xff]{4}", data):
        import charset_normalizer

        if (best := charset_normalizer.from_bytes(data).best()) is not None:
            return str(best)
    readings = [data.decode(page, errors="replace") for page in ("cp1252", "mac_roman")]
    plausible = re.compile("[àáâãäåçèéêëìíîïñòóôõöøùúûüß°]")
    return max(readings, key=lambda text: len(plausible.findall(text)))


@contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    """Open a file too large to load, with LF line ends. Pass what is not ASCII through `repair`."""
    with open_bytes(path, is_text=True) as stream:
        encoding = marked_encoding(stream.read(200)) or "utf-8"
        stream.seek(0)
        with io.TextIOWrapper(stream, encoding, errors="surrogateescape") as text:
            try:
                yield text
            except UnicodeError as error:
                raise InputError(f"{path} is not valid {encoding} text. Save it again as UTF-8.") from error


def repair(line: str) -> str:
    """Decode the bytes of a line from `open_text` that were not UTF-8, and trim it."""
    if not line.isascii():
        data = line.encode("utf-8", "surrogateescape")
        try:
            line = data.decode()
        except UnicodeDecodeError:
            line = _guess(data)
        line = unicodedata.normalize("NFC", _INVISIBLE.sub("", line)).replace("\xa0", " ")
    return line.strip().rstrip("\x1a")


def stream_lines(path: Path) -> Iterator[tuple[int, str]]:
    """Yield the number and trimmed text of each line that is not blank, without loading the file."""
    with open_text(path) as text:
        for number, line in enumerate(map(repair, text), 1):
            if line:
                yield number, line
