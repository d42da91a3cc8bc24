from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from arviz_stats.base import array_stats
from scipy import stats

import terrakin as tk


def test_the_draws_do_not_depend_on_the_jobs(quick_fit, quick_result):
    parallel = quick_fit(jobs=2)
    xr.testing.assert_identical(parallel.posterior, quick_result.posterior)
    xr.testing.assert_identical(parallel.predictive, quick_result.predictive)
    assert not quick_fit(seed=1).posterior.equals(quick_result.posterior)


def test_rows_are_joined_by_name_and_not_by_position(small, small_counts, quick_fit, quick_result):
    shuffled = pd.read_csv(small.samples).sample(frac=1, random_state=0)
    result = quick_fit(small_counts.select(small_counts.populations[::-1]), shuffled)
    xr.testing.assert_identical(result.posterior, quick_result.posterior)


def test_effects_are_in_the_users_units(small, quick_fit):
    landscape = tk.measure_landscape(tk.read_samples(small.samples), small.terms)

    def effect(term_scale, distance_scale):
        term = tk.matrix_term("height", landscape.terms[0].matrix * term_scale)
        distance = tk.matrix_term("road", landscape.distance.matrix * distance_scale, unit="miles")
        result = quick_fit(terms=[term], distance=distance, chains=1)
        assert result.effects["distance_unit"].item() == "miles"
        return result.effects["km_per_unit"].item()

    # Powers of two rescale exactly, so the draws are the same ones.
    assert effect(1 / 1024, 4) == pytest.approx(4096 * effect(1, 1), rel=1e-12)


def test_the_choice_of_allele_and_the_order_of_loci_and_populations_do_not_matter(small, small_counts):
    rng, c = np.random.default_rng(0), small_counts
    order, flipped = rng.permutation(len(c.loci)), rng.random(len(c.loci)) < 0.5
    names = {name: f"p{9 - i}" for i, name in enumerate(c.populations)}
    counts = np.where(flipped, c.sample_sizes - c.allele_counts, c.allele_counts)
    other = replace(
        c,
        populations=tuple(names.values()),
        allele_counts=counts[:, order],
        sample_sizes=c.sample_sizes[:, order],
    )
    options = {"chains": 2, "min_draws": 500, "max_draws": 500, "jobs": 1, "progress": False}
    first = tk.fit(c, small.samples, small.terms, **options).posterior
    second = tk.fit(
        other, pd.read_csv(small.samples).replace({"population": names}), small.terms, **options
    ).posterior
    assert list(second["population"].values) == list(names.values())[::-1]
    second = second.sel(population=list(names.values()))
    logs = [np.moveaxis(np.log(np.dstack(list(p.data_vars.values()))), -1, 0) for p in (first, second)]
    z = (logs[0].mean(axis=(1, 2)) - logs[1].mean(axis=(1, 2))) / np.hypot(
        *(array_stats.mcse(x, method="mean") for x in logs)
    )
    assert np.abs(z).max() < stats.norm.isf(1e-3 / (2 * len(z)))


def test_an_empty_locus_is_dropped_and_reported(small_counts, small):
    padded = replace(
        small_counts,
        loci=(*small_counts.loci, "empty"),
        allele_counts=np.pad(small_counts.allele_counts, ((0, 0), (0, 1))),
        sample_sizes=np.pad(small_counts.sample_sizes, ((0, 0), (0, 1))),
    )
    study = tk.prepare(padded, small.samples)
    assert study.counts.dropped["no_calls"] == 1
    assert study.counts.loci == small_counts.loci


def test_the_tables_summarise_the_draws(quick_result):
    result, levels = quick_result, (0.5, 0.025, 0.975)
    effects, sites = result.effects.set_index("term"), result.populations.set_index("population")
    for table, name, dim, label in (
        (effects, "km_per_unit", "term", "barrier"),
        (sites, "F_k", "population", "site03"),
    ):
        expected = np.quantile(result.posterior[name].sel({dim: label}), levels)
        np.testing.assert_allclose(
            table.loc[label, [name, f"{name}_low", f"{name}_high"]].astype(float), expected
        )
    assert list(effects["unit"]) == ["m", "crossing"]
    pair = result.pairs.set_index(["population_1", "population_2"]).loc["site02", "site05"]
    assert pair["distance_elevation"] == abs(
        sites.loc["site02", "elevation"] - sites.loc["site05", "elevation"]
    )
    assert pair["misfit"] == pytest.approx(pair["fst_observed"] - pair["fst_predicted"])
    own = result.pairs.query("'site02' in population_1 or 'site02' in population_2")
    assert sites.loc["site02", "mean_misfit"] == pytest.approx(own["misfit"].sum() / 7)
    f = result.study.counts.allele_counts[0] / 20
    assert sites["heterozygosity"].iloc[0] == pytest.approx((2 * f * (1 - f)).mean() * 20 / 19)


