"""Maps that go into print unchanged: their labels, legends, scale bars, greys and sea."""

from dataclasses import replace
from itertools import combinations
from xml.etree import ElementTree

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text

from terrakin import plots
from terrakin.presentation.geopackage import lies_on_land
from terrakin.presentation.plots.canvas import legend_above
from terrakin.presentation.plots.loci import _short_names
from terrakin.presentation.plots.map_frame import draw_frame, view_of
from terrakin.presentation.plots.maps import _ratio_ticks
from terrakin.presentation.project import write_project
from terrakin.presentation.qml import sea_style
from terrakin.presentation.symbols import grey_range
from tests.output.synthetic import make_result, write_geopackage


@pytest.fixture
def column():
    """Axes of one column's width, with 7 pt type."""
    with mpl.rc_context({"font.size": 7}):
        figure = Figure((85 / 25.4, 3), layout="compressed")
        FigureCanvasAgg(figure)
        yield figure.add_subplot()


def moved(study, longitude, latitude):
    return replace(study, sites=study.sites.assign(longitude=longitude, latitude=latitude))


def test_labels_stay_on_a_crowded_map_and_cover_no_site_or_each_other(column):
    result = make_result(sites=60, terms=0, draws=10)
    plots.plot_map(result, ax=column)
    column.figure.canvas.draw()
    boxes = [Text.get_window_extent(text) for text in column.texts]
    spots = column.transData.transform(result.populations.get_coordinates())
    assert len(boxes) == 6 and all(column.bbox.count_contains(box.get_points()) == 2 for box in boxes)
    assert not any(box.count_contains(spots) for box in boxes[1:])
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))


@pytest.mark.parametrize(
    ("highest", "labels"),
    [(1.051, "1/1.05 1/1.02 1 1.02 1.05"), (5.4, "1/5 1/2 1 2 5"), (3e4, "1/10,000 1/100 1 100 10,000")],
)
def test_a_scale_of_ratios_has_round_factors(highest, labels):
    ticks = _ratio_ticks(highest)
    assert " ".join(ticks.values()) == labels and 1 / highest <= min(ticks) == 1 / max(ticks)


@pytest.mark.parametrize(
    ("names", "short"),
    [
        ("chr1 chr10 chrZ scaffold_9", "1 10 Z scaffold_9"),
        ("chr1 chr2 1", "chr1 chr2 1"),
        ("chrI chrII chrIII", "chrI chrII chrIII"),
        ("10 11 12", "10 11 12"),
    ],
)
def test_chromosomes_lose_their_usual_prefix_and_stay_distinct(names, short):
    assert _short_names(names.split()) == short.split()


def test_long_names_become_letters_with_a_key(column):
    result = make_result(terms=0)
    names = [f"9820091043539{k:02}" for k in range(12)]
    plots.plot_map(replace(result, populations=result.populations.assign(population=names)), ax=column)
    assert [text.get_text() for text in column.texts[1:]] == list("abcde")
    assert all(
        f"{letter}: {name}" in column.get_xlabel() for letter, name in zip("abcde", names, strict=False)
    )


def test_a_long_legend_wraps_within_the_figure(column):
    legend_above(column, handles=[Line2D([], [], label=f"a rather long label, number {k}") for k in range(4)])
    column.figure.canvas.draw()
    assert column.get_legend().get_window_extent().x1 <= column.figure.bbox.x1
    assert column.bbox.width > 0.75 * column.figure.bbox.width


@pytest.mark.parametrize(("rise", "side"), [(1, "right"), (-1, "left")])
def test_the_scale_bar_takes_the_corner_without_sites(column, rise, side):
    steps = np.linspace(0, 5, 12)
    study = moved(make_result(terms=0).study, 60 + steps, 30 + rise * steps)
    draw_frame(column, study, view_of(study))
    assert column.texts[0].get_horizontalalignment() == side


def test_the_depths_of_the_sea_take_none_of_the_greys():
    elevation = make_result().study.terms[1]
    relief = np.r_[np.full(500, -4000.0), np.linspace(0, 3300, 500)]
    low, high = grey_range(relief, elevation)
    assert elevation.site_values.min() <= low < elevation.site_values.median() < high


def project_of(result, folder):
    write_geopackage(result, folder / "results.gpkg")
    write_project(result.study, [], (), folder)
    return ElementTree.parse(folder / "results.qgs")


def test_the_printed_legend_has_plain_titles_and_runs_no_expression(tmp_path):
    result = make_result(terms=3)
    ridge, elevation, biome = result.study.terms
    biome = replace(biome, geometry=biome.geometry.assign(region=["[% 1 + 1 %]", "north"]))
    project = project_of(
        replace(result, study=replace(result.study, terms=(ridge, elevation, biome))), tmp_path
    )
    titles = {x.get("value") for x in project.iterfind(".//property[@key='legend/title-label']")}
    assert titles == {"Populations", "Pairs of populations", "Barrier ridge", "Regions biome"}
    labels = [x.get("label") for x in project.iter("category")]
    assert "[\u200b% 1 + 1 %]" in labels and not any("[%" in label for label in labels)


@pytest.mark.parametrize(("longitude", "is_on_land"), [(20, True), (-40, False)])
def test_the_sea_hides_rasters_only_where_the_sites_are_on_land(longitude, is_on_land):
    steps = np.linspace(0, 5, 12)
    study = moved(make_result(terms=0).study, longitude + steps, 20 + steps)
    assert lies_on_land(study) == is_on_land
    assert ("invertedPolygonRenderer" in sea_style(is_veiled=is_on_land)) == is_on_land
