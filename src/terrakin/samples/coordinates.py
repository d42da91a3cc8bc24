"""From the text of two columns to WGS84 longitude and latitude."""

import re
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from terrakin.errors import InputError
from terrakin.notes import Note, info, name_some, warn
from terrakin.samples.headings import declared_hemisphere
from terrakin.samples.sphere import arc_km, unit_vectors
from terrakin.text.numbers import DecimalMark, decimal_mark, is_missing, parse_numbers

if TYPE_CHECKING:
    from pyproj import CRS

_PART = r"(\d+(?:[.,]\d*)?(?:E[-+]?\d+)?|[.,]\d+)"
_GAP = r"(?:[\s:°º˚'\u2032\u2019\u00b4\"\u2033\u201d]|DEG|MIN|SEC|D|M(?=\s*[\dNSEW]|$))"
_ANGLE = re.compile(
    rf"([NSEW])?\s*([-+\u2212\u2013])?\s*{_PART}(?:{_GAP}+{_PART})?(?:{_GAP}+{_PART})?{_GAP}*([NSEW])?",
    re.ASCII,
)
_AREA_MARGIN_DEGREES = 10


def parse_crs(crs: Any) -> "CRS":
    """Read anything that names a geographic or projected coordinate reference system."""
    import pyproj

    try:
        parsed = pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise InputError(f"--crs {crs} is not known. Give a code such as EPSG:32633.") from None
    if not (parsed.is_geographic or parsed.is_projected):
        raise InputError(f"The CRS '{parsed.name}' does not place points on a map. Give another with --crs.")
    return parsed


def is_angle(text: str) -> bool:
    """Tell whether a cell is a number of degrees, or degrees, minutes and seconds."""
    return _ANGLE.fullmatch(text.upper()) is not None


def read_coordinates(
    x: pd.Series, y: pd.Series, crs: "CRS | None", sheet: str
) -> tuple[pd.DataFrame, DecimalMark | None, list[Note]]:
    """Return `longitude` and `latitude` (NaN where both are blank), their decimal mark, and notes."""
    swap = f"--x-column '{y.name}' --y-column '{x.name}'"
    notes = []
    if crs is not None and crs.is_projected:
        mark = decimal_mark([*x, *y])
        east, north = (parse_numbers(v, what=f"{sheet}, column '{v.name}'", decimal=mark) for v in (x, y))
    else:
        marks = {mark for mark in ".," if x.str.contains(mark, regex=False).any()}
        mark = "," if marks == {","} else "." if marks == {"."} else None
        east, north = _angles(x, "EW", sheet, swap), _angles(y, "NS", sheet, swap)
        notes += [
            info(f"The values of '{values.name}' are degrees {side}, as its heading says.")
            for values in (x, y)
            if (side := {"W": "west", "S": "south"}.get(declared_hemisphere(str(values.name))))
        ]
    half = east.isna() != north.isna()
    if half.any():
        raise InputError(f"{sheet} has only one coordinate for {name_some(x.index[half])}. Add the other.")
    if east.isna().all():
        raise InputError(f"{sheet} has no values in '{x.name}' and '{y.name}'.")
    if crs is None or not crs.is_projected:
        _check_degrees(east, north, sheet, swap)
    if crs is not None and crs.to_epsg() != 4326:
        east, north, cautions = _to_wgs84(east, north, crs, sheet, swap)
        notes += [info(f"Converted the coordinates of {sheet} from {crs.name} to WGS84."), *cautions]
    # Rounding undoes the error of the subtraction, so that 239.6 and -120.4 are one place.
    east = east.mask(east.abs() > 180, (east - 360 * np.sign(east)).round(10))
    points = pd.DataFrame({"longitude": east.mask(east == -180, 180.0) + 0.0, "latitude": north + 0.0})
    return points, mark, notes + _strays(points.dropna(), sheet)


def _angles(values: pd.Series, letters: str, sheet: str, swap: str) -> pd.Series:
    heading = declared_hemisphere(str(values.name))
    negative = values.str.match("[-\u2212\u2013]")[~values.map(is_missing).astype(bool)]
    if heading in ("W", "S") and negative.any() and not negative.all():
        raise InputError(
            f"{sheet}: '{values.name}' has values of both signs, so the {heading} in its heading is "
            "ambiguous. Remove that letter, and make west and south negative."
        )
    degrees = {}
    for text in values.unique():
        try:
            degrees[text] = _angle(text, letters, heading if heading in letters else "", swap)
        except ValueError as error:
            label = values.index[np.argmax(values.to_numpy() == text)]
            raise InputError(f"{sheet}, column '{values.name}': '{text}' for {label} {error}") from None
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


def _check_degrees(east: pd.Series, north: pd.Series, sheet: str, swap: str) -> None:
    bad = (east.abs() > 360) | (north.abs() > 90)
    if not bad.any():
        return
    cases = name_some([f"{i} ({east[i]:.10g}, {north[i]:.10g})" for i in east.index[bad]], 3)
    if east.abs().max() <= 90 and north.abs().max() <= 360:
        way_out = f"The axes look swapped. If so, give {swap}."
    elif bad.sum() > east.count() / 2:
        way_out = "If they are projected, give their system with --crs, such as --crs EPSG:32633."
    else:
        way_out = "Correct them, or leave them blank if they are unknown."
    raise InputError(f"{sheet} has coordinates that cannot be longitude and latitude: {cases}. {way_out}")


def _to_wgs84(
    east: pd.Series, north: pd.Series, crs: "CRS", sheet: str, swap: str
) -> tuple[pd.Series, pd.Series, list[Note]]:
    import pyproj

    if crs.is_projected and east.abs().max() <= 360 and north.abs().max() <= 90:
        raise InputError(
            f"The coordinates of {sheet} look like degrees, but {crs.name} is projected. Leave out --crs, "
            "or give --crs EPSG:4326."
        )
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
    if not np.isfinite(lon + lat)[outside].all():
        raise InputError(f"{fault} Check them and --crs.")
    return lon, lat, [warn(f"{fault} Check them and --crs.")]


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
            notes.append(
                warn(
                    f"{sheet} puts {name_some(points.index[stray])} far from all other samples. The "
                    f"coordinates look {slip}: check them."
                )
            )
    return notes
