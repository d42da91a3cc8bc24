"""Read one layer of lines or polygons with GDAL."""

import os
import zipfile
from functools import partial
from pathlib import Path

import geopandas as gpd
import pyogrio
from pyogrio.errors import DataLayerError, DataSourceError

from terrakin.errors import InputError
from terrakin.landscape.layers.layer_files import local_file
from terrakin.landscape.messages import choose, flag
from terrakin.notes import Note, warn
from terrakin.text.vector_sources import (
    SHAPEFILE_PARTS,
    URL_MARKS,
    as_utf8,
    dbf_encoding,
    plain_path,
    refuse_pointer,
    shapefile_parts,
    undeclared_table,
    zipped_layers,
)


def _read(file: Path, name: str, wanted: str | None, where: str) -> tuple[gpd.GeoDataFrame, tuple[Note, ...]]:
    address, notes = as_utf8(file)
    zipped = zipped_layers(file, where) if file.suffix.lower() == ".zip" else {}
    layers = zipped or [layer for layer, kind in pyogrio.list_layers(address) if kind is not None]
    if wanted is not None and wanted not in layers and URL_MARKS.sub("_", wanted) in layers:
        wanted = URL_MARKS.sub("_", wanted)  # a layer that is named after its file
    layer = choose(wanted, layers, what="map layer", where=where, way_out=flag("layer", name, "LAYER"))
    options = {"layer": layer} if isinstance(address, str) and not zipped else {}
    address = zipped.get(layer, address)
    encoding, guessed = dbf_encoding(undeclared_table(file, address), where)
    read = partial(pyogrio.read_dataframe, address, force_2d=True, on_invalid="fix", **options)
    try:
        return read(encoding=encoding), notes + guessed
    except UnicodeDecodeError:
        note = warn(f"{where} is not in the encoding that it declares, so is read as Latin-1.")
        return read(encoding="ISO-8859-1"), (*notes, note)


def read_layer(
    source: str | os.PathLike[str], name: str, layer: str | None, where: str
) -> tuple[gpd.GeoDataFrame, list[Path], tuple[Note, ...]]:
    """Read one layer of the term `name`, and tell which files that took and what was assumed."""
    file = local_file(source, name)
    files = shapefile_parts(file, where) if file.suffix.lower() in SHAPEFILE_PARTS else [file]
    refuse_pointer(file, where)
    try:
        with plain_path(files[0]) as plain:
            frame, notes = _read(plain, name, layer, where)
    except (DataSourceError, DataLayerError, zipfile.BadZipFile, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"{where} cannot be read as lines or polygons ({str(error).split(';')[0]}). Give a whole "
            "shapefile, GeoPackage, GeoJSON or KML file; grids go with --raster."
        ) from None
    return frame, files, notes
