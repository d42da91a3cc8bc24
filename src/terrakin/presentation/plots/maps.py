"""Maps of F_k over the landscape, of resistance and of current."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, Normalize, to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.typing import NDArray

from terrakin.errors import InputError
from terrakin.presentation import symbols
from terrakin.presentation.findings import unsupported
from terrakin.presentation.plots.canvas import (
    axes,
    colour_bar,
    finish,
    legend_above,
    literal,
    marker_scale,
    shorten,
    spread,
    stamp,
)
from terrakin.presentation.plots.labels import label_points, nudged
from terrakin.presentation.plots.map_frame import (
    View,
    draw_frame,
    draw_plain_sites,
    draw_raster,
    draw_shapes,
    in_view,
    longitudes,
    view_of,
)
from terrakin.presentation.rasters import StyledMap, current_maps, surface_maps
from terrakin.presentation.sentences import N_HIGHEST, with_unit
from terrakin.presentation.symbols import high_f_k
from terrakin.results import FitResult
from terrakin.runtime.notes import name_some
from terrakin.text.numbers import scale_labels

if TYPE_CHECKING:
    from terrakin.landscape.distance import Distance

_MOST_PATHS = 2_000
_ROUND_FACTORS = (1.02, 1.05, 1.1, 1.2, 1.5, 2, 3, 5, 10, 20, 50, *(10.0**n for n in range(2, 10)))
_GREYS = LinearSegmentedColormap.from_list("backdrop", symbols.GREYS)


def backdrop_label(term: Distance, low: float, high: float) -> str:
    """The key to a raster in greys. The unit of a path is not that of its raster."""
    light, dark = scale_labels((low, high))
    span = f"{light} (light) to {dark} (dark)" if low < high else f"{light} everywhere"
    name = shorten(term.name)
    return f"{with_unit(name, term.unit) if term.site_values is not None else f'raster of {name}'}: {span}"


def _draw_backdrop(ax: Axes, term: Distance, view: View) -> list[Artist]:
    if term.backdrop is None or not np.isfinite(term.backdrop.values).any():
        return []
    values, (west, south, east, north) = term.backdrop.values, term.backdrop.bounds
    low, high = symbols.grey_range(values[np.isfinite(values)], term)
    for turn in view.turns:
        if west + turn < view.east and east + turn > view.west:
            extent = (west + turn, east + turn, south, north)
            ax.imshow(
                values, _GREYS, Normalize(low, high), extent=extent, origin="upper", interpolation="none"
            )
    return [Patch(color="#b5b5b5", label=literal(" " + backdrop_label(term, low, high)))]


def _draw_geometry(ax: Axes, term: Distance, colour: str, view: View, *, is_supported: bool) -> list[Artist]:
    keys: list[Artist] = []
    for role, table in symbols.shapes_by_role(term):
        shapes = table.geometry.to_numpy()
        label = literal(
            f" {shorten(term.name)} {role}".removesuffix(" barrier") + " (not supported)" * (not is_supported)
        )
        if role == "regions":
            for count, region in enumerate(table["region"].unique()):
                tint = to_rgba(symbols.region_colour(count), 0.15 * is_supported)
                draw_shapes(ax, in_view(shapes[table["region"] == region], view), "#777777", 0.5, tint)
            keys.append(Patch(facecolor=tint, edgecolor="#777777", label=label))
        elif role == "paths":
            shapes = shapes[spread(len(shapes), _MOST_PATHS)]
            draw_shapes(
                ax, in_view(shapes, view), to_rgba(symbols.PATHS, symbols.path_opacity(len(shapes))), 0.8
            )
            keys.append(Line2D([], [], color=symbols.PATHS, linewidth=1, label=label))
        else:
            style: Any = ":" if role == "extension" else "-"
            draw_shapes(ax, in_view(shapes, view), colour, 1.4, to_rgba(colour, 0.25), style)
            look: dict[str, Any] = (
                {"marker": "s", "ms": 5, "ls": ""} if term.kind == "dams" else {"ls": style}
            )
            keys.append(Line2D([], [], color=colour, linewidth=1.4, label=label, **look))
    return keys


def _is_wide(ax: Axes) -> bool:
    return ax.bbox.width / ax.figure.dpi > 4


def _draw_sites(ax: Axes, result: FitResult, labels: int | Sequence[str], width: float) -> str:
    """Draw and name the sites. Return the key to any names that were too long for the map."""
    table = result.populations
    has_f_k = table["F_k"].notna().any()
    values = table["F_k" if has_f_k else "mean_misfit"].to_numpy(float)
    # Those clearly above the rest are beyond the scale, which can then show the differences among the rest.
    is_high = (table["F_k_low"] > high_f_k(table)).to_numpy()
    largest = np.abs(values[np.isfinite(values) & ~is_high]).max(initial=1e-9)
    scale = Normalize(0 if has_f_k else -largest, largest)
    colours = LinearSegmentedColormap.from_list(
        "sites", symbols.SEQUENTIAL if has_f_k else symbols.DIVERGING
    ).with_extremes(over=symbols.ABOVE_THE_REST)
    places = np.column_stack([longitudes(result.study), table.geometry.y])
    nudges = symbols.nudges(table.get_coordinates().to_numpy()) * width
    order = np.argsort(np.nan_to_num(np.abs(values)))
    markers = np.where(symbols.are_single(result.study), "^", np.where(is_high, "D", "o"))
    for high, marker, nudge in itertools.product((False, True), "^oD", np.unique(nudges, axis=0)):
        rows = order[((nudges == nudge).all(axis=1) & (is_high == high) & (markers == marker))[order]]
        if not rows.size:
            continue
        points = ax.scatter(
            places[rows, 0],
            places[rows, 1],
            s=width**2 * (1.6 if high else 1),
            marker=marker,
            c=values[rows],
            cmap=colours,
            norm=scale,
            edgecolors="#222222",
            linewidths=0.5 * marker_scale(),
            plotnonfinite=True,
            zorder=4,
            transform=nudged(ax, nudge),
        )
    colour_bar(
        ax,
        points,
        "Mean misfit of F_ST" if not has_f_k else "F_k (red: higher)" if is_high.any() else "F_k",
    )
    if isinstance(labels, int):
        top = np.argsort(-values)[: min(max(labels, 0), int(np.isfinite(values).sum()))]
    elif ((top := pd.Index(table["population"]).get_indexer(pd.Index(labels))) < 0).any():
        raise InputError(f"There are no populations named {name_some(np.array(labels)[top < 0])}.")
    return label_points(ax, {row: str(table["population"].iloc[row]) for row in top}, places, nudges)


def _cross_out(ax: Axes, result: FitResult, size: float) -> list[Artist]:
    """Mark the sites whose F_k may only show poor DNA, and give the key to that if there are any."""
    if not (marked := symbols.poorly_called(result.populations)).any():
        return []
    x, y = longitudes(result.study)[marked], result.populations.geometry.y.to_numpy()[marked]
    label = f" {symbols.POORLY_CALLED}"
    return [*ax.plot(x, y, "x", color="black", ms=size, mew=0.7 * marker_scale(), zorder=4.5, label=label)]


def plot_map(
    result: FitResult,
    *,
    backdrop: str | None = None,
    labels: int | Sequence[str] = N_HIGHEST,
    marker_size: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Map the populations, coloured by F_k, over the raster, barriers, regions and paths.

    The binomial model has no F_k, so its map shows mean misfit. The axes are in
    degrees, or the unit of planar coordinates; across the antimeridian, longitudes go on past 180.

    Parameters
    ----------
    backdrop : str, optional
        The term whose raster lies beneath; by default the first that has one, unless the data do not support
        it.
    labels : int or list of str, default 5
        How many of the highest to name, or which populations. Names that would crowd the map become letters,
        with a key below it.
    marker_size : float, optional
        The points' width, in points. By default it follows the type and the number of sites.

    Examples
    --------
    >>> ax = tk.plots.plot_map(result)
    """
    layers = (*result.study.terms, result.study.distance)
    rasters = {term.name: term for term in layers if term.backdrop is not None}
    if backdrop is not None and backdrop not in rasters:
        raise InputError(f"No raster is called {backdrop!r}. The result has {name_some(rasters) or 'none'}.")
    view = view_of(result.study)
    ax = axes(ax, (8, 1 + 6.4 * view.shape))
    failed = unsupported(result)
    backdrop = backdrop or next((name for name in rasters if name not in failed), None)
    keys = _draw_backdrop(ax, rasters[backdrop], view) if backdrop else []
    for term, colour in symbols.in_drawing_order(layers):
        keys += _draw_geometry(ax, term, colour, view, is_supported=term.name not in failed)
    if (habitat := result.study.distance._habitat) and not habitat.is_network:
        draw_shapes(ax, in_view(habitat.main_routes, view), symbols.PATHS, 0.8)
        keys.append(Line2D([], [], color=symbols.PATHS, linewidth=1, label=f" main routes {habitat.way}"))
    draw_frame(ax, result.study, view)
    is_roomy = len(result.populations) <= 100 and _is_wide(ax)
    width = marker_size or marker_scale() * (7.5 if is_roomy else 5.0)
    key = _draw_sites(ax, result, [labels] if isinstance(labels, str) else labels, width)
    keys += _cross_out(ax, result, 1.2 * width)
    if symbols.are_single(result.study).any():
        keys.append(Line2D([], [], marker="^", ls="", mfc="white", mec="#222222", label=f" {symbols.SINGLE}"))
    if keys:
        # Each label starts with a space, since a legend leaves out labels that start with an underscore.
        legend_above(ax, handles=keys, columns=2 if _is_wide(ax) else 1)
    ax.xaxis.label.set_fontsize("small")
    return finish(ax, result, key, "")


