"""The report of any analysis: one web page that needs no other file and no network."""

import base64
import functools
import hashlib
import io
import math
import re
from collections.abc import Callable, Sequence
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import matplotlib as mpl
from markupsafe import Markup, escape
from matplotlib.figure import Figure

from terrakin.presentation.plots.canvas import svg_with_text
from terrakin.presentation.plots.map_frame import map_shape
from terrakin.runtime.files import atomic
from terrakin.runtime.notes import Note, doubts
from terrakin.study import AnyStudy
from terrakin.text.numbers import number

_STYLE: dict[Any, Any] = {
    "font.size": 9.5,
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
    "svg.hashsalt": "terrakin",
    "svg.image_inline": True,
    "svg.fonttype": "none",
}


class Section(NamedTuple):
    """A part of the page. One with a `link` is listed under that word after the first."""

    name: str
    link: str
    html: Markup


class Page(NamedTuple):
    """An analysis's part of the report. The inputs are added to it. An `alarm` heads the browser's title.

    `n_sites` is for a page that tells of more sites than its study has.
    """

    title: str
    subtitle: str
    sections: Sequence[Section]
    methods: str
    references: Sequence[str]
    alarm: str = ""
    n_sites: int = 0


class Picture(NamedTuple):
    """An image as a data URI, and its size in CSS pixels."""

    uri: str
    width: int
    height: int


def draw_picture(
    draw: Callable[..., object], size: tuple[float, float], margins: tuple[float, ...]
) -> Picture:
    """Call `draw` with an `ax`, in one style whatever the user's own.

    The size and margins (left, bottom, right, top) are in inches. They are fixed, because matplotlib's layout
    engines would draw each figure twice.
    """
    with mpl.rc_context(), svg_with_text():
        mpl.rcdefaults()
        mpl.rcParams.update(_STYLE)
        (width, height), (left, bottom, right, top) = size, margins
        figure = Figure(figsize=size)
        ax = figure.add_axes(
            (left / width, bottom / height, 1 - (left + right) / width, 1 - (bottom + top) / height)
        )
        draw(ax=ax)
        # Labels and titles at fixed places spare matplotlib from measuring every tick label again.
        ax.xaxis.set_label_coords(0.5, -(0.27 if len(ax.get_xticks()) else 0.08) / (height - bottom - top))
        ax.yaxis.set_label_coords((0.18 - left) / (width - left - right), 0.5)
        ax.set_title("", y=1)
        svg = io.BytesIO()
        figure.savefig(
            svg, format="svg", dpi=150, metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
        )
        uri = "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
        return Picture(uri, round(96 * width), round(96 * height))


def draw_map(draw: Callable[..., object], study: AnyStudy, right: float = 0.3) -> Picture:
    """A picture as wide as the page. A colour bar needs more inches on the `right`."""
    height = min(4.6, (8 - 0.62 - right) * map_shape(study))
    return draw_picture(draw, (8, height + 0.6), (0.62, 0.3, right, 0.3))


def _fixed(value: float, decimals: int = 0) -> str:
    return f"{value:,.{decimals}f}" if math.isfinite(value) else "n/a"


def _subscripts(text: str) -> Markup:
    """Escape a sentence, and set F_ST and its like as symbols."""
    return Markup(re.sub(r"\bF_(k|ST|IS)\b", r"<i>F</i><sub>\1</sub>", str(escape(text))))


@functools.cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": number, "fixed": _fixed, "subscripts": _subscripts}
    environment.tests |= {"finite": math.isfinite, "doubt": lambda text: doubts([Note("warning", text)])}
    return environment


def render_sections(template: str, content: dict[str, Any]) -> list[Section]:
    """The sections of a template in `templates`, each written as `{% call section(NAME, LINK) %}`."""
    sections = []

    def section(name: str, link: str = "", *, caller: Callable[[], Markup]) -> str:
        sections.append(Section(name, link, caller()))
        return ""

    _templates().get_template(template).render(content, section=section)
    return sections


def render(template: str, **content: Any) -> str:
    """The whole of a template in `templates`."""
    return _templates().get_template(template).render(content)


def _script() -> dict[str, str]:
    """That of the map, with the digest by which the page allows it and no other."""
    text = (resources.files(__package__) / "templates" / "web_map.js").read_text(encoding="utf-8")
    return {"text": text, "digest": base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}


def write_report(
    page: Page, study: AnyStudy, notes: Sequence[Note], provenance: dict[str, Any], path: Path
) -> None:
    """Write the report, whole or not at all."""
    has_map = any('<figure class="map"' in section.html for section in page.sections)
    text = render(
        "page.html.jinja",
        page=page,
        study=study,
        notes=notes,
        provenance=provenance,
        doubts=doubts((*study.notes, *notes)),
        script=has_map and _script(),
    )
    with atomic(Path(path)) as scratch:
        # A file name in the command line may hold bytes that are not text.
        scratch.write_text(text, encoding="utf-8", errors="replace")
