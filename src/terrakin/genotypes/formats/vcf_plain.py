"""A shortcut for the commonest VCF records: diploid calls and nothing else, four bytes to a sample."""

import numpy as np

from terrakin.genotypes.reader import Block, Locus, is_snp, tally

_FORMAT = b"\tGT\t"
_SEPARATORS = np.frombuffer(b"\0\xff\0\xff\0/\0\t\0|\0\t", "<u4")


def read_plain(data: bytes, n_samples: int) -> Block | None:
    """Read whole lines, or return None if any is of another form or faulty, for htslib to deal with."""
    width = 4 * n_samples - 1
    head = -width - len(_FORMAT)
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
    loci, n_alleles = [], []
    try:
        for line in lines:
            chromosome, position, name, ref, alt, quality, verdict, _ = line[:head].decode().split("\t")
            bases = (ref,) if alt == "." else (ref, *alt.split(","))
            n_alleles.append(len(bases))
            loci.append(
                Locus(
                    chromosome,
                    int(position),
                    None if name == "." else name,
                    is_snp(bases),
                    verdict in ("PASS", "."),
                    None if quality == "." else float(quality),
                )
            )
    except ValueError:
        return None
    counted, called, highest = tally(np.moveaxis(alleles, 0, 2))
    return Block(loci, counted, called) if (highest < n_alleles).all() else None
