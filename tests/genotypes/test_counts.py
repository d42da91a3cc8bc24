"""Counts built by hand, from tables and from arrays."""

import numpy as np
import pandas as pd
import pytest

from terrakin.errors import InputError, TerrakinWarning
from terrakin.genotypes.counts import AlleleCounts
from terrakin.genotypes.filters import Filters
from terrakin.genotypes.read import read_counts
from tests.genotypes.files import quietly, sheet, texts, write

SIZES = '"","x","y"\n"a",4,6\n"b",8,2\n'


@pytest.fixture
def tables(tmp_path):
    def read(counts, sizes=SIZES, samples=None, **options):
        samples = sheet("ab") if samples is None else samples
        paths = write(tmp_path / "counts.csv", counts), write(tmp_path / "sizes.csv", sizes)
        return read_counts(paths[0], samples, sizes=paths[1], **options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        '"x" "y"\n"b" 3 1\n"a" 1 2\n',
        "locus;b;a\r\nx;3,0;1,0\r\ny;1,0;2,0\r\n",
        "Counts\n\npop\tx\ty\na\t1\t2\nb\t3\t1",
    ],
)
def test_tables_are_matched_by_label_in_either_orientation(text, tables):
    counts = tables(text)
    assert (counts.populations, counts.loci, counts.samples) == (("a", "b"), ("x", "y"), None)
    assert counts.allele_counts.tolist() == [[1, 2], [3, 1]]
    assert counts.sample_sizes.tolist() == [[4, 6], [8, 2]]


def test_a_missing_count_is_an_empty_cell_and_not_the_other_allele(tables):
    counts = tables(",x,y\na,NA,2\nb,3,1\n")
    assert counts.sample_sizes.tolist() == [[0, 6], [8, 2]]
    assert "size but no count" in texts(counts)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",x,y\na,5,2\nb,3,1\n", "larger than the sample size in a at x"),
        (",x,y\na,1,2\nb,0.25,1\n", "not frequencies or codes: found 0.25 in b at x"),
        (",x,y\na,1,-9\nb,3,1\n", "found -9 in a at y"),
        (",x,y\na,1,two\nb,3,1\n", "'two' for a / y"),
        (",x,z\na,1,2\nb,3,1\n", "counts.csv has loci that sizes.csv lacks: z"),
        (",x,y\na,1,2\n", "sizes.csv has populations that counts.csv lacks: b"),
    ],
)
def test_broken_tables_are_refused(text, message, tables):
    with pytest.raises(InputError, match=message):
        tables(text)


def test_tables_are_never_joined_by_position(tables, tmp_path):
    with pytest.raises(InputError, match="no names to match"):
        tables(SIZES, samples=write(tmp_path / "xy.txt", "1 2\n3 4\n"))
    with pytest.raises(InputError, match="None of the populations"):
        tables(SIZES, samples=sheet("12"))
    with pytest.raises(InputError, match="`thin` cannot be applied to count tables"):
        tables(SIZES, filters=Filters(thin=5))


def test_rows_of_a_table_can_be_samples(tables):
    counts = tables(",x,y\na,1,2\nb,3,1\n", samples=sheet("ab", "pp"))
    assert (counts.samples, counts.allele_counts.tolist()) == (("a", "b"), [[4, 3]])
    with pytest.warns(TerrakinWarning, match="share coordinates: a, b"):
        tables(",x,y\na,1,2\nb,3,1\n", samples=sheet("ab", "pp").drop(columns="population"))


def test_data_frames():
    frame = pd.DataFrame([[1, 2], [3, None]], [2, 1], ["x", "y"])
    assert read_counts(frame, sheet("12"), sizes=frame * 2).allele_counts.tolist() == [[3, 0], [1, 2]]
    with pytest.raises(InputError, match="needs sizes"):
        read_counts(frame, sheet("12"))


@quietly
def test_masks_and_further_alleles_in_arrays():
    allel = pytest.importorskip("allel")
    alleles = np.array([[[0, 1], [1, 1]], [[0, 2], [1, 1]], [[0, 1], [0, -1]]], np.int8)
    mask = np.array([[False, True], [False, False], [False, False]])
    theirs = allel.GenotypeArray(alleles)
    theirs.mask = mask
    for array in (theirs, np.ma.array(alleles, mask=np.stack([mask, mask], axis=2))):
        counts = read_counts(array, sheet("ab"), sample_ids=np.array([b"a", b"b"]))
        assert (counts.loci, counts.sample_sizes.tolist()) == (("locus_1", "locus_3"), [[2, 2], [0, 1]])


@pytest.mark.parametrize(
    ("array", "options", "message"),
    [
        (np.ones((3, 2, 2)), {}, "needs sample_ids"),
        (np.ones((3, 2)), {"sample_ids": "ab"}, "with ploidy="),
        (np.ones((2, 3)), {"sample_ids": "ab", "ploidy": 2}, "first axis"),
        (np.array([[1, 9]]), {"sample_ids": "ab", "ploidy": 2}, "holds 9 for b"),
        (np.array([[0.4, 1]]), {"sample_ids": "ab", "ploidy": 2}, "holds 0.4 for a"),
    ],
)
def test_ambiguous_arrays_are_refused(array, options, message):
    with pytest.raises(InputError, match=message):
        read_counts(array, sheet("ab"), **options)


@pytest.mark.parametrize(
    ("populations", "counts", "message"),
    [("aa", [[1], [1]], "more than once"), ("ab", [[1, 1]], "shape"), ("ab", [[1], [np.nan]], "b at x")],
)
def test_counts_built_by_hand_are_checked(populations, counts, message):
    with pytest.raises(InputError, match=message):
        AlleleCounts(tuple(populations), ("x",), counts, [[2], [2]])


@pytest.mark.parametrize(("dropped", "kept"), [({}, ("x", "y")), ({"monomorphic": 2}, ("x",))])
def test_select_reorders_and_drops_what_is_left_useless(dropped, kept):
    counts, sizes = [[1, 0, 0], [2, 0, 0], [1, 1, 1]], [[2, 2, 0], [4, 2, 0], [2, 2, 2]]
    chosen = AlleleCounts(tuple("abc"), tuple("xyz"), counts, sizes, dropped=dropped).select("ba")
    assert (chosen.populations, chosen.loci, chosen.allele_counts[:, 0].tolist()) == (
        ("b", "a"),
        kept,
        [2, 1],
    )
    assert chosen.dropped == {"no_calls": 1} | ({"monomorphic": 3} if dropped else {})
    with pytest.raises(InputError, match="no allele counts for c"):
        chosen.select("c")
