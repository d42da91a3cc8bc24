"""Write files safely: each whole or not at all, one writer to a folder, and nothing replaced unasked."""

import errno
import itertools
import os
import shutil
import socket
import sys
import tempfile
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from pathlib import Path

import filelock

from terrakin.errors import FolderWarning, OutputError
from terrakin.runtime.notes import Source, name_some

PARTIAL_PREFIX = ".terrakin-partial-"


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path beside `path`, with the same suffix, and move it into place on success."""
    scratch = path.with_name(PARTIAL_PREFIX + path.name)
    try:
        scratch.unlink(missing_ok=True)
        yield scratch
        with scratch.open("rb+") as stream:
            os.fsync(stream.fileno())
        scratch.replace(path)
    except OSError as error:
        raise OutputError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        scratch.unlink(missing_ok=True)


_LOCK = ".terrakin.lock"
_OWNER = f"{_LOCK}.owner"
CONFIG = "analysis.toml"
CONFIG_TEXT: ContextVar[str | None] = ContextVar("config", default=None)
"""What repeats the command that is running. It is "" for one that goes on with an earlier command's work."""
UNFINISHED = "unfinished"
"""The folder in which `analyse` keeps its parts until all are done."""
_OWN_FILES = ".terrakin.files"
_SIDECARS = {".gpkg": ("-wal", "-shm"), ".tif": (".aux.xml",)}
# Analyses share the names of some files. These belong to one alone.
_ANALYSES = {
    "story.txt": "`terrakin analyse`",
    "checkpoint.npz": "a run",
    "effects.csv": "a run",
    "fst.csv": "`terrakin explore`",
    "lineages.csv": "`terrakin lineages`",
    "migration.tif": "`terrakin migration`",
    "loci.csv": "`terrakin scan`",
}
# File managers leave these in any folder that they have shown.
_LITTER = (".DS_Store", "._", "Thumbs.db", "desktop.ini", ".directory")


def _can_lock(folder: Path) -> bool:
    """Tell whether the file system has locks. Those of clusters often do not."""
    if sys.platform != "win32":
        import fcntl

        with tempfile.TemporaryFile(dir=folder, prefix=_LOCK) as probe:
            try:
                fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL):
                    raise
                return False
    return True


def _has_ended(process: str, host: str) -> bool:
    """Tell whether a process is known to be gone, as only one of this host can be."""
    return host == socket.gethostname() and process.isdecimal() and not _is_running(int(process))


def _is_running(process: int) -> bool:
    try:
        os.getpgid(process)
    except (ProcessLookupError, OverflowError):
        return False
    except PermissionError:
        pass
    return True


@contextmanager
def _owner_file(folder: Path) -> Iterator[None]:
    """Stand in for a lock with a file that names this process."""
    path = folder / _OWNER
    process, _, host = path.read_text("utf-8", "replace").partition(" ") if path.exists() else ("", "", "")
    if _has_ended(process, host):
        path.unlink(missing_ok=True)
    try:
        stream = path.open("x", encoding="utf-8")
    except FileExistsError:
        owner = f" (process {process} on {host})" if host else ""
        raise OutputError(
            f"Another terrakin command is writing to {folder}{owner}, or was stopped while it did. If it "
            f"no longer runs, delete {path} and try again."
        ) from None
    try:
        with stream:
            stream.write(f"{os.getpid()} {socket.gethostname()}")
        yield
    finally:
        path.unlink(missing_ok=True)


@contextmanager
def lock(folder: Path) -> Iterator[None]:
    """Be the only writer in an existing folder. The system frees the lock when a process dies."""
    with ExitStack() as stack:
        try:
            if _can_lock(folder):
                stack.enter_context(filelock.FileLock(folder / _LOCK, blocking=False))
            else:
                stack.enter_context(_owner_file(folder))
        except filelock.Timeout:
            raise OutputError(
                f"Another terrakin command is writing to {folder}. Wait for it, or choose another folder."
            ) from None
        except OSError as error:
            raise OutputError(f"Cannot write to {folder}: {error.strerror or error}.") from error
        for leftover in folder.glob(PARTIAL_PREFIX + "*"):
            shutil.rmtree(leftover) if leftover.is_dir() else leftover.unlink()
        yield


def _own_files(folder: Path) -> set[str]:
    record = folder / _OWN_FILES
    return set(record.read_text("utf-8", "replace").splitlines()) if record.is_file() else set()


