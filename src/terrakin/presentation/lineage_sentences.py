"""What a search for lineages found, in words."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from terrakin.ancestry.search import (
    LEAST_FINAL_GAIN,
    LEAST_GAIN_IN_ALL,
    MOST_CHOSEN,
    MOST_SEARCHED,
    least_gain,
    most_lineages,
)
from terrakin.landscape.plane import Plane
from terrakin.presentation.sentences import in_a_list, site_name
from terrakin.results import LineageResult
from terrakin.runtime.notes import count, doubts, name_some
from terrakin.study import AnyStudy

REFERENCE = (
    "Bradburd, G. S., G. M. Coop and P. L. Ralph. 2018. Inferring continuous and discrete population genetic "
    "structure across space. Genetics 210:33-52. doi:10.1534/genetics.118.301333"
)
# A site is mixed if no lineage has this share of it.
_PURE = 0.8
# A site whose F_k within lineages is above this may be a lineage of its own.
_APART = 0.5
# A lineage with so few sites is told by their names. It lies to one side if this share of its pairs with
# other sites say so.
_FEW_SITES, _APART_SHARE = 3, 0.85


def shares_of(ancestry: pd.DataFrame) -> np.ndarray:
    """(K, G) from its table."""
    return ancestry.iloc[:, 1:].to_numpy(float)


def _beyond(study: AnyStudy) -> str:
    return "distance and the variables" if study.terms else "distance"


def members(ancestry: pd.DataFrame, most: int = 6) -> Iterator[str]:
    """A sentence that names each lineage's sites, the purest first."""
    shares = shares_of(ancestry)
    for g, own in enumerate(shares.T):
        order = np.argsort(-own.round(2), kind="stable")
        names = ancestry["population"].iloc[order[shares.argmax(axis=1)[order] == g]]
        if len(names):
            yield f"Lineage {g + 1} is the main one at {count(len(names), 'site')}: {name_some(names, most)}."
        else:
            yield f"Lineage {g + 1} is the main one at no site. Its highest share is {own.max():.0%}."


def _column_followed(study: AnyStudy, ancestry: pd.DataFrame) -> str | None:
    """A column of the sheet whose few classes each hold one lineage, if there is one."""
    main = shares_of(ancestry).argmax(axis=1)
    for name, cells in study.sites.iloc[:, 3:].items():
        if cells.notna().all() and 1 < cells.nunique() <= len(cells) // 4:
            table = pd.crosstab(cells.astype(str).to_numpy(), main).to_numpy()
            if len(main) - table.max(axis=1).sum() < 0.15 * (len(main) - table.sum(axis=0).max()):
                return str(name)
    return None


def describe_lineages(study: AnyStudy, ancestry: pd.DataFrame, *, are_ignored: bool) -> str:
    """A run's warning that there are several."""
    column = _column_followed(study, ancestry)
    return " ".join(
        (
            f"The sites belong to {ancestry.shape[1] - 1} lineages, beyond what {_beyond(study)} can "
            "explain.",
            *members(ancestry),
            f"They follow the sheet's column {column}."
            if column
            else "They may be species, old refuges or batches of genotypes.",
            "The estimates take all sites as one lineage."
            if are_ignored
            else "All estimates are made within the lineages. --lineages 1 ignores them.",
        )
    )


def cautions(
    study: AnyStudy, ancestry: pd.DataFrame, evidence: pd.DataFrame, f_k: np.ndarray
) -> Iterator[str]:
    """The warnings of the analysis."""
    n, best = ancestry.shape[1] - 1, int(evidence["n_lineages"][evidence["best"]].item())
    if n != best:
        yield f"You asked for {count(n, 'lineage')}, but the data support {best}."
    elif n == most_lineages(len(ancestry)):
        why = "" if n == MOST_CHOSEN else f" for {len(ancestry)} sites"
        yield (
            f"No more than {count(n, 'lineage')} can be chosen{why}, so there may be more. --lineages N "
            "fits more."
        )
    if (is_apart := f_k > max(_APART, 4 * np.median(f_k))).any():
        yield (
            "Some sites differ genetically from all others: "
            f"{name_some(ancestry['population'][is_apart], 6)}. A lineage that was sampled at one site "
            "cannot be told from that site's own drift, so "
            + ("their shares say little." if n > 1 else "it would be missed.")
        )
    if n > 1 and (column := _column_followed(study, ancestry)):
        yield (
            f"The lineages follow the sheet's column {column}. If that is a batch or a method of genotyping, "
            "they may be its artefact."
        )


def describe_number(found: LineageResult) -> str:
    """How many lineages there are, and why."""
    n, evidence, beyond = found.n_lineages, found.evidence.set_index("n_lineages"), _beyond(found._survey)
    if n > 1 and evidence["best"][n]:
        return f"The sites belong to {n} lineages, which differ far more than {beyond} can explain."
    if not evidence["best"][n]:
        return f"{count(n, 'lineage')} {'were' if n > 1 else 'was'} fitted, as you asked."
    if most_lineages(len(found.ancestry)) == 1:
        return "There are too few sites to look for separate lineages."
    return f"One lineage is enough, allowing for {beyond}."


