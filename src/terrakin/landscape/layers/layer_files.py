"""What raster and vector layers share: finding the file, its checksum and its coordinate system."""

import hashlib
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pyproj

from terrakin.errors import InputError
from terrakin.landscape.sites import flag
from terrakin.runtime.notes import Note, Source, info, warn

_REMOTE = re.compile(r"[a-z][a-z0-9+]+:/|/vsi(?!zip/|gzip/|tar/)", re.IGNORECASE)
_PLANE = "plane"
_HASH_WHOLE_UP_TO = 256 * 2**20
_HASHED_END = 4 * 2**20


def is_remote(address: str) -> bool:
    """Tell a URL or one of GDAL's network paths from a file name."""
    return bool(_REMOTE.match(address))


def local_file(path: str | os.PathLike[str], name: str) -> Path:
    """Find a term's file. The path is made absolute, so that GDAL cannot take it for anything else."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Term {name} needs the path of a file, not a {type(path).__name__}.")
    if is_remote(str(path)):
        raise InputError(f"Term {name}: {path} is not a local file. Download it and give its path.")
    file = Path(os.path.expanduser(path)).absolute()  # noqa: PTH111 (Path.expanduser raises on ~typo)
    if not os.path.exists(file):  # noqa: PTH110 (Path.exists raises on a name that is too long)
        raise InputError(f"Term {name}: there is no file {path}.")
    if not os.access(file, os.R_OK):
        raise InputError(f"Term {name}: no permission to read {path}.")
    if file.is_file() and file.stat().st_size == 0:
        raise InputError(f"Term {name}: {path} is empty.")
    return file


def checksums(files: Iterable[Path]) -> tuple[Source, ...]:
    """Checksum files. Only the ends of a very large one are read, and its name then says so."""
    sources = []
    for file in filter(Path.is_file, files):
        size = file.stat().st_size
        if size <= _HASH_WHOLE_UP_TO:
            sources.append(Source.of(file))
            continue
        with file.open("rb") as stream:
            digest = hashlib.sha256(stream.read(_HASHED_END))
            stream.seek(-_HASHED_END, os.SEEK_END)
            digest.update(stream.read())
        label = f"{file.name} (first and last {_HASHED_END // 2**20} MiB)"
        sources.append(Source(label, size, digest.hexdigest()))
    return tuple(sources)


def settle_crs(
    declared: Any, given: Any, bounds: Iterable[float], *, name: str, where: str
) -> tuple[pyproj.CRS, list[Note]]:
    """Decide a layer's coordinate system from what it declares, what the user gave and its extent."""
    west, south, east, north = bounds
    way_out = flag("layer-crs", name, "EPSG:CODE")
    # Global grids that are registered on their nodes overhang the poles by half a cell.
    fits_degrees = west >= -361 and east <= 541 and south >= -93 and north <= 93
    extent = f"x {west:.7g} to {east:.7g}, y {south:.7g} to {north:.7g}"
    try:
        own = pyproj.CRS.from_user_input(declared) if declared else None
        crs = own if given is None else pyproj.CRS.from_user_input(given)
    except pyproj.exceptions.CRSError:
        raise InputError(
            f"{where}: {declared if given is None else given} is not a known coordinate system. "
            f"Give one with {way_out}."
        ) from None
    notes = []
    if crs is None:
        if not fits_degrees:
            raise InputError(
                f"{where} has no coordinate system, and its extent ({extent}) is not in degrees. "
                f"Give it with {way_out}."
            )
        crs = pyproj.CRS.from_epsg(4326)
        notes.append(
            warn(
                f"{where} has no coordinate system. Its extent ({extent}) fits degrees, so it is read as "
                f"WGS84 longitude and latitude. Confirm or change that with {way_out}."
            )
        )
    elif own is not None and given is not None and not own.equals(crs, ignore_axis_order=True):
        notes.append(warn(f"{where} declares {own.name} but is read as {crs.name}, as asked."))
    if not (crs.is_geographic or crs.is_projected):
        raise InputError(f"{where} is in {crs.name}, which is not tied to the globe. Use {way_out}.")
    if crs.is_geographic and not fits_degrees and crs.axis_info[0].unit_name != "grad":
        raise InputError(
            f"{where} is said to be in longitude and latitude, but its extent is {extent}. If x and y are "
            f"swapped, mend the file; if it is projected, give its coordinate system with {way_out}."
        )
    return crs, notes


def check_on_plane(declared: Any, given: Any, km_per_unit: float, *, name: str, where: str) -> list[Note]:
    """Require a layer to lie on the plane of sites that have no coordinate system."""
    way_out = flag("layer-crs", name, _PLANE)
    if given is not None and str(given).casefold() != _PLANE:
        raise InputError(
            f"{where} cannot be placed in {given}: the sites lie on a plane with no coordinate system. Give "
            f"the sheet one with --crs, or use {way_out} if the layer has the sheet's x and y."
        )
    if given is None and declared:
        crs = pyproj.CRS.from_user_input(declared)
        same_unit = abs(crs.axis_info[0].unit_conversion_factor / 1000 / km_per_unit - 1) < 1e-5
        # A GeoPackage with no coordinate system declares an "undefined" one.
        if not (crs.name.casefold().startswith("undefined") or (crs.is_engineering and same_unit)):
            raise InputError(
                f"{where} is in {crs.name} ({crs.axis_info[0].unit_name}), but the sites lie on a plane with "
                f"no coordinate system. Give the sheet one with --crs, or use {way_out} if the layer has the "
                "sheet's x and y."
            )
    return [info(f"{where} is taken to lie on the sites' plane, in the same unit.")]


def from_lonlat(crs: pyproj.CRS, where: str) -> pyproj.Transformer:
    """Make the transformation from WGS84 longitude and latitude to a layer's x and y."""
    try:
        return pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(
            f"{where} is in {crs.name}, which cannot be converted to WGS84. Correct it with --layer-crs."
        ) from None
