"""Prior distributions. The defaults are those of Bradburd, Ralph & Coop (2013)."""

import math
import re
from collections.abc import Mapping
from dataclasses import astuple, dataclass, field, fields
from typing import TYPE_CHECKING, Any

from terrakin.errors import InputError

if TYPE_CHECKING:
    from numpy.random import Generator

DEFAULT_DELTA = 0.001


@dataclass(frozen=True)
class Distribution:
    """A prior distribution. Its text form, such as "gamma(1, 1)", parses back."""

    def __str__(self) -> str:
        numbers = ", ".join(repr(number).removesuffix(".0") for number in astuple(self))
        return f"{type(self).__name__.lower()}({numbers})"

    def __post_init__(self) -> None:
        for name, number in vars(self).items():
            object.__setattr__(self, name, float(number))
        if not all(math.isfinite(number) for number in astuple(self)) or not self._is_valid():
            raise InputError(f"The prior {self} is not valid. {self.__doc__}")

    @property
    def bounds(self) -> tuple[float, float]:
        """The lowest and highest value."""
        return 0.0, math.inf

    def _is_valid(self) -> bool:
        return all(number > 0 for number in astuple(self))

    def _coefficients(self) -> tuple[float, float, float]:
        """(a, b, c) such that the log density is a log x + b x + c (log x)^2, plus a constant."""
        raise NotImplementedError

    def _draw(self, rng: "Generator") -> float:
        raise NotImplementedError

    def _quantiles(self, levels: Any) -> Any:
        raise NotImplementedError

    def _density(self, x: Any) -> Any:
        raise NotImplementedError

    def to_scipy(self) -> Any:
        """The same distribution as a frozen `scipy.stats` object."""
        raise NotImplementedError


def _special() -> Any:
    from scipy import special

    return special


def _stats() -> Any:
    # scipy.stats is slow to import, so a plain run does without it.
    from scipy import stats

    return stats


@dataclass(frozen=True)
class Gamma(Distribution):
    """Gamma with a positive shape and rate."""

    shape: float
    rate: float

    def _coefficients(self) -> tuple[float, float, float]:
        return self.shape - 1, -self.rate, 0.0

    def _draw(self, rng: "Generator") -> float:
        return rng.gamma(self.shape) / self.rate

    def _quantiles(self, levels: Any) -> Any:
        return _special().gammaincinv(self.shape, levels) / self.rate

    def _density(self, x: Any) -> Any:
        logs = _special().xlogy(self.shape - 1, self.rate * x) - self.rate * x - math.lgamma(self.shape)
        return self.rate * math.e**logs

    def to_scipy(self) -> Any:
        return _stats().gamma(self.shape, scale=1 / self.rate)


@dataclass(frozen=True)
class Exponential(Distribution):
    """Exponential with a positive rate."""

    rate: float

    def _coefficients(self) -> tuple[float, float, float]:
        return 0.0, -self.rate, 0.0

    def _draw(self, rng: "Generator") -> float:
        return rng.exponential() / self.rate

    def _quantiles(self, levels: Any) -> Any:
        return -_special().log1p(-levels) / self.rate

    def _density(self, x: Any) -> Any:
        return self.rate * math.e ** (-self.rate * x)

    def to_scipy(self) -> Any:
        return _stats().expon(scale=1 / self.rate)


@dataclass(frozen=True)
class LogNormal(Distribution):
    """Log-normal with a positive median and a positive standard deviation of the logarithm."""

    median: float
    sigma: float

    def _coefficients(self) -> tuple[float, float, float]:
        return math.log(self.median) / self.sigma**2 - 1, 0.0, -0.5 / self.sigma**2

    def _draw(self, rng: "Generator") -> float:
        return rng.lognormal(math.log(self.median), self.sigma)

    def _quantiles(self, levels: Any) -> Any:
        return self.median * math.e ** (self.sigma * _special().ndtri(levels))

    def _density(self, x: Any) -> Any:
        z = _special().xlogy(1 / self.sigma, x / self.median)
        return math.e ** (-z * z / 2) / (x * self.sigma * math.sqrt(2 * math.pi))

    def to_scipy(self) -> Any:
        return _stats().lognorm(self.sigma, scale=self.median)


