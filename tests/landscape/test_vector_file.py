import zipfile

import pytest
from shapely import GeometryCollection, LineString, MultiPolygon, Point, Polygon, box

from terrakin import barrier_term, regions_term
from terrakin.errors import InputError
from tests.landscape.builders import GRID, cautions, facts, groups, landscape, layer, measure

WEST_EAST = "000000111111"
WALL = box(4.9, 30, 5.1, 55)
WEST, EAST = box(-1, 39, 5, 47), box(5, 39, 11, 47)


def wall(path, **options):
    return measure(GRID, barrier_term("wall", path, **options))


@pytest.fixture
def shapefile(tmp_path):
    layer(WALL, name=["a"]).to_crs(3035).to_file(tmp_path / "wall.shp")
    return tmp_path / "wall.shp"


@pytest.mark.parametrize("name", ["a.gpkg", "a.geojson", "a.kml", "a.fgb", "\u00e9 [1].shp"])
def test_formats(tmp_path, name):
    layer(WALL).to_file(tmp_path / name)
    assert groups(wall(tmp_path / name)) == WEST_EAST


@pytest.mark.parametrize("folder", ["", "data/gis/"])
def test_zipped_shapefile(shapefile, folder):
    with zipfile.ZipFile(zipped := shapefile.with_name("a.zip"), "w") as archive:
        for part in shapefile.parent.glob("wall.*"):
            archive.write(part, folder + part.name)
            archive.writestr(f"__MACOSX/._{part.name}", "resource fork")
    assert groups(wall(zipped)) == WEST_EAST


def test_shapefile_parts(shapefile):
    assert {"wall.shp", "wall.prj"} <= {source.name for source in wall(shapefile.with_suffix(".dbf")).sources}
    shapefile.with_suffix(".dbf").unlink()
    assert groups(wall(shapefile)) == WEST_EAST
    shapefile.with_suffix(".prj").unlink()
    with pytest.raises(InputError, match=r"no coordinate system.*`layer_crs"):
        wall(shapefile)
    assert groups(wall(shapefile, layer_crs="EPSG:3035")) == WEST_EAST
    shapefile.write_bytes(shapefile.read_bytes()[:-20])
    with pytest.raises(InputError, match="cut short"):
        wall(shapefile)
    shapefile.with_suffix(".shx").unlink()
    with pytest.raises(InputError, match=r"lacks its wall\.shx"):
        wall(shapefile)


def test_missing_or_wrong_crs():
    assert "read as WGS84" in cautions(wall(layer(WALL, crs=None)))
    mislabelled = layer(WALL).to_crs(3857).set_crs(4326, allow_override=True)
    with pytest.raises(InputError, match="said to be in longitude and latitude"):
        wall(mislabelled)
    corrected = wall(mislabelled, layer_crs=3857)
    assert groups(corrected) == WEST_EAST
    assert "declares WGS 84 but is read as" in cautions(corrected)
    with pytest.raises(InputError, match="nonsense is not a known coordinate system"):
        wall(mislabelled, layer_crs="nonsense")


def test_layers_and_selection(tmp_path):
    layer(WALL, box(-5, 44, 15, 45), name=["Alps", "Jura"]).to_file(
        path := tmp_path / "a.gpkg", layer="ranges"
    )
    layer(Point(0, 0)).to_file(path, layer="towns")
    with pytest.raises(InputError, match="ranges, towns with `layer"):
        wall(path)
    with pytest.raises(InputError, match="no lines or polygons"):
        wall(path, layer="towns")
    assert groups(wall(path, layer="Ranges", select="NAME=alps")) == WEST_EAST
    assert groups(wall(path, layer="ranges", select="name=Alps|Jura")) == "001001223223"
    with pytest.raises(InputError, match=r"no feature whose name is Alp\..*alps"):
        wall(path, layer="ranges", select="name=Alp")


