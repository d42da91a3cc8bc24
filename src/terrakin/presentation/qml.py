"""QGIS styles (QML) for the layers of the GeoPackage.

The XML is built as a tree, and no user's text enters an expression, so names cannot change a style.
"""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, tostring

import geopandas as gpd
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from terrakin.presentation import symbols
from terrakin.presentation.rasters import OPACITY, StyledMap
from terrakin.presentation.sentences import N_HIGHEST
from terrakin.presentation.symbols import MISFIT_Z, high_f_k, least_z, misfit_z
from terrakin.text.names import printable
from terrakin.text.numbers import number, scale_labels

MOST_PAIRS_SHOWN = 30
_CROWDED = 100
_NO_VALUE, _ABOVE_THE_REST, _BEYOND_ALL = 99, 2, 1e9
_MOST_LABELS, _SINGLE_SHAPE = 8, "equilateral_triangle"
# A legend holds only plain text, so subscripts are Unicode's.
_F_K = "F\u2096"
_SYMBOLS = {"H_e": "H\u2091", "H_o": "H\u2092", "F_k_within_lineages": f"{_F_K} within lineages"}
_BESIDE_POINT = {"placement": "0", "dist": "5", "distUnits": "MM"}
_ABOVE_POINT = {"placement": "1", "quadOffset": "1", "yOffset": "-3", "offsetUnits": "MM"}


class _Class(NamedTuple):
    lower: float
    upper: float
    label: str
    symbol: Element
    shown: bool = True


def legend_text(text: str) -> str:
    """Users' text for a legend. A print layout would run "[% ... %]", so a space of no width breaks that."""
    return printable(text).replace("[%", "[\u200b%")


def _rgb(colour: str) -> list[int]:
    return list(bytes.fromhex(colour.removeprefix("#")))


def _rgba(colour: str, alpha: int = 255) -> str:
    return ",".join(map(str, [*_rgb(colour), alpha]))


def _options(parent: Element, values: dict, name: str | None = None) -> None:
    group = SubElement(parent, "Option", {"type": "Map"} | ({"name": name} if name else {}))
    for key, value in values.items():
        if isinstance(value, dict):
            _options(group, value, key)
        else:
            SubElement(group, "Option", type="QString", name=key, value=str(value))


def _symbol(kind: str, layer_class: str, *, by: dict[str, str] | None = None, **options: object) -> Element:
    """`by` has an expression for each property that differs between features."""
    symbol = Element("symbol", type=kind, name="0", alpha="1", clip_to_extent="1")
    layer = SubElement(symbol, "layer", {"class": layer_class, "enabled": "1"})
    _options(layer, options)
    if by:
        properties = {name: {"active": "true", "type": 3, "expression": x} for name, x in by.items()}
        _options(
            SubElement(layer, "data_defined_properties"), {"type": "collection", "properties": properties}
        )
    return symbol


def _marker(colour: str, size: float, by: dict[str, str] | None = None, shape: str = "circle") -> Element:
    outline = {"outline_color": _rgba("#222222"), "outline_width": 0.2}
    by = {name: expression.format(shape=shape) for name, expression in (by or {}).items()}
    return _symbol("marker", "SimpleMarker", by=by, name=shape, color=_rgba(colour), size=size, **outline)


def _line(colour: str, width: float, alpha: int = 255, style: str = "solid") -> Element:
    return _symbol("line", "SimpleLine", line_color=_rgba(colour, alpha), line_width=width, line_style=style)


def _fill(colour: str, alpha: int, outline: str, width: float) -> Element:
    return _symbol(
        "fill", "SimpleFill", color=_rgba(colour, alpha), outline_color=_rgba(outline), outline_width=width
    )


def _renderer(kind: str, drawn: Sequence[Element], **attributes: str) -> Element:
    renderer = Element("renderer-v2", attributes, type=kind)
    holder = SubElement(renderer, "symbols")
    for position, symbol in enumerate(drawn):
        symbol.set("name", str(position))
        holder.append(symbol)
    return renderer


