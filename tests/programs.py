"""Outside programs that some tests need. A test skips without its program, except in CI, where it fails."""

import json
import os
import shutil
import subprocess
from functools import cache
from pathlib import Path

import pytest


def _missing(reason):
    if os.environ.get("TERRAKIN_REQUIRE_TOOLS"):
        pytest.fail(f"TERRAKIN_REQUIRE_TOOLS is set, but {reason}")
    pytest.skip(reason)


def require(name):
    """The path of a program."""
    return shutil.which(name) or _missing(f"{name} is not installed")


def require_dask():
    if os.name == "nt" and "WINEPREFIX" in os.environ:
        pytest.skip("under Wine, Dask waits for ever for the clock to tick as it does on Windows")
    return pytest.importorskip("distributed")


def require_r(package):
    if subprocess.run([require("Rscript"), "-e", f"library({package})"], capture_output=True).returncode:
        _missing(f"R's {package} is not installed")


def program(name, *arguments, **options):
    """Run a program, and return what it prints."""
    words = [require(name), *map(str, arguments)]
    return subprocess.run(words, check=True, capture_output=True, text=True, **options).stdout


@cache
def qgis_python():
    """The Python that QGIS is installed for."""
    python = Path("/usr/bin/python3")
    if os.name != "posix":
        _missing("the tests start QGIS only on Linux")
    if not python.exists() or subprocess.run([python, "-c", "import qgis"], capture_output=True).returncode:
        _missing(f"QGIS (python3-qgis) is not installed for {python}")
    return python


def render_in_qgis(geopackage, picture):
    """Draw a GeoPackage, and return the styles of its layers and the labels that were placed."""
    words = [qgis_python(), Path(__file__).with_name("render_in_qgis.py"), geopackage, picture]
    done = subprocess.run(words, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0 and "Warning" not in done.stderr, done.stderr
    return json.loads(done.stdout)


def python_3_9():
    """The oldest Python that QGIS ships."""
    python = shutil.which(os.environ.get("TERRAKIN_PYTHON_3_9", "python3.9"))
    if not python or subprocess.run([python, "--version"], capture_output=True).returncode:
        _missing("Python 3.9 is not installed, or TERRAKIN_PYTHON_3_9 does not name it")
    return python
