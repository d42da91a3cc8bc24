"""The genotypes among the objects of an R file: adegenet's, a vcfR, a pair of count matrices, or a table."""

import atexit
import itertools
import shutil
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from terrakin.errors import InputError
from terrakin.genotypes.formats.common.delimited import Preview
from terrakin.genotypes.formats.common.file_reader import ReadOptions
from terrakin.genotypes.formats.common.loaded import LoadedReader, complete_loci
from terrakin.genotypes.formats.r.adegenet import AdegenetReader, is_adegenet
from terrakin.genotypes.formats.vcf import VcfReader
from terrakin.genotypes.reader import Reader
from terrakin.runtime.notes import info
from terrakin.text.r_data import NA_INTEGER, RValue, as_frame, is_table, read_r_objects

Opener = Callable[[], Reader]
_DEEPEST = 4


def _is_vcf(item: RValue) -> bool:
    return {"fix", "gt"} <= item.attributes.keys()


def _within(name: str, item: RValue, depth: int = 0) -> Iterator[tuple[str, RValue]]:
    if is_adegenet(item) or _is_vcf(item) or is_table(item):
        yield name, item
    elif isinstance(item.value, list) and depth < _DEEPEST:
        labels = item["names"].texts()
        for i, part in enumerate(item.value):
            if isinstance(part, RValue):
                label = f"${labels[i]}" if i < len(labels) and labels[i] else f"[[{i + 1}]]"
                yield from _within(name + label, part, depth + 1)


def objects_of(path: Path) -> dict[str, RValue]:
    """The objects that could hold genotypes or a sheet, also in lists, by names such as "study$counts"."""
    found = (pair for name, item in read_r_objects(path).items() for pair in _within(name, item))
    return {name.removeprefix(f"{path.name}$"): item for name, item in found}


def _numbers(item: RValue) -> NDArray[np.float64] | None:
    """A table of whole numbers from 0 up, with NaN for NA; None for any other, or for one of distances."""
    if "dim" in item.attributes:
        parts, shape = [item], tuple(item["dim"].value)
    else:
        parts, shape = item.value or [], (-1, len(item.value or ()))
    if not parts or not all(isinstance(x.value, np.ndarray) and "levels" not in x.attributes for x in parts):
        return None
    if len({len(x.value) for x in parts}) > 1 or any(x.value.dtype.kind not in "if" for x in parts):
        return None
    values = np.concatenate([x.value for x in parts]).astype(float).reshape(shape, order="F")
    values[values == NA_INTEGER] = np.nan
    known = np.nan_to_num(values, posinf=-1)
    are_counts = values.size and ((known >= 0) & (known % 1 == 0)).all()
    return values if are_counts and not _is_symmetric(known) else None


def _is_symmetric(values: NDArray[Any]) -> bool:
    return values.shape[0] == values.shape[1] and bool(
        (values == values.T).all() and len(set(values.diagonal())) == 1 < len(np.unique(values))
    )


def _labels(item: RValue) -> list[list[str]]:
    """The labels of the rows and of the columns; none where R only numbers them."""
    if "dim" in item.attributes:
        return [x.texts() for x in item["dimnames"].value or (RValue(), RValue())]
    rows = item["row.names"]
    return [rows.texts() if isinstance(rows.value, list) else [], item["names"].texts()]


class CountMatricesReader(LoadedReader):
    """Reads the allele counts and sample sizes that BEDASSLE takes, with the populations in their rows.

    Matrices without row names are matched with the sheet by position.
    """

    allele = "the matrix's allele"
    pooled = True

    def __init__(self, preview: Preview, options: ReadOptions, counts: RValue, sizes: RValue) -> None:
        super().__init__(preview, options)
        options.check(frozenset(), "count matrices")
        counted, called = (np.array(_numbers(each)) for each in (counts, sizes))
        labels = [ours or theirs for ours, theirs in zip(_labels(counts), _labels(sizes), strict=True)]
        for axis, theirs in enumerate(_labels(sizes)):
            if theirs and theirs != labels[axis]:
                raise InputError(
                    f"In {self.name}, the counts and the sizes have different {('row', 'column')[axis]} "
                    "names. Put them in one order."
                )
        sheet = options.samples
        known = (
            {x.casefold() for x in (*sheet.members.index, *sheet.members["population"])} if sheet else set()
        )
        down, across = (np.mean([name.casefold() in known for name in each] or [False]) for each in labels)
        if across > down or (sheet and not down and len(counted) != sheet.n_rows == counted.shape[1]):
            counted, called, labels = counted.T, called.T, labels[::-1]
            self.notes.append(info(f"The populations are the columns of {self.name}."))
        self.number_samples(len(counted))
        if labels[0]:
            self.sample_ids, self.has_ids = labels[0], True
        called = np.where(np.isnan(counted + called), 0, called)
        counted = np.where(called > 0, counted, 0)
        self.keep_counts(labels[1] or None, counted.astype(np.int32).T, called.astype(np.int32).T)
        loci = complete_loci(labels[1], counted, called) if labels[1] else None
        self.multiallelic = loci is not None and max(map(len, loci[1])) > 2


