"""Layers of a learned surface: how they are read, and the distances and derivatives over them."""

import numpy as np
import pytest
import rasterio.warp
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

import terrakin as tk
from terrakin.landscape.circuit import Circuit
from terrakin.landscape.interpolant import Interpolant
from tests.gaussian.twin import jacobian
from tests.landscape.builders import cautions, facts, landscape, layer, measure, write_raster

SITES = [(0.3, 0.3), (2.7, 0.4), (1.5, 1.5), (0.4, 2.6), (2.6, 2.7), (1.1, 0.9)]
ROAD = layer(shapely.LineString([(1.93, -1), (2.21, 2.2)]))


def field(seed, side=30):
    values = gaussian_filter(np.random.default_rng(seed).standard_normal((side, side)), side / 10)
    return values / values.std()


def raster(path, values, **profile):
    return write_raster(path, values, size=(3 / len(values),) * 2, **profile)


def surface_of(*layers, **options):
    return landscape(SITES, learn_resistance=layers, **options).distance._surface


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("layers")
    holed = field(1)
    holed[8:12, 5:25] = np.nan
    raster(folder / "a.tif", holed)
    raster(folder / "b.tif", field(2))
    raster(folder / "classes.tif", np.digitize(field(3), (-0.7, 0.3)).astype("uint8") + 1)
    return folder


@pytest.mark.parametrize("max_cells", [900, 120])
def test_distances_are_those_of_the_same_fixed_surface(folder, tmp_path, max_cells):
    surface = surface_of(*(tk.resistance_layer(n, folder / f"{n}.tif", max_cells=max_cells) for n in "ab"))
    a, b = surface.features
    with rasterio.open(folder / "a.tif") as first:
        costs = np.exp(0.7 * (first.read(1) - a.mean) / a.sd - 0.4 * (field(2) - b.mean) / b.sd)
    fixed = measure(
        SITES, tk.resistance_term("fixed", raster(tmp_path / "c.tif", costs), max_cells=max_cells)
    )
    flow = surface.flow(np.array([0.7, -0.4]))
    np.testing.assert_allclose(flow.distances, fixed.matrix, rtol=1e-5)
    np.testing.assert_allclose(flow.current(), fixed._current.values.ravel(), rtol=1e-4)
    assert surface.in_km(flow).mean() == pytest.approx(surface.geodesic.mean())


@settings(max_examples=5)
@given(st.integers(0, 99), st.sampled_from([900, 120]))
def test_derivatives_match_finite_differences(folder, seed, max_cells):
    surface = surface_of(
        tk.resistance_layer("a", folder / "a.tif", squared=True, max_cells=max_cells),
        tk.resistance_layer("cover", folder / "classes.tif", categorical=True),
        tk.resistance_layer("road", ROAD),
    )
    assert [f.label for f in surface.features][:2] == ["a", "a: squared"] and len(surface.features) == 5
    at, upper = np.random.default_rng(seed).normal(0, 0.4, 5), np.triu_indices(len(SITES), 1)
    expected = jacobian(lambda b: np.log(surface.solve(b).distance[upper]), at)
    np.testing.assert_allclose(surface.solve(at).log_slopes[:, *upper], expected.T, atol=1e-6)


def test_sensitivities_give_the_slope_for_any_layer(folder):
    surface, weights = (
        surface_of(tk.resistance_layer("a", folder / "a.tif")),
        np.random.default_rng(0).normal(size=(2, 6, 6)),
    )
    by_cell = surface.sensitivities(surface.flow(np.zeros(1)), weights)
    expected = (weights * surface.solve(np.zeros(1)).log_slopes).sum(axis=(1, 2))
    np.testing.assert_allclose(np.nansum(by_cell * surface.fields, axis=(1, 2)), expected, rtol=1e-3)


def test_the_interpolant_meets_its_solves_and_holds_between_them(folder):
    surface = surface_of(*(tk.resistance_layer(n, folder / f"{n}.tif") for n in "ab"))
    solves = [surface.solve(0.5 + 0.4 * np.array(way)) for way in ((0, 0), (1, 0), (-1, 0), (0, 1), (0, -1))]
    interpolant, between = Interpolant.through(solves, 1.2 * np.eye(2)), np.array([0.7, 0.3])
    np.testing.assert_allclose(
        interpolant(solves[2].coefficients).log_slopes, solves[2].log_slopes, atol=1e-4
    )
    np.testing.assert_allclose(interpolant(between).distance, surface.solve(between).distance, rtol=2e-3)
    plane = Interpolant.through(solves[:1], np.eye(2))(between).distance
    assert not np.allclose(plane, surface.solve(between).distance, rtol=2e-3)


