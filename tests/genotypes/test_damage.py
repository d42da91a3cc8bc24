"""A damaged file ends in a clear error or the right counts."""

import numpy as np
import pytest

from terrakin.errors import InputError
from terrakin.genotypes.read import read_counts
from terrakin.samples.sheet import read_samples
from tests.genotypes.files import ALL, quietly, random_dosages, sheet, texts, write
from tests.genotypes.other_files import OTHER_WRITERS

IDS = [f"s{i}x" for i in range(9)]
DOSAGES = random_dosages(1, 14, len(IDS))
SHEET = read_samples(sheet(IDS).assign(n=1))
ROUNDS = 6


def read(path, **options):
    try:
        return read_counts(path, SHEET, **ALL, **options)
    except InputError as error:
        assert path.name in str(error)
        return None


def damaged(data, random):
    """Faults that leave a mark. One valid call turned into another leaves none, in any format."""
    at = int(random.integers(1, len(data)))
    lines = data.splitlines(keepends=True)
    line = int(random.integers(len(lines) - 1))
    yield data[:at]
    yield data[:at] + bytes(8) + data[at + 8 :]
    yield data[:at] + b"\x07$%\xfe" + data[at:]
    yield b"".join([*lines[:line], lines[line][: len(lines[line]) // 2], *lines[line + 1 :]])
    yield b"".join([*lines[:line], lines[line][: len(lines[line]) // 2] + b"\n", *lines[line + 1 :]])


@quietly
@pytest.mark.parametrize("kind", OTHER_WRITERS)
def test_no_call_is_misread(kind, tmp_path):
    name, writer = OTHER_WRITERS[kind]
    path = writer(tmp_path, IDS, DOSAGES)
    whole, data, random = read(path), path.read_bytes(), np.random.default_rng(2)
    n_refused = 0
    for i in range(ROUNDS):
        for copy in damaged(data, random):
            path.write_bytes(copy)
            if (counts := read(path, format=name if i % 2 else None)) is None:
                n_refused += 1
                continue
            # A cut between lines loses whole loci or samples, and a damaged name its sample, with a warning.
            rows = [whole.populations.index(population) for population in counts.populations]
            assert len(rows) == len(IDS) or "Left out" in texts(counts), copy
            assert counts.n_loci == whole.n_loci or data.startswith(copy) or "dropped" in texts(counts), copy
            named = set(counts.loci) <= set(whole.loci)
            loci = [whole.loci.index(locus) for locus in counts.loci] if named else slice(counts.n_loci)
            sizes, expected = (x[rows][:, loci] for x in (whole.sample_sizes, whole.allele_counts))
            assert (counts.sample_sizes == sizes).all(), copy
            assert ((counts.allele_counts == expected) | (counts.allele_counts == sizes - expected)).all(), (
                copy
            )
    assert n_refused > 2 * ROUNDS


@quietly
@pytest.mark.parametrize("kind", OTHER_WRITERS)
def test_stray_bytes_never_give_a_traceback(kind, tmp_path):
    name, writer = OTHER_WRITERS[kind]
    # Unpacked, so that the damage gets past gzip's checksum to the parser.
    path = writer(tmp_path, IDS, DOSAGES, **({"pack": bytes} if name == "adegenet" else {}))
    data, random = path.read_bytes(), np.random.default_rng(3)
    copies = [b"", data[:1], data.splitlines()[0] + b"\n"]
    for _ in range(3 * ROUNDS):
        copy = np.frombuffer(data, np.uint8).copy()
        copy[random.integers(len(copy), size=2)] = random.choice(list(b'\0\t\n ",-.019:A\x7f\xff'), 2)
        copies.append(copy.tobytes())
    results = []
    for i, copy in enumerate(copies):
        path.write_bytes(copy)
        results.append(read(path, format=name if i % 2 or i < 3 else None))
    assert results[:2] == [None, None] and None in results[3:]


@quietly
def test_a_cut_table_of_counts_is_refused_and_a_ragged_one_remarked_on(tmp_path):
    sizes = write(tmp_path / "n.csv", ",x,y,z\na,4,4,4\nb,4,4,4\nc,4,4,4\n")

    def read_table(text):
        return read_counts(write(tmp_path / "c.csv", text), sheet("abc"), sizes=sizes)

    with pytest.raises(InputError, match=r"last column: c\. The file looks cut"):
        read_table(",x,y,z\na,1,2,3\nb,2,1,1\nc,3,1")
    ragged = read_table(",x,y,z\na,1,2,3\nb,2,1\nc,3,1,2\n")
    assert ragged.sample_sizes[1].tolist() == [4, 4, 0] and "last column: b" in texts(ragged)
    assert "cut" not in texts(read_table(",x,y,z\na,1,2,3\nb,2,1,\nc,3,1,2\n"))
