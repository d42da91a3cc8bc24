"""The verb `scan`, and its result."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from terrakin.analysis import storage
from terrakin.analysis.inputs import Inputs, settings_of
from terrakin.analysis.model_fit import fit_model
from terrakin.analysis.standalone import Standalone, populations_of, working
from terrakin.assembly import Model
from terrakin.errors import TooLittleData
from terrakin.gaussian.fitted import FittedModel
from terrakin.gaussian.hypotheses import geography_of
from terrakin.gaussian.mode import Estimate
from terrakin.genotypes.filters import Filters
from terrakin.genotypes.genome import Genome
from terrakin.genotypes.reader import Chunk
from terrakin.landscape.distance import Distance, variables_of
from terrakin.landscape.terms.base import Term
from terrakin.model.mcmc import Stream, generator
from terrakin.model.settings import Settings
from terrakin.presentation.scan_sentences import cautions, summary_lines
from terrakin.results import ScanResult
from terrakin.runtime.executor import check_jobs
from terrakin.runtime.keywords import reads_keywords
from terrakin.runtime.notes import Note, Progress, emit, warn
from terrakin.samples.samples import Samples
from terrakin.selection.genome_pass import Scanned, decoy_count, scan_genome
from terrakin.selection.scores import LocusScorer, Neutral
from terrakin.selection.tables import tabulate, variable_of
from terrakin.study import Study, Survey

FEWEST_SITES, FEWEST_LOCI = 10, 50
# A normal distribution has a kurtosis of 3, a flat one of 1.8, and two spikes of 1.
_LARGEST_PANEL, _CHOSEN_KURTOSIS = 1_000, 1.5


@dataclass(frozen=True, eq=False, repr=False)
class LocusScan(ScanResult, Standalone):
    """The loci that follow each variable. A hit, with q at most 0.05, is a candidate and not proof.

    Attributes
    ----------
    loci : pandas.DataFrame
        A row per locus and term, in the order of the genome: `locus, chromosome, position, term, score, p,
        q`. A positive score means that the counted allele rises with the term. With several terms, there are
        also `score_given_others, p_given_others, q_given_others`. Of over a million rows, only those with a p
        of 0.01 or less are kept.
    differentiation : pandas.DataFrame
        The test with no variable: `locus, chromosome, position, score, p, q`. A typical score is 1. Rare
        alleles have no p.
    regions : pandas.DataFrame
        Neighbouring hits: `term, chromosome, start, end, n_hits, best_locus, q`. Positions count from 1.
    terms : pandas.DataFrame
        A row per term: `term, hits, hits_given_others` and `by_chance`, the number of loci as extreme that a
        random map like it has on average.
    populations : geopandas.GeoDataFrame
        A point per site, with each term's value, and the sheet's own columns.
    frequencies : pandas.DataFrame
        Those of the best loci, a column each, indexed by population.
    n_lineages : int
        How many the neutral covariance had.
    notes : tuple of Note
        Its warnings.
    provenance : dict
        As in a `Result`.
    """

    _FILES = storage.files("loci.csv", "differentiation.csv", "regions.bed", "frequencies.csv")

    def __repr__(self) -> str:
        return "\n".join(summary_lines(self))


def neutral_fit(study: Study, model: FittedModel) -> Estimate:
    """The fit without the terms that loci can follow."""
    return model.mode.without_term(*(j for j, term in enumerate(study.terms, 1) if variables_of([term])))


def warn_of_a_panel(study: Study, genome: Genome, tested: Sequence[Distance]) -> list[Note]:
    """Neutral loci's correlations with a variable pile up around 0. Those of chosen loci avoid it."""
    amounts = {x.name: x.site_values for x in tested if x.kind in ("raster", "column")}
    if genome.candidates or not amounts or not FEWEST_LOCI <= study.counts.n_loci <= _LARGEST_PANEL:
        return []
    loci = Chunk.join(list(genome.batches(study.counts.populations)))
    frequencies = pd.DataFrame(
        (loci.counted / np.where(loci.called > 0, loci.called, np.nan)).T, study.sites.index
    )
    with np.errstate(invalid="ignore", divide="ignore"):
        standard = (
            ((frequencies - frequencies.mean()) / frequencies.std(ddof=0))
            .fillna(0)
            .loc[:, frequencies.std() > 0]
        )
        correlations = (
            standard.T @ pd.DataFrame(amounts).apply(lambda x: (x - x.mean()) / x.std(ddof=0)) / len(standard)
        )
    kurtosis = (correlations**4).mean() / (correlations**2).mean() ** 2
    if not kurtosis.min() < _CHOSEN_KURTOSIS:
        return []
    name = kurtosis.idxmin()
    return [
        warn(
            f"These loci look like a panel of candidates: nearly all follow {name}, with a median "
            f"correlation of {correlations[name].abs().median():.2f}. So they have no neutral background. "
            "The model then takes their adaptation for history, and no test can confirm it. Add neutral "
            "loci, and name these with --candidates."
        )
    ]