def _graduated(column: str, classes: Sequence[_Class], *, converged: bool) -> Element:
    drawn = [each.symbol for each in classes]
    renderer = _renderer("graduatedSymbol", drawn, attr=column, enableorderby="1")
    ranges = SubElement(renderer, "ranges")
    for position, each in enumerate(classes):
        SubElement(
            ranges,
            "range",
            lower=repr(float(each.lower)),
            upper=repr(float(each.upper)),
            label=each.label + ("" if converged else " (NOT CONVERGED)"),
            symbol=str(position),
            render=str(each.shown).lower(),
        )
    # The largest values are drawn last, on top.
    SubElement(SubElement(renderer, "orderby"), "orderByClause", asc="1").text = f"abs({column})"
    return renderer


def _labelling(
    expression: str, placement: dict[str, str], colour: str = "#111111", size: int = 10
) -> Element:
    labelling = Element("labeling", type="simple")
    settings = SubElement(labelling, "settings")
    style = SubElement(
        settings,
        "text-style",
        fieldName=expression,
        isExpression="1",
        fontSize=str(size),
        fontSizeUnit="Point",
        fontWeight="75",
        textColor=_rgba(colour),
        textOpacity="1",
        allowHtml="0",
    )
    halo = {"bufferDraw": "1", "bufferSize": "0.8", "bufferSizeUnits": "MM", "bufferOpacity": "1"}
    SubElement(style, "text-buffer", halo, bufferColor=_rgba("#ffffff"))
    SubElement(settings, "placement", placement, priority="10", overlapHandling="AllowOverlapIfRequired")
    SubElement(settings, "rendering", drawLabels="1", displayAll="1", obstacle="1", obstacleFactor="2")
    if placement is _BESIDE_POINT:
        # Without a leader, a label in a cluster seems to name the wrong point.
        leader = tostring(_line("#111111", 0.3), encoding="unicode")
        options = {"enabled": 1, "lineSymbol": leader, "offsetFromAnchor": 1.2, "offsetFromAnchorUnit": "MM"}
        settings.set("calloutType", "simple")
        _options(SubElement(settings, "callout", type="simple"), options)
    return labelling


def _document(renderer: Element, labelling: Element | None = None) -> str:
    root = Element("qgis", version="3.22.0", styleCategories="Symbology|Labeling")
    root.append(renderer)
    if labelling is not None:
        root.set("labelsEnabled", "1")
        root.append(labelling)
    return tostring(root, encoding="unicode")


def _misfit_classes(misfit: pd.Series, middle: float, drawn: Sequence[Element], noun: str) -> list[_Class]:
    """Five classes, symmetric about 0, of which the middle one reaches to about `middle`."""
    largest = max(np.abs(misfit.dropna().to_numpy()).max(initial=0), 1e-9)
    inner = float(f"{middle:.2g}") if 0 < middle < 0.9 * largest else largest / 3
    outer = float(f"{(inner + largest) / 2:.2g}")
    top = max(largest, outer) * 1.001
    near, far = number(inner, 2), number(outer, 2)
    labels = (
        f"Much more alike ({noun} below -{far})",
        f"More alike (-{far} to -{near})",
        f"Nearer the prediction (-{near} to {near})",
        f"More different ({near} to {far})",
        f"Much more different (above {far})",
    )
    bounds = pairwise((-top, -outer, -inner, inner, outer, top))
    return [_Class(*ends, label, symbol) for ends, label, symbol in zip(bounds, labels, drawn, strict=True)]


def _by_site(populations: gpd.GeoDataFrame, singles: NDArray[np.bool_], size: float) -> dict[str, str]:
    """Expressions that fan out the populations of one site, in mm, and make single individuals triangles."""
    cases = [
        f"WHEN $id = {row} THEN '{x:.2f},{y:.2f}'"
        for row, (x, y) in enumerate(symbols.nudges(populations.get_coordinates().to_numpy()) * size, start=1)
        if x or y
    ]
    by = {"offset": f"CASE {' '.join(cases)} ELSE '0,0' END"} if cases else {}
    rows = ",".join(map(str, np.flatnonzero(singles) + 1))
    # Each marker fills in its own shape, as QGIS draws a mere dot where the expression gives none.
    shape = f"CASE WHEN $id IN ({rows}) THEN '{_SINGLE_SHAPE}' ELSE '{{shape}}' END"
    return by | ({"name": shape} if rows else {})


