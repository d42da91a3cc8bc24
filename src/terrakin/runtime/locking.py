"""One writer to a folder, also on file systems that have no locks."""

import errno
import os
import socket
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import filelock

from terrakin.errors import OutputError

_LOCK = ".terrakin.lock"
_OWNER = f"{_LOCK}.owner"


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
        yield
