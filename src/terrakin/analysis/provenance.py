"""How a result came to be."""

import platform
import shlex
import sys
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

from terrakin import __version__

_PACKAGES = ("numpy", "scipy", "numba", "pandas", "arviz-stats", "geopandas", "shapely", "pyproj", "rasterio")


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def command_line() -> str:
    """The command that started this process."""
    return shlex.join([Path(sys.argv[0]).name, *sys.argv[1:]])


def provenance(commands: list[str]) -> dict[str, Any]:
    """The versions, the time, the command that began the run, and those that resumed it."""
    versions = {"terrakin": __version__, "python": platform.python_version()}
    return {
        "versions": versions | {name: _version(name) for name in _PACKAGES},
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "command": commands[0],
        "resumed_by": commands[1:],
    }
