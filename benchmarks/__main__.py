"""Run benchmarks one after another, on an otherwise idle machine, and print their figures."""

import argparse
import importlib
import json
import os
import platform
from pathlib import Path

NAMES = (
    "command",
    "nuts",
    "scaling",
    "counting",
    "formats",
    "paths",
    "studies",
    "genomes",
    "exploring",
    "lineages",
    "migration",
    "scan",
    "summarising",
    "solvers",
    "surfaces",
    "limits",
    "habitats",
    "offset",
    "locate",
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}; all by default")
    parser.add_argument("--data", type=Path, default=Path("../shared/data"), help="the third-party data")
    parser.add_argument("--quick", action="store_true", help="small sizes, only to see that the code runs")
    parser.add_argument("--keep", type=Path, help="a folder where studies keeps its runs, to go on later")
    parser.add_argument(
        "--only", default="", help="a regular expression for the runs that studies should make"
    )
    options = parser.parse_args()
    if unknown := set(options.names) - set(NAMES):
        parser.error(f"no benchmark is called {', '.join(unknown)}")
    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for name in options.names or NAMES:
        benchmark = importlib.import_module(f"benchmarks.{name}")
        needs_data = name in (
            "command",
            "nuts",
            "studies",
            "exploring",
            "lineages",
            "migration",
            "scan",
        )
        if needs_data and not options.data.is_dir():
            print(f"{name}: skipped, as there is no {options.data}")
            continue
        more = {"keep": options.keep, "only": options.only} if name == "studies" else {}
        figures = benchmark.run(*[options.data] * needs_data, quick=options.quick, **more)
        print(
            name,
            json.dumps({key: float(f"{value:.4g}") for key, value in figures.items()}, indent=2),
            flush=True,
        )
