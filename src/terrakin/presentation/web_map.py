"""The first map of a report, as SVG in the page. Its script only zooms it, switches it and shows values."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.image import imsave
from numpy.typing import NDArray

from terrakin.landscape.shoreline import land
from terrakin.presentation import symbols
from terrakin.presentation.findings import unsupported
from terrakin.presentation.lineage_sentences import shares_of
from terrakin.presentation.plots.canvas import shorten, spread, width_in_letters
from terrakin.presentation.plots.map_frame import in_view, km_across, longitudes, pixels_of, view_of
from terrakin.presentation.plots.maps import backdrop_label
from terrakin.presentation.rasters import ancestry_maps, migration_scale, rasters_of
from terrakin.presentation.standouts import MOST_NAMED, reasons, site_table
from terrakin.results import ExplorationResult, FitResult, MigrationResult
from terrakin.study import AnyStudy
from terrakin.text.numbers import number

# The map's size in its own units, which are about pixels, and how much finer than those its shapes are.
_WIDTH, _HEIGHT, _FINER = 880, 440, 4
_MOST_PATHS, _CROWDED = 300, (80, 400)
# The outlines of the marks, for a radius of 1.
_CIRCLE = "M1 0A1 1 0 1 1-1 0A1 1 0 1 1 1 0"
_TRIANGLE, _DIAMOND = "M0-1.1L1 .65H-1Z", "M0-1.5L1.5 0L0 1.5L-1.5 0Z"
_LINE, _CROSS = "M-1.3 0H1.3", "M-1-1L1 1M1-1L-1 1"


class Shape(NamedTuple):
    """An SVG path, with the `width` of its line in pixels."""

    path: str
    fill: str = "none"
    line: str = "#222222"
    width: float = 0.7
    opacity: float = 1


@dataclass
class Theme:
    """One of the things that the map can show. `marks` has the shapes of each site, and `key` the legend."""

    name: str
    title: str
    caption: str
    marks: list[list[Shape]]
    key: list[tuple[Shape, str]]
    shapes: list[Shape] = field(default_factory=list)
    images: list[dict[str, Any]] = field(default_factory=list)


class _Frame:
    """The part of the world in view, widened to the map's shape."""

    def __init__(self, study: AnyStudy) -> None:
        view = view_of(study)
        wider, taller = max(_HEIGHT / _WIDTH, view.shape) * _WIDTH / _HEIGHT, _HEIGHT / _WIDTH / view.shape
        dx, dy = (view.east - view.west) * (wider - 1) / 2, (view.north - view.south) * max(taller - 1, 0) / 2
        self.view = view._replace(
            west=view.west - dx, east=view.east + dx, south=view.south - dy, north=view.north + dy
        )

    def place(self, points: NDArray[np.float64]) -> NDArray[np.float64]:
        """(n, 2) longitudes and latitudes, in the map's units."""
        west, south, east, north, _ = self.view
        return (points - (west, north)) * (_WIDTH / (east - west), _HEIGHT / (south - north))

    def path(self, shapes: Any) -> str:
        """One SVG path for any shapes. A point becomes a small square."""
        steps = []
        for part in in_view(np.array(shapes, object), self.view, _FINER * _WIDTH):
            for line in shapely.get_rings(part) if part.geom_type == "Polygon" else [part]:
                points = self.place(shapely.get_coordinates(line))
                steps.append("M" + " ".join(f"{x:.1f},{y:.1f}" for x, y in points))
                steps.append("m-3-3h6v6h-6z" * (len(points) == 1))
        return "".join(steps)

    def image(self, pixels: NDArray[np.uint8], extent: tuple[float, ...], *_: Any) -> dict[str, Any]:
        """A picture that covers the west, east, south and north of its `extent`."""
        imsave(file := io.BytesIO(), np.ascontiguousarray(pixels), format="png")
        (x, y), (right, bottom) = self.place(np.array(extent)[[[0, 3], [1, 2]]])
        uri = "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()
        return {"uri": uri, "x": x, "y": y, "width": right - x, "height": bottom - y}


def _outlines(sites: pd.DataFrame) -> list[str]:
    return [_TRIANGLE if single else _CIRCLE for single in sites["single"]]


