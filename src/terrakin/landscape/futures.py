"""The future values of the variables, by scenario: at the sites, and at places to be planted."""

import os
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from terrakin.errors import InputError
from terrakin.landscape.distance import Distance, variables_of
from terrakin.landscape.layers.raster_sets import bands_in, names_many_files
from terrakin.landscape.sites import Sites, UnmeasuredError
from terrakin.landscape.terms.base import Term
from terrakin.landscape.terms.column import ColumnTerm
from terrakin.landscape.terms.combined import columns_like
from terrakin.landscape.terms.kinds import measure_term
from terrakin.landscape.terms.raster import UndrawnRaster
from terrakin.runtime.keywords import pairs
from terrakin.runtime.notes import Note, Source, info, name_some, warn
from terrakin.samples.headings import matching_columns, usual_columns
from terrakin.samples.sheet import read_samples
from terrakin.text.numbers import parse_numbers
from terrakin.text.table import read_table

MOST_SCENARIOS = 12
# A future is in another unit if its spread and its level both differ from the present's by this factor, or
# if it lies this many standard deviations away. Beyond the last, it gets a warning.
_OTHER_UNIT, _OTHER_ZERO, _FAR = 5, 25, 5
_INHERITED = ("layer_crs", "nodata", "valid_range", "nearest_km")


def amounts_of(terms: Sequence[Distance]) -> list[Distance]:
    """The variables that are amounts, among the terms and inside combined ones."""
    return [x for x in variables_of(terms) if x.kind in ("raster", "column")]


def raster_of(variable: Distance, path: Any = None, band: int | None = None) -> UndrawnRaster:
    """A variable's own raster, or another that is read in the same way."""
    recipe = variable.recipe
    own = {"band": band} if path else {"band": recipe.get("band"), "layer": recipe.get("layer")}
    settings: dict[str, Any] = {name: recipe.get(name) for name in _INHERITED} | own
    settings["valid_range"] = settings["valid_range"] and tuple(settings["valid_range"])
    return UndrawnRaster(variable.name, path or recipe["path"], log=bool(recipe.get("log")), **settings)


@dataclass(frozen=True, eq=False)
class Scenario:
    """One future. A variable with no entry in `terms` stays as it is.

    Attributes
    ----------
    terms : where each variable's future is read, by its name.
    factors : what each is multiplied by, to be in the present's unit.
    values : (K, variables) at the sites.
    """

    name: str
    terms: dict[str, Term]
    factors: dict[str, float]
    values: pd.DataFrame

    def converted(self, name: str, values: Any) -> Any:
        """Values that were read for a variable, in the present's unit."""
        factor = self.factors.get(name, 1.0)
        return values + np.log10(factor) if getattr(self.terms.get(name), "log", False) else values * factor


def _entries(given: Any) -> Iterator[tuple[str, str, Any]]:
    """The scenario, if it is named, the term and the source of each future that was given."""
    if isinstance(given, Mapping):
        for key, value in given.items():
            if isinstance(value, Mapping):
                yield from ((str(key), name, source) for name, source in value.items())
            else:
                yield from (("", key, x) for x in (value if isinstance(value, list | tuple) else [value]))
        return
    for text in [given] if isinstance(given, str) else given:
        name, _, source = str(text).partition("=")
        if not (name.strip() and source.strip()):
            raise InputError(f"--future takes NAME=FILE or NAME=COLUMN, where NAME is a term; got {text!r}.")
        yield "", name.strip(), source.strip()


def _last_number(label: str) -> int | None:
    return int(found[1]) if (found := re.search(r"(\d+)\D*$", label)) else None


def _own_parts(labels: list[str]) -> dict[str, object]:
    """The words and numbers in each label that not all share, such as "heat" in heat_2070 or 1 in bio01."""
    words = {x: [y.lstrip("0") for y in re.findall(r"\d+|[^\W\d_]+", x)] for x in labels}
    shared = reduce(Counter.__and__, map(Counter, words.values()))
    return {x: frozenset((Counter(own) - shared).items()) or x for x, own in words.items()}


def _matched(names: list[str], labels: list[str], where: str) -> list[int]:
    """For each of several variables, which of some layers or columns is its future."""
    folded = [label.casefold() for label in labels]
    own_parts = _own_parts([name.casefold() for name in names]) | _own_parts(folded)
    rules = (
        lambda name, label: name == label,
        lambda name, label: re.search(rf"(?<![a-z]){re.escape(name)}(?!\d)", label),
        lambda name, label: own_parts[name] == own_parts[label],
        lambda name, label: _last_number(name) is not None and _last_number(name) == _last_number(label),
    )
    for rule in rules:
        found = [[j for j, label in enumerate(folded) if rule(name.casefold(), label)] for name in names]
        if all(len(each) == 1 for each in found) and len({each[0] for each in found}) == len(names):
            return [each[0] for each in found]
    if len(labels) == len(names) and not any(labels):
        return list(range(len(names)))
    raise InputError(
        f"{where} has {name_some(filter(None, labels), 5) or f'{len(labels)} bands'}, which cannot be "
        f"matched by name or number with {name_some(names, 5)}. Give each variable its own --future."
    )