def populations_style(populations: gpd.GeoDataFrame, singles: NDArray[np.bool_], *, converged: bool) -> str:
    """Colour points by F_k, and mark and label those clearly above the rest. Without F_k, use mean misfit."""
    size = 2.2 if len(populations) > _CROWDED else 3.2
    by = _by_site(populations, singles, size * 1.2)
    column = shown = "F_k" if populations["F_k"].notna().any() else "mean_misfit"
    values = populations[column].dropna()
    if values.empty:
        return _document(_renderer("singleSymbol", [_marker(symbols.DIVERGING[2], size, by)]))
    if column == "F_k":
        is_high = (populations["F_k_low"] > (fence := high_f_k(populations)))[values.index]
        named = f'"F_k_low" > {fence!r}'
        classes = [
            _Class(x.low, x.high, x.label, _marker(symbols.ramp(x.share), size + 0.8 * x.share, by))
            for x in symbols.f_k_classes(values[~is_high], _F_K, fence)
        ]
        if is_high.any():
            shown = f'CASE WHEN {named} THEN {_ABOVE_THE_REST} ELSE "F_k" END'
            marker = _marker(symbols.ABOVE_THE_REST, size + 2.8, by, "diamond")
            label = f"{_F_K} > {fence:g}, {symbols.CLEARLY_HIGH}"
            classes.append(_Class(_ABOVE_THE_REST, _ABOVE_THE_REST, label, marker))
            named += f' AND "F_k" >= {float(values[is_high].nlargest(_MOST_LABELS).min())!r}'
    else:
        markers = [_marker(colour, size + 0.4, by) for colour in symbols.DIVERGING]
        classes = _misfit_classes(values, values.abs().median(), markers, "mean misfit")
        named = f'"{column}" >= {float(values.nlargest(N_HIGHEST).min())!r}'
    if len(values) < len(populations):
        # QGIS does not draw a feature whose value is in no class.
        shown, label = f"coalesce({shown}, {_NO_VALUE})", f"No {_F_K if column == 'F_k' else 'F_ST'}"
        classes.append(_Class(_NO_VALUE, _NO_VALUE, label, _marker(symbols.NO_VALUE, size / 2, by)))
    if singles.any():  # No value falls in this class, which only explains the shape in the legend.
        marker = _marker("#ffffff", size, shape=_SINGLE_SHAPE)
        classes.append(_Class(_BEYOND_ALL, _BEYOND_ALL, symbols.SINGLE.capitalize(), marker))
    labelling = _labelling(f'CASE WHEN {named} THEN "population" END', _BESIDE_POINT)
    return _document(_graduated(shown, classes, converged=converged), labelling)


def graded_points_style(values: pd.Series, colours: Sequence[str], size: float = 3.0) -> str:
    """Colour points in five classes of one of our own columns. Those with no value are small and grey."""
    known, name = values.dropna(), str(values.name)
    label = _SYMBOLS.get(name, name.replace("_", " "))
    classes = [
        _Class(x.low, x.high, x.label, _marker(symbols.ramp(x.share, colours), size))
        for x in symbols.colour_classes(known, label)
    ]
    if len(known) < len(values):
        classes.append(_Class(-_BEYOND_ALL, -_BEYOND_ALL, f"No {label}", _marker(symbols.NO_VALUE, size / 2)))
    renderer = _graduated(f'coalesce("{name}", {-_BEYOND_ALL:.0f})', classes, converged=True)
    renderer.set("enableorderby", "0")
    return _document(renderer)


