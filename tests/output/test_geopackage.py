import sqlite3
from contextlib import closing
from dataclasses import replace

import geopandas as gpd
import pandas as pd
import pyogrio
import pytest
import shapely

from terrakin.errors import OutputError, TerrakinWarning
from terrakin.runtime.notes import Note
from tests.output.synthetic import AWKWARD, HOSTILE, NOT_CONVERGED, make_result, write_geopackage


@pytest.fixture
def path(tmp_path):
    return tmp_path / "results.gpkg"


def query(path, sql):
    with closing(sqlite3.connect(path)) as database:
        return database.execute(sql).fetchall()


def layer_names(path):
    return set(pyogrio.list_layers(path)[:, 0])


def test_layers_hold_the_result(path):
    result = make_result(replaced_distance=True, missing_fst=True)
    write_geopackage(result, path)
    assert query(path, "PRAGMA user_version") == [(10200,)]
    assert layer_names(path) == {
        "populations",
        "pairs",
        "barrier_ridge",
        "paths_walk",
        "land",
        "notes",
        "layer_styles",
    }
    populations, pairs = (gpd.read_file(path, layer=name) for name in ("populations", "pairs"))
    pd.testing.assert_frame_equal(populations, result.populations, check_like=True)
    pd.testing.assert_frame_equal(pd.DataFrame(pairs.drop(columns="geometry")), result.pairs)
    assert populations.crs == pairs.crs == "EPSG:4326"
    ends = shapely.get_coordinates(pairs.geometry[0])[[0, -1]]
    assert ends.tolist() == populations[["longitude", "latitude"]][:2].to_numpy().tolist()
    assert gpd.read_file(path, layer="paths_walk").geometry.equals(result.study.distance.geometry.geometry)
    assert query(path, "SELECT f_table_schema, useAsDefault FROM layer_styles") == [("", 1)] * 5


def test_awkward_names_all_survive(path):
    write_geopackage(make_result(**AWKWARD["hostile"]), path)
    table = gpd.read_file(path, layer="populations")
    assert tuple(table["population"][: len(HOSTILE)]) == HOSTILE
    assert len(table) == 12
    first = table.iloc[0]
    assert list(first[["fid", "geom", "f_k_2", "Habitat", "habitat_2"]]) == [
        "not a number",
        1.5,
        "lower",
        "wet",
        "dry",
    ]
    assert (first[HOSTILE[3]], first["F_k"]) == (HOSTILE[4], pytest.approx(0.06, rel=1e-3))
    assert {"pairs", "regions_pairs"} < layer_names(path)


def test_an_unconverged_run_says_so(path):
    write_geopackage(make_result(converged=False), path)
    assert query(path, "SELECT warning FROM NOT_CONVERGED") == [(NOT_CONVERGED,)]
    assert query(path, "SELECT DISTINCT converged FROM populations") == [(0,)]


def test_the_warnings_of_a_converged_run_are_kept(path):
    write_geopackage(replace(make_result(), notes=(Note("warning", "alpha_2 presses on 2."),)), path)
    assert query(path, "SELECT level, text FROM notes")[0] == ("warning", "alpha_2 presses on 2.")
    assert (
        "presses on 2"
        in query(path, "SELECT description FROM gpkg_contents WHERE table_name = 'populations'")[0][0]
    )


def test_mixed_shapes_get_a_layer_of_each_type(path):
    result = make_result(terms=1)
    line = shapely.LineString([(0, 0), (1, 1)])
    shapes = [
        shapely.GeometryCollection([line, shapely.box(0, 0, 1, 1)]),
        shapely.MultiLineString([line]),
        None,
    ]
    term = replace(result.study.terms[0], geometry=gpd.GeoDataFrame(geometry=shapes, crs=4326))
    write_geopackage(replace(result, study=replace(result.study, terms=(term,))), path)
    assert len(gpd.read_file(path, layer="barrier_ridge_lines")) == 2
    assert len(gpd.read_file(path, layer="barrier_ridge_polygons")) == 1


def test_the_extension_of_a_barrier_is_kept_apart_from_the_barrier(path):
    result = make_result(terms=1)
    shapes = [shapely.box(0, 0, 1, 1), shapely.LineString([(1, 1), (5, 5)])]
    geometry = gpd.GeoDataFrame({"role": ["barrier", "extension"]}, geometry=shapes, crs=4326)
    term = replace(result.study.terms[0], geometry=geometry)
    write_geopackage(replace(result, study=replace(result.study, terms=(term,))), path)
    assert [gpd.read_file(path, layer=f"{role}_ridge").geometry[0] for role in geometry["role"]] == shapes


def test_writing_again_leaves_no_old_layer(tmp_path):
    path = tmp_path / "a!b #1.zip" / "results.gpkg"
    path.parent.mkdir()
    write_geopackage(make_result(converged=False), path)
    write_geopackage(make_result(terms=0), path)
    assert {name for (name,) in query(path, "SELECT f_table_name FROM layer_styles")} == {
        "populations",
        "pairs",
        "land",
    }
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("share", [0.01, 0.4, 0.7, 0.85, 0.99])
def test_a_full_disk_keeps_the_old_file(path, share):
    resource = pytest.importorskip("resource", reason="needs a limit on file size")
    result = make_result()
    write_geopackage(result, path)
    before = path.read_bytes()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(OutputError, match="Cannot write"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (int(share * len(before)), limits[1]))
        try:
            write_geopackage(result, path)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_columns_beyond_the_limit_are_left_out_with_a_note(path):
    result = make_result()
    extra = pd.DataFrame(1.0, result.populations.index, [f"c{n}" for n in range(2100)])
    with pytest.warns(TerrakinWarning, match="csv has them all"):
        write_geopackage(replace(result, populations=result.populations.join(extra)), path)
    assert {"F_k", "c0", "c1900"} <= set(pyogrio.read_info(path, layer="populations")["fields"])
    assert query(path, "SELECT count(*) FROM notes WHERE text LIKE '%so many columns%'") == [(1,)]
