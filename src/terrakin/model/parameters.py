"""A model's parameters, as named blocks. Draws, tables, warnings and plots all follow from these."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from terrakin.model.covariance import Array
from terrakin.model.priors import Distribution, Normal, Priors

COEFFICIENTS = "log_resistance_per_sd"


class Transform(NamedTuple):
    """From the value that has the prior to the value that is reported, and back with that map's slope."""

    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    inverse_slope: Callable[[Array], Array]
    inverse_text: str


IDENTITY = Transform(np.asarray, np.asarray, np.ones_like, "{0}")
FROM_ODDS = Transform(lambda x: x / (1 + x), lambda x: x / (1 - x), lambda x: (1 - x) ** -2, "{0}/(1 - {0})")


@dataclass(frozen=True)
class ParameterBlock:
    """One number, or one for each label of a dimension. A prior that reaches below 0 makes it signed.

    Attributes
    ----------
    name : what results call it.
    priors : one for each element.
    dimension, labels : such as "population" and the populations' names; None and () for one number.
    transform : how the reported value follows from the sampled one.
    at_bound : the warning for a posterior that presses on a bound, with {label} and {bound}; or None.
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

    def prior_density(self, label: str, reported: Array) -> Array:
        """The prior of one element, on the scale on which it is reported."""
        prior = self.priors[self.labels.index(label) if self.dimension else 0]
        return prior._density(self.transform.inverse(reported)) * self.transform.inverse_slope(reported)


_NO_EFFECT = (
    "The effect of {label} presses on its bound of 0, as it would if there were no effect. Read the top of "
    "its interval as an upper limit; `terrakin compare` weighs the evidence."
)
_NO_DISTANCE = (
    "alpha_D presses on its bound of 0: distance itself may have no effect, so effects stated as distances "
    "have no firm upper limit. Read the bottom of each interval as a lower limit."
)
_ODD_DECAY = (
    "alpha_2 presses on its bound of {bound:g}, so covariance decays in a way that the model can barely "
    "follow. Check the predictive plots, and see whether the effects hold under another --model and "
    "--covariance."
)


def covariance_blocks(priors: Priors, terms: Sequence[str]) -> tuple[ParameterBlock, ...]:
    """The parameters that every likelihood shares."""
    return (
        ParameterBlock("alpha_0", (priors.alpha_0,)),
        ParameterBlock("alpha_D", (priors.alpha_D,), at_bound=_NO_DISTANCE if terms else None),
        ParameterBlock(
            "alpha_E", tuple(map(priors.of_term, terms)), "term", tuple(terms), at_bound=_NO_EFFECT
        ),
        ParameterBlock("alpha_2", (priors.alpha_2,), at_bound=_ODD_DECAY),
    )


def coefficient_block(labels: Sequence[str], sds: Array) -> ParameterBlock:
    """The coefficients of a learned resistance surface."""
    return ParameterBlock(COEFFICIENTS, tuple(Normal(0, sd) for sd in sds), "layer", tuple(labels))


def f_k_block(priors: Priors, populations: Sequence[str]) -> ParameterBlock:
    """Each population's own drift, sampled as psi = F_k / (1 - F_k)."""
    each = (priors.inverse_phi,) * len(populations)
    return ParameterBlock("F_k", each, "population", tuple(populations), FROM_ODDS)
