"""Many rasters that are given at once: a folder, a pattern, or all the bands of a file."""

import glob
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

from terrakin.errors import InputError
from terrakin.landscape.layers.raster_file import RasterSpec, band_names

_SUFFIXES = (".tif", ".tiff", ".asc", ".bil", ".img", ".grd", ".nc", ".vrt")
_MOST_VARIABLES = 200


class Band(NamedTuple):
    """One of them. Its `label` is its file's name or its own description; empty if it has neither."""

    label: str
    path: Path
    number: int | None


def in_natural_order(text: str) -> list[Any]:
    """A key that sorts bio_2 before bio_10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", text.casefold()))]


def names_many_files(path: Any) -> bool:
    """Whether a path is a pattern, or a folder that is not itself one raster, as an Esri grid is."""
    if not isinstance(path, str | os.PathLike):
        return False
    if os.path.isdir(path):  # noqa: PTH112 (any text will do)
        return not any(Path(path).glob("[hH][dD][rR].[aA][dD][fF]")) and Path(path).suffix not in (
            ".zarr",
            ".gdb",
        )
    return any(mark in str(path) for mark in "*?[") and not os.path.exists(path)  # noqa: PTH110


def bands_in(path: str | os.PathLike[str], name: str, layer: str | None = None) -> list[Band]:
    """Every band of every raster that a path names."""
    files = [Path(path)]
    if names_many_files(path):
        pattern = Path(path).expanduser()
        found = pattern.iterdir() if pattern.is_dir() else map(Path, glob.glob(str(pattern)))  # noqa: PTH207
        files = [x for x in found if x.suffix.lower() in _SUFFIXES and not x.name.startswith(".")]
        if not files:
            raise InputError(
                f"Term {name}: {path} has no rasters. Their names end in {', '.join(_SUFFIXES)}."
            )
    bands = []
    for file in sorted(files, key=lambda x: in_natural_order(x.name))[: _MOST_VARIABLES + 1]:
        if len(names := band_names(RasterSpec(name, file, layer=layer))) == 1:
            bands.append(Band(file.stem, file, None))
        else:
            prefix = f"{file.stem} " * (len(files) > 1)
            bands += [Band(f"{prefix}{x or (n if prefix else '')}", file, n) for n, x in names.items()]
    if len(bands) > _MOST_VARIABLES:
        raise InputError(f"Term {name}: {path} has over {_MOST_VARIABLES} variables. Choose fewer.")
    return bands
