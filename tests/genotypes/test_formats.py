"""The quirks of each format, and the doubts that must be settled or refused."""

import bz2
import zipfile

import numpy as np
import pandas as pd
import pytest

import terrakin as tk
from terrakin.errors import InputError
from terrakin.genotypes.formats.detection import READERS
from terrakin.text.r_data import read_r_objects
from tests.genotypes import other_files
from tests.genotypes.files import ALL, WRITERS, assert_same, random_dosages, sheet, texts, write
from tests.programs import program

IDS = [f"s{i}" for i in range(12)]
DOSAGES = random_dosages(1, 30, len(IDS))
DOSAGES[:, :2] = 0, 2


def read(path, ids=IDS, **options):
    return tk.read_counts(path, sheet(ids), **ALL | options)


def assert_counts(counts, dosages=DOSAGES, ploidy=2):
    np.testing.assert_array_equal(counts.allele_counts, np.maximum(dosages.T, 0))
    np.testing.assert_array_equal(counts.sample_sizes, ploidy * (dosages.T >= 0))


def structure(path, labels, rows=2, dosages=DOSAGES, header=""):
    first, second = (np.array(codes)[dosages.T] for codes in (["1", "1", "2", "-9"], ["1", "2", "2", "-9"]))
    lines = []
    for i, name in enumerate(IDS):
        copies = [first[i], second[i]] if rows == 2 else [np.c_[first[i], second[i]].ravel()]
        lines += [" ".join([name, *(str(column[i]) for column in labels), *copy]) + "\n" for copy in copies]
    return write(path / "g.txt", header + "".join(lines))


@pytest.mark.parametrize("rows", [1, 2])
@pytest.mark.parametrize(
    "labels",
    [
        [],
        [["north", "south"] * 6],
        [[1] * 6 + [2] * 6],
        [range(1, 13), [0] * 12],
        [[1] * 4 + [2] * 8, [1] * 12],
    ],
    ids=["none", "text", "runs", "numbers and flag", "runs and flag"],
)
def test_extra_columns_are_found_and_the_evidence_is_stated(labels, rows, tmp_path):
    counts = read(structure(tmp_path, labels, rows))
    assert_counts(counts)
    assert f"30 loci, and {len(labels)} column" in texts(counts)


@pytest.mark.parametrize(("rows", "labels"), [(2, [[1, 2] * 6]), (1, [[1, 2] * 6, [1] * 12])])
def test_a_column_that_could_be_a_population_or_a_locus_is_refused(rows, labels, tmp_path):
    path = structure(tmp_path, labels, rows)
    with pytest.raises(InputError, match=r"column 2 could hold populations or a locus. Give `extra_columns"):
        read(path)
    assert_counts(read(path, extra_columns=len(labels)))
    assert read(path, extra_columns=0).n_loci == 31


@pytest.mark.parametrize(
    ("rows", "header"),
    [
        (2, "ID Pop " + " ".join(f"L{i}" for i in range(30))),
        (1, "Ind Pop " + " ".join(f"L{i}_1 L{i}_2" for i in range(30))),
        (1, " ".join(f"L{i}" for i in range(30)) + "\n-1" + " 50" * 29),
    ],
)
def test_a_header_settles_it(rows, header, tmp_path):
    counts = read(structure(tmp_path, [[1, 2] * 6], rows, header=header + "\n"))
    assert_counts(counts)
    assert counts.loci[:2] == ("L0", "L1")


def test_dosages_with_no_header_are_not_taken_for_alleles(tmp_path):
    pd.DataFrame(DOSAGES.T, IDS).to_csv(tmp_path / "g.txt", sep=" ", header=False)
    with pytest.raises(InputError, match="`format`"):
        read(tmp_path / "g.txt")


def test_haploids_in_structure_need_their_ploidy(tmp_path):
    calls = np.minimum(DOSAGES, 1)
    rows = "".join(
        f"{name} {' '.join(np.array(['1', '2', '-9'])[row])}\n"
        for name, row in zip(IDS, calls.T, strict=True)
    )
    path = write(tmp_path / "g.str", rows)
    with pytest.raises(InputError, match="`ploidy=1`"):
        read(path)
    assert_counts(read(path, ploidy=1, extra_columns=0), calls, ploidy=1)


