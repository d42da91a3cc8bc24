import random

import numpy as np
import pandas as pd
import pytest

import terrakin as tk
from terrakin.errors import InputError
from terrakin.text.matching import Matcher
from tests.genotypes.files import ALL, WRITERS, random_dosages, texts, write

SITES = ["Ash", "Ash", "Birch", "Birch", "Cedar", "Cedar"]
IDS = [f"{site}_{i % 2 + 1}" for i, site in enumerate(SITES)]
DOSAGES = random_dosages(3, 30, 6, missing=0)
EXPECTED = DOSAGES.T.reshape(3, 2, -1).sum(axis=1)
SHEET = pd.DataFrame({"sample": IDS, "pop": SITES, "lon": [7, 7, 8, 8, 9, 9], "lat": 46})
SITE_SHEET = SHEET.drop(columns="sample").drop_duplicates()


def count(names, sheet=SHEET, **options):
    return tk.read_counts(DOSAGES, sheet, sample_ids=names, ploidy=2, **ALL | options)


def assert_all(counts):
    np.testing.assert_array_equal(counts.allele_counts, EXPECTED)
    assert len(counts.samples) == 6


def warnings_of(counts):
    return [note.text for note in counts.notes if note.level == "warning" and "link" not in note.text]


@pytest.mark.parametrize(
    ("form", "rule"),
    [
        ("/data/bam/{id}.sorted.bam", "the folder, the file extension and endings such as .sorted"),
        (r"C:\reads\{id}.fq.gz", "the folder and the file extension"),
        ("{id}_S{i}_L001_R1_001", "the read number, the lane and the sequencer's sample number"),
        ("{id}_S{i}_{id}_S{i}", "PLINK's doubling"),
        ("0_{id}", "PLINK's family 0"),
        ("{dashed}", "the marks - _ . and space"),
        ("run7_{id}", "without 'run7_'"),
        ("{id}_plate{i}", "without the last part"),
        ("{site}_0{n}", "leading zeros"),
        ("{site}_{id}", "without the first part"),
    ],
)
def test_decorated_names_match_by_a_stated_rule(form, rule):
    names = [
        form.format(id=name, i=i, dashed=name.replace("_", "-"), site=name[:-2], n=name[-1])
        for i, name in enumerate(IDS)
    ]
    counts = count(names, SHEET[::-1])
    assert_all(counts)
    assert counts.samples == tuple(IDS) and warnings_of(counts) == []
    [statement] = [note.text for note in tk.prepare(counts, SHEET).notes if "Matched" in note.text]
    assert rule in statement and names[0] in statement


def test_the_sheet_may_be_the_decorated_one():
    assert_all(count(IDS, SHEET.assign(sample=[f"raw/{name}.bam" for name in IDS])))
    assert_all(count([f"{name}.bam" for name in IDS], SHEET.assign(sample=[f"{n}.fq.gz" for n in IDS])))


@pytest.mark.parametrize(
    ("names", "ids", "doubt"),
    [
        (["a_L001", "a_L002", "b_L001"], ["a", "b", "c"], "pairs a_L001 and a_L002 with a"),
        (["a_S1.bam", "b_S2.bam", "c_S3.bam"], ["a", "a_S1", "b", "c"], "two ways"),
        (["a_S1", "a_S1_S2", "b_S3", "c_S4"], ["a", "a_S1", "b", "c"], "two ways"),
        (["a_S1", "b_S2", "c_S3"], ["a_S4", "b_S5", "c_S6"], ""),
        (["A_1", "A_2", "A_3"], ["B_1", "B_2", "B_3"], ""),
        (["A_1", "B_2", "C_3"], ["1", "2", "3"], ""),
        (["tsk_0", "tsk_1", "tsk_2", "tsk_3"], ["1", "2", "3", "4"], ""),
    ],
)
def test_doubtful_rules_are_not_used(names, ids, doubt):
    match = Matcher(names).match(ids)
    assert match.pairs == {} and doubt in match.doubt


