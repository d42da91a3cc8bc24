"""Rasters whose missing cells, classes and axes are marked in ways that GDAL alone would miss."""

import zipfile

import geopandas as gpd
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import shapely
import xarray as xr

import terrakin as tk
from tests.landscape.builders import cautions, landscape, measure, write_raster

SITES = [(0.5, 2.5), (1.5, 1.5), (2.5, 0.5), (0.5, 0.5)]
VALUES = np.array([[10, 20, 30], [40, 50, 60], [70, 80, 90]])
MIDDLE = VALUES == 50


def read(path, sites=SITES, **options):
    """The values at the sites, or the names of their classes."""
    found = measure(sites, tk.raster_term("e", path, **options))
    return [found._class_names.get(x, x) for x in found.site_values]


def assert_middle_is_missing(path, **options):
    term = tk.raster_term("e", path, **options)
    assert measure(SITES, term, drop_unmeasured=True).site_values.to_dict() == {"p0": 10, "p2": 90, "p3": 70}


def netcdf(path, values, engine="h5netcdf", lat=(2.5, 1.5, 0.5), lon=(0.5, 1.5, 2.5), turn=False, **attrs):
    axes = {
        "lat": ("lat", np.array(lat), {"units": "degrees_north"}),
        "lon": ("lon", np.array(lon), {"units": "degrees_east"}),
    }
    data = xr.Dataset({"z": (("lat", "lon"), values, attrs)}, axes)
    (data.transpose() if turn else data).to_netcdf(path, engine=engine)
    return path


def vrt(path, *sources, side=3):
    tiles = "".join(
        f'<SimpleSource><SourceFilename relativeToVRT="1">{name}</SourceFilename>'
        '<SrcRect xOff="0" yOff="0" xSize="3" ySize="3"/>'
        f'<DstRect xOff="0" yOff="0" xSize="{size}" ySize="{size}"/></SimpleSource>'
        for name, size in sources
    )
    path.write_text(
        f'<VRTDataset rasterXSize="{side}" rasterYSize="{side}"><SRS>EPSG:4326</SRS>'
        f"<GeoTransform>0,{3 / side},0,3,0,{-3 / side}</GeoTransform>"
        f'<VRTRasterBand dataType="Float32" band="1">{tiles}</VRTRasterBand></VRTDataset>'
    )
    return path


@pytest.mark.parametrize("dtype", ["uint8", "int16", "int32", "float32"])
@pytest.mark.parametrize("nodata", [None, 99])
def test_transparent_cells_are_missing(tmp_path, dtype, nodata):
    bands = np.array([VALUES * ~MIDDLE, 255 * ~MIDDLE], dtype)
    assert_middle_is_missing(write_raster(tmp_path / "a.tif", bands, alpha="YES", nodata=nodata))


def test_nodata_applies_beside_a_mask(tmp_path):
    path = write_raster(tmp_path / "a.tif", VALUES.astype("int16"), nodata=50)
    with rasterio.open(path, "r+") as raster:
        raster.write_mask(VALUES != 20)
    assert_middle_is_missing(path)


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
@pytest.mark.parametrize(
    ("code", "attrs"),
    [
        (-5, {"missing_value": np.int16(-5), "_FillValue": np.int16(-7)}),
        (-6, {"missing_value": np.int16([-5, -6]), "_FillValue": np.int16(-7)}),
        (9, {"valid_min": np.int16(10)}),
        (91, {"valid_max": np.int16(90)}),
        (91, {"valid_range": np.int16([10, 90])}),
    ],
)
def test_cf_attributes_all_apply(tmp_path, engine, code, attrs):
    values = np.where(MIDDLE, code, VALUES).astype("int16")
    assert_middle_is_missing(netcdf(tmp_path / "a.nc", values, engine, **attrs))


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
@pytest.mark.parametrize("step", [1, -1])
def test_uneven_rows_are_placed_by_their_coordinates(tmp_path, engine, step):
    lat = (30 + 20 * np.linspace(0, 1, 400) + 8 * np.linspace(0, 1, 400) ** 2)[::step]
    path = netcdf(tmp_path / "a.nc", np.repeat(lat[:, None], 3, axis=1), engine, lat=lat)
    wanted = np.random.default_rng(1).uniform(30, 58, 20)
    assert read(path, [(1.5, y) for y in wanted]) == [lat[np.abs(lat - y).argmin()] for y in wanted]


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
@pytest.mark.parametrize("limit", [np.int16(900), np.float32(90)])
def test_limits_of_packed_values_go_by_their_type(tmp_path, engine, limit):
    packed = np.where(MIDDLE, 901, 10 * VALUES).astype("int16")
    assert_middle_is_missing(netcdf(tmp_path / "a.nc", packed, engine, scale_factor=0.1, valid_max=limit))


