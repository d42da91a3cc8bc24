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
from terrakin.gene_flow.demes import Demes
from terrakin.gene_flow.smoothness import Estimated, estimate
from terrakin.landscape.habitat import Habitat, habitat_around
from terrakin.landscape.layers.vector_file import VectorSpec
from terrakin.landscape.outline import read_outline
from terrakin.landscape.plane import nearness
from terrakin.landscape.sites import Sites, measure_geodesic
from terrakin.landscape.terms.base import Term
from terrakin.model.mcmc import Stream, generator
from terrakin.model.settings import Settings
from terrakin.presentation.migration_sentences import cautions, summary_lines
from terrakin.presentation.rasters import OPACITY
from terrakin.results import MigrationResult
from terrakin.runtime.keywords import reads_keywords
from terrakin.runtime.notes import Progress, emit, warn
from terrakin.samples.samples import Samples
from terrakin.samples.sheet import read_samples
from terrakin.study import Study, Survey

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
    habitat : geopandas.GeoDataFrame
        The area that was mapped.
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
        assert self._grid.transform
        (step, _, west, _, _, north), (rows, columns) = self._grid.transform, self._grid.values.shape
        axes = {"y": north - step * (np.arange(rows) + 0.5), "x": west + step * (np.arange(columns) + 0.5)}
        return xr.Dataset(
            {name: (("y", "x"), x) for name, x in self._bands.items()}, axes, {"crs": self._grid.crs or ""}
        )


def _sites_of(study: Study) -> Sites:
    """Its sites under made-up names, which no rule of a sample sheet can merge or refuse."""
    sheet = study.sites.iloc[:, :2].reset_index(drop=True).rename(index="site {}".format)
    return Sites.of(read_samples(sheet.reset_index(names="population"), planar_unit=study.planar_unit))


def with_distance_alone(study: Study) -> Study:
    """Without its terms, and with plain distance in place of any other."""
    distance = study.distance
    if not distance.is_geographic or distance._surface:
        distance = measure_geodesic(_sites_of(study))
        labels = study.distance.matrix.index, study.distance.matrix.columns
        distance = replace(distance, matrix=pd.DataFrame(distance.matrix.to_numpy(), *labels))
    return replace(study, distance=replace(distance, _split=None), terms=())


def with_outline(study: Study, spec: VectorSpec | None) -> tuple[Study, shapely.Geometry | None]:
    """Read any outline, and give the study that records it."""
    if spec is None:
        return study, None
    shape, notes, sources = read_outline(spec, _sites_of(study))
    return replace(study, notes=(*study.notes, *notes), sources=(*study.sources, *sources)), shape


def _habitat(study: Study, shape: shapely.Geometry | None) -> tuple[Study, Habitat]:
    """Build the habitat, and return it with the study that records it."""
    if not study.distance.is_geographic or study.distance._surface or study.distance._split:
        raise InputError(
            "The map takes the place of distance, so it goes with neither --distance, --learn-resistance "
            "nor a split of geographic distance. Give those maps as terms, or leave them out."
        )
    habitat = habitat_around(study.sites, study.planar_unit, shape)
    if (n := len(set(habitat.site_nodes))) < FEWEST_DEMES:
        raise TooLittleData(
            f"A migration map needs sites in {FEWEST_DEMES} or more separate places, and these lie in {n} "
            f"cells of {habitat.grid.step:.3g} km. Leave out any sites that lie far from the rest, or "
            "sample more."
        )
    return replace(study, notes=(*study.notes, *habitat.notes)), habitat


def _maps(habitat: Habitat, found: Estimated) -> dict[str, Any]:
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
        at_sites = np.array((found.field.log_migration, found.errors))[:, habitat.site_nodes] / np.log(10)
        maps = _maps(habitat, found)
        return finish(
            Survey.of(study),
            [warn(text) for text in cautions(len(maps["barriers"]), len(found.left_out))],
            {
                "seed": settings.seed,
                "outline": shape is not None,
                "n_cells": len(habitat.cells),
                "cell_km": habitat.grid.step,
                "n_demes": len(found.left_out),
            },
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
