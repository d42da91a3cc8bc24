"""The cost of each raster cell: as stored, from a table of classes or from its slope, with obstacles."""

import os
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from terrakin.errors import InputError
from terrakin.landscape.layers.layer_files import checksums, local_file
from terrakin.landscape.layers.raster_file import Raster, RasterSpec
from terrakin.landscape.layers.raster_marks import sign_of_classes
from terrakin.landscape.layers.vector_file import VectorSpec, read_features
from terrakin.landscape.paths.lattice import ShapesOnGrid
from terrakin.landscape.sites import Floats, Sites, flag
from terrakin.runtime.notes import Note, Source, info, name_some, warn
from terrakin.text.names import squash
from terrakin.text.numbers import is_number, parse_numbers
from terrakin.text.table import read_rows

_IMPASSABLE = ("inf", "infinity", "impassable", "nodata")
_COST_HEADINGS = ("cost", "costs", "resistance", "friction")
_CLASS_HEADINGS = ("class", "code", "value", "gridcode", "id")


@dataclass(frozen=True, eq=False)
class CostTable:
    """Costs by class, in the order of the classes; NaN where a class is impassable."""

    costs: pd.Series
    where: str
    sources: tuple[Source, ...]

    def look_up(self, classes: Floats) -> Floats:
        """Replace a raster's classes by their costs."""
        known = self.costs.index.to_numpy()
        position = np.minimum(np.searchsorted(known, classes), len(known) - 1)
        listed = known[position] == classes
        if (unlisted := np.unique(classes[~listed & ~np.isnan(classes)])).size:
            raise InputError(
                f"{self.where} gives no cost for the raster's classes "
                f"{name_some(f'{c:.10g}' for c in unlisted)}. Add a row for each, with a number or the word "
                "impassable."
            )
        return np.where(listed, self.costs.to_numpy()[position], np.nan)


def _two_columns(rows: list[list[str]], where: str) -> pd.Series:
    """Give the cost cells, indexed by the class cells."""
    start = next((i for i, row in enumerate(rows) if any(map(is_number, row))), len(rows))
    above = [[squash(cell) for cell in row] for row in rows[:start]]
    header = next((row for row in above if set(row) & set(_COST_HEADINGS)), above[-1] if above else [])
    body = pd.DataFrame(rows[start:])
    if body.empty or body.shape[1] < 2:
        raise InputError(f"{where} needs a row for each class, with the columns class and cost.")
    cost = [i for i, heading in enumerate(header) if heading in _COST_HEADINGS]
    code = [i for i, h in enumerate(header) if h in _CLASS_HEADINGS and any(map(is_number, body[i]))]
    if "conductance" in header and not cost:
        raise InputError(
            f"{where} holds conductances. Give costs, their reciprocals, under the heading cost."
        )
    if body.shape[1] == 2 and len(cost) < 2:
        cost = cost or [0 if code == [1] and header[1] != "value" else 1]
        code = [1 - cost[0]]
    if len(cost) != 1 or len(code) != 1:
        raise InputError(f"{where} has {body.shape[1]} columns. Head just one of them class, and one cost.")
    return pd.Series(body[cost[0]].to_numpy(), index=body[code[0]].to_numpy())


def read_costs(source: str | os.PathLike[str] | Mapping[float, float], name: str) -> CostTable:
    """Read classes and their costs from a file or a mapping."""
    sources: tuple[Source, ...] = ()
    if isinstance(source, Mapping):
        cells, where = pd.Series(dict(source), dtype=object), f"Term {name}: the table of costs"
    else:
        file, where = local_file(source, name), f"Term {name}: {source}"
        cells, sources = _two_columns(read_rows(file), where), checksums([file])
    impassable = np.array([str(cell).casefold() in _IMPASSABLE for cell in cells], dtype=bool)
    costs = parse_numbers(cells.mask(impassable), what=f"{where}, costs").to_numpy()
    labels = pd.Series(cells.index, index=[f"row {number + 1}" for number in range(len(cells))])
    classes = parse_numbers(labels, what=f"{where}, classes").to_numpy()
    if not classes.size or np.isnan(classes).any():
        blank = name_some(labels.index[np.isnan(classes)]) or "any row"
        raise InputError(f"{where} has no class in {blank}. Give each row the raster's number for its class.")
    if (wrong := ~impassable & ~(costs > 0)).any():
        raise InputError(
            f"{where}: the cost is blank, 0 or negative for the classes {name_some(cells.index[wrong])}. "
            "Give each a number above 0, or the word impassable."
        )
    table = pd.Series(costs, index=classes).sort_index()
    if table.index.has_duplicates:
        repeated = (f"{c:.10g}" for c in table.index[table.index.duplicated()].unique())
        raise InputError(
            f"{where} lists the classes {name_some(repeated)} more than once. Keep one row each."
        )
    return CostTable(table, where, sources)


