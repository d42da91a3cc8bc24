"""The sample sheet among the objects of an R file: a data frame, or the points of the packages sf and sp."""

from collections.abc import Callable, Iterator
from pathlib import Path

import pandas as pd

from terrakin.errors import InputError
from terrakin.runtime.notes import name_some
from terrakin.samples.headings import ROW_NAMES, NoCoordinates
from terrakin.text.r_data import RValue, as_frame, is_table, points_of, read_r_objects


def _tables(name: str, item: RValue) -> Iterator[tuple[str, RValue]]:
    if is_table(item) or "coords" in item.attributes:
        yield name, item
    elif isinstance(item.value, list):
        for label, part in zip(item["names"].texts(), item.value, strict=False):
            yield from _tables(f"{name}${label}", part) if isinstance(part, RValue) else ()


def _is_layer(item: RValue) -> bool:
    return bool({"sf_column", "coords"} & item.attributes.keys())


def _frame(item: RValue, where: str) -> pd.DataFrame:
    """The object's columns as text, with any points as its geometry."""
    table = as_frame(item["data"] if "coords" in item.attributes else item)
    if table is not None and not isinstance(table.index, pd.RangeIndex):
        is_numbered = table.index.str.isdigit().all()  # as a subset of a data frame is
        table = table.reset_index(names=ROW_NAMES, drop=is_numbered, allow_duplicates=True)
    if not _is_layer(item):
        return pd.DataFrame(table)
    import geopandas as gpd

    if (points := points_of(item)) is item:
        raise InputError(f"{where} holds shapes other than points. Samples must be single points.")
    column = "".join(item["sf_column"].texts())
    crs = item[column]["crs"] if column else item["proj4string"]
    stated = (x for key in ("wkt", "input", "proj4string", "projargs") for x in crs[key].texts() if x)
    x, y = points.value.astype(float).reshape(points["dim"].value, order="F").T[:2]
    others = (
        pd.DataFrame(index=range(len(x))) if table is None else table.drop(columns=column, errors="ignore")
    )
    return gpd.GeoDataFrame(others, geometry=gpd.points_from_xy(x, y), crs=next(stated, None))


def read_r_sheet(path: Path, wanted: str | None, names_axes: Callable[[list[str]], bool]) -> pd.DataFrame:
    """The object of that name, or else the only one with coordinates, or else the only table."""
    found = (pair for name, item in read_r_objects(path).items() for pair in _tables(name, item))
    tables = {name.removeprefix(f"{path.name}$"): item for name, item in found}
    if not tables:
        raise NoCoordinates(f"{path} holds no data frame, matrix or points to serve as the sample sheet.")

    def is_placed(item: RValue) -> bool:
        headings = item["dimnames"].value[1] if "dimnames" in item.attributes else item["names"]
        return _is_layer(item) or names_axes(headings.texts())

    likely = [name for name, item in tables.items() if is_placed(item)] or list(tables)
    if wanted not in tables and (wanted is not None or len(likely) > 1):
        raise InputError(
            f"{path} has the objects {name_some(tables, 20)}. Choose the sheet with --worksheet."
        )
    return _frame(tables[wanted or likely[0]], str(path))