def test_swapped_dimensions_are_named(tmp_path):
    with pytest.raises(tk.InputError, match=r"stores z\(lon, lat\)"):
        read(netcdf(tmp_path / "a.nc", VALUES.astype("int16"), turn=True))


@pytest.mark.parametrize(
    ("driver", "name"),
    [("ENVI", "a.dat"), ("EHdr", "a.bil"), ("netCDF", "a.nc"), ("SAGA", "a.sdat"), ("PCRaster", "a.map")],
)
def test_a_cut_file_is_refused_alone_and_in_a_vrt(tmp_path, driver, name):
    path = tmp_path / name
    rasterio.shutil.copy(write_raster(tmp_path / "b.tif", VALUES.astype("float32")), path, driver=driver)
    for each in (path, vrt(tmp_path / "a.vrt", (name, 3))):
        assert read(each) == [10, 50, 90, 70]
    # Two cells are lost. A PCRaster map has a 256-byte header, and may go on after its cells.
    path.write_bytes(path.read_bytes()[: 256 + 28 if driver == "PCRaster" else -8])
    for each in (path, tmp_path / "a.vrt"):
        with pytest.raises(tk.InputError, match="cut short"):
            read(each)


ESRI = "ncols 3\nnrows 3\nxllcorner 0\nyllcorner 0\ncellsize 1\n10 20 30\n40 NA 60\n70 80 90\n"
GRASS = "north: {}\nsouth: 0\neast: 3\nwest: 0\nrows: 3\ncols: 3\n{}10 20 30\n40 {} 60\n70 80 90\n"


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize(
    "text",
    [
        ESRI,
        GRASS.format(3, "", "*"),
        GRASS.format(3, "", "-"),
        GRASS.format("3:00N", "null: x\ntype: int\n", "x"),
        GRASS.format(3, "null: -1\n", "-1"),
    ],
)
def test_words_in_an_ascii_grid_are_missing(tmp_path, text, zipped):
    (path := tmp_path / "a.asc").write_text(text)
    if zipped:
        with zipfile.ZipFile(path := tmp_path / "a.zip", "w") as archive:
            archive.writestr("maps/a.asc", text)
            archive.writestr("README.txt", "Heights")
    assert_middle_is_missing(path)


def test_the_cells_of_an_r_grid_are_beside_its_header(tmp_path):
    path = write_raster(tmp_path / "a.grd", VALUES.astype("float32"), driver="RRASTER")
    assert read(path) == [10, 50, 90, 70]
    (tmp_path / "a.gri").write_bytes((tmp_path / "a.gri").read_bytes()[:-8])
    with pytest.raises(tk.InputError, match="cut short"):
        read(path)


def test_a_grass_multiplier_is_not_ignored(tmp_path):
    (tmp_path / "a.asc").write_text(GRASS.format(3, "multiplier: 10\n", 50))
    with pytest.raises(tk.InputError, match="multiplier of 10"):
        read(tmp_path / "a.asc")


def test_minus_999_is_a_code_on_land_and_a_depth_at_sea(tmp_path):
    land = write_raster(tmp_path / "a.tif", np.where(MIDDLE, -999, VALUES).astype("int16"))
    with pytest.raises(tk.InputError, match="`nodata=-999`"):
        read(land)
    assert_middle_is_missing(land, nodata=-999)
    assert read(write_raster(tmp_path / "b.tif", (VALUES - 1049).astype("int16")))[1] == -999


