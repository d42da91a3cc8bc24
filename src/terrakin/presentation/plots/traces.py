"""Plots of how the chains moved."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from terrakin.presentation.plots.canvas import (
    axes,
    colour_bar,
    find_draws,
    finish,
    legend_above,
    short_name,
    spread,
)
from terrakin.presentation.symbols import CATEGORIES
from terrakin.results import FitResult

_MOST_IN_TRACE = 400
_MOST_IN_JOINT = 1_200
_WINDOWS = 25


def plot_trace(result: FitResult, parameter: str, *, ax: Axes | None = None) -> Axes:
    """Plot a parameter's draws in order, a line for each chain, thinned to 400 draws a chain.

    Chains that have converged overlap and show no trend.

    Parameters
    ----------
    parameter : str
        A name in `result.parameters`, such as "alpha_D" or "F_k[site07]".

    Examples
    --------
    >>> ax = tk.plots.plot_trace(result, "alpha_D")
    """
    draws = find_draws(result, parameter)
    ax = axes(ax)
    shown = spread(draws.shape[1], _MOST_IN_TRACE)
    for chain, values in enumerate(draws):
        colour = CATEGORIES[chain % len(CATEGORIES)]
        ax.plot(shown + 1, values[shown], color=colour, linewidth=0.6, alpha=0.8, label=f"chain {chain + 1}")
    ax.margins(x=0)
    return finish(ax, result, "Draw (a colour for each chain)", short_name(parameter))


def plot_joint(result: FitResult, x: str, y: str, *, ax: Axes | None = None) -> Axes:
    """Plot up to 1,200 draws of parameter `y` against parameter `x`, coloured by when they were drawn.

    Parameters
    ----------
    x : str
        The parameter across, named as in `result.parameters`.
    y : str
        The parameter upwards.

    Examples
    --------
    >>> ax = tk.plots.plot_joint(result, "alpha_D", "alpha_2")
    """
    across, up = find_draws(result, x), find_draws(result, y)
    ax = axes(ax)
    shown = spread(across.shape[1], max(1, _MOST_IN_JOINT // len(across)))
    # In a fixed shuffled order, or late draws would cover early ones and look like a trend.
    order = np.random.default_rng(0).permutation(len(across) * len(shown))
    when = np.tile(shown + 1, len(across))[order]
    points = ax.scatter(
        across[:, shown].ravel()[order],
        up[:, shown].ravel()[order],
        c=when,
        cmap="viridis",
        s=7,
        linewidths=0,
        rasterized=True,
    )
    colour_bar(ax, points, "Draw")
    return finish(ax, result, short_name(x), short_name(y))


def plot_acceptance(result: FitResult, *, ax: Axes | None = None) -> Axes:
    """Plot the acceptance rate of each of the sampler's moves along the run, averaged over the chains.

    Examples
    --------
    >>> ax = tk.plots.plot_acceptance(result)
    """
    ax = axes(ax)
    rates = result.sample_stats["acceptance"].transpose("move", "chain", "draw")
    count = rates.sizes["draw"]
    windows = np.array_split(np.arange(count), min(count, _WINDOWS))
    for position, (move, values) in enumerate(zip(rates["move"].to_numpy(), rates.to_numpy(), strict=True)):
        ax.plot(
            [window.mean() + 1 for window in windows],
            [values[:, window].mean() for window in windows],
            color=CATEGORIES[position % len(CATEGORIES)],
            label=str(move),
        )
    ax.set(ylim=(0, 1.02), yticks=np.linspace(0, 1, 6))
    legend_above(ax)
    return finish(ax, result, "Draw", "Acceptance rate")
