"""What GDAL needs to open a vector file, whatever its path holds and however its text is encoded."""

import glob
import os
import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from terrakin.errors import InputError
from terrakin.runtime.notes import Note, warn
from terrakin.text.decoding import decode, text_of

SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")
_POINTERS = (b"<OGRVRTDataSource", b"<OGRWFSDataSource", b"gdal_streamed_alg")
# Pyogrio reads these as parts of a URL or of an archive's address.
URL_MARKS = re.compile("[!;?#]")


def shapefile_parts(file: Path, where: str) -> list[Path]:
    """List the files of a shapefile, and refuse one that is incomplete."""
    found = {
        other.suffix.lower(): other
        for other in sorted(file.parent.iterdir())
        if other.stem == file.stem and other.suffix.lower() in SHAPEFILE_PARTS
    }
    for needed in SHAPEFILE_PARTS[:2]:
        if needed not in found:
            raise InputError(
                f"{where} lacks its {file.stem}{needed}. A shapefile is several files (.shp, .shx, .dbf, "
                ".prj): keep them in one folder, or in one zip file."
            )
    with found[".shp"].open("rb") as stream:
        declared_size = 2 * int.from_bytes(stream.read(28)[24:], "big")
    if found[".shp"].stat().st_size < declared_size:
        raise InputError(f"{where} is cut short. Get a whole copy.")
    return [found[suffix] for suffix in SHAPEFILE_PARTS if suffix in found]


def zipped_layers(file: Path, where: str) -> dict[str, str]:
    """Find the shapefiles in a zip file, in whichever folders they are."""
    with zipfile.ZipFile(file) as archive:
        members = [member for member in archive.namelist() if "__MACOSX" not in member]
    shapefiles = [member for member in members if member.lower().endswith(".shp")]
    for member in shapefiles:
        if f"{member[:-4]}.shx".lower() not in map(str.lower, members):
            raise InputError(f"{where} lacks {member[:-4]}.shx. Zip all parts of the shapefile together.")
    distinct = len({Path(member).stem for member in shapefiles}) == len(shapefiles)
    return {(Path(m).stem if distinct else m[:-4]): f"/vsizip/{file}/{m}" for m in shapefiles}


def as_utf8(file: Path, encoding: str | None = None) -> tuple[str | bytes, tuple[Note, ...]]:
    """Give what GDAL should open: the file itself, unless it is JSON saved in another encoding."""
    if file.suffix.lower() in (".json", ".geojson") and file.is_file():
        data = file.read_bytes()
        text, notes = decode(data, file, encoding)
        if notes or encoding or b"\0" in data[:200]:
            return text.encode(), notes
    return str(file), ()


@contextmanager
def plain_path(file: Path) -> Iterator[Path]:
    """Yield a path to a file and its companions that Pyogrio takes as it stands."""
    if not URL_MARKS.search(str(file)):
        yield file
        return
    with tempfile.TemporaryDirectory(prefix="terrakin-") as folder:
        for part in {file, *file.parent.glob(f"{glob.escape(file.stem)}.*")}:
            link = Path(folder, URL_MARKS.sub("_", part.name))
            if os.name == "nt":  # which keeps links for administrators
                shutil.copytree(part, link) if part.is_dir() else shutil.copyfile(part, link)
            else:
                link.symlink_to(part, part.is_dir())
        yield Path(folder, URL_MARKS.sub("_", file.name))


def undeclared_table(file: Path, address: str | bytes) -> bytes:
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


def dbf_encoding(table: bytes, where: str) -> tuple[str | None, tuple[Note, ...]]:
    """Choose the encoding of a .dbf that has no .cpg. GDAL would take Latin-1 in silence."""
    start = int.from_bytes(table[8:10], "little")
    names = [table[at : at + 11].partition(b"\0")[0] for at in range(32, start - 32, 32)]
    if (text := b" ".join([*names, table[start:]])).isascii():
        return None, ()
    decoded, encoding = text_of(text)
    if encoding == "utf-8":
        return "UTF-8", ()
    if table[29]:  # the header names a code page
        return None, ()
    word = re.findall(r"\w*[^\x00-\x7f]\w*", decoded)[0][:40]
    note = warn(
        f"{where} does not declare its encoding and is not UTF-8, so it is read as Windows-1252, giving "
        f"'{word}'. If that is misspelt, name the code page (such as 1250) in a .cpg file beside it."
    )
    return "CP1252" if encoding == "cp1252" else "ISO-8859-1", (note,)


def refuse_pointer(file: Path, where: str) -> None:
    """Refuse a file that would send GDAL to other files or to a server."""
    if file.is_file():
        with file.open("rb") as stream:
            head = stream.read(4096)
        if any(mark in head for mark in _POINTERS):
            raise InputError(f"{where} only points to other data. Save that as a GeoPackage.")
