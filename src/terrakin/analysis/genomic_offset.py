"""The verb `offset`, and its result."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist, pdist

from terrakin.adaptation.maps import map_offsets
from terrakin.adaptation.response import EACH_LEVEL, Response, against_decoys, beyond_sampled
from terrakin.analysis import storage
from terrakin.analysis.inputs import Inputs, settings_of
from terrakin.analysis.locus_scan import FEWEST_SITES, neutral_fit, score_loci, warn_of_a_panel
from terrakin.analysis.model_fit import fit_model
from terrakin.analysis.standalone import Standalone, populations_of, working
from terrakin.assembly import Model
from terrakin.errors import InputError, TooLittleData
from terrakin.gaussian.hypotheses import geography_of
from terrakin.gaussian.moments import Moments
from terrakin.genotypes.genome import Genome
from terrakin.genotypes.summary import GenotypeSummary
from terrakin.landscape.futures import MOST_SCENARIOS, Scenario, amounts_of, read_futures, read_planting
from terrakin.landscape.sites import Sites, measure_geodesic
from terrakin.landscape.terms.base import Term
from terrakin.model.covariance import Array
from terrakin.model.mcmc import Stream, generator
from terrakin.model.settings import Settings
from terrakin.presentation.offset_sentences import cautions, summary_lines
from terrakin.presentation.rasters import offset_stem
from terrakin.results import OffsetResult, ScanResult
from terrakin.runtime.executor import check_jobs
from terrakin.runtime.keywords import reads_keywords
from terrakin.runtime.notes import Note, Progress, emit, name_some, warn
from terrakin.samples.samples import Samples
from terrakin.study import Study, Survey, sites_in

# A site gets so many sources, and a place to be planted gets them all.
_SOURCES_A_SITE = 5
# Weights that leave the differences between sites correlated this well with climate distance say nothing new.
_THE_SAME = 0.99


@dataclass(frozen=True, eq=False, repr=False)
class Offset(OffsetResult, Standalone):
    """How far a change of climate takes each site from the climate that its genes suit.

    An offset is in km. One that equals the mean distance between the sites is as large as the mean difference
    between their climates, with the variables weighted as the genes respond to them.

    Attributes
    ----------
    offsets : pandas.DataFrame
        A row for each site and scenario: `population, offset, offset_low, offset_high`; the plain
        `climate_distance` and the `extrapolation` beyond the sampled climates, both in standard deviations;
        the `scenario`; and the `best_source` of seed, with the `best_source_offset` that it would have there.
    sources : pandas.DataFrame
        The sampled sites that best match the future of each site or planting place: `scenario, place, rank,
        source, offset, climate_distance, distance_km, extrapolation`.
    variables : pandas.DataFrame
        A row for each `variable`: its `weight` as a share, `decoy_p`, `decoy_p_family_wise`, its `hits` in
        the scan, and whether the loci are shown to follow it, as `supported`.
    beats_climate_distance : bool
        Whether the genes say more than plain climate distance does. If not, the offset is one of climate
        change.
    populations : geopandas.GeoDataFrame
        A point per site, with the first scenario's offsets, each variable's value, and the sheet's columns.
    planting : pandas.DataFrame or None
        The `x` and `y` of the planting places, by name. It has no columns if they had no coordinates.
    notes : tuple of Note
        Its warnings.
    provenance : dict
        As in a `Result`.
    """

    _FILES = storage.files(
        "populations.csv",
        "offsets.csv",
        "sources.csv",
        "variables.csv",
        "turnover.tif",
        *(f"{offset_stem(i)}.tif" for i in range(MOST_SCENARIOS)),
    )

    def __repr__(self) -> str:
        return "\n".join(summary_lines(self))


@dataclass(frozen=True, eq=False)
class Futures:
    """What `offset` was given beyond a study, read and checked before any fit."""

    sites: Sites
    scenarios: list[Scenario]
    planting: pd.DataFrame | None
    of_planting: list[pd.DataFrame]
    all_loci: bool

    @classmethod
    def read(
        cls,
        study: Study,
        sheet: Samples,
        future: Any,
        future_scale: Any = None,
        planting: Any = None,
        all_loci: bool = False,
    ) -> tuple[Study, "Futures"]:
        """Return them with the study that records them."""
        sites = sites_in(study, sheet)
        scenarios, notes, sources = read_futures(future or (), future_scale, study.terms, sites)
        places, values = None, list[pd.DataFrame]()
        if planting is not None:
            places, values, more = read_planting(planting, scenarios, amounts_of(study.terms), sites)
            sources += more
        study = replace(
            study, notes=(*study.notes, *notes), sources=tuple(dict.fromkeys((*study.sources, *sources)))
        )
        return study, cls(sites, scenarios, places, values, all_loci)


def _sources(
    response: Response, future: Array, places: pd.Index, km: Array, sites: pd.Index, most: int
) -> pd.DataFrame:
    """The best sources for the (places, n) standardised `future`."""
    offsets = cdist(future @ response.root, response.values @ response.root)
    best = np.argsort(offsets, axis=1, kind="stable")[:, :most]
    place, source = np.arange(len(places)).repeat(best.shape[1]), best.ravel()
    return pd.DataFrame(
        {
            "place": places[place],
            "rank": np.tile(np.arange(best.shape[1]) + 1, len(places)),
            "source": sites[source],
            "offset": offsets[place, source],
            "climate_distance": np.linalg.norm(future[place] - response.values[source], axis=1),
            "distance_km": km[place, source],
            "extrapolation": beyond_sampled(future, response.values)[place],
        }
    )


def _tables(
    response: Response, present: pd.DataFrame, futures: Futures, km: Array, rng: np.random.Generator
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The offsets and the sources, for all scenarios."""
    sites, names, places, offsets, sources = futures.sites, futures.sites.names, futures.planting, [], []

    def standardised(values: pd.DataFrame) -> Array:
        return ((values - present.mean()) / present.std()).to_numpy(float)

    later = np.array([standardised(each.values) for each in futures.scenarios])
    lows, highs = response.intervals(later - response.values, rng)
    for i, (scenario, future) in enumerate(zip(futures.scenarios, later, strict=True)):
        ranked = _sources(response, future, names, km, names, _SOURCES_A_SITE)
        best, changes = ranked[ranked["rank"] == 1], future - response.values
        columns = {"offset": response.offsets(changes), "offset_low": lows[i], "offset_high": highs[i]}
        columns |= {
            "climate_distance": np.linalg.norm(changes, axis=1),
            "extrapolation": best["extrapolation"].to_numpy(),
        }
        offsets.append(
            pd.DataFrame({"population": names} | columns).assign(
                scenario=scenario.name,
                best_source=best["source"].to_numpy(),
                best_source_offset=best["offset"].to_numpy(),
            )
        )
        if places is not None:
            x, y = places.reindex(columns=["x", "y"]).to_numpy(float).T[..., None]
            apart = sites.km(x, y, sites.longitude, sites.latitude)
            ranked = _sources(
                response, standardised(futures.of_planting[i]), places.index, apart, names, len(names)
            )
        sources.append(ranked.assign(scenario=scenario.name)[["scenario", *ranked]])
    return pd.concat(offsets, ignore_index=True), pd.concat(sources, ignore_index=True)


