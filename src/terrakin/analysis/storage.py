"""The stored form of terrakin's objects: a NumPy .npz archive with a JSON index, and no pickles.

The tags and field names written here are a file format. Changing one needs a new `FORMAT_VERSION` and a
migration in `read_archive`.
"""

import dataclasses
import json
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr

from terrakin.assembly import Model
from terrakin.errors import InputError, OutputError
from terrakin.gaussian.admixture import Admixture
from terrakin.gaussian.effective_loci import Calibration
from terrakin.genotypes.counts import AlleleCounts
from terrakin.genotypes.summary import GenotypeSummary
from terrakin.landscape.distance import Backdrop, Distance, Split
from terrakin.landscape.habitat import Habitat
from terrakin.landscape.interpolant import Interpolant
from terrakin.landscape.raster_map import RasterMap
from terrakin.landscape.surface import Surface, SurfaceFeature
from terrakin.model.mcmc import ChainHistory
from terrakin.model.settings import Settings
from terrakin.runtime.files import atomic, staging
from terrakin.runtime.notes import Note, Source
from terrakin.study import Counted, Study, Survey

# Format 2 added the summary, learned surfaces, split terms, long columns as arrays, and fields whose defaults
# suit format 1, which so needs no migration. Format 3 added more such fields, and to each Gaussian draw its
# F_k before noise, which `read_checkpoint` fills in for older ones. It also holds the results of other
# analyses, which give their name under "analysis". Format 4 added the state of a run's fitted model, and
# habitats. Without that state, a run takes all sites as one lineage, as the earlier formats' chains did.
FORMAT_VERSION = 4
_CLASSES: dict[str, type] = {
    c.__name__: c
    for c in (
        *(AlleleCounts, Backdrop, Distance, GenotypeSummary, Note, Source, Study, Survey, Counted),
        *(SurfaceFeature, Interpolant, RasterMap, Split, Surface, Admixture, Calibration, Habitat),
    )
}
_LONG_COLUMN = 1_000
_INDEX = "index"


class _Encoder:
    """Turns a value into JSON, in which every object is {tag: content}, and sets its arrays aside."""

    def __init__(self) -> None:
        self.arrays: dict[str, Any] = {}

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, list):
            return [self(item) for item in value]
        tag, content = self._take_apart(value)
        return {tag: content if isinstance(content, str) else [self(item) for item in content]}

    def _take_apart(self, value: Any) -> tuple[str, Any]:
        match value:
            case np.ndarray() if value.dtype.kind == "O":
                return "objects", value.tolist()
            case np.ndarray():
                self.arrays[name := f"array{len(self.arrays)}"] = value
                return "array", name
            case tuple():
                return "tuple", value
            case dict():
                return "dict", [list(item) for item in value.items()]
            case Settings():
                return "Settings", [value.to_dict()]
            case gpd.GeoDataFrame():
                name = value.geometry.name
                table = pd.DataFrame(value).assign(**{name: shapely.to_wkb(value.geometry.array, hex=True)})
                return "GeoDataFrame", [table, name, value.crs and value.crs.to_string()]
            case pd.DataFrame() if set(value.dtypes) == {np.dtype(float)}:
                return "matrix", [value.to_numpy(), value.index, value.columns]
            case pd.DataFrame():
                return "DataFrame", [[self._column(c) for _, c in value.items()], value.index, value.columns]
            case pd.Series():
                return "Series", [self._column(value), value.index, value.name]
            case pd.RangeIndex():
                return "RangeIndex", [value.start, value.stop, value.step, value.name]
            case pd.Index():
                return "Index", [self._column(value), value.name]
            case xr.Dataset():
                parts = (value.data_vars, value.coords)
                return "Dataset", [{k: (v.dims, v.to_numpy()) for k, v in part.items()} for part in parts]
        if type(value) in _CLASSES.values():
            names = (f.name for f in dataclasses.fields(value) if f.metadata.get("stored", True))
            return type(value).__name__, [{name: getattr(value, name) for name in names}]
        raise OutputError(f"A result cannot hold a {type(value).__name__}, which could not be read back.")

    @staticmethod
    def _column(values: pd.Series | pd.Index) -> list[Any]:
        if len(values) > _LONG_COLUMN and isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
            return [str(values.dtype), values.to_numpy()]
        if len(values) > _LONG_COLUMN and pd.api.types.is_string_dtype(values) and not values.hasnans:
            codes, labels = pd.factorize(values)
            return [str(values.dtype), list(labels), codes.astype(np.int32)]
        return [str(values.dtype), [_cell(*pair) for pair in zip(values, pd.isna(values), strict=True)]]


def _cell(value: Any, is_missing: bool) -> Any:
    """A date or the like among a layer's attributes is kept as text, which its column's type reads back."""
    if is_missing:
        return None
    return (
        value
        if isinstance(value, str | int | float | list | tuple | dict | np.number | np.bool_ | np.ndarray)
        else str(value)
    )


def _column(dtype: str, cells: Any, codes: Any = None) -> pd.Series:
    if codes is not None:
        cells = np.array(cells, object)[codes]
    # Before pandas 3, "str" would turn a missing cell into the text "None".
    return pd.Series(cells, dtype=pd.Series([""]).dtype if dtype == "str" else dtype)


