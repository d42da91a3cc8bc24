"""What every reader must do."""

import sys
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from terrakin.errors import InputError, TerrakinWarning
from terrakin.genotypes.read import read_counts
from terrakin.runtime.limits import TUNING
from tests.genotypes import files
from tests.genotypes.files import ALL, WRITERS, assert_same, quietly, random_dosages, sheet, texts
from tests.genotypes.other_files import NAMELESS, OTHER_WRITERS

IDS = ["007", "NA", "Åsa", "s4", "s5"]
POPULATIONS = ["a", "b", "a", "c", "b"]
pytestmark = pytest.mark.filterwarnings("ignore:.*NA is taken as a population")
formats = pytest.mark.parametrize("kind", WRITERS)
# Every format that names its individuals.
NAMED = WRITERS | {
    k: w for k, (_, w) in OTHER_WRITERS.items() if k not in (*NAMELESS, "treemix", "frequencies")
}
named_formats = pytest.mark.parametrize("kind", NAMED)


@pytest.fixture(autouse=True)
def without_cyvcf2(request, monkeypatch):
    """As on Windows. Only BCF may need it."""
    if getattr(request.node, "callspec", None) and request.node.callspec.params.get("kind") != "bcf":
        monkeypatch.setitem(sys.modules, "cyvcf2", None)


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(TUNING, "loci_per_chunk", 7)
    monkeypatch.setattr(TUNING, "vcf_bytes", 300)
    monkeypatch.setattr(TUNING, "vcf_bytes_per_sample", 1)


@quietly
@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize("kind", [*WRITERS, "alleles", "dosages", "tables"])
def test_random_genotypes_count_back(kind):
    @settings(max_examples=8)
    @given(st.integers(0, 999), st.integers(2, 25), st.lists(st.sampled_from("abc"), min_size=1, max_size=9))
    def check(seed, n_loci, populations):
        ids = [f"s{i}" for i in range(len(populations))]
        dosages = random_dosages(seed, n_loci, len(ids), missing=0.2)
        dosages[0], dosages[:, 0] = 1, np.maximum(dosages[:, 0], 0)  # no empty locus or population
        order = sorted(set(populations))
        expected, sizes = files.count_plainly(dosages, populations, order)
        samples = sheet(ids, populations).assign(n=1).sample(frac=1, random_state=seed)
        with tempfile.TemporaryDirectory() as folder:
            if kind == "alleles":
                alleles = np.array([[0, 0], [1, 0], [1, 1], [-1, -1]])[dosages]
                counts = read_counts(alleles, samples, sample_ids=ids, **ALL)
            elif kind == "dosages":
                counts = read_counts(dosages, samples, sample_ids=ids, ploidy=2, **ALL)
            elif kind == "tables":
                pd.DataFrame(expected, order).to_csv(Path(folder, "c.csv"))
                pd.DataFrame(sizes, order).iloc[::-1, ::-1].to_csv(Path(folder, "s.csv"))
                counts = read_counts(Path(folder, "c.csv"), samples, sizes=Path(folder, "s.csv"), **ALL)
            else:
                counts = read_counts(WRITERS[kind](Path(folder), ids, dosages), samples, **ALL)
        assert counts.populations == tuple(order)
        np.testing.assert_array_equal(counts.sample_sizes, sizes)
        if kind == "ped":
            expected = np.where(2 * expected.sum(axis=0) > sizes.sum(axis=0), sizes - expected, expected)
        np.testing.assert_array_equal(counts.allele_counts, expected)

    check()


@named_formats
def test_samples_on_one_side_are_named_and_the_rest_counted(kind, tmp_path):
    dosages = random_dosages(1, 12, 5, missing=0)
    genotypes = NAMED[kind](tmp_path, IDS, dosages)
    with pytest.warns(TerrakinWarning):
        counts = read_counts(genotypes, sheet(["7", *IDS[1:]], POPULATIONS), **ALL)
    assert counts.samples == ("Åsa", "NA", "s5", "s4")
    assert "007 (7?)" in texts(counts) and "7 (007?)" in texts(counts)
    expected, sizes = files.count_plainly(dosages[:, 1:], POPULATIONS[1:], ["a", "b", "c"])
    files.assert_equal_up_to_allele(counts.allele_counts, expected, sizes)


@named_formats
def test_samples_and_populations_without_calls_are_named(kind, tmp_path):
    dosages = random_dosages(2, 12, 5, missing=0)
    dosages[:, [0, 3]] = -1
    with pytest.warns(TerrakinWarning):
        counts = read_counts(NAMED[kind](tmp_path, IDS, dosages), sheet(IDS, POPULATIONS))
    assert (counts.populations, counts.samples) == (("a", "b"), ("Åsa", "NA", "s5"))
    assert "populations with no calls at the loci kept: c." in texts(counts)
    assert "samples with no calls at the loci kept: 007." in texts(counts)


