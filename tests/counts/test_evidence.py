"""Bayes factors and held-out scores against direct numerical integration."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import pdist, squareform
from scipy.special import logsumexp
from scipy.stats import qmc

from terrakin.counts import bayes_factor, comparison
from terrakin.counts.bayes_factor import Passes
from terrakin.counts.comparison import Comparison
from terrakin.counts.omega import Omega, Parameters
from terrakin.counts.problem import Loci
from terrakin.counts.sampler.advance import advance
from terrakin.model.covariance import Covariance
from terrakin.model.likelihood import BayesFactor, Evidence
from terrakin.model.priors import Exponential, Gamma, Priors, Uniform
from terrakin.runtime.executor import SERIAL
from terrakin.runtime.limits import TUNING
from tests import twin

# Three sites in a row and one beside them, with a barrier through the row.
PLACES = np.array([[0, 0], [1, 0], [2.2, 0], [1, 1.5]])
MATRICES = [
    np.linalg.norm(PLACES[:, None] - PLACES, axis=2),
    np.abs(np.subtract.outer(*2 * [[0, 1, 1, 0.0]])),
]
PRIORS = Priors(alpha_0=Gamma(40, 60), beta=Gamma(40, 10), alpha_D=Exponential(8), alpha_2=Uniform(1, 2))


def integrated_log10_bayes_factor(counts, sizes, priors):
    """Quasi-Monte Carlo over the five parameters, and quadrature over each locus's logits."""
    patterns, repeats = np.unique(counts, axis=1, return_counts=True)
    families = (priors.alpha_0, priors.beta, priors.alpha_2, priors.alpha_D, priors.alpha_E)
    draws = np.array(
        [p.to_scipy().ppf(u) for p, u in zip(families, qmc.Sobol(5, seed=0).random(2048).T, strict=True)]
    )
    estimates = []
    for present in (1, 0):
        omegas = twin.omega(MATRICES, draws[0], draws[3:].T * [1, present], draws[2])
        allowed = np.linalg.eigvalsh(omegas)[:, 0] > 0
        sigmas = omegas[allowed] + 1 / draws[1, allowed, None, None]
        logs = np.array(
            [np.log(twin.locus_probabilities(s, patterns, sizes[:, :1], nodes=6)) @ repeats for s in sigmas]
        )
        weights = np.exp(logs - logs.max())
        estimates.append(
            (logsumexp(logs) - math.log(len(logs)), weights.std() / weights.mean() / math.sqrt(len(logs)))
        )
    (with_term, first), (without, second) = estimates
    return (with_term - without) / math.log(10), math.hypot(first, second) / math.log(10)


@pytest.mark.parametrize(
    ("alpha_E", "prior", "extra_nugget"),
    [(0.0, Exponential(1), 0.0), (1.0, Gamma(2, 3), 0.0), (1.0, Exponential(1), 0.2)],
)
@pytest.mark.slow
def test_bayes_factor_matches_direct_integration(alpha_E, prior, extra_nugget, monkeypatch):
    monkeypatch.setattr(bayes_factor, "EXTRA_NUGGETS", (extra_nugget,))
    monkeypatch.setattr(TUNING, "annealing_passes", 24)
    rng, sizes, priors = np.random.default_rng(0), np.full((4, 90), 2), replace(PRIORS, alpha_E=prior)
    _, counts = twin.draw_data(MATRICES, (2 / 3, 4, 1.3, np.array([0.05, alpha_E]), ()), sizes, rng)
    problem = twin.problem(counts, sizes, MATRICES, False, priors)
    alphas = np.array([advance(problem, child, 500).draws for child in rng.spawn(2)])[..., 3:5]
    (factor,) = Comparison(problem, alphas, 0, SERIAL.run_all).bayes_factors()
    expected, error = integrated_log10_bayes_factor(counts, sizes, priors)
    tolerance = 3.5 * math.hypot(factor.se, error)
    assert not factor.is_bound
    assert factor.log10 == pytest.approx(expected, abs=tolerance)
    assert tolerance < 0.6 < abs(expected), "the check must be able to tell this factor from 1"


