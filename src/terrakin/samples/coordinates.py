"""From the text of two columns to WGS84 longitude and latitude, or to x and y on a plane."""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from terrakin.errors import InputError
from terrakin.runtime.notes import Note, info, name_some, warn
from terrakin.samples.geometry import KM_PER_UNIT, arc_km, unit_vectors
from terrakin.samples.headings import POINT_X, declared_hemisphere, stated_unit, whole_angles
from terrakin.samples.listing import Fault
from terrakin.samples.row_systems import by_zone, refuse_zones, stated_systems, zone_column
from terrakin.text.numbers import DecimalMark, decimal_mark, is_missing, is_number, parse_numbers

if TYPE_CHECKING:
    from pyproj import CRS

_PART = r"(\d+(?:[.,]\d*)?(?:E[-+]?\d+)?|[.,]\d+)"
_GAP = r"(?:[\s:°º˚'\u2032\u2019\u00b4\"\u2033\u201d]|DEG|MIN|SEC|D|M(?=\s*[\dNSEW]|$))"
_ANGLE = re.compile(
    rf"([NSEW])?\s*([-+\u2212\u2013])?\s*{_PART}(?:{_GAP}+{_PART})?(?:{_GAP}+{_PART})?{_GAP}*([NSEW])?",
    re.ASCII,
)
_AREA_MARGIN_DEGREES = 10
_LOCAL_KM = 1000
_PROJECTED = (
    "If the coordinates are projected, give their system with --crs, such as --crs EPSG:32633. For a plot "
    "or a simulation, give their unit with --planar-unit, such as --planar-unit m."
)


def parse_crs(crs: Any) -> "CRS":
    """Read anything that names a geographic or projected coordinate reference system."""
    import pyproj

    try:
        parsed = pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise InputError(f"--crs {crs} is not known. Give a code such as EPSG:32633.") from None
    if not (parsed.is_geographic or parsed.is_projected):
        raise InputError(
            f"The CRS '{parsed.name}' does not place points on a map. Give --crs or --planar-unit."
        )
    return parsed


def is_angle(text: str) -> bool:
    """Tell whether a cell is a number of degrees, or degrees, minutes and seconds."""
    return _ANGLE.fullmatch(text.upper()) is not None


@dataclass(frozen=True)
class SheetPoints:
    """`longitude` and `latitude` (NaN where blank or at fault), and how they were read.

    With a `planar_unit` they are x and y. `columns` are all that gave some part of them.
    """

    points: pd.DataFrame
    columns: tuple[str, ...]
    decimal: DecimalMark | None
    planar_unit: str | None
    notes: list[Note]