def _graded(
    sites: pd.DataFrame, column: str, classes: list[symbols.ColourClass]
) -> tuple[list[list[Shape]], list[tuple[Shape, str]]]:
    """The marks and the key of sites that are coloured by a column."""
    fills = [symbols.ramp(each.share) for each in classes] + [symbols.NO_VALUE]
    key = [(Shape(_CIRCLE, fill), each.label) for each, fill in zip(classes, fills, strict=False)]
    key += [(Shape(_CIRCLE, symbols.NO_VALUE), "no value")] * bool(sites[column].isna().any())
    places = np.searchsorted([each.high for each in classes], sites[column])
    return [[Shape(outline, fills[k])] for outline, k in zip(_outlines(sites), places, strict=True)], key


def _terms(frame: _Frame, fit: FitResult, theme: Theme) -> None:
    """Lay the first supported raster and the terms' shapes under the sites."""
    terms, failed = (*fit.study.terms, fit.study.distance), unsupported(fit)
    for term in [x for x in terms if x.backdrop and x.name not in failed][:1]:
        assert term.backdrop
        values, (west, south, east, north) = term.backdrop.values, term.backdrop.bounds
        if np.isfinite(values).any():
            ends = symbols.grey_range(values[np.isfinite(values)], term)
            shade = LinearSegmentedColormap.from_list("shade", ["#00000000", "#00000070"])
            pixels = shade(Normalize(*ends)(values), bytes=True)
            theme.images += [
                frame.image(pixels, (west + x, east + x, south, north))
                for x in frame.view.turns
                if west + x < frame.view.east and east + x > frame.view.west
            ]
            theme.key.append((Shape(_LINE, line="#a0a0a0", width=9), backdrop_label(term, *ends)))
    for term, colour in symbols.in_drawing_order(terms):
        for role, table in symbols.shapes_by_role(term):
            shapes, look = table.geometry.to_numpy(), Shape(_LINE, line=colour, width=1.8)
            if role == "paths":
                shapes = shapes[spread(len(shapes), _MOST_PATHS)]
                look = Shape(_LINE, line=symbols.PATHS, opacity=symbols.path_opacity(len(shapes)))
            elif role in ("regions", "extension"):
                look = Shape(_LINE, line="#777777", width=1)
            theme.shapes.append(look._replace(path=frame.path(shapes)))
            label = f"{shorten(term.name)} {role}".removesuffix(" barrier")
            theme.key.append((look, label + " (not supported)" * (term.name in failed)))


def _f_k(frame: _Frame, fit: FitResult, sites: pd.DataFrame) -> Theme:
    if sites["F_k"].isna().all():
        caption = "The binomial model has no F_k. Darker sites differ more from the others than predicted."
        classes = symbols.colour_classes(sites["mean_misfit"].dropna(), "misfit")
        theme = Theme("f_k", "Misfit", caption, *_graded(sites, "mean_misfit", classes))
    else:
        fence, is_high = symbols.high_f_k(sites), sites["is_high"].to_numpy()
        classes = symbols.f_k_classes(sites["F_k"][~is_high].dropna(), "F_k", fence)
        marks, key = _graded(sites[~is_high], "F_k", classes)
        high, others = Shape(_DIAMOND, symbols.ABOVE_THE_REST), iter(marks)
        key += [(high, f"F_k > {fence:g}, {symbols.CLEARLY_HIGH}")] * bool(is_high.any())
        marks = [
            [high._replace(path=_TRIANGLE if single else _DIAMOND)] if x else next(others)
            for x, single in zip(is_high, sites["single"], strict=True)
        ]
        caption = (
            "F_k is how much more a site differs from its neighbours than the landscape predicts. A high F_k "
            "can mean a small or isolated population."
        )
        theme = Theme("f_k", "F_k", caption, marks, key)
    for k in (crossed := np.flatnonzero(symbols.poorly_called(fit.populations))):
        theme.marks[k].append(Shape(_CROSS, line="#000000", width=1))
    theme.key += [(Shape(_CROSS, line="#000000", width=1), symbols.POORLY_CALLED)] * bool(len(crossed))
    _terms(frame, fit, theme)
    return theme