def test_passes_that_wait_at_the_boundary_still_give_a_lower_bound(monkeypatch):
    """With no data, the ratio that passes estimate is that of the prior masses inside the boundary."""
    monkeypatch.setattr(TUNING, "annealing_passes", 48)
    rng, empty, ratio = np.random.default_rng(0), np.zeros((10, 1), int), 1.0
    matrices = [squareform(pdist(rng.random((10, axes)))) for axes in (2, 1)]
    problem = twin.problem(empty, empty, matrices, False, PRIORS)
    passes = bayes_factor.anneal(problem, 1, ratio, 0, True, 1, rng)
    alpha_D, alpha_2 = rng.exponential(1 / 8, (20_000, 1)), rng.uniform(1, 2, 20_000)
    omegas = (twin.omega(matrices, np.ones(20_000), alpha_D * [1, r], alpha_2) for r in (ratio, 0))
    with_term, without = ((np.linalg.eigvalsh(omega)[:, 0] > 0).mean() for omega in omegas)
    bounds = passes.log_bounds
    assert np.isfinite(passes.log_weights).sum() < np.isfinite(bounds).sum()
    assert np.median(bounds) > -np.inf
    finite = bounds[np.isfinite(bounds)]
    error = finite.std(ddof=1) / math.sqrt(len(finite))
    assert finite.mean() < math.log(with_term / without) + 3 * error < 0


def test_passes_that_do_not_meet_give_only_a_lower_bound():
    rng, sizes = np.random.default_rng(0), np.full((4, 5), 2)
    problem, alphas = (
        twin.problem(sizes // 2, sizes, MATRICES, False, PRIORS),
        rng.lognormal(-1, 0.1, (1000, 2)),
    )

    def factor(lag):
        weights = (sign * 50 - lag + np.linspace(-1, 1, 8) for sign in (1, -1))
        ends = (Passes(x, x, alphas[:48, 0]) for x in weights)
        return bayes_factor.combine(problem, 1, alphas, 1000, *ends, np.random.default_rng(0))

    met, apart = factor(0.2), factor(20)
    assert (met.is_bound, apart.is_bound) == (False, True)
    assert apart.log10 == pytest.approx(met.log10 - 20 / math.log(10))


@pytest.mark.parametrize("simpler", ["no term", "no overdispersion"])
def test_held_out_ratios_match_quadrature(simpler):
    rng, sizes, psi = np.random.default_rng(1), np.full((4, 120), 6), np.array([0.3, 0.05, 0.1, 0.02])
    full = Parameters(1, 1, 1, np.array([0.1, 0.5]), psi)
    changes = {"alphas": np.array([0.1, 0])} if simpler == "no term" else {"psi": np.empty(0)}
    omegas = [Omega(Covariance.of(MATRICES), p) for p in (full, replace(full, **changes))]
    loci = Loci.of(twin.draw_data(MATRICES, (1, 1, 1, full.alphas, psi), sizes, rng)[1], sizes)
    counts = np.hstack([batch.counted for batch in loci.batches], dtype=float)
    first, second = (
        twin.locus_probabilities(
            o.sigma, counts, sizes, o.parameters.psi if len(o.parameters.psi) else None, 13
        )
        for o in omegas
    )
    expected = np.log(first / second)
    errors = comparison.log_predictive_ratios(loci, *omegas, 1, rng) - expected
    assert abs(errors.mean()) < 3.5 * errors.std() / math.sqrt(len(errors))
    assert errors.std() < 0.3 * expected.std()


@pytest.mark.parametrize(
    ("gain", "log10", "supported"), [(21, 2.0, True), (19, 50.0, False), (100, 1.9, False), (-30, 9.0, False)]
)
def test_the_rule_needs_both_kinds_of_evidence(gain, log10, supported):
    assert Evidence(gain, 10, BayesFactor(log10, 0.1, False)).holds_across_loci is supported