def test_binomial_euclidean_with_no_terms(quick_fit, tmp_path):
    result = quick_fit(terms=(), model="binomial", covariance="euclidean", out=tmp_path)
    assert result.effects.empty
    assert pd.read_csv(tmp_path / "populations.csv")["F_k"].isna().all()
    assert set(xr.load_dataset(tmp_path / "posterior.nc", group="posterior")) == {
        "alpha_0",
        "alpha_D",
        "alpha_2",
        "beta",
    }
    pd.testing.assert_frame_equal(tk.load(tmp_path).effects, result.effects)


def test_priors_reach_their_parameters(quick_fit):
    priors = tk.Priors(
        alpha_0=tk.LogNormal(2, 0.01),
        alpha_2=tk.Uniform(0.5, 0.6),
        inverse_phi=tk.Gamma(4000, 40_000),
        terms={"barrier": tk.LogNormal(0.7, 0.01)},
    )
    medians = quick_fit(priors=priors).parameters["median"]
    expected = {"alpha_0": 2, "alpha_2": 0.55, "F_k[site01]": 0.1 / 1.1, "alpha_E[barrier]": 0.7}
    assert medians[list(expected)].to_dict() == pytest.approx(expected, rel=0.1)


def test_columns_that_clash_with_ours_are_all_kept(small, quick_fit):
    sheet = pd.read_csv(small.samples)
    sheet = sheet.assign(F_k=sheet["latitude"] * 2, geometry="ring", rain=sheet["longitude"] ** 2)
    table = quick_fit(samples=sheet, terms=[tk.column_term("F_k")], chains=1).populations
    assert table["F_k"].max() < 1
    np.testing.assert_allclose(table["F_k_2"], table["latitude"] * 2)
    assert set(table["geometry_2"]) == {"ring"}
    assert "rain" in table


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "normal"}, "`model` must be"),
        ({"covariance": "matern"}, "`covariance` must be"),
        ({"chains": 0}, "`chains`"),
        ({"seed": -1}, "`seed`"),
        ({"delta": 0}, "`delta`"),
        ({"delta": float("nan")}, "`delta`"),
        ({"jobs": 0}, "`jobs`"),
        ({"jobs": 2, "scheduler": "x"}, "Keep one"),
        ({"min_draws": 900, "max_draws": 500}, "above `max_draws"),
        (
            {"priors": tk.Priors(terms={"rain": tk.Exponential(1)})},
            "rain, but the terms are: elevation, barrier",
        ),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(small, small_counts, options, message, tmp_path):
    with pytest.raises(tk.InputError, match=message):
        tk.fit(small_counts, small.samples, small.terms, out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_another_sheet_and_too_few_populations_are_refused(small, small_counts):
    sheet = pd.read_csv(small.samples)
    with pytest.raises(tk.InputError, match="no populations named site08"):
        tk.prepare(small_counts, sheet[sheet["population"] != "site08"])
    with pytest.raises(tk.InputError, match="at least 3 populations"):
        tk.prepare(small_counts.select(["site01", "site02"]), sheet)


def test_sites_lie_where_the_genotyped_samples_are(small):
    sheet = pd.read_csv(small.samples)
    stray = sheet[:1].assign(sample="never_genotyped", latitude=10)
    samples = tk.read_samples(pd.concat([sheet, stray]))
    sites = tk.prepare(tk.read_counts(small.genotypes, samples), samples).sites
    assert sites.loc["site01", ["latitude", "n_samples"]].tolist() == pytest.approx(
        [sheet["latitude"][0], 10]
    )


def test_a_minimum_of_draws_above_the_budget_is_refused(small, small_counts):
    with pytest.raises(tk.InputError, match="`min_draws=150` is above `max_draws=50`"):
        tk.fit(small_counts, small.samples, min_draws=150, max_draws=50)


def test_check_refuses_distances_that_allow_no_covariance(terrakin, small, tmp_path):
    names = [f"site0{i}" for i in range(1, 9)]
    # The first population is at distance 0 from all, yet the others are apart.
    pd.DataFrame(np.pad(1 - np.eye(7), ((1, 0), (1, 0))), names, names).to_csv(tmp_path / "m.csv")
    status, printed = terrakin(
        "check", small.genotypes, small.samples, "--matrix", f"m={tmp_path}/m.csv", "--distance", "m"
    )
    assert status == 2 and "valid covariance" in printed and "Ready" not in printed
