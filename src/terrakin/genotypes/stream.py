"""From readers, through the filters, to chunks of the samples that count; and the notes on such a pass."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from terrakin.errors import InputError
from terrakin.genotypes.chromosomes import warn_of_sex_chromosomes
from terrakin.genotypes.filters import Filters, LocusFilter, Tally
from terrakin.genotypes.linkage import (
    GenomeOrder,
    Grouper,
    Repeats,
    Unsorted,
    mark_split_sites,
    without_tag_positions,
)
from terrakin.genotypes.loci import LocusTable
from terrakin.genotypes.reader import Chunk, Reader, rebatched
from terrakin.genotypes.reads import SHALLOW, describe_depths, from_reads, whole_individuals, whole_pools
from terrakin.genotypes.relatives import are_inbred, find_relatives, surplus, too_few_loci
from terrakin.genotypes.screening import Screen
from terrakin.genotypes.sharing import Sharing
from terrakin.runtime.limits import TUNING
from terrakin.runtime.notes import Note, Source, count, info, name_some, warn

# A sample or population is named when it lacks this share of its calls, and far more than is usual.
_GAPPY, _NEARLY_EMPTY = 0.5, 0.9
_BYTES_A_LOCUS = 200
_Found = TypeVar("_Found")


def _records(reader: Reader, met: Counter[str]) -> Iterator[Chunk]:
    return mark_split_sites(without_tag_positions(reader.chunks(met), met))


class RecordCache:
    """Keeps what the first pass read for the later ones, unless it is too much to hold in memory."""

    def __init__(self) -> None:
        self._kept: dict[Reader, tuple[list[Chunk], Counter[str]]] = {}
        self._room = TUNING.cached_bytes

    def records(self, reader: Reader, met: Counter[str]) -> Iterator[Chunk]:
        """Yield a reader's records, and tally in `met` what reading them met."""
        if reader in self._kept:
            met.update(self._kept[reader][1])
            yield from self._kept[reader][0]
            return
        chunks = []
        for chunk in _records(reader, met):
            self._room -= chunk.counted.nbytes + chunk.called.nbytes + _BYTES_A_LOCUS * len(chunk.loci)
            chunks.append(chunk)
            if self._room < 0:
                chunks.clear()
            yield chunk
        if self._room >= 0:
            self._kept[reader] = chunks, met.copy()


@dataclass(frozen=True, eq=False)
class Selection:
    """Genotypes joined to a sample sheet.

    Attributes
    ----------
    readers, columns : the parts of one genome and, for each, the column of each sample.
    populations : the population of each sample to count, with the members of each adjacent.
    has_samples : False where the "samples" are whole populations.
    notes, dropped : what has been said and left out so far.
    in_sheet : False where the sheet lists only the samples' populations.
    sheet : the table inside the genotype file, where that serves as the sheet.
    is_filtered : whether the filters on samples have been applied.
    pool_sizes : for reads of pools, the alleles in each, in the order of `populations`.
    rows : the sheet's row for each sample, where each has one of its own or of its site.
    pooled_rows : the rows from which --pool-km made the sites, where those are not all.
    cache : where there will be several passes, what spares the later ones from reading the files.
    order : that of the genome, once a pass has found the files to be unsorted.
    only_candidates : whether the filters keep the candidate loci, in place of all the others.
    excluded : the names given to --exclude, and the rows of the sheet that they stood for.
    """

    readers: Sequence[Reader]
    columns: Sequence[dict[str, int]]
    populations: pd.Series
    filters: Filters
    has_samples: bool = True
    notes: tuple[Note, ...] = ()
    dropped: dict[str, int] = field(default_factory=dict)
    in_sheet: bool = True
    sheet: pd.DataFrame | None = None
    is_filtered: bool = False
    pool_sizes: NDArray[np.floating] | None = None
    rows: pd.Series | None = None
    pooled_rows: tuple[str, ...] | None = None
    cache: RecordCache | None = None
    order: GenomeOrder = field(default_factory=GenomeOrder)
    only_candidates: bool = False
    excluded: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        """What messages call the genotypes."""
        first, last = self.readers[0].name, self.readers[-1].name
        return first if len(self.readers) == 1 else f"{first} to {last}"

    @property
    def starts(self) -> NDArray[np.intp]:
        """The first sample of each population."""
        return np.flatnonzero(~self.populations.duplicated())

    @property
    def named(self) -> pd.Series:
        """The `populations`, by the genotypes' own names where the sheet has only numbered rows."""
        reader, rows = self.readers[0], self.populations.index
        names = pd.Index(reader.sample_ids)
        if not names.is_unique and reader.families is not None:
            names = pd.Index(reader.families) + "_" + names
        if not (reader.has_ids and names.is_unique and rows.str.fullmatch(r"row \d+").all()):
            return self.populations
        return self.populations.set_axis(names[[self.columns[0][row] for row in rows]])

    @property
    def multiallelic(self) -> bool:
        """Whether the rows are alleles, several to a locus."""
        return self.readers[0].multiallelic

    @cached_property
    def depths(self) -> pd.DataFrame | None:
        """`sample, population, depth`, if the file tells."""
        if (depths := self.readers[0].depths()) is None:
            return None
        own = depths[[self.columns[0][sample] for sample in self.populations.index]]
        return pd.DataFrame(
            {"sample": self.named.index, "population": self.populations.array, "depth": own.astype(float)}
        )

    @property
    def is_shallow(self) -> NDArray[np.bool_]:
        """(N,) the samples that have too few reads for genotypes."""
        if self.depths is None:
            return np.ones(len(self.populations), bool)
        return (self.depths["depth"] < SHALLOW).to_numpy()

    def sources(self) -> tuple[Source, ...]:
        """Checksum the files."""
        return tuple(Source.of(path) for reader in self.readers for path in reader.paths)


