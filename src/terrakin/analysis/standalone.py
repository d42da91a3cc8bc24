"""What the analyses that need no sampling share: their inputs, their Gaussian fit, and their results."""

import importlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import geopandas as gpd
import pandas as pd

from terrakin.analysis import storage
from terrakin.analysis.assembly import Model
from terrakin.analysis.learning import learn, with_surface_priors
from terrakin.analysis.result import command_line, provenance
from terrakin.errors import InputError
from terrakin.genotypes.counts import AlleleCounts
from terrakin.genotypes.filters import Filters
from terrakin.genotypes.genome import Genome
from terrakin.genotypes.read import read_embedded_samples, read_summary, select
from terrakin.genotypes.stream import RecordCache, without_unwanted_samples
from terrakin.genotypes.summary import GenotypeSummary
from terrakin.landscape.terms.base import Term
from terrakin.model.mcmc import sampling_numerics
from terrakin.model.settings import Settings
from terrakin.presentation.terminal import showing_progress
from terrakin.runtime.executor import check_jobs
from terrakin.runtime.files import check_free, claim, write_config
from terrakin.runtime.limits import check_size
from terrakin.runtime.notes import Note, Progress, emit
from terrakin.runtime.threads import using_threads
from terrakin.samples.samples import Samples
from terrakin.samples.sheet import read_samples
from terrakin.study import Study, Survey, as_study
from terrakin.text.names import distinct

if TYPE_CHECKING:
    from terrakin.presentation.output import Output
    from terrakin.presentation.rasters import StyledMap


@dataclass(frozen=True, eq=False, repr=False)
class Standalone:
    """A result of such an analysis."""

    notes: tuple[Note, ...]
    provenance: dict[str, Any]
    _survey: Survey

    _NAME: ClassVar[str]
    _FILES: ClassVar[tuple[str, ...]]
    _OUTPUT: ClassVar[str]
    """The module of `presentation` that has its `output_of`. It is slow to load."""

    @classmethod
    def _check_folder(cls, folder: Path, *, overwrite: bool) -> None:
        """Refuse a folder that is taken, before any work is done."""
        check_free(folder, cls._FILES, overwrite=overwrite)

    def _contents(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @classmethod
    def _of(cls, contents: dict[str, Any]) -> "Standalone":
        """The inverse of `_contents`."""
        return cls(**contents)

    def _output(self, stored: dict[str, Callable[[Path], None]] | None = None) -> "Output":
        def store(path: Path) -> None:
            storage.write_archive(path, {"analysis": self._NAME} | self._contents(), compress=True)

        stored = {storage.RESULT: store} if stored is None else stored
        module = importlib.import_module(f"terrakin.presentation.{self._OUTPUT}")
        return module.output_of(self, stored, storage.FORMAT_VERSION)

    def _rasters(self) -> "list[StyledMap]":
        return []

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write the tables, the maps with their QGIS project, the report, and what `load` needs."""
        from terrakin.presentation.output import write_output

        with claim(folder := Path(folder), self._FILES, overwrite=overwrite, inputs=self._survey.sources):
            write_output(self._output(), folder, self._FILES)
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


def study_from(counts: Any, samples: Any, terms: Sequence[Term], jobs: int | None) -> Study:
    """What a verb was given. Files are read with the default options."""
    if isinstance(counts, str | Path | list):
        counts = read_summary(counts, samples, jobs=jobs)
    return as_study(counts, samples=samples, terms=terms)


_OF_THE_FILE = ("format", "ploidy", "extra_columns", "loci_columns", "missing_code", "table")
_OF_READING = (
    *_OF_THE_FILE,
    "sizes",
    "sample_ids",
    "id_pattern",
    "size_column",
    "read_depths",
    "pooled",
    "bam_list",
    "exclude",
)


def open_genome(
    verb: str, genotypes: Any, samples: Any, filters: Filters | None, options: dict[str, Any]
) -> tuple[Genome, Samples]:
    """For a verb that goes through the loci itself: its genotypes, and their sheet."""
    if unknown := options.keys() - set(_OF_READING):
        raise TypeError(f"{verb}() got an unexpected keyword argument {min(unknown)!r}")
    if isinstance(genotypes, GenotypeSummary | Study):
        raise InputError(
            f"{verb} needs each locus. Give it the file of genotypes, or the counts from read_counts."
        )
    if samples is None and isinstance(genotypes, str | Path):
        samples = read_embedded_samples(
            genotypes, **{key: options.get(key) for key in (*_OF_THE_FILE, "size_column")}
        )
    if samples is None and (samples := getattr(genotypes, "sheet", None)) is None:
        raise InputError("The genotypes came with no coordinates of their own. Give the sample sheet.")
    sheet = samples if isinstance(samples, Samples) else read_samples(samples, defer_faults=True)
    if isinstance(genotypes, AlleleCounts):
        if verb == "scan" and not filters and not options:
            return Genome(genotypes), sheet
        labels = list(genotypes.populations), list(genotypes.loci)
        options = options | {"sizes": pd.DataFrame(genotypes.sample_sizes, *labels)}
        genotypes = pd.DataFrame(genotypes.allele_counts, *labels)
    selection = select(genotypes, sheet, filters=filters, **options)
    check_size(len(selection.starts), 0)
    if verb == "analyse":
        selection = replace(selection, cache=RecordCache())
    return Genome(without_unwanted_samples(selection)), sheet


def gaussian_model(study: Study, settings: Settings) -> tuple[Study, Model]:
    """The study with any resistance surface learned, and its model."""
    settings = with_surface_priors(study, settings)
    study = learn(study, settings)
    return study, Model.of(study, settings)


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
