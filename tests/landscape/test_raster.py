import socket
import tracemalloc

import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from rasterio.transform import Affine
from rasterio.windows import Window

from terrakin import barrier_term, raster_term
from terrakin.errors import InputError
from tests.landscape.builders import cautions, facts, groups, km, landscape, measure, write_raster

VALUES = np.arange(12.0).reshape(3, 4) * 10
SITES = [(0.5, 2.5), (3.5, 2.5), (1.5, 0.5)]
AT_SITES = [0, 30, 90]


def values(path, points=SITES, **options):
    return list(measure(points, raster_term("z", path, **options)).site_values)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "z.tif"


def test_differences_do_not_wrap_in_unsigned_types(path):
    z = measure(SITES, raster_term("z", write_raster(path, VALUES.astype("uint8"))))
    np.testing.assert_array_equal(z.matrix, [[0, 30, 90], [30, 0, 60], [90, 60, 0]])
    assert (z.kind, z.unit, z.sources[0].name) == ("raster", "unit", "z.tif")


def test_scale_offset_and_declared_unit(path):
    tags = {"scales": [0.5], "offsets": [100], "units": ["Metres"]}
    z = measure(SITES, raster_term("z", write_raster(path, VALUES.astype("int16"), tags=tags)))
    assert (list(z.site_values), z.unit) == ([100, 115, 145], "m")
    assert "declares m" in cautions(measure(SITES, raster_term("z", path, unit="ft")))


def test_sites_on_cell_lines_and_on_the_rim(path):
    write_raster(path, VALUES, north=0.3, size=(0.1, 0.1))
    assert values(path, [(0, 0.3), (0.3, 0.2), (0.4, 0)]) == [0, 70, 110]


@given(
    st.sampled_from(["EPSG:3857", "EPSG:3035", "EPSG:32633", "EPSG:2263", "EPSG:4807"]), st.integers(0, 999)
)
def test_any_crs_rotation_and_direction(tmp_path_factory, crs, seed):
    rng = np.random.default_rng(seed)
    to_layer = pyproj.Transformer.from_crs(4326, crs, always_xy=True)
    origin = to_layer.transform(*((-74, 41) if crs == "EPSG:2263" else (14, 48)))
    a, b, d, e = rng.choice([[1, 0, 0, -1], [1, 0, 0, 1], [0.8, 0.6, 0.6, -0.8]]) * (
        0.1 if "4807" in crs else 900
    )
    grid = Affine(a, b, origin[0], d, e, origin[1])
    path = write_raster(tmp_path_factory.mktemp("crs") / "z.tif", VALUES, crs=crs, transform=grid)
    rows, columns = np.divmod(rng.permutation(12)[:4], 4)
    u, v = columns + rng.uniform(0.1, 0.9, 4), rows + rng.uniform(0.1, 0.9, 4)
    points = to_layer.transform(origin[0] + a * u + b * v, origin[1] + d * u + e * v, direction="INVERSE")
    assert values(path, list(np.column_stack(points))) == list(VALUES[rows, columns])


@pytest.mark.parametrize("west", [-180, 0, 20, -360])
def test_global_grids_that_start_anywhere(path, west):
    centres = (np.arange(west, west + 360) + 0.5 + 180) % 360 - 180
    write_raster(path, np.tile(centres, (3, 1)), west=west)
    z = measure([(179.6, 1), (-179.6, 2), (-170.2, 1)], raster_term("z", path))
    assert list(z.site_values) == [179.5, -179.5, -170.5]
    west, _, east, _ = z.backdrop.bounds
    assert 170 < west < 180 < east < 195
    assert list(z.backdrop.values[300, [0, -1]]) == [np.floor(west) + 0.5, np.floor(east - 360) + 0.5]


def test_backdrop_is_north_up(path):
    backdrop = measure(SITES, raster_term("z", write_raster(path, VALUES))).backdrop
    assert backdrop.bounds == pytest.approx((-0.1, -0.1, 4.1, 3.1))
    assert np.isnan(backdrop.values[0, 0])
    assert list(backdrop.values[[50, 50, -50], [50, -50, 50]]) == [0, 30, 80]


