import itertools
import os
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import terrakin as tk
from terrakin.genotypes.formats.common.file_reader import ReadOptions
from terrakin.genotypes.formats.detection import open_readers
from terrakin.genotypes.read import select
from terrakin.genotypes.summarising import summarise
from terrakin.runtime.notes import Status, listening
from tests.genotypes import files
from tests.genotypes.files import WRITERS, quietly, random_dosages, sheet, vcf_text, write
from tests.programs import program, require_dask

pytestmark = quietly
IDS = [f"s{i}" for i in range(7)]
SHEET = sheet(IDS, "aabcccd")
SUMS = ("squared_differences", "pair_weights", "weights", "inverse_sizes", "variances", "variance_weights")


def plain_sums(counts, sizes):
    """Over all loci, a cell at a time."""
    pairs = list(itertools.combinations(range(len(counts)), 2))
    sums = {name: np.zeros(len(pairs) if i < 2 else len(counts)) for i, name in enumerate(SUMS)}
    for c, n in zip(counts.T, sizes.T, strict=True):
        p = {k: c[k] / n[k] for k in np.flatnonzero(n)}
        mean = np.mean(list(p.values()))
        w = mean * (1 - mean)
        for at, (i, j) in enumerate(pairs):
            if i in p and j in p:
                sums["squared_differences"][at] += (p[i] - p[j]) ** 2
                sums["pair_weights"][at] += w
        for k in p:
            sums["weights"][k] += w
            sums["inverse_sizes"][k] += w / n[k]
            if n[k] > 1:
                sums["variances"][k] += p[k] * (1 - p[k]) * n[k] / (n[k] - 1)
                sums["variance_weights"][k] += w
    return sums


def assert_alike(first, second, rtol=1e-5):
    assert (first.populations, first.n_loci) == (second.populations, second.n_loci)
    for name in ("block_sizes", *SUMS, "heterozygosity"):
        np.testing.assert_allclose(getattr(first, name), getattr(second, name), rtol=rtol, atol=rtol)


@given(st.integers(0, 999), st.integers(1, 300), st.sampled_from(["whole", "gaps", "uneven"]))
def test_the_sums_match_a_plain_count_in_any_order_of_populations(seed, n_loci, pattern):
    rng = np.random.default_rng(seed)
    sizes = np.repeat(rng.integers(1, 9, (5, 1)), n_loci, axis=1)
    if pattern != "whole":
        sizes[1:] = (
            rng.binomial(sizes[1:], 0.7)
            if pattern == "uneven"
            else sizes[1:] * (rng.random((4, n_loci)) > 0.3)
        )
    counts = rng.binomial(sizes, rng.uniform(0.2, 0.8, n_loci))
    counts[0, 0], sizes[0, 0] = 1, max(sizes[0, 0], 2)
    order = rng.permutation(5)
    summary = tk.GenotypeSummary.of(tk.AlleleCounts(range(5), range(n_loci), counts, sizes)).select(
        map(str, order)
    )
    assert summary.block_sizes.sum() == n_loci and min(n_loci, 33) <= len(summary.block_sizes) <= 64
    for name, expected in plain_sums(counts[order], sizes[order]).items():
        np.testing.assert_allclose(
            getattr(summary, name).sum(axis=0) + 0 * expected, expected, rtol=1e-4, atol=1e-5
        )


@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_streams_to_the_summary_of_its_counts(kind, tmp_path):
    genotypes = WRITERS[kind](tmp_path, IDS, random_dosages(1, 500, 7))
    counts, summary = tk.read_counts(genotypes, SHEET), tk.read_summary(genotypes, SHEET)
    assert_alike(summary, tk.GenotypeSummary.of(counts))
    assert (summary.samples, summary.sources) == (counts.samples, counts.sources)
    assert summary.dropped | {"max_loci": 0} == counts.dropped
    assert tk.read_summary(genotypes, SHEET, max_loci=70).n_loci == 70


