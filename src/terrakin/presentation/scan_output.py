"""What a scan hands over for its output folder: tables, regions, maps of the best loci, and its page."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd

from terrakin.presentation import qml, symbols
from terrakin.presentation.geopackage import Layer, sites_layer
from terrakin.presentation.output import Output, records
from terrakin.presentation.plots import loci as plots
from terrakin.presentation.report import Page, draw_picture, render_sections
from terrakin.presentation.scan_sentences import REFERENCES, methods_paragraph, summary_lines
from terrakin.results import ScanResult
from terrakin.selection.discoveries import RATE
from terrakin.selection.tables import DIFFERENTIATION
from terrakin.text.names import slug

_SHOWN, _LISTED = 3, 10


def _write_regions(regions: pd.DataFrame, path: Path) -> None:
    """BED counts from 0, leaves out each end, and has no room for spaces."""
    rows = (
        (
            re.sub(r"\s", "_", x["chromosome"]),
            x["start"] - 1,
            x["end"],
            slug(x["term"]),
            min(x["n_hits"], 1000),
        )
        for x in regions.sort_values(["chromosome", "start"]).to_dict("records")
    )
    path.write_text("".join("\t".join(map(str, row)) + "\n" for row in rows), encoding="utf-8", newline="\n")


def _layers(found: ScanResult) -> list[Layer]:
    """The sites, and a layer for each of the first few hits of each test."""
    points, layers = found.populations, list[Layer]()
    for term, locus in ((t, x) for t in found._drawn for x in plots.best_loci(found, t)[:_SHOWN]):
        columns = {"population": points["population"], "frequency": found.frequencies[locus].to_numpy()}
        table, name = gpd.GeoDataFrame(columns, geometry=points.geometry), f"locus_{slug(locus)}"
        if all(layer.name != name for layer in layers):
            style = qml.graded_points_style(table["frequency"], symbols.SEQUENTIAL)
            layers.append(
                Layer(name, table, f"The frequency at {locus}, a hit for {term}.", style, is_shown=not layers)
            )
    return [
        sites_layer(found._survey, points, "The sites.", qml.sites_style()),
        *layers,
    ]


def _about(found: ScanResult, term: str) -> dict[str, Any]:
    table = found._drawn[term].sort_values("p", kind="stable")
    best = plots.best_loci(found, term)[: _SHOWN * (term != DIFFERENTIATION)]
    return {
        "manhattan": draw_picture(
            partial(plots.plot_manhattan, found, term), (6.3, 2.8), (0.6, 0.5, 0.2, 0.3)
        ),
        "quantiles": draw_picture(
            partial(plots.plot_quantiles, found, term), (2.9, 2.8), (0.6, 0.5, 0.1, 0.3)
        ),
        "loci": [
            draw_picture(partial(plots.plot_locus, found, x, term), (3, 2.7), (0.65, 0.5, 0.15, 0.15))
            for x in best
        ],
        "hits": table[table["q"] <= RATE].head(_LISTED).to_dict("records"),
    }


def output_of(found: ScanResult, stored: dict[str, Callable[[Path], None]], format_version: int) -> Output:
    """`stored` writes the file that `load` reads, which has that format."""
    tests = {term: _about(found, term) for term, table in found._drawn.items() if len(table)}
    content = {"found": found, "lines": summary_lines(found), "tests": tests, "no_variable": DIFFERENTIATION}
    page = Page(
        "Which loci follow the environment?",
        "a scan of loci",
        render_sections("scan.html.jinja", content),
        methods_paragraph(found),
        REFERENCES,
    )
    summary = {
        "format_version": format_version,
        "analysis": "scan",
        "n_lineages": found.n_lineages,
        "terms": records(found.terms),
    }
    has_places = any(table["position"].any() for table in found._drawn.values())
    return Output(
        found._survey,
        found.notes,
        found.provenance,
        summary_lines(found),
        summary | {"n_differentiated": int((found.differentiation["q"] <= RATE).sum())},
        {
            "loci": found.loci,
            "differentiation": found.differentiation,
            "frequencies": found.frequencies.reset_index(allow_duplicates=True),
        },
        _layers(found),
        page,
        files=stored | ({"regions.bed": partial(_write_regions, found.regions)} if has_places else {}),
    )
