"""Whole commands on every real data set, in turn with release 0.2. It needs the git history.

Each run is kept as it ends, so that a benchmark that was stopped goes on where it was.
"""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from benchmarks.measure import beside, terrakin
from verification import real_data
from verification.harness import print_table

RELEASE = "4120407"
_LIMIT, _POPLAR_SEEDS = 60, 10
# The default model takes from minutes to hours on these, so both releases do the same small part of that
# work, which hardly depends on the seed.
_SLOW = ("wolves", "lizards", "ningaui", "bears", "tansy", "arabidopsis", "quolls")
_BRIEF = ("--max-loci", 1000, "--max-draws", 30)


class Case(NamedTuple):
    """A command, which is stopped after `limit` seconds."""

    title: str
    words: list[object]
    limit: float = _LIMIT
    seeds: int = 3


def cases(data: Path) -> Iterator[Case]:
    """`compare` under the Gaussian model, and `run` under the default one, which takes no microsatellites."""
    for name in real_data.ALL_NAMES:
        yield Case(f"{name}, gaussian", ["compare", *real_data.words(name, data), "--model", "gaussian"])
    yield Case(
        "quolls, learning", ["compare", *real_data.learning_words(data), "--model", "gaussian"], 2 * _LIMIT
    )
    for name in real_data.ALL_NAMES:
        words = ["run", *real_data.words(name, data)]
        if name in _SLOW:
            yield Case(f"{name}, default, in part", [*words, *_BRIEF], 2 * _LIMIT, 1)
        elif name != "hoverflies":
            yield Case(f"{name}, default", words, 2 * _LIMIT, _POPLAR_SEEDS if name == "poplars" else 3)


def measure(case: Case, seed: int, env: dict[str, str], folder: Path) -> dict[str, float]:
    """The seconds, whether the run ended and converged, and its draws a chain."""
    cost = terrakin(*case.words, "--seed", seed, "--out", folder, "--overwrite", env=env, limit=case.limit)
    draws = json.loads((folder / "summary.json").read_text())["n_draws"] if cost.status is not None else 0
    return {
        "seconds": cost.wall,
        "ended": cost.status is not None,
        "converged": cost.status == 0,
        "draws": draws,
    }


def _described(runs: pd.DataFrame) -> str:
    median, slowest = (f"{x:.0f}" for x in runs["seconds"].quantile([0.5, 1]))
    if runs["ended"].mean() < 0.5:
        return f"over {median}"
    return f"{median} ({'' if runs['ended'].all() else 'over '}{slowest})"


def table(records: list[dict]) -> list[dict]:
    """A row for each case: the median seconds of each release, with the slowest, and what `check` foresaw."""
    rows = []
    for title, runs in pd.DataFrame(records).groupby("case", sort=False):
        old, new = (runs[runs["side"] == side] for side in ("old", "new"))
        if len(old) and len(new):
            times = {
                "0.2": _described(old),
                "Now": _described(new),
                "Forecast": f"{new['forecast'].max():.0f}",
            }
            rows.append({"Case": title, **times, "Seeds": len(new), "Converged": new["converged"].sum()})
    return rows


def run(data: Path, quick: bool = False, keep: Path | None = None, only: str = "") -> dict[str, float]:
    """Seed by seed, so that the machine's drift falls on all cases alike. `only` picks some titles."""
    with tempfile.TemporaryDirectory() as name:
        folder = keep or Path(name)
        sides, path = beside(RELEASE, folder), folder / "studies.jsonl"
        records = list(map(json.loads, path.read_text().splitlines())) if path.exists() else []
        chosen = [case for case in cases(data) if only in case.title][: 1 if quick else None]
        for env in sides.values():  # so that all is compiled
            for model in ("beta-binomial", "gaussian"):
                words = [
                    "run",
                    *real_data.words("hgdp", data),
                    "--model",
                    model,
                    "--max-loci",
                    40,
                    "--max-draws",
                    20,
                ]
                measure(Case("", words, 600), 0, env, folder / "out")
        for seed in range(1 if quick else _POPLAR_SEEDS):
            for case in (case for case in chosen if seed < case.seeds):
                for side, env in sides.items():
                    earlier = [x for x in records if (x["case"], x["side"]) == (case.title, side)]
                    # The old release gets three seeds at most, and no more after one that it could not
                    # finish.
                    is_spared = side == "old" and (seed >= 3 or not all(x["ended"] for x in earlier))
                    if is_spared or any(x["seed"] == seed for x in earlier):
                        continue
                    found = {"case": case.title, "side": side, "seed": seed} | measure(
                        case, seed, env, folder / "out"
                    )
                    if side == "new" and not seed:
                        found["forecast"] = json.loads(terrakin("check", *case.words[1:], "--json").output)[
                            "seconds"
                        ]
                    records.append(found)
                    path.write_text("".join(json.dumps(x) + "\n" for x in records))
    print_table(table(records))
    medians = pd.DataFrame(records).pivot_table("seconds", "case", "side", "median")
    return {"least_times_as_fast": (medians["old"] / medians["new"]).min()}
