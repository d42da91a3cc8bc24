"""The cells of a workbook, as text."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from terrakin.errors import InputError
from terrakin.runtime.notes import Note, info, name_some
from terrakin.text.packing import check_size

ZIP_MAGIC, OLD_EXCEL_MAGIC = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_STRICT = b"http://purl.oclc.org/ooxml/"
_TRANSITIONAL = {
    b"spreadsheetml/main": b"spreadsheetml/2006/main",
    b"officeDocument/relationships": b"officeDocument/2006/relationships",
}
_ESCAPE = re.compile("_x(00[01][0-9A-F]|005F)_")

# Cells by row and column, and merged ranges as first row, first column, last row, last column.
_Grid = dict[tuple[int, int], str]
_Range = tuple[int, int, int, int]


@dataclass(frozen=True)
class Worksheet:
    """Rows of text. `formulas` gives the cells of each error value, and of each formula never calculated."""

    rows: list[list[str]]
    visible: bool
    formulas: dict[str, str] = field(default_factory=dict)


def read_workbook(
    data: bytes, path: Path, worksheet: str | None, fits: Callable[[list[list[str]]], bool] | None = None
) -> tuple[Worksheet, tuple[Note, ...]]:
    """Read the named worksheet, or else the first visible table that `fits`, or else the first."""
    sheets = read_sheets(data, path)
    if worksheet is not None:
        for title, sheet in sheets.items():
            if title.strip().casefold() == worksheet.strip().casefold():
                return sheet, ()
        raise InputError(f"{path} has no worksheet '{worksheet}'. Set --worksheet to {name_some(sheets)}.")
    tables = [title for title, s in sheets.items() if sum(sum(map(bool, row)) > 1 for row in s.rows) > 1]
    if not (visible := [title for title in tables if sheets[title].visible]):
        hidden = f" Name a hidden one with --worksheet: {name_some(tables)}." if tables else ""
        raise InputError(f"{path} has no visible worksheet that holds a table.{hidden}")
    chosen = next((title for title in visible if fits and fits(sheets[title].rows)), visible[0])
    others = [title for title in visible if title != chosen]
    note = f"Read the worksheet '{chosen}' of {path.name}, and not {name_some(others)}."
    return sheets[chosen], (info(note),) if others else ()


def read_sheets(data: bytes, path: Path) -> dict[str, Worksheet]:
    """All worksheets, by title."""
    try:
        if data.startswith(ZIP_MAGIC):
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                check_size(path, sum(member.file_size for member in archive.infolist()), whole=True)
                if not {"content.xml", "xl/workbook.bin"} & set(archive.namelist()):
                    return _read_xlsx(data, archive)
        return _read_other(data)
    except BaseException as error:  # the libraries pass on whatever their zip, XML and Rust code raise
        if isinstance(error, KeyboardInterrupt | SystemExit | MemoryError | InputError):
            raise
        if "password" in str(error).casefold():
            raise InputError(f"{path} is a workbook with a password. Save a copy without one.") from error
        kind = "xlsx or ods" if data.startswith(ZIP_MAGIC) else "Excel"
        raise InputError(f"{path} is not a readable {kind} workbook. Save it as xlsx or CSV.") from error


def _read_xlsx(data: bytes, archive: zipfile.ZipFile) -> dict[str, Worksheet]:
    """Use openpyxl, which unlike calamine tells errors and formulas from blanks, and knows 007 from 7."""
    import openpyxl

    parts = {name: archive.read(name) for name in archive.namelist() if name.endswith((".xml", ".rels"))}
    if _STRICT in parts.get("xl/workbook.xml", b""):
        data = _as_transitional(parts)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # openpyxl remarks on styles, which do not matter here
        values = written = openpyxl.load_workbook(io.BytesIO(data), data_only=True)
        if any(re.search(rb"[<:]f[ >]", part) for part in parts.values()):
            written = openpyxl.load_workbook(io.BytesIO(data))
    sheets = {}
    for sheet in values.worksheets:
        grid, formulas, as_written = {}, dict[str, list[str]](), written[sheet.title]
        # The public iterators make every cell up to the last that has a colour, which can be millions.
        for place, cell in sheet._cells.items():
            if cell.value is not None:
                grid[place] = _text(cell.value, cell.number_format)
                if cell.data_type == "e":
                    formulas.setdefault(grid[place], []).append(cell.coordinate)
            elif cell.data_type == "n" and (formula := as_written.cell(*place)).data_type == "f":
                # A formula that was never calculated must not pass for a blank.
                grid[place] = str(getattr(formula.value, "text", formula.value)).strip()
                formulas.setdefault(grid[place], []).append(cell.coordinate)
        merged = [(m.min_row, m.min_col, m.max_row, m.max_col) for m in sheet.merged_cells.ranges]
        places = {text: name_some(cells, 5) for text, cells in formulas.items()}
        sheets[sheet.title] = Worksheet(_rows(grid, merged), sheet.sheet_state == "visible", places)
    return sheets


def _as_transitional(parts: dict[str, bytes]) -> bytes:
    """Give a Strict Open XML workbook the usual namespaces, without which openpyxl sees no cells."""
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, part in parts.items():
            for strict, usual in _TRANSITIONAL.items():
                part = part.replace(_STRICT + strict, b"http://schemas.openxmlformats.org/" + usual)
            archive.writestr(name, part.replace(b' conformance="strict"', b""))
    return packed.getvalue()


def _read_other(data: bytes) -> dict[str, Worksheet]:
    """Read xls, xlsb and ods. Formats are lost, so the number 7 that is shown as 007 is read as 7."""
    import python_calamine as calamine

    book, sheets = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data)), {}
    # Of these formats, calamine knows the merged cells only of xls, which is the one that is no zip.
    is_xls = not data.startswith(ZIP_MAGIC)
    for about in book.sheets_metadata:
        if about.typ == calamine.SheetTypeEnum.WorkSheet:
            sheet = book.get_sheet_by_name(about.name, load_merged_cells=is_xls)
            rows = enumerate(sheet.to_python(skip_empty_area=False))
            grid = {(i, j): _text(value) for i, row in rows for j, value in enumerate(row) if value != ""}
            ranges = sheet.merged_cell_ranges if is_xls else None
            merged = [(*start, *end) for start, end in ranges or ()]
            sheets[about.name] = Worksheet(
                _rows(grid, merged), about.visible == calamine.SheetVisibleEnum.Visible
            )
    return sheets


def _rows(grid: _Grid, merged: Iterable[_Range]) -> list[list[str]]:
    """Lay out the rows and columns that hold something."""
    rows, columns = (sorted({place[axis] for place in grid}) for axis in (0, 1))
    for top, left, bottom, right in merged:
        # A name merged down a column belongs to each row; a title merged across stays one cell.
        if left == right and (top, left) in grid:
            grid |= {(row, left): grid[top, left] for row in rows if top < row <= bottom}
    return [[grid.get((row, column), "") for column in columns] for row in rows]


def _text(value: Any, number_format: str | None = None) -> str:
    if isinstance(value, str):
        return _ESCAPE.sub(lambda code: chr(int(code[1], 16)), value)
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float) and float(value).is_integer():
        padded = re.fullmatch("0+", number_format or "")  # 7 shown as 007
        return str(int(value)).zfill(len(padded[0]) if padded else 0)
    return str(value).removesuffix(" 00:00:00")