@pytest.fixture
def genome(tmp_path):
    """Five chromosomes of unequal length, whole and in a file each."""
    records = files.records_of(random_dosages(2, 6000, 7), depth=True)
    parts = [
        [f"{c}{r[1:]}" for r in records[a:b]]
        for c, (a, b) in enumerate(itertools.pairwise([0, 900, 3000, 3001, 4700, 6000]), 1)
    ]
    declared = "".join(f"##contig=<ID={c}>\n" for c in range(1, 6))
    declared += "".join(
        f'##FORMAT=<ID={t},Number=1,Type={k},Description="">\n'
        for t, k in [("GT", "String"), ("DP", "Integer")]
    )
    whole = vcf_text(IDS, itertools.chain(*parts)).replace("#CHROM", declared + "#CHROM")
    return write(tmp_path / "all.vcf", whole), [
        write(tmp_path / f"chr{c}.vcf", vcf_text(IDS, part)) for c, part in enumerate(parts)
    ]


def in_parts(genotypes, jobs=1, scheduler=None, filters=None):
    """The summary, and the remarks made on the way."""
    heard = []
    with listening(heard.append):
        summary = summarise(select(genotypes, SHEET, filters=filters), jobs, scheduler, least_bytes=0)
    return summary, [event.text for event in heard if isinstance(event, Status)]


@pytest.mark.parametrize("filters", [None, tk.Filters(chromosomes="2,5"), tk.Filters(thin=20_000)])
def test_how_the_genome_is_cut_into_files_changes_nothing(genome, filters):
    whole, (parts, remarks) = (
        tk.read_summary(genome[0], SHEET, filters=filters),
        in_parts(genome[1], filters=filters),
    )
    assert_alike(parts, whole)
    assert (parts.dropped, remarks) == (whole.dropped, [])
    assert len(whole.block_sizes) > 32


def test_processes_and_a_cluster_give_the_very_same_sums(genome):
    distributed = require_dask()
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    alone = in_parts(genome[1])[0]
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        for summary, remarks in (in_parts(genome[1], 2), in_parts(genome[1], None, client)):
            assert_alike(summary, alone, rtol=0)
            assert remarks == []


@pytest.mark.parametrize(("name", "flags"), [("g.vcf.gz", "-t"), ("g.vcf.gz", "-c"), ("g.bcf", "-c")])
def test_the_chromosomes_of_an_indexed_file_are_read_apart(genome, name, flags, tmp_path):
    path = tmp_path / name
    program("bcftools", "view", "-Ob" if "bcf" in name else "-Oz", "-o", path, genome[0])
    program("bcftools", "index", flags, path)
    (reader,) = open_readers([path], ReadOptions())
    assert [part.n_loci for part in reader.split(8)] == [900, 2100, 1700, 1300]
    summary, remarks = in_parts(path)
    assert_alike(summary, tk.read_summary(genome[0], SHEET))
    assert remarks == []


def test_an_index_of_another_file_does_no_harm(genome, tmp_path):
    path = tmp_path / "g.vcf.gz"
    program("bcftools", "view", "-Oz", "-t", "1,4,5", "-o", path, genome[0])
    program("bcftools", "index", "-t", path)
    program("bcftools", "view", "-Oz", "-o", path, genome[0])
    os.utime(path, (0, 0))
    summary, (remark,) = in_parts(path)
    assert "Reading in one process" in remark
    assert_alike(summary, tk.read_summary(genome[0], SHEET))


def test_overlapping_files_are_refused(genome):
    with pytest.raises(tk.InputError, match="counted twice"):
        in_parts([genome[0], genome[1][1]])


def test_a_block_never_parts_the_snps_of_a_rad_locus(tmp_path):
    calls = [" ".join(["0/1", "1/1", "0/0"][(i + j) % 3] for j in range(7)) for i in range(60)]
    for place in (lambda i: f"tag{i // 3} {5 + 9 * (i % 3)} .", lambda i: f"0 0 loc{i // 3}_pos{i % 3}"):
        path = write(
            tmp_path / "g.vcf", vcf_text(IDS, [f"{place(i)} A G . . . GT {calls[i]}" for i in range(60)])
        )
        for summary in (tk.read_summary(path, SHEET), tk.GenotypeSummary.of(tk.read_counts(path, SHEET))):
            assert summary.block_sizes.tolist() == [3] * 20
            assert "linked" not in files.texts(summary)


def test_memory_does_not_grow_with_the_genome(tmp_path):
    ids, peaks = [f"s{i}" for i in range(400)], []
    for n_loci in (20, 15_000, 60_000):  # the first pays for the imports
        path = WRITERS["bed"](tmp_path, ids, np.tile(random_dosages(7, 20, 400), (n_loci // 20, 1)))
        tracemalloc.start()
        tk.read_summary(path, sheet(ids))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.15 * peaks[1]
