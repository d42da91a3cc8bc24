"""Published files as their authors saved them, against bcftools and PLINK."""

import gzip
import re

import numpy as np
import pandas as pd
import pytest

from terrakin.errors import InputError
from terrakin.genotypes.filters import Filters
from terrakin.genotypes.read import read_counts
from terrakin.samples.sheet import read_samples
from tests.genotypes.files import ALL, assert_equal_up_to_allele, assert_same, quietly, sheet
from tests.programs import program

pytestmark = quietly
EVERY_SNP = {"filters": Filters(keep_monomorphic=True, keep_failed=True), "max_loci": None}
REFUSED = {
    # Each of the first two is one multiallelic site, split into records.
    "test-genotypes.vcf": "5 not biallelic",
    "test-hemi.vcf": "2 not biallelic",
    "test-multiallelic-homozygous-alt.vcf.gz": "not biallelic",
    "test-no-genotypes.vcf": "no genotypes",
    "zero_length_LAA.vcf": "no line end",
    "failed_body_format_002.vcf": "line 4",
    "failed_body_format_006.vcf": "line 4",
    "failed_body_no_newline_000.vcf": "no samples",
    "failed_body_sample_000.vcf": "line 4",
    "failed_body_sample_001.vcf": "do not list",
    "failed_body_sample_002.vcf": "line 4",
    "failed_body_sample_011.vcf": "more than one sample called HG00096",
    "failed_empty_sample.vcf": "empty",
}


def test_hgdp_counts_back_to_the_published_tables_from_every_format(shared_data):
    folder = shared_data / "hgdp"
    samples = read_samples(folder / "samples.csv")
    inputs = [("hgdp.vcf.gz", None), ("hgdp.bed", None), ("counts.csv", folder / "sizes.csv")]
    for name, sizes in inputs:
        counts = read_counts(folder / name, samples, sizes=sizes, **ALL)
        for file, values in (("counts.csv", counts.allele_counts), ("sizes.csv", counts.sample_sizes)):
            table = pd.read_csv(folder / file, index_col=0)
            assert counts.loci == tuple(table.columns)
            np.testing.assert_array_equal(values, table.loc[list(counts.populations)])
    first, *others = (read_counts(folder / name, samples, sizes=sizes) for name, sizes in inputs)
    assert first.allele_counts.shape == (38, 994)
    for other in others:
        assert_same(first, other)


def test_the_lizards_vcf_and_ped_agree_up_to_the_allele(shared_data):
    folder = shared_data / "lizards"
    vcf, ped = (
        read_counts(folder / n, folder / "Scelop.coord", **ALL) for n in ("lizards.vcf.gz", "lizards.ped")
    )
    order = pd.Index(ped.loci).get_indexer(vcf.loci)
    assert vcf.allele_counts.shape == ped.allele_counts.shape == (79, 6944)
    np.testing.assert_array_equal(ped.sample_sizes[:, order], vcf.sample_sizes)
    assert_equal_up_to_allele(ped.allele_counts[:, order], vcf.allele_counts, vcf.sample_sizes)


@pytest.mark.parametrize("name", ["test_sub100.vcf.gz", "test_thin.vcf.gz"])
def test_bhutan_agrees_with_bcftools(name, shared_data):
    folder = shared_data / "bhutan"
    samples = read_samples(folder / "test_pop.coords.tsv", popmap=folder / "test.popmap")
    counts = read_counts(folder / name, samples, **ALL)
    popmap = dict(line.split() for line in (folder / "test.popmap").read_text().splitlines())
    ids = program("bcftools", "query", "-l", folder / name).split()
    lines = program("bcftools", "query", "-i", "N_ALT=1", "-f", r"%ID[ %GT]\n", folder / name).splitlines()
    calls = np.array([line.split()[1:] for line in lines])
    assert counts.loci == tuple(line.split(None, 1)[0] for line in lines)
    for k, population in enumerate(counts.populations):
        own = calls[:, [popmap[sample] == population for sample in ids]]
        alt, ref = (np.char.count(own, allele).sum(axis=1) for allele in "10")
        np.testing.assert_array_equal([counts.allele_counts[k], counts.sample_sizes[k]], [alt, alt + ref])