def test_an_unlisted_sample_does_not_take_the_row_of_its_stem():
    assert Matcher(["a_2", "b", "c"]).match(["a", "b", "c"]).pairs == {1: 1, 2: 2}


DECORATIONS = [
    lambda name, i: name.replace("_", "-"),
    lambda name, i: name.upper(),
    lambda name, i: f"{name}_S{i}",
    lambda name, i: f"{name}_L00{i % 4 + 1}",
    lambda name, i: f"{name}.sorted",
    lambda name, i: f"{name}.bam",
    lambda name, i: f"/lane{i % 2}/{name}",
    lambda name, i: f"{name}_{name}",
]
UNKNOWN = [lambda name, i: f"x9_{name}", lambda name, i: f"{name}_w{i}", lambda name, i: f"{name}_{i % 3}"]
# Families of IDs in which one is often the start, the end or a respelling of another.
FAMILIES = [
    [str(i) for i in range(1, 40)],
    [f"S{i}" for i in range(1, 40)],
    [f"{a}_{b}" for a in range(1, 7) for b in range(1, 7)],
    [f"{site}{mark}{i}" for site in ("A", "AB", "A_B", "B") for mark in ("", "_") for i in (1, 2, 11, 12)],
    [f"p{i}{end}" for i in range(12) for end in ("", "_1", "b")],
]


def test_random_decorations_never_give_a_wrong_match():
    rng, whole, trials = random.Random(1), 0, 1500
    for _ in range(trials):
        everyone = rng.sample(rng.choice(FAMILIES), rng.randint(4, 20))
        genotyped, listed = everyone[rng.randint(0, 2) :], everyone[: len(everyone) - rng.randint(0, 2)]
        rng.shuffle(listed)
        steps = [step for step in DECORATIONS if rng.random() < 0.3]
        if is_unknown := rng.random() < 0.2 and not everyone[0][0].isdigit() and "p" not in everyone[0]:
            steps.insert(0, rng.choice(UNKNOWN))
        names = genotyped
        for step in steps:
            names = [step(name, i + 1) for i, name in enumerate(names)]
        pairs = Matcher(names).match(listed).pairs
        assert all(genotyped[i] == listed[j] for i, j in pairs.items()), (names, listed)
        whole += is_unknown or len(pairs) == len(set(genotyped) & set(listed))
    assert whole > 0.97 * trials


def test_a_pattern_covers_the_rest():
    names = [f"{i}x{name}y" for i, name in enumerate(IDS)]
    with pytest.raises(InputError, match=r"None of the samples.*`id_pattern"):
        count(names)
    counts = count(names, id_pattern="x(.+)y")
    assert_all(counts)
    assert "by --id-pattern x(.+)y: 0xAsh_1y is Ash_1." in texts(counts)
    assert_all(count(names, SITE_SHEET, id_pattern="x(.+)_"))
    for pattern, message in [
        ("x(", "not a regular expression"),
        ("x.+", "no group"),
        ("z(.)", "fits none"),
        ("x(.+)_", "None of the samples"),
    ]:
        with pytest.raises(InputError, match=message):
            count(names, id_pattern=pattern)
    with pytest.raises(InputError, match="gives Ash_1a, Ash_1b one ID"):
        count(["Ash_1a", "Ash_1b", *IDS[2:]], id_pattern=r"(.+\d)")


def test_the_flag_reaches_the_join(tmp_path, terrakin):
    SHEET.to_csv(tmp_path / "s.csv", index=False)
    vcf = WRITERS["vcf"](tmp_path, [f"x{name}y" for name in IDS], DOSAGES)
    status, said = terrakin(
        "counts", vcf, tmp_path / "s.csv", "--id-pattern", "x(.+)y", "--out", tmp_path / "o"
    )
    assert status == 0 and "xAsh_1y is Ash_1" in said