def test_a_snp_with_a_third_base_is_dropped_as_from_a_vcf(tmp_path):
    path = other_files.stacks(tmp_path, IDS, DOSAGES)
    write(path, path.read_text().replace("s0\tnorth\t1", "s0\tnorth\t4", 1))
    counts = read(path)
    assert (counts.multiallelic, counts.dropped["not_biallelic_snp"]) == (False, 1)
    assert_counts(counts, DOSAGES[1:])


@pytest.mark.parametrize("export", ["A", "AD"])
def test_plink_s_own_raw_file(export, tmp_path):
    bed = WRITERS["bed"](tmp_path, IDS, DOSAGES)
    program("plink2", "--bfile", bed.with_suffix(""), "--export", export, "--out", tmp_path / "p")
    counts = read(tmp_path / "p.raw")
    assert counts.loci == read(bed).loci
    assert_counts(counts, np.where(DOSAGES < 0, -1, 2 - DOSAGES))  # PLINK 2 counts REF


def test_genepop_with_loci_on_one_line_long_samples_and_a_haploid_locus(tmp_path):
    text = "title\nA, B,\nC\npop\nfirst one, 0102 0000\n 03\nb,0100 0202 01\nPop\nc ,0202 0102 03\n"
    counts = read(write(tmp_path / "g", text), ["b", "c", "first one"])
    assert counts.allele_counts.tolist() == [[0, 2, 0], [2, 1, 1], [1, 0, 1]]
    assert counts.sample_sizes.tolist() == [[1, 2, 1], [2, 2, 1], [2, 0, 1]]
    with pytest.raises(InputError, match="leading zeros"):
        read(write(tmp_path / "g", "title\nA\nB\nPop\nb, 101 102\nc, 202 102\n"), ["b", "c"])


def test_positions_that_do_not_line_up_are_not_used(tmp_path):
    path = other_files.vcftools(tmp_path, IDS, DOSAGES)
    assert read(path, filters=tk.Filters(thin=10_000)).n_loci == 15
    positions = tmp_path / "g.012.pos"
    write(positions, positions.read_text().split("\n", 1)[1])
    counts = read(tmp_path / "g.012*")
    assert_counts(counts)
    assert "places 29 loci but g.012 holds 30" in texts(counts)
    with pytest.raises(InputError, match=r"`thin` cannot be applied to g.012, which has no positions"):
        read(path, filters=tk.Filters(thin=10))


def test_a_table_s_orientation_is_settled_or_refused(tmp_path):
    numbers = [str(i + 1) for i in range(12)]
    frame = pd.DataFrame(DOSAGES[:12].T, numbers, numbers)
    frame.to_csv(path := tmp_path / "g.csv")
    with pytest.raises(InputError, match="`format='dosage-rows'` or `format='dosage-columns'`"):
        read(path, numbers)
    assert_counts(read(path, numbers, format="dosage-rows"), DOSAGES[:12])
    frame.T.to_csv(path, index_label="SNP")
    counts = read(path, numbers)
    assert "columns of g.csv: the first headings are SNP" in texts(counts)
    assert_counts(counts, DOSAGES[:12])


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_columns_of_labels_are_not_loci(suffix, tmp_path):
    frame = pd.DataFrame(DOSAGES.T, columns=[f"L{i}" for i in range(30)]).where(DOSAGES.T >= 0)
    frame = pd.concat([pd.DataFrame({"id": IDS, "pop": [1, 2] * 6, "region": "west"}), frame], axis=1)
    frame = frame.assign(sex=[1, 2] * 6, notes="checked")
    (frame.to_csv if suffix == ".csv" else frame.to_excel)(path := tmp_path / f"g{suffix}")
    assert_counts(read(path))


