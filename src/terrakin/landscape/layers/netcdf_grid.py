"""What GDAL overlooks in a NetCDF file: a lost end, swapped axes, and uneven rows or columns."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from terrakin.errors import InputError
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
