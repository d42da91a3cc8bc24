"""What makes a seed fix every draw, whatever the cores and however the work is shared out."""

from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum

import numpy as np

from terrakin.threads import one_blas_thread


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


def generator(seed: int, *key: int) -> np.random.Generator:
    """An independent random stream for each key, which starts with a `Stream`."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=tuple(map(int, key))))
