"""The result as one web page that needs no other file and no network."""

from __future__ import annotations

import math
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2

from terrakin.diagnostics.decoys import LEVEL
from terrakin.display import sentences
from terrakin.display.methods import REFERENCES, methods_paragraph
from terrakin.display.rounding import number
from terrakin.likelihoods.evidence import LEAST_LOG10_BAYES_FACTOR, LEAST_STANDARD_ERRORS
from terrakin.output.figures import draw_pictures
from terrakin.storage.atomic import atomic

if TYPE_CHECKING:
    import pandas as pd

    from terrakin.findings import Findings

_WORST_PAIRS = 5


def _fixed(value: float, decimals: int = 0) -> str:
    return f"{value:,.{decimals}f}" if math.isfinite(value) else "n/a"


def _rule_of_support(comparison: pd.DataFrame) -> str:
    decoys = f"its decoy p is at most {LEVEL}, " if "decoy_p" in comparison else ""
    return (
        f"A term is supported when {decoys}its log10 Bayes factor is at least {LEAST_LOG10_BAYES_FACTOR:g} "
        f"and its gain in score is more than {LEAST_STANDARD_ERRORS:g} standard errors."
        + " Overdispersion is judged by the score alone."
        * bool((comparison["kind"] == "overdispersion").any())
    )


def _content(result: Findings) -> dict[str, Any]:
    pairs = result.pairs.dropna(subset="misfit")
    worst = pairs.loc[pairs["misfit"].abs().nlargest(_WORST_PAIRS).index]
    parameters = result.parameters.rename_axis("name").reset_index().to_dict("records")
    has_f_k = "F_k" in result.posterior
    ranked = result.populations.sort_values("F_k" if has_f_k else "mean_misfit", ascending=False)
    return {
        "result": result,
        "study": result.study,
        "has_f_k": has_f_k,
        "pictures": draw_pictures(result),
        "effects": sentences.describe_effects(result),
        "checks": sentences.describe_checks(result),
        "each_effect": result.study._effects,
        "layers": sentences.describe_surface(result),
        "loci": sentences.describe_loci(result),
        "caveats": sentences.effect_caveats(result),
        "highest": sentences.describe_f_k(result),
        "fit": sentences.describe_fit(result),
        "convergence": sentences.describe_convergence(result),
        "run_warnings": [n for n in result.notes[0 if result.converged else 1 :] if n.level == "warning"],
        "input_warnings": [note for note in result.study.notes if note.level == "warning"],
        "comparison": None if result.comparison is None else result.comparison.to_dict("records"),
        "rule": None if result.comparison is None else _rule_of_support(result.comparison),
        "worst_pairs": worst.to_dict("records"),
        "share_rejected": (result.pairs["p_value"].dropna() < 0.05).mean(),
        # Of the many F_k, only those that did not converge need a row.
        "parameters": [
            row for row in parameters if not (row["name"].startswith("F_k[") and row["converged"])
        ],
        "populations": ranked.to_dict("records"),
        "methods": methods_paragraph(result),
        "references": REFERENCES,
    }


def write_report(result: Findings, path: Path) -> None:
    """Write the report, whole or not at all."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"number": number, "fixed": _fixed}
    environment.tests["finite"] = math.isfinite
    template = resources.files("terrakin.output").joinpath("report.html.jinja").read_text(encoding="utf-8")
    page = environment.from_string(template).render(_content(result))
    with atomic(Path(path)) as scratch:
        # A file name in the command line may hold bytes that are not text.
        scratch.write_text(page, encoding="utf-8", errors="replace")
