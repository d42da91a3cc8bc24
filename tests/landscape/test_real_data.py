import numpy as np
import pytest

from terrakin import (
    around_term,
    barrier_term,
    least_cost_term,
    raster_term,
    regions_term,
)
from terrakin.errors import InputError
from terrakin.samples.sheet import read_samples
from tests.landscape.builders import cautions, landscape, measure
from tests.programs import program

pytestmark = pytest.mark.filterwarnings("ignore::terrakin.errors.TerrakinWarning")


@pytest.fixture(scope="module")
def hgdp(shared_data):
    return read_samples(shared_data / "hgdp/samples.csv")


@pytest.fixture(scope="module")
def poplars(shared_data):
    return read_samples(shared_data / "poplars/poplar.coord")


def test_the_papers_meridian(shared_data, hgdp):
    measured = landscape(hgdp, barrier_term("himalaya", shared_data / "hgdp/himalaya_75e.shp"))
    east = (hgdp.sites["side"] == "E").to_numpy()
    np.testing.assert_array_equal(measured.terms[0].matrix, east[:, None] != east)
    assert not cautions(measured)


def test_the_real_himalayas(shared_data, hgdp):
    outline = shared_data / "terrain/himalayas.geojson"
    with pytest.raises(InputError, match=r"separates no sites.*`extend_barrier.*`around"):
        measure(hgdp, barrier_term("h", outline))
    extended = measure(hgdp, barrier_term("h", outline, extend_barrier=True)).matrix
    assert (extended.loc["Sindhi", "Uygur"], extended.loc["Han", "Uygur"]) == (1, 0)
    ranges = shared_data / "terrain/ne_50m_mountain_ranges.gpkg"
    selected = barrier_term("h", ranges, select="name=Himalayas", extend_barrier=True)
    assert measure(hgdp, selected).matrix.equals(extended)
    walked = landscape(hgdp, around_term("h", outline))
    detour = walked.terms[0].matrix - walked.distance.matrix
    assert detour.loc["French", "Basque"] == pytest.approx(0, abs=1e-9)
    assert detour.min(axis=None) > -1e-9
    assert detour.max(axis=None) > 1


@pytest.mark.parametrize("name", ["CA_rPCA1.tif", "CA_rPCA2.tif"])
def test_lizards_beyond_the_climate_rasters(shared_data, name):
    lizards, term = (
        read_samples(shared_data / "lizards/Scelop.coord"),
        raster_term("c", shared_data / "lizards" / name),
    )
    with pytest.raises(InputError, match=r"outside the raster.*\(48 samples\)"):
        measure(lizards, term)
    kept = landscape(lizards, term, drop_unmeasured=True).populations
    assert lizards.sites.loc[list(kept), "n_samples"].sum() == 53


@pytest.mark.parametrize("name", ["etopo5_north_america.tif", "etopo20_global.tif", "etopo60.cdf"])
def test_relief_agrees_with_gdal(shared_data, poplars, name):
    path, turn = shared_data / "terrain" / name, 360 * name.endswith("cdf")
    # Nudged off the lines between cells, to the side that they belong to.
    points = "".join(
        f"{x + turn + 1e-9} {y - 1e-9}\n" for x, y in poplars.sites[["longitude", "latitude"]].to_numpy()
    )
    expected = program("gdallocationinfo", "-valonly", "-geoloc", path, input=points).split()
    relief = measure(poplars, raster_term("relief", path))
    np.testing.assert_allclose(relief.site_values, np.array(expected, dtype=float))
    assert relief.unit == ("m" if turn else "unit")


def test_walking_over_eurasia(shared_data, hgdp):
    path = shared_data / "terrain/etopo5_eurasia.tif"
    measured = landscape(hgdp, least_cost_term("walk", path, slope=2, max_cells=20_000))
    walk, straight = measured.terms[0].matrix, measured.distance.matrix
    assert (walk / straight).loc["Pathan", "Uygur"] > (walk / straight).loc["Russian", "Adygei"] > 0.95


def test_rivers_and_ranges(shared_data, poplars):
    rivers = shared_data / "terrain/ne_50m_rivers_lake_centerlines.json"
    fraser = measure(poplars, barrier_term("fraser", rivers, select="name=Fraser", extend_barrier=True))
    assert fraser.site_values.nunique() > 1
    with pytest.raises(InputError, match="separates no sites"):
        measure(poplars, barrier_term("rivers", rivers))
    wolves, rockies = (
        read_samples(shared_data / "wolves/samples.csv"),
        shared_data / "terrain/rocky_mountains.shp",
    )
    with pytest.raises(InputError, match=r"inside a barrier polygon.*WW_UAM36555"):
        measure(wolves, barrier_term("rockies", rockies))
    inside = measure(wolves, regions_term("rockies", rockies, allow_outside=True)).site_values
    assert list(inside.index[inside != "outside"]) == ["WW_UAM36555.CEL"]
