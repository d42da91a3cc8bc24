"""What each analysis finds, as plain data. `presentation` shows these, and `analysis` makes and saves them.

Each has a public subclass in `analysis`, which describes its fields.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

from terrakin.assembly import Model
from terrakin.gaussian.hypotheses import Hypothesis
from terrakin.landscape.raster_map import RasterMap
from terrakin.model.mcmc import ChainHistory
from terrakin.model.settings import Settings
from terrakin.runtime.notes import Note
from terrakin.study import Study, Survey

_DRAWS_FOR_COVARIANCE = 200


@dataclass(frozen=True, eq=False, repr=False)
class FitResult:
    """What a run found. `_fit` is the state of its fitted Gaussian model."""

    study: Study
    settings: Settings
    posterior: xr.Dataset
    sample_stats: xr.Dataset
    predictive: xr.Dataset
    effects: pd.DataFrame
    parameters: pd.DataFrame
    populations: gpd.GeoDataFrame
    pairs: pd.DataFrame
    converged: bool
    notes: tuple[Note, ...]
    provenance: dict[str, Any]
    comparison: pd.DataFrame | None = None
    decoys: xr.Dataset | None = None
    effective_loci: float | None = None
    resistance: pd.DataFrame | None = None
    layer_decoys: xr.Dataset | None = None
    split_decoys: xr.Dataset | None = None
    explained_by_distance: float | None = None
    explained_by_model: float | None = None
    excess_misfit: float | None = None
    fst_by_distance: pd.Series | None = None
    n_lineages: int | None = None
    ancestry: pd.DataFrame | None = None
    _histories: list[ChainHistory] | None = field(default=None, repr=False)
    _fit: dict[str, Any] | None = None

    @cached_property
    def covariance(self) -> pd.DataFrame:
        """The posterior mean of the covariance between populations, labelled on both axes.

        In the count models it is the paper's Omega, of logit frequencies. In the Gaussian model it is that of
        sample frequencies over p (1 - p), with each population's drift and sampling on the diagonal.
        """
        model = self._model
        rows = model.rows(self.posterior)
        rows = rows[:: math.ceil(len(rows) / _DRAWS_FOR_COVARIANCE)]
        mean = sum(model.likelihood.matrix(row) for row in rows) / len(rows)
        return pd.DataFrame(mean, self.study.sites.index, self.study.sites.index.rename(None))

    @cached_property
    def _model(self) -> Model:
        return Model.of(self.study, self.settings, **self._fit or {})

    @property
    def _ignores_lineages(self) -> bool:
        """Whether its estimates take several lineages as one, as those of releases up to 0.3 did."""
        return self._fit is None and self.ancestry is not None

    def _test_of(self, hypothesis: Hypothesis) -> xr.Dataset | None:
        tests = getattr(self, hypothesis.field)
        return (
            None
            if tests is None
            else tests.sel(term=hypothesis.name).assign_attrs(n_tested=tests.sizes["term"])
        )


@dataclass(frozen=True, eq=False, repr=False)
class SurveyResult:
    """What an analysis found that keeps no genotypes."""

    notes: tuple[Note, ...]
    provenance: dict[str, Any]
    _survey: Survey

    _NAME: ClassVar[str]


@dataclass(frozen=True, eq=False, repr=False)
class ExplorationResult(SurveyResult):
    """What `explore` found."""

    populations: gpd.GeoDataFrame
    individuals: gpd.GeoDataFrame | None
    relatives: pd.DataFrame
    fst: pd.DataFrame
    d_xy: pd.DataFrame
    variance_explained: pd.Series
    rarefied_to: int
    conservation: pd.DataFrame | None = None
    _core_set: dict[str, Any] | None = None

    _NAME = "explore"

    @property
    def distances(self) -> pd.DataFrame:
        """Between the populations, in km."""
        return self._survey.distance.matrix


@dataclass(frozen=True, eq=False, repr=False)
class LineageResult(SurveyResult):
    """What `lineages` found."""

    n_lineages: int
    ancestry: pd.DataFrame
    intervals: pd.DataFrame
    evidence: pd.DataFrame
    populations: gpd.GeoDataFrame

    _NAME = "lineages"


@dataclass(frozen=True, eq=False, repr=False)
class MigrationResult(SurveyResult):
    """What `migration` found."""

    beats_distance: bool
    p: float
    error_removed_by_distance: float
    error_removed_by_map: float
    barriers: gpd.GeoDataFrame
    corridors: gpd.GeoDataFrame
    habitat: gpd.GeoDataFrame
    populations: gpd.GeoDataFrame
    smoothness: pd.DataFrame
    _grid: RasterMap | None
    _bands: dict[str, np.ndarray]
    reaches: gpd.GeoDataFrame | None = None

    _NAME = "migration"


@dataclass(frozen=True, eq=False, repr=False)
class ScanResult(SurveyResult):
    """What `scan` found."""

    loci: pd.DataFrame
    differentiation: pd.DataFrame
    regions: pd.DataFrame
    terms: pd.DataFrame
    populations: gpd.GeoDataFrame
    frequencies: pd.DataFrame
    n_lineages: int
    _drawn: dict[str, pd.DataFrame]

    _NAME = "scan"


@dataclass(frozen=True, eq=False, repr=False)
class OffsetResult(SurveyResult):
    """What `offset` found. `_bands` are as `map_offsets` gives them, and lie on `_grid`."""

    offsets: pd.DataFrame
    sources: pd.DataFrame
    variables: pd.DataFrame
    beats_climate_distance: bool
    populations: gpd.GeoDataFrame
    planting: pd.DataFrame | None
    _grid: RasterMap | None
    _bands: dict[str, np.ndarray]

    _NAME = "offset"

    def _moves(self) -> pd.DataFrame | None:
        """Each place's best source, with the coordinates of both; None if the places have none."""
        sites = self._survey.sites.iloc[:, :2].set_axis(["x", "y"], axis=1)
        if "x" not in (places := sites if self.planting is None else self.planting):
            return None
        best = self.sources[self.sources["rank"] == 1]
        return best.join(sites.add_prefix("source_"), "source").join(places.add_prefix("place_"), "place")


@dataclass(frozen=True, eq=False, repr=False)
class OriginResult(SurveyResult):
    """What `locate` found."""

    origins: pd.DataFrame
    regions: gpd.GeoDataFrame
    rankings: pd.DataFrame
    validation: pd.DataFrame
    populations: gpd.GeoDataFrame

    _NAME = "locate"


@dataclass(frozen=True, eq=False, repr=False)
class StudyResult(SurveyResult):
    """What `analyse` found."""

    explore: ExplorationResult | None
    lineages: LineageResult | None
    migration: MigrationResult | None
    compare: FitResult | None
    scan: ScanResult | None
    skipped: dict[str, str]
    offset: OffsetResult | None = None

    _NAME = "analyse"

    @property
    def converged(self) -> bool:
        """False if the sampler of `compare` did not converge."""
        return self.compare is None or self.compare.converged