def plot_site_values(result: FitResult, values: NDArray[np.float64], *, ax: Axes | None = None) -> Axes:
    """Draw a bare map of the sites, coloured by (K,) values from -1 to 1."""
    view, ax = view_of(result.study), axes(ax)
    colours = LinearSegmentedColormap.from_list("values", symbols.DIVERGING)
    ax.scatter(
        longitudes(result.study),
        result.populations.geometry.y,
        s=np.clip(1500 / len(values), 5, 36),
        c=values,
        cmap=colours,
        norm=Normalize(-1, 1),
        edgecolors="#555555",
        linewidths=0.3,
        rasterized=len(values) > 200,
    )
    ax.set(
        xlim=(view.west, view.east), ylim=(view.south, view.north), aspect=view.stretch, xticks=[], yticks=[]
    )
    ax.spines[:].set_visible(True)
    _cross_out(ax, result, 3)
    return ax


def _ratio_ticks(highest: float) -> dict[float, str]:
    """Round factors on either side of 1, with their labels, for a log scale that reaches `highest`."""
    factors = [x for x in _ROUND_FACTORS if x <= highest]
    middle = min(factors, key=lambda x: abs(np.log(x**2 / factors[-1])))
    ticks = {1.0: "1"}
    for x in (middle, factors[-1]):
        ticks |= {x: f"{x:,.10g}", 1 / x: f"1/{x:,.10g}"}
    return dict(sorted(ticks.items()))


