"""Pooling nearby samples into sites, and what such a site takes from its members."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import terrakin as tk
from terrakin.errors import InputError
from terrakin.landscape.sites import geodesic_km
from tests.genotypes.files import ALL, quietly, random_dosages, texts
from tests.landscape.builders import write_raster

pytestmark = quietly
# Three groups. The first straddles x = 1, where the raster's cells change, and so does the second at x = 2.
SHEET = pd.DataFrame(
    {
        "sample": list("abcdefg"),
        "longitude": [0.98, 0.99, 1.01, 1.97, 2.01, 3.5, 3.51],
        "latitude": [2.5, 2.5, 2.5, 1.5, 1.5, 0.5, 0.5],
        "habitat": ["wood", "heath", "wood", "heath", "heath", "wood", ""],
    }
)
VALUES = np.arange(12.0).reshape(3, 4) * 30


def measured(term, sheet=SHEET, **options):
    landscape = tk.measure_landscape(tk.read_samples(sheet, pool_km=10), [term], **options)
    return landscape.terms[0].site_values.tolist(), texts(landscape)


@given(st.integers(0, 999), st.floats(1, 300), st.sampled_from([(10, 45), (180, 0), (0, 88)]))
def test_no_site_is_too_wide_whatever_the_order_of_the_rows(seed, km, centre):
    rng = np.random.default_rng(seed)
    x, y = (centre + rng.uniform(-1, 1, (40, 2))).T
    sheet = pd.DataFrame(
        {"sample": [f"s{i}" for i in range(40)], "longitude": (x + 180) % 360 - 180, "latitude": y}
    )
    members = tk.read_samples(sheet, pool_km=km).members
    pd.testing.assert_frame_equal(
        members, tk.read_samples(sheet.iloc[rng.permutation(40)], pool_km=km).members
    )
    sites = pd.get_dummies(members["population"]).to_numpy().T
    x, y = members[["longitude", "latitude"]].to_numpy().T
    apart = geodesic_km(x[:, None], y[:, None], x, y)
    widths = np.array([[apart[np.ix_(a | b, a | b)].max() for a in sites] for b in sites])
    # Nor could any two of them have been joined.
    assert widths.diagonal().max() <= km and (widths[np.triu_indices(len(sites), 1)] > 0.99 * km).all()


def test_a_site_takes_the_mean_of_its_members_own_cells(tmp_path):
    term = tk.raster_term("z", write_raster(tmp_path / "z.tif", VALUES))
    assert measured(term)[0] == [10, 165, 330]
    write_raster(term.path, np.where(VALUES == 30, np.nan, VALUES))
    values, text = measured(term)
    assert values == [0, 165, 330] and "no value at c, so the other members" in text
    write_raster(term.path, np.where(VALUES == 330, np.nan, VALUES))
    with pytest.raises(InputError, match=r"no value for the pooled f\+1"):
        measured(term)
    assert measured(term, drop_unmeasured=True)[0] == [10, 165]


def test_the_commonest_class_wins_and_then_the_most_central(tmp_path):
    sheet = pd.concat(
        [
            SHEET,
            pd.DataFrame(
                {"sample": ["h", "i"], "longitude": [1.999, 2.02], "latitude": 1.5, "habitat": "wood"}
            ),
        ]
    )
    values, text = measured(
        tk.raster_term("z", write_raster(tmp_path / "z.tif", VALUES % 330), categorical=True), sheet
    )
    assert values == ["0", "150", "0"] and "2 pooled sites differ in z" in text
    assert measured(tk.category_term("habitat"), sheet.assign(habitat=[*"xyxyyx", "", "z", "z"]))[0] == [
        "x",
        "z",
        "x",
    ]
    line = gpd.GeoSeries([shapely.LineString([(0.995, -1), (0.995, 4)])], crs=4326)
    sides, text = measured(tk.barrier_term("river", line))
    assert sides[0] != sides[1] == sides[2] and "1 pooled site differ" in text


def test_genotypes_are_counted_by_pooled_site():
    dosages, wanted = random_dosages(0, 20, 7, 0), ("a+2", "d+1", "f+1")
    counts = tk.read_counts(
        dosages, tk.read_samples(SHEET, pool_km="10"), sample_ids=list("abcdefg"), ploidy=2, **ALL
    )
    assert counts.populations == wanted
    np.testing.assert_array_equal(counts.allele_counts, np.add.reduceat(dosages, [0, 3, 5], axis=1).T)
    # The rows of a table of counts are pooled in the same way.
    sites, table = (
        tk.read_samples(SHEET.rename(columns={"sample": "population"}), pool_km=10),
        pd.DataFrame(dosages.T, list("abcdefg")),
    )
    study = tk.prepare(tk.read_counts(table, sites, sizes=0 * table + 2, **ALL), sites)
    assert tuple(study.sites.index) == wanted
    np.testing.assert_array_equal(study.counts.allele_counts, counts.allele_counts)


def test_pools_replace_the_sheet_s_populations_on_a_plane_too():
    sheet = pd.DataFrame(
        {"sample": list("abcd"), "population": list("PPQR"), "x": [0, 900, 950, 5000], "y": 0}
    )
    samples = tk.read_samples(sheet, planar_unit="m", pool_km=0.1)
    assert samples.members["population"].tolist() == [
        "P",
        "P+1",
        "P+1",
        "R",
    ] and "replace the sheet's own" in texts(samples)
    with pytest.raises(InputError, match="`pool_km` must be a distance above 0"):
        tk.read_samples(SHEET, pool_km=0)


def test_a_run_takes_both_options(terrakin, small, tmp_path):
    words = (
        small.genotypes,
        small.samples,
        "--pool-km",
        150,
        "--drop-relatives",
        "second",
        "--model",
        "gaussian",
    )
    status, printed = terrakin("run", *words, "--out", tmp_path, "--jobs", 1)
    assert status == 0 and "Pooled the 80 samples at 8 places" in printed and "left out 0 samples" in printed
    assert 3 <= len(tk.load(tmp_path).populations) < 8