@formats
@pytest.mark.parametrize("cut", [2, 5, 31])
def test_a_truncated_file_is_refused(kind, cut, tmp_path):
    genotypes = WRITERS[kind](tmp_path, IDS, random_dosages(3, 40, 5))
    path = genotypes[0] if kind == "split" else genotypes
    path.write_bytes(path.read_bytes()[:-cut])
    with pytest.raises(InputError, match=f"{path.name}.*truncated"):
        read_counts(genotypes, sheet(IDS))


@pytest.mark.parametrize("kind", [kind for kind in NAMED if kind != "bcf"])
def test_repeated_ids_are_refused(kind, tmp_path):
    genotypes = NAMED[kind](tmp_path, ["a", "b", "a"], random_dosages(4, 4, 3))
    with pytest.raises(InputError, match="more than one sample called a"):
        read_counts(genotypes, sheet("ab"))


@quietly
@named_formats
def test_the_subset_is_the_same_for_every_format_and_block_size(kind, tmp_path, request):
    dosages = random_dosages(5, 200, 5)
    expected = read_counts(dosages, sheet(IDS), sample_ids=IDS, ploidy=2, max_loci=9, seed=3)
    request.getfixturevalue("small_chunks")
    counts = read_counts(NAMED[kind](tmp_path, IDS, dosages), sheet(IDS), max_loci=9, seed=3)
    numbers = [int(name.removeprefix("locus_")) for name in expected.loci]
    names = {"ipyrad": expected.loci, "012": tuple(f"1:{5000 * n}" for n in numbers)}
    assert counts.loci == names.get(kind, tuple(f"rs{n - 1}" for n in numbers))
    files.assert_equal_up_to_allele(counts.allele_counts, expected.allele_counts, expected.sample_sizes)


@pytest.mark.parametrize("kind", ["bed", "pgen", "ped"])
def test_a_plink_fileset_is_named_by_prefix_or_any_member(kind, tmp_path):
    path = WRITERS[kind](tmp_path, IDS, random_dosages(6, 20, 5))
    expected, members = read_counts(path, sheet(IDS)), sorted(tmp_path.iterdir())
    assert {source.name for source in expected.sources} == {member.name for member in members}
    for name in (tmp_path / "g", *members, members, tmp_path / "g.*"):
        assert_same(read_counts(name, sheet(IDS)), expected)
    lost = next(member for member in members if member != path)
    lost.unlink()
    with pytest.raises(InputError, match=f"{lost.name} is missing"):
        read_counts(path, sheet(IDS))


@quietly
@pytest.mark.parametrize("kind", ["vcf", "bed", "hapmap", "dart, two rows", "dosage columns"])
def test_memory_does_not_grow_with_the_file(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(TUNING, "loci_per_chunk", 100)
    monkeypatch.setattr(TUNING, "vcf_bytes", 5000)
    monkeypatch.setattr(TUNING, "loci_watched", 100)
    monkeypatch.setattr(TUNING, "loci_screened", 100)
    peaks = []
    for n_loci in (20, 600, 6000):  # the first pays for the imports
        path = NAMED[kind](tmp_path, IDS, random_dosages(7, n_loci, 5))
        tracemalloc.start()
        read_counts(path, sheet(IDS), max_loci=20)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.3 * peaks[1]


@quietly
@pytest.mark.parametrize("kind", OTHER_WRITERS)
def test_other_formats_are_recognised_and_count_back(kind, monkeypatch):
    monkeypatch.setattr(TUNING, "loci_per_chunk", 7)
    name, writer = OTHER_WRITERS[kind]

    @settings(max_examples=4)
    @given(st.integers(0, 999), st.integers(5, 70), st.lists(st.sampled_from("abc"), min_size=5, max_size=70))
    def check(seed, n_loci, populations):
        ids = [f"s{i}" for i in range(len(populations))]
        dosages = random_dosages(seed, n_loci, len(ids), missing=0.2)
        dosages[0], dosages[:, :2] = 1, (0, 2)  # no empty population, and both alleles at every locus
        expected, sizes = files.count_plainly(dosages, populations, sorted(set(populations)))
        samples = sheet(ids, populations).assign(n=1).sample(frac=1, random_state=seed)
        samples = samples.sort_index() if kind in NAMELESS else samples
        with tempfile.TemporaryDirectory() as folder:
            path = writer(Path(folder), ids, dosages)
            counts = read_counts(path, samples, **ALL)
            assert_same(read_counts(path, samples, format=name.upper(), **ALL), counts)
        np.testing.assert_array_equal(counts.sample_sizes, sizes)
        np.testing.assert_array_equal(counts.allele_counts, expected)
        assert ("by position" in texts(counts)) == (kind in NAMELESS)

    check()