@pytest.mark.parametrize(("prefix", "n_sites"), [("poplars/poplar", 35), ("wolves/wolvesadmix", 110)])
def test_bed_files_agree_with_plink(prefix, n_sites, shared_data, tmp_path):
    path = shared_data / prefix
    samples = read_samples(f"{path}.coord")
    counts = read_counts(path, samples, max_loci=400)
    site_at = {(x, y): name for name, x, y in samples.sites[["longitude", "latitude"]].itertuples()}
    clusters = pd.read_csv(f"{path}.fam", sep=r"\s+", header=None, usecols=[0, 1], dtype=str)
    clusters[2] = [site_at[tuple(place)] for place in np.loadtxt(f"{path}.coord")]
    clusters.to_csv(tmp_path / "within", sep=" ", header=False, index=False)
    (tmp_path / "loci").write_text("\n".join(counts.loci))
    options = ["--dog", "--keep-allele-order", "--freq", "--memory", 500, "--out", tmp_path / "o"]
    program(
        "plink1.9", "--bfile", path, "--within", tmp_path / "within", "--extract", tmp_path / "loci", *options
    )
    table = pd.read_csv(tmp_path / "o.frq.strat", sep=r"\s+").pivot(index="CLST", columns="SNP")
    assert counts.allele_counts.shape == (n_sites, 400)
    for column, values in (("MAC", counts.allele_counts), ("NCHROBS", counts.sample_sizes)):
        np.testing.assert_array_equal(values, table[column].loc[list(counts.populations), list(counts.loci)])


def test_the_wolves_give_the_same_by_id_and_by_position(shared_data):
    folder = shared_data / "wolves"
    a, b = (
        read_counts(folder / "wolvesadmix", folder / n, max_loci=99)
        for n in ("samples.csv", "wolvesadmix.coord")
    )
    np.testing.assert_array_equal(a.allele_counts, b.allele_counts)


def test_the_formats_own_test_files_are_read_or_refused(shared_data):
    paths = sorted((shared_data / "vcf-format").glob("*/*"))
    assert len(paths) > len(REFUSED)
    for path in paths:
        if path.name in REFUSED:
            with pytest.raises(InputError, match=f"{path.name}.*{REFUSED[path.name]}"):
                read_counts(path, sheet(["sample1", "samplea", "homref", "HG00096", "15G15594"]))
            continue
        if path.suffix == ".bcf":
            text = program("bcftools", "view", path)
        else:
            text = (gzip.decompress if path.suffix == ".gz" else bytes)(path.read_bytes()).decode()
        header, *records = (line.split("\t") for line in text.splitlines() if not line.startswith("##"))
        snps = [r for r in records if re.fullmatch(r"\w [\w.]", f"{r[3]} {r[4]}")]
        snps = [
            r for i, r in enumerate(snps) if r[8].startswith("GT") and (i == 0 or r[:3] != snps[i - 1][:3])
        ]
        snps = [r for r in snps if r[4] != "." or not any("1" in cell.split(":")[0] for cell in r[9:])]
        calls = np.array([[cell.split(":")[0] for cell in record[9:]] for record in snps]).T
        alt, sizes = np.char.count(calls, "1"), np.char.count(calls, "0") + np.char.count(calls, "1")
        counts = read_counts(path, sheet(header[9:]), **EVERY_SNP)
        cells = np.ix_([header.index(name) - 9 for name in counts.populations], sizes.any(axis=0))
        assert len(counts.populations) == sizes.any(axis=1).sum(), path.name
        np.testing.assert_array_equal(counts.allele_counts, alt[cells], path.name)
        np.testing.assert_array_equal(counts.sample_sizes, sizes[cells], path.name)
