"""Raster terms: how much the values at two sites differ."""

from collections.abc import Mapping
from dataclasses import KW_ONLY
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from terrakin.errors import InputError
from terrakin.landscape.distance import Backdrop, Distance
from terrakin.landscape.layers.class_names import class_namer
from terrakin.landscape.layers.raster_file import Raster, RasterSpec, open_raster
from terrakin.landscape.layers.raster_marks import band_name, sign_of_classes
from terrakin.landscape.layers.raster_sites import draw_backdrop, find_cells
from terrakin.landscape.sites import Floats, Sites, flag
from terrakin.landscape.terms.base import OF_LOGARITHMS, File, Range, Term, Traits, term_kind
from terrakin.runtime.notes import Note, info, warn

_FEW_CLASSES = 20
# A value may be a code if it fills this share of the cells, and lies this share of the others' range from
# them.
_COMMON, _APART = 0.1, 0.1
_SMALL_CODES = (-1, -9, -99, -128)


def _ways_to_read(name: str) -> str:
    return f"{flag('categorical', name)} if they are classes, or {flag('continuous', name)} if amounts"


def refuse_marked_classes(raster: Raster) -> None:
    """Refuse to take for amounts a raster that has a colour table or names for its values."""
    if sign := sign_of_classes(raster.dataset, raster.band):
        ways = _ways_to_read(raster.spec.name)
        raise InputError(f"{raster.where} has {sign}, as maps of classes do. For its values, add {ways}.")


def warn_of_few_values(raster: Raster, backdrop: Backdrop | None) -> list[Note]:
    """Point out a raster with no unit that holds only a few whole numbers, which may be classes."""
    if backdrop is None or raster.unit:
        return []
    seen = np.unique(backdrop.values[~np.isnan(backdrop.values)])
    if not (2 < len(seen) <= _FEW_CLASSES and (seen == seen.round()).all()):
        return []
    ways = _ways_to_read(raster.spec.name)
    return [warn(f"{raster.where} holds only a few whole numbers, here read as amounts. Add {ways}.")]


def refuse_lone_code(raster: Raster, values: Floats, backdrop: Backdrop | None) -> None:
    """-999 is a real depth at sea, so it counts as a code only where no other value comes near it."""
    seen = values if backdrop is None else np.append(values, backdrop.values)
    if (values == -999).any() and not (seen[seen != -999] < -500).any():
        name = raster.spec.name
        raise InputError(
            f"{raster.where} holds -999 where it is needed. That looks like a mark for missing data, but the "
            f"file does not declare it. Say so with {flag('nodata', name, '-999')}, or keep it as a number "
            f"with {flag('nodata', name, 'nan')}."
        )


def warn_of_common_code(raster: Raster, backdrop: Backdrop | None) -> list[Note]:
    """Point out one value that fills much of a map of amounts, as a sea that is coded -1 does."""
    if backdrop is None or raster.spec.nodata is not None:
        return []
    values, counts = np.unique(backdrop.values[~np.isnan(backdrop.values)], return_counts=True)
    if len(values) <= _FEW_CLASSES or (share := counts.max() / counts.sum()) < _COMMON:
        return []
    code, others = values[counts.argmax()], np.delete(values, counts.argmax())
    # A plain of 0 or a plateau of 100% joins on to the other values, and is data.
    is_apart = np.abs(others - code).min() > _APART * np.ptp(others)
    if not (is_apart or code in _SMALL_CODES):
        return []
    name, stored = raster.spec.name, raster.as_stored(code)
    return [
        warn(
            f"{raster.where} holds {stored} in {share:.0%} of its cells around the sites. That is read as "
            f"data, but looks like a mark for the sea or for missing data. If it is one, add "
            f"{flag('nodata', name, stored)}; if not, {flag('nodata', name, 'nan')} ends this warning."
        )
    ]


def check_class_names(term: Any) -> None:
    """Refuse names for the classes of a raster that is not read as classes, and the logarithm of classes."""
    if term.log and (term.categorical or getattr(term, "as_slope", False)):
        raise InputError(f"Term {term.name}: --log goes with neither --categorical nor --as-slope.")
    if term.class_names is not None and not term.categorical:
        raise InputError(
            f"Term {term.name} has names for its classes, so add {flag('categorical', term.name)}."
        )


@term_kind
class RasterOptions(Term):
    """What every term that reads a raster takes."""

    path: Any
    _: KW_ONLY
    unit: str | None = None
    band: int | str | None = None
    layer: str | None = None
    layer_crs: Any = None
    nodata: float | None = None
    valid_range: Range | None = None
    nearest_km: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._raster_spec()

    def _raster_spec(self) -> RasterSpec:
        return RasterSpec(
            self.name,
            self.path,
            self.band,
            self.layer,
            self.layer_crs,
            self.nodata,
            self.valid_range,
            getattr(self, "log", False),
        )


