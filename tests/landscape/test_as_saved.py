"""Layers, columns and matrices as other programs save them."""

import shutil

import numpy as np
import pandas as pd
import pytest
import shapely

import terrakin as tk
from tests.landscape.builders import cautions, layer, measure, sheet, write_raster

SITES = [(0.5, 2.5), (1.5, 1.5), (2.5, 0.5), (0.5, 0.5)]
HALVES = layer(shapely.box(0, 0, 1, 3), shapely.box(1, 0, 3, 3), name=["Genève", "Œuf"])
REGIONS = ["Genève", "Œuf", "Œuf", "Genève"]


@pytest.mark.parametrize("name", ["!GIS/a.shp", "!GIS/a.zip", "x/river;v2.gpkg", "a#1/b;c!.geojson"])
def test_marks_in_a_path_are_part_of_it(tmp_path, name):
    path = tmp_path / name
    (plain := tmp_path / "plain").mkdir()
    HALVES.to_file(plain / f"a{path.suffix.replace('zip', 'shp')}")
    shutil.copytree(plain, path.parent)
    if path.suffix == ".zip":
        shutil.make_archive(path.with_suffix(""), "zip", plain)
    else:
        path.with_name(f"a{path.suffix}").rename(path)
    assert measure(SITES, tk.regions_term("r", path)).site_values.tolist() == REGIONS
    raster = write_raster(tmp_path / "e.tif", np.arange(9.0).reshape(3, 3)).rename(path.with_suffix(".tif"))
    assert measure(SITES, tk.raster_term("e", raster)).site_values.tolist() == [0, 4, 8, 6]


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("encoding", ["UTF-8", "CP1252"])
def test_a_shapefile_that_lost_its_cpg(tmp_path, encoding, zipped):
    (folder := tmp_path / "maps").mkdir()
    HALVES.to_file(path := folder / "a.shp", encoding=encoding)
    (folder / "a.cpg").unlink()
    measured = measure(
        SITES, tk.regions_term("r", shutil.make_archive(folder, "zip", folder) if zipped else path)
    )
    assert measured.site_values.tolist() == REGIONS
    assert ("Windows-1252" in cautions(measured)) == (encoding == "CP1252")


@pytest.mark.parametrize("code", [-999, -9999, -3.4028235e38])
def test_a_missing_code_is_never_averaged_in(code):
    table = pd.DataFrame(
        {"sample": list("abcd"), "population": list("AABC"), "lon": [1, 1, 2, 3], "lat": [4, 4, 5, 7]}
    )
    samples = tk.read_samples(table.assign(elev=[100, code, 300, 700]))
    with pytest.raises(tk.InputError, match=r"for b\..*`nodata"):
        measure(samples, tk.column_term("elev"))
    assert measure(samples, tk.column_term("elev", nodata=code)).site_values.tolist() == [100, 300, 700]
    assert measure(samples, tk.column_term("elev", nodata=np.nan)).site_values["A"] == (100 + code) / 2


@pytest.mark.parametrize("form", ["%.1f", "%.18e"])
def test_matrix_labels_written_as_decimals(tmp_path, form):
    np.savetxt(tmp_path / "m.out", [[0, 10, 2, 1], [10, 0, 5, 7], [2, 5, 0, 3], [1, 7, 3, 0]], form)
    samples = sheet(SITES[:3], population=["1", "2", "10"])
    measured = measure(samples, tk.matrix_term("m", tmp_path / "m.out"))
    assert measured.matrix.loc["1", ["1", "2", "10"]].tolist() == [0, 3, 7]


def test_labels_that_differ_only_as_text_are_not_merged():
    labels = ["1.0", "1.00", "2.0"]
    table = pd.DataFrame([[0, 1, 2], [1, 0, 3], [2, 3, 0]], labels, labels)
    with pytest.raises(tk.InputError, match="is labelled"):
        measure(sheet(SITES[:3], population=["1", "2", "3"]), tk.matrix_term("m", table))