def check_free(folder: Path, names: Collection[str], *, overwrite: bool) -> None:
    """Refuse a folder that holds anything, unless `overwrite` allows the files `names` to be replaced."""
    if not folder.exists():
        return
    if not folder.is_dir():
        raise OutputError(f"{folder} is a file. Give the name of a folder.")
    present = sorted(
        p.name
        for p in folder.iterdir()
        if not p.name.startswith((_LOCK, _OWN_FILES, PARTIAL_PREFIX, *_LITTER))
    )
    if present and not overwrite:
        raise OutputError(
            f"{folder} already holds {name_some(present, 4)}. Choose another folder, or add --overwrite "
            "to replace terrakin's own files there."
            + (
                " `terrakin resume` goes on with the run that is there."
                if "checkpoint.npz" in present
                else ""
            )
        )
    for mark in (
        name for name in _ANALYSES if "summary.json" in names and name in present and name not in names
    ):
        if mark in _own_files(folder):
            raise OutputError(
                f"{folder} holds the results of {_ANALYSES[mark]}, which these would spoil. Choose another "
                "folder."
            )
    for name in names:
        if (folder / name).is_dir():
            raise OutputError(f"{folder / name} is a folder, where terrakin would write a file. Move it.")


def check_closed(folder: Path, names: Iterable[str]) -> None:
    """Refuse files that another program holds open, where the system would then not replace them.

    Windows and its shares do not rename such a file either, so renaming it and back finds out harmlessly.
    """
    for path in (folder / name for name in names if (folder / name).is_file()):
        aside = path.with_name(f"{path.name}.{os.getpid()}")
        try:
            path.rename(aside)
        except OSError as error:
            raise OutputError(
                f"Cannot replace {path}: {error.strerror or error}. If it is open in QGIS or another "
                "program, close it there and try again. Nothing in the folder has been replaced."
            ) from error
        finally:
            if not path.exists():
                aside.rename(path)


def _protect(folder: Path, names: Sequence[str], inputs: Sequence[Source]) -> None:
    """Keep what is the user's, even under a name that terrakin uses, and record `names` as terrakin's."""
    own = _own_files(folder)
    present = [folder / name for name in names if (folder / name).is_file()]
    for path in present:
        if any(source.name == path.name and source == Source.of(path) for source in inputs):
            raise OutputError(f"{path} is an input, and an output would replace it. Choose another folder.")
    for path in present:
        if path.name not in own:
            spares = (path.with_name(f"{path.name}.kept-{n}") for n in itertools.count(1))
            kept = path.rename(next(spare for spare in spares if not spare.exists()))
            warnings.warn(
                f"{path} is not terrakin's, so it is kept as {kept.name}.", FolderWarning, stacklevel=2
            )
    with atomic(folder / _OWN_FILES) as scratch:
        scratch.write_text("\n".join(sorted(own | set(names))), "utf-8")


@contextmanager
def claim(
    folder: Path, names: Sequence[str], *, overwrite: bool, inputs: Sequence[Source] = ()
) -> Iterator[None]:
    """Create and lock a folder in which the files `names` will be written from `inputs`."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except FileExistsError:
        check_free(folder, (), overwrite=overwrite)
    except OSError as error:
        raise OutputError(f"Cannot create the folder {folder}: {error.strerror or error}.") from error
    with lock(folder):
        check_free(folder, names, overwrite=overwrite)
        check_closed(folder, names)
        text = CONFIG_TEXT.get() if "summary.json" in names else ""
        is_own = CONFIG in _own_files(folder)
        _protect(folder, [*names, *[CONFIG] * bool(text)], inputs)
        if text:
            with atomic(folder / CONFIG) as scratch:
                scratch.write_text(text, encoding="utf-8", errors="replace")
        elif text is None and is_own:
            remove(folder, [CONFIG])
        yield


def remove(folder: Path, names: Iterable[str]) -> None:
    """Remove files, with what other programs keep beside them and would apply to a successor.

    Those are SQLite's journal of a GeoPackage that QGIS had open, and GDAL's statistics of a raster.
    """
    for name in (each + suffix for each in names for suffix in ("", *_SIDECARS.get(Path(each).suffix, ()))):
        try:
            (folder / name).unlink(missing_ok=True)
        except OSError as error:
            raise OutputError(f"Cannot replace {folder / name}: {error.strerror}. Is it open?") from error


def replace_all(stage: Path, folder: Path, names: Sequence[str]) -> None:
    """Move the files `names` from a `stage` to a folder, and remove there those that the stage lacks.

    The last goes first and comes back last, so that its presence marks a matching set.
    """
    check_closed(folder, names)
    staged = [name for name in names if (stage / name).exists()]
    sidecars = (name + suffix for name in staged for suffix in _SIDECARS.get(Path(name).suffix, ()))
    remove(folder, (names[-1], *(name for name in names if name not in staged), *sidecars))
    for name in staged:
        (stage / name).replace(folder / name)
