"""Numbers as people and spreadsheets write them, and rounded for people to read."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from terrakin.errors import InputError

DecimalMark = Literal[".", ","]

_MISSING = frozenset(
    {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", ".", "-", "\u2013", "\u2014", "?"}
)
_ERROR = re.compile(r"#(N/[AD]|NV|N/B|NAME\?|NOM(BRE)?\?|¿NOMBRE\?|¡?[A-Z]{3,}(/0)?!)|Err:\d{3}")
_NUMERIC = (int, float, np.number, np.bool_)
_SPELLING = str.maketrans("\u2212\u2013\xa0\u202f\u2009\u2019", "--   '")
_MARKS: tuple[DecimalMark, ...] = (".", ",")
_PATTERNS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}([{other} '])\d{{3}}(?:\1\d{{3}})*)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}


def is_missing(text: str) -> bool:
    """Tell whether a cell is blank or one of the usual words for no value."""
    return text.strip().casefold() in _MISSING


def is_error(text: str) -> bool:
    """Tell whether a cell is a spreadsheet's error value, in the commoner languages."""
    return _ERROR.fullmatch(text) is not None


def is_number(text: str) -> bool:
    """Tell whether a cell reads as a number with either decimal mark."""
    return bool(_readings(text))


def decimal_mark(texts: Iterable[str]) -> DecimalMark | None:
    """Return the decimal mark that these cells prove, or None if they prove neither or both."""
    proven = _proven_marks(texts)
    return proven.pop() if len(proven) == 1 else None


def parse_numbers(values: pd.Series, *, what: str, decimal: DecimalMark | None = None) -> pd.Series:
    """Read a column as floats, with NaN for blanks and NA.

    The column as a whole decides whether "1,234" has a decimal comma or a thousands separator.

    Parameters
    ----------
    values : text or numbers.
    what : names the column in messages.
    decimal : the mark used elsewhere in the file, which settles what the column alone cannot.

    Raises
    ------
    InputError
        For a value that is unreadable, infinite or ambiguous.
    """
    codes, uniques = pd.factorize(values)
    texts = [repr(float(cell)) if isinstance(cell, _NUMERIC) else str(cell) for cell in uniques.tolist()]
    numbers = np.full(len(texts) + 1, np.nan)  # pandas codes a missing value as -1: the last place
    known = [i for i, text in enumerate(texts) if not is_missing(text)]
    cells = [texts[i] for i in known]
    if decimal != "," and (plain := _parse_plain(cells)) is not None:
        numbers[known] = plain
    else:
        marks = _trusted_marks(cells, decimal)
        for i in known:
            try:
                numbers[i] = _parse(texts[i], marks)
            except ValueError as error:
                label = values.index[np.argmax(codes == i)]
                label = " / ".join(map(str, label)) if isinstance(label, tuple) else label
                raise InputError(f"{what}: the value '{texts[i]}' for {label} {error}") from None
    return pd.Series(numbers[codes], index=values.index, name=values.name)


def _parse_plain(cells: list[str]) -> NDArray[np.float64] | None:
    """Read the usual column, of nothing but numbers as programs write them, at once."""
    if re.search(r"[^-+0-9.eE]", "".join(cells)):
        return None
    try:
        numbers = np.array([float(cell) for cell in cells])
    except ValueError:
        return None
    return numbers if np.isfinite(numbers).all() else None


def _readings(text: str) -> dict[DecimalMark, float]:
    text = text.strip().translate(_SPELLING)
    return {
        mark: float(re.sub(rf"[^-+\deE{mark}]", "", text).replace(",", "."))
        for mark in _MARKS
        if _PATTERNS[mark].fullmatch(text)
    }


def _trusted_marks(cells: list[str], hint: DecimalMark | None) -> dict[str, DecimalMark]:
    """Say which decimal mark to assume in "1.234" and in "1,234". One that is absent is ambiguous."""
    proven = _proven_marks(cells)
    mark = next(iter(proven), hint)
    if len(proven) > 1:
        return {}
    if mark == ",":
        # Points are taken for thousands only beside a number such as 1.250,5.
        grouped = any(cell.count(".") > 1 or ("." in cell and "," in cell) for cell in cells)
        return {",": ",", ".": ","} if grouped else {",": ","}
    return {".": ".", ",": "."} if mark else {".": "."}


def _proven_marks(texts: Iterable[str]) -> set[DecimalMark]:
    return {next(iter(found)) for found in map(_readings, set(texts)) if len(found) == 1}


def _parse(text: str, marks: dict[str, DecimalMark]) -> float:
    found = _readings(text)
    if not found or not all(map(math.isfinite, found.values())):
        raise ValueError("is not a finite number. Correct it, or leave the cell blank.")
    if len(set(found.values())) == 1:
        return next(iter(found.values()))
    if mark := marks.get("." if "." in text else ","):
        return found[mark]
    small, large = sorted(found.values(), key=abs)
    raise ValueError(
        f"could mean {small:g} or {large:.0f}. Write the numbers with a decimal point and no thousands "
        "separator."
    )


def number(value: float, digits: int = 3) -> str:
    """Round to significant digits for reading: "12,300", "0.0604", "1.2e-07"."""
    if not math.isfinite(value):
        return "n/a" if math.isnan(value) else str(value)
    if value == 0:
        return "0"
    rounded = float(f"{value:.{digits}g}")
    if not 1e-5 <= abs(rounded) < 1e12:
        return f"{rounded:.{digits}g}"
    decimals = max(0, digits - 1 - math.floor(math.log10(abs(rounded))))
    return f"{rounded:,.{decimals}f}"


def are_years(low: float, high: float) -> bool:
    """Whether values in this range are best written with no separator of thousands."""
    return 1600 <= low <= high <= 2200


def scale_labels(values: Sequence[float]) -> list[str]:
    """Rising values, with enough digits to tell them apart: "0.12, 0.5", "1,200, 3,400" or "1996, 2008"."""
    digits = next((n for n in range(2, 12) if len({f"{x:.{n}g}" for x in values}) == len(set(values))), 12)
    if are_years(values[0], values[-1]):
        return [number(x, max(digits, 4)).replace(",", "") for x in values]
    return [number(x, digits) for x in values]


def duration(seconds: float) -> str:
    """A rough time in the unit that suits it."""
    for unit, length in (("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{max(2, seconds):.0f} seconds"


def round_up(value: float, digits: int = 2) -> float:
    """A positive limit, rounded away from 0 so that it still holds."""
    if not 0 < value < math.inf:
        return value
    unit = 10.0 ** (math.floor(math.log10(value)) - digits + 1)
    return unit * math.ceil(round(value / unit, 9))


def with_interval(
    median: float, low: float, high: float, unit: str = "", digits: int = 3, label: str = "95%"
) -> str:
    """Write an estimate and its interval, as in "145 km (95%: 114 to 186)"."""
    return (
        f"{number(median, digits)}{unit and ' '}{unit} ({label}: {number(low, digits)} to "
        f"{number(high, digits)})"
    )
