"""Named, labelled distances between populations, to which every layer is reduced, and their parts."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from terrakin.landscape.habitat import Habitat
from terrakin.landscape.raster_map import RasterMap
from terrakin.landscape.surface import Surface
from terrakin.runtime.notes import Note, Source

Floats = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Split:
    """The parts of one term.

    Attributes
    ----------
    labels : each part's group or range.
    values : (K,) the number of each site's group, or else the term's value there.
    column : the sample sheet's column that holds the groups; None for ranges.
    breaks : where one range ends and the next begins.
    """

    labels: tuple[str, ...]
    values: Floats
    column: str | None = None
    breaks: tuple[float, ...] = ()

    def shares(self, values: Floats | None = None) -> Floats:
        """(..., parts, K, K) how much of each pair's distance falls to each part, for (..., K) values.

        A pair across two groups is half in each. A difference falls to the ranges that it spans.
        """
        values = (self.values if values is None else values)[..., None, :]
        if self.column is not None:
            inside = (values == np.arange(len(self.labels))[:, None]) / 2
            return inside[..., None] + inside[..., None, :]
        ends = np.array((-np.inf, *self.breaks, np.inf))[:, None]
        within = np.clip(values, ends[:-1], ends[1:])
        spans = np.abs(within[..., None] - within[..., None, :])
        return spans / np.maximum(spans.sum(axis=-3, keepdims=True), 1e-300)

    @property
    def how(self) -> str:
        """Words to follow "differs": "by subspecies", or "by range"."""
        return f"by {self.column or 'range'}"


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
        "resistance", "learned", "habitat", "dams" or "combined". A way around obstacles is "least-cost".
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
    # The names of a raster's classes, if it has any. `site_values` keeps their codes, which scripts rely on.
    _class_names: dict[str, str] = field(default_factory=dict, repr=False)
    _habitat: Habitat | None = field(default=None, repr=False)
    # The values of a combined term's variables at the sites. Its recipe has theirs, under "members".
    _variables: pd.DataFrame | None = field(default=None, repr=False)

    @property
    def is_geographic(self) -> bool:
        """Whether this is plain distance, and no term."""
        return self.name == GEOGRAPHIC

    @property
    def is_binary(self) -> bool:
        """Whether the distance only says "same" (0) or "different" (1)."""
        return bool(np.isin(self.matrix.to_numpy(), (0, 1)).all())


def variables_of(terms: Sequence[Distance]) -> list[Distance]:
    """The terms that have a value at each site, with the variables of any combined term in its place.

    Those keep the combined term's `matrix`.
    """
    found = []
    for term in terms:
        if term._variables is not None:
            found += [
                Distance(x["name"], x["term"], x["unit"], term.matrix, term._variables[x["name"]], recipe=x)
                for x in term.recipe["members"]
            ]
        elif term.site_values is not None:
            found.append(term)
    return found


class Effect(NamedTuple):
    """`owner` is the term's number, from 1, or 0 for D. `part` is the part's number, if it is split."""

    term: Distance
    owner: int
    part: int | None = None

    @property
    def part_name(self) -> str | None:
        """The group or range."""
        return None if self.part is None or not self.term._split else self.term._split.labels[self.part]

    @property
    def label(self) -> str:
        """What the posterior calls it: "elevation", or "elevation: lowland"."""
        return self.term.name if self.part is None else f"{self.term.name}: {self.part_name}"


def parts_of(term: Distance, owner: int) -> list[Effect]:
    """All the effects of one term."""
    if term._split is None:
        return [Effect(term, owner)]
    return [Effect(term, owner, part) for part in range(len(term._split.labels))]


def effects_of(distance: Distance, terms: Sequence[Distance]) -> list[Effect]:
    """The effects, in the order of alpha_E. The first part of D is the unit, and its others come last."""
    of_terms = [effect for owner, term in enumerate(terms, 1) for effect in parts_of(term, owner)]
    return of_terms + parts_of(distance, 0)[1:]
