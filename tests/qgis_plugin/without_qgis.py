"""Load the plugin from its zip file in a Python that has no QGIS, and print what it offers."""

import json
import sys
from unittest.mock import MagicMock


class Algorithm:
    def __getattr__(self, name):
        return MagicMock()


class Provider:
    def __init__(self):
        self.algorithms = []

    def addAlgorithm(self, algorithm):
        algorithm.initAlgorithm()
        self.algorithms.append(algorithm.name())


core = MagicMock(QgsProcessingAlgorithm=Algorithm, QgsProcessingProvider=Provider)
core.QgsApplication.prefixPath.return_value = core.QgsSettings().value.return_value = ""
sys.modules.update({"qgis": MagicMock(core=core), "qgis.core": core, "qgis.PyQt": MagicMock()})
sys.path.insert(0, sys.argv[1])
plugin = __import__("terrakin_qgis")
plugin.classFactory(None).initGui()
(provider,) = core.QgsApplication.processingRegistry().addProvider.call_args.args
provider.loadAlgorithms()
words = plugin.command.overridden(["--band", "a=1", "--band", "b=2"], ["--band", "a=3"])
print(json.dumps({"python": sys.version_info[:2], "algorithms": provider.algorithms, "words": words}))
