"""What was stored in format 4 opens, saves and goes on. Never regenerate those files."""

import json
import shutil
from pathlib import Path

import pytest
import xarray as xr

import terrakin as tk

SAVED = Path(__file__).with_name("saved_v4")


@pytest.mark.parametrize("name", ["compare", "run", "analyse", "locate", "explore"])
def test_each_result_opens_whole_and_saves_again(name, tmp_path):
    tk.load(SAVED / name).save(tmp_path)
    before, after = (json.loads((x / "summary.json").read_text()) for x in (SAVED / name, tmp_path))
    assert before["format_version"] == 4
    for key in before.keys() - {"summary", "format_version"}:
        assert after[key] == before[key], key


def test_the_first_look_keeps_its_table_for_conservation():
    found = tk.load(SAVED / "explore")
    assert found.conservation["in_core_set"].any() and "of the common alleles" in repr(found)


def test_the_predictions_keep_their_tables():
    assert len(tk.load(SAVED / "analyse").offset.offsets) == 12
    assert list(tk.load(SAVED / "locate").regions["level"]) == [0.5, 0.95]


@pytest.mark.parametrize("name", ["compare", "run"])
def test_each_checkpoint_goes_on_within_its_lineages(name, tmp_path):
    before = tk.load(SAVED / name).posterior
    after = tk.resume(shutil.copytree(SAVED / name, tmp_path / name), jobs=1, progress=False)
    assert after.n_lineages == 2 and after.posterior.sizes["draw"] == 2 * before.sizes["draw"]
    xr.testing.assert_allclose(after.posterior.isel(draw=slice(before.sizes["draw"])), before)
