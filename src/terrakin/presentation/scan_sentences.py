"""What a scan of loci found, in words."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from terrakin.landscape.distance import Distance
from terrakin.presentation.sentences import in_a_list
from terrakin.results import ScanResult
from terrakin.runtime.notes import count, doubts, name_some
from terrakin.selection.discoveries import RATE
from terrakin.selection.scores import MOST_GIVEN, LocusScorer
from terrakin.selection.tables import DIFFERENTIATION, KEPT_P
from terrakin.text.numbers import number

REFERENCES = (
    "Benjamini, Y. and Y. Hochberg. 1995. Controlling the false discovery rate: a practical and powerful "
    "approach to multiple testing. Journal of the Royal Statistical Society B 57:289-300.",
    "Coop, G., D. Witonsky, A. Di Rienzo and J. K. Pritchard. 2010. Using environmental correlations to "
    "identify loci underlying local adaptation. Genetics 185:1411-1423. doi:10.1534/genetics.110.114819",
    "G\u00fcnther, T. and G. Coop. 2013. Robust identification of local adaptation from allele frequencies. "
    "Genetics 195:205-220. doi:10.1534/genetics.113.152462",
)
_TOO_FEW = "There are too few common alleles to say which are more differentiated than the rest."
_CANDIDATE = (
    "A hit is a candidate, not proof. It may be linked to the cause, or follow another variable that goes "
    "with this one."
)
# The whole genome follows a variable if its scores vary this many times as much as the model expects.
_GENOME_WIDE = 2.0


def cautions(tested: Sequence[Distance], others: Sequence[Distance], scorer: LocusScorer) -> Iterator[str]:
    """The warnings of the analysis."""
    if others:
        yield (
            "These terms have no value at each site, so they are part of the neutral covariance and not "
            f"tested: {name_some(x.name for x in others)}."
        )
    n_sites, n_columns = len(scorer.neutral.precision), sum(maps.shape[2] for maps in scorer.maps)
    if are_too_many := len(tested) > 1 and n_columns > MOST_GIVEN * (n_sites - 1):
        yield (
            f"{len(tested)} terms are too many for {n_sites} sites to tell apart, so each is tested alone. A "
            "hit may belong to any term that goes with its own."
        )
    for term, maps, inflation in zip(tested, scorer.maps, scorer.inflations, strict=True):
        if not (are_too_many or maps[:, scorer.n_own - 1].any()):
            yield f"The other terms say all that {term.name} does, so it has no test beside them."
        if inflation[0] / maps.shape[2] > _GENOME_WIDE:
            yield (
                f"The whole genome follows {term.name}, {inflation[0] / maps.shape[2]:.1f} times as much as "
                "distance and lineages explain. A hit has to stand out from that, so weak ones are missed."
            )


def _n_loci(n: int) -> str:
    return f"{n:,} {'locus' if n == 1 else 'loci'}"


def _where(found: ScanResult, name: str) -> str:
    regions = found.regions[found.regions["term"] == name]
    return f", in {count(len(regions), 'region')}" * (len(regions) > 0)


def _n_outliers(found: ScanResult) -> int:
    return int((found.differentiation["q"] <= RATE).sum())


def has_hits(found: ScanResult) -> bool:
    """Whether any locus stands out, in any test."""
    return bool(_n_outliers(found) or found.terms[["hits", "hits_given_others"]].any(axis=None))


def describe_hits(found: ScanResult) -> str:
    """The summary in one or two sentences."""

    def subject(n: int, one: str, many: str) -> str:
        return f"{n:,} loci {many}" if n > 1 else f"{n or 'no'} locus {one}"

    rows = found.terms.to_dict("records")
    clauses = [f"{subject(row['hits'], 'follows', 'follow')} {row['term']}" for row in rows if row["hits"]]
    if idle := [row["term"] for row in rows if not row["hits"]]:
        clauses.append(f"no locus follows {in_a_list(idle, 'or')}")
    if not found._drawn[DIFFERENTIATION].empty:
        clauses.append(f"{subject(_n_outliers(found), 'is', 'are')} more differentiated than the rest")
    if not clauses:
        return _TOO_FEW
    text = f"At a false discovery rate of {RATE:.0%}, {in_a_list(clauses)}."
    return text + " Such loci are candidates for selection, and no proof of it." * has_hits(found)


def summary_lines(found: ScanResult) -> list[str]:
    """The closing summary."""
    lineages = f" and {found.n_lineages} lineages" * (found.n_lineages > 1)
    lines = [
        *doubts(found._survey.notes),
        f"Tested {_n_loci(found.provenance['n_tested'])} at a false discovery rate of {RATE:.0%}, allowing "
        f"for distance{lineages}.",
    ]
    for row in found.terms.to_dict("records"):
        text = f"{row['term']}: no locus follows it more than random maps' best loci do."
        if row["hits"]:
            text = (
                f"{row['term']}: {count(row['hits'], 'hit')}{_where(found, row['term'])}. A random map like "
                f"it would get {'under 0.01' if row['by_chance'] < 0.01 else number(row['by_chance'], 2)} "
                "as strong, on average."
            )
        if found.loci.filter(like="_given_others").notna().any(axis=None) and (
            row["hits"] or row["hits_given_others"]
        ):
            text += f" Allowing for the other terms: {count(row['hits_given_others'], 'hit')}."
        lines.append(text)
    if n_outliers := _n_outliers(found):
        lines.append(
            f"More differentiated than the rest: {_n_loci(n_outliers)}{_where(found, DIFFERENTIATION)}."
        )
    elif found._drawn[DIFFERENTIATION].empty:
        lines.append(_TOO_FEW)
    else:
        lines.append("No locus is clearly more differentiated than the rest.")
    if len(found.differentiation) < found.provenance["n_tested"]:
        lines.append(f"The tables hold only the loci with a p of {KEPT_P} or less.")
    return lines + [_CANDIDATE] * has_hits(found)


def methods_paragraph(found: ScanResult) -> str:
    """Describe what was computed, citing `REFERENCES`."""
    about = found.provenance
    text = (
        f"We scanned {about['n_tested']:,} loci with terrakin {about['versions']['terrakin']} (seed "
        f"{about['seed']}). The neutral covariance was that of isolation by distance in "
        f"{count(found.n_lineages, 'lineage')}, with each locus's own sample sizes."
    )
    if len(found.terms):
        text += (
            f" We scored each locus against {name_some(found.terms['term'], 20)} by generalised least "
            f"squares (after Coop et al. 2010). P-values came from {about['n_decoys']} random maps with "
            "each variable's values and spatial pattern, pooled over loci of like minor allele frequency. "
            "We controlled the false discovery rate over all variables (Benjamini and Hochberg 1995), and "
            "raised each q-value to at least the share of random maps that had one as low."
        )
    return text + (
        " We tested differentiation by a statistic like XtX (G\u00fcnther and Coop 2013), against a "
        "log-normal distribution fitted to loci of like frequency."
    )
