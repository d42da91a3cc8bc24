"""The second pass over the genome, whose batches are scored side by side."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from terrakin.genotypes.genome import Genome
from terrakin.genotypes.reader import Chunk
from terrakin.runtime.executor import Workers, one_blas_thread, open_workers
from terrakin.runtime.notes import Progress, emit
from terrakin.runtime.threads import open_threads
from terrakin.selection.discoveries import DECOYS, Discoveries, Tally
from terrakin.selection.scores import LocusScorer, Scored, Variable
from terrakin.study import Study

BEST = 12
"""The frequencies of this many loci are kept for each test."""
# Decoys are halved where a pass would multiply more than this.
_MUCH_WORK = 5e11


def decoy_count(variables: list[Variable], n_sites: int, n_loci: int) -> int:
    """How many decoys can be afforded for each variable."""
    width = sum(x.columns(x.values).shape[1] for x in variables)
    return DECOYS if DECOYS * width * n_sites * n_loci < _MUCH_WORK else DECOYS // 2


@dataclass(frozen=True)
class Scanned:
    """The (L,) `loci` with their places, what was found, and the (K,) `frequencies` of the best, by row."""

    loci: pd.DataFrame
    found: Discoveries
    frequencies: dict[int, np.ndarray]

    @property
    def n_tested(self) -> int:
        """How many loci vary."""
        return int(np.isfinite(self.found.differentiation[:, 0]).sum())


def _score(scorer: LocusScorer, counted: np.ndarray, called: np.ndarray) -> Scored:
    with one_blas_thread(), np.errstate(all="ignore"):
        return scorer(counted, called)


def _scored(
    batches: Iterable[Chunk], scorer: LocusScorer, workers: Workers
) -> Iterator[tuple[Chunk, Scored]]:
    """Score the batches in order, with few waiting at a time."""
    running = deque[tuple[Chunk, Any]]()
    for batch in batches:
        running.append((batch, workers.executor.submit(_score, scorer, batch.counted, batch.called)))
        if len(running) > workers.count:
            yield running[0][0], running.popleft()[1].result()
    yield from ((batch, future.result()) for batch, future in running)


class _Best:
    """Keeps the frequencies of the highest scores of each test in each class, which hold its lowest p."""

    def __init__(self) -> None:
        self.frequencies, self._keys, self._n_loci = dict[int, np.ndarray](), pd.DataFrame(), 0

    def add(self, batch: Chunk, scored: Scored) -> None:
        sizes = np.nan_to_num(np.column_stack((np.abs(scored.scores[..., 0]), scored.differentiation)))
        keys = pd.concat(
            (
                self._keys,
                pd.DataFrame(sizes, self._n_loci + np.arange(len(sizes))).assign(group=scored.classes),
            )
        )
        self._keys = keys[(keys.groupby("group").rank(method="first", ascending=False) <= BEST).any(axis=1)]
        for row in self._keys.index[self._keys.index >= self._n_loci]:
            self.frequencies[row] = batch.counted[row - self._n_loci] / batch.called[row - self._n_loci]
        self.frequencies = {row: self.frequencies[row] for row in self._keys.index}
        self._n_loci += len(sizes)


def scan_genome(
    genome: Genome, study: Study, scorer: LocusScorer, jobs: int | None, scheduler: Any
) -> Scanned:
    """Score every locus, on this process's threads or on a cluster, whose workers need not see the files."""
    tally, best, places, total = Tally(scorer), _Best(), [], study.counts.n_loci
    with open_threads(64) if scheduler is None else open_workers(jobs, scheduler, 64) as workers:
        for batch, scored in _scored(genome.batches(study.counts.populations), scorer, workers):
            tally.add(scored)
            best.add(batch, scored)
            loci = batch.loci
            labels = [locus.label for locus in loci]
            places.append(
                pd.DataFrame(
                    {
                        "locus": labels,
                        "chromosome": np.where(loci.is_placed, loci.chromosome, ""),
                        "position": loci.position * loci.is_placed,
                    }
                )
            )
            emit(Progress("scanning", "Scoring each locus", min(sum(map(len, places)) / total, 1)))
    return Scanned(pd.concat(places, ignore_index=True), tally.conclude(), best.frequencies)
