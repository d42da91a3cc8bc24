"""Plots of lineages: bars and pies of ancestry, and the evidence for their number."""

from __future__ import annotations

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.path import Path

from terrakin.errors import InputError
from terrakin.presentation import symbols
from terrakin.presentation.lineage_sentences import shares_of
from terrakin.presentation.plots.canvas import (
    BLUE,
    MOST_NAMES,
    MOST_VECTOR_MARKS,
    axes,
    label_axes,
    legend_above,
    literal,
    shorten,
    width_in_letters,
)
from terrakin.presentation.plots.map_frame import draw_frame, draw_raster, longitudes, view_of
from terrakin.presentation.rasters import ancestry_maps
from terrakin.results import FitResult, LineageResult
from terrakin.study import AnyStudy

_LONGEST_NAME = 16


def _study_and_shares(found: LineageResult | FitResult) -> tuple[AnyStudy, np.ndarray]:
    if getattr(found, "ancestry", None) is None:
        raise InputError("This result has one lineage, so no shares to plot.")
    assert found.ancestry is not None
    return found.study if hasattr(found, "study") else found._survey, shares_of(found.ancestry)


def _legend(ax: Axes, n_lineages: int) -> None:
    keys = [Patch(color=symbols.LINEAGES[g], label=f"Lineage {g + 1}") for g in range(n_lineages)]
    legend_above(ax, handles=keys, columns=6)


def name_height(study: AnyStudy) -> float:
    """The inches that `plot_ancestry` needs below its bars."""
    if len(study.sites) > MOST_NAMES:
        return 0.35
    return 0.2 + 0.066 * max(width_in_letters(shorten(name, _LONGEST_NAME)) for name in study.sites.index)


def plot_ancestry(found: LineageResult | FitResult, *, ax: Axes | None = None) -> Axes:
    """Draw each site's shares as a bar. Sites are grouped by their main lineage.

    Parameters
    ----------
    found : Lineages or Result
        From `lineages`, or from a run that found several.

    Examples
    --------
    >>> ax = tk.plots.plot_ancestry(tk.lineages(counts, "samples.csv", lineages=2))
    """
    study, shares = _study_and_shares(found)
    (size, n), main = shares.shape, shares.argmax(axis=1)
    order = np.lexsort((shares @ np.arange(n), main))
    ax, tops, edges = axes(ax, (8, 3)), shares[order].cumsum(axis=1), np.arange(size + 1) - 0.5
    for g in range(n):
        ax.stairs(
            tops[:, g],
            edges,
            baseline=tops[:, g] - shares[order, g],
            fill=True,
            color=symbols.LINEAGES[g],
            lw=0,
        )
    ax.set(xlim=edges[[0, -1]], ylim=(0, 1), xticks=[])
    if is_named := size <= min(
        MOST_NAMES, ax.bbox.width / ax.figure.dpi * 72 / (0.65 * mpl.rcParams["font.size"])
    ):
        ax.vlines(edges[1:-1], 0, 1, "white", lw=0.6)
        names = [literal(shorten(name, _LONGEST_NAME)) for name in study.sites.index[order]]
        ax.set_xticks(range(size), names, rotation=90, size="x-small" if size > 40 else "small")
    _legend(ax, n)
    return label_axes(ax, "" if is_named else f"{size:,} sites", "Share of ancestry")


def plot_ancestry_map(found: LineageResult | FitResult, *, ax: Axes | None = None) -> Axes:
    """Map each site's shares as a pie, over the colour of the main lineage, which pales where they mix.

    Parameters
    ----------
    found : Lineages or Result
        From `lineages`, or from a run that found several.

    Examples
    --------
    >>> ax = tk.plots.plot_ancestry_map(tk.lineages(counts, "samples.csv", lineages=2))
    """
    study, shares = _study_and_shares(found)
    view = view_of(study)
    ax, width = axes(ax, (8, 1 + 6.4 * view.shape)), float(np.clip(110 / np.sqrt(len(shares)), 5, 16))
    width *= min(ax.bbox.width / ax.figure.dpi / 5, 1)
    if not hasattr(found, "study"):
        for styled in ancestry_maps(found):
            draw_raster(ax, styled, view)
    draw_frame(ax, study, view)
    rows, lineages = np.nonzero(shares > 0.01)
    ends, x, y = 90 - 360 * shares.cumsum(axis=1), longitudes(study), study.sites.iloc[:, 1].to_numpy(float)
    colours = np.array(symbols.LINEAGES)[lineages]
    is_heavy = len(rows) > MOST_VECTOR_MARKS
    ax.scatter(x, y, s=(width + 1.2) ** 2, c="#222222", linewidths=0, zorder=3.9, rasterized=is_heavy)
    pies = ax.scatter(
        x[rows], y[rows], s=width**2 / 4, c=colours, linewidths=0, zorder=4, rasterized=is_heavy
    )
    pies.set_paths(
        [
            Path.wedge(end, end + 360 * min(share, 0.9999))
            for end, share in zip(ends[rows, lineages], shares[rows, lineages], strict=True)
        ]
    )
    _legend(ax, shares.shape[1])
    return label_axes(ax, "", "")


def plot_lineage_evidence(found: LineageResult, *, ax: Axes | None = None) -> Axes:
    """Plot the misfit against the number of lineages, beside what sampling alone would give.

    Parameters
    ----------
    found : Lineages
        From `lineages` or `load`.

    Examples
    --------
    >>> ax = tk.plots.plot_lineage_evidence(tk.lineages(counts, "samples.csv"))
    """
    ax, table = axes(ax), found.evidence
    numbers, best = table["n_lineages"], table[table["best"]]
    ax.plot(numbers, table["misfit"], "o-", color=BLUE, label="misfit")
    ax.plot(numbers, table["sampling_misfit"], "--", color="#777777", label="from sampling alone")
    ax.plot(best["n_lineages"], best["misfit"], "o", ms=9, mfc="none", mec="black", label="best")
    ax.set(xticks=numbers, ylim=(0, 1.1 * table[["misfit", "sampling_misfit"]].to_numpy().max()))
    legend_above(ax)
    return label_axes(ax, "Lineages", "Misfit")