def _decode(value: Any, arrays: Any) -> Any:
    if isinstance(value, list):
        return [_decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    match tag, _decode(content, arrays):
        case "array", name:
            return arrays[name]
        case "objects", items:
            return np.array(items, object)
        case "text", text:  # only format 1 wrote this
            return text
        case "tuple", items:
            return tuple(items)
        case "dict", items:
            return dict(items)
        case "Settings", [fields]:
            return Settings.from_dict(fields)
        case "GeoDataFrame", [table, name, crs]:
            shapes = shapely.from_wkb(table[name].to_numpy(object, na_value=None))
            return gpd.GeoDataFrame(table.assign(**{name: shapes}), geometry=name, crs=crs)
        case "matrix", parts:
            return pd.DataFrame(*parts)
        case "DataFrame", [cells, index, columns]:
            table = pd.DataFrame({i: _column(*column) for i, column in enumerate(cells)}, range(len(index)))
            return table.set_axis(index).set_axis(columns, axis=1)
        case "Series", [column, index, name]:
            return _column(*column).set_axis(index).rename(name)
        case "RangeIndex", [start, stop, step, name]:
            return pd.RangeIndex(start, stop, step, name=name)
        case "Index", [column, name]:
            return pd.Index(_column(*column), name=name)
        case "Dataset", parts:
            return xr.Dataset(*parts)
        case _, parts:
            return _CLASSES[tag](**parts[0])


def write_archive(path: Path, contents: dict[str, Any], *, compress: bool) -> None:
    """Store named values, whole or not at all."""
    encoder = _Encoder()
    index = json.dumps({"format_version": FORMAT_VERSION, "contents": encoder(contents)})
    encoder.arrays[_INDEX] = np.frombuffer(index.encode(), np.uint8)
    with atomic(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        for name, array in encoder.arrays.items():
            entry = zipfile.ZipInfo(f"{name}.npy")
            # Measured values hardly shrink, and trying takes long.
            entry.compress_type = (
                zipfile.ZIP_DEFLATED if compress and array.dtype.kind != "f" else zipfile.ZIP_STORED
            )
            with archive.open(entry, "w", force_zip64=True) as stream:
                np.lib.format.write_array(stream, array, allow_pickle=False)


def read_archive(path: Path) -> dict[str, Any]:
    """The inverse of `write_archive`."""
    return _read(path)[1]


def _read(path: Path) -> tuple[int, dict[str, Any]]:
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as arrays:
            index = json.loads(arrays[_INDEX].tobytes())
            if index["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {index['format_version']}, and this terrakin reads up to "
                    f"{FORMAT_VERSION}. Upgrade terrakin."
                )
            return index["format_version"], _decode(index["contents"], arrays)
    except InputError:
        raise
    except (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is damaged or is not terrakin's ({error}). Copy it again.") from error


RESULT = "result.npz"
CHECKPOINT = "checkpoint.npz"


def files(*own: str) -> tuple[str, ...]:
    """Every file that an analysis may write, given its `own`. Each raster has a style beside it."""
    styles = (name.removesuffix("tif") + "qml" for name in own if name.endswith(".tif"))
    return RESULT, *own, *styles, "results.gpkg", "results.qgs", "report.html", "summary.json"


@dataclass
class Run:
    """A run in progress, with all that it needs to go on.

    `compare` says that a comparison follows. `outcome` is None until the outputs are written; then it is
    the number of draws a chain that they hold, and whether those converged. `commands` began and resumed it.
    `compared` holds the finished tasks of a comparison that is under way. `fit` is the state of the fitted
    Gaussian model.
    """

    study: Study
    settings: Settings
    histories: list[ChainHistory]
    compare: bool = False
    outcome: tuple[int, bool] | None = None
    commands: list[str] = dataclasses.field(default_factory=list)
    compared: dict[tuple[int, int], Any] = dataclasses.field(default_factory=dict)
    fit: dict[str, Any] | None = None

    def model(self) -> Model:
        """Its model, as it was fitted."""
        return Model.of(self.study, self.settings, **self.fit or {})


def packed_chains(histories: list[ChainHistory]) -> list[dict[str, Any]]:
    """Chains as they are stored."""
    return [{"state": h.state, "rows": np.array(h.draws)} for h in histories]


def unpacked_chains(tracks: list[dict[str, Any]]) -> list[ChainHistory]:
    """The inverse of `packed_chains`."""
    return [ChainHistory(chain["state"], list(chain["rows"])) for chain in tracks]


def write_checkpoint(run: Run, folder: Path) -> None:
    """Store data and chains in one file, so that they can never belong to different moments."""
    contents = dict(vars(run))
    contents["tracks"] = packed_chains(contents.pop("histories"))
    with staging(folder, [CHECKPOINT]) as stage:
        write_archive(stage / CHECKPOINT, contents, compress=False)


def read_checkpoint(folder: Path) -> Run:
    """The inverse of `write_checkpoint`."""
    version, contents = _read(folder / CHECKPOINT)
    if version < 3 and contents["settings"].model == "gaussian":
        # A row was three parameters, each alpha_E, each psi, any coefficients and two statistics.
        first, size = 3 + len(contents["study"]._effects), len(contents["study"].sites)
        for chain in contents["tracks"]:
            chain["rows"] = [np.r_[row[:-2], row[first : first + size], row[-2:]] for row in chain["rows"]]
    return Run(histories=unpacked_chains(contents.pop("tracks")), **contents)


def read_result(folder: Path) -> dict[str, Any]:
    """The public fields of a stored result."""
    if not (folder / RESULT).is_file():
        if (folder / CHECKPOINT).is_file():
            raise InputError(f"The run in {folder} has not finished. Go on with `terrakin resume`.")
        raise InputError(f"{folder} holds no terrakin result: {RESULT} is not there.")
    return read_archive(folder / RESULT)
