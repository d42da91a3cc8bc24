"""Draw a GeoPackage as QGIS shows it on opening, with a legend, and print each layer's style as JSON.

    python3 render_in_qgis.py results.gpkg map.png [LAYER_TO_HIDE ...]

Run it with the Python that QGIS is installed for. It needs no screen.
"""

import json
import os
import sys

from qgis import core
from qgis.PyQt.QtCore import QSize, Qt
from qgis.PyQt.QtGui import QColor, QFont, QImage, QPainter

MAP_WIDTH = 1000
DPI = 110


def open_layers(path):
    """The layers that have geometry, points on top, each with whatever style QGIS finds for it."""
    parts = core.QgsProviderRegistry.instance().providerMetadata("ogr").querySublayers(path)
    layers = [core.QgsVectorLayer(part.uri(), part.name(), "ogr") for part in parts]
    return sorted(
        (layer for layer in layers if layer.isSpatial()), key=lambda layer: int(layer.geometryType())
    )


def draw_map(layers):
    """The map around the populations, and the texts of the labels that were placed on it."""
    extent = core.QgsRectangle(next(layer for layer in layers if layer.name() == "populations").extent())
    extent.grow(0.08 * max(extent.width(), extent.height()) or 1)
    settings = core.QgsMapSettings()
    settings.setLayers(layers)
    settings.setDestinationCrs(layers[0].crs())
    settings.setOutputSize(
        QSize(MAP_WIDTH, min(800, max(480, int(MAP_WIDTH * extent.height() / extent.width()))))
    )
    settings.setOutputDpi(DPI)
    settings.setExtent(extent)
    settings.setBackgroundColor(QColor("white"))
    engine = core.QgsLabelingEngineSettings()
    engine.setFlag(core.QgsLabelingEngineSettings.UsePartialCandidates, False)
    settings.setLabelingEngineSettings(engine)
    job = core.QgsMapRendererSequentialJob(settings)
    job.start()
    job.waitForFinished()
    labels = job.takeLabelingResults()
    return job.renderedImage(), sorted(
        {label.labelText for label in labels.labelsWithinRect(settings.visibleExtent())}
    )


def add_legend(picture, layers):
    """The picture with QGIS's own legend to its right."""
    tree = core.QgsLayerTree()
    for layer in layers:
        tree.addLayer(layer)
    model = core.QgsLayerTreeModel(tree)
    settings = core.QgsLegendSettings()
    for part, weight in (
        (core.QgsLegendStyle.Subgroup, QFont.Bold),
        (core.QgsLegendStyle.SymbolLabel, QFont.Normal),
    ):
        style = settings.style(part)
        style.setFont(QFont("DejaVu Sans", 8, weight))
        settings.setStyle(part, style)
    legend = core.QgsLegendRenderer(model, settings)
    dots_per_mm = DPI / 25.4
    size = legend.minimumSize() * dots_per_mm
    page = QImage(
        picture.width() + int(size.width()) + 12,
        max(picture.height(), int(size.height())),
        QImage.Format_RGB32,
    )
    page.setDotsPerMeterX(round(1000 * dots_per_mm))
    page.setDotsPerMeterY(round(1000 * dots_per_mm))
    page.fill(Qt.white)
    painter = QPainter(page)
    painter.setRenderHint(QPainter.Antialiasing)
    painter.drawImage(0, 0, picture)
    painter.setPen(QColor("#bbbbbb"))
    painter.drawRect(0, 0, picture.width(), picture.height() - 1)
    painter.translate(picture.width() + 6, 0)
    context = core.QgsRenderContext.fromQPainter(painter)
    painter.scale(dots_per_mm, dots_per_mm)
    legend.drawLegend(context)
    painter.end()
    return page


def describe(layer):
    """The style that a layer has, and the colour that it gives each feature that it draws."""
    renderer, context = layer.renderer().clone(), core.QgsRenderContext()
    renderer.startRender(context, layer.fields())
    colours = []
    for feature in layer.getFeatures():
        context.expressionContext().setFeature(feature)
        if symbol := renderer.symbolForFeature(feature, context):
            colours.append(symbol.color().name())
    renderer.stopRender(context)
    return {
        "renderer": renderer.type(),
        "column": renderer.legendClassificationAttribute() if renderer.type() == "graduatedSymbol" else None,
        "legend": [item.label() for item in renderer.legendSymbolItems()],
        "colours": colours,
    }


def render(path, picture_path, *hidden):
    layers = [layer for layer in open_layers(path) if layer.name() not in hidden]
    if not layers:
        sys.exit(f"QGIS finds no layers in {path}.")
    picture, labels = draw_map(layers)
    if not add_legend(picture, layers).save(picture_path):
        sys.exit(f"Cannot write {picture_path}.")
    print(json.dumps({"layers": {layer.name(): describe(layer) for layer in layers}, "labels": labels}))


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
    application = core.QgsApplication([], False)
    application.initQgis()
    render(*sys.argv[1:])
    application.exitQgis()
