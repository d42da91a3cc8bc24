"""Working out what a STRUCTURE file leaves to its parameter file: its extra columns and missing code."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

MOST_EXTRA_COLUMNS = 10
_HIGHEST_BASE = 4  # SNPs are coded 0 to 3, or 1 to 4
_LOCI_COMPARED = 500


class Doubt(Exception):
    """A column, counted from 0 after the IDs and any text, could be a label or a locus."""


def count_labels(values: NDArray[Any]) -> tuple[int, str]:
    """Count the leading columns of numbers that are labels, not alleles, and give the evidence.

    Parameters
    ----------
    values : ndarray of shape (samples, columns, rows to a sample)
        Negative where missing. With one row to a sample, two columns make a locus.
    """
    width, one_row = values.shape[1], values.shape[2] == 1
    loci = values[:, min(MOST_EXTRA_COLUMNS, max(width // 2, min(2, width - 1))) :][:, :_LOCI_COMPARED]
    n, evidence = 0, []
    if one_row and width % 2:
        n, evidence = 1, ["the alleles pair up only without the first"]
    while n < min(MOST_EXTRA_COLUMNS, width - 1 - one_row):
        reason = _pair_evidence(values[:, n : n + 2, 0], loci) if one_row else _evidence(values[:, n], loci)
        if reason is None:
            raise Doubt(n)
        if not reason:
            break
        n += 2 if one_row else 1
        evidence.append(reason)
    return n, "; ".join(dict.fromkeys(evidence))


def ends_in_a_locus(labels: NDArray[Any], loci: NDArray[Any]) -> bool:
    """Tell whether the last of the columns that a header leaves unnamed are plainly a locus."""
    if labels.shape[2] > 1:
        return bool((labels != labels[:, :, :1]).any())
    pair = labels[:, -2:, 0]
    return pair.shape[1] == 2 and bool(np.ptp(pair)) and _pair_evidence(pair, loci[:, :_LOCI_COMPARED]) == ""


def zero_is_missing(alleles: NDArray[Any]) -> bool:
    """Tell whether 0 marks no call, as from Stacks and PLINK, or a base, as from ipyrad.

    Parameters
    ----------
    alleles : ndarray of shape (samples, loci, ploidy)
    """
    zero = alleles == 0
    if alleles.max() < _HIGHEST_BASE:
        # Were 0 a base, these SNPs would have three alleles.
        n_others = sum((alleles == code).any(axis=(0, 2)).astype(int) for code in range(1, _HIGHEST_BASE))
        return bool(np.mean(np.asarray(n_others)[zero.any(axis=(0, 2))] > 1) > 0.5)
    heterozygous = zero.any(axis=2) & (alleles > 0).any(axis=2)
    numbered_from_zero = (alleles < 0).any() and (alleles == 1).any()
    return not (numbered_from_zero and heterozygous.sum() > 0.1 * zero.any(axis=2).sum())


def _evidence(column: NDArray[Any], loci: NDArray[Any]) -> str | None:
    """Say why a column with a row for each copy is a label. Return "" for a locus, and None in doubt."""
    first = column[:, 0]
    if (column != first[:, None]).any():
        return ""
    codes = np.unique(first)
    if len(codes) == 1:
        return "one has a single value" if 0 <= codes[0] <= 1 else ""
    if reason := _unlike_alleles(first, loci):
        return reason
    if codes[0] < 0:
        return ""
    varying = loci.max(axis=(0, 2)) > np.where(loci < 0, loci.max(), loci).min(axis=(0, 2))
    heterozygous = (loci != loci[:, :, :1]).any(axis=(0, 2))
    if len(codes) > 2 and varying.any() and heterozygous[varying].mean() > 0.75:
        return "one has several values but no heterozygote"
    return None


def _pair_evidence(pair: NDArray[Any], loci: NDArray[Any]) -> str | None:
    """Do the same for two columns that could be the two copies of a locus."""
    first, second = pair.T
    if (pair < 0).all(axis=1).any():
        return ""
    if reason := _unlike_alleles(first, loci) or _unlike_alleles(second, loci):
        return reason
    if np.ptp(first) == np.ptp(second) == 0:
        return "two have a single value" if first[0] != second[0] else ""
    # A population and a flag of 0 or 1, or else a SNP that happens to look like them.
    flagged = first.min() >= 1 and np.isin(second, (0, 1)).all()
    return None if flagged or not np.intersect1d(first, second).size else ""


def _unlike_alleles(column: NDArray[Any], loci: NDArray[Any]) -> str:
    codes, alleles = np.unique(column[column >= 0]), loci[loci > 0]
    if len(codes) < 2 or not len(alleles):
        return ""
    if alleles.max() <= _HIGHEST_BASE < codes[-1]:
        return "one has values that no SNP has"
    if codes[-1] <= 2 * len(codes) and 2 * codes[-1] < alleles.min() > _HIGHEST_BASE:
        return "one holds small numbers, far below all allele sizes"
    grouped = column.min() >= 0 and _is_grouped(column)
    if grouped and not any(map(_is_grouped, loci[:, :, 0].T)):
        return "one sorts the samples into runs, as no locus does"
    return ""


def _is_grouped(column: NDArray[Any]) -> bool:
    """Tell whether equal values all stand together, in runs too long to be chance."""
    lengths = np.diff(np.flatnonzero(np.diff(column, prepend=column[0] - 1, append=column[-1] - 1)))
    return bool(len(lengths) == len(np.unique(column)) and len(column) - lengths.max() >= 3 <= lengths.max())
