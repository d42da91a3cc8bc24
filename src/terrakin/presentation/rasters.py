"""The maps that a run computes, with the colours that the report and QGIS both give them."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from terrakin.landscape.plane import Grid, Plane, nearness, reach_of
from terrakin.landscape.surface import LOG_LIMIT
from terrakin.presentation import symbols
from terrakin.presentation.findings import unsupported
from terrakin.presentation.layer_sentences import widened_draws
from terrakin.presentation.lineage_sentences import shares_of
from terrakin.results import (
    FitResult,
    LineageResult,
    MigrationResult,
    OffsetResult,
    StudyResult,
    SurveyResult,
)
from terrakin.runtime.notes import name_some
from terrakin.study import AnyStudy

if TYPE_CHECKING:
    from terrakin.landscape.distance import Distance
    from terrakin.landscape.raster_map import RasterMap

_CURRENT_STEMS = ("current", *(f"current_{n}" for n in range(2, 10)))
RASTER_STEMS = ("resistance", "resistance_uncertainty", *_CURRENT_STEMS)
_NORMAL_95 = 1.96
MIGRATION_TITLE = "Migration, against the average"
OPACITY = "opacity"
"""The name of a band, from 0 to 255, by which a map fades."""
_CELLS_ACROSS, _NEIGHBOURS, _FAINTEST = 300, 8, 0.03


class StyledMap(NamedTuple):
    """A map for the file `stem`.tif, by band. `stops` are rising values, with their colours.

    They apply to the band that is `shown`, counting from 0, and may have `labels`. With no stops, its
    bands are red, green and blue, as bytes in which 0 is no data.
    A `stamp` says that the data do not support the map, or some of its layers, wherever it is shown.
    """

    stem: str
    title: str
    bands: dict[str, RasterMap]
    stops: list[tuple[float, str]]
    stamp: str = ""
    shown: int = 0
    labels: tuple[str, ...] = ()

    @property
    def is_unsupported(self) -> bool:
        """Whether nothing that went into it is supported."""
        return self.stamp == symbols.NOT_SUPPORTED

    @property
    def first(self) -> RasterMap:
        """The band that is drawn."""
        return list(self.bands.values())[self.shown]


def _stops(values: np.ndarray, colours: tuple[str, ...]) -> list[tuple[float, str]]:
    return [(float(f"{value:.4g}"), colour) for value, colour in zip(values, colours, strict=True)]


def _stamp(result: FitResult, distance: Distance) -> str:
    """For the maps of a term or of a learned surface, whichever of its layers the data do not support."""
    names = list(distance._surface.layers) if distance._surface else [distance.name]
    failed = sorted(unsupported(result).intersection(names))
    if 0 < len(failed) < len(names):
        return f"{name_some(failed, 3)} {'is' if len(failed) == 1 else 'are'} {symbols.NOT_SUPPORTED}"
    return symbols.NOT_SUPPORTED if failed else ""


def surface_maps(result: FitResult) -> list[StyledMap]:
    """The learned resistance and its uncertainty; nothing if no surface was learned."""
    if (surface := result.study.distance._surface) is None:
        return []
    draws, stamp = widened_draws(result), _stamp(result, result.study.distance)
    logs = np.tensordot(np.median(draws, axis=0), surface.fields, 1)
    covariance = np.atleast_2d(np.cov(draws.T))
    sds = np.sqrt(np.abs((np.tensordot(covariance, surface.fields, 1) * surface.fields).sum(axis=0)))
    ends = {"resistance": 0, "resistance, 2.5%": -_NORMAL_95, "resistance, 97.5%": _NORMAL_95}
    bands = {
        name: surface.grid.showing(np.exp((logs + z * sds).clip(-LOG_LIMIT, LOG_LIMIT)))
        for name, z in ends.items()
    }
    reach = np.clip(np.nanquantile(np.abs(logs), 0.99), 0.05, LOG_LIMIT) * np.linspace(
        -1, 1, len(symbols.DIVERGING)
    )
    widths = np.linspace(0, max(np.nanquantile(sds, 0.99), 1e-3), len(symbols.UNCERTAINTY))
    title = "SD of log resistance"
    return [
        StyledMap(
            RASTER_STEMS[0],
            "Resistance (average terrain: 1)",
            bands,
            _stops(np.exp(reach), symbols.DIVERGING),
            stamp,
        ),
        StyledMap(
            RASTER_STEMS[1],
            title,
            {title: surface.grid.showing(sds)},
            _stops(widths, symbols.UNCERTAINTY),
            stamp,
        ),
    ]


def _current_map(stem: str, title: str, current: RasterMap, stamp: str) -> StyledMap:
    low, high = np.nanquantile(current.values, (0.02, 0.99))
    values = np.linspace(low, max(high, 1.1 * low, 1e-9), len(symbols.CURRENT))
    return StyledMap(stem, title, {title: current}, _stops(values, symbols.CURRENT), stamp)


def migration_scale(log10_migration: np.ndarray) -> tuple[list[tuple[float, str]], tuple[str, ...]]:
    """The stops of its colours and their labels. The scale ends at a round factor."""
    reach = np.nanquantile(np.abs(log10_migration), 0.95)
    factor = next((x for x in (2, 3, 5, 10) if 2 * np.log10(x) >= reach), 10)
    labels = (f"1/{factor**2}", f"1/{factor}", "1", f"{factor}", f"{factor**2}")
    return _stops(np.log10(factor) * np.arange(-2, 3), symbols.MIGRATION), labels


def migration_maps(grid: RasterMap, bands: dict[str, np.ndarray], *, is_supported: bool) -> list[StyledMap]:
    """Migration and its current, from the bands of `Migration.surface`."""
    maps = {name: grid.showing(x) for name, x in bands.items()}
    stamp, current = symbols.NOT_SUPPORTED * (not is_supported), maps.pop("current")
    stops, labels = migration_scale(bands["log10_migration"])
    return [
        StyledMap("migration", MIGRATION_TITLE, maps, stops, stamp, labels=labels),
        _current_map("current", "Current", current, stamp),
    ]


def current_maps(result: FitResult) -> dict[str, StyledMap]:
    """The current over each resistance surface, by its term's name."""
    found = [(d, d._current) for d in (result.study.distance, *result.study.terms) if d._current]
    maps = {}
    for stem, (distance, current) in zip(_CURRENT_STEMS, found, strict=False):
        maps[distance.name] = _current_map(
            stem, f"Current over {distance.name}", current, _stamp(result, distance)
        )
    return maps


