"""Finding the columns of a sample sheet by their usual names, and what headings say of the coordinates."""

import re
from collections.abc import Sequence
from typing import Literal

import pandas as pd

from terrakin.errors import InputError
from terrakin.runtime.notes import Note, info, name_some
from terrakin.text.names import nearest, squash
from terrakin.text.numbers import is_missing

Role = Literal["sample", "family", "population", "x", "y"]

ROW_NAMES = "row names"
POINT_X, POINT_Y = "point x", "point y"

_UNIT = r"(d|dd|deg|degrees?|dec|decimal|decimaldegrees?|dms|wgs84|gps)*"
_LABEL = "(id|name|code|label|no|number)?s?"
_X = "(x|x[ck]oord(inate)?|[ck]oordx|pointx|utmx|xutm|utme|(utm)?easting)([ck]?m|mm|ft|feet|meters|metres)?"
_Y = "(y|y[ck]oord(inate)?|[ck]oordy|pointy|utmy|yutm|utmn|(utm)?northing)([ck]?m|mm|ft|feet|meters|metres)?"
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


class NoCoordinates(InputError):
    """A table is no sample sheet at all, as opposed to one with a fault."""


def usual_columns(role: Role, columns: Sequence[str], *, projected: bool = False) -> list[str]:
    """List the columns with the most telling name for a role. Projected sheets prefer x to longitude."""
    patterns = _USUAL[role][::-1] if projected and role in ("x", "y") else _USUAL[role]
    for pattern in patterns:
        if found := [column for column in columns if re.fullmatch(pattern, _key(column))]:
            return found
    return []


def has_role(column: str) -> bool:
    """Tell whether a heading is a usual one for IDs, families, populations or coordinates."""
    return any(usual_columns(role, [column]) for role in _USUAL)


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


_STEMS = {"x": "longitude|longitud|long|lon|lng", "y": "latitude|latitud|lat"}
_NOT_A_PLACE = re.compile(r"m|se|sd|ref|var|(min|max|sec|dir|hem|err|unc|acc|prec|diff|range|rad)\w*")
_PAIRS = [
    (_STEMS["x"], _STEMS["y"]),
    (r"easting|(?<=utm)e$|(?<=utm\d\d)e$", r"northing|(?<=utm)n$|(?<=utm\d\d)n$"),
]
_PART_WORDS = {"minutes": "min|mins|minutes?|m", "seconds": "sec|secs|seconds?|s"}
_PART_SIGNS = {"minutes": "'\u2032", "seconds": '"\u2033'}
_WHOLE_DEGREES = re.compile(r"[NSEW]?\s*[-+\u2212]?\d+([.,]0*)?\s*[°º]?\s*[NSEW]?")
_SIDES = r"(?i)^(?:([nsew])|(n)orth|(s)outh|(e)ast|(w)est)(?:ern)?\.?$"
_UNITS = {
    "mm": "mm|millimet(?:er|re)s?",
    "cm": "cm|centimet(?:er|re)s?",
    "km": "km|kilomet(?:er|re)s?",
    "m": "m|met(?:er|re)s?",
    "ft": "ft|feet|foot",
    "other": "mi|miles?|yd|yards?|inch(?:es)?|[uμ]m|px|pixels?|rad|radians?|grads?|gon",
}


def choose_axes(
    frame: pd.DataFrame, x: str | None, y: str | None, sheet: str, *, projected: bool
) -> tuple[str, str]:
    """Return the columns that the user named, those with the usual names, or the one pair that fits."""
    guessed, columns = x is None and y is None, list(frame.columns)
    whole = frame[[column for column in columns if not _is_part(column)]]
    x = choose_column("x", x, whole if x is None else frame, sheet, projected=projected)
    y = choose_column("y", y, whole if y is None else frame, sheet, projected=projected)
    # R calls a column of row numbers X, which must not stand in for a longitude with an unusual name.
    if x and y and x != y and not (guessed and is_named_for_degrees("x", x) != is_named_for_degrees("y", y)):
        return x, y
    pairs = paired_columns(columns, projected=projected)
    if guessed and len(pairs) == 1:
        return pairs[0]
    offers = " or ".join(f"--x-column '{a}' --y-column '{b}'" for a, b in pairs[:4])
    way_out = f"Give {offers}." if pairs else "Name the coordinates with --x-column and --y-column."
    if x and y:
        raise InputError(f"{sheet}: '{x}' and '{y}' are not a pair of axes. {way_out}")
    if guessed and pairs:
        raise InputError(f"{sheet} has more than one pair of coordinates. {way_out}")
    raise NoCoordinates(
        f"{sheet} has no column of {'longitude' if x is None else 'latitude'} among "
        f"{name_some(columns, 20)}. {way_out} (A list of samples and their populations goes with --popmap, "
        "beside a table of sites.)"
    )


def paired_columns(columns: Sequence[str], *, projected: bool = False) -> list[tuple[str, str]]:
    """List pairs of headings that differ only in the axis that they name, as SiteLong and SiteLat do."""
    for east, north in _PAIRS[::-1] if projected else _PAIRS:
        xs, ys = _around(east, columns), _around(north, columns)
        # Long.x goes with Lat.x where there is one, and else with Lat.y.
        for ignored in ("", "xynsew"):
            if pairs := [
                (x, y) for x, a in xs for y, b in ys if x != y and a.rstrip(ignored) == b.rstrip(ignored)
            ]:
                return pairs
    return []


def _around(stem: str, columns: Sequence[str]) -> list[tuple[str, str]]:
    """List the headings that name an axis, each with the rest of its text."""
    found = ((column, re.fullmatch(f"(.*?)(?:{stem})(.*)", squash(column))) for column in columns)
    return [
        (column, f"{m[1]} {m[2]}")
        for column, m in found
        if m and not (_is_part(column) or _NOT_A_PLACE.fullmatch(m[1]) or _NOT_A_PLACE.fullmatch(m[2]))
    ]


