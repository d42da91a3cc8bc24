"""A model's parameters, as named blocks. Draws, tables, warnings and plots all follow from these."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from terrakin.model.covariance import Array, Covariance
from terrakin.model.priors import Distribution, Normal, Priors

COEFFICIENTS = "log_resistance_per_sd"


class Layout:
    """Where each named block lies along the last axis of an array."""

    def __init__(self, sizes: Mapping[str, int]) -> None:
        ends = [0, *itertools.accumulate(sizes.values())]
        self.slices = {name: slice(*span) for name, span in zip(sizes, itertools.pairwise(ends), strict=True)}
        self.size = ends[-1]

    def __getitem__(self, name: str) -> slice:
        return self.slices[name]

    def indices(self, *names: str) -> NDArray[np.intp]:
        """The places of some blocks, in the order given."""
        return np.r_[tuple(self.slices[name] for name in names)]

    def split(self, values: Array) -> dict[str, Array]:
        """A view of each block."""
        return {name: values[..., span] for name, span in self.slices.items()}

    def join(self, blocks: Mapping[str, Array]) -> Array:
        """The inverse of `split`. Blocks that have no place here are passed over."""
        return np.concatenate([blocks[name] for name, span in self.slices.items() if span.stop > span.start])


class Transform(NamedTuple):
    """From the value that has the prior to the value that is reported, and back with that map's slope."""

    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    inverse_slope: Callable[[Array], Array]
    inverse_text: str


IDENTITY = Transform(np.asarray, np.asarray, np.ones_like, "{0}")


def _from_odds(x: Array) -> Array:
    return x / (1 + x)


def _odds(x: Array) -> Array:
    return x / (1 - x)


def _odds_slope(x: Array) -> Array:
    return (1 - x) ** -2


FROM_ODDS = Transform(_from_odds, _odds, _odds_slope, "{0}/(1 - {0})")


@dataclass(frozen=True)
class ParameterBlock:
    """One number, or one for each label of a dimension. A prior that reaches below 0 makes it signed.

    Attributes
    ----------
    name : what results call it.
    priors : one for each element.
    dimension, labels : such as "population" and the populations' names; None and () for one number.
    transform : how the reported value follows from the sampled one.
    at_bound : the warning for a posterior that piles up at a bound, with {label} and {bound}; or None.
    """

    name: str
    priors: tuple[Distribution, ...]
    dimension: str | None = None
    labels: tuple[str, ...] = ()
    transform: Transform = IDENTITY
    at_bound: str | None = None

    def elements(self) -> Iterator[tuple[str, str, Distribution]]:
        """Each element's full name, such as "F_k[Kalash]", its label and its prior."""
        if self.dimension is None:
            yield self.name, "", self.priors[0]
        for label, prior in zip(self.labels, self.priors, strict=False):
            yield f"{self.name}[{label}]", label, prior

    def take(self, keep: NDArray[np.bool_]) -> "ParameterBlock":
        """Keep some elements."""
        priors, labels = itertools.compress(self.priors, keep), itertools.compress(self.labels, keep)
        return replace(self, priors=tuple(priors), labels=tuple(labels))

    def prior_density(self, label: str, reported: Array) -> Array:
        """The prior of one element, on the scale on which it is reported."""
        prior = self.priors[self.labels.index(label) if self.dimension else 0]
        return prior._density(self.transform.inverse(reported)) * self.transform.inverse_slope(reported)


_NO_DISTANCE = (
    "The weight of distance (alpha_D) may be 0, so distance itself may have no effect. Effects that are "
    "stated as distances then have no firm upper limit: read the bottom of each interval as a lower limit."
)
_ODD_DECAY = (
    "Similarity falls with distance in a way that the model can barely follow (alpha_2 piles up at its limit "
    "of {bound:g}). See whether the effects hold under another --model and --covariance."
)


def spatial_blocks(covariance: Covariance, priors: Priors) -> tuple[ParameterBlock, ...]:
    """The parameters that every likelihood shares. `priors.terms` holds each effect's prior, by its label."""
    labels, of_effects = tuple(priors.terms), tuple(priors.terms.values())
    # Theory expects alpha_2 = 1 of resistance, so that bound is no cause for a warning.
    at_bound = None if covariance.learned and priors.alpha_2.high == 1 else _ODD_DECAY
    blocks = (
        ParameterBlock("alpha_0", (priors.alpha_0,)),
        ParameterBlock("alpha_D", (priors.alpha_D,), at_bound=_NO_DISTANCE if labels else None),
        ParameterBlock("alpha_E", of_effects, "term", labels),
        ParameterBlock("alpha_2", (priors.alpha_2,), at_bound=at_bound),
    )
    normal = tuple(Normal(0, sd) for sd in covariance.coefficient_sds)
    return (*blocks, ParameterBlock(COEFFICIENTS, normal, "layer", covariance.layers)) if normal else blocks


def f_k_block(priors: Priors, populations: Sequence[str]) -> ParameterBlock:
    """Each population's own drift, sampled as psi = F_k / (1 - F_k)."""
    each = (priors.inverse_phi,) * len(populations)
    return ParameterBlock("F_k", each, "population", tuple(populations), FROM_ODDS)
