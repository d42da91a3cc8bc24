import subprocess
import sys
import warnings
from dataclasses import replace

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

from terrakin import plots
from terrakin.errors import InputError, OutputError, TerrakinWarning
from terrakin.model.priors import Exponential, Priors
from terrakin.presentation.plots import gallery
from terrakin.presentation.plots.canvas import literal
from terrakin.presentation.plots.map_frame import shorelines
from tests.output.synthetic import AWKWARD, make_result


@pytest.fixture(scope="module")
def result():
    return make_result()


@pytest.fixture
def ax():
    return Figure().add_subplot()


def line(ax, label):
    return next(each for each in ax.lines if each.get_label() == label).get_xydata().T


def test_trace_draws_each_chain(result, ax):
    assert plots.plot_trace(result, "F_k[Site 3]", ax=ax) is ax
    expected = result.posterior["F_k"].sel(population="Site 3")
    np.testing.assert_array_equal([each.get_ydata() for each in ax.lines], expected)


def test_joint_keeps_draws_paired(result, ax):
    plots.plot_joint(result, "alpha_D", "alpha_E[elevation]", ax=ax)
    x, y = result.posterior["alpha_D"], result.posterior["alpha_E"].sel(term="elevation")
    assert set(map(tuple, ax.collections[0].get_offsets().tolist())) == set(
        zip(x.values.flat, y.values.flat, strict=True)
    )


def test_acceptance_averages_windows(result, ax):
    plots.plot_acceptance(result, ax=ax)
    assert ax.lines[1].get_ydata()[0] == pytest.approx(
        result.sample_stats["acceptance"].values[:, :8, 1].mean()
    )
    assert [text.get_text() for text in ax.get_legend().texts] == ["latent", "shared"]


@pytest.mark.parametrize(
    ("parameter", "cdf"),
    [
        ("alpha_0", stats.expon.cdf),
        ("alpha_2", stats.uniform(0.1, 1.9).cdf),
        ("alpha_E[ridge]", stats.expon(scale=1 / 7).cdf),
        ("F_k[Site 1]", lambda f: 1 - np.exp(-5 * f / (1 - f))),
    ],
)
def test_marginal_and_prior_are_densities_on_one_scale(result, ax, parameter, cdf):
    settings = replace(result.settings, priors=Priors(terms={"ridge": Exponential(7)}))
    plots.plot_marginal(replace(result, settings=settings), parameter, ax=ax)
    x, density = line(ax, "prior")
    np.testing.assert_allclose(density, (cdf(x + 1e-6) - cdf(x - 1e-6)) / 2e-6, rtol=1e-5)
    heights, edges, _ = ax.patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(("covariance", "power"), [("additive", 1), ("euclidean", 2)])
def test_effect_is_in_the_units_of_the_summary_with_its_implied_prior(ax, covariance, power):
    plots.plot_effect(make_result(covariance=covariance), "elevation", ax=ax)
    assert line(ax, "median, 95%")[0][1] == pytest.approx(150, rel=1e-3)
    assert ax.get_xlabel() == "1,000 m of elevation acts like\n(km of distance)"
    # The ratio of two standard exponentials is log-logistic.
    x, density = line(ax, "prior")
    np.testing.assert_allclose(density, stats.fisk(power, scale=150).pdf(x), rtol=0.01)


