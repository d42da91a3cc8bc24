"""Run each tutorial's commands and code as a reader would, in an empty folder."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import terrakin as tk
from tests.programs import require

pytestmark = pytest.mark.tutorial
TUTORIALS = Path(__file__).parents[1] / "tutorials"
# BEDASSLE is not installed, so its data object is rebuilt, in its documented shape, from exported tables.
BEDASSLE = """
library <- function(...) NULL
data <- function(...) {
  table <- function(name) read.csv(file.path(Sys.getenv("HGDP"), name), row.names = 1, check.names = FALSE)
  sites <- table("populations.csv")
  HGDP.bedassle.data <<- list(
    allele.counts = as.matrix(table("counts.csv")), sample.sizes = as.matrix(table("sizes.csv")),
    hgdp.metadata = data.frame(Population = rownames(sites), Latitude = as.character(sites$latitude),
                               Longitude = as.character(sites$longitude)))
}
"""


def follow(name, folder, **variables):
    """Run a tutorial's blocks, one program for each language, and return what they print."""
    text, printed = (TUTORIALS / name).read_text(), ""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    runners = {"r": ("Rscript", BEDASSLE), "sh": ("bash", "set -e\n"), "python": (sys.executable, "")}
    for language, (program, preamble) in runners.items():
        if blocks := re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
            (script := folder / f"script.{language}").write_text(preamble + "".join(blocks))
            environment = os.environ | {"PATH": path, "MPLBACKEND": "agg"} | variables
            done = subprocess.run(
                [program, script], cwd=folder, env=environment, capture_output=True, text=True
            )
            assert done.returncode == 0, done.stderr
            printed += done.stdout
    assert all((TUTORIALS / image).is_file() for image in re.findall(r"\]\((images/.*?)\)", text))
    return printed


def test_first_analysis(tmp_path):
    printed = follow("1-first-analysis.md", tmp_path)
    assert re.search(r"elevation +supported", printed)
    assert re.search(r"ridge +supported", printed)
    assert "Highest F_k: site07" in printed


def test_qgis(tmp_path):
    assert re.search(r"population +F_k +elevation\n0 +site07 .*\n$", follow("2-qgis.md", tmp_path))


def test_python(tmp_path):
    follow("3-python.md", tmp_path)
    assert tk.load(tmp_path / "results").comparison["supported"][:2].all()
    walker, flier = (tk.load(tmp_path / f"{name}-results").effects.iloc[1] for name in ("walker", "flier"))
    assert flier["robust_low"] == 0 and flier["robust_high"] < walker["robust_low"]
    assert (tmp_path / "custom.png").stat().st_size


def test_resistance(tmp_path):
    printed = follow("5-resistance.md", tmp_path)
    assert re.search(r"layer1 +supported", printed)
    assert re.search(r"layer2 +no evidence", printed)
    assert (tmp_path / "resistance.png").stat().st_size


def test_whole_study(tmp_path):
    printed = follow("6-whole-study.md", tmp_path)
    assert "2 lineages" in printed and "This is supported" in printed and "1 barrier" in printed
    assert not tk.load(tmp_path / "study").explore.relatives["relation"].eq("duplicate").any()
    assert (tmp_path / "figures" / "forest.pdf").stat().st_size and (tmp_path / "figure1.pdf").stat().st_size


def test_from_bedassle(tmp_path, shared_data):
    require("Rscript")
    printed = follow("4-from-bedassle.md", tmp_path, HGDP=str(shared_data / "hgdp"))
    assert tk.load(tmp_path / "hgdp").effects["km_per_unit"].item() == pytest.approx(12_300, rel=0.1)
    assert re.search("Highest F_k: Kalash.*Lahu.*Mozabite.*Hazara", printed)


def test_climate(tmp_path):
    printed = follow("7-climate.md", tmp_path)
    assert "The genes say more than climate distance does. The loci follow heat_now" in printed
    assert "nursery" in printed and (tmp_path / "offset.png").stat().st_size
