"""Check and tidy an Esri or GRASS ASCII grid for GDAL, which reads any word in one as 0."""

import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from terrakin.errors import InputError
from terrakin.text.decoding import stream_lines, text_of
from terrakin.text.numbers import is_missing

_LARGEST_ALWAYS_TIDIED = 256 * 2**20
_ESRI_HEADER = re.compile(r"(ncols|nrows|[xy]llc\w+|cellsize|d[xy]|nodata\w*)\s+(\S+)", re.IGNORECASE)
_GRASS_HEADER = re.compile(
    r"(north|south|east|west|rows|cols|null|type|multiplier)\s*:\s*(\S+)", re.IGNORECASE
)
_ANGLE = re.compile(r"(\d+(?:\.\d*)?(?::\d+(?:\.\d*)?){0,2})([NSEW])", re.IGNORECASE)
_NUMBER = r"[-+]?+(?:\d++[.,]?+\d*+|[.,]\d++)(?:[eE][-+]?+\d++)?+"
_NUMBERS = re.compile(rf"{_NUMBER}(?:\s++{_NUMBER})*+", re.ASCII)
_AS_SPACES = bytes.maketrans(b"\t\r\n", b"   ")
_SIDECARS = ("{stem}.prj", "{stem}.PRJ", "{name}.aux.xml")


def _entry(line: str) -> re.Match[str] | None:
    return _ESRI_HEADER.fullmatch(line) or _GRASS_HEADER.fullmatch(line)


def _first_entry(head: bytes) -> re.Match[str] | None:
    text = text_of(head)[0].lstrip()
    return _ESRI_HEADER.match(text) or _GRASS_HEADER.match(text)


def _start(file: Path) -> re.Match[str] | None:
    with file.open("rb") as stream:
        return _first_entry(stream.read(200))


def is_ascii_grid(file: Path) -> bool:
    """Tell whether a file is an ASCII grid."""
    return file.is_file() and bool(_start(file))


def is_plain(file: Path) -> bool:
    """Tell, far faster than tidying would, whether a grid holds only numbers that GDAL reads rightly."""
    with file.open("rb") as stream:
        while entry := _entry((line := stream.readline(200)).decode(errors="replace").strip()):
            key = entry[1].lower()
            if key == "multiplier" or (key != "type" and not _NUMBERS.fullmatch(entry[2])):
                return False
        chunk = b" " + line + stream.readline()
        while chunk:
            # A sign or a point alone is a mark for a missing value.
            spaced = chunk.translate(_AS_SPACES)
            if spaced.translate(None, b"0123456789+-.,eE ") or b"- " in spaced or b" . " in spaced:
                return False
            chunk = b" " + more + stream.readline() if (more := stream.read(2**24)) else b""
    return True


def _grass_entry(key: str, value: str, where: str) -> str:
    if key == "multiplier" and not re.fullmatch(r"1(\.0*)?", value):
        raise InputError(f"{where} has a multiplier of {value}. Apply it, and export the grid again.")
    if key == "null" and not _NUMBERS.fullmatch(value):
        value = "nan"
    elif angle := _ANGLE.fullmatch(value):
        degrees = sum(float(part) / 60**place for place, part in enumerate(angle[1].split(":")))
        value = repr(-degrees if angle[2].upper() in "SW" else degrees)
    return "" if key in ("type", "multiplier") else f"{key}: {value}"


def _tidy_lines(file: Path, where: str) -> Iterator[str]:
    header: dict[str, str] = {}
    n_values = 0
    for number, line in stream_lines(file):
        if not n_values and (entry := _entry(line)):
            key, value = entry[1].lower(), entry[2]
            header[key] = value
            if entry.re is _ESRI_HEADER:
                yield f"{key} {'nan' if is_missing(value) else value}"
            elif tidy := _grass_entry(key, value, where):
                yield tidy
            continue
        if not n_values and "north" in header:
            yield "type: double"
        words = line.split()
        if not _NUMBERS.fullmatch(line):
            marks = ("*", header.get("null")) if "north" in header else ()
            absent = [not _NUMBERS.fullmatch(word) for word in words]
            for word in (word for word, is_absent in zip(words, absent, strict=True) if is_absent):
                if not (is_missing(word) or word in marks):
                    raise InputError(f"{where}, line {number}: '{word[:40]}' is not a number. Correct it.")
            # GDAL takes a row that starts with a letter for part of the header, hence the sign.
            words = ["+nan" if is_absent else word for word, is_absent in zip(words, absent, strict=True)]
        n_values += len(words)
        yield " ".join(words)
    columns, rows = (header.get(f"n{key}") or header.get(key, "") for key in ("cols", "rows"))
    if not (columns.isdecimal() and rows.isdecimal() and int(columns) * int(rows) == n_values):
        raise InputError(
            f"{where} holds {n_values:,} values, but its header says ncols {columns or 'nothing'} and nrows "
            f"{rows or 'nothing'}. It is cut short or was edited: export it again."
        )


def _unzip_grid(file: Path, folder: Path, where: str) -> Path | None:
    """Unpack the grid and the files that describe it, if a zip file holds just one."""
    try:
        with zipfile.ZipFile(file) as archive:
            members = [member for member in archive.namelist() if "__MACOSX" not in member]
            grids = []
            for member in members:
                with archive.open(member) as stream:
                    grids += [member] if _first_entry(stream.read(200)) else []
            if len(grids) != 1:
                return None
            grid = Path(grids[0])
            wanted = [grid, *(grid.with_name(n.format(stem=grid.stem, name=grid.name)) for n in _SIDECARS)]
            for member in (member for member in members if Path(member) in wanted):
                with archive.open(member) as stream, (folder / Path(member).name).open("wb") as copy:
                    shutil.copyfileobj(stream, copy)
            return folder / grid.name
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(f"{where} cannot be unzipped ({error}). Unzip it, or get a whole copy.") from None


@contextmanager
def readable_grid(file: Path, where: str) -> Iterator[Path | None]:
    """Yield an ASCII grid, zipped or not, in a form that GDAL reads rightly; None for any other file."""
    is_zipped = file.suffix.lower() == ".zip" and file.is_file()
    if not (is_zipped or is_ascii_grid(file)):
        yield None
        return
    with tempfile.TemporaryDirectory() as unzipped, tempfile.TemporaryDirectory() as folder:
        grid = _unzip_grid(file, Path(unzipped), where) if is_zipped else file
        if grid is None or (start := _start(grid)) is None:
            yield None
        elif (start.re is _GRASS_HEADER or grid.stat().st_size > _LARGEST_ALWAYS_TIDIED) and is_plain(grid):
            yield grid
        else:
            copy = Path(folder) / grid.name
            with copy.open("w", encoding="utf-8") as stream:
                stream.writelines(f"{line}\n" for line in _tidy_lines(grid, where))
            for name in (pattern.format(stem=grid.stem, name=grid.name) for pattern in _SIDECARS):
                if grid.with_name(name).is_file():
                    shutil.copyfile(grid.with_name(name), copy.with_name(name))
            yield copy
