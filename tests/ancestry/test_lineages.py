"""The model of lineages, the choice of their number, and the test within them."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import null_space
from scipy.spatial.distance import cdist
from scipy.special import expit
from scipy.stats import binom, multivariate_normal

import terrakin as tk
from terrakin.analysis.model_fit import fit_model
from terrakin.gaussian.goodness import left_out_errors
from terrakin.gaussian.mode import Estimate
from terrakin.gaussian.problem import Evaluation
from terrakin.model.settings import Settings
from tests.ancestry.studies import admixed
from tests.gaussian import twin
from tests.genotypes.files import quietly
from verification import histories, real_data
from verification.lineage_effects import TRUTH, _one, simulate
from verification.lineages import against_truth
from verification.planted import places_of, with_layer

pytestmark = quietly
QUICK = {"model": "gaussian", "jobs": 1, "progress": False, "max_draws": 60}


def search(counts, sheet=None, *terms, **options):
    return tk.lineages(counts, sheet, terms, progress=False, jobs=1, **options)


@pytest.fixture(scope="module", params=["additive", "euclidean"])
def model(request):
    """A fit of three lineages and a term."""
    (counts, sheet, _), rng = admixed(0, 3, size=12, n_loci=600), np.random.default_rng(1)
    study = tk.prepare(counts, sheet.assign(z=rng.random(12)), [tk.column_term("z")])
    return fit_model(study, Settings(model="gaussian", covariance=request.param, lineages=3))


def test_the_likelihood_is_that_of_normal_contrasts_within_lineages(model):
    problem = model.fitted.problem
    at, w = Evaluation(problem, 0.9 * model.fitted.mode.position), problem.admixture.shares
    given, values = problem.layout.split(at.position), problem.parameters(at.position)
    h = np.tensordot(np.r_[values["alpha_D"], values["alpha_E"]], problem.covariance.distances, 1)
    spatial = np.exp(-(h ** (values["alpha_2"] / problem.covariance.power))) * at.spatial.sill
    scaled = w * np.exp(given["log_strengths"] / 2)
    overlap = (
        given["in_common"] * np.outer(*[scaled.sum(axis=1)] * 2)
        + (1 - given["in_common"]) * scaled @ scaled.T
    )
    contrasts = null_space(w.T).T
    sigma = contrasts @ (overlap * spatial + np.diag(at.nugget.matrix)) @ contrasts.T
    loci = np.linalg.cholesky(contrasts @ problem.scatter @ contrasts.T).T * np.sqrt(9)
    assert at.value == pytest.approx(
        multivariate_normal(cov=sigma).logpdf(loci).mean() + 4.5 * np.log(2 * np.pi)
    )


def test_the_gradient_and_information_match_finite_differences(model):
    problem, position = model.fitted.mode.problem, 0.9 * model.fitted.mode.position
    expected = twin.jacobian(lambda x: Estimate(problem, x).log_density, position, 1e-8)
    here = Estimate(problem, position)
    assert here.gradient == pytest.approx(expected, rel=1e-4, abs=1e-2)
    slopes = twin.jacobian(lambda x: Evaluation(problem, x).within, position, 1e-7)
    halves = here.at.precision @ np.moveaxis(slopes, -1, 0)
    assert here.at.information == pytest.approx(
        np.einsum("aij,bji->ab", halves, halves) / 2, rel=1e-4, abs=1e-6
    )


@pytest.mark.parametrize("n_lineages", [1, 3])
def test_a_prediction_at_a_left_out_site_is_the_one_that_the_fit_statistic_uses(model, n_lineages):
    study = model.study
    fitted = fit_model(study, replace(model.settings, lineages=n_lineages)).fitted
    distances = np.array([each.matrix for each in (study.distance, *study.terms)])
    covariances, contrasts = fitted.covariance_with(distances), np.eye(12)
    for k, known in enumerate(~np.eye(12, dtype=bool)):
        contrasts[k] -= fitted.prediction_weights(covariances[[k]], known)[0]
    errors = np.einsum("ki,ij,kj->k", contrasts, fitted.problem.scatter, contrasts)
    assert errors == pytest.approx(left_out_errors(fitted.mode.at.whole[0], fitted.problem.scatter))


def test_new_places_are_predicted_better_than_by_their_nearest_sites():
    counts, sheet, _ = admixed(0, size=50)
    known, places = counts.populations[:40], sheet[["x_km", "y_km"]].to_numpy()
    fitted = fit_model(tk.prepare(counts.select(known), sheet), Settings(model="gaussian")).fitted
    order = [counts.populations.index(name) for name in fitted.summary.populations]
    km, frequencies = cdist(places[40:], places[order]), counts.allele_counts / counts.sample_sizes
    predicted = fitted.prediction_weights(fitted.covariance_with(km[None])) @ frequencies[order]
    ours, nearest = (
        ((x - frequencies[40:]) ** 2).mean(axis=1) for x in (predicted, frequencies[order][km.argmin(axis=1)])
    )
    assert fitted.n_lineages == 2 and (ours < nearest).all()


@pytest.mark.parametrize(("n_lineages", "missing"), [(1, 0), (2, 0), (3, 0), (2, 0.3)])
def test_it_finds_the_number_and_the_shares(n_lineages, missing):
    counts, sheet, shares = admixed(n_lineages, n_lineages, missing=missing)
    found = search(counts, sheet)
    assert found.n_lineages == n_lineages == found.evidence.query("best")["n_lineages"].item()
    errors, table = against_truth(found, shares), found.ancestry.set_index("population")
    assert errors["rmse"] < 0.06 and errors["held"] >= 0.95 and errors["width"] < 0.35
    assert table.sum(axis=1).to_numpy() == pytest.approx(1, abs=1e-5) and table.sum().is_monotonic_decreasing


@given(st.integers(0, 999), st.integers(1, 4), st.sampled_from([30, 300]), st.sampled_from([0, 0.6]))
@settings(max_examples=12)
def test_a_further_lineage_never_fits_worse(seed, n_lineages, n_loci, missing):
    evidence = search(*admixed(seed, n_lineages, 20, n_loci, missing=missing)[:2]).evidence
    assert (
        evidence["misfit"].is_monotonic_decreasing and (evidence["log_likelihood"].diff()[1:] > -1e-6).all()
    )


@pytest.mark.parametrize(("n_species", "within"), [(2, 0), (3, 0.3)])
def test_species_that_live_side_by_side_are_told_apart(n_species, within):
    rng, (counts, sheet, _) = np.random.default_rng(0), admixed(0, size=18, n_loci=400)
    species = np.arange(18) % n_species
    logits = rng.choice([-30, 30], (n_species, 400)) if not within else rng.normal(0, 3, (n_species, 400))
    frequencies = expit(logits[species] + rng.normal(0, within, (18, 400)))
    counts = replace(counts, allele_counts=rng.binomial(20, frequencies))
    found = search(counts, sheet.assign(z=rng.random(18)), tk.column_term("z"))
    assert found.n_lineages == n_species and against_truth(found, np.eye(n_species)[species])["rmse"] < 0.03


def test_a_species_that_was_typed_at_few_loci_is_found(tmp_path):
    rng, species = np.random.default_rng(0), np.repeat([0, 1, 2], [28, 12, 5])
    alleles = np.array(
        [[rng.choice(12, (10, 2), p=p) for p in row] for row in rng.dirichlet([0.3] * 12, (3, 10))[species]]
    )
    calls = 100 + 2 * alleles.swapaxes(1, 2).reshape(450, 20)
    calls[species.repeat(10) == 2, 6:] = 0
    table = pd.DataFrame(calls, columns=[f"L{j}_{x}" for j in range(10) for x in "ab"])
    sites = admixed(0, size=45)[1].rename(columns={"x_km": "x", "y_km": "y"})
    table = sites.loc[sites.index.repeat(10)].reset_index(drop=True).join(table).rename_axis("id")
    table.rename(index="s{}".format).to_csv(path := tmp_path / "g.csv")
    found = tk.lineages(path, planar_unit="km", progress=False)
    assert found.n_lineages == 3


@pytest.mark.slow
def test_the_amphipods_have_their_three_species(shared_data):
    path = shared_data / "amphipods" / "Gammarus_all_microsat_data_Rhein_2018.txt"
    found = tk.lineages(path, crs="EPSG:21781", progress=False)
    species = (
        pd.read_csv(path, sep="\t", encoding="cp1252")
        .groupby("population")["species"]
        .agg(lambda x: x.mode()[0])
    )
    table = pd.crosstab(found.populations["lineage"], species[found.populations["population"]].to_numpy(str))
    assert found.n_lineages >= 3 and table.idxmax().nunique() == 3


def test_the_seed_fixes_the_answer_and_the_order_of_sites_does_not_matter():
    counts, sheet, _ = admixed(4, size=14)
    first, again = search(counts, sheet, seed=3), search(counts, sheet, seed="3")
    pd.testing.assert_frame_equal(first.intervals, again.intervals, check_exact=True)
    turned = search(counts.select(counts.populations[::-1]), sheet[::-1]).ancestry.set_index("population")
    assert np.abs(turned - first.ancestry.set_index("population")).max(axis=None) < 0.02


def test_a_search_on_some_sites_gives_all_their_shares_and_drift(monkeypatch):
    counts, sheet, shares = admixed(5, size=40)
    whole = search(counts, sheet, lineages=2)
    monkeypatch.setattr("terrakin.ancestry.search.MOST_SEARCHED", 22)
    part = search(counts, sheet)
    assert against_truth(part, shares)["rmse"] < 0.06
    assert (
        np.abs(part.populations["F_k_within_lineages"] - whole.populations["F_k_within_lineages"]).max()
        < 0.01
    )


def test_a_number_that_is_asked_for_is_used_or_refused():
    counts, sheet, _ = admixed(1, 1, size=10)
    found = search(counts, sheet, lineages=3)
    assert list(found.ancestry) == ["population", "lineage_1", "lineage_2", "lineage_3"]
    assert "You asked for 3 lineages, but the data support 1." in [note.text for note in found.notes]
    for wanted, cause in ((6, "too many for 10 sites"), (0, "from 1 up"), (13, "at most 12")):
        for verb in (tk.lineages, tk.fit):
            with pytest.raises(tk.InputError, match=cause):
                verb(counts, sheet, lineages=wanted)


def test_a_barrier_in_the_model_is_not_taken_for_lineages():
    counts, sheet, shares = admixed(2, size=60)
    pure = sheet[np.abs(shares[:, 0] - 0.5) > 0.49].assign(side=lambda x: np.where(x["x_km"] < 250, "w", "e"))
    bare = search(counts := counts.select(pure["population"]), pure)
    assert bare.n_lineages == 2 and any("column side" in note.text for note in bare.notes)
    assert search(counts, pure, tk.category_term("side")).n_lineages == 1


@pytest.mark.slow
def test_a_run_names_lineages_and_does_not_support_a_term_that_only_follows_them(tmp_path):
    counts, sheet, shares = admixed(6)
    sheet["z"] = 4 * shares[:, 0] + np.random.default_rng(0).standard_normal(len(sheet)) / 2
    fitted = tk.fit(counts, sheet, [tk.column_term("z")], **QUICK)
    (row,) = (result := tk.compare(fitted, progress=False)).comparison.to_dict("records")
    assert 0.05 < row["decoy_p"] == row["decoy_p_within_lineages"] and not row["supported"]
    assert "indistinguishable from the lineages' history" in row["verdict"] and "indistinguishable" in repr(
        result
    )
    assert any("belong to 2 lineages" in note.text for note in result.notes)
    assert result.populations["F_k_within_lineages"].between(0, 0.01).all()
    result.save(tmp_path)
    assert json.loads((tmp_path / "summary.json").read_text())["n_lineages"] == 2
    pd.testing.assert_frame_equal(tk.load(tmp_path).ancestry, search(fitted.study).ancestry)
    assert len(pd.read_csv(tmp_path / "ancestry.csv")) == len(sheet)
    alone = tk.compare(tk.fit(fitted.study, lineages=1, **QUICK), progress=False)
    assert alone.ancestry is None and alone.comparison["decoy_p_within_lineages"].isna().all()
    assert alone.comparison["decoy_p"].item() <= 0.05


@pytest.mark.slow
def test_a_layer_or_split_that_only_marks_where_lineages_meet_is_not_supported():
    counts, sheet, shares = admixed(0, size=30)
    study = tk.prepare(
        tk.GenotypeSummary.of(counts), sheet.assign(side=shares[:, 0] > 0.5), by={"geographic": "side"}
    )
    zone = with_layer(study, places_of(study), lambda x: np.exp(-(((x[:, 0] - 250) / 40) ** 2)))
    for made in (study, zone):
        (row,) = tk.compare(tk.fit(made, **QUICK), progress=False).comparison.to_dict("records")
        assert not row["supported"] and row["decoy_p"] == row["decoy_p_within_lineages"]


@pytest.mark.slow
def test_effects_within_lineages_are_unbiased_and_their_intervals_hold():
    rows = [
        _one("gaussian", n, is_admixed, index, 0)
        for n in (2, 3, 4)
        for is_admixed in (0, 1)
        for index in range(3)
    ]
    table = pd.DataFrame(rows)
    logs = np.log(table["estimate"] / TRUTH)
    assert abs(logs.mean()) < 3 * logs.sem() < 0.2 and table["one"].median() < TRUTH / 2
    assert ((table["low"] > TRUTH) | (table["high"] < TRUTH)).sum() <= binom.isf(0.01, len(table), 0.05)


@pytest.mark.parametrize("name", ["gaussian", "beta-binomial"])
@pytest.mark.slow
def test_a_run_quotes_one_effect_and_goes_on_within_its_lineages(name, tmp_path):
    inputs = simulate(np.random.default_rng(0), 2, False, 20)
    options = QUICK | {"model": name, "chains": 1, "max_draws": 40}
    first = tk.fit(*inputs, out=tmp_path, **options)
    result = tk.resume(tmp_path, jobs=1, progress=False)
    xr.testing.assert_identical(result.posterior, tk.fit(*inputs, **options | {"max_draws": 80}).posterior)
    (effect,) = result.effects.to_dict("records")
    assert effect["robust_low"] < TRUTH < effect["robust_high"] and first.n_lineages == 2
    assert effect["km_per_unit_low"] < effect["gaussian_km_per_unit"] < effect["km_per_unit_high"]
    assert effect["km_per_unit"] == effect["km_per_unit_within_lineages"] and "or about" not in repr(result)
    alone = tk.fit_mode(*inputs, lineages=1).effects["km_per_unit"].item()
    assert effect["km_per_unit_one_lineage"] == pytest.approx(alone, rel=0.02)
    assert result.pairs["misfit"].abs().mean() < 0.2 * result.pairs["fst_observed"].mean()


def test_the_simulations_of_construct_are_recovered(shared_data):
    one, two = (search(*real_data.read(name, shared_data)[:2]) for name in ("one", "two"))
    truth = (
        pd.read_csv(shared_data / "lineages/two/truth.csv", index_col=0)
        .loc[two.ancestry["population"]]
        .iloc[:, 0]
    )
    assert (one.n_lineages, two.n_lineages) == (1, 2)
    assert against_truth(two, np.column_stack((truth, 1 - truth)))["rmse"] < 0.05


@pytest.mark.slow
def test_the_lattice_coalescent_agrees_with_msprime():
    msprime, count, rng = pytest.importorskip("msprime"), 3000, np.random.default_rng(0)
    moves, demes = histories.lattice((3, 1))[1], np.array([0, 0, 2, 3])
    rates = np.where(moves + np.arange(3)[:, None] == 1, 0.2, 0.5)
    ours = np.array(
        [
            histories.carriers(demes, moves, rates, np.array([1.0, 3, 2]), np.array([[4.0, 1, 0]]), rng)
            for _ in range(count)
        ]
    )
    model = msprime.Demography.isolated_model([1, 3, 2] * 2)
    for k in (0, 1, 3, 4):
        model.set_symmetric_migration_rate([k, k + 1], (0.2, 0.5)[k % 3])
    for k in range(3):
        model.add_mass_migration(4, source=3 + k, dest=k, proportion=1)
    sets = [msprime.SampleSet(1, int(k), ploidy=1) for k in demes]
    trees = msprime.sim_ancestry(sets, demography=model, num_replicates=count, random_seed=1)
    theirs = np.array(
        [[2 * x.tmrca(0, j) / x.total_branch_length for j in (1, 2, 3)] for x in (t.first() for t in trees)]
    )
    differ = ours[:, :1] != ours[:, 1:]
    assert (
        np.abs(differ.mean(axis=0) - theirs.mean(axis=0))
        < 4 * np.sqrt((differ.var(axis=0) + theirs.var(axis=0)) / count)
    ).all()
