"""Every site's shares and F_k from a fit of lineages, and how far the shares could be out."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls
from scipy.special import stdtrit

from terrakin.ancestry.choice import Choice
from terrakin.ancestry.model import Decay, Fit, climb, scaled_distances
from terrakin.gaussian.limit import Limit
from terrakin.gaussian.mode import Estimate
from terrakin.model.covariance import Array
from terrakin.model.mcmc import Stream, generator
from terrakin.runtime.notes import Progress, emit

_REPLICATES = 20
# No site is known to be pure, so shares are relative to the purest that were sampled. Intervals are widened
# by this much of a share's distance from its lineage's mean, which is about the error in simulations.
_SCALE = 0.15


@dataclass(frozen=True)
class Ancestry:
    """The (K, G) `shares`, and (K,) F_k within lineages. The lineage with most ancestry comes first."""

    choice: Choice
    shares: Array
    f_k: Array
    order: NDArray[np.intp]


def _on_simplex(form: Array) -> Array:
    """The shares w that minimise w' form w."""
    values, vectors = np.linalg.eigh(form)
    root = np.sqrt(np.maximum(values / np.abs(values).max(), 1e-9))[:, None] * vectors.T
    weights = nnls(np.vstack((root, np.ones(len(form)))), np.eye(len(form) + 1)[-1])[0]
    return weights / weights.sum()


def _of_others(fit: Fit, distances: Array, scatter: Array) -> tuple[Array, Array]:
    """The shares and nuggets of sites that were not fitted, from their distances and S to the fitted ones.

    Kriging gives each lineage's frequencies at such a site, and its shares mix those to match its own best.
    """
    sigma, size = fit.sigma, len(fit.shares)
    correlation = Decay(distances, fit.data.power, fit.at).correlation
    covariances = fit.shares.T * (fit.sills[:, None] * correlation[:, None] + fit.at.drifts[:, None])
    covariances += fit.common * correlation[:, None]
    kriging = 1 / size + (covariances - sigma.mean(axis=0)) @ fit.precision
    across = np.einsum("kgn,kn->kg", kriging, scatter)
    forms = kriging @ fit.data.scatter @ kriging.swapaxes(1, 2) - across[:, None] - across[..., None]
    shares = np.array([_on_simplex(form) for form in forms])
    mixed, towards = (np.einsum("kg,kgn->kn", shares, x) for x in (kriging, covariances))
    own = fit.common + shares**2 @ (fit.sills + fit.at.drifts)
    expected = own + ((mixed @ sigma - 2 * towards) * mixed).sum(axis=1)
    return shares, np.einsum("kg,kgh,kh->k", shares, forms, shares) - expected


def _of_all(limit: Limit, sites: NDArray[np.intp], fit: Fit, scatter: Array) -> tuple[Array, Array]:
    """The shares and whole nuggets of all K sites, from their (K, fitted) `scatter`."""
    shares, nuggets = np.empty((len(scatter), fit.n_lineages)), np.empty(len(scatter))
    shares[sites], nuggets[sites] = fit.shares, fit.at.nuggets + fit.data.sampling
    if (rest := np.setdiff1d(np.arange(len(scatter)), sites)).size:
        distances = scaled_distances(limit.mode, rest, sites)
        shares[rest], nuggets[rest] = _of_others(fit, distances, scatter[rest])
    return shares, nuggets


def ancestry_of(limit: Limit, choice: Choice) -> Ancestry:
    """The shares and F_k of every site, with the chosen number of lineages."""
    problem = limit.mode.problem
    shares, nuggets = _of_all(limit, choice.sites, choice.fit, problem.scatter[:, choice.sites])
    drift = np.maximum(nuggets - limit.mode.sampling_variance(), 0)
    psi = drift / problem.nugget.drift_scale(problem.moments)
    order = np.argsort(-shares.sum(axis=0), kind="stable")
    return Ancestry(choice, shares[:, order], psi / (1 + psi), order)


def effects_within(mode: Estimate, choice: Choice) -> Array:
    """(effects,) in km per unit, at the best fit that has the lineages."""
    weights = np.r_[1, choice.fit.at.effects] / mode.problem.spatial.typical
    return mode.problem.covariance.distance_per_unit(weights)


def covariance_of_all(limit: Limit, choice: Choice) -> tuple[Array, Array]:
    """The (K, K) covariance of the chosen fit at every site, and the (K,) nuggets that it leaves out."""
    fit, every = choice.fit, np.arange(len(limit.mode.problem.scatter))
    shares, nuggets = _of_all(limit, choice.sites, fit, limit.mode.problem.scatter[:, choice.sites])
    correlation = Decay(scaled_distances(limit.mode, every, every), fit.data.power, fit.at).correlation
    spatial = ((shares * fit.sills) @ shares.T + fit.common) * correlation
    shared = spatial + (shares * fit.at.drifts) @ shares.T
    return shared, np.maximum(nuggets, 0.2 * limit.mode.sampling_variance())


def share_intervals(limit: Limit, ancestry: Ancestry, seed: int) -> Array:
    """(2, K, G) 95% intervals, from fits to data whose stretches of the genome are weighted at random.

    The data depart from the model by more than sampling, so the stretches' departures are scaled up to match.
    """
    sites, fit, size = ancestry.choice.sites, ancestry.choice.fit, len(ancestry.shares)
    if fit.n_lineages == 1:
        return np.ones((2, size, 1))
    deviations, rng = limit.deviations(np.arange(size), sites), generator(seed, Stream.LINEAGES, 0)
    if len(deviations) < 2:
        return np.full((2, *ancestry.shares.shape), np.nan)
    row = ancestry.choice.evidence.iloc[fit.n_lineages - 1]
    scale = np.sqrt(max(row["misfit"] / row["sampling_misfit"], 1) / (1 - 1 / len(deviations)))
    squares = []
    for done in range(_REPLICATES):
        emit(Progress("intervals", "Finding how certain the shares are", done / _REPLICATES))
        signs = rng.choice(np.array((-scale, scale), np.float32), len(deviations))
        scatter = limit.mode.problem.scatter[:, sites] + np.tensordot(signs, deviations, 1)
        if (again := climb(replace(fit.data, scatter=scatter[sites]), fit.at, 2)).value > -np.inf:
            shares = _of_all(limit, sites, again, scatter)[0][:, ancestry.order]
            squares.append((shares - ancestry.shares) ** 2)
    errors = np.sqrt(np.mean(squares, axis=0)) if squares else np.nan * ancestry.shares
    reach = stdtrit(min(_REPLICATES, len(deviations) - 1), 0.975) * errors
    reach += _SCALE * np.abs(ancestry.shares - ancestry.shares.mean(axis=0))
    return np.array((ancestry.shares - reach, ancestry.shares + reach)).clip(0, 1)
