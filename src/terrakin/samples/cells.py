"""Every kind of sample sheet, point layers included, brought to one form: named columns of text."""

import re
import warnings
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from terrakin.errors import InputError
from terrakin.runtime.notes import Note, Source, name_some, warn
from terrakin.samples.coordinates import is_angle
from terrakin.samples.headings import (
    POINT_X,
    POINT_Y,
    ROW_NAMES,
    Role,
    matching_columns,
    paired_columns,
    usual_columns,
)
from terrakin.samples.listing import Fault, refuse
from terrakin.samples.r_sheets import read_r_sheet
from terrakin.text import vector_sources as sources
from terrakin.text.decoding import open_bytes, require_file
from terrakin.text.numbers import is_missing
from terrakin.text.r_data import is_r_data
from terrakin.text.table import WHITESPACE, Table, clean, read_table

_SUFFIXES = {".shp", ".gpkg", ".geojson", ".json", ".kml", ".kmz", ".gpx", ".fgb", ".gml", ".zip", ".gdb"}
_MOST_REMARKS = 5
UNNAMED = "the sample table"
"""What messages call a sheet that was given as a data frame."""


@dataclass(frozen=True)
class PointLayer:
    """The features, the column of their own numbers if it has a name, the files read and what was assumed."""

    frame: pd.DataFrame
    feature_id: str | None
    files: list[Path]
    notes: tuple[Note, ...]


def is_layer(path: Path) -> bool:
    """Tell a layer from a table, which may be zipped too."""
    if path.suffix.lower() == ".zip" and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return any(
                re.search(r"(?i)\.(shp|gpkg|(geo)?json|kml|gpx|fgb|gml|gdb)\b", n) for n in archive.namelist()
            )
    return path.suffix.lower() in _SUFFIXES


def read_points(path: Path, layer: str | None, encoding: str | None) -> PointLayer:
    """Read the named layer, or the only one with points."""
    files = []
    if not path.is_dir():
        require_file(path)
        sources.refuse_pointer(path, str(path))
        files = [path]
    if path.suffix.lower() == ".shp":
        beside = {p.suffix.lower(): p for p in path.parent.iterdir() if p.stem == path.stem}
        for suffix in (".shx", ".dbf"):
            if suffix not in beside:
                raise InputError(f"{path} lacks its {suffix} part. Keep all parts of a shapefile together.")
        files = [part for part in sources.shapefile_parts(path, str(path)) if part.suffix.lower() != ".shx"]
    try:
        with sources.plain_path(path.resolve()) as plain:
            frame, feature_id, notes = _read(plain, path, layer, encoding)
    except UnicodeError as error:
        raise InputError(
            f"{path} is not in the encoding assumed for it. Give --encoding, such as cp1252."
        ) from error
    except (RuntimeError, LookupError, zipfile.BadZipFile) as error:  # pyogrio's errors are RuntimeErrors
        raise InputError(f"{path} is not a readable point layer: {error}") from error
    return PointLayer(frame, feature_id, files, notes)


