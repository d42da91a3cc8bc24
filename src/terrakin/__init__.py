"""Landscape genetics: how much each ecological variable isolates populations, in kilometres.

The public interface is the names in `__all__` and the module `terrakin.plots`. All else may change.
"""

import importlib.util
from typing import TYPE_CHECKING, Any

__version__ = "0.4.0"

if TYPE_CHECKING:
    from terrakin._api import *  # noqa: F403


def _is_submodule(name: str) -> bool:
    return importlib.util.find_spec(f"terrakin.{name}") is not None


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `terrakin --help` and the processes that run chains start quickly.
    if name == "plots":
        return importlib.import_module("terrakin.plots")
    # `from terrakin import study` asks here first, and loading everything then could close an import cycle.
    if name == "__all__" or (name.isidentifier() and name[0] != "_" and not _is_submodule(name)):
        api = importlib.import_module("terrakin._api")
        if name == "__all__" or name in api.__all__:
            return getattr(api, name)
    raise AttributeError(f"module 'terrakin' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__getattr__("__all__"), "__version__", "plots"]
