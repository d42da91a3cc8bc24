"""Terms from a labelled square table of the user's own."""

import re
from contextlib import suppress
from dataclasses import KW_ONLY

import numpy as np
import pandas as pd

from terrakin.errors import InputError
from terrakin.landscape.distance import Distance
from terrakin.landscape.layers.layer_files import checksums, local_file
from terrakin.landscape.sites import Floats, Integers, Sites, measure_geodesic
from terrakin.landscape.terms.base import File, Term, Traits, term_kind
from terrakin.runtime.notes import Note, Source, count, info, name_some, warn
from terrakin.text.names import name_with_suggestions
from terrakin.text.numbers import parse_numbers
from terrakin.text.table import clean, read_labelled_table

# As a share of the largest distance: what rounding may leave between the two halves, or on the diagonal.
_ROUNDING = 1e-6


def _as_r_names_it(label: str) -> str:
    """Spell a label as R's read.csv does a column's."""
    name = re.sub(r"[^\w.]", ".", label)
    return name if re.match(r"[^\W\d_]|\.(?!\d)", label) else f"X{name}"


def _square(table: pd.DataFrame, where: str) -> pd.DataFrame:
    """Put the columns in the order of the rows."""
    rows, columns = (pd.Index([clean(str(label)) for label in axis]) for axis in table.axes)
    for kind, labels in (("row", rows), ("column", columns)):
        if labels.has_duplicates:
            raise InputError(f"{where} repeats the {kind} labels {name_some(labels[labels.duplicated()])}.")
    for respell in (str.casefold, _as_r_names_it, _whole_number):
        by_spelling = {respell(label): label for label in rows}
        spelt = columns.map(respell)
        if len(by_spelling) == len(rows) == len(columns) and set(spelt) == set(by_spelling):
            columns = spelt.map(by_spelling)
    if set(columns) != set(rows):
        only = {"rows": rows.difference(columns), "columns": columns.difference(rows)}
        found = "; ".join(
            f"only on {axis}: {name_some(labels)}" for axis, labels in only.items() if len(labels)
        )
        raise InputError(
            f"{where} must have the same labels on its {len(rows):,} rows and {len(columns):,} columns "
            f"({found}). Put the populations' names in the first row and the first column."
        )
    return table.set_axis(rows).set_axis(columns, axis=1)[rows]


def _whole_number(label: str) -> str:
    """Spell 1.0 and 1.000000000000000000e+00, as Circuitscape and NumPy write labels, as 1."""
    is_decimal = re.fullmatch(r"\d{1,15}\.\d+(e\+?\d\d?)?", label, re.ASCII | re.IGNORECASE)
    return str(int(float(label))) if is_decimal and float(label).is_integer() else label


def _match_numbers(table: pd.DataFrame, populations: pd.Index, where: str) -> tuple[pd.DataFrame, list[Note]]:
    """Respell numeric labels as the sheet does, if none matches as written and no two become alike."""
    labels, names = table.index.map(_whole_number), populations.map(_whole_number)
    if populations.isin(table.index).any() or labels.has_duplicates or names.has_duplicates:
        return table, []
    spelling = dict(zip(names, populations, strict=True))
    renamed = {old: spelling[new] for old, new in zip(table.index, labels, strict=True) if new in spelling}
    if not renamed:
        return table, []
    old, new = next(iter(renamed.items()))
    note = info(f"{where}: labels are matched as numbers, so {old} is the population {new}.")
    return table.rename(index=renamed, columns=renamed), [note]


def _numbers(table: pd.DataFrame, where: str) -> Floats:
    cells = table.to_numpy(dtype=object)
    # Plain numbers are the rule, and there can be millions of them.
    with suppress(ValueError, TypeError):
        if not np.isinf(values := cells.astype(float)).any():
            return values
    column = pd.Series(cells.ravel(), index=pd.MultiIndex.from_product(table.axes))
    return parse_numbers(column, what=where).to_numpy().reshape(cells.shape)


def _validate(values: Floats, names: pd.Index, where: str) -> tuple[Floats, list[Note]]:
    def refuse(wrong: np.ndarray, problem: str, way_out: str) -> None:
        if wrong.any():
            i, j = np.argwhere(wrong)[0]
            cells = f"{names[i]} to {names[j]} is {values[i, j]:.10g}".replace("is nan", "is blank")
            if values[j, i] != values[i, j] and not np.isnan(values[i, j]):
                cells += f", but {names[j]} to {names[i]} is {values[j, i]:.10g}"
            raise InputError(f"{where} {problem}: {cells}. {way_out}")

    diagonal, similarity = np.eye(len(values), dtype=bool), "If more means closer, give it with --similarity."
    refuse(np.isnan(values) & np.isnan(values.T) & ~diagonal, "lacks a distance", "Fill it in.")
    slack = _ROUNDING * np.nanmax(np.abs(values), initial=0)
    refuse(values < -slack * diagonal, "has a negative distance", "Distances must be 0 or more.")
    refuse(
        diagonal & (values > slack),
        "must have a zero diagonal",
        f"Give distances, not similarities. {similarity}",
    )
    refuse(
        np.abs(values - values.T) > slack,
        "is not symmetric",
        f"Make both directions agree, or leave one triangle blank. {similarity}",
    )
    blank = np.isnan(values) & ~diagonal
    notes = (
        [info(f"{where}: blank cells take the value across the diagonal, as does a triangle of zeros.")]
        if blank.any()
        else []
    )
    values = np.where(diagonal, 0, np.where(blank, values.T, values))
    return (values + values.T) / 2, notes