@pytest.mark.parametrize("source", ["a.nc", 'NETCDF:"a.nc":z', "NETCDF:a.nc:z"])
def test_a_vrt_keeps_the_marks_of_its_source(tmp_path, source):
    netcdf(tmp_path / "a.nc", np.where(MIDDLE, 9, VALUES).astype("int16"), valid_min=np.int16(10))
    assert_middle_is_missing(vrt(tmp_path / "a.vrt", (source, 3)))


def test_the_gaps_of_a_mosaic_are_missing(tmp_path):
    write_raster(tmp_path / "a.tif", VALUES.astype("float32"))
    with pytest.raises(tk.InputError, match=r"no value .* 2 sites: p2, p3"):
        read(vrt(tmp_path / "a.vrt", ("a.tif", 3), side=4))


@pytest.mark.parametrize("source", ["index.gti.gpkg", "inner.vrt", "GTI:index.gti.gpkg"])
def test_a_tile_index_is_refused_inside_a_vrt(tmp_path, source):
    tile = write_raster(tmp_path / "a.tif", VALUES.astype("float32"))
    index = gpd.GeoDataFrame({"location": [str(tile)]}, geometry=[shapely.box(0, 0, 3, 3)], crs=4326)
    index.to_file(tmp_path / "index.gti.gpkg")
    vrt(tmp_path / "inner.vrt", ("index.gti.gpkg", 3))
    with pytest.raises(tk.InputError, match=r"refers to .*index\.gti\.gpkg"):
        read(vrt(tmp_path / "a.vrt", (source, 3)))


def test_a_vast_raster_is_sampled_but_refused_for_paths(tmp_path):
    write_raster(tmp_path / "a.tif", VALUES.astype("float32"))
    path = vrt(tmp_path / "a.vrt", ("a.tif", 2 * 10**9), side=2 * 10**9)
    assert read(path) == [10, 50, 90, 70]
    with pytest.raises(tk.InputError, match="reads at most 10,000,000,000"):
        landscape(SITES, tk.least_cost_term("e", path))


FIELD = '<GDALRasterAttributeTable><FieldDefn index="0"><Name>a</Name><Type>{}</Type><Usage>0</Usage>'
FIELD += '</FieldDefn><Row index="0"><F>1</F></Row></GDALRasterAttributeTable>'


@pytest.mark.parametrize(
    ("description", "is_classes"),
    [
        ("<CategoryNames><Category>bog</Category></CategoryNames>", True),
        ('<Metadata><MDI key="flag_meanings">bog fen</MDI></Metadata>', True),
        (FIELD.format(2), True),
        (FIELD.format(0), False),
    ],
)
def test_named_classes_are_not_read_as_amounts(tmp_path, description, is_classes):
    path = write_raster(tmp_path / "a.tif", VALUES.astype("uint8"))
    (tmp_path / "a.tif.aux.xml").write_text(
        f'<PAMDataset><PAMRasterBand band="1">{description}</PAMRasterBand></PAMDataset>'
    )
    if is_classes:
        with pytest.raises(tk.InputError, match=r"`categorical=True`"):
            read(path)
    assert read(path, categorical=False if is_classes else None) == [10, 50, 90, 70]
    assert ("--costs" in cautions(measure(SITES, tk.least_cost_term("e", path)))) == is_classes


def test_an_arcgis_table_of_names_marks_classes(tmp_path):
    path = write_raster(tmp_path / "a.tif", VALUES.astype("uint8"))
    table = gpd.GeoDataFrame({"Value": [10], "Cover": ["bog"]}, geometry=[shapely.Point(0, 0)], crs=4326)
    table.to_file(tmp_path / "t.shp")
    (tmp_path / "t.dbf").rename(tmp_path / "a.tif.vat.dbf")
    with pytest.raises(tk.InputError, match="attribute table"):
        read(path)
    assert read(path, [*SITES, (0.6, 2.6)], categorical=True) == ["bog", "50", "90", "70", "bog"]
    found = measure([*SITES, (0.6, 2.6)], tk.raster_term("e", path, categorical=True))
    assert found.site_values.iloc[0] == "10"


