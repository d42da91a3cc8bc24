import json
import tracemalloc
import zipfile

import geopandas as gpd
import openpyxl
import pytest
import xlwt

from terrakin.errors import InputError
from terrakin.samples.sheet import read_samples
from tests.genotypes.files import texts, write

ROWS = [["sample", "pop", "lon", "lat", "soil"], ["a", "Bex", 7, 46.2, "clay"], ["b", "Zug", 8.5, 47, "sand"]]


def workbook(path, **cells):
    book = openpyxl.Workbook()
    for row in (["Variable", "Meaning"], ["lon", "east"], ["lat", "north"]):
        book.active.append(row)
    sheet = book.create_sheet("data")
    for row in ROWS:
        sheet.append(row)
    for place, value in cells.items():
        sheet[place] = value
    sheet["Z1048576"].fill = openpyxl.styles.PatternFill("solid", "FFFF00")
    book.save(path)
    return path


def assert_read(samples):
    assert samples.members.to_numpy().tolist() == [["Bex", 7, 46.2], ["Zug", 8.5, 47]]


def test_the_worksheet_with_coordinates_is_read_whatever_is_styled_or_noted_far_away(tmp_path):
    path = workbook(tmp_path / "w.xlsx", B2="Bex_x000D_", XFD900000="checked")
    tracemalloc.start()
    samples = read_samples(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_read(samples)
    assert "worksheet 'data' of w.xlsx, and not Sheet" in texts(samples) and peak < 50e6


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"B3": "=LEFT(A3,3)"}, r"b \(cell B3\).*no stored value"),
        ({"B3": "#N/A"}, "#N/A in B3"),
        ({"A3": "#REF!"}, "no name under 'sample'"),
        ({"C3": "=1+1"}, "'=1.1' for b"),
    ],
)
def test_cells_without_a_value_are_not_names(cells, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_samples(workbook(tmp_path / "w.xlsx", **cells))


def test_cells_without_a_value_are_not_classes(tmp_path):
    samples = read_samples(workbook(tmp_path / "w.xlsx", E3="#DIV/0!"))
    assert samples.text_column("soil").dropna().to_dict() == {"Bex": "clay"}
    with pytest.raises(InputError, match="cell E3"):
        read_samples(workbook(tmp_path / "w.xlsx", E3="=E2")).text_column("soil")


def test_strict_xlsx(tmp_path):
    with (
        zipfile.ZipFile(workbook(tmp_path / "w.xlsx")) as usual,
        zipfile.ZipFile(tmp_path / "s.xlsx", "w") as strict,
    ):
        for name in usual.namelist():
            part = usual.read(name)
            for kind in (b"spreadsheetml", b"officeDocument"):
                part = part.replace(
                    b"schemas.openxmlformats.org/%s/2006" % kind, b"purl.oclc.org/ooxml/" + kind
                )
            strict.writestr(name, part)
    assert_read(read_samples(tmp_path / "s.xlsx"))


def test_xls(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for i, row in enumerate([*ROWS, ["c", None, 8.5, 47]]):
        for j, value in enumerate(row):
            if value not in ("Zug", None):
                sheet.write(i + 2, j + 1, value)
    sheet.write_merge(4, 5, 2, 2, "Zug")
    book.save(tmp_path / "w.xls")
    samples = read_samples(tmp_path / "w.xls")
    assert_read(samples.select("ab"))
    assert samples.members.population["c"] == "Zug"


def test_ods(tmp_path):
    def cell(value):
        kind = '"string"' if isinstance(value, str) else f'"float" office:value="{value}"'
        return f"<table:table-cell office:value-type={kind}><text:p>{value}</text:p></table:table-cell>"

    rows = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in ROWS)
    spaces = " ".join(
        f'xmlns:{x}="urn:oasis:names:tc:opendocument:xmlns:{x}:1.0"' for x in ("office", "table", "text")
    )
    with zipfile.ZipFile(tmp_path / "w.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:document-content {spaces}><office:body><office:spreadsheet><table:table table:name="a">'
            f"{rows}</table:table></office:spreadsheet></office:body></office:document-content>",
        )
    assert_read(read_samples(tmp_path / "w.ods"))


def test_a_zipped_table_with_a_very_long_cell(tmp_path):
    with zipfile.ZipFile(tmp_path / "s.zip", "w") as archive:
        archive.writestr("s.csv", f'id,pop,lon,lat,WKT\na,Bex,7,46.2,"{"1 2," * 50_000}"\nb,Zug,8.5,47,x\n')
    assert_read(read_samples(tmp_path / "s.zip"))


def layer(**columns):
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy([7, 8.5], [46.2, 47]), crs=4326)


@pytest.mark.parametrize(
    ("saved", "given", "name"),
    [("utf-8", None, "Genève"), ("cp1252", None, "Genève"), ("cp1250", "cp1250", "Křtiny")],
)
def test_shapefiles_without_a_code_page(saved, given, name, tmp_path):
    layer(pop=[name, "Zürich"]).to_file(tmp_path / "s.shp", encoding=saved)
    (tmp_path / "s.cpg").unlink()
    assert list(read_samples(tmp_path / "s.shp", encoding=given).sites.index) == [name, "Zürich"]
    with zipfile.ZipFile(tmp_path / "z.zip", "w") as archive:
        for part in tmp_path.glob("s.*"):
            archive.write(part, f"folder/{part.name}")
    assert list(read_samples(tmp_path / "z.zip", encoding=given).sites.index) == [name, "Zürich"]


@pytest.mark.parametrize("ids", [["2019-03-01", "2019/03/02"], ["10:01", "10:02"]])
def test_ids_in_geojson_stay_as_written(ids, tmp_path):
    features = [
        {
            "type": "Feature",
            "properties": {"sample": name},
            "geometry": {"type": "Point", "coordinates": [i, 4]},
        }
        for i, name in enumerate(ids)
    ]
    path = write(tmp_path / "s.geojson", json.dumps({"type": "FeatureCollection", "features": features}))
    assert list(read_samples(path).members.index) == ids


def test_feature_numbers_are_ids_on_request_and_any_path_will_do(tmp_path):
    layer(id=[11, 25], pop=["Bex", "Zug"]).to_file(tmp_path / "s.gpkg", FID="id")
    (tmp_path / "!GIS").mkdir()
    path = (tmp_path / "s.gpkg").rename(tmp_path / "!GIS" / "s;v2.gpkg")
    assert list(read_samples(path, sample_column="id").members.index) == ["11", "25"]
    assert read_samples(path).rows_are_populations


def test_a_layer_on_a_plane():
    samples = read_samples(layer(pop=["Bex", "Zug"]).set_crs(None, allow_override=True), planar_unit="m")
    assert_read(samples)
    assert samples.planar_unit == "m" and "WGS84" not in texts(samples)


def test_what_gdal_remarks_on_a_layer_is_shown(tmp_path):
    features = [
        {
            "type": "Feature",
            "id": 1,
            "properties": {"pop": name},
            "geometry": {"type": "Point", "coordinates": [i, 4]},
        }
        for i, name in enumerate("AB")
    ]
    path = write(tmp_path / "s.geojson", json.dumps({"type": "FeatureCollection", "features": features}))
    samples = read_samples(path)
    assert "GDAL says: Several features with id = 1" in texts(samples) and len(samples.sites) == 2
