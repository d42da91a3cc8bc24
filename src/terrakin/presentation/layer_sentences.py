"""The coefficients of a learned resistance surface, as what each layer does to resistance."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from terrakin.model.likelihood import LEVELS
from terrakin.model.parameters import COEFFICIENTS
from terrakin.presentation.sentences import interval_of, units
from terrakin.results import FitResult
from terrakin.text.numbers import number, round_up, with_interval

if TYPE_CHECKING:
    from terrakin.landscape.surface import SurfaceFeature
    from terrakin.model.covariance import Array

# A logarithm beyond this would overflow, and a factor so large says no more.
_LARGEST_LOG = 50
# A limit beyond this factor rules out nothing that anyone would expect.
_USELESS_FACTOR = 1_000


def _coefficients(result: FitResult) -> list[tuple[SurfaceFeature, dict[Any, Any]]]:
    surface, table = result.study.distance._surface, result.resistance
    return (
        []
        if surface is None or table is None
        else list(zip(surface.features, table.to_dict("records"), strict=True))
    )


def widened_draws(result: FitResult) -> Array:
    """(draws, coefficients) stretched on each side of the median, to span the robust interval."""
    rows = [row for _, row in _coefficients(result)]
    draws = result.posterior[COEFFICIENTS].to_numpy().reshape(-1, len(rows))
    median, *posterior = np.quantile(draws, LEVELS, axis=0)
    below, above = (np.transpose([interval_of(row, COEFFICIENTS)[:2] for row in rows]) - median) / (
        posterior - median
    )
    return median + (draws - median) * np.where(draws < median, below, above)


def _step(feature: SurfaceFeature) -> tuple[float, str]:
    """The change in a feature whose factor is stated, and the words for it."""
    if feature.kind == "class":
        return 1, f"In {feature.layer}, {feature.part}"
    if feature.kind == "shapes":
        return 1, f"A cell of {feature.unit} with {feature.layer}"
    has_two_values = math.isclose(
        feature.sd**2, (feature.mean - feature.low) * (feature.high - feature.mean), rel_tol=1e-6
    )
    step = feature.high - feature.low if has_two_values else 10.0 ** round(math.log10(feature.sd))
    amount = number(step, 3).rstrip("0").rstrip(".") if step < 100 else number(step)
    return step, f"{amount} {units(feature.unit, plural=step != 1)} more {feature.layer}"


def _factors(feature: SurfaceFeature, row: dict[Any, Any]) -> tuple[Array, str]:
    """The median and both ends of what its step multiplies resistance by, and what to call that interval."""
    low, high, label = interval_of(row, COEFFICIENTS)
    logs = np.array((row[COEFFICIENTS], low, high)) * _step(feature)[0] / feature.sd
    return np.exp(logs.clip(-_LARGEST_LOG, _LARGEST_LOG)), label


def _optimum(amount: SurfaceFeature, linear: Array, squared: Array, label: str) -> str:
    """Both are draws of coefficients of the standardised amount."""
    _, low, high = np.quantile(squared, LEVELS)
    turn = np.quantile(amount.mean - amount.sd * linear / (2 * squared), LEVELS)
    if low < 0 < high or np.isclose((low, high), 0).any():
        return f"Resistance shows no clear optimum in {amount.layer}: the interval of its square includes 0"
    if not amount.low < turn[0] < amount.high:
        return f"Resistance bends with {amount.layer}, but does not turn within the values on the map"
    where = with_interval(
        turn[0], turn[1], turn[2], "" if amount.unit == "unit" else amount.unit, label=label
    )
    return f"Resistance is {'lowest' if low > 0 else 'highest'} where {amount.layer} is {where}"


def describe_layers(result: FitResult) -> dict[str, list[str]]:
    """For each layer, a sentence for each of its coefficients."""
    coefficients, sentences = _coefficients(result), dict[str, list[str]]()
    curved = {feature.layer for feature, _ in coefficients if feature.kind == "squared"}
    for j, (feature, row) in enumerate(coefficients):
        ((median, low, high), label), subject = _factors(feature, row), _step(feature)[1]
        digits = 2 if abs(math.log(median)) > 0.15 else 3
        factor = with_interval(median, low, high, "" if feature.kind == "amount" else "times", digits, label)
        if feature.kind == "squared":
            linear, squared = widened_draws(result).T[j - 1 : j + 1]
            text = _optimum(coefficients[j - 1][0], linear, squared, label)
        elif feature.kind == "amount":
            where = f", around its mean of {number(feature.mean)}," if feature.layer in curved else ""
            text = f"{subject}{where} multiplies resistance by {factor}"
        else:
            text = (
                f"{subject} has {factor} the resistance of "
                f"{feature.unit if feature.kind == 'class' else 'one without'}"
            )
        sentences.setdefault(feature.layer, []).append(text)
    return sentences


def rule_out_layer(result: FitResult, name: str) -> str:
    """Say how large the effect of a layer that lacks evidence could still be."""
    own = [
        (feature, row)
        for feature, row in _coefficients(result)
        if feature.layer == name and feature.kind != "squared"
    ]
    medians, lows, highs = np.transpose([_factors(*each)[0] for each in own])
    if max(highs.max(), 1 / lows.min()) > _USELESS_FACTOR:
        return "The data set no useful limit to its effect on resistance"
    # An interval is made to reach a factor of 1 where the evidence is weak, so such an end is no finding.
    ends = [f"less than about {number(1 / round_up(1 / lows.min()), 2)}"] * bool(lows.min() < 1)
    ends += [f"more than about {number(round_up(highs.max()), 2)}"] * bool(highs.max() > 1)
    limits = " or ".join(ends)
    if (feature := own[0][0]).kind == "class":
        return f"No class is likely to have {limits} times the resistance of {feature.unit}"
    return (
        f"{_step(feature)[1]} is unlikely to multiply resistance by {limits} (estimate "
        f"{number(medians[0], 2)})"
    )
