import numpy as np
import pyproj
import pytest
import shapely
from hypothesis import example, given
from hypothesis import strategies as st

from terrakin.presentation.lines import geodesic_lines

GEOD = pyproj.Geod(ellps="WGS84")
POINTS = st.tuples(st.floats(-180, 180), st.floats(-80, 80))


@given(st.lists(st.tuples(POINTS, POINTS), min_size=1, max_size=5))
@example([((180, 0), (-170, 5)), ((-180, 0), (180, 20)), ((170, 9), (-180, 0)), ((5, 5), (5, 5))])
@example([((179.9, 60), (-179.9, 60)), ((-100, 60), (100, 60))])
def test_lines_are_as_long_as_the_geodesic_and_never_jump_across_the_map(pairs):
    start, end = np.array(pairs, float).transpose(1, 0, 2)
    for line, (a, b) in zip(geodesic_lines(start, end), pairs, strict=True):
        assert GEOD.geometry_length(line) == pytest.approx(GEOD.inv(*a, *b)[2], rel=5e-3, abs=1e-3)
        for part in line.geoms:
            longitudes = shapely.get_coordinates(part)[:, 0]
            assert np.abs(np.diff(longitudes)).max() <= 180 >= np.abs(longitudes).max()


def test_a_line_bows_to_the_pole_and_is_cut_at_the_antimeridian():
    (line,) = geodesic_lines(np.array([[150.0, 50]]), np.array([[210.0, 50]]))
    west, east = (shapely.get_coordinates(part) for part in line.geoms)
    summit = np.degrees(np.arctan(np.tan(np.radians(50)) / np.cos(np.radians(30))))
    np.testing.assert_allclose(
        [west[0], west[-1], east[0], east[-1]],
        [[150, 50], [180, summit], [-180, summit], [-150, 50]],
        atol=0.03,
    )
