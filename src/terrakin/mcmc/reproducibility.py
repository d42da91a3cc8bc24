"""What makes a seed fix every draw, whatever the cores and however the work is shared out."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import IntEnum
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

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
