import sys
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from terrakin.errors import InputError, TerrakinWarning
from terrakin.genotypes.counting import Subsampler
from terrakin.genotypes.filters import Filters
from terrakin.genotypes.loci import LocusTable
from terrakin.genotypes.read import read_counts
from terrakin.genotypes.reader import Chunk
from terrakin.runtime import limits
from terrakin.runtime.limits import TUNING
from tests.genotypes.files import WRITERS, quietly, random_dosages, sheet, texts, vcf_text, write

RECORDS = [
    "chr1 100 a A G 50 PASS . GT:DP:GQ 0/1:9:50 1/1:2:50 0/0:99:50 0/0:9:5",
    "chr1 100 a A G 50 PASS . GT:DP:GQ 0/1:9:50 0/0:9:50 0/0:9:50 0/0:9:50",
    "chr1 150 b A G 10 . . GT:DP:GQ 0/1:9:50 0/0:.:50 0/0:9:50 ./.",
    "chr1 5000 failed A G 50 q10 . GT 0/1 0/1 0/0 0/0",
    "chr1 6000 indel AT A 50 . . GT 0/1 0/1 0/0 0/0",
    "chr1 7000 three A G,T 50 . . GT 0/1 0/2 0/0 0/0",
    "chr2 100 fixed A G 50 . . GT 1/1 1/1 1/1 1/1",
    "chr2 200 c A G 50 . . GT:DP:GQ 0/1:9:50 0/1:9:50 ./. ./.",
]


@pytest.fixture
def count(tmp_path):
    def read(records=RECORDS, **filters):
        path = write(tmp_path / "g.vcf", vcf_text("wxyz", records))
        return read_counts(path, sheet("wxyz"), filters=Filters(**filters))

    return read


@quietly
@pytest.mark.parametrize(
    ("filters", "kept", "dropped"),
    [
        ({}, "a b c", {"not_biallelic_snp": 2, "failed_filter": 1, "repeated": 1, "monomorphic": 1}),
        ({"keep_failed": True}, "a b failed c", {}),
        ({"keep_monomorphic": True}, "a b fixed c", {}),
        ({"chromosomes": ["2"]}, "c", {"chromosomes": 6}),
        ({"chromosomes": "1-2"}, "a b c", {"chromosomes": 0}),
        ({"chromosomes": "chr1:150-5,000,2"}, "b c", {"chromosomes": 4}),
        ({"exclude_chromosomes": ["CHR1:1-100"]}, "b c", {"exclude_chromosomes": 2}),
        ({"min_quality": 50}, "a c", {"min_quality": 1}),
        ({"max_locus_missing": 0.25}, "a b", {"max_locus_missing": 1}),
        ({"max_locus_missing": 0}, "a", {"max_locus_missing": 2}),
        ({"max_sample_missing": 0.25, "max_locus_missing": 0}, "a b", {"max_sample_missing": 1}),
        ({"min_minor_count": 2}, "a c", {"min_minor_count": 1}),
        ({"one_per_rad_locus": True}, "a c", {"one_per_rad_locus": 1}),
        ({"thin": 50}, "a b c", {"thin": 0}),
        ({"thin": 51}, "a c", {"thin": 1}),
    ],
)
def test_each_filter_keeps_and_reports(filters, kept, dropped, count):
    counts = count(**filters)
    assert counts.loci == tuple(kept.split())
    assert dropped.items() <= counts.dropped.items()
    assert len(counts.loci) + sum(n for key, n in counts.dropped.items() if "sample" not in key) == len(
        RECORDS
    )


@quietly
def test_depth_and_quality_make_calls_missing(count):
    counts = count(RECORDS[:3], min_depth=9, max_depth=20, min_genotype_quality=10)
    assert (counts.populations, counts.sample_sizes.tolist()) == (("w", "y"), [[2, 2], [0, 2]])
    assert "Set 4 calls of g.vcf to missing" in texts(counts)
    with pytest.raises(InputError, match="no DP"):
        count(RECORDS[3:7], min_depth=5)


def test_when_nothing_is_left_the_filter_is_named(count):
    with pytest.raises(InputError, match=r"None of the 8 loci.*3 below `min_minor_count`"):
        count(min_minor_count=9)
    with pytest.raises(InputError, match="leaves no samples"):
        count(
            ["1 1 . A G . . . GT 0/1 ./. ./. ./.", "1 2 . A G . . . GT ./. 0/1 0/1 0/1"], max_sample_missing=0
        )
    with pytest.raises(InputError, match=r"nothing on 7\..*chr1, chr2"):
        count(chromosomes=["1", "7"])


@quietly
@pytest.mark.parametrize("names", ["loc1_pos2 loc1_pos9 loc2_pos2", "1:2:+ 1:9:+ 2:2:-", "1_2 1_9 2_2"])
def test_rad_loci_are_read_from_ids(names, count):
    records = [f"un {10**6 + i} {name} A G . . . GT 0/1 0/0 0/0 0/0" for i, name in enumerate(names.split())]
    assert count(records, one_per_rad_locus=True).loci == tuple(names.split()[::2])


def test_filters_refuse_data_that_they_would_misjudge(count, tmp_path):
    records = [f"1 {position} . A G . . . GT 0/1 0/0 0/0 0/0" for position in (900_000, 5)]
    with pytest.raises(InputError, match="cannot tell the RAD locus"):
        count(records, one_per_rad_locus=True)
    with pytest.raises(InputError, match="in order of position"):
        count(records, thin=10)
    with pytest.raises(InputError, match="`min_depth` cannot be applied to PLINK"):
        read_counts(
            WRITERS["bed"](tmp_path, "ab", np.eye(2, dtype=int)), sheet("ab"), filters=Filters(min_depth=3)
        )


