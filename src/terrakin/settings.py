"""The choices that define a run."""

import math
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

from terrakin.errors import InputError
from terrakin.likelihoods.registry import MODELS
from terrakin.model.priors import Priors

COVARIANCES = ("additive", "euclidean")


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
    delta: float = 0.001
    chains: int = 4
    seed: int = 0
    min_draws: int = 200
    max_draws: int = 20_000

    def __post_init__(self) -> None:
        for name, choices in (("model", MODELS), ("covariance", COVARIANCES)):
            if getattr(self, name) not in choices:
                raise InputError(f"--{name} must be {' or '.join(choices)}, not {getattr(self, name)!r}.")
        if not isinstance(self.priors, Priors):
            raise InputError(f"priors must be a terrakin.Priors, not {self.priors!r}.")
        if not (isinstance(self.delta, Real) and 0 < self.delta < math.inf):
            raise InputError(f"--delta must be a positive number, such as 0.001, not {self.delta!r}.")
        object.__setattr__(self, "delta", float(self.delta))
        for name, least in (("chains", 1), ("seed", 0), ("min_draws", 10), ("max_draws", 10)):
            number = whole_number(getattr(self, name), "--" + name.replace("_", "-"), least)
            object.__setattr__(self, name, number)
        if self.min_draws > max(self.max_draws, Settings.min_draws):
            raise InputError(f"--min-draws {self.min_draws} is above --max-draws {self.max_draws}.")

    def to_dict(self) -> dict[str, Any]:
        """The settings as JSON can hold them."""
        return vars(self) | {"priors": self.priors.to_text()}

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "Settings":
        """The inverse of `to_dict`."""
        values = dict(values)
        return cls(priors=Priors.from_text(values.pop("priors")), **values)
