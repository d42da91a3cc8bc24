"""The verb `lineages`, and its result."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from terrakin.analysis import storage
from terrakin.analysis.inputs import Inputs, settings_of
from terrakin.analysis.model_fit import fit_model
from terrakin.analysis.standalone import Standalone, populations_of, working
from terrakin.ancestry.shares import ancestry_table, share_intervals
from terrakin.assembly import Model
from terrakin.landscape.terms.base import Term
from terrakin.presentation.lineage_sentences import cautions, summary_lines
from terrakin.results import LineageResult
from terrakin.runtime.keywords import reads_keywords
from terrakin.runtime.notes import warn
from terrakin.samples.samples import Samples
from terrakin.study import Survey


@dataclass(frozen=True, eq=False, repr=False)
class Lineages(LineageResult, Standalone):
    """The lineages in some genotypes, beyond what distance and any terms explain.

    Attributes
    ----------
    n_lineages : int
        How many. One means that no separate lineages are needed.
    ancestry : pandas.DataFrame
        A row per site: `population, lineage_1, lineage_2`, ... The shares add up to 1, and the lineage with
        the most ancestry comes first.
    intervals : pandas.DataFrame
        A row per site and lineage: `population, lineage, share, share_low, share_high`. The interval aims
        at 95%, but can hold less often.
    evidence : pandas.DataFrame
        A row per number of lineages: `n_lineages`, the `misfit` in multiples of the `sampling_misfit`,
        `improvement` (the factor by which the last lineage divides it), `total_improvement` (all of them),
        `best`, and the `log_likelihood` of a locus against one lineage.
    populations : geopandas.GeoDataFrame
        A point per site: `population, longitude, latitude, n_samples`, its main `lineage`,
        `F_k_within_lineages`, and the sheet's own columns.
    notes : tuple of Note
        Its warnings.
    provenance : dict
        As in a `Result`.
    """

    _FILES = storage.files(
        "ancestry.csv", "ancestry_intervals.csv", "lineages.csv", "populations.csv", "ancestry.tif"
    )

    def __repr__(self) -> str:
        return "\n".join(summary_lines(self))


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
    **options: Any,
) -> Lineages:
    """Find each site's shares of ancestry, allowing for isolation by distance and by any terms.

    Parameters
    ----------
    seed : int, default 0
        Fixes the random numbers, and so the answer.
    jobs : int, optional
        How many cores to use; all by default.
    out : path, optional
        A folder for the results. Without it nothing is written until `save`.
    **options : keywords
        Any of those of `read_samples`, `read_counts` and `prepare`, and `covariance` and `priors` as for
        `fit`.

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
    settings, scheduler = settings_of(options, seed=seed, lineages=lineages), options.pop("scheduler", None)
    with working(Lineages, jobs, out, overwrite, progress):
        study = Inputs.of("lineages", counts, samples, terms, **options).study(settings, jobs, scheduler)
        return lineages_of(fit_model(study, settings, in_full=True), jobs=jobs, out=out, overwrite=overwrite)


def lineages_of(
    model: Model, *, jobs: int | None, out: str | Path | None = None, overwrite: bool = False
) -> Lineages:
    """Describe the lineages of a model that is fitted."""
    study, settings, fitted = model.study, model.settings, model.fitted
    assert fitted.evidence is not None
    # The search fits roughly, and perhaps only some sites. The misfit that is reported is the model's own.
    misfits = fitted.evidence["misfit"].mask(
        fitted.evidence["n_lineages"] == fitted.n_lineages, fitted.misfit
    )
    evidence = fitted.evidence.assign(misfit=misfits.fillna(1).cummin())
    with working(Lineages, jobs, out, overwrite, False) as finish:
        table, n = ancestry_table(fitted), fitted.n_lineages
        shares, (low, high) = table.iloc[:, 1:].to_numpy(), share_intervals(fitted, settings.seed).round(6)
        intervals = pd.DataFrame(
            {
                "population": table["population"].repeat(n).array,
                "lineage": np.tile(np.arange(1, n + 1), len(table)),
                "share": shares.ravel(),
                "share_low": low.ravel(),
                "share_high": high.ravel(),
            }
        )
        own = {"lineage": shares.argmax(axis=1) + 1, "F_k_within_lineages": fitted.mode.f_k}
        return finish(
            Survey.of(study),
            [warn(text) for text in cautions(study, table, evidence, fitted.mode.f_k)],
            {"seed": settings.seed, "lineages": settings.lineages},
            n_lineages=n,
            ancestry=table,
            intervals=intervals,
            evidence=evidence,
            populations=populations_of(study, own),
        )
