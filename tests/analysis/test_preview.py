"""A long run of a count model first writes the Gaussian model's answer."""

import json
from pathlib import Path

import pandas as pd
import pytest

import terrakin as tk
from terrakin.analysis import preview
from terrakin.runtime.notes import Interim, listening

pytestmark = pytest.mark.filterwarnings("ignore::terrakin.TerrakinWarning")


@pytest.fixture
def every_run_is_long(monkeypatch):
    monkeypatch.setattr(preview, "WORTH_A_PREVIEW", 0)


@pytest.fixture
def fit(small, small_counts, tmp_path):
    def run(**options):
        defaults = {"chains": 2, "max_draws": 20, "jobs": 1, "progress": False, "out": tmp_path}
        return tk.fit(small_counts, small.samples, small.terms, **defaults | options)

    return run


def test_it_is_the_gaussian_answer_with_verdicts_and_changes_nothing_in_the_run(
    every_run_is_long, fit, tmp_path
):
    exact, shown = fit(), tk.load(tmp_path / "preview")
    gaussian = tk.compare(fit(model="gaussian", out=None, max_draws=2_000), progress=False)
    pd.testing.assert_frame_equal(shown.effects, gaussian.effects)
    pd.testing.assert_frame_equal(shown.comparison, gaussian.comparison)
    assert str(shown).startswith("PREVIEW") and "PREVIEW" not in str(exact)
    assert "Preview: what isolates" in (tmp_path / "preview" / "report.html").read_text("utf-8")
    assert "PREVIEW" in (tmp_path / "preview" / "results.qgs").read_text("utf-8")
    plain = fit(out=None)
    assert exact.effects.equals(plain.effects) and exact.notes == plain.notes


def test_stopping_at_the_preview_loses_nothing(every_run_is_long, fit, tmp_path):
    def stop(event):
        if isinstance(event, Interim):
            raise KeyboardInterrupt

    with listening(stop), pytest.raises(KeyboardInterrupt):
        fit()
    assert (tmp_path / "preview" / "results.gpkg").is_file() and not (tmp_path / "summary.json").exists()
    with listening(stop):  # a second preview would stop this too
        resumed = tk.resume(tmp_path, jobs=1, progress=False)
    assert resumed.posterior.identical(fit(out=None).posterior)


@pytest.mark.slow
def test_a_later_run_clears_it_but_keeps_the_users_files(every_run_is_long, fit, tmp_path):
    fit()
    (mine := tmp_path / "preview" / "notes.txt").write_text("mine")
    fit(model="gaussian", overwrite=True)
    assert [x for x in mine.parent.iterdir() if not x.name.startswith(".")] == [mine]


def test_a_file_in_its_place_only_costs_the_preview(every_run_is_long, fit, tmp_path):
    (tmp_path / "preview").write_text("mine")
    fit(overwrite=True)
    assert (tmp_path / "preview").read_text() == "mine" and (tmp_path / "summary.json").is_file()


def test_a_short_run_has_none(fit, tmp_path):
    fit()
    assert not (tmp_path / "preview").exists()


def test_a_program_is_told_its_layers_before_any_sampling(every_run_is_long, small, terrakin, tmp_path):
    words = ("--chains", 2, "--max-draws", 20, "--jobs", 1, "--progress", "json", "--out", tmp_path)
    text = terrakin("run", small.genotypes, small.samples, *words)[1]
    events = [json.loads(line) for line in text.splitlines() if line.startswith("{")]
    stages = [event["stage"] for event in events]
    assert stages.index("preview") < stages.index("sampling")
    shown = events[stages.index("preview")]
    assert shown["fraction"] < 0.5 and "You lose nothing by stopping" in shown["text"]
    assert Path(shown["layers"][0]["source"].partition("|")[0]) == tmp_path / "preview" / "results.gpkg"
