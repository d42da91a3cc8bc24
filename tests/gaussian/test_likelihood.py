"""The Gaussian likelihood, its priors and its sampler, against the plain twin."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp

import terrakin as tk
from terrakin.counts.compiled.prediction import weir_hill_fst
from terrakin.gaussian import sampler
from terrakin.gaussian.comparison import log10_bayes_factor, weigh
from terrakin.gaussian.mode import Estimate
from terrakin.gaussian.prediction import observed_fst
from terrakin.gaussian.problem import Evaluation
from terrakin.model.convergence import diagnose
from tests.gaussian import twin
from verification.coverage import linked
from verification.harness import default_model, geometry

PRIORS = tk.Priors(alpha_0=tk.Gamma(3, 3), alpha_D=tk.LogNormal(0.3, 1), alpha_E=tk.Gamma(2, 8))
FORMS = st.sampled_from(["additive", "euclidean"])


def somewhere(seed, form):
    counts, matrices = twin.data(seed)
    mode = twin.fitted(counts, matrices, PRIORS, form).mode
    position = mode.position * np.random.default_rng(seed).uniform(0.6, 1, len(mode.position))
    return counts, matrices, mode.problem, position


def plainly(problem, position):
    """alpha_0, the alphas, alpha_2 and psi."""
    found = problem.parameters(position)
    return found["alpha_0"][0], np.r_[found["alpha_D"], found["alpha_E"]], found["alpha_2"][0], found["F_k"]


@settings(max_examples=10)
@given(st.integers(0, 99), FORMS)
def test_the_likelihood_and_its_derivatives_match_the_twin(seed, form):
    counts, matrices, problem, position = somewhere(seed, form)
    at = Evaluation(problem, position)

    def plain(x):
        return twin.log_likelihood(counts, matrices, *plainly(problem, x), form)

    def sigma(x):
        return Evaluation(problem, x).sigma

    assert at.value == pytest.approx(plain(position), abs=1e-4)
    np.testing.assert_allclose(at.gradient(), twin.jacobian(plain, position), atol=1e-4)
    # With S at its expectation, the Hessian is minus the information.
    expected = sigma(position).diagonal() + sigma(position).diagonal()[:, None] - 2 * sigma(position)
    ideal = replace(problem, moments=replace(problem.moments, differences=expected))
    hessian = twin.jacobian(lambda x: Evaluation(ideal, x).gradient(), position)
    np.testing.assert_allclose(at.information, -hessian, atol=1e-6)


@settings(max_examples=10)
@given(st.integers(0, 99), FORMS)
def test_the_prior_of_a_position_is_the_users_prior(seed, form):
    _, _, problem, position = somewhere(seed, form)

    def plain(x):
        alpha_0, alphas, _, psi = plainly(problem, x)
        pairs = [(PRIORS.alpha_0, alpha_0), (PRIORS.alpha_D, alphas[0]), (PRIORS.alpha_E, alphas[1:])]
        density = sum(np.sum(prior.to_scipy().logpdf(v)) for prior, v in [*pairs, (PRIORS.inverse_phi, psi)])
        return (
            density + np.linalg.slogdet(twin.jacobian(lambda y: np.hstack(plainly(problem, y)), x, 1e-8))[1]
        )

    def ours(x):
        return problem.log_prior(x, problem.values(x))

    assert ours(position)[0] - ours(0.8 * position)[0] == pytest.approx(
        plain(position) - plain(0.8 * position), abs=1e-3
    )
    np.testing.assert_allclose(
        ours(position)[1], twin.jacobian(lambda x: ours(x)[0], position, 1e-8), rtol=1e-4, atol=1e-4
    )
    by_differences = twin.jacobian(lambda x: Estimate(problem, x).log_density, position, 1e-8)
    np.testing.assert_allclose(Estimate(problem, position).gradient, by_differences, rtol=1e-4, atol=1e-3)


def test_the_samplers_force_is_the_gradient_of_its_density():
    around = geometry(twin.fitted(*twin.data(0), PRIORS).mode)
    v = around.centre + np.random.default_rng(0).standard_normal(len(around.centre)) @ around.root.T
    np.testing.assert_allclose(
        around.log_density(v)[1], twin.jacobian(lambda x: around.log_density(x)[0], v), atol=1e-4
    )


def test_cutting_a_chain_into_segments_changes_no_draw():
    around = geometry(twin.fitted(*twin.data(0)).mode)
    state, draws = np.random.default_rng(1), []
    while len(draws) < 30:
        segment = sampler.advance(around, state, 30 - len(draws), seconds=0)
        state, draws = segment.state, draws + segment.draws
    np.testing.assert_array_equal(draws, sampler.advance(around, np.random.default_rng(1), 30).draws)


def weighted(size, alphas, presences):
    """A weak data set, and draws from the prior with their likelihoods with (1) or without (0) the term."""
    counts, matrices = twin.data(3, size=size, n_loci=40, alphas=alphas)
    priors = replace(
        PRIORS, alpha_0=tk.Gamma(20, 20), alpha_E=tk.Exponential(2), inverse_phi=tk.Exponential(40)
    )
    mode, rng = twin.fitted(counts, matrices, priors).mode, np.random.default_rng(0)
    families = (priors.alpha_2, priors.alpha_0, priors.alpha_D, priors.alpha_E, *[priors.inverse_phi] * size)
    draws = np.array([prior.to_scipy().rvs(6000, random_state=rng) for prior in families]).T
    logs = [
        [twin.log_likelihood(counts, matrices, x[1], x[2:4] * (1, present), x[0], x[4:]) for x in draws]
        for present in presences
    ]
    return mode, draws, mode.problem.n_loci * np.array(logs)


def test_the_draws_match_importance_sampling_from_the_prior():
    mode, prior_draws, (logs,) = weighted(4, (0.2, 0.2), [1])
    weights = np.exp(logs - logsumexp(logs))
    rows = np.array([sampler.advance(geometry(mode), np.random.default_rng(i), 700).draws for i in range(2)])
    draws = np.log(rows[..., : prior_draws.shape[1]])
    for ours, theirs in zip(np.moveaxis(draws, -1, 0), np.log(prior_draws).T, strict=True):
        mean = weights @ theirs
        error = np.hypot(np.linalg.norm(weights * (theirs - mean)), ours.std() / np.sqrt(diagnose(ours)[0]))
        assert abs(ours.mean() - mean) < 3.5 * error < 0.6 * ours.std()


def test_the_bayes_factor_matches_direct_integration():
    mode, _, logs = weighted(6, (0.1, 1.0), [1, 0])
    expected = (logsumexp(logs[0]) - logsumexp(logs[1])) / np.log(10)
    assert abs(expected) > 0.6, "the check must be able to tell this factor from 1"
    assert log10_bayes_factor(mode, mode.without_term(1)) == pytest.approx(expected, abs=0.3)


def test_the_held_out_gain_is_near_the_gain_on_all_loci():
    counts, matrices = twin.data(1, size=12, n_loci=3000, alphas=(0.2, 0.2, 0.0))
    mode = (model := twin.fitted(counts, matrices)).mode
    real, absent = weigh(model, [mode.without_term(j) for j in (1, 2)])
    assert real.score_gain == pytest.approx(
        mode.problem.n_loci * (mode.at.value - mode.without_term(1).at.value), rel=0.1
    )
    assert (real.holds_across_loci, absent.holds_across_loci) == (True, False)


def test_repeating_every_locus_adds_no_effective_loci():
    counts, matrices = twin.data(4, size=15, n_loci=640)
    repeated = tk.AlleleCounts(
        counts.populations, range(6400), np.repeat(counts.allele_counts, 10, 1), np.full((15, 6400), 10)
    )
    once, tenfold = (twin.fitted(each, matrices).mode.problem.n_loci for each in (counts, repeated))
    # Each is estimated from about 45 blocks, and so to about 20%.
    assert abs(np.log(tenfold / once)) < 3 * 0.2 * np.sqrt(2) < np.log(10)


@pytest.mark.slow
def test_a_few_linked_chromosomes_are_worth_about_as_many_loci_each_time():
    genomes = (linked(np.random.default_rng([5, i])) for i in range(40))
    logs = np.log([default_model(*genome, "gaussian").likelihood.effective_loci for genome in genomes])
    # The variance of one effect over 12 blocks would alone scatter this by root(2 / 11), or more.
    assert logs.std() * (1 + 2 / np.sqrt(2 * len(logs))) < np.sqrt(2 / 11)


def test_the_summarys_fst_is_that_of_the_counts():
    counts, matrices = twin.data(5)
    moments = twin.fitted(counts, matrices).mode.problem.moments
    np.testing.assert_allclose(
        observed_fst(moments), weir_hill_fst(counts.allele_counts, counts.sample_sizes), atol=1e-5
    )
