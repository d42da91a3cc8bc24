"""What a run found: all that the sentences, plots and files are made from. `Result` adds saving."""

from dataclasses import dataclass, field
from typing import Any

import geopandas as gpd
import pandas as pd
import xarray as xr

from terrakin.mcmc.ensemble import ChainHistory
from terrakin.notes import Note
from terrakin.settings import Settings
from terrakin.study import Study


@dataclass(frozen=True, eq=False)
class Findings:
    """The outcome of a run. Estimates are posterior medians; `_low` and `_high` bound the central 95%.

    Attributes
    ----------
    study : Study
        The data that was analysed.
    settings : Settings
        The model, priors and seed.
    posterior : xarray.Dataset
        Draws over (chain, draw): `alpha_0`, `alpha_D`, `alpha_2` and, in the count models, `beta`; `alpha_E`
        and `km_per_unit` also over `term` (of length 0 with no terms); `F_k` also over `population` (absent
        under the binomial model).
    sample_stats : xarray.Dataset
        `acceptance` over (chain, draw, move); `wall_rejections`, the proposals that met the positive-definite
        boundary, over (chain, draw).
    predictive : xarray.Dataset
        `fst_observed` and `p_value` over (population, other); `fst_predicted` over (replicate, population,
        other); `correlation` over (replicate). F_ST is NaN for a pair with no locus in common.
    effects : pandas.DataFrame
        A row per term: `term, unit, km_per_unit, km_per_unit_low, km_per_unit_high, ess, r_hat,
        distance_unit, decoy_p, decoy_p_family_wise, without_one_site_low, without_one_site_high,
        most_influential_site, gaussian_km_per_unit`. Effects are in `distance_unit`, which is km unless
        another distance replaced D. A term that is split has a row per `part`, with `ratio_to_first_part` and
        its `_low` and `_high`; the posterior calls it "TERM: PART".
    parameters : pandas.DataFrame
        A row per quantity, indexed by names such as "alpha_0" and "F_k[Kalash]": `median, low, high,
        ess_bulk, ess_tail, r_hat, converged`.
    populations : geopandas.GeoDataFrame
        A point per population, in EPSG:4326: `population, longitude, latitude, n_samples, F_k, F_k_low,
        F_k_high, F_k_ess, F_k_r_hat, converged, heterozygosity, mean_misfit`, then each term's value at the
        site under the term's name, the sheet's own columns, and `influence_NAME` per term. F_k columns are
        NaN under the binomial model. `converged` is that of the whole run. Planar sites have `x, y` in place
        of `longitude, latitude`, and no CRS.
    pairs : pandas.DataFrame
        A row per pair: `population_1, population_2, distance, fst_observed, fst_predicted, fst_predicted_low,
        fst_predicted_high, misfit, p_value`, then `distance_NAME` per term. `misfit` is observed minus
        predicted F_ST.
    converged : bool
        Whether every quantity has R-hat <= 1.01 and bulk and tail ESS >= 400.
    notes : tuple of Note
        The run's own warnings, each with its next step; no convergence always comes first. Those of the
        inputs are in `study.notes`.
    provenance : dict
        `versions` (by package), `created` (ISO time), `command` and `resumed_by`.
    comparison : pandas.DataFrame or None
        From `compare`, a row per term and, in the count models, one for overdispersion: `term, kind` ("term",
        "layer", "split" or "overdispersion"), `supported, verdict` (a plain sentence), `log10_bayes_factor,
        log10_bayes_factor_se, bayes_factor_is_bound, score_gain, score_gain_se, mantel_r, mantel_p,
        partial_mantel_r, partial_mantel_p, decoy_p, decoy_p_family_wise` (NaN where they do not apply).
    decoys : xarray.Dataset or None
        Over `term`: `p`, `family_wise_p` and `least_p`, the lowest that the design allows; `score` also over
        `map`, of which the first is the term itself; `example`, the first few maps, also over (shown,
        population). None with no terms.
    effective_loci : float or None
        Under the Gaussian model, how many independent loci the data are worth.
    resistance : pandas.DataFrame or None
        With a learned surface, a row per coefficient: `layer, part` ("squared" or a class),
        `log_resistance_per_sd` with `_low` and `_high`, `mean, sd, unit, ess, r_hat, decoy_p`. The draws are
        `log_resistance_per_sd` in `posterior`, over `layer`.
    layer_decoys, split_decoys : xarray.Dataset or None
        `p`, `least_p` and `score` as in `decoys`, for each learned layer and for each term that is split.
    """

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
    _histories: list[ChainHistory] | None = field(default=None, repr=False)
