import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import terrakin as tk
from terrakin.analysis.checks import run_checks, with_checks
from terrakin.analysis.comparison import is_supported
from terrakin.gaussian.decoys import family_wise
from terrakin.gaussian.influence import influence
from terrakin.gaussian.mode import Estimate
from terrakin.gaussian.moments import centre
from terrakin.gaussian.random_maps import MapMaker
from terrakin.gaussian.scores import Scorer
from terrakin.model.likelihood import BayesFactor, Evidence
from terrakin.presentation.findings import findings
from tests import twin as exact
from tests.gaussian import twin
from tests.output.test_store import SAVED
from verification.harness import decoy_tests, differences
from verification.maps import invent

QUIET = {"model": "gaussian", "jobs": 1, "progress": False, "max_draws": 100}
PLACES = np.random.default_rng(0).random((24, 2))
DISTANCE = cdist(PLACES, PLACES)


def counts_under(matrices, alphas, seed, n_loci=2000):
    sizes = np.full((len(matrices[0]), n_loci), 20)
    counts = exact.draw_data(matrices, (1, 1, 1, np.array(alphas), ()), sizes, np.random.default_rng(seed))[1]
    return tk.AlleleCounts([f"p{k}" for k in range(len(sizes))], range(n_loci), counts, sizes)


def fit(counts, places=PLACES, lineages=None, **terms):
    names = list(counts.populations)
    sheet = pd.DataFrame({"population": names, "longitude": places[:, 0], "latitude": places[:, 1]})
    terms = [tk.matrix_term(name, pd.DataFrame(matrix, names, names)) for name, matrix in terms.items()]
    return tk.fit(counts, sheet, terms, lineages=lineages, **QUIET)


@pytest.mark.parametrize("kind", ["smooth", "barrier", "patchwork", "path"])
@pytest.mark.parametrize("form", ["additive", "euclidean"])
def test_a_real_effect_of_any_kind_beats_its_decoys(kind, form):
    term = invent(kind, PLACES, np.random.default_rng(1))
    mode = twin.fitted(counts_under([DISTANCE, term], (0.1, 0.2), 1), [DISTANCE, term], form=form).mode
    (test,) = decoy_tests(mode, np.random.default_rng(0))
    assert test.p <= 0.05 and len(test.scores) == 1000


@pytest.mark.slow
def test_maps_that_only_soak_up_misfit_are_rarely_supported():
    rng = np.random.default_rng(2)
    hidden = [invent("smooth", PLACES, rng) for _ in range(4)]
    counts, found = counts_under([DISTANCE, *hidden], [0.02] + [0.05] * 4, 2, 20_000), []
    for kind in ["smooth", "barrier", "patchwork"] * 16:
        mode = twin.fitted(counts, [DISTANCE, invent(kind, PLACES, rng)]).mode
        gain = mode.problem.n_loci * (mode.at.value - mode.without_term(1).at.value)
        found.append((gain > 9, decoy_tests(mode, rng)[0].p <= 0.05))
    by_loci, by_decoys = np.sum(found, axis=0)
    assert by_decoys <= stats.binom.isf(0.005, len(found), 0.05) < by_loci


def test_shuffled_maps_keep_the_spectrum_and_moved_ones_the_values():
    term = invent("patchwork", PLACES, np.random.default_rng(3))
    maker = MapMaker(np.stack((DISTANCE, term)), 20, np.random.default_rng(0))
    (shuffled, _), (moved, _) = next(maker.shuffled(1)), next(maker.moved(1))
    basis = np.linalg.eigh(centre(DISTANCE))[1]
    spectra = [np.diag(basis.T @ centre(matrix**2) @ basis) for matrix in (term, *shuffled)]
    np.testing.assert_allclose(spectra, [spectra[0]] * 21, atol=1e-7)
    assert set(np.unique(moved)) == {0, 1}
    assert not any(np.allclose(matrix, term) for matrix in (*shuffled, *moved))


def test_drawn_maps_have_the_terms_classes_or_its_contrast_in_cost():
    classes, path = (invent(kind, PLACES, np.random.default_rng(3)) for kind in ("patchwork", "path"))
    maker = MapMaker(
        np.stack((DISTANCE, classes, path, differences(PLACES[:, 0]))), 20, np.random.default_rng(0)
    )
    assert [len(maker.kinds(term)) for term in (1, 2, 3)] == [3, 3, 2]
    (regions, _), (routes, _) = next(maker.kinds(1)[2]), next(maker.kinds(2)[2])
    assert {len(np.unique(x, axis=0)) for x in regions} == {len(np.unique(classes, axis=0))}
    contrasts = [np.log(x[path > 0] / DISTANCE[path > 0]).std() for x in (path, *routes)]
    np.testing.assert_allclose(contrasts, contrasts[0], rtol=0.02)
    np.testing.assert_allclose(routes, routes.swapaxes(1, 2))


def test_a_term_that_follows_a_real_one_is_judged_beside_it():
    rng = np.random.default_rng(4)
    values = rng.standard_normal(len(PLACES))
    matrices = [DISTANCE, differences(values), differences(values + 0.4 * rng.standard_normal(len(values)))]
    counts = counts_under(matrices[:2], (0.1, 0.1), 4)
    (alone,) = decoy_tests(twin.fitted(counts, matrices[::2]).mode, rng)
    real, follower = tests = decoy_tests(twin.fitted(counts, matrices).mode, rng)
    assert max(alone.p, real.p) <= 0.05 < follower.p
    assert real.p <= family_wise(tests)[0] <= 2 * real.p + 0.001
    assert follower.p <= family_wise(tests)[1] <= 1


