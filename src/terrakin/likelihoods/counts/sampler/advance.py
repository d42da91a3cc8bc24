"""The unit of work that goes to a worker: take a chain some iterations further."""

import functools
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from terrakin.likelihoods.counts.problem import Problem
from terrakin.likelihoods.counts.sampler import warmup
from terrakin.likelihoods.counts.sampler.chain import Chain, State
from terrakin.model.covariance import Array

N_STATS = 3
"""Each row of draws ends with the acceptance of both moves and whether the wall was met."""
# Most runs end long before this many draws, and jumps would only slow them.
_EXPLORE_FROM = 2_000

_thread_pools: Callable[[], Any] = functools.cache(ThreadpoolController)


@contextmanager
def sampling_numerics() -> Iterator[None]:
    """One BLAS thread, so that draws do not depend on the cores; and overflow, which rejects, is silent."""
    with _thread_pools().limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
        yield


class Stream(IntEnum):
    """What random numbers are for. Stored runs depend on these values."""

    CHAIN = 0
    PREDICTIVE = 1
    BAYES_FACTOR = 2
    HELD_OUT = 3
    MANTEL = 4
    SIMULATION = 5


def generator(seed: int, *key: int) -> np.random.Generator:
    """An independent random stream for each key, which starts with a `Stream`."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=tuple(map(int, key))))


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


@dataclass(frozen=True)
class Segment:
    """A chain's new state, the rows that it drew on the way, and the seconds that an iteration took."""

    state: State
    rows: list[Array]
    pace: float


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
        rows: list[Array] = []
        times = [time.monotonic()]
        # Ten iterations at the least, so that moving the state stays a small part of the cost.
        while len(rows) < n_draws and (len(times) <= 10 or times[-1] < times[0] + seconds):
            if tuning and tuning.iteration < warmup.ITERATIONS:
                tuning.iterate()
                chain = tuning.chain
            else:
                rows.append(draw(chain, drawn + len(rows)))
            times.append(time.monotonic())
        state = tuning.to_state() if tuning else chain.to_state() | {"warmed": warmup.ITERATIONS}
        return Segment(state, rows, float(np.median(np.diff(times))))
