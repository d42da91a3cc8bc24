import numpy as np
import pandas as pd
import pyproj
import pytest

from terrakin.errors import InputError
from terrakin.samples.sheet import read_samples
from tests.genotypes.files import texts, write

PLACES = [[-12.5, 45.25], [10.75, -3.5]]


@pytest.fixture
def read(tmp_path):
    return lambda text, **options: read_samples(write(tmp_path / "s.csv", text), **options)


def places(samples):
    return samples.sites[["longitude", "latitude"]].to_numpy().tolist()


@pytest.mark.parametrize(
    "heads",
    [
        "SiteLong,SiteLat",
        "Long.x,Lat.x",
        "Long.x,Lat.y",
        "vars.lon,vars.lat",
        "lonInd,latInd",
        "sitelong,sitelat",
    ],
)
def test_the_one_pair_of_headings_that_fits_is_used(heads, read):
    assert (
        places(
            read(f"X,pop,{heads},colony,lat_error,lon_error\n1,A,-12.5,45.25,a,1,1\n2,B,10.75,-3.5,b,1,1\n")
        )
        == PLACES
    )


def test_several_pairs_are_offered(read):
    with pytest.raises(InputError, match=r"`x_column='Long.x'` `y_column='Lat.x'` or `x_column='Long.y'`"):
        read("id,Long.x,Lat.x,Long.y,Lat.y\na,1,2,3,4\n")


def test_the_earlier_name_is_preferred_and_a_head_count_is_no_id(read):
    samples = read("id,pop,population,lon,lat\na,R,A,1,2\nb,R,B,3,4\n")
    assert list(samples.sites.index) == ["A", "B"] and "preferred to 'pop'" in texts(samples)
    assert read("site,lon,lat,individuals\nA,1,2,3\nB,3,4,3\n").rows_are_populations
    assert list(read("ind,id,lon,lat\n1,a,1,2\n1,b,3,4\n").members.index) == ["a", "b"]


@pytest.mark.parametrize(
    "text",
    [
        "pop,Lat,min,sec,,Long,min,sec,,n\nA,45,15,0,N,12,30,0,W,1\nB,3,30,0,S,10,45,0,E,1\n",
        "pop,Lat (deg),Lat (min),Lon (deg),Lon (min)\nA,45,15,-12,30\nB,-3,30,10,45\n",
        "pop,lat,lat_minute,lon,lon_minute\nA,45.0,15,-12.0,30\nB,-3.0,30,10.0,45\nC,NA,NA,NA,NA\n",
        "pop,lat_d,lat_m,lon_d,lon_m\nA,45N,15,12W,30\nB,3S,30,10E,45\n",
        "pop,lat,lat_min,lat_sec,lon,lon_min,lon_sec\nA,45,15,,-12,30,\nB,-3,30,,10,45,0\n",
        "pop,lat,lat_dir,lon,lon_dir\nA,45.25,North,12.5,west\nB,3.5,South,10.75,NA\n",
        "pop,lat,lon,hemisphere\nA,45.25,12.5,NW\nB,3.5,10.75,SE\n",
        "pop,lat,lat_min,lat_max,lon,lat_ref\nA,45.25,1,2,-12.5,map\nB,-3.5,1,2,10.75,GPS\n",
    ],
)
def test_no_part_of_a_coordinate_is_ignored(text, read):
    assert places(read(text)) == PLACES


def test_parts_that_cannot_be_used(read):
    assert places(read("pop,lat,lat_min,lat_sec,lon\nA,45,,36,7\n")) == [[7, 45.01]]
    with pytest.raises(InputError, match="after 'lon' has no heading"):
        read("lat,,lon,,pop\n45,15,12,30,A\n3,30,10,45,B\n")
    with pytest.raises(InputError, match="for C is not a coordinate"):
        read("pop,lat,lat_dir,lon\nA,1,N,2\nB,1,S,2\nC,1,Sd,2\n")


def projected(points, codes):
    return [
        pyproj.Transformer.from_crs(4326, c, always_xy=True).transform(*p)
        for p, c in zip(points, codes, strict=True)
    ]


