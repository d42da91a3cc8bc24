import dataclasses
import json
import shutil
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from geopandas.testing import assert_geodataframe_equal
from hypothesis import given
from hypothesis import strategies as st

import terrakin as tk
from terrakin.analysis import storage
from terrakin.analysis.storage import read_archive, read_checkpoint, write_archive
from terrakin.assembly import Model
from terrakin.counts.sampler.advance import N_STATS
from terrakin.counts.sampler.chain import Chain

# Written by the first release. Never regenerate it: add a folder beside it for each new format.
SAVED = Path(__file__).with_name("saved_v1")
# Format 2: a Gaussian comparison that stopped early. Never regenerate it either.
SAVED_V2 = Path(__file__).with_name("saved_v2")
# And the checkpoint of a beta-binomial chain that has a surrogate.
SAVED_V2_COUNTS = Path(__file__).with_name("saved_v2_counts")
# Format 3: a Gaussian comparison of single haploids that stopped early. Never regenerate it either.
SAVED_V3 = Path(__file__).with_name("saved_v3")


def assert_same(first, second):
    assert type(first) is type(second)
    if isinstance(first, gpd.GeoDataFrame):
        assert_geodataframe_equal(first, second)
    elif isinstance(first, pd.DataFrame):
        pd.testing.assert_frame_equal(first, second, check_exact=True)
    elif isinstance(first, pd.Series):
        pd.testing.assert_series_equal(first, second, check_exact=True)
    elif isinstance(first, xr.Dataset):
        xr.testing.assert_identical(first, second)
    elif isinstance(first, np.ndarray):
        np.testing.assert_array_equal(first, second, strict=True)
    elif dataclasses.is_dataclass(first):
        for field in dataclasses.fields(first):
            if not field.name.startswith("_"):
                assert_same(getattr(first, field.name), getattr(second, field.name))
    elif isinstance(first, tuple):
        for pair in zip(first, second, strict=True):
            assert_same(*pair)
    else:
        assert first == second


def test_load_restores_the_whole_result_without_the_inputs(quick_fit, tmp_path):
    made = tk.simulate(tmp_path / "in", populations=6, loci=60)
    sheet = pd.read_csv(made.samples).assign(code="007", 名前="=x")
    sheet["note"] = sheet["population"].map({"site01": "NA"})
    result = quick_fit(
        tk.read_counts(made.genotypes, sheet), sheet, made.terms, chains=1, out=tmp_path / "out"
    )
    shutil.rmtree(tmp_path / "in")
    assert_same(tk.load(tmp_path / "out"), result)


@given(
    st.lists(
        st.tuples(
            st.none() | st.text(st.characters(codec="utf-8")),
            st.floats(),
            st.none() | st.integers(0, 2**62),
            st.booleans(),
        ),
        min_size=1,
    )
)
def test_any_table_survives(tmp_path_factory, rows):
    text, number, count, flag = zip(*rows, strict=True)
    table = pd.DataFrame({"text": text, "number": number, "count": pd.array(count, "Int64"), "flag": flag})
    path = tmp_path_factory.getbasetemp() / "table.npz"
    write_archive(path, {"table": table}, compress=False)
    assert_same(read_archive(path)["table"], table)


@pytest.mark.slow
def test_a_run_saved_by_the_first_release_opens_and_goes_on(tmp_path):
    result, summary = tk.load(SAVED), json.loads((SAVED / "summary.json").read_text())
    assert result.parameters["median"].to_dict() == {
        k: row["median"] for k, row in summary["parameters"].items()
    }
    assert result.posterior["alpha_0"].median() == summary["parameters"]["alpha_0"]["median"]
    assert list(result.comparison["verdict"]) == [row["verdict"] for row in summary["comparison"]]
    assert result.study.terms[0].backdrop.values.ndim == 2
    assert list(result.study.terms[1].geometry.geom_type) == ["LineString"]
    result.save(tmp_path / "again")
    assert_same(tk.load(tmp_path / "again"), result)

    shutil.copytree(SAVED, tmp_path / "copy")
    longer = tk.resume(tmp_path / "copy", jobs=1, progress=False)
    assert longer.posterior.sizes["draw"] == 2 * summary["n_draws"]
    xr.testing.assert_allclose(
        longer.posterior.isel(draw=slice(summary["n_draws"])), result.posterior, rtol=1e-12
    )
    assert longer.comparison is not None


