"""The stored styles, as real QGIS reads and draws them."""

import json
import subprocess
from pathlib import Path
from xml.etree.ElementTree import fromstring

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb
from matplotlib.image import imread

from terrakin.display import symbols
from terrakin.output.geopackage import write_geopackage
from terrakin.output.qml import MOST_PAIRS_SHOWN, regions_style
from tests.output.programs import missing
from tests.output.synthetic import AWKWARD, HOSTILE, make_result

PYTHON = Path("/usr/bin/python3")
SCRIPT = Path(__file__).with_name("render_in_qgis.py")


@pytest.fixture(scope="module")
def render(tmp_path_factory):
    if not PYTHON.exists() or subprocess.run([PYTHON, "-c", "import qgis"], capture_output=True).returncode:
        missing(f"QGIS (python3-qgis) is not installed for {PYTHON}")

    def run(result):
        folder = tmp_path_factory.mktemp("qgis")
        write_geopackage(result, folder / "results.gpkg")
        command = [PYTHON, SCRIPT, folder / "results.gpkg", folder / "map.png"]
        done = subprocess.run(command, capture_output=True, text=True, timeout=120)
        assert done.returncode == 0, done.stderr
        assert "Warning" not in done.stderr
        shown = json.loads(done.stdout)
        return shown["layers"], shown["labels"], imread(folder / "map.png")[:, :1000, :3]

    return run


def test_the_stored_styles_are_in_use_and_a_crowd_stays_readable(render):
    layers, labels, picture = render(make_result(sites=120, terms=5, replicates=4, draws=20))
    assert {name: (layer["renderer"], layer["column"]) for name, layer in layers.items()} == {
        "populations": ("graduatedSymbol", "F_k"),
        "pairs": ("graduatedSymbol", "misfit"),
        "barrier_ridge": ("singleSymbol", None),
        "paths_walk": ("singleSymbol", None),
        "regions_biome": ("categorizedSymbol", None),
    }
    colours = layers["populations"]["colours"]
    assert (len(colours), colours[0], colours[-1]) == (120, symbols.SEQUENTIAL[-1], symbols.SEQUENTIAL[0])
    assert layers["populations"]["legend"][0] == "F_k 0 to 0.01"
    assert labels == [f"Site {k}" for k in range(1, 6)]
    assert MOST_PAIRS_SHOWN / 2 < len(layers["pairs"]["colours"]) < 2 * MOST_PAIRS_SHOWN
    assert layers["barrier_ridge"]["colours"] == [symbols.BARRIERS[0]]
    assert layers["paths_walk"]["colours"] == [symbols.PATHS] * 2
    assert layers["regions_biome"]["colours"] == list(symbols.CATEGORIES[:2])
    for colour in (colours[0], colours[-1]):
        assert np.isclose(picture, to_rgb(colour), atol=0.01).all(axis=-1).sum() > 50


def test_an_unconverged_run_with_hostile_names(render):
    layers, labels, _ = render(make_result(**AWKWARD["hostile"]))
    assert set(labels) == {symbols.NOT_CONVERGED, *HOSTILE[:5]}
    assert all("NOT CONVERGED" in label for label in layers["populations"]["legend"])
    assert len(layers["pairs"]["colours"]) == 66


def test_a_binomial_run_shows_every_population_by_misfit(render):
    layers, _, _ = render(make_result(model="binomial", terms=0, missing_fst=True))
    assert "mean_misfit" in layers["populations"]["column"]
    assert len(layers["populations"]["colours"]) == 12


def test_every_region_has_a_category_that_matches_it():
    style = regions_style(pd.DataFrame({"region": ["a\tb", "c\nd", "e\x01f"]}))
    assert [each.get("value") for each in fromstring(style).iter("category")] == ["a\tb", "c\nd", ""]
