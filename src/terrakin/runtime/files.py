"""Write files safely: each whole or not at all, and never in place of something of the user's.

A folder's record holds the checksum of each file that terrakin wrote there. Only a file that still has that
checksum is replaced or deleted. Any other that is in the way gets a new name.
"""

import itertools
import json
import os
import shutil
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from terrakin.errors import FolderWarning, OutputError
from terrakin.runtime.locking import lock
from terrakin.runtime.notes import Source, name_some

# Hidden names that begin like this are terrakin's alone.
_HIDDEN = ".terrakin"
_PARTIAL = f"{_HIDDEN}-partial-"
_RECORD = f"{_HIDDEN}.checksums"
# Releases up to 0.3 listed every name that they might write, with no checksums.
_OLD_RECORD = f"{_HIDDEN}.files"

CONFIG = "analysis.toml"
CONFIG_TEXT: ContextVar[str | None] = ContextVar("config", default=None)
"""What repeats the command that is running."""
UNFINISHED = "unfinished"
"""The folder in which `analyse` keeps its parts until all are done."""
STUDY_CHECKSUM = f"{UNFINISHED}/study.txt"
"""The file that tells which study those parts belong to."""
# SQLite and GDAL keep these beside a file, and would apply them to its successor.
_JOURNALS, _STATISTICS = ("-wal", "-shm"), ".aux.xml"
# Analyses share the names of some files. These belong to one alone.
_ANALYSES = {
    "story.txt": "`terrakin analyse`",
    "checkpoint.npz": "a run",
    "effects.csv": "a run",
    "fst.csv": "`terrakin explore`",
    "lineages.csv": "`terrakin lineages`",
    "migration.tif": "`terrakin migration`",
    "loci.csv": "`terrakin scan`",
    "offsets.csv": "`terrakin offset`",
    "origins.csv": "`terrakin locate`",
}
# File managers leave these in any folder that they have shown.
_LITTER = (".DS_Store", "._", "Thumbs.db", "desktop.ini", ".directory")


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path beside `path`, with the same suffix, and move it into place on success.

    This replaces whatever is there. In a user's folder, use `staging`.
    """
    scratch = path.with_name(_PARTIAL + path.name)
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


def _checksums(folder: Path) -> dict[str, str]:
    """Read a folder's record. Without a sound one, no file is known to be terrakin's."""
    try:
        return dict(json.loads((folder / _RECORD).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def _record(folder: Path, written: dict[str, str], removed: Iterable[str] = ()) -> None:
    gone = set(removed)
    kept = {name: checksum for name, checksum in _checksums(folder).items() if name not in gone}
    with atomic(folder / _RECORD) as scratch:
        scratch.write_text(json.dumps(kept | written, indent=0, sort_keys=True))


def was_written(folder: Path, name: str) -> bool:
    """Tell whether a file is there under a name that terrakin wrote, even if it has changed since."""
    old = folder / _OLD_RECORD
    listed = old.read_text("utf-8", "replace").splitlines() if old.is_file() else []
    return (folder / name).is_file() and (name in _checksums(folder) or name in listed)


def adopt(folder: Path, name: str) -> None:
    """Record as terrakin's a file whose own contents have shown that."""
    _record(folder, {name: Source.of(folder / name).sha256})


def is_unfinished(folder: Path) -> bool:
    """Tell whether `analyse` has work to go on with in a folder."""
    if (folder / _RECORD).exists():
        return was_written(folder, STUDY_CHECKSUM)
    return (folder / _OLD_RECORD).is_file() and any((folder / UNFINISHED).glob("*.npz"))


def check_free(folder: Path, names: Collection[str], *, overwrite: bool) -> None:
    """Refuse a folder that holds anything, unless `overwrite` allows the files `names` to be replaced."""
    if not folder.exists():
        return
    if not folder.is_dir():
        raise OutputError(f"{folder} is a file. Give the name of a folder.")
    present = sorted(p.name for p in folder.iterdir() if not p.name.startswith((_HIDDEN, *_LITTER)))
    if present and not overwrite:
        can_resume = "checkpoint.npz" in present or is_unfinished(folder)
        raise OutputError(
            f"{folder} already holds {name_some(present, 4)}. Choose another folder, or add --overwrite "
            "to replace terrakin's own files there."
            + " `terrakin resume` goes on with the run that is there."
            * can_resume
        )
    for mark in _ANALYSES if "summary.json" in names else ():
        if mark not in names and was_written(folder, mark):
            raise OutputError(
                f"{folder} holds the results of {_ANALYSES[mark]}, which these would spoil. Choose another "
                "folder."
            )
    for path in (folder / name for name in names):
        if path.is_dir():
            raise OutputError(f"{path} is a folder, where terrakin would write a file. Move it.")
        if path.parent.is_file():
            raise OutputError(f"{path.parent} is a file, where terrakin would make a folder. Move it.")


