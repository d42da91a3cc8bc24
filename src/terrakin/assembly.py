"""A model put together from its parts, and its draws taken apart again by name."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from terrakin.errors import InputError
from terrakin.gaussian.fitted import FittedModel
from terrakin.gaussian.hypotheses import Hypothesis
from terrakin.gaussian.mode import Estimate
from terrakin.gaussian.problem import Problem
from terrakin.model.covariance import Array
from terrakin.model.likelihood import Likelihood
from terrakin.model.parameters import ParameterBlock
from terrakin.model.priors import Priors
from terrakin.model.settings import Settings, likelihood_class
from terrakin.runtime.notes import name_some
from terrakin.study import Study, covariance_of


def _priors_by_effect(study: Study, priors: Priors) -> Priors:
    """Each part of a term takes the prior of the whole."""
    terms = [term.name for term in study.terms]
    if unknown := [name for name in priors.terms if name not in terms]:
        raise InputError(
            f"A prior is given for {name_some(unknown)}, but the terms are: {name_some(terms) or 'none'}."
        )
    each = {e.label: priors.of_term(e.term.name) if e.owner else priors.alpha_D for e in study._effects}
    return replace(priors, terms=each)


def _axes(draws: Array) -> dict[str, Any]:
    return {"chain": np.arange(draws.shape[0]), "draw": np.arange(draws.shape[1])}


@dataclass(frozen=True)
class Model:
    """A study's fitted Gaussian model, and the likelihood that is sampled from there.

    Arrays of draws are (chains, draws, columns).
    """

    study: Study
    settings: Settings
    fitted: FittedModel
    _nulls: dict[tuple[str, str], tuple[Problem, Array]] = field(default_factory=dict)

    @classmethod
    def of(cls, study: Study, settings: Settings, **fields: Any) -> "Model":
        """The model of a study under given settings. Without further `fields`, it has one lineage."""
        covariance = covariance_of(study, settings.covariance, settings.delta)
        priors, noise = _priors_by_effect(study, settings.priors), settings.sampling_noise
        return cls(
            study, settings, FittedModel(study.counts, covariance, priors, allows_noise=noise, **fields)
        )

    @cached_property
    def likelihood(self) -> Likelihood:
        """The one that the settings name."""
        return likelihood_class(self.settings.model)(self.fitted)  # type: ignore[call-arg]

    @cached_property
    def blocks(self) -> dict[str, ParameterBlock]:
        """All parameters by name, in the order in which they are reported."""
        return {block.name: block for block in self.likelihood.blocks}

    @property
    def n_parameters(self) -> int:
        """How many columns of a draw are parameters. The sampler's statistics follow."""
        return self.likelihood.layout.size

    def remember(self, hypothesis: Hypothesis, null: Estimate) -> None:
        """Keep where the mode without a hypothesis lies, which is slow to find, but not its matrices."""
        self._nulls[hypothesis.kind, hypothesis.name] = null.problem, null.position

    def null(self, hypothesis: Hypothesis) -> Estimate:
        """The Gaussian mode without a hypothesis."""
        known = self._nulls.get((hypothesis.kind, hypothesis.name))
        return Estimate(*known) if known else hypothesis.null(self.fitted.mode)

    def variables(self, draws: Array) -> dict[str, Array]:
        """The draws of each block as it is reported, and of the effects."""
        sampled = self.likelihood.layout.split(draws)
        alphas = np.concatenate((sampled["alpha_D"], sampled["alpha_E"]), axis=-1)
        return {"km_per_unit": self.fitted.covariance.distance_per_unit(alphas)} | {
            name: block.transform.forward(sampled[name] if block.dimension else sampled[name][..., 0])
            for name, block in self.blocks.items()
        }

    @property
    def names(self) -> list[str]:
        """Those of the `quantities`, such as "alpha_0" and "F_k[Kalash]"."""
        effects = (f"km_per_unit[{label}]" for label in self.blocks["alpha_E"].labels)
        return [*effects, *(name for block in self.blocks.values() for name, _, _ in block.elements())]

    def rows(self, posterior: xr.Dataset) -> Array:
        """(draws of all chains, parameters) as they were sampled."""
        blocks = (self.blocks[name] for name in self.likelihood.layout.slices)
        return np.vstack(list(np.dstack([b.transform.inverse(posterior[b.name].to_numpy()) for b in blocks])))

    def quantities(self, draws: Array) -> Array:
        """(quantities, chains, draws): all that is reported."""
        return np.moveaxis(np.dstack(list(self.variables(draws).values())), -1, 0)

    def as_sampled(self, draws: Array) -> Array:
        """The `quantities` as the chains drew them, by which convergence is judged."""
        return self.quantities(self.likelihood.as_sampled(draws))

    def posterior(self, draws: Array) -> xr.Dataset:
        """The parameters and effects, laid out as ArviZ expects."""
        blocks = self.blocks | {"km_per_unit": self.blocks["alpha_E"]}
        labels = {b.dimension: np.array(b.labels, object) for b in blocks.values() if b.dimension}
        variables = {
            name: (("chain", "draw", blocks[name].dimension)[: values.ndim], values)
            for name, values in self.variables(draws).items()
        }
        return xr.Dataset(variables, _axes(draws) | labels)

    def sample_stats(self, draws: Array) -> xr.Dataset:
        """The sampler's statistics, laid out as ArviZ expects."""
        acceptance, at_boundary = np.split(
            draws[..., -len(self.likelihood.moves) - 1 :], [len(self.likelihood.moves)], -1
        )
        stats = {
            "acceptance": (("chain", "draw", "move"), acceptance),
            "wall_rejections": (("chain", "draw"), at_boundary[..., 0].astype(np.int8)),
        }
        return xr.Dataset(stats, _axes(draws) | {"move": np.array(self.likelihood.moves, object)})
