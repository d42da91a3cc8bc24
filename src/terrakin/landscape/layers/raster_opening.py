"""Open a raster with GDAL: local and whole files only, with its warnings and what it overlooks in NetCDF."""

import logging
import os
import re
import shutil
import tempfile
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import ParseError, fromstring

import numpy as np
from numpy.typing import ArrayLike
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader

from terrakin.errors import InputError
from terrakin.landscape.layers.ascii_grid import is_ascii_grid, is_plain
from terrakin.landscape.layers.layer_files import is_remote
from terrakin.landscape.sites import Floats

# In cells. Coordinates that were saved with few digits stray this far from an even grid.
_EVEN = 0.2
_CLASSIC = (b"CDF\x01", b"CDF\x02")
_X_WORDS = {"x", "lon", "longitude", "degrees_east", "projection_x_coordinate"}
_Y_WORDS = {"y", "lat", "latitude", "degrees_north", "projection_y_coordinate"}


class UnevenAxis(NamedTuple):
    """Where the (n + 1,) edges of a raster's rows or columns lie, in cells of the even grid GDAL assumes."""

    edges: Floats

    def to_even(self, cells: ArrayLike) -> Floats:
        """Place fractional cells of the file on the even grid."""
        return _interpolate(cells, np.arange(len(self.edges), dtype=float), self.edges)

    def to_cells(self, even: ArrayLike) -> Floats:
        """Find the fractional cells of the file at places on the even grid."""
        return _interpolate(even, self.edges, np.arange(len(self.edges), dtype=float))


def _interpolate(at: Any, known: Floats, values: Floats) -> Floats:
    return np.interp(at, known, values) + (at - np.clip(at, known[0], known[-1]))


class Grid(NamedTuple):
    """A variable's rows and columns if they are uneven, and whether its valid range is given as floats."""

    rows: UnevenAxis | None = None
    columns: UnevenAxis | None = None
    has_float_limits: bool = False


def _describe(variables: Mapping[str, Any], variable: str) -> tuple[dict[str, Floats | None], bool]:
    if variable not in variables:
        return {}, False
    names = variables[variable].dimensions[-2:]
    attributes = getattr(variables[variable], "attrs", None) or vars(variables[variable])
    limits = [attributes[key] for key in ("valid_min", "valid_max", "valid_range") if key in attributes]
    axes = {
        name: np.array(variables[name][:], float)
        if name in variables and variables[name].dimensions == (name,)
        else None
        for name in names
    }
    return axes, any(np.asarray(limit).dtype.kind == "f" for limit in limits)


def _read_axes(file: Path, variable: str, where: str) -> tuple[dict[str, Floats | None], bool]:
    """Give the coordinates along the last two dimensions (GDAL's y and x), and `has_float_limits`."""
    with file.open("rb") as stream:
        magic = stream.read(4)
        stream.seek(0)
        if magic == b"\x89HDF":
            import h5netcdf

            # GDAL has opened it, which a cut file of this kind does not survive.
            with (
                suppress(OSError, ValueError, KeyError),
                h5netcdf.File(stream, "r", phony_dims="sort") as hdf,
            ):
                return _describe(hdf.variables, variable)
        elif magic in _CLASSIC:
            from scipy.io import netcdf_file

            # Each variable is mapped onto its bytes, which fails if some are gone.
            with suppress(ValueError, TypeError, IndexError), netcdf_file(stream, mmap=True) as classic:
                return _describe(classic.variables, variable)
            raise InputError(f"{where} is cut short. Get a whole copy.")
    return {}, False


def _uneven(centres: Floats | None, descending: bool, where: str) -> UnevenAxis | None:
    if centres is None or len(centres) < 3:
        return None
    for run in (centres, np.unwrap(centres, period=360)):
        if abs(np.sign(np.diff(run)).sum()) == len(run) - 1:
            break
    else:
        raise InputError(f"{where} has coordinates that are out of order. Sort them, and save it again.")
    run = np.sort(-run if descending else run)
    even = (run - run[0]) / (run[-1] - run[0]) * (len(run) - 1) + 0.5
    if np.abs(even - 0.5 - np.arange(len(run))).max() <= _EVEN:
        return None
    beyond = np.concatenate([[2 * even[0] - even[1]], even, [2 * even[-1] - even[-2]]])
    return UnevenAxis((beyond[1:] + beyond[:-1]) / 2)