def offset_study(
    study: Study,
    genome: Genome,
    futures: Futures,
    settings: Settings,
    *,
    jobs: int | None,
    scheduler: Any,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = False,
    fitted: Callable[[Study, Settings], Model] = fit_model,
    scanned: ScanResult | None = None,
) -> Offset:
    """Run `offset` on a study whose futures have been read. All its loci may already have been `scanned`."""
    if len(study.sites) < FEWEST_SITES:
        raise TooLittleData(f"An offset needs {FEWEST_SITES} sites, and there are {len(study.sites)}.")
    with working(Offset, jobs, out, overwrite, progress) as finish:
        variables = amounts_of(study.terms)
        present = pd.DataFrame({x.name: x.site_values for x in variables}).astype(float)
        values = ((present - present.mean()) / present.std()).to_numpy()
        emit(Progress("starting", "Fitting the neutral covariance"))
        model = fitted(study, settings).fitted
        neutral, notes = neutral_fit(study, model), list[Note]()
        is_of_candidates = bool(genome.candidates) and not futures.all_loci
        scatter, n_loci = neutral.problem.moments.valid_scatter, study.counts.n_loci
        if genome.candidates:
            counts = genome.count_candidates()
            if lacking := [name for name in study.counts.populations if name not in counts.populations]:
                raise InputError(
                    f"No candidate locus is called at {name_some(lacking)}. Leave those sites out."
                )
            counts = counts.select(study.counts.populations)
            summary = GenotypeSummary.of(counts)
            if not futures.all_loci:
                genome, scanned, n_loci = Genome(counts), None, 0
            share, n_loci = summary.n_loci / (n_loci + summary.n_loci), n_loci + summary.n_loci
            scatter = (1 - share) * scatter + share * Moments.of(summary).valid_scatter
        if scanned:
            strong = scanned.loci.loc[scanned.loci["q"] <= EACH_LEVEL, "term"].value_counts()
            hits = strong.reindex(present.columns, fill_value=0).to_numpy()
        else:
            found, _ = score_loci(study, genome, neutral, variables, settings.seed, jobs, scheduler)
            notes = [] if is_of_candidates else warn_of_a_panel(study, genome, variables)
            hits = (found.found.q[..., 0] <= EACH_LEVEL).sum(axis=0)
            del found
        rng = generator(settings.seed, Stream.OFFSET)
        p, family_wise, by_chance = against_decoys(
            values, neutral.at.whole[0], scatter, geography_of(study), int(rng.integers(2**63))
        )
        supported = (hits > 0) | (family_wise <= EACH_LEVEL)
        km = (
            study.distance if study.distance._habitat else measure_geodesic(futures.sites)
        ).matrix.to_numpy()
        mean_km = float(km[np.triu_indices(len(km), 1)].mean())
        response = Response(values, neutral.at.sigma, scatter, by_chance, supported, mean_km)
        offsets, sources = _tables(response, present, futures, km, rng)
        weights = (response.root**2).sum(axis=1)
        table = pd.DataFrame({"variable": present.columns, "weight": weights / weights.sum()}).assign(
            decoy_p=p, decoy_p_family_wise=family_wise, hits=hits, supported=supported
        )
        agreement = float(np.corrcoef(pdist(values), pdist(values @ response.root))[0, 1])
        grid, bands, of_maps = map_offsets(response, present, variables, futures.scenarios, futures.sites)
        first = offsets[: len(study.sites)].drop(columns=["population", "scenario"])
        return finish(
            Survey.of(study),
            [*notes, *map(warn, cautions(offsets)), *of_maps],
            {"seed": settings.seed, "n_loci": n_loci, "of_candidates": is_of_candidates, "mean_km": mean_km}
            | {"n_lineages": model.n_lineages, "correlation_with_climate_distance": agreement},
            offsets=offsets,
            sources=sources,
            variables=table,
            beats_climate_distance=bool(supported.any() and agreement < _THE_SAME),
            populations=populations_of(study, {x: first[x].to_numpy() for x in first}, dict(present)),
            planting=futures.planting,
            _grid=grid and replace(grid, values=np.empty((0, 0), np.float32)),
            _bands=bands,
        )


