import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from terrakin.errors import InputError, TerrakinWarning
from terrakin.samples.sheet import read_samples
from tests.genotypes.files import quietly, texts, write

CLEAN = "sample,population,longitude,latitude\n007,A,-12.5,45.25\nNA,B,10.75,-3.5\n"
PLACES = [[-12.5, 45.25], [10.75, -3.5]]


@pytest.fixture
def read(tmp_path):
    def read(text, popmap=None, **options):
        popmap = popmap and write(tmp_path / "popmap.txt", popmap)
        return read_samples(write(tmp_path / "sheet.csv", text), popmap=popmap, **options)

    return read


def places(samples):
    return samples.sites[["longitude", "latitude"]].to_numpy().tolist()


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        "Survey, spring 2020\n\nDecimalLatitude;decimalLongitude;Individual ID;SITE\n"
        "45,25;-12,5;007;A\n;;;\n-3,5;10,75;NA;B",
        "# id pop long lat\n007  A\t-12.5 45.25\nNA B 10.75 -3.5\n# end\n",
        '"id" "pop" "x" "y"\n"1" "007" "A" -12.5 45.25\n"2" "NA" "B" 10.75 -3.5\n',
        '"pop" "lon" "lat"\n"007" "A" -12.5 45.25\n"NA" "B" 10.75 -3.5\n',
        '"","X","tube","pop","lons","lats"\n"007",1,9,"A",347.5,45.25\n"NA",2,8,"B",10.75,-3.5\n',
        "id,pop,lon,lat\n007,A,12°30'W,45°15'00\"N\nNA,B,E 10 45.0,3d30m0s S\n",
        "id,pop,Longitude (°W),Latitude (°N)\n007,A,12.5,45.25\nNA,B,10.75E,-3.5\n",
        "id,pop,lat_deg,lat_min,NS,lon_deg,lon_min,lon_sec,lon_dir\n"
        "007,A,45,15,N,12,30,0,W\nNA,B,3,30,S,10,45,0,E\n",
    ],
)
def test_sheets_as_people_save_them(text, read):
    samples = read(text)
    assert samples.members["population"].to_dict() == {"007": "A", "NA": "B"}
    assert places(samples) == PLACES


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,lon,lat\na,1,2\nb,1,2\na,3,4\n", "lists a more than once"),
        ("id,lon,lat\n,1,2\n", "nothing under 'id'"),
        ("id,lon,lat\na,45,-120\nb,46,-121\n", "look swapped.*`x_column='lat'` `y_column='lon'`"),
        ("id,lon,lat\na,45N,12E\n", "belongs on the other axis"),
        ("id,x,y\na,500000,4500000\n", "`crs`"),
        ("id,lon,lat\na,1,2\nb,3,4\nc,-999,-999\n", r"c \(-999, -999\)"),
        ("id,lon,lat\na,12°75',2\n", "not valid degrees"),
        ("id,lon,lat\na,-12E,2\n", "minus sign"),
        ("id,lon W,lat\na,-12,2\nb,12,2\n", "both signs"),
        ("id,lon,lat\na,1,\n", "only one coordinate for a"),
        ("id,lon,lat\na,12,5,45,25\n", "5 cells where 3"),
        ("id pop lon lat\na A 1 2\nb 1 2\n", "3 cells where 4"),
        ("id,lon,lat,lat\na,1,2,3\n", "Choose one with `y_column`"),
        ("X,id,ost,lat\n1,a,7,45\n", "not a pair of axes"),
        ("id,east,north\na,1,2\n", "no column of longitude among id, east, north"),
        ("a,1,2\nb,3,4\n", "no header"),
        ("id,pop,lon,lat\na,A,1,2\nb,,1,2\n", "no population for b"),
        ("id,lon,lat\n", "no samples"),
    ],
)
def test_ambiguous_sheets_are_refused(text, message, read):
    with pytest.raises(InputError, match=message):
        read(text)


