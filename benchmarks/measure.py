"""Ways to time things."""

import compileall
import io
import math
import multiprocessing
import os
import resource
import subprocess
import sys
import tarfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import terrakin as tk


class Cost(NamedTuple):
    """Seconds on the clock, CPU seconds of all processes, exit status (None if stopped) and output."""

    wall: float
    cpu: float
    status: int | None
    output: str = ""


def terrakin(*arguments: object, env: dict[str, str] | None = None, limit: float | None = None) -> Cost:
    """Run the command as a user would, for at most `limit` seconds."""
    before, start = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    command = [sys.executable, "-m", "terrakin", *map(str, arguments)]
    try:
        done = subprocess.run(command, capture_output=True, text=True, env=env, timeout=limit)
    except subprocess.TimeoutExpired as expired:
        time.sleep(1)  # its workers notice that it has gone
        return Cost(expired.timeout, math.nan, None)
    wall, after = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
    if done.returncode not in (0, 3):
        raise RuntimeError(done.stderr)
    return Cost(wall, sum(after[:2]) - sum(before[:2]), done.returncode, done.stdout)


def with_peak_gb(*arguments: object) -> tuple[Cost, float]:
    """The command, and the most memory that it and its workers held together."""
    import psutil

    peak, start = 0, time.perf_counter()
    command = [sys.executable, "-m", "terrakin", *map(str, arguments)]
    with psutil.Popen(command, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, sum(p.memory_info().rss for p in (process, *process.children())))
            time.sleep(0.1)
    return Cost(time.perf_counter() - start, math.nan, process.returncode), peak / 1e9


def in_new_process(function: Callable, *arguments: object):
    """Keep a measurement's memory and threads its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_gb() -> float:
    """The most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e9 / 1024
    )


def beside(commit: str, folder: Path) -> dict[str, dict[str, str]]:
    """Unpack an earlier commit in a folder. Gives the environments of the "old" and the "new" command."""
    if not (folder / "src").is_dir():
        archive = subprocess.run(["git", "archive", commit, "src"], capture_output=True, check=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    # As an installation does.
    for source in (folder / "src", Path(tk.__file__).parent):
        compileall.compile_dir(source, quiet=1)
    return {"old": os.environ | {"PYTHONPATH": str(folder / "src")}, "new": dict(os.environ)}
