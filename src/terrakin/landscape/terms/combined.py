"""Several variables as one term, such as all the layers of a climate."""

import fnmatch
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, fields, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from terrakin.errors import InputError
from terrakin.landscape.distance import Distance
from terrakin.landscape.layers.raster_sets import bands_in, names_many_files
from terrakin.landscape.sites import Sites
from terrakin.landscape.terms.base import File, Range, Term, Traits, refuse_repeats, term_kind
from terrakin.landscape.terms.column import ColumnTerm
from terrakin.landscape.terms.kinds import measure_term
from terrakin.landscape.terms.raster import RasterTerm, UndrawnRaster
from terrakin.runtime.keywords import pairs
from terrakin.runtime.notes import info, name_some, warn
from terrakin.samples.headings import matching_columns

_OF_RASTERS = ("layer", "layer_crs", "nodata", "valid_range", "nearest_km", "log")


def columns_like(text: str, columns: Sequence[str]) -> list[str]:
    """The column of that name, or else those that fit it as a pattern such as bio*."""
    return matching_columns(text, columns) or [x for x in columns if fnmatch.fnmatchcase(x, text)]


@term_kind
class CombinedTerm(Term):
    """One term from several variables, which is tested once.

    Each variable is divided by its standard deviation over the sites. The distance is the root mean square of
    their differences, so its unit is one standard deviation.

    Parameters
    ----------
    name : str
        What outputs call the term.
    members : str, path, or a sequence of those or of terms
        Terms of amounts, or the names of other terms that are given; columns of the sheet, or a pattern for
        them such as "bio*"; and rasters, as a file with all its bands, a folder or a pattern. One text may
        list several, with commas. The settings below apply to those that are not terms.

    Examples
    --------
    >>> term = tk.combined_term("place", ["elevation.tif", "latitude"])
    >>> tk.measure_landscape("samples.csv", [term]).terms[0].unit
    'standard deviation'
    """

    members: File | Sequence[Term | File]
    _: KW_ONLY
    log: bool = False
    layer: str | None = None
    layer_crs: Any = None
    nodata: float | None = None
    valid_range: Range | None = None
    nearest_km: float | None = None

    _traits = Traits(
        "the root mean square difference of several variables, each divided by its standard deviation",
        axis="Difference in {name}",
    )

    @property
    def _listed(self) -> list[Term | File]:
        if isinstance(given := self.members, str) and not os.path.exists(given):  # noqa: PTH110 (any text will do)
            return [text.strip() for text in given.split(",") if text.strip()]
        return [given] if isinstance(given, str | os.PathLike) else list(given)

    def _options(self) -> dict[str, Any]:
        return {}  # each member has its own, which `_measure` records

    def _terms(self, sites: Sites) -> Iterator[Term]:
        columns, settings = list(sites.samples.cells.columns), {x: getattr(self, x) for x in _OF_RASTERS}
        for member in self._listed:
            if isinstance(member, Term):
                yield member
            elif isinstance(member, str) and (named := columns_like(member, columns)):
                yield from (ColumnTerm(x, nodata=self.nodata, log=self.log) for x in named)
            elif os.path.exists(os.path.expanduser(member)) or names_many_files(member):  # noqa: PTH110, PTH111
                for band in bands_in(member, self.name, self.layer):
                    name = band.label or f"{self.name} {band.number}"
                    yield UndrawnRaster(name, band.path, band=band.number, **settings)
            else:
                raise InputError(
                    f"Term {self.name}: {member} is not another term, a column of {sites.samples.name} or a "
                    f"file. The columns are {name_some(columns, 20)}."
                )

    def _measure(self, sites: Sites) -> Distance:
        terms = list(self._terms(sites))
        refuse_repeats([term.name for term in terms])
        members = [measure_term(term, sites) for term in terms]
        if others := [x.name for x in members if x.kind not in ("raster", "column")]:
            raise InputError(
                f"Term {self.name} can combine only amounts, and not {name_some(others)}. Keep that as a "
                "term of its own."
            )
        notes = [note for x in members for note in x.notes]
        if constant := [x.name for x in members if not x.matrix.to_numpy().any()]:
            members = [x for x in members if x.name not in constant]
            notes.append(
                warn(f"Term {self.name} leaves out what is the same at every site: {name_some(constant)}.")
            )
        if not members:
            raise InputError(
                f"Term {self.name} has no variable that differs between the sites. Leave it out."
            )
        table = pd.DataFrame({x.name: x.site_values for x in members}).astype(float)
        standard = (table / table.std()).to_numpy() / np.sqrt(len(members))
        shares = np.linalg.svd(standard - standard.mean(axis=0), compute_uv=False) ** 2
        notes.append(
            info(
                f"Term {self.name} combines {name_some(table.columns, 25)}. Their first principal component "
                f"holds {shares[0] / shares.sum():.0%} of their variance."
            )
        )
        return Distance(
            self.name,
            "combined",
            "standard deviation",
            sites.square(cdist(standard, standard)),
            notes=tuple(notes),
            sources=tuple(dict.fromkeys(source for x in members for source in x.sources)),
            recipe={"members": [{"name": x.name} | x.recipe | {"unit": x.unit} for x in members]},
            _variables=table,
        )


def with_logarithms(terms: Sequence[Any], names: str | Sequence[str] | None) -> list[Any]:
    """The same terms and layers, of which those that are named take their logarithm."""
    found = {term.name.casefold(): term for term in terms}
    for name in [names] if isinstance(names, str) else names or ():
        if not hasattr(term := found.get(name.casefold()), "log"):
            able = name_some(x.name for x in terms if hasattr(x, "log")) or "none"
            raise InputError(f"--log takes a raster, column or layer, and not {name}. There are: {able}.")
        found[name.casefold()] = replace(term, log=True)  # type: ignore[type-var]
    return [found[term.name.casefold()] for term in terms]


def with_combinations(terms: Sequence[Term], combine: Mapping[str, Any] | None) -> list[Term]:
    """Put the terms that a combined one names inside it, and combine those that name many rasters."""
    wanted = pairs(combine, "combine", "climate=rain,heat") or {}
    found, named = list[Term](), {term.name.casefold(): term for term in terms}
    for term in (*terms, *(CombinedTerm(*each) for each in wanted.items())):
        if isinstance(term, RasterTerm) and (
            names_many_files(term.path) or str(term.band).casefold() == "all"
        ):
            others = (x.name for x in fields(term)[2:] if x.name not in _OF_RASTERS and getattr(term, x.name))
            if set(others) - {"band"} or str(term.band).casefold() not in ("none", "all"):
                raise InputError(f"Term {term.name} has many rasters, so it takes no band, unit or classes.")
            term = CombinedTerm(term.name, [term.path], **{x: getattr(term, x) for x in _OF_RASTERS})
        elif isinstance(term, CombinedTerm):
            others_by_name = {key: x for key, x in named.items() if x is not term}
            listed = [others_by_name.get(x.casefold(), x) if isinstance(x, str) else x for x in term._listed]
            term = replace(term, members=listed)
        found.append(term)
    inside = [x for term in found if isinstance(term, CombinedTerm) for x in term._listed]
    return [term for term in found if not any(term is x for x in inside)]
