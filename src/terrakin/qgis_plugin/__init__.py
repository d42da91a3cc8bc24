"""The QGIS plugin. It runs in QGIS's own Python, so it calls the command and imports no terrakin."""

from typing import Any


def classFactory(_: Any) -> Any:
    """What QGIS calls to load the plugin."""
    from .provider import Plugin

    return Plugin()
