"""Distance by sea, within polygons and along networks; dams; and tables of similarity."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra
from shapely import LineString, Point, box

import terrakin as tk
from terrakin.landscape.sites import geodesic_km
from verification.habitats import branching_river


def on_plane(**places):
    table = pd.DataFrame(places, index=["x_km", "y_km"]).T
    return tk.read_samples(table.reset_index(names="population"))


def on_globe(**places):
    return tk.read_samples(pd.DataFrame(places, index=["lon", "lat"]).T.reset_index(names="population"))


def measured(sheet, shapes, terms=(), **options):
    habitat = tk.habitat_layer(shapes if isinstance(shapes, str) else gpd.GeoSeries(shapes), **options)
    return tk.measure_landscape(sheet, terms, habitat=habitat)


def texts(landscape):
    return " ".join(note.text for note in landscape.notes)


# A main stem that is not split, a tributary that ends on it, one that stops short, and one that overshoots.
RIVER = [
    LineString([(0, 0), (0, 100)]),
    LineString([(30, 20), (0, 20)]),
    LineString([(-0.05, 50), (-40, 50)]),
    LineString([(25, 80), (-3, 80)]),
]
FISH = {"mouth": (0, 0), "east": (30, 20.2), "west": (-40, 50), "top": (25, 80)}
BRAID = LineString([(0, 30), (5, 30), (5, 40), (0, 40)])


def test_lines_join_where_they_touch_cross_or_nearly_meet():
    found = measured(on_plane(**FISH), [*RIVER, BRAID, LineString([(50, 0), (60, 0)])])
    assert found.distance.matrix.loc["mouth", list(FISH)].tolist() == pytest.approx([0, 50, 90, 105])
    assert found.distance.matrix.loc["east", "west"] == pytest.approx(100)
    assert "1 gap of up to 0.05 km" in texts(found) and "east (0.2 km)" in texts(found)


def test_a_gap_is_not_closed_where_there_is_another_way():
    hairpin = [LineString([(0, 0), (0, 50), (20, 50), (20, 0), (0.05, 0)])]
    assert measured(on_plane(a=(0, 1), b=(1, 0), c=(20, 50)), hairpin).distance.matrix.loc[
        "a", "b"
    ] == pytest.approx(138)


def test_sites_that_are_cut_off_or_far_away_are_named():
    with pytest.raises(tk.InputError, match=r"no way from east.*1 site.*west.*gap_km"):
        measured(on_plane(**FISH), RIVER, gap_km=0.01)
    with pytest.raises(tk.InputError, match=r"up to 15 km, from 1 site.*dry.*nearest_km"):
        measured(sheet := on_plane(**FISH, dry=(15, 60)), RIVER)
    kept = tk.measure_landscape(sheet, habitat=gpd.GeoSeries(RIVER), drop_unmeasured=True)
    assert set(kept.populations) == set(FISH)
    with pytest.raises(tk.InputError, match="no area near the sites"):
        measured(on_globe(a=(60, 45), b=(65, 45), c=(62, 47)), "sea", nearest_km=1)


@given(st.integers(0, 1000))
def test_a_network_gives_the_same_km_however_its_lines_are_cut_ordered_and_turned(seed):
    rng = np.random.default_rng(seed)
    places, below = branching_river(rng, 12)
    lengths = np.hypot(*(places - places[below]).T)
    expected = dijkstra(coo_array((lengths, (np.arange(12), below)), (12, 12)).tocsr(), directed=False)
    stem, k = [places[11]], 11
    lines = {k: LineString([places[k], places[below[k]]]) for k in range(1, 12)}
    while k:
        del lines[k]
        stem.append(places[k := below[k]])
    shapes = [x.reverse() if rng.random() < 0.5 else x for x in (*lines.values(), LineString(stem))]
    found = measured(on_plane(**{f"p{k:02}": x for k, x in enumerate(places)}), list(rng.permutation(shapes)))
    assert found.distance.matrix.to_numpy() == pytest.approx(expected)


def test_a_river_may_be_projected_and_cross_the_antimeridian():
    river = gpd.GeoSeries([LineString([(179.5, -17), (180.5, -17), (180.5, -16)])], crs=4326).segmentize(0.01)
    sheet = on_globe(a=(179.5, -17), b=(-179.5, -17), c=(-179.5, -16))
    km = tk.measure_landscape(sheet, habitat=river.to_crs(32760)).distance.matrix.loc["a", "c"]
    assert km == pytest.approx(geodesic_km(179.5, -17, 180.5, -17) + geodesic_km(0, -17, 0, -16), rel=1e-4)


def test_dams_are_counted_along_the_way_with_fewest(tmp_path):
    def counts(*points):
        term = tk.barrier_term("dams", gpd.GeoSeries([Point(x) for x in points]))
        found = measured(on_plane(**FISH), [*RIVER, BRAID], [term])
        return found.terms[0].matrix.loc["mouth", list(FISH)].tolist(), texts(found)

    assert counts((0.1, 10), (0, 60), (0, 95))[0] == [0, 1, 1, 2]
    assert counts((0, 35), (5, 35))[0] == [0, 0, 1, 1]
    found, said = counts((0, 35), (10, 20), (3, 60))
    assert found == [0, 1, 0, 0] and "leads around 1 barrier" in said and "left out 1 barrier" in said
    with pytest.raises(tk.InputError, match="separates no sites"):
        counts((0, 95))
    (table := tmp_path / "dams.csv").write_text("name,x,y\nweir,0,60\n")
    assert (
        measured(on_plane(**FISH), RIVER, [tk.barrier_term("dams", table)]).terms[0].matrix.loc["top"].sum()
        == 3
    )
    with pytest.raises(tk.InputError, match="Points can be barriers only on a"):
        tk.measure_landscape(on_plane(**FISH), [tk.barrier_term("dams", gpd.GeoSeries([Point(0, 60)]))])


@given(st.floats(5, 90), st.floats(0.01, 5))
def test_the_way_around_a_wall_is_within_a_percent_of_the_shortest(height, width):
    lake = box(0, 0, 100, 100) - box(50, -1, 50 + width, height)
    matrix = measured(on_plane(a=(10, 2), b=(90, 2), c=(10, 95)), [lake]).distance.matrix
    expected = np.hypot(40, height - 2) + width + np.hypot(40 - width, height - 2)
    assert 0.9999 < matrix.loc["a", "b"] / expected < 1.01
    assert matrix.loc["a", "c"] == pytest.approx(93)


def test_the_sea_leads_through_gibraltar_and_land_does_not():
    sheet = on_globe(biscay=(-2.5, 44.5), lion=(4, 42.8), port=(5.4, 43.32), atlantic=(-8, 46))
    strait = tk.barrier_term("strait", gpd.GeoSeries([LineString([(-5.6, 35.5), (-5.6, 36.4)])], crs=4326))
    found = measured(sheet, "sea", [strait])
    km = found.distance.matrix
    assert 2_700 < km.loc["biscay", "lion"] < 3_100 and "port (" in texts(found)
    assert km.loc["biscay", "atlantic"] == pytest.approx(geodesic_km(-2.5, 44.5, -8, 46), rel=1e-6)
    assert found.terms[0].matrix.loc["biscay", ["lion", "port", "atlantic"]].tolist() == [1, 1, 0]
    assert "--habitat sea" in texts(tk.measure_landscape(sheet))
    inland = on_globe(rome=(12.8, 42), split=(17, 43.9), lyon=(4.8, 45.8))
    assert "--habitat" not in texts(tk.measure_landscape(inland))
    assert measured(inland, "land").distance.matrix.loc["rome", "split"] > 800
    with pytest.raises(tk.InputError, match=r"no way from lyon.*corsica"):
        measured(on_globe(rome=(12.8, 42), corsica=(9.1, 42.2), lyon=(4.8, 45.8)), "land")


def test_the_published_distances_are_matched(shared_data):
    sheet = tk.read_samples(shared_data / "bhutan/test_pop.coords.tsv", population_column="sample")
    ours = tk.measure_landscape(sheet, habitat=shared_data / "bhutan/test.shp").distance.matrix
    theirs = pd.read_csv(shared_data / "bhutan/test.streamDistMat.txt", sep="\t", index_col=0)
    assert ours.to_numpy() == pytest.approx(theirs.loc[ours.index, ours.index].to_numpy(), rel=0.02, abs=1e-3)
    lobsters = tk.measure_landscape(
        shared_data / "lobsters/coordinates.csv",
        [tk.matrix_term("theirs", shared_data / "lobsters/distances.csv")],
        habitat="sea",
    )
    assert (lobsters.distance.matrix / lobsters.terms[0].matrix).stack().median() == pytest.approx(
        1, abs=0.05
    )


@pytest.fixture(scope="module")
def dammed(tmp_path_factory):
    """A river whose every reach adds drift, and one of them ten times as much."""
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("river")
    places, below = branching_river(rng, 30)
    above, logits = np.ones(30), np.zeros((30, 1_500))
    for k in range(29, 0, -1):
        above[below[k]] += above[k]
    dam = np.abs(above - 12).argmin()
    for k in range(1, 30):
        logits[k] = logits[below[k]] + rng.normal(0, 0.12 * (10 if k == dam else 1) ** 0.5, 1_500)
    names = pd.Index([f"p{k}" for k in range(30)], name="population")
    counts = pd.DataFrame(rng.binomial(40, 1 / (1 + np.exp(-logits))), names).add_prefix("snp")
    counts.to_csv(folder / "counts.csv")
    (0 * counts + 40).to_csv(folder / "sizes.csv")
    places = places / 111 + (20, 0)
    pd.DataFrame(places, names, ["lon", "lat"]).to_csv(folder / "sites.csv")
    gpd.GeoSeries(shapely.linestrings(np.stack((places, places[below]), 1)[1:]), crs=4326).to_file(
        folder / "river.shp"
    )
    gpd.GeoSeries([Point((places[dam] + places[below[dam]]) / 2)], crs=4326).to_file(folder / "dam.shp")
    return folder


@pytest.mark.slow
def test_a_whole_study_obeys_the_river(dammed, terrakin, monkeypatch):
    monkeypatch.chdir(dammed)
    words = ("counts.csv", "sites.csv", "--sizes", "sizes.csv", "--habitat", "river.shp", "--jobs", 1)
    status, said = terrakin("analyse", *words, "--barrier", "dam=dam.shp", "--out", "study")
    assert status == 0 and "km along the network" in said
    whole, dam = tk.load("study"), gpd.read_file("dam.shp").geometry[0]
    assert whole.compare.comparison["supported"].tolist() == [True], said
    assert whole.explore.distances.equals(whole.compare.study.distance.matrix)
    reaches = pyogrio.read_dataframe("study/results.gpkg", layer="reaches")
    assert reaches.geometry[reaches["log10_migration"].idxmin()].distance(dam) < 1e-6
    pairs = pyogrio.read_dataframe("study/results.gpkg", layer="pairs")
    assert pairs.to_crs(32634).length.to_numpy() / 1000 == pytest.approx(pairs["distance"], rel=0.01)
    assert terrakin("explore", *words, "--out", "look")[0] == 0
    assert tk.load("look").distances.equals(whole.explore.distances)
    assert terrakin("distances", "sites.csv", "--habitat", "river.shp", "--out", "km")[0] == 0
    assert pd.read_csv("km/habitat.csv", index_col=0).to_numpy() == pytest.approx(whole.explore.distances)
    assert "both say where" in terrakin("migration", *words, "--outline", "river.shp", "--out", "no")[1]


def test_a_similarity_becomes_a_distance_and_a_matrix_notices_one():
    names = list("abcdefghijkl")
    sheet, apart = (
        on_plane(**{x: (k, 0) for k, x in enumerate(names)}),
        np.abs(np.arange(12)[:, None] - np.arange(12)),
    )
    exchange = pd.DataFrame(np.triu(2 * 10.0**-apart) * (apart < 4), names, names)
    found = tk.measure_landscape(sheet, [tk.similarity_term("larvae", exchange)])
    assert found.terms[0].matrix.loc["a"].tolist()[:5] == pytest.approx([0, 0, 1, 2, 2 + np.log10(2)])
    assert "log10(0.1 / s)" in texts(found) and "rises with distance" not in texts(found)
    with pytest.raises(tk.InputError, match="similarity"):
        tk.measure_landscape(sheet, [tk.matrix_term("larvae", exchange)])
    backwards = tk.measure_landscape(sheet, [tk.matrix_term("larvae", exchange * (apart > 0))])
    assert "falls with distance" in texts(backwards)
    half = tk.measure_landscape(sheet, [tk.matrix_term("km", pd.DataFrame(np.tril(apart), names, names))])
    assert (half.terms[0].matrix.to_numpy() == apart).all() and "falls" not in texts(half)