def test_current_is_the_mean_over_pairs():
    """Two ways of 1 and 3 ohms between nodes 0 and 1, and a spur to node 4."""
    circuit = Circuit(np.array([0, 2, 0, 3, 1]), np.array([2, 1, 3, 1, 4]), 6, np.array([0, 1, 4]))
    current = circuit.solve(np.array([0.5, 0.5, 1.5, 1.5, 1])).current()
    np.testing.assert_allclose(current[2:], [0.75 * 2 / 3, 0.25 * 2 / 3, 1 / 3, np.nan])


def test_a_layer_in_another_system_is_brought_onto_the_finest(folder, tmp_path):
    grid = rasterio.Affine(15_000, 0, -30_000, 0, -15_000, 360_000)
    x, y = rasterio.transform.xy(grid, *np.indices((27, 27)))
    east = np.reshape(rasterio.warp.transform("EPSG:3857", "EPSG:4326", x, y)[0], (27, 27))
    write_raster(tmp_path / "east.tif", east, crs="EPSG:3857", transform=grid)
    found = landscape(SITES, learn_resistance={"east": tmp_path / "east.tif", "b": folder / "b.tif"})
    surface = found.distance._surface
    values = surface.fields[0] * surface.features[0].sd + surface.features[0].mean
    np.testing.assert_allclose(values, np.tile(0.05 + 0.1 * np.arange(30), (30, 1)), atol=0.07)
    assert "is brought onto the grid of b" in facts(found)


def test_slope_is_measured_on_the_ground(tmp_path):
    metres = np.tile(np.minimum(np.arange(30.0), 15) * 11_132 * np.tan(np.radians(2)), (30, 1))
    (slope,) = surface_of(
        tk.resistance_layer("s", raster(tmp_path / "dem.tif", metres), as_slope=True)
    ).features
    assert (slope.low, slope.high, slope.unit) == (0, pytest.approx(2, abs=0.01), "degrees")


@pytest.mark.parametrize("with_raster", [True, False])
def test_a_thin_line_is_paid_for_on_a_coarse_grid(folder, with_raster):
    river = tk.resistance_layer("river", layer(shapely.LineString([(1.0, -2), (2.9, 5)])), max_cells=150)
    surface = surface_of(river, *[tk.resistance_layer("b", folder / "b.tif")] * with_raster)
    strong = np.array([9 * surface.features[0].sd, 0][: 1 + with_raster])
    distances = surface.flow(strong).distances
    assert distances[0, 1] > 20 * distances[0, 3]


@pytest.mark.parametrize(
    ("layers", "cause"),
    [
        (lambda f: {"one": f / "b.tif", "two": f / "b.tif"}, "one, two are the same map"),
        (
            lambda f: {"b": f / "b.tif", "far": layer(shapely.LineString([(50, 0), (51, 1)]))},
            "touches no cell",
        ),
        (lambda f: [tk.resistance_layer("road", ROAD, squared=True)], "`squared=True` is for rasters"),
        (lambda f: [tk.resistance_layer("b", f / "b.tif", categorical=True)], "needs 2 to 20 classes"),
        (lambda f: [tk.raster_term("b", f / "b.tif")], "takes a list from resistance_layer"),
        (
            lambda f: {
                "b": f / "b.tif",
                "gap": raster(f / "gap.tif", np.where(np.eye(30)[::-1], np.nan, field(4))),
            },
            "gap.* has no value",
        ),
    ],
)
def test_bad_layers_are_named(folder, layers, cause):
    with pytest.raises(tk.InputError, match=cause):
        landscape(SITES, learn_resistance=layers(folder))


def test_classes_read_as_amounts_are_warned_of(folder):
    assert "only a few whole numbers" in cautions(
        landscape(SITES, learn_resistance={"c": folder / "classes.tif"})
    )


def test_slopes_are_not_learned_over_a_sea_of_undeclared_codes(tmp_path):
    heights = 500 + 100 * field(4)
    heights[8:12, 5:25] = -999
    path = raster(tmp_path / "coast.tif", heights)
    with pytest.raises(tk.InputError, match=r"holds -999.*nodata"):
        surface_of(tk.resistance_layer("slope", path, as_slope=True))
    assert surface_of(tk.resistance_layer("slope", path, as_slope=True, nodata=-999)).features
