"""The fitted model, refitted to the habitat's cells with a free field in place of plain distance."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy.sparse import csr_array

from terrakin.gaussian.components import Nugget, Spatial
from terrakin.gaussian.fitted import FittedModel
from terrakin.gaussian.goodness import departure
from terrakin.gaussian.mode import Estimate, climb
from terrakin.gaussian.moments import centre
from terrakin.gaussian.problem import Problem
from terrakin.gene_flow.cells import Cells
from terrakin.gene_flow.field import Field, Smoothness
from terrakin.gene_flow.reaches import Reaches
from terrakin.model.covariance import Array


def field_of(fit: Estimate) -> Field:
    """The component that stands for distance in a fit of the demes."""
    return cast(Field, fit.problem.spatial)


def with_smoothness(problem: Problem, smoothness: Smoothness) -> Problem:
    """The same problem, with this prior on its field."""
    return replace(
        problem, spatial=cast(Spatial, replace(cast(Field, problem.spatial), smoothness=smoothness))
    )


@dataclass(frozen=True, eq=False)
class Demes:
    """The K cells that hold sites, each with the mean of its sites' frequencies. Nothing finer can show.

    Attributes
    ----------
    sigma : (K, K) as the fitted model of plain distance has it, with the terms.
    even : the best fit in which migration is the same everywhere.
    effective_loci : those of the fitted model.
    """

    sigma: Array
    even: Estimate
    effective_loci: float

    @classmethod
    def of(cls, habitat: Cells | Reaches, model: FittedModel) -> "Demes":
        """Pool the sites of each cell, weighted by the precision of their frequencies."""
        mode, (nodes, deme_of) = model.mode, np.unique(habitat.site_nodes, return_inverse=True)
        own = mode.at.within.diagonal() - mode.at.spatial.matrix.diagonal()
        totals, problem, power = np.bincount(deme_of, 1 / own), mode.problem, model.covariance.power
        mean = csr_array((1 / own / totals[deme_of], (deme_of, np.arange(len(own)))))
        sigma, *terms = (
            mean @ (mean @ x).T for x in (mode.at.sigma, *model.covariance.distances[1:] ** (1 / power))
        )
        moments = problem.moments.pooled(
            mean, mode.sampling_variance(), problem.nugget.drift_scale(problem.moments)
        )
        nugget = Nugget.of(moments, model.priors, list(map(str, nodes)), None)
        drift = np.maximum(1 / totals - moments.sampling_variance, 0.01 / totals)
        start = {"drift": np.log1p(drift / nugget.drift_scale(moments) / nugget.psi_scale)}

        # The priors are centred where the field and the terms explain about as much as distance did.
        field = Field(habitat, nodes, np.reshape(terms, (-1, *sigma.shape)), np.ones(1 + len(terms)))
        shared = max(float(centre(sigma - np.diag(1 / totals)).diagonal().mean()), 1e-4 * np.mean(1 / totals))
        sizes = np.maximum(-field.at(field.start(), moments).parts.mean(axis=(1, 2)), 1e-12)
        field = replace(field, scales=shared / sizes * np.r_[0.5, np.full(len(terms), 0.1)])

        # A field could bend to every misfit, so the data count for less as they depart further from a model.
        excess = np.fmax(model.misfit, 1)
        problem = Problem(moments, problem.n_loci / excess, cast(Spatial, field), (), nugget)
        return cls(
            sigma, climb(problem, problem.layout.join({**field.start(), **start})), mode.problem.n_loci
        )

    def laplace_errors(self, fit: Estimate) -> Array:
        """(nodes,) the standard deviation of log migration, allowing for the misfit that a map leaves."""
        n_loci = min(len(self.sigma) ** 2 / max(departure(fit.at), 1e-9), self.effective_loci)
        covariance = Estimate(replace(fit.problem, n_loci=n_loci), fit.position).covariance_of("patterns")
        patterns = field_of(fit).patterns
        return np.sqrt(((patterns @ covariance) * patterns).sum(axis=1))
