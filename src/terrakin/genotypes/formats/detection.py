"""Finding the reader of each file, or the way on for a format that terrakin knows but does not read."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from terrakin.errors import InputError
from terrakin.genotypes.formats.alleles.genepop import FstatReader, GenepopReader
from terrakin.genotypes.formats.alleles.structure import StructureReader
from terrakin.genotypes.formats.bcf import BcfReader
from terrakin.genotypes.formats.common.delimited import Preview
from terrakin.genotypes.formats.common.file_reader import FileReader, ReadOptions
from terrakin.genotypes.formats.dosages.dart import DartReader
from terrakin.genotypes.formats.dosages.dosage_table import DosageColumnsReader, DosageTableReader
from terrakin.genotypes.formats.dosages.hapmap import HapmapReader
from terrakin.genotypes.formats.dosages.matrices import (
    GenoReader,
    LfmmReader,
    PcadaptReader,
    PlinkRawReader,
    VcftoolsReader,
)
from terrakin.genotypes.formats.frequencies import FrequencyReader
from terrakin.genotypes.formats.plink import BedReader, PedReader, PgenReader
from terrakin.genotypes.formats.pooled import BaypassReader, TreemixReader
from terrakin.genotypes.formats.r import objects
from terrakin.genotypes.formats.sequencing import BeagleReader, SyncReader
from terrakin.genotypes.formats.table.reader import AlleleTableReader, DosageRowsReader, GenotypeTableReader
from terrakin.genotypes.formats.vcf import VcfReader
from terrakin.genotypes.reader import Reader
from terrakin.runtime.notes import info, name_some, warn
from terrakin.text.decoding import check_unpacked_size
from terrakin.text.names import natural_key, squash
from terrakin.text.r_data import is_r_data
from terrakin.text.table import read_worksheets

# What the first bytes look like, what the file is, and what to do.
_KNOWN = (
    (
        rb"COREARRAYx0A",
        "a GDS file",
        "In R, write a VCF with SeqArray's seqGDS2VCF, or PLINK files with SNPRelate's snpgdsGDS2BED.",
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
    """Refuse a file in a format that is known but not read, and say how to convert it."""
    for pattern, kind, way_on in _KNOWN:
        if re.match(pattern, preview.start):
            raise InputError(f"{preview.path} is {kind}, which terrakin does not read. {way_on}")


READERS: tuple[type[FileReader], ...] = (
    BedReader,
    PgenReader,
    PedReader,
    BcfReader,
    VcfReader,
    BeagleReader,
    SyncReader,
    HapmapReader,
    DartReader,
    PlinkRawReader,
    FstatReader,
    TreemixReader,
    GenepopReader,
    VcftoolsReader,
    StructureReader,
    GenotypeTableReader,
    AlleleTableReader,
    DosageTableReader,
    DosageRowsReader,
    DosageColumnsReader,
    LfmmReader,
    PcadaptReader,
    GenoReader,
    BaypassReader,
    FrequencyReader,
)
"""Those with a signature are asked in turn. PLINK's come first, as a bare prefix is no file."""
_IN_SHEETS = (HapmapReader, DartReader, PlinkRawReader)
_COMPANIONS = (".tbi", ".csi", ".indv", ".pos")
# The name that --format has for any file of R's.
_R = "adegenet"
_FEW_LOCI = 3
_WHICH = (
    "A table needs a row for each sample under a row of headings, and --loci-columns FIRST:LAST says which "
    "columns are its loci. With one allele a locus, give --ploidy 1."
)


class _NoFormat(InputError):
    """Nothing recognises a file or a table."""


def open_readers(paths: Sequence[Path], options: ReadOptions) -> list[Reader]:
    """Open each data set once, in the order of their names, so that chr2 comes before chr10."""
    readers: dict[Path, Reader] = {}
    for path in sorted(paths, key=lambda path: (natural_key(path.name), path)):
        if path.suffix not in _COMPANIONS or path.with_suffix("") not in paths:
            reader = _open_file(preview := Preview(path, options.missing_codes, options.encoding), options)
            reader.remarks += preview.notes if reader.paths[0] == path and not reader.remarks else ()
            readers.setdefault(reader.paths[0].resolve(), reader)
    return list(readers.values())


