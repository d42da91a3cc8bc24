from dataclasses import fields

import numpy as np
import pytest
from typer.testing import CliRunner

from terrakin.cli import app
from terrakin.cli.input_options import GenotypeOptions
from terrakin.errors import InputError, OutputError
from terrakin.genotypes.filters import Filters
from terrakin.genotypes.read import read_counts
from tests.genotypes.files import WRITERS, assert_same, sheet


@pytest.fixture
def run(tmp_path):
    sheet("abc", ["=A", "B", "B"]).to_csv(tmp_path / "samples.csv", index=False)

    def run(genotypes, *options):
        arguments = ["counts", *genotypes, tmp_path / "samples.csv", "--out", tmp_path / "out", *options]
        return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)

    return run


def test_the_tables_hold_the_counts_and_read_back(run, tmp_path, on_command_line):
    genotypes = WRITERS["split"](tmp_path, "abc", np.array([[0, 1, 2], [2, -1, 1], [0, 0, 0]]))
    result = run(genotypes)
    out = tmp_path / "out"
    assert result.exit_code == 0 and "1 monomorphic" in result.output
    assert (out / "counts.csv").read_text() == "population,rs0,rs1\n'=A,0,2\nB,3,1\n"
    assert (out / "sizes.csv").read_text() == "population,rs0,rs1\n'=A,2,2\nB,4,2\n"
    samples = tmp_path / "samples.csv"
    assert_same(
        read_counts(out / "counts.csv", samples, sizes=out / "sizes.csv"), read_counts(genotypes, samples)
    )
    with pytest.raises(OutputError, match="--overwrite"):
        run(genotypes)
    run(genotypes, "--overwrite", "--keep-monomorphic", "--chromosomes", "1:6000-")
    assert (out / "counts.csv").read_text().startswith("population,rs1,rs2\n")


def test_all_loci_are_written_unless_asked_otherwise(run, tmp_path):
    genotypes = [WRITERS["bed"](tmp_path, "abc", np.ones((5001, 3), int))]
    for options, n_loci in (((), 5001), (("--max-loci", "7"), 7)):
        run(genotypes, "--overwrite", *options)
        assert (tmp_path / "out" / "counts.csv").read_text().count("rs") == n_loci


@pytest.mark.parametrize("value", ["many", "0"])
def test_bad_input_leaves_no_folder(value, run, tmp_path, on_command_line):
    with pytest.raises(InputError, match="--max-loci"):
        run([WRITERS["bed"](tmp_path, "abc", np.ones((2, 3), int))], "--max-loci", value)
    assert not (tmp_path / "out").exists()


def test_every_filter_has_a_flag_with_its_default():
    options = GenotypeOptions()
    assert Filters(**{field.name: getattr(options, field.name) for field in fields(Filters)}) == Filters()
