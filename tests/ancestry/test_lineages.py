"""The model of lineages, the choice of their number, and the test within them."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import helmert
from scipy.spatial.distance import cdist
from scipy.special import expit
from scipy.stats import multivariate_normal

import terrakin as tk
from terrakin.analysis.assembly import Model
from terrakin.ancestry import choice
from terrakin.ancestry.model import Fit, log_posterior, one_lineage
from terrakin.model.settings import Settings
from tests.ancestry.studies import admixed
from tests.genotypes.files import quietly
from verification import histories, real_data
from verification.lineages import against_truth

pytestmark = quietly
QUICK = {"model": "gaussian", "jobs": 1, "progress": False, "max_draws": 60}


def search(counts, sheet=None, *terms, **options):
    return tk.lineages(counts, sheet, terms, progress=False, jobs=1, **options)


@pytest.fixture(scope="module", params=["additive", "euclidean"])
def somewhere(request):
    """A fit of three lineages and a term, far from its mode."""
    (counts, sheet, _), rng = admixed(0, size=9, n_loci=300), np.random.default_rng(1)
    study = tk.prepare(counts, sheet.assign(z=rng.random(9)), [tk.column_term("z")])
    mode = Model.of(study, Settings(model="gaussian", covariance=request.param)).limit.mode
    data, at = one_lineage(mode, np.arange(9))
    values = {
        "log_slopes": rng.normal(-4, 1, 3),
        "drifts": rng.random(3) / 9,
        "weights": 0.1 + rng.random((9, 3)),
    }
    return Fit(
        data,
        replace(at, decay=np.array([-1, 0.8]), effects=np.array([0.4]), common=np.array([0.01]), **values),
    )


def test_the_likelihood_is_that_of_normal_contrasts(somewhere):
    data, at, w = somewhere.data, somewhere.at, somewhere.shares
    h = ((data.distances[0] + 0.4 * data.distances[1]) / 1.4) ** (1 / data.power)
    correlation, per_slope = np.exp(-np.exp(-1) * h**0.8), 1 + np.e
    sigma = np.diag(data.sampling + at.nuggets) + 0.01 * per_slope * correlation
    for g in range(3):
        sigma += np.outer(w[:, g], w[:, g]) * (
            np.exp(at.log_slopes[g]) * per_slope * correlation + at.drifts[g]
        )
    contrasts = helmert(9)
    loci = np.linalg.cholesky(contrasts @ data.scatter @ contrasts.T).T * np.sqrt(8)
    plain = multivariate_normal(cov=contrasts @ sigma @ contrasts.T).logpdf(loci).mean()
    assert somewhere.value == pytest.approx(plain + 4 * np.log(2 * np.pi))


def test_the_gradient_and_information_match_finite_differences(somewhere):
    def at(flat):
        return Fit(somewhere.data, somewhere.at.like(flat))

    flat = somewhere.at.flat()
    pairs = [(at(flat + step), at(flat - step)) for step in 1e-6 * np.eye(len(flat))]
    slopes = [(log_posterior(up)[0] - log_posterior(down)[0]) / 2e-6 for up, down in pairs]
    assert log_posterior(somewhere)[1] == pytest.approx(slopes, rel=1e-4, abs=1e-4)
    halves = np.array([somewhere.precision @ (up.sigma - down.sigma) / 2e-6 for up, down in pairs])
    # It is used where each site's weights add up to 1.
    scaled = replace(
        somewhere.information(),
        weights=somewhere.information().weights / somewhere.at.weights.sum(axis=1, keepdims=True) ** 2,
    )
    assert scaled.flat() == pytest.approx(np.einsum("nij,nji->n", halves, halves) / 2, rel=1e-4)


@pytest.mark.parametrize(("n_lineages", "missing"), [(1, 0), (2, 0), (3, 0), (2, 0.3)])
def test_it_finds_the_number_and_the_shares(n_lineages, missing):
    counts, sheet, shares = admixed(n_lineages, n_lineages, missing=missing)
    found = search(counts, sheet)
    assert found.n_lineages == n_lineages == found.evidence.query("best")["n_lineages"].item()
    errors, table = against_truth(found, shares), found.ancestry.set_index("population")
    assert errors["rmse"] < 0.06 and errors["held"] > 0.8 and errors["width"] < 0.35
    assert table.sum(axis=1).to_numpy() == pytest.approx(1, abs=1e-5) and table.sum().is_monotonic_decreasing


def test_the_seed_fixes_the_answer_and_the_order_of_sites_does_not_matter():
    counts, sheet, _ = admixed(4, size=14)
    first, again = search(counts, sheet, seed=3), search(counts, sheet, seed="3")
    pd.testing.assert_frame_equal(first.intervals, again.intervals, check_exact=True)
    turned = search(counts.select(counts.populations[::-1]), sheet[::-1]).ancestry.set_index("population")
    assert np.abs(turned - first.ancestry.set_index("population")).max(axis=None) < 0.02


def test_sites_that_are_not_fitted_get_their_shares_and_drift_from_the_rest(monkeypatch):
    counts, sheet, shares = admixed(5, size=40)
    whole = search(counts, sheet, lineages=2)
    monkeypatch.setattr(choice, "MOST_FITTED", 22)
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


def test_a_run_names_lineages_and_does_not_support_a_term_that_only_follows_them(tmp_path):
    counts, sheet, shares = admixed(6)
    sheet["z"] = 4 * shares[:, 0] + np.random.default_rng(0).standard_normal(len(sheet)) / 2
    fitted = tk.fit(counts, sheet, [tk.column_term("z")], **QUICK)
    (row,) = (result := tk.compare(fitted, progress=False)).comparison.to_dict("records")
    assert row["decoy_p"] <= 0.05 < row["decoy_p_within_lineages"] and not row["supported"]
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


@pytest.mark.parametrize("seed", [20, 21])
def test_the_interval_holds_an_effect_that_a_split_of_lineages_shrinks(seed):
    rng, names = np.random.default_rng(seed), [f"p{k}" for k in range(40)]
    places, z = rng.random((40, 2)) * 600, rng.standard_normal(40)
    sigma = 0.5 * np.exp(-(cdist(places, places) + 50 * np.abs(z[:, None] - z)) / 3000) + 0.01 * np.eye(40)
    logits = rng.normal(0, 0.8, 3000) + np.linalg.cholesky(sigma) @ rng.standard_normal((40, 3000))
    logits += np.outer(np.sign(places[:, 0] - 300), rng.normal(0, 0.3, 3000))
    sizes = np.full(logits.shape, 12)
    counts = tk.AlleleCounts(names, range(3000), rng.binomial(sizes, expit(logits)), sizes)
    sheet = pd.DataFrame(places, columns=["x_km", "y_km"]).assign(population=names, z=z)
    result = tk.fit(counts, sheet, [tk.column_term("z")], model="gaussian", jobs=1, progress=False)
    effect = result.effects.iloc[0]
    # Over ten other seeds, the estimate within lineages had a standard deviation of 4.
    assert effect["km_per_unit_within_lineages"] == pytest.approx(50, abs=14)
    assert effect["km_per_unit_high"] < 50 < effect["robust_high"]


def test_the_simulations_of_construct_are_recovered(shared_data):
    one, two = (search(*real_data.read(name, shared_data)[:2]) for name in ("one", "two"))
    truth = (
        pd.read_csv(shared_data / "lineages/two/truth.csv", index_col=0)
        .loc[two.ancestry["population"]]
        .iloc[:, 0]
    )
    assert (one.n_lineages, two.n_lineages) == (1, 2)
    assert against_truth(two, np.column_stack((truth, 1 - truth)))["rmse"] < 0.05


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
