"""The Bayes factor for one term, by the Savage-Dickey ratio extended with a bridge.

Let r = alpha_E / alpha_D, and let Z(r) be the marginal likelihood with r held fixed, so that Z(0) belongs
to the model without the term. For any r*,

    Bayes factor = Z(r*) / Z(0)  x  E[prior density of log r* given alpha_D]  /  posterior density of log r*.

Savage-Dickey takes r* = 0, where a real effect leaves no draws. Here r* is the posterior's centre, and
Z(r*) / Z(0) comes from annealing between the two in both directions (Neal 2001), joined by Bennett's
(1976) bridge. When the two directions do not meet, the forward one still gives a lower bound.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logsumexp

from terrakin.counts.omega import Omega, Parameters
from terrakin.counts.problem import Problem
from terrakin.counts.sampler.advance import warmed_chain
from terrakin.counts.sampler.chain import Chain
from terrakin.counts.sampler.moves import Point, Target
from terrakin.counts.sampler.ridge import Coordinates
from terrakin.model.covariance import Array
from terrakin.model.likelihood import BayesFactor
from terrakin.model.mcmc import sampling_numerics
from terrakin.runtime.limits import TUNING

EXTRA_NUGGETS = (0.0, 0.02, 0.2)
"""Tried in turn in the middle of the path, to carry it round the positive-definite boundary."""
_STAGES, _REST = 30, 6
_MOST_TRIES = 20
_CENTRAL_SHARE = 0.3
_PRIOR_DRAWS = 2_000


def centre_ratio(ratios: Array) -> tuple[float, float]:
    """r*, and the posterior density of its logarithm."""
    low, high = np.quantile(np.log(ratios), (0.5 - _CENTRAL_SHARE / 2, 0.5 + _CENTRAL_SHARE / 2))
    return math.exp((low + high) / 2), _CENTRAL_SHARE / (high - low)


class Passes(NamedTuple):
    """The log weight of each annealing pass from one end, and draws of alpha_D at that end.

    A pass that meets the boundary has a weight of 0. `log_bounds` has the weights of passes that wait for a
    way round it instead, which are right or too low on average, and so serve only as lower bounds.
    """

    log_weights: Array
    log_bounds: Array
    alpha_D: Array

    @property
    def got_through(self) -> bool:
        """Whether most passes reached the other end."""
        return bool(np.isfinite(self.log_weights).mean() > 0.5)


def _one_pass(chain: Chain, stages: list[Problem]) -> tuple[float, float]:
    """Anneal through the stages, and give the pass's log weight and its bound, as in `Passes`."""
    log_weight = log_allowed = 0.0
    for problem in stages:
        old = chain.target
        new = Target(Coordinates(problem, old.coordinates.bend_widths), old.approximation)
        tries = 1
        while not (omega := new.omega(chain.point.position)).is_positive_definite():
            if tries == _MOST_TRIES:
                return -math.inf, -math.inf
            # The mean of this sum is the logarithm of the chance that a try succeeds.
            log_allowed -= 1 / tries
            tries += 1
            chain.iterate()
        point = chain.point
        chain.target = new
        chain.point = Point(point.position, omega, point.latents.under(new.whitening(omega)))
        log_weight += new.log_density(chain.point) - old.log_density(point)
        chain.iterate()
    return -math.inf if log_allowed else log_weight, log_weight + log_allowed


def anneal(
    problem: Problem,
    term: int,
    ratio: float,
    extra_nugget: float,
    forward: bool,
    effort: int,
    rng: np.random.Generator,
) -> Passes:
    """Anneal from r = 0 to `ratio`, or back. `effort` lengthens everything, for data that mix slowly."""
    path = []
    for along in np.linspace(0, 1, _STAGES * effort + 1):
        # The likelihood changes fastest near 0, so the stages are closest there.
        stage = problem.tied(term, ratio * along**2)
        delta = stage.covariance.delta + extra_nugget * 4 * along * (1 - along)
        path.append(replace(stage, covariance=replace(stage.covariance, delta=delta)))
    first, *stages = path if forward else path[::-1]
    ends, alpha_D = [], []
    with sampling_numerics():
        chain = warmed_chain(first, rng)
        for _ in range(TUNING.annealing_passes):
            for _ in range(_REST * effort):
                chain.iterate()
                alpha_D.append(chain.point.omega.parameters.alphas[0])
            point = chain.point
            copy = replace(chain, point=replace(point, latents=point.latents.under(point.latents.whitening)))
            ends.append(_one_pass(copy, stages))
    log_weights, log_bounds = np.array(ends).T
    return Passes(log_weights, log_bounds, np.array(alpha_D))


