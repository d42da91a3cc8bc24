"""Run several chains side by side until a rule says that they have drawn enough."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, field

import numpy as np

from terrakin.executor import Workers
from terrakin.likelihoods.counts.problem import Problem
from terrakin.likelihoods.counts.sampler.advance import Segment, Stream, advance, generator
from terrakin.likelihoods.counts.sampler.chain import State
from terrakin.model.covariance import Array

_SEGMENT_SECONDS = 0.7


@dataclass
class Track:
    """One chain so far: its state (None before it starts) and its rows of draws."""

    state: State | None = None
    rows: list[Array] = field(default_factory=list)
    pace: float = math.nan

    @property
    def iterations(self) -> int:
        """Warm-up and draws together."""
        return int(self.state["warmed"]) + len(self.rows) if self.state else 0


def check_points(min_draws: int, max_draws: int) -> Iterator[int]:
    """The numbers of draws at which convergence is checked. They depend on nothing else, as seeds need."""
    n = min_draws
    while n < max_draws:
        yield n
        n += max(40, n // 10)
    yield max_draws


def sample(
    problem: Problem,
    tracks: list[Track],
    seed: int,
    points: list[int],
    is_enough: Callable[[Array], bool],
    workers: Workers,
    on_progress: Callable[[int], None] = lambda _: None,
) -> Array:
    """Advance `tracks` in place, and return (chains, draws, columns) at the first point that is enough.

    `on_progress` is told the next point after each segment. A chain may run a point ahead so that no core
    waits, but draws beyond the deciding point are never returned: the result does not depend on timing.
    """
    running: dict[Future[Segment], int] = {}
    for point, following in zip(points, [*points[1:], points[-1]], strict=True):
        while min(len(track.rows) for track in tracks) < point:
            idle = [i for i, t in enumerate(tracks) if i not in running.values() and len(t.rows) < following]
            idle.sort(key=lambda i: tracks[i].iterations)
            for i in idle[: workers.count - len(running)]:
                track = tracks[i]
                goal = point if len(track.rows) < point else following
                start = track.state or generator(seed, Stream.CHAIN, i)
                task = (problem, start, goal - len(track.rows), _SEGMENT_SECONDS, len(track.rows))
                running[workers.executor.submit(advance, *task)] = i
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                i, segment = running.pop(future), future.result()
                # One assignment, so that Ctrl-C cannot part a state from its rows.
                tracks[i] = Track(segment.state, tracks[i].rows + segment.rows, segment.pace)
            on_progress(point)
        rows = np.array([track.rows[:point] for track in tracks])
        if is_enough(rows):
            break
    return rows