@pytest.mark.parametrize(
    ("dosages", "message"),
    [
        (DOSAGES.clip(0) - 1, "no dosage of 2"),
        (DOSAGES.clip(0) * 0.9, "Imputed"),
        (DOSAGES.clip(0) * 2, "give `ploidy`"),
    ],
)
def test_other_codings_are_not_taken_for_diploid_dosages(dosages, message, tmp_path):
    pd.DataFrame(dosages.T, IDS).add_prefix("L").to_csv(tmp_path / "g.csv")
    with pytest.raises(InputError, match=message):
        read(tmp_path / "g.csv")


def test_tetraploid_dosages(tmp_path):
    dosages = np.where(DOSAGES < 0, -1, 2 * DOSAGES)
    pd.DataFrame(dosages.T, IDS).add_prefix("L").to_csv(tmp_path / "g.csv")
    assert_counts(read(tmp_path / "g.csv", ploidy=4), dosages, ploidy=4)
    with pytest.raises(InputError, match=r"`ploidy` cannot be applied to g.vcf"):
        read(WRITERS["vcf"](tmp_path, IDS, DOSAGES), ploidy=4)


def test_a_table_of_counts_is_not_taken_for_dosages(tmp_path):
    pd.DataFrame(DOSAGES.T.clip(0), IDS).add_prefix("L").to_csv(tmp_path / "c.csv", index_label="population")
    with pytest.raises(InputError, match="`sizes`"):
        read(tmp_path / "c.csv")


def test_a_recoded_dart_report_is_refused(tmp_path):
    def report(heterozygote, homozygote):
        rows = [["AlleleID", "SNP", "FreqHets", "RepAvg", *IDS]]
        for i, row in enumerate(DOSAGES):
            calls = np.array(["0", heterozygote, homozygote, "-"])[row]
            rows.append([f"{i // 2}|F|0-{i}:A>G", "5:A>G", f"{(row[row >= 0] == 1).mean():.4f}", "1", *calls])
        return write(tmp_path / "g.csv", "".join(",".join(row) + "\n" for row in rows))

    assert_counts(read(report("2", "1"), filters=tk.Filters(one_per_rad_locus=True)), DOSAGES[::2])
    with pytest.raises(InputError, match="FreqHets follows the 1s"):
        read(report("1", "2"))


def test_hapmap_counts_the_letters_that_were_called(tmp_path):
    dosages = np.array([[0, 1, 2, -1]] * 2)
    path = other_files.hapmap(tmp_path, IDS[:4], dosages, calls=("GGGG", "GAGG", "AA", "NNAN"))
    write(path, path.read_text().replace("GGGG", "GGGT", 1))
    counts = read(path, IDS[:4])
    assert (counts.loci, counts.dropped["not_biallelic_snp"]) == (("rs1",), 1)
    assert (counts.allele_counts.T.tolist(), counts.sample_sizes.T.tolist()) == (
        [[0, 1, 2, 1]],
        [[4, 4, 2, 1]],
    )


def test_counts_that_could_be_dosages_are_refused(tmp_path):
    path = other_files.baypass(tmp_path, IDS, DOSAGES).rename(tmp_path / "g.txt")
    with pytest.raises(InputError, match="`format='lfmm'` or `format='baypass'`"):
        read(path)
    assert_counts(read(path, format="baypass"))


def test_a_negative_count_empties_its_locus_and_many_are_refused(tmp_path):
    lines = ["5 1 3 3 0 8\n"] * 9
    counts = read(write(tmp_path / "g", "".join([*lines, "5 1 9 -3 0 8\n"])), "abc")
    assert counts.n_loci == 9 and "line 10: a count is negative" in texts(counts)
    with pytest.raises(InputError, match="line 10: a count is negative"):
        read(write(tmp_path / "g", "".join(lines + ["5 1 9 -3 0 8\n"] * 2)), "abc")