def check_netcdf(file: Path, dataset: Any, where: str) -> Grid:
    """Refuse a variable that GDAL would misread, and tell what else it needs."""
    variable, tags = dataset.tags(1).get("NETCDF_VARNAME", ""), dataset.tags()
    axes, has_float_limits = _read_axes(file, variable, where)
    if len(axes) != 2:
        return Grid()
    first, second = (
        {
            word.lower()
            for word in (name, *(tags.get(f"{name}#{key}", "") for key in ("units", "standard_name")))
        }
        for name in axes
    )
    if first & _X_WORDS and second & _Y_WORDS:
        x, y = axes
        raise InputError(
            f"{where} stores {variable}({x}, {y}), and a raster needs {variable}({y}, {x}). Swap the "
            f"dimensions, as with `ncpdq -a {y},{x}` or xarray's transpose."
        )
    rows, columns = axes.values()
    steps = dataset.transform
    return Grid(_uneven(rows, steps.e < 0, where), _uneven(columns, steps.a < 0, where), has_float_limits)


NETWORK_DRIVERS = {
    "DAAS", "EEDAI", "GDALG", "GTI", "HTTP", "KMLSUPEROVERLAY", "NGW", "OGCAPI", "PLMOSAIC", "PLSCENES",
    "PostGISRaster", "STACIT", "STACTA", "WCS", "WMS", "WMTS",
}  # fmt: skip
# Formats that store every cell uncompressed. GDAL reads 0 past the end of such a file.
_RAW_DRIVERS = {"EHdr", "ENVI", "GenBin", "ISCE", "PAux", "PCRaster", "ROI_PAC", "RRASTER", "RST", "SAGA"}
_PCRASTER_HEADER = 256
_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_SOURCE_TAGS = ("sourcefilename", "sourcedataset")
_PART = re.compile(r'(?P<format>NETCDF|HDF5|GPKG):"?(?P<file>.+?)"?:[^:]+', re.IGNORECASE)
_HDF4_PART = re.compile(r'(?P<format>HDF4_\w+:\w+):"(?P<file>.+)":.+')
# Any other prefix, or inline XML, could wrap a source that is refused.
_WRAPPED = re.compile(r"<|^\w{2,}:|/vsi(?!zip/|gzip/|tar/)\w+[/?]")
_MOST_NESTED = 10
_QUOTE = '"'


