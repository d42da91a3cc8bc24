"""The print layout of the QGIS project: an A4 page with the map, its legend and a scale bar."""

from collections.abc import Sequence
from xml.etree.ElementTree import Element, SubElement

from terrakin.presentation.symbols import round_below

# QGIS's numbers for its kinds of item.
_PAGE, _MAP, _LEGEND, _SCALE_BAR = "65638", "65639", "65642", "65646"
_MAP_ID = "{7e44a410-0000-4000-8000-000000000001}"
MAP_MM = (205.0, 190.0)
_FONTS = {"title": 10, "group": 8, "subgroup": 8, "symbolLabel": 7}


def _item(parent: Element, kind: str, place: tuple[float, ...], **more: str) -> Element:
    position, size = "{},{},mm".format(*place[:2]), "{},{},mm".format(*place[2:])
    common = {
        "position": position,
        "positionOnPage": position,
        "size": size,
        "visibility": "1",
        "zValue": str(len(parent)),
    }
    return SubElement(parent, "LayoutItem", common | more, type=kind, referencePoint="0")


def _colour(item: Element, tag: str, colour: str) -> None:
    red, green, blue = map(str, bytes.fromhex(colour[1:]))
    SubElement(item, tag, red=red, green=green, blue=blue, alpha="255")


def add_layout(
    project: Element, bounds: Sequence[float], background: str, km_per_unit: float, *, is_planar: bool
) -> None:
    """The map shows the layers that are switched on. `bounds` run from west and south to east and north."""
    layout = SubElement(
        SubElement(project, "Layouts"), "Layout", name="Map", units="mm", printResolution="300"
    )
    page = _item(SubElement(layout, "PageCollection"), _PAGE, (0, 0, 297, 210))
    _colour(page, "BackgroundColor", "#ffffff")
    scale = max((bounds[2] - bounds[0]) / MAP_MM[0], (bounds[3] - bounds[1]) / MAP_MM[1])
    x, y = (bounds[0] + bounds[2]) / 2, (bounds[1] + bounds[3]) / 2
    width, height = (scale * mm for mm in MAP_MM)
    frame = _item(
        layout,
        _MAP,
        (10, 10, *MAP_MM),
        uuid=_MAP_ID,
        id="map",
        frame="true",
        background="true",
        mapFlags="0",
        outlineWidthM="0.2,mm",
    )
    _colour(frame, "BackgroundColor", background)
    _colour(frame, "FrameColor", "#000000")
    corners = {"xmin": x - width / 2, "ymin": y - height / 2, "xmax": x + width / 2, "ymax": y + height / 2}
    SubElement(frame, "Extent", {name: repr(float(value)) for name, value in corners.items()})
    sizes = {
        "symbolWidth": "5",
        "symbolHeight": "3",
        "boxSpace": "1",
        "columnCount": "1",
        "lineSpacing": "0.5",
    }
    legend = _item(
        layout,
        _LEGEND,
        (218, 10, 70, 190),
        id="legend",
        map_uuid=_MAP_ID,
        legendFilterByMap="1",
        resizeToContents="1",
        **sizes,
    )
    styles = SubElement(legend, "styles")
    for name, points in _FONTS.items():
        style = SubElement(
            styles,
            "style",
            name=name,
            marginTop="2.5" if name == "subgroup" else "1",
            marginLeft="2" if name == "symbolLabel" else "0",
            alignment="1",
        )
        SubElement(
            style,
            "styleFont",
            description=f"Sans Serif,{points},-1,5,{50 if name == 'symbolLabel' else 75},0,0,0,0,0",
            style="",
        )
    SubElement(styles, "style", name="symbol", marginTop="1", alignment="1")
    km = round_below(width * km_per_unit / 8)
    # With no coordinate system, QGIS can only count in the plane's own unit.
    units = (
        {
            "unitType": "",
            "numUnitsPerSegment": repr(km / km_per_unit),
            "numMapUnitsPerScaleBarUnit": repr(1 / km_per_unit),
        }
        if is_planar
        else {"unitType": "km", "numUnitsPerSegment": repr(km), "numMapUnitsPerScaleBarUnit": "1"}
    )
    look = {
        "style": "Single Box",
        "numSegments": "2",
        "numSegmentsLeft": "0",
        "height": "1.5",
        "labelBarSpace": "1.5",
        "boxContentSpace": "1",
        "unitLabel": "km",
    }
    bar = _item(layout, _SCALE_BAR, (13, 188, 60, 9), id="scale bar", mapUuid=_MAP_ID, **look, **units)
    SubElement(bar, "text-style", fontSize="8", fontSizeUnit="Point", textColor="0,0,0,255", textOpacity="1")
