"""Names beside the points of a map, placed where they hide the least."""

from collections.abc import Mapping
from string import ascii_lowercase
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.transforms import Transform, offset_copy
from numpy.typing import NDArray

from terrakin.presentation.plots.canvas import literal, marker_scale, shorten, width_in_letters

Floats = NDArray[np.float64]
# A label is tried in each of these directions from its point, at each of these gaps in heights of its type.
_ANGLES = np.linspace(0, 2 * np.pi, 16, endpoint=False)
_GAPS = (0.7, 1.5, 2.5, 4, 6, 8, 11, 14)
# A letter's width, in heights of its type.
_LETTER = 0.66
# The costs of leaving the map or covering other text, of hiding a point, and of a leader through other text.
# A leader also costs its length.
_CLASH, _HIDDEN_POINT, _CROSSING = 1000, 15, 12


def nudged(ax: Axes, nudge: Floats) -> Transform:
    """Data coordinates, moved by (x, y) in points."""
    return offset_copy(ax.transData, ax.get_figure(root=True), nudge[0], nudge[1], units="points")


def _overlaps(centres: Floats, half: Floats | float, others: Floats, other_halves: Floats | float) -> Any:
    """(..., n) whether boxes at (..., 2) `centres` overlap each of n others. Sizes are half sides."""
    return (np.abs(centres[..., None, :] - others) < half + other_halves).all(axis=-1)


class _Placer(Artist):
    """Moves the labels just before they are drawn, as only then has the figure's layout sized the map."""

    def __init__(self, ax: Axes, places: Floats, nudges: Floats) -> None:
        super().__init__()
        self.set(in_layout=False, zorder=0)
        self._ax, self._places, self._nudges = ax, places, nudges
        self._fixed = list(ax.texts)
        self.labels: dict[int, Any] = {}

    def draw(self, renderer: Any) -> None:
        to_points = 72 / self._ax.figure.dpi
        low, high = self._ax.bbox.get_points() * to_points
        spots = self._ax.transData.transform(self._places) * to_points + self._nudges
        corners = np.reshape([x.get_window_extent(renderer).get_points() for x in self._fixed], (-1, 2, 2))
        taken, halves = corners.mean(axis=1) * to_points, np.ptp(corners, axis=1) * to_points / 2
        ways = np.tile(np.column_stack((np.cos(_ANGLES), np.sin(_ANGLES))), (len(_GAPS), 1))
        gaps = np.repeat(_GAPS, len(_ANGLES))
        for row, label in self.labels.items():
            size = label.get_size()
            half = size * np.array((_LETTER / 2 * width_in_letters(label.get_text()) + 0.2, 0.7))
            to_edge = 1 / (np.abs(ways) / half).max(axis=1)
            offsets = ways * (to_edge + size * gaps)[:, None]
            centres = spots[row] + offsets
            leaders = spots[row] + np.linspace(0.2, 1, 9)[:, None, None] * ways * size * gaps[:, None]
            is_outside = ((centres - half < low) | (centres + half > high)).any(axis=1)
            costs = (
                gaps
                + _CLASH * (is_outside + _overlaps(centres, half, taken, halves).sum(axis=1))
                + _HIDDEN_POINT * _overlaps(centres, half, spots, 0.35 * size).sum(axis=1)
                + _CROSSING * _overlaps(leaders, 0, taken, halves).any(axis=(0, 2))
            )
            label.xyann = tuple(offsets[best := costs.argmin()])
            taken, halves = np.vstack((taken, centres[best])), np.vstack((halves, half))


def _key(names: Mapping[str, str], most_letters: float) -> str:
    """Each letter with its name, in as few lines as fit."""
    lines = [""]
    for entry in (f"{letter}: {shorten(name)}" for letter, name in names.items()):
        if lines[-1] and width_in_letters(lines[-1] + entry) > most_letters:
            lines.append("")
        lines[-1] += f"{entry}   "
    return "\n".join(line.rstrip() for line in lines)


def label_points(ax: Axes, names: Mapping[int, str], places: Floats, nudges: Floats) -> str:
    """Name some rows of the (K, 2) `places`, whose markers are moved by (K, 2) `nudges` in points.

    Long names become letters, if the figure's layout can make room for their key. That key is returned.
    """
    placer, size, key = _Placer(ax, places, nudges), 9 * marker_scale(), ""
    letters_across = ax.bbox.width * 72 / ax.figure.dpi / (_LETTER * size)
    are_long = any(width_in_letters(name) > letters_across / 4 for name in names.values())
    figure = ax.get_figure(root=True)
    if are_long and len(names) <= len(ascii_lowercase) and figure and figure.get_layout_engine():
        key = _key(dict(zip(ascii_lowercase, names.values(), strict=False)), letters_across)
        names = dict(zip(names, ascii_lowercase, strict=False))
    for row, name in names.items():
        placer.labels[row] = ax.annotate(
            literal(shorten(name, 20 if letters_across > 45 else 14)),
            tuple(places[row]),
            (0, 0),
            xycoords=nudged(ax, nudges[row]),
            textcoords="offset points",
            ha="center",
            va="center",
            size=size,
            color="black",
            zorder=5,
            in_layout=False,
            bbox={"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none", "alpha": 0.8},
            arrowprops={"arrowstyle": "-", "linewidth": 0.5, "shrinkA": 0, "shrinkB": 3},
        )
    ax.add_artist(placer)
    return key
