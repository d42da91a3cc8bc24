"""VCF and BCF, through cyvcf2."""

import itertools
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from terrakin.errors import InputError
from terrakin.genotypes.filters import Filters
from terrakin.genotypes.formats import vcf_text
from terrakin.genotypes.formats.vcf_plain import read_plain
from terrakin.genotypes.reader import Block, Locus, block_length, is_snp, tally
from terrakin.notes import Note, info, warn

_FLAGS = {"DP": "--min-depth and --max-depth", "GQ": "--min-genotype-quality"}


class VcfReader:
    """Reads a VCF or BCF. Calls that fail the depth and quality filters come out as missing."""

    families: list[str] | None = None
    n_loci: int | None = None
    allele = "the ALT allele"

    def __init__(self, path: Path, filters: Filters, *, binary: bool) -> None:
        self.name = path.name
        self.paths: tuple[Path, ...] = (path,)
        self._n_masked, self._empty, self._unended = 0, True, False
        self._path, self._binary = path, binary
        self._bounds = {
            tag: (low or 0, high or np.inf)
            for tag, low, high in (
                ("DP", filters.min_depth, filters.max_depth),
                ("GQ", filters.min_genotype_quality, None),
            )
            if low or high
        }
        vcf_text.check_bgzf_end(path)
        if binary:
            with closing(self._open(path)) as file:
                self.sample_ids = list(file.samples)
            if not self.sample_ids:
                raise InputError(f"{path} lists sites but no samples. Give a file with genotypes.")
        else:
            self.sample_ids = vcf_text.read_header(path).sample_ids

    def blocks(self) -> Iterator[Block]:
        """Yield all records in file order."""
        self._n_masked = 0
        self._tags_seen: set[str] = set()
        blocks = self._read(self._path, lambda i: f"record {i + 1:,}") if self._binary else self._read_text()
        for block in blocks:
            self._empty = False
            yield block
        if self._empty:
            return
        if "GT" not in self._tags_seen:
            raise InputError(
                f"{self._path} has no genotypes (no record with a GT field). Call genotypes first, or give "
                "allele counts as tables with --sizes."
            )
        for tag in self._bounds.keys() - self._tags_seen:
            raise InputError(f"{self._path} has no {tag} for its genotypes. Leave out {_FLAGS[tag]}.")

    def report(self) -> list[Note]:
        """Say what the last pass met."""
        notes = []
        if self._empty:
            notes.append(warn(f"There are no records in {self.name}."))
        if self._unended:
            notes.append(
                warn(f"The last record of {self.name} is whole but has no line end. Was it cut there?")
            )
        if self._bounds:
            notes.append(
                info(f"Set {self._n_masked:,} calls of {self.name} to missing for depth or quality.")
            )
        return notes

    def _read_text(self) -> Iterator[Block]:
        # Fields that are not declared are kept as text, so a fault in one that is not used does no harm.
        kinds = {"GT": "String"} | dict.fromkeys(self._bounds, "Float")
        header = "##fileformat=VCFv4.2\n##contig=<ID=any>\n"
        header += "".join(f'##FORMAT=<ID={t},Number=1,Type={k},Description="">\n' for t, k in kinds.items())
        header += "#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t"
        header += "\t".join(map(str, range(len(self.sample_ids)))) + "\n"
        with tempfile.TemporaryDirectory(prefix="terrakin-") as folder:
            scratch = Path(folder, "piece.vcf")
            for data, numbers, unended in vcf_text.pieces(self._path):
                self._unended = unended
                if not self._bounds and (block := read_plain(data, len(self.sample_ids))):
                    self._tags_seen.add("GT")
                    yield block
                    continue
                # On a contig that the header lacks, cyvcf2 hands back even a record that failed to parse,
                # and crashes on it. So it sees one declared contig, and the real names are put back.
                lines = [line.split(b"\t", 1) for line in data.split(b"\n")[:-1]]
                scratch.write_bytes(header.encode() + b"".join(b"any\t%b\n" % rest for _, rest in lines))
                names = (name.decode() for name, _ in lines)
                for block in self._read(scratch, lambda i, numbers=numbers: f"line {numbers[i]:,}"):
                    yield replace(block, loci=[Locus(next(names), *locus[1:]) for locus in block.loci])
                scratch.unlink()  # quicker than writing over it, which makes some file systems flush

    def _open(self, path: Path) -> Any:
        try:
            import cyvcf2
        except ImportError:
            raise InputError(
                f"Reading {self.name} needs the package cyvcf2, which is not installed (it has no Windows "
                f"build). Use WSL, or convert: plink2 --vcf {self.name} --make-pgen --allow-extra-chr"
            ) from None
        cyvcf2.cyvcf2.set_htslib_log_level(0)
        try:
            return cyvcf2.VCF(str(path.resolve()))
        except Exception as error:  # cyvcf2 raises the bare class
            raise InputError(f"{self._path} has a damaged header, or repeats a sample ID.") from error

    def _read(self, path: Path, where: Callable[..., str]) -> Iterator[Block]:
        length = block_length(len(self.sample_ids))
        absent = np.full((len(self.sample_ids), 2), -1, np.int16)
        with closing(self._open(path)) as file:
            for start in itertools.count(0, length):
                loci: list[Locus] = []
                calls, n_alleles = [], []
                try:
                    for record in itertools.islice(file, length):
                        alleles = (record.REF, *record.ALT)
                        n_alleles.append(len(alleles))
                        calls.append(self._calls(record) if "GT" in record.FORMAT else absent)
                        passed = record.FILTER is None
                        loci.append(
                            Locus(record.CHROM, record.POS, record.ID, is_snp(alleles), passed, record.QUAL)
                        )
                except Exception as error:  # cyvcf2 raises the bare class
                    raise InputError(
                        f"{self._path}, {where(start + len(loci))}: this is not a valid record. It needs a "
                        "position, and each sample must start with a GT such as 0/1. Correct or remove it."
                    ) from error
                if not loci:
                    return
                counted, called, highest = tally(_stack(calls))
                for i in np.flatnonzero(highest >= n_alleles):
                    if n_alleles[i] == 1:  # valid, but what the other allele is remains unknown
                        loci[i] = loci[i]._replace(is_snp=False)
                        continue
                    sample = self.sample_ids[calls[i][:, :-1].max(axis=1).argmax()]
                    raise InputError(
                        f"{self._path}, {where(start + i)}: {sample} has allele {highest[i]}, which REF and "
                        "ALT do not list. Correct or remove the record."
                    )
                yield Block(loci, counted, called)

    def _calls(self, record: Any) -> NDArray[np.int16]:
        """Return (N, ploidy + 1) allele numbers and a phase flag. `gt_types` misreads half-calls."""
        if record.FORMAT[0] != "GT":
            raise ValueError("GT must come first")  # or samples can lack it, which crashes cyvcf2
        calls: NDArray[np.int16] = record.genotype.array()
        self._tags_seen.add("GT")
        for tag, (low, high) in self._bounds.items():
            # A call of unknown depth or quality has not been shown to pass.
            failed = np.ones(len(calls), bool)
            if tag in record.FORMAT:
                self._tags_seen.add(tag)
                values = record.format(tag)[:, 0]
                failed = ~((values >= low) & (values <= high))
            self._n_masked += int((calls[failed, :-1] >= 0).any(axis=1).sum())
            calls[failed] = -1
        return calls


def _stack(calls: list[NDArray[np.int16]]) -> NDArray[np.int16]:
    """Join records of any ploidy into (M, N, highest ploidy), without the phase flags."""
    widths = {call.shape[1] for call in calls}
    if len(widths) == 1:
        return np.concatenate(calls).reshape(len(calls), *calls[0].shape)[:, :, :-1]
    stacked = np.full((len(calls), len(calls[0]), max(widths) - 1), -1, np.int16)
    for row, call in zip(stacked, calls, strict=True):
        row[:, : call.shape[1] - 1] = call[:, :-1]
    return stacked
