"""Learned resistance in all three models, on data whose resistance is known."""

from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import rasterio

import terrakin as tk
from terrakin.analysis.model_fit import fit_model, verify
from terrakin.assembly import Model
from terrakin.counts.sampler.advance import warmed_chain
from terrakin.gaussian.layer_decoys import layer_test
from terrakin.gaussian.mode import without_layer
from terrakin.gaussian.problem import Evaluation
from terrakin.gaussian.sampler import pilot_draws
from terrakin.landscape.interpolant import Interpolant
from terrakin.model.mcmc import sampling_numerics
from terrakin.model.settings import Settings
from tests.counts.test_density import differences
from tests.landscape.test_surface import field, raster

TRUTH = np.array([0.6, 0])


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("surface"), np.random.default_rng(0)
    sheet = pd.DataFrame(rng.uniform(0.1, 2.9, (20, 3)), columns=["longitude", "latitude", "wet"])
    true = tk.resistance_term("true", raster(folder / "true.tif", np.exp(TRUTH[0] * field(1))))
    made = tk.simulate(
        folder / "data",
        sheet,
        [tk.column_term("wet")],
        distance=true,
        effects={"wet": 0.2},
        model="binomial",
        loci=2000,
        individuals=10,
    )
    layers = {
        "<b>relief": raster(folder / "relief.tif", 100 * field(1), tags={"units": ["m"]}),
        "idle": raster(folder / "idle.tif", field(2)),
    }
    return {
        "counts": tk.read_counts(made.genotypes, made.samples),
        "samples": made.samples,
        "terms": made.terms,
        "learn_resistance": layers,
    }


@pytest.fixture(scope="module")
def learned(data):
    return fit_model(tk.prepare(**data), Settings(model="gaussian")).study