def _ancestry_maps(study: AnyStudy, ancestry: pd.DataFrame) -> list[StyledMap]:
    """The shares between the sites, by inverse distance to the fourth power; nothing for one lineage."""
    if (n := ancestry.shape[1] - 1) == 1:
        return []
    plane = Plane.around(study.sites, study.planar_unit)
    places = plane.to_km(study.sites.iloc[:, :2].to_numpy(float))
    reach = reach_of(places)
    bounds = np.r_[places.min(axis=0) - 3 * reach, places.max(axis=0) + 3 * reach]
    grid = Grid.covering(plane, bounds, (bounds[2:] - bounds[:2]).max() / _CELLS_ACROSS)
    km, nearest = KDTree(places).query(grid.centres, min(_NEIGHBOURS, len(places)))
    weights = (km**2 + (reach / 3) ** 2) ** -2.0
    shares = np.einsum(
        "cn,cng->gc", weights / weights.sum(axis=1, keepdims=True), shares_of(ancestry)[nearest]
    )
    near, (second, first) = nearness(places, grid.centres), np.sort(shares, axis=0)[-2:]
    values = np.where(
        near < _FAINTEST,
        np.nan,
        np.vstack((shares, shares.argmax(axis=0) + 1, 150 * near * (first - second))),
    )
    raster, names = grid.raster(values[0]), (*ancestry.columns[1:], "main lineage", OPACITY)
    bands = {name: raster.showing(x.reshape(grid.shape)) for name, x in zip(names, values, strict=True)}
    stops = [(g + 1.0, symbols.LINEAGES[g]) for g in range(n)]
    labels = tuple(f"lineage {g + 1}" for g in range(n))
    return [StyledMap("ancestry", "Main lineage", bands, stops, shown=n, labels=labels)]


_DRAWN = WeakKeyDictionary[FitResult | LineageResult, list[StyledMap]]()


def ancestry_maps(found: FitResult | LineageResult) -> list[StyledMap]:
    """The map of a result's lineages. It is kept, as the report, the files and the summary all ask for it."""
    if found not in _DRAWN:
        study = found.study if isinstance(found, FitResult) else found._survey
        _DRAWN[found] = [] if found.ancestry is None else _ancestry_maps(study, found.ancestry)
    return _DRAWN[found]


def offset_stem(scenario: int) -> str:
    """The name of a scenario's file, counting from 0."""
    return f"offset_{scenario + 1}" if scenario else "offset"


def offset_stops(found: OffsetResult) -> list[tuple[float, str]]:
    """One scale for the sites and the cells of all scenarios."""
    cells = [
        x.ravel()[:: 1 + x.size // 100_000] for name, x in found._bands.items() if name.startswith("offset")
    ]
    of_sites = found.offsets["offset"].to_numpy()
    low, high = np.nanquantile(np.concatenate((of_sites, *cells)), (0.02, 0.98))
    low, high = min(low, of_sites.min()), max(high, of_sites.max(), 1.05 * low, 1e-9)
    return _stops(np.linspace(low, high, len(symbols.OFFSET)), symbols.OFFSET)


def offset_maps(found: OffsetResult) -> list[StyledMap]:
    """Each scenario's offset, and last the turnover; nothing unless there were rasters."""
    if (grid := found._grid) is None:
        return []
    names, maps, stops = list(found.offsets["scenario"].unique()), [], offset_stops(found)
    for i, name in enumerate(names):
        bands = {x: replace(grid, values=found._bands[f"{x} {i}"]) for x in ("offset", "extrapolation")}
        maps.append(StyledMap(offset_stem(i), f"Offset{f', {name}' * (len(names) > 1)} (km)", bands, stops))
    colours = np.moveaxis(found._bands["turnover"], -1, 0)
    bands = {x: replace(grid, values=y) for x, y in zip(("red", "green", "blue"), colours, strict=True)}
    return [*maps, StyledMap("turnover", "Turnover of genotypes", bands, [])]


def rasters_of(found: FitResult | SurveyResult | None) -> list[StyledMap]:
    """All the maps of any result, topmost first."""
    match found:
        case FitResult():
            return [*surface_maps(found), *current_maps(found).values()]
        case LineageResult():
            return ancestry_maps(found)
        case MigrationResult() if found._grid:
            return migration_maps(found._grid, found._bands, is_supported=found.beats_distance)
        case OffsetResult():
            return offset_maps(found)
        case StudyResult():
            # A learned surface's current takes the place of the migration map's.
            parts = found.migration, found.lineages, found.compare, found.offset
            return list({each.stem: each for part in parts for each in rasters_of(part)}.values())
    return []
