"""A named, labelled distance between populations: what every landscape layer is reduced to."""

from dataclasses import dataclass, field
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from terrakin.landscape.raster_map import RasterMap
from terrakin.landscape.split import Split
from terrakin.landscape.surface import Surface
from terrakin.notes import Note, Source

GEOGRAPHIC = "geographic"


@dataclass(frozen=True, eq=False)
class Backdrop:
    """A small longitude-latitude picture of a raster around the sites, for maps.

    Attributes
    ----------
    values : (rows, columns), north up, NaN where there is no data; at most 600 cells a side.
    bounds : west, south, east, north in degrees. East exceeds 180 across the antimeridian. On a
        plane they are in its unit.
    """

    values: NDArray[np.float32]
    bounds: tuple[float, float, float, float]


@dataclass(frozen=True, eq=False)
class Distance:
    """Distances between K populations, in the user's units.

    Attributes
    ----------
    name : str
        The term's name; "geographic" for geodesic distance.
    kind : str
        "geodesic", "planar", "raster", "barrier", "regions", "column", "category", "matrix", "least-cost",
        "resistance" or "learned".
    unit : str
        What 1 in `matrix` is: "km", "m", "crossing", "difference", "unit" where unknown, ...
    matrix : DataFrame
        (K, K), labelled by population on both axes.
    site_values : Series or None
        The value, class or side at each site, indexed by population, where there is one.
    geometry : GeoDataFrame or None
        Barriers, regions or least-cost paths as used, in EPSG:4326, or with no CRS on a plane.
    backdrop : Backdrop or None
        A picture of the raster, where there is one.
    notes : tuple of Note
        What was read and assumed.
    sources : tuple of Source
        The files read.
    recipe : dict
        The flag that made it under "term", and each of its options. Empty for geodesic distance.
    """

    name: str
    kind: str
    unit: str
    matrix: pd.DataFrame
    site_values: pd.Series | None = None
    geometry: gpd.GeoDataFrame | None = None
    backdrop: Backdrop | None = None
    notes: tuple[Note, ...] = ()
    sources: tuple[Source, ...] = ()
    recipe: dict[str, Any] = field(default_factory=dict)
    _split: Split | None = field(default=None, repr=False)
    _surface: Surface | None = field(default=None, repr=False)
    _current: RasterMap | None = field(default=None, repr=False)

    @property
    def is_geographic(self) -> bool:
        """Whether this is plain distance, and no term."""
        return self.name == GEOGRAPHIC

    @property
    def is_binary(self) -> bool:
        """Whether the distance only says "same" (0) or "different" (1)."""
        return bool(np.isin(self.matrix.to_numpy(), (0, 1)).all())
