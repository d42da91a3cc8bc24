"""Where work runs: in this process, in local processes, or on a Dask cluster."""

import atexit
import ctypes
import functools
import gc
import multiprocessing
import os
import pkgutil
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from threadpoolctl import ThreadpoolController

from terrakin import __version__
from terrakin.errors import InputError, TerrakinError
from terrakin.runtime.notes import Status, emit

# The last is that of Apple's Accelerate, which cannot be limited once it is loaded.
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
# glibc's M_TRIM_THRESHOLD, M_MMAP_MAX and M_ARENA_MAX: one heap for all sizes and threads, which shrinks
# seldom.
_MALLOC_OPTIONS = {-1: 2**30, -4: 0, -8: 1}


class _ThisProcess(Executor):
    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(function(*args, **kwargs))
        return future


@dataclass(frozen=True)
class Workers:
    """An executor, and how many tasks it runs at once. Tasks carry their data, so no disk is shared."""

    executor: Executor
    count: int

    def run_all(self, tasks: Iterable[Callable[[], Any]]) -> Iterator[Any]:
        """Run tasks side by side, and yield their results in the order given."""
        if isinstance(self.executor, _ThisProcess):
            return (task() for task in tasks)
        futures = [self.executor.submit(task) for task in tasks]
        return (future.result() for future in futures)


SERIAL = Workers(_ThisProcess(), 1)
JOBS: ContextVar[int | None] = ContextVar("jobs", default=None)
"""How many cores the threads of this process may use; None for all."""
_early: ContextVar[Workers | None] = ContextVar("early", default=None)


def _serve(parent: int) -> None:
    """Leave Ctrl-C to the parent, which saves the run, and do not outlive a parent that was killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    tune_memory()
    JOBS.set(1)  # the other workers have the other cores

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


def _local(jobs: int | None, most: int, stack: ExitStack, *, beside_this: bool = False) -> Workers:
    # Unlike multiprocessing, loky does not run the user's script again in each worker.
    import loky

    count = min(jobs or loky.cpu_count(), most)
    # A worker of a multiprocessing.Pool may not start processes of its own.
    if count == 1 or multiprocessing.current_process().daemon:
        return SERIAL
    count -= beside_this
    if (early := _early.get()) and early.count == count:
        return early
    pool = loky.ProcessPoolExecutor(count, initializer=_serve, initargs=(os.getpid(),), env=_ONE_THREAD)
    stack.callback(pool.shutdown, kill_workers=True)
    return Workers(pool, count)


class _Checked(Executor):
    """Sends tasks as bytes, so that a scheduler needs no terrakin.

    Each task first checks its worker's version, since workers may join at any time.
    """

    def __init__(self, executor: Executor) -> None:
        self._executor = executor

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        import cloudpickle

        # A nested function travels by value, so it runs where terrakin is missing.
        def run(task: bytes, version: str) -> Any:
            import pickle

            try:
                from terrakin import __version__ as found
            except ImportError:
                raise ImportError("has no terrakin", name="terrakin") from None
            if found != version:
                raise ImportError(f"has terrakin {found}", name="terrakin")
            function, args, kwargs = pickle.loads(task)
            return function(*args, **kwargs)

        run.__name__ = getattr(getattr(function, "func", function), "__name__", "task")  # for the dashboard
        return self._executor.submit(run, cloudpickle.dumps((function, args, kwargs)), __version__)


def _cluster(scheduler: Any, most: int, stack: ExitStack) -> Workers:
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask. Install terrakin with its extra: [dask].") from None
    client = scheduler
    if not isinstance(scheduler, distributed.Client):
        try:
            client = stack.enter_context(distributed.Client(scheduler, set_as_default=False))
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"Cannot reach a Dask scheduler at {scheduler}: {error}") from None
    if not client.nthreads():
        emit(Status("The Dask scheduler has no workers yet. Waiting for them."))

    def explain(_: Any, error: BaseException | None, __: Any) -> None:
        if isinstance(error, ImportError) and error.name == "terrakin":
            raise TerrakinError(
                f"A Dask worker {error.msg}. Install terrakin {__version__} where each worker runs, and "
                "restart the workers."
            ) from error
        if isinstance(error, distributed.KilledWorker | CancelledError):
            raise TerrakinError(
                "The Dask cluster lost its scheduler, or its workers keep dying, most often for lack of "
                "memory. `terrakin resume` goes on from the last checkpoint."
            ) from error

    stack.push(explain)
    executor = client.get_executor(pure=False)
    stack.callback(executor.shutdown, wait=False)
    # Workers may come and go, so every task that is ready is handed over. Dask repeats that of one that dies.
    return Workers(_Checked(executor), most)


def check_jobs(jobs: int | None, scheduler: Any) -> None:
    """Refuse a number of processes that makes no sense."""
    if jobs is not None and not (isinstance(jobs, Integral) and jobs >= 1):
        raise InputError(f"--jobs must be a whole number from 1 up, not {jobs!r}.")
    if jobs is not None and scheduler is not None:
        raise InputError("--jobs sets local processes and --scheduler uses a cluster's. Keep one.")


@contextmanager
def open_workers(jobs: int | None, scheduler: Any, most: int) -> Iterator[Workers]:
    """Start up to `most` local processes (by default one a core), or join a Dask address or client."""
    check_jobs(jobs, scheduler)
    with ExitStack() as stack:
        try:
            yield _local(jobs, most, stack) if scheduler is None else _cluster(scheduler, most, stack)
        except BrokenExecutor as error:
            raise TerrakinError(
                "A worker process died, most often for lack of memory. Use fewer --jobs or --max-loci; "
                "`terrakin resume` goes on from the last checkpoint."
            ) from error


@contextmanager
def open_helper(jobs: int | None) -> Iterator[Workers]:
    """One further process, to work beside this one. With a single core it is `SERIAL`."""
    with ExitStack() as stack:
        try:
            yield _local(jobs, 2, stack, beside_this=True)
        except BrokenExecutor as error:
            raise TerrakinError(
                "A second process died, most often for lack of memory. Use --jobs 1."
            ) from error


def _call(name: str) -> None:
    pkgutil.resolve_name(name)()


@contextmanager
def starting_early(jobs: int | None, most: int, preparation: str) -> Iterator[None]:
    """Start the local processes that the block will ask for, and have each call "module:function" now."""
    with ExitStack() as stack:
        if (workers := _local(jobs, most, stack)) is not SERIAL:
            for _ in range(workers.count):
                workers.executor.submit(_call, preparation)
            stack.callback(_early.reset, _early.set(workers))
        yield


@functools.cache
def _pools(has_scipy: bool) -> ThreadpoolController:
    """Find the loaded BLAS libraries. `has_scipy` only keys the cache, as SciPy brings a BLAS of its own."""
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    """Inside the block, every BLAS that is loaded uses one thread."""
    return _pools("scipy.linalg" in sys.modules).limit(limits=1, user_api="blas")


def tune_memory() -> None:
    """In a process of our own, spare the time that goes on sweeping objects and mapping memory afresh."""
    # The scientific stack has so many objects that sweeping them takes seconds, at import and at exit.
    gc.set_threshold(200_000, 20, 20)
    atexit.register(gc.freeze)
    # glibc would hand each large matrix back to the system, which clears it again page by page.
    if sys.platform == "linux" and (set_option := getattr(ctypes.CDLL(None), "mallopt", None)):
        for option, value in _MALLOC_OPTIONS.items():
            set_option(option, value)
