"""Genotypes that are held in memory, because their file has a line for each sample or is one object."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray

from terrakin.errors import InputError
from terrakin.genotypes.formats.common.codes import FIRST_NAMED, fill_code, fill_code_among
from terrakin.genotypes.formats.common.file_reader import OneFileReader
from terrakin.genotypes.loci import LocusTable
from terrakin.genotypes.reader import Chunk, chunk_length
from terrakin.runtime.notes import implausible, warn

_BASES, _MOST_ALLOZYMES, _FEWEST_TOTALS = 4, 25, 20


class LoadedReader(OneFileReader):
    """A reader that parses its file at once, and hands the result to one of the `keep` methods."""

    chromosomes: Sequence[str] | None = None
    positions: NDArray[np.int64] | None = None
    is_snp: NDArray[np.bool_] | None = None
    _sizes: NDArray[Any] | None

    def keep_counts(
        self, names: Sequence[str] | None, counted: NDArray[Any], called: NDArray[Any] | None
    ) -> None:
        """Keep (L, N) copies of one allele, and the alleles called."""
        self._names = names or [f"locus_{i + 1}" for i in range(len(counted))]
        self._counted, self._sizes, self.n_loci = counted, called, len(counted)

    def keep_dosages(
        self, names: Sequence[str] | None, dosages: Sequence[Any] | NDArray[Any], ploidy: Any
    ) -> None:
        """Keep (N, L) copies of one allele, negative where missing. `ploidy` is one number or N."""
        if not len(dosages) or not len(dosages[0]):
            raise InputError(f"{self.paths[0]} holds no genotypes. It may be truncated.")
        self._ploidy = np.asarray(ploidy, np.uint8)
        self.keep_counts(names, np.asarray(dosages, np.int8).T, None)

    def keep_alleles(self, names: Sequence[str] | None, alleles: NDArray[Any]) -> None:
        """Keep (N, L, ploidy) allele codes, negative where missing. Of a SNP, the higher is counted."""
        if not alleles.size:
            raise InputError(f"{self.paths[0]} holds no genotypes. It may be truncated.")
        alleles = self._without_fill_codes(alleles)
        known = alleles >= 0
        first = (alleles * known.all(axis=2, keepdims=True))[:200, :200]
        if (
            alleles.shape[2] == 2
            and _BASES < first.max() < FIRST_NAMED
            and have_constant_totals(first.reshape(len(first), -1), [2] * first.shape[1])
        ):
            self.notes.append(
                implausible(
                    f"In {self.name}, the two alleles of each genotype add up to the same number. They are "
                    "probably counts of alleles in populations. Give those as a table with a heading such "
                    "as locus.allele for each column, or with --format baypass."
                )
            )
        highest = alleles.max(axis=(0, 2))[:, None]
        lowest = np.where(known, alleles, highest).min(axis=(0, 2))[:, None]
        many = ((alleles > lowest) & (alleles < highest)).any(axis=(0, 2))
        called = known.sum(axis=2, dtype=np.uint8).T
        bases = np.count_nonzero(np.bincount(alleles[:, :1000][known[:, :1000]])) <= _BASES
        varying, spans = (highest > lowest)[:, 0], (highest - lowest)[:, 0]
        # Alleles that are numbered from the same start at every locus, with no gaps, are not bases.
        is_numbered = (lowest[:, 0] == lowest[varying].min(initial=highest.max())) & (many | (spans == 1))
        if not _are_multiallelic(many, varying, is_numbered, few_codes=bool(bases)):
            counted = ((alleles == highest) & (highest > lowest)).sum(axis=2, dtype=np.uint8).T
            self.keep_counts(names, counted, called)
            self.is_snp = ~many
            return
        codes = [np.unique(alleles[:, i][known[:, i]]).tolist() or [0] for i in range(len(called))]
        copies = [(alleles[:, i] == c).sum(axis=1, dtype=np.uint8) for i, cs in enumerate(codes) for c in cs]
        self._keep_columns(names, [list(map(self.allele_name, c)) for c in codes], np.array(copies), called)

    def keep_copies(self, names: Sequence[str], alleles: list[list[str]], copies: NDArray[Any]) -> None:
        """Keep (N, A) copies of every allele of every locus in turn, 0 where missing."""
        alleles, copies = self._without_fill_alleles(alleles, copies)
        lengths = np.array([len(of_locus) for of_locus in alleles])
        starts = np.cumsum(lengths) - lengths
        called = np.add.reduceat(copies, starts, axis=1, dtype=copies.dtype).T
        many = np.add.reduceat(copies.any(axis=0), starts, dtype=int) > 2
        bases = len({allele for of_locus in alleles for allele in of_locus}) <= _BASES
        is_numbered = np.array(
            [
                sorted(a.lstrip("0") for a in x) in (list("1234"[: len(x)]), list("ABCD"[: len(x)]))
                for x in alleles
            ]
        )
        if _are_multiallelic(many, lengths > 1, is_numbered, few_codes=bases):
            self._keep_columns(names, alleles, copies.T, called)
            return
        # The last allele that occurs is counted.
        present = np.where(copies.any(axis=0), np.arange(copies.shape[1]), 0)
        last = np.maximum(np.maximum.reduceat(present, starts), starts)
        self.keep_counts(names, copies.T[last], called)
        self.is_snp = ~many

    def _given_codes(self) -> list[int]:
        return [int(code) for code in self.options.missing_codes if code.isdecimal()]

    def _warn_of_fill(self, code: object) -> None:
        self.notes.append(
            warn(
                f"In {self.name}, {code} looks like a code for no call and was read as one. Confirm that "
                f"with --missing-code {code}. If it is a real allele, name your own code instead, such as "
                "--missing-code NA."
            )
        )

    def _without_fill_codes(self, alleles: NDArray[Any]) -> NDArray[Any]:
        codes = self._given_codes()
        present = np.flatnonzero(np.bincount(alleles[:, :2000][alleles[:, :2000] >= 0])).tolist()
        if not self.options.missing_codes and (code := fill_code_among(alleles, present)):
            self._warn_of_fill(code)
            codes = [code]
        return np.where(np.isin(alleles, codes), -1, alleles) if codes else alleles

    def _without_fill_alleles(
        self, alleles: list[list[str]], copies: NDArray[Any]
    ) -> tuple[list[list[str]], NDArray[Any]]:
        """Drop the codes for no call. adegenet makes an allele of any that it was not told of."""
        names = [name for of_locus in alleles for name in of_locus]
        numbers = {int(name) for name in names if name.isdecimal() and len(name) < 9}
        codes = self._given_codes()
        if not self.options.missing_codes:
            is_far = min(numbers - {0}, default=0) > 2 * _BASES
            codes = [
                code
                for code in (fill_code(numbers), 0 if is_far and 0 in numbers else None)
                if code is not None
            ]
            codes += [-9] * ("-9" in names)
            for code in codes:
                self._warn_of_fill(code)
        fills = {
            name
            for name in set(names)
            if name in self.options.missing_codes or (name.lstrip("-").isdecimal() and int(name) in codes)
        }
        if not fills:
            return alleles, copies
        is_fill = np.isin(names, list(fills))
        # A locus that has nothing else keeps one empty column.
        kept = [[i for i, name in enumerate(x) if name not in fills] or [0] for x in alleles]
        starts = np.cumsum([0, *map(len, alleles)])
        columns = [start + i for start, own in zip(starts, kept, strict=False) for i in own]
        remaining = [[x[i] for i in own] for x, own in zip(alleles, kept, strict=True)]
        return remaining, (copies * ~is_fill)[:, columns]

    def allele_name(self, code: int) -> str:
        """Spell an allele's code as the file does."""
        return str(code)

    def chunks(self, met: Counter[str]) -> Iterator[Chunk]:
        length = chunk_length(len(self.sample_ids))
        columns = {"chromosome": self.chromosomes, "position": self.positions, "is_snp": self.is_snp}
        for start in range(0, len(self._counted), length):
            span = slice(start, start + length)
            loci = LocusTable.of(
                self._names[span], **{k: v[span] for k, v in columns.items() if v is not None}
            )
            counted = np.ascontiguousarray(self._counted[span])
            if self._sizes is None:
                yield Chunk(loci, np.maximum(counted, 0).view(np.uint8), (counted >= 0) * self._ploidy)
            else:
                yield Chunk(loci, counted, np.ascontiguousarray(self._sizes[span]))

    def _keep_columns(
        self,
        names: Sequence[str] | None,
        alleles: list[list[str]],
        copies: NDArray[Any],
        called: NDArray[Any],
    ) -> None:
        names = names or [f"locus_{i + 1}" for i in range(len(alleles))]
        labels = [f"{name}.{a}" for name, of_locus in zip(names, alleles, strict=True) for a in of_locus]
        self.keep_counts(labels, copies, np.repeat(called, [len(of_locus) for of_locus in alleles], axis=0))
        self.multiallelic = True


