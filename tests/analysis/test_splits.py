"""Effects by group and by range."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import terrakin as tk
from terrakin.landscape.distance import Split
from tests.landscape.builders import GRID, landscape, sheet

HEIGHT = [tk.column_term("height", unit="m")]
CASES = {
    "group": ({"by": {"height": "side"}}, {"height: east": 0.4, "height: west": 0.05}),
    "distance": ({"by": {"geographic": "side"}}, {"height": 0.1, "geographic: west": 3.0}),
    "range": ({"breaks": {"height": [1000]}}, {"height: below 1,000": 0.05, "height: above 1,000": 0.4}),
}


def simulated(folder, keywords, truth):
    rng = np.random.default_rng(0)
    sites = pd.DataFrame({"longitude": np.sort(rng.uniform(0, 5, 24)), "latitude": rng.uniform(0, 5, 24)})
    sites = sites.assign(height=rng.uniform(0, 2000, 24), side=np.repeat(["west", "east"], 12))
    return tk.simulate(
        folder, sites, HEIGHT, effects=truth, alpha_2=0.7, loci=500, individuals=10, **keywords
    )


@given(st.lists(st.floats(0, 10), min_size=3, max_size=8))
def test_the_parts_add_up_to_the_whole(values):
    values = np.array(values)
    apart = np.abs(values[:, None] - values)
    ranges = Split(("a", "b", "c"), values, None, (2.0, 7.0)).shares() * apart
    np.testing.assert_allclose(ranges.sum(axis=0), apart, atol=1e-12)
    np.testing.assert_allclose(ranges[1], np.abs(values.clip(2, 7)[:, None] - values.clip(2, 7)), atol=1e-12)
    assert (Split(("a", "b"), 1.0 * (values > 5), "side").shares().sum(axis=0) == 1).all()


@pytest.mark.parametrize(
    ("case", "model"),
    [*((case, "gaussian") for case in CASES), ("group", "binomial"), ("distance", "beta-binomial")],
)
def test_effects_are_recovered(case, model, tmp_path):
    keywords, truth = CASES[case]
    made = simulated(tmp_path, keywords, truth)
    counts = tk.read_counts(made.genotypes, made.samples)
    result = tk.fit(
        counts, made.samples, HEIGHT, model=model, chains=1, max_draws=150, jobs=1, progress=False, **keywords
    )
    logs = np.log(result.posterior["km_per_unit"].sel(term=list(truth)).to_numpy()[0] / list(truth.values()))
    assert (np.abs(logs.mean(axis=0)) < 3.5 * logs.std(axis=0)).all()
    assert list(result.effects["term"]) == (
        ["height"] * 2 if case != "distance" else ["height", *["geographic"] * 2]
    )


@pytest.mark.slow
def test_the_command_states_the_contrast_and_the_verdict(terrakin, tmp_path):
    made, out = simulated(tmp_path / "data", *CASES["range"]), tmp_path / "out"
    words = ["--column", "height", "--unit", "height=m", "--breaks", "height=1000", "--by", "Geographic=side"]
    status, printed = terrakin(
        "compare", made.genotypes, made.samples, *words, "--model", "gaussian", "--out", out
    )
    effects, comparison = (
        pd.read_csv(out / "effects.csv"),
        pd.read_csv(out / "comparison.csv").set_index("term"),
    )
    assert status == 0 and list(effects["part"]) == ["below 1,000", "above 1,000", "west", "east"]
    assert effects["ratio_to_first_part_low"][1] > 2 and effects["km_per_unit"][3] == 1
    assert re.search(
        r"height by range +supported .* above 1,000 is about [\d.]+ times that below 1,000", printed
    )
    assert effects["robust_low"][1] > effects["robust_high"][0]
    assert effects["robust_low"][2] <= 1 <= effects["robust_high"][2], "distance has one effect on both sides"
    assert comparison["supported"].to_dict() == {
        "height": True,
        "geographic by side": False,
        "height by range": True,
    }
    assert "The distance that height adds up to" in (out / "report.html").read_text()
    assert "curve_height" in {
        path.stem for path in tk.plots.save_plots(tk.load(out), tmp_path / "plots", format="svg")
    }


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"by": {"depth": "side"}}, "names the term 'depth'"),
        ({"by": {"height": "single"}}, "only one site is in b"),
        ({"by": {"height": "height"}}, "needs 2 to 8 groups"),
        ({"by": {"side": "side"}}, "cannot be told apart"),
        ({"breaks": {"height": "1,000"}}, "rising numbers"),
        ({"breaks": {"height": [5000]}}, "run from 0 to 1100"),
        ({"breaks": {"side": "auto"}}, "only the amounts"),
        ({"breaks": {"height": 500}, "by": {"height": "side"}}, "Keep one"),
    ],
)
def test_bad_splits_are_refused(keywords, cause):
    samples = sheet(GRID, height=100 * np.arange(12), side=list("ab" * 6), single=list("a" * 11 + "b"))
    with pytest.raises(tk.InputError, match=cause):
        landscape(samples, *HEIGHT, tk.category_term("side"), **keywords)


def test_automatic_breaks_are_round_thirds():
    (term,) = landscape(sheet(GRID, height=103.3 * np.arange(12)), *HEIGHT, breaks={"height": "auto"}).terms
    assert term.recipe["breaks"] == [380, 760]
