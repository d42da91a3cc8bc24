"""The migration map: its derivatives, its habitat, what it finds, and its folder."""

import json
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from matplotlib.figure import Figure
from scipy.special import expit

import terrakin as tk
from terrakin.assembly import Model
from terrakin.gaussian.problem import Evaluation
from terrakin.gene_flow import cells
from terrakin.gene_flow.demes import Demes, with_smoothness
from terrakin.gene_flow.field import Smoothness
from terrakin.landscape.layers.vector_file import VectorSpec
from terrakin.landscape.outline import read_outline
from terrakin.landscape.sites import Sites
from terrakin.model.settings import Settings
from tests.genotypes.files import quietly
from verification.migration import at

pytestmark = quietly
PLACES = 50.0 * np.indices((8, 5)).reshape(2, -1).T
SHEET = pd.DataFrame(PLACES, columns=["x_km", "y_km"]).assign(
    population=[f"p{k}" for k in range(40)], side=np.where(PLACES[:, 0] < 175, "w", "e")
)
ISLANDS = shapely.box(-25, -25, 160, 225) - shapely.box(60, 60, 90, 140) | shapely.box(190, -25, 375, 225)


@pytest.fixture(scope="module", autouse=True)
def coarse():
    """A third of the cells, for speed."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cells, "_CELLS", 400)
        patch.setattr(cells, "_PATTERNS", 90)
        yield


def counts_with(barrier, seed=0, n_loci=2000):
    """On the lattice of the sites, where the edges across the middle carry `barrier` times the rest."""
    links = 1.0 * (np.linalg.norm(PLACES[:, None] - PLACES, axis=2) == 50)
    links *= np.where(SHEET["side"].to_numpy()[:, None] != SHEET["side"].to_numpy(), barrier, 1)
    rng = np.random.default_rng(seed)
    covariance = 0.2 * np.linalg.pinv(np.diag(links.sum(axis=1)) - links, rcond=1e-10)
    frequencies = expit(
        rng.normal(0, 0.7, n_loci)
        + rng.multivariate_normal(np.zeros(40), covariance, n_loci, method="eigh").T
    )
    return tk.AlleleCounts(
        SHEET["population"], range(n_loci), rng.binomial(20, frequencies), np.full((40, n_loci), 20)
    )


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("migration")
    return tk.migration(counts_with(0.08), SHEET, out=folder, progress=False), folder


@pytest.fixture(scope="module")
def somewhere():
    """A fit with a term, a hole and two islands, far from its mode."""
    study = tk.prepare(
        counts_with(0.3, n_loci=300), SHEET.assign(z=np.sin(np.arange(40))), [tk.column_term("z")]
    )
    model = Model.of(study, Settings(model="gaussian")).fitted
    even = Demes.of(cells.cells_around(study.sites, "km", ISLANDS), model).even
    problem = with_smoothness(even.problem, Smoothness(100, 1))
    position = problem.layout.join(even.coordinates | {"patterns": problem.spatial.start()["patterns"]})
    return Evaluation(problem, position + np.random.default_rng(0).uniform(0, 0.1, len(position)))


@pytest.mark.slow
def test_the_gradient_and_information_match_finite_differences(somewhere):
    pairs = [
        [Evaluation(somewhere.problem, somewhere.position + x) for x in (step, -step)]
        for step in 1e-5 * np.eye(len(somewhere.position))
    ]
    slopes = np.array([(up.value - down.value) / 2e-5 for up, down in pairs])
    assert somewhere.gradient() == pytest.approx(slopes, rel=1e-3, abs=1e-5)
    halves = np.array([somewhere.precision @ (up.sigma - down.sigma) / 2e-5 for up, down in pairs])
    assert somewhere.information == pytest.approx(
        np.einsum("aij,bji->ab", halves, halves) / 2, rel=2e-3, abs=1e-5
    )


def test_the_habitat_keeps_holes_and_joins_islands(somewhere):
    found = somewhere.problem.spatial.habitat
    inside = np.isfinite(
        found.smoothed(np.ones(len(found.cells)))[
            found.fine_grid.cells_of(np.array([[75, 100], [175, 100], [20, 20]]))
        ]
    )
    assert inside.tolist() == [False, False, True] and found.n_crossings == 1
    assert any("2 separate parts" in note.text for note in found.notes)


def test_a_winding_corridor_has_the_resistance_of_its_length():
    river = shapely.LineString([(0, 0), (100, 0), (100, 20), (0, 20), (0, 40), (100, 40)])
    sites = pd.DataFrame(shapely.get_coordinates(river.interpolate(np.linspace(0, 1, 11), normalized=True)))
    found = cells.cells_around(sites, "km", river.buffer(0.4))
    resistance = found.circuit(found.site_nodes).solve(1 / found.widths).distances[0]
    assert resistance == pytest.approx(np.linspace(0, river.length / 0.8, 11), rel=0.12, abs=3)


def test_it_finds_a_barrier_that_a_run_can_take(saved):
    found, folder = saved
    across = at(found, np.array([[175, 100], [50, 100], [300, 100]]))
    assert found.beats_distance and across[0] < across[1:].min() - 0.6
    assert (
        found.barriers.geometry[0].intersects(shapely.LineString([(175, 0), (175, 200)]))
        and "proves nothing" in found.notes[0].text
    )
    term = tk.barrier_term("drawn", folder / "barriers.gpkg", extend_barrier=True)
    sides = tk.measure_landscape(tk.read_samples(SHEET), [term]).terms[0].site_values
    assert pd.crosstab(sides.to_numpy(), SHEET["side"]).max().sum() == 40


def test_even_migration_draws_nothing_and_a_term_takes_its_barrier_away(tmp_path):
    for barrier, terms in ((1, []), (0.08, [tk.category_term("side")])):
        found = tk.migration(
            counts_with(barrier, 1), SHEET, terms, out=tmp_path, overwrite=True, progress=False
        )
        assert found.barriers.empty and not (tmp_path / "barriers.gpkg").exists()
        assert not found.beats_distance
        assert "no barriers are drawn" in repr(found) and found.surface["opacity"].max() == 0


def test_the_raster_has_the_promised_bands_and_the_result_opens(saved):
    found, loaded = saved[0], tk.load(saved[1])
    with rasterio.open(saved[1] / "migration.tif") as raster:
        sampled = np.array(list(raster.sample(PLACES)))
    assert (
        np.corrcoef(sampled[:, 0], found.populations["log10_migration"])[0, 1] > 0.9
        and (sampled[:, 1] > 0).all()
    )
    assert (
        loaded.surface.identical(found.surface)
        and repr(loaded) == repr(found)
        and loaded.barriers.equals(found.barriers)
    )
    assert 'alphaBand="3"' in (saved[1] / "migration.qml").read_text()
    with pytest.raises(tk.InputError, match="one of supported, estimate"):
        tk.plots.plot_migration(found, "all", ax=Figure().add_subplot())


def test_the_stored_map_of_format_3_opens_and_saves(tmp_path):
    found = tk.load(Path(__file__).parent / "saved_v3")
    found.save(tmp_path)
    assert found.beats_distance and len(gpd.read_file(tmp_path / "barriers.gpkg", layer="barriers")) == len(
        found.barriers
    )


def test_the_command_maps_across_the_antimeridian_within_an_outline(terrakin, tmp_path):
    def degrees(km):
        return np.column_stack(((km[:, 0] / 111 + 358.4) % 360 - 180, km[:, 1] / 111))

    counts = counts_with(0.08)
    pd.DataFrame(degrees(PLACES), columns=["longitude", "latitude"]).assign(
        population=SHEET["population"]
    ).to_csv(tmp_path / "s.csv", index=False)
    for name, values in (("c", counts.allele_counts), ("n", counts.sample_sizes)):
        pd.DataFrame(values, SHEET["population"]).add_prefix("L").to_csv(tmp_path / f"{name}.csv")
    land = gpd.GeoSeries([shapely.box(-25e3, -25e3, 375e3, 225e3)], crs="+proj=eqc +lon_0=178.4 +datum=WGS84")
    for layer in ("sea", "land"):
        land.to_file(tmp_path / "land.gpkg", layer=layer)
    words = [
        "migration",
        tmp_path / "c.csv",
        tmp_path / "s.csv",
        "--sizes",
        tmp_path / "n.csv",
        "--outline",
        tmp_path / "land.gpkg",
        "--out",
        tmp_path / "o",
    ]
    assert "--layer outline=LAYER" in terrakin(*words)[1]
    status, printed = terrakin(*words, "--layer", "outline=land")
    assert status == 0 and json.loads((tmp_path / "o" / "summary.json").read_text())["beats_distance"], (
        printed
    )
    barrier = gpd.read_file(tmp_path / "o" / "results.gpkg", layer="barriers").geometry[0]
    assert barrier.contains(shapely.Point(179.97, 0.7)) and barrier.area < 3


@pytest.mark.parametrize(
    "text",
    [
        "0 0\n9 0\n9 5\n0 5\n",
        "Lat;Lon\r\n0;0,0\r\n0;9,0\r\n5;9\r\n5;0\r\n0;0\r\n",
        ",x,y\n1,0,0\n2,9,0\n3,9,5\n4,0,5\n",
    ],
)
def test_a_list_of_corners_is_read_as_it_is_saved(text, tmp_path):
    (tmp_path / "a.outer").write_text(text)
    sites = Sites.of(tk.read_samples(pd.DataFrame({"population": ["a"], "longitude": 1.5, "latitude": 1.5})))
    assert read_outline(VectorSpec("outline", tmp_path / "a.outer"), sites).shape.equals(
        shapely.box(0, 0, 9, 5)
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0 0\n400 0\n", "three or more corners"),
        ("x,y,island\n0,0,1\n9,0,1\n9,9,1\n", "not the outline of one area"),
        ("-9 -9\n400 300\n400 -9\n-9 300\n", "crosses itself"),
        ("-9 -9\n260 -9\n260 300\n-9 300\n", "leaves out 10 sites: p30"),
    ],
)
def test_a_bad_outline_is_refused(text, cause, tmp_path):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(tk.InputError, match=cause):
        tk.migration(counts_with(1, n_loci=50), SHEET, outline=tmp_path / "a.txt", progress=False)


def test_studies_that_cannot_be_mapped_are_refused():
    counts = counts_with(1, n_loci=50)
    with pytest.raises(tk.InputError, match="10 or more separate places"):
        tk.migration(counts.select(SHEET["population"][:8]), SHEET, progress=False)
    with pytest.raises(tk.InputError, match="takes the place of distance"):
        tk.migration(tk.prepare(counts, SHEET, by={"geographic": "side"}), progress=False)
