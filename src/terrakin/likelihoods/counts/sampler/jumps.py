"""Long jumps at fixed noise, for where the data leave a parameter to its prior.

The posterior then has a plateau or a funnel that no one step size suits. Each jump is a Metropolis-Hastings
proposal for alpha_2 and the logarithms of the other parameters, in which the priors have simple shapes.
"""

import itertools
from dataclasses import replace

import numpy as np

from terrakin.likelihoods.counts.omega import Omega, Parameters
from terrakin.likelihoods.counts.sampler.moves import Point, Target, Trajectory


def _jump(target: Target, point: Point, new: Parameters, log_correction: float = 0) -> Trajectory:
    """`log_correction` holds the proposal's own asymmetry and Jacobian."""
    coordinates = target.coordinates
    position = coordinates.position(new)
    before = coordinates.log_jacobian(point.position, point.omega.parameters)
    return target.jump(point, position, log_correction + before - coordinates.log_jacobian(position, new))


def jump_alpha_2(target: Target, point: Point, rng: np.random.Generator) -> Trajectory:
    """Draw alpha_2 afresh from its prior, keeping the other parameters.

    With weak data, the prior of the alphas makes a funnel of the coordinates as alpha_2 nears 0, and
    trajectories stick in its neck. In the parameters themselves there is none.
    """
    prior = target.coordinates.problem.alpha_2
    return _jump(target, point, replace(point.omega.parameters, alpha_2=rng.uniform(prior.low, prior.high)))


def jump_alpha_E(target: Target, point: Point, rng: np.random.Generator) -> Trajectory:
    """Draw one alpha_E afresh from its prior. Once it has removed all covariance, more changes nothing."""
    old, priors = point.omega.parameters, target.coordinates.problem.alphas
    term, alphas = int(rng.integers(1, len(priors))), old.alphas.copy()
    alphas[term] = priors[term]._draw(rng)
    a, b, c = priors[term]._coefficients()
    ends = np.array((old.alphas[term], alphas[term]))
    before, after = (a + 1) * np.log(ends) + b * ends + c * np.log(ends) ** 2
    return _jump(target, point, replace(old, alphas=alphas), before - after)


def jump_decay(target: Target, point: Point, rng: np.random.Generator) -> Trajectory:
    """Rescale alpha_2 and the alphas. A fast decay can leave a second mode where alpha_2 is near 0."""
    return _rescale_decay(target, point, *np.exp(rng.standard_normal(2)))


def best_decay(target: Target, point: Point) -> Trajectory:
    """The best such jump on a grid. It is no valid proposal, and serves the warm-up only."""
    prior, alpha_2 = target.coordinates.problem.alpha_2, point.omega.parameters.alpha_2
    grid = itertools.product(
        np.linspace(prior.low, prior.high, 6)[1:-1] / alpha_2, np.geomspace(1 / 8, 8, 11)
    )
    found = (_rescale_decay(target, point, *factors) for factors in grid)
    return max(found, key=lambda jump: np.nan_to_num(jump.log_ratio, nan=-np.inf))


def _rescale_decay(target: Target, point: Point, of_alpha_2: float, of_alphas: float) -> Trajectory:
    """The mean diagonal and the mean entry of Sigma are kept, as both modes agree on them."""
    old, problem = point.omega.parameters, target.coordinates.problem
    new = replace(old, alpha_2=old.alpha_2 * of_alpha_2, alphas=old.alphas * of_alphas)
    if not problem.alpha_2.low < new.alpha_2 < problem.alpha_2.high:
        return Trajectory()
    old_mean, new_mean = point.omega.matrix.mean(), Omega(problem.covariance, new).matrix.mean()
    stretch = (1 / old.alpha_0 - old_mean) / (1 / old.alpha_0 - new_mean)
    of_mu = 1 / old.beta + old_mean - stretch * new_mean
    if not of_mu > 0:
        return Trajectory()
    new = replace(new, alpha_0=old.alpha_0 / stretch, beta=1 / of_mu)
    return _jump(target, point, new, np.log(of_alpha_2 * new.beta / old.beta))
