import hashlib
import json
import shutil

import pandas as pd
import pytest

import terrakin as tk
from terrakin.analysis.storage import read_checkpoint
from tests.output.test_store import SAVED


@pytest.fixture(scope="module")
def saved(quick_result, tmp_path_factory):
    quick_result.save(folder := tmp_path_factory.mktemp("saved"))
    return folder


def test_summary_holds_the_outcome_and_its_provenance(saved, small):
    summary = json.loads((saved / "summary.json").read_text(), parse_constant=pytest.fail)
    assert [summary[key] for key in ("format_version", "converged", "n_populations", "n_loci")] == [
        4,
        False,
        8,
        120,
    ]
    assert "alpha_0" in summary["not_converged"]
    assert "terrakin resume" in summary["warnings"][0]
    assert summary["dropped"]["monomorphic"] == 0
    provenance = summary["provenance"]
    assert (provenance["seed"], provenance["settings"]["priors"]["alpha_0"]) == (0, "gamma(1, 1)")
    checksums = {source["name"]: source["sha256"] for source in provenance["inputs"]}
    assert checksums["genotypes.vcf"] == hashlib.sha256(small.genotypes.read_bytes()).hexdigest()
    assert {"samples.csv", "elevation.tif", "barrier.shp"} <= set(checksums)


def test_tables_have_the_promised_columns(saved):
    assert list(pd.read_csv(saved / "effects.csv"))[:7] == [
        "term",
        "unit",
        "km_per_unit",
        "km_per_unit_low",
        "km_per_unit_high",
        "ess",
        "r_hat",
    ]
    assert list(pd.read_csv(saved / "populations.csv"))[:7] == [
        "population",
        "longitude",
        "latitude",
        "n_samples",
        "F_k",
        "F_k_low",
        "F_k_high",
    ]


def test_draws_open_in_arviz(saved, quick_result):
    draws = pytest.importorskip("arviz").from_netcdf(saved / "posterior.nc").posterior
    for name, label in (("F_k", {"population": "site04"}), ("km_per_unit", {"term": "barrier"})):
        assert (draws[name].sel(label).to_numpy() == quick_result.posterior[name].sel(label).to_numpy()).all()


def test_overwrite_replaces_only_our_own_files(saved, quick_result, tmp_path):
    folder = shutil.copytree(saved, tmp_path / "out")
    (folder / "thesis.txt").write_text("mine")
    (folder / "effects.csv").write_text("old")
    (folder / "comparison.csv").write_text("of an earlier run")
    with pytest.raises(tk.OutputError, match="`overwrite=True`"):
        quick_result.save(folder)
    assert (folder / "effects.csv").read_text() == "old"
    quick_result.save(folder, overwrite=True)
    assert (folder / "thesis.txt").read_text() == "mine"
    assert (folder / "effects.csv").read_text() == (saved / "effects.csv").read_text()
    assert not (folder / "comparison.csv").exists()


def test_saving_a_loaded_result_keeps_its_own_checkpoint_and_no_other(saved, tmp_path):
    folder = shutil.copytree(saved, tmp_path / "out")
    tk.load(folder).save(folder, overwrite=True)
    assert read_checkpoint(folder).outcome == (40, False)
    tk.load(SAVED).save(folder, overwrite=True)
    assert not (folder / "checkpoint.npz").exists()


def test_a_users_file_under_one_of_our_names_is_kept(quick_result, tmp_path):
    (tmp_path / "report.html").write_text("mine")
    with pytest.warns(tk.TerrakinWarning, match="kept as report.html.kept-1"):
        quick_result.save(tmp_path, overwrite=True)
    assert (tmp_path / "report.html.kept-1").read_text() == "mine"


def test_an_input_is_never_replaced(small, small_counts, tmp_path):
    sheet = shutil.copy(small.samples, tmp_path / "populations.csv")
    with pytest.raises(tk.OutputError, match="is an input"):
        tk.fit(small_counts, sheet, jobs=1, out=tmp_path, overwrite=True, progress=False)
    assert sheet.read_bytes() == small.samples.read_bytes()
