"""Answers that need no sampling, for scripts: the mode of the Gaussian model, and pairwise F_ST."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from terrakin.analysis.inputs import Inputs
from terrakin.analysis.model_fit import fit_model
from terrakin.errors import InputError
from terrakin.gaussian.moments import Moments
from terrakin.gaussian.prediction import observed_fst
from terrakin.genotypes.counts import AlleleCounts
from terrakin.genotypes.summary import GenotypeSummary, summarised
from terrakin.landscape.terms.base import Term
from terrakin.model.priors import Priors
from terrakin.model.settings import Settings
from terrakin.samples.samples import Samples


@dataclass(frozen=True, eq=False)
class Mode:
    """The best fit of the Gaussian model. It has no intervals and no test against decoys.

    Attributes
    ----------
    effects : pandas.DataFrame
        `term, unit, km_per_unit, part`, as in a `Result`.
    parameters : pandas.Series
        Every quantity, by its name in `Result.parameters`.
    covariance : pandas.DataFrame
        As in a `Result`.
    log_likelihood : float
        That of one locus, up to a constant that all models of the same genotypes share.
    effective_loci : float
        As in a `Result`.
    """

    effects: pd.DataFrame
    parameters: pd.Series
    covariance: pd.DataFrame
    log_likelihood: float
    effective_loci: float


def fit_mode(
    study: Any,
    samples: Samples | str | Path | pd.DataFrame | None = None,
    terms: Sequence[Term] = (),
    *,
    covariance: str = Settings.covariance,
    priors: Priors | None = None,
    lineages: int | None = None,
    **options: Any,
) -> Mode:
    """Find the mode of the Gaussian model, which takes a fraction of a second for tens of sites.

    It suits loops over many maps. Any map improves the fit somewhat, so only `fit` can say that one is real.

    Parameters
    ----------
    study : Study, or any genotypes that `fit` takes
        In a loop, give a summary from `read_summary` or a study of that, so that the loci are summed once.
    **options : keywords
        Any of those of `read_samples`, `read_counts` and `prepare`.

    Returns
    -------
    Mode
        Its effects lie near the medians that `fit` gives under the Gaussian model.

    Examples
    --------
    >>> list(tk.fit_mode(tk.prepare(counts, "samples.csv", terms)).effects["term"])
    ['elevation']
    """
    settings = Settings(
        model="gaussian", covariance=covariance, priors=priors or Priors(), lineages=lineages
    ).check()
    study = Inputs.of("fit_mode", study, samples, terms, **options).study(settings)
    model = fit_model(study, settings)
    mode, likelihood = model.fitted.mode, model.likelihood
    row = likelihood.layout.join(mode.problem.parameters(mode.position))
    effects = [
        (e.term.name, e.term.unit, x, e.part_name or "")
        for e, x in zip(study._effects, mode.effects, strict=True)
    ]
    return Mode(
        pd.DataFrame(effects, columns=["term", "unit", "km_per_unit", "part"]),
        pd.Series(model.quantities(row[None, None]).ravel(), model.names),
        pd.DataFrame(likelihood.matrix(row), study.sites.index, study.sites.index.rename(None)),
        float(mode.at.whole[1]),
        float(mode.problem.n_loci),
    )


def pairwise_fst(counts: AlleleCounts | GenotypeSummary) -> pd.DataFrame:
    """F_ST between each pair of populations, by the moment estimator of Weir & Hill (2002).

    Parameters
    ----------
    counts : AlleleCounts or GenotypeSummary
        From `read_counts` or `read_summary`. A summary, or loci with more than two alleles, are taken at
        each population's typical sample size, which is exact where no call is missing.

    Returns
    -------
    pandas.DataFrame
        Labelled by population on both axes. It is NaN for a pair with no locus in common, or with only one
        allele sampled in each.

    Examples
    --------
    >>> tk.pairwise_fst(counts).shape
    (24, 24)
    """
    if not isinstance(counts, AlleleCounts | GenotypeSummary):
        raise InputError(
            f"counts must come from read_counts or read_summary, not be a {type(counts).__name__}."
        )
    if isinstance(counts, AlleleCounts) and not counts.multiallelic:
        from terrakin.counts.compiled.prediction import weir_hill_fst

        fst = weir_hill_fst(counts.allele_counts, counts.sample_sizes)
    else:
        fst = observed_fst(Moments.of(summarised(counts)))
    return pd.DataFrame(fst, pd.Index(counts.populations, name="population"), list(counts.populations))
