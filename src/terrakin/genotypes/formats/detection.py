"""Finding the reader of each file, or the way on for a format that terrakin knows but does not read."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from terrakin.errors import InputError
from terrakin.genotypes.formats.alleles.allele_table import AlleleTableReader
from terrakin.genotypes.formats.alleles.genepop import FstatReader, GenepopReader
from terrakin.genotypes.formats.alleles.structure import StructureReader
from terrakin.genotypes.formats.bcf import BcfReader
from terrakin.genotypes.formats.common.delimited import Preview
from terrakin.genotypes.formats.common.file_reader import FileReader, ReadOptions
from terrakin.genotypes.formats.dosages.dart import DartReader
from terrakin.genotypes.formats.dosages.dosage_table import (
    DosageColumnsReader,
    DosageRowsReader,
    DosageTableReader,
)
from terrakin.genotypes.formats.dosages.hapmap import HapmapReader
from terrakin.genotypes.formats.dosages.matrices import GenoReader, LfmmReader, PlinkRawReader, VcftoolsReader
from terrakin.genotypes.formats.plink import BedReader, PedReader, PgenReader
from terrakin.genotypes.formats.pooled import BaypassReader, FrequencyReader, TreemixReader
from terrakin.genotypes.formats.r.adegenet import AdegenetReader
from terrakin.genotypes.formats.vcf import VcfReader
from terrakin.genotypes.reader import Reader
from terrakin.text.names import natural_key

# What the first bytes look like, what the file is, and what to do.
_KNOWN = (
    (
        rb"COREARRAYx0A",
        "a GDS file",
        "In R, write a VCF with SeqArray's seqGDS2VCF, or PLINK files with SNPRelate's snpgdsGDS2BED.",
    ),
    (
        rb"(?i)marker\s+allele1\s+allele2\s",
        "a beagle file of genotype likelihoods",
        "Call genotypes into a VCF or BCF, or give each population's allele frequencies as a table.",
    ),
    (
        rb"(#.*\n)?\S+\s+\d+\s+[A-Za-z]\s+\d+(:\d+){5}\s",
        "a sync file of pooled reads",
        "Convert it to BayPass counts, as with poolfstat's pooldata2genobaypass. Reads are not sampled "
        "alleles, so F_k will take up the pools' own sampling.",
    ),
    (rb"(?s).{16}bgen", "a BGEN file", "Make hard calls with plink2 --bgen FILE ref-first --make-pgen."),
    (rb"T?GENO\s+\d+\s+\d+\s", "a packed EIGENSOFT file", "Make PLINK files with convertf."),
    (rb"(?i)\s*\[Profile\]", "an Arlequin project", "Convert it to Genepop, as with PGDSpider."),
    (
        rb"(?i)>\S[^\n]*\n[ACGTN-]{10}|#NEXUS",
        "an alignment of sequences",
        "Write its SNPs as a VCF, as with snp-sites -v.",
    ),
    (rb"\x28\xb5\x2f\xfd", "packed with Zstandard", "Unpack it first."),
    (rb"7z\xbc\xaf|Rar!|PK\x03\x04", "an archive, which may hold several files", "Unpack it first."),
)


def refuse_unread(preview: Preview) -> None:
    """Name the format of a file that is one of these."""
    for pattern, kind, way_on in () if preview.is_workbook else _KNOWN:
        if re.match(pattern, preview.start):
            raise InputError(f"{preview.path} is {kind}, which terrakin does not read. {way_on}")


READERS: tuple[type[FileReader], ...] = (
    BedReader,
    PgenReader,
    PedReader,
    AdegenetReader,
    BcfReader,
    VcfReader,
    HapmapReader,
    DartReader,
    PlinkRawReader,
    FstatReader,
    TreemixReader,
    GenepopReader,
    VcftoolsReader,
    StructureReader,
    AlleleTableReader,
    DosageTableReader,
    DosageRowsReader,
    DosageColumnsReader,
    LfmmReader,
    GenoReader,
    BaypassReader,
    FrequencyReader,
)
"""Those with a signature are asked in turn. PLINK's come first, as a bare prefix is no file."""
_COMPANIONS = (".tbi", ".csi", ".indv", ".pos")


def open_readers(paths: Sequence[Path], options: ReadOptions) -> list[Reader]:
    """Open each data set once, in the order of their names, so that chr2 comes before chr10."""
    readers: dict[Path, Reader] = {}
    for path in sorted(paths, key=lambda path: (natural_key(path.name), path)):
        if path.suffix not in _COMPANIONS or path.with_suffix("") not in paths:
            preview = Preview(path)
            kind = _named(options.format) if options.format else _detect(preview)
            options.check(kind.takes, f"{path.name}, which is read as {kind.format}")
            reader = kind.open(preview, options)
            readers.setdefault(reader.paths[0].resolve(), reader)
    return list(readers.values())


def _named(name: str) -> type[FileReader]:
    kinds = {kind.format: kind for kind in READERS}
    if (key := str(name).casefold()) not in kinds:
        raise InputError(f"--format {name} is not known. The formats are {', '.join(sorted(kinds))}.")
    return kinds[key]


def _detect(preview: Preview) -> type[FileReader]:
    for kind in READERS:
        if kind.has_signature and kind.recognises(preview):
            return kind
    refuse_unread(preview)
    if not preview.lines and not preview.is_workbook:
        cause = "is not a VCF, BCF or PLINK file, nor text" if preview.start.strip() else "is empty"
        raise InputError(f"{preview.path} {cause}. Copy or make it again.")
    found = []
    for kind in READERS:
        with suppress(InputError):  # a layout that this format cannot make out
            found += [kind] if not kind.has_signature and kind.recognises(preview) else []
    suffixes = {suffix.lower() for suffix in preview.path.suffixes[-2:]}
    found = [kind for kind in found if suffixes.intersection(kind.suffixes)] or found
    if len(found) == 1:
        return found[0]
    if found:
        choices = " or ".join(f"--format {kind.format}" for kind in found)
        raise InputError(f"{preview.path} could be read in more than one way. Give {choices}.")
    raise InputError(
        f"{preview.path} is not a VCF, BCF or PLINK file, nor plainly in another format that terrakin reads. "
        "If it is in one, --format names it, and shows where it is truncated or damaged. If it is a table of "
        "allele counts, give its sample sizes with --sizes. If it is the sample sheet, put it after the "
        "genotypes."
    )
