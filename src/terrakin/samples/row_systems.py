"""Columns that give each row its own UTM zone, coordinate system or datum."""

import re
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from terrakin.errors import InputError
from terrakin.runtime.notes import Note, info, name_some, warn
from terrakin.samples.headings import hemispheres
from terrakin.samples.listing import Fault
from terrakin.text.names import squash
from terrakin.text.numbers import is_missing

if TYPE_CHECKING:
    from pyproj import CRS

_ZONE = re.compile(r"(?:UTM|MGA|ZONE|\s)*0?([1-9]|[1-5]\d|60)(?:\.0)?\s*(NORTH|SOUTH|[C-HJ-NP-X])?")
# These agree with WGS84 to within a metre or two.
_LIKE_WGS84 = re.compile(r".*(wgs(19)?84|4326|worldgeodetic|nad(19)?83|etrs|gda|sirgas|nzgd2000|itrf).*")
_NEARBY_ZONES = 3
_BAND_S_NORTHINGS = (3.5e6, 4.5e6)


def zone_column(frame: pd.DataFrame) -> str | None:
    """Find a column that is named for UTM zones, or is called zone and could hold them."""
    for pattern in (r"(utm|mga|grid)(zone|zona)\w*|(zone|zona|huso|fuseau)utm", "zone|zona|huso|fuseau|utm"):
        for column in frame.columns:
            if re.fullmatch(pattern, squash(column)):
                cells = [cell for cell in frame[column] if not is_missing(cell)]
                if 2 * sum(_ZONE.fullmatch(cell.upper()) is not None for cell in cells) > len(cells):
                    return str(column)
    return None


def _own_zone(crs: "CRS") -> tuple[int, bool] | None:
    """Return the zone of a UTM system under any name, and whether it is southern."""
    crs = crs.source_crs if crs.is_bound and crs.source_crs else crs.to_2d()
    conversion = crs.coordinate_operation
    if conversion is None or conversion.method_name != "Transverse Mercator":
        return None
    values = {parameter.name: float(parameter.value) for parameter in conversion.params}
    zone = (values["Longitude of natural origin"] + 183) / 6
    if (values["Scale factor at natural origin"], values["False easting"], zone % 1) != (0.9996, 500_000, 0):
        return None
    return int(zone), values["False northing"] > 0


def by_zone(
    frame: pd.DataFrame, east: pd.Series, north: pd.Series, crs: "CRS", sheet: str, faults: list[Fault]
) -> tuple[dict[str, "CRS"], list[Note]]:
    """Return the system of each row that lies in another zone or hemisphere than that of `crs`."""
    from pyproj import Transformer
    from pyproj.crs import ProjectedCRS
    from pyproj.crs.coordinate_operation import UTMConversion

    column, sides, own = zone_column(frame), hemispheres("y", str(north.name), frame), _own_zone(crs)
    if own is None:
        unused = f"{sheet}: the column '{column}' is not used as UTM zones, since {crs.name} has none."
        return {}, [info(unused)] if column else []
    located = frame.index[east.notna()]
    cells = frame.loc[located, column] if column else pd.Series(str(own[0]), located)
    read = {row: found for row, cell in cells.items() if (found := _ZONE.fullmatch(cell.upper()))}
    zones = pd.Series({row: int(found[1]) for row, found in read.items()}, dtype=int)
    letters = {
        row: found[2] or ("" if sides is None else _spelt_out(sides[row])) for row, found in read.items()
    }
    if (
        column
        and not re.search("utm|mga|grid", squash(column))
        and not any(found[2] for found in read.values())
    ):
        away = abs((zones - own[0] + 30) % 60 - 30)
        if away.min() > 1 or (away.max() > _NEARBY_ZONES and zones.min() == 1):
            return {}, [warn(f"{sheet}: '{column}' is not taken for UTM zones. If it is, call it utm_zone.")]
    wanted = {row: (zones[row], _is_south(letters[row], north[row], own[1])) for row in read}
    moved = [row for row, zone in wanted.items() if zone != own]
    if not moved:
        return {}, []
    # A GIS projects all points into one zone, and leaves the column that says where each lies.
    lon, lat = Transformer.from_crs(crs, 4326, always_xy=True).transform(
        east[moved].values, north[moved].values
    )
    in_zone = np.abs((lon - (6 * zones[moved].values - 183) + 180) % 360 - 180) <= 3.01
    inside = in_zone & ((lat < 0) == [wanted[row][1] for row in moved])
    if inside.all():
        return {}, [
            info(f"{sheet}: all coordinates are in {crs.name}, which puts them in their stated zones.")
        ]
    faults += [
        Fault(row, f"{sheet} has no UTM zone under '{column}' for ", row, ". Fill it in.")
        for row in located
        if row not in read
    ]

    @cache
    def system(zone: int, south: bool) -> "CRS":
        side, datum = "S" if south else "N", crs.geodetic_crs
        name = f"{datum.name if datum else ''} / UTM zone {zone}{side}"
        return ProjectedCRS(UTMConversion(str(zone), side), name, geodetic_crs=datum)

    return {row: system(*wanted[row]) for row in moved}, []