def test_f_k_intervals_stay_with_their_names(result, ax):
    plots.plot_f_k(replace(result, populations=result.populations[::-1]), ax=ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == list(result.populations["population"])
    intervals = np.array(ax.collections[0].get_segments())[:, :, 0]
    np.testing.assert_array_equal(intervals, result.populations[["F_k_low", "F_k_high"]])


def test_fst_puts_observed_over_predicted(result, ax):
    predicted, observed = plots.plot_fst(result, ax=ax).lines
    np.testing.assert_array_equal(observed.get_xydata(), result.pairs[["distance", "fst_observed"]])
    np.testing.assert_allclose(
        np.median(predicted.get_ydata().reshape(20, -1), axis=0), result.pairs["fst_predicted"]
    )


def test_thinned_pairs_are_declared(ax):
    assert (
        plots.plot_fst(make_result(sites=100, draws=10), ax=ax).get_xlabel().endswith("3,000 of 4,950 pairs")
    )


def test_fst_by_barrier_splits_the_pairs(result, ax):
    _, across = plots.plot_fst_by_term(result, "ridge", ax=ax).lines
    np.testing.assert_array_equal(
        across.get_ydata(), result.pairs.query("distance_ridge == 1")["fst_observed"]
    )


def test_p_values_stay_with_their_names(result, ax):
    plots.plot_p_values(result, ax=ax)
    names = [label.get_text() for label in ax.get_yticklabels()]
    expected = result.predictive["p_value"].sel(population=names[0], other=names[1:])
    np.testing.assert_array_equal(ax.images[0].get_array()[0, 1:], expected)


@pytest.mark.parametrize(("value", "bars"), [(np.nan, []), (1.0, [20])])
def test_correlations_that_are_missing_or_equal(ax, value, bars):
    result = make_result()
    result.predictive["correlation"][:] = value - 1e-16 * (np.arange(20) % 2)
    assert [patch.get_data()[0].sum() for patch in plots.plot_correlation(result, ax=ax).patches] == bars


def test_map_across_the_antimeridian_is_in_one_piece(ax):
    plots.plot_map(make_result(antimeridian=True), ax=ax)
    west, east = ax.get_xlim()
    assert 160 < west < 165 < 195 < east < 200
    barrier, shores, *sites = ax.collections
    assert all(160 - 10 < line[:, 0].min() < 200 + 10 for line in shores.get_segments())
    assert barrier.get_segments()[0][0, 0] == 179
    assert np.ptp(np.vstack([each.get_offsets() for each in sites])[:, 0]) == pytest.approx(30)
    assert list(ax.images[0].get_extent()) == [162, 198, 27, 48]
    assert [text.get_text() for text in ax.texts[1:]] == [f"Site {k}" for k in range(1, 6)]


def test_the_scale_bar_and_the_shores_lie_where_they_should(ax):
    plots.plot_map(make_result(terms=0), ax=ax)
    (west, east), latitude = ax.get_xlim(), np.mean(ax.get_ylim())
    km = float(ax.texts[0].get_text().split()[0].replace(",", ""))
    degrees = np.ptp(ax.lines[0].get_xdata()) * (east - west)
    assert degrees * 111.3 * np.cos(np.radians(latitude)) == pytest.approx(km, rel=0.01)
    # Punta de Tarifa, at the south end of Spain; and no cut through the land along the prime meridian.
    lines = shorelines(-10, 35, 5, 45)
    assert np.hypot(*(np.vstack(lines) - (-5.61, 36.0)).T).min() < 0.05
    assert max(np.abs(np.diff(line, axis=0)).max() for line in lines) < 1.5


def test_populations_at_one_site_are_drawn_apart(ax):
    plots.plot_map(make_result(terms=0, shared_site=True), ax=ax)
    spots = np.vstack(
        [each.get_offset_transform().transform(each.get_offsets()) for each in ax.collections[1:]]
    )
    assert len(np.unique(spots.round(), axis=0)) == 12


def test_a_label_points_at_its_own_population_at_a_shared_site(ax):
    result = make_result(terms=0, shared_site=True)
    plots.plot_map(replace(result, populations=result.populations[::-1]), ax=ax)
    (highest,) = (
        each for each in ax.collections[1:] if each.get_array().max() == result.populations["F_k"][0]
    )
    label = ax.texts[1]
    assert label.get_text() == "Site 1"
    drawn = highest.get_offset_transform().transform(highest.get_offsets())
    np.testing.assert_allclose(label.xycoords.transform([label.xy]), drawn)


def test_an_unconverged_plot_says_so(ax):
    assert [text.get_text() for text in plots.plot_fst(make_result(converged=False), ax=ax).texts] == [
        "NOT CONVERGED"
    ]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: plots.plot_trace(r, "alpha_E"), "No parameter is called 'alpha_E'. There are alpha_0"),
        (lambda r: plots.plot_marginal(r, "F_k[Atlantis]"), "No parameter"),
        (plots.plot_effect, "ridge, elevation"),
        (lambda r: plots.plot_map(r, backdrop="ridge"), "has elevation"),
        (lambda r: plots.plot_f_k(make_result(model="binomial")), "no F_k"),
        (lambda r: plots.save_plots(r, "unused", format="gif"), "png, pdf, svg"),
    ],
)
def test_a_wrong_name_gets_the_right_ones(result, call, message):
    with pytest.raises(InputError, match=message):
        call(result)


def test_a_character_in_no_font_becomes_its_number():
    with pytest.warns(TerrakinWarning, match="No installed font"):
        assert literal("\u041a\U0010fabc") == "\u041a<10FABC>"


@pytest.mark.parametrize(("format", "start"), [("png", b"\x89PNG"), ("pdf", b"%PDF")])
def test_save_plots_in_each_format(tmp_path, monkeypatch, format, start):
    every = gallery._plots
    monkeypatch.setattr(gallery, "_plots", lambda result: list(every(result))[::4])
    before = dict(mpl.rcParams.copy())
    paths = plots.save_plots(make_result(**AWKWARD["bare"]), tmp_path / "new", format=format)
    assert paths[0] == tmp_path / "new" / f"map.{format}"
    assert all(path.read_bytes().startswith(start) for path in paths)
    assert dict(mpl.rcParams.copy()) == before


def test_saved_files_never_collide_or_escape(tmp_path, monkeypatch):
    # Drawing the 80 plots is slow, and it is their names that matter here.
    monkeypatch.setattr(Figure, "savefig", lambda self, path, **options: path.touch())
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        paths = plots.save_plots(make_result(hostile=True, terms=4, draws=20), tmp_path, format="svg")
    assert {path for path in tmp_path.iterdir() if not path.name.startswith(".terrakin")} == set(paths)
    assert len({path.name.casefold() for path in paths}) == len(paths)
    assert {"effect_pairs.svg", "effect_Pairs_2.svg", "joint_alpha_D_alpha_2.svg"} < {
        path.name for path in paths
    }


def test_a_file_in_place_of_the_folder(result, tmp_path):
    (tmp_path / "taken").touch()
    with pytest.raises(OutputError, match="is a file"):
        plots.save_plots(result, tmp_path / "taken")


def test_pyplot_is_used_only_without_axes(request):
    script = """
import sys, matplotlib
matplotlib.use("pdf")
from matplotlib.figure import Figure
from terrakin import plots
from tests.output.synthetic import make_result
plots.plot_map(make_result(), ax=Figure().add_subplot())
print("matplotlib.pyplot" in sys.modules)
print(plots.plot_map(make_result()).figure.number, matplotlib.get_backend())
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=request.config.rootpath, capture_output=True, text=True
    )
    assert done.stdout == "False\n1 pdf\n", done.stderr
