"""The long checks run outside CI, so these test what their published figures rest on."""

import importlib
import math
import pickle
from collections import Counter
from functools import partial
from types import SimpleNamespace

import cloudpickle
import pandas as pd
import pytest

import verification
from verification import harness, study
from verification.harness import Harness, share
from verification.study_tables import print_tables


def case(design, effect, **changes):
    """The outcome of a data set in which nothing was found."""
    estimate = {
        "converged": True,
        "draws": 200,
        "low": 0.1,
        "median": 0.2,
        "high": 0.5,
        "decoy_p": 0.01,
        "mantel_p": 0.5,
        "within": True,
    }
    evidence = {"gain": math.nan, "gain_se": math.nan, "log10": -1.0, "se": 0.1, "is_bound": False}
    return {"design": design, "effect": effect} | estimate | evidence | changes


def test_a_check_goes_on_after_a_failure_without_repeating_or_losing_a_case(tmp_path):
    cases, ran = Harness(tmp_path, jobs=1), []

    def work(value):
        ran.append(value)
        return {"inverse": 1 / value, "missing": math.nan}

    with pytest.raises(ZeroDivisionError):
        cases.run({"a": partial(work, 2), "b": partial(work, 0)})
    table = cases.run({"a": partial(work, 2), "b": partial(work, 4)})
    assert ran == [2, 0, 4]
    assert table["inverse"].to_dict() == {"a": 0.5, "b": 0.25}
    assert table["missing"].isna().all()


@pytest.mark.parametrize(
    "name", ["coverage", "defaults", "expansion", "microsatellites", "misfits", "models"]
)
def test_a_checks_cases_can_be_sent_to_workers(name):
    check = importlib.import_module(f"verification.{name}")
    cloudpickle.register_pickle_by_value(verification)
    try:
        assert pickle.loads(cloudpickle.dumps(check._one)).__name__ == "_one"
    finally:
        cloudpickle.unregister_pickle_by_value(verification)


def test_the_study_has_the_papers_data_sets():
    planned = {}

    def run(cases):
        planned.update(cases)
        return pd.DataFrame([case("binary", 0)])

    study.run(SimpleNamespace(run=run), SimpleNamespace(seed=1, model="binomial", every=1))
    designs = Counter(
        (design, study.EFFECTS[design][i]) for design, i, *_ in (c.args for c in planned.values())
    )
    expected = {("coalescent", 1): 40, ("coalescent", 5): 20, ("coalescent", 10): 20, ("coalescent", 15): 20}
    for design in ("continuous", "binary"):
        expected |= {(design, 0): 50} | {(design, tenths / 10): 10 for tenths in (2, 4, 6, 8, 10)}
    assert designs == expected


def test_one_data_set_runs_through_to_the_tables(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(harness, "Settings", partial(harness.Settings, max_draws=40))
    table = Harness(tmp_path, jobs=1).run(
        {"only": partial(study.analyse, "continuous", 54, 0, "binomial", n_loci=100)}
    )
    row = table.iloc[0]
    assert row["effect"] == 1
    assert 0 < row["low"] < row["median"] < row["high"]
    print_tables(table)
    assert f"| all | {share([False])} | 40 | 40 |" in capsys.readouterr().out


def test_the_tables_count_what_they_say(capsys):
    found = {"log10": 3.0, "gain": 30.0, "gain_se": 10.0}
    cases = [
        case("coalescent", 1, **found),
        case("coalescent", 1, **found | {"gain": 15.0, "mantel_p": 0.01}),
        case("coalescent", 1, mantel_p=0.05, converged=False, is_bound=True),
        case("coalescent", 5, **found),
        case("binary", 0.4, **found),
        case("continuous", 0.4, **found, decoy_p=0.2),
        case("binary", 1.0, low=0.2, median=0.6, high=0.8),
    ]
    print_tables(pd.DataFrame(cases))
    lines = capsys.readouterr().out.splitlines()
    assert f"| all | {share([1] * 6 + [0])} | 200 | 200 | 1 |" in lines
    assert f"| binary, an effect | 0.5 [0.96] | 0.3 [0.033] | -0.3 | {share([1, 0])} [94%] |" in lines
    assert f"| coalescent | {share([1, 0, 0])} | 1e+03 | {share([1, 1, 0])} [37.5%] |" in lines
    assert f"| binary | 0.4 | 0.2 (0.2 to 0.2) | {share([1])} | 1 | 0 |" in lines
    assert f"| continuous | 0.4 | 0.2 (0.2 to 0.2) | {share([0])} | 1 | 0 |" in lines


def test_shares_have_exact_binomial_intervals():
    # With no hit in n, the upper end solves (1 - p)^n = 0.025.
    assert share([False] * 40) == f"0/40 = 0.0% (0.0% to {1 - 0.025 ** (1 / 40):.1%})"
