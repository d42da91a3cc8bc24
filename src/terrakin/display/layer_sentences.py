"""The coefficients of a learned resistance surface, as what each layer does to resistance."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from terrakin.display.rounding import number, with_interval
from terrakin.likelihoods.prediction import LEVELS
from terrakin.model.parameters import COEFFICIENTS

if TYPE_CHECKING:
    from terrakin.findings import Findings
    from terrakin.landscape.surface import SurfaceFeature
    from terrakin.model.covariance import Array


def _factor(logs: Array, unit: str = "") -> str:
    median, low, high = np.exp(np.quantile(logs, LEVELS))
    return with_interval(median, low, high, unit, 2 if abs(math.log(median)) > 0.15 else 3)


def _amount(feature: SurfaceFeature, per_unit: Array, *, is_curved: bool) -> str:
    span = feature.high - feature.low
    has_two_values = math.isclose(
        feature.sd**2, (feature.mean - feature.low) * (feature.high - feature.mean), rel_tol=1e-6
    )
    step = span if has_two_values else 10.0 ** round(math.log10(feature.sd))
    plural = "units" if step != 1 else "unit"
    unit = {"unit": plural, "degrees": "degrees" if step != 1 else "degree"}.get(feature.unit, feature.unit)
    where = f", around its mean of {number(feature.mean)}," if is_curved else ""
    amount = number(step, 3).rstrip("0").rstrip(".") if step < 100 else number(step)
    return f"{amount} {unit} more {feature.layer}{where} multiplies resistance by {_factor(step * per_unit)}"


def _optimum(amount: SurfaceFeature, linear: Array, squared: Array) -> str:
    """Both are coefficients of the standardised amount."""
    _, low, high = np.quantile(squared, LEVELS)
    turn = np.quantile(amount.mean - amount.sd * linear / (2 * squared), LEVELS)
    if low < 0 < high:
        return f"Resistance shows no clear optimum in {amount.layer}: the interval of its square includes 0"
    if not amount.low < turn[0] < amount.high:
        return f"Resistance bends with {amount.layer}, but does not turn within the values on the map"
    unit = "" if amount.unit == "unit" else amount.unit
    return (
        f"Resistance is {'lowest' if low > 0 else 'highest'} where {amount.layer} is "
        f"{with_interval(turn[0], turn[1], turn[2], unit)}"
    )


def describe_layers(result: Findings) -> dict[str, list[str]]:
    """For each layer, a sentence for each of its coefficients."""
    if (surface := result.study.distance._surface) is None:
        return {}
    features, sentences = surface.features, {name: list[str]() for name in surface.layers}
    draws = result.posterior[COEFFICIENTS].to_numpy().reshape(-1, len(features)).T
    for j, feature in enumerate(features):
        name, per_unit = feature.layer, draws[j] / feature.sd
        match feature.kind:
            case "amount":
                text = _amount(feature, per_unit, is_curved=surface.layers[name].sum() > 1)
            case "squared":
                text = _optimum(features[j - 1], draws[j - 1], per_unit)
            case "class":
                text = (
                    f"In {name}, {feature.part} has {_factor(per_unit, 'times')} the resistance of "
                    f"{feature.unit}"
                )
            case "shapes":
                text = (
                    f"A cell of {feature.unit} with {name} has {_factor(per_unit, 'times')} the resistance "
                    "of one without"
                )
        sentences[name].append(text)
    return sentences
