"""Planar coordinates, which have a unit of length but no coordinate system."""

import pandas as pd

KM_PER_UNIT = {"mm": 1e-6, "cm": 1e-5, "m": 1e-3, "km": 1.0, "ft": 0.3048e-3}


def name_axes(sites: pd.DataFrame, unit: str | None) -> pd.DataFrame:
    """Call the coordinates of planar sites x and y, so that nothing takes them for degrees."""
    if unit is None:
        return sites
    clashes = {name: f"{name}_sheet" for name in sites.columns if str(name).casefold() in ("x", "y")}
    return sites.rename(columns=clashes | {"longitude": "x", "latitude": "y"})
