"""The tables of a scan: its loci, their regions, and what its plots need."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from terrakin.errors import InputError, TooLittleData
from terrakin.landscape.distance import Distance
from terrakin.selection.discoveries import RATE
from terrakin.selection.genome_pass import BEST, Scanned
from terrakin.selection.scores import Variable
from terrakin.text.names import distinct

DIFFERENTIATION = "no variable"
"""What the test with no variable is called beside the terms."""
MOST_ROWS, KEPT_P = 1_000_000, 0.01
_MOST_DRAWN = 15_000
# Hits join a region if they are within this many bases, and this many loci.
GAP_BASES, GAP_LOCI = 50_000, 50
_COLUMNS = ("score", "p", "q")


def variable_of(term: Distance) -> Variable:
    """A term's amounts at the sites, or its classes, which are numbered in their sorted order."""
    assert term.site_values is not None
    values, is_amount = term.site_values, pd.api.types.is_numeric_dtype(term.site_values)
    if term.name == DIFFERENTIATION:
        raise InputError(f"A term cannot be called {DIFFERENTIATION!r}. Rename it.")
    if is_amount and not (term.is_binary and values.nunique() > 2):
        return Variable(values.to_numpy(float), False)
    if values.nunique() > len(values) / 3:
        raise TooLittleData(
            f"Term {term.name} has {values.nunique()} classes among {len(values)} sites, too many to test a "
            "locus against. Join some classes."
        )
    return Variable(pd.factorize(values.astype(str), sort=True)[0].astype(float), True)


def _regions(table: pd.DataFrame) -> pd.DataFrame:
    """Join the hits of one test into regions. The table must have all its loci."""
    table = table[table["position"] > 0].sort_values(["chromosome", "position"], kind="stable")
    hits = table.assign(rank=np.arange(len(table)))[table["q"] <= RATE]
    steps = hits[["position", "rank"]].diff()
    is_new = (
        (hits["chromosome"] != hits["chromosome"].shift())
        | (steps["position"] > GAP_BASES)
        | (steps["rank"] > GAP_LOCI)
    )
    groups = hits.assign(region=is_new.cumsum()).sort_values("p", kind="stable").groupby("region")
    return groups.agg(
        chromosome=("chromosome", "first"),
        start=("position", "min"),
        end=("position", "max"),
        n_hits=("q", "size"),
        best_locus=("locus", "first"),
        q=("q", "min"),
    )


def _drawn(table: pd.DataFrame) -> pd.DataFrame:
    """Enough of one test's loci for its plots, with each one's `expected` p. The lowest p are all there."""
    table = table.dropna(subset="p")
    ranks = table["p"].rank(method="first")
    is_shown = (ranks <= _MOST_DRAWN / 3) | (np.arange(len(table)) % (1 + len(table) // _MOST_DRAWN) == 0)
    return table.assign(expected=(ranks - 0.5) / len(table))[is_shown].rename_axis("row").reset_index()


def tabulate(scanned: Scanned, names: Sequence[str], sites: pd.Index) -> dict[str, Any]:
    """The fields of a result."""
    found, loci = scanned.found, scanned.loci
    if not loci["locus"].is_unique:
        loci = loci.assign(locus=distinct(loci["locus"]))
    tests, values = {}, list[np.ndarray]((found.scores, found.p, found.q))
    for j, name in enumerate(names):
        columns = {
            column + suffix: x[:, j, i].astype(float)
            for i, suffix in enumerate(("", "_given_others")[: found.p.shape[2]])
            for column, x in zip(_COLUMNS, values, strict=True)
        }
        tests[name] = loci.assign(term=name, **columns)
    tests[DIFFERENTIATION] = loci.assign(**dict(zip(_COLUMNS, found.differentiation.T, strict=True)))
    is_long, kept = len(loci) * max(len(names), 1) > MOST_ROWS, {}
    for name, table in tests.items():
        is_low = (table.filter(regex="^p($|_)") <= KEPT_P).any(axis=1)
        kept[name] = table[table["score"].notna() & (is_low | (not is_long))].astype({"position": "Int64"})
        kept[name]["position"] = kept[name]["position"].replace(0, pd.NA)
    differentiation = kept.pop(DIFFERENTIATION)
    best = (
        row
        for table in tests.values()
        for row in table["p"].nsmallest(BEST).index
        if row in scanned.frequencies
    )
    regions = pd.concat({name: _regions(table) for name, table in tests.items()}, names=["term"])
    return {
        "loci": pd.concat(
            kept.values() or [differentiation[:0].assign(term="")[[*loci, "term", *_COLUMNS]]],
            ignore_index=True,
        ),
        "differentiation": differentiation.reset_index(drop=True),
        "regions": regions.reset_index("term").reset_index(drop=True),
        "terms": pd.DataFrame(
            {
                "term": pd.array(names, str),
                "hits": (found.q[..., 0] <= RATE).sum(axis=0),
                "hits_given_others": (found.q[..., -1] <= RATE).sum(axis=0),
                "by_chance": found.by_chance,
            }
        ),
        "frequencies": pd.DataFrame(
            {loci["locus"][row]: scanned.frequencies[row] for row in best}, sites, dtype=float
        ).rename_axis("population"),
        "_drawn": {name: _drawn(table[[*loci, *_COLUMNS]]) for name, table in tests.items()},
    }
