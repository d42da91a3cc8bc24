"""The model, written plainly and slowly, with no code shared with the package."""

import itertools

import numpy as np
from scipy import stats
from scipy.special import betaln, expit, log_expit

from terrakin.counts.problem import Loci, Problem
from terrakin.model.covariance import Covariance
from terrakin.model.priors import Exponential, Gamma, Priors

# Proper and moderate, so that data drawn from them are ordinary.
PRIORS = Priors(alpha_0=Gamma(3, 3), beta=Gamma(4, 4), alpha_E=Exponential(2))


def omega(matrices, alpha_0, alphas, alpha_2, form="additive", delta=0.001):
    """Works on one set of parameters, or on a batch along the first axis."""
    size = len(matrices[0])
    scaled = np.array([m / m[np.triu_indices(size, 1)].std(ddof=1) for m in matrices])
    if form == "additive":
        h = np.tensordot(alphas, scaled, 1)
    else:
        h = np.sqrt(np.tensordot(alphas, scaled**2, 1))
    correlation = np.exp(-(h ** np.asarray(alpha_2)[..., None, None]) - delta)
    return np.where(np.eye(size), 1, correlation) / np.asarray(alpha_0)[..., None, None]


def log_likelihood(logits, counts, sizes, psi=None):
    """By cell, without the binomial coefficient."""
    if psi is None:
        return counts * log_expit(logits) + (sizes - counts) * log_expit(-logits)
    a, b = expit(logits) / psi, expit(-logits) / psi
    return betaln(a + counts, b + (sizes - counts)) - betaln(a, b)


def locus_probabilities(sigma, counts, sizes, psi=None, nodes=9):
    """Each locus's likelihood, with its logits integrated out by Gauss-Hermite quadrature."""
    x, w = np.polynomial.hermite_e.hermegauss(nodes)
    grid = np.array(list(itertools.product(range(nodes), repeat=len(sigma))))
    logits = np.linalg.cholesky(sigma) @ x[grid].T
    cells = log_likelihood(
        logits[:, None], counts[..., None], sizes[..., None], None if psi is None else psi[:, None, None]
    )
    return np.exp(cells.sum(axis=0)) @ (w / w.sum())[grid].prod(axis=1)


def landscape(size, rng, terms=2):
    """Distance, a continuous term and a barrier."""
    places = rng.random((size, 2))
    values = (rng.normal(size=size), np.arange(size) % 2.0)
    distance = np.linalg.norm(places[:, None] - places, axis=2)
    return [distance, *(np.abs(v[:, None] - v) for v in values[:terms])]


def draw_parameters(matrices, priors, overdispersed, rng, form="additive"):
    """(alpha_0, beta, alpha_2, alphas, psi) from the prior, inside the positive-definite region."""
    while True:
        alpha_0 = rng.gamma(priors.alpha_0.shape, 1 / priors.alpha_0.rate)
        beta = rng.gamma(priors.beta.shape, 1 / priors.beta.rate)
        alpha_2 = rng.uniform(priors.alpha_2.low, priors.alpha_2.high)
        rates = [priors.alpha_D.rate] + [priors.alpha_E.rate] * (len(matrices) - 1)
        alphas = rng.exponential(1 / np.array(rates))
        psi = rng.exponential(1 / priors.inverse_phi.rate, len(matrices[0]) * overdispersed)
        if np.linalg.eigvalsh(omega(matrices, alpha_0, alphas, alpha_2, form))[0] > 0:
            return alpha_0, beta, alpha_2, alphas, psi


def draw_data(matrices, parameters, sizes, rng, form="additive"):
    """Latent logits and counts."""
    alpha_0, beta, alpha_2, alphas, psi = parameters
    theta = np.linalg.cholesky(omega(matrices, alpha_0, alphas, alpha_2, form)) @ rng.normal(size=sizes.shape)
    logits = theta + rng.normal(0, beta**-0.5, sizes.shape[1])
    f = expit(logits)
    if len(psi):
        f = rng.beta(f / psi[:, None], expit(-logits) / psi[:, None])
    return logits, rng.binomial(sizes, f)


def log_posterior(matrices, parameters, logits, counts, sizes, priors, form):
    """The joint density of parameters, logits and counts, up to a constant."""
    alpha_0, beta, alpha_2, alphas, psi = parameters
    sigma = omega(matrices, alpha_0, alphas, alpha_2, form) + 1 / beta
    pairs = [(priors.alpha_0, alpha_0), (priors.beta, beta), (priors.alpha_D, alphas[0])]
    pairs += [(priors.alpha_E, alphas[1:]), (priors.inverse_phi, psi)]
    return (
        sum(np.sum(prior.to_scipy().logpdf(value)) for prior, value in pairs)
        + stats.multivariate_normal(cov=sigma).logpdf(logits.T).sum()
        + log_likelihood(logits, counts, sizes, psi[:, None] if len(psi) else None).sum()
    )


def problem(counts, sizes, matrices, overdispersed, priors=PRIORS, form="additive"):
    """The package's own posterior for the same inputs."""
    return Problem(
        Loci.of(counts, sizes),
        Covariance.of(matrices, form),
        priors.alpha_0,
        priors.beta,
        priors.alpha_2,
        (priors.alpha_D, *[priors.alpha_E] * (len(matrices) - 1)),
        priors.inverse_phi if overdispersed else None,
    )