def read_coordinates(
    frame: pd.DataFrame, x: str, y: str, crs: "CRS | None", unit: str | None, sheet: str, faults: list[Fault]
) -> SheetPoints:
    """Read two columns, with all that the headings and other columns say of them. Add rows' `faults`."""
    swap = f"--x-column '{y}' --y-column '{x}'"
    stated, notes = stated_unit(x, y, sheet), list[Note]()
    if stated and unit and stated != unit:
        raise InputError(f"{sheet}: the heading '{x}' is in {stated}, but --planar-unit is {unit}. Keep one.")
    systems: dict[str, CRS] = {}
    if unit is None:
        crs, systems, notes = _systems(frame, x, crs, stated, sheet)
    planar_unit = (unit or stated) if crs is None else None
    if planar_unit or (crs is not None and crs.is_projected):
        columns, mark = [x, y], decimal_mark([*frame[x], *frame[y]])
        east, north = (_lengths(frame[column], mark, sheet, faults) for column in (x, y))
    else:
        if stated:
            raise InputError(f"{sheet}: '{x}' is in {stated}, but its system is in degrees. Check --crs.")
        across, of_x, on_x = whole_angles("x", x, frame, sheet)
        up, of_y, on_y = whole_angles("y", y, frame, sheet)
        marks = {mark for mark in ".," if mark in "".join(across.tolist())}
        columns, mark = [*of_x, *of_y], "," if marks == {","} else "." if marks == {"."} else None
        east, north = _angles(across, "EW", sheet, swap, faults), _angles(up, "NS", sheet, swap, faults)
        notes += on_x + on_y
        notes += [
            info(f"The values of '{column}' are degrees {side}, as its heading says.")
            for column in (x, y)
            if (side := {"W": "west", "S": "south"}.get(declared_hemisphere(column)))
        ]
    half = east.isna() != north.isna()
    faults += [
        Fault(row, f"{sheet} has only one coordinate for ", row, ". Add the other.")
        for row in frame.index[half & ~frame.index.isin([fault.row for fault in faults if not fault.of_id])]
    ]
    east, north = east.mask(half), north.mask(half)
    if east.isna().all():
        raise InputError(f"{sheet} has no usable values in '{x}' and '{y}'.")
    if planar_unit:
        notes.append(info(f"The coordinates of {sheet} are taken as {planar_unit} on a plane, with no CRS."))
        points = pd.DataFrame({"longitude": east + 0.0, "latitude": north + 0.0})
        return SheetPoints(points, tuple(columns), mark, planar_unit, notes)
    if crs is None or not crs.is_projected:
        bad = _check_degrees(east, north, sheet, swap, faults)
        east, north = east.mask(bad), north.mask(bad)
    else:
        east, north = (values * _scale(stated, crs) for values in (east, north))
        if east.abs().max() <= 360 and north.abs().max() <= 90:
            raise InputError(
                f"The coordinates of {sheet} look like degrees, but {crs.name} is projected. Leave out "
                "--crs, or give --crs EPSG:4326."
            )
        if not systems and x != POINT_X:
            systems, on_zones = by_zone(frame, east, north, crs, sheet, faults)
            notes += on_zones
    points, on_systems = _in_wgs84(east, north, crs, systems, sheet, swap, faults)
    return SheetPoints(
        points, tuple(columns), mark, None, notes + on_systems + _strays(points.dropna(), sheet)
    )


def _systems(
    frame: pd.DataFrame, x: str, crs: "CRS | None", unit: str | None, sheet: str
) -> tuple["CRS | None", dict[str, "CRS"], list[Note]]:
    """Return the sheet's system, that of each row which states its own, and notes."""
    if x == POINT_X:
        return crs, {}, []
    # Degrees have at most three digits before any decimal mark.
    numbers = [cell for cell in frame[x].unique()[:100] if is_number(cell)]
    is_large = 2 * sum(not re.fullmatch(r"\D?\d{0,3}([.,]\d*)?([eE].*)?", n) for n in numbers) > len(numbers)
    is_grid = re.search("(?i)utm|easting", x) is not None
    in_degrees = crs.is_geographic if crs else not (unit or is_large)
    systems, notes = stated_systems(frame, sheet, degrees=in_degrees)
    if crs is not None:
        return crs, systems if len({system.name for system in systems.values()}) > 1 else {}, notes
    if in_degrees:
        if is_grid:
            notes.append(warn(f"{sheet}: '{x}' is taken as degrees, by its size. {_PROJECTED}"))
        return None, systems, notes
    if systems:
        if blank := [row for row in frame.index if row not in systems and not is_missing(frame.at[row, x])]:
            raise InputError(
                f"{sheet} names no coordinate system for {name_some(blank)}. Add it, or give --crs."
            )
        return next(iter(systems.values())), systems, notes
    if (zones := zone_column(frame)) and (is_large or is_grid):
        raise refuse_zones(frame, zones, sheet)
    if is_grid and (not unit or "utm" in x.casefold()):
        raise InputError(f"{sheet}: '{x}' is not a longitude. {_PROJECTED}")
    return None, {}, notes


def _scale(unit: str | None, crs: "CRS") -> float:
    """Convert the unit in the headings to the system's own. A foot is whichever foot the system has."""
    ratio = 1.0 if unit is None else KM_PER_UNIT[unit] * 1000 / crs.axis_info[0].unit_conversion_factor
    return 1.0 if abs(ratio - 1) < 1e-4 else ratio


def _lengths(values: pd.Series, mark: DecimalMark | None, sheet: str, faults: list[Fault]) -> pd.Series:
    what = f"{sheet}, column '{values.name}'"
    try:
        return parse_numbers(values, what=what, decimal=mark)
    except InputError:
        bad = ~values.map(lambda text: is_number(text) or is_missing(text)).astype(bool)
    after = " is not a number. Correct it, or leave the cell blank."
    faults += [Fault(row, f"{what}: ", f"'{text}' for {row}", after) for row, text in values[bad].items()]
    return parse_numbers(values.mask(bad, ""), what=what, decimal=mark)


