"""`--candidates`: loci that may be under selection, and so stay out of the neutral fit."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from terrakin.errors import InputError
from terrakin.genotypes.loci import LocusTable
from terrakin.text.table import clean, read_table

_NAMES = re.compile(r"(locus|loci|snp|marker|variant|id|name|candidate)s?([ _.]?(id|name))?", re.IGNORECASE)
_CHROMOSOME, _POSITION = (
    re.compile("#?(chr(om(osome)?)?|scaffold|contig)", re.I),
    re.compile("pos(ition)?|bp", re.I),
)


def _listed(path: Path) -> list[str]:
    """A name on each line, a column of names, or columns of chromosomes and positions."""
    rows = [
        row
        for row in read_table(path, keep_titles=True).rows
        if _CHROMOSOME.fullmatch(row[0]) or row[0][:1] != "#"
    ]
    for i, header in enumerate(rows[:5]):
        name, chromosome, position = (
            next((j for j, cell in enumerate(header) if kind.fullmatch(cell)), None)
            for kind in (_NAMES, _CHROMOSOME, _POSITION)
        )
        # R's write.table leaves the row names without a heading.
        body = [row[-len(header) :] + [""] * len(header) for row in rows[i + 1 :]]
        if name is not None:
            return [row[name] for row in body]
        if chromosome is not None and position is not None:
            return [f"{row[chromosome]}:{row[position]}" for row in body]
        if [cell for cell in header if cell] == ["x"]:  # as R writes a vector
            return [row[-1] for row in rows[i + 1 :]]
    if all(len(row) == 2 and row[1].isdecimal() for row in rows):
        return [":".join(row) for row in rows]
    if len(rows) > 1 and max(map(len, rows)) > 1:
        raise InputError(
            f"--candidates: {path} has several columns and no heading such as locus. Add one, or keep a "
            "single name on each line."
        )
    return [cell for row in rows for cell in row]


def read_candidates(given: Any) -> tuple[str, ...]:
    """The names in a file, or those that were given."""
    if isinstance(given, str | os.PathLike):
        if not (names := tuple(dict.fromkeys(filter(None, _listed(Path(given)))))):
            raise InputError(f"--candidates: {given} names no loci.")
        return names
    listed: Iterable[Any] = () if given is None else given
    return tuple(dict.fromkeys(clean(str(name)) for name in listed))


def names_among(loci: LocusTable, candidates: frozenset[str], *, of_alleles: bool) -> NDArray[np.object_]:
    """(M,) the candidate that each locus is, by its name or as "chromosome:position"; None for the others."""
    names = [name and name.rpartition(".")[0] for name in loci.name] if of_alleles else loci.name
    places = map("{}:{}".format, loci.chromosome, loci.position.tolist())
    pairs = zip(names, places, strict=True)
    return np.array([a if a in candidates else b if b in candidates else None for a, b in pairs], object)
