"""The fitted Gaussian model, which every analysis asks, or refits with a part added or taken out."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from terrakin.gaussian.admixture import Admixture, lineage_covariance
from terrakin.gaussian.components import Component, Named, Nugget, SamplingNoise, Spatial
from terrakin.gaussian.effective_loci import Calibration, temper
from terrakin.gaussian.goodness import Misfit
from terrakin.gaussian.mode import Estimate, find_mode
from terrakin.gaussian.moments import Moments
from terrakin.gaussian.problem import Problem, contrast_precision
from terrakin.genotypes.counts import AlleleCounts
from terrakin.genotypes.summary import GenotypeSummary, summarised
from terrakin.model.covariance import Array, Covariance
from terrakin.model.mcmc import sampling_numerics
from terrakin.model.priors import Priors
from terrakin.runtime.notes import name_some


@dataclass(frozen=True, eq=False)
class FittedModel:
    """The Gaussian model of some genotypes at K sites. Unless it was stored, it is fitted on first use.

    Attributes
    ----------
    priors : their `terms` hold each effect's prior, by its label.
    others : components beyond the usual ones.
    allows_noise : whether data that need `SamplingNoise` get it.
    admixture : the lineages, if there are several.
    evidence : a row for each number of lineages that was tried; None before any search.
    one_lineage_effects : (effects,) in km per unit, if all sites are taken as one lineage.
    near : coordinates from which to seek the mode.
    stored : the outcome of an earlier fit of this same model.
    """

    genotypes: AlleleCounts | GenotypeSummary
    covariance: Covariance
    priors: Priors
    others: tuple[Component, ...] = ()
    allows_noise: bool = True
    admixture: Admixture | None = None
    evidence: pd.DataFrame | None = None
    one_lineage_effects: Array | None = None
    near: Named | None = None
    stored: Calibration | None = None

    @cached_property
    def summary(self) -> GenotypeSummary:
        """The genotypes as this model reads them."""
        return summarised(self.genotypes)

    @cached_property
    def problem(self) -> Problem:
        """The posterior in which every locus counts as one."""
        moments = Moments.of(self.summary)
        spatial = Spatial(self.covariance, self.priors, moments.logit_scale)
        noise = SamplingNoise.of(moments) if self.allows_noise else None
        nugget = Nugget.of(moments, self.priors, self.summary.populations, noise)
        others = (*self.others, noise) if noise else self.others
        return Problem(moments, self.summary.block_sizes.sum(), spatial, others, nugget, self.admixture)

    @cached_property
    def _fit(self) -> tuple[Estimate, Calibration]:
        with sampling_numerics():
            if stored := self.stored:
                return Estimate(replace(self.problem, n_loci=stored.n_loci), stored.position), stored
            return temper(find_mode(self.problem, self.near), self.summary)

    @property
    def mode(self) -> Estimate:
        """The mode of the posterior, for the effective number of loci."""
        return self._fit[0]

    @property
    def calibration(self) -> Calibration:
        """How that number was found."""
        return self._fit[1]

    @cached_property
    def misfit(self) -> float:
        """How many times as far the data depart from it as sampling alone would cause."""
        with sampling_numerics():
            return Misfit.of(self.mode, self.calibration, self.summary).excess

    @property
    def n_lineages(self) -> int:
        """The number of lineages."""
        return self.admixture.shares.shape[1] if self.admixture else 1

    def changed(self, **fields: Any) -> "FittedModel":
        """The same genotypes under a model that differs in some fields, to be fitted afresh."""
        other = replace(self, stored=None, **fields)
        vars(other)["summary"] = self.summary
        return other

    def with_findings(self, **fields: Any) -> "FittedModel":
        """The same fit, with some fields that do not bear on it."""
        other = replace(self, **fields)
        vars(other).update(vars(self) | fields)
        return other

    def state(self) -> dict[str, Any]:
        """The fields that restore this fit, given its study and its settings."""
        found = {name: getattr(self, name) for name in ("admixture", "evidence", "one_lineage_effects")}
        return {} if self.evidence is None else found | {"stored": self.calibration}

    def describe_lone_individuals(self) -> str | None:
        """The start of a warning, for data that need `SamplingNoise`, whether or not they get it."""
        if (noise := SamplingNoise.of(self.problem.moments)) is None:
            return None
        sites = name_some(compress(self.summary.populations, noise.is_inbred), 3)
        return f"Only one haploid or inbred individual was sampled in {sites}, so F_k says little there."

    def covariance_with(self, distances: Array, shares: Array | None = None) -> Array:
        """(M, K) the covariance of some places with the sites, up to the same constant as Sigma.

        `distances` is (1 + effects, M, K): D and each term or part of one, in the user's units. The places'
        (M, lineages) `shares` are by default those of their nearest sites.
        """
        at, covariance, spatial = self.mode.at, self.covariance, self.mode.at.spatial
        standard = (distances / covariance.spreads[:, None, None]) ** covariance.power
        exponent = np.tensordot(spatial.weights, standard, 1) ** (spatial.alpha_2 / covariance.power)
        found = spatial.sill * np.expm1(-spatial.typical_exponent * exponent)
        if self.admixture is None:
            return found
        own, axes = self.admixture.shares, self.admixture.axes
        shares = (
            own[distances[covariance.parts_of(0)].sum(axis=0).argmin(axis=1)] if shares is None else shares
        )
        along = shares @ np.linalg.lstsq(own, axes)[0]
        between = lineage_covariance(axes, at.within, at.precision, self.problem.scatter)
        return found * (shares @ at.values[1].strengths @ own.T) + along @ between @ axes.T

    def prediction_weights(self, covariances: Array, known: NDArray[np.bool_] | None = None) -> Array:
        """(M, K) weights on the sites' frequencies that best predict those at places with these covariances.

        This is ordinary kriging, so each row adds up to 1. Only the `known` sites are used, or else all.
        """
        known = np.ones(covariances.shape[1], bool) if known is None else known
        sigma, weights = self.mode.at.sigma[np.ix_(known, known)], np.zeros(covariances.shape)
        found = contrast_precision(sigma)
        assert found, "some sites have a valid covariance if all do"
        weights[:, known] = 1 / known.sum() + (covariances[:, known] - sigma.mean(axis=0)) @ found[0]
        return weights