@reads_keywords
def offset(
    genotypes: Any,
    samples: Samples | str | Path | pd.DataFrame | None = None,
    terms: Sequence[Term] = (),
    *,
    future: Mapping[str, Any] | Sequence[str] | None = None,
    future_scale: Mapping[str, float] | None = None,
    planting: str | Path | pd.DataFrame | None = None,
    all_loci: bool = False,
    lineages: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: Any = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = True,
    **options: Any,
) -> Offset:
    """Say how far each site will be from the climate that suits it, and where its seed should come from.

    Parameters
    ----------
    terms : sequence of Term
        The variables: rasters, columns, or a `combined_term` of many. Any other terms join the neutral model.
    future : dict
        For a term's name, the raster or the sheet's column with its future values. A combined term takes a
        folder, a pattern or a file with all its bands. For several scenarios, give such a dict for each by
        name, as in ``{"mild": {"rain": "a.tif"}, "severe": {"rain": "b.tif"}}``.
    future_scale : dict, optional
        For a term's name, the factor that brings its future into the present's unit, such as 0.1.
    planting : path or DataFrame, optional
        Places to find sources for, in place of the sites. Each row has a name, and either coordinates or a
        column for each variable with its future value.
    all_loci : bool, default False
        With `candidates`, take the response from the other loci too, and not from the candidates alone.

    Returns
    -------
    Offset
        With its tables and maps, and `save`.

    Examples
    --------
    >>> import pandas as pd
    >>> sheet = pd.read_csv("samples.csv").eval("heat = 30 - latitude / 2").eval("later = 1.1 * heat")
    >>> found = tk.offset("genotypes.vcf", sheet, [tk.column_term("heat")], future={"heat": "later"})
    >>> list(found.offsets)[:4]
    ['population', 'offset', 'offset_low', 'offset_high']
    """
    settings = settings_of(options, seed=seed, lineages=lineages)
    inputs = Inputs.of("offset", genotypes, samples, terms, **options)
    check_jobs(jobs, scheduler)
    if not future:
        raise InputError("An offset needs the future of its variables. Give --future.")
    with working(Offset, jobs, out, overwrite, progress):
        genome, sheet = inputs.genome()
        study = inputs.study_of(genome, sheet, jobs, scheduler)
        study, futures = Futures.read(study, sheet, future, future_scale, planting, all_loci)
        return offset_study(
            study, genome, futures, settings, jobs=jobs, scheduler=scheduler, out=out, overwrite=overwrite
        )
