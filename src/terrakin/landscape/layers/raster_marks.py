"""What a raster says of its own cells: which hold no data, what a band is, and whether it has classes."""

import re
import warnings
from contextlib import suppress
from pathlib import Path
from xml.etree.ElementTree import fromstring

import numpy as np
import rasterio.shutil
from numpy.typing import NDArray
from rasterio.enums import MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader, MemoryFile
from rasterio.windows import Window

from terrakin.landscape.sites import Flags

_ATTRIBUTES = ("_FillValue", "missing_value", "valid_min", "valid_max", "valid_range")
_TEXT_FIELD = "2"


def _numbers(text: str) -> list[float]:
    with suppress(ValueError):
        return [float(word) for word in re.split(r"[\s,]+", text.strip("{}[] "))]
    return []


class MissingMarks:
    """Every way in which a band marks cells as missing. GDAL's mask follows only one of them."""

    def __init__(self, dataset: DatasetReader, band: int, *, has_float_limits: bool) -> None:
        self._dataset, tags = dataset, _source_tags(dataset, band) | dataset.tags(band)
        flags = dataset.mask_flag_enums[band - 1]
        found = {key: numbers for key in _ATTRIBUTES if (numbers := _numbers(tags.get(key, "")))}
        self.attributes = {key: tags[key] for key in found if key != "_FillValue"}
        self._codes = [*found.get("_FillValue", ()), *found.get("missing_value", ())]
        if (nodata := dataset.nodatavals[band - 1]) is not None and MaskFlags.nodata not in flags:
            self._codes.append(nodata)
        ends = found.get("valid_range", ())
        low, high = ends if len(ends) == 2 else (-np.inf, np.inf)
        limits = np.array([max([low, *found.get("valid_min", ())]), min([high, *found.get("valid_max", ())])])
        # Limits are stored values, but floats beside packed whole numbers are scaled ones.
        if "int" in dataset.dtypes[band - 1] and (has_float_limits or (limits != limits.round()).any()):
            limits = np.sort((limits - dataset.offsets[band - 1]) / dataset.scales[band - 1]).round(2)
        self._limits = limits if limits[0] <= limits[1] and np.isfinite(limits).any() else None
        self._alphas = [
            other
            for other, role in zip(dataset.indexes, dataset.colorinterp, strict=True)
            if role.name == "alpha" and other != band and MaskFlags.alpha not in flags
        ]
        self._tiles = _mosaic_tiles(dataset, band) if dataset.driver == "VRT" and nodata is None else None

    def find(self, stored: NDArray, window: Window) -> Flags:
        """Find the missing cells among the stored values of a window, which may be thinned."""
        missing, is_float = np.zeros(stored.shape, dtype=bool), stored.dtype.kind == "f"
        # Attributes come as text, with fewer digits than the cells may have.
        for code in self._codes:
            slack = abs(code) * (1e-5 if abs(code) > 1e15 else 1e-7) if is_float and np.isfinite(code) else 0
            missing |= (stored >= np.float64(code - slack)) & (stored <= np.float64(code + slack))
        if self._limits is not None:
            low, high = self._limits + np.abs(self._limits) * [-1e-7, 1e-7] if is_float else self._limits
            missing |= (stored < low) | (stored > high)
        for alpha in self._alphas:
            missing |= ~(self._dataset.read(alpha, window=window, out_shape=stored.shape) > 0)
        if self._tiles is not None:
            missing |= ~_covered(self._tiles, window, stored.shape)
        return missing


def _source_tags(dataset: DatasetReader, band: int) -> dict[str, str]:
    """Give the attributes of a VRT's first tile, which gdalbuildvrt drops, if its values pass unchanged."""
    sources = list(dataset.tags(band, ns="vrt_sources").values()) if dataset.driver == "VRT" else []
    if not sources or len(dataset.files) < 2 or dataset.count > 1:
        return {}
    text = Path(dataset.name).read_text("latin-1")
    if re.search("<(ScaleRatio|ScaleOffset|LUT|Exponent|ColorTable|PixelFunction)", text):
        return {}
    source_band = fromstring(sources[0]).findtext("SourceBand", "1")
    with suppress(RasterioError, IndexError, ValueError), warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        with DatasetReader(dataset.files[1], driver=["netCDF", "GTiff"]) as tile:
            return tile.tags(int(source_band))
    return {}