def rings_style(column: str, n_points: int) -> str:
    """Draw a ring around points and, if they are few, name them by one of our own columns."""
    ring = _symbol(
        "marker",
        "SimpleMarker",
        name="circle",
        color=_rgba("#ffffff", 0),
        size=5,
        outline_color=_rgba(symbols.ALARM),
        outline_width=0.5,
    )
    labelling = _labelling(f'"{column}"', _BESIDE_POINT, size=8) if n_points <= _MOST_LABELS else None
    return _document(_renderer("singleSymbol", [ring]), labelling)


def pies_style(ancestry: pd.DataFrame) -> str:
    """Draw a pie at each point, from the columns of its shares."""
    names = [x for x in ancestry if str(x).startswith("lineage_")]
    size = "4" if len(ancestry) > _CROWDED else "6"
    root = Element("qgis", version="3.22.0", styleCategories="Symbology|Diagrams")
    root.append(_renderer("nullSymbol", []))
    renderer = SubElement(root, "SingleCategoryDiagramRenderer", diagramType="Pie", attributeLegend="1")
    look = {
        "width": size,
        "height": size,
        "sizeType": "MM",
        "penWidth": "0.15",
        "penColor": "#222222",
        "penAlpha": "255",
    }
    pie = SubElement(
        renderer, "DiagramCategory", look, enabled="1", opacity="1", rotationOffset="270", direction="0"
    )
    for name, colour in zip(names, symbols.LINEAGES, strict=False):
        SubElement(
            pie, "attribute", field=f'"{name}"', color=colour, colorOpacity="1", label=name.replace("_", " ")
        )
    SubElement(root, "DiagramLayerSettings", placement="1", showAll="1", priority="5", dist="0")
    return tostring(root, encoding="unicode")


def relatives_style() -> str:
    """Draw closer relatives with heavier lines."""
    widths = {"duplicate": 0.9, "first": 0.5, "second": 0.2}
    renderer = _renderer(
        "categorizedSymbol", [_line("#222222", width) for width in widths.values()], attr="relation"
    )
    categories = SubElement(renderer, "categories")
    for position, name in enumerate(widths):
        label = name if name == "duplicate" else f"{name} degree"
        SubElement(categories, "category", value=name, label=label, symbol=str(position), render="true")
    return _document(renderer)


def pairs_style(pairs: pd.DataFrame, *, converged: bool) -> str:
    """Draw the pairs that stand out after allowing for their number. Of many, only the worst start on."""
    sizes = misfit_z(pairs).dropna().abs()
    least = least_z(len(sizes))
    worst = max(
        least, sizes.nlargest(MOST_PAIRS_SHOWN + 1).min() * 1.000001 if len(sizes) > MOST_PAIRS_SHOWN else 0
    )
    far_below, below, _, above, far_above = symbols.DIVERGING
    which = "Far more {} than predicted" if worst > least else "More {} than chance allows"
    classes = [
        _Class(-_BEYOND_ALL, -worst, which.format("alike"), _line(far_below, 0.4, 200)),
        _Class(-worst, -least, "More alike than chance allows", _line(below, 0.25, 200), False),
        _Class(-least, least, "Within chance of the prediction", _line("#999999", 0.15, 110), False),
        _Class(least, worst, "More different than chance allows", _line(above, 0.25, 200), False),
        _Class(worst, _BEYOND_ALL, which.format("different"), _line(far_above, 0.4, 200)),
    ]
    return _document(_graduated(MISFIT_Z, [c for c in classes if c.lower < c.upper], converged=converged))


def barrier_style(dimension: int, colour: str, *, dashed: bool) -> str:
    """Draw a barrier as points (`dimension` 0), heavy lines (1) or shaded polygons (2)."""
    line = _line(colour, 0.5, style="dash") if dashed else _line(colour, 0.7)
    drawn = (_marker(colour, 2.4, shape="square"), line, _fill(colour, 70, colour, 0.5))[dimension]
    return _document(_renderer("singleSymbol", [drawn]))


