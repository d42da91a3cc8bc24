"""The text files that list the samples and variants of a PLINK fileset."""

import itertools
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from terrakin.errors import InputError
from terrakin.genotypes.loci import LocusTable, variant_table
from terrakin.text.decoding import open_text, repair, stream_lines

_PIECE = 16_000
_FAULTS = (KeyError, ValueError)
# The columns of a file with no header line, by their number.
_LAYOUTS = {
    3: ("CHROM", "ID", "POS"),
    4: ("CHROM", "ID", "CM", "POS"),
    5: ("CHROM", "ID", "POS", "ALT", "REF"),
    6: ("CHROM", "ID", "CM", "POS", "ALT", "REF"),
}


def read_individuals(path: Path) -> tuple[list[str], list[str] | None]:
    """Return the individual and family IDs of a .fam, .ped or .psam. A .psam may have no families."""
    columns, least = ["FID", "IID"], 5
    ids, families = [], []
    for number, line in stream_lines(path):
        if line.startswith(("#FID", "#IID")):
            columns = line[1:].split()
            least = min(len(columns), 2)
        elif not line.startswith("#"):
            cells = line.split(None, 6)
            if len(cells) < least or "IID" not in columns[:2]:
                raise InputError(
                    f"{path}, line {number:,}: expected a family ID, an individual ID and the other columns "
                    "that PLINK writes, separated by spaces."
                )
            if path.suffix.lower() == ".fam" and len(cells) > 6 and len(line.split("\t")) == 6:
                cells = line.split("\t")  # IDs with spaces in them
            families.append(cells[0])
            ids.append(cells[columns.index("IID")])
    if not ids:
        raise InputError(f"{path} lists no samples.")
    return ids, families if columns[0] == "FID" else None


def count_variants(path: Path) -> int:
    """Count the variants of a .bim, .pvar or .map."""
    count = 0
    with open_text(path) as text:
        while piece := text.read(_PIECE) + text.readline():
            lines = piece.split("\n")
            if piece.isascii() and not any(mark in piece for mark in "#\x1a"):
                count += sum(map(bool, map(str.strip, lines)))
            else:
                count += sum(bool(line) and not line.startswith("#") for line in map(repair, lines))
    if not count:
        raise InputError(f"{path} lists no variants.")
    return count


def _batches(path: Path, length: int) -> Iterator[tuple[int, list[str]]]:
    with open_text(path) as text:
        yield from zip(itertools.count(1, length), iter(lambda: list(islice(text, length)), []), strict=False)


def read_variants(path: Path, length: int, *, with_alleles: bool = True) -> Iterator[LocusTable]:
    """Yield the loci of a .bim, .pvar or .map, up to `length` at a time."""
    columns = tuple[str, ...]()
    for first, raw in _batches(path, length):
        lines, whole = list(map(str.strip, raw)), "".join(raw)
        if "#" in whole or "\x1a" in whole or not (whole.isascii() and all(lines)):
            lines = list(map(repair, raw))
            columns = next((tuple(x[1:].split()) for x in lines if x.startswith("#CHROM")), columns)
            lines = ["" if line.startswith("#") else line for line in lines]
        if not (records := list(filter(None, lines))):
            continue
        if not columns and ((width := len(records[0].split())) > 4) == with_alleles:
            columns = _LAYOUTS.get(width, ())
        try:
            yield _table(records, columns, with_alleles)
        except _FAULTS:
            for number, line in enumerate(lines, first):
                try:
                    if line:
                        _table([line], columns, with_alleles)
                except _FAULTS:
                    raise InputError(
                        f"{path}, line {number:,}: '{line[:60]}' is not a variant as PLINK writes one. The "
                        "file is truncated or damaged. Copy or make it again."
                    ) from None
            raise


def _table(lines: list[str], columns: tuple[str, ...], with_alleles: bool) -> LocusTable:
    width = len(columns)
    if "INFO" in columns:  # which may hold spaces
        lines = [" ".join(line.split()[:width]) for line in lines]
    # A mark after each line shows a short one even where a long one makes up for it.
    cells = " \0 ".join([*lines, ""]).split()
    if cells[width :: width + 1] != ["\0"] * len(lines):
        raise ValueError
    column = {name: cells[i :: width + 1] for i, name in enumerate(columns)}
    positions = np.array(list(map(float, column["POS"])))  # R writes 100000 as 1e+05
    if not (np.abs(positions) < 2**62).all():
        raise ValueError
    # A negative position is PLINK's mark for a variant to leave out.
    more: dict[str, Any] = {"passed": positions >= 0}
    if "FILTER" in column:
        more["passed"] &= np.isin(column["FILTER"], (".", "PASS"))
    if "QUAL" in column:
        more["quality"] = [np.nan if text == "." else float(text) for text in column["QUAL"]]
    alleles = (column["REF"], column["ALT"]) if with_alleles else (["."] * len(lines),) * 2
    return variant_table(column["CHROM"], positions, column["ID"], *alleles, **more)
