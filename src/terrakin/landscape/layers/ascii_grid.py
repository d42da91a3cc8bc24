"""Check and tidy an Esri ASCII grid for GDAL, which reads any word in one as 0."""

import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from terrakin.errors import InputError
from terrakin.text.decoding import marked_encoding, stream_lines
from terrakin.text.numbers import is_missing

_LARGEST_CHECKED = 256 * 2**20
_HEADER = re.compile(r"(ncols|nrows|[xy]llc\w+|cellsize|d[xy]|nodata\w*)\s+(\S+)", re.IGNORECASE)
_NUMBER = r"[-+]?+(?:\d++[.,]?+\d*+|[.,]\d++)(?:[eE][-+]?+\d++)?+"
_NUMBERS = re.compile(rf"{_NUMBER}(?:\s++{_NUMBER})*+", re.ASCII)


def is_ascii_grid(file: Path) -> bool:
    """Tell whether a file is an ASCII grid, and small enough to be read through."""
    if not file.is_file() or file.stat().st_size > _LARGEST_CHECKED:
        return False
    with file.open("rb") as stream:
        head = stream.read(200)
    return bool(
        _HEADER.match(head.decode(marked_encoding(head) or "utf-8", "ignore").lstrip("\ufeff \t\r\n"))
    )


def _tidy_lines(file: Path, where: str) -> Iterator[str]:
    header: dict[str, str] = {}
    n_values = 0
    for number, line in stream_lines(file):
        if not n_values and (entry := _HEADER.fullmatch(line)):
            header[entry[1].lower()] = entry[2]
            yield f"{entry[1]} {'nan' if is_missing(entry[2]) else entry[2]}"
            continue
        words = line.split()
        if not _NUMBERS.fullmatch(line):
            if wrong := [word for word in words if not (_NUMBERS.fullmatch(word) or is_missing(word))]:
                raise InputError(f"{where}, line {number}: '{wrong[0][:40]}' is not a number. Correct it.")
            # GDAL takes a row that starts with a letter for part of the header, hence the sign.
            words = ["+nan" if is_missing(word) else word for word in words]
        n_values += len(words)
        yield " ".join(words)
    columns, rows = header.get("ncols", ""), header.get("nrows", "")
    if not (columns.isdecimal() and rows.isdecimal() and int(columns) * int(rows) == n_values):
        raise InputError(
            f"{where} holds {n_values:,} values, but its header says ncols {columns or 'nothing'} and nrows "
            f"{rows or 'nothing'}. It is cut short or was edited: export it again."
        )


@contextmanager
def tidy_copy(file: Path, where: str) -> Iterator[Path]:
    """Yield a plain copy of a grid, beside copies of the files that describe it."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / file.name
        with copy.open("w", encoding="utf-8") as stream:
            stream.writelines(f"{line}\n" for line in _tidy_lines(file, where))
        for name in (f"{file.stem}.prj", f"{file.stem}.PRJ", f"{file.name}.aux.xml"):
            if file.with_name(name).is_file():
                shutil.copyfile(file.with_name(name), copy.with_name(name))
        yield copy
