"""The sites being measured, geodesic distance between them, and what errors about their terms share."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyproj
from numpy.typing import ArrayLike, NDArray

from terrakin.errors import InputError, spelled
from terrakin.landscape.distance import GEOGRAPHIC, Distance
from terrakin.landscape.habitat import Habitat
from terrakin.runtime.notes import Note, count, name_some, warn
from terrakin.samples.geometry import KM_PER_UNIT
from terrakin.samples.samples import Samples


class UnmeasuredError(InputError):
    """A term has no value at some sites, which the user may choose to leave out."""

    def __init__(self, cause: str, way_out: str = "", populations: Iterable[str] = ()) -> None:
        super().__init__(cause, way_out)
        self.cause, self.way_out, self.populations = cause, way_out, tuple(populations)

    def __str__(self) -> str:
        return spelled(f"{self.cause} {self.way_out}, or leave these sites out with --drop-unmeasured.")


def flag(option: str, name: str, value: object = None) -> str:
    """Spell a term's setting as it is typed on the command line."""
    return f"--{option} {name}" if value is None else f"--{option} {name}={value}"


def choose(wanted: str | None, choices: Iterable[str], *, what: str, where: str, way_out: str) -> str:
    """Pick the layer or attribute that the user named, in any letter case, or else the only one."""
    names = list(choices)
    if wanted in names:
        return wanted
    matches = names if wanted is None else [n for n in names if n.casefold() == wanted.strip().casefold()]
    if len(matches) == 1:
        return matches[0]
    if not names:
        raise InputError(f"{where} has no {what}s. Check that it is the right file.")
    problem = f"has {len(names)} {what}s" if wanted is None else f"has no {what} {wanted}"
    raise InputError(f"{where} {problem}. Choose one of {name_some(names, 20)} with {way_out}.")


Floats = NDArray[np.float64]
Integers = NDArray[np.signedinteger]
Flags = NDArray[np.bool_]

WGS84 = pyproj.Geod(ellps="WGS84")
KM_PER_DEGREE = 111.195


def geodesic_km(lon_1: ArrayLike, lat_1: ArrayLike, lon_2: ArrayLike, lat_2: ArrayLike) -> Floats:
    """Measure WGS84 geodesics between points in degrees, broadcasting as NumPy does."""
    ends = np.broadcast_arrays(lon_1, lat_1, lon_2, lat_2)
    # pyproj takes an array of one element for a scalar, which NumPy deprecates.
    flat: list[Any] = [end.item() if end.size == 1 else end.ravel() for end in ends]
    metres = WGS84.inv(flat[0], flat[1], flat[2], flat[3])[2]
    return np.reshape(metres, ends[0].shape) / 1000


def near_meridian(longitudes: ArrayLike, meridian: float) -> Floats:
    """Shift longitudes by whole turns to within 180 degrees of a meridian."""
    values = np.asarray(longitudes, dtype=float)
    return values - 360 * np.round((values - meridian) / 360)


