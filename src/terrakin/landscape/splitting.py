"""Carry out `--by` and `--breaks`, and refuse parts that could not be told apart."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import TypeAlias

import numpy as np
import pandas as pd

from terrakin.errors import InputError
from terrakin.landscape.distance import Distance, Split
from terrakin.landscape.sites import Floats, Sites
from terrakin.landscape.terms.column import CategoryTerm
from terrakin.runtime.notes import Note, info, name_some, warn
from terrakin.text.numbers import are_years

Breaks: TypeAlias = Sequence[float] | float | str

_MOST_PARTS = 8
_FEWEST_SITES, _FEW_SITES = 2, 5


def by_term(wanted: Mapping[str, object] | None, flag: str, names: Sequence[str]) -> dict[str, object]:
    """Key an option's values by the terms' own names, which it may give in any letter case."""
    if wanted is not None and not isinstance(wanted, Mapping):
        raise InputError(f"{flag[2:]} takes a dict from a term's name to its setting, not {wanted!r}.")
    known, found = {name.casefold(): name for name in names}, {}
    for given, value in (wanted or {}).items():
        if (name := known.get(str(given).strip().casefold())) is None:
            raise InputError(f"{flag} names the term '{given}', but it takes: {name_some(names) or 'none'}.")
        if name in found:
            raise InputError(f"{flag} names {name} twice. Keep one.")
        found[name] = value
    return found


def _groups(term: Distance, column: str, sites: Sites) -> tuple[Split, list[Note]]:
    measured = CategoryTerm(column)._measure(sites)
    classes = pd.Series(measured.site_values)
    # The largest group comes first, as the others are stated against it.
    sizes = classes.value_counts().sort_index().sort_values(ascending=False, kind="stable")
    where = f"--by {term.name}={column}"
    if not 2 <= len(sizes) <= _MOST_PARTS:
        raise InputError(
            f"{where} needs 2 to {_MOST_PARTS} groups, and the column has {len(sizes):,}: "
            f"{name_some(sizes.index)}. For ranges of a term's own values, use --breaks."
        )
    if (lone := sizes[sizes < _FEWEST_SITES]).size:
        raise InputError(
            f"{where}: only one site is in {name_some(lone.index)}, whose effect would be whatever is "
            "unusual about that site. Join it to another group, or leave it out."
        )
    notes = list(measured.notes)
    if (few := sizes[sizes < _FEW_SITES]).size:
        notes.append(
            warn(f"{where}: the effect in {name_some(few.index)} rests on under {_FEW_SITES} sites.")
        )
    return Split(tuple(map(str, sizes.index)), sizes.index.get_indexer(classes).astype(float), column), notes


def _automatic_breaks(values: Floats) -> list[float]:
    """Round numbers near the thirds of the sites."""
    step = 10.0 ** np.floor(np.log10(np.ptp(np.quantile(values, (0.1, 0.9))) or np.ptp(values)) - 1.3)
    thirds = {float(f"{step * round(x / step):.12g}") for x in np.quantile(values, (1 / 3, 2 / 3))}
    inner = sorted(x for x in thirds if values.min() < x < values.max())
    return inner or [float(np.median(np.unique(values)))]


def _ranges(term: Distance, wanted: object) -> tuple[Split, list[Note]]:
    where = f"--breaks {term.name}"
    if term.kind not in ("raster", "column") or term.site_values is None:
        raise InputError(f"{where}: only the amounts of a --raster or a --column have ranges. Try --by.")
    values = term.site_values.to_numpy(float)
    try:
        is_automatic = isinstance(wanted, str) and wanted.strip().casefold() == "auto"
        given = wanted.split(",") if isinstance(wanted, str) else wanted
        breaks = _automatic_breaks(values) if is_automatic else np.array(given, float, ndmin=1).tolist()
        rising = 0 < len(breaks) < _MOST_PARTS and all(low < high for low, high in pairwise(breaks))
    except (TypeError, ValueError):
        rising = False
    if not rising:
        raise InputError(
            f"{where} takes auto, or up to {_MOST_PARTS - 1} rising numbers with commas only between them, "
            f"as in {term.name}=1000,1500; got {wanted!r}."
        )
    if not values.min() < breaks[0] <= breaks[-1] < values.max():
        raise InputError(
            f"{where}: each break must lie within the values at the sites, which run from {values.min():.6g} "
            f"to {values.max():.6g}; got {wanted!r}."
        )
    texts = [f"{x:.10g}" if are_years(values.min(), values.max()) else f"{x:,.10g}" for x in breaks]
    labels = (f"below {texts[0]}", *(f"{a} to {b}" for a, b in pairwise(texts)), f"above {texts[-1]}")
    sizes = np.bincount(np.searchsorted(breaks, values), minlength=len(labels))
    listed = "; ".join(f"{label} ({size} sites)" for label, size in zip(labels, sizes, strict=True))
    tell, caution = (
        (warn, " A range with so few is poorly known.") if sizes.min() < _FEW_SITES else (info, "")
    )
    return Split(labels, values, None, tuple(breaks)), [tell(f"Ranges of {term.name}: {listed}.{caution}")]


def _refuse_alike(term: Distance, split: Split) -> None:
    matrix = term.matrix.to_numpy()
    parts = (split.shares() * matrix / matrix.max()).reshape(len(split.labels), -1)
    if np.linalg.matrix_rank(parts @ parts.T, rtol=1e-10) < len(parts):
        raise InputError(
            f"The effects of {term.name} {split.how} cannot be told apart, as when each group lies wholly on "
            "one side of a barrier, or no site lies in a range. Use other or fewer parts."
        )


def split_term(term: Distance, column: object, breaks: object, sites: Sites) -> tuple[Distance, list[Note]]:
    """Split a term by a column's groups or at breaks, if either is given."""
    if column is None and breaks is None:
        return term, []
    if column is not None and breaks is not None:
        raise InputError(f"--by and --breaks both name {term.name}. Keep one.")
    split, notes = _ranges(term, breaks) if column is None else _groups(term, str(column), sites)
    _refuse_alike(term, split)
    recipe = term.recipe | ({"by": split.column} if split.column else {"breaks": list(split.breaks)})
    return replace(term, recipe=recipe, _split=split), notes
