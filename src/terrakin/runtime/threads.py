"""Share the work on large matrices between this process's threads, with the same result on any number."""

import functools
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from terrakin.runtime.executor import JOBS, SERIAL, Workers, one_blas_thread

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

LARGE = 150
"""Square matrices with more rows than this are worth threads and single precision."""
_MOST_THREADS, _STRETCH, _WORTH_CUTTING = 4, 2**16, 400


@contextmanager
def using_threads(jobs: int | None) -> Iterator[None]:
    """Inside the block, use no more than `jobs` cores; all of them if that is None."""
    token = JOBS.set(jobs)
    try:
        yield
    finally:
        JOBS.reset(token)


@functools.cache
def available_cores() -> int:
    """The number of cores that this process may use."""
    import loky  # which knows the limits of containers and clusters

    return loky.cpu_count()


def thread_count() -> int:
    """The number of threads that `threaded` uses in this context."""
    return min(JOBS.get() or available_cores(), _MOST_THREADS)


@contextmanager
def open_threads(most: int) -> Iterator[Workers]:
    """Workers for compiled tasks whose data are too large to send to another process."""
    if (count := min(thread_count(), most)) == 1:
        yield SERIAL
        return
    # The limit holds for the whole process, so no task that ends may lift it.
    with one_blas_thread(), ThreadPoolExecutor(count) as pool:
        yield Workers(pool, count)


def _alone(function: Callable[[Item], Outcome], item: Item) -> Outcome:
    JOBS.set(1)
    return function(item)


def threaded(function: Callable[[Item], Outcome], items: Iterable[Item], size: int) -> Iterator[Outcome]:
    """Like `map`, but side by side if its matrices, of `size` rows, are large. Few items wait at a time."""
    if size <= LARGE or (count := thread_count()) == 1:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(count) as pool:
        running = deque[Future[Outcome]]()
        for item in items:
            running.append(pool.submit(copy_context().run, _alone, function, item))
            if len(running) > count:
                yield running.popleft().result()
        yield from (future.result() for future in running)


def float_type(size: int) -> type[np.floating]:
    """The precision for derivatives with `size` rows. Their rounding stays far below their sampling error.

    A log likelihood needs double precision at any size.
    """
    return np.float32 if size > LARGE else np.float64


def inner_products(left: NDArray[Any], right: NDArray[Any]) -> NDArray[np.float64]:
    """`left @ right.T` as float64. Single precision is summed in stretches, or it would lose digits."""
    if left.dtype == np.float64:
        return left @ right.T
    stretches = (slice(start, start + _STRETCH) for start in range(0, left.shape[1], _STRETCH))
    return np.sum([left[:, each] @ right[:, each].T for each in stretches], axis=0, dtype=float)


def product(left: NDArray[Any], right: NDArray[Any]) -> NDArray[Any]:
    """`left @ right` for square matrices or stacks of them, in their `float_type`."""
    if (size := right.shape[-1]) <= LARGE:
        return left @ right
    left, right = left.astype(np.float32, copy=False), right.astype(np.float32, copy=False)
    if size < _WORTH_CUTTING:
        return left @ right
    found = np.empty(np.broadcast_shapes(left.shape, right.shape), np.float32)

    def multiply(rows: slice) -> None:
        np.matmul(left[..., rows, :], right, out=found[..., rows, :])

    # The cuts never depend on the threads, so neither does the rounding.
    step = -(-size // _MOST_THREADS)
    deque(threaded(multiply, (slice(start, start + step) for start in range(0, size, step)), size), 0)
    return found
