"""Plots of a scan: along the genome, against the null, and single loci against a variable."""

from __future__ import annotations

import os
import re
import statistics
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from terrakin.errors import InputError
from terrakin.landscape.distance import variables_of
from terrakin.presentation import symbols
from terrakin.presentation.plots.canvas import BLUE, axes, label_axes, legend_above, literal, shorten
from terrakin.presentation.sentences import with_unit
from terrakin.results import ScanResult
from terrakin.runtime.notes import name_some
from terrakin.selection.discoveries import RATE
from terrakin.selection.tables import DIFFERENTIATION, variable_of

_MOST_CHROMOSOMES = 100
_LOG_P = "\u2212log\u2081\u2080 p"


def _test(found: ScanResult, term: str | None) -> tuple[str, pd.DataFrame]:
    name = next(iter(found._drawn)) if term is None and len(found._drawn) <= 2 else term
    if name not in found._drawn:
        raise InputError(f"Give `term` one of the scan's tests ({name_some(found._drawn)}), not {term!r}.")
    return name, found._drawn[name]


def _draw_points(ax: Axes, x: pd.Series, table: pd.DataFrame, is_dark: pd.Series) -> None:
    y, is_hit = -np.log10(table["p"].clip(1e-300)), table["q"] <= RATE
    for rows, colour in ((is_dark & ~is_hit, "#555555"), (~is_dark & ~is_hit, "#aaaaaa")):
        ax.plot(x[rows], y[rows], ".", color=colour, ms=3.5, mew=0, rasterized=True)
    if is_hit.any():
        ax.plot(
            x[is_hit],
            y[is_hit],
            "o",
            color=symbols.ABOVE_THE_REST,
            ms=4,
            mew=0,
            rasterized=is_hit.sum() > 500,
            label=f"q \u2264 {RATE}",
        )
        legend_above(ax)
    ax.set_ylim(bottom=0)


def _short_names(names: list[str]) -> list[str]:
    """Drop the letters that most names start with. A few scaffolds are often named in another way."""
    start = statistics.mode(name[:2] for name in names)
    alike = [name for name in names if name.startswith(start)]
    prefix = os.path.commonprefix(alike if 2 * len(alike) > len(names) else names)  # noqa: RUF071 (not paths)
    prefix = re.sub(r"[\d.]+$", "", prefix) if prefix not in names else ""
    short = [name.removeprefix(prefix) for name in names]
    return short if len(set(short)) == len(short) else names


def _name_chromosomes(ax: Axes, names: list[str], middles: Any, length: float) -> None:
    """As many as have room."""
    labels = [shorten(name, 10) for name in _short_names(names)]
    room = ax.bbox.width * 72 / ax.figure.dpi / (0.65 * mpl.rcParams["font.size"])
    widths, shown = np.array([len(label) + 1 for label in labels]) * length / room, [0]
    for i in range(1, len(names)):
        shown += [i] * bool(middles[i] - middles[shown[-1]] > (widths[i] + widths[shown[-1]]) / 2)
    ax.set_xticks(middles[shown], [literal(labels[i]) for i in shown])


def plot_manhattan(found: ScanResult, term: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot each locus's p along the genome. Of many loci, those with a high p are thinned.

    Parameters
    ----------
    found : LocusScan
        From `scan` or `load`.
    term : str, optional
        A term's name, or "no variable" for the test of differentiation. It may be left out if there is one
        term.

    Examples
    --------
    >>> ax = tk.plots.plot_manhattan(tk.scan(counts, "samples.csv", terms))
    """
    ax, table = axes(ax, (8, 3)), _test(found, term)[1]
    numbers, names = pd.factorize(table["chromosome"])
    x, label = table["row"] + 1, "Locus, in the order of the file"
    if is_placed := len(table) > 0 and (table["position"] > 0).all() and len(names) <= _MOST_CHROMOSOMES:
        firsts, lasts = table["position"].groupby(numbers).agg(["min", "max"]).to_numpy().T
        lengths = lasts - firsts + 1
        starts = np.cumsum(lengths) - lengths
        x, label = (
            table["position"] + (starts - firsts * (len(names) > 1))[numbers],
            "Chromosome" if len(names) > 1 else f"Position on {shorten(names[0])}",
        )
        if len(names) > 1:
            _name_chromosomes(ax, [str(name) for name in names], starts + lengths / 2, lengths.sum())
    _draw_points(ax, x, table, pd.Series((numbers % 2 == 0) | (not is_placed)))
    ax.margins(x=0.01)
    return label_axes(ax, label, _LOG_P)


def plot_quantiles(found: ScanResult, term: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot the loci's p against those that chance would give.

    Parameters
    ----------
    found, term : LocusScan, str
        As for `plot_manhattan`.

    Examples
    --------
    >>> ax = tk.plots.plot_quantiles(tk.scan(counts, "samples.csv", terms), "no variable")
    """
    ax, table = axes(ax, (4, 4)), _test(found, term)[1]
    ax.axline((0, 0), slope=1, color="black", lw=0.6)
    _draw_points(ax, -np.log10(table["expected"]), table, table["p"].notna())
    return label_axes(ax, f"Expected {_LOG_P}", _LOG_P)


def best_loci(found: ScanResult, term: str) -> list[str]:
    """The hits whose frequencies were kept, the best first."""
    table = found._drawn[term].sort_values("p", kind="stable")
    return list(table["locus"][(table["q"] <= RATE) & table["locus"].isin(found.frequencies.columns)])


def plot_locus(
    found: ScanResult, locus: str | None = None, term: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Plot a locus's frequency at each site against a variable.

    Parameters
    ----------
    found : LocusScan
        The result of `scan`.
    locus : str, optional
        A column of `found.frequencies`; by default that with the lowest p.
    term : str, optional
        As for `plot_manhattan`.

    Examples
    --------
    >>> ax = tk.plots.plot_locus(tk.scan(counts, "samples.csv", terms))
    """
    name, table = _test(found, term)
    if name == DIFFERENTIATION:
        raise InputError("A locus can be plotted only against a term.")
    if (locus := locus or table["locus"][table["p"].idxmin()]) not in found.frequencies:
        raise InputError(
            f"The scan kept the frequencies of {name_some(found.frequencies)}, and not of {locus!r}."
        )
    ax, own = axes(ax, (4, 3)), next(each for each in variables_of(found._survey.terms) if each.name == name)
    x, has_classes = variable_of(own)
    if has_classes and own.site_values is not None:
        labels = [own._class_names.get(x, x) for x in sorted(own.site_values.astype(str).unique())]
        ax.set_xticks(
            range(len(labels)),
            [literal(shorten(label, 12)) for label in labels],
            rotation=90 * (len(labels) > 4),
        )
        x = x + 0.4 * (np.arange(len(x)) * 0.618 % 1 - 0.5)
    ax.plot(
        x,
        found.frequencies[locus],
        "o",
        color=BLUE,
        ms=4,
        mew=0,
        alpha=0.7 if len(x) < 300 else 0.25,
        clip_on=False,
    )
    ax.set_ylim(0, 1)
    return label_axes(
        ax, with_unit(shorten(name), None if has_classes else own.unit), f"Frequency at {shorten(locus, 20)}"
    )