def _sources(variables: list[Distance], source: Any, sites: Sites, where: str) -> list[Term]:
    """A term that reads the future of each variable."""
    names, columns = [x.name for x in variables], list(sites.samples.cells.columns)
    if isinstance(source, str) and not os.path.exists(source):  # noqa: PTH110 (any text will do)
        listed = [columns_like(text.strip(), columns) for text in source.split(",")]
        if all(listed):
            found = [column for each in listed for column in each]
            is_in_order = len(listed) == len(found) == len(names)
            chosen = found if is_in_order else [found[j] for j in _matched(names, found, where)]
            return [
                ColumnTerm(column, nodata=x.recipe.get("nodata"), log=bool(x.recipe.get("log")))
                for x, column in zip(variables, chosen, strict=True)
            ]
        if not (names_many_files(source) or Path(source).suffix):
            raise InputError(f"{where} is neither a file nor one of the columns {name_some(columns, 20)}.")
    bands = bands_in(source, names[0])
    if len(bands) == len(names) == 1:
        order = [0]
    elif len(names) == 1 and isinstance(own := variables[0].recipe.get("band"), int) and not bands[0].label:
        order = [j for j, band in enumerate(bands) if band.number == own] or _matched(names, [""] * 2, where)
    else:
        own_labels = [x.recipe.get("label") or x.name for x in variables]
        order = _matched(own_labels, [x.label for x in bands], where)
    return [raster_of(x, bands[j].path, bands[j].number) for x, j in zip(variables, order, strict=True)]


def _check_unit(variable: Distance, future: pd.Series, where: str, *, is_converted: bool) -> list[Note]:
    assert variable.site_values is not None
    now, later = (10.0**x if variable.recipe.get("log") else x for x in (variable.site_values, future))
    spread, shift = later.std() / now.std(), abs(future.mean() - variable.site_values.mean())
    level, shift = later.abs().mean() / now.abs().mean(), shift / variable.site_values.std()
    span = f"runs from {later.min():.4g} to {later.max():.4g}"
    span += f", and the present from {now.min():.4g} to {now.max():.4g}"
    is_scaled = min(spread, level) > _OTHER_UNIT or (spread > 0 and max(spread, level) < 1 / _OTHER_UNIT)
    if (is_scaled or shift > _OTHER_ZERO) and not is_converted:
        factor = f"{10.0 ** -np.round(np.log10(spread)):g}" if is_scaled else "FACTOR"
        raise InputError(
            f"{where} {span}. That looks like another unit, such as tenths of a degree or kelvins. Convert "
            f"it in a GIS, or give the factor as --future-scale {variable.name}={factor}. A factor of 1 "
            "keeps it as it is."
        )
    if shift > _FAR:
        return [
            warn(f"{where} {span}, a shift of {shift:.0f} standard deviations. Check that the units agree.")
        ]
    return []


def read_futures(
    given: Any, factors: Any, terms: Sequence[Distance], sites: Sites
) -> tuple[list[Scenario], list[Note], list[Source]]:
    """Measure each scenario at the sites. A term's second future belongs to the second scenario."""
    variables = amounts_of(terms)
    groups = {x.name.casefold(): [x] for x in variables} | {
        x.name.casefold(): amounts_of([x]) for x in terms if x.kind == "combined"
    }

    def named(option: str, name: str) -> list[Distance]:
        if name.casefold() not in groups:
            known = name_some(x.name for x in variables) or "none, so give a --raster or --column"
            raise InputError(
                f"{option} names {name}, which is no raster or column. The variables are {known}."
            )
        return groups[name.casefold()]

    scales: dict[str, float] = {}
    for name, factor in (pairs(factors, "future_scale", "heat=0.1") or {}).items():
        if not (value := parse_numbers(pd.Series([str(factor)], [name]), what="--future-scale").iloc[0]) > 0:
            raise InputError(f"--future-scale takes a number above 0, not {factor}.")
        scales |= {x.name: float(value) for x in named("--future-scale", name)}
    readers, labels = dict[str | int, dict[str, Term]](), dict[str | int, str]()
    for label, name, source in _entries(given):
        if not label and ":" in name and name.casefold() not in groups:
            label, name = name.split(":", 1)
        own = named("--future", name)
        key = label or sum(own[0].name in x for k, x in readers.items() if isinstance(k, int))
        if repeated := [x.name for x in own if x.name in readers.setdefault(key, {})]:
            raise InputError(f"--future gives {name_some(repeated)} twice for one scenario. Keep one.")
        found = _sources(own, source, sites, f"The future of {name}, {source},")
        readers[key] |= {x.name: term for x, term in zip(own, found, strict=True)}
        labels.setdefault(key, label or f"scenario {len(labels) + 1}")
    if not 0 < len(readers) <= MOST_SCENARIOS:
        raise InputError(
            f"An offset needs --future, for 1 to {MOST_SCENARIOS} scenarios; got {len(readers)}."
        )

    scenarios, notes, sources = [], list[Note](), list[Source]()
    for key, own_terms in readers.items():
        title = labels[key] if len(readers) > 1 or isinstance(key, str) else "future"
        scenario, values = Scenario(title, own_terms, scales, pd.DataFrame()), {}
        for variable in variables:
            values[variable.name] = variable.site_values
            if term := own_terms.get(variable.name):
                measured = _measured(term, sites)
                values[variable.name] = future = scenario.converted(variable.name, measured.site_values)
                origin = measured.recipe.get("path", f"the column {term.name}")
                origin += f", band {band}" if (band := measured.recipe.get("band")) else ""
                where = f"The future of {variable.name} ({origin})"
                notes += [x for x in measured.notes if x.level == "warning"]
                notes += _check_unit(variable, future, where, is_converted=variable.name in scales)
                notes.append(
                    info(f"{where} has a mean change of {(future - variable.site_values).mean():+.3g}.")
                )
                sources += measured.sources
        if lacking := [x.name for x in variables if x.name not in own_terms]:
            within = f" in {title}" * (len(readers) > 1)
            notes.append(
                warn(f"No future was given for {name_some(lacking)}{within}, which is taken as unchanged.")
            )
        scenarios.append(replace(scenario, values=pd.DataFrame(values)))
    return scenarios, notes, sources


