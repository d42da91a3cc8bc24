"""The unit of work that goes to a worker: take a chain some iterations further."""

import time

import numpy as np

from terrakin.likelihoods.counts.problem import Problem
from terrakin.likelihoods.counts.sampler import warmup
from terrakin.likelihoods.counts.sampler.chain import Chain
from terrakin.mcmc.ensemble import Segment, State
from terrakin.mcmc.reproducibility import sampling_numerics
from terrakin.model.covariance import Array

N_STATS = 3
"""Each row of draws ends with the acceptance of both moves and whether the boundary was met."""
# Most runs end long before this many draws, and jumps would only slow them.
_EXPLORE_FROM = 2_000


def warmed_chain(problem: Problem, rng: np.random.Generator) -> Chain:
    """A chain that is ready to sample."""
    tuning = warmup.WarmUp.start(problem, rng)
    while tuning.iteration < warmup.ITERATIONS:
        tuning.iterate()
    return tuning.chain


def draw(chain: Chain, drawn: int = 0) -> Array:
    """Make the draw after `drawn` others: the parameters, followed by the `N_STATS` statistics."""
    if drawn >= _EXPLORE_FROM:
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
        elif start["warmed"] < warmup.ITERATIONS:
            tuning = warmup.WarmUp.from_state(problem, start)
        else:
            tuning = None
        chain = tuning.chain if tuning else Chain.from_state(problem, start)  # type: ignore[arg-type]
        draws: list[Array] = []
        times = [time.monotonic()]
        # Ten iterations at the least, so that moving the state stays a small part of the cost.
        while len(draws) < n_draws and (len(times) <= 10 or times[-1] < times[0] + seconds):
            if tuning and tuning.iteration < warmup.ITERATIONS:
                tuning.iterate()
                chain = tuning.chain
            else:
                draws.append(draw(chain, drawn + len(draws)))
            times.append(time.monotonic())
        state = tuning.to_state() if tuning else chain.to_state() | {"warmed": warmup.ITERATIONS}
        return Segment(state, draws, float(np.median(np.diff(times))))
