"""The verb `locate`, and its result."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from terrakin.analysis import storage
from terrakin.analysis.inputs import Inputs, settings_of
from terrakin.analysis.migration_map import with_distance_alone
from terrakin.analysis.model_fit import fit_model
from terrakin.analysis.standalone import Standalone, populations_of, working
from terrakin.errors import InputError
from terrakin.gaussian.fitted import FittedModel
from terrakin.genotypes.genome import Genome
from terrakin.genotypes.stream import Selection
from terrakin.landscape.sites import near_meridian
from terrakin.landscape.terms.base import Term
from terrakin.model.mcmc import Stream, generator
from terrakin.model.settings import Settings
from terrakin.origins.likeness import Comparison, Likeness, unplaced
from terrakin.origins.placing import FEWEST_SITES, LEVELS, Calibration, Placer, fits_nowhere, tails
from terrakin.origins.search_area import SearchArea
from terrakin.presentation.origin_sentences import (
    FITS_NOWHERE,
    NO_CALLS,
    UNCALIBRATED,
    cautions,
    summary_lines,
)
from terrakin.results import OriginResult
from terrakin.runtime.executor import check_jobs
from terrakin.runtime.keywords import reads_keywords
from terrakin.runtime.notes import Progress, emit, info, name_some, warn
from terrakin.samples.samples import Samples
from terrakin.study import Study, Survey, sites_in

_SITES_RANKED, _SAMPLES_AT_ONCE = 5, 250
# The references' calls are halved until they have no more than this many times those of a sample.
_SLACK = 1.2


@dataclass(frozen=True, eq=False, repr=False)
class Origins(OriginResult, Standalone):
    """Where the samples that the sheet does not place came from.

    Attributes
    ----------
    origins : pandas.DataFrame
        A row for each `sample`: its most likely `longitude` and `latitude`, the `area_km2` of its 95% region,
        and a `flag`, which is empty, "fits nowhere", "uncalibrated" or "no calls". Then come the
        `closest_site` in its genes, and its `calls` as a share of a typical reference's. On a plane,
        `longitude` and `latitude` hold x and y.
    regions : geopandas.GeoDataFrame
        A polygon for each `sample` and `level`, which is 0.5 or 0.95.
    rankings : pandas.DataFrame
        The sites most like each sample: `sample, rank, population, difference`.
    validation : pandas.DataFrame
        A row for each reference that was placed without its site: the share of its `calls` that it kept, its
        `population`, the `error_km` of its most likely place, and the `area_km2` of its 95% region.
    populations : geopandas.GeoDataFrame
        A point per site, with the sheet's columns.
    notes : tuple of Note
        Its warnings.
    provenance : dict
        As in a `Result`.
    """

    _FILES = storage.files("populations.csv", "origins.csv", "rankings.csv", "validation.csv")

    def __repr__(self) -> str:
        return "\n".join(summary_lines(self))


def _unknowns(study: Study, genome: Genome, sheet: Samples) -> tuple[Selection, pd.Series]:
    """The references, and the columns of the samples to locate."""
    selection, distance = genome.source, study.distance
    assert isinstance(selection, Selection)
    if not (distance._habitat or distance.kind in ("geodesic", "planar")) or distance._split:
        raise InputError(
            "locate must measure the distance to places that were not sampled, which it can do only in a "
            "straight line or within a habitat. Give --habitat in place of the other distance."
        )
    if (unknown := unplaced(selection)).empty:
        raise InputError(
            f"There is no sample to locate, as {sheet.name} places all those of {selection.name}. Put the "
            "unknown samples in the same genotype file, and leave them out of the sheet."
        )
    return selection, unknown


def _models(study: Study, settings: Settings) -> list[FittedModel]:
    """That of distance alone, and the study's own if it has terms or lineages."""
    own = fit_model(study, settings).fitted
    if not (study.terms or own.admixture):
        return [own]
    return [fit_model(with_distance_alone(study), replace(settings, lineages=1)).fitted, own]


