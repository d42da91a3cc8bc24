"""Duplicates, relatives and samples that look wrong are found, and sound ones are left alone."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import terrakin as tk
from terrakin.errors import InputError
from terrakin.genotypes.sharing import Sharing
from tests.exploration.studies import as_array, child, cline, explore, warnings_of
from tests.genotypes.files import quietly, texts
from verification import real_data

pytestmark = quietly


def pairs(found):
    return {(row.sample_1, row.sample_2): row.relation for row in found.relatives.itertuples()}


@pytest.fixture(scope="module")
def family():
    """s1 is s0 again, with errors and gaps. s10 is the child of s8 and s9, and s12 of s10 and s11."""
    (dosages, _, sheet), rng = cline(0, n_loci=6000), np.random.default_rng(1)
    dosages[:, 1] = np.where(rng.random(6000) < 0.01, 1, dosages[:, 0])
    dosages[:, 10] = child(rng, dosages[:, 8], dosages[:, 9])
    dosages[:, 12] = child(rng, dosages[:, 10], dosages[:, 11])
    dosages[:300, 0] = dosages[:100, 10] = -1
    return dosages, sheet


@given(st.integers(0, 999), st.integers(1, 200), st.integers(2, 40))
def test_the_compiled_counts_match_products_of_matrices(seed, n_loci, size):
    rng = np.random.default_rng(seed)
    called = rng.choice(np.array([0, 1, 2, 2, 4], np.uint8), (n_loci, size))
    counted, (plain, compiled) = rng.binomial(called, 0.4).astype(np.uint8), map(Sharing.empty, (size, size))
    plain.add(counted, called, compiled=False)
    for part in np.array_split(np.arange(n_loci), min(2, n_loci)):
        compiled.add(counted[part], called[part], compiled=True)
    np.testing.assert_equal(plain._counts, compiled._counts)


def test_each_relation_is_found_and_no_other(family):
    first = dict.fromkeys([("s8", "s10"), ("s9", "s10"), ("s10", "s12"), ("s11", "s12")], "first")
    found = explore(*family)
    assert pairs(found) == {("s0", "s1"): "duplicate"} | first | dict.fromkeys(
        [("s8", "s12"), ("s9", "s12")], "second"
    )
    assert found.individuals["flag"][lambda x: x != ""].tolist() == ["duplicate of s1", "duplicate of s0"]


@pytest.mark.parametrize(("n_loci", "copies", "drift"), [(40, 1, 0.1), (60, 80, 0.1), (2000, 1, 1.5)])
def test_few_loci_linkage_and_deep_structure_make_no_relatives(n_loci, copies, drift):
    dosages, _, sheet = cline(1, n_loci=n_loci, drift=drift)
    found = explore(np.repeat(dosages, copies, axis=0), sheet)
    assert found.relatives.empty
    assert ("too few to tell close relatives" in texts(found)) == (n_loci == 40)


@pytest.mark.parametrize("ploidy", [1, 2])
def test_among_haploids_and_selfers_only_clones_are_sought(ploidy):
    (_, frequencies, sheet), rng = cline(2), np.random.default_rng(0)
    dosages = rng.binomial(1, np.repeat(frequencies, 8, axis=1))
    dosages[:, 50] = dosages[:, 3]
    dosages = np.where(rng.random(dosages.shape) < 0.002, 1, ploidy * dosages)
    found = explore(dosages, sheet, ploidy)
    assert pairs(found) == {("s3", "s50"): "duplicate"} and "only duplicates and clones" in texts(found)


@pytest.mark.parametrize("read", [tk.read_counts, tk.read_summary])
@pytest.mark.parametrize(
    ("level", "dropped"), [("duplicates", {0}), ("first", {0, 10, 12}), ("second", {0, 10, 12})]
)
def test_dropping_keeps_the_sample_with_more_calls(family, read, level, dropped):
    dosages, sheet = family
    counts = read(**as_array(*family), filters=tk.Filters(drop_relatives=level))
    assert set(sheet["sample"]) - set(counts.samples) == {f"s{i}" for i in dropped}
    assert counts.dropped["drop_relatives"] == len(dropped) and "one individual" not in texts(counts)
    kept = np.delete(np.arange(len(sheet)), list(dropped))
    pd.testing.assert_frame_equal(
        tk.pairwise_fst(counts), tk.pairwise_fst(read(**as_array(dosages[:, kept], sheet.iloc[kept])))
    )


@pytest.mark.parametrize("read", [tk.read_counts, tk.read_summary])
def test_every_reading_warns_of_duplicates_and_of_copied_sites(family, read):
    dosages, sheet = family
    text = texts(read(**as_array(dosages, sheet)))
    assert "one individual, or clones: s0 and s1." in text and "4 pairs of samples look like parent" in text
    assert "same genotypes" not in text
    copied = np.hstack((dosages[:, :-8], dosages[:, 24:32]))
    assert "the same genotypes: p3 and p11." in texts(read(**as_array(copied, sheet)))


def test_a_table_of_counts_shows_a_copied_site_but_cannot_drop_relatives(family):
    counts = tk.read_counts(**as_array(*family))
    tables = [
        pd.DataFrame(x[[*range(11), 3]], counts.populations)
        for x in (counts.allele_counts, counts.sample_sizes)
    ]
    assert "the same genotypes: p3 and p11." in texts(tk.read_counts(tables[0], family[1], sizes=tables[1]))
    with pytest.raises(InputError, match="`drop_relatives` cannot be applied"):
        tk.read_counts(tables[0], family[1], sizes=tables[1], filters=tk.Filters(drop_relatives="first"))
    with pytest.raises(InputError, match="must be duplicates, first or second"):
        tk.Filters(drop_relatives="third")


def test_swapped_mixed_and_poorly_called_samples_are_flagged():
    dosages, _, sheet = cline(3)
    assert not warnings_of(explore(dosages, sheet))
    dosages[:, [2, 90]] = dosages[:, [90, 2]]
    dosages[dosages[:, 40] != dosages[:, 60], 40] = 1
    dosages[:1400, 70] = -1
    table = explore(dosages, sheet).individuals.set_index("sample")
    kinds = table["flag"][lambda x: x != ""].str.partition(":")[0]
    assert kinds.to_dict() == {
        "s2": "misplaced",
        "s40": "contaminated or hybrid",
        "s70": "poorly called",
        "s90": "misplaced",
    }
    assert table["genetic_home"][["s2", "s90"]].tolist() == ["p11", "p0"]


@pytest.mark.parametrize("n_sites", [12, 24])  # below and above the number that the model needs
def test_wrong_samples_at_one_site_do_not_hide_each_other(n_sites):
    dosages, _, sheet = cline(3, n_sites, 8)
    dosages[:, :3] = dosages[:, -3:]
    homes = explore(dosages[:, :-3], sheet[:-3]).individuals["genetic_home"]
    assert homes[homes != ""].index.tolist() == [0, 1, 2]


def test_with_no_structure_few_are_called_misplaced():
    dosages, _, sheet = cline(4, 100, 3, 300, drift=0)
    assert (explore(dosages, sheet).individuals["genetic_home"] != "").mean() <= 0.02


def test_the_quolls_duplicate_and_no_relatives_across_the_jays_sites(shared_data):
    found = {}
    for name in ("quolls", "jays"):
        genotypes, sheet, *_ = real_data.inputs(name, shared_data)
        found[name] = tk.explore(genotypes, real_data.read_sheet(name, sheet), progress=False)
    assert [pair for pair, kind in pairs(found["quolls"]).items() if kind == "duplicate"] == [
        ("982009104353938", "982009105176769")
    ]
    assert len(found["jays"].relatives) <= 1 and not found["jays"].relatives["distance"].any()


def test_loci_that_are_heterozygous_in_everyone_are_named_and_make_no_kinship():
    dosages, _, sheet = cline(0)
    dosages[::5] = 1
    found = explore(dosages, sheet)
    assert found.relatives.empty
    assert any("400 of the" in note.text and "paralogues" in note.text for note in found._survey.notes)


def test_a_gappy_sample_that_lacks_heterozygotes_is_poorly_called_and_not_misplaced():
    (dosages, _, sheet), rng = cline(0), np.random.default_rng(0)
    is_lost = (dosages[:, 40] == 1) & (rng.random(len(dosages)) < 0.45)
    dosages[is_lost, 40] = rng.choice([0, 2], is_lost.sum())
    dosages[rng.random(len(dosages)) < 0.13, 40] = -1
    flags = explore(dosages, sheet).individuals["flag"]
    assert flags[flags != ""].str.partition(":")[0].to_dict() == {40: "poorly called"}


def test_with_few_loci_it_says_that_clones_cannot_be_told():
    dosages, _, sheet = cline(0, n_sites=6, size=4, n_loci=5, drift=0)
    text = repr(explore(dosages[:, np.arange(24) % 4], sheet))
    assert text.count("only 4 different genotypes") == 1 and "relatives were found" not in text


def test_chance_matches_are_judged_by_the_sites_own_frequencies():
    dosages, _, sheet = cline(0, size=30, n_loci=60)
    dosages[3:, :30] = dosages[3:, [0]] // 2 * 2
    dosages[:, 100] = dosages[:, 101]
    found = explore(dosages, sheet).relatives.query("relation == 'duplicate'")
    assert found[["sample_1", "sample_2"]].to_numpy().tolist() == [["s100", "s101"]]
