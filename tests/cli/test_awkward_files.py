"""Small inputs that release 0.1.0 got wrong, each with its right result. They are not in the repository."""

import os
import subprocess
import sys
from pathlib import Path
from re import search

import pandas as pd
import pytest

CASES = Path(__file__).resolve().parents[3] / "shared" / "cases"
CHECK, COUNTS = "check g.vcf s.csv", "counts g.vcf s.csv"
NO_VALUE, CUT = "has no value.*1 site: D", "cut short"


def raster(file):
    return f"distances sites.csv --raster e={file}"


REFUSED = [
    ("raster-alpha-ignored", raster("clip.tif"), NO_VALUE),
    ("raster-alpha-ignored", "distances sites.csv --least-cost e=clip.tif", NO_VALUE),
    *(("raster-truncated-zeros", raster(file), CUT) for file in ("c.nc", "v.dat", "e.bil")),
    *(("netcdf-missing-value", raster(file), NO_VALUE) for file in ("n4.nc", "n6.nc")),
    *(("ascii-grid-zip-or-grass", raster(file), NO_VALUE) for file in ("g.zip", "grass.asc")),
    ("col-999", "distances s.csv --column elev", "-9999 for Birch_2"),
    ("xlsx-formula-or-error-as-population", "distances f.xlsx", "cell B2"),
    ("xlsx-formula-or-error-as-population", "distances e.xlsx", "#N/A in B3"),
    ("terra-cats", "distances s.csv --raster a=a.tif", "--categorical.*--continuous"),
    ("misleading-refusals", raster("n3.nc"), r"n3.nc stores z\(lon, lat\)"),
    ("zero-cost", "distances s.csv --least-cost a=a.tif", "rescale"),
]
# What must be said, and what must not.
SAID = [
    ("gatk-dp0", COUNTS, "40 calls.*missing(?s:.*)no calls.*Ash", "6 populations;"),
    ("coord-latlon", "distances s.coord", "Warning.*longitude and then latitude", None),
    ("coord-latlon", "check g.vcf s.coord", "Warning.*longitude and then latitude", None),
    ("coord-latlon", "check g.vcf s.coord --x-column 2 --y-column 1", "x is column 2", "and then latitude"),
    ("netcdf-uneven-latitude", raster("merc.nc"), r"from 40\.5[45]\d* to 43\.5[45]", None),
    ("plink19-chr23-no-warning", "counts p.bed s.csv", "Warning.*X as 23", None),
    ("allele-not-listed", COUNTS, "7 of 8 loci(?s:.*)1 of 8 records", None),
    ("ipyrad-multi-bad", COUNTS, "7 of 8 loci(?s:.*)1 of 8 records", None),
    *(("zipped-vcf", f"counts v.vcf.{kind} s.csv", "8 of 8 loci", None) for kind in ("zip", "bz2")),
    ("gigwa-emptychrom", COUNTS, "8 of 8 loci", None),
    ("nearly-empty-pop", CHECK, "samples that lack.*Ash_1(?s:.*)Warning.*Ash", None),
    ("nocoord-said-notfound", CHECK, "Birch_2: no coordinates", "not found"),
    ("pacific-false-sign", "distances s.csv", "b1 far from", "sign"),
]
JOINED = [
    ("bam-paths", CHECK, "sorted.bam is Ash_1"),
    ("site-prefix", CHECK, "Ash_1 is at Ash"),
    ("plink-mixed-ids", "check p.bed s.csv", "is 2031_07"),
    ("popmap-wrong-file-named", f"{CHECK} --popmap pm.txt", "with pm.txt"),
    ("popmap-sample-sheet", f"{CHECK} --popmap pm.txt", "placed by population"),
    ("id-column-unused", CHECK, "column 'lab_id'"),
    ("id-column-wrong", CHECK, "column 'vcf_name'"),
    *(("master-sheet", f"check g.vcf {name}.csv", "Warning.*Yew") for name in "abcd"),
    ("xlsx-notes-first", "check g.vcf w.xlsx", "worksheet 'samples'.*not notes"),
    ("earlier-preferred", "check g.vcf a.csv", "preferred to 'pop'"),
]
POPULATIONS = [
    ("xlsx-formula-or-error-as-population", "cr.xlsx", "Bex Zug"),
    ("shapefile-utf8-no-cpg", "u.shp", "Bex Genève Zürich"),
    ("shapefile-utf8-no-cpg", "u.shp --encoding utf-8", "Bex Genève Zürich"),
    ("layer-ids-retyped-or-lost", "t.geojson", "10:01 10:02 11:01"),
    ("layer-ids-retyped-or-lost", "d.geojson --population-column none", "2019-03-01 2019-03-02 2019-04-01"),
    ("layer-ids-retyped-or-lost", "id.gpkg --sample-column id --population-column none", "101 102 103"),
    ("head-site", "s.csv", "Ash Birch Cedar Elm Fir Oak"),
    ("earlier-preferred", "b.csv", "R0 R1 R2"),
    ("misleading-refusals", "wkt.csv", "a b"),
    ("misleading-refusals", "strict.xlsx", "Bex Zug"),
    ("xlsx-far-styled-cell", "far.xlsx", "Bex Zug"),
]
DISTANCES = [
    ("utm-two-zones", "s.csv --crs EPSG:32632", "geographic", "Ash Elm", 48.5),
    ("utm-two-zones", "t.csv", "geographic", "Ash Elm", 48.5),
    ("xy-metres-unit", "s.csv", "geographic", "Ash Birch", 0.0536),
    ("matrix-circuitscape", "s.csv --matrix m=m.out", "m", "1 3", 7),
]
FIRST_LOCUS_ONLY = [
    *(("vcf-split-multiallelic", f"{name}.vcf s.csv") for name in ("multi", "split", "ids")),
    ("vcf-position-overflow", "big.vcf s.csv --exclude-chromosomes 1:2900000000-3100000000"),
]


