"""What Windows, its shares and macOS do differently, as far as it can be played here."""

import shutil
import sys
from pathlib import Path

import pytest

import terrakin as tk
from terrakin.errors import InputError, OutputError
from terrakin.presentation.geopackage import styled_layers
from terrakin.runtime.files import claim
from tests.genotypes.files import WRITERS, random_dosages, sheet


@pytest.fixture(scope="module")
def saved(quick_result, tmp_path_factory):
    quick_result.save(folder := tmp_path_factory.mktemp("saved"))
    return folder


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if not path.name.startswith(".")}


def test_a_file_manager_s_own_files_leave_a_folder_empty(tmp_path):
    for name in (".DS_Store", "Thumbs.db", "desktop.ini"):
        (tmp_path / name).touch()
    with claim(tmp_path, ["a.csv"], overwrite=False):
        (tmp_path / "a.csv").touch()
    with pytest.raises(OutputError, match=r"already holds a\.csv\. "), claim(tmp_path, [], overwrite=False):
        pass


@pytest.mark.skipif(sys.platform == "win32", reason="it imitates a share with names that Windows forbids")
def test_a_path_that_starts_like_a_share_opens(saved, tmp_path):
    shutil.copy(saved / "results.gpkg", odd := tmp_path / "50% a?b#c.gpkg")
    assert styled_layers(Path(f"/{odd}")) == styled_layers(saved / "results.gpkg") != []


def test_a_geopackage_that_is_held_open_stops_a_run_before_anything_changes(
    saved, small, small_counts, quick_result, monkeypatch
):
    before, rename = contents(saved), Path.rename

    def as_on_windows(path, target):
        if path.name == "results.gpkg":
            raise PermissionError(13, "The file is being used by another process")
        return rename(path, target)

    monkeypatch.setattr(Path, "rename", as_on_windows)
    attempts = (
        lambda: tk.fit(small_counts, small.samples, out=saved, overwrite=True, jobs=1, progress=False),
        lambda: quick_result.save(saved, overwrite=True),
        lambda: tk.resume(saved, jobs=1, progress=False),
    )
    for attempt in attempts:
        with pytest.raises(OutputError, match=r"results\.gpkg.*open in QGIS"):
            attempt()
        assert contents(saved) == before


def test_without_pgenlib_the_message_gives_the_way_on(tmp_path, monkeypatch):
    ids = ["a", "b", "c"]
    path = WRITERS["pgen"](tmp_path, ids, random_dosages(0, 9, 3))
    monkeypatch.setitem(sys.modules, "pgenlib", None)
    with pytest.raises(InputError, match=r"needs the package pgenlib.*plink2 --pfile"):
        tk.read_counts(path, sheet(ids))
