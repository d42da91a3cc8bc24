"""A model put together from its parts, and its draws taken apart again by name."""

from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from terrakin.errors import InputError
from terrakin.gaussian_fit.scoring import Estimate
from terrakin.landscape.effects import covariance_of
from terrakin.likelihoods.interface import Likelihood
from terrakin.likelihoods.registry import likelihood_class
from terrakin.model.covariance import Array, Covariance
from terrakin.model.parameters import COEFFICIENTS, ParameterBlock, coefficient_block, covariance_blocks
from terrakin.model.priors import Priors
from terrakin.notes import name_some
from terrakin.settings import Settings
from terrakin.study import Study


def _priors_by_effect(study: Study, priors: Priors) -> Priors:
    """Each part of a term takes the prior of the whole."""
    terms = [term.name for term in study.terms]
    if unknown := [name for name in priors.terms if name not in terms]:
        raise InputError(
            f"A prior is given for {name_some(unknown)}, but the terms are: {name_some(terms) or 'none'}."
        )
    each = {e.label: priors.of_term(e.term.name) if e.owner else priors.alpha_D for e in study._effects}
    return replace(priors, terms=each)


def parameter_blocks(study: Study, settings: Settings) -> dict[str, ParameterBlock]:
    """All parameters by name, in the order in which they are reported."""
    priors, surface = _priors_by_effect(study, settings.priors), study.distance._surface
    blocks = list(covariance_blocks(priors, list(priors.terms)))
    if surface and surface.interpolant:
        if priors.alpha_2.high == 1:  # which is what theory expects of resistance
            blocks[-1] = replace(blocks[-1], at_bound=None)
        blocks.append(coefficient_block([feature.label for feature in surface.features], surface.prior_sds))
    blocks += likelihood_class(settings.model).blocks(priors, study.counts.populations)
    return {block.name: block for block in blocks}


@dataclass(frozen=True)
class Model:
    """Parameters, a covariance and a likelihood. Arrays of draws are (chains, draws, columns)."""

    blocks: dict[str, ParameterBlock]
    covariance: Covariance
    likelihood: Likelihood
    without_layer: dict[str, Estimate] = field(default_factory=dict)
    """The Gaussian fit without each learned layer, kept once it is found, as that takes real solves."""

    @classmethod
    def of(cls, study: Study, settings: Settings) -> "Model":
        """The model of a study under given settings."""
        covariance = covariance_of(study.distance, study.terms, settings.covariance, settings.delta)
        priors = _priors_by_effect(study, settings.priors)
        likelihood = likelihood_class(settings.model)(study.counts, covariance, priors, tuple(priors.terms))
        return cls(parameter_blocks(study, settings), covariance, likelihood)

    @property
    def n_parameters(self) -> int:
        """How many columns of a draw are parameters. The sampler's statistics follow."""
        return sum(len(block.priors) for block in self.blocks.values())

    def _variables(self, draws: Array) -> dict[str, Array]:
        columns = [name for name in (*self.likelihood.columns, COEFFICIENTS) if name in self.blocks]
        ends = np.cumsum([len(self.blocks[name].priors) for name in columns])
        sampled = dict(zip(columns, np.split(draws, ends, axis=-1), strict=False))
        alphas = np.dstack((sampled["alpha_D"], sampled["alpha_E"]))
        return {"km_per_unit": self.covariance.distance_per_unit(alphas)} | {
            name: block.transform.forward(sampled[name] if block.dimension else sampled[name][..., 0])
            for name, block in self.blocks.items()
        }

    def coefficients(self, draws: Array) -> Array:
        """(draws of all chains, coefficients) those of a learned surface, if there is one."""
        return np.vstack(
            list(draws[..., self.n_parameters - len(self.covariance.centre) : self.n_parameters])
        )

    def quantities(self, draws: Array) -> Array:
        """(quantities, chains, draws): all that is reported, and so must converge."""
        return np.moveaxis(np.dstack(list(self._variables(draws).values())), -1, 0)

    def label(self, draws: Array) -> tuple[xr.Dataset, xr.Dataset]:
        """The posterior and the sampler's statistics, laid out as ArviZ expects."""
        axes = {"chain": np.arange(draws.shape[0]), "draw": np.arange(draws.shape[1])}
        wide = {
            n: b for n, b in (self.blocks | {"km_per_unit": self.blocks["alpha_E"]}).items() if b.dimension
        }
        posterior = {
            name: ([*axes, *([wide[name].dimension] if name in wide else [])], values)
            for name, values in self._variables(draws).items()
        }
        labels = {str(block.dimension): np.array(block.labels, object) for block in wide.values()}
        stats = {
            "acceptance": ([*axes, "move"], draws[..., self.n_parameters : -1]),
            "wall_rejections": ([*axes], draws[..., -1].astype(np.int8)),
        }
        moves = {"move": np.array(self.likelihood.moves, object)}
        return xr.Dataset(posterior, axes | labels), xr.Dataset(stats, axes | moves)