def _placed(placer: Placer, calibration: Calibration, samples: Likeness) -> Iterator[tuple[int, np.ndarray]]:
    """Each sample's best cell, and (levels, M) the cells of its regions."""
    rows = np.arange(len(samples.sites))
    for batch in np.array_split(rows, 1 + len(rows) // _SAMPLES_AT_ONCE):
        chances = placer.chances(evidence := placer.evidence(samples.take(batch)), calibration.weights)
        for best, own in zip(
            placer.best_cells(evidence, chances)[calibration.rule], tails(chances), strict=True
        ):
            yield best, (own >= calibration.cutoffs[:, None]) | (np.arange(len(own)) == best)


def _rankings(differences: np.ndarray, samples: pd.Index, sites: pd.Index, most: int) -> pd.DataFrame:
    best = differences.argsort(axis=1, kind="stable")[:, :most]
    sample, rank = np.indices(best.shape).reshape(2, -1)
    table = pd.DataFrame({"sample": samples[sample], "rank": rank + 1, "population": sites[best.ravel()]})
    return table.assign(difference=differences[sample, best.ravel()])


def locate_study(
    study: Study,
    genome: Genome,
    sheet: Samples,
    settings: Settings,
    *,
    jobs: int | None,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Origins:
    """Run `locate` on the study of the references."""
    with working(Origins, jobs, out, overwrite, progress) as finish:
        (selection, unknown), sites = _unknowns(study, genome, sheet), sites_in(study, sheet)
        names = unknown.index
        notes = [info(f"The samples that the sheet does not place are located instead: {name_some(names)}.")]
        emit(Progress("reading", "Comparing the samples with the sites"))
        comparison = Comparison(selection, sites.names, unknown)
        seed = int(generator(settings.seed, Stream.LOCATE).integers(2**63))
        (of_sites, samples), whole = comparison.of_sites_and_unknowns(), comparison.of_references(1, seed)
        about: dict[str, Any] = {"seed": settings.seed}
        placer, has_calls = None, samples.squares > 0
        if len(sites) >= FEWEST_SITES:
            emit(Progress("starting", "Fitting the model of the references"))
            placer = Placer(models := _models(study, settings), area := SearchArea.around(sites), of_sites)
            about |= {"n_lineages": models[-1].n_lineages, "searched": area.within}
            about |= {"searched_km2": float(area.areas.sum())}

        differences = samples.differences(of_sites)[has_calls]
        rankings = _rankings(
            differences, names[has_calls], sites.names, _SITES_RANKED if placer else len(sites)
        )
        closest, places = differences.argmin(axis=1), np.full((len(names), 2), np.nan)
        places[has_calls] = np.column_stack((sites.longitude, sites.latitude))[closest]
        flags = np.where(has_calls, "" if placer else UNCALIBRATED, NO_CALLS).astype(object)
        calls, areas = samples.alleles / np.median(whole.alleles), np.full(len(names), np.nan)
        shares = 0.5 ** np.ceil(-np.log2(np.clip(_SLACK * calls, 1e-9, 1)))
        regions, validation = [], list[tuple[Any, ...]]()
        for share in sorted({1.0, *shares[has_calls]}, reverse=True):
            emit(Progress("placing", "Placing the references and the samples"))
            rows = np.flatnonzero(has_calls & (shares == share))
            references = whole if share == 1 else comparison.of_references(share, seed)
            flags[rows[fits_nowhere(samples.take(rows), references, of_sites)]] = FITS_NOWHERE
            if placer is None:
                continue
            found = Calibration.of(placer, references)
            validation += zip(
                [share] * len(found.errors),
                sites.names[references.sites],
                found.errors,
                found.areas,
                strict=True,
            )
            for row, (best, cells) in zip(rows, _placed(placer, found, samples.take(rows)), strict=True):
                cells |= flags[row] == FITS_NOWHERE
                places[row], areas[row] = area.places[best], cells[-1] @ area.areas
                regions += [(names[row], x, area.region(own)) for x, own in zip(LEVELS, cells, strict=True)]

        x = places[:, 0] if study.planar_unit else near_meridian(places[:, 0], 0)
        origins = pd.DataFrame({"sample": names, "longitude": x, "latitude": places[:, 1], "area_km2": areas})
        origins = origins.assign(flag=flags, closest_site="", calls=calls)
        origins.loc[has_calls, "closest_site"] = sites.names[closest]
        populations = populations_of(study, {})
        table = pd.DataFrame(regions, columns=["sample", "level", "geometry"])
        return finish(
            Survey.of(study),
            [*notes, *map(warn, cautions(origins))],
            about,
            origins=origins,
            regions=gpd.GeoDataFrame(table, geometry="geometry", crs=populations.crs),
            rankings=rankings,
            validation=pd.DataFrame(validation, columns=["calls", "population", "error_km", "area_km2"]),
            populations=populations,
        )


@reads_keywords
def locate(
    genotypes: Any,
    samples: Samples | str | Path | pd.DataFrame | None = None,
    terms: Sequence[Term] = (),
    *,
    lineages: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: Any = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = True,
    **options: Any,
) -> Origins:
    """Say where the samples that the sheet does not place came from, with 50% and 95% regions.

    The other samples are the references, and only they enter the fit.

    Returns
    -------
    Origins
        With its tables and regions, and `save`.

    Examples
    --------
    >>> import pandas as pd
    >>> found = tk.locate("genotypes.vcf", pd.read_csv("samples.csv")[2:], lineages=1)
    >>> list(found.origins)[:5]
    ['sample', 'longitude', 'latitude', 'area_km2', 'flag']
    """
    settings = settings_of(options, seed=seed, lineages=lineages)
    inputs = Inputs.of("locate", genotypes, samples, terms, **options)
    check_jobs(jobs, scheduler)
    with working(Origins, jobs, out, overwrite, progress):
        genome, sheet = inputs.genome()
        study = inputs.study_of(genome, sheet, jobs, scheduler)
        return locate_study(study, genome, sheet, settings, jobs=jobs, out=out, overwrite=overwrite)
