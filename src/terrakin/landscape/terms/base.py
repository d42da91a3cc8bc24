"""What every kind of term offers: its options, its measurement, and how outputs speak of it and draw it."""

import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, TypeAlias, TypeVar, dataclass_transform

import geopandas as gpd
import numpy as np

from terrakin.errors import InputError
from terrakin.landscape.distance import GEOGRAPHIC, Distance
from terrakin.landscape.sites import Sites
from terrakin.runtime.keywords import read_fields
from terrakin.runtime.notes import name_some

File: TypeAlias = str | os.PathLike[str]
VectorSource: TypeAlias = File | gpd.GeoDataFrame | gpd.GeoSeries
Range: TypeAlias = tuple[float | None, float | None]
_Kind = TypeVar("_Kind", bound=type)


class Traits(NamedTuple):
    """How a measured term is described and drawn. Texts may hold {name}.

    Attributes
    ----------
    method : what the distance is, for the methods paragraph.
    subject : the subject of the effect's sentence, if it is not an amount.
    axis : an axis label, without the unit.
    legend : for a distance of 0 or 1, what each means.
    layer : what its shapes are on a map: "barrier", "regions" or "paths".
    is_always_valid : whether it is of negative type, as a covariance needs, by construction.
    is_from_sheet : whether its values are the sample sheet's column of the same name.
    """

    method: str
    subject: str | None = None
    axis: str = "{name} distance"
    legend: tuple[str, str] = ("same", "different {name}")
    layer: str | None = None
    is_always_valid: bool = True
    is_from_sheet: bool = False


OF_LOGARITHMS = Traits(
    "the absolute difference of base-10 logarithms", "A tenfold difference in {name}", "Difference in {name}"
)


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(field,))
def term_kind(kind: _Kind) -> _Kind:
    """Make a class's fields the options of a term."""
    dataclass(frozen=True, eq=False, repr=False)(kind)
    return kind


@term_kind
class Term:
    """A recipe for one distance between populations. No file is read until it is measured.

    Make one with `raster_term`, `barrier_term` and their kin. A term can serve any number of sample sets.

    Attributes
    ----------
    name : str
        What the term is called in every output.
    """

    name: str
    _traits: ClassVar[Traits]
    # Slow terms are measured last, so that the others' errors come at once.
    _is_slow: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise InputError(f"A term needs a name, as in elevation=dem.tif; got {self.name!r}.")
        if self.name.strip().casefold() == GEOGRAPHIC:
            raise InputError(f"The name {self.name} is kept for geodesic distance. Give the term another.")
        try:
            read_fields(self)
        except InputError as error:
            raise InputError(f"Term {self.name}: {error.args[0]}") from None
        self._check_range("nearest_km", 5000)

    def __repr__(self) -> str:
        return f"Term(name={self.name!r})"

    def _measure(self, sites: Sites) -> Distance:
        raise InputError(f"Term {self.name} measures nothing. Make it with raster_term or its kin.")

    @classmethod
    def _traits_for(cls, options: Mapping[str, Any]) -> Traits:
        return cls._traits

    def _options(self) -> dict[str, Any]:
        """Its options, in the plain form in which a result stores them."""
        return {option.name: _plain(getattr(self, option.name)) for option in fields(self)[1:]}

    def _check_range(self, option: str, limit: float) -> None:
        if (value := getattr(self, option, None)) is not None and not 0 < value < limit:
            raise InputError(
                f"Term {self.name}: --{option.replace('_', '-')} must be above 0 and below {limit:,}, "
                f"not {value}."
            )


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    match value:
        case float() if not np.isfinite(value):
            return str(value)
        case None | str() | int() | float():
            return value
        case os.PathLike():
            return str(Path(value))
        case Mapping():
            return {str(key): _plain(item) for key, item in value.items()}
        case tuple() | list():
            return [_plain(item) for item in value]
    return f"a {type(value).__name__} in memory" if hasattr(value, "shape") else str(value)


def refuse_repeats(names: list[str]) -> None:
    """Refuse terms whose names are alike: some file systems and table formats ignore letter case."""
    uses = Counter(name.strip().casefold() for name in names)
    if repeated := [name for name in names if uses[name.strip().casefold()] > 1]:
        raise InputError(
            f"Terms share a name: {name_some(repeated)}. Give each its own; letter case does not set them "
            "apart."
        )