@pytest.fixture(scope="module")
def saved(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    tk.compare(tk.fit(**data, model="gaussian", jobs=1, progress=False), progress=False).save(folder)
    return folder


def z_scores(result):
    draws = result.posterior["log_resistance_per_sd"]
    return ((draws.mean(("chain", "draw")) - TRUTH) / draws.std(("chain", "draw"))).to_numpy()


@pytest.mark.parametrize("form", ["additive", "euclidean"])
def test_gradients_match_finite_differences_in_both_samplers(learned, form):
    model = Model.of(learned, Settings(covariance=form))
    with sampling_numerics():
        mode = model.fitted.mode
        at, problem = 0.9 * mode.position, mode.problem
        expected = differences(lambda x: Evaluation(mode.problem, x).value, at, 1e-7)
        np.testing.assert_allclose(Evaluation(mode.problem, at).gradient(), expected, atol=1e-5)
        expected = differences(lambda x: problem.log_prior(x, problem.values(x))[0], at, 1e-8)
        np.testing.assert_allclose(
            problem.log_prior(at, problem.values(at))[1], expected, rtol=1e-3, atol=1e-4
        )
        chain = warmed_chain(model.likelihood.problem, np.random.default_rng(0))
        target, point, noise = chain.target, chain.point, chain.point.latents.noise
        by_log = point.omega.pull_back(*point.latents.whitening.gradient(target.approximation.stack(noise)))
        gradient = target.coordinates.posterior_gradient(point.position, point.omega.parameters, by_log)
        expected = differences(lambda u: target.log_density(target.point(u, noise, noise)), point.position)
    np.testing.assert_allclose(gradient, expected, rtol=2e-3, atol=0.05)


@pytest.mark.parametrize("model", ["binomial", "beta-binomial"])
def test_the_count_models_recover_the_coefficients_and_resume(data, model, tmp_path):
    first = tk.fit(**data, model=model, chains=1, max_draws=40, jobs=1, progress=False, out=tmp_path)
    result = tk.resume(tmp_path, max_draws=150, jobs=1, progress=False)
    assert result.posterior.isel(draw=slice(40)).identical(first.posterior)
    assert np.abs(z_scores(result)).max() < 3.5


def test_the_answer_and_the_verdicts(saved):
    result = tk.load(saved)
    assert result.converged and np.abs(z_scores(result)).max() < 3.5
    table = pd.read_csv(saved / "comparison.csv").set_index("term")
    assert table["supported"].to_dict() == {"wet": True, "<b>relief": True, "idle": False}
    row = pd.read_csv(saved / "resistance.csv").iloc[0]
    factor = np.exp(100 * row["log_resistance_per_sd"] / row["sd"])
    assert f"100 m more <b>relief multiplies resistance by {factor:.1f} (95%" in repr(result)
    assert "km of average terrain" in repr(result)
    assert "<b>relief" not in (saved / "report.html").read_text()


def test_the_rasters_lie_on_the_layers_grid(saved, data):
    b = tk.load(saved).resistance["log_resistance_per_sd"]
    expected = np.exp(sum(x * (f - f.mean()) for x, f in zip(b, (field(1), field(2)), strict=True)))
    with (
        rasterio.open(saved / "resistance.tif") as ours,
        rasterio.open(data["learn_resistance"]["idle"]) as given,
    ):
        assert (ours.crs, ours.transform) == (given.crs, given.transform)
        median, low, high = ours.read()
    np.testing.assert_allclose(median, expected, rtol=1e-4)
    assert (low < median).all() and (median < high).all()
    assert all(
        (saved / f"{stem}.{end}").is_file()
        for stem in ("current", "resistance_uncertainty")
        for end in ("tif", "qml")
    )


def test_a_scaled_layer_is_drawn_over_its_true_values(data, tmp_path):
    path = raster(tmp_path / "scaled.tif", 2830 + 20 * field(1), tags={"scales": [0.1], "offsets": [-273]})
    tk.fit(
        **data | {"learn_resistance": {"heat": path}}, model="gaussian", out=tmp_path / "o", progress=False
    )
    layers = ElementTree.parse(tmp_path / "o" / "results.qgs").iter("maplayer")
    (layer,) = (x for x in layers if x.findtext("datasource").endswith("scaled.tif"))
    assert all(0 < float(item.get("value")) < 20 for item in next(layer.iter("colorrampshader")).iter("item"))


def test_every_plot_is_drawn(saved, tmp_path):
    names = {path.stem for path in tk.plots.save_plots(tk.load(saved), tmp_path, format="svg")}
    assert {"resistance", "resistance_uncertainty", "current_learned_resistance", "decoys_idle"} <= names


def test_a_layers_score_is_about_the_root_of_twice_its_gain(learned):
    surface, layer = learned.distance._surface, np.array([True, False])
    with sampling_numerics():
        mode = Model.of(learned, Settings(model="gaussian")).fitted.mode
        null, flow = without_layer(mode, surface, layer)
        score = layer_test(null, flow, surface, layer, np.random.default_rng(0)).scores[0]
    assert score == pytest.approx(
        np.sqrt(2 * mode.problem.n_loci * (mode.at.value - null.at.value)), rel=0.35
    )


def test_with_many_classes_the_interpolant_holds_across_the_posterior(data, tmp_path):
    # Five classes, two of them rare, which the genotypes say little about.
    cover = np.digitize(field(2), np.quantile(field(2), (0.02, 0.4, 0.7, 0.97)))
    layers = [
        tk.resistance_layer("relief", data["learn_resistance"]["<b>relief"]),
        tk.resistance_layer("cover", raster(tmp_path / "cover.tif", cover.astype(float)), categorical=True),
    ]
    model = fit_model(tk.prepare(**data | {"learn_resistance": layers}), Settings(model="gaussian"))
    study, surface, mode = model.study, model.study.distance._surface, model.fitted.mode
    with sampling_numerics():
        draws = pilot_draws(mode, 100, np.random.default_rng(1))["coefficients"]
    apart, plane = surface.geodesic > 0, Interpolant.through([surface.solve(draws.mean(axis=0))], np.eye(5))
    real = np.array([surface.solve(b).distance[apart] for b in draws[::10]])
    ours, linear = (
        np.log([f(b).distance[apart] for b in draws[::10]] / real).std() for f in (surface.interpolant, plane)
    )
    assert ours < 0.05 * np.log(real).std(axis=0).mean() and ours < linear / 3
    # The run's own check goes by the farthest draws, and warns of the odd set in which those lie very far
    # out.
    with sampling_numerics():
        sets = [pilot_draws(mode, 100, np.random.default_rng(seed))["coefficients"] for seed in range(5)]
    assert [note.level for each in sets for note in verify(study, each)[1]].count("info") >= 4


def test_a_poor_interpolant_is_made_again(learned):
    surface, draws = learned.distance._surface, np.random.default_rng(0).normal(TRUTH, 0.05, (400, 2))
    far = replace(surface, interpolant=Interpolant.through([surface.solve(-TRUTH)], np.eye(2)))
    better, notes = verify(replace(learned, distance=replace(learned.distance, _surface=far)), draws)
    assert notes is None
    assert [note.level for note in verify(better, draws)[1]] == ["info"]
    spent = replace(learned.distance, _surface=replace(far, refinements=9))
    assert (
        "treat the layers' intervals as rough" in verify(replace(learned, distance=spent), draws)[1][0].text
    )


def test_a_fixed_surface_gets_its_current_too(data, terrakin, tmp_path):
    folder = data["samples"].parent
    words = [
        folder / "genotypes.vcf",
        data["samples"],
        "--model",
        "gaussian",
        "--max-draws",
        20,
        "--out",
        tmp_path,
    ]
    terrakin("run", *words, "--resistance", f"r={folder.parent / 'true.tif'}")
    assert {path.name for path in tmp_path.glob("*.tif")} == {"current.tif"}
    terrakin("run", *words, "--overwrite")
    assert not list(tmp_path.glob("*.tif"))
