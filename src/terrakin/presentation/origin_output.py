"""What `locate` hands over for its output folder: tables, layers and its page of the report."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import geopandas as gpd
import pandas as pd

from terrakin.presentation import qml
from terrakin.presentation.geopackage import Layer, sites_layer
from terrakin.presentation.lines import in_degrees
from terrakin.presentation.origin_sentences import FITS_NOWHERE, REFERENCES, methods_paragraph, summary_lines
from terrakin.presentation.output import Output
from terrakin.presentation.plots import origins as plots
from terrakin.presentation.report import Page, draw_map, draw_picture, render_sections
from terrakin.results import OriginResult

_MOST_ROWS_SHOWN, _MOST_MAPS = 200, 6


def _layers(found: OriginResult) -> Iterator[Layer]:
    study, placed = found._survey, found.origins.dropna(subset="longitude")
    yield sites_layer(study, found.populations, "The sites of the references.", qml.sites_style())
    points = gpd.points_from_xy(placed["longitude"], placed["latitude"], crs=found.populations.crs)
    for name, is_own, text in (
        ("likeliest_places", placed["flag"] != FITS_NOWHERE, "The most likely place of each sample."),
        ("fits_nowhere", placed["flag"] == FITS_NOWHERE, "The best matches of samples that fit nowhere."),
    ):
        if len(table := gpd.GeoDataFrame(placed, geometry=points)[is_own]):
            yield Layer(
                name, table, text, qml.rings_style("sample", len(table)), is_shown=name != "fits_nowhere"
            )
    if len(regions := found.regions.sort_values("level", ascending=False, kind="stable", ignore_index=True)):
        flags = regions["sample"].map(found.origins.set_index("sample")["flag"])
        table = regions.assign(flag=flags, geometry=in_degrees(regions.geometry.to_numpy(), study))
        text = "The 50% and 95% regions of each sample. Filter the layer by sample to see one alone."
        yield Layer("origins", table, text, qml.origins_style(FITS_NOWHERE, len(placed)))


def _page(found: OriginResult) -> Page:
    study, origins = found._survey, found.origins
    shown = origins.loc[origins["flag"] == "", "sample"][:_MOST_MAPS]
    content = {
        "found": found,
        "lines": summary_lines(found),
        "overview": len(shown) != 1 and draw_map(partial(plots.plot_origins, found), study),
        "maps": {x: draw_map(partial(plots.plot_origins, found, x), study) for x in shown},
        "errors": len(found.validation)
        and draw_picture(partial(plots.plot_placement_errors, found), (4.6, 3.7), (0.75, 0.5, 0.15, 0.15)),
        "rows": origins.head(_MOST_ROWS_SHOWN).to_dict("records"),
        "ranked": found.rankings[found.rankings["rank"] <= 3].head(_MOST_ROWS_SHOWN).to_dict("records"),
    }
    sections = render_sections("origins.html.jinja", content)
    references = REFERENCES if len(found.validation) else ()
    return Page("Where did the samples come from?", "origins", sections, methods_paragraph(found), references)


def output_of(found: OriginResult, stored: dict[str, Callable[[Path], None]], format_version: int) -> Output:
    """`stored` writes the file that `load` reads, which has that format."""
    points, tables = found.populations, {x: getattr(found, x) for x in ("origins", "rankings", "validation")}
    return Output(
        found._survey,
        found.notes,
        found.provenance,
        summary_lines(found),
        {"format_version": format_version, "analysis": "locate", "n_unknown": len(found.origins)},
        tables | {"populations": pd.DataFrame(points.drop(columns=points.geometry.name))},
        list(_layers(found)),
        _page(found),
        files=stored,
    )
