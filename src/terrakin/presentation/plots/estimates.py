"""Plots of what was estimated."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from terrakin.errors import InputError
from terrakin.model.covariance import pair_spread
from terrakin.presentation.findings import unsupported
from terrakin.presentation.plots.canvas import (
    BLUE,
    MOST_NAMES,
    ORANGE,
    axes,
    find_draws,
    find_effect,
    find_term,
    finish,
    legend_above,
    literal,
    marker_scale,
    short_name,
    shorten,
    split_name,
)
from terrakin.presentation.sentences import distance_units, effect_subject, interval_of, with_unit
from terrakin.results import FitResult

_Density = Callable[[NDArray[np.float64]], NDArray[np.float64]]
_QUADRATURE_POINTS = 400


def _effect_prior(result: FitResult, term: str) -> _Density:
    """The density of km_per_unit that the priors of alpha_E and alpha_D imply."""
    priors = result.settings.priors
    power = 2 if result.settings.covariance == "euclidean" else 1
    effect, alpha_e, alpha_d = (
        find_draws(result, name)[0, 0] for name in (f"km_per_unit[{term}]", f"alpha_E[{term}]", "alpha_D")
    )
    # Every draw has effect = scale * (alpha_E / alpha_D) ** (1 / power), with one scale.
    scale = effect / (alpha_e / alpha_d) ** (1 / power)
    below = priors.alpha_D._quantiles((np.arange(_QUADRATURE_POINTS) + 0.5) / _QUADRATURE_POINTS)
    block = result._model.blocks["alpha_E"]
    above = block.priors[block.labels.index(term)]

    def density(x: NDArray[np.float64]) -> NDArray[np.float64]:
        ratio = (x / scale) ** power
        return (below * above._density(ratio[:, None] * below)).mean(axis=1) * power * ratio / x

    return density


def _prior(result: FitResult, parameter: str) -> _Density:
    variable, label = split_name(parameter)
    if variable == "km_per_unit":
        return _effect_prior(result, label)
    return partial(result._model.blocks[variable].prior_density, label)


def _draw_posterior(
    ax: Axes, draws: NDArray[np.float64], prior: _Density, robust: NDArray[np.float64] | None = None
) -> None:
    low, median, high = np.quantile(draws, (0.025, 0.5, 0.975))
    # A ratio can have so long a tail that its whole range would squeeze the bulk into one bar.
    reach = 0.4 * (high - low)
    counts, edges = np.histogram(draws, 36, (max(draws.min(), low - reach), min(draws.max(), high + reach)))
    heights = counts / draws.size / np.diff(edges)
    ax.stairs(heights, edges, fill=True, color=BLUE, alpha=0.5, label="posterior")
    x = np.linspace(edges[0], edges[-1], 81)[1:-1]
    with np.errstate(all="ignore"):
        ax.plot(x, prior(x), color=ORANGE, linestyle="--", label="prior", zorder=3)
    top = heights.max()
    if robust is None:
        ax.plot(
            [low, median, high], [-0.06 * top] * 3, "k-o", markersize=4, markevery=[1], label="median, 95%"
        )
    else:
        ax.plot([low, high], [-0.04 * top] * 2, color=BLUE, label="95% given the model")
        ax.plot(
            np.insert(robust, 1, median), [-0.09 * top] * 3, "k-o", lw=2, ms=5, markevery=[1], label="95%"
        )
    ax.set_ylim(-0.14 * top, 1.08 * top)
    ax.set_yticks([])
    legend_above(ax)


def plot_marginal(result: FitResult, parameter: str, *, ax: Axes | None = None) -> Axes:
    """Plot a parameter's posterior against its prior, both as densities on one scale.

    A prior that lies flat along the bottom had little say. The far tails are not drawn.

    Parameters
    ----------
    parameter : str
        A name in `result.parameters`, such as "alpha_D" or "F_k[site07]".

    Examples
    --------
    >>> ax = tk.plots.plot_marginal(result, "alpha_D")
    """
    draws = find_draws(result, parameter).ravel()
    ax = axes(ax)
    _draw_posterior(ax, draws, _prior(result, parameter))
    return finish(ax, result, short_name(parameter), "Density")


def plot_effect(result: FitResult, term: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot a term's effect in the summary's units, such as km for 1,000 m: its interval and its posterior.

    A part of it is named as "TERM: PART".

    Examples
    --------
    >>> ax = tk.plots.plot_effect(result)
    """
    found, row = find_effect(result, term)
    step, subject = effect_subject(found)
    prior = _effect_prior(result, found.label)
    low, high, label = interval_of(result.effects.iloc[row].to_dict(), "km_per_unit")
    draws = step * find_draws(result, f"km_per_unit[{found.label}]").ravel()
    ax = axes(ax)
    _draw_posterior(
        ax, draws, lambda x: prior(x / step) / step, step * np.array((low, high)) if label == "95%" else None
    )
    units = shorten(distance_units(result.study.distance), 44)
    return finish(ax, result, f"{shorten(subject, 48)} acts like\n({units})", "Density")