def sites_style() -> str:
    """Draw plain white points."""
    return _document(_renderer("singleSymbol", [_marker("#ffffff", 1.8)]))


def outline_style(colour: str, width: float) -> str:
    """Draw only the edges of polygons."""
    return _document(_renderer("singleSymbol", [_fill(colour, 0, colour, width)]))


def line_style(colour: str, width: float) -> str:
    """Draw plain lines."""
    return _document(_renderer("singleSymbol", [_line(colour, width)]))


def arrows_style() -> str:
    """Draw lines with a head at their end."""
    line = _line("#222222", 0.3)
    head = SubElement(line, "layer", {"class": "MarkerLine", "enabled": "1"})
    _options(head, {"placement": "lastvertex", "rotate": 1, "offset_along_line": 1.5})
    head.append(_marker("#222222", 3, shape="filled_arrowhead"))
    return _document(_renderer("singleSymbol", [line]))


def origins_style(flag: str, n_samples: int) -> str:
    """Tint the regions by level, more lightly if many overlap. Those with a `flag` are not drawn."""
    opacities, strength = symbols.ORIGIN_OPACITY, 255 / min(max(n_samples / 3, 1), 6)
    fills = [_fill(symbols.ORIGIN, round(strength * x), symbols.ORIGIN, 0.1) for x in opacities.values()]
    renderer = _renderer(
        "categorizedSymbol", fills, attr=f"""if("flag" = '{flag}', 0, round(100 * "level"))"""
    )
    categories = SubElement(renderer, "categories")
    for position, level in enumerate(opacities):
        value, label = str(round(100 * level)), f"{level:.0%} region"
        SubElement(categories, "category", value=value, label=label, symbol=str(position), render="true")
    return _document(renderer)


def hatched_style() -> str:
    """Hatch polygons, so that the map below shows through."""
    fill = _symbol("fill", "SimpleFill", color=_rgba("#333333"), style="b_diagonal", outline_style="no")
    return _document(_renderer("singleSymbol", [fill]))


def reaches_style() -> str:
    """Draw the reaches whose migration is clearly low or high heavily, and the others as a plain river."""
    (lowest, _, _, high, highest), tenfold = symbols.MIGRATION, 1
    classes = [
        _Class(-_BEYOND_ALL, -tenfold, "Under a tenth of the average migration", _line(lowest, 1.6)),
        _Class(-tenfold, -1e-9, "Less migration than average", _line(symbols.LOW_MIGRATION, 1.2)),
        _Class(-1e-9, 1e-9, "Not clearly different from average", _line(symbols.RIVER, 0.5)),
        _Class(1e-9, tenfold, "More migration than average", _line(high, 1.2)),
        _Class(tenfold, _BEYOND_ALL, "Over ten times the average migration", _line(highest, 1.6)),
    ]
    return _document(_graduated('if("supported", "log10_migration", 0)', classes, converged=True))


def land_style() -> str:
    """Fill the land, which has no outline since continents are cut at the antimeridian."""
    return _document(_renderer("singleSymbol", [_fill(symbols.LAND, 255, symbols.LAND, 0.1)]))


def sea_style(*, is_veiled: bool) -> str:
    """Draw the edge of the land and, if the sea `is_veiled`, nearly hide what lies outside it."""
    if not is_veiled:
        return outline_style(symbols.SHORE, 0.15)
    inverted = Element("renderer-v2", type="invertedPolygonRenderer", preprocessing="0")
    inverted.append(_renderer("singleSymbol", [_fill(symbols.SEA, 245, symbols.SHORE, 0.15)]))
    return _document(inverted)


def paths_style(n_paths: int) -> str:
    """Draw paths thin and translucent."""
    line = _line(symbols.PATHS, 0.25, round(255 * symbols.path_opacity(n_paths)))
    return _document(_renderer("singleSymbol", [line]))


