"""What a first look found, in words."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from terrakin.genotypes.relatives import TOO_FEW
from terrakin.presentation.sentences import in_a_list
from terrakin.results import ExplorationResult
from terrakin.runtime.notes import count, doubts
from terrakin.text.numbers import number

LABELS = {
    "H_o": "Observed heterozygosity",
    "H_e": "Expected heterozygosity",
    "F_IS": "F_IS",
    "allelic_richness": "Allelic richness",
    "private_alleles": "Private alleles",
    "private_richness": "Private allelic richness",
}
_RELATIONS = {
    "duplicate": "duplicates",
    "first": "first-degree relatives",
    "second": "second-degree relatives",
}
REFERENCES = (
    "Bhatia, G., N. Patterson, S. Sankararaman and A. L. Price. 2013. Estimating and interpreting F_ST: the "
    "impact of rare variants. Genome Research 23:1514-1521. doi:10.1101/gr.154831.113",
    "Kalinowski, S. T. 2004. Counting alleles with rarefaction: private alleles and hierarchical sampling "
    "designs. Conservation Genetics 5:539-543. doi:10.1023/B:COGE.0000041021.91777.1a",
    "Manichaikul, A., J. C. Mychaleckyj, S. S. Rich, K. Daly, M. Sale and W.-M. Chen. 2010. Robust "
    "relationship inference in genome-wide association studies. Bioinformatics 26:2867-2873. "
    "doi:10.1093/bioinformatics/btq559",
    "Nei, M. and R. K. Chesser. 1983. Estimation of fixation indices and gene diversities. Annals of Human "
    "Genetics 47:253-259. doi:10.1111/j.1469-1809.1983.tb00993.x",
)


def units(found: ExplorationResult) -> pd.DataFrame:
    """The samples or, where the data are counts by population, the sites. `sample` names each."""
    if found.individuals is None:
        return found.populations.assign(sample=found.populations["population"])
    return found.individuals


def main_statistic(found: ExplorationResult) -> str | None:
    """The measure of diversity that most populations have. A lone individual has no H_e."""
    shares = found.populations[["H_e", "H_o"]].notna().mean()
    return next((name for name in shares.index if shares[name] > max(0.8 * shares.max(), 0)), None)


def pairs_table(found: ExplorationResult) -> pd.DataFrame:
    """`population_1, population_2, distance, fst, d_xy`."""
    names, (i, j) = found.fst.index, np.triu_indices(len(found.fst), 1)
    matrices = {"distance": found.distances, "fst": found.fst, "d_xy": found.d_xy}
    return pd.DataFrame(
        {"population_1": names[i], "population_2": names[j]}
        | {k: x.to_numpy()[i, j] for k, x in matrices.items()}
    )


def _diversity(found: ExplorationResult) -> Iterator[str]:
    table = found.populations.set_index("population")
    if name := main_statistic(found):
        values = table[name].dropna()
        ends = (f"{number(values[site])} in {site}" for site in (values.idxmin(), values.idxmax()))
        yield (
            f"{LABELS[name]} runs from {' to '.join(ends)}."
            if len(values) > 1
            else f"{LABELS[name]} is {number(values.iloc[0])}."
        )
    if (known := table["F_IS"].notna()).any():
        n_above = int((table["F_IS_low"] > 0).sum())
        yield (
            f"The median F_IS is {table['F_IS'].median():.3f}. Its interval lies above 0 in {n_above:,} of "
            f"{count(int(known.sum()), 'population')}."
        )


def describe_structure(found: ExplorationResult) -> Iterator[str]:
    """Sentences on F_ST and the principal components."""
    upper = np.triu_indices(len(found.fst), 1)
    fst, km = (pd.Series(x.to_numpy()[upper]) for x in (found.fst, found.distances))
    if fst.notna().any():
        text = (
            f"The median F_ST between populations is {number(fst.median(), 2)}, and the highest "
            f"{number(fst.max(), 2)}."
        )
        if fst.nunique() > 2 and km[fst.notna()].nunique() > 2:
            way = f" {habitat.way}" if (habitat := found._survey.distance._habitat) else ""
            text += f" Its correlation with distance{way} is {fst.corr(km):.2f}."
        yield text
    if len(shares := found.variance_explained) > 1:
        yield (
            f"The first two principal components hold {shares.iloc[0]:.1%} and {shares.iloc[1]:.1%} of the "
            "variance."
        )


def describe_samples(found: ExplorationResult) -> str:
    """How many samples, populations and loci there are."""
    sites = count(len(found.populations), "population")
    who = sites if found.individuals is None else f"{count(len(found.individuals), 'sample')} in {sites}"
    return f"There are {who}, typed at {found._survey.counts.n_loci:,} loci."


def describe_checks(found: ExplorationResult) -> Iterator[str]:
    """Sentences on the relatives, and on the samples that look wrong."""
    n = found.relatives["relation"].value_counts()
    pairs = [f"{count(n[key], 'pair')} of {words}" for key, words in _RELATIONS.items() if key in n]
    limits = [note.text for note in found.notes if TOO_FEW in note.text]
    if pairs:
        yield f"They include {in_a_list(pairs)}."
    elif found.individuals is not None and not limits:
        yield "No duplicates or relatives were found."
    elif found.individuals is not None:
        yield "No duplicates or relatives could be shown."
    yield from limits
    noun, n_wrong = "site" if found.individuals is None else "sample", int((units(found)["flag"] != "").sum())
    yield f"{count(n_wrong, noun) if n_wrong else f'No {noun}'} look{'s' * (n_wrong < 2)} wrong."


def summary_lines(found: ExplorationResult) -> list[str]:
    """The closing summary."""
    lines = describe_samples(found), *describe_checks(found), *_diversity(found), *describe_structure(found)
    return [*doubts((*found._survey.notes, *found.notes)), *lines]


def methods_paragraph(found: ExplorationResult) -> str:
    """Describe what was computed, citing `REFERENCES`."""
    text = (
        f"We described {found._survey.counts.n_loci:,} loci in "
        f"{count(len(found.populations), 'population')} with terrakin "
        f"{found.provenance['versions']['terrakin']}. Expected heterozygosity was the unbiased estimate of "
        "Nei and Chesser (1983), averaged over loci, and F_IS was one less the ratio of observed to "
        "expected heterozygosity. Allelic richness and private allelic richness were rarefied to "
        f"{found.rarefied_to:,} alleles (Kalinowski 2004). Their 95% intervals came from a jackknife over "
        "blocks of the genome. Pairwise F_ST was Hudson's, as a ratio of sums (Bhatia et al. 2013). "
        "Principal components were those of the standardised genotypes' covariance, taken for each pair "
        "over the loci called in both."
    )
    if found.individuals is None:
        return text
    return text + (
        " We estimated kinship by KING-robust (Manichaikul et al. 2010), and listed pairs above 0.354 as "
        "duplicates, above 0.177 as first-degree and above 0.088 as second-degree relatives, where an "
        "exact test also rejected their being unrelated at a family-wise level of 5%."
    )