@pytest.mark.parametrize(
    "filters",
    [
        {"max_locus_missing": 20},
        {"ld_prune": np.nan},
        {"thin": 0},
        {"min_minor_count": 0.05},
        {"min_depth": 9, "max_depth": 3},
    ],
)
def test_bad_values_are_refused(filters):
    with pytest.raises(InputError, match=next(iter(filters))):
        Filters(**filters)


@quietly
def test_a_population_that_loses_all_its_samples_is_named_with_the_filter(count):
    records = ["1 1 . A G . . . GT 0/1 0/0 0/0 0/1", "1 9000 . A G . . . GT 0/1 0/0 0/0 ./."]
    assert "every sample is above --max-sample-missing: z." in texts(count(records, max_sample_missing=0.2))


def linked_dosages():
    dosages = np.repeat(random_dosages(1, 50, 60, missing=0), 3, axis=0)
    random = np.random.default_rng(2)
    dosages = np.where(random.random(dosages.shape) < 0.1, random.integers(0, 3, dosages.shape), dosages)
    return np.where(random.random(dosages.shape) < 0.3, -1, dosages)


@quietly
@pytest.mark.parametrize("absent", [(), ("allel",)])
def test_ld_pruning_matches_a_plain_version_that_skips_missing_calls(monkeypatch, absent):
    for package in absent:
        monkeypatch.setitem(sys.modules, package, None)
    monkeypatch.setattr(TUNING, "loci_per_chunk", 47)
    dosages, kept = linked_dosages(), []
    for i, row in enumerate(dosages):
        pairs = [np.array([row, dosages[j]])[:, (row >= 0) & (dosages[j] >= 0)] for j in kept[-5:]]
        if not any(pair.std(axis=1).all() and np.corrcoef(pair)[0, 1] ** 2 > 0.3123 for pair in pairs):
            kept.append(i)
    ids = [f"s{i}" for i in range(60)]
    filters = Filters(ld_prune=0.3123, ld_window=5)
    counts = read_counts(dosages, sheet(ids), sample_ids=ids, ploidy=2, filters=filters)
    assert counts.loci == tuple(f"locus_{i + 1}" for i in kept)
    assert len(kept) < 80


@quietly
def test_ld_pruning_stays_within_chromosomes(count):
    records = [f"{c} {i + 1} {c}{i} A G . . . GT 0/1 0/0 1/1 0/0" for c in "pq" for i in range(2)]
    assert count(records, ld_prune=0.5).loci == ("p0", "q0")


def test_linkage_is_noticed_from_positions_or_frequencies(count):
    with pytest.warns(TerrakinWarning, match="33% lie within 1,000 bases"):
        count()
    ids = [f"s{i}" for i in range(60)]
    with pytest.warns(TerrakinWarning, match="of neighbours have r²"):
        read_counts(linked_dosages(), sheet(ids), sample_ids=ids, ploidy=2)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", ".* look like one individual")  # as half of these are alike
        structured = np.where(np.arange(60) < 30, 0, random_dosages(3, 150, 60, missing=0))
        read_counts(structured, sheet(ids, np.arange(60) // 6), sample_ids=ids, ploidy=2)


def test_sex_chromosomes_are_pointed_out(count):
    with pytest.warns(TerrakinWarning, match="`exclude_chromosomes='chrX'`"):
        count(["chrX 5 . A G . . . GT 0 1 0/1 0/0"])


def subset(n_loci, max_loci, seed):
    subsampler = Subsampler(np.array([0]), max_loci, seed)
    for start in range(0, n_loci, 37):
        ranks = np.arange(start, min(start + 37, n_loci))
        subsampler.add(
            Chunk(LocusTable.of([None] * len(ranks), position=ranks), ranks[:, None], ranks[:, None])
        )
    loci, counts, _ = subsampler.finish()
    assert [locus.position for locus in loci] == counts[0].tolist()
    return counts[0]


@given(st.integers(1, 2000), st.integers(1, 60), st.integers(0, 99))
def test_the_subset_is_of_the_right_size_and_spread(n_loci, max_loci, seed):
    chosen = subset(n_loci, max_loci, seed)
    assert len(chosen) == min(n_loci, max_loci)
    assert (np.diff(chosen) > 0).all()
    assert np.diff([0, *chosen, n_loci]).max() <= 3 * n_loci / len(chosen)


def test_every_locus_has_about_the_same_chance():
    times = np.bincount(np.concatenate([subset(96, 10, seed) for seed in range(500)]), minlength=96)
    expected = 500 * 10 / 96
    assert np.abs(times - expected).max() < 5 * np.sqrt(expected)


def test_too_large_a_problem_is_refused(monkeypatch, tmp_path):
    monkeypatch.setattr(limits, "MAX_CELLS", 50)
    for kind in ("vcf", "bed"):
        path = WRITERS[kind](tmp_path, "abcde", random_dosages(1, 40, 5, missing=0))
        with pytest.raises(InputError, match="`max_loci=10` or fewer"):
            read_counts(path, sheet("abcde"), max_loci=None)
        assert len(read_counts(path, sheet("abcde"), max_loci=10).loci) == 10
