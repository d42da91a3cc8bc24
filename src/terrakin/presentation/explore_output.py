"""What a first look hands over for its output folder: tables, map layers and its page of the report."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd

from terrakin.exploration.conservation import COMMON
from terrakin.presentation import qml, symbols
from terrakin.presentation.conservation_sentences import (
    REFERENCE,
    conservation_method,
    describe_conservation,
    percent,
)
from terrakin.presentation.explore_sentences import (
    LABELS,
    REFERENCES,
    main_statistic,
    methods_paragraph,
    pairs_table,
    summary_lines,
    units,
)
from terrakin.presentation.geopackage import Layer, sites_layer
from terrakin.presentation.lines import pair_lines
from terrakin.presentation.output import Output
from terrakin.presentation.plots import exploration as plots
from terrakin.presentation.report import Page, Picture, Section, draw_map, draw_picture, render_sections
from terrakin.presentation.standouts import reasons, site_table
from terrakin.results import ExplorationResult

# Beyond this many populations, fst.csv alone holds the pairs.
_MOST_FOR_PAIRS = 2_000
_MOST_ROWS_SHOWN = 200
_MOST_FOR_CONSERVATION = 12
_HEADINGS = {
    "diversity": "Diversity",
    "distinctness": "Distinctness",
    "alleles_lost": "Alleles lost without it",
}


def _lines(
    found: ExplorationResult, table: pd.DataFrame, sites: tuple[str, str], *ends: gpd.GeoSeries
) -> gpd.GeoDataFrame:
    start, end = (each.get_coordinates().to_numpy(float) for each in ends)
    shapes = pair_lines(found._survey, start, end, table[sites[0]], table[sites[1]])
    return gpd.GeoDataFrame(table, geometry=shapes, crs=found.populations.crs)


def _layers(found: ExplorationResult) -> list[Layer]:
    """Programs open the first layer by default. QGIS draws those in `_ON_TOP` over it."""
    name, table = main_statistic(found) or "private_alleles", units(found)
    style = qml.graded_points_style(found.populations[name], symbols.SEQUENTIAL)
    layers = [sites_layer(found._survey, found.populations, f"Populations, coloured by {name}.", style)]
    if found.individuals is not None:
        style = qml.graded_points_style(table["PC1"], symbols.DIVERGING, size=2.2)
        layers.append(
            Layer(
                "individuals",
                table,
                "Samples, coloured by their first principal component.",
                style,
                is_shown=False,
            )
        )
    sites = found.populations.set_index("population").geometry
    places = table.set_index("sample").geometry
    if len(wrong := table.loc[table["flag"] != "", ["sample", "population", "flag", table.geometry.name]]):
        layers.append(
            Layer(
                "suspects", wrong, "Samples that look wrong, and why.", qml.rings_style("sample", len(wrong))
            )
        )
    if len(away := table.loc[table["genetic_home"] != "", ["sample", "population", "genetic_home"]]):
        lines = _lines(
            found, away, ("population", "genetic_home"), places[away["sample"]], sites[away["genetic_home"]]
        )
        text = "From where the sheet puts a sample to where its genotype is at home."
        layers.append(Layer("genetic_homes", lines, text, qml.barrier_style(1, symbols.ALARM, dashed=True)))
    if len(pairs := found.relatives):
        ends = (
            sites[pairs[f"population_{i}"]] if found.individuals is None else places[pairs[f"sample_{i}"]]
            for i in (1, 2)
        )
        layers.append(
            Layer(
                "relatives",
                _lines(found, pairs, ("population_1", "population_2"), *ends),
                "Duplicates and close relatives.",
                qml.relatives_style(),
            )
        )
    return layers


def _pictures(found: ExplorationResult) -> dict[str, Picture]:
    def plot(draw: Callable[..., object], *arguments: str) -> Picture:
        return draw_picture(partial(draw, found, *arguments), (4.6, 3.7), (0.75, 0.5, 0.15, 0.15))

    def on_map(draw: Callable[..., object], right: float) -> Picture:
        return draw_map(partial(draw, found), found._survey, right)

    pictures, axes = {"samples": on_map(plots.plot_samples, 0.3)}, list(found.variance_explained.index)
    pictures |= {f"pca_{i}": plot(plots.plot_pca, *axes[i : i + 2]) for i in (0, 2) if len(axes) > i + 1}
    if main_statistic(found):
        pictures["diversity"] = on_map(plots.plot_diversity, 1.15)
    if len(found.fst) > 1:
        pictures["isolation"] = plot(plots.plot_isolation)
    if found.individuals is not None and found.individuals["heterozygosity"].notna().any():
        pictures["calls"] = plot(plots.plot_calls)
    return pictures


def conservation_sections(found: ExplorationResult, sites: pd.DataFrame) -> list[Section]:
    """Its section, with the sites that matter most. `sites` is a `site_table`."""
    if found.conservation is None:
        return []
    table = found.conservation.set_index("population")
    table = table.assign(
        remark=reasons(sites), single=sites["single"], n_samples=sites["n_samples"], F_k=sites["F_k"]
    )
    table = table.sort_values(["alleles_lost", "distinctness"], ascending=False, kind="stable")
    # A third of the rows each for the well-sampled sites that stand out and for the core set.
    notable = table[(table["remark"] != "") & ~table["single"]].sort_values("F_k", ascending=False)
    firsts = (
        notable.index[: _MOST_FOR_CONSERVATION // 3],
        table.index[table["in_core_set"]][: _MOST_FOR_CONSERVATION // 3],
    )
    shown = list(dict.fromkeys((*firsts[0], *firsts[1], *table.index)))[:_MOST_FOR_CONSERVATION]
    medians = table[list(_HEADINGS)].median().dropna().to_dict()
    content = {
        "found": found,
        "lines": list(describe_conservation(found)),
        "rows": table[table.index.isin(shown)].reset_index().to_dict("records"),
        "medians": medians,
        "headings": [_HEADINGS[name] for name in medians],
        "n_sites": len(table),
        "percent": percent,
        "common": f"{COMMON:.0%}",
    }
    return render_sections("conservation.html.jinja", content)


def _page(found: ExplorationResult) -> Page:
    table = units(found)
    content = {
        "found": found,
        "lines": summary_lines(found),
        "pictures": _pictures(found),
        "statistics": {
            name: label for name, label in LABELS.items() if found.populations[name].notna().any()
        },
        "populations": found.populations.head(_MOST_ROWS_SHOWN).to_dict("records"),
        "suspects": table[table["flag"] != ""].to_dict("records"),
        "relatives": found.relatives.head(_MOST_ROWS_SHOWN).to_dict("records"),
        "most_rows": _MOST_ROWS_SHOWN,
    }
    sections = render_sections("explore.html.jinja", content)
    sections[-1:-1] = conservation_sections(found, site_table(None, found))
    methods = methods_paragraph(found) + conservation_method(found)
    references = (*REFERENCES, REFERENCE) if found.conservation is not None else REFERENCES
    return Page("A first look at the genotypes", "before any model", sections, methods, references)


def output_of(
    found: ExplorationResult, stored: dict[str, Callable[[Path], None]], format_version: int
) -> Output:
    """`stored` writes the file that `load` reads, which has that format."""
    points = {"populations": found.populations, "individuals": found.individuals}
    tables = {
        name: pd.DataFrame(x.drop(columns=x.geometry.name)) for name, x in points.items() if x is not None
    }
    tables |= {"relatives": found.relatives, "fst": found.fst.reset_index(allow_duplicates=True)}
    if found.conservation is not None:
        tables["conservation"] = found.conservation
    if len(found.fst) <= _MOST_FOR_PAIRS:
        tables["pairs"] = pairs_table(found)
    summary: dict[str, Any] = {
        "format_version": format_version,
        "analysis": "explore",
        "n_samples": None if found.individuals is None else len(found.individuals),
        "n_flagged": int((units(found)["flag"] != "").sum()),
        "relatives": found.relatives["relation"].value_counts().to_dict(),
        "variance_explained": found.variance_explained.to_dict(),
        "rarefied_to": found.rarefied_to,
    }
    return Output(
        found._survey,
        found.notes,
        found.provenance,
        summary_lines(found),
        summary,
        tables,
        _layers(found),
        _page(found),
        files=stored,
    )
