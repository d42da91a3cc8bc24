"""Plots of what an effect rests on: the term among its decoys, and the effect without each site."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from terrakin.errors import InputError
from terrakin.presentation.plots.canvas import (
    BLUE,
    ORANGE,
    axes,
    find_effect,
    find_term,
    finish,
    legend_above,
    literal,
    shorten,
)
from terrakin.presentation.plots.maps import plot_site_values
from terrakin.presentation.sentences import distance_units, effect_subject, interval_of
from terrakin.results import FitResult

_SITES_SHOWN = 10


def _checks(result: FitResult, term: str | None) -> xr.Dataset:
    name = find_term(result, term).name
    if result.decoys is None:
        raise InputError("This result has no decoy test. `terrakin.compare(result)` adds one.")
    return result.decoys.sel(term=name)


def plot_decoys(result: FitResult, term: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot how much a term improves the fit, among random maps with its spatial pattern.

    Parameters
    ----------
    term : str, optional
        A term or a learned layer. May be left out when the result has only one.

    Examples
    --------
    >>> ax = tk.plots.plot_decoys(result)
    """
    like = "maps"
    if term is not None and result.layer_decoys is not None and term in result.layer_decoys["term"]:
        test, like = result.layer_decoys.sel(term=term), "layers"
    else:
        test = _checks(result, term)
    own, *others = test["score"].to_numpy()
    ax = axes(ax)
    label = f"{len(others)} random {like} like it"
    ax.stairs(*np.histogram(np.round(others, 6), 30), fill=True, color=BLUE, alpha=0.5, label=label)
    ax.axvline(own, color=ORANGE, linewidth=2.5, label=literal(" " + shorten(test["term"].item(), 20)))
    legend_above(ax)
    return finish(ax, result, "Score (higher improves the fit more)", "Maps")


def plot_decoy_map(
    result: FitResult, term: str | None = None, *, decoy: int = 1, ax: Axes | None = None
) -> Axes:
    """Map one of a term's decoys. A term of several classes, or a matrix, is shown by its main axis.

    Parameters
    ----------
    decoy : int
        1, 2 or 3; 0 shows the term itself on the same scale.

    Examples
    --------
    >>> ax = tk.plots.plot_decoy_map(result)
    """
    test = _checks(result, term)
    maps = test["example"].to_numpy()
    if decoy not in range(len(maps)):
        raise InputError(f"decoy must be a whole number from 0 to {len(maps) - 1}, not {decoy!r}.")
    # Each on its own scale, as a drawn map does not have the term's unit.
    values = maps[decoy] - maps[decoy].mean()
    ax = plot_site_values(result, values / (np.abs(values).max() or 1), ax=ax)
    name = f"Decoy {decoy}" if decoy else shorten(test["term"].item(), 16)
    return finish(ax, result, f"{name}: score {test['score'][decoy]:.1f}", "")


def plot_influence(result: FitResult, term: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot a term's effect without each of the ten sites that move it most, over its 95% interval.

    Examples
    --------
    >>> ax = tk.plots.plot_influence(result)
    """
    found, row = find_effect(result, term)
    if "without_one_site_low" not in result.effects:
        raise InputError("This result has no test of single sites. `terrakin.compare(result)` adds one.")
    (step, subject), effect = effect_subject(found), result.effects.iloc[row]
    (low, high, label), median = interval_of(effect.to_dict(), "km_per_unit"), step * effect["km_per_unit"]
    # The columns of influence are the table's last, in the order of the effects.
    table = result.populations.drop(columns="geometry").set_index("population")
    factors = table.iloc[:, row - len(result.study._effects)].dropna()
    shown = factors[np.log(factors).abs().nlargest(_SITES_SHOWN).index]
    ax, rows = axes(ax), np.arange(len(shown))
    ax.axvspan(step * low, step * high, color=BLUE, alpha=0.15, linewidth=0, label=f"all sites, {label}")
    ax.axvline(median, color=BLUE, linewidth=1)
    ax.hlines(rows, median, median * shown, color=ORANGE, linewidth=1)
    ax.plot(median * shown.to_numpy(), rows, "o", color=ORANGE, markersize=5, label="without this site")
    ax.set_yticks(rows, [literal(shorten(name, 18)) for name in shown.index], size="small")
    ax.tick_params(axis="y", left=False)
    ax.set_ylim(len(rows) - 0.4, -0.6)
    legend_above(ax)
    units = shorten(distance_units(result.study.distance), 36)
    return finish(ax, result, f"{shorten(subject, 38)} acts like\n({units})", "")
