"""The choices that define a run, among them the likelihood, which is imported only when it is used."""

import math
import pkgutil
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

from terrakin.errors import InputError
from terrakin.model.priors import DEFAULT_DELTA, Priors
from terrakin.runtime.keywords import pairs

if TYPE_CHECKING:
    from terrakin.model.likelihood import Likelihood

_CLASSES = {
    "beta-binomial": "counts.likelihood:BetaBinomial",
    "binomial": "counts.likelihood:Binomial",
    "gaussian": "gaussian.likelihood:Gaussian",
}
MODELS = tuple(_CLASSES)
PREPARATIONS = dict.fromkeys(("beta-binomial", "binomial"), "terrakin.counts.sampler.advance:load_kernels")
"""What a model's workers can do while the inputs are still being read."""


def likelihood_class(model: str) -> "type[Likelihood]":
    """The class behind a name."""
    return pkgutil.resolve_name(f"terrakin.{_CLASSES[model]}")


COVARIANCES = ("additive", "euclidean")
MOST_LINEAGES = 12


def whole_number(value: Any, flag: str, least: int) -> int:
    """Refuse anything but a whole number from `least` up."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise InputError(f"{flag} must be a whole number from {least} up, not {value!r}.")
    return int(value)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The choices that define a run; `fit` explains them. With the data, they fix every draw."""

    model: str = "beta-binomial"
    covariance: str = "additive"
    priors: Priors = field(default_factory=Priors)
    delta: float = DEFAULT_DELTA
    chains: int = 4
    seed: int = 0
    min_draws: int = 200
    max_draws: int = 20_000
    lineages: int | None = None
    # False only in runs of releases before 0.3, whose Gaussian model had no component for this.
    sampling_noise: bool = True
    # Priors that are given by name, as with --prior, are kept even where they equal a default.
    _named_priors: tuple[str, ...] = field(default=(), compare=False, repr=False)

    def __post_init__(self) -> None:
        for name, choices in (("model", MODELS), ("covariance", COVARIANCES)):
            if getattr(self, name) not in choices:
                listed = f"{', '.join(choices[:-1])} or {choices[-1]}"
                raise InputError(f"--{name} must be {listed}, not {getattr(self, name)!r}.")
        if isinstance(texts := pairs(self.priors, "prior", "'alpha_0=gamma(2,1)'", str.rpartition), Mapping):
            object.__setattr__(self, "priors", Priors.from_text(texts))
            object.__setattr__(self, "_named_priors", tuple(texts))
        if not isinstance(self.priors, Priors):
            raise InputError(f"priors must be a terrakin.Priors, not {self.priors!r}.")
        if not (isinstance(self.delta, Real) and 0 < self.delta < math.inf):
            raise InputError(f"--delta must be a positive number, such as 0.001, not {self.delta!r}.")
        object.__setattr__(self, "delta", float(self.delta))
        for name, least in (("chains", 1), ("seed", 0), ("min_draws", 10), ("max_draws", 10)):
            number = whole_number(getattr(self, name), "--" + name.replace("_", "-"), least)
            object.__setattr__(self, name, number)
        if self.lineages is not None:
            object.__setattr__(self, "lineages", whole_number(self.lineages, "--lineages", 1))
            if self.lineages > MOST_LINEAGES:
                raise InputError(f"--lineages can be at most {MOST_LINEAGES}, not {self.lineages}.")

    def check(self) -> "Settings":
        """Refuse choices that contradict each other. Stored settings are not held to this."""
        # A small budget simply overrides the default minimum.
        if self.min_draws > self.max_draws and self.min_draws != Settings.min_draws:
            raise InputError(f"--min-draws {self.min_draws} is above --max-draws {self.max_draws}.")
        likelihood_class(self.model).check_settings(self.priors, self.delta)
        return self

    def to_dict(self) -> dict[str, Any]:
        """The settings as JSON can hold them."""
        public = {name: value for name, value in vars(self).items() if name[0] != "_"}
        return public | {"priors": self.priors.to_text()}

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "Settings":
        """The inverse of `to_dict`."""
        values = {"sampling_noise": False} | values
        return cls(priors=Priors.from_text(values.pop("priors")), **values)
