import inspect
import json
import re
import subprocess
import sys

import geopandas as gpd
import pandas as pd
import pytest
import typer

import terrakin as tk
from terrakin.cli import app
from terrakin.cli.help_pages import EVERYDAY
from tests.output.test_report import words


def inputs(small):
    folder = small.genotypes.parent
    return small.genotypes, small.samples, "--raster", f"elevation={folder / 'elevation.tif'}"


@pytest.mark.slow
def test_the_demo_recovers_its_truth(terrakin, tmp_path):
    status, printed = terrakin("demo", "--out", tmp_path)
    assert status == 0
    assert "1,000 m of elevation acts like 1" in printed
    truth = json.loads((tk.example_folder() / "truth.json").read_text())
    for row in pd.read_csv(tmp_path / "effects.csv").itertuples():
        assert (
            row.km_per_unit_low
            < truth["km_per_unit"].pop(row.term)
            < row.km_per_unit_high
            < 2 * row.km_per_unit_low
        )
    assert not truth["km_per_unit"]
    first, second = (
        gpd.read_file(tmp_path / "results.gpkg", layer="populations").nlargest(2, "F_k").itertuples()
    )
    assert first.population == "site07"
    assert second.F_k_high < first.F_k_low < truth["F_k"]["site07"] < first.F_k_high


@pytest.mark.slow
def test_compare_tells_a_real_effect_from_none(terrakin, tmp_path):
    made = tk.simulate(
        tmp_path / "in", populations=12, loci=250, effects={"elevation": 0, "barrier": 800}, f_k=0.1
    )
    barrier = f"barrier={tmp_path / 'in' / 'barrier.shp'}"
    status, printed = terrakin("compare", *inputs(made), "--barrier", barrier, "--out", tmp_path / "out")
    assert status == 0
    table = pd.read_csv(tmp_path / "out" / "comparison.csv", index_col="term", dtype=str)
    assert table["supported"].to_dict() == {"elevation": "false", "barrier": "true", "overdispersion": "true"}
    assert "The data support an effect of barrier" in table["verdict"]["barrier"]
    assert "do not support an effect of elevation" in table["verdict"]["elevation"]
    page = words((tmp_path / "out" / "report.html").read_text())
    assert "Mantel" in page
    for text in (printed, page):
        assert re.search(r"barrier +supported", text) and re.search(r"elevation +no evidence", text)


def test_an_unconverged_run_writes_results_and_exits_with_3(terrakin, small, tmp_path):
    options = ["--max-draws", 20, "--jobs", 1, "--chains", 2, "--prior", "alpha_E[elevation]=gamma(2, 5)"]
    status, printed = terrakin("run", *inputs(small), *options, "--out", tmp_path)
    assert status == 3
    assert "NOT CONVERGED" in printed
    assert "terrakin resume" in printed
    assert tk.load(tmp_path).settings.priors.of_term("elevation") == tk.Gamma(2, 5)
    assert not gpd.read_file(tmp_path / "results.gpkg", layer="populations")["converged"].any()
    status, printed = terrakin("run", *inputs(small), "--out", tmp_path)
    assert status == 2
    assert "--overwrite" in printed


def test_check_reports_without_writing(terrakin, small, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, printed = terrakin("check", *inputs(small))
    assert (status, list(tmp_path.iterdir())) == (0, [])
    assert "Using 8 populations and 120 loci. Terms: elevation (m)." in printed


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--column rain", "rain"),
        ("--barrier river=missing.shp", "missing.shp"),
        ("--prior alpha_0", "NAME=VALUE"),
        ("--prior beta=gamma(1,1) --prior beta=gamma(2,2)", "twice"),
        ("--max-loci few", "--max-loci"),
        ("--model poisson", "binomial or gaussian"),
        ("--scheduler nonsense://", "Dask"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(terrakin, small, options, message, tmp_path):
    status, printed = terrakin("run", *inputs(small), *options.split(), "--out", tmp_path / "out")
    assert (status, (tmp_path / "out").exists()) == (2, False)
    assert message in printed.split("Error: ")[1]


@pytest.mark.parametrize(
    "command", [command.callback.__name__.replace("_", "-") for command in app.registered_commands]
)
def test_every_command_has_an_example_and_opens_with_a_few_options(terrakin, command):
    status, printed = terrakin(command, "--help")
    assert status == 0
    assert printed.count(f"terrakin {command}") >= 2
    everyday = re.split("[╰└]", printed.partition(EVERYDAY)[2])[0]
    assert 1 <= len(re.findall(r"^\W+ --[a-z]", everyday, re.MULTILINE)) <= 8
    assert printed.index(EVERYDAY) < printed.index("--help")


def test_the_commands_are_listed_in_the_order_of_use(terrakin):
    listed = re.findall(r"^│ ([a-z][a-z-]+)  ", terrakin("--help")[1], re.MULTILINE)
    assert listed[:6] == ["demo", "check", "explore", "analyse", "run", "compare"]
    assert len(listed) == len(app.registered_commands)


@pytest.mark.parametrize(
    "command", ["run", "compare", "explore", "lineages", "migration", "scan", "offset", "locate", "analyse"]
)
def test_each_option_is_a_keyword_of_the_verb_or_of_a_term(command, tmp_path):
    makers = {name: getattr(tk, name) for name in tk.__all__ if name.endswith(("_term", "_layer"))}
    of_terms = {name.rpartition("_")[0] for name in makers} | {"continuous", "combine"}
    of_terms |= {name for make in makers.values() for name in inspect.signature(make).parameters}
    of_terms -= {"habitat"}
    flags = typer.main.get_command(app).commands[command].params[2:]
    options = {x.name: x.default for x in flags if x.name not in of_terms | {"config", "progress"}}
    options |= {"out": tmp_path / "out"} | ({"future": ["a=b"]} if command == "offset" else {})
    assert len(options) > 40
    with pytest.raises(tk.InputError, match=r"absent\.csv"):
        getattr(tk, "fit" if command == "run" else command)("absent.vcf", "absent.csv", **options)


def test_the_command_line_starts_without_the_scientific_stack():
    code = "import sys, terrakin.cli; print(*{'numpy', 'pandas', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


def test_importing_one_module_does_not_load_the_whole_package():
    code = "import sys; from terrakin import errors; print('terrakin._api' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
