"""What a first look found, in words."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from terrakin.genotypes.relatives import TOO_FEW
from terrakin.presentation.sentences import in_a_list, samples_and_sites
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
    "duplicate": "duplicates or clones",
    "first": "first-degree relatives",
    "second": "second-degree relatives",
}
_FAULTS = {
    "duplicate": "duplicated",
    "poorly called": "with many missing calls",
    "contaminated": "possibly contaminated or hybrid",
    "misplaced": "possibly mislabelled or migrant",
}
_CLEAR_CORRELATION = 0.3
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


def pairwise(matrix: pd.DataFrame) -> pd.Series:
    """The value of each pair."""
    return pd.Series(matrix.to_numpy()[np.triu_indices(len(matrix), 1)])


def describe_differences(found: ExplorationResult) -> Iterator[str]:
    """A sentence on F_ST, if any pair has one."""
    if (fst := pairwise(found.fst)).notna().any():
        yield (
            f"The median F_ST between sites is {number(fst.median(), 2)}, and the highest is "
            f"{number(fst.max(), 2)}."
        )


def _correlations(fst: np.ndarray, km: np.ndarray) -> np.ndarray:
    """(K + 1,) the correlation over pairs without each site in turn, and last with all."""
    known = np.isfinite(fst + km) & ~np.eye(len(fst), dtype=bool)
    x, y = (np.where(known, each - each[known].mean(), 0) for each in (fst, km))
    by_site = ((a * b).sum(axis=1) for a, b in ((known, known), (x, 1), (y, 1), (x, x), (y, y), (x, y)))
    n, sum_x, sum_y, xx, yy, xy = (each.sum() / 2 - np.r_[each, 0] for each in by_site)
    with np.errstate(invalid="ignore", divide="ignore"):
        return (n * xy - sum_x * sum_y) / np.sqrt((n * xx - sum_x**2) * (n * yy - sum_y**2))


def describe_correlation(found: ExplorationResult, *, only_if_misleading: bool = False) -> Iterator[str]:
    """A sentence on how F_ST follows distance, which says so if one site makes most of that."""
    fst, km = pairwise(found.fst), pairwise(found.distances)
    if fst[km.notna()].nunique() <= 2 or km[fst.notna()].nunique() <= 2:
        return
    *without, whole = _correlations(found.fst.to_numpy(float), found.distances.to_numpy(float))
    way = f" {habitat.way}" if (habitat := found._survey.distance._habitat) else ""
    text = f"The correlation of F_ST with distance{way} is {whole:.2f}"
    k = int(np.argmin(np.nan_to_num(without, nan=1)))
    if len(without) > 4 and whole > _CLEAR_CORRELATION and without[k] < whole / 2:
        is_far = found.distances.mean().idxmax() == (name := found.fst.index[k])
        yield (
            f"{text}, but one {'far ' * is_far}site, {name}, carries that. Without it, it is "
            f"{without[k]:.2f}."
        )
    elif not only_if_misleading:
        yield f"{text}."


def _structure(found: ExplorationResult) -> Iterator[str]:
    if text := " ".join((*describe_differences(found), *describe_correlation(found))):
        yield text
    if len(shares := found.variance_explained) > 1:
        yield (
            f"The first two principal components hold {shares.iloc[0]:.1%} and {shares.iloc[1]:.1%} of the "
            "variance."
        )


def describe_samples(found: ExplorationResult) -> str:
    """How many samples, populations and loci there are."""
    return f"There are {samples_and_sites(found._survey)}, typed at {found._survey.counts.n_loci:,} loci."


def describe_checks(found: ExplorationResult) -> Iterator[str]:
    """Sentences on the relatives, and on the samples that look wrong."""
    n = found.relatives["relation"].value_counts()
    pairs = [f"{count(n[key], 'pair')} of {words}" for key, words in _RELATIONS.items() if key in n]
    limits = [note.text for note in found.notes if TOO_FEW in note.text]
    yield from limits
    if pairs:
        yield f"{'Only the clearest pairs could be shown:' if limits else 'They include'} {in_a_list(pairs)}."
    elif found.individuals is not None:
        yield f"No duplicates or relatives {'could be shown' if limits else 'were found'}."
    noun, flags = "site" if found.individuals is None else "sample", units(found)["flag"]
    if not (n_wrong := int((flags != "").sum())):
        yield f"No {noun} looks wrong."
        return
    kinds = {words: flags.str.contains(f"(?:^|; ){start}").sum() for start, words in _FAULTS.items()}
    listed = in_a_list([f"{n:,} {words}" for words, n in kinds.items() if n])
    verbs = "look wrong, but were" if n_wrong > 1 else "looks wrong, but was"
    yield f"{count(n_wrong, noun)} {verbs} kept: {listed}."
    if sum(kinds.values()) > n_wrong:
        yield "Some have more than one fault."


def summary_lines(found: ExplorationResult) -> list[str]:
    """The closing summary."""
    lines = describe_samples(found), *describe_checks(found), *_diversity(found), *_structure(found)
    return [*doubts((*found._survey.notes, *found.notes)), *lines]


def methods_paragraph(found: ExplorationResult) -> str:
    """Describe what was computed, citing `REFERENCES`."""
    text = (
        f"We described {found._survey.counts.n_loci:,} loci in "
        f"{count(len(found.populations), 'population')} with terrakin "
        f"{found.provenance['versions']['terrakin']}. Expected heterozygosity was the unbiased estimate of "
        "Nei and Chesser (1983), averaged over loci, and F_IS was one minus the ratio of observed to "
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
