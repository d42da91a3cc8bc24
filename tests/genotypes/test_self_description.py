"""What a file says of itself is believed: its ploidy, its top row, its pools' sizes and its tags."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binom

import terrakin as tk
from terrakin.errors import InputError
from tests.genotypes.files import (
    ALL,
    assert_equal_up_to_allele,
    assert_same,
    count_plainly,
    quietly,
    random_dosages,
    sheet,
    texts,
    vcf_text,
    write,
)

pytestmark = quietly
NAMES = ["Ash", "Birch", "Cedar", "Dell", "Elm", "Fir"]
IDS, SITES = [f"s{i}" for i in range(24)], np.repeat(NAMES, 4).tolist()
SHEET, POOLS = sheet(IDS, SITES), sheet(NAMES).drop(columns="sample").assign(n=10)
POOLED = {"pooled": True, "size_column": "n", **ALL}
REFERENCE, OTHER = np.random.default_rng(0).integers(3, 40, (2, 30, 6))


def lines(rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def vcf(path, ids, tags, cells, alternative="G"):
    records = [f"1 {2000 * i + 1} . A {alternative} . . . {tags} " + " ".join(x) for i, x in enumerate(cells)]
    return write(path, vcf_text(ids, records))


def pools(path, tags, spell, **options):
    cells = [[spell(*pair) for pair in zip(*row, strict=True)] for row in zip(REFERENCE, OTHER, strict=True)]
    return vcf(path, NAMES, tags, cells, **options)


@pytest.mark.parametrize(
    ("tags", "spell", "alternative"),
    [
        ("GT:RD:AD", lambda r, a: f"0/1:{r}:{a}", "G"),
        ("GT:RO:AO", lambda r, a: f"0/1:{r}:{a}", "G"),
        ("ADf:ADr:ADb", lambda r, a: f"1,2:{r - 3},{a - 3}:2,1", "G"),
        ("ADF:ADR", lambda r, a: f"1,2:{r - 1},{a - 2}", "G"),
        ("AD", lambda r, a: f"{r},{a},0", "G,<*>"),
    ],
)
def test_the_reads_of_pools_are_found_under_each_callers_tags(tags, spell, alternative, tmp_path):
    plain = tk.read_counts(pools(tmp_path / "plain.vcf", "AD", "{},{}".format), POOLS, **POOLED)
    found = tk.read_counts(pools(tmp_path / "g.vcf", tags, spell, alternative=alternative), POOLS, **POOLED)
    assert_same(found, plain)


@pytest.mark.parametrize("ploidy", [1, 2, 4, 6])
def test_likelihoods_have_the_ploidy_of_the_calls(ploidy, tmp_path):
    dosages = np.random.default_rng(ploidy).integers(ploidy + 1, size=(20, 24))
    shares = (np.arange(ploidy + 1) / ploidy).clip(0.001, 0.999)

    def cell(dosage):
        logs = binom.logpmf(600 * dosage // ploidy, 600, shares) / np.log(10)
        phred = np.rint(10 * (logs.max() - logs)).astype(int)
        return "/".join("0" * (ploidy - dosage) + "1" * dosage) + ":" + ",".join(map(str, phred))

    path = vcf(tmp_path / "g.vcf", IDS, "GT:PL", [map(cell, row) for row in dosages])
    found = tk.read_counts(path, SHEET, read_depths=True, **ALL)
    assert (found.sample_sizes == 4 * ploidy).all()
    np.testing.assert_array_equal(found.allele_counts, dosages.reshape(20, 6, 4).sum(axis=2).T)


def test_a_subsample_of_baypass_finds_the_sizes_of_its_pools(tmp_path):
    text = lines(np.dstack((REFERENCE, OTHER)).reshape(30, 12), " ")
    write(tmp_path / "poolsize", "20 " * 6)
    whole, part = (
        tk.read_counts(write(tmp_path / x, text), POOLS, **ALL) for x in ("genobaypass", "genobaypass.sub1")
    )
    assert_same(part, whole)
    assert part.sample_sizes.max() < 20


def test_a_sync_file_counts_the_base_that_it_names_and_a_dash_is_missing(tmp_path):
    rows = [["1", 2000 * i + 1, "N", *["30:0:10:0:0:0"] * 5, "30:0:9:0:0:0" if i else "-"] for i in range(5)]
    found = tk.read_counts(write(tmp_path / "g.sync", lines(rows, "\t")), POOLS, **POOLED)
    assert "commonest base" in texts(found) and np.argwhere(found.sample_sizes == 0).tolist() == [[5, 0]]
    assert (found.allele_counts[:5] > found.sample_sizes[:5] / 2).all()


def beagle_rows(dosages, missing):
    cells = np.array(["1\t0\t0", "0\t1\t0", "0\t0\t1", missing])
    return [[f"1_{2000 * i + 1}", 0, 2, *cells[row]] for i, row in enumerate(dosages)]


def test_a_beagle_file_needs_no_header_but_must_hold_likelihoods(tmp_path):
    dosages, path = random_dosages(0, 60, 24), tmp_path / "g.beagle"
    write(path, lines(beagle_rows(dosages, "0.333333\t0.333333\t0.333333"), "\t"))
    found, (counts, sizes) = tk.read_counts(path, SHEET, **ALL), count_plainly(dosages, SITES, NAMES)
    np.testing.assert_array_equal((found.allele_counts, found.sample_sizes), (counts, sizes))
    write(path, lines(beagle_rows(dosages, "0.0625\t0.375\t0.5625"), "\t"))
    with pytest.raises(InputError, match="posterior"):
        tk.read_counts(path, SHEET)


def test_matrices_with_no_labels_are_joined_by_position(tmp_path):
    dosages = random_dosages(1, 40, 24)
    path = write(tmp_path / "g.pcadapt", lines(np.where(dosages < 0, 3, dosages), " "))
    found = tk.read_counts(path, SHEET, **ALL)
    np.testing.assert_array_equal(
        (found.allele_counts, found.sample_sizes), count_plainly(dosages, SITES, NAMES)
    )
    counts = np.random.default_rng(0).integers(1, 20, (6, 40))
    found = tk.read_counts(
        write(tmp_path / "pool.txt", lines(counts / 20, " ")), POOLS, size_column="n", **ALL
    )
    np.testing.assert_array_equal(found.allele_counts, counts)


def test_a_table_of_allele_counts_is_not_taken_for_genotypes(tmp_path):
    counts = np.random.default_rng(0).integers(1, 20, (6, 60))
    columns = [f"loc{j}.{allele}" for j in range(60) for allele in "AG"]
    table = pd.DataFrame(
        np.dstack((counts, 20 - counts)).reshape(6, -1), pd.Index(NAMES, name="population"), columns
    )
    table.to_csv(tmp_path / "g.csv")
    found = tk.read_counts(tmp_path / "g.csv", POOLS, **ALL)
    assert found.sample_sizes.shape == (6, 60) and (found.sample_sizes == 20).all()
    assert_equal_up_to_allele(found.allele_counts, counts, 20)
    table.astype(object).assign(**{"loc0.A": ["#DIV/0!", *counts[1:, 0]]}).to_csv(tmp_path / "g.csv")
    with pytest.raises(InputError, match="not a count of alleles"):
        tk.read_counts(tmp_path / "g.csv", POOLS)


def genalex(path, alleles, top=(), second=(), labels=(("Ind", IDS), ("Pop", SITES)), after=()):
    """From (samples, loci, ploidy) alleles. `after` has the columns that follow the loci and a blank one."""
    _, n_loci, ploidy = alleles.shape
    loci = [name for j in range(n_loci) for name in (f"L{j}", *[""] * (ploidy - 1))]
    later = [("", [""] * 24), *after] if after else []
    rows = [[n_loci, 24, 6, *[4] * 6, *top], ["", "", "", *NAMES, *second]]
    rows.append([*(name for name, _ in labels), *loci, *(name for name, _ in later)])
    rows += [[*(x[i] for _, x in labels), *alleles[i].ravel(), *(x[i] for _, x in later)] for i in range(24)]
    return write(path, lines(rows))


def microsatellites(seed, ploidy=2, n_loci=6):
    return np.random.default_rng(seed).choice([148, 152, 156, 160], (24, n_loci, ploidy))


def assert_counts_of(found, alleles):
    copies = [
        (locus == x).reshape(6, -1).sum(axis=1) for locus in alleles.swapaxes(0, 1) for x in np.unique(locus)
    ]
    assert list(found.populations) == NAMES and (found.sample_sizes == 4 * alleles.shape[2]).all()
    np.testing.assert_array_equal(found.allele_counts, np.transpose(copies))


@given(st.sampled_from([1, 2, 3, 4, 6]), st.integers(5, 12))
def test_genalex_has_the_ploidy_that_its_top_row_implies(tmp_path_factory, ploidy, n_loci):
    alleles = microsatellites(n_loci, ploidy, n_loci)
    found = tk.read_counts(genalex(tmp_path_factory.mktemp("g") / "g.csv", alleles), SHEET, **ALL)
    assert_counts_of(found, alleles)
    assert "does not look like" not in texts(found)


def test_in_haploid_genalex_snps_zero_is_missing(tmp_path):
    alleles = np.random.default_rng(0).choice(3, (24, 40, 1), p=[0.1, 0.45, 0.45])
    found = tk.read_counts(genalex(tmp_path / "g.csv", alleles), SHEET, **ALL)
    np.testing.assert_array_equal(found.sample_sizes, (alleles > 0).reshape(6, 4, 40).sum(axis=1))


def test_genalex_regions_do_not_replace_populations(tmp_path):
    alleles, labels = microsatellites(0), (("Pop", SITES), ("Region", ["North"] * 12 + ["South"] * 12))
    path = genalex(
        tmp_path / "g.csv", alleles, (2, 12, 12), ("", "North", "South"), labels, [("Sample", IDS)]
    )
    assert_counts_of(tk.read_counts(path, SHEET.sample(frac=1, random_state=0), **ALL).select(NAMES), alleles)


def test_genalex_coordinates_may_be_listed_once_for_each_population(terrakin, tmp_path):
    after = [(name, [*POOLS[column] + 0.5, *[""] * 18]) for name, column in (("X", "lon"), ("Y", "lat"))]
    path = genalex(tmp_path / "g.csv", microsatellites(0), after=after)
    found = tk.explore(path, progress=False).populations
    assert found["population"].tolist() == NAMES
    np.testing.assert_allclose(found["longitude"], POOLS["lon"] + 0.5)


def own_table(alleles, **columns):
    loci = {f"L{j}_{x}": alleles[:, j, a] for j in range(alleles.shape[1]) for a, x in enumerate("ab")}
    return pd.DataFrame({"id": IDS, "population": SITES, **loci, **columns})


PLACES = {"lon": SHEET["lon"] + 10, "lat": SHEET["lat"]}


def test_numbered_covariates_are_no_locus(tmp_path):
    climate = {
        "bio1": np.repeat([101, 112, 95, 130, 88, 120], 4),
        "bio2": np.repeat([70, 81, 66, 90, 75, 84], 4),
    }
    own_table(alleles := microsatellites(0), **PLACES, **climate).to_csv(tmp_path / "g.csv", index=False)
    assert_counts_of(tk.read_counts(tmp_path / "g.csv", **ALL), alleles)


def test_a_number_of_six_digits_that_describes_the_sites_is_no_locus(tmp_path):
    alleles = microsatellites(0)
    table = SHEET.join(pd.DataFrame(alleles @ [1000, 1]).add_prefix("m"))
    table.assign(hochwert=np.repeat(np.arange(155_160, 161_160, 1_000), 4)).to_csv(
        tmp_path / "g.csv", index=False
    )
    assert_counts_of(tk.read_counts(tmp_path / "g.csv", **ALL), alleles)


def test_every_option_of_a_sheet_works_on_a_table_that_holds_both(terrakin, tmp_path):
    table = own_table(
        alleles := microsatellites(0), p=PLACES["lon"] * 900, q=np.repeat(np.arange(6), 4) * 99.0
    )
    table.assign(population="all", stand=SITES, id=np.arange(24) // 2, tag=IDS).to_csv(
        tmp_path / "g.csv", index=False
    )
    options = ["--x-column", "p", "--y-column", "q", "--planar-unit", "m", "--population-column", "stand"]
    options += ["--sample-column", "tag", "--keep-monomorphic", "--out", tmp_path / "out"]
    status, printed = terrakin("counts", tmp_path / "g.csv", *options)
    assert status == 0, printed
    assert_counts_of(
        tk.read_counts(tmp_path / "out/counts.csv", POOLS, sizes=tmp_path / "out/sizes.csv", **ALL), alleles
    )


@pytest.mark.parametrize("position", [0, 9, 24])
def test_a_row_that_is_no_sample_shifts_no_other(position, tmp_path):
    rows = own_table(alleles := microsatellites(0), **PLACES).to_csv(index=False).splitlines()
    rows.insert(1 + position, "," + ",-" * 14)
    assert_counts_of(tk.read_counts(write(tmp_path / "g.csv", "\n".join([*rows, ""])), **ALL), alleles)


def test_repeated_ids_in_such_a_table_are_samples_of_their_own(tmp_path):
    own_table(alleles := microsatellites(0), **PLACES).assign(id=np.arange(24) // 2).to_csv(
        tmp_path / "g.csv", index=False
    )
    found = tk.read_counts(tmp_path / "g.csv", **ALL)
    assert_counts_of(found, alleles)
    assert "repeats the IDs" in texts(found)


def test_an_empty_population_column_is_named(terrakin, tmp_path):
    own_table(microsatellites(0), **PLACES).assign(population="").to_csv(tmp_path / "g.csv", index=False)
    status, printed = terrakin("check", tmp_path / "g.csv")
    assert status == 2 and "gives no population for s0, s1" in printed


def test_frequencies_may_stand_beside_their_sites_coordinates(tmp_path):
    counts = np.random.default_rng(0).integers(1, 20, (6, 40))
    table = POOLS.assign(bio_1=[85, 90, 71, 66, 102, 95]).join(pd.DataFrame(counts / 20).add_prefix("snp"))
    table.to_csv(tmp_path / "g.csv", index=False)
    np.testing.assert_array_equal(tk.read_counts(tmp_path / "g.csv", **ALL).allele_counts, counts)


def test_loci_that_a_spreadsheet_made_dates_are_named(tmp_path):
    calls = np.random.default_rng(0).choice(["1/1", "1/2", "2/2"], (24, 8))
    table = SHEET.join(pd.DataFrame(calls).add_prefix("snp"))
    table.assign(snp0=table["snp0"] + "/2024").to_csv(tmp_path / "g.csv", index=False)
    found = tk.read_counts(tmp_path / "g.csv", **ALL)
    assert len(found.loci) == 7 and "snp0 hold" in texts(found) and "dates" in texts(found)


def test_check_counts_the_loci_of_microsatellites_and_names_the_commands(terrakin, tmp_path):
    own_table(microsatellites(0), **PLACES).to_csv(tmp_path / "g.csv", index=False)
    status, printed = terrakin("check", tmp_path / "g.csv")
    assert status == 0 and "6 populations and 6 loci" in printed and "--model gaussian" in printed


def test_an_unsorted_genome_has_the_effective_loci_of_a_sorted_one(tmp_path):
    rng = np.random.default_rng(0)
    calls = np.array(["0/0", "0/1", "1/1", "./."])[random_dosages(0, 24, 24, 0).repeat(10, axis=0)]
    records = [
        f"{1 + i // 10} {100 * (1 + i % 10)} . A G . . . GT " + " ".join(x) for i, x in enumerate(calls)
    ]
    found = [
        tk.read_summary(write(tmp_path / "g.vcf", vcf_text(IDS, order)), SHEET)
        for order in (records, rng.permutation(records))
    ]
    loci = [tk.fit_mode(tk.prepare(x, SHEET)).effective_loci for x in found]
    assert loci[1] == pytest.approx(loci[0], rel=0.1) and loci[1] < 48
    assert "is not sorted" in texts(found[1]) and "siblings" not in texts(found[1])