def test_null_invalid_and_mixed_geometries():
    bowtie = Polygon([(4, 30), (6, 30), (4, 55), (6, 55)])
    measured = wall(layer(None, Polygon(), Point(1, 41), bowtie))
    assert groups(measured) == WEST_EAST
    assert "left out 3 features" in cautions(measured)
    assert "repaired the invalid geometry of 1 feature" in facts(measured)
    mixed = GeometryCollection([Point(1, 1), box(4, 30, 6, 43), LineString([(5, 43, 9), (5, 55, 9)])])
    assert groups(wall(layer(mixed))) == WEST_EAST


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"no map", "cannot be read"),
        (b'{"type": "FeatureCollection", "fea', "cannot be read"),
    ],
)
def test_broken_files(tmp_path, content, message):
    (path := tmp_path / "a.geojson").write_bytes(content)
    with pytest.raises(InputError, match=message):
        wall(path)


def test_regions_by_feature_and_by_attribute():
    stripes = layer(box(-1, 39, 2, 47), box(2, 39, 8, 47), box(8, 39, 11, 47), soil=["clay", "sand", "clay "])
    assert groups(measure(GRID, regions_term("soil", stripes))) == "000111111222"
    by_soil = measure(GRID, regions_term("soil", stripes.to_crs(3857), attribute="SOIL"))
    assert (groups(by_soil), by_soil.unit) == ("000111111000", "difference")
    assert list(by_soil.site_values[["p0", "p3"]]) == ["clay", "sand"]
    with pytest.raises(InputError, match=r"no attribute rock\. Choose one of soil"):
        measure(GRID, regions_term("soil", stripes, attribute="rock"))


def test_regions_with_holes_parts_and_overlapping_parts():
    island = box(2, 42, 4, 44)
    regions = layer(WEST - island, MultiPolygon([EAST, island, box(6, 42, 12, 44)]))
    assert groups(measure(GRID, regions_term("r", regions))) == "000010111111"


def test_regions_across_the_antimeridian():
    regions = layer(MultiPolygon([box(175, 0, 180, 2), box(-180, 0, -175, 2)]), box(185, 0, 190, 2))
    assert groups(measure([(178, 1), (-178, 1), (180, 1), (-172, 1)], regions_term("r", regions))) == "0001"


def test_sites_outside_every_region():
    regions = layer(WEST, box(5, 39, 9.9, 47))
    with pytest.raises(InputError, match=r"outside every region.*p9, p10, p11.*`nearest_km"):
        measure(GRID, regions_term("r", regions))
    assert groups(measure(GRID, regions_term("r", regions, allow_outside=True))) == "000000111222"
    # A tenth of a degree is 8.54, 8.15 and 7.75 km at the three latitudes.
    measured = landscape(GRID, regions_term("r", regions, nearest_km=8), drop_unmeasured=True)
    assert measured.populations[-2:] == ("p8", "p11")
    assert "p11 (7.75 km)" in cautions(measured)


@pytest.mark.parametrize(
    ("regions", "message"),
    [
        (layer(WEST, box(3, 39, 11, 47), kind=["a", "b"]), r"overlap.*p3, p4, p5"),
        (layer(WEST, EAST, kind=["a", None]), r"blank kind.*p6"),
        (layer(WEST.exterior, kind=["a"]), r"no polygons.*`barrier"),
        (layer(WEST, EAST, kind=["a", "a"]), "constant"),
    ],
)
def test_regions_refused(regions, message):
    with pytest.raises(InputError, match=message):
        measure(GRID, regions_term("r", regions, attribute="kind"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_geojson_in_any_encoding(tmp_path, encoding):
    text = layer(WEST, EAST, name=["For\u00eat", "Pr\u00e9"]).to_json(ensure_ascii=False)
    (path := tmp_path / "a.geojson").write_bytes(text.encode(encoding))
    assert set(measure(GRID, regions_term("r", path)).site_values) == {"For\u00eat", "Pr\u00e9"}


def test_shapefile_that_misstates_its_encoding(tmp_path):
    layer(WEST, EAST, name=["For\u00eat", "Pr\u00e9"]).to_file(path := tmp_path / "a.shp", encoding="cp1252")
    path.with_suffix(".cpg").write_text("UTF-8")
    assert set(measure(GRID, regions_term("r", path)).site_values) == {"For\u00eat", "Pr\u00e9"}
