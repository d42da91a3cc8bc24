"""A QGIS project that opens the results in order, over the user's own rasters."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, SubElement, fromstring, indent, tostring

import numpy as np
import pyproj
from numpy.typing import NDArray
from rasterio.windows import Window

from terrakin.errors import InputError
from terrakin.landscape.distance import Distance
from terrakin.landscape.layers.class_names import class_namer
from terrakin.landscape.layers.raster_file import Raster, RasterSpec, open_raster
from terrakin.landscape.plane import Plane
from terrakin.presentation.geopackage import LAND, lies_on_land, styled_layers
from terrakin.presentation.plots.map_frame import points_in_view
from terrakin.presentation.print_layout import add_layout
from terrakin.presentation.qml import classes_style, legend_text, raster_style, sea_style, style_of
from terrakin.presentation.rasters import StyledMap
from terrakin.presentation.sentences import with_unit
from terrakin.presentation.symbols import GREYS, NOT_SUPPORTED, SEA, grey_range
from terrakin.samples.geometry import KM_PER_UNIT
from terrakin.study import AnyStudy
from terrakin.text.names import printable

PROJECT = "results.qgs"
_WGS84 = "EPSG:4326"
# What the printed legend calls some layers. Others get their own name, with spaces for underscores.
_TITLES = {
    "many_missing_calls": "Lacks many calls",
    "suspects": "Samples that look wrong",
    "genetic_homes": "To its genetic home",
    "pairs": "Pairs of populations",
    "reaches": "Reaches between the sites",
    "routes": "Main routes",
    "NOT_CONVERGED": "",
    "PREVIEW": "",
    LAND: "",
}
_MOST_CLASSES, _SAMPLED = 50, 300


class MapLayer(NamedTuple):
    """A layer as QGIS opens it. A `source` among the results starts with "./".

    `title` heads it in the printed legend, which leaves out a layer that has none.
    """

    name: str
    source: str
    provider: str
    visible: bool
    crs: str | None
    style: str | None
    title: str


def _stamped(name: str, stamp: str) -> str:
    return f"{name} ({stamp})" if stamp else name


def result_layers(study: AnyStudy, rasters: Sequence[StyledMap], folder: Path) -> list[MapLayer]:
    """The results in a folder, topmost first.

    Of the rasters, which hide each other, the first that the data support is switched on.
    """
    crs, layers = None if study.planar_unit else _WGS84, list[MapLayer]()
    for name, style, description, is_on in styled_layers(folder / "results.gpkg"):
        stamp = NOT_SUPPORTED * description.endswith(NOT_SUPPORTED)
        title = _TITLES.get(name, name[0].upper() + name[1:].replace("_", " "))
        source = f"./results.gpkg|layername={name}"
        layers.append(
            MapLayer(_stamped(name, stamp), source, "ogr", bool(is_on), crs, style, _stamped(title, stamp))
        )
    shown = next((styled for styled in rasters if not styled.is_unsupported), None)
    for styled in rasters:
        name, own = _stamped(styled.title, styled.stamp), styled.first.crs if styled.first.transform else crs
        layers.append(
            MapLayer(name, f"./{styled.stem}.tif", "gdal", styled is shown, own, style_of(styled), name)
        )
    return sorted(layers, key=lambda layer: layer.name == LAND)


def listed_layers(study: AnyStudy, rasters: Sequence[StyledMap], folder: Path) -> list[dict[str, Any]]:
    """The `result_layers` as JSON, for a program that adds them to a project of its own."""
    return [
        {
            "name": x.name,
            "source": f"{folder.absolute()}{x.source[1:]}",
            "provider": x.provider,
            "visible": x.visible,
        }
        for x in result_layers(study, rasters, folder)
        if x.name != LAND  # which would hide the user's own maps
    ]


def _users_style(raster: Raster, term: Distance, options: dict[str, Any]) -> str:
    """For the band that was used: in grey over its values near the sites, or else by class."""
    seen: NDArray[np.floating]
    if (
        term.backdrop is not None
        and not term._surface
        and not (options.get("categorical") or options.get("log"))
    ):
        seen = term.backdrop.values
    else:
        shape = (min(raster.height, _SAMPLED), min(raster.width, _SAMPLED))
        seen = raster.read_window(Window(0, 0, raster.width, raster.height), shape)
    seen = seen[np.isfinite(seen)]
    if options.get("categorical") and len(codes := np.unique(seen)) <= _MOST_CLASSES:
        name_of = class_namer(raster, options.get("class_names"), "class {:.15g}")
        return classes_style({code: name_of(code) for code in codes.tolist()}, raster.band)
    term = replace(term, site_values=None) if options.get("log") else term
    low, high = grey_range(seen, term) if seen.size else (0, 1)
    if low == high:
        return classes_style({low: f"{low:.6g} everywhere"}, raster.band)
    digits = 1 - int(np.floor(np.log10((high - low) / len(GREYS))))
    values = (np.linspace(low, high, len(GREYS)).round(digits) + 0.0).tolist()
    return raster_style(list(zip(values, GREYS, strict=True)), raster.band)


def _users_raster(term: Distance, options: dict[str, Any], km_per_unit: float | None) -> Iterator[MapLayer]:
    """Nothing for shapes, or for a file that has moved or changed since the run."""
    path = Path(str(options.get("path"))).expanduser().absolute()
    sizes = {source.bytes for source in term.sources}
    if "band" not in options or not path.is_file() or path.stat().st_size not in sizes:
        return
    given: list[Any] = [options.get(x) for x in ("band", "layer", "layer_crs", "nodata", "valid_range")]
    try:
        spec = RasterSpec(term.name, path, *given)
        with open_raster(spec, km_per_unit) as raster:
            source = raster.dataset.name if spec.layer else str(path)
            crs = raster.crs.to_wkt() if raster.crs else None
            style = _users_style(raster, term, options)
    except InputError:
        return
    name, unit = (
        options.get("name", term.name),
        term.unit if term.kind == "raster" and not options.get("log") else options.get("unit"),
    )
    yield MapLayer(name, source, "gdal", True, crs, style, with_unit(name, unit))


def _users_rasters(study: AnyStudy, unsupported: Collection[str]) -> Iterator[MapLayer]:
    unit = study.planar_unit
    for term in (*study.terms, study.distance):
        for options in term.recipe.get("layers", [term.recipe]):
            for layer in _users_raster(term, options, KM_PER_UNIT[unit] if unit else None):
                stamp = NOT_SUPPORTED * (layer.name in unsupported)
                yield layer._replace(
                    name=_stamped(layer.name, stamp), title=_stamped(layer.title, stamp), visible=not stamp
                )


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
    node = SubElement(
        tree, "layer-tree-layer", state, id=key, name=printable(layer.name), providerKey=layer.provider
    )
    element = SubElement(layers, "maplayer", type="vector" if layer.provider == "ogr" else "raster")
    texts = {"id": key, "datasource": layer.source, "layername": layer.name, "provider": layer.provider}
    for tag, text in texts.items():
        SubElement(element, tag).text = printable(text)
    _add_crs(SubElement(element, "srs"), layer.crs)
    legend = (
        {"title-label": legend_text(layer.title)}
        if layer.title
        else {"title-style": "hidden", "node-order": "empty"}
    )
    if layer.style:
        style = fromstring(layer.style)
        element.set("labelsEnabled", style.get("labelsEnabled", "0"))
        element.extend(style)
        if n_colours := len(style.findall(".//colorrampshader/item") or style.findall(".//paletteEntry")):
            # QGIS starts a raster's legend with "Band 1 (Gray)", which is nothing to print.
            legend["node-order"] = ",".join(map(str, range(1, n_colours + 1)))
    properties = SubElement(node, "customproperties")
    for name, value in legend.items():
        SubElement(properties, "property", key=f"legend/{name}", value=value)


def write_project(
    study: AnyStudy, rasters: Sequence[StyledMap], unsupported: Collection[str], folder: Path
) -> None:
    """Write the project beside the results, which it finds wherever the folder is moved."""
    root = Element("qgis", version="3.22.0", projectname="terrakin")
    crs = (plane := Plane.around(study.sites, study.planar_unit)).crs
    _add_crs(SubElement(root, "projectCrs"), crs)
    tree, layers = SubElement(root, "layer-tree-group"), SubElement(root, "projectlayers")
    every = [*result_layers(study, rasters, folder), *_users_rasters(study, unsupported)]
    if land := next((x for x in every if x.source.endswith(f"={LAND}")), None):
        every.remove(land)
        # Rasters hide the land, so its edge is drawn again above them. Unless the organism lives in the
        # water, so is the sea.
        if tops := [i for i, x in enumerate(every) if x.provider == "gdal"]:
            style = sea_style(is_veiled=lies_on_land(study))
            every.insert(tops[0], land._replace(name="shoreline", style=style))
        every.append(land)
    for number, layer in enumerate(every):
        _add_layer(layer, f"terrakin_layer_{number}", tree, layers)
    places = plane.to_km(points_in_view(study))
    # The margin leaves room for labels.
    margin = 0.12 * np.ptp(places, axis=0).max() or 1.0
    bounds = np.r_[places.min(axis=0) - margin, places.max(axis=0) + margin] / plane.km_per_unit
    canvas = SubElement(root, "mapcanvas", name="theMapCanvas")
    extent = SubElement(canvas, "extent")
    for tag, value in zip(("xmin", "ymin", "xmax", "ymax"), bounds, strict=True):
        SubElement(extent, tag).text = repr(float(value))
    _add_crs(SubElement(canvas, "destinationsrs"), crs)
    properties = SubElement(root, "properties")
    SubElement(SubElement(properties, "Paths"), "Absolute", type="bool").text = "false"
    SubElement(SubElement(properties, "SpatialRefSys"), "ProjectionsEnabled", type="int").text = "1"
    SubElement(SubElement(properties, "PAL"), "ShowingPartialsLabels", type="bool").text = "false"
    background, gui = SEA if land else "#ffffff", SubElement(properties, "Gui")
    for part, value in zip(("Red", "Green", "Blue"), bytes.fromhex(background[1:]), strict=True):
        SubElement(gui, f"CanvasColor{part}Part", type="int").text = str(value)
    if crs:
        SubElement(SubElement(properties, "Measure"), "Ellipsoid", type="QString").text = "EPSG:7030"
    add_layout(root, bounds.tolist(), background, plane.km_per_unit, is_planar=not crs)
    indent(root)
    (folder / PROJECT).write_bytes(tostring(root, encoding="utf-8", xml_declaration=True))