def _spare_name(path: Path) -> Path:
    """The first of NAME.kept-1, NAME.kept-2 and so on that is free, along with its journals' names."""
    spares = (path.with_name(f"{path.name}.kept-{n}") for n in itertools.count(1))
    return next(x for x in spares if not any(os.path.lexists(f"{x}{end}") for end in ("", *_JOURNALS)))


def check_closed(folder: Path, names: Iterable[str]) -> None:
    """Refuse files that another program holds open, where the system would then not replace them.

    Windows and its shares do not rename such a file either, so renaming it and back finds out harmlessly.
    """
    for path in (folder / name for name in names if (folder / name).is_file()):
        aside = _spare_name(path)
        try:
            path.rename(aside)
        except OSError as error:
            raise OutputError(
                f"Cannot replace {path}: {error.strerror or error}. If it is open in QGIS or another "
                "program, close it there and try again. Nothing in the folder has been replaced."
            ) from error
        finally:
            if not os.path.lexists(path):
                aside.rename(path)


def keep_aside(paths: Sequence[Path]) -> None:
    """Give new names to files that are in the way, and say so. A GeoPackage takes its journals along."""
    kept = []
    for path in paths:
        spare = _spare_name(path)
        for end in ("", *_JOURNALS * (path.suffix == ".gpkg")):
            if os.path.lexists(f"{path}{end}"):
                kept.append(Path(f"{path}{end}").rename(f"{spare}{end}").name)
    if kept:
        warnings.warn(
            "terrakin replaces only files that it knows to be its own and unchanged. The others that were "
            f"in the way in {paths[0].parent} are kept as {name_some(kept, 30)}.",
            FolderWarning,
            stacklevel=2,
        )


def _is_in_the_way(path: Path, checksums: Collection[str | None]) -> bool:
    """Tell whether something would be lost if a file that has none of these checksums were replaced."""
    # A journal may hold edits that have not reached the GeoPackage yet.
    if path.suffix == ".gpkg" and any(os.path.lexists(f"{path}{end}") for end in _JOURNALS):
        return True
    if path.is_symlink() or not path.is_file():
        return os.path.lexists(path)
    return Source.of(path).sha256 not in checksums


def _replace(folder: Path, names: Sequence[str], new: dict[str, Path]) -> None:
    """Put the `new` files under their names, and clear the other `names`."""
    known, written = _checksums(folder), {name: Source.of(path).sha256 for name, path in new.items()}
    statistics = (folder / f"{name}{_STATISTICS}" for name in names if name.endswith(".tif"))
    keep_aside(
        [folder / x for x in names if _is_in_the_way(folder / x, (known.get(x), written.get(x)))]
        + [path for path in statistics if os.path.lexists(path)]
    )
    # The last goes first and comes back last, so that its presence marks a matching set.
    for name in names[::-1]:
        if name not in new or (name == names[-1] and len(names) > 1):
            (folder / name).unlink(missing_ok=True)
    _record(folder, written, removed=names)
    for name, path in new.items():
        (folder / name).parent.mkdir(exist_ok=True)
        path.replace(folder / name)


@contextmanager
def staging(folder: Path, names: Sequence[str]) -> Iterator[Path]:
    """Yield an empty folder in which to write some of the files `names`, each under its name's last part.

    On success they move to a locked `folder`, where the old files of all those names go.
    """
    stage = folder / f"{_PARTIAL}files"
    try:
        shutil.rmtree(stage, ignore_errors=True)  # what a process left that was killed
        stage.mkdir()
        yield stage
        if len(names) > 1:
            check_closed(folder, names)
        _replace(folder, names, {x: path for x in names if (path := stage / Path(x).name).exists()})
    except OSError as error:
        raise OutputError(f"Cannot write the results in {folder}: {error.strerror or error}.") from error
    finally:
        shutil.rmtree(stage, ignore_errors=True)


def remove(folder: Path, names: Sequence[str]) -> None:
    """Clear some names in a locked folder."""
    with staging(folder, names):
        pass


def write_text(folder: Path, name: str, text: str) -> None:
    """Write one small file in a locked folder."""
    with staging(folder, [name]) as stage:
        (stage / Path(name).name).write_text(text, encoding="utf-8", errors="replace")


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
        for path in (folder / name for name in names if (folder / name).is_file()):
            if any(source.name == path.name and source == Source.of(path) for source in inputs):
                raise OutputError(
                    f"{path} is an input, and an output would replace it. Choose another folder."
                )
        yield


def write_config(folder: Path) -> None:
    """Write what repeats the running command in a locked folder, or remove what repeated an earlier one."""
    if text := CONFIG_TEXT.get():
        write_text(folder, CONFIG, text)
    elif was_written(folder, CONFIG):
        remove(folder, [CONFIG])
