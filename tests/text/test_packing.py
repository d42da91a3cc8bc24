"""A small file that would unpack to gigabytes is refused at a stated limit, with little memory."""

import bz2
import gzip
import struct
import subprocess
import sys

import pytest

from tests.genotypes.files import sheet

_CAPPED = """
import resource, sys
from terrakin.cli import main
try:
    main(sys.argv[1:])
finally:
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""
ZEROS = b"X\n" + struct.pack(">5i", 2, 0x40300, 0x20300, 13, 10**9)
# Streams that follow one another unpack as one, so these take no time to make.
FILES = {
    "zeros.rds": (lambda: gzip.compress(ZEROS) + gzip.compress(bytes(10**7)) * 400, "unpacks to more than"),
    "wide.str.bz2": (
        lambda: bz2.compress(b"s1 1 ") + bz2.compress(b"1 2 " * 10**6) * 50,
        "has a line of more than 2 MB",
    ),
    "long.csv.bz2": (
        lambda: bz2.compress(b"id,a,b\n") + bz2.compress(b"s1,1,2\n" * 10**5) * 1500,
        "unpacks to more than 256 MB",
    ),
}


@pytest.mark.skipif(sys.platform != "linux", reason="memory is counted in Linux's unit")
@pytest.mark.parametrize("name", FILES)
def test_it_is_refused_before_it_fills_the_memory(tmp_path, name):
    make, cause = FILES[name]
    (tmp_path / name).write_bytes(make())
    sheet(["s1", "s2", "s3"]).to_csv(tmp_path / "s.csv", index=False)
    words = [sys.executable, "-c", _CAPPED, "counts", name, "s.csv", "--out", "o"]
    done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 2 and cause in " ".join(done.stderr.split())
    assert int(done.stdout.split()[-1]) < 1.5e6
