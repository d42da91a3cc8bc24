"""Where a chain starts: far out around the Gaussian limit's fit, or anywhere if there is none."""

import math

import numpy as np

from terrakin.errors import InputError
from terrakin.likelihoods.counts.omega import Omega, Parameters
from terrakin.likelihoods.counts.problem import Guess, Problem
from terrakin.likelihoods.counts.sampler.approximate import pooled_logits
from terrakin.model.covariance import Array

# Of each parameter's logarithm around the guess: several times a usual posterior's.
_SPREAD = 0.4
# The shared part of the variance cannot be all that there is between loci.
_MOST_SHARED = 0.7


def parameters_near(problem: Problem, guess: Guess, rng: np.random.Generator) -> Parameters | None:
    """A random start around the guess, if one with Omega positive definite is found."""

    def factors(count: int) -> Array:
        return rng.lognormal(0, _SPREAD, count)

    low, high, typical = problem.alpha_2.low, problem.alpha_2.high, problem.covariance.between_neighbours()
    total, local, shared = (pooled_logits(problem.loci).var() + 0.1, guess.local, guess.shared) * factors(3)
    shared, relative = min(shared, _MOST_SHARED * total), guess.alphas * factors(len(typical))
    share = min((guess.alpha_2 - low) / (high - low) * factors(1)[0] ** 0.5, 0.95)
    psi = np.maximum(guess.psi[: problem.n_psi], 1e-4) * factors(problem.n_psi)
    for alpha_2 in low + (high - low) * share * np.geomspace(1, 0.3, 12):
        alphas = relative / (relative @ typical) * (local / shared) ** (problem.covariance.power / alpha_2)
        parameters = Parameters(
            1 / (local + shared), 1 / (total - shared), alpha_2, alphas, psi, guess.coefficients
        )
        if 1e-8 < alphas.max() < 1e3 and Omega(problem.covariance, parameters).is_positive_definite():
            return parameters
    return None


def dispersed_parameters(problem: Problem, rng: np.random.Generator) -> Parameters:
    """A random start, over ranges much wider than any usual posterior, with Omega positive definite."""

    def log_uniform(low: float, high: float, size: int = 1) -> Array:
        return np.exp(rng.uniform(math.log(low), math.log(high), size))

    low, high = problem.alpha_2.low, problem.alpha_2.high
    variance = pooled_logits(problem.loci).var() + 0.1
    # Rougher and faster decay both bring Omega closer to the identity.
    for caution in np.geomspace(1, 100, 100):
        parameters = Parameters(
            alpha_0=log_uniform(0.3, 3)[0],
            beta=log_uniform(0.5, 2)[0] / variance,
            alpha_2=low + (high - low) * rng.uniform(0.1, 0.8) / caution,
            alphas=log_uniform(0.05, 1, len(problem.alphas)) * caution,
            psi=log_uniform(0.005, 0.2, problem.n_psi),
            coefficients=problem.covariance.centre,
        )
        if Omega(problem.covariance, parameters).is_positive_definite():
            return parameters
    raise InputError(
        "No parameter values give a valid covariance for these distances. This happens when a matrix puts "
        "two populations at distance 0 from a third but not from each other. Mend that matrix, or raise "
        "--delta."
    )
