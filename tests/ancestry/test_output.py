"""The command `lineages`, its folder and its plots."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
from matplotlib.figure import Figure
from PIL import Image
from rasterio.warp import transform

import terrakin as tk
from terrakin.presentation.symbols import LINEAGES
from tests.ancestry.studies import admixed
from tests.genotypes.files import quietly
from tests.programs import render_in_qgis

pytestmark = quietly
HOSTILE = "=<b>$x$</b>"


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """Its sites lie across the antimeridian."""
    folder, (counts, sheet, _) = tmp_path_factory.mktemp("lineages"), admixed(0, size=16)
    names = [HOSTILE, *counts.populations[1:]]
    places = {"longitude": (sheet["x_km"] / 100 + 357.5) % 360 - 180, "latitude": sheet["y_km"] / 100 - 20}
    pd.DataFrame({"population": names, "lineage": "mine"} | places).to_csv(folder / "s.csv", index=False)
    for name, values in (("c", counts.allele_counts), ("n", counts.sample_sizes)):
        pd.DataFrame(values, pd.Index(names, name="population")).add_prefix("L").to_csv(
            folder / f"{name}.csv"
        )
    counts = tk.read_counts(folder / "c.csv", folder / "s.csv", sizes=folder / "n.csv")
    return tk.lineages(counts, folder / "s.csv", out=folder / "out", progress=False), folder


def test_the_command_writes_what_the_verb_gives(saved, terrakin, tmp_path):
    found, folder = saved
    status, printed = terrakin(
        "lineages", folder / "c.csv", folder / "s.csv", "--sizes", folder / "n.csv", "--out", tmp_path
    )
    table = pd.read_csv(tmp_path / "ancestry.csv")
    assert status == 0 and "2 lineages" in printed and list(table) == ["population", "lineage_1", "lineage_2"]
    assert table["lineage_1"].to_numpy() == pytest.approx(found.ancestry["lineage_1"], abs=1e-3)
    assert json.loads((tmp_path / "summary.json").read_text())["n_lineages"] == 2
    assert "<b>$x$" not in (tmp_path / "report.html").read_text() and f"'{HOSTILE}" in list(
        table["population"]
    )
    assert (pd.read_csv(tmp_path / "populations.csv")["lineage_2"] == "mine").all()


def test_the_raster_has_each_sites_shares_and_fades_away(saved):
    found, folder = saved
    with rasterio.open(folder / "out" / "ancestry.tif") as raster:
        places = zip(
            *transform(
                "EPSG:4326", raster.crs, found.populations["longitude"], found.populations["latitude"]
            ),
            strict=True,
        )
        at_sites, opacity = np.array(list(raster.sample(places))), raster.read(4)
    assert np.abs(at_sites[:, 0] - found.ancestry["lineage_1"]).mean() < 0.03
    assert np.isnan(opacity[[0, -1]]).all() and np.nanmin(opacity) < 10 < 100 < np.nanmax(opacity)


def test_qgis_draws_the_pies(saved, tmp_path):
    render_in_qgis(saved[1] / "out" / "results.gpkg", tmp_path / "map.png")
    pixels = np.asarray(Image.open(tmp_path / "map.png").convert("RGB"))[:, :1000]
    assert all((pixels == list(bytes.fromhex(colour[1:]))).all(axis=2).sum() > 500 for colour in LINEAGES[:2])


def test_it_opens_as_it_was_saved(saved):
    found, loaded = saved[0], tk.load(saved[1] / "out")
    for name in ("ancestry", "intervals", "evidence", "populations"):
        pd.testing.assert_frame_equal(getattr(found, name), getattr(loaded, name))
    assert (repr(loaded), loaded.notes) == (repr(found), found.notes)


def test_the_stored_lineages_of_format_3_open_and_save(tmp_path):
    found = tk.load(Path(__file__).parent / "saved_v3")
    found.save(tmp_path)
    assert found.n_lineages == 2 and len(pd.read_csv(tmp_path / "ancestry_intervals.csv")) == 24


@pytest.mark.parametrize("size", [3, 9])
def test_one_lineage_is_written_with_no_raster(size, tmp_path):
    found = tk.lineages(*admixed(0, 1, size)[:2], out=tmp_path, progress=False)
    assert repr(found).startswith("One lineage" if size > 3 else "There are too few sites")
    assert not (tmp_path / "ancestry.tif").exists()
    assert (pd.read_csv(tmp_path / "ancestry.csv")["lineage_1"] == 1).all()


def test_the_bars_show_the_shares(saved, quick_result):
    found = saved[0]
    heights = tk.plots.plot_ancestry(found, ax=Figure().add_subplot()).patches[0].get_data().values
    assert heights.tolist() == sorted(found.ancestry["lineage_1"], reverse=True)
    with pytest.raises(tk.InputError, match="one lineage"):
        tk.plots.plot_ancestry_map(quick_result, ax=Figure().add_subplot())
