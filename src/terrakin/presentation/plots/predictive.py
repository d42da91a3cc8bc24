"""Plots that set the observed F_ST beside simulations from the fitted model."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from terrakin.landscape.terms.kinds import traits
from terrakin.presentation.plots.canvas import (
    BLUE,
    MOST_NAMES,
    MOST_VECTOR_MARKS,
    ORANGE,
    axes,
    colour_bar,
    find_term,
    finish,
    legend_above,
    literal,
    shorten,
    spread,
)
from terrakin.presentation.sentences import distance_label
from terrakin.results import FitResult

_MOST_PAIRS = 3_000
_MOST_PREDICTED = 15_000
_OBSERVED = "#003f63"
_MOST_PIXELS = 400


def _pairs(result: FitResult) -> tuple[NDArray[np.intp], NDArray[np.intp], str]:
    """The rows and columns of the pairs to draw, and an axis label that owns up to any thinning."""
    rows, columns = np.triu_indices(len(result.populations), 1)
    label = shorten(distance_label(result.study.distance), 40)
    if len(rows) <= _MOST_PAIRS:
        return rows, columns, label
    kept = np.random.default_rng(0).choice(len(rows), _MOST_PAIRS, replace=False)
    return rows[kept], columns[kept], f"{label}; {_MOST_PAIRS:,} of {len(rows):,} pairs"


def _dots(count: int) -> dict[str, Any]:
    many = count > MOST_VECTOR_MARKS
    size = 1.8 if many else 3.0 if count > 200 else 4.5
    return {"linestyle": "none", "marker": "o", "markeredgewidth": 0, "markersize": size, "rasterized": many}


def _legend(ax: Axes, colours: dict[str, str]) -> None:
    # A legend leaves out labels that start with an underscore, so such a one gets a space in front.
    labels = {literal(" " * text.startswith("_") + text): colour for text, colour in colours.items()}
    keys = [Line2D([], [], color=colour, ls="none", marker="o", label=x) for x, colour in labels.items()]
    legend_above(ax, handles=keys)


def plot_fst(result: FitResult, *, ax: Axes | None = None) -> Axes:
    """Plot pairwise F_ST against distance: the observed values over those that the model predicts.

    Of more than 3,000 pairs, a fixed random 3,000 are drawn, and as many replicates as give 15,000 points.

    Examples
    --------
    >>> ax = tk.plots.plot_fst(result)
    """
    ax = axes(ax)
    rows, columns, label = _pairs(result)
    distance = result.study.distance.matrix.to_numpy()[rows, columns]
    observed = result.predictive["fst_observed"].to_numpy()[rows, columns]
    replicates = result.predictive["fst_predicted"].to_numpy()
    predicted = replicates[spread(len(replicates), _MOST_PREDICTED // len(rows))][:, rows, columns]
    cloud = _dots(len(rows))
    cloud |= {"rasterized": True, "markersize": cloud["markersize"] * 1.5}
    ax.plot(np.tile(distance, len(predicted)), predicted.ravel(), color=ORANGE, alpha=0.35, **cloud)
    ax.plot(distance, observed, color=_OBSERVED, alpha=0.8, **_dots(len(rows)))
    _legend(ax, {"observed": _OBSERVED, "predicted": ORANGE})
    return finish(ax, result, label, "F_ST")


def plot_fst_by_term(result: FitResult, term: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot the observed pairwise F_ST against distance, coloured by the pair's difference in a term.

    Pairs are thinned as in `plot_fst`.

    Examples
    --------
    >>> ax = tk.plots.plot_fst_by_term(result)
    """
    found = find_term(result, term)
    ax = axes(ax)
    rows, columns, label = _pairs(result)
    distance, difference = (each.matrix.to_numpy()[rows, columns] for each in (result.study.distance, found))
    observed = result.predictive["fst_observed"].to_numpy()[rows, columns]
    dots, name = _dots(len(distance)), shorten(found.name, 20)
    if found.is_binary:
        for value, colour in enumerate((BLUE, ORANGE)):
            ax.plot(distance[difference == value], observed[difference == value], color=colour, **dots)
        labels = (label.format(name=name) for label in traits(found).legend)
        _legend(ax, dict(zip(labels, (BLUE, ORANGE), strict=True)))
    else:
        area = (1.2 * dots["markersize"]) ** 2
        points = ax.scatter(
            distance, observed, area, difference, cmap="viridis", linewidths=0, rasterized=True
        )
        colour_bar(ax, points, shorten(distance_label(found), 36))
    return finish(ax, result, label, "Observed F_ST")


def plot_correlation(result: FitResult, *, ax: Axes | None = None) -> Axes:
    """Plot a histogram of the correlation between each replicate's F_ST and the observed F_ST.

    Examples
    --------
    >>> ax = tk.plots.plot_correlation(result)
    """
    ax = axes(ax)
    values = result.predictive["correlation"].to_numpy()
    values = values[np.isfinite(values)]
    if values.size:
        # Rounded, since values that differ only by rounding error cannot be cut into bins.
        ax.stairs(*np.histogram(values.round(9), 20), fill=True, color=BLUE, alpha=0.5)
        ax.axvline(values.mean(), color="black", label=f"mean {values.mean():.2f}")
        legend_above(ax)
    else:
        ax.text(0.5, 0.5, "Too few pairs have an F_ST", ha="center", transform=ax.transAxes)
    return finish(ax, result, "Correlation with the observed F_ST", "Replicates")


def plot_p_values(result: FitResult, *, ax: Axes | None = None) -> Axes:
    """Plot the matrix of posterior predictive p-values of pairwise F_ST. Dark cells fit badly.

    Populations run from west to east, and up to 60 are named. A pair with no F_ST is grey.

    Examples
    --------
    >>> ax = tk.plots.plot_p_values(result)
    """
    ax = axes(ax, (7, 6))
    order = np.argsort(result.populations.geometry.x.to_numpy(), kind="stable")
    values = result.predictive["p_value"].to_numpy()[np.ix_(order, order)].astype(float)
    np.fill_diagonal(values, np.nan)
    colours = colormaps["Blues_r"].with_extremes(bad="#999999")
    # A square-root scale keeps the dark end for the small p-values.
    # "none" embeds a pixel for each pair, which is tens of megabytes for thousands of populations.
    interpolation = "none" if len(order) <= _MOST_PIXELS else "antialiased"
    image = ax.imshow(values, cmap=colours, norm=PowerNorm(0.5, 0, 1), interpolation=interpolation)
    colour_bar(ax, image, "p-value (dark: poor fit)", ticks=(0, 0.05, 0.25, 0.5, 1))
    ax.spines[:].set_visible(True)
    if len(order) > MOST_NAMES:
        return finish(ax, result, "Populations, west to east", "Populations, west to east")
    names = [literal(shorten(name, 18)) for name in result.populations["population"].iloc[order]]
    size = min(9, 270 / len(names))
    ax.tick_params(left=False, bottom=False, pad=0)
    ax.set_xticks(range(len(names)), names, size=size, rotation=90)
    ax.set_yticks(range(len(names)), names, size=size)
    return finish(ax, result, "", "")