def _draw(result: FitResult, styled: StyledMap, ax: Axes | None, *, is_ratio: bool = False) -> Axes:
    view = view_of(result.study)
    ax = axes(ax, (8, 1 + 6.4 * view.shape))
    image = draw_raster(ax, styled, view, is_ratio=is_ratio)
    draw_plain_sites(ax, result.study)
    draw_frame(ax, result.study, view)
    ticks = _ratio_ticks(styled.stops[-1][0]) if is_ratio else {}
    colour_bar(ax, image, shorten(styled.title, 40), ticks=list(ticks))
    if ticks:
        ax.child_axes[-1].set_yticklabels(list(ticks.values()))
    ax.child_axes[-1].minorticks_off()
    if keys := _cross_out(ax, result, 5 * marker_scale()):
        legend_above(ax, handles=keys)
    if styled.stamp:
        stamp(
            ax,
            shorten(styled.stamp, 48),
            0.85 if not result.converged else 0.97,
            bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.85},
        )
    return finish(ax, result, "", "")


def plot_resistance(result: FitResult, *, uncertainty: bool = False, ax: Axes | None = None) -> Axes:
    """Map the learned resistance surface, with the sites.

    Parameters
    ----------
    result : Result
        From a fit with `learn_resistance`.
    uncertainty : bool
        Map the standard error of log resistance instead, which allows for the model being wrong.

    Examples
    --------
    >>> files, layers = ("resistance/genotypes.vcf", "resistance/samples.csv"), {"a": "resistance/layer1.tif"}
    >>> learned = tk.fit(tk.read_summary(*files), files[1], learn_resistance=layers, model="gaussian")
    >>> ax = tk.plots.plot_resistance(learned)
    """
    if not (maps := surface_maps(result)):
        raise InputError("This result has no learned resistance surface. Fit one with learn_resistance.")
    return _draw(result, maps[bool(uncertainty)], ax, is_ratio=not uncertainty)


def plot_current(result: FitResult, term: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Map the current between the sites, which shows the corridors.

    Parameters
    ----------
    result : Result
        From a fit with `learn_resistance`, or with a `resistance_term`.
    term : str, optional
        Which resistance term; by default the learned surface, or else the first.

    Examples
    --------
    >>> flow = tk.resistance_term("flow", "elevation.tif", slope=5)
    >>> ax = tk.plots.plot_current(tk.fit(counts, "samples.csv", distance=flow, model="gaussian"))
    """
    maps = current_maps(result)
    if not maps or (term is not None and term not in maps):
        raise InputError(f"This result has maps of current for: {name_some(maps) or 'no term'}.")
    return _draw(result, maps[term or next(iter(maps))], ax)