def describe_membership(found: LineageResult) -> Iterator[str]:
    """Short sentences on where several lineages are, and on how they mix."""
    shares, study = shares_of(found.ancestry), found._survey
    main, names = shares.argmax(axis=1), found.ancestry["population"].to_numpy()
    clauses = []
    for g, own in enumerate(shares.T):
        where = ""
        if 0 < (is_main := main == g).sum() <= _FEW_SITES:
            where = f" ({in_a_list([site_name(x) for x in names[is_main]])})"
        elif is_main.any():
            where = _side(study, is_main) or f" (such as {site_name(names[own.argmax()])})"
        verb = "" if g else " is the main one"
        clauses.append(f"lineage {g + 1}{verb} at {count(is_main.sum(), 'site')}{where}")
    yield f"L{in_a_list(clauses)[1:]}."
    if n_mixed := int((shares.max(axis=1) < _PURE).sum()):
        yield f"{count(n_mixed, 'site')} {'are' if n_mixed > 1 else 'is'} mixed."
    if column := _column_followed(study, found.ancestry):
        yield f"The lineages follow the column {column} of the sample sheet."


def _side(study: AnyStudy, is_in: np.ndarray) -> str:
    """Where most of some sites lie beside the others, such as " in the north"; "" if they are not apart."""
    if study.planar_unit or is_in.all():
        return ""
    places = Plane.around(study.sites, None).to_km(study.sites.iloc[:, :2].to_numpy(float))
    # The share of pairs in which the site of this lineage lies further east, and further north.
    ranks, n = pd.DataFrame(places).rank().to_numpy()[is_in], is_in.sum()
    beyond = (ranks.mean(axis=0) - (n + 1) / 2) / (len(is_in) - n)
    east, north = (np.select([x > _APART_SHARE, x < 1 - _APART_SHARE], [0, 1], 2) for x in beyond)
    side = "-".join(filter(None, (("north", "south", "")[north], ("east", "west", "")[east])))
    return side and f" in the {side}"


def summary_lines(found: LineageResult) -> list[str]:
    """The closing summary."""
    if found.n_lineages == 1:
        return [*doubts(found._survey.notes), describe_number(found)]
    n_mixed = int((shares_of(found.ancestry).max(axis=1) < _PURE).sum())
    return [
        *doubts(found._survey.notes),
        describe_number(found),
        *members(found.ancestry),
        f"Mixed sites, where no lineage has {_PURE:.0%}: {n_mixed:,} of {len(found.ancestry):,}.",
    ]


def rule(n_sites: int) -> str:
    """How the number of lineages is chosen."""
    return (
        "We measured how far the observed differences between sites lay from the fitted ones, against what "
        "sampling alone would cause. We accepted several lineages only if they reduced that error by at "
        f"least {1 - 1 / LEAST_GAIN_IN_ALL:.0%} in all, and by {1 - 1 / least_gain(n_sites):.0%} for each "
        f"added lineage on average. A reduction of {1 - 1 / LEAST_FINAL_GAIN:.0%} was enough for a last "
        "lineage that left only the error of sampling. Beyond that point, a further lineage had to gain "
        "twice as much log likelihood as the next one."
    )


def method(n_sites: int, n_lineages: int, *, was_given: bool) -> str:
    """The sentences on the model and the choice, citing `REFERENCE`."""
    text = (
        "We looked for lineages under the spatial admixture model of Bradburd, Coop and Ralph (2018), with "
        "one shape of decay for all lineages and a free covariance between them."
    )
    if was_given:
        return f"{text} We fixed their number at {n_lineages}."
    subset = f" That choice was made on {MOST_SEARCHED} of the sites." * (n_sites > MOST_SEARCHED)
    return f"{text} {rule(n_sites)} That gave {count(n_lineages, 'lineage')}.{subset}"


def methods_paragraph(found: LineageResult) -> str:
    """Describe what was computed."""
    study, given = found._survey, found.provenance["lineages"] is not None
    terms = "".join(f" and {term.name}" for term in study.terms)
    text = (
        f"We analysed {study.counts.n_loci:,} loci at {len(study.sites):,} sites with terrakin "
        f"{found.provenance['versions']['terrakin']} (seed {found.provenance['seed']}), allowing for "
        f"isolation by distance{terms}. {method(len(study.sites), found.n_lineages, was_given=given)}"
    )
    return text + (
        " The shares' approximate intervals came from a wild bootstrap over blocks of the genome, and were "
        "widened for the model's remaining error and for the uncertain scale of the shares."
    ) * (found.n_lineages > 1)
