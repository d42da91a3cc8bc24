"""The cells of a matrix of dosages."""

import re

from terrakin.errors import InputError
from terrakin.genotypes.formats.common.delimited import Decoder, Rows
from terrakin.text.numbers import is_missing

MISSING = r"-1|-9|NA|na|NaN|nan|N/A|#N/A|[-.?]?"
DIPLOID = rf"[0129]|{MISSING}"


def dosage_decoder(rows: Rows, ploidy: int | None) -> Decoder:
    """Read whole numbers up to the ploidy, with -1 for all the usual marks of no call."""
    most = ploidy or 2

    def dosage(cell: str) -> int:
        if is_missing(cell):
            return -1
        if not re.fullmatch(r"-?[0-9]+([.,]0*)?([eE][-+]?0+)?", cell):
            raise ValueError
        value = int(re.split("[.,eE]", cell)[0])
        if 0 <= value <= most:
            return value
        if value in (-1, -9, 9):
            return -1
        raise ValueError

    return Decoder(
        rows,
        dosage,
        f"a dosage: a whole number from 0 to {most}, or NA, -1, -9 or 9 for no call. Imputed fractions "
        "cannot be used. For polyploids, give --ploidy. For counts by population, give --sizes.",
    )


def check_coding(decode: Decoder, name: str, ploidy: int | None) -> None:
    """Refuse to take a matrix with no 2 in it for diploids, unless the user says so."""
    if ploidy is None and 2 not in decode.values() and 1 in decode.values():
        raise InputError(
            f"{name} has no dosage of 2. For haploids give --ploidy 1, and for diploids --ploidy 2. If it is "
            "coded -1, 0, 1, add one to every call."
        )
