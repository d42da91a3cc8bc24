"""Describe the public interface: names, signatures, commands, flags and output columns.

`python -m tests.released FILE` records it at a release. A record is never written again.
"""

import dataclasses
import inspect
import io
import json
import re
import sqlite3
import sys
import tempfile
from contextlib import closing, redirect_stdout, suppress
from pathlib import Path

import pandas as pd
import rasterio
import typer
import xarray as xr

import terrakin as tk
from terrakin.cli import app, main

# Columns and layers that are there only because of what an analysis happened to find.
_FOUND = re.compile(r"snp\d|^corridors$")


def _signature(function):
    """Each parameter's position (None if it has none) and default."""
    described = {}
    for position, p in enumerate(inspect.signature(function).parameters.values()):
        if not p.name.startswith("_"):
            described[p.name] = {
                "position": None if p.kind is p.KEYWORD_ONLY else position,
                "default": "required"
                if p.default is p.empty and p.kind is not p.VAR_KEYWORD
                else repr(p.default),
            }
    return described


def _class(kind):
    members = {name for name in dir(kind) if not name.startswith("_")}
    described = {"bases": [base.__name__ for base in kind.__mro__[1:] if issubclass(base, Exception)]}
    if issubclass(kind, Exception):
        return described
    members |= {f.name for f in dataclasses.fields(kind) if not f.name.startswith("_")}
    methods = {name: getattr(kind, name) for name in members if callable(getattr(kind, name, None))}
    return described | {
        "members": sorted(members),
        "arguments": _signature(kind),
        "methods": {name: {"arguments": _signature(methods[name])} for name in sorted(methods)},
    }


def python_names():
    objects = {name: getattr(tk, name) for name in tk.__all__}
    objects |= {f"plots.{name}": getattr(tk.plots, name) for name in tk.plots.__all__}
    return {
        name: _class(value) if inspect.isclass(value) else {"arguments": _signature(value)}
        for name, value in objects.items()
    }


def _flags(command):
    described, position = {}, 0
    for p in command.params:
        is_argument = p.param_type_name == "argument"
        for flag in [f"argument {position}"] if is_argument else p.opts:
            described[flag] = {
                "default": "required" if p.required else repr(p.default).replace("WindowsPath", "PosixPath"),
                "repeats": bool(p.multiple or p.nargs == -1),
                "is_switch": bool(getattr(p, "is_flag", False)),
            }
        position += is_argument
    return {"arguments": described}


def commands():
    root = typer.main.get_command(app)
    return {"terrakin": _flags(root)} | {name: _flags(command) for name, command in root.commands.items()}


def _keys(value):
    if isinstance(value, list) and value and isinstance(value[0], dict):
        value = value[0]
    return {key: _keys(item) for key, item in value.items()} if isinstance(value, dict) else {}


def _contents(path):
    if path.suffix == ".csv":
        columns = pd.read_csv(path, nrows=0).columns[:40]
        return {"columns": [x for x in columns if path.stem != "frequencies" or not _FOUND.search(x)]}
    if path.suffix == ".json":
        return _keys(json.loads(path.read_text()))
    if path.suffix == ".nc":
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            return {
                name: {
                    variable: {"columns": list(values.dims)} for variable, values in group.data_vars.items()
                }
                for name, group in tree.children.items()
            }
    if path.suffix == ".tif":
        with rasterio.open(path) as raster:
            return {"columns": list(raster.descriptions)}
    if path.suffix == ".gpkg":
        with closing(sqlite3.connect(path)) as database:
            return {
                name: [row[1] for row in database.execute(f'PRAGMA table_info("{name}")')]
                for (name,) in database.execute("SELECT table_name FROM gpkg_contents").fetchall()
                if not _FOUND.search(name)
            }
    return {}


def _printed(*words):
    """The keys of each JSON object that a command prints."""
    with redirect_stdout(io.StringIO()) as printed, suppress(SystemExit):
        main([str(word) for word in words])
    return [_keys(json.loads(line)) for line in printed.getvalue().splitlines()]


def outputs(folder):
    """Run each command that writes, briefly, and list what is in its files."""
    example = tk.example_folder()
    genotypes, samples = example / "genotypes.vcf", example / "samples.csv"
    terms = ["--raster", f"elevation={example}/elevation.tif", "--barrier", f"barrier={example}/barrier.shp"]
    brief = ["--max-loci", 40, "--max-draws", 20, "--chains", 2, "--jobs", 1]
    gaussian = ["--model", "gaussian", "--max-draws", 20, "--chains", 2, "--jobs", 1]
    surface = [example / "resistance" / name for name in ("genotypes.vcf", "samples.csv")]
    surface += ["--learn-resistance", f"layer1={example}/resistance/layer1.tif"]
    runs = {
        "run": ["run", genotypes, samples, *terms, *brief],
        "compare": ["compare", genotypes, samples, *brief],
        "binomial": ["run", genotypes, samples, *terms, *brief, "--model", "binomial"],
        "split": ["compare", genotypes, samples, *terms, "--breaks", "elevation=auto", *gaussian],
        "learned": ["compare", *surface, *gaussian],
        "explore": ["explore", genotypes, samples],
        "lineages": ["lineages", genotypes, samples, "--lineages", 2],
        "migration": ["migration", genotypes, samples],
        "scan": ["scan", genotypes, samples, *terms],
        "analyse": ["analyse", genotypes, samples, *terms, "--max-draws", 20, "--jobs", 1],
        "counts": ["counts", genotypes, samples],
        "distances": ["distances", samples, *terms],
        "simulate": ["simulate", "--loci", 20, "--populations", 4],
    }
    described = {}
    for name, words in runs.items():
        try:
            main([*map(str, words), "--out", str(folder / name)])
        except SystemExit as stop:
            files = sorted(path for path in (folder / name).iterdir() if not path.name.startswith("."))
            described[name] = {"status": stop.code, "files": {path.name: _contents(path) for path in files}}
    result = tk.load(folder / "compare")
    tables = ("effects", "parameters", "populations", "pairs", "comparison", "predictive")
    described["Result"] = {name: list(getattr(result, name).keys()) for name in tables}
    split, learned = tk.load(folder / "split"), tk.load(folder / "learned")
    described["Result"] |= {name: list(getattr(split, name).keys()) for name in ("decoys", "split_decoys")}
    described["Result"] |= {
        name: list(getattr(learned, name).keys()) for name in ("resistance", "layer_decoys")
    }
    return described | {
        "check --json": _printed("check", genotypes, samples, *terms, *gaussian, "--json")[0],
        "--progress json": _printed("resume", folder / "split", "--jobs", 1, "--progress", "json")[-1],
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        record = {"python": python_names(), "commands": commands(), "outputs": outputs(Path(scratch))}
    with Path(sys.argv[1]).open("x") as stream:
        stream.write(json.dumps(record, indent=1) + "\n")
