"""The whitened density is the model's, and its gradient is that of the density."""

from dataclasses import astuple, replace

import numpy as np
import pytest
from scipy import stats

from terrakin.counts.compiled.kernels import residual_slopes
from terrakin.counts.sampler.moves import acceptance_probability, refresh
from terrakin.counts.sampler.warmup import WarmUp
from terrakin.model.mcmc import sampling_numerics
from terrakin.model.priors import LogNormal
from tests import twin

PRIORS = replace(twin.PRIORS, alpha_0=LogNormal(1, 0.7))
KINDS = (("additive", False), ("euclidean", False), ("additive", True))


@pytest.fixture(params=[(o, *kind) for o in (False, True) for kind in KINDS], ids=str)
def case(request):
    """Several groups of loci; empty cells, a lone diploid, and two populations at one site."""
    (overdispersed, form, is_stretched), rng = request.param, np.random.default_rng(2)
    order = [0, 0, 1, 2, 3, 4]
    matrices = [m[np.ix_(order, order)] for m in twin.landscape(5, rng)]
    sizes = rng.integers(0, [[30], [3], [8], [12], [2], [50]], (6, 150))
    _, counts = twin.draw_data(
        matrices, (1, 0.3, 1, np.array([0.5, 0.2, 0.2]), np.full(6, 0.1)), sizes, rng, form
    )
    with sampling_numerics():
        tuning = WarmUp.start(twin.problem(counts, sizes, matrices, overdispersed, PRIORS, form), rng)
        for _ in range(20):
            tuning.iterate()
    chain = tuning.chain
    assert len(chain.target.approximation.group_weights) > 1
    if is_stretched:
        stretched = replace(
            chain.target.approximation, stretch_reference=np.eye(6) / 9, stretch_power=0.3, discount_power=0.4
        )
        chain.target, latents = replace(chain.target, approximation=stretched), chain.point.latents
        chain.point = chain.target.point(chain.point.position, latents.noise, latents.momenta)
        assert abs(np.log(chain.point.latents.whitening.stretch)) > 0.1
    return chain, matrices, form


def differences(function, at, step=1e-5):
    return np.array(
        [(function(at + step * e) - function(at - step * e)) / (2 * step) for e in np.eye(len(at))]
    )


def test_density_is_the_plain_posterior_times_the_jacobians(case):
    chain, matrices, form = case
    target, rng = chain.target, np.random.default_rng(3)
    loci = target.approximation.loci
    counts = np.hstack([batch.counted for batch in loci.batches], dtype=float)
    sizes = counts + np.hstack([batch.other for batch in loci.batches])
    gaps = []
    for _ in range(5):
        position = chain.point.position + chain.metric.root @ rng.normal(size=len(chain.point.position))
        noise = rng.normal(size=counts.shape)
        point = target.point(position, loci.split(noise), loci.split(noise))
        whitening = point.latents.whitening
        logits = np.hstack(whitening.logits(point.latents.noise))
        plain = twin.log_posterior(
            matrices, astuple(point.omega.parameters)[:5], logits, counts, sizes, PRIORS, form
        )
        of_position = differences(lambda u: target.coordinates.parameters(u).to_row(), position)
        jacobians = (
            np.linalg.slogdet(of_position)[1]
            + loci.group_sizes @ np.linalg.slogdet(whitening.stretch * whitening.roots)[1]
        )
        gaps.append(target.log_density(point) - (noise**2).sum() / 2 - plain - jacobians)
        assert whitening.log_marginal_by_locus().sum() == pytest.approx(whitening.log_marginal)
    assert np.ptp(gaps) < 1e-5


def test_gradient_matches_finite_differences(case):
    target, point = case[0].target, case[0].point
    noise = point.latents.noise
    by_log = point.omega.pull_back(*point.latents.whitening.gradient(target.approximation.stack(noise)))
    gradient = target.coordinates.posterior_gradient(point.position, point.omega.parameters, by_log)
    expected = differences(lambda u: target.log_density(target.point(u, noise, noise)), point.position)
    np.testing.assert_allclose(gradient, expected, rtol=1e-3, atol=3e-3)


def test_force_on_the_noise_matches_finite_differences(case):
    whitening, noise = case[0].point.latents.whitening, case[0].point.latents.noise
    fit = (whitening.steering_psi, whitening.stretch, whitening.weights[0], whitening.approximation.pseudo[0])
    logits = (whitening.logits(noise)[0] / whitening.stretch).astype(np.float32)
    force = whitening.roots[0].T @ residual_slopes(
        *whitening.loci.batches[0][:3], *fit, logits, np.zeros((3, 6))
    )
    expected = differences(lambda shift: whitening.batch_residuals(0, noise[0] + shift[:, None]), np.zeros(6))
    np.testing.assert_allclose(force, expected, atol=1e-3)


def test_boundary_normal_is_the_gradient_of_the_lowest_eigenvalue(case):
    target, point = case[0].target, case[0].point
    expected = differences(lambda u: np.linalg.eigvalsh(target.omega(u).matrix)[0], point.position)
    np.testing.assert_allclose(target.boundary_normal(point.position, point.omega), expected, atol=1e-8)


def test_changes_of_variables_invert(case):
    target, point = case[0].target, case[0].point
    np.testing.assert_allclose(target.coordinates.position(point.omega.parameters), point.position)
    whitening, noise = point.latents.whitening, point.latents.noise
    np.testing.assert_allclose(
        np.hstack(whitening.noise(whitening.logits(noise))), np.hstack(noise), atol=1e-8
    )


def test_an_energy_that_is_not_finite_rejects():
    ratios = np.array([np.nan, np.inf, -np.inf, 3, np.log(0.25)])
    np.testing.assert_allclose(acceptance_probability(ratios), [0, 0, 0, 1, 0.25])


def test_refreshed_momentum_stays_standard_normal():
    rng = np.random.default_rng(4)
    old = rng.normal(size=(3, 200_001))
    new = refresh(old, rng)
    assert stats.kstest(new.ravel(), "norm").pvalue > 1e-3
    # The two halves share their radii, and must be independent all the same.
    fresh = refresh(np.zeros((2, 200_000)), rng)
    assert abs(np.corrcoef(fresh**2)[0, 1]) < 4 / np.sqrt(200_000)
