"""Standard output for programs."""

import json

import pytest

from terrakin.cli import main


@pytest.fixture
def output(capsys, small):
    def run(command, *words):
        with pytest.raises(SystemExit) as stop:
            main([command, str(small.genotypes), str(small.samples), "--model", "gaussian", *map(str, words)])
        return stop.value.code, [json.loads(line) for line in capsys.readouterr().out.splitlines()]

    return run


def test_progress_rises_to_a_summary(output, tmp_path):
    status, lines = output("run", "--progress", "json", "--max-draws", 20, "--out", tmp_path)
    fractions = [line["fraction"] for line in lines]
    assert fractions == sorted(fractions) and {"reading", "sampling", "writing"} < {
        line["stage"] for line in lines
    }
    assert any(line.get("level") == "warning" and "did not converge" in line["text"] for line in lines)
    assert (status, lines[-1]["stage"], fractions[-1], lines[-1]["converged"]) == (3, "done", 1, False)
    assert lines[-1]["summary"] == json.loads((tmp_path / "summary.json").read_text())["summary"]


def test_check_gives_one_object(output):
    status, (record,) = output("check", "--json")
    assert (status, record["ok"], record["n_populations"], record["n_loci"]) == (0, True, 8, 120)


def test_errors_are_json_too(output, tmp_path):
    status, (record,) = output("check", "--json", "--raster", "height=absent.tif")
    assert (status, record["ok"]) == (2, False) and "no file absent.tif" in record["error"]
    status, lines = output("run", "--progress", "json", "--raster", "height=absent.tif", "--out", tmp_path)
    assert (status, lines[-1]["level"], lines[-1]["text"]) == (2, "error", record["error"])