@dataclass(frozen=True, eq=False)
class Sites:
    """The K populations that are still in the analysis.

    Attributes
    ----------
    samples : the whole sample sheet.
    names : (K,) populations.
    longitude : (K,) degrees, with no jump at the antimeridian: some may exceed 180.
    latitude : (K,) degrees. For a planar sheet these two are x and y, in its unit.
    habitat : where the organisms can travel, once that has been measured.
    """

    samples: Samples
    names: pd.Index
    longitude: Floats
    latitude: Floats
    habitat: Habitat | None = None

    @classmethod
    def of(cls, samples: Samples, without: Iterable[str] = ()) -> "Sites":
        """Take the populations of a sheet, but for those left out."""
        table = samples.sites.drop(index=list(without))
        if samples.planar_unit:
            return cls(samples, table.index, *table[["longitude", "latitude"]].to_numpy(dtype=float).T)
        longitude = near_meridian(table["longitude"], 0)
        around = np.sort(longitude)
        gaps = np.diff(around, prepend=around[-1] - 360)
        west = around[gaps.argmax()]
        longitude = np.where(longitude < west, longitude + 360, longitude)
        return cls(samples, table.index, longitude, table["latitude"].to_numpy(dtype=float))

    def __len__(self) -> int:
        return len(self.names)

    @property
    def meridian(self) -> float:
        """The longitude halfway between the outermost sites."""
        return float(self.longitude.min() + self.longitude.max()) / 2

    @property
    def km_per_unit(self) -> float | None:
        """The length of the unit of planar coordinates; None on the globe."""
        return KM_PER_UNIT[self.samples.planar_unit] if self.samples.planar_unit else None

    @property
    def axes(self) -> tuple[str, str]:
        """What messages call the two coordinates."""
        return ("x", "y") if self.km_per_unit else ("longitude", "latitude")

    def km(self, x_1: ArrayLike, y_1: ArrayLike, x_2: ArrayLike, y_2: ArrayLike) -> Floats:
        """Measure between points in the sites' coordinates, broadcasting as NumPy does."""
        if self.km_per_unit:
            return np.hypot(np.subtract(x_2, x_1), np.subtract(y_2, y_1)) * self.km_per_unit
        return geodesic_km(x_1, y_1, x_2, y_2)

    def describe(self, which: Flags) -> str:
        """Count some sites and their samples, and name them."""
        names = self.names[which]
        n_samples = self.samples.sites.loc[names, "n_samples"].fillna(0).sum()
        samples = f" ({count(int(n_samples), 'sample')})" if n_samples else ""
        return f"{count(len(names), 'site')}{samples}: {name_some(names)}"

    def require(self, measured: Flags, problem: str, way_out: str) -> None:
        """Name the sites that are not `measured`, after a `problem` such as "X has no value at"."""
        if not measured.all():
            raise UnmeasuredError(f"{problem} {self.describe(~measured)}.", way_out, self.names[~measured])

    def note_moves(self, moved_km: Floats, where: str, target: str) -> list[Note]:
        """Tell which sites were measured at the nearest `target`, and how far away that is."""
        moves = [f"{name} ({km:.3g} km)" for name, km in zip(self.names, moved_km, strict=True) if km > 0]
        text = f"{where}: the nearest {target} stands in for {count(len(moves), 'site')}: {name_some(moves)}."
        return [warn(text)] if moves else []

    def series(self, values: Any, name: str) -> pd.Series:
        """Label one value a site."""
        return pd.Series(values, index=self.names, name=name)

    def square(self, matrix: Any) -> pd.DataFrame:
        """Label a (K, K) matrix."""
        return pd.DataFrame(matrix, index=self.names, columns=self.names.rename(None), dtype=float)

    def differences(self, values: Floats) -> pd.DataFrame:
        """Give the absolute difference of values for each pair."""
        return self.square(np.abs(values[:, None] - values))

    def mismatches(self, classes: Any) -> pd.DataFrame:
        """Give 1 for each pair in different classes, else 0."""
        codes = pd.factorize(np.asarray(classes))[0]
        return self.square(codes[:, None] != codes)

    def list_classes(self, classes: Any) -> str:
        """Say which sites fall in which class."""
        groups = pd.Series(self.names).groupby(np.asarray(classes), sort=False)
        texts = [f"{label} ({count(len(names), 'site')}): {name_some(names, 40)}" for label, names in groups]
        return "; ".join(texts[:12]) + (f"; and {len(texts) - 12:,} more" if len(texts) > 12 else "")


def measure_geodesic(sites: Sites) -> Distance:
    """Measure the WGS84 geodesic between each pair of sites, or the straight line on a plane, in km."""
    first, second = np.triu_indices(len(sites), 1)
    lon, lat = sites.longitude, sites.latitude
    matrix = np.zeros((len(sites), len(sites)))
    matrix[first, second] = sites.km(lon[first], lat[first], lon[second], lat[second])
    kind = "planar" if sites.km_per_unit else "geodesic"
    return Distance(GEOGRAPHIC, kind, "km", sites.square(matrix + matrix.T))