@pytest.mark.parametrize(
    "key",
    [
        "10,bog\n50,heath\n90,heath\n",
        "Land cover;\r\nCover;Value\r\nbog;10\r\nheath;50\r\nheath;90\r\n",
        '"","code","name"\n"1",10,"bog"\n"2",50,"heath"\n"3",90,"heath"\n',
        "code,note,colour,name\n10,,#00ff00,bog\n50,,#AA00AA,heath\n90,,#123456,heath\n",
        {10: "bog", 50: "heath", 90: "heath"},
    ],
)
def test_a_key_names_the_classes_and_never_joins_two(tmp_path, key):
    path = write_raster(tmp_path / "a.tif", VALUES.astype("uint8"))
    if isinstance(text := key, str):
        (key := tmp_path / "key.csv").write_bytes(text.encode())
    found = read(path, [*SITES, (0.6, 2.6)], categorical=True, class_names=key)
    assert found == ["bog", "heath (50)", "heath (90)", "70", "bog"]
    with pytest.raises(tk.InputError, match="categorical"):
        read(path, class_names=key)
    for broken in ({"bog": "heath"}, {10: "", 50: ""}):
        with pytest.raises(tk.InputError, match="its code and then its name"):
            read(path, categorical=True, class_names=broken)


@pytest.mark.parametrize("term", [tk.raster_term, tk.least_cost_term])
def test_gdal_warnings_are_shown(tmp_path, term):
    path = netcdf(tmp_path / "a.nc", VALUES.astype("int16"), valid_range=np.int16([100, 0]))
    assert "GDAL warns" in cautions(measure(SITES, term("e", path)))


def test_a_cost_of_zero_can_be_rescaled(tmp_path):
    with pytest.raises(tk.InputError, match="rescale the raster"):
        measure(SITES, tk.least_cost_term("e", write_raster(tmp_path / "a.tif", VALUES.astype("int16") - 10)))


@pytest.mark.parametrize(
    ("fields", "attributes"),
    [
        ([("id", 0, 0), ("cover", 2, 0)], ""),
        ([("Class", 2, 0), ("ID", 0, 0)], ""),
        ([("Min", 0, 3), ("Max", 0, 4), ("Class", 2, 2)], ""),
        ([("Class", 2, 2)], 'Row0Min="1" BinSize="1"'),
    ],
)
def test_classes_are_named_by_the_codes_of_the_attribute_table(tmp_path, fields, attributes):
    names, path = ["forest", "water", "urban"], write_raster(tmp_path / "a.tif", np.uint8([[1, 2, 3]] * 3))
    table = "".join(
        f'<FieldDefn index="{j}"><Name>{name}</Name><Type>{kind}</Type><Usage>{usage}</Usage></FieldDefn>'
        for j, (name, kind, usage) in enumerate(fields)
    )
    for i, name in enumerate(names):
        cells = "".join(f"<F>{name if kind == 2 else i + 1}</F>" for _, kind, _ in fields)
        table += f'<Row index="{i}">{cells}</Row>'
    (tmp_path / "a.tif.aux.xml").write_text(
        f'<PAMDataset><PAMRasterBand band="1"><GDALRasterAttributeTable {attributes}>{table}'
        "</GDALRasterAttributeTable></PAMRasterBand></PAMDataset>"
    )
    assert read(path, categorical=True) == [*names, "forest"]


def test_a_band_whose_description_has_another_number_is_named(tmp_path):
    described = {"descriptions": ("wc_bio_1", "wc_bio_3", "wc_bio_2")}
    path = write_raster(tmp_path / "a.tif", np.float32([VALUES, VALUES + 1, VALUES + 2]), tags=described)
    found = landscape(SITES, tk.raster_term("e", path, band=2))
    assert "band 2 is wc_bio_3, and wc_bio_2 is band 3" in cautions(found)


def test_the_bands_of_several_dates_are_offered_by_date(tmp_path):
    axes = {"time": np.array(["2000-01-01", "2010-01-01"], "datetime64[ns]")}
    axes |= {"lat": ("lat", [2.5, 1.5, 0.5], {"units": "degrees_north"})}
    axes |= {"lon": ("lon", [0.5, 1.5, 2.5], {"units": "degrees_east"})}
    xr.DataArray(np.float32([VALUES] * 2), axes, list(axes), "t").to_netcdf(tmp_path / "a.nc", engine="scipy")
    with pytest.raises(tk.InputError, match=r"1 \(2000-01-01\), 2 \(2010-01-01\)"):
        read(tmp_path / "a.nc")
