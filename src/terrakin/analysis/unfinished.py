"""The parts of a whole study that wait in its folder until all are done and the fit has converged."""

import hashlib
import json
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from terrakin import __version__
from terrakin.analysis import storage
from terrakin.errors import InputError, OutputError
from terrakin.genotypes.summary import summarised
from terrakin.runtime.files import STUDY_CHECKSUM, UNFINISHED, remove, staging, write_text
from terrakin.study import Study

_NAMES = {
    x: f"{UNFINISHED}/{x}.npz" for x in ("explore", "lineages", "migration", "compare", "scan", "offset")
}
FILES = (*_NAMES.values(), STUDY_CHECKSUM)


def checksum_of(study: Study, options: Any) -> str:
    """A checksum of all that the parts depend on, but the budget of draws."""
    files = [asdict(source) for source in study.sources]
    digest = hashlib.sha256(json.dumps([options, files, study.counts.filters], default=str).encode())
    digest.update(study.sites.to_csv().encode(errors="replace"))
    for each in (study.distance, *study.terms):
        labels = each._split and each._split.labels
        digest.update(json.dumps([each.name, _without_paths(each.recipe), labels], default=str).encode())
        digest.update(each.matrix.to_numpy().tobytes())
    digest.update(summarised(study.counts).squared_differences.tobytes())
    return digest.hexdigest()


def _without_paths(recipe: Any) -> Any:
    """Files count by their contents, since a resumed command spells their paths in full."""
    if isinstance(recipe, dict):
        return {key: _without_paths(value) for key, value in recipe.items() if key != "path"}
    return list(map(_without_paths, recipe)) if isinstance(recipe, list) else recipe


class Parts:
    """The finished parts of one study, in a locked folder."""

    def __init__(self, folder: Path, checksum: str, *, overwrite: bool) -> None:
        """Begin or go on. Another study's parts give way, but its results only with `overwrite`."""
        self._folder, self._fingerprint = folder, f"{__version__} {checksum}"
        marker = folder / STUDY_CHECKSUM
        if marker.is_file() and marker.read_bytes() == checksum.encode():
            return
        if not overwrite and (folder / "summary.json").exists():
            raise OutputError(
                f"{folder} holds the results of a study with other inputs or options. Choose another "
                "folder, or add --overwrite to replace terrakin's own files there."
            )
        remove(folder, FILES)
        write_text(folder, STUDY_CHECKSUM, checksum)

    def read(self, name: str) -> dict[str, Any] | None:
        """What `write` was given for a part, if this release wrote it for this study."""
        stored = read_part(self._folder, name)
        return stored if stored and stored["fingerprint"] == self._fingerprint else None

    def write(self, name: str, **contents: Any) -> None:
        """Keep a part."""
        with staging(self._folder, [_NAMES[name]]) as stage:
            contents["fingerprint"] = self._fingerprint
            storage.write_archive(stage / f"{name}.npz", contents, compress=False)

    def clear(self) -> None:
        """Remove them all, and their folder unless it holds something else."""
        remove(self._folder, FILES)
        with suppress(OSError):
            (self._folder / UNFINISHED).rmdir()


def read_part(folder: Path, name: str) -> dict[str, Any] | None:
    """A stored part, whatever its study; None if there is no sound one."""
    with suppress(InputError):
        if "part" in (stored := storage.read_archive(folder / _NAMES[name])):
            return stored
    return None


def unconverged_draws(folder: Path) -> int | None:
    """The draws a chain of the fit that waits in a folder, if it did not converge."""
    fit = (read_part(folder, "compare") or {}).get("part")
    return fit["posterior"].sizes["draw"] if fit and not fit["converged"] else None
