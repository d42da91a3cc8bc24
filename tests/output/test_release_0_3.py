"""What release 0.3 stored for each analysis opens, saves and goes on. Never regenerate those files."""

import json
import shutil
from pathlib import Path

import pytest
import xarray as xr

import terrakin as tk
from terrakin.analysis.storage import read_archive
from tests.output.test_store import assert_same

SAVED = Path(__file__).with_name("saved_v3_release")
RUNS = ("run", "compare", "learned", "two_lineages")


def copy_of(name, folder):
    """A folder as release 0.3 left it. Its hidden list of file names is stored as names.txt."""
    shutil.copytree(SAVED / name, folder)
    if (folder / "names.txt").exists():
        (folder / "names.txt").rename(folder / ".terrakin.files")
    return folder


@pytest.mark.parametrize("name", [*RUNS, "explore", "lineages", "migration", "scan", "analyse"])
def test_each_result_opens_whole_and_saves_again(name, tmp_path):
    found, before = tk.load(SAVED / name), json.loads((SAVED / name / "summary.json").read_text())
    found.save(tmp_path)
    after = json.loads((tmp_path / "summary.json").read_text())
    after = json.loads(json.dumps(after).replace('"format_version": 4', '"format_version": 3'))
    for key in before.keys() - {"summary"}:
        assert after[key] == before[key], key
    again = tk.load(tmp_path)
    for part in ("explore", "lineages", "migration", "compare", "scan") if name == "analyse" else [None]:
        first, second = (getattr(x, part) if part else x for x in (found, again))
        assert_same(first.populations, second.populations)


@pytest.mark.parametrize("name", RUNS)
def test_each_checkpoint_goes_on_from_its_draws(name, tmp_path):
    before = tk.load(SAVED / name).posterior
    after = tk.resume(copy_of(name, tmp_path / name), jobs=1, progress=False).posterior
    assert after.sizes["draw"] == 2 * before.sizes["draw"]
    xr.testing.assert_allclose(after.isel(draw=slice(before.sizes["draw"])), before)


def test_the_parts_of_an_unfinished_study_open():
    whole = tk.load(SAVED / "analyse")
    for name in ("explore", "lineages", "compare", "scan"):
        part = read_archive(SAVED / "analyse" / "unfinished" / f"{name}.npz")["part"]
        assert_same(part["populations"], getattr(whole, name).populations)


def test_estimates_that_ignored_lineages_say_so_and_go_on_as_they_were(tmp_path):
    before = tk.load(SAVED / "two_lineages")
    after = tk.resume(copy_of("two_lineages", tmp_path / "copy"), jobs=1, progress=False)
    for result in (before, after, tk.load(tmp_path / "copy")):
        assert result.n_lineages == 2 and "run these data again" in repr(result)
    assert after.effects["km_per_unit"].equals(after.effects["km_per_unit_one_lineage"])
    assert "run these data again" not in repr(tk.fit(before.study, model="gaussian", jobs=1, progress=False))
