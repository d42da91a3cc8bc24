"""Other programs' files, as their authors saved them."""

import numpy as np
import pandas as pd
import pytest

import terrakin as tk
from tests.genotypes.files import ALL, assert_equal_up_to_allele, assert_same, sheet, texts


@pytest.fixture
def formats(shared_data):
    return shared_data / "formats"


def test_the_cats_agree_three_ways(formats):
    names = ("adegenet/nancycats.rda", "structure/nancycats.str", "genepop/nancycats.gen")
    first, *others = (tk.read_counts(formats / name, **ALL) for name in names)
    assert first.allele_counts.shape == (17, 108)
    for other in others:
        np.testing.assert_array_equal(other.allele_counts, first.allele_counts)
        np.testing.assert_array_equal(other.sample_sizes, first.sample_sizes)


def test_the_turtles_agree_two_ways(formats):
    samples = tk.read_samples(formats / "dart/testset_metadata.csv")
    for sheet_ in (samples, sheet(samples.members.index)):
        report = tk.read_counts(formats / "dart/testset_SNPs_2Row.csv", sheet_, **ALL)
        genlight = tk.read_counts(formats / "adegenet/testset.gl.rda", sheet_, **ALL)
        np.testing.assert_array_equal(report.allele_counts, genlight.allele_counts)
        np.testing.assert_array_equal(report.sample_sizes, genlight.sample_sizes)
    pd.testing.assert_frame_equal(
        tk.read_embedded_samples(formats / "adegenet/testset.gl.rda").members, samples.members
    )


def test_the_pebble_mice_agree_with_their_decoded_table(formats, shared_data):
    folder = shared_data / "pilbara/pebble_mouse"
    tables = tk.read_counts(folder / "counts.csv", folder / "samples.csv", sizes=folder / "sizes.csv", **ALL)
    for path in (formats / "adegenet/RelClean.gl.Pc.rdata", folder / "genotypes.csv"):
        assert_same(tk.read_counts(path, folder / "samples.csv", **ALL), tables)


def test_one_row_dart_agrees_with_its_own_frequencies(formats):
    path = formats / "dart/DArTSeq_CB_snp.csv"
    report = pd.read_csv(path, skiprows=6, low_memory=False)
    counts = tk.read_counts(path, sheet(report.columns[-94:]), **ALL)
    called = (counts.sample_sizes > 0).sum(axis=0)
    for column, dosage in (("FreqHets", 1), ("FreqHomSnp", 2)):
        np.testing.assert_allclose(
            (counts.allele_counts == dosage).sum(axis=0) / called, report[column], atol=1e-6
        )


def test_structure_agrees_with_one_row_and_two(formats):
    one, two = (tk.read_counts(formats / f"structure/test.pops.{n}row.10sites.str") for n in (1, 2))
    assert_same(one, two)
    longer = tk.read_counts(formats / "structure/test.pops.2row.allsites.str")
    assert_equal_up_to_allele(longer.allele_counts[:, :10], one.allele_counts, one.sample_sizes)


@pytest.mark.parametrize("name", ["mdp_genotype.hmp.txt", "tetraploid_hmp.txt"])
def test_hapmap_agrees_with_its_letters(formats, name):
    table = pd.read_csv(formats / "hapmap" / name, sep="\t", dtype=str, keep_default_na=False)
    counts = tk.read_counts(
        formats / "hapmap" / name, sheet(table.columns[11:], ["all"] * (table.shape[1] - 11)), **ALL
    )
    table = table[[len(set("".join(row)) - {"N"}) <= 2 for row in table.iloc[:, 11:].to_numpy()]]
    letters = ["".join(row) for row in table.iloc[:, 11:].to_numpy()]
    for count, row, listed in zip(counts.allele_counts[0], letters, table["alleles"], strict=True):
        # At some of the maize's loci, the calls hold a base that is not listed.
        bases = listed[-1] if set(row) <= set(listed + "N") else set(row) - {"N", listed[0]}
        assert count in [row.count(base) for base in bases]
    assert counts.sample_sizes[0].tolist() == [len(row) - row.count("N") for row in letters]


@pytest.mark.parametrize(
    ("genotypes", "samples", "shape", "said"),
    [
        ("lea/admixedPopDiploid.geno", "lea/admixedPopDiploid.coord", (200, 3588), "by position"),
        ("lea/missing.lfmm", 100, (100, 2000), "4.9% of the cells are empty"),
        ("baypass/hgdp.geno", 52, (52, 2334), "line 2,335: a count is negative"),
        ("microsat/ralu_loci_allpops.csv", "microsat/ralu_coords_allpops.csv", (30, 8), "by name"),
        (
            "microsat/Nt_LevySubset_Microsats.str",
            "microsat/SampleMetaData_Cleaned.csv",
            (128, 12),
            "2 columns",
        ),
    ],
)
def test_the_rest_are_read(formats, genotypes, samples, shape, said):
    samples = formats / samples if isinstance(samples, str) else sheet(range(samples))
    summary = tk.read_summary(formats / genotypes, samples, **ALL)
    assert (len(summary.populations), summary.n_loci) == shape
    assert said in texts(summary)


def test_the_beans_have_two_columns_of_row_numbers(formats):
    folder = formats / "vcftools012"
    ids = (folder / "cocci_silv.012.indv").read_text().split()
    counts = tk.read_counts(folder / "cocci_silv.012", sheet(ids), **ALL)
    dosages = pd.read_csv(folder / "cocci_silv.012", sep="\t", header=None).set_axis(ids).iloc[:, 2:]
    np.testing.assert_array_equal(counts.allele_counts, dosages.loc[list(counts.populations)].clip(0))
    assert (counts.n_loci, counts.loci[0]) == (4999, "01:138178")