def _trend(values: Floats, sites: Sites) -> float:
    """The rank correlation of a (K, K) table with geodesic distance; 0 unless it is beyond chance."""
    upper = np.triu_indices(len(values), 1)
    pairs = pd.DataFrame({"own": values[upper], "km": measure_geodesic(sites).matrix.to_numpy()[upper]})
    correlation = pairs.corr("spearman").to_numpy()[0, 1]
    return correlation if abs(correlation) > max(0.1, 3 / np.sqrt(len(pairs))) else 0


@term_kind
class MatrixTerm(Term):
    """Distances of your own, joined to the populations by their labels.

    Parameters
    ----------
    name : str
        What outputs call the term.
    path : path or DataFrame
        A text table, workbook or DataFrame with populations as its row and column labels, in any order. It
        must be symmetric (one triangle may be blank or all zeros) and not negative, with zeros on its
        diagonal.
    unit : str, optional
        A label for the values; by default "difference" if all are 0 or 1, or else "unit".

    Examples
    --------
    >>> tk.matrix_term("river", "river_km.csv", unit="km")
    Term(name='river')
    """

    path: File | pd.DataFrame
    _: KW_ONLY
    unit: str | None = None

    _traits = Traits("a matrix of pairwise distances", is_always_valid=False)

    def _distances(
        self, values: Floats, rows: Integers, sites: Sites, where: str
    ) -> tuple[Floats, list[Note]]:
        """From the values in the order of the sites, whose `rows` in the table are given."""
        for triangle in (rows[:, None] < rows, rows[:, None] > rows):
            if not values[triangle].any() and values.T[triangle].any():  # as R writes one half of a table
                values = np.where(triangle, np.nan, values)
        values, notes = _validate(values, sites.names, where)
        if (trend := _trend(values, sites)) < 0:
            notes.append(
                warn(
                    f"{where} falls with distance (rank correlation {trend:.2f}), as a similarity does. If "
                    "more means closer, its test runs backwards here, so give it with --similarity."
                )
            )
        return values, notes

    def _measure(self, sites: Sites) -> Distance:
        name, source = self.name, self.path
        sources: tuple[Source, ...] = ()
        if isinstance(source, pd.DataFrame):
            table, where = source, f"Term {name}: the table"
        else:
            file = local_file(source, name)
            table, where, sources = read_labelled_table(file), f"Term {name}: {source}", checksums([file])
        table, matching = _match_numbers(_square(table, where), sites.samples.sites.index, where)
        listed, unused = sites.names.isin(table.index), list(table.index.difference(sites.names))
        if not listed.any():
            raise InputError(
                f"{where} is labelled {name_some(table.index, 4)}, but the populations are "
                f"{name_with_suggestions(list(sites.names), unused)}. Label it with the populations' names."
            )
        unmatched = f" (its unmatched labels are {name_some(unused)})" if unused else ""
        sites.require(listed, f"{where}{unmatched} has no row for", "Correct the labels, add the rows")
        values = _numbers(table.loc[sites.names, sites.names], where)
        values, notes = self._distances(values, table.index.get_indexer(sites.names), sites, where)
        notes += matching
        if unused:
            notes.append(info(f"{where} has {count(len(unused), 'row')} not used here: {name_some(unused)}."))
        notes.append(info(f"{where}, joined by label, runs up to {values.max():.6g}."))
        unit = self.unit or ("difference" if np.isin(values, (0, 1)).all() else "unit")
        return Distance(name, "matrix", unit, sites.square(values), notes=tuple(notes), sources=sources)


@term_kind
class SimilarityTerm(MatrixTerm):
    """A distance made from a table in which more means closer, such as larval exchange.

    The two directions of a pair are averaged, and the distance is log10(strongest / that). A pair with 0
    counts as half of the weakest value. So the effect is that of a tenfold drop.

    Parameters
    ----------
    name : str
        What outputs call the term.
    path : path or DataFrame
        A table with populations as its row and column labels. It may be asymmetric and hold zeros or
        blanks, but no negative value. Its diagonal is not used.
    unit : str, optional
        A label for the distance; "tenfold drop" by default.

    Examples
    --------
    >>> tk.similarity_term("larvae", "exchange.csv")
    Term(name='larvae')
    """

    _: KW_ONLY
    unit: str | None = "tenfold drop"

    _traits = Traits(
        "log10 of the strongest similarity over a pair's own, averaged over both directions, with zeros as "
        "half the weakest",
        "A tenfold drop in {name}",
        "Drop in {name}",
        is_always_valid=False,
    )

    def _distances(
        self, values: Floats, rows: Integers, sites: Sites, where: str
    ) -> tuple[Floats, list[Note]]:
        values = np.where(np.eye(len(values), dtype=bool), 0, values)
        if (values < 0).any():
            i, j = np.argwhere(values < 0)[0]
            raise InputError(
                f"{where} has a negative similarity: {sites.names[i]} to {sites.names[j]} is "
                f"{values[i, j]:.10g}. Give values of 0 or more, or make a distance of it yourself for "
                "--matrix."
            )
        both = np.ma.masked_invalid([values, values.T]).mean(axis=0).filled(0)
        if not both.any():
            raise InputError(f"{where} links no two of the sites. Check the table, or leave the term out.")
        floor, is_pair = both[both > 0].min() / 2, ~np.eye(len(both), dtype=bool)
        text = (
            f"{where} was made a distance. The two directions of each pair were averaged, and their mean s "
            f"became log10({both.max():.3g} / s)."
        )
        if n_zeros := int((both[is_pair] == 0).sum()) // 2:
            text += f" For {count(n_zeros, 'pair')} with 0, s is half the weakest value, {floor:.3g}."
        notes = [info(text)]
        if _trend(both, sites) > 0:
            notes.append(warn(f"{where} rises with distance. If more means farther, give it with --matrix."))
        return np.log10(both.max() / np.maximum(both, floor)) * is_pair, notes
