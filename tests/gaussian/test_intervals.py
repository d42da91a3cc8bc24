"""Intervals that allow for misfit, sampling noise, and the measures of fit."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import cdist

import terrakin as tk
from terrakin.analysis.checks import check_hypotheses
from terrakin.assembly import Model
from terrakin.gaussian import goodness
from terrakin.gaussian.components import SamplingNoise
from terrakin.gaussian.decoys import DecoyTest
from terrakin.gaussian.intervals import agreeing
from terrakin.gaussian.mode import Estimate
from terrakin.gaussian.sampler import Chain
from terrakin.model.convergence import diagnose
from terrakin.model.covariance import pair_spread
from terrakin.model.settings import Settings
from tests import twin as exact
from tests.gaussian import twin
from verification.coverage import under_model
from verification.harness import bare_study, default_model, geometry
from verification.maps import invent
from verification.planting import plant, with_distance

GAUSSIAN = Settings(model="gaussian")


def checked(study):
    checks = check_hypotheses(Model.of(study, GAUSSIAN), 0)
    j = checks.fitted.mode.problem.layout["effects"].stop - 1
    spreads, (test,) = checks.fitted.mode.problem.covariance.spreads, checks.tests.values()
    posterior = np.expm1(
        checks.fitted.mode.position[j]
        + 1.96 * np.sqrt(checks.fitted.mode.covariance[j, j]) * np.array([-1, 1])
    )
    return checks.intervals()[:, 0] * spreads[1] / spreads[0], posterior, test.p


@pytest.mark.slow
def test_intervals_hold_effects_planted_in_data_that_the_model_fits_badly():
    rng = np.random.default_rng(1)
    places, sizes = rng.random((24, 2)), np.full((24, 20_000), 20)
    matrices = [cdist(places, places), *(invent("smooth", places, rng) for _ in range(4))]
    counts = exact.draw_data(matrices, (1, 1, 0.8, np.full(5, 0.04), np.full(24, 0.01)), sizes, rng)[1]
    study = bare_study(counts, sizes, matrices[:1])
    study = replace(study, counts=tk.GenotypeSummary.of(study.counts))
    mode, misses = Model.of(study, GAUSSIAN).fitted.mode, []
    for truth, kind in [(size, kind) for size in (0, 0.3, 1) for kind in ("smooth", "rough", "barrier")] * 4:
        term = invent(kind, places, rng)
        made = bare_study(counts[:, :1], 20, [matrices[0], term])
        planted = plant(study.counts, mode, with_distance(mode, truth * term / pair_spread(term)))
        robust, posterior, p = checked(replace(made, counts=planted))
        assert (robust[0] == 0) == (p > 0.05)
        misses.append([not low <= truth <= high for low, high in (robust, posterior)])
    robust, posterior = np.sum(misses, axis=0)
    assert robust <= stats.binom.isf(0.005, len(misses), 0.05) < posterior


@pytest.mark.slow
def test_under_the_model_the_interval_is_little_wider_than_the_posteriors():
    widths = []
    for seed in range(12):
        counts, sizes, matrices, *_ = under_model("ordinary", np.random.default_rng(seed))
        robust, posterior, _ = checked(bare_study(counts, sizes, matrices))
        widths.append(np.log(np.ptp(robust) / np.ptp(posterior)))
    assert min(widths) > -0.05 and np.mean(widths) - 2.5 * stats.sem(widths) < np.log(1.5)


@given(st.floats(-5, 5), st.floats(0.01, 5), st.floats(0.01, 5), st.sampled_from([0, 1]), st.booleans())
def test_an_interval_agrees_with_its_test_and_keeps_its_estimate(shift, below, above, no_effect, beats):
    estimate = np.array([no_effect + (shift if abs(shift) > 1e-3 else 1)])
    (low,), (high,) = agreeing(
        np.array((estimate - below, estimate + above)), estimate, no_effect, beats_decoys=beats
    )
    assert low <= estimate[0] <= high
    assert (low <= no_effect <= high) != beats


def test_the_hardest_kind_of_decoy_has_the_largest_p():
    few, many = DecoyTest.of(np.repeat([9.0, 0], [10, 90])), DecoyTest.of(np.r_[50, np.arange(99.0)])
    assert (few.least_p, few.p, many.p) == (0.5, 0.5, 0.5)
    few = DecoyTest(few.scores, 0.1, few.maps)
    assert few.p == 0.1 and DecoyTest.hardest([few, many]) is many


@pytest.mark.parametrize("design", ["one haploid a site", "one selfer a site", "one partial selfer a site"])
def test_one_inbred_individual_a_site_gets_sampling_noise_and_the_true_effect(design):
    counts, sizes, matrices, truth, _ = under_model(design, np.random.default_rng(0), n_loci=10_000)
    mode = default_model(counts, sizes, matrices, "gaussian").fitted.mode
    (noise,), error = mode.problem.others, np.sqrt(mode.covariance_of("effects").item()) * mode.log_slopes[3]
    assert isinstance(noise, SamplingNoise)
    assert abs(np.log(mode.effects[0] / truth)) < 3 * error < np.log(2.5)
    position = 0.98 * mode.position
    expected = twin.jacobian(lambda x: Estimate(mode.problem, x).log_density, position, 1e-7)
    np.testing.assert_allclose(Estimate(mode.problem, position).gradient, expected, rtol=1e-3, atol=0.05)


def test_outbred_individuals_get_no_sampling_noise():
    counts, sizes, matrices, *_ = under_model("one diploid a site", np.random.default_rng(0))
    assert default_model(counts, sizes, matrices, "gaussian").fitted.problem.others == ()


@pytest.mark.slow
def test_two_effects_of_one_distance_are_shared_uniformly():
    counts, (distance, term) = twin.data(1, size=12, n_loci=3000, alphas=(0.2, 0.2))
    around = geometry(twin.fitted(counts, [distance, term, 3 * term]).mode)
    chain = Chain(around, np.random.default_rng(0))
    rows = np.array([row for _ in range(650) if (row := chain.iterate(0)) is not None])
    first, second = around.layout.split(rows)["alpha_E"].T
    shares = first / (first + second)
    assert len(around.twins) == 1 and diagnose(shares[None])[0] > 300
    assert stats.kstest(shares[::2], "uniform").pvalue > 0.001


def test_the_explained_share_is_that_of_predicting_each_site_and_needs_true_coordinates():
    counts, matrices = twin.data(2, size=25, n_loci=4000, alphas=(0.3,))
    mode = twin.fitted(counts, matrices).mode
    signal = mode.problem.scatter - np.diag(mode.problem.moments.sampling_variance)
    errors = []
    for k, others in enumerate(~np.eye(25, dtype=bool)):
        # Ordinary kriging: the best weights on the other sites that sum to 1.
        system = np.pad(mode.at.sigma[np.ix_(others, others)], (0, 1), constant_values=1) * (
            1 - np.diag(np.arange(25) == 24)
        )
        contrast = np.insert(-np.linalg.solve(system, np.r_[mode.at.sigma[others, k], 1])[:-1], k, 1)
        errors.append(contrast @ signal @ contrast)
    assert goodness.left_out_errors(mode.at.precision, signal) == pytest.approx(errors)
    order = np.random.default_rng(0).permutation(25)
    shuffled = twin.fitted(counts, [matrices[0][np.ix_(order, order)]]).mode
    assert goodness.explained(shuffled) < 0.05 and goodness.explained(mode) > 0.3


def test_misfit_is_what_sampling_causes_unless_a_term_is_left_out():
    counts, matrices = twin.data(3, size=25, n_loci=4000, alphas=(0.1, 0.2))
    models = (twin.fitted(counts, each) for each in (matrices, matrices[:1]))
    whole, lacking = (goodness.Misfit.of(x.mode, x.calibration, x.summary).excess for x in models)
    # A sum of squares over 300 pairs varies by root(2 / 300), and 29 parameters are fitted.
    assert abs(whole - (1 - 29 / 300)) < 4 * np.sqrt(2 / 300) and lacking > 2
