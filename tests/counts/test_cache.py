import os
import subprocess
import sys

import pytest

HELPER = """
from terrakin.runtime.jit import inline
@inline
def factor():
    return {}
"""
KERNEL = """
from helper import factor
from terrakin.runtime.jit import kernel
@kernel
def scale(x):
    return factor() * x
print(scale(1), len(scale.stats.cache_hits))
"""


@pytest.fixture
def run(tmp_path):
    """Give a kernel's value, and whether it came from the cache."""
    (tmp_path / "loop.py").write_text(KERNEL)

    def run(factor, before=""):
        (tmp_path / "helper.py").write_text(HELPER.format(factor))
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-B", "-c", f"{before}\nimport loop"]
        return subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True).stdout.strip()

    return run


def test_an_edit_to_a_helper_is_noticed_and_a_damaged_index_is_mended(run, tmp_path):
    assert [run(2), run(2), run(3)] == ["2 0", "2 1", "3 0"]
    (index,) = tmp_path.glob("cache/*/*.nbi")
    index.write_bytes(b"")
    assert [run(3), run(3)] == ["3 0", "3 1"]


@pytest.mark.skipif(os.name != "posix", reason="limits the size of files")
def test_a_cache_that_cannot_be_written_is_done_without(run):
    assert run(2, "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))") == "2 0"
