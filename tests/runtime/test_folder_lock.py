import errno
import os
import socket
import subprocess
import sys

import pytest

from terrakin.errors import OutputError
from terrakin.runtime.files import claim, lock

fcntl = pytest.importorskip("fcntl")


@pytest.fixture(autouse=True, params=[errno.ENOSYS, errno.ENOLCK])
def without_flock(request, monkeypatch):
    def refuse(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(fcntl, "flock", refuse)


def test_one_writer_at_a_time(tmp_path):
    with claim(tmp_path, ["a.csv"], overwrite=False), pytest.raises(OutputError, match="Another terrakin"):
        lock(tmp_path).__enter__()
    with lock(tmp_path):
        assert (tmp_path / ".terrakin.lock.owner").exists()
    assert not (tmp_path / ".terrakin.lock.owner").exists()


def test_a_killed_job_on_this_host_frees_the_folder(tmp_path):
    with subprocess.Popen([sys.executable, "-c", ""]) as job:
        pass
    owner = tmp_path / ".terrakin.lock.owner"
    owner.write_text(f"{job.pid} {socket.gethostname()}")
    with lock(tmp_path):
        assert owner.read_text().split()[0] == str(os.getpid())


def test_a_job_on_another_host_is_named_with_its_file(tmp_path):
    owner = tmp_path / ".terrakin.lock.owner"
    owner.write_text("12 another-node")
    with pytest.raises(OutputError, match=r"process 12 on another-node.*delete .*\.terrakin\.lock\.owner"):
        lock(tmp_path).__enter__()
    assert owner.exists()
