import numpy as np
import pyproj
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from shapely import LineString, MultiLineString, Point, box

from terrakin import barrier_term
from terrakin.errors import InputError
from tests.landscape.builders import GRID, cautions, facts, groups, landscape, layer, measure

WEST_EAST = "000000111111"
MERIDIAN = LineString([(5, 30), (5, 55)])
MEANDER = LineString([(-1, 42), (4, 42), (4.5, 38), (5.5, 38), (6, 42), (11, 42)])
FORK = MultiLineString([[(2, 47), (2, 39.5), (5, 38)], [(8, 47), (8, 39.5), (5, 38)], [(5, 38), (5, 33)]])
TRANSECT = [(x, 0) for x in range(7)]
RING = Point(3, 0).buffer(1.5).exterior


def sides(points, *shapes, crs=4326, **options):
    return measure(points, barrier_term("wall", layer(*shapes, crs=crs), **options))


@pytest.mark.parametrize("thickness", [0, 0.1])
@pytest.mark.parametrize(
    ("points", "shapes", "expected"),
    [
        (GRID, [MERIDIAN], WEST_EAST),
        (GRID, [MERIDIAN, LineString([(-5, 44), (15, 44)])], "001001223223"),
        (GRID, [LineString([(2, 39), (2, 47)]), LineString([(8, 20), (8, 70)])], "000111111222"),
        (GRID, [LineString([(5, 30), (5, 43)]), LineString([(5, 43), (5, 55)])], WEST_EAST),
        (GRID, [MEANDER], "011011011011"),
        (GRID, [LineString([(-1, 42), (4.5, 42), (5, 30), (5.5, 42), (11, 42)])], "011011011011"),
        (GRID, [FORK], "000111111222"),
        (GRID, [LineString([(5, 47), (5, 39), (6, 39), (6, 41)])], WEST_EAST),
        (GRID, [Point(5, 43).buffer(2.2).exterior], "000010010000"),
        (TRANSECT, [RING], "0011100"),
        (TRANSECT, [LineString([(2.5, -1), (2.5, 1)])], "0001111"),
        ([(0, 0), (1, 1)], [LineString([(0, 1), (1, 0)])], "01"),
    ],
    ids="line cross parallel joined meander hairpin fork hook island ring transect pair".split(),  # noqa: SIM905
)
def test_sides_of_lines_and_polygons(points, shapes, expected, thickness):
    assert groups(sides(points, *(s.buffer(thickness) if thickness else s for s in shapes))) == expected


def test_plain_barrier_lists_sides_and_needs_no_caution():
    wall = sides(GRID, MERIDIAN)
    assert (wall.kind, wall.unit, cautions(wall)) == ("barrier", "crossing", "")
    assert "side 2 (6 sites): p6, p7, p8, p9, p10, p11" in facts(wall)
    assert wall.site_values["p6"] == "side 2"
    assert wall.geometry.geometry[0].equals(MERIDIAN)


def test_says_when_sides_rest_on_the_study_area():
    short = sides(GRID, LineString([(5, 39.999), (5, 46.001)]))
    assert groups(short) == WEST_EAST
    assert "just past the outermost sites" in cautions(short)
    assert "2 sides and not 3" in cautions(sides(GRID, MEANDER))
    assert "1 of the 2 separate pieces" in cautions(sides(GRID, MERIDIAN, box(1, 41, 2, 42)))
    uneven = sides(GRID, LineString([(2, 39), (2, 47)]), LineString([(8, 20), (8, 70)]))
    assert "would have 2 sides, not 3" in cautions(uneven)
    world = [(-120, 40), (-60, 0), (0, 45), (100, 10), (140, -20)]
    assert "over half the globe" in cautions(sides(world, LineString([(50, -89), (50, 89)])))


def test_barrier_just_past_the_sites_on_a_projected_map():
    x, y = np.meshgrid([200e3, 400e3, 600e3, 800e3], [5000e3, 5300e3])
    points = np.column_stack(pyproj.Proj("EPSG:32633")(x.ravel(), y.ravel(), inverse=True))
    wall = sides(list(points), LineString([(500e3, 4999e3), (500e3, 5301e3)]), crs=32633)
    assert groups(wall) == "00110011"


@pytest.mark.parametrize("crs", [3857, 3035, 32632, 4230, 4807, "ESRI:54009"])
def test_any_crs(crs):
    shapes = layer(MEANDER.segmentize(0.1), MERIDIAN.segmentize(0.1).buffer(0.1)).to_crs(crs)
    assert groups(measure(GRID, barrier_term("wall", shapes))) == "011011233233"


