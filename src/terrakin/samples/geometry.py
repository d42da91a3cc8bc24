"""Coordinates on a plane, which have a unit of length but no coordinate system, and points on the globe."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from terrakin.errors import InputError

KM_PER_UNIT = {"mm": 1e-6, "cm": 1e-5, "m": 1e-3, "km": 1.0, "ft": 0.3048e-3}


def name_axes(sites: pd.DataFrame, unit: str | None) -> pd.DataFrame:
    """Call the coordinates of planar sites x and y, so that nothing takes them for degrees."""
    if unit is None:
        return sites
    clashes = {name: f"{name}_sheet" for name in sites.columns if str(name).casefold() in ("x", "y")}
    return sites.rename(columns=clashes | {"longitude": "x", "latitude": "y"})


_EARTH_RADIUS_KM, _EQUATOR_KM, _SQUARED_ECCENTRICITY = 6371.0, 6378.137, 0.00669438


def unit_vectors(longitude: ArrayLike, latitude: ArrayLike) -> NDArray[np.float64]:
    """Turn N positions in degrees into (N, 3) vectors of length 1."""
    x, y = np.radians(np.asarray(longitude, float)), np.radians(np.asarray(latitude, float))
    return np.stack([np.cos(y) * np.cos(x), np.cos(y) * np.sin(x), np.sin(y)], axis=-1)


def cartesian_km(places: NDArray[np.float64], planar_unit: str | None) -> NDArray[np.float64]:
    """Turn (N, 2) coordinates into km: on their plane, or in space from the WGS84 ellipsoid."""
    if planar_unit:
        return places * KM_PER_UNIT[planar_unit]
    vectors = unit_vectors(*places.T)
    radii = _EQUATOR_KM / np.sqrt(1 - _SQUARED_ECCENTRICITY * vectors[:, 2:] ** 2)
    return vectors * radii * (1, 1, 1 - _SQUARED_ECCENTRICITY)


def arc_km(a: NDArray[np.float64], b: NDArray[np.float64]) -> NDArray[np.float64]:
    """Measure the great circle between unit vectors: good enough for warnings, not for the model."""
    return 2 * _EARTH_RADIUS_KM * np.arcsin(np.minimum(np.linalg.norm(a - b, axis=-1) / 2, 1))


def centroids(members: pd.DataFrame) -> pd.DataFrame:
    """Return each population's spherical mean `longitude` and `latitude`, in order of appearance."""
    groups = members.groupby("population", sort=False)[["longitude", "latitude"]]
    sites = groups.first()  # exact, where all members share a position
    scattered = sites.index[groups.nunique().max(axis=1) > 1]
    for name in scattered:
        points = groups.get_group(name).dropna()
        x, y, z = unit_vectors(points["longitude"], points["latitude"]).mean(axis=0)
        if np.linalg.norm([x, y, z]) < 1e-9:
            raise InputError(f"The members of {name} lie on opposite sides of the Earth. Check them.")
        sites.loc[name] = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    return sites
