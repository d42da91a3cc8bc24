"""The verb `explore`, and its result."""

from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd

from terrakin.analysis import storage
from terrakin.analysis.inputs import Inputs
from terrakin.analysis.standalone import Standalone, working
from terrakin.errors import InputError
from terrakin.genotypes.filters import Filters
from terrakin.genotypes.genome import Genome
from terrakin.genotypes.stream import Selection
from terrakin.landscape.distance import Distance
from terrakin.landscape.terms.base import Term, VectorSource
from terrakin.landscape.terms.habitat import as_habitat
from terrakin.presentation.conservation_sentences import describe_conservation
from terrakin.presentation.explore_sentences import summary_lines
from terrakin.results import ExplorationResult
from terrakin.runtime.keywords import reads_keywords
from terrakin.samples.samples import Samples
from terrakin.study import Study


@dataclass(frozen=True, eq=False, repr=False)
class Exploration(ExplorationResult, Standalone):
    """A first look at some genotypes. `_low` and `_high` bound 95% intervals from blocks of the genome.

    Attributes
    ----------
    populations : geopandas.GeoDataFrame
        A point per population: `population, longitude, latitude, n_samples, missing`; `H_o, H_e, F_IS,
        allelic_richness, private_alleles, private_richness`, each with `_low` and `_high`, and NaN where the
        sample cannot give it; and the sheet's own columns. For counts by population, `PC1` to `PC10` and
        `flag` are here.
    individuals : geopandas.GeoDataFrame or None
        A point per sample: `sample, population, missing, heterozygosity, inbreeding`, `PC1` to `PC10`, `flag`
        (empty, or what looks wrong) and `genetic_home`. None for counts by population.
    relatives : pandas.DataFrame
        A row per pair, the closest first: `sample_1, sample_2, kinship, relation` ("duplicate", "first" or
        "second"), `differing` (the share of loci), `n_loci, population_1, population_2, distance`.
    fst, d_xy, distances : pandas.DataFrame
        Labelled by population on both axes: Hudson's F_ST, the chance that an allele of each differs, and km.
    variance_explained : pandas.Series
        The share of each principal component.
    rarefied_to : int
        The number of alleles at which richness is compared.
    conservation : pandas.DataFrame or None
        A row per population: `population, n_samples, n_alleles` (how many alleles were sampled at a locus);
        `diversity` (H_e, or a single individual's H_o), `distinctness` (its mean F_ST with the others) and
        `alleles_lost` (the share of all alleles that only it holds, at equal sample sizes), each with `_low`
        and `_high`; `in_core_set`, whether it is among the fewest sites that hold 95% of the common alleles;
        and `core_support`, how often it is when the loci are resampled. None for a single site, and in
        results from before release 0.4.
    notes : tuple of Note
        What looks wrong, and the limits of the search for relatives.
    provenance : dict
        As in a `Result`.
    """

    _FILES = storage.files(
        "populations.csv", "individuals.csv", "relatives.csv", "fst.csv", "pairs.csv", "conservation.csv"
    )

    def __repr__(self) -> str:
        return "\n".join((*summary_lines(self), *describe_conservation(self)))


@reads_keywords
def explore(
    genotypes: Any,
    samples: Samples | str | Path | pd.DataFrame | None = None,
    *,
    filters: Filters | None = None,
    habitat: Term | VectorSource | None = None,
    rarefy: int | None = None,
    jobs: int | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = True,
    **options: Any,
) -> Exploration:
    """Take a first look: diversity, F_ST, principal components, relatives, and samples that look wrong.

    It reads every locus once, and its memory does not grow with the genome.

    Parameters
    ----------
    genotypes : path, list of paths, DataFrame, array, AlleleCounts or Study
        As for `read_counts`. Counts by population say nothing of individuals.
    rarefy : int, optional
        The number of alleles at which richness is compared. By default it is that of the smallest population
        with at least half the median size.
    jobs : int, optional
        How many cores to use; all by default.
    **options : keywords
        Any of those of `read_samples` and `read_counts`, such as `crs` or `format`.

    Returns
    -------
    Exploration
        With its tables, and `save`.

    Examples
    --------
    >>> found = tk.explore("genotypes.vcf", "samples.csv")
    >>> len(found.populations), len(found.relatives)
    (24, 0)
    """
    if rarefy is not None and not (isinstance(rarefy, Integral) and 2 <= rarefy <= np.iinfo(np.int32).max):
        raise InputError(f"--rarefy must be a whole number of alleles from 2 up, not {rarefy!r}.")
    with working(Exploration, jobs, out, overwrite, progress):
        genome, sheet = Inputs.of(
            "explore", genotypes, samples, filters=filters, habitat=habitat, **options
        ).genome()
        within = genotypes.distance if isinstance(genotypes, Study) else as_habitat(habitat)
        return explore_genome(genome, sheet, rarefy, within, jobs=jobs, out=out, overwrite=overwrite)


def explore_genome(
    genome: Genome,
    sheet: Samples,
    rarefy: int | None = None,
    habitat: Term | Distance | None = None,
    *,
    jobs: int | None,
    out: str | Path | None = None,
    overwrite: bool = False,
) -> Exploration:
    """Run `explore` on a genome that is already open. Its `habitat` may already be measured."""
    from terrakin.exploration.sums import sum_genotypes
    from terrakin.exploration.tables import tabulate

    with working(Exploration, jobs, out, overwrite, False) as finish:
        scan, sums = sum_genotypes(selection := cast(Selection, genome.source), rarefy)
        found = tabulate(selection, scan, sums, sheet, habitat)
        return finish(found.pop("_survey"), found.pop("notes"), {}, **found)