def in_genome_order(one_pass: Callable[[], _Found], selection: Selection) -> _Found:
    """Make a pass that allows for linkage. If the files prove unsorted, find their order and begin again."""
    try:
        return one_pass()
    except Unsorted:
        loci = (chunk.loci for reader in selection.readers for chunk in _records(reader, Counter()))
        selection.order.find(LocusTable.join(loci))
        return one_pass()


class Scan:
    """One pass over a selection, whose first record has the rank `offset` in the whole genome.

    Reads become effective counts. If `whole`, those are then made whole numbers.
    """

    def __init__(self, selection: Selection, offset: int = 0, *, whole: bool = True) -> None:
        self._selection, self._offset, self._whole = selection, offset, whole
        self.tally, self.repeats, self.screen = (
            Tally(),
            Repeats(),
            Screen(len(selection.populations), multiallelic=selection.multiallelic),
        )
        self.calls = np.zeros(len(selection.populations), np.int64)
        # Of pooled data: the alleles called in each population, summed over loci and at its best locus.
        self.alleles, self.most_alleles = np.zeros((2, len(self.calls)))
        self.met = [Counter[str]() for _ in selection.readers]

    def _effective(self, chunk: Chunk, ploidy: Any, first: int) -> Chunk:
        counts, sizes = (chunk.counted, chunk.called), self._selection.pool_sizes
        if sizes is not None:
            counts = whole_pools(*from_reads(*counts, sizes)) if self._whole else from_reads(*counts, sizes)
        elif self._whole:
            counts = whole_individuals(*counts, first, ploidy, self._selection.is_shallow)
        return Chunk(chunk.loci, *counts)

    def chunks(self, *, by_calls: bool = True, any_order: bool = False) -> Iterator[Chunk]:
        """Yield the loci that pass the filters on records and, if `by_calls`, the others too.

        Unless `any_order` will do, the caller must run under `in_genome_order`.
        """
        selection, grouper = self._selection, Grouper(self._offset)
        passing = LocusFilter(
            selection.filters,
            self.tally,
            of_alleles=selection.multiallelic,
            only_candidates=selection.only_candidates,
        )
        for reader, column, met in zip(selection.readers, selection.columns, self.met, strict=True):
            order = np.array([column[sample] for sample in selection.populations.index])
            for chunk in selection.cache.records(reader, met) if selection.cache else _records(reader, met):
                first = self._offset + self.tally.n_read
                if selection.order:
                    selection.order.label(chunk.loci, first)
                else:
                    grouper.label(chunk.loci)
                    if not (grouper.is_sorted or any_order):
                        raise Unsorted
                if reader.reads:
                    ploidy = reader.ploidy if reader.ploidies is None else reader.ploidies[order]
                    chunk = passing.by_record(self._effective(chunk.of_samples(order), ploidy, first))
                else:
                    chunk = passing.by_record(chunk).of_samples(order)
                chunk = passing.by_calls(chunk) if by_calls else chunk
                self.repeats.watch(chunk.loci, reader.name)
                self.screen.watch(chunk)
                self.tally.kept.update(chunk.loci.chromosome.tolist())
                self.calls += (
                    len(chunk.loci) if chunk.called.all() else (chunk.called > 0).sum(axis=0, dtype=np.int32)
                )
                if not selection.has_samples:
                    self.alleles += chunk.called.sum(axis=0)
                    self.most_alleles = np.maximum(self.most_alleles, chunk.called.max(axis=0, initial=0))
                yield chunk

    def absorb(self, part: "Scan", reader: int) -> None:
        """Take in the pass over the next part of the genome, which came from one of this one's readers."""
        self.tally.add(part.tally)
        self.repeats.add(part.repeats)
        self.screen.add(part.screen)
        self.calls += part.calls
        self.alleles += part.alleles
        self.most_alleles = np.maximum(self.most_alleles, part.most_alleles)
        self.met[reader] += part.met[0]

    def report(self) -> list[Note]:
        """Say what was met and dropped, and refuse a pass that left nothing."""
        selection = self._selection
        of_readers = [
            note for r, met in zip(selection.readers, self.met, strict=True) for note in r.report(met)
        ]
        notes = self.tally.report(
            selection.name, selection.filters, "Alleles" if selection.multiallelic else "Loci"
        )
        chosen = [note for reader in selection.readers for note in reader.remarks]
        if self.met[0]["tag positions"]:
            text = f"The positions in {selection.name} are those within each DArT tag, so they are not used."
            chosen.append(info(text))
        if selection.order:
            text = f"{selection.name} is not sorted, so its loci were put in order to allow for linkage."
            chosen.append(info(text))
        if selection.order and selection.filters.ld_prune is not None:
            chosen.append(
                warn(
                    "--ld-prune compares only loci that follow each other in the file, so it has missed "
                    "linked ones. Sort them with bcftools sort or plink --make-bed."
                )
            )
        return [*notes, *warn_of_sex_chromosomes(self.tally.kept), *chosen, *of_readers]

    def _about_reads(self) -> list[Note]:
        selection, kind = self._selection, self._selection.readers[0].reads
        if selection.depths is None:
            return []
        notes = describe_depths(selection.depths, selection.readers[0].name, are_calls=not kind)
        if kind == "individuals" and self._whole:
            text = "Samples count as their likeliest genotypes."
            if n := int(selection.is_shallow.sum()):
                text += (
                    f" But {n:,} have a depth under {SHALLOW}, so each of those counts as one allele, from "
                    "a read at random. That cannot show heterozygotes or relatives. The Gaussian model "
                    "uses all the reads, unless --max-loci limits it."
                )
            notes.append((warn if n else info)(text))
        elif kind:
            notes.append(
                info(
                    "Each cell counts as the number of alleles that would give its frequency the same "
                    "sampling variance."
                )
            )
        return notes

    def conclude(
        self, present: NDArray[np.bool_], n_loci: int, empty: float, *, relatives: bool = True
    ) -> tuple[dict, list[Note]]:
        """The fields that counts and summaries share, and the notes on samples.

        `present` says which populations have calls at the `n_loci` kept, and `empty` is the share of their
        cells that have none. `relatives` are sought in a sample of the loci, unless they have been dropped.
        """
        selection, populations = self._selection, self._selection.populations
        names = list(compress(populations.iloc[selection.starts], present))
        used, notes = populations.isin(names).to_numpy(), []
        if lost := list(populations[~used].unique()):
            notes.append(warn(f"Left out populations with no calls at the loci kept: {name_some(lost)}."))
        if blank := list(populations.index[used & (self.calls == 0)]):
            notes.append(warn(f"Left out samples with no calls at the loci kept: {name_some(blank)}."))
        used = used & (self.calls > 0)
        missing = pd.Series(1 - self.calls / self.tally.kept.total(), populations.index)[used]
        notes += _gappiest(missing, populations[used], selection.has_samples)
        notes += self.screen.implausible(
            populations, are_individuals=selection.has_samples and not selection.readers[0].reads
        )
        if not selection.readers[0].reads:
            notes += self.screen.same_sites(populations)
            if relatives and selection.filters.drop_relatives not in ("first", "second"):
                notes += self.screen.relatives(selection.named, has_samples=selection.has_samples)
        notes += self._about_reads()
        if not selection.has_samples and not selection.readers[0].reads:
            missing[:] = 1 - self.alleles[used] / self.most_alleles[used] / self.tally.kept.total()
        counted = f"{selection.readers[0].allele} at {n_loci:,} of {self.tally.n_read:,} loci"
        if selection.multiallelic:
            counted = f"every allele of {n_loci:,} loci"
        summary = info(
            f"{selection.name}: counted {counted} in {len(names):,} populations; {empty:.1%} of the cells "
            "are empty."
        )
        by_site = selection.has_samples and not selection.in_sheet
        fields = {
            "populations": tuple(names),
            "samples": tuple(missing.index) if selection.has_samples else None,
            "n_samples": dict(Counter(populations[used])) if by_site else None,
            "missing": missing.groupby(populations[used], sort=False).mean().to_dict(),
            "sheet": selection.sheet,
            "depths": None if selection.depths is None else selection.depths[used].reset_index(drop=True),
            "dropped": selection.dropped | self.tally.dropped,
            "sources": selection.sources(),
            "_pooled_rows": selection.pooled_rows,
        }
        return fields, [summary, *notes]