def _angles(values: pd.Series, letters: str, sheet: str, swap: str, faults: list[Fault]) -> pd.Series:
    heading = declared_hemisphere(str(values.name))
    if heading in ("W", "S"):
        negative = values.str.match("[-\u2212\u2013]")[~values.map(is_missing).astype(bool)]
        if negative.any() and not negative.all():
            raise InputError(
                f"{sheet}: '{values.name}' has values of both signs, so the {heading} in its heading is "
                "ambiguous. Remove that letter, and make west and south negative."
            )
    degrees, errors = {}, {}
    for text in values.unique():
        try:
            degrees[text] = _angle(text, letters, heading if heading in letters else "", swap)
        except ValueError as error:
            errors[text] = f" {error}"
    faults += [
        Fault(row, f"{sheet}, column '{values.name}': ", f"'{text}' for {row}", errors[text])
        for row, text in values[values.isin(errors)].items()
    ]
    return values.map(degrees).astype(float)


def _angle(text: str, letters: str, heading: str, swap: str) -> float:
    if is_missing(text):
        return np.nan
    # In 45d30m15s the last letter means seconds, not south.
    match = _ANGLE.fullmatch(re.sub(r"(\dm\s*[\d.,]+)s", r"\1 ", text).upper())
    if match is None or (match[1] and match[6]):
        raise ValueError("is not a coordinate. Write decimal degrees (-12.5) or 12°30'00\"S, or give --crs.")
    letter, minus = match[1] or match[6], match[2] not in (None, "+")
    parts = [float(part.replace(",", ".")) for part in match.group(3, 4, 5) if part]
    if any(part > 60 for part in parts[1:]) or any(part % 1 for part in parts[:-1]):
        raise ValueError("is not valid degrees, minutes and seconds. Correct it, or give --crs for metres.")
    if letter and letter not in letters:
        raise ValueError(f"belongs on the other axis. If the columns are swapped, give {swap}.")
    if minus and letter in ("N", "E"):
        raise ValueError(f"has a minus sign as well as the hemisphere {letter}. Keep only one.")
    size = sum(part / 60**i for i, part in enumerate(parts))
    return -size if minus or (letter or heading) in ("W", "S") else size


def _check_degrees(
    east: pd.Series, north: pd.Series, sheet: str, swap: str, faults: list[Fault]
) -> pd.Series:
    """Mark the rows that cannot be degrees, or refuse the sheet if the fault is not theirs alone.

    A whole sheet of swapped coordinates cannot be detected if they all lie within 90 degrees of zero.
    """
    bad = (east.abs() > 360) | (north.abs() > 90)
    cases = {i: f"{i} ({east[i]:.10g}, {north[i]:.10g})" for i in east.index[bad]}
    before = f"{sheet} has coordinates that cannot be longitude and latitude: "
    most = bad.sum() > east.count() / 2
    way_out = "Correct them, or leave them blank if they are unknown."
    if swapped := east.abs().max() <= 90 and north.abs().max() <= 360:
        if most or len(cases) > 1:
            way_out = f"The axes look swapped. If so, give {swap}."
        else:
            way_out += f" If all rows have their axes swapped, give {swap}."
    elif most:
        way_out = _PROJECTED
    if most or (swapped and len(cases) > 1):
        raise InputError(f"{before}{name_some(cases.values(), 3)}. {way_out}")
    faults += [Fault(row, before, case, f". {way_out}") for row, case in cases.items()]
    return bad


