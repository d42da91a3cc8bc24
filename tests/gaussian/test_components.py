"""A further component needs no other change: it is fitted, sampled, named and described."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

import terrakin as tk
from terrakin.assembly import Model
from terrakin.gaussian.components import Component, Coordinates, Value
from terrakin.gaussian.influence import influence
from terrakin.gaussian.mode import Estimate
from terrakin.model.parameters import Layout, ParameterBlock
from terrakin.model.settings import Settings
from tests.gaussian import twin
from verification.harness import decoy_tests, default_run


@dataclass(frozen=True)
class Batch(Component):
    """A covariance that the members of a batch share."""

    members: np.ndarray

    name, description = "batch", "A batch shared a covariance."
    coordinates = property(lambda self: {"batch": Coordinates()})
    blocks = (ParameterBlock("batch", (tk.Exponential(1),)),)

    def at(self, coordinates, moments):
        return BatchValue(np.expm1(coordinates["batch"]), np.outer(self.members, self.members))

    def matrix(self, parameters, moments):
        return parameters["batch"] * np.outer(self.members, self.members)

    def take(self, keep):
        return replace(self, members=self.members[keep])


@dataclass
class BatchValue(Value):
    positive: np.ndarray
    pattern: np.ndarray

    parameters = property(lambda self: {"batch": self.positive})
    matrix = property(lambda self: self.positive * self.pattern)

    def slopes(self):
        return (1 + self.positive) * self.pattern[None]


def test_a_layout_takes_an_array_apart_by_name_and_puts_it_together():
    layout = Layout({"a": 2, "none": 0, "b": 1})
    parts = layout.split(np.arange(3.0))
    assert {name: list(x) for name, x in parts.items()} == {"a": [0, 1], "none": [], "b": [2]}
    assert list(layout.join(parts | {"none": [7], "other": [8]})) == [0, 1, 2]
    assert list(layout.indices("b", "a")) == [2, 0, 1]


def test_the_derivatives_of_a_sum_of_components_match_finite_differences():
    mode = twin.fitted(*twin.data(0), others=(Batch(np.arange(8) % 2),)).mode
    position = 0.8 * mode.position
    expected = twin.jacobian(lambda x: Estimate(mode.problem, x).log_density, position, 1e-8)
    np.testing.assert_allclose(Estimate(mode.problem, position).gradient, expected, rtol=1e-4, atol=1e-3)
    assert np.isfinite(influence(mode)).all()
    assert 0 < decoy_tests(mode, np.random.default_rng(0))[0].p <= 1


@pytest.mark.slow
def test_a_planted_component_is_recovered_and_the_count_models_refuse_it(small, small_counts):
    study, batch = tk.prepare(small_counts, small.samples, small.terms), Batch(np.arange(8) % 2)
    summary = tk.GenotypeSummary.of(study.counts)
    across = (batch.members[:, None] != batch.members)[np.triu_indices(8, 1)]
    planted = summary.squared_differences + 0.5 * across * summary.pair_weights
    data = replace(study, counts=replace(summary, squared_differences=planted))
    model = Model.of(data, Settings(model="gaussian"), others=(batch,))
    draws, converged = default_run(model, 0)
    found = model.posterior(draws)["batch"]
    assert converged and abs(found.mean() - 0.5) < 3 * found.std() < 0.5
    assert batch.description in model.likelihood.describe(100)
    with pytest.raises(tk.InputError, match="no place for batch"):
        _ = Model.of(study, Settings(), others=(batch,)).likelihood
