"""Samples, the populations that they form, and where those are."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from terrakin.errors import InputError
from terrakin.runtime.notes import Note, Source, info, name_some
from terrakin.samples.exclusion import Exclusion, left_out
from terrakin.samples.geometry import cartesian_km, centroids
from terrakin.samples.headings import find_column
from terrakin.samples.listing import RECALCULATE, Listing
from terrakin.text.numbers import DecimalMark, is_error, is_missing, parse_numbers

_OWN_COLUMNS = ("population", "longitude", "latitude", "n_samples")


@dataclass(frozen=True)
class Origin:
    """How a sheet came out of a genotype file. `columns` are those that its options named."""

    columns: tuple[str, ...]
    has_popmap: bool


@dataclass(frozen=True, eq=False)
class Samples:
    """A sample sheet, as `read_samples` returns it.

    Attributes
    ----------
    members : DataFrame
        Indexed by sample ID, in the order of the populations: `population`, then `longitude` and `latitude`
        in WGS84 degrees (NaN for a sample that only its population places).
    cells : DataFrame
        The sheet's columns as text, with the index of `members`.
    name : str
        What messages call the sheet.
    join : {"id", "position", "none"}
        How rows meet genotypes: by "id", by "position" (the IDs are then "row 1", "row 2", ...), or "none"
        when the sheet names no samples.
    n_rows : int
        Rows in the sheet, those left out included.
    named_populations : bool
        Whether the user named the populations, or they were formed from coordinates.
    rows_are_populations : bool
        Whether the sheet lists populations only, and says nothing of their samples.
    key_columns : tuple of str
        The columns of `cells` that gave IDs, populations and coordinates.
    decimal : {".", ","} or None
        The decimal mark of the coordinates.
    notes : tuple of Note
        What was read, assumed and left out.
    sources : tuple of Source
        The files read.
    planar_unit : str or None
        For coordinates on a plane with no coordinate system, their unit, such as "m". `longitude` and
        `latitude` then hold x and y.
    row_ids : tuple of str
        The IDs in the order of the sheet's rows, those left out included.
    listing : Listing or None
        All the rows and their faults, for the join with genotypes.
    pool_km : float or None
        The greatest width of a site, if nearby samples were pooled.
    """

    members: pd.DataFrame
    cells: pd.DataFrame
    name: str
    join: Literal["id", "position", "none"]
    n_rows: int
    named_populations: bool
    rows_are_populations: bool
    key_columns: tuple[str, ...] = ()
    decimal: DecimalMark | None = None
    notes: tuple[Note, ...] = ()
    sources: tuple[Source, ...] = ()
    planar_unit: str | None = None
    row_ids: tuple[str, ...] = ()
    listing: Listing | None = None
    pool_km: float | None = None
    # The genotypes are read in the sheet's code page too.
    _encoding: str | None = None
    _origin: Origin | None = None
    _exclusion: Exclusion = field(default_factory=Exclusion)
    # What was pooled, from which the pools are made again once it is known which rows have genotypes.
    _unpooled: "Samples | None" = None

    def __repr__(self) -> str:
        return f"<Samples: {len(self.members):,} in {self.members['population'].nunique():,} populations>"

    @cached_property
    def sites(self) -> pd.DataFrame:
        """A row per population: `longitude`, `latitude`, `n_samples`, then the sheet's other columns.

        Only columns with one value per population appear. One whose name is taken gets "_sheet" added.
        `n_samples` is NaN where the sheet lists populations only.
        """
        if self.planar_unit:
            places = self.members.groupby("population", sort=False)[["longitude", "latitude"]]
            sites = places.mean().where(places.nunique() > 1, places.first())
        else:
            sites = centroids(self.members)
        sites["n_samples"] = self.members["population"].value_counts()
        if self.rows_are_populations:
            sites["n_samples"] = np.nan
        extra: dict[str, pd.Series] = {}
        taken = set(_OWN_COLUMNS)
        for column in self.cells.columns.difference(self.key_columns, sort=False):
            groups = self._by_population(self._typed(column))
            if groups.nunique().max() == 1:
                name = column
                while name.casefold() in taken:
                    name += "_sheet"
                taken.add(name.casefold())
                extra[name] = groups.first()
        return pd.concat([sites, pd.DataFrame(extra, index=sites.index)], axis=1)

    def numeric_column(self, name: str) -> tuple[pd.Series, tuple[Note, ...]]:
        """Return each population's mean of a column (NaN where no member has a value), and notes."""
        column = find_column(name, list(self.cells.columns), self.name)
        values = self._numbers(column)
        groups = self._by_population(values)
        notes = []
        differ = groups.nunique() > 1
        if differ.any():
            notes.append(
                info(
                    f"'{column}' differs between the members of {name_some(differ.index[differ])}, so each "
                    "population's mean is used."
                )
            )
        blank = values.isna() & groups.transform("count").gt(0)
        if blank.any():
            notes.append(
                info(
                    f"'{column}' is blank for {name_some(blank.index[blank])}; other members give the value."
                )
            )
        return groups.mean().where(differ, groups.first()).rename(column), tuple(notes)

    def text_column(self, name: str) -> pd.Series:
        """Return each population's one value of a column, missing where all members leave it blank.

        Of pooled samples, it is the commonest.
        """
        column = find_column(name, list(self.cells.columns), self.name)
        texts = {text for text in self.cells[column] if not is_error(text)}
        if formulas := [cell for text, cell in listing_of(self).formulas.items() if text in texts]:
            raise InputError(f"{self.name}, cell {name_some(formulas)} under '{column}'. {RECALCULATE}")
        groups = self._by_population(self._texts(column))
        differ = groups.nunique() > 1
        if differ.any() and self.pool_km:
            return self._commonest(self._texts(column)).rename(column)
        if differ.any():
            found = groups.unique()[differ]
            cases = [f"{site} ({name_some(pd.Series(values).dropna(), 3)})" for site, values in found.items()]
            raise InputError(
                f"{self.name}: members of one population disagree on '{column}': {name_some(cases, 5)}. "
                "Give each population one value, or split it."
            )
        return groups.first().rename(column)

    def select(self, sample_ids: Iterable[str]) -> "Samples":
        """Keep only these samples. Populations keep their names and order; their centroids move."""
        wanted = pd.Index(list(sample_ids))
        unknown = wanted.difference(self.members.index)
        if len(unknown):
            raise InputError(f"{self.name} has no samples named {name_some(unknown)}.")
        keep = self.members.index.isin(wanted)
        located = self.members[keep].groupby("population", sort=False)["longitude"].count()
        members = self.members[keep].copy()
        # Samples without coordinates of their own stay where their population was.
        orphans = members["population"].isin(located.index[located == 0])
        for axis in ("longitude", "latitude") if orphans.any() else ():
            members.loc[orphans, axis] = members.loc[orphans, "population"].map(self.sites[axis])
        return replace(self, members=members, cells=self.cells[keep])

    def _without_waiting(self) -> "Samples":
        """Apply the rest of --exclude where no genotypes follow, so that every name must be the sheet's."""
        sites = self.members["population"]
        exclusion, rows = self._exclusion.find({"site": [sites]})
        exclusion.refuse_unknown([*sites.index, *sites])
        if not rows:
            return self
        if len(rows) == len(sites):
            raise InputError(f"--exclude leaves out every row of {self.name}.")
        kept = self.select(sites.index.drop(rows))
        return replace(kept, _exclusion=exclusion, notes=(*self.notes, *left_out(rows, "sample")))

    def _commonest(self, classes: pd.Series) -> pd.Series:
        """Each population's commonest class among its members. A tie goes to the one nearest its centre."""
        places, centres = (
            cartesian_km(x[["longitude", "latitude"]].to_numpy(float), self.planar_unit)
            for x in (self.members, self.sites.loc[self.members["population"]])
        )
        nearest = np.linalg.norm(places - centres, axis=1).round(9).argsort(kind="stable")
        groups = self._by_population(classes.reindex(self.members.index[nearest]).dropna())
        return groups.agg(lambda each: each.value_counts(sort=False).idxmax()).reindex(self.sites.index)

    def _by_population(self, values: pd.Series) -> "pd.api.typing.SeriesGroupBy":
        return values.groupby(self.members["population"], sort=False)

    def _numbers(self, column: str) -> pd.Series:
        return parse_numbers(self.cells[column], what=f"{self.name}, column '{column}'", decimal=self.decimal)

    def _texts(self, column: str) -> pd.Series:
        cells, formulas = self.cells[column], self.listing.formulas if self.listing else ()
        return cells.mask(cells.isin(["", *filter(is_error, set(cells)), *formulas]))

    def _typed(self, column: str) -> pd.Series:
        cells = self.cells[column]
        # Codes such as 007, and whole numbers too long for a float, are text.
        if cells.str.fullmatch(r"0\d+|\d{16,}").any() or all(map(is_missing, cells)):
            return self._texts(column)
        try:
            return self._numbers(column).astype(np.float64)
        except InputError:
            return self._texts(column)


def listing_of(samples: Samples) -> Listing:
    """Return the listing, or a stand-in where a script has made or renamed the `members`."""
    if (
        samples.listing is not None
        and (samples.listing.cells.index.get_indexer(samples.members.index) >= 0).all()
    ):
        return samples.listing
    names = samples.members["population"] if samples.named_populations else None
    ids = tuple(samples.members.index) if samples.join == "id" else ("",) * len(samples.members)
    cells = samples.cells.set_axis(samples.members.index)
    return Listing(samples.name, cells, ids, names, lists_sites=samples.rows_are_populations)
