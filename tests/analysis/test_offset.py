"""`offset`, and what it needs: combined terms, logarithms, candidate loci and futures."""

import numpy as np
import pandas as pd
import pyogrio
import pytest
import rasterio
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from scipy.special import expit

import terrakin as tk
from terrakin.adaptation.response import Response
from terrakin.genotypes.candidates import read_candidates
from terrakin.landscape.futures import _matched

BOUNDS, SITES, LOCI, SELECTED = (10, 45, 14, 48), 36, 600, 20


def climate(x, y, later=False):
    """Heat selects, and rises most in the east. Of two idle variables, one changes in the west."""
    heat, rain = 10 + 2 * np.sin(3 * x + 2 * y) + np.cos(5 * y), 900 + 200 * np.sin(4 * x - 3 * y)
    wind = 5 + np.cos(6 * x + y)
    return np.array([heat + later * 0.5 * (x - 10), rain + later * 70 * (14 - x), wind])


def write(path, side, later=False, bands=slice(None), factor=1):
    transform = rasterio.transform.from_bounds(*BOUNDS, side, side)
    shares = (np.arange(side) + 0.5) / side
    x, y = np.meshgrid(np.interp(shares, (0, 1), BOUNDS[::2]), np.interp(shares, (0, 1), BOUNDS[:0:-2]))
    values = factor * climate(x, y, later)[bands]
    with rasterio.open(
        path, "w", "GTiff", side, side, len(values), "EPSG:4326", transform, "float32"
    ) as file:
        file.write(values)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("climate")
    places = (10.3, 45.3) + rng.random((SITES, 2)) * (3.4, 2.4)
    now, later = climate(*places.T), climate(*places.T, True)
    logits = np.linalg.cholesky(0.2 * np.exp(-cdist(places, places) / 3)) @ rng.standard_normal((SITES, LOCI))
    logits[:, :SELECTED] += 0.6 * (now[0] - 10)[:, None] * rng.choice((-1, 1), SELECTED)
    names = pd.Index([f"p{k:02}" for k in range(SITES)], name="population")
    counts = pd.DataFrame(rng.binomial(30, expit(logits)), names).add_prefix("snp")
    counts.to_csv(folder / "counts.csv")
    (0 * counts + 30).to_csv(folder / "sizes.csv")
    columns = ["lon", "lat", "heat", "rain", "wind", "later_heat", "later_rain", "later_wind"]
    pd.DataFrame(np.hstack((places, now.T, later.T)), names, columns).to_csv(folder / "sites.csv")
    (folder / "present").mkdir()
    for band in range(3):
        write(folder / "present" / f"bio_{[1, 2, 10][band]}.tif", 120, bands=[band])
        write(folder / f"later_{[1, 2, 10][band]}.tif", 90, True, [band])
    write(folder / "now.tif", 120)
    write(folder / "later.tif", 120, True)
    write(folder / "tenths.tif", 120, True, factor=10)
    (folder / "candidates.txt").write_text("\n".join(counts.columns[:SELECTED]))
    return folder


@pytest.fixture
def offset(files, monkeypatch):
    monkeypatch.chdir(files)

    def run(members="heat,rain,wind", future="later_*", **options):
        terms, future = [tk.combined_term("climate", members)], {"climate": future}
        return tk.offset(
            "counts.csv",
            "sites.csv",
            terms,
            sizes="sizes.csv",
            future=future,
            jobs=1,
            progress=False,
            **options,
        )

    return run


def test_the_offset_follows_the_variable_that_selects(offset, files):
    found, sheet = offset(), pd.read_csv(files / "sites.csv")
    truth, table = sheet["later_heat"] - sheet["heat"], found.offsets
    assert found.beats_climate_distance and found.variables["supported"].tolist() == [True, False, False]
    assert table["offset"].corr(truth) > 0.9 > table["climate_distance"].corr(truth) + 0.4
    assert (table["offset_low"] < table["offset"]).all() and (table["offset"] < table["offset_high"]).all()
    assert (table["best_source_offset"] <= table["offset"] + 1e-9).all()
    assert (table["extrapolation"] > 0)[sheet["later_heat"] > sheet["heat"].max()].all()
    assert "The genes say more than climate distance does. The loci follow heat" in repr(found)