def _diversity(sites: pd.DataFrame) -> Theme:
    caption = (
        "Expected heterozygosity at these loci. Darker sites have more. Compare it only within this study."
    )
    marks, key = _graded(sites, "diversity", symbols.colour_classes(sites["diversity"].dropna(), "diversity"))
    return Theme("diversity", "Diversity", caption, marks, key)


def _pie(shares: NDArray[np.float64], radius: float) -> Iterator[Shape]:
    angles = 2 * np.pi * np.r_[0, shares.cumsum()] * 0.9999
    corners = [f"{radius * np.sin(x):.3f} {-radius * np.cos(x):.3f}" for x in angles]
    for g in np.flatnonzero(shares > 0.005):
        arc = f"M0 0L{corners[g]}A{radius} {radius} 0 {int(shares[g] > 0.5)} 1 {corners[g + 1]}Z"
        yield Shape(arc, symbols.LINEAGES[g], width=0)


def _lineages(frame: _Frame, fit: FitResult, sites: pd.DataFrame) -> Theme:
    shares = np.ones((len(fit.populations), 1)) if fit.ancestry is None else shares_of(fit.ancestry)
    marks = [
        list(_pie(x, 0.8 if single else 1.3)) for x, single in zip(shares, sites["single"], strict=False)
    ]
    marks += [[Shape(_CIRCLE, symbols.NO_VALUE)]] * (len(sites) - len(marks))
    key = [(Shape(_CIRCLE, symbols.LINEAGES[g], width=0), f"lineage {g + 1}") for g in range(shares.shape[1])]
    caption = (
        "All sites were fitted as one lineage." if fit.ancestry is None else "Each site's shares of ancestry."
    )
    caption += " A small circle is a single individual." * bool(sites["single"].any())
    images = [frame.image(*pixels_of(x, frame.view)) for x in ancestry_maps(fit)]
    return Theme("lineages", "Lineages", caption, marks, key, images=images)


def _migration(frame: _Frame, found: MigrationResult, sites: pd.DataFrame) -> Theme:
    caption = "No barrier is well supported. Weak ones, and those far from the samples, cannot be ruled out."
    theme = Theme("migration", "Migration", caption, [[Shape(x, "#ffffff")] for x in _outlines(sites)], [])
    if not found.beats_distance:
        return theme
    theme.caption = "Only what is well supported has a colour. A blank may be average, or unknown."
    if found.reaches is None:
        theme.images.append(frame.image(*pixels_of(styled := rasters_of(found)[0], frame.view)))
        stops, labels = styled.stops, styled.labels
    else:
        stops, labels = migration_scale(found.reaches["log10_migration"].to_numpy())
        for row in found.reaches[found.reaches["supported"]].itertuples():
            colour = symbols.ramp(0.5 + row.log10_migration / stops[-1][0] / 2, symbols.MIGRATION)
            theme.shapes.append(Shape(frame.path([row.geometry]), line=colour, width=4))
    for (value, colour), label in zip(stops, labels, strict=True):
        if value:
            words = f"{label} {'of' if value < 0 else 'times'} the average gene flow"
            theme.key.append((Shape(_LINE, line=colour, width=9), words))
    return theme


def _ground(frame: _Frame, study: AnyStudy) -> tuple[str, list[Shape]]:
    """The colour of the background, and the land and any habitat on it."""
    polygons = [] if study.planar_unit else land(*frame.view[:4], margin=0.02)
    shapes = [Shape(frame.path(polygons), symbols.LAND, symbols.SHORE, 0.6)] * bool(polygons)
    if habitat := study.distance._habitat:
        if habitat.is_network:
            shapes.append(Shape(frame.path(habitat.reaches.geometry), line=symbols.RIVER, width=1.4))
        elif habitat.kind == "polygons":
            shapes.append(Shape(frame.path(habitat.shapes.geometry), line=symbols.RIVER))
    return symbols.SEA if polygons else "#f4f4f2", shapes