def test_plink_split_some_ids_and_doubled_others(tmp_path):
    ids = ["t1", "t2", "t3", "t4", "2031_07", "2032_07"]
    bed = WRITERS["bed"](tmp_path, ids, DOSAGES)
    for ids[-1] in ("2032_07", "2032_15"):
        rows = [name.replace("_", " ") if "_" in name else f"{name} {name}" for name in ids]
        write(tmp_path / "g.fam", "".join(f"{row} 0 0 0 -9\n" for row in rows))
        assert_all(tk.read_counts(bed, SHEET.assign(sample=ids), **ALL))
    write(tmp_path / "g.fam", "".join(f"{site} t{i} 0 0 0 -9\n" for i, site in enumerate(SITES)))
    assert_all(tk.read_counts(bed, SITE_SHEET, **ALL))


@pytest.mark.parametrize("first", [{"id": list("uvwxyz")}, {"id": [1, 2] * 3}, {"breed": "b"}])
def test_the_id_column_is_found_from_the_names(first):
    sheet = pd.DataFrame(first | {"lon": SHEET.lon, "lat": 46, "lab": IDS})
    counts = count(IDS, sheet)
    assert_all(counts)
    assert "the column 'lab'" in texts(counts) and warnings_of(counts) == []
    assert tk.prepare(counts, sheet).sites["n_samples"].tolist() == [2, 2, 2]


def test_ids_that_are_unique_only_within_a_population():
    counts = count(IDS, SHEET.assign(sample=[1, 2] * 3))
    assert_all(counts)
    assert "the population and ID" in texts(counts)


def test_other_columns_that_must_not_serve_as_ids():
    sheet = SHEET.assign(sample=list("uvwxyz"))
    with pytest.raises(InputError, match="disagree on"):
        count(IDS, sheet.assign(mother=IDS, father=IDS[::-1]))
    with pytest.raises(InputError, match="may only number the rows"):
        count(list("123456"), sheet.assign(n=range(1, 7)))
    with pytest.raises(InputError, match="None of the samples"):
        count(IDS, tk.read_samples(sheet.assign(lab=IDS), sample_column="sample"))
    paths = [f"{name}.bam" for name in IDS]
    with pytest.raises(InputError, match="disagree on"):
        count(paths, SHEET.assign(file=paths[::-1]))
    assert_all(count(IDS, SHEET.assign(mother=IDS[::-1])))


@pytest.mark.parametrize("form", ["{}_{}", "{}{}", "{}-F0{}", "bams/{}_{}_S3.bam", "{}_2019_{}"])
def test_a_sheet_of_sites_takes_populations_from_prefixes(form):
    counts = count([form.format(*name.split("_")) for name in IDS], SITE_SHEET)
    assert_all(counts)
    assert "is at Ash" in texts(counts)
    assert tk.prepare(counts, SITE_SHEET).sites["n_samples"].tolist() == [2, 2, 2]


def test_prefixes_are_whole_and_unambiguous():
    counts = count([*IDS[:4], "Ash_North_1", "Ashford_1"], SITE_SHEET)
    assert counts.samples == tuple(IDS[:4]) and "Ash_North_1" in warnings_of(counts)[0]
    with pytest.raises(InputError, match="Ash_1 could be from more than one site"):
        count(IDS, SITE_SHEET.assign(pop=["Ash", "Ash 1", "Birch"]))
    with pytest.raises(InputError, match="read twice"):
        count(["Ash_1_L001", "Ash_1_L002", *IDS[2:]], SITE_SHEET)


def test_popmaps_with_decorated_names_or_a_sheet_under_other_ids(tmp_path):
    popmap = write(tmp_path / "pm.txt", "".join(f"{a}\t{b}\n" for a, b in zip(IDS, SITES, strict=True)))
    samples = tk.read_samples(SITE_SHEET, popmap=popmap)
    assert_all(count([f"{name}.bam" for name in IDS], samples))
    with pytest.raises(InputError, match=r"pm\.txt has Ash_1"):
        count(list("uvwxyz"), samples)
    sheet = SHEET.assign(sample=list("uvwxyz"), lat=[46, 46.02] * 3, elev=[100, 201] * 3)
    samples = tk.read_samples(sheet, popmap=popmap)
    assert_all(count(IDS, samples))
    np.testing.assert_allclose(samples.sites["latitude"], 46.01)
    assert samples.numeric_column("elev")[0].tolist() == [150.5] * 3
    with pytest.warns(tk.TerrakinWarning, match="far from their population's centroid"):
        tk.read_samples(sheet.assign(lat=[46, 48] * 3), popmap=popmap)
    decorated = SHEET.assign(sample=[f"{name}.bam" for name in IDS]).drop(columns="pop")
    assert_all(count(IDS, tk.read_samples(decorated, popmap=popmap)))