def case(folder):
    if not (CASES / folder).is_dir():
        pytest.skip(f"the inputs are not at ../shared/cases/{folder}")
    return CASES / folder


@pytest.fixture
def run(terrakin, tmp_path, monkeypatch):
    def run(folder, command, status=0):
        monkeypatch.chdir(case(folder))
        out = () if command.startswith("check") else ("--out", tmp_path)
        code, said = terrakin(*command.split(), *out)
        assert code == status, said
        return said

    return run


def table(path):
    return pd.read_csv(path, dtype={"population": str}, encoding="utf-8-sig").set_index("population")


@pytest.mark.parametrize(("folder", "command", "cause"), REFUSED)
def test_refusals_name_the_cause(folder, command, cause, run):
    assert search(cause, run(folder, command, status=2))


@pytest.mark.parametrize(("folder", "command", "true", "untrue"), SAID)
def test_what_is_said(folder, command, true, untrue, run):
    said = run(folder, command)
    assert search(true, said) and not (untrue and untrue in said), said


@pytest.mark.parametrize(("folder", "command", "statement"), JOINED)
def test_all_samples_are_joined(folder, command, statement, run, tmp_path):
    assert search(statement, run(folder, command))
    run(folder, command.replace("check", "counts") + " --keep-monomorphic")
    sizes = table(tmp_path / "sizes.csv")
    assert len(sizes) == 6 and (sizes == 4).all(axis=None)
    # In each file the samples come in pairs, in the order of their sites' names.
    lines = [line.split("\t")[9:] for line in Path("g.vcf").read_text().splitlines() if line[0] != "#"]
    expected = [["".join(calls[i : i + 2]).count("1") for calls in lines] for i in range(0, 12, 2)]
    counts = table(tmp_path / "counts.csv").to_numpy().tolist()
    if "id-column" in folder:  # populations are then places, from west to east
        counts, expected = sorted(counts), sorted(expected)
    if "plink" in folder:  # which counts either allele
        counts, expected = ([[abs(n - 2) for n in row] for row in side] for side in (counts, expected))
    assert counts == expected


@pytest.mark.parametrize(("folder", "arguments", "names"), POPULATIONS)
def test_populations_are_named_as_written(folder, arguments, names, run, tmp_path):
    run(folder, f"distances {arguments}")
    assert list(table(tmp_path / "geographic.csv").index) == names.split()


@pytest.mark.parametrize(("folder", "arguments", "term", "pair", "value"), DISTANCES)
def test_distances(folder, arguments, term, pair, value, run, tmp_path):
    run(folder, f"distances {arguments}")
    assert table(tmp_path / f"{term}.csv").loc[tuple(pair.split())] == pytest.approx(value, rel=2e-3)


@pytest.mark.parametrize(("folder", "arguments"), FIRST_LOCUS_ONLY)
def test_the_second_site_is_dropped(folder, arguments, run, tmp_path):
    run(folder, f"counts {arguments}")
    [locus] = table(tmp_path / "counts.csv").columns
    assert "5000" not in locus and "3000000000" not in locus


def test_a_terminal_in_a_western_code_page(tmp_path):
    arguments = ["distances", case("stdout-not-utf8") / "pl.csv", "--category", "habitat", "--out", tmp_path]
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    done = subprocess.run(
        [sys.executable, "-m", "terrakin", *arguments], capture_output=True, env=environment
    )
    assert done.returncode == 0 and rb"\u0141" in done.stdout
    assert "Łódź" in table(tmp_path / "habitat.csv").index
