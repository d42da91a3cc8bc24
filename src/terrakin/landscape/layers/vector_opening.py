"""Open a vector file with GDAL, whatever its path holds, and decode its attribute table."""

import glob
import os
import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import geopandas as gpd
import pyogrio
from pyogrio.errors import DataLayerError, DataSourceError

from terrakin.errors import InputError
from terrakin.landscape.layers.layer_files import local_file
from terrakin.landscape.messages import choose, flag
from terrakin.notes import Note, warn
from terrakin.text.decoding import decode

_SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")
_POINTERS = (b"<OGRVRTDataSource", b"<OGRWFSDataSource", b"gdal_streamed_alg")
# Pyogrio reads these as parts of a URL or of an archive's address.
_URL_MARKS = re.compile("[!;?#]")


def _shapefile_parts(file: Path, where: str) -> list[Path]:
    found = {
        other.suffix.lower(): other
        for other in sorted(file.parent.iterdir())
        if other.stem == file.stem and other.suffix.lower() in _SHAPEFILE_PARTS
    }
    for needed in _SHAPEFILE_PARTS[:2]:
        if needed not in found:
            raise InputError(
                f"{where} lacks its {file.stem}{needed}. A shapefile is several files (.shp, .shx, .dbf, "
                ".prj): keep them in one folder, or in one zip file."
            )
    with found[".shp"].open("rb") as stream:
        declared_size = 2 * int.from_bytes(stream.read(28)[24:], "big")
    if found[".shp"].stat().st_size < declared_size:
        raise InputError(f"{where} is cut short. Get a whole copy.")
    return [found[suffix] for suffix in _SHAPEFILE_PARTS if suffix in found]


def _zipped_layers(file: Path, where: str) -> dict[str, str]:
    """Find the shapefiles in a zip file, in whichever folders they are."""
    with zipfile.ZipFile(file) as archive:
        members = [member for member in archive.namelist() if "__MACOSX" not in member]
    shapefiles = [member for member in members if member.lower().endswith(".shp")]
    for member in shapefiles:
        if f"{member[:-4]}.shx".lower() not in map(str.lower, members):
            raise InputError(f"{where} lacks {member[:-4]}.shx. Zip all parts of the shapefile together.")
    distinct = len({Path(member).stem for member in shapefiles}) == len(shapefiles)
    return {(Path(m).stem if distinct else m[:-4]): f"/vsizip/{file}/{m}" for m in shapefiles}


def _as_utf8(file: Path) -> tuple[str | bytes, tuple[Note, ...]]:
    """Give what GDAL should open: the file itself, unless it is JSON saved in another encoding."""
    if file.suffix.lower() in (".json", ".geojson") and file.is_file():
        data = file.read_bytes()
        text, notes = decode(data, file)
        if notes or b"\0" in data[:200]:
            return text.encode(), notes
    return str(file), ()


@contextmanager
def _plain_path(file: Path) -> Iterator[Path]:
    """Yield a path to a file and its companions that Pyogrio takes as it stands."""
    if not _URL_MARKS.search(str(file)):
        yield file
        return
    with tempfile.TemporaryDirectory(prefix="terrakin-") as folder:
        for part in {file, *file.parent.glob(f"{glob.escape(file.stem)}.*")}:
            link = Path(folder, _URL_MARKS.sub("_", part.name))
            try:
                link.symlink_to(part, part.is_dir())
            except OSError:  # Windows keeps links for administrators
                shutil.copytree(part, link) if part.is_dir() else shutil.copyfile(part, link)
        yield Path(folder, _URL_MARKS.sub("_", file.name))


def _undeclared_table(file: Path, address: str | bytes) -> bytes:
    """Give a shapefile's .dbf, unless a .cpg beside it names its encoding."""
    if not (isinstance(address, str) and address.lower().endswith(".shp")):
        return b""
    if file.suffix.lower() == ".zip":
        stem = address.removeprefix(f"/vsizip/{file}/")[:-4]
        with zipfile.ZipFile(file) as archive:
            parts = {name[-4:].lower(): name for name in archive.namelist() if name[:-4] == stem}
            return archive.read(parts[".dbf"]) if ".dbf" in parts and ".cpg" not in parts else b""
    beside = {part.suffix.lower(): part for part in file.parent.iterdir() if part.stem == file.stem}
    return beside[".dbf"].read_bytes() if ".dbf" in beside and ".cpg" not in beside else b""


def _encoding(table: bytes, where: str) -> tuple[str | None, tuple[Note, ...]]:
    """Choose the encoding of a .dbf that has no .cpg. GDAL would take Latin-1 in silence."""
    start = int.from_bytes(table[8:10], "little")
    names = [table[at : at + 11].partition(b"\0")[0] for at in range(32, start - 32, 32)]
    if (text := b" ".join([*names, table[start:]])).isascii():
        return None, ()
    with suppress(UnicodeDecodeError):
        text.decode()
        return "UTF-8", ()
    if table[29]:  # the header names a code page
        return None, ()
    word = re.findall(r"\w*[^\x00-\x7f]\w*", text.decode("cp1252", "replace"))[0][:40]
    note = warn(
        f"{where} does not declare its encoding and is not UTF-8, so it is read as Windows-1252, giving "
        f"'{word}'. If that is misspelt, name the code page (such as 1250) in a .cpg file beside it."
    )
    return "ISO-8859-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", text) else "CP1252", (note,)


def _read(file: Path, name: str, wanted: str | None, where: str) -> tuple[gpd.GeoDataFrame, tuple[Note, ...]]:
    address, notes = _as_utf8(file)
    zipped = _zipped_layers(file, where) if file.suffix.lower() == ".zip" else {}
    layers = zipped or [layer for layer, kind in pyogrio.list_layers(address) if kind is not None]
    if wanted is not None and wanted not in layers and _URL_MARKS.sub("_", wanted) in layers:
        wanted = _URL_MARKS.sub("_", wanted)  # a layer that is named after its file
    layer = choose(wanted, layers, what="map layer", where=where, way_out=flag("layer", name, "LAYER"))
    options = {"layer": layer} if isinstance(address, str) and not zipped else {}
    address = zipped.get(layer, address)
    encoding, guessed = _encoding(_undeclared_table(file, address), where)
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
    files = _shapefile_parts(file, where) if file.suffix.lower() in _SHAPEFILE_PARTS else [file]
    if file.is_file():
        with file.open("rb") as stream:
            head = stream.read(4096)
        if any(mark in head for mark in _POINTERS):
            raise InputError(f"{where} only points to other data. Save that as a GeoPackage.")
    try:
        with _plain_path(files[0]) as plain:
            frame, notes = _read(plain, name, layer, where)
    except (DataSourceError, DataLayerError, zipfile.BadZipFile, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"{where} cannot be read as lines or polygons ({str(error).split(';')[0]}). Give a whole "
            "shapefile, GeoPackage, GeoJSON or KML file; grids go with --raster."
        ) from None
    return frame, files, notes
