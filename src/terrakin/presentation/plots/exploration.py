"""Plots of a first look: principal components, diversity, F_ST against distance, and suspect samples."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, hsv_to_rgb

from terrakin.errors import InputError
from terrakin.landscape.sites import near_meridian
from terrakin.presentation import symbols
from terrakin.presentation.explore_sentences import LABELS, main_statistic, units
from terrakin.presentation.plots.canvas import (
    BLUE,
    MOST_VECTOR_MARKS,
    axes,
    colour_bar,
    label_axes,
    legend_above,
    marker_scale,
    spread,
)
from terrakin.presentation.plots.map_frame import View, draw_frame, view_of
from terrakin.presentation.sentences import distance_label
from terrakin.results import ExplorationResult
from terrakin.runtime.notes import name_some

_MOST_PAIRS, _BINS = 20_000, 12


def _marks(n: int) -> dict:
    return {
        "s": np.clip(4500 / max(n, 1), 12, 55) * marker_scale() ** 2,
        "edgecolors": "#222222",
        "linewidths": 0.4,
        "rasterized": n > MOST_VECTOR_MARKS,
        "zorder": 4,
    }


def _places(table: pd.DataFrame, view: View) -> np.ndarray:
    x, y = table.get_coordinates().to_numpy().T
    return np.column_stack((x if view.is_planar else near_meridian(x, (view.west + view.east) / 2), y))


def _open_map(found: ExplorationResult, ax: Axes | None) -> tuple[Axes, View]:
    view = view_of(found._survey)
    ax = axes(ax, (8, 1 + 6.4 * view.shape))
    draw_frame(ax, found._survey, view)
    return ax, view


def _place_colours(found: ExplorationResult) -> np.ndarray:
    """(N, 3) a hue for each direction from the middle of the map, and grey at the middle itself."""
    view = view_of(found._survey)
    offsets = (places := _places(units(found), view) * (1, view.stretch)) - np.median(places, axis=0)
    # A long, narrow study uses all hues too.
    x, y = (offsets / np.sqrt(np.maximum(offsets.std(axis=0), 1e-12))).T
    reach = np.sqrt(np.minimum(np.hypot(x, y) / max(np.quantile(np.hypot(x, y), 0.8), 1e-12), 1))
    return hsv_to_rgb(np.column_stack((np.arctan2(y, x) / (2 * np.pi) % 1, 0.85 * reach, 0.8 + 0.12 * reach)))


def _ring(ax: Axes, points: np.ndarray) -> None:
    if len(points):
        ax.scatter(
            points[:, 0],
            points[:, 1],
            s=95 * marker_scale() ** 2,
            facecolors="none",
            edgecolors="black",
            linewidths=0.9,
            zorder=5,
            label="looks wrong",
        )


def plot_pca(found: ExplorationResult, x: str = "PC1", y: str = "PC2", *, ax: Axes | None = None) -> Axes:
    """Plot two principal components, coloured by place as in `plot_samples`. Suspect samples have a ring.

    Parameters
    ----------
    x, y : str
        The components, from "PC1" to "PC10".

    Examples
    --------
    >>> ax = tk.plots.plot_pca(tk.explore("genotypes.vcf", "samples.csv"), "PC1", "PC3")
    """
    table, shares = units(found), found.variance_explained
    if not {x, y} <= set(shares.index):
        raise InputError(f"The components are {name_some(shares.index) or 'none'}, not {x!r} and {y!r}.")
    ax, points = axes(ax, (5, 4.5)), table[[x, y]].to_numpy()
    ax.scatter(points[:, 0], points[:, 1], c=_place_colours(found), **_marks(2 * len(table)))
    _ring(ax, points[table["flag"] != ""])
    return label_axes(ax, *(f"{name} ({shares[name]:.1%})" for name in (x, y)))


def plot_samples(found: ExplorationResult, *, ax: Axes | None = None) -> Axes:
    """Map the samples in the colours of `plot_pca`, with lines to relatives and to genetic homes.

    Examples
    --------
    >>> ax = tk.plots.plot_samples(tk.explore("genotypes.vcf", "samples.csv"))
    """
    (ax, view), table = _open_map(found, ax), units(found)
    places = _places(table, view)
    ax.scatter(places[:, 0], places[:, 1], c=_place_colours(found), **_marks(len(found.populations)))
    _ring(ax, places[table["flag"] != ""])
    rows, away = pd.Index(table["sample"]), (table["genetic_home"] != "").to_numpy()
    close = found.relatives[found.relatives["relation"] != "second"]
    ends = np.column_stack([rows.get_indexer(close[f"sample_{i}"]) for i in (1, 2)])
    homes = _places(found.populations, view)[found.fst.index.get_indexer(table["genetic_home"][away])]
    for lines, colour, style, label in (
        (places[ends[(ends >= 0).all(axis=1)]], "black", "-", "close relatives"),
        (np.stack((places[away], homes), axis=1), symbols.ALARM, ":", "to its genetic home"),
    ):
        if len(lines):
            ax.add_collection(
                LineCollection(
                    list(lines), colors=colour, linestyles=style, linewidths=1.1, zorder=4.5, label=label
                )
            )
    if ax.get_legend_handles_labels()[0]:
        legend_above(ax)
    return label_axes(ax, "", "")


def plot_diversity(found: ExplorationResult, statistic: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Map a measure of diversity. Populations that lack it are small and grey.

    Parameters
    ----------
    statistic : str, optional
        "H_e", "H_o", "F_IS", "allelic_richness", "private_alleles" or "private_richness". By default it is
        H_e, or H_o where most sites have one individual.

    Examples
    --------
    >>> ax = tk.plots.plot_diversity(tk.explore("genotypes.vcf", "samples.csv"), "allelic_richness")
    """
    name = statistic or main_statistic(found)
    known = [x for x in LABELS if found.populations[x].notna().any()]
    if name not in known:
        raise InputError(f"These data give {name_some(known)}. Set `statistic` to one of those.")
    (ax, view), table = _open_map(found, ax), found.populations.sort_values(name)
    places, has = _places(table, view), table[name].notna()
    ax.plot(*places[~has].T, ".", color="#999999", ms=4, zorder=3.5)
    colours = LinearSegmentedColormap.from_list("sites", symbols.SEQUENTIAL)
    colour_bar(
        ax,
        ax.scatter(places[has, 0], places[has, 1], c=table[name][has], cmap=colours, **_marks(len(table))),
        LABELS[name],
    )
    return label_axes(ax, "", "")


