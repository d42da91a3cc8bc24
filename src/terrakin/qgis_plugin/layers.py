"""From the project's layers to files that terrakin reads, and from its results to layers."""

from __future__ import annotations

from itertools import chain
from pathlib import Path
from typing import Any

from qgis import core
from qgis.PyQt import QtCore


def _source(layer: Any) -> tuple[str, str | None]:
    """The file behind a layer, if any, and the layer's name within it."""
    parts = core.QgsProviderRegistry.instance().decodeUri(layer.providerType(), layer.source())
    path = parts.get("path") or ""
    is_plain = not (parts.get("layerId") or parts.get("vsiPrefix") or parts.get("geometryType"))
    return path if path and is_plain and Path(path).exists() else "", parts.get("layerName") or None


def _depends_on_encoding(layer: Any) -> bool:
    """Whether its text needs the encoding that is chosen in QGIS, which a shapefile need not record."""
    if Path(_source(layer)[0]).suffix.lower() not in (".shp", ".dbf", ".tab", ".mif"):
        return False
    values = (value for feature in layer.getFeatures() for value in feature.attributes())
    return not all(str(text).isascii() for text in chain(layer.fields().names(), values))


def _shown_band(layer: Any) -> int | None:
    """That of a raster with several bands, of which QGIS draws one."""
    shown = set(layer.renderer().usesBands()) if layer.renderer() else set()
    return shown.pop() if layer.bandCount() > 1 and len(shown) == 1 else None


def _is_as_saved(layer: Any) -> bool:
    """Whether its file holds just what the user sees."""
    return bool(
        layer.providerType() == "ogr"
        and _source(layer)[0]
        and not (layer.subsetString() or layer.isModified())
        and layer.crs() == layer.dataProvider().crs()
        and layer.fields().names() == layer.dataProvider().fields().names()
        and not _depends_on_encoding(layer)
    )


def vector_file(layer: Any, context: Any, subset: Any = None) -> tuple[str, str | None]:
    """A file and its layer. Scratch layers, edits, filters and a `subset` of features are saved anew."""
    if subset is None and _is_as_saved(layer):
        return _source(layer)
    path = core.QgsProcessingUtils.generateTempFilename("layer.gpkg" if layer.isSpatial() else "samples.csv")
    options = core.QgsVectorFileWriter.SaveVectorOptions()
    options.driverName, options.fileEncoding = "GPKG" if layer.isSpatial() else "CSV", "UTF-8"
    # A field that is called fid need not be unique here.
    options.layerOptions = ["FID=row_in_qgis"] if layer.isSpatial() else []
    writer = core.QgsVectorFileWriter.create(
        path, layer.fields(), layer.wkbType(), layer.crs(), context.transformContext(), options
    )
    features = list(layer.getFeatures() if subset is None else subset)
    if not features:
        raise core.QgsProcessingException(f"The layer {layer.name()} has no features. Check its filter.")
    if not (writer.addFeatures(features) and writer.flushBuffer()):
        raise core.QgsProcessingException(
            f"The layer {layer.name()} cannot be saved: {writer.errorMessage()}"
        )
    del writer  # closes the file
    return path, None


def term_words(flag: str, name: str, layer: Any, context: Any, *, only_selected: bool) -> list[str]:
    """The options that give terrakin one layer as QGIS shows it."""
    settings: list[str] = []
    if isinstance(layer, core.QgsVectorLayer):
        subset = layer.getSelectedFeatures() if only_selected and layer.selectedFeatureCount() else None
        path, inner = vector_file(layer, context, subset)
    else:
        path, inner = _source(layer)
        if not path or layer.providerType() != "gdal":
            raise core.QgsProcessingException(
                f"{layer.name()} is not a raster file on this computer. Save it with Export > Save As."
            )
        if layer.crs().isValid() and layer.crs() != layer.dataProvider().crs():
            settings += ["--layer-crs", f"{name}={crs_text(layer.crs())}"]
        if band := _shown_band(layer):
            settings += ["--band", f"{name}={band}"]
        marks = layer.dataProvider().userNoDataValues(band or 1)
        if len(marks) > 1 or (marks and marks[0].min() != marks[0].max()):
            raise core.QgsProcessingException(
                f"{layer.name()} has several NoData values of its own in QGIS. Save it with Export > Save As."
            )
        settings += ["--nodata", f"{name}={marks[0].min()!r}"] if marks else []
    return [flag, f"{name}={path}", *(["--layer", f"{name}={inner}"] if inner else []), *settings]


def crs_text(crs: Any) -> str:
    """A code where one exists outside this computer, or else WKT."""
    return crs.authid() if crs.authid().startswith(("EPSG:", "ESRI:")) else crs.toWkt()


def _expand(node: Any, wanted: bool) -> None:
    # The Layers panel follows only a change.
    node.setExpanded(not wanted)
    node.setExpanded(wanted)


def load_results(project: Any, title: str, listed: list[dict[str, Any]]) -> None:
    """Add the results, topmost first, as a group above all else. Each layer brings its own style."""
    group = project.layerTreeRoot().insertGroup(0, title)
    for each in listed:
        kind = core.QgsVectorLayer if each["provider"] == "ogr" else core.QgsRasterLayer
        layer = project.addMapLayer(kind(each["source"], each["name"], each["provider"]), False)
        if layer is None:
            raise core.QgsProcessingException(f"QGIS cannot open {each['source']}.")
        node = group.addLayer(layer)
        node.setItemVisibilityChecked(each["visible"])
        _expand(node, each["visible"])
    _expand(group, True)


class PreviewLoader(QtCore.QObject):
    """Adds a preview's layers while the algorithm still runs. It must be made in QGIS's main thread.

    Qt then carries the signal `ready` from the algorithm's thread to that one, where layers may be touched.
    """

    ready = QtCore.pyqtSignal(list)

    def __init__(self, project: Any, title: str) -> None:
        super().__init__()
        self._project, self._title = project, title
        self.ready.connect(self._load)

    @QtCore.pyqtSlot(list)
    def _load(self, listed: list[dict[str, Any]]) -> None:
        if self._project:
            load_results(self._project, self._title, listed)


def release(project: Any, folder: Path) -> None:
    """Remove the layers of the run in a folder and of its preview, whose files are about to be replaced."""
    for layer in list(project.mapLayers().values()):
        path = Path(_source(layer)[0] or ".")
        is_result = path.name == "results.gpkg" or path.with_suffix(".qml").is_file() if path.name else False
        node = project.layerTreeRoot().findLayer(layer.id())
        if (
            is_result
            and path.parent in (folder, folder / "preview")
            and node
            and node.parent().name().startswith("terrakin: ")
        ):
            group = node.parent()
            project.removeMapLayer(layer.id())
            if not group.children():
                group.parent().removeChildNode(group)