def stated_unit(x: str, y: str, sheet: str) -> str | None:
    """Return the unit of length in headings such as "x (m)" and "y_km"."""
    units = set()
    for column in (x, y):
        if re.search(r"(?i)[°º]|(?<![a-z])(dd?|deg\w*)(?![a-z])", column):  # in "Lat (D M)", M is minutes
            continue
        text = re.sub(r"^([xy]|easting|northing)(?=[ck]?m$)", r"\1 ", column.casefold())
        found = [
            u for u, words in _UNITS.items() if re.search(rf"(?<=[\W_])(?:{words})(?:\s*[,)\]]|\W*$)", text)
        ]
        if found == ["other"]:
            raise InputError(
                f"{sheet}: the unit of '{column}' cannot be used. Convert it to degrees or metres."
            )
        units.update(found[:1])
    if len(units) > 1:
        raise InputError(f"{sheet}: '{x}' and '{y}' have different units. Give both in one.")
    return units.pop() if units else None


def _is_part(column: str) -> bool:
    """Tell "Latitude (min)" from "Latitude (deg)" and "Latitude (deg min sec)"."""
    return re.search(r"(?i)[(\[]\s*(min(ute)?s?|sec(ond)?s?|['\"\u2032\u2033])\s*[)\]]", column) is not None


def whole_angles(
    role: Role, column: str, frame: pd.DataFrame, sheet: str
) -> tuple[pd.Series, list[str], list[Note]]:
    """Join degrees with any columns of minutes, seconds and hemisphere. Return the text and its columns."""
    text, used = frame[column], [column]
    values = [cell for cell in text.unique() if not is_missing(cell)]
    known = text.isin(values)
    if 2 * sum(_WHOLE_DEGREES.fullmatch(cell) is not None for cell in values) >= len(values):
        for part in _PART_WORDS:
            if (name := _part_column(role, part, used, frame, sheet)) is None:
                break
            used.append(name)
    if len(used) > 1:
        parts = frame[used[1:]].map(lambda cell: "" if is_missing(cell) else cell)
        parts.loc[(parts[used[1]] == "") & (parts[used[-1]] != ""), used[1]] = "0"
        degrees = text.str.replace(r"\s*[NSEW]$", "", regex=True)
        text = degrees.str.cat(parts.join(text.str.extract(r"([NSEW]?)$")), sep=" ").str.strip()
    if (side := hemispheres(role, used[-1], frame)) is not None:
        letters = side.where(side.str.len() == 1, "?").where(side != "", "")
        repeated = [letter in cell.upper() for letter, cell in zip(letters, text, strict=True)]
        text, used = text.where(repeated, text + " " + letters), [*used, str(side.name)]
    notes = [info(f"Read one coordinate from the columns {name_some(used)}.")] if len(used) > 1 else []
    return text.where(known, "").rename(column), used, notes


def _part_column(role: Role, part: str, used: list[str], frame: pd.DataFrame, sheet: str) -> str | None:
    columns, words = list(frame.columns), _PART_WORDS[part]
    own = re.escape(re.sub("(degrees?|deg|d)$", "", squash(used[0])))
    stem, keys = f"({_STEMS[role]}|{own})", {c: squash(c) for c in columns if c not in used}
    for name, key in keys.items():
        is_signed = re.fullmatch(stem, key) and set(name) & set(_PART_SIGNS[part])
        is_minimum = "min" in key and key.replace("min", "max") in keys.values()
        if (is_signed or re.fullmatch(f"{stem}({words})|({words}){stem}", key)) and not is_minimum:
            return name
    for name in columns[columns.index(used[-1]) + 1 :][:1]:
        heading = re.sub(r"\W*\d+\)?$", "", name)
        if re.fullmatch(words.rpartition("|")[0], squash(heading)) or heading in tuple(_PART_SIGNS[part]):
            return name
        if heading == "column" and frame[name].str.fullmatch(r"([0-5]?\d([.,]\d*)?)?").all():
            raise InputError(
                f"{sheet}: the column after '{used[-1]}' has no heading, and may hold its {part}. Call it "
                f"{'lon' if role == 'x' else 'lat'}_{part[:3]} if so, and anything else if not."
            )
    return None


def hemispheres(role: Role, after: str, frame: pd.DataFrame) -> pd.Series | None:
    """Return an axis's column of hemispheres, as letters where they can be read. It may follow `after`."""
    letters, columns = "EW" if role == "x" else "NS", list(frame.columns)
    side = f"dir(ection)?|hemi?(sphere)?|ref|card(inal)?|{letters.lower()}|{letters.lower()[::-1]}"
    following = columns[columns.index(after) + 1 :][:1]
    for name in columns:
        key = squash(name)
        is_own = re.fullmatch(f"({_STEMS[role]})({side})|({side})({_STEMS[role]})", key) is not None
        is_vague = re.fullmatch(f"(utm)?hemi?(sphere)?|{letters.lower()}|{letters.lower()[::-1]}", key)
        is_next = name in following and re.fullmatch(rf"({side}|column)\d*", key)
        if name == after or not (is_own or is_vague or is_next):
            continue
        cells = frame[name].map(lambda cell: "" if is_missing(cell) else cell)
        cells = cells.str.replace(_SIDES, r"\1\2\3\4\5", regex=True).str.upper()
        cells = cells.str.replace("^([NS])([EW])$", r"\2" if role == "x" else r"\1", regex=True)
        # Most cells must be hemispheres: lat_ref may name a source, and hemisphere the other axis.
        if cells[cells != ""].isin(list(letters)).mean() > 0.5:
            return cells
    return None