FAULTY = [
    ",Yew,8,45",
    'Yew_1,Yew,8,"45.3,"',
    "Yew_1,Yew,8,45\nYew_1,Yew,8,45",
    "Yew_1,,8,45",
    "Yew_1,#N/A,8,45",
    "Yew_1,Yew,8,",
    "Yew_1,Yew,8,453",
    "Yew_1,Yew,8,5,45,5",
]


@pytest.mark.parametrize("row", FAULTY)
def test_a_fault_matters_only_in_a_genotyped_row(row, tmp_path):
    path = write(tmp_path / "s.csv", f"{SHEET.to_csv(index=False)}{row}\n")
    counts = count(IDS, path)
    assert_all(counts)
    [warning] = warnings_of(counts)
    assert "no genotypes match" in warning and "Yew" in warning
    assert len(tk.prepare(counts, path).sites) == 3
    with pytest.raises(InputError, match="Yew"):
        tk.read_samples(path)
    if row.startswith("Yew_1"):
        with pytest.raises(InputError, match="Yew_1"):
            count([*IDS[:5], "Yew_1.bam"], path)


def test_all_faults_are_reported_at_once(tmp_path):
    rows = [row.replace("Yew_1", f"Yew_{i}") for i, row in enumerate(FAULTY)]
    with pytest.raises(InputError) as refusal:
        tk.read_samples(write(tmp_path / "s.csv", SHEET.to_csv(index=False) + "\n".join(rows)))
    assert all(f"Yew_{i}" in str(refusal.value) for i in range(1, len(rows)))
    assert "nothing under 'sample'" in str(refusal.value)


def test_faults_stop_counts_by_population_and_another_copy_of_the_sheet(tmp_path):
    counts = count(IDS)
    path = write(tmp_path / "s.csv", SHEET.to_csv(index=False).replace("Ash_2,Ash,7", "Ash_2,Ash,seven"))
    table = pd.DataFrame(counts.allele_counts, counts.populations)
    with pytest.raises(InputError, match="'seven' for Ash_2"):
        tk.read_counts(table, path, sizes=table * 0 + 4)
    for given in (counts, tk.read_counts(table, SHEET, sizes=table * 0 + 4)):
        with pytest.raises(InputError, match="'seven' for Ash_2"):
            tk.prepare(given, path)


def test_rows_left_out_by_the_sheet_or_the_user_are_not_called_missing():
    sheet = SHEET.drop(columns="pop").astype(str)
    sheet.loc[1, ["lon", "lat"]] = ""
    for samples in (sheet, tk.read_samples(SHEET).select([IDS[0], *IDS[2:]])):
        counts = count(IDS, samples)
        assert len(counts.samples) == 5 and warnings_of(counts) == []


@pytest.mark.parametrize("line", ["Yew_1", "Yew_1\tYew", "Yew_1\tAsh\nYew_1\tBirch"])
def test_a_fault_in_a_popmap_matters_only_for_a_genotyped_sample(line, tmp_path):
    lines = [f"{a}\t{b}" for a, b in zip(IDS, SITES, strict=True)]
    popmap = write(tmp_path / "pm.txt", "\n".join([*lines, line]))
    samples = tk.read_samples(SITE_SHEET, popmap=popmap, defer_faults=True)
    counts = count(IDS, samples)
    assert_all(counts)
    [warning] = warnings_of(counts)
    assert "Yew" in warning
    with pytest.raises(InputError, match="Yew"):
        count([*IDS[:5], "Yew_1"], samples)