def _mosaic_tiles(dataset: DatasetReader, band: int) -> NDArray | None:
    """Give the (n, 4) left, top, width and height of a VRT's tiles. GDAL reads 0 between them."""
    sources = [fromstring(text) for text in dataset.tags(band, ns="vrt_sources").values()]
    boxes = [box for source in sources if (box := source.find("DstRect")) is not None]
    if not boxes or len(boxes) < len(sources):
        return None
    return np.array([[box.get(key) for key in ("xOff", "yOff", "xSize", "ySize")] for box in boxes], float)


def _covered(tiles: NDArray, window: Window, shape: tuple[int, ...]) -> Flags:
    rows = np.floor(window.row_off + (np.arange(shape[0]) + 0.5) * window.height / shape[0])
    columns = np.floor(window.col_off + (np.arange(shape[1]) + 0.5) * window.width / shape[1])
    left, top, width, height = tiles.T
    spans = np.column_stack(
        [
            np.searchsorted(rows, np.floor([top, np.ceil(top + height)]).T),
            np.searchsorted(columns, np.floor([left, np.ceil(left + width)]).T),
        ]
    )
    covered = np.zeros(shape, dtype=bool)
    for first, last, start, stop in spans[(spans[:, 0] < spans[:, 1]) & (spans[:, 2] < spans[:, 3])]:
        covered[first:last, start:stop] = True
    return covered


def _coordinate(value: str, unit: str, calendar: str) -> str:
    """A place along one of NetCDF's further axes: a date, or a number with its unit."""
    if " since " in unit:
        import xarray as xr

        with suppress(ValueError, OverflowError, ImportError):  # a calendar or unit that it cannot read
            times = xr.Dataset({"t": ((), float(value), {"units": unit, "calendar": calendar})})
            return str(xr.decode_cf(times)["t"].dt.strftime("%Y-%m-%d %H:%M").item()).removesuffix(" 00:00")
    return f"{value} {unit}".strip()


def band_name(dataset: DatasetReader, band: int) -> str:
    """A band's description, or else its date or depth in a NetCDF file."""
    about = dataset.tags()
    places = (
        _coordinate(value, about.get(f"{axis}#units", ""), about.get(f"{axis}#calendar", "standard"))
        for key, value in dataset.tags(band).items()
        if (axis := key.removeprefix("NETCDF_DIM_")) != key
    )
    return dataset.descriptions[band - 1] or ", ".join(places)


def described_band(dataset: DatasetReader, band: int) -> str:
    """A band as XML. Rasterio has no call for class names or attribute tables, but a VRT describes both."""
    with MemoryFile(ext=".vrt") as description:
        rasterio.shutil.copy(dataset, description.name, driver="VRT")
        text = description.read().decode(errors="replace")
    return "".join(re.findall("(?s)<VRTRasterBand.*?</VRTRasterBand>", text)[band - 1 : band])


def sign_of_classes(dataset: DatasetReader, band: int) -> str | None:
    """Name what shows that a band holds classes, if anything does."""
    tags = dataset.tags(band)
    if dataset.colorinterp[band - 1].name == "palette":
        return "a colour table"
    if "flag_meanings" in tags:
        return "class names"
    described = described_band(dataset, band)
    if re.search("<Category>[^<]", described):
        return "class names"
    # A table of values and their counts alone is built for any whole numbers, heights too.
    if f"<Type>{_TEXT_FIELD}</Type>" in described or 'typeAsString="String"' in described:
        return "an attribute table of names"
    if (table := Path(f"{dataset.name}.vat.dbf")).is_file():
        with table.open("rb") as stream:
            header = stream.read(32)
            fields = stream.read(max(int.from_bytes(header[8:10], "little") - 33, 0))
        if b"C" in fields[11::32]:
            return "an attribute table of names"
    return None
