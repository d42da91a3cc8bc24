"""The sampler of the paper's appendix, written plainly, agrees with ours on a small problem."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import stats

from terrakin.counts.sampler.advance import N_STATS, advance
from tests import twin
from tests.twin import PRIORS


def random_walk(counts, sizes, matrices, overdispersed, rng, chains=128, sweeps=1500):
    """Independent chains side by side. Returns the means of their log parameters, (chains, parameters)."""
    size, n_loci = counts.shape
    starts = [twin.draw_parameters(matrices, PRIORS, overdispersed, rng) for _ in range(chains)]
    alpha_0, beta, alpha_2, alphas, psi = (np.array(values) for values in zip(*starts, strict=True))
    logits = np.log((counts + 0.5) / (sizes - counts + 0.5))
    mu = np.tile(logits.mean(axis=0), (chains, 1, 1))
    theta = logits - mu
    rates = np.array([PRIORS.alpha_D.rate] + [PRIORS.alpha_E.rate] * (len(matrices) - 1))

    def likelihood(logits, psi):
        return twin.log_likelihood(logits, counts, sizes, psi[..., None] if overdispersed else None)

    def accept(log_ratio):
        return np.log(rng.random(log_ratio.shape)) < log_ratio

    def squares(theta, omega):
        return (theta * (np.linalg.inv(omega) @ theta)).sum(axis=1, keepdims=True)

    def decay_density(alphas, alpha_2):
        allowed = (alphas > 0).all(axis=1) & (alpha_2 > PRIORS.alpha_2.low) & (alpha_2 < PRIORS.alpha_2.high)
        omega = twin.omega(matrices, alpha_0, np.abs(alphas), np.abs(alpha_2))
        values = np.linalg.eigvalsh(omega)
        density = (
            -n_loci / 2 * np.log(np.abs(values)).sum(axis=1) - squares(theta, omega).sum(axis=(1, 2)) / 2
        )
        return np.where(allowed & (values[:, 0] > 0), density - alphas @ rates, -np.inf)

    total, cells = 0, likelihood(mu + theta, psi)
    for sweep in range(sweeps):
        omega = twin.omega(matrices, alpha_0, alphas, alpha_2)
        new = theta + 0.5 * np.linalg.cholesky(omega) @ rng.normal(size=theta.shape)
        after = likelihood(mu + new, psi)
        taken = accept(
            (after - cells).sum(axis=1, keepdims=True) - (squares(new, omega) - squares(theta, omega)) / 2
        )
        theta, cells = np.where(taken, new, theta), np.where(taken, after, cells)

        new = mu + 0.7 * rng.normal(size=mu.shape)
        after = likelihood(new + theta, psi)
        taken = accept(
            (after - cells).sum(axis=1, keepdims=True) - beta[:, None, None] * (new**2 - mu**2) / 2
        )
        mu, cells = np.where(taken, new, mu), np.where(taken, after, cells)

        beta = rng.gamma(
            PRIORS.beta.shape + n_loci / 2, 1 / (PRIORS.beta.rate + (mu**2).sum(axis=(1, 2)) / 2)
        )
        spread = squares(theta, omega).sum(axis=(1, 2)) / alpha_0
        alpha_0 = rng.gamma(PRIORS.alpha_0.shape + size * n_loci / 2, 1 / (PRIORS.alpha_0.rate + spread / 2))

        step = 0.6 * rng.normal(size=(chains, 1)) * (np.arange(len(rates) + 1) == sweep % (len(rates) + 1))
        taken = accept(
            decay_density(alphas + step[:, 1:], alpha_2 + step[:, 0]) - decay_density(alphas, alpha_2)
        )
        alphas, alpha_2 = alphas + taken[:, None] * step[:, 1:], alpha_2 + taken * step[:, 0]

        if overdispersed:
            new = np.abs(psi + 0.2 * rng.normal(size=psi.shape))
            after = likelihood(mu + theta, new)
            taken = accept((after - cells).sum(axis=2) - PRIORS.inverse_phi.rate * (new - psi))
            psi, cells = np.where(taken, new, psi), np.where(taken[..., None], after, cells)
        if sweep >= sweeps // 3:
            total = total + np.log(np.c_[alpha_0, beta, alpha_2, alphas, psi])
    return total / (sweeps - sweeps // 3)


@pytest.mark.parametrize("overdispersed", [False, True])
@pytest.mark.slow
def test_both_samplers_give_the_same_posterior(overdispersed):
    rng = np.random.default_rng(0)
    matrices, sizes = twin.landscape(4, rng), np.full((4, 10), 12)
    psi = np.array([0.02, 0.02, 0.02, 1.5])[: 4 * overdispersed]
    _, counts = twin.draw_data(matrices, (1, 0.5, 1, np.array([0.1, 0.02, 1.5]), psi), sizes, rng)
    theirs = random_walk(counts, sizes, matrices, overdispersed, rng)
    problem = twin.problem(counts, sizes, matrices, overdispersed)
    ours = np.log(np.array([advance(problem, child, 1700).draws for child in rng.spawn(2)])[..., :-N_STATS])
    our_error = array_stats.mcse(np.moveaxis(ours, -1, 0), method="mean")
    z = (ours.mean(axis=(0, 1)) - theirs.mean(axis=0)) / np.hypot(our_error, stats.sem(theirs))
    assert np.abs(z).max() < stats.norm.isf(1e-3 / (2 * len(z)))
    assert np.hypot(our_error, stats.sem(theirs)).max() < 0.1
