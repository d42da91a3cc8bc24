"""The plugin, from its zip file, in real QGIS."""

import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import terrakin as tk
from tests.programs import qgis_python

pytestmark = pytest.mark.slow
COMMAND = Path(sys.executable).with_name("terrakin")


@pytest.fixture
def folder(tmp_path):
    shutil.copytree(tk.example_folder(), (folder := tmp_path / "données d'été") / "example")
    return folder


@pytest.fixture
def play(folder, terrakin):
    def run(scene):
        assert terrakin("qgis-plugin", "--out", folder / "plugin.zip")[0] == 0
        words = [
            Path(__file__).with_name("in_qgis.py"),
            folder / "plugin.zip",
            folder / "example",
            folder / "résultats 1",
        ]
        variables = {"PATH": f"{COMMAND.parent}:/usr/bin:/bin", "HOME": str(folder), "TERRAKIN": str(COMMAND)}
        done = subprocess.run(
            [qgis_python(), *words, scene],
            capture_output=True,
            text=True,
            timeout=600,
            env=os.environ | variables,
        )
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    return run


def test_a_run_gives_the_command_lines_numbers_and_a_styled_group(play, folder, terrakin):
    found, example = play("analysis"), folder / "example"
    assert found["run"]["ok"] and found["compare"]["outputs"]["CONVERGED"], found
    terms = [
        "--raster",
        f"elevation={example / 'elevation.tif'}",
        "--barrier",
        f"barrier={example / 'barrier.shp'}",
    ]
    terrakin(
        "compare",
        example / "genotypes.vcf",
        example / "samples.csv",
        *terms,
        "--model",
        "gaussian",
        "--out",
        folder / "own",
    )
    for name in ("effects.csv", "comparison.csv"):
        pd.testing.assert_frame_equal(*(pd.read_csv(folder / side / name) for side in ("own", "résultats 1")))
    log, fractions = found["run"]["log"], found["run"]["fractions"]
    assert shlex.split(log.splitlines()[0])[:3] == ["terrakin", "run", str(example / "genotypes.vcf")]
    assert "1,000 m of elevation acts like" in log and Path(found["run"]["outputs"]["REPORT"]).is_file()
    assert fractions == sorted(fractions) and len(fractions) > 5 and fractions[-1] == 100
    assert found["groups"] == ["terrakin: résultats 1"]
    styles = {"populations": "graduatedSymbol", "pairs": "graduatedSymbol", "barrier_barrier": "singleSymbol"}
    assert [(x["name"], x["renderer"]) for x in found["layers"][:3]] == list(styles.items())
    assert found["project"][:3] == found["layers"][:3] and "+proj=stere" in found["crs"]
    assert [x["name"] for x in found["project"][3:]] == ["shoreline", "elevation", "land"]
    assert found["project"][4] == {
        "name": "elevation",
        "valid": True,
        "visible": True,
        "renderer": "singlebandpseudocolor",
        "crs": "EPSG:4326",
    }


def test_rasters_load_too_and_no_convergence_is_a_warning(play):
    found = play("surface")
    assert (
        found["ok"]
        and not found["outputs"]["CONVERGED"]
        and "WARNING The run did not converge" in found["log"]
    )
    assert found["layers"][0]["name"] == "NOT_CONVERGED"
    assert [(x["renderer"], x["visible"]) for x in found["layers"][3:6]] == [
        ("singlebandpseudocolor", on) for on in (True, False, False)
    ]
    assert [x for x in found["project"] if x["name"] not in ("shoreline", "layer1", "land")] == found[
        "layers"
    ]
    assert len(found["project"]) == len(found["layers"]) + 3 and all(x["valid"] for x in found["project"])


def test_every_analysis_is_offered_and_the_whole_study_prints(play, folder):
    found = play("others")
    for name, layer in (
        ("explore", "individuals"),
        ("lineages", "populations"),
        ("migration", "habitat"),
        ("scan", "populations"),
        ("analyse", "barrier_barrier"),
    ):
        assert found[name]["ok"] and layer in found[name]["layers"], found[name]
    assert found["items"] == ["legend", "map", "scale bar"] and found["bar_km"] == pytest.approx(
        100, rel=0.02
    )
    assert (folder / "printed.pdf").stat().st_size > 20_000


def test_selections_and_filters_count(play):
    assert {name: x["outputs"].get("N_POPULATIONS", x["log"]) for name, x in play("subsets").items()} == {
        "selected": 10,
        "filtered": 20,
    }


def test_the_band_and_the_encoding_that_qgis_shows_count(play):
    found = play("as_shown")
    assert found["shown"]["ok"] and "fathom" in found["shown"]["log"], found
    assert found["chosen"]["ok"] and "fathom" not in found["chosen"]["log"], found


def test_cancel_stops_the_workers_and_leaves_a_run_that_resumes(play, folder):
    found = play("cancel")
    assert "Stopped. To go on" in found["stopped"]["log"] and found["left"] == []
    assert found["resumed"]["ok"] and tk.load(folder / "résultats 1").posterior.sizes["draw"] == 20


def test_bad_input_and_a_missing_command_are_explained(play):
    found = play("faults")
    causes = {"check": "elevation.tif", "run": "elevation.tif", "option": "--no-such-option"}
    for name, cause in (causes | {"missing": "pipx install", "old": "needs 0.4 or later"}).items():
        assert not found[name]["ok"] and cause in found[name]["log"].partition("ERROR")[2], found[name]
    assert found["chosen"]["outputs"]["N_LOCI"] == found["remembered"]["outputs"]["N_LOCI"] == 800


def test_a_long_run_shows_its_preview_while_it_goes_on(play):
    found = play("preview")
    assert found["group"] == "terrakin: résultats 1 (preview)"
    assert {"populations", "PREVIEW"} <= {x["name"] for x in found["layers"] if x["valid"] and x["visible"]}
    assert "PREVIEW from the Gaussian model" in found["log"] and "Stopped. To go on" in found["log"]
