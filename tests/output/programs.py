"""Outside programs that some tests need."""

import os
import subprocess
from pathlib import Path

import pytest


def missing(reason):
    """Skip the test, or fail it where every program is meant to be installed."""
    if os.environ.get("TERRAKIN_REQUIRE_TOOLS"):
        pytest.fail(f"TERRAKIN_REQUIRE_TOOLS is set, but {reason}")
    pytest.skip(reason)


def qgis_python():
    """The Python that QGIS is installed for."""
    python = Path("/usr/bin/python3")
    if not python.exists() or subprocess.run([python, "-c", "import qgis"], capture_output=True).returncode:
        missing(f"QGIS (python3-qgis) is not installed for {python}")
    return python
