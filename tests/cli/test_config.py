"""`--config`, and the file that repeats a command."""

import inspect
import shutil
import tomllib
from pathlib import Path

import pytest
import typer
from hypothesis import given
from hypothesis import strategies as st

from terrakin.cli import app
from terrakin.cli.config import PATH_METAVARS, with_config

COMMANDS = typer.main.get_command(app).commands


@pytest.fixture
def study(small, tmp_path):
    shutil.copytree(Path(small.genotypes).parent, tmp_path / "my study")
    return tmp_path / "my study"


def test_the_written_file_repeats_a_run_from_any_folder(study, terrakin, tmp_path, monkeypatch):
    monkeypatch.chdir(study)
    options = ["--raster", "height=elevation.tif", "--model", "gaussian", "--seed", 4, "--keep-monomorphic"]
    terrakin("run", "genotypes.vcf", "samples.csv", *options, "--max-draws", 20, "--jobs", 1, "--out", "a")
    monkeypatch.chdir(tmp_path)
    terrakin("run", "--config", study / "a" / "analysis.toml", "--jobs", 1, "--out", "b")
    for name in ("effects.csv", "analysis.toml"):
        assert (study / "a" / name).read_text() == (tmp_path / "b" / name).read_text()


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")]
)
def test_paths_are_taken_from_the_file_and_the_command_line_wins(study, terrakin, encoding, newline):
    text = 'genotypes = "genotypes.vcf"\nsamples = "samples.csv"\nmax_loci = 50\n'
    text += '[raster]\n"höhe" = "elevation.tif"\n'
    (config := study / "study.toml").write_text(text, encoding, newline=newline)
    status, printed = terrakin("check", "--config", config)
    assert status == 0 and "50 loci. Terms: höhe" in printed
    assert "30 loci. Terms: höhe" in terrakin("check", "--config", config, "--max-loci", 30)[1]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("max-locus = 5", "Did you mean max-loci?"),
        ("keep-failed = 'yes'", "true or false"),
        ("seed = [1, 2]", "only one value"),
        ("max-loci = 5\nmax_loci = 6", "only one value"),
        ('samples = "C:\\data"', "Windows path"),
    ],
)
def test_a_mistake_is_named(terrakin, tmp_path, text, cause):
    (config := tmp_path / "study.toml").write_text(text)
    status, printed = terrakin("check", "--config", config)
    assert status == 2 and cause in " ".join(printed.split())


@given(st.text(st.characters(codec="utf-8")))
def test_any_text_is_written_as_it_was_given(text):
    assert tomllib.loads(with_config(["run", f"--column={text}"], COMMANDS)[1])["column"] == [text]


def test_every_path_is_known_as_one():
    for command in app.registered_commands:
        types = {x.name: str(x.annotation) for x in inspect.signature(command.callback).parameters.values()}
        for each in COMMANDS[command.name or command.callback.__name__.replace("_", "-")].params:
            if "Path" in types.get(each.name, "") and each.name != "config":
                assert each.metavar in PATH_METAVARS
