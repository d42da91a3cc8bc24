import gzip
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from terrakin.errors import InputError
from terrakin.genotypes.filters import Filters
from terrakin.genotypes.formats.vcf_calls import read_plain
from terrakin.genotypes.read import read_counts
from terrakin.runtime.limits import TUNING
from tests.genotypes import files
from tests.genotypes.files import ALL, assert_same, quietly, sheet, vcf_text, write
from tests.programs import program

pytestmark = quietly
SITE = "1 100 . A G . . . "
RECORDS = files.records_of(files.random_dosages(1, 30, 2, missing=0))


@pytest.fixture
def count(tmp_path):
    def read(records, ids="ab", version="4.2", **options):
        return read_counts(
            write(tmp_path / "g.vcf", vcf_text(ids, records, version)), sheet(ids), **ALL | options
        )

    return read


def test_any_ploidy_and_half_calls_count_the_alleles_called(tmp_path):
    call = st.tuples(st.lists(st.sampled_from("01."), min_size=1, max_size=6), st.sampled_from("/|"))

    @given(st.lists(st.tuples(call, call), min_size=1, max_size=5), st.sampled_from(["", "/", "|"]))
    def check(rows, mark):
        rows = [["1", *(mark + sep.join(alleles) for alleles, sep in row)] for row in rows] + [["0"] * 3]
        records = [f"un {i + 1} . A G . . . GT {' '.join(row)}" for i, row in enumerate(rows)]
        path = write(tmp_path / "g.vcf", vcf_text("abc", records, "4.4" if mark else "4.1"))
        counts = read_counts(path, sheet("abc"), **ALL)
        assert counts.allele_counts.T.tolist() == [[c.count("1") for c in row] for row in rows]
        assert counts.sample_sizes.T.tolist() == [[c.count("0") + c.count("1") for c in row] for row in rows]

    check()


def test_the_shortcut_agrees_with_the_general_reader(count):
    site = st.tuples(
        st.sampled_from([". A G", "x a t", ". A G,T", "y AT A", ". A *", ". A <DEL>"]),
        st.sampled_from([".", "29.9", "30.1", "1e3"]),
        st.sampled_from([".", "PASS", "q10", "q10;s50"]),
        st.lists(st.sampled_from(["0/0", "1|0", "./1", "0|.", "./.", "1/1"]), min_size=2, max_size=2),
    )

    @given(st.lists(site, max_size=8))
    def check(sites):
        plain = ["1 1 . A G 50 . . GT 0/1 1/1"]
        plain += [f"1 {i + 2} {v} {q} {f} . GT {' '.join(calls)}" for i, (v, q, f, calls) in enumerate(sites)]
        other = [record.replace(" GT ", " GT:DP ") for record in plain]
        results = []
        for records in (plain, other):
            block = read_plain("".join(r.replace(" ", "\t") + "\n" for r in records).encode(), 2)
            assert (block is None) == (records is other)
            results.append(count(records, filters=Filters(min_quality=30.1)))
        assert_same(*results)
        assert results[0].dropped == results[1].dropped

    check()


def test_mixed_ploidy_of_diploid_width_is_not_taken_for_diploid(count):
    counts = count([SITE + "GT 1 0/1/1"])
    assert (counts.allele_counts.tolist(), counts.sample_sizes.tolist()) == ([[1], [2]], [[1], [3]])


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r").encode("cp1252"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "\t\n\n").encode(),
    ],
)
def test_a_vcf_as_editors_save_it(save, count, tmp_path):
    path = write(tmp_path / "saved.txt", save(vcf_text(["a", "José"], RECORDS)))
    assert_same(read_counts(path, sheet(["a", "José"]), **ALL), count(RECORDS, ["a", "José"]))


def test_bgzip_cut_between_records_at_a_block_boundary(tmp_path):
    blocks = files.bgzip(vcf_text("ab", RECORDS).encode(), len(vcf_text("ab", RECORDS[:20])))
    with pytest.raises(InputError, match="end-of-file block"):
        read_counts(write(tmp_path / "g.vcf.gz", blocks[0]), sheet("ab"))


def test_a_cut_inside_the_last_genotype_is_refused_even_once_compressed(tmp_path):
    path = write(tmp_path / "g.vcf.gz", gzip.compress(vcf_text("ab", RECORDS)[:-3].encode()))
    with pytest.raises(InputError, match="truncated: it stops in line 32"):
        read_counts(path, sheet("ab"))


