"""The command, its folder and its plots."""

import json
import shutil
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pytest
from matplotlib.figure import Figure

import terrakin as tk
from terrakin.errors import InputError, OutputError
from tests.exploration.studies import cline, explore
from tests.genotypes.files import WRITERS, quietly
from tests.programs import render_in_qgis

pytestmark = quietly
HOSTILE = "=<b>$x$</b>"


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder, (dosages, _, sheet) = tmp_path_factory.mktemp("explore"), cline(0)
    dosages[:, 2] = dosages[:, 90]
    sheet["population"] = sheet["population"].replace("p0", HOSTILE)
    sheet.assign(H_e=1, missing="no").to_csv(folder / "s.csv", index=False)
    return WRITERS["vcf"](folder, list(sheet["sample"]), dosages), folder / "s.csv"


@pytest.fixture(scope="module")
def saved(inputs):
    return tk.explore(*inputs, out=inputs[1].parent / "out", progress=False), inputs[1].parent / "out"


def test_the_command_writes_the_promised_files(terrakin, inputs, tmp_path):
    status, printed = terrakin("explore", *inputs, "--out", tmp_path, "--rarefy", 6)
    assert (
        status == 0
        and "They include 1 pair of duplicates" in printed
        and "--drop-relatives duplicates" in printed
    )
    individuals, relatives, sites = (
        pd.read_csv(tmp_path / f"{x}.csv") for x in ("individuals", "relatives", "populations")
    )
    assert {"sample", "population", "missing", "heterozygosity", "PC1", "PC10", "flag"} <= set(individuals)
    assert relatives.loc[0, ["sample_1", "sample_2", "kinship", "relation"]].tolist() == [
        "s2",
        "s90",
        0.5,
        "duplicate",
    ]
    assert (
        sites[["missing", "H_o", "H_e", "F_IS", "allelic_richness", "private_alleles"]].notna().all(axis=None)
    )
    assert (sites["H_e"] < 0.5).all() and (sites["H_e_2"] == 1).all()
    assert json.loads((tmp_path / "summary.json").read_text())["rarefied_to"] == 6
    assert (
        "<b>$x$" not in (tmp_path / "report.html").read_text()
        and f"\n{HOSTILE}" not in (tmp_path / "fst.csv").read_text()
    )
    assert gpd.read_file(tmp_path / "results.gpkg", layer="genetic_homes")["genetic_home"].tolist() == ["p11"]


def test_qgis_styles_every_layer(saved, tmp_path):
    styles = render_in_qgis(saved[1] / "results.gpkg", tmp_path / "map.png")["layers"]
    assert len(styles["individuals"]["colours"]) == 96 and len(set(styles["populations"]["colours"])) > 2
    assert {name: x["renderer"] for name, x in styles.items()} == {
        "populations": "graduatedSymbol",
        "individuals": "graduatedSymbol",
        "suspects": "singleSymbol",
        "genetic_homes": "singleSymbol",
        "land": "singleSymbol",
        "relatives": "categorizedSymbol",
    }


def test_it_opens_as_it_was_saved(saved):
    found, loaded = saved[0], tk.load(saved[1])
    for name in ("populations", "individuals", "relatives", "fst", "d_xy", "distances"):
        pd.testing.assert_frame_equal(getattr(found, name), getattr(loaded, name))
    assert (repr(loaded), loaded.notes) == (repr(found), found.notes)


def test_the_stored_first_look_of_format_3_opens_and_saves(tmp_path):
    found = tk.load(Path(__file__).parent / "saved_v3")
    assert found.relatives["relation"].tolist() == ["duplicate"] and len(found.individuals) == 24
    found.save(tmp_path)
    assert len(pd.read_csv(tmp_path / "pairs.csv")) == 15


def test_analyses_keep_to_their_own_folders(saved, quick_result, terrakin, tmp_path):
    quick_result.save(tmp_path)
    with pytest.raises(OutputError, match="holds the results of a run"):
        saved[0].save(tmp_path, overwrite=True)
    with pytest.raises(OutputError, match="terrakin explore"):
        quick_result.save(saved[1], overwrite=True)
    status, printed = terrakin("compare", shutil.copytree(saved[1], tmp_path / "copy"))
    assert status == 2 and "terrakin explore" in printed


@pytest.mark.parametrize(("n_sites", "size", "ploidy"), [(1, 6, 2), (2, 1, 2), (1, 1, 2), (5, 1, 1)])
def test_the_smallest_studies_are_written(tmp_path, n_sites, size, ploidy):
    dosages, _, sheet = cline(1, n_sites, size, 50)
    found = explore(dosages // (3 - ploidy), sheet, ploidy, out=tmp_path)
    assert len(pd.read_csv(tmp_path / "individuals.csv")) == n_sites * size and len(found.fst) == n_sites


def test_bad_options_are_named(terrakin, inputs, saved, tmp_path):
    for option, value, cause in (("--max-loci", 9, "reads every locus"), ("--rarefy", 1, "from 2 up")):
        status, printed = terrakin("explore", *inputs, "--out", tmp_path, option, value)
        assert status == 2 and cause in printed
    with pytest.raises(InputError, match="not 'PC1' and 'PC11'"):
        tk.plots.plot_pca(saved[0], "PC1", "PC11", ax=Figure().add_subplot())


def test_the_plots_show_the_tables(saved):
    found = saved[0]
    points = tk.plots.plot_pca(found, "PC2", "PC1", ax=Figure().add_subplot()).collections[0].get_offsets()
    assert points.tolist() == found.individuals[["PC2", "PC1"]].to_numpy().tolist()
    colours = tk.plots.plot_diversity(found, "F_IS", ax=Figure().add_subplot()).collections[-1].get_array()
    assert colours.tolist() == sorted(found.populations["F_IS"])
    assert tk.plots.plot_isolation(found, ax=Figure().add_subplot()).lines[
        0
    ].get_ydata().max() == found.fst.max(axis=None)
