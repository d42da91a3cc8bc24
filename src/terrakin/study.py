"""Everything that a run needs, joined by ID and in one order."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from terrakin.errors import InputError
from terrakin.genotypes.counts import AlleleCounts
from terrakin.genotypes.summary import GenotypeSummary
from terrakin.landscape.distance import Distance, Effect, effects_of, parts_of
from terrakin.landscape.measure import Landscape, Layers, measure_landscape
from terrakin.landscape.sites import Sites
from terrakin.landscape.splitting import Breaks
from terrakin.landscape.terms.base import Term, VectorSource
from terrakin.model.covariance import Covariance
from terrakin.runtime.keywords import reads_keywords
from terrakin.runtime.limits import check_size
from terrakin.runtime.notes import Note, Source, name_some, warn
from terrakin.samples.geometry import name_axes
from terrakin.samples.listing import refuse
from terrakin.samples.samples import Samples, listing_of
from terrakin.samples.sheet import read_samples

FEWEST_POPULATIONS = 3
_SITES_AN_EFFECT = 3


@dataclass(frozen=True, eq=False)
class Study:
    """The data of an analysis. Every part lists the same K populations in the same order.

    Attributes
    ----------
    sites : DataFrame
        Indexed by population: `longitude`, `latitude`, `n_samples`, then the sheet's own columns.
    counts : AlleleCounts or GenotypeSummary
        Allele counts and sample sizes or, under the Gaussian model, their summary.
    distance : Distance
        D, the distance in whose unit effects are stated.
    terms : tuple of Distance
        The ecological distances.
    notes : tuple of Note
        Everything that was read, assumed and left out, from all inputs.
    sources : tuple of Source
        All files read.
    planar_unit : str or None
        The unit of planar coordinates, if the sheet had them. `sites` then starts with `x` and `y`.
    """

    sites: pd.DataFrame
    counts: AlleleCounts | GenotypeSummary
    distance: Distance
    terms: tuple[Distance, ...]
    notes: tuple[Note, ...] = ()
    sources: tuple[Source, ...] = ()
    planar_unit: str | None = None

    @property
    def _effects(self) -> list[Effect]:
        return effects_of(self.distance, self.terms)

    def __repr__(self) -> str:
        terms = ", ".join(term.name for term in self.terms) or "none"
        return f"<Study: {len(self.sites):,} populations x {self.counts.n_loci:,} loci; terms: {terms}>"


@dataclass(frozen=True, eq=False)
class Counted:
    """What was read of genotypes that were not kept. The fields are as in `AlleleCounts`."""

    populations: tuple[str, ...]
    n_loci: int
    samples: tuple[str, ...] | None
    n_samples: dict[str, int] | None
    dropped: dict[str, int]
    filters: dict[str, Any]
    _pooled_rows: tuple[str, ...] | None = field(default=None, metadata={"stored": False})


@dataclass(frozen=True, eq=False)
class Survey:
    """What a `Study` says of the sites and the files, for an analysis that does not keep the genotypes."""

    sites: pd.DataFrame
    counts: Counted
    distance: Distance
    notes: tuple[Note, ...]
    sources: tuple[Source, ...]
    planar_unit: str | None
    terms: tuple[Distance, ...] = ()

    @classmethod
    def of(cls, study: Study) -> "Survey":
        """Keep all of a study but its genotypes."""
        counted = Counted(**{each.name: getattr(study.counts, each.name) for each in fields(Counted)})
        return cls(
            study.sites, counted, study.distance, study.notes, study.sources, study.planar_unit, study.terms
        )


AnyStudy: TypeAlias = Study | Survey


def sites_of(study: AnyStudy) -> Sites:
    """Its sites under made-up names, which no rule of a sample sheet can merge or refuse."""
    sheet = study.sites.iloc[:, :2].reset_index(drop=True).rename(index="site {}".format)
    return Sites.of(read_samples(sheet.reset_index(names="population"), planar_unit=study.planar_unit))


@reads_keywords
def prepare(
    counts: AlleleCounts | GenotypeSummary,
    samples: Samples | str | Path | pd.DataFrame | None = None,
    terms: Sequence[Term] = (),
    *,
    distance: Term | str | None = None,
    habitat: Term | VectorSource | None = None,
    drop_unmeasured: bool = False,
    learn_resistance: Layers = (),
    by: Mapping[str, str] | None = None,
    breaks: Mapping[str, Breaks] | None = None,
    combine: Mapping[str, Any] | None = None,
    log: str | Sequence[str] | None = None,
) -> Study:
    """Measure the landscape and join it to the counts by name: all that `fit` does before it samples.

    Parameters
    ----------
    counts : AlleleCounts or GenotypeSummary
        From `read_counts` or, for the Gaussian model, `read_summary`.
    samples : Samples, path or DataFrame, optional
        The sample sheet, or anything that `read_samples` reads without options. Not needed where the genotype
        file held the coordinates.
    terms : sequence of Term, optional
        The variables whose effects are wanted, such as ``[raster_term("elevation", "dem.tif")]``.
    distance : Term or str, optional
        A term that replaces geodesic distance as D, or the name of one of `terms`.
    habitat : str, path, GeoDataFrame or Term, optional
        Where the organisms can travel: "sea", "land", polygons, lines such as rivers, or a `habitat_layer`.
        The shortest way within it replaces geodesic distance.
    drop_unmeasured : bool, default False
        Leave out, with a warning, the sites where some term has no value.
    learn_resistance : sequence of layers, or dict, optional
        The layers of a resistance surface that is estimated in the fit and replaces geodesic distance: a list
        from `resistance_layer`, or a dict from names to files.
    by : dict, optional
        For a term's name, or "geographic", the column of the sheet whose groups each get their own effect,
        as in ``{"elevation": "subspecies"}``.
    breaks : dict, optional
        For a term's name, the values at which its effect may change, or "auto": ``{"elevation": [1500]}``.
    combine : dict, optional
        For a new term's name, the members that `combined_term` takes: ``{"climate": ["rain", "heat"]}``.
    log : str or sequence of str, optional
        The terms and layers whose base-10 logarithm is used.

    Returns
    -------
    Study
        What `fit` would use, with its `notes`.

    Examples
    --------
    >>> tk.prepare(counts, "samples.csv", terms)
    <Study: 24 populations x 800 loci; terms: elevation>
    """
    if not isinstance(counts, AlleleCounts | GenotypeSummary):
        raise InputError(
            f"counts must come from read_counts or read_summary, not be a {type(counts).__name__}."
        )
    if samples is None and (samples := counts.sheet) is None:
        raise InputError("The genotypes came with no coordinates of their own. Give the sample sheet.")
    if not isinstance(samples, Samples):
        samples = read_samples(samples, defer_faults=True)
    samples = counted_samples(samples, counts)
    _refuse_few(counts.populations)
    landscape = measure_landscape(
        samples,
        terms,
        distance=distance,
        habitat=habitat,
        drop_unmeasured=drop_unmeasured,
        learn_resistance=learn_resistance,
        by=by,
        breaks=breaks,
        combine=combine,
        log=log,
    )
    _refuse_few(landscape.populations)
    counts = counts.select(landscape.populations)
    check_size(len(counts.populations), counts.n_loci if isinstance(counts, AlleleCounts) else 0)
    sites = samples.sites.loc[list(landscape.populations)]
    if counts.n_samples is not None:
        sites = sites.assign(n_samples=pd.Series(counts.n_samples))
    return Study(
        name_axes(sites, samples.planar_unit),
        counts,
        landscape.distance,
        landscape.terms,
        (*samples.notes, *counts.notes, *landscape.notes, *_too_many_terms(landscape)),
        tuple(dict.fromkeys((*counts.sources, *samples.sources, *landscape.sources))),
        samples.planar_unit,
    )


def counted_samples(samples: Samples, counts: AlleleCounts | GenotypeSummary | Counted) -> Samples:
    """The part of the sheet that was counted, so that sites lie where the genotyped samples are."""
    if counts._pooled_rows is not None:
        from terrakin.samples.pooling import pool_again  # which loads SciPy

        samples = pool_again(samples, counts._pooled_rows)
    members, listing = samples.members["population"], listing_of(samples)
    if counts.samples is None or counts.n_samples is not None:
        rows = set(listing.rows_of(counts.populations))
        refuse(fault for fault in listing.faults if fault.row in rows and not fault.of_id)
    else:
        refuse(listing.faults_of(counts.samples))
    if unknown := [name for name in counts.populations if name not in samples.sites.index]:
        raise InputError(
            f"{samples.name} has no populations named {name_some(unknown)}. Give the sheet that the alleles "
            "were counted with."
        )
    used = members.isin(counts.populations)
    if counts.samples is not None and counts.n_samples is None:
        used &= members.index.isin(counts.samples)
    if missing := sorted(set(counts.populations) - set(members[used])):
        raise InputError(
            f"{samples.name} lists none of the samples that were counted for {name_some(missing)}. Give the "
            "sheet that the alleles were counted with."
        )
    return samples.select(members.index[used])


def _too_many_terms(landscape: Landscape) -> list[Note]:
    surface, n_sites = landscape.distance._surface, len(landscape.populations)
    n = len(effects_of(landscape.distance, landscape.terms)) + (len(surface.features) if surface else 0)
    text = (
        f"{n} effects are too many to estimate from {n_sites} sites. Each is judged with all the others in "
        "the model, so the intervals will be wide and a true effect is unlikely to be supported. Keep at "
        f"most one for every {_SITES_AN_EFFECT} sites, or make one term of several with --combine."
    )
    return [warn(text)] if n > max(n_sites / _SITES_AN_EFFECT, 2) else []


def _refuse_few(populations: Sequence[str]) -> None:
    if len(populations) < FEWEST_POPULATIONS:
        raise InputError(
            f"The model needs at least {FEWEST_POPULATIONS} populations, and there are only "
            f"{len(populations)}: {name_some(populations)}. Check --population-column."
        )


def covariance_of(data: Study | Landscape, form: str, delta: float) -> Covariance:
    """The covariance that decays with these distances. A surface that is not yet learned is taken as flat."""
    everything, surface = (data.distance, *data.terms), data.distance._surface
    matrices = [each.matrix.to_numpy(float) for each in everything]
    covariance = Covariance.of([surface.flat_distance, *matrices[1:]] if surface else matrices, form, delta)
    if any(each._split for each in everything):
        shares = [each._split.shares() if each._split else [None] for each in everything]
        effects = (parts_of(data.distance, 0)[0], *effects_of(data.distance, data.terms))
        covariance = covariance.split([(e.owner, shares[e.owner][e.part or 0]) for e in effects])
    if surface and surface.interpolant:
        covariance = covariance.learning(
            surface.interpolant, surface.prior_sds, [f.label for f in surface.features]
        )
    return covariance


def sites_in(study: Study, sheet: Samples) -> Sites:
    """The sites of a study that was made from a sheet, for measuring more at them."""
    # The sheet that is made from a study lists its sites, and not its samples.
    if sheet.members.index.isin(study.counts.samples or ()).any():
        sheet = counted_samples(sheet, study.counts)
    names = study.sites.index
    every = Sites.of(sheet, sheet.sites.index.difference(names))
    order = every.names.get_indexer(names)
    return Sites(sheet, names, every.longitude[order], every.latitude[order], study.distance._habitat)
