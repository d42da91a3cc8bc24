"""How hot loops are compiled."""

import functools
import hashlib
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.dispatcher import Dispatcher

from terrakin.runtime.notes import Status

COMPILING = Status("Compiling the sampler for this processor. This happens once, and takes some seconds.")
# Fused multiply-adds only: reordering sums would undo the range reductions in `vector_math`, and
# assuming finite values would let a NaN energy pass.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy", "no_cfunc_wrapper": True}
_INLINE: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True}


def inline(function: Callable[..., Any]) -> Any:
    """Compile a scalar helper into its callers, so that their loops can use vector instructions."""
    return numba.njit(**_OPTIONS | _INLINE)(function)


class _Cache(FunctionCache):
    """Numba's cache, but stale after an edit to any compiled helper too, and never a cause of failure.

    Numba itself watches only a kernel's own file, not those of the helpers compiled into it.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = _sources(function.__module__)

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # a damaged pickle can raise nearly anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


@functools.cache
def _sources(name: str) -> str:
    """A digest of a module, of this one, and of all from which it takes compiled functions."""
    module = sys.modules[name]
    helpers = {x.py_func.__module__ for x in vars(module).values() if isinstance(x, Dispatcher)} - {name}
    texts = [Path(path).read_bytes() for path in (str(module.__file__), __file__)]
    return hashlib.sha256(b"".join(texts) + "".join(map(_sources, sorted(helpers))).encode()).hexdigest()


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a loop for this processor, and keep it on disk if any cache folder can be written."""
    compiled = numba.njit(**_OPTIONS | options, nogil=True)(function)
    with suppress(RuntimeError, OSError):
        compiled._cache = _Cache(function)
    return compiled


def reduction(function: Callable[..., Any]) -> Any:
    """Compile a loop whose sums may be reordered, as vector instructions need."""
    return kernel(function, fastmath={"contract", "reassoc"})


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call, which takes less time."""
    options: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True}
    return numba.njit(**options)(function)


class _Watcher(event.Listener):
    def __init__(self, action: Callable[[], None]) -> None:
        self._actions = [action]

    def on_start(self, _: Any) -> None:
        if self._actions:
            self._actions.pop()()

    def on_end(self, _: Any) -> None:
        pass


def before_compiling(action: Callable[[], None]) -> AbstractContextManager[Any]:
    """Call `action` if the block needs a kernel that is not in the cache, before the first is compiled."""
    return event.install_listener("numba:compile", _Watcher(action))
