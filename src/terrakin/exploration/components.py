"""Principal components of the samples, and warnings of what follows the laboratory's work."""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.linalg import eigh
from scipy.special import fdtrc

from terrakin.model.covariance import Array
from terrakin.runtime.notes import Note, warn
from terrakin.text.names import squash
from terrakin.text.numbers import is_missing

N_COMPONENTS = 10
_N_WATCHED = 4
# A warning needs more than `_LARGE_SHARE` of an axis's variance explained, with a p-value below `_LEVEL`.
_LARGE_SHARE, _LEVEL = 0.3, 0.001
_BATCH = re.compile(
    r"(seq(uencing)?|dna|extraction|library|lib|pcr|genotyping|dart)?"
    r"(batch|plate|lane|run|flowcell|library|lib|lab|laboratory|platform|chip|kit|extraction|service|sequencer)"
    r"(id|no|number|name|code|date)?\d?"
)


def relationships(products: Array, n_loci: NDArray[np.int32]) -> Array:
    """(N, N) the mean product of standardised genotypes over the loci that each pair shares.

    PLINK 2 does the same. Missing calls that were put at the mean instead would draw their samples together,
    and make an axis.
    """
    return products / np.maximum(n_loci, 1)


def principal_components(matrix: Array, is_sound: NDArray[np.bool_]) -> tuple[pd.DataFrame, pd.Series]:
    """The (N, 10) scores, NaN beyond the last axis, and each axis's share of the variance.

    The sound samples make the axes. The others, whose noise could make one of its own, are projected on them.
    """
    columns = matrix[:, is_sound]
    means = columns[is_sound].mean(axis=0)
    columns = columns - columns.mean(axis=1, keepdims=True) - means + means.mean()
    size, among = int(is_sound.sum()), columns[is_sound]
    total = np.trace(among)
    values, vectors = eigh(among, subset_by_index=(max(size - N_COMPONENTS, 0), size - 1), overwrite_a=True)
    kept = np.flatnonzero(values > 1e-9 * max(total, 1e-300))[::-1]
    values, vectors = values[kept], vectors[:, kept]
    vectors *= np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(kept))])
    names = [f"PC{i + 1}" for i in range(N_COMPONENTS)]
    scores = pd.DataFrame(columns @ vectors / np.sqrt(values), columns=names[: len(kept)])
    shares = pd.Series(values / total, names[: len(kept)], name="variance_explained")
    return scores.reindex(columns=names), shares


def _is_followed(share: float, n_parameters: int, n: int) -> bool:
    """Tell whether a regression explains much of an axis, and more than chance would."""
    if not (0 < n_parameters < n - 1 and share > 0):
        return False
    ratio = share / n_parameters / (max(1 - share, 1e-12) / (n - n_parameters - 1))
    adjusted = 1 - (1 - share) * (n - 1) / (n - n_parameters - 1)
    return bool(adjusted > _LARGE_SHARE and fdtrc(n_parameters, n - n_parameters - 1, ratio) < _LEVEL)


def _by_batch(scores: pd.Series, labels: pd.Series) -> float | None:
    """The share of an axis's variance that lies between batches, if that is large."""
    labels = labels[~labels.map(is_missing).astype(bool)]
    scores = scores[labels.index]
    share = scores.groupby(labels).transform("mean").var() / scores.var() if scores.nunique() > 1 else 0.0
    return share if _is_followed(share, labels.nunique() - 1, len(labels)) else None


def warn_of_artefacts(scores: pd.DataFrame, missing: pd.Series, cells: pd.DataFrame) -> list[Note]:
    """Name the first axes that follow the share of missing calls, or a column such as "plate"."""
    axes, notes = scores.iloc[:, :_N_WATCHED].dropna(axis=1), []
    if missing.std() > 0.005:
        correlations = axes.corrwith(missing)
        if followed := [
            f"{name} (r = {r:.2f})" for name, r in correlations.items() if _is_followed(r * r, 1, len(axes))
        ]:
            notes.append(
                warn(
                    f"The share of missing calls goes with {' and '.join(followed)}. That may be poor DNA, "
                    "or a distant lineage whose loci drop out. See whether the axis stays with "
                    "--max-locus-missing 0.1."
                )
            )
    for column in (name for name in cells if _BATCH.fullmatch(squash(name))):
        shares = {name: _by_batch(axis, cells[column]) for name, axis in axes.items()}
        if followed := [f"{share:.0%} of {name}" for name, share in shares.items() if share]:
            notes.append(
                warn(
                    f"The sheet's column '{column}' accounts for {' and '.join(followed)}. Unless each "
                    "batch held other sites, that is an artefact of the laboratory. Compare samples of one "
                    "site across batches."
                )
            )
    return notes


def warn_of_dropout(heterozygosity: pd.Series, missing: pd.Series) -> list[Note]:
    """Warn if gappier samples are less heterozygous: too few reads lose an allele before they lose a call."""
    if not (missing.std() > 0.02 and heterozygosity.std() > 0):
        return []
    r = heterozygosity.corr(missing)
    text = (
        f"Samples that lack more calls are less heterozygous (r = {r:.2f}), as when too few reads hide an "
        "allele. That raises F_IS, F_ST and F_k, and lowers kinship. Try --max-sample-missing or, for a "
        "VCF, --min-depth."
    )
    return [warn(text)] if r < 0 and _is_followed(r * r, 1, int(heterozygosity.count())) else []