def score_loci(
    study: Study,
    genome: Genome,
    neutral: Estimate,
    tested: Sequence[Distance],
    seed: int,
    jobs: int | None,
    scheduler: Any,
) -> tuple[Scanned, LocusScorer]:
    """Score every locus against some variables and their decoys, in one pass."""
    variables, rng = [variable_of(term) for term in tested], generator(seed, Stream.SCAN)
    count = decoy_count(variables, len(study.sites), study.counts.n_loci)
    scorer = LocusScorer.of(Neutral.of(neutral), variables, geography_of(study), count, rng)
    return scan_genome(genome, study, scorer, jobs, scheduler), scorer


def scan_study(
    study: Study,
    genome: Genome,
    settings: Settings,
    *,
    jobs: int | None,
    scheduler: Any,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = False,
    fitted: Callable[[Study, Settings], Model] = fit_model,
) -> LocusScan:
    """Scan genotypes whose summary is in a study. `fitted` gives its model."""
    if len(study.sites) < FEWEST_SITES or study.counts.n_loci < FEWEST_LOCI:
        raise TooLittleData(
            f"A scan needs {FEWEST_SITES} sites and {FEWEST_LOCI} loci, and there are {len(study.sites):,} "
            f"and {study.counts.n_loci:,}. With fewer, no locus could stand out from chance."
        )
    with working(LocusScan, jobs, out, overwrite, progress) as finish:
        tested = variables_of(study.terms)
        others = tuple(term for term in study.terms if not variables_of([term]))
        emit(Progress("starting", "Fitting the neutral covariance"))
        model = fitted(study, settings).fitted
        neutral, n_lineages = neutral_fit(study, model), model.n_lineages
        del model
        scanned, scorer = score_loci(study, genome, neutral, tested, settings.seed, jobs, scheduler)
        own = tabulate(scanned, [term.name for term in tested], study.sites.index)
        about = {"seed": settings.seed, "n_decoys": scorer.n_decoys, "n_tested": scanned.n_tested}
        points = populations_of(study, {}, {term.name: term.site_values for term in tested})
        notes = [*map(warn, cautions(tested, others, scorer)), *warn_of_a_panel(study, genome, tested)]
        return finish(Survey.of(study), notes, about, populations=points, n_lineages=n_lineages, **own)


@reads_keywords
def scan(
    genotypes: Any,
    samples: Samples | str | Path | pd.DataFrame | None = None,
    terms: Sequence[Term] = (),
    *,
    filters: Filters | None = None,
    drop_unmeasured: bool = False,
    lineages: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: Any = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = True,
    **options: Any,
) -> LocusScan:
    """Find the loci that follow each variable, and those that are more differentiated than the rest.

    It reads every locus twice, and never holds the genotypes in memory.

    Parameters
    ----------
    genotypes : path, list of paths, DataFrame, array, AlleleCounts or Study
        As for `read_counts`. Counts, or a study of them, should hold all loci, from `max_loci=None`.
    terms : sequence of Term, optional
        Those with a value or class at each site are tested. Any others join the neutral covariance.
    seed : int, default 0
        Fixes the decoy maps, and so the answer, whatever `jobs` and `scheduler` are.
    jobs : int, optional
        How many cores to use; all by default.
    out : path, optional
        A folder for the results. Without it nothing is written until `save`.
    **options : keywords
        Any of those of `read_samples`, `read_counts` and `prepare`, and `covariance` and `priors` as for
        `fit`.

    Returns
    -------
    LocusScan
        With its tables, and `save`.

    Examples
    --------
    >>> list(tk.scan("genotypes.vcf", "samples.csv", terms).loci)
    ['locus', 'chromosome', 'position', 'term', 'score', 'p', 'q']
    """
    settings = settings_of(options, seed=seed, lineages=lineages)
    inputs = Inputs.of(
        "scan", genotypes, samples, terms, filters=filters, drop_unmeasured=drop_unmeasured, **options
    )
    check_jobs(jobs, scheduler)
    with working(LocusScan, jobs, out, overwrite, progress):
        genome, sheet = inputs.genome()
        study = inputs.study_of(genome, sheet, jobs, scheduler)
        return scan_study(
            study, genome, settings, jobs=jobs, scheduler=scheduler, out=out, overwrite=overwrite
        )
