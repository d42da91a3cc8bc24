"""A study on a plane, from simulation to every output."""

import sqlite3
from contextlib import closing
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import terrakin as tk
from terrakin.presentation.plots.maps import plot_map
from tests.landscape.builders import layer, sheet
from tests.landscape.test_plane import WALL, grid

pytestmark = pytest.mark.filterwarnings("ignore::terrakin.errors.TerrakinWarning")
POINTS = np.array([(55, 505), (955, 505), (155, 105), (855, 905), (305, 855), (705, 205)], float)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plane")
    samples = sheet([(k, k) for k in range(6)], cover=list("uvwxyz"))
    members = samples.members.assign(longitude=POINTS[:, 0], latitude=POINTS[:, 1])
    samples = replace(samples, members=members, planar_unit="m")
    classes = grid(
        folder / "cover.tif", np.repeat(np.arange(100) // 34, 100).reshape(100, 100).astype("uint8")
    )
    terms = [
        tk.raster_term("cover", classes, categorical=True),
        tk.barrier_term("wall", layer(shapely.LineString([(450, -50), (550, 1050)]), crs=None)),
        tk.around_term("walk", WALL),
    ]
    made = tk.simulate(folder / "made", samples, terms, loci=40, individuals=3)
    popmap = pd.read_csv(made.samples)
    located = popmap[["sample", "population", "cover"]].assign(lon=1.0, lat=np.repeat(np.arange(6.0), 3))
    samples = tk.read_samples(located)
    members = samples.members.assign(longitude=popmap["x (m)"].values, latitude=popmap["y (m)"].values)
    samples = replace(samples, members=members, planar_unit="m")
    counts = tk.read_counts(made.genotypes, samples)
    result = tk.fit(counts, samples, terms, seed=1, chains=2, min_draws=20, max_draws=20, jobs=1)
    result.save(folder / "out")
    return folder / "out"


def test_tables_and_the_stored_result_have_x_and_y(folder):
    table, result = pd.read_csv(folder / "populations.csv"), tk.load(folder)
    np.testing.assert_array_equal(table[["x", "y"]], POINTS)
    assert "longitude" not in table
    np.testing.assert_array_equal(result.populations.get_coordinates(), POINTS)
    assert (result.populations.crs, result.study.planar_unit) == (None, "m")
    assert result.pairs["distance"][0] == pytest.approx(0.9)
    ax = plot_map(result)
    assert ax.get_xlim()[0] < 55 < 955 < ax.get_xlim()[1]
    assert ax.xaxis.get_major_formatter()(200, 0) == "200 m"


def test_a_raster_named_like_a_column_leaves_it_in_the_table(folder):
    table = pd.read_csv(folder / "populations.csv")
    assert table["cover"].tolist() == [1, 1, 2, 0, 0, 2]
    assert table["cover_2"].tolist() == list("uvwxyz")


def test_the_geopackage_has_no_crs(folder):
    with closing(sqlite3.connect(folder / "results.gpkg")) as database:
        assert set(database.execute("SELECT srs_id FROM gpkg_geometry_columns")) == {(-1,)}
        assert any("no coordinate system" in text for (text,) in database.execute("SELECT text FROM notes"))
    pairs = gpd.read_file(folder / "results.gpkg", layer="pairs")
    np.testing.assert_allclose(pairs.length, 1000 * pairs["distance"])


def test_the_methods_speak_of_a_plane_and_of_obstacles(folder):
    report = (folder / "report.html").read_text("utf-8")
    assert "straight-line distance on a plane" in report
    assert "shortest way around obstacles" in report
    assert "WGS84" not in report
    assert "cost raster" not in report