def test_the_rule_needs_the_decoys_too():
    strong = Evidence(100, 10, BayesFactor(55, 0.1, False))
    assert [is_supported(strong, p) for p in (0.05, 0.051, np.nan)] == [True, False, False]
    assert not is_supported(replace(strong, score_gain=5), 0.001)


def test_a_design_too_small_to_reach_significance_says_so():
    term = differences([0, 0, 1, 1, 1])
    result = fit(counts_under([DISTANCE[:5, :5], term], (0.1, 0.5), 5), PLACES[:5], side=term)
    row = tk.compare(result, progress=False).comparison.iloc[0]
    assert row["log10_bayes_factor"] > 2 and not row["supported"]
    assert "for any test to reach p = 0.05" in row["verdict"] and "too few sites to tell" in repr(result)


def test_influence_is_the_estimate_without_each_site():
    # With this many sites, most are not refitted.
    counts, matrices = twin.data(6, size=90, n_loci=3000, alphas=(0.2, 0.1))
    mode = twin.fitted(counts, matrices).mode
    logs = np.log(influence(mode)[:, 0])
    order = np.argsort(-np.abs(logs))
    for k in order[[0, 1, 25, 30]]:
        keep = np.arange(90) != k
        rest = counts.select(np.array(counts.populations)[keep])
        afresh = twin.fitted(rest, [matrix[np.ix_(keep, keep)] for matrix in matrices]).mode
        assert logs[k] == pytest.approx(np.log(afresh.effects / mode.effects)[0], rel=0.3, abs=5e-4)


@pytest.mark.slow
def test_an_effect_that_rests_on_one_site_is_named():
    true = PLACES[:, 0] > 0.5
    wrong = true ^ (np.arange(len(true)) == 7)
    counts = counts_under([DISTANCE, differences(true)], (0.1, 0.2), 7)
    assert "rests on" not in " ".join(note.text for note in fit(counts, side=differences(true)).notes)
    # A search would find the true sides as lineages, and leave nothing to the term.
    result = fit(counts, lineages=1, side=differences(wrong))
    effect, factors = result.effects.iloc[0], result.populations.set_index("population")["influence_side"]
    assert effect["most_influential_site"] == factors.idxmax() == "p7"
    assert effect["without_one_site_high"] == pytest.approx(effect["km_per_unit"] * factors["p7"])
    assert any("rests on single sites" in note.text and "without p7" in note.text for note in result.notes)


@pytest.mark.slow
def test_a_second_lineage_is_a_warning_that_names_its_sites(tmp_path):
    other = np.isin(np.arange(len(PLACES)), [1, 5, 9, 14, 20])
    with pytest.warns(tk.TerrakinWarning, match="Lineage 2 is the main one at 5 sites"):
        result = fit(counts_under([DISTANCE, differences(other)], (0.01, 1.0), 8))
    assert (result.ancestry["lineage_2"] > 0.5).tolist() == other.tolist()
    result.save(tmp_path)
    assert any(
        "2 lineages" in text for text in json.loads((tmp_path / "summary.json").read_text())["warnings"]
    )


def test_a_count_model_reports_the_gaussian_estimate_and_a_bad_disagreement(quick_result):
    assert "In the Gaussian model" in findings(quick_result)[0].details[0]
    n_passing = int((quick_result.effects["decoy_p"] <= 0.05).sum())
    assert n_passing, "only an effect that beats its decoys is worth this warning"
    estimate = quick_result.effects["gaussian_km_per_unit"]
    for factor, n_warnings in ((1.5, 0), (3, n_passing)):
        ends = {
            f"km_per_unit{end}": factor * x * estimate for end, x in (("", 1), ("_low", 0.9), ("_high", 1.1))
        }
        moved = replace(quick_result, effects=quick_result.effects.assign(**ends), notes=())
        notes = with_checks(moved, run_checks(moved._model)).notes
        assert sum("The models disagree" in note.text for note in notes) == n_warnings


@pytest.mark.slow
def test_a_verdict_of_the_first_release_is_marked_and_can_be_made_again():
    old = tk.load(SAVED)
    assert "those of release 0.1" in repr(old)
    new = tk.compare(old, jobs=1, progress=False)
    assert "those of release 0.1" not in repr(new)
    assert new.comparison["decoy_p"].notna().tolist() == [True, True, False]
    pd.testing.assert_frame_equal(new.effects[old.effects.columns], old.effects)
    assert new.effects["most_influential_site"].isin(old.populations["population"]).all()


@pytest.mark.slow
def test_with_many_sites_a_terms_score_is_exact_and_its_decoys_keep_their_spread(monkeypatch):
    counts, matrices = twin.data(0, size=210, n_loci=600, alphas=(0.2, 0.0), alleles=2)
    null = twin.fitted(counts, matrices).mode.without_term(1)
    maps = np.concatenate(
        [x for x, _ in MapMaker(np.array(matrices), 200, np.random.default_rng(0)).shuffled(1)]
    )
    quick = Scorer(null)
    monkeypatch.setattr("terrakin.runtime.threads.LARGE", 999)
    exact = Scorer(Estimate(null.problem, null.position))
    assert exact._vectors is None and quick._vectors is not None
    pairs = maps.reshape(-1, 2, *maps.shape[1:])
    for score, given in ((Scorer.__call__, maps), (Scorer.jointly, pairs)):
        right = score(exact, given)
        np.testing.assert_allclose(score(quick, given[:4], roughly=False), right[:4], atol=1e-3)
        # These maps are rough, which is the hardest case.
        logs = np.log(score(quick, given) / right)
        assert logs.std() < 0.12 and abs(logs.mean()) < 0.01 + 3 * logs.std() / np.sqrt(len(logs))
    for roughly in (True, False):
        assert quick(null.problem.covariance.distances[:1], roughly=roughly) == 0
