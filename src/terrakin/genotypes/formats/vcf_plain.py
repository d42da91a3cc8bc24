"""A shortcut for the commonest VCF records: diploid calls and nothing else, four bytes to a sample."""

import numpy as np
from numpy.typing import NDArray

_FORMAT = b"\tGT\t"
_SEPARATORS = np.frombuffer(b"\0\xff\0\xff\0/\0\t\0|\0\t", "<u4")


def read_plain(data: bytes, n_samples: int) -> tuple[list[list[str]], NDArray[np.int8]] | None:
    """The eight columns before FORMAT, and (M, N, 2) allele numbers; None if any line is of another form."""
    width = 4 * n_samples - 1
    head = -width - len(_FORMAT)
    if data[: data.index(b"\n")][head:-width] != _FORMAT:
        return None
    lines = data.split(b"\n")[:-1]
    if not all(line[head:-width] == _FORMAT for line in lines):
        return None
    words = np.frombuffer(b"\t".join([*(line[-width:] for line in lines), b""]), "<u4").reshape(
        len(lines), -1
    )
    mask, unphased, phased = _SEPARATORS
    separators = words & mask
    alleles = np.stack([words.astype(np.int8), (words >> 16).astype(np.int8)]) - ord("0")
    digit_or_dot = (alleles.view(np.uint8) <= 9) | (alleles == ord(".") - ord("0"))
    if not (((separators == unphased) | (separators == phased)).all() and digit_or_dot.all()):
        return None
    cells = b"\t".join(line[:head] for line in lines).decode().split("\t")
    return [cells[i::8] for i in range(8)], np.moveaxis(alleles, 0, 2)