def plot_curve(result: FitResult, term: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot the distance that a term with breaks adds up to, from its lowest value at any site.

    Examples
    --------
    >>> bent = tk.fit(counts, "samples.csv", terms, breaks={"elevation": "auto"}, model="gaussian")
    >>> ax = tk.plots.plot_curve(bent)
    """
    found = find_term(result, term)
    if (split := found._split) is None or not split.breaks:
        raise InputError(f"{found.name} has one effect over its whole range. Fit it with breaks for a curve.")
    ends = np.array((split.values.min(), *split.breaks, split.values.max()))
    rows = result.effects[result.effects["term"] == found.name].to_dict("records")
    lows, highs, labels = zip(*(interval_of(row, "km_per_unit") for row in rows), strict=True)
    x = np.union1d(ends, np.linspace(ends[0], ends[-1], 60))
    spans = x[:, None].clip(ends[:-1], ends[1:]) - ends[:-1]
    low, median, high = (spans @ slopes for slopes in (lows, [row["km_per_unit"] for row in rows], highs))
    ax = axes(ax)
    ax.fill_between(
        x, low, high, color=BLUE, alpha=0.25, linewidth=0, label=f"each range's {labels[0]}, added up"
    )
    ax.plot(x, median, color=BLUE, label="median")
    ax.plot(split.values, np.full(len(split.values), -0.04 * high[-1]), "|", color="black", label="sites")
    for end in split.breaks:
        ax.axvline(end, color="#999999", linewidth=0.7, linestyle=":")
    legend_above(ax)
    return finish(
        ax,
        result,
        shorten(with_unit(found.name, found.unit), 44),
        shorten(distance_units(result.study.distance), 34),
    )


def plot_forest(result: FitResult, *, ax: Axes | None = None) -> Axes:
    """Plot all terms' effects and intervals, per standard deviation at the sites or per difference in class.

    A term with no value at each site takes the standard deviation of its distances. Filled points passed
    every test that was made. An arrow marks an interval that goes on beyond the axis.

    Examples
    --------
    >>> ax = tk.plots.plot_forest(result)
    """
    pairs = [
        pair
        for pair in zip(result.study._effects, result.effects.to_dict("records"), strict=False)
        if pair[0].owner
    ]
    if not pairs:
        raise InputError("This result has no ecological term to plot.")
    ax, failed, rows = axes(ax, (5, 1 + 0.4 * len(pairs))), unsupported(result), []
    for effect, row in pairs:
        term, (low, high, _) = effect.term, interval_of(row, "km_per_unit")
        step = (
            1.0
            if term.is_binary
            else pair_spread(term.matrix.to_numpy())
            if term.site_values is None
            else float(term.site_values.std())
        )
        rows.append(step * np.array((low, row["km_per_unit"], high)))
    right = 1.05 * min(max(x[2] for x in rows), 8 * max(x[1] for x in rows))
    for y, ((effect, _), (low, estimate, high)) in enumerate(zip(pairs, rows, strict=True)):
        colour = "#777777" if effect.term.name in failed else "black"
        ax.plot(
            (low, min(high, right)),
            (y, y),
            color=colour,
            lw=1.3,
            marker=">" if high > right else "",
            markevery=[1],
            ms=4,
            clip_on=False,
        )
        ax.plot(
            estimate,
            y,
            "o",
            color=colour,
            mfc="white" if effect.term.name in failed else colour,
            ms=6 * marker_scale(),
            clip_on=False,
        )
    ax.set(xlim=(0, right), ylim=(len(rows) - 0.5, -0.5))
    ax.set_yticks(
        range(len(rows)),
        [literal(shorten(e.label, 18) + ("" if e.term.is_binary else ", per SD")) for e, _ in pairs],
    )
    return finish(ax, result, f"Effect ({distance_units(result.study.distance)})", "")


def f_k_height(result: FitResult) -> float:
    """The height in inches at which the names in `plot_f_k` do not touch."""
    count = len(result.populations)
    return max(2.4, 0.9 + 0.15 * count) if count <= MOST_NAMES else 4.0


def plot_f_k(result: FitResult, *, ax: Axes | None = None) -> Axes:
    """Plot each population's F_k with its 95% interval, highest first. Up to 60 populations are named.

    Examples
    --------
    >>> ax = tk.plots.plot_f_k(result)
    """
    table = result.populations.dropna(subset="F_k").sort_values("F_k", ascending=False)
    if table.empty:
        raise InputError("The binomial model has no F_k. Fit the beta-binomial model to plot it.")
    ax = axes(ax, (6, f_k_height(result)))
    ranks = np.arange(1, len(table) + 1)
    named = len(table) <= MOST_NAMES
    ax.hlines(
        ranks, table["F_k_low"], table["F_k_high"], color=BLUE, alpha=0.6, linewidth=1.6 if named else 0.5
    )
    ax.plot(table["F_k"].to_numpy(), ranks, "o", color=BLUE, markersize=4 if named else 1.5)
    if named:
        ax.set_yticks(ranks, [literal(shorten(name, 22)) for name in table["population"]], size="small")
        ax.tick_params(axis="y", left=False)
    ax.set_xlim(left=0)
    ax.set_ylim(len(table) * 1.01 + 0.6, 0.4 - len(table) * 0.01)
    return finish(ax, result, "F_k (median and 95% interval)", "" if named else "Rank of the population")
