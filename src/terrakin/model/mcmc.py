"""Run several chains side by side until they have drawn enough. A seed fixes every draw, on any workers."""

import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

from terrakin.model.covariance import Array
from terrakin.runtime.executor import Workers, one_blas_thread
from terrakin.runtime.limits import TUNING


@contextmanager
def sampling_numerics() -> Iterator[None]:
    """One BLAS thread, so that draws do not depend on the cores; and overflow, which rejects, is silent."""
    with one_blas_thread(), np.errstate(all="ignore"):
        yield


class Stream(IntEnum):
    """What random numbers are for. Stored runs depend on these values."""

    CHAIN = 0
    PREDICTIVE = 1
    BAYES_FACTOR = 2
    HELD_OUT = 3
    MANTEL = 4
    SIMULATION = 5
    DECOYS = 6
    INTERVALS = 7
    LINEAGES = 8
    MIGRATION = 9
    SCAN = 10
    OFFSET = 11
    LOCATE = 12


def generator(seed: int, *key: int) -> np.random.Generator:
    """An independent random stream for each key, which starts with a `Stream`."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=tuple(map(int, key))))


State = dict[str, Any]
"""A chain as plain arrays, to be sent to a worker or kept in a checkpoint. "warmed" counts its warm-up."""


@dataclass(frozen=True)
class Segment:
    """A chain's new state, the draws that it made on the way, and the seconds that an iteration took."""

    state: State
    draws: list[Array]
    seconds_each: float


Advance = Callable[[State | np.random.Generator, int, float, int], Segment]
"""From a state or a fresh stream: (start, draws wanted, seconds allowed, draws so far) to a segment."""


def run_segment(
    iterate: Callable[[int], Array | None],
    to_state: Callable[[], State],
    n_draws: int,
    seconds: float,
    drawn: int,
) -> Segment:
    """Add `n_draws` draws to the `drawn` so far, or stop after about `seconds`.

    `iterate` is told how many draws came before, and returns None during the warm-up.
    """
    draws: list[Array] = []
    times = [time.monotonic()]
    # Ten iterations at the least, so that moving the state stays a small part of the cost.
    while len(draws) < n_draws and (len(times) <= 10 or times[-1] < times[0] + seconds):
        if (draw := iterate(drawn + len(draws))) is not None:
            draws.append(draw)
        times.append(time.monotonic())
    return Segment(to_state(), draws, float(np.median(np.diff(times))))


@dataclass
class ChainHistory:
    """One chain so far: its state (None before it starts) and its draws."""

    state: State | None = None
    draws: list[Array] = field(default_factory=list)
    seconds_each: float = math.nan

    @property
    def iterations(self) -> int:
        """Warm-up and draws together."""
        return int(self.state["warmed"]) + len(self.draws) if self.state else 0


def check_points(min_draws: int, max_draws: int) -> Iterator[int]:
    """The numbers of draws at which convergence is checked. They depend on nothing else, as seeds need."""
    n = min_draws
    while n < max_draws:
        yield n
        n += max(40, n // 10)
    yield max_draws


def sample(
    advance: Advance,
    histories: list[ChainHistory],
    seed: int,
    points: list[int],
    is_enough: Callable[[Array], bool],
    workers: Workers,
    on_progress: Callable[[int], None] = lambda _: None,
) -> Array:
    """Advance `histories` in place, and return (chains, draws, columns) at the first point that is enough.

    `on_progress` is told the next point after each segment. A chain may run a point ahead so that no core
    waits, but draws beyond the deciding point are never returned: the result does not depend on timing.
    """
    running: dict[Future[Segment], int] = {}
    for point, following in zip(points, [*points[1:], points[-1]], strict=True):
        while min(len(history.draws) for history in histories) < point:
            idle = [
                i for i, t in enumerate(histories) if i not in running.values() and len(t.draws) < following
            ]
            idle.sort(key=lambda i: histories[i].iterations)
            for i in idle[: workers.count - len(running)]:
                history = histories[i]
                goal = point if len(history.draws) < point else following
                start = history.state or generator(seed, Stream.CHAIN, i)
                task = (start, goal - len(history.draws), TUNING.segment_seconds, len(history.draws))
                running[workers.executor.submit(advance, *task)] = i
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                i, segment = running.pop(future), future.result()
                # One assignment, so that Ctrl-C cannot part a state from its draws.
                histories[i] = ChainHistory(
                    segment.state, histories[i].draws + segment.draws, segment.seconds_each
                )
            on_progress(point)
        draws = np.array([history.draws[:point] for history in histories])
        if is_enough(draws):
            break
    return draws
