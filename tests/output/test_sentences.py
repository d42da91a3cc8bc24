from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from terrakin.landscape.distance import Distance
from terrakin.presentation.findings import findings, summary_lines
from terrakin.presentation.sentences import describe_fit, effect_step
from terrakin.text.numbers import number
from tests.output.synthetic import make_result


def describe_effects(result):
    return [text for finding in findings(result) for text in finding.effects]


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (12_345.6, "12,300"),
        (999.7, "1,000"),
        (0.06041, "0.0604"),
        (-2.5, "-2.50"),
        (0, "0"),
        (1.234e-7, "1.23e-07"),
        (np.nan, "n/a"),
    ],
)
def test_number(value, text):
    assert number(value) == text


def test_each_kind_of_term_has_its_own_words_and_step():
    assert [sentence.split(" (")[0] for sentence in describe_effects(make_result(terms=5))] == [
        "Crossing ridge acts like 1,230 km of distance",
        "1,000 m of elevation acts like 150 km of distance",
        "Being in different regions of biome acts like 80.0 km of distance",
        "A difference in soil acts like 12.0 km of distance",
        "1,000 cost-km of walk acts like 400 km of distance",
    ]


def test_the_interval_is_scaled_by_the_same_step():
    result = make_result()
    effects = result.effects.assign(robust_low=[10_210, 0.1], robust_high=[15_040, 2.0])
    ridge, elevation = describe_effects(replace(result, effects=effects))
    assert ridge.endswith("(95%: 10,200 to 15,000)")
    assert elevation.endswith("(95%: 100 to 2,000)")


@pytest.mark.parametrize(
    ("values", "unit", "expected"),
    [
        ([0, 0.01, 0.02], "unit", (0.01, "0.01 units of x")),
        ([0, 1, 2], "unit", (1, "1 unit of x")),
        ([0, 600, 610], "mm", (100, "100 mm of x")),
        ([0, 10, 20], "year", (10, "10 years of x")),
        ([0, 1, 1], "unit", (1, "A difference in x")),
    ],
)
def test_the_step_is_round_and_within_the_data(values, unit, expected):
    matrix = pd.DataFrame(np.abs(np.subtract.outer(values, values)))
    assert effect_step(Distance("x", "column", unit, matrix)) == expected


def test_replaced_distance_and_euclidean_covariance_are_worded_truly():
    lines = summary_lines(make_result(replaced_distance=True, covariance="euclidean"))
    assert "Crossing ridge on its own acts like 1,230 cost-km of walk distance" in lines[1]
    assert any("do not add up" in line for line in lines)


def test_a_result_without_decoys_claims_nothing():
    plain, compared = summary_lines(make_result()), summary_lines(make_result(comparison=True))
    assert all("not tested against decoys" in line and "95% given the model" in line for line in plain[1:3])
    assert "terrakin compare" in plain[3]
    assert plain[4].startswith("Highest F_k: Site 1 (0.060), Site 2 (0.034), ")
    assert "those of release 0.1" in compared[3] and "The data support overdispersion." in compared


def test_summary_of_an_unconverged_binomial_run_with_no_terms():
    lines = summary_lines(make_result(terms=0, model="binomial", converged=False))
    assert [line.split()[0] for line in lines] == ["NOT", "No"]


def test_the_fit_is_stated_for_distance_and_for_the_whole_model():
    result = replace(make_result(), explained_by_distance=0.164, explained_by_model=0.3)
    assert "distance alone explains 16%" in describe_fit(result) and "rises to 30%" in describe_fit(result)
