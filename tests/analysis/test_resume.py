"""Nothing is lost: kills, Ctrl-C, full disks and lost workers all end in the draws of an untroubled run."""

import json
import os
import signal
import subprocess
import sys
import threading
import time

import pandas as pd
import psutil
import pytest
import xarray as xr

import terrakin as tk
from terrakin.analysis import storage
from terrakin.counts.sampler import warmup
from terrakin.runtime.files import lock
from terrakin.runtime.limits import TUNING
from terrakin.runtime.notes import Progress, listening
from tests.programs import require_dask

pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
DRAWS = 150
# The real command, saving after every few iterations so that a kill often lands inside a write.
# It heeds Ctrl-C as in a terminal, even if the tests are a background job, which inherits an ignored SIGINT.
EAGER = """
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)
from terrakin.cli import main
from terrakin.runtime.limits import TUNING
TUNING.checkpoint_seconds, TUNING.checkpoint_share, TUNING.segment_seconds = 0, 1, 0
main()
"""


@pytest.fixture(scope="module")
def untroubled(quick_fit):
    return quick_fit(terms=(), max_draws=DRAWS)


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def launch(*arguments, **options):
    command = [sys.executable, "-c", EAGER, *map(str, arguments)]
    return subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
        **options,
    )


def iterations(folder):
    path = folder / storage.CHECKPOINT
    return (
        min(history.iterations for history in storage.read_checkpoint(folder).histories)
        if path.exists()
        else 0
    )


@pytest.mark.slow
def test_a_real_process_killed_at_several_points_resumes_to_the_same_draws(small, untroubled, tmp_path):
    out = tmp_path / "out"
    arguments = ["run", small.genotypes, small.samples, "--out", out, "--chains", 2, "--max-draws", DRAWS]
    stops = [
        (signal.SIGKILL, 1, lambda: iterations(out) > 0),
        (signal.SIGINT, 2, lambda: iterations(out) > warmup.USUAL_ITERATIONS // 2),
        (signal.SIGKILL, 2, lambda: iterations(out) > 2 * warmup.USUAL_ITERATIONS),
        (signal.SIGKILL, 1, lambda: any(out.glob(".terrakin-partial-files/*.csv"))),
    ]
    for stop, jobs, reached in stops:
        process = launch(*arguments, "--jobs", jobs)
        wait_for(lambda: reached() or process.poll() is not None)  # noqa: B023
        workers = psutil.Process(process.pid).children()
        # Ctrl-C goes to the whole group, as in a terminal; a kill only to the parent.
        (os.killpg if stop == signal.SIGINT else os.kill)(process.pid, stop)
        printed = process.communicate(timeout=60)[0]
        if stop == signal.SIGINT:
            assert process.returncode == 130
            assert "terrakin resume" in printed
            assert "Traceback" not in printed
        else:
            assert process.returncode == -signal.SIGKILL, printed
        wait_for(lambda: not any(w.is_running() and w.status() != "zombie" for w in workers))  # noqa: B023
        assert {path.name for path in out.glob("[!.]*")} == {storage.CHECKPOINT, "analysis.toml"}
        with pytest.raises(tk.InputError, match="has not finished"):
            tk.load(out)
        arguments = ["resume", out]
    resumed = tk.resume(out, jobs=1, progress=False)
    xr.testing.assert_identical(resumed.posterior, untroubled.posterior)
    xr.testing.assert_identical(resumed.predictive, untroubled.predictive)
    assert not list(out.glob(".terrakin-partial*"))


@pytest.mark.parametrize("failing", [3, "report.html"])
def test_a_full_disk_loses_nothing(
    failing, quick_fit, small, small_counts, untroubled, tmp_path, monkeypatch
):
    fsync, calls = os.fsync, []

    def fill_up(descriptor):
        calls.append(descriptor)
        if len(calls) > failing if isinstance(failing, int) else any(tmp_path.glob(f"*/*{failing}")):
            raise OSError(28, "No space left on device")
        fsync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill_up)
        patch.setattr(TUNING, "checkpoint_seconds", 0)
        patch.setattr(TUNING, "segment_seconds", 0)
        with pytest.raises(tk.OutputError, match="No space left"):
            tk.fit(
                small_counts, small.samples, chains=2, max_draws=DRAWS, jobs=1, out=tmp_path, progress=False
            )
    assert [path.name for path in tmp_path.iterdir() if not path.name.startswith(".terrakin.")] == [
        storage.CHECKPOINT
    ]
    xr.testing.assert_identical(tk.resume(tmp_path, jobs=1, progress=False).posterior, untroubled.posterior)