_KM_PER_HEIGHT_UNIT = {"": 1e-3, "m": 1e-3, "ft": 0.3048e-3, "US survey foot": 0.3048006e-3, "km": 1.0}


@dataclass(frozen=True, eq=False)
class PathSpec:
    """What a path term reads, and how. The fields are the options of `least_cost_term`."""

    raster: RasterSpec
    slope: float | None
    costs: str | os.PathLike[str] | Mapping[float, float] | None
    obstacles: VectorSpec | None
    max_cells: int


def _mean_square_gradient(heights: Floats, spacing: Floats, axis: int) -> Floats:
    """Average the squares of the slopes to both neighbours; a central difference would miss a gorge."""
    before = np.diff(heights, axis=axis, prepend=np.nan) ** 2
    after = np.diff(heights, axis=axis, append=np.nan) ** 2
    known = np.isfinite(before).astype(int) + np.isfinite(after)
    mean = (np.nan_to_num(before) + np.nan_to_num(after)) / np.maximum(known, 1)
    return mean / np.maximum(spacing, 1e-9) ** 2


def height_unit(raster: Raster) -> str:
    """Say in what unit a raster holds heights, and refuse any other."""
    if raster.unit not in _KM_PER_HEIGHT_UNIT:
        raise InputError(f"{raster.where} is in {raster.unit}. Slope needs heights in metres or feet.")
    return raster.unit or "m (assumed: the file declares no unit)"


def squared_slopes(raster: Raster, heights: Floats, widths_km: Floats, heights_km: Floats) -> Floats:
    """Give the squared tangent of the slope in a window whose cells have these sizes."""
    km = heights * _KM_PER_HEIGHT_UNIT[raster.unit]
    squares = _mean_square_gradient(km, heights_km, 0) + _mean_square_gradient(km, widths_km, 1)
    return np.where(np.isnan(km), np.nan, squares)


class CostSurface:
    """Costs per km, read by window."""

    def __init__(self, raster: Raster, spec: PathSpec, sites: Sites) -> None:
        self.raster, self._slope = raster, spec.slope
        self.notes: list[Note] = []
        self.sources = list(raster.sources)
        if spec.costs is None and (sign := sign_of_classes(raster.dataset, raster.band)):
            self.notes.append(
                warn(
                    f"{raster.where} has {sign}, as maps of classes do, but its numbers are used as they "
                    f"stand. To give each class a cost, add {flag('costs', spec.raster.name, 'FILE')}."
                )
            )
        self._table = None if spec.costs is None else read_costs(spec.costs, spec.raster.name)
        self._obstacles = None
        if self._table is not None:
            self.sources += self._table.sources
        if spec.obstacles is not None:
            features = read_features(spec.obstacles, sites)
            self._obstacles = ShapesOnGrid(raster, features.shapes, spec.obstacles.where)
            if self._obstacles.is_empty:
                raise InputError(f"{spec.obstacles.where} has no obstacle on the raster. Check the layer.")
            self.notes += [
                *features.notes,
                info(f"{spec.obstacles.where} blocks every cell that it touches."),
            ]
            self.sources += features.sources
        if spec.slope is not None:
            unit = height_unit(raster)
            self.notes.append(
                info(
                    f"{raster.where} is read as heights in {unit}. A km costs 1 on the flat, and 2 on a "
                    f"slope of {spec.slope:g} degrees."
                )
            )

    def read(self, top: int, left: int, height: int, width: int) -> Floats:
        """Read a window of costs, or of heights if costs come from slope; NaN is impassable."""
        values = self.raster.read(top, left, height, width)
        if self._table is not None:
            values = self._table.look_up(values)
        if self._obstacles is not None:
            values[self._obstacles.touched(top, left, height, width)] = np.nan
        return values

    def costs(self, top: int, left: int, widths_km: Floats, heights_km: Floats) -> Floats:
        """Give the costs in a window whose cells have these sizes; infinity is impassable."""
        values = self.read(top, left, *widths_km.shape)
        if self._slope is not None:
            steepness = squared_slopes(self.raster, values, widths_km, heights_km)
            values = 1 + steepness / np.tan(np.radians(self._slope)) ** 2
        elif (values <= 0).any():
            name = self.raster.spec.name
            raise InputError(
                f"{self.raster.where} holds a cost of {np.nanmin(values):.6g}, but costs must be above 0. "
                "If those cells are the easiest to cross, rescale the raster, as by adding 1 to every cell. "
                f"For elevation add {flag('slope', name, 'DEGREES')}; for classes, "
                f"{flag('costs', name, 'FILE')}; to make such cells impassable, "
                f"{flag('nodata', name, 'NUMBER')} or {flag('valid-range', name, 'LOW:')}."
            )
        return np.where(np.isnan(values), np.inf, values)