def _measured(term: Term, sites: Sites) -> Distance:
    try:
        return measure_term(term, sites)
    except UnmeasuredError as error:
        raise InputError(f"In the future: {error.cause} {error.way_out}, or leave them out.") from None


def read_planting(
    given: Any, scenarios: list[Scenario], variables: list[Distance], sites: Sites
) -> tuple[pd.DataFrame, list[pd.DataFrame], tuple[Source, ...]]:
    """The places' coordinates, if any, and their (places, variables) future in each scenario.

    A column that is named after a variable, or after its future, gives that. Otherwise the rasters do.
    """
    unit, sources, places = sites.samples.planar_unit, tuple[Source, ...](), None
    if isinstance(given, pd.DataFrame):
        table, where = given.astype(str), "The table of planting places"
    elif Path(given).suffix.lower() in (".shp", ".gpkg", ".geojson", ".kml"):
        table, where = None, str(given)
    else:
        header, *rows = read_table(given).rows
        table = pd.DataFrame([[*row, *[""] * len(header)][: len(header)] for row in rows], columns=header)
        where, sources = str(given), (Source.of(Path(given)),)
    if table is None or "geometry" in table or all(usual_columns(x, list(table)) for x in ("x", "y")):
        first = [] if table is None else list(table)[:1]
        is_name = first and not any(usual_columns(x, first) for x in ("x", "y")) and first != ["geometry"]
        sheet = read_samples(given, planar_unit=unit, population_column=first[0] if is_name else None)
        places, sources = Sites.of(sheet), sheet.sources
        table = sheet.cells.groupby(sheet.members["population"]).first().loc[places.names]
    else:
        table = table.set_index(table.columns[0])
    if not len(table) or table.index.has_duplicates:
        raise InputError(f"{where} needs a row for each place, with its own name in the first column.")

    def future(variable: Distance, scenario: Scenario) -> pd.Series:
        term = scenario.terms.get(variable.name)
        for name in [term.name] * isinstance(term, ColumnTerm) + [variable.name] if term else [variable.name]:
            if column := matching_columns(name, list(table.columns)):
                values = parse_numbers(table[column[0]], what=f"{where}, column '{column[0]}'")
                if not (is_valid := values > (0 if variable.recipe.get("log") else -np.inf)).all():
                    raise InputError(
                        f"{where} has no usable {column[0]} for {name_some(values.index[~is_valid])}."
                    )
                values = np.log10(values) if variable.recipe.get("log") else values
                return values if name == variable.name else scenario.converted(variable.name, values)
        raster = term or (raster_of(variable) if variable.kind == "raster" else None)
        if places is None or not isinstance(raster, UndrawnRaster):
            raise InputError(
                f"{where} has no column {variable.name}. Add one with each place's future value, or give "
                "coordinates, and rasters as the futures."
            )
        values = _measured(raster, places).site_values
        return scenario.converted(variable.name, values) if term else values

    coordinates = pd.DataFrame({"x": places.longitude, "y": places.latitude} if places else {}, table.index)
    return (
        coordinates,
        [pd.DataFrame({x.name: future(x, each) for x in variables}) for each in scenarios],
        sources,
    )
