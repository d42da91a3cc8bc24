"""What a search for lineages hands over for its output folder: tables, pies, a raster and its page."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path

import geopandas as gpd
import pandas as pd

from terrakin.presentation import qml, symbols
from terrakin.presentation.geopackage import Layer, sites_layer
from terrakin.presentation.lineage_sentences import REFERENCE, methods_paragraph, rule, summary_lines
from terrakin.presentation.output import Output, records
from terrakin.presentation.plots import ancestry as plots
from terrakin.presentation.rasters import ancestry_maps
from terrakin.presentation.report import Page, Picture, draw_map, draw_picture, render_sections
from terrakin.results import FitResult, LineageResult
from terrakin.study import AnyStudy


def pies_layer(name: str, ancestry: pd.DataFrame, populations: gpd.GeoDataFrame) -> Layer:
    """A pie at each site."""
    table = gpd.GeoDataFrame(ancestry, geometry=populations.geometry.array)
    return Layer(name, table, "Each site's shares of ancestry.", qml.pies_style(table))


def ancestry_pictures(found: LineageResult | FitResult, study: AnyStudy) -> dict[str, Picture]:
    """The map of pies and the bars."""
    names = plots.name_height(study)
    return {
        "pies": draw_map(partial(plots.plot_ancestry_map, found), study),
        "bars": draw_picture(partial(plots.plot_ancestry, found), (8, 2 + names), (0.62, names, 0.1, 0.3)),
    }


def _page(found: LineageResult) -> Page:
    pictures = ancestry_pictures(found, found._survey) if found.n_lineages > 1 else {}
    pictures["evidence"] = draw_picture(
        partial(plots.plot_lineage_evidence, found), (4.6, 3.2), (0.75, 0.5, 0.15, 0.3)
    )
    content = {
        "found": found,
        "lines": summary_lines(found),
        "pictures": pictures,
        "evidence": found.evidence.to_dict("records"),
        "rule": rule(len(found.ancestry)),
    }
    sections = render_sections("lineages.html.jinja", content)
    return Page(
        "Are there separate lineages?",
        "allowing for isolation by distance",
        sections,
        methods_paragraph(found),
        [REFERENCE],
    )


def output_of(found: LineageResult, stored: dict[str, Callable[[Path], None]], format_version: int) -> Output:
    """`stored` writes the file that `load` reads, which has that format."""
    points, study = found.populations, found._survey
    style = qml.graded_points_style(points["F_k_within_lineages"], symbols.SEQUENTIAL)
    sites = sites_layer(study, points, "Populations, coloured by F_k within their lineages.", style)
    layers = [pies_layer("ancestry", found.ancestry, points)] * (found.n_lineages > 1)
    return Output(
        study,
        found.notes,
        found.provenance,
        summary_lines(found),
        {
            "format_version": format_version,
            "analysis": "lineages",
            "n_lineages": found.n_lineages,
            "evidence": records(found.evidence),
        },
        {
            "ancestry": found.ancestry,
            "ancestry_intervals": found.intervals,
            "lineages": found.evidence,
            "populations": pd.DataFrame(points.drop(columns=points.geometry.name)),
        },
        [sites, *layers],
        _page(found),
        ancestry_maps(found),
        files=stored,
    )