@term_kind
class RasterTerm(RasterOptions):
    """The absolute difference of a raster's values in the cells that hold two sites.

    Parameters
    ----------
    name : str
        What outputs call the term.
    path : path
        A local raster that GDAL reads, in any coordinate system.
    unit : str, optional
        A label for the values. The default is the unit that the raster declares, or else "unit".
    band : int or str, optional
        Number (from 1) or description, in a raster with several bands.
    layer : str, optional
        The variable or table, in a NetCDF or GeoPackage with several.
    layer_crs : str or pyproj.CRS, optional
        The coordinate system, where the file has none or a wrong one.
    nodata : float, optional
        A stored value that marks missing data, besides any that the file declares.
    valid_range : tuple of float, optional
        Lowest and highest value that count as data, each of which may be None.
    nearest_km : float, optional
        A site with no data takes the nearest cell with data within this distance.
    categorical : bool, optional
        True if the values are classes, which gives 1 between classes and 0 within. By default they are
        amounts, but one with a colour table or class names is refused until this is set.
    class_names : path or dict, optional
        A table of each class's code and its name. By default names come from the raster's attribute table.
    log : bool, default False
        Take the base-10 logarithm of the values, which must be above 0.

    Examples
    --------
    >>> term = tk.raster_term("elevation", "elevation.tif")
    >>> tk.measure_landscape(tk.read_samples("samples.csv"), [term]).terms[0].unit
    'm'
    """

    path: File
    _: KW_ONLY
    categorical: bool | None = None
    class_names: File | Mapping[float, str] | None = None
    log: bool = False

    _traits = Traits("the absolute difference of a raster's values", axis="Difference in {name}")
    _is_drawn: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_class_names(self)
        if self.categorical and self.unit:
            raise InputError(f"Term {self.name}: classes have no unit. Keep either --categorical or --unit.")

    @classmethod
    def _traits_for(cls, options: Mapping[str, Any]) -> Traits:
        classes = Traits("1 in different classes of a raster, else 0", "A difference in {name}")
        return classes if options.get("categorical") else OF_LOGARITHMS if options.get("log") else cls._traits

    def _measure(self, sites: Sites) -> Distance:
        spec = self._raster_spec()
        name, unit, categorical = self.name, None if self.log else self.unit, self.categorical
        with open_raster(spec, sites.km_per_unit) as raster:
            if categorical is None:
                refuse_marked_classes(raster)
            _, _, values, moves = find_cells(raster, sites, self.nearest_km, raster.read)
            backdrop = draw_backdrop(raster, sites) if self._is_drawn else None
            if self.nodata is None:
                refuse_lone_code(raster, values, backdrop)
            notes = raster.notes() + moves + ([] if categorical else warn_of_common_code(raster, backdrop))
            notes += warn_of_few_values(raster, backdrop) if categorical is None else []
            if unit and raster.unit and unit != raster.unit:
                notes.append(
                    warn(f"{spec.where} declares {raster.unit}; its values are called {unit} unconverted.")
                )
            lon, lat = raster.to_lonlat(
                raster.height // 2 + np.array([0, 1]), raster.width // 2 + np.zeros(2)
            )
            name_of = class_namer(raster, self.class_names, "{:.15g}") if categorical else str
            cell_km, sources = sites.km(lon[0], lat[0], lon[1], lat[1]), raster.sources
            label = (
                band_name(raster.dataset, raster.band) if raster.dataset.count > 1 else Path(self.path).stem
            )
            recipe = {"label": label}
        if categorical:
            classes = np.array([f"{value:.15g}" for value in values], dtype=object)
            named = np.array([name_of(value) for value in values], dtype=object)
            names = dict(zip(classes, named, strict=True)) if (named != classes).any() else {}
            notes.append(info(f"Term {name}: class {sites.list_classes(named)}."))
            kind, unit, matrix, shown = "category", "difference", sites.mismatches(classes), classes
        else:
            kind, names = "raster", {}
            unit = unit or raster.unit or "unit"
            matrix = sites.differences(values)
            shown = values
            label = (
                f"{unit} at the sites"
                if unit != "unit"
                else f"at the sites ({flag('unit', name, 'UNIT')} names the unit)"
            )
            notes.append(
                info(
                    f"{spec.where}, in cells of about {cell_km:.3g} km, runs from {values.min():.6g} to "
                    f"{values.max():.6g} {label}."
                )
            )
        if backdrop is None and self._is_drawn:
            notes.append(
                info(f"{spec.where} is not drawn on maps. If it is large, add overviews with gdaladdo.")
            )
        at_sites = sites.series(shown, name)
        return Distance(
            name,
            kind,
            unit,
            matrix,
            at_sites,
            None,
            backdrop,
            tuple(notes),
            sources,
            recipe,
            _class_names=names,
        )


class UndrawnRaster(RasterTerm):
    """One of many rasters, or a future, which no map shows and so needs no picture."""

    _is_drawn = False
