"""Tables of genotypes as people keep them: any layout gives the right counts, or a refusal that says why."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import terrakin as tk
from terrakin.errors import InputError
from tests.genotypes.files import ALL, quietly, sheet, texts, write

pytestmark = quietly

IDS = [f"s{i}" for i in range(24)]
SITES = [name for name in ("Ash", "Elm", "Oak") for _ in range(8)]
SHEET = sheet(IDS, SITES)
CODES = {
    "microsatellites": ["148", "152", "156", "160"],
    "bases": ["A", "G"],
    "digits": ["1", "2"],
}
EXTRAS = {
    "Year": lambda rng: rng.integers(2015, 2019, 24),
    "Elevation": lambda rng: rng.integers(100, 999, 24),
    "Sex": lambda rng: rng.choice(["M", "F"], 24),
    "sex code": lambda rng: rng.integers(1, 3, 24),
    "Batch": lambda rng: rng.integers(0, 3, 24),
    "infected": lambda rng: rng.integers(0, 2, 24),
    "MIGRANT": lambda rng: rng.integers(0, 3, 24),
    "Wing span": lambda rng: rng.integers(140, 170, 24),
    "Notes": lambda rng: rng.choice(["", "", "re-run", "poor, faint"], 24),
    "Sampled": lambda rng: rng.choice(["2019/05/03", "2020/11/12"], 24),
    "Population": lambda rng: SITES,
    "Latitude": lambda rng: np.repeat([45.1, 45.25, 46.5], 8),
}


def alleles_of(rng, kind, n_loci=6):
    """(samples, loci, 2) indices into the kind's codes, with -1 for no call. Every allele occurs."""
    alleles = rng.integers(len(CODES[kind]), size=(24, n_loci, 2))
    alleles[rng.random((24, n_loci)) < 0.08] = -1
    alleles[: len(CODES[kind])] = np.arange(len(CODES[kind]))[:, None, None]
    return alleles


def assert_right(counts, alleles):
    """Either every allele of each locus has a column, or the second of two has."""
    codes = [1] if alleles.max() == 1 else range(alleles.max() + 1)
    wanted = np.stack([(alleles == code).sum(axis=2) for code in codes], axis=2)
    called = np.repeat((alleles >= 0).sum(axis=2), wanted.shape[2], axis=1)
    np.testing.assert_array_equal(counts.allele_counts, wanted.reshape(3, 8, -1).sum(axis=1))
    np.testing.assert_array_equal(counts.sample_sizes, called.reshape(3, 8, -1).sum(axis=1))


def loci_columns(alleles, kind, style, blank=""):
    """The heading and the cells of each column, locus by locus."""
    spelt, loci = np.array([*CODES[kind], blank], object)[alleles], []
    for j, (first, second) in enumerate(spelt.transpose(1, 2, 0)):
        name, is_called = f"Loc{j + 1}", alleles[:, j, 0] >= 0
        if style == "dosage":
            loci.append([(name, np.where(is_called, alleles[:, j].sum(axis=1).astype(str), blank))])
        elif isinstance(style, str):
            loci.append([(name, np.where(is_called, first + style + second, blank))])
        else:
            loci.append([(style[0].format(name), first), (style[1].format(name), second)])
    return loci


def save(folder, columns, container="csv"):
    rows = [
        [name for name, _ in columns],
        *zip(*([str(x) for x in cells] for _, cells in columns), strict=True),
    ]
    if container != "xlsx":
        separator = {"csv": ",", "tsv": "\t", "semicolons": ";"}[container]
        pd.DataFrame(rows).to_csv(folder / "g.txt", sep=separator, header=False, index=False)
        return folder / "g.txt"
    book = openpyxl.Workbook()
    book.active.append(["Collected for the valley survey"])
    page = book.create_sheet("Genotypes")
    for row in rows:
        page.append([int(x) if x.isdecimal() and x == str(int(x)) else x or None for x in row])
    book.save(folder / "g.xlsx")
    return folder / "g.xlsx"


def plain(kind="microsatellites", style=("{}a", "{}b"), blank=""):
    alleles = alleles_of(np.random.default_rng(0), kind)
    return alleles, [
        ("ID", IDS),
        *(column for locus in loci_columns(alleles, kind, style, blank) for column in locus),
    ]


PAIRS = [
    ("{}a", "{}b"),
    ("{}_1", "{}_2"),
    ("{}", ""),
    ("{}", "{}"),
    ("{}", "{}.1"),
    ("{} allele 1", "{} allele 2"),
]


@settings(max_examples=150)
@given(
    seed=st.integers(0, 999),
    kind=st.sampled_from(list(CODES)),
    style=st.sampled_from([*PAIRS, "/", ":", "", "dosage"]),
    blank=st.sampled_from(["", "NA", "-9", "?"]),
    extras=st.lists(st.sampled_from(list(EXTRAS)), unique=True, max_size=5),
    container=st.sampled_from(["csv", "tsv", "semicolons", "xlsx"]),
)
def test_a_random_layout_gives_the_right_counts(
    tmp_path_factory, seed, kind, style, blank, extras, container
):
    rng, kind = np.random.default_rng(seed), "digits" if style == "dosage" else kind
    alleles = alleles_of(rng, kind, int(rng.integers(4, 12)))
    groups = loci_columns(alleles, kind, style, blank)
    for column in [("Sample", IDS), *((name, EXTRAS[name](rng)) for name in extras)]:
        groups.insert(int(rng.choice([0, len(groups), rng.integers(len(groups))])), [column])
    path = save(
        tmp_path_factory.mktemp("layout"), [column for group in groups for column in group], container
    )
    counts = tk.read_counts(path, SHEET, **ALL)
    assert_right(counts, alleles)
    assert all(name in texts(counts) for name in extras)


