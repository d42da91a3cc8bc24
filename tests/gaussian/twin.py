"""The Gaussian model written plainly, with explicit contrasts, and small data sets to try it on."""

from dataclasses import replace

import numpy as np
from scipy import linalg

import terrakin as tk
from terrakin.gaussian.fitted import FittedModel
from terrakin.model.covariance import Covariance
from tests import twin


def data(seed, size=8, n_loci=300, alphas=(0.2, 0.1, 0.1), alleles=10):
    """Counts from the exact model, and their distances."""
    rng = np.random.default_rng(seed)
    matrices, sizes = twin.landscape(size, rng, len(alphas) - 1), np.full((size, n_loci), alleles)
    _, counts = twin.draw_data(matrices, (1, 1, 1, np.array(alphas), rng.exponential(0.05, size)), sizes, rng)
    return tk.AlleleCounts(range(size), range(n_loci), counts, sizes), matrices


def fitted(counts, matrices, priors=None, form="additive", others=()):
    priors = priors or tk.Priors()
    priors = replace(priors, terms={f"x{j}": priors.alpha_E for j in range(1, len(matrices))})
    return FittedModel(counts, Covariance.of(matrices, form), priors, others)


def log_likelihood(counts, matrices, alpha_0, alphas, alpha_2, psi, form="additive"):
    """Of one locus, on average and up to a constant, for data with no missing calls."""
    p, n = counts.allele_counts / counts.sample_sizes, counts.sample_sizes[:, 0]
    w = p.mean(axis=0) * (1 - p.mean(axis=0))
    diversity = (p * (1 - p)).mean(axis=1) * n / (n - 1) / w.mean()
    spatial = twin.omega(matrices, alpha_0, alphas, alpha_2, form, delta=0) * (w**2).sum() / w.sum()
    contrasts = linalg.helmert(len(p))
    sigma = contrasts @ (spatial + np.diag(diversity * (1 / n + psi))) @ contrasts.T
    scatter = (contrasts @ p) @ (contrasts @ p).T / w.sum()
    if np.linalg.eigvalsh(sigma)[0] <= 0:
        return -np.inf
    return -0.5 * (np.linalg.slogdet(sigma)[1] + np.trace(np.linalg.solve(sigma, scatter)))


def jacobian(function, at, step=1e-6):
    """By central differences, with the last axis for `at`."""
    columns = [
        (np.asarray(function(at + step * e)) - function(at - step * e)) / (2 * step) for e in np.eye(len(at))
    ]
    return np.moveaxis(columns, 0, -1)
