"""The codes that files give to alleles and dosages, and those among them that mean no call."""

import re
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from terrakin.errors import InputError
from terrakin.genotypes.formats.common.delimited import Decoder, Rows
from terrakin.text.names import natural_key
from terrakin.text.numbers import is_missing

HIGHEST_BASE = 4  # SNPs are coded 0 to 3, or 1 to 4
FIRST_NAMED = 10_000
"""Alleles that are not numbers get codes from here on."""
_FILL_CODES = (9, 99, 999, 9999)
_BASES = frozenset("ACGTID")


class AlleleCodes:
    """Turns alleles into numbers that keep their order, with -1 for no call, and back."""

    def __init__(self, missing_codes: Collection[str]) -> None:
        self._missing = {"N", "-9", "-1", *missing_codes}
        self._codes: dict[str, int] = {}
        self._names: dict[int, str] = {}

    def learn(self, alleles: Iterable[str]) -> None:
        """Give a code to each allele. All that occur must come in one call."""
        found = sorted({x for x in alleles if not is_missing(x) and x not in self._missing}, key=natural_key)
        named = [x for x in found if not (x.isdecimal() and int(x) < FIRST_NAMED)]
        # Bases get codes that are not consecutive, which tells them from the alleles A, B and C of an
        # allozyme.
        step = 2 if _BASES.issuperset(named) else 1
        self._codes = {x: int(x) for x in found if x not in named} | {
            x: FIRST_NAMED + step * i for i, x in enumerate(named)
        }
        self._names = {code: name for name, code in self._codes.items()}

    def __getitem__(self, allele: str) -> int:
        return self._codes.get(allele, -1)

    def name(self, code: int) -> str:
        """As the file spells it."""
        return self._names.get(code, str(code))


def zero_is_missing(alleles: NDArray[Any]) -> bool:
    """Tell whether 0 marks no call, as from Stacks and PLINK, or a base, as from ipyrad.

    Parameters
    ----------
    alleles : ndarray of shape (samples, loci, ploidy)
    """
    zero = alleles == 0
    if (highest := np.where(np.isin(alleles, _FILL_CODES), 0, alleles).max()) < HIGHEST_BASE:
        # Were 0 a base, these SNPs would have three alleles.
        n_others = sum((alleles == code).any(axis=(0, 2)).astype(int) for code in range(1, HIGHEST_BASE))
        return bool(np.mean(np.asarray(n_others)[zero.any(axis=(0, 2))] > 1) > 0.5)
    heterozygous = zero.any(axis=2) & (alleles > 0).any(axis=2)
    numbered_from_zero = highest < FIRST_NAMED and (alleles < 0).any() and (alleles == 1).any()
    return not (numbered_from_zero and heterozygous.sum() > 0.1 * zero.any(axis=2).sum())


def fill_code(codes: Collection[int]) -> int | None:
    """The highest of some codes if it is one such as 999, and lies too far above the rest to be an allele."""
    *others, highest = sorted(code for code in codes if 0 <= code < FIRST_NAMED) or [0]
    is_apart = (
        bool(others or max(codes, default=0) >= FIRST_NAMED) and max(others, default=0) <= 0.6 * highest - 1
    )
    return highest if highest in _FILL_CODES and is_apart else None


def fill_code_among(alleles: NDArray[Any], codes: Collection[int]) -> int | None:
    """As `fill_code`, or such a code amid the alleles that only ever fills whole genotypes, at many loci."""
    if (found := fill_code(codes)) or alleles.shape[2] == 1:
        return found
    known = alleles >= 0
    for code in set(_FILL_CODES[1:]).intersection(codes):
        coded = alleles == code
        is_whole = not (coded.any(axis=2) & (known & ~coded).any(axis=2)).any()
        is_outbred = (known.all(axis=2) & (alleles[..., 0] != alleles[..., -1])).mean() > 0.1
        if is_whole and is_outbred and coded.any(axis=(0, 2)).sum() >= 3:
            return code
    return None


def dosage_decoder(rows: Rows, ploidy: int | None) -> Decoder:
    """Read whole numbers up to the ploidy, with -1 for all the usual marks of no call."""
    most = ploidy or 2

    def dosage(cell: str) -> int:
        if is_missing(cell) or cell in rows.missing_codes:
            return -1
        if not re.fullmatch(r"-?[0-9]+([.,]0*)?([eE][-+]?0+)?", cell):
            raise ValueError
        value = int(re.split("[.,eE]", cell)[0])
        if 0 <= value <= most:
            return value
        if value in (-1, -9, 9):
            return -1
        raise ValueError

    return Decoder(
        rows,
        dosage,
        f"a dosage: a whole number from 0 to {most}, or NA, -1, -9 or 9 for no call. Imputed fractions "
        "cannot be used. For polyploids, give --ploidy, and for another code for no call, --missing-code. "
        "For counts by population, give --sizes.",
    )


def check_coding(decode: Decoder, name: str, ploidy: int | None) -> None:
    """Refuse to take a matrix with no 2 in it for diploids, unless the user says so."""
    if ploidy is None and 2 not in decode.values() and 1 in decode.values():
        raise InputError(
            f"{name} has no dosage of 2. For haploids give --ploidy 1, and for diploids --ploidy 2. If it is "
            "coded -1, 0, 1, add one to every call. Presence and absence of bands, as of AFLPs, cannot be "
            "used."
        )
