"""The report's pictures, as SVG images to embed."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import matplotlib as mpl
from matplotlib.figure import Figure

from terrakin.diagnostics.decoys import N_EXAMPLES
from terrakin.display.symbols import shapes_by_role
from terrakin.plots import estimates, maps, predictive, robustness, traces
from terrakin.plots.canvas import MOST_NAMES
from terrakin.plots.gallery import alphas, svg_with_text
from terrakin.plots.lettering import shorten, width_in_letters

if TYPE_CHECKING:
    from terrakin.findings import Findings

# Sizes and margins (left, bottom, right, top) are in inches. They are fixed, because matplotlib's layout
# engines would draw each figure twice.
_SMALL, _MEDIUM = (3.4, 2.3), (4.6, 3.2)
_WITH_TICKS = (0.85, 0.5, 0.2, 0.28)
_WITH_BAR = (0.85, 0.5, 0.9, 0.28)
_DENSITY = (0.3, 0.5, 0.2, 0.28)
_INCHES_PER_LETTER = 0.075
_STYLE: dict[Any, Any] = {
    "font.size": 9.5,
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
    "svg.hashsalt": "terrakin",
    "svg.image_inline": True,
}


class Picture(NamedTuple):
    """An image as a data URI, and its size in CSS pixels."""

    uri: str
    width: int
    height: int


def _picture(
    result: Findings, draw: Callable[..., object], size: tuple[float, float], margins: tuple[float, ...]
) -> Picture:
    (width, height), (left, bottom, right, top) = size, margins
    figure = Figure(figsize=size)
    ax = figure.add_axes(
        (left / width, bottom / height, 1 - (left + right) / width, 1 - (bottom + top) / height)
    )
    draw(result, ax=ax)
    # Labels and titles at fixed places spare matplotlib from measuring every tick label again.
    ax.xaxis.set_label_coords(0.5, -(0.27 if len(ax.get_xticks()) else 0.08) / (height - bottom - top))
    ax.yaxis.set_label_coords((0.18 - left) / (width - left - right), 0.5)
    ax.set_title("", y=1)
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", dpi=150, metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    uri = "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
    return Picture(uri, round(96 * width), round(96 * height))


def _map(result: Findings, width: float, legend_columns: int) -> Picture:
    layers = (*result.study.terms, result.study.distance)
    keys = sum(1 for term in layers for _ in shapes_by_role(term)) + any(term.backdrop for term in layers)
    left, bottom, right, top = 0.62, 0.3, 0.8 + 0.045 * width, 0.15 + 0.19 * -(-keys // legend_columns)
    height = min(5.0, (width - left - right) * maps.map_shape(result))
    return _picture(result, maps.plot_map, (width, bottom + height + top), (left, bottom, right, top))


def _name_margin(result: Findings, most: int) -> float:
    """Room for the populations' names along an axis."""
    if len(result.populations) > MOST_NAMES:
        return 0.7
    widths = (width_in_letters(shorten(name, most)) for name in result.populations["population"])
    return 0.25 + _INCHES_PER_LETTER * min(max(widths), 1.6 * most)


def draw_checks(result: Findings, term: str) -> dict[str, Any]:
    """Draw a term among its decoys, and without single sites."""

    def picture(
        draw: Callable[..., object], size: tuple[float, float], margins: tuple[float, ...], **more: int
    ) -> Picture:
        return _picture(result, partial(draw, term=term, **more), size, margins)

    small_map = (2.2, 0.4 + 2.1 * maps.map_shape(result))
    return {
        "scores": picture(robustness.plot_decoys, _MEDIUM, (0.6, 0.5, 0.3, 0.28)),
        "influence": picture(robustness.plot_influence, _MEDIUM, (1.45, 0.68, 0.25, 0.28)),
        "maps": [
            picture(robustness.plot_decoy_map, small_map, (0.05, 0.35, 0.05, 0.05), decoy=decoy)
            for decoy in range(1 + N_EXAMPLES)
        ],
    }


def _pictures(result: Findings) -> dict[str, Any]:
    picture = partial(_picture, result)
    traced = [*(f"km_per_unit[{term.name}]" for term in result.study.terms), *alphas(result)]
    names = _name_margin(result, 18)
    pictures: dict[str, Any] = {
        "map": _map(result, 9.4, 2),
        "narrow_map": _map(result, 4.9, 1),
        "effects": [
            (
                picture(partial(estimates.plot_effect, term=term.name), _MEDIUM, (0.3, 0.68, 0.3, 0.28)),
                picture(
                    partial(predictive.plot_fst_by_term, term=term.name),
                    _MEDIUM,
                    _WITH_TICKS if term.is_binary else _WITH_BAR,
                ),
            )
            for term in result.study.terms
        ],
        "checks": []
        if result.decoys is None
        else [draw_checks(result, term.name) for term in result.study.terms],
        "fst": picture(predictive.plot_fst, _MEDIUM, _WITH_TICKS),
        "correlation": picture(predictive.plot_correlation, _MEDIUM, (0.6, 0.5, 0.3, 0.28)),
        "p_values": picture(predictive.plot_p_values, (names + 5.2, names + 4.4), (names, names, 0.9, 0.1)),
        "traces": {
            name: picture(partial(traces.plot_trace, parameter=name), _SMALL, _WITH_TICKS) for name in traced
        },
        "marginals": {
            name: picture(partial(estimates.plot_marginal, parameter=name), _SMALL, _DENSITY)
            for name in alphas(result)
        },
    }
    if "F_k" in result.posterior:
        size = (5.2, estimates.f_k_height(result))
        pictures["f_k"] = picture(estimates.plot_f_k, size, (_name_margin(result, 22), 0.5, 0.2, 0.1))
    return pictures


def draw_pictures(result: Findings) -> dict[str, Any]:
    """Draw the report's pictures, by the names that its template uses, whatever the user's own style."""
    with mpl.rc_context():
        mpl.rcdefaults()
        mpl.rcParams.update(_STYLE)
        with svg_with_text():
            return _pictures(result)
