"""Put the algorithms in the Processing Toolbox."""

from typing import Any

from qgis.core import QgsApplication, QgsProcessingProvider

from .algorithms import ALGORITHMS


class Provider(QgsProcessingProvider):
    """An algorithm for each command, such as terrakin:run."""

    def id(self) -> str:
        return "terrakin"

    def name(self) -> str:
        return "terrakin"

    def loadAlgorithms(self) -> None:
        for algorithm in ALGORITHMS:
            self.addAlgorithm(algorithm())


class Plugin:
    """QGIS calls `initGui`, and qgis_process calls `initProcessing`."""

    def __init__(self) -> None:
        self._provider: Any = None

    def initProcessing(self) -> None:
        if self._provider is None:
            self._provider = Provider()
            QgsApplication.processingRegistry().addProvider(self._provider)

    def initGui(self) -> None:
        self.initProcessing()

    def unload(self) -> None:
        if self._provider is not None:
            QgsApplication.processingRegistry().removeProvider(self._provider)
            self._provider = None