@pytest.mark.parametrize("turned", [False, True])
def test_frequencies_take_their_sizes_from_the_sheet(turned, tmp_path):
    frame = pd.DataFrame({"L1": [0.25, 0.1, 1], "L2": [0.5, None, 0.333]}, list("abc"))
    (frame.T if turned else frame).to_csv(path := tmp_path / "f.csv")
    sites = sheet("cba").assign(birds=[3, 5, 2])
    with pytest.raises(InputError, match="`size_column`"):
        tk.read_counts(path, sites)
    counts = tk.read_counts(path, sites, size_column="birds")
    assert counts.allele_counts.tolist() == [[1, 2], [1, 0], [6, 2]]
    assert counts.sample_sizes.tolist() == [[4, 4], [10, 0], [6, 6]]
    assert "rounded" not in texts(counts)
    assert "4 of the 5 frequencies" in texts(tk.read_counts(path, sites.assign(n=7), ploidy=1))
    with pytest.raises(InputError, match="b must each have one whole number"):
        tk.read_counts(path, sites.assign(n=[3, None, 2]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"COREARRAYx0A\0\1\0\0", "GDS.*seqGDS2VCF"),
        (b"CloneID,CallRate,OneRatio,Reproducibility,s0,s1\n1,1,0.5,1,0,1\n", "SilicoDArT"),
    ],
)
def test_a_format_that_is_not_read_is_named(content, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(write(tmp_path / "g", content))


def test_an_unknown_format_lists_those_in_the_manual(tmp_path, pytestconfig):
    manual = (pytestconfig.rootpath / "docs" / "formats.md").read_text("utf-8")
    assert [kind.format for kind in READERS if f"`{kind.format}`" not in manual] == []
    with pytest.raises(InputError, match=r"`format='arlequin'` is not known.*genepop"):
        read(tmp_path / "g", format="arlequin")


def test_packed_genotypes(tmp_path):
    path = WRITERS["vcf"](tmp_path, IDS, DOSAGES)
    with zipfile.ZipFile(tmp_path / "g.vcf.zip", "w") as archive:
        archive.write(path, "g.vcf")
    assert_same(read(tmp_path / "g.vcf.zip"), read(path))
    assert_same(read(write(tmp_path / "g.vcf.bz2", bz2.compress(path.read_bytes()))), read(path))
    with zipfile.ZipFile(tmp_path / "g.vcf.zip", "a") as archive:
        archive.write(path, "other.vcf")
    with pytest.raises(InputError, match="Unpack it first"):
        read(tmp_path / "g.vcf.zip")


@pytest.mark.parametrize(("chromosomes", "warned"), [((1, 23), True), ((1, 22), False), ((23, 38), False)])
def test_plink_s_numbers_for_sex_chromosomes_get_a_warning(chromosomes, warned, tmp_path):
    path = WRITERS["bed"](tmp_path, IDS, DOSAGES[:2])
    write(tmp_path / "g.bim", "".join(f"{name} rs{name} 0 5000 A G\n" for name in chromosomes))
    assert ("--exclude-chromosomes 23." in texts(read(path))) == warned


@pytest.mark.parametrize("options", ["version=2, compress='bzip2'", "version=3, compress='xz'"])
def test_a_workspace_that_r_saved_is_read_and_nothing_in_it_is_run(options, tmp_path):
    script = f"""
        setClass("genind", representation(tab="matrix", loc.fac="factor", pop="ANY", other="list"))
        tab <- matrix(c(2L,1L,NA,0L,1L,NA), 3, dimnames=list(c("s0","s1","s2"), c("L.A","L.G")))
        model <- glm(am ~ wt, binomial, mtcars); home <- new.env(); home$self <- home
        f <- compiler::cmpfun(function(x) for (i in 1:3) x <- (function(y) x + y)(i))
        cats <- new("genind", tab=tab, loc.fac=factor(c("L","L")), other=list(f=f, sum=sum))
        range <- 4:6; words <- as.character(range); sorted <- sort(c(2.5, 1))
        delayedAssign("trap", file.create("{tmp_path.as_posix()}/ran"))
        save(list=ls(), file="{tmp_path.as_posix()}/w.RData", eval.promises=FALSE, {options})
    """
    program("Rscript", write(tmp_path / "save.R", script))
    assert read(tmp_path / "w.RData", IDS[:3]).allele_counts.tolist() == [[0], [1]]
    objects = read_r_objects(tmp_path / "w.RData")
    assert [objects[name].texts() for name in ("range", "words", "sorted")] == [["4", "5", "6"]] * 2 + [
        ["1", "2.5"]
    ]
    assert "trap" in objects and not (tmp_path / "ran").exists()
