import numpy as np
import pyproj
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import floyd_warshall
from shapely import LineString

from terrakin import least_cost_term, resistance_term
from terrakin.errors import InputError
from terrakin.runtime.limits import TUNING
from tests.landscape.builders import cautions, facts, km, landscape, layer, measure, write_raster

# True to scale, to one part in a million, within a few km of its centre.
LOCAL = "+proj=tmerc +lat_0=50 +lon_0=10 +ellps=WGS84"
BOTH = pytest.mark.parametrize("make", [least_cost_term, resistance_term])


class Ground:
    """A raster of cells of a known size in metres, with sites given as (row, column)."""

    def __init__(self, folder):
        self.path = folder / "cost.tif"

    def lay(self, costs, cells, size=(100, 100), **profile):
        write_raster(self.path, np.asarray(costs, dtype=float), 0, 0, size, LOCAL, **profile)
        rows, columns = np.array(cells).T + 0.5
        return list(np.column_stack(pyproj.Proj(LOCAL)(columns * size[0], -rows * size[1], inverse=True)))

    def between(self, make, values, cells, size=(100, 100), **options):
        return measure(self.lay(values, cells, size), make("c", self.path, **options)).matrix.iloc[0, 1]


@pytest.fixture
def ground(tmp_path):
    return Ground(tmp_path)


def test_series_circuit_on_oblong_cells(ground):
    costs, links = [1, 3, 2, 8], (1 + 3) / 2 + (3 + 2) / 2 + (2 + 8) / 2
    across = ground.between(resistance_term, [costs], [(0, 0), (0, 3)], (200, 50))
    down = ground.between(resistance_term, np.c_[costs], [(0, 0), (3, 0)], (200, 50))
    assert (across, down) == pytest.approx((links * 4, links / 4), rel=1e-5)
    assert ground.between(least_cost_term, [costs], [(0, 0), (0, 3)], (200, 50)) == pytest.approx(links * 0.2)


def test_parallel_circuit(ground):
    loop = [[1, 1, 1, 1], [1, np.nan, np.nan, 1], [1, 4, 4, 1]]
    assert ground.between(resistance_term, loop, [(1, 0), (1, 3)]) == pytest.approx(
        1 / (1 / 5 + 1 / 11), rel=1e-5
    )


def test_uniform_surface(ground):
    flat = np.full((81, 81), 3)
    # On an endless square lattice, diagonal neighbours are 2 / pi apart.
    assert ground.between(resistance_term, flat, [(40, 40), (41, 41)]) == pytest.approx(
        3 * 2 / np.pi, rel=1e-3
    )
    octile = 0.1 * (30 * np.sqrt(2) + 20)
    assert ground.between(least_cost_term, flat, [(10, 10), (40, 60)]) == pytest.approx(3 * octile, rel=1e-5)


@given(st.integers(0, 10_000))
def test_random_surfaces_match_dense_algorithms(tmp_path_factory, seed):
    rng, ground = np.random.default_rng(seed), Ground(tmp_path_factory.mktemp("dense"))
    costs, size = rng.uniform(1, 4, (5, 6)), rng.uniform(50, 200, 2)
    cells = np.argwhere(costs > 0)
    steps = np.abs(cells[:, None] - cells)
    mean = (costs.ravel()[:, None] + costs.ravel()) / 2
    travel = mean * np.linalg.norm(steps * size[::-1], axis=2) / 1000 * (steps.max(axis=2) == 1)
    conductance = (steps.sum(axis=2) == 1) / mean * (size[0] / size[1]) ** (steps[..., 0] - steps[..., 1])
    inverse = np.linalg.pinv(np.diag(conductance.sum(axis=1)) - conductance, rcond=1e-12)
    resistance = inverse.diagonal()[:, None] + inverse.diagonal() - 2 * inverse
    chosen = rng.permutation(30)[:11]
    points = ground.lay(costs, cells[chosen], size)
    measured = landscape(points, least_cost_term("a", ground.path), resistance_term("b", ground.path))
    for term, expected in zip(measured.terms, (floyd_warshall(travel), resistance), strict=True):
        np.testing.assert_allclose(term.matrix, expected[np.ix_(chosen, chosen)], rtol=1e-5, atol=1e-12)


