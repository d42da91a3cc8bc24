"""What the analyses that need no sampling share: their options, and how their results are saved."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any, ClassVar, TypeVar

import geopandas as gpd
import pandas as pd

from terrakin.analysis import storage
from terrakin.analysis.result import command_line, provenance
from terrakin.model.mcmc import sampling_numerics
from terrakin.presentation.terminal import showing_progress
from terrakin.results import SurveyResult
from terrakin.runtime.executor import check_jobs
from terrakin.runtime.files import check_free, claim, write_config
from terrakin.runtime.notes import Note, Progress, emit
from terrakin.runtime.threads import using_threads
from terrakin.study import Study, Survey
from terrakin.text.names import distinct


class Standalone(SurveyResult):
    """A result of such an analysis, which can be saved."""

    _FILES: ClassVar[tuple[str, ...]]

    @classmethod
    def _check_folder(cls, folder: Path, *, overwrite: bool) -> None:
        """Refuse a folder that is taken, before any work is done."""
        check_free(folder, cls._FILES, overwrite=overwrite)

    def _repr_html_(self) -> str:
        from terrakin.presentation.notebook import notebook_html

        return notebook_html(self)

    def _contents(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @classmethod
    def _of(cls, contents: dict[str, Any]) -> "Standalone":
        """The inverse of `_contents`."""
        return cls(**contents)

    def _write(self, folder: Path, **more: Any) -> None:
        from terrakin.presentation.output import write_output
        from terrakin.presentation.whole_output import output_of

        def store(path: Path) -> None:
            storage.write_archive(path, {"analysis": self._NAME} | self._contents(), compress=True)

        write_output(
            output_of(self, {storage.RESULT: store}, storage.FORMAT_VERSION, **more), folder, self._FILES
        )

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write the tables, the maps with their QGIS project, the report, and what `load` needs."""
        with claim(folder := Path(folder), self._FILES, overwrite=overwrite, inputs=self._survey.sources):
            self._write(folder)
            write_config(folder)


_Found = TypeVar("_Found", bound=Standalone)


@contextmanager
def working(
    kind: type[_Found], jobs: int | None, out: str | Path | None, overwrite: bool, progress: bool
) -> Iterator[Callable[..., _Found]]:
    """Check the options that all such verbs have. Yields a function that makes the result and saves it."""

    def finish(survey: Survey, notes: Sequence[Note], settings: dict[str, Any], **own: Any) -> _Found:
        found = kind(tuple(notes), provenance([command_line()]) | settings, survey, **own)
        if out is not None:
            emit(Progress("writing", "Writing the results"))
            found.save(out, overwrite=overwrite)
        return found

    check_jobs(jobs, None)
    if out is not None:
        kind._check_folder(Path(out), overwrite=overwrite)
    with showing_progress(progress), using_threads(jobs), sampling_numerics():
        yield finish


def populations_of(
    study: Study, own: Mapping[str, Any], values: Mapping[str, Any] | None = None
) -> gpd.GeoDataFrame:
    """A point for each site, with an analysis's `own` columns, any terms' `values`, and the sheet's."""
    first, extra = study.sites.iloc[:, :3].assign(**own), study.sites.iloc[:, 3:]
    if values:
        extra = pd.concat([pd.DataFrame(values), extra.drop(columns=list(values), errors="ignore")], axis=1)
    taken = ["population", *first.columns, "geometry"]
    extra = extra.set_axis(distinct([*taken, *map(str, extra.columns)])[len(taken) :], axis=1)
    table = pd.concat([first, extra], axis=1).rename_axis("population").reset_index()
    points = gpd.points_from_xy(first.iloc[:, 0], first.iloc[:, 1])
    return gpd.GeoDataFrame(table, geometry=points, crs=None if study.planar_unit else "EPSG:4326")
