"""`locate` on simulated individuals whose true places are known."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.spatial.distance import cdist
from scipy.special import expit

import terrakin as tk
from terrakin.analysis.model_fit import fit_model
from terrakin.genotypes.read import select
from terrakin.landscape.sites import geodesic_km
from terrakin.model.settings import Settings
from terrakin.origins.likeness import Comparison, Likeness, unplaced
from terrakin.origins.misplaced import model_of
from terrakin.origins.placing import Prediction
from terrakin.origins.search_area import SearchArea
from terrakin.presentation.plots.map_frame import View, in_view
from terrakin.study import sites_in

pytestmark = pytest.mark.filterwarnings("ignore::terrakin.TerrakinWarning")
SITES, EACH, UNKNOWN, LOCI = 50, 3, 100, 600


def simulate(places, seed=0, distances=None):
    """(samples, loci) dosages of three references at each of the first sites, and one unknown at the rest."""
    rng, distances = np.random.default_rng(seed), cdist(places, places) if distances is None else distances
    logits = np.linalg.cholesky(np.exp(-distances / 4) + 0.01 * np.eye(len(places)))
    owners = np.r_[np.arange(SITES).repeat(EACH), np.arange(SITES, len(places))]
    dosages = rng.binomial(2, expit(logits @ rng.standard_normal((len(places), LOCI)))[owners])
    sheet = pd.DataFrame(places[owners], columns=["longitude", "latitude"])
    return dosages, sheet.assign(sample=[f"s{i}" for i in sheet.index], population=[f"p{k}" for k in owners])


def locate(dosages, sheet, known=SITES * EACH, **options):
    counts, sizes = (
        pd.DataFrame(x, sheet["sample"]).add_prefix("L") for x in (dosages.clip(0), 2 * (dosages >= 0))
    )
    return tk.locate(
        counts, sheet[:known], sizes=sizes, **{"lineages": 1, "jobs": 1, "progress": False} | options
    )


def held(found, sheet, level):
    regions = found.regions[found.regions["level"] == level]
    truth = sheet.set_index("sample").loc[regions["sample"]]
    return shapely.intersects_xy(regions.geometry.array, truth["longitude"], truth["latitude"])


@pytest.fixture(scope="module")
def data():
    return simulate((20, 50) + 4 * np.random.default_rng(0).random((SITES + UNKNOWN, 2)))


@pytest.fixture(scope="module")
def found(data):
    return locate(*data)


def test_samples_are_placed_near_home_and_the_regions_hold(data, found):
    truth, origins = data[1][SITES * EACH :], found.origins
    assert list(origins)[:5] == ["sample", "longitude", "latitude", "area_km2", "flag"]
    errors = geodesic_km(
        *truth[["longitude", "latitude"]].to_numpy().T, origins["longitude"], origins["latitude"]
    )
    assert np.median(errors) < 0.5 * np.median(geodesic_km(truth["longitude"], truth["latitude"], 22, 52))
    for level in (0.5, 0.95):
        error = np.sqrt(level * (1 - level) * (1 / UNKNOWN + 1 / SITES))
        assert held(found, data[1], level).mean() == pytest.approx(level, abs=3 * error)
    assert origins["area_km2"].median() < 0.5 * found.provenance["searched_km2"]
    widest = found.regions[found.regions["level"] == 0.95].to_crs("EPSG:6933")
    np.testing.assert_allclose(widest.area / 1e6, origins["area_km2"], rtol=0.02)
    assert repr(found).startswith("When each was placed without its own site")


def test_few_calls_widen_the_region_and_odd_samples_are_flagged(data, found):
    dosages, rng = data[0].copy(), np.random.default_rng(1)
    dosages[-UNKNOWN:][rng.random((UNKNOWN, LOCI)) > 0.125] = -1
    dosages[-1], dosages[-2] = -1, 2 * rng.integers(2, size=LOCI)
    thin = locate(dosages, data[1])
    assert list(thin.origins["flag"][-2:]) == ["fits nowhere", "no calls"]
    assert thin.origins["area_km2"].iloc[-2] == pytest.approx(thin.provenance["searched_km2"])
    assert thin.origins["area_km2"].median() > 1.5 * found.origins["area_km2"].median()
    assert held(thin, data[1], 0.95).mean() > 0.95 - 3 * np.sqrt(0.05 * (1 / UNKNOWN + 1 / SITES))


def test_a_sample_gets_the_same_place_whatever_else_is_unknown(data, found):
    n = SITES * EACH
    alone = locate(data[0][: n + 2], data[1][: n + 2], exclude=[f"s{n + 1}"])
    pd.testing.assert_frame_equal(alone.origins, found.origins[:1], rtol=1e-3)


def test_leaving_a_site_out_equals_kriging_without_it(data):
    sheet = tk.read_samples(data[1][: SITES * EACH])
    counts = pd.DataFrame(data[0], data[1]["sample"]).add_prefix("L")
    study = tk.prepare(tk.read_counts(counts, sheet, sizes=0 * counts + 2), sheet)
    selection, sites = select(counts, sheet, 0 * counts + 2), sites_in(study, sheet)
    comparison, area = Comparison(selection, sites.names, unplaced(selection)), SearchArea.around(sites)
    of_sites, one = comparison.of_sites_and_unknowns()[0], comparison.of_references(1, 0).take([0])
    model = fit_model(study, Settings(model="gaussian", lineages=1)).fitted
    weights = model.prediction_weights(model.covariance_with(area.km[None]), np.arange(SITES) != one.sites[0])
    direct = (
        one.squares - 2 * weights @ one.products[0] + ((weights @ of_sites.products) * weights).sum(axis=1)
    )
    np.testing.assert_allclose(Prediction(model, area.km, of_sites).errors(one)[0], direct, rtol=1e-5)


def test_leaving_a_member_out_equals_predicting_from_its_site_without_it(data):
    n, sheet = SITES * EACH, tk.read_samples(data[1][: SITES * EACH])
    x, sites = data[0][:n] - data[0].mean(axis=0), np.arange(SITES).repeat(EACH)
    km, counts = (
        tk.measure_landscape(sheet).distance.matrix,
        data[0][:n].reshape(SITES, EACH, -1).sum(axis=1).T,
    )
    km = km.loc[(names := data[1]["population"][:n].unique()), names].to_numpy()
    of_sites, members = Likeness.of_relationships(x @ x.T, sites)
    prediction = Prediction(model_of(np.array([counts, 0 * counts + 2 * EACH]), km), km, of_sites)
    means = pd.DataFrame(x[1:]).groupby(sites[1:]).mean().to_numpy()
    direct = ((x[0] - prediction.weights @ means) ** 2).sum(axis=1)
    np.testing.assert_allclose(prediction.errors_alone(members)[0], direct)


def test_with_few_sites_it_ranks_them(data, tmp_path):
    rows = [*range(1, 8 * EACH), 0]
    ranked = locate(data[0][rows], data[1].iloc[rows], 8 * EACH - 1, out=tmp_path)
    assert "too few" in repr(ranked) and ranked.regions.empty and len(ranked.rankings) == 8
    assert ranked.origins[["flag", "closest_site"]].to_numpy().tolist() == [["uncalibrated", "p0"]]
    assert repr(tk.load(tmp_path)) == repr(ranked)


@pytest.mark.parametrize("kind", ["lines", "polygons"])
def test_places_lie_within_the_habitat_and_follow_it(kind, tmp_path):
    # The two arms of this river lie close together, and are far apart by water.
    river = shapely.LineString([(20, 50), (24, 50), (24, 50.3), (20, 50.3)])
    along = np.random.default_rng(0).uniform(0, river.length, SITES + 20)
    places = shapely.get_coordinates(shapely.line_interpolate_point(river, along))
    dosages, sheet = simulate(places, distances=np.abs(along[:, None] - along))
    shape = river.segmentize(0.05) if kind == "lines" else river.buffer(0.06).segmentize(0.05)
    gpd.GeoSeries([shape], crs=4326).to_file(tmp_path / "river.gpkg")
    origins = locate(dosages, sheet, habitat=tmp_path / "river.gpkg").origins
    best = shapely.points(origins[["longitude", "latitude"]].to_numpy())
    assert shapely.distance(best, shape).max() < 0.005
    assert np.median(np.abs(shapely.line_locate_point(river, best) - along[SITES:])) < 0.3


def test_a_region_is_drawn_even_if_simplifying_cuts_it_in_two():
    # At the map's detail the lower edge becomes straight, and so passes above the tip of the notch.
    notched = shapely.Polygon([(0, 0), (5, -0.004), (10, 0), (10, 5), (5, -0.002), (0, 5)])
    parts = in_view(np.array([notched]), View(-1, -1, 11, 6, True))
    assert [x.geom_type for x in parts] == ["Polygon", "Polygon"]


def test_it_saves_its_table_and_layer_and_loads(found, tmp_path):
    found.save(tmp_path)
    layer = gpd.read_file(tmp_path / "results.gpkg", layer="origins")
    assert len(layer) == 2 * UNKNOWN and set(layer["level"]) == {0.5, 0.95} and layer.is_valid.all()
    assert len(pd.read_csv(tmp_path / "origins.csv")) == UNKNOWN
    pd.testing.assert_frame_equal(tk.load(tmp_path).origins, found.origins)
    assert tk.load(tmp_path).regions.geometry.geom_equals(found.regions.geometry).all()


@pytest.mark.parametrize("blanked", [["longitude", "latitude", "population"], None])
def test_a_vcf_sample_is_located_whether_its_row_is_blank_or_absent(blanked):
    sheet = pd.read_csv(tk.example_folder() / "samples.csv")
    if blanked:
        sheet.loc[0, blanked] = np.nan
    vcf, terms = (
        tk.example_folder() / "genotypes.vcf",
        [tk.raster_term("up", tk.example_folder() / "elevation.tif")],
    )
    found = tk.locate(vcf, sheet if blanked else sheet[1:], terms, jobs=1, progress=False)
    assert found.origins[["sample", "closest_site"]].to_numpy().tolist() == [["site01_01", "site01"]]


def test_it_says_when_there_is_nothing_to_locate(data):
    with pytest.raises(tk.InputError, match="no sample to locate"):
        locate(*data, known=None)
