"""The commands on the third-party data, as it was saved."""

import shlex

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import terrakin as tk

HGDP = "hgdp/hgdp.vcf.gz hgdp/samples.csv"


@pytest.fixture(autouse=True)
def _beside_the_data(shared_data, monkeypatch):
    monkeypatch.chdir(shared_data)


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (
            f"{HGDP} --barrier h=hgdp/himalaya_75e.shp --raster e=terrain/etopo5_eurasia.tif",
            0,
            "38 populations and 994 loci",
        ),
        ("hgdp/hgdp.bed hgdp/samples.csv --category side", 0, "38 populations and 994 loci"),
        ("hgdp/counts.csv hgdp/populations.csv --sizes hgdp/sizes.csv", 0, "38 populations and 994 loci"),
        (f"{HGDP} --barrier h=terrain/himalayas.geojson", 2, "--extend-barrier"),
        ("poplars/poplar.bed poplars/poplar.coord", 0, "35 populations and 5,000 loci"),
        ("wolves/wolvesadmix.bed wolves/samples.csv", 0, "110 populations"),
        ("wolves/wolvesadmix wolves/wolvesadmix.coord", 0, "110 populations"),
        ("lizards/lizards.ped lizards/Scelop.coord", 0, "79 populations"),
        ("lizards/lizards.vcf.gz lizards/Scelop.coord --raster c=lizards/CA_rPCA1.tif", 2, "48 samples"),
        (
            "lizards/lizards.vcf.gz lizards/Scelop.coord --raster c=lizards/CA_rPCA1.tif --drop-unmeasured",
            0,
            "41 populations",
        ),
        ("bhutan/test_thin.vcf.gz bhutan/test.coords", 0, "Ready to run"),
        ("bhutan/test_sub100.vcf.gz bhutan/test_pop.coords.tsv --popmap bhutan/test.popmap", 0, "linked"),
    ],
)
def test_check(terrakin, arguments, status, message):
    outcome = terrakin("check", *shlex.split(arguments))
    assert outcome[0] == status
    assert message in outcome[1]


@pytest.mark.slow
def test_hgdp_gives_the_published_result(terrakin, tmp_path):
    assert (
        terrakin("run", *HGDP.split(), "--barrier", "himalaya=hgdp/himalaya_75e.shp", "--out", tmp_path)[0]
        == 0
    )
    result = tk.load(tmp_path)
    assert result.effects["km_per_unit"].item() == pytest.approx(12_300, rel=0.1)
    assert 0.905 <= result.predictive["correlation"].mean() < 0.925
    ours = result.populations.set_index("population")
    assert list(ours.nlargest(4, "F_k").index) == ["Kalash", "Lahu", "Mozabite", "Hazara"]
    reference = pd.read_csv("hgdp/fk_reference.csv", index_col=0).loc[ours.index]
    # A median's error is 1.25 sd / sqrt(ESS), and the reference's ESS is about 400.
    error = (
        1.25 * (reference["F_k_high"] - reference["F_k_low"]) / 3.92 * np.sqrt(1 / ours["F_k_ess"] + 1 / 400)
    )
    assert ((ours["F_k"] - reference["F_k"]).abs() < 4 * error).all()


def test_poplars_run_through_to_a_geopackage(terrakin, tmp_path):
    arguments = "poplars/poplar.bed poplars/poplar.coord --raster elevation=terrain/etopo5_north_america.tif"
    options = "--max-loci 300 --max-draws 30 --chains 2 --jobs 1"
    assert terrakin("run", *arguments.split(), *options.split(), "--out", tmp_path)[0] == 3
    sites = gpd.read_file(tmp_path / "results.gpkg", layer="populations")
    assert (len(sites), sites["n_samples"].sum()) == (35, 434)
    assert sites["F_k"].between(0, 1).all()