@pytest.mark.parametrize(
    ("record", "message"),
    [
        (SITE + "GT 0/1", "line 4: 10 columns where the header has 11"),
        (SITE + "GT 0/1 0/1 0/1", "line 4: 12 columns"),
        (SITE + "GT 0/1 A/G", "line 4: this is not a valid record"),
        (SITE + "GT 0/1 0-1", "line 4: this is not a valid record"),
        ("new 1 . A G . . . GT 0/1 0/", "line 4: this is not a valid record"),
        (SITE + "DP:GT 3 4", "line 4: this is not a valid record"),
        (SITE + "GT 0/1 ///", "line 4: this is not a valid record"),
    ],
)
def test_a_broken_record_is_named_by_line(record, message, count):
    with pytest.raises(InputError, match=message):
        count([RECORDS[0], record, RECORDS[1]])


def test_an_extra_column_cannot_hide_behind_a_missing_one(count):
    with pytest.raises(InputError, match="line 3: 12 columns"):
        count([SITE + "GT 0/1 0/1 1/1", "1 200 . A G . . . GT 0/1"])


def test_without_a_last_line_end_only_a_whole_genotype_is_trusted(count, tmp_path):
    text = vcf_text("ab", RECORDS)
    counts = read_counts(write(tmp_path / "open.vcf", text[:-1]), sheet("ab"), **ALL)
    assert_same(counts, count(RECORDS))
    assert "no line end" not in files.texts(counts)
    for cut in range(2, len(RECORDS[-1]) + 1):
        with pytest.raises(InputError, match="truncated"):
            read_counts(write(tmp_path / "cut.vcf", text[:-cut]), sheet("ab"))


def test_records_without_genotypes(count):
    with pytest.raises(InputError, match="no record with a GT field"):
        count([SITE + "DP 3 4"])
    counts = count([SITE + "DP 3 4", RECORDS[0]])
    assert (counts.loci, counts.dropped["no_calls"]) == (("rs0",), 1)


def test_several_files_must_be_parts_of_one_genome(tmp_path):
    whole = write(tmp_path / "all.vcf", vcf_text("ab", RECORDS))
    with pytest.raises(InputError, match="counted twice"):
        read_counts([whole, write(tmp_path / "part.vcf", vcf_text("ab", RECORDS[5:9]))], sheet("ab"))
    with pytest.raises(InputError, match=r"different samples \(b, c\)"):
        read_counts([whole, write(tmp_path / "other.vcf", vcf_text("ac", RECORDS))], sheet("abc"))
    with pytest.raises(InputError, match=r"all\.vcf and copy\.vcf both hold"):
        read_counts([whole, write(tmp_path / "copy.vcf", whole.read_text())], sheet("ab"), max_loci=1)
    empty = write(tmp_path / "empty.vcf", vcf_text("ab", []))
    assert "no records in empty.vcf" in files.texts(read_counts([whole, empty], sheet("ab")))
    index = write(tmp_path / "all.vcf.tbi", b"")
    assert len(read_counts([whole, index, whole], sheet("ab"), **ALL).loci) == 30


def test_locus_names_are_made_unique(count):
    names = [f"1 {i + 1} {name} A G . . . GT 0/1 0/1" for i, name in enumerate(["x", "x", "x_2", "."])]
    assert count(names).loci == ("x", "x_3", "x_2", "1:4")


def test_without_cyvcf2_only_bcf_is_refused_and_says_what_to_do(tmp_path, monkeypatch):
    dosages = files.random_dosages(1, 5, 2, missing=0)
    bcf = files.WRITERS["bcf"](tmp_path, "ab", dosages)
    monkeypatch.setitem(sys.modules, "cyvcf2", None)
    with pytest.raises(InputError, match=r"needs the package cyvcf2.*plink2"):
        read_counts(bcf, sheet("ab"))