def _count_pairs(tables: dict[str, RValue]) -> list[tuple[str, str]]:
    """The names of each two tables of one shape, of which the first nowhere exceeds the second."""
    numbers = {name: values for name, item in tables.items() if (values := _numbers(item)) is not None}
    return [
        (first, second)
        for (first, counts), (second, sizes) in itertools.permutations(numbers.items(), 2)
        if counts.shape == sizes.shape
        and not (counts > sizes).any()
        and (counts < sizes).any()
        and (counts > 0).any()
    ]


def _as_vcf(preview: Preview, options: ReadOptions, item: RValue) -> Reader:
    """Write a vcfR out again, so that depths, filters and split sites count as in the original file."""
    options.check(VcfReader.takes, "a vcfR object")
    fixed, calls = (as_frame(item[slot]) for slot in ("fix", "gt"))
    if (
        fixed is None
        or calls is None
        or len(fixed) != len(calls)
        or calls.shape[1] < 2
        or fixed.shape[1] != 8
    ):
        raise InputError(f"{preview.name} is a vcfR object with no genotypes. Read the whole VCF into it.")
    folder = tempfile.mkdtemp(prefix="terrakin-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    meta = [line for line in item["meta"].texts() if line.startswith("##")] or ["##fileformat=VCFv4.2"]
    header = "\t".join(
        ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *calls.columns[1:]]
    )
    records = ("\t".join(cell or "." for cell in row) for row in np.hstack((fixed, calls)))
    copy = Path(folder, f"{preview.path.stem}.vcf")
    copy.write_text("\n".join((*meta, header, *records, "")), "utf-8")
    reader = VcfReader.open(Preview(copy), options)
    reader.name, reader.paths = preview.name, (preview.path,)
    return reader


def as_rows(item: RValue) -> list[list[str]]:
    """A matrix or data frame as `write.csv` would save it, but without labels that it does not have."""
    frame, (rows, columns) = as_frame(item), _labels(item)
    if frame is None or frame.empty:
        return []
    cells = frame.to_numpy().tolist()
    if not (rows or columns):
        return cells
    header = list(frame.columns) if columns else [f"V{j + 1}" for j in range(frame.shape[1])]
    if not rows:
        return [header, *cells]
    return [["", *header], *([name, *row] for name, row in zip(rows, cells, strict=True))]


def candidates(
    preview: Preview, options: ReadOptions, of_table: Callable[[Preview], Reader]
) -> dict[str, Opener]:
    """By name, what would open each object that may hold the genotypes."""
    objects = objects_of(preview.path)

    def part(name: str, rows: list[list[str]] | None = None) -> Preview:
        is_alone = name == preview.name or len(objects) == 1
        return preview.part(preview.name if is_alone else f"{name} in {preview.name}", rows or [])

    found: dict[str, Opener] = {
        name: partial(AdegenetReader.of, preview, options, name, item)
        for name, item in objects.items()
        if is_adegenet(item)
    }
    # A workspace's tables are mostly made from its genind or genlight.
    if options.table is None and any("$" not in name and "[[" not in name for name in found):
        return {name: opener for name, opener in found.items() if "$" not in name and "[[" not in name}
    found |= {
        name: partial(_as_vcf, part(name), options, item) for name, item in objects.items() if _is_vcf(item)
    }
    tables = {name: item for name, item in objects.items() if name not in found}
    pairs = _count_pairs(tables)
    for first, second in pairs:
        found[f"{first},{second}"] = partial(
            CountMatricesReader.described, part(first), options, tables[first], tables[second]
        )
    for name, item in tables.items():
        is_spent = any(name in pair for pair in pairs)
        if not is_spent and not _is_distances(item):
            found[name] = lambda name=name, item=item: of_table(part(name, as_rows(item)))  # type: ignore[misc]
    return found


def _is_distances(item: RValue) -> bool:
    if "dim" not in item.attributes or not isinstance(item.value, np.ndarray):
        return False
    return _is_symmetric(np.nan_to_num(item.value.reshape(item["dim"].value)))


def one_table(path: Path) -> pd.DataFrame:
    """The one labelled table of a file, as text."""
    tables = [item for item in objects_of(path).values() if is_table(item)]
    if len(tables) != 1 or not (rows := as_rows(tables[0])) or not _labels(tables[0])[0]:
        raise InputError(
            f"With --sizes, {path} must hold one matrix, with row names. A file that holds both the counts "
            "and the sizes needs no --sizes."
        )
    return pd.DataFrame(
        [row[1:] for row in rows[1:]], [row[0] for row in rows[1:]], rows[0][1:], dtype=object
    )


def holds_adegenet(path: Path) -> bool:
    """Tell whether a file has a genlight, genind or genpop in it."""
    return any(map(is_adegenet, objects_of(path).values()))