def _read(
    file: Path, path: Path, layer: str | None, encoding: str | None
) -> tuple[pd.DataFrame, str | None, tuple[Note, ...]]:
    import pyogrio

    address, notes = sources.as_utf8(file, encoding)
    zipped = sources.zipped_layers(file, str(path)) if file.suffix.lower() == ".zip" else {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        places: dict[str, str | bytes] = {**zipped} or {"": address}
        layers = {
            name if not zipped else key: (place, name, kind)
            for key, place in places.items()
            for name, kind in pyogrio.list_layers(place)
        }
        points = [
            name for name, (*_, kind) in layers.items() if kind and ("Point" in kind or kind == "Unknown")
        ]
        if layer is None and len(points) > 1:
            points = [name for name in points if pyogrio.read_info(*layers[name][:2])["features"]]
        if layer not in layers and (layer is not None or len(points) > 1):
            raise InputError(f"{path} has the layers {name_some(layers)}. Choose with --worksheet.")
        address, name, _ = layers[layer or [*points, *layers][0]]
        if not (isinstance(address, str) and address.lower().endswith(".shp")):
            encoding = None  # other formats are Unicode
        elif encoding is None:
            encoding, notes = sources.dbf_encoding(sources.undeclared_table(file, address), path.name)
        about = pyogrio.read_info(address, name, encoding=encoding)
        # Without this, GDAL reads an ID such as 2019-03-01 or 10:01 as a date or a time.
        options = {"DATE_AS_STRING": "YES"} if about["driver"] == "GeoJSON" else {}
        frame = pyogrio.read_dataframe(address, name, encoding=encoding, fid_as_index=True, **options)
    # GDAL's own remarks come as RuntimeWarnings.
    remarks = dict.fromkeys(str(each.message) for each in caught if each.category is RuntimeWarning)
    notes += tuple(warn(f"{path.name}: GDAL says: {remark}") for remark in list(remarks)[:_MOST_REMARKS])
    feature_id = about["fid_column"] if about["fid_column"] not in ("", *frame.columns) else None
    if feature_id:
        frame[feature_id] = frame.index
    return frame.reset_index(drop=True), feature_id, notes


_GENOTYPE_SUFFIXES = {".vcf", ".bcf", ".bed", ".pgen", ".ped"}
_MOST_TITLE_ROWS = 50
_AXES: tuple[Role, Role] = ("x", "y")


@dataclass(frozen=True)
class Cells:
    """A sheet's text. Without a header the columns are "1", "2", ...; points add `POINT_X` and `POINT_Y`.

    `ragged` has the fault of each row with too few or too many cells, and `formulas` is as in `Table`.
    `feature_id` is the column in which a layer numbers its features.
    """

    frame: pd.DataFrame
    name: str
    has_header: bool = True
    crs: Any = None
    notes: tuple[Note, ...] = ()
    sources: tuple[Source, ...] = ()
    ragged: dict[int, Fault] = field(default_factory=dict)
    formulas: dict[str, str] = field(default_factory=dict)
    feature_id: str | None = None


def read_cells(
    source: str | Path | pd.DataFrame,
    *,
    x_column: str | None,
    y_column: str | None,
    worksheet: str | None,
    encoding: str | None,
) -> Cells:
    """Read a table, workbook, point layer or data frame."""
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, UNNAMED)
    if not isinstance(source, str | Path):
        raise InputError(f"Samples must be a path or a DataFrame, not {type(source).__name__}.")
    path = Path(source)
    if Path(path.name.removesuffix(".gz")).suffix.lower() in _GENOTYPE_SUFFIXES:
        raise InputError(f"{path} holds genotypes, where a sample sheet is expected. The sheet comes last.")
    if is_layer(path):
        return _from_layer(path, worksheet, encoding)

    def names_axes(row: list[str]) -> bool:
        return all(
            matching_columns(name, row) if name and not name.isdigit() else usual_columns(role, row)
            for role, name in zip(_AXES, (x_column, y_column), strict=True)
        )

    with open_bytes(path) as stream:
        is_of_r = is_r_data(stream.read(200))
    if is_of_r:
        cells = _from_frame(read_r_sheet(path, worksheet, names_axes), path.name)
        return replace(cells, sources=(Source.of(path),))

    def has_coordinates(rows: list[list[str]]) -> bool:
        top = rows[:_MOST_TITLE_ROWS]
        bare = all(_is_data(cells) for row in top if (cells := list(filter(None, row))))
        return bare or any(names_axes(row) or paired_columns(row) for row in top)

    table = read_table(path, encoding=encoding, worksheet=worksheet, fits=has_coordinates)
    return _from_table(table, path, names_axes)


