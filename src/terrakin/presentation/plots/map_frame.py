"""What all maps share: the part of the world in view, its frame, and drawing shapes and rasters."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.patheffects import withStroke
from numpy.typing import NDArray

from terrakin.landscape.shoreline import shorelines
from terrakin.landscape.sites import KM_PER_DEGREE, near_meridian
from terrakin.landscape.terms.kinds import traits
from terrakin.presentation.plots.canvas import MOST_VECTOR_MARKS, FittingTicks, marker_scale
from terrakin.presentation.rasters import OPACITY, StyledMap
from terrakin.presentation.symbols import RIVER, SHORE, round_below

if TYPE_CHECKING:
    from terrakin.study import AnyStudy


class View(NamedTuple):
    """The part of the world in view. East exceeds 180 across the antimeridian."""

    west: float
    south: float
    east: float
    north: float
    is_planar: bool = False

    @property
    def turns(self) -> tuple[int, ...]:
        """The shifts in longitude at which a shape may come into view."""
        return (0,) if self.is_planar else (-360, 0, 360)

    @property
    def stretch(self) -> float:
        """How much longer a degree of latitude is than one of longitude, at the middle."""
        if self.is_planar:
            return 1
        return 1 / max(0.1, math.cos(math.radians((self.south + self.north) / 2)))

    @property
    def shape(self) -> float:
        """Height over width, as drawn."""
        return (self.north - self.south) * self.stretch / (self.east - self.west)


def longitudes(study: AnyStudy) -> NDArray[np.float64]:
    """The sites' longitudes, with the world cut at the widest gap between them."""
    if study.planar_unit:
        return study.sites["x"].to_numpy(float)
    values = (study.sites["longitude"].to_numpy(float) + 180) % 360 - 180
    ordered = np.sort(values)
    west = ordered[np.argmax(np.diff(ordered, prepend=ordered[-1] - 360))]
    return np.where(values < west, values + 360, values)


def points_in_view(study: AnyStudy) -> NDArray[np.float64]:
    """(n, 2) the sites, and the corners of the ways and paths between them."""
    x, y = longitudes(study), study.sites.iloc[:, 1].to_numpy(float)
    ways = [each.geometry for each in (study.distance, *study.terms) if traits(each).layer == "paths"]
    ways += [habitat.reaches] if (habitat := study.distance._habitat) else []
    corners = [way.bounds.dropna().to_numpy().reshape(-1, 2) for way in ways if way is not None]
    points = np.vstack((np.column_stack((x, y)), *corners))
    if not study.planar_unit:
        points[len(x) :, 0] = near_meridian(points[len(x) :, 0], (x.min() + x.max()) / 2)
    return points


def view_of(study: AnyStudy, more: NDArray[np.float64] | None = None) -> View:
    """The sites, the ways between them and any (n, 2) `more` places, with a margin."""
    x, y = np.vstack((points_in_view(study), np.empty((0, 2)) if more is None else more)).T
    is_planar = bool(study.planar_unit)
    stretch, pole = View(0, y.min(), 1, y.max(), is_planar).stretch, math.inf if is_planar else 90
    width, height = np.ptp(x), np.ptp(y) * stretch
    margin = 0.14 * max(width, height) or 1.0
    width, height = width + margin, height + margin
    # A transect must not give a sliver of a map.
    width, height = max(width, height), max(height, 0.45 * width) / stretch
    middle_x, middle_y = (x.min() + x.max()) / 2, (y.min() + y.max()) / 2
    south, north = max(-pole, middle_y - height / 2), min(pole, middle_y + height / 2)
    return View(middle_x - width / 2, south, middle_x + width / 2, north, is_planar)


def map_shape(study: AnyStudy) -> float:
    """The map's height over its width."""
    return view_of(study).shape


def _degrees(value: float, negative: str, positive: str) -> str:
    value = round(value, 8)
    side = "" if abs(value) in (0, 180) else negative if value < 0 else positive
    return f"{abs(value):.8g}\u00b0{side}"


def _is_left_freer(study: AnyStudy, view: View) -> bool:
    """Whether the lower left corner holds no more sites than the lower right."""
    across = (longitudes(study) - view.west) / (view.east - view.west)
    is_low = study.sites.iloc[:, 1].to_numpy(float) < view.south + 0.14 * (view.north - view.south)
    return (is_low & (across < 0.35)).sum() <= (is_low & (across > 0.65)).sum()


def km_across(view: View) -> float:
    """The width of a view at its middle latitude. On a plane it is in the plane's own unit."""
    return (view.east - view.west) * (1 if view.is_planar else KM_PER_DEGREE / view.stretch)


def _draw_scale_bar(ax: Axes, study: AnyStudy, view: View) -> None:
    """In a lower corner. On the globe it holds at the middle latitude, which a tall map names."""
    unit = study.planar_unit
    x, way, side = (0.03, 1, "left") if _is_left_freer(study, view) else (0.97, -1, "right")
    width = km_across(view)
    length = round_below(width / 5)
    label = f"{length:,.10g} {unit or 'km'}"
    if not unit and view.north - view.south > 15:
        label += f" at {_degrees(round((view.south + view.north) / 2), 'S', 'N')}"
    backing = {"facecolor": "white", "edgecolor": "none", "alpha": 0.75, "pad": 1}
    ax.plot(
        [x, x + way * length / width],
        [0.03] * 2,
        "k",
        lw=2.5,
        path_effects=[withStroke(linewidth=4.5, foreground="white")],
        solid_capstyle="butt",
        transform=ax.transAxes,
        zorder=3,
    )
    ax.annotate(
        label,
        (x, 0.03),
        (0, 5),
        "axes fraction",
        "offset points",
        ha=side,
        size="small",
        bbox=backing,
        zorder=3,
    )