@pytest.mark.parametrize(
    ("points", "codes", "extra", "crs"),
    [
        ([(11.5, 45), (12.5, 45)], [32632, 32633], {"UTM_zone": [32, 33]}, 32632),
        ([(11.5, 45), (12.5, 45)], [32632, 32633], {"zone": ["32T", "33T"]}, 25833),
        ([(12.5, 45), (13.5, 45)], [32633, 32633], {"Zone": [33, 33]}, 32632),
        ([(11.5, 37), (12.5, 37)], [32632, 32633], {"zone": ["32S", "33S"]}, 32632),
        ([(35, 1), (37, -1)], [32636, 32737], {"zone": ["36N", "37S"]}, 32636),
        ([(35, 1), (35, -1)], [32636, 32736], {"hemisphere": ["N", "S"]}, 32636),
        ([(143, -35), (145, -35)], [28354, 28355], {"MGA zone": [54, 55]}, 28355),
        ([(11.5, 45), (12.5, 45)], [32632, 32632], {"UTM_zone": [32, 33]}, 32632),
        ([(11.5, 45), (10.5, 45)], [32632, 32632], {"zone": [1, 2]}, 32632),
        ([(11.5, 45), (12.5, 45)], [3035, 3035], {"UTM_zone": [32, 33]}, 3035),
        ([(11.5, 45), (12.5, 45)], [32632, 32633], {"epsg": [32632, 32633]}, None),
        ([(11.5, 45), (12.5, 45)], [4230, 4326], {"geodeticDatum": ["ED50", "WGS84"]}, None),
        ([(11.5, 45), (12.5, 45)], [4326, 4326], {"Datum": ["1.2.2020", "3.4.2020"], "epsg": 32632}, None),
    ],
)
def test_each_row_is_read_in_its_own_zone_or_system(points, codes, extra, crs):
    x, y = zip(*projected(points, codes), strict=True)
    samples = read_samples(pd.DataFrame({"pop": ["A", "B"], "x": x, "y": y} | extra), crs=crs)
    np.testing.assert_allclose(places(samples), points, atol=1e-6)


def test_zones_need_a_datum_and_a_value(read):
    text = "pop,utm_zone,easting,northing\nA,32,696695,4997100\nB,33,289433,5053152\n"
    with pytest.raises(InputError, match="`crs='EPSG:32632'`"):
        read(text)
    with pytest.raises(InputError, match="no UTM zone under 'utm_zone' for C"):
        read(text + "C,,289433,5053152\n", crs=32632)


@pytest.mark.parametrize(
    ("heads", "options", "unit"),
    [
        ("x (m),y (m)", {}, "m"),
        ("X_km,Y_km", {}, "km"),
        ("x [feet],y [feet]", {}, "ft"),
        ("Easting (m),Northing (m)", {}, "m"),
        ("x,y", {"planar_unit": "cm"}, "cm"),
    ],
)
def test_planar_coordinates(heads, options, unit, read):
    samples = read(f"id,pop,{heads}\na,A,190,400\nb,A,200,400\nc,B,0,0\n", **options)
    assert (samples.planar_unit, places(samples)) == (unit, [[195, 400], [0, 0]])
    assert "0, 0" not in texts(samples) and "far from" not in texts(samples)


def test_a_unit_in_the_heading_scales_projected_coordinates(read):
    np.testing.assert_allclose(
        places(read("id,x (km),y (km)\na,500,4982.9504\n", crs=32633)), [[15, 45]], atol=1e-5
    )


@pytest.mark.parametrize(
    ("heads", "options", "message"),
    [
        ("x (m),y (km)", {}, "different units"),
        ("x (miles),y (miles)", {}, "cannot be used"),
        ("lon (rad),lat (rad)", {}, "cannot be used"),
        ("UTM_X (m),UTM_Y (m)", {}, "`crs`"),
        ("x (m),y (m)", {"crs": 4326}, "in degrees"),
        ("x (m),y (m)", {"planar_unit": "km"}, "Keep one"),
        ("x,y", {"planar_unit": "league"}, "must be one of"),
        ("x,y", {"planar_unit": "m", "crs": 32633}, "not both"),
    ],
)
def test_lengths_are_never_read_as_degrees(heads, options, message, read):
    with pytest.raises(InputError, match=message):
        read(f"id,{heads}\na,1,2\n", **options)


def test_headings_that_only_look_like_lengths(read):
    assert places(read("id,Lon (D M),Lat (D M)\na,-12 30,45 15\n")) == PLACES[:1]
    samples = read("id;easting;northing\na;-12,500;45,250\n")
    assert places(samples) == PLACES[:1] and "taken as degrees" in texts(samples)


def test_bare_coordinates_state_the_order_used(read):
    assert "taken as longitude and then latitude" in texts(read("-5 -60\n-6 -61\n"))
    samples = read("-5 -60\n", x_column="2", y_column="1")
    assert places(samples) == [[-60, -5]] and "longitude or x is column 2" in texts(samples)


def test_a_site_across_an_ocean_is_not_said_to_lack_a_sign(read):
    rows = "".join(f"a{i},{120 + i},{25 + i * 7 % 15}\n" for i in range(20))
    said = texts(read(f"id,lon,lat\n{rows}b,-122,33\n"))
    assert "far from all other samples" in said and "sign" not in said
