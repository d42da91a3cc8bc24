"""terrakin replaces and deletes only the files that it wrote itself and that have not changed since."""

import json
import shutil
import tomllib

import numpy as np
import pandas as pd
import pytest

import terrakin as tk
from terrakin.analysis import unfinished
from tests.output.test_release_0_3 import copy_of

pytestmark = pytest.mark.filterwarnings("ignore::terrakin.TerrakinWarning")

# The names that some command writes or once claimed, and some that none does.
NAMES = (
    *tk.Analysis._FILES,
    *unfinished.FILES,
    *("analysis.toml", "checkpoint.npz", "counts.csv", "sizes.csv", "geographic.csv"),
    *("results.gpkg-wal", "ancestry.tif.aux.xml", "populations.csv.kept-1", "summary.json.kept-1"),
    *("notes.txt", "unfinished/draft.docx", "figures/mine.png", ".hidden"),
)
QUICK = ["--max-draws", 40, "--jobs", 1]


def contents(folder):
    return {path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def put(path, rng):
    """Write a file of the user's, or add to one that is there, and return what it then holds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("ab") as stream:
        stream.write(rng.bytes(16))
    return path.read_bytes()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_no_sequence_of_commands_loses_a_byte(seed, small, terrakin, tmp_path):
    rng, inputs = np.random.default_rng(seed), [small.genotypes, small.samples, "--out", tmp_path]
    inputs += ["--raster", f"elevation={small.terms[0].path}"]
    fitting = ["run", *inputs, "--model", "gaussian", *QUICK]
    # An analysis refuses a folder that holds another, so each sequence has one that it comes back to.
    main = [fitting, ["analyse", *inputs, *QUICK], ["explore", *inputs[:4]], ["lineages", *inputs]][seed]
    others = [["counts", *inputs[:4]], ["distances", *inputs[1:]], ["explore", *inputs[:4]], fitting]
    others += [[name, tmp_path, "--jobs", 1] for name in ("resume", "compare")]
    mine, statuses = {}, []
    for words in [main, *(others[i] for i in rng.choice(len(others), 3)), main]:
        for name in rng.choice(NAMES, 8):
            before = (tmp_path / name).read_bytes() if (tmp_path / name).exists() else None
            mine.pop(before, None)  # the user's own edit replaces it
            mine[put(tmp_path / name, rng)] = name
        is_forced = words is main or ("--out" in words and rng.random() < 0.7)
        statuses.append(terrakin(*words, *["--overwrite"] * is_forced)[0])
        assert not [mine[lost] for lost in mine.keys() - contents(tmp_path)], words
    assert statuses[0] in (0, 3) and set(statuses) <= {0, 2, 3}


@pytest.fixture
def compared(small, terrakin, tmp_path):
    """The folder of a run to which the user has added files, after `compare`, and what that printed."""
    words = [small.genotypes, small.samples, "--raster", f"elevation={small.terms[0].path}"]
    terrakin("run", *words, "--model", "gaussian", "--jobs", 1, "--out", tmp_path)
    for name in ("ancestry.csv", "resistance.tif", "comparison.csv"):
        (tmp_path / name).write_text(f"my {name}")
    return terrakin("compare", tmp_path, "--jobs", 1)


def test_comparing_a_run_keeps_the_users_files_and_is_recorded(compared, tmp_path):
    assert compared[0] == 0 and "comparison.csv.kept-1" in compared[1]
    assert {b"my ancestry.csv", b"my resistance.tif", b"my comparison.csv"} <= contents(tmp_path)
    assert tomllib.loads((tmp_path / "analysis.toml").read_text())["command"] == "compare"


def test_its_own_unchanged_files_are_replaced_without_a_trace(small, terrakin, tmp_path):
    words = ["explore", small.genotypes, small.samples, "--out", tmp_path, "--overwrite"]
    terrakin(*words)
    before = set(tmp_path.rglob("*"))
    assert terrakin(*words, "--rarefy", 4)[0] == 0 and set(tmp_path.rglob("*")) == before


def test_a_folder_called_unfinished_is_the_users(small, terrakin, tmp_path):
    (tmp_path / "unfinished").mkdir()
    (tmp_path / "unfinished" / "thesis.txt").write_text("draft")
    words = ["analyse", small.genotypes, small.samples, "--jobs", 1, "--out", tmp_path]
    status, printed = terrakin(*words)
    assert status == 2 and "--overwrite" in printed
    assert terrakin(*words, "--overwrite")[0] == 0
    assert [path.name for path in (tmp_path / "unfinished").iterdir()] == ["thesis.txt"]
    assert {"fst", "d_xy"} <= set(pd.read_csv(tmp_path / "pairs.csv"))


def test_an_unconverged_study_is_not_replaced_by_another_and_draws_more(small, terrakin, tmp_path):
    words = ["analyse", small.genotypes, small.samples, *QUICK, "--out", tmp_path]
    assert terrakin(*words)[0] == 3
    status, printed = terrakin(*words, "--min-minor-count", 30)
    assert status == 2 and "--overwrite" in printed
    terrakin("resume", tmp_path)
    assert tk.load(tmp_path).compare.posterior.sizes["draw"] == 80


def test_a_wrong_option_stops_a_whole_study(small, terrakin, tmp_path):
    status, printed = terrakin("analyse", small.genotypes, small.samples, "--lineages", 5, "--out", tmp_path)
    assert status == 2 and "--lineages 5 is too many for 8 sites" in printed


def test_the_files_of_an_earlier_release_are_kept_as_nothing_shows_them_unchanged(tmp_path):
    folder = copy_of("run", tmp_path / "run")
    shutil.copy(folder / "summary.json", tmp_path / "before.json")
    (folder / "populations.csv").write_text("edited")
    tk.resume(folder, jobs=1, progress=False)
    assert (folder / "populations.csv.kept-1").read_text() == "edited"
    assert (folder / "summary.json.kept-1").read_bytes() == (tmp_path / "before.json").read_bytes()
    assert json.loads((folder / "summary.json").read_text())