def test_every_kind_of_call_is_read_as_htslib_reads_it(tmp_path):
    number = st.sampled_from([".", "0", "3", "10", "250"])
    genotype = st.lists(st.sampled_from("0011."), min_size=1, max_size=4).map("/".join)
    call = st.tuples(
        genotype, st.sampled_from([".", "0,0", "0,10", "4,0"]), number, number, st.integers(1, 4)
    )
    record = st.tuples(st.permutations([1, 2, 3]), st.integers(0, 3), call, call)
    declared = "##contig=<ID=1>\n" + "".join(
        f'##FORMAT=<ID={tag},Number={n},Type={kind},Description="">\n'
        for tag, n, kind in [
            ("GT", 1, "String"),
            ("AD", "R", "Integer"),
            ("DP", 1, "Integer"),
            ("GQ", 1, "Integer"),
        ]
    )

    @given(
        st.lists(record, max_size=6), st.sampled_from([{}, {"min_depth": 4}, {"min_genotype_quality": 10}])
    )
    def check(rows, bounds):
        records = ["1 1 . A G . . . GT:DP:GQ 0/1:20:20 1/1:20:20"]
        for i, (order, n_tags, *calls) in enumerate(rows):
            fields = [0, *order[:n_tags]]
            cells = [":".join(call[j] for j in fields[: call[4]]) for call in calls]
            tags = ":".join(["GT", "AD", "DP", "GQ"][j] for j in fields)
            records.append(f"1 {i + 2} . A G . . . {tags} {' '.join(cells)}")
        text = write(tmp_path / "g.vcf", vcf_text("ab", records).replace("#CHROM", declared + "#CHROM"))
        program("bcftools", "view", "-Ob", "-o", tmp_path / "g.bcf", text)
        filters = Filters(keep_monomorphic=True, **bounds)
        assert_same(*(read_counts(path, sheet("ab"), filters=filters) for path in (text, tmp_path / "g.bcf")))

    check()


@pytest.mark.parametrize("empty", ["GT:DP 0/0:0", "GT:AD 0/0:0,0", "GT:AD:DP 0/0:0,0:."])
def test_a_call_with_no_reads_is_missing(empty, count):
    records = [f"{SITE}{empty} 0/1", "1 200 . A G . . . GT:AD:DP 0/0:0,0:10 1/1:0,10:10"]
    counts = count(records)
    assert counts.sample_sizes.tolist() == [[0, 2], [2, 2]]
    assert "Set 1 call of g.vcf to missing for lack of reads" in files.texts(counts)
    assert count(records, filters=Filters(keep_without_reads=True)).sample_sizes.min() == 2
    with pytest.raises(InputError, match="`keep_without_reads=True`"):
        count([SITE + "GT:DP 0/1:0 1/1:0"])


@pytest.mark.parametrize(
    "site",
    [
        ["1 900 . A G,T . . . GT 0/1 2/2"],
        ["1 900 . A G . . . GT 0/1 0/0", "1 900 . A T . . . GT 0/0 1/1"],
        ["1 900 x A G . . . GT 0/1 0/0", "1 900 y A AT . . . GT 0/0 1/1"],
    ],
)
@pytest.mark.parametrize("piece", [1, 10_000])
def test_a_multiallelic_site_is_dropped_however_it_is_written(site, piece, count, monkeypatch):
    monkeypatch.setattr(TUNING, "vcf_bytes", piece)
    monkeypatch.setattr(TUNING, "vcf_bytes_per_sample", 0)
    twice = ["1 950 probe1 A G . . . GT 0/1 0/0", "1 950 probe2 A G . . . GT 0/1 0/0"]
    assert count([SITE + "GT 0/1 1/1", *site, *twice]).loci == ("1:100", "probe1", "probe2")


def test_one_record_with_an_unlisted_allele_is_dropped_and_many_are_refused(count):
    bad = [f"2 {i} . A G . . . GT 0/1 0/12" for i in (1, 2, 3)]
    counts = count([*RECORDS, bad[0]])
    assert (counts.n_loci, counts.dropped["unlisted_allele"]) == (30, 1)
    assert "the first at 2:1" in files.texts(counts)
    with pytest.raises(InputError, match=r"3 of 33 records .* do not list"):
        count([*RECORDS, *bad])


def test_huge_positions_and_empty_chromosomes(count):
    far = "1 3000000000 . A G . . . GT:DP 0/1:9 0/0:9"
    filters = Filters(exclude_chromosomes="1:2900000000-3100000000")
    assert count([SITE + "GT 0/1 1/1", far], filters=filters).loci == ("1:100",)
    assert count([" 0 m1 A G . . . GT 0/1 1/1", " 0 m2 A G . . . GT 0/0 1/1"]).loci == ("m1", "m2")


def test_other_files_are_refused(tmp_path):
    with pytest.raises(InputError, match="`sizes`"):
        read_counts(write(tmp_path / "counts.csv", ",a\nb,1\n"), sheet("ab"))
    with pytest.raises(InputError, match="does not exist"):
        read_counts(tmp_path / "absent.vcf", sheet("ab"))
    with pytest.raises(InputError, match="is a folder"):
        read_counts(tmp_path, sheet("ab"))
