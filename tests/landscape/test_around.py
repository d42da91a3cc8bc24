import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import floyd_warshall
from shapely import LineString, Point, Polygon, box, union_all

from terrakin import around_term
from terrakin.errors import InputError
from terrakin.runtime.limits import TUNING
from tests.landscape.builders import GRID, cautions, km, landscape, layer, measure

METRES = 5e-3


def way(points, *shapes, **options):
    return measure(points, around_term("way", layer(*shapes), **options))


def test_nothing_in_the_way_is_geodesic_distance():
    measured = landscape(GRID, around_term("way", layer(box(50, 0, 51, 1))))
    np.testing.assert_allclose(measured.terms[0].matrix, measured.distance.matrix)
    assert "lengthens the way for 0 of 66 pairs" in cautions(measured)


@pytest.mark.parametrize("meridian", [0, 180])
@pytest.mark.parametrize("tip", [1, 30])
def test_around_the_end_of_a_line(meridian, tip):
    start, stop = (meridian - 1, 0), ((meridian + 181) % 360 - 180, 0)
    measured = way([start, stop], LineString([(meridian, tip), (meridian, -40)]))
    expected = km(start, (meridian, tip)) + km((meridian, tip), stop)
    assert (measured.matrix.iloc[0, 1], measured.unit) == (pytest.approx(expected, abs=METRES), "km")
    assert measured.geometry.total_bounds[3] == pytest.approx(tip, abs=1e-4)


@given(st.integers(0, 10_000))
def test_matches_a_search_over_all_vertices(seed):
    rng = np.random.default_rng(seed)
    lakes = union_all(
        [Polygon(centre + rng.uniform(-0.03, 0.03, (3, 2))) for centre in rng.uniform(0, 0.1, (6, 2))]
    )
    sites = [(-0.04, 0.02), (0.14, 0.07), (0.05, -0.04), (0.06, 0.14)]
    nodes = [*sites, *(xy for part in getattr(lakes, "geoms", [lakes]) for xy in part.exterior.coords[1:])]
    solid = lakes.buffer(-1e-9)
    legs = [[0 if solid.intersects(LineString([a, b])) else km(a, b) for b in nodes] for a in nodes]
    np.testing.assert_allclose(
        way(sites, lakes).matrix, floyd_warshall(np.array(legs))[:4, :4], atol=4 * METRES
    )


def test_sites_within_or_behind_obstacles():
    lake, points = box(-1, -1, 1, 1), [(-3, 0), (0.95, 0), (3, 0)]
    with pytest.raises(InputError, match=r"obstacle right on 1 site.*p1.*`nearest_km"):
        way(points, lake)
    measured = way(points, lake, nearest_km=6)
    assert measured.matrix.loc["p1", "p2"] == pytest.approx(km((1, 0), (3, 0)), abs=METRES)
    assert "p1 (5.57 km)" in cautions(measured)
    with pytest.raises(InputError, match=r"no way around.*from p0 to 1 site.*p1\."):
        way(points, lake.exterior)


def test_sites_all_over_the_globe_are_refused():
    with pytest.raises(InputError, match="`obstacles=FILE`"):
        way([(0, 0), (120, 0), (-120, 0)], box(50, 0, 51, 1))


def test_smoothing_keeps_thin_barriers_and_the_sites_beside_them(monkeypatch):
    points = [(-0.0001, 0), (0.0001, 0), (2, 0.5)]
    shapes = LineString([(0, -1), (0, 1)]), Point(1, 0.3).buffer(0.3, quad_segs=200)
    exact = way(points, *shapes)
    monkeypatch.setattr(TUNING, "most_corners", 100)
    smoothed = way(points, *shapes)
    assert "smoothed" in cautions(smoothed)
    assert exact.matrix.iloc[0, 1] == pytest.approx(2 * km((0, 0), (0, 1)), abs=METRES)
    np.testing.assert_allclose(smoothed.matrix, exact.matrix, rtol=0.01)