def plot_isolation(found: ExplorationResult, *, ax: Axes | None = None) -> Axes:
    """Plot each pair's F_ST against its distance, with their running median. Single haploids show d_xy.

    Examples
    --------
    >>> ax = tk.plots.plot_isolation(tk.explore("genotypes.vcf", "samples.csv"))
    """
    if len(found.fst) < 2:
        raise InputError("There is only one population, so there are no pairs to plot.")
    upper = np.triu_indices(len(found.fst), 1)
    km, fst, d_xy = (x.to_numpy()[upper] for x in (found.distances, found.fst, found.d_xy))
    has_fst = np.isfinite(fst).mean() >= 0.5
    pairs = pd.DataFrame({"km": km, "y": fst if has_fst else d_xy}).dropna().sort_values("km")
    ax, shown = axes(ax), pairs.iloc[spread(len(pairs), _MOST_PAIRS)]
    opacity = np.clip(15 / np.sqrt(len(shown) + 1), 0.12, 0.8)
    ax.plot(
        shown["km"],
        shown["y"],
        ".",
        color=BLUE,
        ms=5 * marker_scale(),
        mew=0,
        alpha=opacity,
        rasterized=len(shown) > MOST_VECTOR_MARKS,
    )
    if len(pairs) >= 3 * _BINS:
        medians = pairs.groupby(np.arange(len(pairs)) * _BINS // len(pairs)).median()
        ax.plot(medians["km"], medians["y"], color="black", lw=1.5)
    ax.set_xlim(left=0)
    return label_axes(
        ax,
        distance_label(found._survey.distance),
        "F_ST" if has_fst else "Share of alleles that differ (d_xy)",
    )


def plot_calls(found: ExplorationResult, *, ax: Axes | None = None) -> Axes:
    """Plot each sample's heterozygosity against the share of calls that it lacks."""
    ax, table = axes(ax), units(found)
    points = table[["missing", "heterozygosity"]].to_numpy() * (100, 1)
    ax.scatter(points[:, 0], points[:, 1], c=_place_colours(found), **_marks(2 * len(table)))
    _ring(ax, points[table["flag"] != ""])
    return label_axes(ax, "Missing calls (%)", "Heterozygosity")