@pytest.mark.slow
def test_an_unconverged_run_goes_on_and_a_converged_one_extends(terrakin, untroubled, tmp_path):
    def draws():
        return json.loads((tmp_path / "summary.json").read_text())["n_draws"]

    untroubled.save(tmp_path)
    assert terrakin("resume", tmp_path, "--jobs", 1)[0] in (0, 3)
    assert DRAWS < draws() <= 2 * DRAWS
    assert terrakin("resume", tmp_path, "--jobs", 1, "--max-draws", 20_000)[0] == 0
    converged = draws()
    status, printed = terrakin("resume", tmp_path)
    assert (status, draws()) == (0, converged)
    assert "--min-draws extends it" in printed
    assert terrakin("resume", tmp_path, "--jobs", 1, "--min-draws", converged + 50)[0] == 0
    assert draws() >= converged + 50
    xr.testing.assert_identical(tk.load(tmp_path).posterior.isel(draw=slice(DRAWS)), untroubled.posterior)
    status, printed = terrakin("resume", tmp_path, "--min-draws", 50_000, "--max-draws", 20)
    assert status == 2
    assert "would lose" in printed


def test_two_runs_cannot_share_a_folder(untroubled, tmp_path):
    untroubled.save(tmp_path)
    with lock(tmp_path):
        process = launch("resume", tmp_path)
        assert "Another terrakin command is writing" in process.communicate()[0]
    assert process.returncode == 2


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_draws_even_when_a_worker_is_killed(quick_fit, untroubled, monkeypatch):
    distributed = require_dask()
    monkeypatch.setattr(TUNING, "segment_seconds", 0.05)
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        pids, killed = client.run(os.getpid), []

        def kill_a_busy_worker():
            while not killed:
                for address, keys in client.processing().items():
                    if any(str(key).startswith("advance") for key in keys) and not killed:
                        os.kill(pids[address], signal.SIGKILL)
                        killed.append(address)

        threading.Thread(target=kill_a_busy_worker, daemon=True).start()
        by_address = quick_fit(terms=(), max_draws=DRAWS, jobs=None, scheduler=cluster.scheduler_address)
        assert killed
        by_client = tk.compare(by_address, scheduler=client, progress=False)
    xr.testing.assert_identical(by_address.posterior, untroubled.posterior)
    xr.testing.assert_identical(by_address.predictive, untroubled.predictive)
    pd.testing.assert_frame_equal(
        by_client.comparison, tk.compare(untroubled, jobs=1, progress=False).comparison, check_exact=True
    )


def test_a_comparison_resumes_without_repeating_its_finished_tasks(small, terrakin, tmp_path):
    words = [
        "compare",
        small.genotypes,
        small.samples,
        "--model",
        "binomial",
        "--max-draws",
        20,
        "--chains",
        1,
    ]
    fractions = []

    def watch(event):
        if isinstance(event, Progress) and event.stage == "comparing" and event.fraction:
            fractions.append(event.fraction)
            if len(fractions) == 2:
                raise KeyboardInterrupt

    terrakin(*words, "--jobs", 1, "--out", tmp_path / "whole")
    with listening(watch):
        assert terrakin(*words, "--jobs", 1, "--out", tmp_path / "cut")[0] == 130
        terrakin("resume", tmp_path / "cut", "--jobs", 1)
    assert fractions == [1 / 3, 2 / 3, 1]
    assert tk.load(tmp_path / "cut").comparison.equals(tk.load(tmp_path / "whole").comparison)
