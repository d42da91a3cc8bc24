"""Sites and layers on a plane with no coordinate system."""

from dataclasses import replace

import numpy as np
import pytest
import shapely
from scipy.spatial.distance import cdist

import terrakin as tk
from terrakin.landscape.terms.kinds import traits
from terrakin.samples.geometry import KM_PER_UNIT
from tests.landscape.builders import groups, landscape, layer, measure, sheet, write_raster

# Wider than 360, so that anything that takes these for degrees goes wrong.
POINTS = np.array([(55, 505), (955, 505), (155, 105), (855, 905)], float)
WALL = layer(shapely.LineString([(505, -2000), (505, 805)]), crs=None)


def planar(points=POINTS, unit="m"):
    samples = sheet([(k, k) for k in range(len(points))])
    members = samples.members.assign(longitude=points[:, 0], latitude=points[:, 1])
    return replace(samples, members=members, planar_unit=unit)


def grid(path, values, crs=None):
    return write_raster(path, values, north=1000, size=(10, 10), crs=crs)


@pytest.mark.parametrize("unit", KM_PER_UNIT)
def test_distance_is_a_straight_line_in_km(unit):
    distance = landscape(planar(unit=unit)).distance
    np.testing.assert_allclose(distance.matrix, cdist(POINTS, POINTS) * KM_PER_UNIT[unit])
    assert "plane" in traits(distance).method


def test_a_raster_and_its_nearest_cell(tmp_path):
    values = np.tile(np.arange(100.0), (100, 1))
    values[:, 93:] = np.nan
    path = grid(tmp_path / "a.tif", values)
    measured = measure(planar(), tk.raster_term("e", path, nearest_km=0.031))
    assert measured.site_values.tolist() == [5, 92, 15, 85]
    assert measured.backdrop.bounds == (-125, -75, 1135, 1085)
    with pytest.raises(tk.InputError, match=r"no data within 0\.029 km"):
        measure(planar(), tk.raster_term("e", path, nearest_km=0.029))


def test_a_layer_on_the_globe_is_refused_unless_it_is_said_to_be_planar(tmp_path):
    path = grid(tmp_path / "a.tif", np.tile(np.arange(100.0), (100, 1)), "EPSG:32633")
    with pytest.raises(tk.InputError, match="`layer_crs='plane'`"):
        measure(planar(), tk.raster_term("e", path))
    assert measure(planar(), tk.raster_term("e", path, layer_crs="plane")).site_values["p1"] == 95


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
@pytest.mark.parametrize("suffix", ["shp", "gpkg"])
def test_barriers_and_regions(tmp_path, suffix):
    WALL.to_file(path := tmp_path / f"a.{suffix}")
    barrier = measure(planar(), tk.barrier_term("b", path, extend_barrier=True))
    assert groups(barrier) == "0101"
    assert barrier.geometry.crs is None
    boxes = layer(shapely.box(0, 0, 500, 1000), shapely.box(500, 0, 950, 1000), crs=None)
    assert groups(measure(planar(), tk.regions_term("r", boxes, nearest_km=0.006))) == "0101"
    with pytest.raises(tk.InputError, match="p1"):
        measure(planar(), tk.regions_term("r", boxes, nearest_km=0.004))


@pytest.mark.parametrize("unit", ["mm", "m", "km"])
def test_the_way_around_a_wall(unit):
    measured = measure(planar(unit=unit), tk.around_term("a", WALL))
    assert measured.matrix.loc["p0", "p1"] == pytest.approx(2 * np.hypot(450, 300) * KM_PER_UNIT[unit], 1e-4)
    assert measured.geometry.length.iloc[0] == pytest.approx(2 * np.hypot(450, 300), 1e-4)


def test_least_cost(tmp_path):
    path = grid(tmp_path / "a.tif", np.full((100, 100), 2.0))
    measured = measure(planar(), tk.least_cost_term("c", path))
    assert measured.matrix.loc["p0", "p1"] == pytest.approx(1.8)
    assert measured.geometry.geometry[0].bounds == (55, 505, 955, 505)
    blocked = measure(planar(), tk.least_cost_term("c", path, obstacles=WALL)).matrix.loc["p0", "p1"]
    # 31 cells up and down again, diagonally, and the other 28 straight on.
    assert blocked == pytest.approx(2 * 0.01 * (62 * np.sqrt(2) + 28), 0.01)


def test_resistance_of_a_strip(tmp_path):
    path = grid(tmp_path / "a.tif", np.full((1, 100), 2.0))
    samples = planar(np.array([(5, 995), (405, 995), (995, 995)], float))
    np.testing.assert_allclose(measure(samples, tk.resistance_term("r", path)).matrix["p0"], [0, 80, 198])
