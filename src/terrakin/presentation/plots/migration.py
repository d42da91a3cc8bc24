"""The maps of effective migration."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.lines import Line2D

from terrakin.errors import InputError
from terrakin.presentation import symbols
from terrakin.presentation.plots.canvas import axes, colour_bar, label_axes, legend_above, stamp
from terrakin.presentation.plots.map_frame import (
    View,
    draw_frame,
    draw_plain_sites,
    draw_raster,
    draw_shapes,
    in_view,
    view_of,
)
from terrakin.presentation.rasters import MIGRATION_TITLE, StyledMap, migration_scale, rasters_of
from terrakin.results import MigrationResult


def _chosen(found: MigrationResult, show: str) -> StyledMap:
    supported, current = rasters_of(found)
    estimate, errors, _ = supported.bands.values()
    stops = np.linspace(0, np.nanmax(errors.values), len(symbols.UNCERTAINTY))
    maps = {
        "supported": supported._replace(stamp=""),
        "estimate": supported._replace(bands={"": estimate}),
        "error": StyledMap(
            "",
            "Standard error of log10 migration",
            {"": errors},
            list(zip(stops, symbols.UNCERTAINTY, strict=True)),
        ),
        "current": current,
    }
    if show not in maps:
        raise InputError(f"`show` must be one of {', '.join(maps)}, not {show!r}.")
    return maps[show]


def _draw_reaches(ax: Axes, found: MigrationResult, show: str, view: View) -> None:
    assert found.reaches is not None
    if show not in ("supported", "estimate", "error"):
        raise InputError(f"On a network, `show` must be one of supported, estimate, error, not {show!r}.")
    reaches = found.reaches[found.reaches["supported"] | (show != "supported")]
    colours: tuple[str, ...]
    if show == "error":
        values, colours = reaches["log10_migration_se"], symbols.UNCERTAINTY
        limits, title, ticks = (0.0, values.max()), "Standard error of log10 migration", dict[float, str]()
    else:
        values, colours = reaches["log10_migration"], symbols.MIGRATION
        stops, labels = migration_scale(found.reaches["log10_migration"].to_numpy())
        limits, title = (stops[0][0], stops[-1][0]), MIGRATION_TITLE
        ticks = {value: label for (value, _), label in zip(stops, labels, strict=True)}
    scale = ScalarMappable(Normalize(*limits), LinearSegmentedColormap.from_list("reaches", colours))
    shapes = reaches.geometry.to_numpy()
    draw_shapes(ax, in_view(shapes, view), "#555555", 4)
    for shape, value in zip(shapes, values, strict=True):
        draw_shapes(ax, in_view(np.array([shape]), view), scale.to_rgba(value), 3)
    if len(reaches):
        colour_bar(ax, scale, title, ticks=list(ticks))
        if ticks:
            ax.child_axes[-1].set_yticklabels(ticks.values())


def _draw_surface(ax: Axes, found: MigrationResult, show: str, view: View) -> None:
    styled, keys = _chosen(found, show), []
    scale = draw_raster(ax, styled, view)
    draw_shapes(ax, in_view(found.habitat.geometry.to_numpy(), view), "#999999", 0.6, "none")
    for name, colour in (("barriers", symbols.MIGRATION[0]), ("corridors", symbols.MIGRATION[-1])):
        if show == "supported" and len(table := getattr(found, name)):
            draw_shapes(ax, in_view(table.geometry.to_numpy(), view), colour, 0.9, "none")
            keys.append(Line2D([], [], color=colour, label=name))
    if show != "supported" or found.beats_distance:
        colour_bar(ax, scale, styled.title, ticks=[x for x, _ in styled.stops] if styled.labels else ())
        if styled.labels:
            ax.child_axes[-1].set_yticklabels(styled.labels)
    if keys:
        legend_above(ax, handles=keys)


def plot_migration(found: MigrationResult, show: str = "supported", *, ax: Axes | None = None) -> Axes:
    """Map effective migration, with the sites and the habitat.

    Parameters
    ----------
    found : Migration
        From `migration` or `load`.
    show : str, default "supported"
        "supported", the barriers and corridors, fading far from the samples; the whole "estimate"; its
        standard "error"; or the "current" between the sites.

    Examples
    --------
    >>> ax = tk.plots.plot_migration(tk.migration(counts, "samples.csv"), "estimate")
    """
    view = view_of(study := found._survey)
    ax = axes(ax, (8, 1 + 6.4 * view.shape))
    (_draw_surface if found.reaches is None else _draw_reaches)(ax, found, show, view)
    draw_plain_sites(ax, study)
    draw_frame(ax, study, view)
    if show in ("estimate", "current") and not found.beats_distance:
        stamp(
            ax, symbols.NOT_SUPPORTED, 0.97, bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.85}
        )
    return label_axes(ax, "", "")
