"""The matrices, data frames and vcfR objects of an R file are read as the tables that they are."""

import numpy as np
import pytest

import terrakin as tk
from terrakin.errors import InputError
from tests.genotypes.files import ALL, quietly, random_dosages, sheet, texts
from tests.genotypes.other_files import NA, genlight, r_matrix, r_value, rds

pytestmark = quietly

IDS, LOCI = [f"s{i}" for i in range(12)], [f"rs{j}" for j in range(30)]
DOSAGES = random_dosages(2, 30, 12).T
COUNTS, SIZES = DOSAGES.clip(0), 2 * (DOSAGES >= 0)
MATRIX = r_matrix(np.where(DOSAGES < 0, NA, DOSAGES), IDS, LOCI)


def named_list(**items):
    return r_value(tuple(items.values()), names=r_value(list(items)))


def frame(**columns):
    return r_value(
        tuple(map(r_value, columns.values())),
        names=r_value(list(columns)),
        class_=r_value(["data.frame"]),
        row_names=r_value(np.array([NA, -12])),
    )


def text_matrix(cells, columns):
    names = r_value((r_value([]), r_value(columns)))
    return r_value(cells.T.ravel().tolist(), dim=r_value(np.array(cells.shape)), dimnames=names)


def vcfr(tags="GT", cells=("0/0", "0/1", "1/1", "./.")):
    fixed = np.array(
        [["1", str(9000 * j + 1), name, "A", "G", ".", "PASS", "."] for j, name in enumerate(LOCI)]
    )
    calls = np.c_[[tags] * 30, np.array(cells)[DOSAGES.T]]
    headings = ["CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO"]
    meta = r_value(["##fileformat=VCFv4.2"])
    return r_value(
        None,
        meta=meta,
        fix=text_matrix(fixed, headings),
        gt=text_matrix(calls, ["FORMAT", *IDS]),
        class_=r_value(["vcfR"]),
    )


DISTANCES = r_matrix(np.abs(np.subtract.outer(np.arange(12), np.arange(12))), IDS, IDS)
CASES = {
    "dosages": MATRIX,
    "dosages turned round": r_matrix(np.where(DOSAGES < 0, NA, DOSAGES).T, LOCI, IDS),
    "frame": frame(
        id=IDS, year=np.full(12, 2020), **dict(zip(LOCI, np.where(DOSAGES < 0, NA, DOSAGES).T, strict=True))
    ),
    "counts and sizes": named_list(n=r_matrix(SIZES, IDS, LOCI), km=DISTANCES, x=r_matrix(COUNTS, IDS, LOCI)),
    "a list in a list": named_list(study=named_list(km=DISTANCES, snps=MATRIX)),
    "vcfR": vcfr(),
}


@pytest.mark.parametrize("case", CASES)
def test_each_kind_of_object_gives_the_counts(tmp_path, case):
    counts = tk.read_counts(rds(tmp_path / "g.rds", CASES[case]), sheet(IDS), **ALL)
    order = [counts.populations.index(name) for name in IDS]
    np.testing.assert_array_equal(counts.allele_counts[order], COUNTS)
    np.testing.assert_array_equal(counts.sample_sizes[order], SIZES)


def test_several_sets_are_listed_unless_the_sheet_or_the_user_chooses(tmp_path):
    fewer, others = (
        r_matrix(COUNTS[:, :9], IDS, LOCI[:9]),
        r_matrix(COUNTS[:, :8], [f"x{i}" for i in range(12)], LOCI[:8]),
    )
    path = rds(tmp_path / "g.rds", named_list(every=MATRIX, filtered=fewer))
    with pytest.raises(InputError, match=r"several sets of genotypes \(every.*filtered\)"):
        tk.read_counts(path, sheet(IDS))
    assert len(tk.read_counts(path, sheet(IDS), table="filtered", **ALL).loci) == 9
    counts = tk.read_counts(rds(path, named_list(other=others, ours=MATRIX)), sheet(IDS), **ALL)
    assert len(counts.loci) == 30 and "the object 'ours'" in texts(counts)


def test_points_of_sp_are_coordinates(tmp_path):
    xy = np.column_stack((np.linspace(7, 8, 12), np.linspace(46, 47, 12)))
    points = r_value(None, coords=r_matrix(xy, IDS, ["x", "y"]), class_=r_value(["SpatialPoints"]))
    sites = tk.read_embedded_samples(genlight(tmp_path, IDS, DOSAGES.T, other=named_list(xy=points))).sites
    np.testing.assert_allclose(np.sort(sites[["longitude", "latitude"]], axis=0), xy)


def test_a_sheet_may_be_a_data_frame_in_an_r_file(tmp_path):
    places = {"x": np.linspace(-1300, 900, 12), "y": np.linspace(-200, 400, 12)}
    path = rds(tmp_path / "sites.rds", frame(sample=IDS, **places))
    with pytest.raises(InputError, match="planar_unit"):
        tk.read_samples(path)
    np.testing.assert_allclose(
        tk.read_samples(path, planar_unit="m").members.loc[IDS].iloc[:, 1], places["x"]
    )


def test_the_strata_of_an_object_can_be_its_populations(tmp_path):
    xy = r_matrix(np.column_stack((np.repeat([7.0, 7.5, 8], 4), np.full(12, 46.0))), IDS, ["lon", "lat"])
    strata = frame(region=["all"] * 12, stand=np.repeat(["Ash", "Elm", "Oak"], 4).tolist())
    path = genlight(tmp_path, IDS, DOSAGES.T, other=named_list(latlon=xy), strata=strata)
    assert list(tk.read_embedded_samples(path, population_column="stand").sites.index) == [
        "Ash",
        "Elm",
        "Oak",
    ]


def test_a_vcfr_object_gives_its_reads(tmp_path):
    path = rds(tmp_path / "g.rds", vcfr("GT:AD", ["0/1:40,0", "0/1:20,20", "0/1:0,40", "./.:0,0"]))
    counts = tk.read_counts(path, sheet(IDS), read_depths=True, **ALL).select(IDS)
    np.testing.assert_array_equal(counts.allele_counts, COUNTS)
