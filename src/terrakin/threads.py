"""Keep linear algebra to one thread, so that results do not depend on the number of cores."""

import functools
import sys
from contextlib import AbstractContextManager
from typing import Any

from threadpoolctl import ThreadpoolController


@functools.cache
def _pools(has_scipy: bool) -> ThreadpoolController:
    """SciPy brings a BLAS of its own, which a search made before its import would miss."""
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    """Inside the block, every BLAS that is loaded uses one thread."""
    return _pools("scipy.linalg" in sys.modules).limit(limits=1, user_api="blas")
