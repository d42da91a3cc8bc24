"""Find the terrakin command, and run it as a process of its own."""

from __future__ import annotations

import os
import queue
import re
import shlex
import shutil
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from qgis.core import QgsApplication, QgsProcessingException, QgsSettings

LEAST_VERSION = (0, 4)
HOW_TO_INSTALL = (
    "terrakin is a program of its own, outside QGIS. In a terminal, with Python 3.11 or later, install it "
    "with: pipx install PATH_OF_TERRAKIN (its folder or wheel). Then choose the file that 'which terrakin' "
    "or 'where terrakin' names as 'The terrakin command'. QGIS remembers it."
)
_SETTING = "terrakin/command"
# QGIS's own Python, GDAL, PROJ and Qt are not terrakin's, and must not be mixed with them.
_OF_QGIS = ("PYTHON", "GDAL_", "OGR_", "CPL_", "PROJ_", "GEOTIFF_", "QT_", "QGIS_", "OSGEO4W", "DYLD_")
_SECONDS_TO_SAVE = 30
_NO_WINDOW = getattr(subprocess, "CREATE_NO_WINDOW", 0)


def environment() -> dict[str, str]:
    """This process's, without what QGIS added."""
    kept = {name: value for name, value in os.environ.items() if not name.upper().startswith(_OF_QGIS)}
    roots = [os.environ.get("OSGEO4W_ROOT", ""), QgsApplication.prefixPath()]
    roots = [os.path.normcase(Path(root)) for root in roots if re.search("(?i)qgis|osgeo", root)]
    for name in {"PATH", "LD_LIBRARY_PATH"} & set(kept):
        folders = kept[name].split(os.pathsep)
        kept[name] = os.pathsep.join(f for f in folders if not os.path.normcase(f).startswith(tuple(roots)))
    return kept | {"PYTHONIOENCODING": "utf-8"}


def find() -> str | None:
    """The command that was chosen before, or else one on the PATH or where pipx puts it."""
    folders = os.pathsep.join((environment().get("PATH", ""), str(Path.home() / ".local" / "bin")))
    return shutil.which(QgsSettings().value(_SETTING, "") or "") or shutil.which("terrakin", path=folders)


def checked(chosen: str) -> str:
    """The command to use, once it has shown that it is recent enough. One that was `chosen` is remembered."""
    program = shutil.which(chosen) if chosen else find()
    if program is None:
        cause = f"{chosen} is not a program." if chosen else "The terrakin command was not found."
        raise QgsProcessingException(f"{cause} {HOW_TO_INSTALL}")
    options: dict[str, Any] = {"env": environment(), "creationflags": _NO_WINDOW, "timeout": 120}
    try:
        done = subprocess.run(
            [program, "--version"], stdin=subprocess.DEVNULL, capture_output=True, **options
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise QgsProcessingException(f"{program} does not start: {error}. {HOW_TO_INSTALL}") from None
    said = (done.stdout or done.stderr).decode(errors="replace").strip()
    if not (version := re.fullmatch(r"terrakin (\d+)\.(\d+)\S*", said)):
        raise QgsProcessingException(f"{program} is not terrakin. It says: {said[-300:]}. {HOW_TO_INSTALL}")
    if tuple(map(int, version.groups())) < LEAST_VERSION:
        least = ".".join(map(str, LEAST_VERSION))
        raise QgsProcessingException(
            f"{program} is {said}, and the plugin needs {least} or later. Upgrade it."
        )
    if chosen:
        QgsSettings().setValue(_SETTING, program)
    return program


def as_typed(words: list[str]) -> str:
    """The command line for this system's terminal."""
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def split(text: str) -> list[str]:
    """Words as a terminal would take them, but with backslashes kept, as Windows paths need."""
    words = shlex.shlex(text, posix=True)
    words.whitespace_split, words.escape, words.commenters = True, "", ""
    try:
        return list(words)
    except ValueError:
        raise QgsProcessingException(f"The further options have a quote that is not closed: {text}") from None


def run(
    words: list[str], on_line: Callable[[str], None], is_cancelled: Callable[[], bool]
) -> tuple[int, str]:
    """Hand on each line of standard output. Gives the exit status and standard error."""
    lines: queue.Queue[bytes] = queue.Queue()
    with tempfile.TemporaryFile() as errors:
        pipes: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": errors}
        process: Any = subprocess.Popen(words, env=environment(), creationflags=_NO_WINDOW, **pipes)
        reader = threading.Thread(target=lambda: list(map(lines.put, process.stdout)), daemon=True)
        reader.start()
        deadline = None
        while process.poll() is None:
            if deadline is None and is_cancelled():
                deadline = time.monotonic() + _SECONDS_TO_SAVE
                _stop(process)
            elif deadline is not None and time.monotonic() > deadline:
                process.kill()
            while not lines.empty():
                on_line(lines.get().decode(errors="replace"))
            time.sleep(0.05)
        reader.join(5)
        while not lines.empty():
            on_line(lines.get().decode(errors="replace"))
        errors.seek(0)
        return process.returncode, errors.read().decode(errors="replace")


def _stop(process: Any) -> None:
    """terrakin saves its chains and stops its workers. Windows cannot ask, so the last checkpoint stands."""
    if os.name == "nt":
        subprocess.run(
            ["taskkill", "/F", "/T", "/PID", str(process.pid)], creationflags=_NO_WINDOW, check=False
        )
    else:
        process.terminate()


def overridden(words: list[str], options: list[str]) -> list[str]:
    """The words without the bands that were taken from QGIS, where the user's own options choose one."""
    given = [value for flag, value in zip(options, options[1:]) if flag == "--band"]
    given += [word.removeprefix("--band=") for word in options if word.startswith("--band=")]
    names = {value.rpartition("=")[0].strip().casefold() for value in given}
    dropped = {
        i + offset
        for i, (flag, value) in enumerate(zip(words, words[1:]))
        if flag == "--band" and names & {"", value.partition("=")[0].casefold()}
        for offset in (0, 1)
    }
    return [word for i, word in enumerate(words) if i not in dropped]
