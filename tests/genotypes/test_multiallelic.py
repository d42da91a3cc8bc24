"""Microsatellites: an allele is a column, and a locus is a block."""

import numpy as np
import pandas as pd
import pytest

import terrakin as tk
from tests.genotypes.files import assert_same, sheet, texts, write

K, MEMBERS, L = 5, 6, 12
IDS = [f"s{i}" for i in range(K * MEMBERS)]
SHEET = sheet(IDS, np.repeat(list("abcde"), MEMBERS))
RANDOM = np.random.default_rng(1)
ALLELES = 100 + 2 * RANDOM.integers(0, np.arange(2, 2 + L)[:, None], (len(IDS), L, 2))
ALLELES[RANDOM.random((len(IDS), L)) < 0.1] = -9


@pytest.fixture
def path(tmp_path):
    rows = [" ".join([name, *map(str, row.ravel())]) for name, row in zip(IDS, ALLELES, strict=True)]
    return write(tmp_path / "g.str", "\n".join([" ".join(f"M{i}" for i in range(L)), *rows, ""]))


def test_each_allele_is_counted(path):
    counts = tk.read_counts(path, SHEET)
    copies = ALLELES.reshape(K, MEMBERS, L, 2)
    columns = [(i, size) for i in range(L) for size in np.unique(ALLELES[:, i]) if size > 0]
    assert counts.multiallelic and counts.loci == tuple(f"M{i}.{size}" for i, size in columns)
    assert counts.allele_counts.T.tolist() == [
        (copies[:, :, i] == a).sum(axis=(1, 2)).tolist() for i, a in columns
    ]
    assert counts.sample_sizes.T.tolist() == [
        (copies[:, :, i] > 0).sum(axis=(1, 2)).tolist() for i, _ in columns
    ]
    assert "every allele of 12 loci" in texts(counts) and "linked" not in texts(counts)


def test_a_locus_is_a_block_and_heterozygosity_is_that_of_whole_loci(path):
    summary = tk.read_summary(path, SHEET)
    assert summary.n_loci == L
    assert summary.block_sizes.tolist() == [len(set(ALLELES[:, i].ravel()) - {-9}) for i in range(L)]
    differ = []
    for locus in ALLELES[:MEMBERS].transpose(1, 0, 2):
        copies = locus[locus > 0]
        differ.append((copies[:, None] != copies).sum() / (len(copies) * (len(copies) - 1)))
    assert summary.heterozygosity[0] == pytest.approx(np.mean(differ), rel=1e-5)


def test_max_loci_keeps_whole_loci(path):
    every, some = (tk.read_counts(path, SHEET, max_loci=n) for n in (None, 5))
    kept = {label.split(".")[0] for label in some.loci}
    assert len(kept) == 5 and some.dropped["max_loci"] == 7
    assert some.loci == tuple(label for label in every.loci if label.split(".")[0] in kept)


def test_the_count_models_refuse_them_even_as_tables(path, terrakin, tmp_path):
    SHEET.to_csv(samples := tmp_path / "s.csv", index=False)
    assert terrakin("counts", path, samples, "--out", tmp_path / "out")[0] == 0
    tables = (tmp_path / "out" / "counts.csv", samples, "--sizes", tmp_path / "out" / "sizes.csv")
    for inputs in ((path, samples), tables):
        status, printed = terrakin("run", *inputs, "--out", tmp_path / "run")
        assert status == 2 and "--model gaussian" in printed
        status, printed = terrakin("check", *inputs, "--model", "gaussian")
        assert status == 0 and "5 populations and 12 loci" in printed


def test_a_column_for_each_allele_as_dosages_or_frequencies(path, tmp_path):
    expected, each = tk.read_counts(path, SHEET), tk.read_counts(path, sheet(IDS))
    table = pd.DataFrame(each.allele_counts, each.populations, each.loci).where(each.sample_sizes > 0)
    table.to_csv(tmp_path / "tab.csv")
    counts = tk.read_counts(tmp_path / "tab.csv", SHEET)
    assert counts.multiallelic
    assert_same(counts, expected)
    shares = pd.DataFrame(expected.allele_counts / expected.sample_sizes, expected.populations, expected.loci)
    shares.round(3).to_csv(tmp_path / "f.csv")
    assert tk.read_summary(tmp_path / "f.csv", SHEET.assign(n=MEMBERS)).n_loci == L