def _in_wgs84(
    east: pd.Series,
    north: pd.Series,
    crs: "CRS | None",
    systems: dict[str, "CRS"],
    sheet: str,
    swap: str,
    faults: list[Fault],
) -> tuple[pd.DataFrame, list[Note]]:
    """Convert each row from its own system, or else from `crs`."""
    east, north, notes = east.copy(), north.copy(), []
    groups: dict[int, list[str]] = {}
    for row in east.dropna().index if crs or systems else ():
        groups.setdefault(id(systems.get(row, crs)), []).append(row)
    for rows in groups.values():
        system = systems.get(rows[0], crs)
        if system is not None and (system.is_projected or system.to_epsg() != 4326):
            east[rows], north[rows], cautions = _to_wgs84(
                east[rows], north[rows], system, sheet, swap, faults
            )
            which = f"{len(rows):,} of the rows" if len(groups) > 1 else "the coordinates"
            notes += [info(f"Converted {which} of {sheet} from {system.name} to WGS84."), *cautions]
    # Rounding undoes the error of the subtraction, so that 239.6 and -120.4 are one place.
    east = east.mask(east.abs() > 180, (east - 360 * np.sign(east)).round(10))
    return pd.DataFrame({"longitude": east.mask(east == -180, 180.0) + 0.0, "latitude": north + 0.0}), notes


def _to_wgs84(
    east: pd.Series, north: pd.Series, crs: "CRS", sheet: str, swap: str, faults: list[Fault]
) -> tuple[pd.Series, pd.Series, list[Note]]:
    import pyproj

    try:
        transformer = pyproj.Transformer.from_crs(crs, 4326, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(f"{sheet}: {crs.name} cannot be converted to WGS84. Check --crs.") from None

    def convert(x: pd.Series, y: pd.Series) -> tuple[pd.Series, pd.Series, pd.Series]:
        lon, lat = (pd.Series(v, index=x.index) for v in transformer.transform(x.to_numpy(), y.to_numpy()))
        inside = np.isfinite(lon) & np.isfinite(lat)
        if (area := crs.area_of_use) is not None:
            margin = _AREA_MARGIN_DEGREES
            width = (area.east - area.west) % 360 or 360
            inside &= lat.between(area.south - margin, area.north + margin)
            inside &= (lon.where(inside) - area.west + margin) % 360 <= width + 2 * margin
        return lon.where(x.notna()), lat.where(x.notna()), x.notna() & ~inside

    lon, lat, outside = convert(east, north)
    if not outside.any():
        return lon, lat, []
    fault = f"{sheet}: {name_some(east.index[outside])} lie far outside the area of {crs.name}."
    if not convert(north, east)[2].any():
        raise InputError(f"{fault} The axes look swapped. If so, give {swap}.")
    lost = ~np.isfinite(lon + lat)
    after = f" lie far outside the area of {crs.name}. Check them and --crs."
    faults += [Fault(row, f"{sheet}: ", row, after) for row in east.index[lost]]
    odd = east.index[outside & ~lost]
    return lon.mask(lost), lat.mask(lost), [warn(f"{sheet}: {name_some(odd)}{after}")] if len(odd) else []


def _strays(points: pd.DataFrame, sheet: str) -> list[Note]:
    """Warn of points far from all the rest that one slip of the pen would explain."""
    lon, lat = points["longitude"].to_numpy(), points["latitude"].to_numpy()
    notes = []
    if (zero := (lon == 0) & (lat == 0)).any():
        notes.append(
            warn(f"{sheet} puts {name_some(points.index[zero])} at 0, 0. Leave unknown coordinates blank.")
        )
    places = unit_vectors(*points.drop_duplicates().to_numpy().T)
    centre = np.median(places, axis=0)
    if len(places) < 5 or np.linalg.norm(centre) < 0.5:
        return notes
    centre /= np.linalg.norm(centre)
    reach = max(2 * float(np.quantile(arc_km(places, centre), 0.75)), 100)
    far = arc_km(unit_vectors(lon, lat), centre) > 3 * reach
    for slip, mended in (
        ("swapped", (lat, lon)),
        ("missing a sign", (-lon, lat)),
        ("missing a sign", (lon, -lat)),
    ):
        if (stray := far & (arc_km(unit_vectors(*mended), centre) < reach)).any():
            far &= ~stray
            # In a study that spans a continent, some slip explains many a true outlier.
            cause = (
                f"The coordinates look {slip}: check them." if reach < _LOCAL_KM else "Check the coordinates."
            )
            notes.append(
                warn(f"{sheet} puts {name_some(points.index[stray])} far from all other samples. {cause}")
            )
    return notes
