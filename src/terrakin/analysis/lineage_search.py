"""The verb `lineages`, and its result."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from terrakin.analysis import storage
from terrakin.analysis.standalone import Standalone, gaussian_model, populations_of, study_from, working
from terrakin.ancestry.choice import choose
from terrakin.ancestry.shares import Ancestry, ancestry_of, share_intervals
from terrakin.landscape.terms.base import Term
from terrakin.model.settings import Settings
from terrakin.presentation.lineage_sentences import cautions, lineage_names, summary_lines
from terrakin.presentation.rasters import StyledMap, ancestry_maps
from terrakin.runtime.keywords import reads_keywords
from terrakin.runtime.notes import warn
from terrakin.samples.samples import Samples
from terrakin.study import Study, Survey


@dataclass(frozen=True, eq=False, repr=False)
class Lineages(Standalone):
    """The lineages in some genotypes, beyond what distance and any terms explain.

    Attributes
    ----------
    n_lineages : int
        How many. One means that no separate lineages are needed.
    ancestry : pandas.DataFrame
        A row per site: `population, lineage_1, lineage_2`, ... The shares add up to 1, and the lineage with
        the most ancestry comes first.
    intervals : pandas.DataFrame
        A row per site and lineage: `population, lineage, share, share_low, share_high`, a 95% interval.
    evidence : pandas.DataFrame
        A row per number of lineages: `n_lineages, misfit, sampling_misfit, improvement` (the factor by which
        the last lineage divides the misfit), `total_improvement` (all of them) and `best`.
    populations : geopandas.GeoDataFrame
        A point per site: `population, longitude, latitude, n_samples`, its main `lineage`,
        `F_k_within_lineages`, and the sheet's own columns.
    notes : tuple of Note
        Its warnings.
    provenance : dict
        As in a `Result`.
    """

    n_lineages: int
    ancestry: pd.DataFrame
    intervals: pd.DataFrame
    evidence: pd.DataFrame
    populations: gpd.GeoDataFrame

    _NAME = "lineages"
    _FILES = storage.files(
        "ancestry.csv", "ancestry_intervals.csv", "lineages.csv", "populations.csv", "ancestry.tif"
    )
    _OUTPUT = "lineage_output"

    def __repr__(self) -> str:
        return "\n".join(summary_lines(self))

    def _rasters(self) -> list[StyledMap]:
        return ancestry_maps(self._survey, self.ancestry)


def ancestry_table(study: Study, ancestry: Ancestry) -> pd.DataFrame:
    """`population, lineage_1`, ..."""
    shares = pd.DataFrame(
        ancestry.shares.round(6), study.sites.index, lineage_names(ancestry.shares.shape[1])
    )
    return shares.rename_axis("population").reset_index()


@reads_keywords
def lineages(
    counts: Any,
    samples: Samples | str | Path | pd.DataFrame | None = None,
    terms: Sequence[Term] = (),
    *,
    lineages: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Lineages:
    """Find each site's shares of ancestry, allowing for isolation by distance and by any terms.

    Parameters
    ----------
    counts : path, AlleleCounts, GenotypeSummary or Study
        A file of genotypes, what `read_counts` or `read_summary` gives, or a study from `prepare`. Those
        functions have the options for reading and measuring.
    seed : int, default 0
        Fixes the random numbers, and so the answer.
    jobs : int, optional
        How many cores to use; all by default.
    out : path, optional
        A folder for the results. Without it nothing is written until `save`.

    Returns
    -------
    Lineages
        With its tables, and `save`.

    Examples
    --------
    >>> river = tk.barrier_term("river", "barrier.shp")
    >>> tk.lineages("genotypes.vcf", "samples.csv", [*terms, river]).n_lineages
    1
    """
    settings = Settings(model="gaussian", seed=seed, lineages=lineages)
    with working(Lineages, jobs, out, overwrite, progress) as finish:
        study, model = gaussian_model(study_from(counts, samples, terms, jobs), settings)
        ancestry = ancestry_of(model.limit, choose(model.limit, settings.seed, settings.lineages))
        table, n = ancestry_table(study, ancestry), ancestry.choice.chosen
        low, high = share_intervals(model.limit, ancestry, settings.seed).round(6)
        intervals = pd.DataFrame(
            {
                "population": table["population"].repeat(n).array,
                "lineage": np.tile(np.arange(1, n + 1), len(table)),
                "share": table.iloc[:, 1:].to_numpy().ravel(),
                "share_low": low.ravel(),
                "share_high": high.ravel(),
            }
        )
        own = {"lineage": ancestry.shares.argmax(axis=1) + 1, "F_k_within_lineages": ancestry.f_k}
        return finish(
            Survey.of(study),
            [warn(text) for text in cautions(study, table, ancestry.choice.evidence, ancestry.f_k)],
            {"seed": settings.seed, "lineages": settings.lineages},
            n_lineages=n,
            ancestry=table,
            intervals=intervals,
            evidence=ancestry.choice.evidence,
            populations=populations_of(study, own),
        )