def _open_file(preview: Preview, options: ReadOptions) -> Reader:
    if preview.path.is_file():
        check_unpacked_size(preview.path)
        if is_r_data(preview.start):
            inner = replace(options, format=None) if str(options.format).casefold() == _R else options
            openers = objects.candidates(preview, inner, partial(_open, options=inner))
            return _choose(openers, preview, options, "object")
        if preview.is_workbook:
            sheets = read_worksheets(preview.path, hidden=options.table is not None)
            parts = {title: preview.part(preview.name, rows) for title, rows in sheets.items()}
            openers = {title: partial(_open, part, options) for title, part in parts.items()}
            return _choose(openers, preview, options, "worksheet")
    if options.table is not None:
        raise InputError(
            f"--table is for workbooks and R files, and {preview.name} is neither. Leave it out."
        )
    if str(options.format).casefold() == _R:
        raise InputError(f"{preview.path} is not a file that R saved. Leave out --format.")
    return _open(preview, options)


def _open(preview: Preview, options: ReadOptions) -> Reader:
    kind = _named(options.format) if options.format else _detect(preview, options)
    options.check(kind.takes, f"{preview.name}, which is read as {kind.format}")
    return kind.open(preview, options)


def _choose(openers: dict[str, objects.Opener], preview: Preview, options: ReadOptions, what: str) -> Reader:
    """Open the worksheet or object that the user names, or else the one that plainly holds the genotypes."""

    def opened(name: str) -> Reader:
        (reader := openers[name]()).table = name
        return reader

    if options.table is not None:
        wanted = [squash(name) for name in str(options.table).split(",")]
        named = [x for x in openers if squash(x) == "".join(wanted)] or [
            x for x in openers if squash(x.partition(",")[0]) in wanted[:1]
        ]
        if len(named) != 1:
            raise InputError(
                f"{preview.path} has no one {what} '{options.table}'. Set --table to one of "
                f"{name_some(openers, 20)}."
            )
        return opened(named[0])
    if len(openers) == 1:
        return opened(next(iter(openers)))
    readers, faults = dict[str, Reader](), dict[str, InputError]()
    for name in openers:
        try:
            readers[name] = opened(name)
        except _NoFormat:
            continue
        except InputError as error:
            faults[name] = error
    sizes = {name: reader.n_loci or reader.count_loci() for name, reader in readers.items()}
    most = max(sizes.values(), default=0)
    # A sheet's few columns of 0 and 1 can pass for loci.
    likely = [name for name, size in sizes.items() if size > _FEW_LOCI or 3 * size > most]
    if faults and most <= _FEW_LOCI:
        name, fault = next(iter(faults.items()))
        raise InputError(f"{fault} That is in the {what} '{name}'; --table chooses another.")
    if not likely:
        found = f" Its tables are {name_some(openers)}." if openers else ""
        raise InputError(
            f"{preview.path} holds no {what} with genotypes that terrakin can make out.{found} {_WHICH}"
        )
    known = (
        set(map(squash, (*options.samples.members.index, *options.samples.members["population"])))
        if options.samples
        else set()
    )
    likely = [name for name in likely if known & set(map(squash, readers[name].sample_ids))] or likely
    if len(likely) > 1 and what == "object":
        raise InputError(
            f"{preview.path} holds several sets of genotypes ({name_some(likely, 20)}). Name one with "
            "--table."
        )
    reader = readers[likely[0]]
    others = name_some(name for name in (*readers, *faults) if name != likely[0])
    text = f"The genotypes are the {what} '{likely[0]}' of {preview.name}" + (
        f", and not {others}; --table chooses." if others else "."
    )
    reader.remarks += ((warn if len(likely) > 1 or faults else info)(text),)
    return reader


def _named(name: str) -> type[FileReader]:
    kinds = {kind.format: kind for kind in READERS}
    if (key := str(name).casefold()) not in kinds:
        raise InputError(f"--format {name} is not known. The formats are {', '.join(sorted((*kinds, _R)))}.")
    return kinds[key]


def _detect(preview: Preview, options: ReadOptions) -> type[FileReader]:
    for kind in READERS:
        if kind.has_signature and (preview.sheet is None or kind in _IN_SHEETS) and kind.recognises(preview):
            return kind
    refuse_unread(preview)
    if not preview.lines and preview.sheet is None:
        cause = "is not a VCF, BCF or PLINK file, nor text" if preview.start.strip() else "is empty"
        raise InputError(f"{preview.path} {cause}. Copy or make it again.")
    if not FrequencyReader.recognises(preview) and GenotypeTableReader.holds_alleles(preview, options):
        return GenotypeTableReader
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
    raise _NoFormat(
        f"{preview.path} is not a VCF, BCF or PLINK file, nor plainly in another format that terrakin reads. "
        f"If it is in one, --format names it, and shows which line does not fit. {_WHICH} If it is a table "
        "of allele counts, give its sample sizes with --sizes. If it is the sample sheet, put it after the "
        "genotypes."
    )
