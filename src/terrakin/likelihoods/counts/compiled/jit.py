"""How hot loops are compiled."""

from collections.abc import Callable
from typing import Any

import numba

# Fused multiply-adds only: reordering sums would undo the range reductions in `vector_math`, and
# assuming finite values would let a NaN energy pass.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy", "no_cfunc_wrapper": True}
_INLINE: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True}


def inline(function: Callable[..., Any]) -> Any:
    """Compile a scalar helper into its callers, so that their loops can use vector instructions."""
    return numba.njit(**_OPTIONS | _INLINE)(function)


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a loop for this processor, and keep it on disk if any cache folder can be written."""
    try:
        return numba.njit(cache=True, **_OPTIONS | options)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS | options)(function)


def reduction(function: Callable[..., Any]) -> Any:
    """Compile a loop whose sums may be reordered, as vector instructions need."""
    return kernel(function, fastmath={"contract", "reassoc"})
