"""What is not a genotype is never counted as one, and what is sound is never dropped."""

import numpy as np
import pandas as pd
import pytest

import terrakin as tk
from terrakin.errors import InputError
from tests.genotypes import other_files
from tests.genotypes.files import ALL, quietly, random_dosages, sheet, texts, write

pytestmark = quietly

IDS = [f"s{i}" for i in range(12)]
DOSAGES = random_dosages(3, 30, 12)
DOSAGES[:, :2] = 0, 2
SITES = sheet(IDS, np.repeat(["Ash", "Elm", "Oak"], 4))


def assert_counts(counts):
    np.testing.assert_array_equal(counts.allele_counts, DOSAGES.T.clip(0))
    np.testing.assert_array_equal(counts.sample_sizes, 2 * (DOSAGES.T >= 0))


def lines(rows):
    return "".join(" ".join(map(str, row)) + "\n" for row in rows)


def structure(folder, *spellings, header=()):
    rows = [
        [name, *np.array(codes)[row]] for name, row in zip(IDS, DOSAGES.T, strict=True) for codes in spellings
    ]
    return write(folder / "g.str", lines([*header, *rows]))


@pytest.mark.parametrize(("first", "second", "fill"), [(1, 2, 9), (120, 124, 999), ("A", "G", "N")])
def test_structure_s_fill_codes_are_missing_calls(tmp_path, first, second, fill):
    path = structure(tmp_path, [first, first, second, fill], [first, second, second, fill])
    assert_counts(tk.read_counts(path, sheet(IDS), **ALL))


def test_dominant_bands_are_refused(tmp_path):
    header = [f"L{j}" for j in range(30)], [0] * 30
    with pytest.raises(InputError, match="row of recessive alleles"):
        tk.read_counts(structure(tmp_path, [0, 1, 1, -9], [0, 1, 1, -9], header=header), SITES)


@pytest.mark.parametrize("blank", ["--", "00"])
def test_hapmap_s_other_marks_for_no_call(tmp_path, blank):
    assert_counts(
        tk.read_counts(
            other_files.hapmap(tmp_path, IDS, DOSAGES, ("GG", "AG", "AA", blank)), sheet(IDS), **ALL
        )
    )


def test_allozymes_keep_their_third_alleles(tmp_path):
    calls = np.array(["0101", "0102", "0202", "0000"])[DOSAGES[:6].T]
    calls[2, :2] = "0303"
    rows = [
        ["Allozymes"],
        *([f"Est{j}"] for j in range(6)),
        ["Pop"],
        *([name, ",", *row] for name, row in zip(IDS, calls, strict=True)),
    ]
    counts = tk.read_counts(write(tmp_path / "g.gen", lines(rows)), sheet(IDS), **ALL)
    assert len(counts.loci) == 2 * 3 + 4 * 2


def test_a_site_s_name_may_lack_its_hyphen(tmp_path):
    table = pd.DataFrame(DOSAGES.T.clip(0), IDS, [f"rs{j}" for j in range(30)])
    table.insert(0, "pop", np.repeat(["1AS", "2AS", "ELM"], 4))
    table.to_csv(tmp_path / "g.csv", index_label="id")
    sites = pd.DataFrame({"population": ["1-AS", "2-AS", "E-LM"], "lon": [7, 8, 9], "lat": 46})
    counts = tk.read_counts(tmp_path / "g.csv", sites)
    assert counts.populations == ("1-AS", "2-AS", "E-LM") and "beside a letter" in texts(counts)


def test_positions_within_dart_s_tags_are_no_positions(tmp_path):
    calls = np.array(["A A", "A G", "G G", "0 0"])[DOSAGES.T]
    write(
        tmp_path / "g.ped",
        lines([name, name, 0, 0, 0, -9, *row] for name, row in zip(IDS, calls, strict=True)),
    )
    write(tmp_path / "g.map", lines([1, f"{1000 + j}-{j + 5}-A/G", 0, j + 5] for j in range(30)))
    counts = tk.read_counts(tmp_path / "g.ped", SITES, **ALL)
    assert "within each DArT tag" in texts(counts) and "link" not in texts(counts)


def test_reads_of_pools_are_worth_no_more_than_the_pools_alleles(tmp_path):
    rng = np.random.default_rng(0)
    frequencies = rng.uniform(0.3, 0.7, (4000, 1))
    reads = rng.binomial(80, rng.binomial(12, frequencies, (4000, 3)) / 12)
    path = write(tmp_path / "genobaypass", lines(np.stack((reads, 80 - reads), axis=2).reshape(4000, 6)))
    sites = pd.DataFrame({"population": list("ABC"), "lon": [7, 8, 9], "lat": 46, "n": 6})
    assert "If these are reads of pools" in texts(tk.read_counts(path, sites))
    write(tmp_path / "poolsize", "12 12 12\n")
    counts = tk.read_counts(path, sites, **ALL)
    p, n = frequencies.T, counts.sample_sizes
    # The counts vary as binomial ones would. Rounding them adds a few percent, and chance about 1%.
    assert np.mean((counts.allele_counts - n * p) ** 2 / (n * p * (1 - p))) == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("extra", ["nothing", "remarks", "labels last", "total"])
def test_frequencies_take_their_sizes_from_the_sheet_s_individuals(tmp_path, extra):
    wanted = DOSAGES.T.clip(0).reshape(3, 4, -1).sum(axis=1)
    table = pd.DataFrame(
        wanted / 8, pd.Index(["Ash", "Elm", "Oak"], name="population"), [f"rs{j}" for j in range(30)]
    )
    if extra == "total":
        table.loc["Total"] = table.sum()
    table = table.reset_index()
    if extra == "remarks":
        table["Remarks"] = "fine"
    (table.iloc[:, [*range(1, 31), 0]] if extra == "labels last" else table).to_csv(
        tmp_path / "f.csv", index=False
    )
    counts = tk.read_counts(tmp_path / "f.csv", SITES, **ALL)
    np.testing.assert_array_equal(counts.allele_counts, wanted)
    assert (counts.sample_sizes == 8).all()


def test_coordinates_that_r_saved_are_matched_by_position(tmp_path):
    path = write(tmp_path / "xy.txt", '"x" "y"\n' + lines([f'"{i + 1}"', 7 + i / 10, 46] for i in range(12)))
    counts = tk.read_counts(other_files.genepop(tmp_path, IDS, DOSAGES), path, **ALL)
    assert len(counts.populations) == 12 and any(
        "position" in x.text for x in counts.notes if x.level == "warning"
    )