def test_cells_in_degrees_have_their_ground_size(tmp_path):
    path = write_raster(tmp_path / "c.tif", np.ones((1, 11)), north=60.05, size=(0.1, 0.1))
    points = [(0.05, 60), (1.05, 60)]
    length, breadth = km(*points), km((0, 59.95), (0, 60.05))
    least, resistance = landscape(points, least_cost_term("a", path), resistance_term("b", path)).terms
    assert least.matrix.iloc[0, 1] == pytest.approx(length, rel=1e-4)
    assert resistance.matrix.iloc[0, 1] == pytest.approx(length / breadth, rel=1e-4)


@pytest.mark.parametrize("west", [-180, 0])
def test_a_global_raster_is_a_ring(tmp_path, west):
    path = write_raster(tmp_path / "c.tif", np.ones((2, 360)), west=west, north=1)
    points = [(west + 2.5, 0.5), ((west - 2.5 + 180) % 360 - 180, 0.5)]
    for max_cells in (1000, 100):
        least = measure(points, least_cost_term("c", path, max_cells=max_cells))
        assert least.matrix.iloc[0, 1] == pytest.approx(km(*points), rel=1e-4)
        assert least.geometry.geometry[0].length == pytest.approx(5)
    write_raster(path, np.ones((1, 360)), west=west, north=1)
    link = km((0, 0.5), (1, 0.5)) / km((0, 0), (0, 1))
    resistance = measure(points, resistance_term("c", path)).matrix.iloc[0, 1]
    assert resistance == pytest.approx(link * 5 * 355 / 360, rel=1e-4)


def thin_wall(shape, cost):
    rows, columns = np.indices((120, 120))
    wall = {
        "straight": columns == 61,
        "diagonal": columns == rows + 1,
        "slanted": columns == 40 + rows // 3,
        "other diagonal": columns + rows == 70,
    }[shape]
    return np.where(wall, cost, 1.0)


WALLS = pytest.mark.parametrize("shape", ["straight", "diagonal", "slanted", "other diagonal"])
ACROSS = [(58, 5), (62, 114)]


@BOTH
@WALLS
@pytest.mark.parametrize("max_cells", [14_400, 1_000, 300])
def test_a_thin_wall_of_nodata_always_holds(ground, make, shape, max_cells):
    with pytest.raises(InputError, match=r"no path leads from.*p\d.*to 1 site.*p\d.*`drop_unmeasured"):
        ground.between(make, thin_wall(shape, np.nan), ACROSS, max_cells=max_cells)


@WALLS
@pytest.mark.parametrize("max_cells", [14_400, 1_000, 300])
def test_a_thin_dear_wall_is_paid_in_full(ground, shape, max_cells):
    cost = ground.between(least_cost_term, thin_wall(shape, 1e6), ACROSS, max_cells=max_cells)
    assert cost == pytest.approx(1e6 * 0.1, rel=1e-3)


def test_coarse_resistance_of_a_thin_wall(ground):
    resistance = ground.between(
        resistance_term, thin_wall("straight", 1e6), [(9, 9), (110, 110)], max_cells=1000
    )
    assert resistance == pytest.approx(1e6 / 120, rel=1e-2)


def test_a_least_cost_path_follows_a_diagonal_line_of_cells(ground):
    river = np.where(np.eye(6), 1, np.nan)
    assert ground.between(least_cost_term, river, [(0, 0), (5, 5)]) == pytest.approx(
        0.5 * np.sqrt(2), rel=1e-4
    )