def test_columns_can_be_named_or_numbered(read):
    options = {"sample_column": "Tube", "population_column": "river", "x_column": "E", "y_column": "N"}
    assert places(read("tube,River,e,n\n1,A,-12.5,45.25\n2,B,10.75,-3.5\n", **options)) == PLACES
    assert places(read("a 45.25 -12.5\nb -3.5 10.75\n", x_column="3", y_column="2")) == PLACES
    assert list(read(CLEAN, population_column="none").sites.index) == ["007", "NA"]
    with pytest.raises(InputError, match="Did you mean 'population'"):
        read(CLEAN, population_column="populaton")


def test_projected_coordinates(read):
    # The central meridian of UTM zone 33 is 15 degrees east, at 500,000 m.
    samples = read("id;easting;northing\na;500 000,0;0\nb;500000;4982950,4\n", crs="EPSG:32633")
    np.testing.assert_allclose(places(samples), [[15, 0], [15, 45]], atol=1e-5)
    for text, crs, message in [
        ("id,x,y\na,4982950,500000\n", 32633, "look swapped"),
        (CLEAN, 32633, "look like degrees"),
        (CLEAN, "UTM", "not known"),
    ]:
        with pytest.raises(InputError, match=message):
            read(text, crs=crs)


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson", "xlsx", "frame", "geoframe"])
def test_layers_workbooks_and_frames(suffix, tmp_path):
    frame = pd.DataFrame(
        {"sample": ["007", "NA"], "pop": [1.0, 2.0], "lon": [-12.5, 10.75], "lat": [45.25, -3.5]}
    )
    layer = gpd.GeoDataFrame(
        frame[["sample", "pop"]], geometry=gpd.points_from_xy(frame.lon, frame.lat), crs=4326
    )
    source = {"frame": frame.set_index("sample"), "geoframe": layer.to_crs(3857)}.get(
        suffix, tmp_path / f"s.{suffix}"
    )
    if suffix == "xlsx":
        frame.to_excel(source, startrow=2, startcol=1, index=False)
    elif "frame" not in suffix:
        layer.to_crs(3857).to_file(source)
    samples = read_samples(source)
    assert samples.members["population"].to_dict() == {"007": "1", "NA": "2"}
    np.testing.assert_allclose(places(samples), PLACES)


def test_faulty_layers(tmp_path):
    layer = gpd.GeoDataFrame({"id": ["a", "b"]}, geometry=[*gpd.points_from_xy([1], [2]), None], crs=3857)
    with pytest.raises(InputError, match="Polygon features"):
        read_samples(layer.set_geometry(layer.buffer(1)))
    layer.to_file(tmp_path / "s.shp")
    (tmp_path / "s.prj").unlink()
    with pytest.warns(TerrakinWarning):
        samples = read_samples(tmp_path / "s.shp")
    assert "has no CRS" in texts(samples) and "Left out b" in texts(samples)
    (tmp_path / "s.dbf").unlink()
    with pytest.raises(InputError, match=r"lacks its \.dbf"):
        read_samples(tmp_path / "s.shp")


def test_a_popmap_with_sites_or_with_samples(read):
    popmap = "s2\tB\tgroup\ns1\tA\tgroup\ns3\ta\tgroup\n"
    by_site = read("site,lon,lat,depth\nB,10.75,-3.5,4\nA,-12.5,45.25,9\n", popmap)
    assert by_site.sites[["n_samples", "depth"]].to_dict("index") == {
        "A": {"n_samples": 2, "depth": 9},
        "B": {"n_samples": 1, "depth": 4},
    }
    by_sample = read("id,lon,lat\ns1,-12.5,45.25\ns2,10.75,-3.5\n", "pop sample\nB s2\nA s1\n")
    assert places(by_site) == places(by_sample) == PLACES
    with pytest.raises(InputError, match=r"no row for these populations of popmap.txt: B \(B_\?\)"):
        read("site,lon,lat\nB_,1,2\nA,3,4\n", popmap)
    with pytest.raises(InputError, match="lists s1 more than once"):
        read("site,lon,lat\nA,3,4\n", "s1 A\ns1 B\n")