def draw_frame(ax: Axes, study: AnyStudy, view: View) -> None:
    """Set the limits, label the axes, and add the shores, any habitat and a scale bar."""
    if not view.is_planar:
        ax.add_collection(LineCollection(shorelines(*view[:4]), colors=SHORE, linewidths=0.6, zorder=1.5))
    if habitat := study.distance._habitat:
        if habitat.kind in ("polygons", "lines"):
            draw_shapes(ax, in_view(habitat.shapes.geometry.to_numpy(), view), RIVER, 0.3, "none", zorder=1.6)
        if habitat.is_network:
            draw_shapes(ax, in_view(habitat.reaches.geometry.to_numpy(), view), RIVER, 1.1, zorder=1.6)
    _draw_scale_bar(ax, study, view)
    ax.set(xlim=(view.west, view.east), ylim=(view.south, view.north), aspect=view.stretch)
    ax.spines[:].set_visible(True)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(FittingTicks(steps=[1, 2, 3, 5, 10], min_n_ticks=2))
    if unit := study.planar_unit:
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_formatter(lambda value, _: f"{round(value, 10) + 0:,.10g} {unit}")
    else:
        ax.xaxis.set_major_formatter(lambda x, _: _degrees((x + 180) % 360 - 180, "W", "E"))
        ax.yaxis.set_major_formatter(lambda y, _: _degrees(y, "S", "N"))
    ax.grid(color="#000000", alpha=0.08, linewidth=0.6)


def draw_plain_sites(ax: Axes, study: AnyStudy) -> None:
    """Mark the sites with white dots."""
    width = marker_scale() * (3.5 if len(study.sites) <= 300 else 2)
    look: dict[str, Any] = {"ms": width, "mfc": "white", "mec": "black", "mew": 0.6 * marker_scale()}
    ax.plot(longitudes(study), study.sites.iloc[:, 1], "o", zorder=4, **look)


def pixels_of(
    styled: StyledMap, view: View, *, is_ratio: bool = False
) -> tuple[NDArray[np.uint8], tuple[float, float, float, float], ScalarMappable]:
    """One of our own maps as (rows, columns, 4) colours, its west, east, south and north, and its scale."""
    west, south, east, north = styled.first.bounds
    if styled.stops:
        values, colours = zip(*styled.stops, strict=True)
        norm = (LogNorm if is_ratio else Normalize)(values[0], values[-1])
        scale = ScalarMappable(norm, LinearSegmentedColormap.from_list(styled.stem, colours))
        pixels = scale.to_rgba(np.ma.masked_invalid(styled.first.picture()), bytes=True)
    else:
        scale, bands = ScalarMappable(), [np.nan_to_num(band.picture()) for band in styled.bands.values()]
        pixels = np.dstack((*bands, 255 * (bands[0] > 0))).astype(np.uint8)
    if OPACITY in styled.bands:
        pixels[..., 3] = np.minimum(pixels[..., 3], np.nan_to_num(styled.bands[OPACITY].picture()))
    turn = 0 if view.is_planar else 360 * round((view.west + view.east - west - east) / 720)
    return pixels, (west + turn, east + turn, south, north), scale


def draw_raster(ax: Axes, styled: StyledMap, view: View, *, is_ratio: bool = False) -> ScalarMappable:
    """Draw one of our own maps, and give its colour scale."""
    pixels, extent, scale = pixels_of(styled, view, is_ratio=is_ratio)
    ax.imshow(pixels, extent=extent, interpolation="none")
    return scale


def in_view(shapes: NDArray[np.object_], view: View, detail: int = 1500) -> NDArray[np.object_]:
    """The single parts of shapes that are in view, moved by whole turns as needed, at the map's detail."""
    parts = shapely.get_parts(shapely.get_parts(shapes))
    # Simplifying can cut a polygon into several.
    parts = shapely.get_parts(
        shapely.simplify(parts, (view.east - view.west) / detail, preserve_topology=False)
    )
    west, south, east, north = shapely.bounds(parts).T
    kept = []
    for turn in view.turns:
        seen = (
            (west + turn < view.east)
            & (east + turn > view.west)
            & (south < view.north)
            & (north > view.south)
        )
        kept.append(shapely.transform(parts[seen], np.array([turn, 0.0]).__add__))
    return np.concatenate(kept)


def draw_shapes(
    ax: Axes,
    parts: NDArray[np.object_],
    line: Any,
    width: float,
    fill: Any = None,
    style: str = "-",
    zorder: float = 2,
) -> None:
    """Draw single points, lines and polygons."""
    dimensions = shapely.get_dimensions(parts)
    if (dimensions == 0).any():
        ax.plot(
            *shapely.get_coordinates(parts[dimensions == 0]).T,
            "s",
            color=line,
            ms=5 * marker_scale(),
            zorder=4.2,
        )
    heavy = shapely.get_num_coordinates(parts).sum() > 10 * MOST_VECTOR_MARKS
    lines = [shapely.get_coordinates(part) for part in parts[dimensions == 1]]
    ax.add_collection(
        LineCollection(
            lines, colors=line, linewidths=width, linestyles=style, rasterized=heavy, zorder=zorder
        )
    )
    # Holes stay empty only if they wind against their shells, which normalising ensures.
    rings = shapely.get_rings(shapely.normalize(parts[dimensions == 2]))
    if len(rings):
        outline = Path.make_compound_path(
            *(Path(shapely.get_coordinates(ring), closed=True) for ring in rings)
        )
        ax.add_artist(
            PathPatch(
                outline, facecolor=fill, edgecolor=line, linewidth=width, rasterized=heavy, zorder=zorder
            )
        )
