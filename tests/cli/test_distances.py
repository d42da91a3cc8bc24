import numpy as np
import pandas as pd
import pytest
from shapely import LineString
from typer.testing import CliRunner

from terrakin.cli import app
from terrakin.cli.term_options import TermOptions
from terrakin.errors import InputError, OutputError
from tests.landscape.builders import km, layer, write_raster

pytestmark = pytest.mark.filterwarnings("ignore::terrakin.errors.TerrakinWarning")


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "s.csv").write_text(
        "population,lon,lat,rain,a=b\nA,0.5,2.5,1,x\nB,3.5,2.5,5,y\nC,1.5,0.5,,x\n"
    )
    write_raster("z.tif", np.arange(1.0, 25).reshape(2, 3, 4) ** 2)
    layer(LineString([(2, 1), (2, 2)])).to_file("wall.gpkg")
    return lambda *words: CliRunner().invoke(
        app, ["distances", "s.csv", "--out", "out", *words], catch_exceptions=False
    )


def table(name):
    return pd.read_csv(f"out/{name}.csv", index_col="population")


def test_writes_labelled_squares(run):
    words = (
        "--raster z=z.tif --band Z=2 --unit z=m --barrier wall=wall.gpkg --extend-barrier wall --category a=b"
    )
    output = run(*words.split()).output
    assert table("geographic").loc["B", "A"] == pytest.approx(km((0.5, 2.5), (3.5, 2.5)))
    assert table("z").loc["A", "B"] == 16**2 - 13**2
    assert (
        table("wall").to_numpy().tolist()
        == table("a_b").to_numpy().tolist()
        == [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
    )
    assert "z (m)" in output
    assert "Warning: Term wall: wall.gpkg was extended" in output


def test_replaced_distance_and_dropped_sites(run):
    run("--around", "way=wall.gpkg", "--distance", "way", "--column", "rain", "--drop-unmeasured")
    for name in ("geographic", "way", "rain"):
        assert list(table(name).index) == list(table(name).columns) == ["A", "B"]


def test_existing_folder(run, tmp_path, on_command_line):
    run()
    (tmp_path / "out/mine.txt").write_text("mine")
    with pytest.raises(OutputError, match="--overwrite"):
        run()
    run("--category", "a=b", "--overwrite")
    assert {"mine.txt", "a_b.csv"} <= {file.name for file in (tmp_path / "out").iterdir()}


def test_any_name_makes_a_safe_file_in_the_folder(run, tmp_path):
    names = ["../up", "up", "NUL", "geographic!", "***", "sea-ice 2.0", "x" * 300]
    run(*(word for name in names for word in ("--raster", f"{name}=z.tif", "--band", f"{name}=1")))
    stems = {file.stem for file in tmp_path.rglob("*.csv") if file.parent.name == "out"}
    assert stems == {"geographic", "up_2", "up", "term_NUL", "geographic_2", "term", "sea-ice 2.0", "x" * 120}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"raster": ["z.tif"]}, "--raster takes NAME=FILE"),
        ({"raster": ["z=z.tif"], "unit": ["y=m"]}, "--unit names the term 'y'.*The terms are z"),
        ({"distance": "y"}, "--distance names the term 'y'.*No terms"),
        ({"barrier": ["z=a.shp"], "band": ["z=1"]}, "--band does not apply to z, a --barrier term"),
        ({"raster": ["z=z.tif"], "extend_barrier": ["z"]}, "--extend-barrier does not apply"),
        ({"raster": ["z=z.tif"], "categorical": ["z"], "continuous": ["z"]}, "contradicts"),
        ({"raster": ["z=z.tif"], "nearest_km": ["z=far"]}, "Term z: --nearest-km takes a number"),
        ({"raster": ["z=z.tif"], "valid_range": ["z=5"]}, "Term z: --valid-range takes LOW:HIGH"),
        ({"raster": ["z=z.tif"], "valid_range": ["z=5:1"]}, "5.0 is above 1.0"),
        ({"raster": ["z=z.tif"], "column": ["Z"]}, "share a name"),
    ],
)
def test_settings_refused(options, message, on_command_line):
    with pytest.raises(InputError, match=message):
        TermOptions(**options).build()


def test_a_setting_with_no_name_applies_to_every_term_that_takes_it():
    options = {"raster": ["a=a.tif", "b=b.tif"], "column": ["c"]}
    terms, _ = TermOptions(**options, nearest_km=["5", "b=2"], unit=["m"]).build()
    assert [(term.unit, getattr(term, "nearest_km", None)) for term in terms] == [
        ("m", 5),
        ("m", 2),
        ("m", None),
    ]
    for wrong, cause in (({"slope": ["9"]}, "applies to none"), ({"unit": ["a"]}, "takes NAME=VALUE")):
        with pytest.raises(InputError, match=cause):
            TermOptions(**options, **wrong).build()