def _gappiest(missing: pd.Series, populations: pd.Series, has_samples: bool) -> list[Note]:
    def listed(shares: pd.Series) -> str:
        return name_some((f"{name} ({share:.0%})" for name, share in shares.sort_values()[::-1].items()), 5)

    notes, by_population = [], missing.groupby(populations, sort=False).mean()
    if has_samples and missing.max() >= 0.005:
        notes.append(info(f"The samples that lack most calls: {listed(missing[missing > 0].nlargest(5))}."))
    if by_population.max() >= 0.005 and (not has_samples or len(by_population) < len(missing)):
        worst = by_population[by_population > 0].nlargest(5)
        notes.append(info(f"The populations that lack most calls: {listed(worst)}."))
    limit = min(_NEARLY_EMPTY, max(_GAPPY, (1 + by_population.median()) / 2 + 0.1))
    if len(gappy := by_population[by_population > limit]):
        way_out = " --max-sample-missing drops such samples." if has_samples else ""
        notes.append(
            warn(f"Populations that lack most of their calls, and so say little: {listed(gappy)}.{way_out}")
        )
    return notes


def _without_gappy_samples(selection: Selection) -> Selection:
    """Apply --max-sample-missing, which takes a pass of its own."""
    if (most := selection.filters.max_sample_missing) is None:
        return selection
    scan = Scan(selection)
    if not (n_loci := sum(len(chunk.loci) for chunk in scan.chunks(by_calls=False, any_order=True))):
        scan.report()  # raises, naming the filter
    missing = pd.Series((n_loci - scan.calls) / n_loci, selection.populations.index)
    poor, notes = missing[missing > most], list(selection.notes)
    if len(poor) == len(missing):
        raise InputError(
            f"--max-sample-missing leaves no samples: the best lacks {missing.min():.1%} of its calls."
        )
    kept = selection.populations.drop(poor.index)
    if len(poor):
        cases = name_some(f"{sample} ({share:.0%})" for sample, share in poor.items())
        notes.append(info(f"Left out {count(len(poor), 'sample')} above --max-sample-missing: {cases}."))
    if lost := list(selection.populations[lambda names: ~names.isin(kept)].unique()):
        notes.append(
            warn(f"Left out populations whose every sample is above --max-sample-missing: {name_some(lost)}.")
        )
    sizes = None if selection.pool_sizes is None else selection.pool_sizes[missing <= most]
    return replace(
        selection,
        pool_sizes=sizes,
        populations=kept,
        notes=tuple(notes),
        dropped=selection.dropped | {"max_sample_missing": len(poor)},
    )