def test_a_diagonal_road_is_not_taken_for_a_wall(ground):
    road = np.where(np.eye(20), 1, 100)
    assert ground.between(least_cost_term, road, [(2, 2), (17, 17)]) == pytest.approx(
        1.5 * np.sqrt(2), rel=1e-5
    )


def test_a_site_beside_a_wall_stays_on_its_side(ground):
    for column in (60, 62):
        cost = ground.between(
            least_cost_term, thin_wall("straight", 1e6), [(60, 5), (60, column)], max_cells=150
        )
        assert (cost > 1e4) == (column == 62)


@BOTH
@pytest.mark.parametrize("tiled", [False, True])
def test_tiles_do_not_change_the_result(ground, monkeypatch, make, tiled):
    points = ground.lay(
        np.random.default_rng(0).lognormal(3, 1.5, (120, 120)),
        ACROSS,
        tiled=tiled,
        blockxsize=32,
        blockysize=32,
    )
    term = make("c", ground.path, slope=20, max_cells=2000)
    whole = measure(points, term).matrix
    monkeypatch.setattr(TUNING, "tile_cells", 500)
    np.testing.assert_allclose(measure(points, term).matrix, whole, rtol=1e-12)


def test_cropping_and_coarsening_are_told(ground):
    costs = np.ones((120, 120))
    costs[:, 60] = np.linspace(1, 1000, 120)
    term = least_cost_term("c", ground.path, max_cells=1000)
    near = measure(ground.lay(costs, [(60, 55), (60, 65)]), term)
    assert "cropped around the sites to fit 1,000 cells" in facts(near)
    assert "run along the edge of the cropped raster" in cautions(near)
    assert "coarsened" not in cautions(near)
    circuit = resistance_term("c", ground.path, max_cells=1000)
    assert "raises every resistance" in cautions(measure(ground.lay(costs, [(60, 55), (60, 65)]), circuit))
    assert "coarsened 3 times" in cautions(measure(ground.lay(costs, ACROSS), term))


@BOTH
def test_cut_off_sites_can_be_dropped(ground, make):
    points = ground.lay([[1, np.nan, 1, 1, 1, 1]], [(0, 0), (0, 2), (0, 3), (0, 5)])
    measured = landscape(points, make("c", ground.path), drop_unmeasured=True)
    assert measured.populations == ("p1", "p2", "p3")
    matrix = measured.terms[0].matrix
    assert matrix.loc["p1", "p3"] == pytest.approx(3 * matrix.loc["p1", "p2"])


@BOTH
def test_sites_in_one_cell(ground, make):
    measured = measure(ground.lay([[1, 1, 1]], [(0, 0), (0, 0.3), (0, 2)]), make("c", ground.path))
    assert measured.matrix.iloc[0, 1] == 0
    assert "share a cell, as do 2 sites: p0, p1" in cautions(measured)


def test_slope(ground):
    ramp = np.tile(np.arange(11) * 100 * np.tan(np.radians(10)), (3, 1))
    assert ground.between(least_cost_term, ramp, [(1, 0), (1, 10)], slope=10) == pytest.approx(2, rel=1e-5)
    gorge = [[500, 500, 400, 500, 500]]
    # The rims have one slope of 45 degrees and one of 0; the floor has two of 45.
    assert ground.between(least_cost_term, gorge, [(0, 0), (0, 4)], slope=45) == pytest.approx(0.6, rel=1e-5)


def test_slope_refuses_a_sea_of_undeclared_codes(ground):
    coast = np.full((9, 11), 20.0)
    coast[4:, 2:9] = -999
    ends = [(5, 0), (5, 10)]
    with pytest.raises(InputError, match=r"holds -999.*nodata"):
        ground.between(least_cost_term, coast, ends, slope=80)
    around, across = (
        ground.between(least_cost_term, coast, ends, slope=80, nodata=x) for x in (-999, np.nan)
    )
    assert around != pytest.approx(across)
    coast[6, 5] = -700
    assert ground.between(least_cost_term, coast, ends, slope=80) > 0


