"""The stored styles, as real QGIS reads and draws them."""

from dataclasses import replace
from xml.etree.ElementTree import fromstring

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb
from matplotlib.image import imread

from terrakin.presentation import symbols
from terrakin.presentation.qml import MOST_PAIRS_SHOWN, regions_style
from terrakin.presentation.symbols import MISFIT_Z, least_z, misfit_z
from tests.output.synthetic import AWKWARD, HOSTILE, make_result, write_geopackage
from tests.programs import render_in_qgis


@pytest.fixture(scope="module")
def render(tmp_path_factory):
    def run(result):
        folder = tmp_path_factory.mktemp("qgis")
        write_geopackage(result, folder / "results.gpkg")
        shown = render_in_qgis(folder / "results.gpkg", folder / "map.png")
        return shown["layers"], shown["labels"], imread(folder / "map.png")[:, :1000, :3]

    return run


def test_the_stored_styles_are_in_use_and_a_crowd_stays_readable(render):
    layers, labels, picture = render(make_result(sites=120, terms=5, replicates=4, draws=20))
    assert '"F_k"' in layers["populations"].pop("column")
    assert {name: (layer["renderer"], layer.get("column")) for name, layer in layers.items()} == {
        "populations": ("graduatedSymbol", None),
        "pairs": ("graduatedSymbol", MISFIT_Z),
        "barrier_ridge": ("singleSymbol", None),
        "paths_walk": ("singleSymbol", None),
        "land": ("singleSymbol", None),
        "regions_biome": ("categorizedSymbol", None),
    }
    colours = layers["populations"]["colours"]
    assert (len(colours), colours[0], colours[-1]) == (120, symbols.ABOVE_THE_REST, symbols.SEQUENTIAL[0])
    assert max(map(colours.count, colours)) < 120 / 3
    assert layers["populations"]["legend"][-1].endswith("clearly above the rest")
    assert labels == [f"Site {k}" for k in range(1, 9)]
    assert len(layers["pairs"]["colours"]) <= MOST_PAIRS_SHOWN
    assert layers["barrier_ridge"]["colours"] == [symbols.BARRIERS[0]]
    assert layers["paths_walk"]["colours"] == [symbols.PATHS] * 2
    assert layers["regions_biome"]["colours"] == list(symbols.CATEGORIES[:2])
    for colour in (colours[0], colours[-1]):
        assert np.isclose(picture, to_rgb(colour), atol=0.01).all(axis=-1).sum() > 50


def test_an_unconverged_run_with_hostile_names(render):
    layers, labels, _ = render(make_result(**AWKWARD["hostile"]))
    assert set(labels) == {symbols.NOT_CONVERGED, HOSTILE[0]}
    assert all("NOT CONVERGED" in label for label in layers["populations"]["legend"])


def test_only_pairs_beyond_chance_are_drawn(render):
    result = make_result()
    pairs = result.pairs.assign(
        fst_predicted=0.1, fst_predicted_low=0.08, fst_predicted_high=0.14, misfit=0.0
    )
    # Among 66 pairs the limit is 3.4 standard deviations, which are 0.01 below and 0.02 above.
    pairs.loc[:3, "misfit"] = -0.04, -0.03, 0.06, 0.08
    layers, _, _ = render(replace(result, pairs=pairs))
    assert layers["pairs"]["colours"] == [symbols.DIVERGING[0], symbols.DIVERGING[-1]]
    assert list(misfit_z(pairs).abs() > least_z(66))[:5] == [True, False, False, True, False]


def test_a_binomial_run_shows_every_population_by_misfit(render):
    layers, _, _ = render(make_result(model="binomial", terms=0, missing_fst=True))
    assert "mean_misfit" in layers["populations"]["column"]
    assert len(layers["populations"]["colours"]) == 12


def test_every_region_has_a_category_that_matches_it():
    style = regions_style(pd.DataFrame({"region": ["a\tb", "c\nd", "e\x01f"]}))
    assert [each.get("value") for each in fromstring(style).iter("category")] == ["a\tb", "c\nd", ""]


def test_single_individuals_are_triangles_and_the_other_sites_keep_their_marks(render):
    plain = make_result(sites=40, terms=0, replicates=4, draws=20)
    sizes = plain.study.counts.sample_sizes.copy()
    sizes[1::3] = 2
    counts = replace(plain.study.counts, sample_sizes=sizes, allele_counts=sizes // 2, samples=None)
    layers, _, mixed = render(replace(plain, study=replace(plain.study, counts=counts)))
    assert layers["populations"]["legend"][-1] == "A single individual"
    colours = {to_rgb(x) for x in layers["populations"]["colours"]}
    before, after = (
        sum((np.abs(picture - colour) < 0.01).all(axis=2).sum() for colour in colours)
        for picture in (render(plain)[2], mixed)
    )
    # A third of the marks are triangles, which cover about 40% of a circle.
    assert 0.7 * before < after < 0.9 * before