def test_bands(path):
    write_raster(path, [VALUES, -VALUES], tags={"descriptions": ["wet", "dry"]})
    with pytest.raises(InputError, match=r"2 bands.*1 \(wet\), 2 \(dry\) with `band"):
        values(path)
    assert values(path, band=2) == values(path, band="Dry") == [0, -30, -90]
    with pytest.raises(InputError, match="no band 0"):
        values(path, band=0)


def test_netcdf_variables(tmp_path):
    axes = {"lat": ("lat", [0.5, 1.5, 2.5], {"units": "degrees_north"})}
    axes["lon"] = ("lon", [0.5, 1.5, 2.5, 3.5], {"units": "degrees_east"})
    grids = {"rain": (("lat", "lon"), VALUES[::-1], {"units": "mm"}), "heat": (("lat", "lon"), -VALUES)}
    xr.Dataset(grids, axes).to_netcdf(path := tmp_path / "climate.nc", engine="scipy")
    with pytest.raises(InputError, match=r"2 layers.*`layer"):
        values(path)
    rain = measure(SITES, raster_term("z", path, layer="rain"))
    assert (list(rain.site_values), rain.unit) == (AT_SITES, "mm")


def test_missing_crs(path):
    assert "no coordinate system" in cautions(
        measure(SITES, raster_term("z", write_raster(path, VALUES, crs=None)))
    )
    write_raster(path, VALUES, north=333_960, size=(111_320, 111_320), crs=None)
    with pytest.raises(InputError, match="`layer_crs"):
        values(path)
    assert values(path, layer_crs="EPSG:3857") == AT_SITES


@pytest.mark.parametrize("fill", [-9999.0, np.nan])
def test_no_value_is_never_a_number(path, fill):
    write_raster(path, np.where(VALUES == 50, fill, VALUES), nodata=None if np.isnan(fill) else fill)
    points = [*SITES, (1.5, 1.9), (4.2, 0.5)]
    with pytest.raises(InputError, match=r"1 site outside.*1 site on NoData.*p3, p4.*`nearest_km.*`drop_unm"):
        values(path, points)
    assert landscape(points, raster_term("z", path), drop_unmeasured=True).populations == ("p0", "p1", "p2")
    z = measure(points, raster_term("z", path, nearest_km=80))
    assert list(z.site_values) == [*AT_SITES, 10, 110]
    assert f"p4 ({km(points[4], (3.5, 0.5)):.3g} km)" in cautions(z)
    with pytest.raises(InputError, match=r"within 70 km.*: p4\."):
        values(path, points, nearest_km=70)


def test_undeclared_fill_value(path):
    write_raster(path, np.where(VALUES == 30, -9999, VALUES))
    with pytest.raises(InputError, match="`nodata=-9999`"):
        values(path)
    assert values(path, nodata=np.nan) == [0, -9999, 90]
    for options in ({"nodata": -9999}, {"valid_range": (0, None)}):
        assert landscape(SITES, raster_term("z", path, **options), drop_unmeasured=True).populations == (
            "p0",
            "p2",
        )


def test_classes(path):
    write_raster(path, np.array([[1, 7, 7, 1], [3, 3, 3, 3], [3, 7, 3, 3]], dtype="uint8"))
    assert "--categorical z" in cautions(measure(SITES, raster_term("z", path)))
    with rasterio.open(path, "r+") as raster:
        raster.write_colormap(1, {1: (0, 99, 0), 3: (0, 0, 99), 7: (99, 0, 0)})
    with pytest.raises(InputError, match=r"colour table.*`categorical.*`categorical=False"):
        values(path)
    assert values(path, categorical=False) == [1, 1, 7]
    z = measure(SITES, raster_term("z", path, categorical=True))
    assert (groups(z), z.unit, z.matrix.loc["p0", "p2"]) == ("001", "difference", 1)


def test_swapped_sites_and_damaged_files(path):
    write_raster(path, np.random.default_rng(0).random((300, 400)), size=(0.01, 0.01))
    with pytest.raises(InputError, match=r"covers none of the sites.*swapped"):
        values(path, [(50, 1), (51, 2)])
    path.write_bytes(path.read_bytes()[:200_000])
    with pytest.raises(InputError, match=r"z\.tif is damaged or cut short"):
        values(path)
    path.write_text("not a raster")
    with pytest.raises(InputError, match="cannot be read as a raster"):
        values(path)