@pytest.mark.parametrize(
    "text",
    [
        "class,cost\n1,1\n20,2.5\n3,impassable\n",
        "1 1\n20 2.5\n3 Inf\n",
        "Cost;Class\n1;1\n2,5;20\ninf;3\n",
        "code,name,resistance\n1,field,1\n20,wood,2.5\n3,lake,impassable\n",
    ],
)
def test_costs_from_classes(ground, tmp_path, text):
    (table := tmp_path / "costs.csv").write_text(text)
    for costs in (table, {1: 1, 20: 2.5, 3: np.inf}):
        cost = ground.between(least_cost_term, [[1, 20, 1, 3]], [(0, 0), (0, 2)], costs=costs)
        assert cost == pytest.approx(0.35, rel=1e-5)
    with pytest.raises(InputError, match="no path"):
        ground.between(least_cost_term, [[1, 3, 1]], [(0, 0), (0, 2)], costs=table)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("class,cost\n1,1\n", "no cost for the raster's classes 2"),
        ("class,cost\n1,1\n2,0\n", "0 or negative for the classes 2"),
        ("class,cost\n1,1\n2,\n", "blank, 0 or negative for the classes 2"),
        ("class,cost\n1,1\n2,2\n2,3\n", "classes 2 more than once"),
        ("a,b,c\n1,1,1\n2,2,2\n", "Head just one of them class"),
    ],
)
def test_cost_tables_refused(ground, tmp_path, text, message):
    (table := tmp_path / "costs.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        ground.between(least_cost_term, [[1, 2, 1]], [(0, 0), (0, 2)], costs=table)


@BOTH
def test_costs_and_options_refused(ground, make):
    with pytest.raises(InputError, match=r"cost of 0.*`slope"):
        ground.between(make, [[1, 0, 1]], [(0, 0), (0, 2)])
    for options in ({"slope": 90}, {"slope": 5, "costs": {1: 1}}, {"max_cells": 10**9}, {"nearest_km": -1}):
        with pytest.raises(InputError, match="`" + next(iter(options))):
            make("c", ground.path, **options)


def test_contrast_beyond_precision_is_refused(ground):
    with pytest.raises(InputError, match="too much to solve accurately"):
        ground.between(resistance_term, [[1, 1, 1e15, 1]], [(0, 0), (0, 3)])


@BOTH
def test_obstacles_act_like_nodata(ground, make):
    costs, cells = np.ones((9, 9)), [(1, 1), (1, 7)]
    fence = layer(LineString([(450, 500), (450, -650)]), crs=LOCAL)
    fenced = ground.between(make, costs, cells, obstacles=fence)
    costs[:7, 4] = np.nan
    assert fenced == pytest.approx(ground.between(make, costs, cells))


def test_paths_are_drawn(ground, monkeypatch):
    points = ground.lay([[1, np.nan, 1], [1, 1, 1]], [(0, 0), (0, 2), (1, 1)])
    measured = measure(points, least_cost_term("c", ground.path))
    paths = measured.geometry.set_index(["population_1", "population_2"])
    assert list(paths.index) == [("p0", "p1"), ("p0", "p2"), ("p1", "p2")]
    np.testing.assert_allclose(paths.geometry["p0", "p1"].coords, np.array(points)[[0, 2, 1]])
    np.testing.assert_allclose(paths.to_crs(LOCAL).length / 1000, paths["distance"], rtol=1e-5)
    monkeypatch.setattr(TUNING, "all_paths_up_to", 2)
    monkeypatch.setattr(TUNING, "path_neighbours", 1)
    fewer = measure(points, least_cost_term("c", ground.path))
    assert list(fewer.geometry["population_2"]) == ["p2", "p2"]
    assert fewer.matrix.equals(measured.matrix)
