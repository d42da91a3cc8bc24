"""What an offset hands over for its output folder: tables, rasters, layers and its page of the report."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from rasterio.features import shapes
from rasterio.transform import from_bounds

from terrakin.presentation import qml, symbols
from terrakin.presentation.geopackage import Layer, sites_layer
from terrakin.presentation.lines import geodesic_lines, in_degrees, straight_lines
from terrakin.presentation.offset_sentences import EXTRAPOLATED, REFERENCES, methods_paragraph, summary_lines
from terrakin.presentation.output import Output, records
from terrakin.presentation.plots import offset as plots
from terrakin.presentation.rasters import offset_maps, offset_stem
from terrakin.presentation.report import Page, draw_map, draw_picture, render_sections
from terrakin.results import OffsetResult

_MOST_ROWS_SHOWN = 200


def _layers(found: OffsetResult) -> Iterator[Layer]:
    study, points = found._survey, found.populations
    yield sites_layer(
        study,
        points,
        "The sites, coloured by their offset in km.",
        qml.graded_points_style(points["offset"], symbols.OFFSET),
    )
    if (moves := found._moves()) is not None:
        starts, ends = (moves[[f"{end}_x", f"{end}_y"]].to_numpy(float) for end in ("source", "place"))
        lines = (straight_lines if study.planar_unit else geodesic_lines)(starts, ends)
        table = gpd.GeoDataFrame(moves[found.sources.columns], geometry=lines, crs=points.crs)
        for i, (_, own) in enumerate(table.groupby("scenario", sort=False)):
            text, name = (
                "From the best source of seed to each place.",
                offset_stem(i).replace("offset", "seed_sources"),
            )
            if len(own := own[own["distance_km"] > 0]):
                yield Layer(
                    name, own, text, qml.arrows_style(), is_shown=not i and found.planting is not None
                )
    for i, styled in enumerate(offset_maps(found)[:-1]):
        beyond = styled.bands["extrapolation"].picture() > EXTRAPOLATED
        outlines = shapes(
            beyond.astype(np.uint8), beyond, transform=from_bounds(*styled.first.bounds, *beyond.shape[::-1])
        )
        if areas := [shapely.geometry.shape(outline) for outline, _ in outlines]:
            table = gpd.GeoDataFrame(geometry=in_degrees(np.array([shapely.MultiPolygon(areas)]), study))
            text = "Where the future lies outside the climates that were sampled."
            yield Layer(
                offset_stem(i).replace("offset", "extrapolated"),
                table,
                text,
                qml.hatched_style(),
                is_shown=not i,
            )


def _page(found: OffsetResult) -> Page:
    study, names = found._survey, list(found.offsets["scenario"].unique())
    content = {
        "found": found,
        "lines": summary_lines(found),
        "maps": {x: draw_map(partial(plots.plot_offset, found, x), study, 1.15) for x in names},
        "sources": None if found._moves() is None else draw_map(partial(plots.plot_sources, found), study),
        "against": draw_picture(
            partial(plots.plot_climate_distance, found), (4.6, 3.7), (0.75, 0.5, 0.15, 0.15)
        ),
        "has_cells": found._grid is not None,
        "variables": found.variables.sort_values("weight", ascending=False, kind="stable").to_dict("records"),
        "sites": found.offsets.nlargest(_MOST_ROWS_SHOWN, "offset").to_dict("records"),
        "best": found.sources[found.sources["rank"] <= 3].head(_MOST_ROWS_SHOWN).to_dict("records"),
    }
    sections = render_sections("offset.html.jinja", content)
    return Page(
        "Which populations will the climate leave behind?",
        "genomic offset",
        sections,
        methods_paragraph(found),
        REFERENCES,
    )


def output_of(found: OffsetResult, stored: dict[str, Callable[[Path], None]], format_version: int) -> Output:
    """`stored` writes the file that `load` reads, which has that format."""
    points = found.populations
    summary = {"format_version": format_version, "analysis": "offset", "variables": records(found.variables)}
    tables = {name: getattr(found, name) for name in ("offsets", "sources", "variables")}
    return Output(
        found._survey,
        found.notes,
        found.provenance,
        summary_lines(found),
        summary | {"beats_climate_distance": found.beats_climate_distance},
        tables | {"populations": pd.DataFrame(points.drop(columns=points.geometry.name))},
        list(_layers(found)),
        _page(found),
        offset_maps(found),
        files=stored,
    )