def _values(row: pd.Series, shares: NDArray[np.float64] | None) -> Iterator[str]:
    """The lines that a reader sees on pointing at a site."""
    yield " ".join(str(row.name).split())
    if row["single"] or row["n_samples"] > 1:
        yield symbols.SINGLE.capitalize() if row["single"] else f"{row['n_samples']:,.0f} individuals"
    if row["remark"]:
        yield f"Stands out: {row['remark']}"
    if np.isfinite(row["F_k"]):
        yield f"Fk {number(row['F_k'], 2)} (95%: {number(row['F_k_low'], 2)} to {number(row['F_k_high'], 2)})"
    for column, name in (("diversity", "Diversity"), ("distinctness", "Distinctness"), ("F_IS", "FIS")):
        if np.isfinite(row[column]):
            yield f"{name} {row[column]:.3f}"
    if shares is not None:
        yield ", ".join(f"lineage {g + 1}: {x:.0%}" for g, x in enumerate(shares) if x >= 0.005).capitalize()
    if row["missing"] >= 0.05:
        yield f"{row['missing']:.0%} of calls missing"


def _labels(sites: pd.DataFrame, places: NDArray[np.float64]) -> dict[int, dict[str, Any]]:
    """Names for the sites that the story names, each moved down until it is clear of the others."""
    order = sites.reset_index().sort_values(["single", "F_k"], ascending=[True, False])
    named, boxes = dict[int, dict[str, Any]](), list[tuple[float, float, float]]()
    for k in order.index[(order["remark"] != "") & order["is_high"]][: MOST_NAMED + 2]:
        (x, y), text = places[k], shorten(sites.index[k], 24)
        width, is_left = 12 + 7.5 * width_in_letters(text), x > 0.7 * _WIDTH
        start = x - width if is_left else x
        for down in (0, -15, 15):
            if not any(a < start + width and start < b and abs(c - y - down) < 14 for a, b, c in boxes):
                boxes.append((start, start + width, y + down))
                named[k] = {"text": text, "x": -12 if is_left else 12, "y": down + 4, "is_left": is_left}
                break
    return named


def map_content(
    fit: FitResult | None, first_look: ExplorationResult | None = None, flow: MigrationResult | None = None
) -> dict[str, Any]:
    """What the macro `web_map` draws. It needs a fit or a first look."""
    sites = site_table(fit, first_look)
    sites["remark"], surveys = (
        reasons(sites),
        [x for x in (first_look and first_look._survey, fit and fit.study) if x],
    )
    frame, study = _Frame(surveys[0]), surveys[0]
    points = np.column_stack((longitudes(study), study.sites.iloc[:, 1]))
    places = frame.place(points[study.sites.index.get_indexer(sites.index)])
    themes = [_f_k(frame, fit, sites)] if fit else []
    themes += [_diversity(sites)] if sites["diversity"].notna().any() or not fit else []
    themes += [_lineages(frame, fit, sites)] if fit and (fit.ancestry is not None or flow) else []
    themes += [_migration(frame, flow, sites)] if flow else []
    for theme in (x for x in themes if x.name != "lineages" and sites["single"].any()):
        theme.key.append((Shape(_TRIANGLE, "#ffffff"), symbols.SINGLE))
    radius, labels = float(np.interp(len(sites), _CROWDED, (6.5, 4)).round(1)), _labels(sites, places)
    shares = [] if fit is None or fit.ancestry is None else list(shares_of(fit.ancestry))
    nudges = 2 * radius * symbols.nudges(places)
    rows = [
        {
            "place": places[k].round(3).tolist(),
            "nudge": nudges[k].round(1).tolist(),
            "values": "\n".join(_values(row, shares[k] if k < len(shares) else None)),
            "label": labels.get(k),
            "index": k,
        }
        for k, (_, row) in enumerate(sites.iterrows())
    ]
    background, ground = _ground(frame, surveys[-1])
    return {
        "size": (_WIDTH, _HEIGHT),
        "across": km_across(frame.view),
        "unit": study.planar_unit or "km",
        "background": background,
        "ground": ground,
        "themes": themes,
        "radius": radius,
        # Those that stand out are drawn last, on top.
        "sites": [
            rows[k] for k in np.argsort((sites["F_k"].fillna(0) + sites["is_high"]).to_numpy(), kind="stable")
        ],
    }
