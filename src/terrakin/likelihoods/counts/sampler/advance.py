"""The unit of work that goes to a worker: take a chain some iterations further."""

import numpy as np

from terrakin.likelihoods.counts.problem import Problem
from terrakin.likelihoods.counts.sampler import warmup
from terrakin.likelihoods.counts.sampler.chain import Chain
from terrakin.mcmc.ensemble import Segment, State, run_segment
from terrakin.mcmc.reproducibility import sampling_numerics
from terrakin.model.covariance import Array
from terrakin.tuning import TUNING

N_STATS = 3
"""Each row of draws ends with the acceptance of both moves and whether the boundary was met."""


def warmed_chain(problem: Problem, rng: np.random.Generator) -> Chain:
    """A chain that is ready to sample."""
    tuning = warmup.WarmUp.start(problem, rng)
    while not tuning.is_over:
        tuning.iterate()
    return tuning.chain


def draw(chain: Chain, drawn: int = 0) -> Array:
    """Make the draw after `drawn` others: the parameters, followed by the `N_STATS` statistics."""
    if drawn >= TUNING.jumps_from:
        chain.explore()
    stats = chain.iterate()
    return np.concatenate((chain.point.omega.parameters.to_row(), stats))


def advance(
    problem: Problem,
    start: State | np.random.Generator,
    n_draws: int,
    seconds: float = np.inf,
    drawn: int = 0,
) -> Segment:
    """Finish the warm-up and add `n_draws` draws to the `drawn` so far, or stop after about `seconds`.

    Where a chain is cut into segments has no effect on its draws.
    """
    with sampling_numerics():
        if isinstance(start, np.random.Generator):
            tuning = warmup.WarmUp.start(problem, start)
        else:
            tuning = warmup.WarmUp.from_state(problem, start)

        def iterate(before: int) -> Array | None:
            if tuning.is_over:
                return draw(tuning.chain, before)
            tuning.iterate()
            return None

        return run_segment(iterate, tuning.to_state, n_draws, seconds, drawn)
