"""Write genotypes in every format, and count them in the plainest way."""

import gzip
import struct
import zlib

import numpy as np
import pandas as pd
import pytest

from terrakin.genotypes.filters import Filters

ALL = {"filters": Filters(keep_monomorphic=True), "max_loci": None}
COLUMNS = "#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t"
quietly = pytest.mark.filterwarnings("ignore::terrakin.errors.TerrakinWarning")


def sheet(ids, populations=None):
    """A sample sheet; by default each sample is its own population."""
    populations = list(ids if populations is None else populations)
    place = pd.factorize(pd.Series(populations))[0]
    return pd.DataFrame({"sample": list(ids), "population": populations, "lon": place / 100, "lat": 45.0})


def texts(result):
    return " ".join(note.text for note in result.notes)


def assert_same(a, b):
    assert (a.populations, a.loci) == (b.populations, b.loci)
    np.testing.assert_array_equal(a.allele_counts, b.allele_counts)
    np.testing.assert_array_equal(a.sample_sizes, b.sample_sizes)


def random_dosages(seed, n_loci, n_samples, missing=0.1):
    random = np.random.default_rng(seed)
    dosages = random.binomial(2, random.uniform(0.1, 0.9, (n_loci, 1)), (n_loci, n_samples))
    dosages[random.random(dosages.shape) < missing] = -1
    return dosages


def bgzip(data, block=60_000):
    """Return the blocks of a bgzip file, the empty closing one included."""
    blocks = []
    for chunk in [*(data[i : i + block] for i in range(0, len(data), block)), b""]:
        packed = zlib.compress(chunk, wbits=-15)
        start = bytes.fromhex("1f8b08040000000000ff060042430200") + struct.pack("<H", len(packed) + 25)
        blocks.append(start + packed + struct.pack("<II", zlib.crc32(chunk), len(chunk)))
    return blocks


def vcf_text(ids, records, version="4.2"):
    """Records are whole lines, with spaces for tabs."""
    body = "".join(record.replace(" ", "\t") + "\n" for record in records)
    return f"##fileformat=VCFv{version}\n{COLUMNS}" + "\t".join(ids) + "\n" + body


def records_of(dosages, start=0, depth=False):
    calls = np.char.add(np.array(["0/0", "0|1", "1/1", "./."]), ":9" if depth else "")
    return [
        f"1 {5000 * (i + 1)} rs{i} A G . PASS . {'GT:DP' if depth else 'GT'} " + " ".join(calls[row])
        for i, row in enumerate(dosages, start)
    ]


def write(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def _vcf(name, pack=bytes, depth=False):
    def writer(folder, ids, dosages):
        return write(folder / name, pack(vcf_text(ids, records_of(dosages, depth=depth)).encode()))

    return writer


def _bcf(folder, ids, dosages):
    cyvcf2 = pytest.importorskip("cyvcf2")

    declared = '##contig=<ID=1>\n##FORMAT=<ID=GT,Number=1,Type=String,Description="">\n#CHROM'
    source = cyvcf2.VCF(
        write(folder / "g.vcf", vcf_text(ids, records_of(dosages)).replace("#CHROM", declared))
    )
    writer = cyvcf2.Writer(str(folder / "g.bcf"), source, mode="wb")
    for record in source:
        writer.write_record(record)
    writer.close()
    return folder / "g.bcf"


def _split(folder, ids, dosages):
    """Two files, given out of order, that list the samples in opposite orders."""
    half = (len(dosages) + 1) // 2
    late = vcf_text(ids[::-1], records_of(dosages[half:, ::-1], half))
    early = vcf_text(ids, records_of(dosages[:half]))
    return [write(folder / "chr10.vcf", late), write(folder / "chr2.vcf", early)]


def _bed(folder, ids, dosages):
    codes = np.pad(np.array([3, 2, 0, 1], np.uint8)[dosages], ((0, 0), (0, -len(ids) % 4)))
    packed = sum(codes[:, i::4] << 2 * i for i in range(4))
    write(folder / "g.fam", "".join(f"F {name} 0 0 0 -9\n" for name in ids))
    write(folder / "g.bim", "".join(f"1\trs{i}\t0\t{5000 * (i + 1)}\t2\t1\n" for i in range(len(dosages))))
    return write(folder / "g.bed", b"\x6c\x1b\x01" + packed.tobytes())


def _pgen(folder, ids, dosages):
    pgenlib = pytest.importorskip("pgenlib")

    with pgenlib.PgenWriter(bytes(folder / "g.pgen"), len(ids), len(dosages), False) as writer:
        writer.append_biallelic_batch(np.where(dosages < 0, -9, dosages).astype(np.int8))
    write(folder / "g.psam", "#IID\tSEX\n" + "".join(f"{name}\tNA\n" for name in ids))
    lines = "".join(f"1\t{5000 * (i + 1)}\trs{i}\tA\tG\n" for i in range(len(dosages)))
    write(folder / "g.pvar", "#CHROM\tPOS\tID\tREF\tALT\n" + lines)
    return folder / "g.pgen"


def _ped(folder, ids, dosages):
    calls = np.array(["A A", "G A", "G G", "0 0"])
    lines = [f"F {name} 0 0 0 -9 {' '.join(calls[row])}\n" for name, row in zip(ids, dosages.T, strict=True)]
    write(folder / "g.map", "".join(f"1 rs{i} 0 {5000 * (i + 1)}\n" for i in range(len(dosages))))
    return write(folder / "g.ped", "".join(lines))


WRITERS = {
    "vcf": _vcf("g.vcf"),
    "vcf with depths": _vcf("g.vcf", depth=True),
    "gzip": _vcf("g.vcf.gz", gzip.compress),
    "bgzip": _vcf("g.vcf.gz", lambda data: b"".join(bgzip(data, 100))),
    "bcf": _bcf,
    "split": _split,
    "bed": _bed,
    "pgen": _pgen,
    "ped": _ped,
}


def count_plainly(dosages, populations, order):
    """Return (K, L) counts and sizes."""
    counts, sizes = np.zeros((2, len(order), len(dosages)), int)
    for locus, row in enumerate(dosages):
        for population, dosage in zip(populations, row, strict=True):
            if dosage >= 0:
                counts[order.index(population), locus] += dosage
                sizes[order.index(population), locus] += 2
    return counts, sizes


def assert_equal_up_to_allele(counts, expected, sizes):
    assert ((counts == expected).all(axis=0) | (counts == sizes - expected).all(axis=0)).all()
