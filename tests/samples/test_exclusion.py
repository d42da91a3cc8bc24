"""`--exclude` gives what removing the rows by hand would."""

import pytest

import terrakin as tk
from terrakin.errors import InputError
from tests.genotypes.files import ALL, WRITERS, assert_same, quietly, random_dosages, sheet, texts, write

pytestmark = quietly
IDS = [f"s{i}" for i in range(12)]
SHEET, DOSAGES = (
    sheet(IDS, [name for name in ("Ash", "Old Elm", "Oak") for _ in range(4)]),
    random_dosages(0, 40, 12),
)


@pytest.fixture
def genotypes(tmp_path):
    return WRITERS["vcf"](tmp_path, IDS, DOSAGES)


def by_hand(genotypes, samples=SHEET):
    return tk.read_counts(
        genotypes, samples[(samples["sample"] != "s1") & (samples["population"] != "Old Elm")], **ALL
    )


@pytest.mark.parametrize("names", ["s1,Old Elm", ["s1", "Old Elm"], ["sample:s1", "site:Old Elm"]])
def test_samples_and_sites_are_left_out_by_name(genotypes, names):
    found = tk.read_counts(genotypes, SHEET, exclude=names, **ALL)
    assert_same(found, by_hand(genotypes))
    assert "not found" not in texts(found)


@pytest.mark.parametrize(
    "text", ["s1\nOld Elm\n", "\ufeffs1\r\n\r\nOld Elm", "sample,why\ns1,odd\nOld Elm,felled\n"]
)
def test_the_names_may_be_in_a_file(genotypes, text, tmp_path):
    found = tk.read_counts(genotypes, SHEET, exclude=write(tmp_path / "out.txt", text), **ALL)
    assert_same(found, by_hand(genotypes))


def test_a_name_that_matches_nothing_or_two_things_is_refused(genotypes):
    with pytest.raises(InputError, match=r"Old Elk.*Old Elm"):
        tk.read_counts(genotypes, SHEET, exclude="Old Elk")
    with pytest.raises(InputError, match="sample:s1 or site:s1"):
        tk.read_counts(genotypes, SHEET.replace({"Oak": "s1"}), exclude="s1")


def test_the_command_records_what_it_left_out(genotypes, terrakin, tmp_path):
    SHEET.to_csv(tmp_path / "s.csv", index=False)
    status, printed = terrakin(
        "explore", genotypes, tmp_path / "s.csv", "--exclude", "s1", "--out", tmp_path / "out"
    )
    assert status == 0 and "--exclude left out 1 sample: s1" in printed
    assert "s1" not in tk.load(tmp_path / "out").individuals["sample"].tolist()
    assert "exclude" in (tmp_path / "out" / "analysis.toml").read_text()


def test_a_row_with_no_genotypes_neither_splits_a_pool_nor_names_it(tmp_path):
    rows = sheet([*IDS[:4], "failed"]).drop(columns="population").assign(lon=[10, 10.1, 11, 12, 10.16])
    genotypes = WRITERS["vcf"](tmp_path, IDS[:4], DOSAGES[:, :4])
    master, clean = (
        tk.read_counts(genotypes, tk.read_samples(x, pool_km=10), **ALL) for x in (rows, rows[:4])
    )
    assert_same(master, clean)
    assert len(master.populations) == 3
