"""Files that bring their own populations or coordinates, or have no IDs."""

import numpy as np
import pandas as pd
import pytest

import terrakin as tk
from terrakin.errors import InputError
from tests.genotypes import other_files
from tests.genotypes.files import (
    ALL,
    WRITERS,
    assert_same,
    count_plainly,
    random_dosages,
    sheet,
    texts,
    write,
)
from tests.genotypes.other_files import r_factor, r_matrix, r_value

IDS = [f"s{i}" for i in range(9)]
POPULATIONS = list("bbbaaaccc")
DOSAGES = random_dosages(1, 20, len(IDS), missing=0)
DOSAGES[:, :2] = 0, 2
SHEET = sheet(IDS, POPULATIONS)
EXPECTED = count_plainly(DOSAGES, POPULATIONS, list("abc"))[0]


@pytest.fixture
def genlight(tmp_path):
    # The coordinates are in another order than the samples, and latitude comes first.
    places = r_matrix(SHEET[["lat", "lon"]].to_numpy()[::-1], IDS[::-1], ["lat", "lon"])
    other = r_value((places,), names=r_value(["latlon"]))
    return other_files.genlight(tmp_path, IDS, DOSAGES, pop=r_factor(POPULATIONS), other=other)


def genepop(folder, labels):
    cells = np.array(["0101", "0102", "0202"])[DOSAGES.T]
    rows = [f"{'Pop' * (i % 3 == 0)}\n{label}, {' '.join(cells[i])}\n" for i, label in enumerate(labels)]
    return write(folder / "g.gen", "title\n" + ",".join(f"L{i}" for i in range(20)) + "\n" + "".join(rows))


def test_a_genlight_needs_no_sheet(genlight):
    counts = tk.read_counts(genlight)
    assert_same(counts, tk.read_counts(genlight, SHEET))
    expected = tk.prepare(counts, SHEET).sites
    for study in (
        tk.prepare(counts),
        tk.prepare(tk.read_summary(genlight)),
        tk.prepare(counts, tk.read_embedded_samples(genlight)),
    ):
        pd.testing.assert_frame_equal(study.sites, expected)


def test_a_sheet_that_is_given_wins(genlight):
    counts = tk.read_counts(genlight, sheet(IDS, "xyzxyzxyz"))
    assert counts.populations == ("x", "y", "z")
    with pytest.raises(InputError, match="Give the sample sheet"):
        tk.prepare(counts)


def test_the_commands_need_no_sheet_either(genlight, terrakin, tmp_path):
    status, printed = terrakin("check", genlight, "--model", "gaussian")
    assert status == 0 and "Using 3 populations and 20 loci" in printed
    assert terrakin("counts", genlight, "--out", tmp_path / "out")[0] == 0
    np.testing.assert_array_equal(pd.read_csv(tmp_path / "out" / "counts.csv", index_col=0), EXPECTED)
    assert terrakin("distances", genlight, "--out", tmp_path / "km")[0] == 0
    assert list(pd.read_csv(tmp_path / "km" / "geographic.csv", index_col=0)) == list("abc")
    status, printed = terrakin("check", WRITERS["vcf"](tmp_path, IDS, DOSAGES))
    assert status == 2 and "g.vcf holds no coordinates" in printed


@pytest.mark.parametrize("labels", [POPULATIONS, [f"{p}_{i}" for i, p in enumerate(POPULATIONS)]])
def test_a_file_s_populations_meet_a_sheet_of_sites(labels, tmp_path):
    sites = sheet("cab").drop(columns="sample")
    counts = tk.read_counts(genepop(tmp_path, labels), sites, **ALL)
    np.testing.assert_array_equal(counts.allele_counts, EXPECTED)
    assert list(tk.prepare(counts, sites).sites["longitude"]) == [0.01, 0.02, 0]
    assert "by position" not in texts(counts)


@pytest.mark.parametrize("samples", [SHEET, sheet("bac").drop(columns="sample")], ids=["samples", "sites"])
def test_without_names_rows_are_joined_by_position_only_if_their_numbers_agree(samples, tmp_path):
    path = genepop(tmp_path, "123123123")
    with pytest.warns(tk.TerrakinWarning, match="by position"):
        counts = tk.read_counts(path, samples, **ALL)
    np.testing.assert_array_equal(counts.allele_counts, EXPECTED)
    with pytest.raises(InputError, match=r"9 samples in 3 populations.*has \d rows"):
        tk.read_counts(path, samples[1:])


def test_numbers_that_count_samples_do_not_name_populations(tmp_path):
    sites = sheet(["1", "2", "3"]).drop(columns="sample")
    counts = tk.read_counts(genepop(tmp_path, "113112221"), sites, **ALL)
    np.testing.assert_array_equal(counts.allele_counts, EXPECTED[[1, 0, 2]])
    assert "by position" in texts(counts)
    one_short = sheet("12345678", "aaabbbcc")
    with pytest.raises(InputError, match="only by position"):
        tk.read_counts(genepop(tmp_path, "111222333"), one_short)


def test_named_populations_are_never_joined_to_other_names_by_position(tmp_path):
    with pytest.raises(InputError, match=r"None of the populations of g.gen"):
        tk.read_counts(
            genepop(tmp_path, POPULATIONS), sheet(["north", "west", "east"]).drop(columns="sample")
        )


def test_a_row_that_is_left_out_keeps_its_place(tmp_path):
    samples = sheet(IDS).drop(columns="population")
    samples.loc[2, ["lon", "lat"]] = None
    counts = tk.read_counts(other_files.lfmm(tmp_path, IDS, DOSAGES), samples, **ALL)
    np.testing.assert_array_equal(counts.allele_counts, np.delete(DOSAGES.T, 2, axis=0))


def test_files_without_ids_are_not_joined_to_each_other(tmp_path):
    paths = [other_files.lfmm(tmp_path, IDS, DOSAGES), other_files.geno(tmp_path, IDS, DOSAGES)]
    with pytest.raises(InputError, match="Give it alone"):
        tk.read_counts(paths, SHEET)