def allowed_prior_share(problem: Problem, term: int, rng: np.random.Generator) -> tuple[float, float]:
    """log of the prior mass where Omega is positive definite, with the term over without, and its error.

    Each model's prior is cut off at that boundary, and so has its own normalising constant.
    """
    count = max(100, min(_PRIOR_DRAWS, int(1e11 / problem.loci.n_populations**3)))
    alphas = np.array([prior.to_scipy().rvs(count, random_state=rng) for prior in problem.alphas]).T
    powers = problem.alpha_2.to_scipy().rvs(count, random_state=rng)
    centre = problem.covariance.centre
    masks = (np.ones(alphas.shape[1]), np.arange(alphas.shape[1]) != term)

    def is_allowed(power: float, row: Array) -> bool:
        parameters = Parameters(1, 1, power, row, np.empty(0), centre)
        return Omega(problem.covariance, parameters).is_positive_definite()

    with sampling_numerics():
        draws = zip(powers, alphas, strict=True)
        allowed = np.array([[is_allowed(power, row * mask) for mask in masks] for power, row in draws])
    shares = (allowed.sum(axis=0) + 0.5) / (count + 0.5)
    return math.log(shares[0] / shares[1]), float(((allowed / shares) @ (1, -1)).std() / math.sqrt(count))


def _bridge(forward: Array, backward: Array) -> tuple[float, float]:
    """Bennett's estimate of log Z(r*) / Z(0), and how many passes' worth the two directions overlap."""
    finite = np.abs(np.r_[forward, backward])
    reach = finite[np.isfinite(finite)].max(initial=0) + 50
    low, high = -reach, reach
    for _ in range(60):
        middle = (low + high) / 2
        above, below = expit(forward - middle).sum(), expit(backward + middle).sum()
        low, high = (middle, high) if above > below else (low, middle)
    return middle, min(above, below)


def combine(
    problem: Problem,
    term: int,
    alphas: Array,
    ess: float,
    forward: Passes,
    backward: Passes,
    rng: np.random.Generator,
) -> BayesFactor:
    """Put the parts together. `alphas` is the (draws, 1 + terms) posterior, and `ess` that of the ratio."""
    ratio, density = centre_ratio(alphas[:, term] / alphas[:, 0])
    prior = problem.alphas[term].to_scipy()
    alpha_E = ratio * backward.alpha_D
    log_priors = prior.logpdf(alpha_E) + np.log(alpha_E)
    log_prior = logsumexp(log_priors) - math.log(len(log_priors))
    by_pass = np.exp(log_priors - log_prior).reshape(len(backward.log_weights), -1).mean(axis=1)
    share, share_error = allowed_prior_share(problem, term, rng)
    rest = log_prior - math.log(density) - share

    estimate, overlap = _bridge(forward.log_weights, backward.log_weights)
    if overlap < 0.5:
        # If passes die at the boundary, the draws alone still bound it: none of them is below the lowest.
        by_draws = prior.logcdf(alphas[:, term].min()) + math.log(ess / 3) - share
        bound = max(np.median(forward.log_bounds) + rest, by_draws)
        return BayesFactor(bound / math.log(10), math.nan, True)
    ends = (forward.log_weights, backward.log_weights)
    resampled = [_bridge(*(rng.choice(end, len(end)) for end in ends))[0] for _ in range(100)]
    variance = (
        (np.ptp(np.quantile(resampled, (0.16, 0.84))) / 2) ** 2
        + by_pass.var(ddof=1) / len(by_pass)
        + (1 - _CENTRAL_SHARE) / (_CENTRAL_SHARE * ess)
        + share_error**2
    )
    return BayesFactor((estimate + rest) / math.log(10), math.sqrt(variance) / math.log(10), False)
