"""The simulation study's results, beside the paper's."""

import pandas as pd

from terrakin.analysis.comparison import is_supported
from terrakin.model.likelihood import LEAST_LOG10_BAYES_FACTOR, BayesFactor, Evidence
from verification.harness import print_table, share

# Table 1 of the paper: precision, accuracy and coverage, without and with an effect.
_PAPER = {
    ("continuous", False): (0.041, 0.013, ""),
    ("continuous", True): (0.30, 0.0066, "94%"),
    ("binary", False): (0.15, 0.031, ""),
    ("binary", True): (0.96, 0.033, "94%"),
}
_PAPER_MANTEL = {"continuous": "24%", "binary": "8%", "coalescent": "37.5%"}


def _with_outcomes(table):
    return table.assign(
        supported=[
            is_supported(
                Evidence(row.gain, row.gain_se, BayesFactor(row.log10, row.se, row.is_bound)), row.decoy_p
            )
            for row in table.itertuples()
        ],
        mantel=table["mantel_p"] <= 0.05,
        # A barrier of strength 1 is no barrier.
        has_effect=table["effect"] > (table["design"] == "coalescent"),
        covered=table["effect"].between(table["low"], table["high"]),
        error=table["median"] - table["effect"],
    )


def _convergence(table):
    return [
        {
            "Design": design,
            "Converged": share(part["converged"]),
            "Draws a chain, median": f"{part['draws'].median():,.0f}",
            "Most": f"{part['draws'].max():,}",
            "Unresolved Bayes factors": (part["is_bound"] & (part["log10"] < LEAST_LOG10_BAYES_FACTOR)).sum(),
        }
        for design, part in (*table.groupby("design"), ("all", table))
    ]


def _estimates(table):
    rows = []
    for (design, has_effect), (precision, accuracy, coverage) in _PAPER.items():
        part = table[(table["design"] == design) & (table["has_effect"] == has_effect)]
        if len(part):
            rows.append(
                {
                    "Design": f"{design}, {'an' if has_effect else 'no'} effect",
                    "Precision [paper]": f"{(part['high'] - part['low']).median():.2g} [{precision}]",
                    "Accuracy [paper]": f"{part['error'].abs().median():.2g} [{accuracy}]",
                    "Median signed error": f"{part['error'].median():+.2g}",
                    "Coverage [paper]": f"{share(part['covered'])} [{coverage}]" if has_effect else "",
                }
            )
    return rows


def _false_positives(table):
    return [
        {
            "Design with no effect": design,
            "`supported`": share(part["supported"]),
            "Largest Bayes factor": f"{10 ** part['log10'].max():.2g}",
            "Partial Mantel, p <= 0.05 [paper]": f"{share(part['mantel'])} [{_PAPER_MANTEL[design]}]",
        }
        for design, part in table[~table["has_effect"]].groupby("design")
    ]


def _by_effect(table):
    return [
        {
            "Design": design,
            "True effect": f"{effect:g}",
            "Estimate, median (range)": "{:.2g} ({:.2g} to {:.2g})".format(
                *part["median"].quantile([0.5, 0, 1])
            ),
            "`supported`": share(part["supported"]),
            "Bayes factor alone": (part["log10"] >= LEAST_LOG10_BAYES_FACTOR).sum(),
            "Partial Mantel": part["mantel"].sum(),
        }
        for (design, effect), part in table.groupby(["design", "effect"])
    ]


def print_tables(cases: pd.DataFrame) -> None:
    """Print convergence, the paper's Table 1, false positives and power, from a row for each data set."""
    table = _with_outcomes(cases)
    for make in (_convergence, _estimates, _false_positives, _by_effect):
        if rows := make(table):
            print_table(rows)