class _Remarks(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.texts: list[str] = []
        self._thread = threading.get_ident()

    def emit(self, record: logging.LogRecord) -> None:
        if threading.get_ident() == self._thread:
            self.texts.append(re.sub(r"^CPLE_\w+( in |:)", "", record.getMessage()).strip())


@contextmanager
def gdal_warnings() -> Iterator[list[str]]:
    """Yield a list that fills with GDAL's warnings, which Rasterio only logs."""
    remarks, logger = _Remarks(), logging.getLogger("rasterio")
    logger.addHandler(remarks)
    try:
        yield remarks.texts
    finally:
        logger.removeHandler(remarks)


def _file_of(address: str) -> str:
    """Give the file in an address such as NETCDF:"file":variable."""
    part = _PART.fullmatch(address) or _HDF4_PART.fullmatch(address)
    return part["file"] if part else address


def _head(file: str | Path) -> bytes:
    if not os.path.isfile(file):  # noqa: PTH113 (Path.is_file raises on a name that is too long)
        return b""
    with Path(file).open("rb") as stream:
        return stream.read(1024)


def _refuse_cut_short(dataset: DatasetReader, where: str) -> None:
    if dataset.driver not in _RAW_DRIVERS or not dataset.count or not (file := Path(dataset.name)).is_file():
        return
    envi = dataset.tags(ns="ENVI")
    is_packed = envi.get("file_compression", "0") != "0" or file.suffix.lower() == ".sg-grd-z"
    if is_packed or "complex" in dataset.dtypes[0]:
        return
    bits = int(dataset.tags(1, ns="IMAGE_STRUCTURE").get("NBITS", 8 * np.dtype(dataset.dtypes[0]).itemsize))
    offset = envi.get("header_offset", "")
    needed = dataset.count * dataset.height * dataset.width * bits // 8
    needed += int(offset) if offset.isdecimal() else _PCRASTER_HEADER * (dataset.driver == "PCRaster")
    if dataset.driver == "RRASTER":  # opened by its header
        file = next((Path(part) for part in dataset.files if part.lower().endswith(".gri")), file)
    if (size := file.stat().st_size) < needed:
        raise InputError(
            f"{where} is cut short: it has {size:,} bytes, and its header calls for {needed:,}. Get a whole "
            "copy."
        )


def _sources(vrt: Path, where: str) -> Iterator[tuple[str, bool]]:
    """Yield the address of each file that a VRT reads, and whether it is read as bare bytes."""
    try:
        root = fromstring(vrt.read_bytes().decode(errors="replace").lstrip("\ufeff \t\r\n"))
    except (ParseError, OSError) as error:
        raise InputError(f"{where} is not a well-formed VRT ({error}). Build it again.") from None
    for parent in root.iter():
        is_raw = "VRTRawRasterBand" in parent.attrib.values()
        # GDAL takes an attribute in place of an element, in any letter case.
        yield from ((text, is_raw) for key, text in parent.items() if key.lower() in _SOURCE_TAGS)
        for child in parent:
            if child.tag.rpartition("}")[2].lower() in _SOURCE_TAGS:
                text = (child.text or "").strip()
                flags = {key.lower(): value for key, value in child.items()}
                part = _PART.fullmatch(text) or _HDF4_PART.fullmatch(text)
                file = _file_of(text)
                if flags.get("relativetovrt", "0") != "0" and not (is_remote(file) or _WRAPPED.search(file)):
                    path = str(vrt.resolve().parent / file)
                    # Quotes keep a colon in the path from ending it.
                    text = (
                        f'{part["format"]}:"{path}"{text[part.end("file") :].lstrip(_QUOTE)}'
                        if part
                        else path
                    )
                yield text, is_raw


def _check_sources(vrt: Path, drivers: list[str], where: str, depth: int) -> None:
    """Hold each file behind a VRT to the rules, before GDAL opens it with any driver that it has."""
    if depth > _MOST_NESTED:
        raise InputError(f"{where} refers to itself, or through too many VRT files. Save it as a GeoTIFF.")
    for address, is_raw in dict.fromkeys(_sources(vrt, where)):
        file = _file_of(address)
        if is_remote(file) or _WRAPPED.search(file):
            raise InputError(f"{where} refers to {address[:200]}, which is not a local file. Download it.")
        is_there = os.path.exists(file) or file.startswith("/vsi")  # noqa: PTH110
        if is_raw or not is_there or _head(file)[:4] in _TIFF:
            continue
        inner = f"{where} refers to {file}, which"
        with open_dataset(address, drivers, inner, depth + 1) as dataset:
            is_netcdf = dataset.driver == "netCDF" and dataset.count and Path(file).is_file()
            misread = is_netcdf and any(check_netcdf(Path(file), dataset, inner)[:2])
        if misread or (is_ascii_grid(Path(file)) and not is_plain(Path(file))):
            raise InputError(f"{inner} cannot be read rightly through a VRT. Give that file itself.")


@contextmanager
def tidied_r_header(file: Path) -> Iterator[Path | None]:
    """Yield a copy of R's .grd and .gri if the header has spaces that R ignores and GDAL does not."""
    cells = file.with_suffix(".gri")
    text = file.read_bytes() if file.suffix == ".grd" and cells.is_file() else b""
    if (tidied := re.sub(rb"(?m)[ \t]+(?=\r?$)|^[ \t]*(\w+)[ \t]*(=)[ \t]*", rb"\1\2", text)) == text:
        yield None
        return
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder) / file.name).write_bytes(tidied)
        shutil.copyfile(cells, copy.with_suffix(".gri"))
        yield copy


def open_dataset(address: str, drivers: list[str], where: str, depth: int = 0) -> DatasetReader:
    """Open a raster with one of `drivers`."""
    if b"<VRTDataset" in _head(address):
        _check_sources(Path(address), drivers, where, depth)
    else:
        # A VRT whose text is out of reach, as in a zip file, cannot be checked.
        drivers = [driver for driver in drivers if driver != "VRT"]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NotGeoreferencedWarning)
            dataset = DatasetReader(address, driver=drivers)
    except (RasterioError, UnicodeError) as error:
        raise InputError(
            f"{where} cannot be read as a raster ({error}). Give a GeoTIFF, NetCDF or ASCII grid, not a "
            "tile index or web service; lines and polygons go with --barrier or --regions."
        ) from None
    try:
        if remote := [file for file in dataset.files if is_remote(_file_of(file))]:
            raise InputError(f"{where} refers to {remote[0]}, which is not a local file. Download it.")
        _refuse_cut_short(dataset, where)
    except InputError:
        dataset.close()
        raise
    return dataset