def test_idle_variables_give_a_map_of_climate_change(offset):
    found = offset("rain,wind", "later_rain,later_wind")
    assert not found.beats_climate_distance and "map of climate change" in repr(found)


def test_candidates_stay_out_of_the_model_and_give_the_offset_alone(offset):
    found = offset(candidates="candidates.txt")
    assert (found._survey.counts.n_loci, found.provenance["n_loci"]) == (LOCI - SELECTED, SELECTED)
    assert found.beats_climate_distance and found.variables["weight"][0] > 0.9
    scanned = tk.scan(
        "counts.csv",
        "sites.csv",
        [tk.combined_term("climate", "heat,rain")],
        sizes="sizes.csv",
        candidates="candidates.txt",
        progress=False,
    )
    assert scanned.terms["term"].tolist() == ["heat", "rain"] and scanned.terms["hits"][0] >= SELECTED / 2
    with pytest.raises(tk.InputError, match="has none of rs1"):
        offset(candidates=["rs1"])


@pytest.mark.parametrize(
    "text",
    [
        "a\nb\n",
        "\ufeffSNP\r\na\r\nb\r\n",
        '"","x"\n"1","a"\n"2","b"\n',
        "score;locus\n1,5;a\n2;b\n",
        "# hits\na,b\n",
        "locus\tq\n1\ta\t0.1\n2\tb\t0.2\n",
    ],
)
def test_candidates_are_read_as_they_were_saved(tmp_path, text):
    (path := tmp_path / "hits.txt").write_text(text, encoding="utf-8")
    assert read_candidates(path) == ("a", "b")


def test_a_panel_of_candidates_is_said_to_have_no_neutral_background(shared_data):
    folder = shared_data / "climate" / "spruce"
    found = tk.scan(
        folder / "frequencies.csv.gz",
        folder / "sites.csv",
        [tk.column_term("DD_0")],
        size_column="n_trees",
        progress=False,
    )
    assert any("no neutral background" in note.text for note in found.notes)


def test_rasters_on_any_grid_give_maps_that_agree_with_the_sites(files, terrakin, monkeypatch, tmp_path):
    monkeypatch.chdir(files)
    (tmp_path / "places.csv").write_text("name,lon,lat\nnursery,12,46.5\n")
    futures = ("--future", "mild:climate=present", "--future", "severe:climate=later_*.tif")
    words = (
        "counts.csv",
        "sites.csv",
        "--sizes",
        "sizes.csv",
        "--combine",
        "climate=present",
        *futures,
        "--jobs",
        1,
    )
    status, said = terrakin(
        "offset", *words, "--planting", tmp_path / "places.csv", "--out", out := tmp_path / "out"
    )
    assert status == 0, said
    found = tk.load(out)
    mild, severe = (table for _, table in found.offsets.groupby("scenario"))
    assert not mild["offset"].any() and found.variables["variable"].tolist() == ["bio_1", "bio_2", "bio_10"]
    with rasterio.open(out / "offset_2.tif") as raster:
        cells = np.array(list(raster.sample(found.populations.get_coordinates().to_numpy())))
    # A cell takes the future at its centre, and a site at its own place, which may lie in the next cell.
    assert np.median(np.abs(cells[:, 0] / severe["offset"] - 1)) < 1e-4
    assert np.corrcoef(cells[:, 0], severe["offset"])[0, 1] > 0.95
    best = found.sources.query("scenario == 'severe' and rank == 1")["source"].item()
    heat = found.populations.set_index("population")["bio_1"]
    assert abs(heat[best] - climate(12, 46.5, True)[0]) < 0.5 * heat.std()
    assert {"seed_sources", "extrapolated_2"} <= set(pyogrio.list_layers(out / "results.gpkg")[:, 0])
    assert len(tk.plots.save_plots(found, tmp_path / "plots")) == 6


