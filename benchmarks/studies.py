"""Whole commands on every real data set, in turn with release 0.3. It needs the git history.

Each run is kept as it ends, so that a benchmark that was stopped goes on where it was.
"""

import json
import math
import re
import shutil
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from benchmarks.measure import beside, terrakin
from verification import real_data
from verification.harness import print_table

RELEASE = "3e0cc91"
_LIMIT, _SEEDS = 120, 3
# The default model takes from minutes to hours on these, so a run is stopped soon after its preview.
_SLOW = ("wolves", "lizards", "ningaui", "bears", "tansy", "arabidopsis", "quolls", "jays", "climate", "scan")
_SLOW += ("northern_quolls", "lobsters")
_UNTIL_THE_PREVIEW = 25
_MICROSATELLITES = ("hoverflies", "amphipods", "snails")


class Case(NamedTuple):
    """A command, which is stopped after `limit` seconds."""

    title: str
    words: list[object]
    limit: float = _LIMIT


def cases(data: Path) -> Iterator[Case]:
    """`compare` under the Gaussian model, `run` under the default one, and `analyse`."""
    names, gaussian = (*real_data.ALL_NAMES, *real_data.FURTHER_NAMES), ("--model", "gaussian")
    for name in names:
        yield Case(f"{name}, gaussian", ["compare", *real_data.words(name, data), *gaussian])
    provinces = [*real_data.words("tansy", data, with_terms=False), "--category", "PROVNAME"]
    yield Case("tansy provinces, gaussian", ["compare", *provinces, *gaussian])
    yield Case("quolls, learning", ["compare", *real_data.learning_words(data), *gaussian], 2 * _LIMIT)
    for name in (x for x in names if x not in _MICROSATELLITES):
        limit = _UNTIL_THE_PREVIEW if name in _SLOW else _LIMIT
        yield Case(f"{name}, default", ["run", *real_data.words(name, data)], limit)
    for name in ("jays", "quolls"):
        yield Case(f"{name}, analyse", ["analyse", *real_data.words(name, data)])


def measure(case: Case, seed: int, env: dict[str, str], folder: Path) -> dict[str, float]:
    """The seconds to the end and to the first map, and whether the run ended and converged."""
    shutil.rmtree(folder, ignore_errors=True)
    start = time.time()
    cost = terrakin(*case.words, "--seed", seed, "--out", folder, env=env, limit=case.limit)
    maps = [path.stat().st_mtime - start for path in folder.glob("**/summary.json")]
    return {
        "seconds": cost.wall,
        "first_map": min(maps, default=math.nan),
        "ended": cost.status is not None,
        "converged": cost.status == 0,
    }


def _slowest(runs: pd.DataFrame) -> str:
    return f"{'' if runs['ended'].all() else 'over '}{runs['seconds'].max():.1f}" if len(runs) else ""


def table(records: list[dict]) -> list[dict]:
    """A row for each case: the seconds of each release's slowest seed, and what `check` foresaw."""
    rows = []
    for title, runs in pd.DataFrame(records).groupby("case", sort=False):
        old, new = (runs[runs["side"] == side] for side in ("old", "new"))
        times = {"0.3": _slowest(old), "Now": _slowest(new), "First map": f"{new['first_map'].max():.1f}"}
        times["Forecast"] = f"{new['forecast'].max():.0f}"
        rows.append({"Case": title, **times, "Seeds": len(new), "Converged": new["converged"].sum()})
    return rows


def _forecast(case: Case) -> float:
    if case.words[0] == "analyse":
        return math.nan
    return json.loads(terrakin("check", *case.words[1:], "--json").output)["seconds"]


def run(data: Path, quick: bool = False, keep: Path | None = None, only: str = "") -> dict[str, float]:
    """Seed by seed, so that the machine's drift falls on all cases alike.

    `only` is a regular expression that picks runs by texts such as "hgdp, default, old, seed 0".
    """
    with tempfile.TemporaryDirectory() as name:
        folder = keep or Path(name)
        sides, path = beside(RELEASE, folder), folder / "studies.jsonl"
        records = list(map(json.loads, path.read_text().splitlines())) if path.exists() else []
        for env in sides.values():  # so that all is compiled
            for model in ("beta-binomial", "gaussian"):
                brief = ("--model", model, "--max-loci", 40, "--max-draws", 20)
                measure(
                    Case("", ["run", *real_data.words("hgdp", data), *brief], 600), 0, env, folder / "out"
                )
        for seed in range(1 if quick else _SEEDS):
            for case in list(cases(data))[: 1 if quick else None]:
                for side, env in sides.items():
                    earlier = [x for x in records if (x["case"], x["side"]) == (case.title, side)]
                    # The old release gets no more seeds after one that it could not finish.
                    is_spared = side == "old" and not all(x["ended"] for x in earlier)
                    is_wanted = re.search(only, f"{case.title}, {side}, seed {seed}")
                    if is_spared or not is_wanted or any(x["seed"] == seed for x in earlier):
                        continue
                    found = {"case": case.title, "side": side, "seed": seed}
                    found["forecast"] = _forecast(case) if side == "new" and not seed else math.nan
                    records.append(found | measure(case, seed, env, folder / "out"))
                    path.write_text("".join(json.dumps(x) + "\n" for x in records))
    print_table(table(records))
    slowest = pd.DataFrame(records).pivot_table("seconds", "case", "side", "max").reindex(columns=list(sides))
    return {"least_times_as_fast": (slowest["old"] / slowest["new"]).min()}