def _without_relatives(selection: Selection) -> Selection:
    """Apply --drop-relatives, which takes a pass of its own over all the loci."""
    if (closest := selection.filters.drop_relatives) is None:
        return selection
    members = selection.named

    def one_pass() -> tuple[Scan, Sharing, int]:
        scan, sharing, ploidy = Scan(selection), Sharing.empty(len(members)), 0
        for chunk in rebatched(scan.chunks()):
            sharing.add(chunk.counted, chunk.called, chunk.loci.group if selection.order else None)
            ploidy = max(ploidy, int(chunk.called.max()))
        return scan, sharing, ploidy

    scan, sharing, ploidy = in_genome_order(one_pass, selection)
    if not ploidy:
        scan.report()  # raises, naming the filter
    relatives = find_relatives(sharing, members, scan.screen.panel(), diploid=ploidy <= 2)
    dropped = surplus(relatives, pd.Series(scan.calls, members.index), closest.removesuffix("s"))
    kept = selection.populations[~members.index.isin(dropped)]
    cases = name_some(f"{name} (for {other})" for name, other in dropped.items())
    notes = [
        info(
            f"--drop-relatives {closest} left out {count(len(dropped), 'sample')}{': ' * bool(cases)}{cases}."
        )
    ]
    if closest != "duplicates" and (ploidy > 2 or are_inbred(sharing)):
        notes.append(
            warn("Kinship can be estimated only between outbred diploids, so only duplicates were dropped.")
        )
    elif unseen := too_few_loci(sharing, closest.removesuffix("s"), multiallelic=selection.multiallelic):
        notes.append(warn(f"{unseen} --drop-relatives has left such pairs in."))
    if lost := list(members[~members.isin(kept)].unique()):
        notes.append(
            warn(f"Left out populations whose every sample had a relative elsewhere: {name_some(lost)}.")
        )
    return replace(
        selection,
        populations=kept,
        notes=(*selection.notes, *notes),
        dropped=selection.dropped | {"drop_relatives": len(dropped)},
    )


def without_unwanted_samples(selection: Selection) -> Selection:
    """Apply the filters on samples."""
    if selection.is_filtered:
        return selection
    return replace(_without_relatives(_without_gappy_samples(selection)), is_filtered=True)
