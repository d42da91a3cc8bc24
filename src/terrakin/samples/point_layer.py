"""Reading the points and attributes of a GIS layer, with its text as written."""

import re
import warnings
import zipfile
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from terrakin.errors import InputError
from terrakin.notes import Note, name_some, warn
from terrakin.text import vector_sources as sources
from terrakin.text.decoding import require_file

_SUFFIXES = {".shp", ".gpkg", ".geojson", ".json", ".kml", ".kmz", ".gpx", ".fgb", ".gml", ".zip", ".gdb"}
_MOST_REMARKS = 5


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