def test_the_loci_and_the_other_columns_are_named(tmp_path):
    alleles, columns = plain()
    rng = np.random.default_rng(1)
    path = save(tmp_path, [*columns, *((name, EXTRAS[name](rng)) for name in ("Year", "Elevation"))])
    assert_right(counts := tk.read_counts(path, SHEET, **ALL), alleles)
    assert "Its 6 loci are Loc1, Loc2" in texts(counts) and "are not loci: ID, Year" in texts(counts)


@pytest.mark.parametrize("span", ["Loc2:Loc4", "4:9", "Loc2a:Loc4b"])
def test_the_user_can_name_the_loci(tmp_path, span):
    alleles, columns = plain()
    assert_right(tk.read_counts(save(tmp_path, columns), SHEET, loci_columns=span, **ALL), alleles[:, 1:4])


@pytest.mark.parametrize(("span", "cause"), [("Loc2:Loc9", "does not fit"), ("2:4", "do not make loci of 2")])
def test_columns_that_cannot_be_the_loci_are_refused(tmp_path, span, cause):
    with pytest.raises(InputError, match=cause):
        tk.read_counts(save(tmp_path, plain()[1]), SHEET, loci_columns=span)


def test_a_fill_code_is_no_allele_and_any_other_can_be_named(tmp_path):
    alleles, columns = plain(blank="999")
    assert_right(counts := tk.read_counts(save(tmp_path, columns), SHEET, **ALL), alleles)
    assert "999" in texts(counts)
    for code in ("170", "failed"):
        path = save(tmp_path, plain(blank=code)[1])
        assert_right(tk.read_counts(path, SHEET, missing_code=code, **ALL), alleles)
    with pytest.raises(InputError, match=r"line \d+: 'failed' is not like the other cells.*missing_code"):
        tk.read_counts(path, SHEET)


@pytest.mark.parametrize(("style", "form"), [("", "{:.1f}"), (("{}a", "{}b"), "{:.2E}")])
def test_a_spreadsheet_s_number_formats_change_nothing(tmp_path, style, form):
    alleles, (ids, *loci) = plain(style=style)
    columns = [(name, [cell and form.format(int(cell)) for cell in cells]) for name, cells in loci]
    assert_right(tk.read_counts(save(tmp_path, [ids, *columns]), SHEET, **ALL), alleles)


def test_a_locus_that_lost_a_column_is_named(tmp_path):
    columns = plain()[1]
    with pytest.raises(InputError, match="Loc3a has no second column"):
        tk.read_counts(save(tmp_path, [each for each in columns if each[0] != "Loc3b"]), SHEET)


def test_males_with_one_allele_count_one(tmp_path):
    alleles = plain()[0]
    alleles[5::2, :, 1] = -1
    loci = loci_columns(alleles, "microsatellites", ("{}a", "{}b"))
    path = save(tmp_path, [("ID", IDS), *(column for locus in loci for column in locus)])
    assert_right(tk.read_counts(path, SHEET, **ALL), alleles)


@pytest.mark.parametrize("container", ["csv", "xlsx"])
def test_genalex_brings_its_populations_and_coordinates(tmp_path, container):
    alleles, (ids, *loci) = plain(style=("{}", ""), blank="0")
    places = [("", [""] * 24), ("X", np.repeat([7.1, 7.5, 7.9], 8)), ("Y", np.repeat([46.1, 46.3, 46.2], 8))]
    columns = [ids, ("Pop", SITES), *loci, *places]
    above = [["6", "24", "3", "8", "8", "8"], ["Valley", "", "", "Ash", "Elm", "Oak"]]
    first, second = (row + [""] * (len(columns) - 6) for row in above)
    whole = [(a, [b, name, *cells]) for a, b, (name, cells) in zip(first, second, columns, strict=True)]
    path = save(tmp_path, whole, container)
    assert_right(tk.read_counts(path, **ALL), alleles)
    sites = tk.read_embedded_samples(path).sites
    assert list(sites.index) == ["Ash", "Elm", "Oak"] and list(sites["longitude"]) == pytest.approx(
        [7.1, 7.5, 7.9]
    )
    with pytest.raises(InputError, match="has 23 samples, and its first row promises 24"):
        tk.read_counts(save(tmp_path, [(name, cells[:-1]) for name, cells in whole], container))


def test_samples_with_coordinates_need_no_ids(tmp_path):
    alleles, (_, *loci) = plain()
    path = save(
        tmp_path, [*loci, ("long", np.repeat([7.1, 7.5, 7.9], 8)), ("lat", np.repeat([46.1, 46.3, 46.2], 8))]
    )
    assert_right(tk.read_counts(path, **ALL), alleles)


def test_a_workbook_with_two_sets_of_genotypes_says_which_it_took(tmp_path):
    alleles, columns = plain()
    book = openpyxl.load_workbook(path := save(tmp_path, columns, "xlsx"))
    book.copy_worksheet(book["Genotypes"]).delete_cols(2, 2)
    book.save(path)
    assert_right(counts := tk.read_counts(path, SHEET, **ALL), alleles)
    assert any(note.level == "warning" and "and not Genotypes Copy" in note.text for note in counts.notes)
    assert_right(tk.read_counts(path, SHEET, table="Genotypes Copy", **ALL), alleles[:, 1:])


def test_a_sound_table_that_holds_no_genotypes_is_not_called_damaged(tmp_path):
    path = write(
        tmp_path / "g.csv",
        "ID,Weight,Notes\n" + "".join(f"{name},1.{i},fine\n" for i, name in enumerate(IDS)),
    )
    with pytest.raises(InputError, match="loci_columns") as caught:
        tk.read_counts(path, SHEET)
    assert "damaged" not in str(caught.value)
