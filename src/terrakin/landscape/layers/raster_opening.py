"""Open a raster with GDAL: local files only, whole files only, and with its warnings kept."""

import logging
import os
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from xml.etree.ElementTree import ParseError, fromstring

import numpy as np
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader

from terrakin.errors import InputError
from terrakin.landscape.layers.ascii_grid import is_ascii_grid, is_plain
from terrakin.landscape.layers.layer_files import is_remote
from terrakin.landscape.layers.netcdf_grid import check_netcdf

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