def test_a_sheet_of_populations_does_not_claim_one_sample_each(read):
    assert read("population,lon,lat\nA,1,2\n").sites["n_samples"].isna().all()


@quietly
@settings(max_examples=10)
@given(st.permutations(range(7)), st.sampled_from([[], ["pop"], ["pop", "id"]]))
def test_the_order_of_rows_changes_nothing(order, without):
    frame = pd.DataFrame(
        {
            "id": list("gfedcba"),
            "pop": ["p10", "p2"] * 3 + ["P3"],
            "lon": [1.1, 2.3, 1.1, 2.7, 0.3, 2.9, 5],
            "lat": 45.1,
        }
    ).drop(columns=without)
    expected = read_samples(frame).sites
    pd.testing.assert_frame_equal(read_samples(frame.iloc[list(order)]).sites, expected, check_exact=True)
    names = {0: "p2 P3 p10", 1: "c e+1 f d b a", 2: "site_1 site_2 site_3 site_4 site_5 site_6"}
    assert list(expected.index) == names[len(without)].split()


def test_centroids_are_spherical_and_far_members_are_named(read):
    with pytest.warns(TerrakinWarning, match=r"A \([ab], 111 km\)"):
        samples = read("id,pop,lon,lat\na,A,179,0\nb,A,-179,0\nc,B,20,80\nd,B,-160,80\n")
    assert abs(samples.sites.longitude["A"]) == pytest.approx(180)
    assert samples.sites.latitude["B"] == pytest.approx(90)
    assert places(samples.select(["b"])) == [[-179, 0]]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("45,-12", "look swapped"),
        ("12,45", "missing a sign"),
        ("-12,-45", "missing a sign"),
        ("0,0", "at 0, 0"),
    ],
)
def test_a_slip_in_one_row_is_pointed_out(row, message, read):
    with pytest.warns(TerrakinWarning, match=message):
        read("id,lon,lat\n" + "".join(f"s{i},-12.{i},45.{i}\n" for i in range(8)) + f"odd,{row}\n")


def test_spellings_of_a_population(read):
    with pytest.warns(TerrakinWarning):
        samples = read("id,pop,lon,lat\na,Bex,1,2\nb,Bex,1,2\nc,BEX.,1,2\nd,x,3,4\ne,X,5,6\n")
    assert samples.sites["n_samples"].to_dict() == {"Bex": 3, "X": 1, "x": 1}


@quietly
def test_members_without_coordinates(read):
    samples = read("id,pop,lon,lat\na,A,1,2\nb,A,,\nc,B,NA,NA\n")
    assert samples.sites["n_samples"].to_dict() == {"A": 2}
    assert "Left out B" in texts(samples)
    assert places(samples.select(["b"])) == [[1, 2]]


def test_other_columns(read):
    samples = read(
        "id;pop;lon;lat;Height;soil;code;n_samples;sex\n"
        "a;A;1,5;2;1,250;clay;007;5;f\nb;A;1,5;2;2,750;;007;5;m\nc;A;1,5;2;;clay;007;5;m\nd;B;3;4;NA;;8;6;m\n"
    )
    assert list(samples.sites) == ["longitude", "latitude", "n_samples", "soil", "code", "n_samples_sheet"]
    assert (samples.sites.code["A"], samples.sites.n_samples_sheet["A"]) == ("007", 5)
    heights, notes = samples.numeric_column("height")
    np.testing.assert_array_equal(heights, [2, np.nan])
    assert "differs between the members of A" in notes[0].text and "blank for c" in notes[1].text
    assert samples.text_column("SOIL").dropna().to_dict() == {"A": "clay"}
    assert samples.select("ad").sites["Height"]["A"] == 1.25
    with pytest.raises(InputError, match=r"disagree on 'sex': A \(f, m\)"):
        samples.text_column("sex")
    with pytest.raises(InputError, match="'clay' for a"):
        samples.numeric_column("soil")
    with pytest.raises(InputError, match="Did you mean 'Height'"):
        samples.numeric_column("heigth")
    with pytest.raises(InputError, match="no samples named z"):
        samples.select("z")
