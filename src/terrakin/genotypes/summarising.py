"""Summarise genotypes as they stream past, the parts of a genome side by side."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from terrakin.errors import InputError
from terrakin.genotypes.reader import Reader
from terrakin.genotypes.stream import Scan, Selection, in_genome_order, without_unwanted_samples
from terrakin.genotypes.summary import Accumulator, GenotypeSummary, summary_of_blocks
from terrakin.runtime.executor import SERIAL, Workers, one_blas_thread, open_workers
from terrakin.runtime.limits import check_size
from terrakin.runtime.notes import Progress, Status, emit

WORTH_SHARING = 8_000_000
"""Files of fewer bytes are read before other processes could start."""
_MOST_PARTS_OF_A_FILE = 8
_STAGE = ("reading", "Summarising the genotypes")
# These filters remember earlier loci, which may lie in another part.
_SEQUENTIAL = {"one_per_rad_locus", "thin", "ld_prune"}


def _sum(selection: Selection, offset: int, n_records: int, threads: int = 1) -> tuple[Scan, Accumulator]:
    scan, starts = Scan(selection, offset, whole=False), selection.starts
    with one_blas_thread(), ThreadPoolExecutor(threads) as pool:
        executor = pool if threads > 1 else SERIAL.executor
        sums = Accumulator(len(starts), n_records if _is_unbroken(selection) else 0, executor)
        for chunk in scan.chunks():
            sums.add(chunk.loci.group, *chunk.by_population(starts))
            emit(Progress(*_STAGE, scan.tally.n_read / n_records if n_records else 0))
        sums.flush()
    return scan, sums


def _is_unbroken(selection: Selection) -> bool:
    return not (selection.filters.chromosomes or selection.filters.exclude_chromosomes)


def _side_by_side(
    selection: Selection, parts: list[tuple[int, Reader]], workers: Workers
) -> tuple[Scan, Accumulator]:
    sizes = list(workers.run_all(reader.count_loci for _, reader in parts))
    offsets = np.cumsum([0, *sizes]).tolist()
    apart = (replace(selection, readers=[x], columns=[selection.columns[i]], cache=None) for i, x in parts)
    tasks = (partial(_sum, each, offset, offsets[-1]) for each, offset in zip(apart, offsets, strict=False))
    scan, sums = Scan(selection, whole=False), Accumulator(len(selection.starts))
    for (i, reader), size, (part, part_sums) in zip(parts, sizes, workers.run_all(tasks), strict=True):
        if part.tally.n_read != size:
            raise InputError(f"{reader.name} does not hold the records that were expected. Is its index old?")
        scan.absorb(part, i)
        sums.absorb(part_sums)
        emit(Progress(*_STAGE, scan.tally.n_read / max(offsets[-1], 1)))
    return scan, sums


def _sum_all(
    selection: Selection, jobs: int | None, scheduler: Any, least_bytes: int
) -> tuple[Scan, Accumulator]:
    readers = selection.readers
    n_bytes = sum(path.stat().st_size for reader in readers for path in reader.paths)
    # The parts never depend on the workers, so neither does the rounding.
    if n_bytes >= least_bytes and not _SEQUENTIAL & set(selection.filters.changed()):
        most = max(1, _MOST_PARTS_OF_A_FILE // len(readers))
        parts = [(i, part) for i, reader in enumerate(readers) for part in reader.split(most)]
        if len(parts) > 1:
            with open_workers(jobs, scheduler, len(parts)) as workers:
                try:
                    return _side_by_side(selection, parts, workers)
                except (InputError, OSError) as error:
                    # So an old index or a worker without the files does no harm, and a fault gets its line.
                    emit(Status(f"Reading in one process, as reading in parts failed: {error}"))
    known = [reader.n_loci for reader in readers if reader.n_loci]
    return _sum(selection, 0, sum(known) if len(known) == len(readers) else 0, min(jobs or 2, 2))


def summarise(
    selection: Selection, jobs: int | None, scheduler: Any, least_bytes: int = WORTH_SHARING
) -> GenotypeSummary:
    """Summarise every locus that passes the filters."""
    check_size(len(selection.starts), 0)
    selection = without_unwanted_samples(selection)
    scan, sums = in_genome_order(partial(_sum_all, selection, jobs, scheduler, least_bytes), selection)
    notes = scan.report()
    if _is_unbroken(selection):
        sums.cover(scan.tally.n_read)
    n_called = sum(block.by_population[4] for block in sums.blocks.values())
    summary = summary_of_blocks(sums.blocks, tuple(selection.populations.unique()))
    present = np.asarray(n_called > 0)
    empty = 1 - np.mean(np.asarray(n_called)[present]) / summary.n_loci
    fields, (first, *on_samples) = scan.conclude(present, summary.n_loci, float(empty))
    return replace(
        summary.select(fields["populations"]),
        notes=(first, *notes, *on_samples, *selection.notes),
        filters=selection.filters.to_dict() | {"max_loci": None},
        **fields,
    )