def test_a_run_saved_in_format_3_opens_and_goes_on(tmp_path):
    result, summary = tk.load(SAVED_V3), json.loads((SAVED_V3 / "summary.json").read_text())
    assert (summary["format_version"], result.explained_by_model) == (3, summary["explained_by_model"])
    assert list(result.effects["robust_high"]) == [row["robust_high"] for row in summary["effects"]]
    assert "sampling_noise" in result.posterior and result.study.counts.missing
    shutil.copytree(SAVED_V3, tmp_path / "copy")
    longer = tk.resume(tmp_path / "copy", jobs=1, progress=False)
    assert longer.posterior.sizes["draw"] == 2 * summary["n_draws"]
    xr.testing.assert_allclose(longer.posterior.isel(draw=slice(summary["n_draws"])), result.posterior)


def test_haploids_saved_in_format_2_go_on_in_their_own_model_with_a_warning(tmp_path):
    shutil.copytree(SAVED_V2.with_name("saved_v2_haploids"), tmp_path / "copy")
    drawn = len(read_checkpoint(tmp_path / "copy").histories[0].draws)
    result = tk.resume(tmp_path / "copy", jobs=1, progress=False)
    assert result.posterior.sizes["draw"] == 2 * drawn and "sampling_noise" not in result.posterior
    assert any("Run these data again" in note.text for note in result.notes)
    assert not tk.load(tmp_path / "copy").settings.sampling_noise
    assert "sampling_noise" in tk.fit_mode(result.study).parameters


def test_a_run_saved_in_format_2_opens_and_goes_on(tmp_path):
    result, summary = tk.load(SAVED_V2), json.loads((SAVED_V2 / "summary.json").read_text())
    assert (summary["format_version"], result.settings.model) == (2, "gaussian")
    assert list(result.effects["decoy_p"]) == [row["decoy_p"] for row in summary["effects"]]
    assert list(result.comparison["verdict"]) == [row["verdict"] for row in summary["comparison"]]
    assert result.decoys["score"].shape == (2, 1000)
    result.save(tmp_path / "again")
    assert_same(tk.load(tmp_path / "again"), result)

    shutil.copytree(SAVED_V2, tmp_path / "copy")
    longer = tk.resume(tmp_path / "copy", jobs=1, progress=False)
    assert longer.posterior.sizes["draw"] == 2 * summary["n_draws"]
    xr.testing.assert_allclose(longer.posterior.isel(draw=slice(summary["n_draws"])), result.posterior)
    np.testing.assert_allclose(
        longer.effects["gaussian_km_per_unit"], result.effects["gaussian_km_per_unit"], rtol=0.02
    )


def test_a_chain_of_format_2_resumes_with_its_draws_and_its_surrogate(tmp_path):
    (before,) = read_checkpoint(shutil.copytree(SAVED_V2_COUNTS, tmp_path / "copy")).histories
    tk.resume(tmp_path / "copy", max_draws=80, jobs=1, progress=False)
    (after,) = read_checkpoint(tmp_path / "copy").histories
    np.testing.assert_array_equal(after.draws[:20], before.draws)
    assert after.state["surrogate"] and np.mean(after.draws[20:], axis=0)[-2] > 0.5


@pytest.mark.parametrize("folder", [SAVED, SAVED_V2_COUNTS])
def test_a_saved_chain_still_means_the_same_parameters(folder):
    run = read_checkpoint(folder)
    for history in run.histories:
        chain = Chain.from_state(Model.of(run.study, run.settings).likelihood.problem, history.state)
        np.testing.assert_allclose(
            chain.point.omega.parameters.to_row(), history.draws[-1][:-N_STATS], rtol=1e-12
        )


def test_damaged_newer_and_pickled_files_are_refused(tmp_path, monkeypatch):
    with pytest.raises(tk.InputError, match="holds no terrakin result"):
        tk.load(tmp_path)
    whole, path = (SAVED / "result.npz").read_bytes(), tmp_path / "result.npz"
    for content in (b"", whole[:-100], whole[:500] + bytes(50) + whole[550:]):
        path.write_bytes(content)
        with pytest.raises(tk.InputError, match="damaged"):
            tk.load(tmp_path)
    np.savez(path, index=np.array([{}], object))
    with pytest.raises(tk.InputError, match="pickle"):
        tk.load(tmp_path)
    path.write_bytes(whole)
    monkeypatch.setattr(storage, "FORMAT_VERSION", 0)
    with pytest.raises(tk.InputError, match="Upgrade terrakin"):
        tk.load(tmp_path)


def test_what_could_not_be_read_back_is_not_stored(tmp_path):
    with pytest.raises(tk.OutputError, match="cannot hold a Gamma"):
        write_archive(tmp_path / "x.npz", {"prior": tk.Gamma(1, 1)}, compress=False)
    dates = pd.DataFrame({"when": pd.to_datetime(["2020-01-02", None]), "what": "a"})
    write_archive(tmp_path / "x.npz", {"table": dates}, compress=False)
    assert_same(read_archive(tmp_path / "x.npz")["table"], dates)
