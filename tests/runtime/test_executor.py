import multiprocessing
import os
import subprocess
import sys

import pytest

from terrakin import __version__
from terrakin.errors import TerrakinError
from terrakin.runtime.executor import open_workers
from tests.programs import require_dask


def process_ids(jobs):
    with open_workers(jobs, None, 4) as workers:
        return os.getpid(), set(workers.run_all([os.getpid] * 3))


def test_inside_a_pool_the_work_stays_in_one_process():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        own, used = pool.apply(process_ids, (2,))
    assert used == {own}


def test_a_dask_worker_must_have_the_same_terrakin():
    distributed = require_dask()

    def run():
        with open_workers(None, client, 2) as workers:
            return workers.executor.submit(divmod, 7, 2).result(timeout=60)

    def pretend(version):
        import sys

        if version:
            sys.modules["terrakin"].__version__ = version
        else:
            sys.modules["terrakin"] = None

    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        assert run() == (3, 1)
        for version, message in (("0.0.1", "has terrakin 0.0.1"), (None, "has no terrakin")):
            client.run(pretend, version)
            with pytest.raises(TerrakinError, match=f"{message}. Install terrakin {__version__}"):
                run()


def test_a_terminal_that_is_not_utf8_gets_escapes(tmp_path):
    sheet = tmp_path / "s.csv"
    sheet.write_text("pop,lon,lat,soil\nŁódź,19,51,a\nBex,7,46,b\nZug,8,47,b\n", encoding="utf-8")
    command = [
        sys.executable,
        "-m",
        "terrakin",
        "distances",
        sheet,
        "--category",
        "soil",
        "--out",
        tmp_path / "o",
    ]
    done = subprocess.run(command, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert done.returncode == 0 and rb"\u0141" in done.stdout
    assert "Łódź" in (tmp_path / "o" / "soil.csv").read_text(encoding="utf-8")
