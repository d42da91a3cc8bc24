"""Photograph the plugin's dialog and a loaded result, for the tutorial. In a folder with plugin.zip:

    EXAMPLE=data/example IMAGES=tutorials/images xvfb-run -a -s "-screen 0 1400x950x24" \\
        qgis --nologo --profiles-path profile --code tutorials/draw_qgis.py
"""

import os
import traceback
from pathlib import Path

import processing
import pyplugin_installer
from qgis import core
from qgis.PyQt.QtCore import Qt, QTimer
from qgis.PyQt.QtWidgets import QDockWidget
from qgis.utils import iface

example, images = (Path(os.environ[name]).absolute() for name in ("EXAMPLE", "IMAGES"))
project = core.QgsProject.instance()


def steps():
    iface.mainWindow().resize(1300, 760)
    pyplugin_installer.instance().installFromZipFile(str(Path("plugin.zip").absolute()))
    elevation = project.addMapLayer(core.QgsRasterLayer(str(example / "elevation.tif"), "elevation"))
    elevation.renderer().setOpacity(0.45)
    barrier = project.addMapLayer(core.QgsVectorLayer(str(example / "barrier.shp"), "ridge"))
    source = f"{(example / 'samples.csv').as_uri()}?xField=longitude&yField=latitude&crs=EPSG:4326"
    samples = project.addMapLayer(core.QgsVectorLayer(source, "samples", "delimitedtext"))
    values = {"GENOTYPES": os.path.relpath(example / "genotypes.vcf"), "SAMPLES": samples, "MODEL": 1}
    values |= {"RASTERS": [elevation.id()], "BARRIERS": [barrier.id()], "OUTPUT": "results"}
    dialog = processing.createAlgorithmDialog("terrakin:compare", values)
    dialog.resize(900, 865)
    dialog.show()
    yield
    dialog.grab().save(str(images / "qgis-dialog.png"))
    dialog.runAlgorithm()
    while not project.layerTreeRoot().findGroups():
        yield
    yield
    dialog.grab().save("log.png")
    dialog.close()
    iface.messageBar().clearWidgets()
    for layer in (samples, barrier):
        project.layerTreeRoot().findLayer(layer).setItemVisibilityChecked(False)
    for dock in iface.mainWindow().findChildren(QDockWidget):
        dock.setVisible(dock.objectName() == "Layers")
    iface.mainWindow().resizeDocks([iface.layerTreeView().parent().parent()], [330], Qt.Horizontal)
    iface.mapCanvas().setExtent(elevation.extent())
    iface.mapCanvas().refresh()
    yield
    iface.mainWindow().grab().save(str(images / "qgis.png"))


def advance(remaining):
    try:
        next(remaining)
        QTimer.singleShot(2500, lambda: advance(remaining))
    except StopIteration:
        os._exit(0)
    except Exception:
        os.write(2, traceback.format_exc().encode())
        os._exit(1)


QTimer.singleShot(3000, lambda: advance(steps()))
