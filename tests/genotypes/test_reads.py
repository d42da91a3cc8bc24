"""Reads and likelihoods in place of calls: their formats, and that depth biases nothing."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import terrakin as tk
from terrakin.gaussian.moments import Moments, squared_differences
from terrakin.genotypes import reads
from terrakin.genotypes.summarising import summarise
from terrakin.runtime.limits import TUNING
from tests.genotypes.files import ALL, COLUMNS, assert_same, quietly, sheet, texts, write
from tests.genotypes.other_files import beagle
from tests.genotypes.test_damage import damaged
from tests.programs import program
from verification.reads import KINDS, sequenced

pytestmark = quietly
IDS = [f"s{i}" for i in range(6)]
POOLS = sheet(IDS).assign(flies=[5, 10, 20, 40, 80, 7])
POOLED = {"pooled": True, "size_column": "flies"}


def random_reads(seed, n_loci=30, depth=4.0, size=6):
    """(loci, samples) reads of the reference and of the other allele."""
    rng = np.random.default_rng(seed)
    total = rng.poisson(depth, (n_loci, size))
    other = rng.binomial(total, rng.integers(3, size=total.shape) / 2)
    return total - other, other


def vcf(path, reference, other, tag="AD", calls=True):
    logs = (
        np.log10([0.999, 0.5, 0.001]) * reference[..., None]
        + np.log10([0.001, 0.5, 0.999]) * other[..., None]
    )
    logs -= logs.max(axis=2, keepdims=True)
    values = {
        "AD": np.dstack((reference, other)),
        "PL": np.rint(-10 * logs).astype(int),
        "GL": logs.round(3),
    }[tag]
    number, kind = "R" if tag == "AD" else "G", "Float" if tag == "GL" else "Integer"
    header = [
        "##fileformat=VCFv4.2",
        "##contig=<ID=1>",
        '##FORMAT=<ID=GT,Number=1,Type=String,Description="">',
        f'##FORMAT=<ID={tag},Number={number},Type={kind},Description="">',
        COLUMNS + "\t".join(IDS),
    ]
    rows = (
        f"1\t{2000 * i + 1}\t.\tA\tG\t.\t.\t.\t{'GT:' * calls}{tag}\t"
        + "\t".join(
            "0/1:" * calls + (",".join(map(str, x)) if n or j % 2 else ".")
            for j, (x, n) in enumerate(zip(row, depths, strict=True))
        )
        for i, (row, depths) in enumerate(zip(values, reference + other, strict=True))
    )
    return write(path, "\n".join((*header, *rows, "")))


def sync(path, reference, other, header=True):
    rows = (
        f"1\t{2000 * i + 1}\tA\t" + "\t".join(f"{a}:0:0:{b}:1:0" for a, b in zip(*row, strict=True))
        for i, row in enumerate(zip(reference, other, strict=True))
    )
    return write(path, "\n".join((*["#chr\tpos\tref\t" + "\t".join(IDS)] * header, *rows, "")))


def baypass(path, reference, other):
    return write(
        path,
        "".join(
            " ".join(map(str, row)) + "\n" for row in np.dstack((other, reference)).reshape(len(other), -1)
        ),
    )


def differences(summary):
    return summary.squared_differences.sum(axis=0, dtype=float)


def plain_differences(shares):
    return np.nansum((shares[:, :, None] - shares[:, None]) ** 2, axis=0)[np.triu_indices(shares.shape[1], 1)]


@pytest.mark.parametrize("tag", ["AD", "PL", "GL"])
def test_a_vcf_and_its_bcf_give_the_shares_of_reads_or_the_likeliest_genotypes(tag, tmp_path, monkeypatch):
    monkeypatch.setattr(TUNING, "vcf_bytes", 900)
    monkeypatch.setattr(TUNING, "vcf_bytes_per_sample", 1)

    @settings(max_examples=5)
    @given(st.integers(0, 999), st.sampled_from([1.0, 4.0]), st.booleans())
    def check(seed, depth, calls):
        reference, other = random_reads(seed, depth=depth)
        path = vcf(tmp_path / "g.vcf", reference, other, tag, calls)
        program("bcftools", "view", "-Ob", "-o", tmp_path / "g.bcf", path)
        shares = other / np.where(reference + other, reference + other, np.nan)
        shares = shares if tag == "AD" else np.where(reference * other, 0.5, shares)
        for each in (path, tmp_path / "g.bcf"):
            summary = tk.read_summary(each, sheet(IDS), read_depths=True, **ALL)
            assert differences(summary) == pytest.approx(plain_differences(shares), rel=1e-4, abs=1e-5)

    check()


def test_pools_are_the_same_in_every_format_and_count_both_rounds_of_sampling(tmp_path):
    reference, other = random_reads(1, depth=130)
    paths = [
        write_as(tmp_path / name, reference, other)
        for write_as, name in ((vcf, "g.vcf"), (sync, "g.sync"), (baypass, "g.baypass"))
    ]
    alleles, depths = 2 * POOLS["flies"].to_numpy(), reference + other
    sizes = 1 / (1 / alleles + 1 / depths - 1 / (alleles * depths))
    weights = (means := (other / depths).mean(axis=1)) * (1 - means)
    for path in paths:
        summary, counts = (read(path, POOLS, **POOLED, **ALL) for read in (tk.read_summary, tk.read_counts))
        assert differences(summary) == pytest.approx(plain_differences(other / depths), rel=1e-4)
        assert summary.inverse_sizes.sum(axis=0) == pytest.approx(weights @ (1 / sizes), rel=1e-4)
        assert np.abs(counts.sample_sizes.T - sizes).max() < 0.76
        assert np.abs(counts.allele_counts.T - counts.sample_sizes.T * other / depths).max() < 0.501
    shuffled = tk.read_counts(paths[1], POOLS[::-1], size_column="flies", **ALL)
    assert_same(shuffled, tk.read_counts(paths[1], POOLS, size_column="flies", **ALL))
    assert "by position" in texts(
        tk.read_counts(sync(paths[1], reference, other, False), POOLS, size_column="flies")
    )


def test_a_sync_file_is_not_said_to_lack_positions(tmp_path):
    path = write(tmp_path / "a.sync", "1 5 G 0:0:6:4:0:0 0:0:1:9:0:0\n")
    with pytest.raises(tk.InputError, match=r"a\.sync, which has no individuals\."):
        tk.read_counts(path, sheet("ab").assign(n=10), size_column="n", filters=tk.Filters(min_depth=5))


def test_sync_counts_the_other_base_and_drops_a_third(tmp_path):
    rows = (
        "1 5 G 0:0:6:4:0:0 .:.:.:.:.:. 0:0:1:9:0:3",
        "1 9000 N 8:2:0:0:0:0 9:1:0:0:0:0 0:0:0:0:0:0",
        "2 7 A 4:4:4:0:0:0 4:4:4:0:0:0 4:4:4:0:0:0",
    )
    counts = tk.read_counts(
        write(tmp_path / "a.sync", "\n".join(rows) + "\n"), sheet("abc").assign(n=10**5), size_column="n"
    )
    assert counts.loci == ("1:5", "1:9000") and counts.dropped["not_biallelic_snp"] == 1
    assert counts.allele_counts.T.tolist() == [[6, 0, 1], [8, 9, 0]] and counts.sample_sizes.T.tolist() == [
        [10, 0, 10],
        [10, 10, 0],
    ]


@pytest.mark.parametrize("writer", [sync, vcf])
def test_damaged_reads_are_refused_or_right(writer, tmp_path):
    path, options = writer(tmp_path / "g.txt", *random_reads(2, 14, 20)), POOLED | ALL
    whole, data, rng, n_refused = (
        tk.read_counts(path, POOLS, **options),
        path.read_bytes(),
        np.random.default_rng(2),
        0,
    )
    for copy in (each for _ in range(8) for each in damaged(data, rng)):
        path.write_bytes(copy)
        try:
            counts = tk.read_counts(path, POOLS, **options)
        except tk.InputError:
            n_refused += 1
            continue
        known = [locus for locus in counts.loci if locus in whole.loci]
        ours, theirs = (pd.DataFrame(x.allele_counts, x.populations, x.loci)[known] for x in (counts, whole))
        assert ours.equals(theirs.loc[ours.index]), copy
    assert n_refused > 16


def test_a_list_of_bams_names_the_samples_of_a_beagle_file(tmp_path):
    dosages = np.random.default_rng(0).integers(3, size=(20, 6))
    path = beagle(tmp_path, [f"Ind{i}" for i in range(6)], dosages)
    assert "by position" in texts(tk.read_counts(path, sheet(IDS)))
    write(tmp_path / "bam.filelist", "".join(f"/data/{name}.bam\n" for name in IDS[::-1]))
    path = write(tmp_path / "g.beagle.gz", gzip.compress(path.read_bytes()))
    assert tk.read_counts(path, sheet(IDS), **ALL).allele_counts.T.tolist() == dosages[:, ::-1].tolist()
    other = write(tmp_path / "bams2", "".join(f"{name}.bam\n" for name in IDS))
    with pytest.raises(tk.InputError, match="Several lists"):
        tk.read_counts(path, sheet(IDS))
    assert (
        tk.read_counts(path, sheet(IDS), bam_list=other, **ALL).allele_counts.T.tolist() == dosages.tolist()
    )
    with pytest.raises(tk.InputError, match=r"lists 2 files, but .* has 6"):
        tk.read_counts(path, sheet(IDS), bam_list=write(other, "a.bam\nb.bam\n"))


def test_likelihoods_show_their_depth():
    reference, other = np.stack([random_reads(0, 20_000, depth, 1) for depth in (0.5, 2, 6)], axis=-1)[
        :, :, 0
    ]
    likelihoods = np.dstack((1.0 * (other == 0), 0.5 ** (total := reference + other), 1.0 * (reference == 0)))
    depths, sizes = reads.measure_likelihoods(likelihoods)
    assert depths == pytest.approx(total.mean(axis=0), rel=0.03)
    assert 1 / sizes - 0.5 == pytest.approx(np.average(0.5**total, axis=0, weights=total > 0), rel=0.04)


@pytest.mark.parametrize("kind", KINDS)
def test_what_is_left_after_sampling_does_not_depend_on_depth(kind):
    *selections, sites = sequenced(kind, 2, np.random.default_rng(1))
    found, truth = (Moments.of(summarise(x, 1, None)) for x in selections)
    own = [
        (x.differences - squared_differences(np.diag(x.sampling_variance))).mean(axis=1)
        for x in (found, truth)
    ]
    errors, is_deep = own[0] - own[1], (sites["depth"] > 2).to_numpy()
    assert found.sampling_variance[~is_deep].mean() > 1.2 * found.sampling_variance[is_deep].mean()
    gap = errors[is_deep].mean() - errors[~is_deep].mean()
    assert abs(gap) < 4 * errors.std() * np.sqrt(1 / is_deep.sum() + 1 / (~is_deep).sum())
    # Errors of sequencing blur all differences alike, by about a twentieth.
    assert own[0].mean() == pytest.approx(0.95 * own[1].mean(), rel=0.05)


def test_a_shallow_sample_counts_as_one_read_whatever_the_chunks(tmp_path, monkeypatch):
    reference, other = np.concatenate((random_reads(3, 400, 2, 3), random_reads(3, 400, 30, 3)), axis=2)
    counts = tk.read_counts(
        path := vcf(tmp_path / "g.vcf", reference, other), sheet(IDS), read_depths=True, **ALL
    )
    assert counts.sample_sizes.max(axis=1).tolist() == [
        1,
        1,
        1,
        2,
        2,
        2,
    ] and "3 have a depth under 7" in texts(counts)
    is_mixed = (reference * other > 0)[:, :3]
    assert counts.allele_counts.T[:, :3][is_mixed].mean() == pytest.approx(
        0.5, abs=4 * 0.5 / np.sqrt(is_mixed.sum())
    )
    monkeypatch.setattr(TUNING, "vcf_bytes", 700)
    monkeypatch.setattr(TUNING, "vcf_bytes_per_sample", 1)
    assert_same(tk.read_counts(path, sheet(IDS), read_depths=True, **ALL), counts)


def test_check_reports_depths_and_every_reading_warns_of_shallow_calls(terrakin, tmp_path):
    reference, other = random_reads(4, 200, 3)
    path = vcf(tmp_path / "g.vcf", reference, other)
    sheet(IDS, "aabbcc").to_csv(tmp_path / "s.csv", index=False)
    assert "Add --read-depths" in terrakin("check", path, tmp_path / "s.csv")[1]
    status, printed = terrakin(
        "check", path, tmp_path / "s.csv", "--read-depths", "--model", "gaussian", "--json"
    )
    depths = json.JSONDecoder().raw_decode(printed)[0]["depths"]
    assert status == 0 and "Add --read-depths" not in printed and list(depths["sites"]) == list("abc")
    assert list(depths["samples"].values()) == pytest.approx((reference + other).mean(axis=0), abs=0.01)
    assert "--read-depths" not in texts(tk.read_counts(vcf(path, *random_reads(4, 200, 30)), sheet(IDS)))


def test_what_reads_cannot_give_is_refused(tmp_path):
    values = random_reads(5)
    calls = write(
        tmp_path / "c.vcf",
        "##fileformat=VCFv4.2\n"
        + COLUMNS
        + "\t".join(IDS)
        + "\n1\t1\t.\tA\tG\t.\t.\t.\tGT"
        + "\t0/1" * 6
        + "\n",
    )
    for path, options, cause in (
        (calls, {"read_depths": True}, "have no AD, .* nor PL or GL"),
        (vcf(tmp_path / "p.vcf", *values, "PL"), POOLED, "have no AD"),
        (vcf(tmp_path / "n.vcf", *values, calls=False), {}, "read_depths=True"),
        (sync(tmp_path / "g.sync", *values), {}, "number of individuals in each pool"),
        (tmp_path / "g.sync", {"size_column": "lon"}, "must each have one number"),
        (
            tmp_path / "p.vcf",
            {"read_depths": True, "filters": tk.Filters(drop_relatives="first")},
            "needs called genotypes",
        ),
        (beagle(tmp_path, IDS, np.ones((3, 6), int)), POOLED, "cannot be applied"),
    ):
        with pytest.raises(tk.InputError, match=cause):
            tk.read_counts(path, POOLS, **options)


def test_every_analysis_takes_pools_and_shallow_reads(tmp_path, monkeypatch):
    monkeypatch.setattr("terrakin.gene_flow.cells._CELLS", 200)
    monkeypatch.setitem(globals(), "IDS", ids := [f"s{i}" for i in range(12)])
    path, rng = vcf(tmp_path / "g.vcf", *random_reads(6, 150, 3, 12)), np.random.default_rng(0)
    sites = sheet(ids).assign(lon=np.arange(12) % 4, lat=np.arange(12) // 4, flies=20, z=rng.random(12))
    for options in (POOLED, {"read_depths": True}):
        summary = tk.read_summary(path, sites, filters=tk.Filters(ld_prune=0.9, min_minor_count=1), **options)
        assert tk.lineages(summary, sites, progress=False).n_lineages == 1
        assert tk.migration(summary, sites, progress=False).barriers.empty
        assert (
            tk.scan(path, sites, [tk.column_term("z")], progress=False, **options)
            .loci["p"]
            .between(0, 1)
            .all()
        )
        found = tk.explore(path, sites, progress=False, out=tmp_path / str(len(options)), **options)
        assert found.populations["H_o"].isna().all() and found.relatives.empty


def test_the_corals_and_the_fly_pools(shared_data):
    from verification.reads import corals

    assert corals(shared_data) > 0.9
    folder = shared_data / "pools"
    sites = tk.read_samples(folder / "pools.csv", population_column="pool")
    counts = tk.read_counts(folder / "inversion_markers.sync.gz", sites, size_column="nFlies")
    row = counts.populations.index("AT_Mau_14_01")
    # That pool of 40 flies has 10 reads of A and 43 of T, the reference, which are worth 32.1 alleles.
    assert (counts.loci[0], counts.allele_counts[row, 0], counts.sample_sizes[row, 0]) == (
        "2L:2166548",
        6,
        32,
    )
