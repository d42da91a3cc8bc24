"""A QGIS project that opens the results in order, over the user's own rasters."""

from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, SubElement, fromstring, indent, tostring

import numpy as np
import pyproj

from terrakin.errors import InputError
from terrakin.landscape.distance import Distance
from terrakin.landscape.layers.raster_file import RasterSpec, open_raster
from terrakin.presentation.geopackage import styled_layers
from terrakin.presentation.plots.map_frame import view_of
from terrakin.presentation.qml import raster_style, style_of
from terrakin.presentation.rasters import StyledMap
from terrakin.presentation.symbols import GREYS, NOT_SUPPORTED
from terrakin.samples.geometry import KM_PER_UNIT
from terrakin.study import AnyStudy
from terrakin.text.names import printable

PROJECT = "results.qgs"
_WGS84 = "EPSG:4326"
# These lie under the populations, at the same places.
_AT_FIRST_OFF = ("individuals", "lineages")


class MapLayer(NamedTuple):
    """A layer as QGIS opens it. A `source` among the results starts with "./"."""

    name: str
    source: str
    provider: str
    visible: bool
    crs: str | None
    style: str | None


def _stamped(name: str, stamp: str) -> str:
    return f"{name} ({stamp})" if stamp else name


def result_layers(study: AnyStudy, rasters: Sequence[StyledMap], folder: Path) -> list[MapLayer]:
    """The results in a folder, topmost first.

    Of the rasters, which hide each other, the first that the data support is switched on.
    """
    crs, layers = None if study.planar_unit else _WGS84, list[MapLayer]()
    for name, style, description in styled_layers(folder / "results.gpkg"):
        stamp = NOT_SUPPORTED * description.endswith(NOT_SUPPORTED)
        # A barrier's line shows what was tested, but unsupported regions and paths would cover the map.
        is_on = (not stamp or not name.startswith(("regions", "paths"))) and name not in _AT_FIRST_OFF
        is_on &= not (name.startswith("locus_") and any(x.name.startswith("locus_") for x in layers))
        layers.append(
            MapLayer(_stamped(name, stamp), f"./results.gpkg|layername={name}", "ogr", is_on, crs, style)
        )
    shown = next((styled for styled in rasters if not styled.is_unsupported), None)
    for styled in rasters:
        own, style = (
            styled.first.crs if styled.first.transform else crs,
            style_of(styled),
        )
        layers.append(
            MapLayer(
                _stamped(styled.title, styled.stamp),
                f"./{styled.stem}.tif",
                "gdal",
                styled is shown,
                own,
                style,
            )
        )
    return layers


def _users_raster(term: Distance, options: dict[str, Any], km_per_unit: float | None) -> Iterator[MapLayer]:
    """Nothing for shapes, or for a file that has moved or changed since the run."""
    path = Path(str(options.get("path"))).expanduser().absolute()
    sizes = {source.bytes for source in term.sources}
    if "band" not in options or not path.is_file() or path.stat().st_size not in sizes:
        return
    try:
        spec = RasterSpec(term.name, path, *(options[key] for key in ("band", "layer", "layer_crs")))
        with open_raster(spec, km_per_unit) as raster:
            source, band = raster.dataset.name if spec.layer else str(path), raster.band
            crs = raster.crs.to_wkt() if raster.crs else None
    except InputError:
        return
    style = None
    if term.backdrop is not None and (seen := term.backdrop.values[np.isfinite(term.backdrop.values)]).size:
        values = np.linspace(np.quantile(seen, 0.01), np.quantile(seen, 0.99), len(GREYS)).tolist()
        style = raster_style(list(zip(values, GREYS, strict=True)), band)
    yield MapLayer(options.get("name", term.name), source, "gdal", True, crs, style)


def _users_rasters(study: AnyStudy, unsupported: Collection[str]) -> Iterator[MapLayer]:
    unit = study.planar_unit
    for term in (*study.terms, study.distance):
        for options in term.recipe.get("layers", [term.recipe]):
            for layer in _users_raster(term, options, KM_PER_UNIT[unit] if unit else None):
                stamp = NOT_SUPPORTED * (layer.name in unsupported)
                yield layer._replace(name=_stamped(layer.name, stamp), visible=not stamp)


def _add_crs(parent: Element, crs: str | None) -> None:
    holder = SubElement(parent, "spatialrefsys")
    if crs:
        system = pyproj.CRS(crs)
        code = system.to_authority("EPSG", 100)
        SubElement(holder, "wkt").text = system.to_wkt()
        SubElement(holder, "authid").text = ":".join(code) if code else ""


def _add_layer(layer: MapLayer, key: str, tree: Element, layers: Element) -> None:
    state = {
        "checked": "Qt::Checked" if layer.visible else "Qt::Unchecked",
        "expanded": str(int(layer.visible)),
    }
    SubElement(
        tree, "layer-tree-layer", state, id=key, name=printable(layer.name), providerKey=layer.provider
    )
    element = SubElement(layers, "maplayer", type="vector" if layer.provider == "ogr" else "raster")
    texts = {"id": key, "datasource": layer.source, "layername": layer.name, "provider": layer.provider}
    for tag, text in texts.items():
        SubElement(element, tag).text = printable(text)
    _add_crs(SubElement(element, "srs"), layer.crs)
    if layer.style:
        style = fromstring(layer.style)
        element.set("labelsEnabled", style.get("labelsEnabled", "0"))
        element.extend(style)


def write_project(
    study: AnyStudy, rasters: Sequence[StyledMap], unsupported: Collection[str], folder: Path
) -> None:
    """Write the project beside the results, which it finds wherever the folder is moved."""
    root = Element("qgis", version="3.22.0", projectname="terrakin")
    crs = None if study.planar_unit else _WGS84
    _add_crs(SubElement(root, "projectCrs"), crs)
    tree, layers = SubElement(root, "layer-tree-group"), SubElement(root, "projectlayers")
    for number, layer in enumerate(
        (*result_layers(study, rasters, folder), *_users_rasters(study, unsupported))
    ):
        _add_layer(layer, f"terrakin_layer_{number}", tree, layers)
    view, canvas = view_of(study), SubElement(root, "mapcanvas", name="theMapCanvas")
    bounds = (-180, view.south, 180, view.north) if crs and view.east > 190 else view[:4]
    extent = SubElement(canvas, "extent")
    for tag, value in zip(("xmin", "ymin", "xmax", "ymax"), bounds, strict=True):
        SubElement(extent, tag).text = repr(float(value))
    _add_crs(SubElement(canvas, "destinationsrs"), crs)
    properties = SubElement(root, "properties")
    SubElement(SubElement(properties, "Paths"), "Absolute", type="bool").text = "false"
    SubElement(SubElement(properties, "SpatialRefSys"), "ProjectionsEnabled", type="int").text = "1"
    indent(root)
    (folder / PROJECT).write_bytes(tostring(root, encoding="utf-8", xml_declaration=True))
