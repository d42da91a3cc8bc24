"""The verb `migration`, and its result."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr

from terrakin.analysis import storage
from terrakin.analysis.inputs import Inputs, settings_of
from terrakin.analysis.standalone import Standalone, populations_of, working
from terrakin.assembly import Model
from terrakin.errors import InputError, TooLittleData
from terrakin.gaussian.decoys import LEVEL
from terrakin.gene_flow import features
from terrakin.gene_flow.cells import Cells, cells_around
from terrakin.gene_flow.demes import Demes
from terrakin.gene_flow.reaches import Reaches
from terrakin.gene_flow.smoothness import Estimated, estimate
from terrakin.landscape.layers.vector_file import VectorSpec, as_layer
from terrakin.landscape.outline import read_outline
from terrakin.landscape.plane import nearness
from terrakin.landscape.sites import measure_geodesic
from terrakin.landscape.terms.base import Term
from terrakin.model.mcmc import Stream, generator
from terrakin.model.settings import Settings
from terrakin.presentation.migration_sentences import cautions, summary_lines
from terrakin.presentation.rasters import OPACITY
from terrakin.results import MigrationResult
from terrakin.runtime.keywords import reads_keywords
from terrakin.runtime.notes import Progress, emit, warn
from terrakin.samples.samples import Samples
from terrakin.study import Study, Survey, sites_of

FEWEST_DEMES = 10


@dataclass(frozen=True, eq=False, repr=False)
class Migration(MigrationResult, Standalone):
    """A map of effective migration.

    Attributes
    ----------
    beats_distance : bool
        Whether the map predicts left-out sites better than distance and any terms do. If not, there are no
        barriers or corridors.
    p : float
        Of that test.
    error_removed_by_distance, error_removed_by_map : float
        The share of the squared error in predicting left-out sites that each removes. The error includes
        the noise of sampling, so both are small for single individuals.
    barriers, corridors : geopandas.GeoDataFrame
        A polygon for each, the largest first, with its mean `migration` against the average, and its `km2`.
        On a network they are reaches, with their `km`.
    habitat : geopandas.GeoDataFrame
        The area or the network that was mapped.
    reaches : geopandas.GeoDataFrame or None
        On a habitat of lines, a line for each reach: `km, log10_migration, log10_migration_se`, whether it is
        `supported` as differing from the average, and the `genetic_distance` that it adds to F_ST / (1 -
        F_ST).
    populations : geopandas.GeoDataFrame
        A point per site: `population, longitude, latitude, n_samples, log10_migration, log10_migration_se`,
        and the sheet's own columns.
    smoothness : pandas.DataFrame
        A row for each prior that was tried: `range_km`, the `sd` of log migration, its `relative_error` in
        predicting left-out sites, and whether it was `chosen`.
    notes : tuple of Note
        Its warnings.
    provenance : dict
        As in a `Result`.
    """

    _FILES = storage.files(
        "populations.csv", "smoothness.csv", "migration.tif", "current.tif", "barriers.gpkg"
    )

    def __repr__(self) -> str:
        return "\n".join(summary_lines(self))

    @property
    def surface(self) -> xr.Dataset:
        """`log10_migration`, its `standard_error`, the `opacity` up to 255 and the `current`, over (y, x).

        The attribute `crs` holds the projection as WKT, or "" for planar coordinates.
        """
        if not (self._grid and self._grid.transform):
            raise InputError("This map lies along a network, so it has `reaches` and no surface.")
        (step, _, west, _, _, north), (rows, columns) = self._grid.transform, self._grid.values.shape
        axes = {"y": north - step * (np.arange(rows) + 0.5), "x": west + step * (np.arange(columns) + 0.5)}
        return xr.Dataset(
            {name: (("y", "x"), x) for name, x in self._bands.items()}, axes, {"crs": self._grid.crs or ""}
        )


def with_distance_alone(study: Study) -> Study:
    """Without its terms, and with plain distance in place of any other but that within a habitat."""
    distance = study.distance
    if not (distance.is_geographic or distance._habitat) or distance._surface:
        distance = measure_geodesic(sites_of(study))
        labels = study.distance.matrix.index, study.distance.matrix.columns
        distance = replace(distance, matrix=pd.DataFrame(distance.matrix.to_numpy(), *labels))
    return replace(study, distance=replace(distance, _split=None), terms=())


def with_outline(study: Study, spec: VectorSpec | None) -> tuple[Study, shapely.Geometry | None]:
    """Read any outline, and give the study that records it."""
    if spec is None:
        return study, None
    if study.distance._habitat:
        raise InputError("--habitat and --outline both say where genes can flow. Keep one.")
    shape, notes, sources = read_outline(spec, sites_of(study))
    return replace(study, notes=(*study.notes, *notes), sources=(*study.sources, *sources)), shape


def _habitat(study: Study, shape: shapely.Geometry | None) -> tuple[Study, Cells | Reaches]:
    """Build the habitat, and return it with the study that records it."""
    distance, given = study.distance, study.distance._habitat
    if not (distance.is_geographic or given) or distance._surface or distance._split:
        raise InputError(
            "The map takes the place of distance, so it goes with neither --distance, --learn-resistance "
            "nor a split of geographic distance. Give those maps as terms, or leave them out."
        )
    habitat: Cells | Reaches
    if given and given.is_network:
        habitat, places = Reaches(given), "places on the network"
    else:
        habitat = cells_around(study.sites, study.planar_unit, shape, given)
        study, places = (
            replace(study, notes=(*study.notes, *habitat.notes)),
            f"cells of {habitat.grid.step:.3g} km",
        )
    if (n := len(set(habitat.site_nodes))) < FEWEST_DEMES:
        raise TooLittleData(
            f"A migration map needs sites in {FEWEST_DEMES} or more separate places, and these lie in {n} "
            f"{places}. Leave out any sites that lie far from the rest, or sample more."
        )
    return study, habitat


def _reaches(study: Study, network: Reaches, found: Estimated, demes: Demes) -> dict[str, Any]:
    """The fields of a result that hold the map of a network."""
    logs, own = found.field.log_migration, network.habitat.reaches
    supported = (features.support(logs, found.jackknife, found.laplace) == 1) & (found.p <= LEVEL)
    reaches = as_layer(
        own.geometry,
        sites_of(study),
        km=own["km"].to_numpy(),
        log10_migration=logs / np.log(10),
        log10_migration_se=found.errors / np.log(10),
        supported=supported,
        genetic_distance=found.field.along_edges / (2 * demes.even.problem.moments.diversity.mean()),
    )
    marked = reaches[["km", "geometry"]].assign(migration=np.exp(logs))[supported]
    return {
        "barriers": marked[marked["migration"] < 1].sort_values("migration", ignore_index=True),
        "corridors": marked[marked["migration"] > 1].sort_values(
            "migration", ascending=False, ignore_index=True
        ),
        "habitat": reaches[["geometry"]],
        "reaches": reaches,
        "_grid": None,
        "_bands": {},
    }


def _maps(habitat: Cells, found: Estimated) -> dict[str, Any]:
    """The fields of a result that hold the map."""
    grid, nodes = habitat.fine_grid, (found.field.log_migration, found.errors, found.field.flow.current())
    (logs, errors, current), near = map(habitat.smoothed, nodes), nearness(habitat.places, grid.centres)
    support = features.support(logs, *map(habitat.smoothed, (found.jackknife, found.laplace))) * (
        found.p <= LEVEL
    )
    bands = {
        "log10_migration": logs / np.log(10),
        "standard_error": errors / np.log(10),
        OPACITY: 255 * near * support,
        "current": current,
    }
    return {
        "barriers": features.polygons(habitat, logs, support == 1, near, -1),
        "corridors": features.polygons(habitat, logs, support == 1, near, 1),
        "habitat": features.as_layer(habitat, [habitat.area]),
        "_grid": grid.raster(logs),
        "_bands": {name: x.reshape(grid.shape).astype(np.float32) for name, x in bands.items()},
    }


@reads_keywords
def migration(
    counts: Any,
    samples: Samples | str | Path | pd.DataFrame | None = None,
    terms: Sequence[Term] = (),
    *,
    outline: str | os.PathLike[str] | gpd.GeoDataFrame | None = None,
    layer: str | None = None,
    layer_crs: Any = None,
    select: str | None = None,
    seed: int = 0,
    jobs: int | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = True,
    **options: Any,
) -> Migration:
    """Map where gene flow is low or high, beyond what distance and any terms explain.

    Parameters
    ----------
    outline : path or GeoDataFrame, optional
        The habitat: polygons, or a text file of one polygon's corners. By default it is the sites' convex
        hull with a margin. `layer`, `layer_crs` and `select` apply to it.

    Returns
    -------
    Migration
        With its maps, and `save`.

    Examples
    --------
    >>> tk.migration(counts, "samples.csv").surface["log10_migration"].dims
    ('y', 'x')
    """
    settings, scheduler = settings_of(options, seed=seed), options.pop("scheduler", None)
    if outline is None and (layer or layer_crs or select):
        raise InputError(
            "A layer, its coordinate system or a selection was given for the outline, but no --outline."
        )
    with working(Migration, jobs, out, overwrite, progress):
        spec = None if outline is None else VectorSpec("outline", outline, layer, layer_crs, select)
        study = Inputs.of("migration", counts, samples, terms, **options).study(settings, jobs, scheduler)
        return map_study(*with_outline(study, spec), settings, jobs=jobs, out=out, overwrite=overwrite)


def map_study(
    study: Study,
    shape: shapely.Geometry | None,
    settings: Settings,
    *,
    jobs: int | None,
    out: str | Path | None = None,
    overwrite: bool = False,
) -> Migration:
    """Run `migration` within an outline that has been read."""
    with working(Migration, jobs, out, overwrite, False) as finish:
        study, habitat = _habitat(study, shape)
        emit(Progress("starting", "Fitting distance alone"))
        # The map shows where lineages meet as a barrier, so its model has none.
        demes = Demes.of(habitat, Model.of(study, settings).fitted)
        found = estimate(demes, generator(settings.seed, Stream.MIGRATION))
        at_sites = [habitat.at_sites(x) / np.log(10) for x in (found.field.log_migration, found.errors)]
        if isinstance(habitat, Reaches):
            maps, about = _reaches(study, habitat, found, demes), {}
        else:
            maps, about = _maps(habitat, found), {"n_cells": len(habitat.cells), "cell_km": habitat.grid.step}
        return finish(
            Survey.of(study),
            [warn(text) for text in cautions(len(maps["barriers"]), len(found.left_out))],
            {"seed": settings.seed, "outline": shape is not None, "n_demes": len(found.left_out)} | about,
            beats_distance=found.p <= LEVEL,
            p=found.p,
            error_removed_by_distance=found.explained("distance"),
            error_removed_by_map=found.explained("map"),
            populations=populations_of(
                study, dict(zip(("log10_migration", "log10_migration_se"), at_sites, strict=True))
            ),
            smoothness=found.tried,
            **maps,
        )
