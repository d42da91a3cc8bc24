"""What a migration map hands over for its output folder: rasters, polygons and its page of the report."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd

from terrakin.presentation import qml, symbols
from terrakin.presentation.geopackage import Layer, sites_layer, write_geopackage
from terrakin.presentation.migration_sentences import REFERENCES, methods_paragraph, summary_lines
from terrakin.presentation.output import Output, records
from terrakin.presentation.plots.migration import plot_migration
from terrakin.presentation.rasters import rasters_of
from terrakin.presentation.report import Page, draw_map, render_sections
from terrakin.results import MigrationResult


def _page(found: MigrationResult) -> Page:
    shown = ("supported", "estimate", "error", "current")[: 4 if found.reaches is None else 3]
    pictures = {x: draw_map(partial(plot_migration, found, x), found._survey, 1.15) for x in shown}
    sections = render_sections(
        "migration.html.jinja", {"found": found, "lines": summary_lines(found), "pictures": pictures}
    )
    return Page(
        "Where is gene flow low or high?",
        "a map of effective migration",
        sections,
        methods_paragraph(found),
        REFERENCES,
    )


def output_of(
    found: MigrationResult, stored: dict[str, Callable[[Path], None]], format_version: int
) -> Output:
    """`stored` writes the file that `load` reads, which has that format."""
    points, (low, high) = found.populations, symbols.MIGRATION[:: len(symbols.MIGRATION) - 1]
    text = "Where migration is clearly {}. `migration` is its mean, against the average."
    barriers = Layer("barriers", found.barriers, text.format("low"), qml.outline_style(low, 0.5))
    layers = [
        sites_layer(found._survey, points, "The sites.", qml.sites_style()),
        barriers,
        Layer("corridors", found.corridors, text.format("high"), qml.outline_style(high, 0.5)),
        Layer("habitat", found.habitat, "The area that was mapped.", qml.outline_style("#777777", 0.25)),
    ]
    tables = {
        "populations": pd.DataFrame(points.drop(columns=points.geometry.name)),
        "smoothness": found.smoothness,
    }
    files = {"barriers.gpkg": partial(write_geopackage, [barriers])} if len(found.barriers) else {}
    if found.reaches is not None:
        text = "The reaches between the sites, with their migration against the average."
        layers[1:], files = [Layer("reaches", found.reaches, text, qml.reaches_style())], {}
    numbers = ("beats_distance", "p", "error_removed_by_distance", "error_removed_by_map")
    summary = {"format_version": format_version, "analysis": "migration"} | {
        x: getattr(found, x) for x in numbers
    }
    return Output(
        found._survey,
        found.notes,
        found.provenance,
        summary_lines(found),
        summary
        | {
            "n_barriers": len(found.barriers),
            "n_corridors": len(found.corridors),
            "smoothness": records(found.smoothness),
        },
        tables,
        [layer for layer in layers if len(layer.table)],
        _page(found),
        rasters_of(found),
        files=stored | files,
    )