def complete_loci(
    labels: Sequence[str], parts: NDArray[Any], wholes: Any, tolerance: float = 0
) -> tuple[list[str], list[list[str]]] | None:
    """Return the loci and their alleles, if a table has a column for every allele.

    Such columns are named as in "fca8.117", by adegenet and by us, and at each locus their (N, A) `parts`
    add up to the `wholes`, or to 0 where there is no call.
    """
    found = [match for label in labels if (match := re.fullmatch(r"(.+)\.([^.]+)", label))]
    loci = [(name, [match[2] for match in run]) for name, run in groupby(found, lambda match: match[1])]
    if len(found) < len(labels) or len(loci) > 0.75 * len(labels):
        return None
    starts = np.cumsum([0, *(len(alleles) for _, alleles in loci[:-1])])
    totals = np.add.reduceat(parts, starts, axis=1, dtype=float)
    complete = (totals == 0) | (np.abs(totals - np.broadcast_to(wholes, parts.shape)[:, starts]) <= tolerance)
    return ([name for name, _ in loci], [a for _, a in loci]) if complete.mean() >= 0.95 else None


def have_constant_totals(values: NDArray[Any], lengths: Sequence[int]) -> bool:
    """Tell whether (N, A) numbers add up to about the same at each locus of a row, as counts of alleles do.

    Each locus has so many columns in turn. The totals of alleles' sizes, or of dosages, vary at least as much
    as the numbers themselves.
    """
    starts = np.cumsum([0, *lengths[:-1]])
    totals = np.add.reduceat(values, starts, axis=1, dtype=float)
    known, places = totals > 0, np.arange(values.shape[1]) - np.repeat(starts, lengths)
    is_counted = np.repeat(known, lengths, axis=1)

    def spread(numbers: NDArray[Any], used: NDArray[np.bool_]) -> float:
        means = (numbers * used).sum(axis=1, keepdims=True) / np.maximum(used.sum(axis=1, keepdims=True), 1)
        return float((((numbers - means) * used) ** 2).sum())

    of_numbers = sum(spread(values[:, places == k], is_counted[:, places == k]) for k in range(max(lengths)))
    # Counts differ between loci by much of their size, and the lengths of alleles by little.
    is_varied = of_numbers > 0.01 * (values[is_counted].astype(float) ** 2).sum()
    is_testable = (known.sum(axis=1) - 1).clip(0).sum() >= _FEWEST_TOTALS
    return bool(is_testable and is_varied and spread(totals, known) < 0.3 * of_numbers)


def _are_multiallelic(
    many: NDArray[np.bool_], varying: NDArray[np.bool_], is_numbered: NDArray[np.bool_], *, few_codes: bool
) -> bool:
    """Tell microsatellites, allozymes and haplotypes from SNPs of which a few have a third base.

    One locus with `many` alleles (over two) is enough, unless the file has at most four codes. It then holds
    SNPs, whose sites with a third base are dropped as from a VCF, unless most loci have many alleles or it is
    a panel of allozymes, whose alleles are numbered from the same start at each locus.
    """
    if not few_codes:
        return bool(many.any())
    is_panel = varying.sum() <= _MOST_ALLOZYMES or many.sum() >= 0.1 * varying.sum()
    are_allozymes = is_panel and is_numbered[varying].sum() >= 0.8 * varying.sum()
    return bool(many.sum() > (0 if are_allozymes else varying.sum() / 2))
