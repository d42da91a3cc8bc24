import numpy as np
import pandas as pd
import pytest
from bed_reader import to_bed

from terrakin.errors import InputError, TerrakinWarning
from terrakin.genotypes.read import read_counts
from tests.genotypes import files
from tests.genotypes.files import ALL, WRITERS, quietly, random_dosages, sheet, write
from tests.programs import program

DOSAGES = np.array([[0, 1, 2], [2, 2, 1]])


@pytest.fixture
def families(tmp_path):
    path = WRITERS["bed"](tmp_path, "abc", DOSAGES)
    write(tmp_path / "g.fam", "A 1 0 0 0 -9\nA 2 0 0 0 -9\nB 1 0 0 0 -9\n")
    return path


@pytest.mark.parametrize("mark", "_:- ")
def test_ids_that_are_unique_only_with_the_family(families, mark):
    counts = read_counts(families, sheet([f"B{mark}1", f"A{mark}1", f"A{mark}2"], "zxy"))
    np.testing.assert_array_equal(counts.allele_counts, DOSAGES.T)


def test_family_and_individual_columns(families):
    table = pd.DataFrame({"FID": list("BAA"), "IID": [1, 1, 2], "lon": [3, 1, 2], "lat": 5})
    np.testing.assert_array_equal(read_counts(families, table).allele_counts, DOSAGES.T)


def test_bare_ids_that_repeat_are_refused(families):
    with pytest.raises(InputError, match=r"called 1\..*as in A_1"):
        read_counts(families, sheet("12"))


def test_bare_coordinates_join_by_position_and_say_so(families, tmp_path):
    with pytest.warns(TerrakinWarning, match="matched by position"):
        counts = read_counts(families, write(tmp_path / "g.coord", "30 5\n10 5\n20 5\n"))
    np.testing.assert_array_equal(counts.allele_counts, DOSAGES.T[[1, 2, 0]])
    with pytest.raises(InputError, match=r"2 rows but g\.bed has 3"):
        read_counts(families, write(tmp_path / "g.coord", "30 5\n10 5\n"))
    with pytest.raises(InputError, match="no sample IDs"):
        read_counts(families, write(tmp_path / "g.coord", "lon lat depth\n30 5 1\n10 5 1\n20 5 7\n"))


@quietly
def test_unknown_coordinates_keep_their_place_in_the_order(families, tmp_path):
    counts = read_counts(families, write(tmp_path / "g.coord", "NA NA\n10 5\n20 5\n"), **ALL)
    np.testing.assert_array_equal(counts.allele_counts, DOSAGES.T[1:])


@pytest.mark.parametrize(
    ("kind", "suffix"), [("bed", "fam"), ("bed", "bim"), ("pgen", "psam"), ("pgen", "pvar"), ("ped", "map")]
)
def test_a_line_removed_from_one_member_is_noticed(kind, suffix, tmp_path):
    path = WRITERS[kind](tmp_path, "abcdefg", random_dosages(1, 30, 7))
    lines = (tmp_path / f"g.{suffix}").read_text().splitlines(keepends=True)
    write(tmp_path / f"g.{suffix}", "".join(lines[:2] + lines[3:]))
    with pytest.raises(InputError, match=f"g.{suffix}.*another data set"), pytest.warns(TerrakinWarning):
        read_counts(path, sheet("abcdefgh"))


@quietly
def test_ped_alleles(tmp_path):
    write(tmp_path / "g.map", "".join(f"0 m{i} 0 0\n" for i in range(4)))
    path = write(tmp_path / "g.ped", "F a 0 0 0 0 1 1 A C AT A a G\nF b 0 0 0 0 1 2 G G A A 0 0\n")
    counts = read_counts(path, sheet("ab"))
    assert (counts.loci, counts.dropped["not_biallelic_snp"]) == (("m0", "m3"), 2)
    assert counts.allele_counts.tolist() == [[0, 1], [1, 0]]
    write(path, "F a 0 0 0 0 11 AA AA AG\nF b 0 0 0 0 12 AA AA 00\n")
    files.assert_same(read_counts(path, sheet("ab")), counts)
    write(path, "F a 0 0 0 0 0 1 1 1 1 1 1 1\n")
    with pytest.raises(InputError, match="coded 0/1"):
        read_counts(path, sheet("a"))


@quietly
def test_a_multiallelic_phased_pgen_from_plink2(tmp_path):
    records = ["1 5 a A G . . . GT 0|1 1|1", "1 6 b A G,T . . . GT 0|2 1|2", "1 7 c A G . . . GT 1|0 0/0"]
    vcf = write(tmp_path / "g.vcf", files.vcf_text("ab", records))
    program("plink2", "--vcf", vcf, "--make-pgen", "--memory", 1000, "--out", tmp_path / "g")
    counts = read_counts(tmp_path / "g.pgen", sheet("ab"))
    assert (counts.loci, counts.allele_counts.tolist()) == (("a", "c"), [[1, 1], [2, 0]])


@pytest.mark.parametrize("n_samples", [4, 5, 6, 7])
def test_a_bed_that_another_library_wrote_reads_back(n_samples, tmp_path):
    dosages, ids = files.random_dosages(n_samples, 30, n_samples), list("abcdefg"[:n_samples])
    to_bed(
        tmp_path / "g.bed",
        np.where(dosages < 0, np.nan, dosages).T,
        properties={"iid": ids, "allele_1": ["A"] * 30, "allele_2": ["G"] * 30},
    )
    counts = read_counts(tmp_path / "g.bed", sheet(ids), **ALL)
    np.testing.assert_array_equal(counts.allele_counts.T, np.maximum(dosages, 0))
    np.testing.assert_array_equal(counts.sample_sizes.T, 2 * (dosages >= 0))