@pytest.mark.parametrize(
    ("shapes", "crs"),
    [
        ([LineString([(170, 1), (190, 1)])], 4326),
        ([LineString([(-190, 1), (-170, 1)])], 4326),
        ([LineString([(170, 1), (-170, 1)])], 4326),
        ([box(170, 0.9, 179.9999, 1.1), box(-180, 0.9, -170, 1.1)], 4326),
        ([box(170, 0.9, -170, 1.1)], 4326),
        ([box(-180, 0.9, 180, 1.1)], 4326),
        ([box(2.2e6, 1e5, 4.4e6, 1.2e5)], 3832),
    ],
)
def test_across_the_antimeridian(shapes, crs):
    wall = sides([(178, 0), (-178, 0), (178, 2), (-178, 2)], *shapes, crs=crs)
    assert groups(wall) == "0011"
    assert np.abs(wall.geometry.total_bounds[[0, 2]]).max() <= 180
    assert wall.geometry.intersects(LineString([(-175, 0), (-175, 2)])).any()


def test_ring_around_a_pole():
    points = [(0, 85), (120, 85), (-120, 85), (60, 70), (180, 70), (-60, 70)]
    moat = Point(0, 0).buffer(1.3e6) - Point(0, 0).buffer(1.2e6)
    assert groups(sides(points, moat, crs=3413)) == "000111"


@given(st.integers(0, 10_000), st.floats(-180, 180))
def test_sides_of_a_random_river_match_its_banks(seed, meridian):
    rng = np.random.default_rng(seed)
    x, y = np.linspace(-12, 12, 14), rng.uniform(-7, 7, 14)
    points = np.vstack([rng.uniform(-5, 5, (12, 2)), [(x[6], y[6] + 1), (x[6], y[6] - 1)]])
    north = points[:, 1] > np.interp(points[:, 0], x, y)
    shifted = [((lon + meridian + 180) % 360 - 180, lat + 30) for lon, lat in points]
    wall = sides(shifted, LineString(np.column_stack([x + meridian, y + 30])))
    np.testing.assert_array_equal(wall.matrix, north[:, None] != north)


def test_barrier_that_separates_nothing_gives_the_ways_on():
    with pytest.raises(InputError, match=r"separates no sites.*`extend_barrier.*`around"):
        sides(GRID, LineString([(5, 41), (5, 55)]))
    with pytest.raises(InputError, match="wholly outside the study area"):
        sides(GRID, box(50, 0, 51, 80), extend_barrier=True)


@pytest.mark.parametrize(
    ("shapes", "expected"),
    [
        ([LineString([(5, 42), (5, 44)])], WEST_EAST),
        ([box(4.9, 41, 5.1, 45)], WEST_EAST),
        ([LineString([(5, 45), (5.1, 43.5)]), LineString([(5.2, 43), (5, 41)])], WEST_EAST),
        ([shapely.MultiPolygon([box(4.9, 41, 5.1, 42), box(4.9, 44, 5.1, 45)])], WEST_EAST),
        ([LineString([(2, 42), (2, 44)]), LineString([(8, 42), (8, 44)])], "000111111222"),
        ([LineString([(5, 44), (5, 41.5), (8, 41.5)])], "000000011011"),
        ([Point(5, 43).buffer(2.2).exterior.buffer(0.1)], "000010010000"),
    ],
    ids=["line", "polygon", "gap", "parts", "parallel", "corner", "moat"],
)
def test_extension(shapes, expected):
    assert groups(sides(GRID, *shapes, extend_barrier=True)) == expected


def test_extension_is_told_and_drawn():
    wall = sides(GRID, LineString([(5, 42), (5, 55)]), extend_barrier=True)
    assert "extended by 1 straight line" in cautions(wall)
    assert list(wall.geometry["role"]) == ["barrier", "extension"]
    west, south, east, north = wall.geometry.geometry[1].bounds
    assert (west, east, north) == pytest.approx((5, 5, 42))
    assert 39 < south < 40


def test_too_many_barriers_to_extend():
    with pytest.raises(InputError, match=r"12 separate barriers.*`select"):
        sides(GRID, *(LineString([(1 + i / 9, 41), (1 + i / 9, 42)]) for i in range(12)), extend_barrier=True)


@pytest.mark.parametrize("shape", [box(4, 30, 6, 55), MERIDIAN])
def test_site_in_the_barrier_is_named_or_dropped(shape):
    points, term = [*GRID, (5, 43)], barrier_term("wall", layer(shape))
    with pytest.raises(InputError, match=r"inside a barrier polygon.*p12\..*`drop_unmeasured"):
        measure(points, term)
    measured = landscape(points, term, drop_unmeasured=True)
    assert groups(measured.terms[0]) == WEST_EAST
    assert "p12" in cautions(measured)