def test_a_ten_gigabyte_raster_is_read_by_window(path):
    shape = {"width": 50_000, "height": 50_000, "count": 1, "dtype": "float32", "crs": "EPSG:4326"}
    grid = Affine(1e-4, 0, 0, 0, -1e-4, 5)
    with rasterio.open(path, "w", transform=grid, tiled=True, sparse_ok=True, **shape) as raster:
        raster.write(np.full((1, 9, 9), 7, dtype="float32"), window=Window(44_996, 44_996, 9, 9))
    with path.open("ab") as stream:
        stream.truncate(300 * 2**20)
    tracemalloc.start()
    z = measure([(0.5, 4.5), (4.5, 0.5)], raster_term("z", path))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert list(z.site_values) == [0, 7]
    assert peak < 100e6
    assert z.sources[0].name == "z.tif (first and last 4 MiB)"
    assert "not drawn on maps" in facts(z)


@pytest.mark.parametrize("make", [raster_term, barrier_term])
@pytest.mark.parametrize("prefix", ["", "/vsicurl/"])
def test_urls_are_refused_unopened(make, prefix):
    with socket.create_server(("127.0.0.1", 0)) as server:
        with pytest.raises(InputError, match="not a local file"):
            measure(SITES, make("z", f"{prefix}http://127.0.0.1:{server.getsockname()[1]}/z.tif"))
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


ASCII_GRID = "ncols 4\nnrows 3\nxllcorner 0\nyllcorner 0\ncellsize 1\n0 1 2 30.1\n4 5 6 7\n8 90 10 11\n"


@pytest.mark.parametrize(
    "content",
    [
        ASCII_GRID.encode("utf-8-sig"),
        ASCII_GRID.upper().replace("\n", "\r\n").encode("utf-16"),
        ASCII_GRID.replace(".", ",").replace("\n", "\r").encode(),
    ],
)
def test_ascii_grids_as_editors_save_them(tmp_path, content):
    (path := tmp_path / "z.asc").write_bytes(content)
    path.with_suffix(".prj").write_text(pyproj.CRS(4326).to_wkt("WKT1_ESRI"))
    z = measure(SITES, raster_term("z", path))
    assert (list(z.site_values), cautions(z)) == ([0, 30.1, 90], "")
    assert (z.sources[0].name, z.sources[0].bytes) == ("z.asc", len(content))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("30.1", "NA", "NoData.*p1"),
        ("\n0 1", "\nNA 1", "NoData.*p0"),
        ("30.1", "3O.1", "line 6: '3O.1' is not a number"),
        ("4 5 ", "4 ", "holds 11 values"),
    ],
)
def test_ascii_grids_with_words_or_lost_values(tmp_path, old, new, message):
    (path := tmp_path / "z.asc").write_text(ASCII_GRID.replace(old, new))
    with pytest.raises(InputError, match=message):
        values(path)


@pytest.mark.parametrize(("code", "low", "is_suspect"), [(-1, -5, True), (0, 8, True), (0, 0, False)])
def test_a_sea_that_is_coded_as_a_number_gets_a_warning(path, code, low, is_suspect):
    field = np.random.default_rng(0).uniform(low, 20, (30, 40)).astype("float32")
    field[:, :12] = code
    write_raster(path, field, size=(0.1, 0.1))
    assert (
        f"holds {code} in 30% of its cells" in cautions(measure(SITES, raster_term("z", path)))
    ) == is_suspect
    assert not cautions(measure(SITES, raster_term("z", path, nodata=float("nan"))))


@pytest.mark.parametrize("suffix", [".grd", ".gri"])
def test_a_raster_from_r_opens_by_either_file_whatever_its_spaces(tmp_path, suffix):
    entries = (
        "[georeference] nrows=3 ncols=4 xmin=0 ymin=0 xmax=4 ymax=3 [data] datatype=INT2S byteorder=little "
        "nbands=1"
    )
    (tmp_path / "z.grd").write_text(" \n".join(entries.split()) + "\nbandorder=BIL\n")
    VALUES.astype("<i2").tofile(tmp_path / "z.gri")
    assert values(tmp_path / f"z{suffix}", layer_crs=4326) == AT_SITES
