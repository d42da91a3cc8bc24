"""Name the ecological distances of an analysis.

Each function imports its own machinery, so that an analysis loads only what its terms need.
"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

from terrakin.errors import InputError
from terrakin.landscape.terms.base import Term

if TYPE_CHECKING:
    from collections.abc import Mapping
    from os import PathLike

    import geopandas as gpd
    import pandas as pd

    File = str | PathLike[str]
    Layer: TypeAlias = File | gpd.GeoDataFrame | gpd.GeoSeries
    Range = tuple[float | None, float | None]

_FEWEST_CELLS, _MOST_CIRCUIT_CELLS, _MOST_PATH_CELLS = 100, 4_000_000, 25_000_000


def _check_positive(value: float | None, option: str, name: str, limit: float) -> None:
    if value is not None and not 0 < value < limit:
        raise InputError(f"Term {name}: --{option} must be above 0 and below {limit:,}, not {value}.")


def _check_nearest(km: float | None, name: str) -> None:
    _check_positive(km, "nearest-km", name, 5000)


def raster_term(
    name: str,
    path: File,
    *,
    unit: str | None = None,
    categorical: bool | None = None,
    band: int | str | None = None,
    layer: str | None = None,
    layer_crs: Any = None,
    nodata: float | None = None,
    valid_range: Range | None = None,
    nearest_km: float | None = None,
) -> Term:
    """The absolute difference of a raster's values in the cells that hold two sites.

    Parameters
    ----------
    name : what outputs call the term.
    path : a local raster that GDAL reads, in any coordinate system.
    unit : a label for the values. The default is the unit that the raster declares, or else "unit".
    categorical : True if the values are classes, which gives 1 between classes and 0 within. By default
        they are amounts, but a raster with a colour table is refused until this is set.
    band : number (from 1) or description, in a raster with several bands.
    layer : the variable or table, in a NetCDF or GeoPackage with several.
    layer_crs : the coordinate system, where the file has none or a wrong one.
    nodata : a stored value that marks missing data, besides any that the file declares.
    valid_range : lowest and highest value that count as data, each of which may be None.
    nearest_km : a site with no data takes the nearest cell with data within this distance.

    Examples
    --------
    >>> raster_term("elevation", "dem.tif", unit="m")
    Term(name='elevation')
    """
    from terrakin.landscape.layers.raster_file import RasterSpec
    from terrakin.landscape.terms.raster import measure_raster

    if categorical and unit:
        raise InputError(f"Term {name}: classes have no unit. Keep either --categorical or --unit.")
    _check_nearest(nearest_km, name)
    spec = RasterSpec(name, path, band, layer, layer_crs, nodata, valid_range)
    return Term(
        name, partial(measure_raster, spec=spec, unit=unit, categorical=categorical, nearest_km=nearest_km)
    )


def barrier_term(
    name: str,
    path: Layer,
    *,
    extend_barrier: bool = False,
    layer: str | None = None,
    layer_crs: Any = None,
    select: str | None = None,
) -> Term:
    """1 for two sites on different sides of lines or polygons, else 0. The unit is one crossing.

    The barrier must cut the study area, the convex hull of the sites, into sides.

    Parameters
    ----------
    name : what outputs call the term.
    path : a local vector file (a zipped shapefile too) or a GeoDataFrame, in any coordinate system.
    extend_barrier : close the barrier's gaps, and carry its ends straight on out of the study area.
    layer : the layer, in a file with several.
    layer_crs : the coordinate system, where the layer has none or a wrong one.
    select : "ATTRIBUTE=VALUE" or "ATTRIBUTE=ONE|OTHER" keeps only those features, in any letter case.
    """
    from terrakin.landscape.layers.vector_file import VectorSpec
    from terrakin.landscape.terms.barrier import measure_barrier

    spec = VectorSpec(name, path, layer, layer_crs, select)
    return Term(name, partial(measure_barrier, spec=spec, extend=extend_barrier))


def regions_term(
    name: str,
    path: Layer,
    *,
    attribute: str | None = None,
    allow_outside: bool = False,
    nearest_km: float | None = None,
    layer: str | None = None,
    layer_crs: Any = None,
    select: str | None = None,
) -> Term:
    """1 for two sites in different polygons, else 0.

    Parameters
    ----------
    name, path, layer, layer_crs, select : as for `barrier_term`.
    attribute : polygons with the same value of this form one region. By default each feature is one.
    allow_outside : everything outside the polygons is one more region.
    nearest_km : a site outside the polygons takes the nearest one within this distance.
    """
    from terrakin.landscape.layers.vector_file import VectorSpec
    from terrakin.landscape.terms.regions import measure_regions

    spec = VectorSpec(name, path, layer, layer_crs, select)
    _check_nearest(nearest_km, name)
    measure = partial(
        measure_regions, attribute=attribute, allow_outside=allow_outside, nearest_km=nearest_km
    )
    return Term(name, partial(measure, spec=spec))


def column_term(column: str, *, unit: str | None = None) -> Term:
    """The absolute difference of a numeric column of the sample sheet, averaged within each population.

    Parameters
    ----------
    column : the column's heading, which also names the term.
    unit : a label for the values; "unit" by default.
    """
    from terrakin.landscape.terms.columns import measure_column

    return Term(column, partial(measure_column, column=column, unit=unit))


def category_term(column: str) -> Term:
    """1 for two populations with different values in a column of the sample sheet, else 0.

    Parameters
    ----------
    column : the column's heading, which also names the term. Members of a population must agree in it.
    """
    from terrakin.landscape.terms.columns import measure_category

    return Term(column, partial(measure_category, column=column))


def matrix_term(name: str, path: File | pd.DataFrame, *, unit: str | None = None) -> Term:
    """Distances of your own, joined to the populations by their labels.

    Parameters
    ----------
    name : what outputs call the term.
    path : a text table, workbook or DataFrame with populations as its row and column labels, in any order.
        It must be symmetric (one triangle may be blank) and not negative, with zeros on its diagonal.
    unit : a label for the values; by default "difference" if all are 0 or 1, or else "unit".
    """
    from terrakin.landscape.terms.matrix import measure_matrix

    return Term(name, partial(measure_matrix, name=name, source=path, unit=unit))


def _path_term(
    name: str, raster: tuple[Any, ...], *, circuit: bool, obstacles: Layer | None, **options: Any
) -> Term:
    from terrakin.landscape.layers.raster_file import RasterSpec
    from terrakin.landscape.layers.vector_file import VectorSpec
    from terrakin.landscape.paths.cost_surface import PathSpec
    from terrakin.landscape.terms.path_terms import measure_paths

    if options["slope"] is not None and options["costs"] is not None:
        raise InputError(f"Term {name}: costs come from --slope or from --costs. Keep one.")
    _check_positive(options["slope"], "slope", name, 90)
    _check_nearest(options["nearest_km"], name)
    most, cells = _MOST_CIRCUIT_CELLS if circuit else _MOST_PATH_CELLS, options["max_cells"]
    if not _FEWEST_CELLS <= cells <= most:
        raise InputError(
            f"Term {name}: --max-cells must be from {_FEWEST_CELLS} to {most:,}, not {cells}. A million "
            f"cells take about {2 if circuit else 0.6} GB of memory."
        )
    blocked = None if obstacles is None else VectorSpec(name, obstacles)
    spec = PathSpec(RasterSpec(name, *raster), obstacles=blocked, **options)
    return Term(name, partial(measure_paths, spec=spec, circuit=circuit), _is_slow=True)


def least_cost_term(
    name: str,
    path: File,
    *,
    slope: float | None = None,
    costs: File | Mapping[float, float] | None = None,
    obstacles: Layer | None = None,
    max_cells: int = 1_000_000,
    unit: str | None = None,
    band: int | str | None = None,
    layer: str | None = None,
    layer_crs: Any = None,
    nodata: float | None = None,
    valid_range: Range | None = None,
    nearest_km: float | None = None,
) -> Term:
    """The cost of the cheapest path between two sites: the sum of cost times ground km along it.

    Parameters
    ----------
    name : what outputs call the term.
    path : a local raster of costs per km, all above 0. Cells with no data are impassable.
    slope : the raster holds heights instead, and a km costs 1 + (tan(its slope) / tan(`slope`))**2, so that
        `slope` is the angle in degrees at which the cost doubles.
    costs : the raster holds classes instead, and this table (columns class and cost) or mapping gives
        their costs; "impassable" or infinity closes a class.
    obstacles : lines or polygons; every cell that they touch is impassable.
    max_cells : a larger raster is cropped around the sites, then coarsened, keeping thin barriers.
    unit : a label for the result; "cost-km" by default.
    band, layer, layer_crs, nodata, valid_range, nearest_km : as for `raster_term`.
    """
    raster = path, band, layer, layer_crs, nodata, valid_range
    options = {"slope": slope, "costs": costs, "max_cells": max_cells, "nearest_km": nearest_km, "unit": unit}
    return _path_term(name, raster, circuit=False, obstacles=obstacles, **options)


def resistance_term(
    name: str,
    path: File,
    *,
    slope: float | None = None,
    costs: File | Mapping[float, float] | None = None,
    obstacles: Layer | None = None,
    max_cells: int = 1_000_000,
    unit: str | None = None,
    band: int | str | None = None,
    layer: str | None = None,
    layer_crs: Any = None,
    nodata: float | None = None,
    valid_range: Range | None = None,
    nearest_km: float | None = None,
) -> Term:
    """The effective resistance between two sites, over all paths at once (McRae and Beier 2007).

    The raster is a conducting sheet, in which a square of cost c has resistance c from side to side. The
    parameters are those of `least_cost_term`, but the unit is "unit" by default.
    """
    raster = path, band, layer, layer_crs, nodata, valid_range
    options = {"slope": slope, "costs": costs, "max_cells": max_cells, "nearest_km": nearest_km, "unit": unit}
    return _path_term(name, raster, circuit=True, obstacles=obstacles, **options)


def around_term(
    name: str,
    path: Layer,
    *,
    nearest_km: float | None = None,
    layer: str | None = None,
    layer_crs: Any = None,
    select: str | None = None,
) -> Term:
    """The km of the shortest way between two sites that crosses none of these lines or polygons.

    Where nothing is in the way this is geodesic distance, so it usually replaces that as `distance=`.

    Parameters
    ----------
    name, path, layer, layer_crs, select : as for `barrier_term`.
    nearest_km : a site inside an obstacle starts from its edge, if that is within this distance.
    """
    from terrakin.landscape.layers.vector_file import VectorSpec
    from terrakin.landscape.terms.around import measure_around

    _check_nearest(nearest_km, name)
    spec = VectorSpec(name, path, layer, layer_crs, select)
    return Term(name, partial(measure_around, spec=spec, nearest_km=nearest_km), _is_slow=True)
