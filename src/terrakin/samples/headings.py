"""Finding the columns of a sample sheet by their usual names."""

import re
from collections.abc import Sequence
from typing import Literal

import pandas as pd

from terrakin.errors import InputError
from terrakin.notes import name_some
from terrakin.text.names import nearest, squash

Role = Literal["sample", "family", "population", "x", "y"]

ROW_NAMES = "row names"
POINT_X, POINT_Y = "point x", "point y"

_UNIT = r"(d|dd|deg|degrees?|dec|decimal|decimaldegrees?|dms|wgs84|gps)*"
_LABEL = "(id|name|code|label|no|number)?s?"
_X = "(x|xcoord(inate)?|coordx|pointx|utmx|xutm|utme|(utm)?easting)([ck]?m|mm|ft|feet|meters|metres)?"
_Y = "(y|ycoord(inate)?|coordy|pointy|utmy|yutm|utmn|(utm)?northing)([ck]?m|mm|ft|feet|meters|metres)?"
# For each role, the names from the most telling to the least.
_USUAL: dict[Role, tuple[str, ...]] = {
    "sample": (
        f"sample{_LABEL}",
        f"individual{_LABEL}",
        f"(indiv|indv|ind){_LABEL}",
        "iid",
        "id",
        f"specimen{_LABEL}",
        f"accession{_LABEL}",
        "name",
        "label",
    ),
    "family": (f"fid|(family|fam){_LABEL}",),
    "population": tuple(
        f"{name}{_LABEL}" for name in ("population", "pop", "site", "deme", "locality", "location")
    ),
    "x": (f"{_UNIT}(longitude|longitud|long|lon|lng){_UNIT}[ews]?", _X),
    "y": (f"{_UNIT}(latitude|latitud|lat){_UNIT}[ns]?", _Y),
}


def usual_columns(role: Role, columns: Sequence[str], *, projected: bool = False) -> list[str]:
    """List the columns with the most telling name for a role. Projected sheets prefer x to longitude."""
    patterns = _USUAL[role][::-1] if projected and role in ("x", "y") else _USUAL[role]
    for pattern in patterns:
        if found := [column for column in columns if re.fullmatch(pattern, _key(column))]:
            return found
    return []


def matching_columns(name: str, columns: Sequence[str]) -> list[str]:
    """List the columns called `name`: exactly if there is one, else regardless of case and punctuation."""
    for key in (str.strip, str.casefold, squash):
        if found := [column for column in columns if key(column) == key(name) != ""]:
            return found
    return []


def find_column(name: str, columns: Sequence[str], sheet: str) -> str:
    """Return the one column called `name`."""
    found = matching_columns(name, columns)
    if len(found) > 1:
        raise InputError(f"{sheet}: '{name}' could be the column {' or '.join(found)}. Spell it exactly.")
    if not found:
        near = nearest(name, columns)
        guess = f" Did you mean '{near}'?" if near else ""
        raise InputError(f"{sheet} has no column '{name}'.{guess} Its columns are {name_some(columns, 20)}.")
    return found[0]


def choose_column(
    role: Role, given: str | None, cells: pd.DataFrame, sheet: str, *, projected: bool = False
) -> str | None:
    """Return the column that the user named for a role, or else the one with a usual name."""
    columns = list(cells.columns)
    if given is not None:
        return find_column(given, columns, sheet)
    if role == "sample":
        columns = [column for column in columns if not _is_head_count(cells[column])]
    found = usual_columns(role, columns, projected=projected)
    if any(not cells[column].equals(cells[found[0]]) for column in found[1:]):
        raise InputError(f"{sheet} has the columns {' and '.join(found)}. Choose one with --{role}-column.")
    return found[0] if found else None


def _is_head_count(values: pd.Series) -> bool:
    """Tell a number of individuals at each site from their IDs."""
    is_plural = re.fullmatch("(sample|individual|indiv|indv|ind|specimen|accession)s", _key(str(values.name)))
    return bool(is_plural and not values.is_unique and values.str.fullmatch(r"\d*").all())


def is_named_for_degrees(role: Role, column: str) -> bool:
    """Tell a heading such as "lon" from one such as "x"."""
    return re.fullmatch(_USUAL[role][0], _key(column)) is not None


def declared_hemisphere(column: str) -> str:
    """Return the letter in a heading such as "Longitude (°W)", or nothing."""
    found = re.search(r"[^a-z/](?:deg(?:rees?)?\W*)?(n|s|e|w|north|south|east|west)\W*$", column.casefold())
    glued = re.fullmatch(r"[Ll][a-z]+([NSEW])", column)  # "LatS", but not "lats"
    both = re.search(r"[nsew]\s*[/,|-]\s*[nsew]\W*$", column.casefold())
    match = None if both else found or glued
    return match[1][0].upper() if match else ""


def _key(column: str) -> str:
    """Drop what is in brackets, as in "Latitude (°N)", and then all punctuation."""
    return squash(re.sub(r"[(\[].*?[)\]]", "", column))