def test_a_future_in_another_unit_is_refused_until_it_is_converted(offset):
    with pytest.raises(tk.InputError, match=r"another unit.*climate 1=0\.1"):
        offset("now.tif", "tenths.tif")
    converted, plain = (
        offset("now.tif", "tenths.tif", future_scale={"climate": 0.1}),
        offset("now.tif", "later.tif"),
    )
    assert converted.offsets["offset"].to_numpy() == pytest.approx(plain.offsets["offset"], rel=1e-4)
    assert converted._bands["offset 0"] == pytest.approx(plain._bands["offset 0"], rel=1e-3, abs=0.01)


@pytest.mark.slow
def test_a_whole_study_includes_the_offset(offset, tmp_path):
    terms, future = [tk.combined_term("climate", "heat,rain,wind")], {"climate": "later_*"}
    tk.analyse(
        "counts.csv",
        "sites.csv",
        terms,
        sizes="sizes.csv",
        future=future,
        out=tmp_path,
        jobs=1,
        progress=False,
    )
    whole = tk.load(tmp_path)
    assert whole.offset.offsets["offset"].to_numpy() == pytest.approx(offset().offsets["offset"], rel=1e-3)
    assert "A changing climate:" in repr(whole) and len(whole.compare.comparison) == 1


def test_terms_combine_and_take_logarithms(files, terrakin, monkeypatch, tmp_path):
    monkeypatch.chdir(files)
    words = (
        "--column",
        "heat",
        "--column",
        "rain",
        "--log",
        "rain",
        "--combine",
        "both=heat,rain",
        "--raster",
        "all=now.tif",
        "--band",
        "all=all",
    )
    assert terrakin("distances", "sites.csv", *words, "--out", tmp_path)[0] == 0
    values = pd.read_csv("sites.csv")[["heat", "rain"]].assign(rain=lambda x: np.log10(x["rain"]))
    expected = cdist(*[values / values.std()] * 2) / np.sqrt(2)
    assert pd.read_csv(tmp_path / "both.csv", index_col=0).to_numpy() == pytest.approx(expected)
    assert {x.name for x in tmp_path.glob("*.csv")} == {"geographic.csv", "both.csv", "all.csv"}
    plain, logged = (
        tk.measure_landscape("sites.csv", [tk.raster_term("rain", "now.tif", band=2)], log=x).terms[0]
        for x in (None, "rain")
    )
    assert logged.site_values.to_numpy() == pytest.approx(np.log10(plain.site_values))
    with pytest.raises(tk.InputError, match="no logarithm"):
        tk.measure_landscape(
            pd.read_csv("sites.csv").assign(heat=lambda x: x["heat"] - 10), [tk.column_term("heat", log=True)]
        )
    notes = tk.measure_landscape("sites.csv", [tk.column_term("heat"), tk.column_term("later_heat")]).notes
    assert any("--combine" in note.text for note in notes)


@given(
    st.permutations(range(1, 20)),
    st.sampled_from(["wc2.1_10m_bio_{}", "bio{:02}", "ssp585_{}_2070", "bio_{}"]),
)
def test_futures_are_matched_by_their_numbers_in_any_order(order, form):
    assert _matched([f"bio_{n}" for n in order], [form.format(n) for n in range(1, 20)], "") == [
        n - 1 for n in order
    ]


@given(st.integers(0, 100))
def test_without_evidence_the_offset_is_climate_distance(seed):
    rng = np.random.default_rng(seed)
    values, sigma = rng.standard_normal((30, 4)), np.eye(30)
    response, changes = (
        Response(values, sigma, sigma, np.ones(4), np.zeros(4, bool), 100),
        rng.standard_normal((9, 4)),
    )
    ratios = response.offsets(changes) / np.linalg.norm(changes, axis=1)
    assert np.ptp(ratios) < 0.01 * ratios.mean()