def _spelt_out(side: str) -> str:
    return {"N": "NORTH", "S": "SOUTH"}.get(side, "")


def _is_south(letter: str, northing: float, default: bool) -> bool:
    if letter == "S":  # the hemisphere, or the band from 32 to 40 degrees north
        return default or not _BAND_S_NORTHINGS[0] < northing < _BAND_S_NORTHINGS[1]
    return default if not letter else letter == "SOUTH" or letter < "N"


def refuse_zones(frame: pd.DataFrame, column: str, sheet: str) -> InputError:
    """Ask for the datum and hemisphere, which a column of zones does not settle."""
    zone = next(int(found[1]) for cell in frame[column] if (found := _ZONE.fullmatch(cell.upper())))
    return InputError(
        f"{sheet} has UTM zones under '{column}'. Give the system of any one of them, such as --crs "
        f"EPSG:{32600 + zone} (WGS84, north) or EPSG:{32700 + zone} (south); each row then takes its own."
    )


def stated_systems(frame: pd.DataFrame, sheet: str, *, degrees: bool) -> tuple[dict[str, "CRS"], list[Note]]:
    """Return each row's system from a column such as epsg or geodeticDatum, unless it is as good as WGS84.

    Coordinates in `degrees` ignore a projected system, which must describe other columns.
    """
    names = "epsg(code)?|crs|srs|srid|(geodetic|gps|map)?datum"
    for column in (column for column in frame.columns if re.fullmatch(names, squash(column))):
        texts = {text for text in frame[column] if not is_missing(text)}
        # Datum is also German and Dutch for date.
        if squash(column) == "datum" and not any(
            re.search(r"(?i)wgs|nad|gda|agd|ed ?50|epsg", t) for t in texts
        ):
            continue
        systems = {
            text: _parse(text) for text in texts if not (degrees and _LIKE_WGS84.fullmatch(squash(text)))
        }
        unknown = sorted(text for text, crs in systems.items() if crs is None)
        known = {
            text: crs for text, crs in systems.items() if crs is not None and crs.is_geographic == degrees
        }
        notes = []
        if unknown and (degrees or known):
            notes.append(
                warn(
                    f"{sheet}: '{column}' names no known system in {name_some(unknown)}, so is ignored there."
                )
            )
        if known or notes:
            return {row: known[text] for row, text in frame[column].items() if text in known}, notes
    return {}, []


def _parse(text: str) -> "CRS | None":
    import pyproj

    # PROJ takes any name that is somewhat like one of its own, so names must be written as it has them.
    for spelling in (text, re.sub(r"[\s_-]", "", text).upper()):
        try:
            crs = pyproj.CRS.from_user_input(spelling)
        except pyproj.exceptions.CRSError:
            continue
        is_code = re.fullmatch(r"(?i)([a-z]+:)?\d+|\+proj.*", spelling)
        if (crs.is_geographic or crs.is_projected) and (is_code or squash(crs.name) == squash(text)):
            return crs
    return None
