"""The maps of genomic offset, of seed sources and of turnover, and the offset against climate distance."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from terrakin.errors import InputError
from terrakin.landscape.sites import near_meridian
from terrakin.presentation import symbols
from terrakin.presentation.offset_sentences import EXTRAPOLATED
from terrakin.presentation.plots.canvas import (
    BLUE,
    axes,
    colour_bar,
    label_axes,
    legend_above,
    marker_scale,
    shorten,
)
from terrakin.presentation.plots.labels import label_points
from terrakin.presentation.plots.map_frame import (
    View,
    draw_frame,
    draw_plain_sites,
    draw_raster,
    longitudes,
    view_of,
)
from terrakin.presentation.rasters import offset_maps, offset_stops
from terrakin.results import OffsetResult
from terrakin.runtime.notes import name_some


def _scenario(found: OffsetResult, name: str | None) -> tuple[int, str]:
    names = list(found.offsets["scenario"].unique())
    if name is not None and name not in names:
        raise InputError(f"No scenario is called {name!r}. There are {name_some(names)}.")
    return (0, names[0]) if name is None else (names.index(name), name)


def _frame(found: OffsetResult, ax: Axes | None, more: np.ndarray | None = None) -> tuple[Axes, View]:
    view = view_of(found._survey, more)
    return axes(ax, (8, 1 + 6.4 * view.shape)), view


def plot_offset(found: OffsetResult, scenario: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Map the offset of each site and, from rasters, of each cell. Extrapolated cells are hatched.

    Parameters
    ----------
    found : Offset
        From `offset` or `load`.
    scenario : str, optional
        By default the first.

    Examples
    --------
    >>> import pandas as pd
    >>> sheet = pd.read_csv("samples.csv").eval("heat = 30 - latitude / 2").eval("later = 1.1 * heat")
    >>> found = tk.offset("genotypes.vcf", sheet, [tk.column_term("heat")], future={"heat": "later"})
    >>> ax = tk.plots.plot_offset(found)
    """
    (ax, view), (number, name) = _frame(found, ax), _scenario(found, scenario)
    table, (values, colours) = (
        found.offsets[found.offsets["scenario"] == name],
        zip(*offset_stops(found), strict=True),
    )
    scale = ScalarMappable(
        Normalize(values[0], values[-1]), LinearSegmentedColormap.from_list("offset", colours)
    )
    keys: list[Patch | Line2D] = []
    if maps := offset_maps(found):
        draw_raster(ax, maps[number], view)
        if (beyond := maps[number].bands["extrapolation"].picture() > EXTRAPOLATED).any():
            west, south, east, north = maps[number].first.bounds
            turn = 0 if view.is_planar else 360 * round((view.west + view.east - west - east) / 720)
            extent = (west + turn, east + turn, south, north)
            ax.contourf(
                beyond[::3, ::3], [0.5, 2], colors="none", hatches=["//"], extent=extent, origin="upper"
            )
            keys.append(Patch(facecolor="white", edgecolor="black", hatch="///", label="extrapolated cells"))
    places, is_beyond = (
        np.column_stack((longitudes(found._survey), found.populations.geometry.y)),
        table["extrapolation"] > EXTRAPOLATED,
    )
    size = (marker_scale() * (7.5 if len(table) <= 100 else 5)) ** 2
    for marker, rows in (("o", ~is_beyond.to_numpy()), ("^", is_beyond.to_numpy())):
        tints = scale.to_rgba(table["offset"].to_numpy()[rows])
        ax.scatter(
            places[rows, 0],
            places[rows, 1],
            s=size,
            c=tints,
            marker=marker,
            edgecolors="#222222",
            linewidths=0.6,
            zorder=4,
        )
    if is_beyond.any():
        keys.append(Line2D([], [], marker="^", ls="", mfc="white", mec="#222222", label="extrapolated sites"))
    draw_frame(ax, found._survey, view)
    colour_bar(ax, scale, shorten(maps[number].title if maps else "Offset (km)", 50))
    top = np.argsort(-table["offset"].to_numpy())[:3]
    key = label_points(ax, {row: str(table["population"].iloc[row]) for row in top}, places, 0 * places)
    if keys:
        legend_above(ax, handles=keys)
    return label_axes(ax, key, "")


def plot_sources(found: OffsetResult, scenario: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Map an arrow from the best source of seed to each site, or to each planting place.

    Parameters
    ----------
    found : Offset
        From `offset` or `load`.
    scenario : str, optional
        By default the first.

    Examples
    --------
    >>> import pandas as pd
    >>> sheet = pd.read_csv("samples.csv").eval("heat = 30 - latitude / 2").eval("later = 1.1 * heat")
    >>> found = tk.offset("genotypes.vcf", sheet, [tk.column_term("heat")], future={"heat": "later"})
    >>> ax = tk.plots.plot_sources(found)
    """
    if (moves := found._moves()) is None:
        raise InputError("The planting places have no coordinates, so they cannot be mapped.")
    moves = moves[moves["scenario"] == _scenario(found, scenario)[1]]
    starts, ends = (moves[[f"{end}_x", f"{end}_y"]].to_numpy(float, copy=True) for end in ("source", "place"))
    if not found._survey.planar_unit:
        starts[:, 0], ends[:, 0] = (
            near_meridian(x[:, 0], longitudes(found._survey).mean()) for x in (starts, ends)
        )
    ax, view = _frame(found, ax, ends)
    if maps := offset_maps(found):
        draw_raster(ax, maps[-1], view)
    arrow = {"arrowstyle": "-|>", "color": "#222222", "lw": 0.7, "shrinkA": 2, "shrinkB": 3}
    for start, end in zip(starts, ends, strict=True):
        if (start != end).any():
            ax.annotate("", tuple(end), tuple(start), arrowprops=arrow, zorder=3)
    draw_plain_sites(ax, found._survey)
    keys = [
        *ax.plot(
            *starts.T, "o", color=symbols.ABOVE_THE_REST, mec="black", ms=5, zorder=5, label="best sources"
        )
    ]
    key = ""
    if found.planting is not None:
        keys += ax.plot(*ends.T, "*", color="white", mec="black", ms=11, zorder=5, label="planting places")
        names = dict(enumerate([*moves["place"], *moves["source"]])) if len(moves) <= 6 else {}
        key = label_points(ax, names, places := np.vstack((ends, starts)), 0 * places)
    draw_frame(ax, found._survey, view)
    legend_above(ax, handles=keys)
    return label_axes(ax, key, "")


def plot_climate_distance(
    found: OffsetResult, scenario: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Plot each site's offset, with its interval, against plain climate distance.

    Parameters
    ----------
    found : Offset
        From `offset` or `load`.
    scenario : str, optional
        By default the first.

    Examples
    --------
    >>> import pandas as pd
    >>> sheet = pd.read_csv("samples.csv").eval("heat = 30 - latitude / 2").eval("later = 1.1 * heat")
    >>> found = tk.offset("genotypes.vcf", sheet, [tk.column_term("heat")], future={"heat": "later"})
    >>> ax = tk.plots.plot_climate_distance(found)
    """
    table, ax = found.offsets[found.offsets["scenario"] == _scenario(found, scenario)[1]], axes(ax)
    ax.vlines(
        table["climate_distance"], table["offset_low"], table["offset_high"], color=BLUE, alpha=0.3, lw=1
    )
    ax.plot(table["climate_distance"], table["offset"], "o", color=BLUE, ms=4 * marker_scale())
    ax.set(xlim=(0, None), ylim=(0, None))
    return label_axes(ax, "Climate distance (standard deviations)", "Offset (km)")