def regions_style(regions: gpd.GeoDataFrame) -> str:
    """Tint polygons by their `region`, lightly enough to see what lies below."""
    names = [str(name) for name in regions["region"].unique()]
    fills = [_fill(symbols.region_colour(n), 28, "#777777", 0.2) for n in range(len(names))]
    renderer = _renderer("categorizedSymbol", fills, attr="region")
    categories = SubElement(renderer, "categories")
    for position, name in enumerate(names):
        # XML keeps tabs and line breaks. It cannot hold other controls, and "" matches all that is left.
        spaced = re.sub("[\t\n\r]", " ", name)
        value = name if printable(name) == spaced else ""
        SubElement(
            categories, "category", value=value, label=legend_text(name), symbol=str(position), render="true"
        )
    return _document(renderer)


def crosses_style(n_sites: int) -> str:
    """Cross out some of so many sites."""
    size = 3.2 if n_sites > _CROWDED else 4.2
    cross = _symbol(
        "marker", "SimpleMarker", name="cross2", size=size, outline_color=_rgba("#000000"), outline_width=0.25
    )
    return _document(_renderer("singleSymbol", [cross]))


def banner_style(text: str) -> str:
    """Write a warning across the map."""
    labelling = _labelling(f"'{text}'", _ABOVE_POINT, symbols.ALARM, 16)
    return _document(_renderer("nullSymbol", []), labelling)


def raster_style(
    stops: Sequence[tuple[float, str]],
    band: int = 1,
    stamp: str = "",
    *,
    opacity_band: int = -1,
    labels: Sequence[str] = (),
) -> str:
    """Colour a band by interpolating between values and their colours. The legend repeats a `stamp`."""
    root = Element("qgis", version="3.22.0", styleCategories="Symbology")
    limits = {"classificationMin": repr(stops[0][0]), "classificationMax": repr(stops[-1][0])}
    renderer = SubElement(
        SubElement(root, "pipe"),
        "rasterrenderer",
        limits,
        type="singlebandpseudocolor",
        band=str(band),
        opacity="1",
        alphaBand=str(opacity_band),
    )
    limits = {"minimumValue": repr(stops[0][0]), "maximumValue": repr(stops[-1][0])}
    shader = SubElement(
        SubElement(renderer, "rastershader"), "colorrampshader", limits, colorRampType="INTERPOLATED"
    )
    for (value, colour), label in zip(stops, labels or scale_labels([x for x, _ in stops]), strict=True):
        SubElement(
            shader,
            "item",
            value=repr(value),
            color=colour,
            alpha="255",
            label=label + legend_text(f" ({stamp})" * bool(stamp)),
        )
    SubElement(shader, "rampLegendSettings", useContinuousLegend="0")
    return tostring(root, encoding="unicode")


def classes_style(names: dict[float, str], band: int) -> str:
    """Tint each class of a band, and name it in the legend."""
    root = Element("qgis", version="3.22.0", styleCategories="Symbology")
    renderer = SubElement(
        SubElement(root, "pipe"), "rasterrenderer", type="paletted", band=str(band), opacity="0.5"
    )
    palette = SubElement(renderer, "colorPalette")
    for position, (code, name) in enumerate(names.items()):
        colour = symbols.LINEAGES[position % len(symbols.LINEAGES)]
        SubElement(
            palette, "paletteEntry", value=f"{code:.15g}", color=colour, alpha="255", label=legend_text(name)
        )
    return tostring(root, encoding="unicode")


def style_of(styled: StyledMap) -> str:
    """That of one of our own maps."""
    if not styled.stops:
        root = Element("qgis", version="3.22.0", styleCategories="Symbology")
        channels = {"redBand": "1", "greenBand": "2", "blueBand": "3", "alphaBand": "-1"}
        SubElement(SubElement(root, "pipe"), "rasterrenderer", channels, type="multibandcolor", opacity="1")
        return tostring(root, encoding="unicode")
    bands = list(styled.bands)
    opacity = bands.index(OPACITY) + 1 if OPACITY in bands else -1
    return raster_style(
        styled.stops, styled.shown + 1, styled.stamp, opacity_band=opacity, labels=styled.labels
    )
