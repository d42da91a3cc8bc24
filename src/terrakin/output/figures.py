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
from terrakin.display.styled_maps import current_maps
from terrakin.display.symbols import shapes_by_role
from terrakin.model.parameters import COEFFICIENTS
from terrakin.plots import estimates, maps, predictive, resistance_maps, robustness, traces
from terrakin.plots.canvas import MOST_NAMES
from terrakin.plots.gallery import alphas, svg_with_text
from terrakin.plots.lettering import shorten, width_in_letters
from terrakin.plots.map_frame import map_shape

if TYPE_CHECKING:
    from terrakin.findings import Findings
    from terrakin.landscape.distance import Distance

# Sizes and margins (left, bottom, right, top) are in inches. They are fixed, because matplotlib's layout
# engines would draw each figure twice.
_SMALL, _MEDIUM = (3.4, 2.3), (4.6, 3.2)
_WITH_TICKS = (0.85, 0.5, 0.2, 0.28)
_WITH_BAR = (0.85, 0.5, 0.9, 0.28)
_HISTOGRAM = (0.6, 0.5, 0.3, 0.28)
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
    height = min(5.0, (width - left - right) * map_shape(result))
    return _picture(result, maps.plot_map, (width, bottom + height + top), (left, bottom, right, top))


def _name_margin(result: Findings, most: int) -> float:
    """Room for the populations' names along an axis."""
    if len(result.populations) > MOST_NAMES:
        return 0.7
    widths = (width_in_letters(shorten(name, most)) for name in result.populations["population"])
    return 0.25 + _INCHES_PER_LETTER * min(max(widths), 1.6 * most)


def _about_term(result: Findings, term: Distance) -> dict[str, Any]:
    """Draw a whole term: the data, its curve, and its place among its decoys."""

    def picture(
        draw: Callable[..., object], size: tuple[float, float], margins: tuple[float, ...], **more: int
    ) -> Picture:
        return _picture(result, partial(draw, term=term.name, **more), size, margins)

    drawn: dict[str, Any] = {
        "data": picture(predictive.plot_fst_by_term, _MEDIUM, _WITH_TICKS if term.is_binary else _WITH_BAR)
    }
    if term._split and term._split.breaks:
        drawn["curve"] = picture(estimates.plot_curve, _MEDIUM, _WITH_TICKS)
    if result.decoys is not None:
        small_map = (2.2, 0.4 + 2.1 * map_shape(result))
        drawn["scores"] = picture(robustness.plot_decoys, _MEDIUM, _HISTOGRAM)
        drawn["maps"] = [
            picture(robustness.plot_decoy_map, small_map, (0.05, 0.35, 0.05, 0.05), decoy=decoy)
            for decoy in range(1 + N_EXAMPLES)
        ]
    return drawn


def _about_effect(result: Findings, label: str) -> dict[str, Picture]:
    drawn = {
        "posterior": _picture(
            result, partial(estimates.plot_effect, term=label), _MEDIUM, (0.3, 0.68, 0.3, 0.28)
        )
    }
    if "without_one_site_low" in result.effects and result.effects["without_one_site_low"].notna().any():
        drawn["influence"] = _picture(
            result, partial(robustness.plot_influence, term=label), _MEDIUM, (1.45, 0.68, 0.25, 0.28)
        )
    return drawn


def _surfaces(result: Findings) -> dict[str, Any]:
    def picture(draw: Callable[..., object], width: float, **more: object) -> Picture:
        margins = (0.62, 0.3, 0.8 + 0.045 * width, 0.1)
        height = min(5.0, (width - margins[0] - margins[2]) * map_shape(result)) + 0.4
        return _picture(result, partial(draw, **more), (width, height), margins)

    drawn: dict[str, Any] = {
        "currents": {
            name: picture(resistance_maps.plot_current, 8, term=name) for name in current_maps(result)
        }
    }
    if surface := result.study.distance._surface:
        drawn["resistance"] = picture(resistance_maps.plot_resistance, 8)
        drawn["uncertainty"] = picture(resistance_maps.plot_resistance, 8, uncertainty=True)
        drawn["layer_scores"] = {
            name: _picture(result, partial(robustness.plot_decoys, term=name), _MEDIUM, _HISTOGRAM)
            for name in (() if result.layer_decoys is None else surface.layers)
        }
    return drawn


def _pictures(result: Findings) -> dict[str, Any]:
    picture, labels = partial(_picture, result), [effect.label for effect in result.study._effects]
    layers = [name for name in result.parameters.index if name.startswith(COEFFICIENTS)]
    traced = [*(f"km_per_unit[{label}]" for label in labels), *layers, *alphas(result)]
    names = _name_margin(result, 18)
    pictures: dict[str, Any] = {
        "map": _map(result, 9.4, 2),
        "narrow_map": _map(result, 4.9, 1),
        "effects": [_about_effect(result, label) for label in labels],
        "terms": {term.name: _about_term(result, term) for term in result.study.terms},
        **_surfaces(result),
        "fst": picture(predictive.plot_fst, _MEDIUM, _WITH_TICKS),
        "correlation": picture(predictive.plot_correlation, _MEDIUM, _HISTOGRAM),
        "p_values": picture(predictive.plot_p_values, (names + 5.2, names + 4.4), (names, names, 0.9, 0.1)),
        "traces": {
            name: picture(partial(traces.plot_trace, parameter=name), _SMALL, _WITH_TICKS) for name in traced
        },
        "marginals": {
            name: picture(partial(estimates.plot_marginal, parameter=name), _SMALL, _DENSITY)
            for name in (*layers, *alphas(result))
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