@dataclass(frozen=True)
class Uniform(Distribution):
    """Uniform, for alpha_2 alone, with 0 < low < high <= 2."""

    low: float
    high: float

    @property
    def bounds(self) -> tuple[float, float]:
        """The lowest and highest value."""
        return self.low, self.high

    def _is_valid(self) -> bool:
        return 0 < self.low < self.high <= 2

    def _quantiles(self, levels: Any) -> Any:
        return self.low + levels * (self.high - self.low)

    def _density(self, x: Any) -> Any:
        return ((self.low <= x) & (x <= self.high)) / (self.high - self.low)

    def to_scipy(self) -> Any:
        return _stats().uniform(self.low, self.high - self.low)


@dataclass(frozen=True)
class Normal(Distribution):
    """Normal with a positive standard deviation, for the coefficients of a resistance surface."""

    mean: float
    sd: float

    @property
    def bounds(self) -> tuple[float, float]:
        """The lowest and highest value."""
        return -math.inf, math.inf

    def _is_valid(self) -> bool:
        return self.sd > 0

    def _quantiles(self, levels: Any) -> Any:
        return self.mean + self.sd * _special().ndtri(levels)

    def _density(self, x: Any) -> Any:
        return math.e ** (-(((x - self.mean) / self.sd) ** 2) / 2) / (self.sd * math.sqrt(2 * math.pi))


_FAMILIES: dict[str, type[Distribution]] = {
    family.__name__.lower(): family for family in (Gamma, Exponential, LogNormal, Uniform)
}


def parse_prior(text: str) -> Distribution:
    """Read a prior from text such as "gamma(2, 0.5)"."""
    match = re.fullmatch(r"\s*([a-z]+)\s*\((.*)\)\s*", text.lower())
    if match and match[1] in _FAMILIES:
        try:
            return _FAMILIES[match[1]](*(float(number) for number in match[2].split(",")))
        except InputError:
            raise
        except (TypeError, ValueError):
            pass
    raise InputError(
        f"Cannot read the prior {text!r}. Write exponential(RATE), gamma(SHAPE, RATE), "
        "lognormal(MEDIAN, SIGMA) or, for alpha_2, uniform(LOW, HIGH)."
    )


def _parsed(given: Any) -> Any:
    if isinstance(given, Mapping):
        return {name: _parsed(prior) for name, prior in given.items()}
    return parse_prior(given) if isinstance(given, str) else given


@dataclass(frozen=True, kw_only=True)
class Priors:
    """The priors of all parameters.

    `alpha_D` and `alpha_E` multiply distances that were divided by their standard deviations.
    `inverse_phi` is F_k / (1 - F_k). `terms` gives single terms, by name, another prior than `alpha_E`.
    `alpha_2` takes a `Uniform`; the others take a `Gamma`, `Exponential` or `LogNormal`. Each may also be
    given as text, such as "gamma(2, 1)".
    """

    alpha_0: Distribution = Gamma(1, 1)
    alpha_D: Distribution = Exponential(1)
    alpha_E: Distribution = Exponential(1)
    alpha_2: Uniform = Uniform(0.1, 2)
    beta: Distribution = Gamma(0.001, 0.001)
    inverse_phi: Distribution = Exponential(5)
    terms: Mapping[str, Distribution] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name, given in vars(self).items():
            object.__setattr__(self, name, _parsed(given))
        for name, prior in self._by_name().items():
            if not isinstance(prior, Distribution) or isinstance(prior, Uniform) != (name == "alpha_2"):
                allowed = "uniform" if name == "alpha_2" else "gamma, exponential or lognormal"
                raise InputError(f"The prior of {name} must be {allowed}, not {prior}.")

    def _by_name(self) -> dict[str, Distribution]:
        shared = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "terms"}
        return shared | {f"alpha_E[{name}]": prior for name, prior in self.terms.items()}

    def of_term(self, name: str) -> Distribution:
        """The prior of one term's alpha_E."""
        return self.terms.get(name, self.alpha_E)

    def to_text(self) -> dict[str, str]:
        """Each prior as text, by parameter name; `from_text` reads it back."""
        return {name: str(prior) for name, prior in self._by_name().items()}

    @classmethod
    def from_text(cls, texts: Mapping[str, str]) -> "Priors":
        """Change the defaults by name, as in {"beta": "gamma(2, 1)", "alpha_E[rain]": "exponential(5)"}."""
        known = list(cls()._by_name())
        shared: dict[str, Any] = {}
        terms: dict[str, Any] = {}
        for name, text in texts.items():
            if match := re.fullmatch(r"alpha_E\[(.+)\]", name, re.DOTALL):
                terms[match[1]] = text
            elif name in known:
                shared[name] = text
            else:
                raise InputError(f"No parameter is called {name!r}. Use {', '.join(known)} or alpha_E[TERM].")
        return cls(**shared, terms=terms)
