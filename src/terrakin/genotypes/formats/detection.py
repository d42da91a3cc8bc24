"""Finding the reader of each file."""

from collections.abc import Sequence
from pathlib import Path

from terrakin.errors import InputError
from terrakin.genotypes.filters import Filters
from terrakin.genotypes.formats.bcf import BcfReader
from terrakin.genotypes.formats.ped import PedReader
from terrakin.genotypes.formats.plink import BedReader, PgenReader
from terrakin.genotypes.formats.vcf import VcfReader
from terrakin.genotypes.reader import Reader
from terrakin.text.decoding import open_bytes
from terrakin.text.names import natural_key

READERS: tuple[type[Reader], ...] = (BedReader, PgenReader, PedReader, BcfReader, VcfReader)
"""Each is asked in turn. PLINK's come first, as a bare prefix is no file."""
_INDEXES = (".tbi", ".csi")


def open_readers(paths: Sequence[Path], filters: Filters) -> list[Reader]:
    """Open each data set once, in the order of their names, so that chr2 comes before chr10."""
    readers: dict[Path, Reader] = {}
    for path in sorted(paths, key=lambda path: (natural_key(path.name), path)):
        if path.suffix not in _INDEXES or path.with_suffix("") not in paths:
            reader = _open(path, filters)
            readers.setdefault(reader.paths[0].resolve(), reader)
    return list(readers.values())


def _open(path: Path, filters: Filters) -> Reader:
    if path.is_file() and path.suffix != ".xlsx" and not path.name.endswith((".bim.zst", ".pvar.zst")):
        with open_bytes(path) as stream:
            if stream.read(6).startswith((b"PK\x03\x04", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")):
                raise InputError(
                    f"{path} is packed with something other than gzip or bgzip. Unpack it first."
                )
    for kind in READERS:
        if reader := kind.recognise(path, filters):
            return reader
    raise InputError(
        f"{path} is not a VCF, BCF or PLINK file. If it is a table of allele counts, give its sample sizes "
        "with --sizes. If it is the sample sheet, put it after the genotypes."
    )