def _from_table(table: Table, path: Path, names_axes: Callable[[list[str]], bool]) -> Cells:
    rows = table.rows
    top = rows[:_MOST_TITLE_ROWS]
    first_data = next((i for i, row in enumerate(top) if _is_data(row)), len(top))
    # The last such row before the data: a title may mention latitude and longitude too.
    named = [i for i, row in enumerate(top) if names_axes(row)]
    start = max((i for i in named if i <= first_data), default=named[0] if named else None)
    if start is None and first_data > 0:
        start = first_data - 1 if first_data < len(top) else 0
        if first_data < len(top) and (rows[start][0].startswith("#") or len(rows[start]) > len(rows[-1]) + 2):
            start, rows = None, rows[first_data:]
    if start is None:
        header = [str(i + 1) for i in range(max(map(len, rows)))]
    else:
        header, rows = rows[start], rows[start + 1 :]
        header = [header[0].lstrip("# "), *header[1:]]
        if table.separator == WHITESPACE and not header[0] and table.rows[start][0]:
            header = header[1:]
        # Sheets pasted end to end repeat their header.
        rows = [row for row in rows if row != table.rows[start]]
    rows = [row for row in rows if not (row[0].startswith("#") and not _is_data(row))]
    if not rows:
        raise InputError(f"{path} has a header but no samples.")
    numbered = [row[0] for row in rows] == [str(i + 1) for i in range(len(rows))]
    if all(len(row) == len(header) + 1 for row in rows) and (table.separator != "," or numbered):
        # R's write.table has no heading for its row names; a last column without one looks the same.
        shifted = ["", *header]
        axes = [
            i for i, name in enumerate(shifted) if usual_columns("x", [name]) or usual_columns("y", [name])
        ]
        if numbered or not all(is_angle(row[i - 1]) for row in rows for i in axes):
            header = shifted
    ragged = {}
    for i, row in enumerate(rows):
        short = table.separator == WHITESPACE and 1 < len(row) < len(header)
        if short or (len(row) > len(header) and table.separator is not None):
            ragged[i] = Fault(
                "",
                f"{path}: the row ",
                f"'{' '.join(row)[:80]}' has {len(row)} cells",
                f" where {len(header)} are expected. Fill in missing cells and headings, and put quotes "
                "round any cell that holds the separator.",
            )
    if 2 * len(ragged) >= len(rows):  # the header is at fault
        refuse(list(ragged.values())[:3])
    rows = [row[: len(header)] if i in ragged else row for i, row in enumerate(rows)]
    width = max(len(header), *map(len, rows))
    header = _unique(header + [""] * (width - len(header)))
    frame = pd.DataFrame([row + [""] * (width - len(row)) for row in rows], columns=header, dtype=object)
    sources = (Source.of(path),)
    return Cells(frame, path.name, start is not None, None, table.notes, sources, ragged, table.formulas)


def _is_data(row: list[str]) -> bool:
    if len(row) == 2:
        return all(is_angle(cell) or is_missing(cell) for cell in row)
    return sum(map(is_angle, row)) >= 2


def _unique(header: list[str]) -> list[str]:
    names: list[str] = []
    for i, heading in enumerate(header):
        heading = " ".join(heading.split()) or (f"column {i + 1}" if i else ROW_NAMES)
        name, copy = heading, 1
        while name in names or (copy == 1 and header.count(heading) > 1):
            # Numbered in brackets, so that neither copy passes for the only one.
            name, copy = f"{heading} ({copy})", copy + 1
        names.append(name)
    return names


def _text(value: Any) -> str:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))  # one blank turns a column of whole-number IDs into floats
    return clean(str(value).removesuffix(" 00:00:00") if isinstance(value, pd.Timestamp) else str(value))


def _from_frame(frame: pd.DataFrame, name: str) -> Cells:
    if frame.empty:
        raise InputError(f"There are no samples in {name}.")
    geometry = getattr(frame, "active_geometry_name", None)
    table = pd.DataFrame(frame.drop(columns=geometry) if geometry else frame)
    if any(label is not None and label not in table.columns for label in table.index.names):
        table = table.reset_index(allow_duplicates=True)
    elif not pd.api.types.is_numeric_dtype(table.index) and table.index.name is None:
        table = table.reset_index(names=ROW_NAMES, allow_duplicates=True)
    header = _unique([_text(column) for column in table.columns])
    columns = {column: [_text(v) for v in table.iloc[:, i]] for i, column in enumerate(header)}
    if geometry is None:
        return Cells(pd.DataFrame(columns, dtype=object), name)
    import shapely

    shapes = frame.geometry.to_numpy()
    sizes = shapely.get_num_coordinates(shapes)
    if (sizes > 1).any():
        kinds = sorted({shape.geom_type for shape in shapes[sizes > 1]})
        raise InputError(f"{name} holds {name_some(kinds)} features. Samples must be single points.")
    for column, values in zip((POINT_X, POINT_Y), shapely.bounds(shapes).T[:2], strict=True):
        columns[column] = ["" if is_missing(text) else text for text in map(repr, values.tolist())]
    return Cells(pd.DataFrame(columns, dtype=object), name, crs=frame.crs)


def _from_layer(path: Path, layer: str | None, encoding: str | None) -> Cells:
    points = read_points(path, layer, encoding)
    return replace(
        _from_frame(points.frame, path.name),
        notes=points.notes,
        sources=tuple(map(Source.of, points.files)),
        feature_id=points.feature_id,
    )
