"""Numbers for reading."""

import math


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


def duration(seconds: float) -> str:
    """A rough time in the unit that suits it."""
    for unit, length in (("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{max(2, seconds):.0f} seconds"


def with_interval(median: float, low: float, high: float, unit: str = "", digits: int = 3) -> str:
    """Such as "145 km (95%: 114 to 186)"."""
    return (
        f"{number(median, digits)}{unit and ' '}{unit} (95%: {number(low, digits)} to {number(high, digits)})"
    )
