"""Telling which format a path names, and finding the rest of a PLINK fileset."""

from collections.abc import Sequence
from pathlib import Path

from terrakin.errors import InputError
from terrakin.genotypes.filters import Filters
from terrakin.genotypes.formats.ped import PedReader
from terrakin.genotypes.formats.plink import BedReader, PgenReader
from terrakin.genotypes.formats.vcf import VcfReader
from terrakin.genotypes.reader import Reader
from terrakin.text.decoding import marked_encoding, open_bytes
from terrakin.text.names import natural_key

# In the order of preference for a bare prefix; the genotypes come first in each.
_FILESETS = {
    (".bed", ".bim", ".fam"): BedReader,
    (".pgen", ".pvar", ".psam"): PgenReader,
    (".ped", ".map"): PedReader,
}
_STAND_INS = {".pvar": ".bim", ".psam": ".fam"}
_INDEXES = (".tbi", ".csi")


def open_readers(paths: Sequence[Path], filters: Filters) -> list[Reader]:
    """Open each data set once, in the order of their names, so that chr2 comes before chr10."""
    readers: dict[Path, Reader] = {}
    for path in sorted(paths, key=lambda path: (natural_key(path.name), path)):
        if path.suffix not in _INDEXES or path.with_suffix("") not in paths:
            reader = _open_plink(path) or _open_vcf(path, filters)
            readers.setdefault(reader.paths[0].resolve(), reader)
    return list(readers.values())


def _member(prefix: Path, suffix: str) -> Path | None:
    spellings = (suffix, suffix.upper(), suffix + ".gz", _STAND_INS.get(suffix, suffix))
    return next((p for s in spellings if (p := Path(f"{prefix}{s}")).is_file()), None)


def _open_plink(path: Path) -> Reader | None:
    bare = path.with_suffix("") if path.suffix in (".gz", ".zst") else path
    options = [(s, bare.with_suffix("")) for s in _FILESETS if bare.suffix.lower() in s and path.is_file()]
    if not path.is_file():
        options = [(s, path) for s in _FILESETS if _member(path, s[0])]
    if not options:
        return None
    suffixes, prefix = options[0]
    members = []
    for suffix in suffixes:
        member = path if bare.suffix.lower() == suffix and path.suffix != ".zst" else _member(prefix, suffix)
        if member is None and _member(prefix, suffix + ".zst"):
            raise InputError(
                f"{prefix}{suffix}.zst must be unpacked first: plink2 --zst-decompress {prefix}{suffix}.zst "
                f"{prefix}{suffix}"
            )
        if member is None:
            raise InputError(
                f"{prefix}{suffix} is missing. PLINK's {', '.join(suffixes)} files belong together in one "
                "folder, under one name."
            )
        members.append(member)
    reader: Reader = _FILESETS[suffixes](*members)
    return reader


def _open_vcf(path: Path, filters: Filters) -> Reader:
    with open_bytes(path) as stream:
        start = stream.read(200)
    if start.startswith(b"BCF"):
        return VcfReader(path, filters, binary=True)
    if start.startswith((b"PK\x03\x04", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")) and path.suffix != ".xlsx":
        raise InputError(f"{path} is packed with something other than gzip or bgzip. Unpack it first.")
    text = start.decode(marked_encoding(start) or "utf-8", errors="ignore").lstrip()
    if text.startswith(("##", "#CHROM")) or ".vcf" in path.name.lower():
        return VcfReader(path, filters, binary=False)
    raise InputError(
        f"{path} is not a VCF, BCF or PLINK file. If it is a table of allele counts, give its sample sizes "
        "with --sizes. If it is the sample sheet, put it after the genotypes."
    )
