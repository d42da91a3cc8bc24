"""The verb `analyse`, which runs every analysis on one reading of the inputs, and its result."""

import hashlib
import json
import os
import shutil
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd

from terrakin import __version__
from terrakin.analysis import fitting, storage
from terrakin.analysis.exploring import Exploration, explore_genome
from terrakin.analysis.lineage_search import Lineages, lineages
from terrakin.analysis.locus_scan import LocusScan, scan_study
from terrakin.analysis.migration_map import Migration, map_study, with_outline
from terrakin.analysis.result import RESULT_FILES, Result, command_line, provenance
from terrakin.analysis.standalone import Standalone, open_genome
from terrakin.errors import InputError
from terrakin.gaussian.hypotheses import hypotheses_of
from terrakin.genotypes.filters import Filters
from terrakin.genotypes.genome import Genome
from terrakin.landscape.layers.vector_file import VectorSpec
from terrakin.landscape.terms.base import Term
from terrakin.model.settings import Settings
from terrakin.presentation.rasters import StyledMap, rasters_of
from terrakin.presentation.story import story
from terrakin.presentation.terminal import showing_progress
from terrakin.runtime.executor import check_jobs
from terrakin.runtime.files import UNFINISHED, check_free, claim
from terrakin.runtime.keywords import reads_keywords
from terrakin.runtime.notes import Progress, Status, emit
from terrakin.samples.samples import Samples
from terrakin.study import FEWEST_POPULATIONS, Study, Survey, prepare

_PARTS: dict[str, Any] = {
    "explore": Exploration,
    "lineages": Lineages,
    "migration": Migration,
    "compare": Result,
    "scan": LocusScan,
}
_OWN_FILES = (*Exploration._FILES, *Lineages._FILES, *Migration._FILES, *RESULT_FILES, *LocusScan._FILES)


@dataclass(frozen=True, eq=False, repr=False)
class Analysis(Standalone):
    """A whole study. Each part is what the verb of its name gives, or None if it was skipped.

    Attributes
    ----------
    explore : Exploration or None
        Diversity, structure, and samples that look wrong.
    lineages : Lineages or None
        Beyond distance and the terms.
    migration : Migration or None
        Beyond distance alone.
    compare : Result or None
        Under the Gaussian model.
    scan : LocusScan or None
        The loci that follow the terms.
    skipped : dict
        For each part that the data could not support, the reason.
    notes : tuple of Note
        The warnings of all parts.
    provenance : dict
        As in a `Result`.
    """

    explore: Exploration | None
    lineages: Lineages | None
    migration: Migration | None
    compare: Result | None
    scan: LocusScan | None
    skipped: dict[str, str]

    _NAME = "analyse"
    _FILES = (
        *(name for name in dict.fromkeys(_OWN_FILES) if name != "summary.json"),
        "story.txt",
        "summary.json",
    )
    _OUTPUT = "whole_output"

    def __repr__(self) -> str:
        return "\n".join(story(self))

    @property
    def converged(self) -> bool:
        """False if the sampler of `compare` did not converge."""
        return self.compare is None or self.compare.converged

    def _contents(self) -> dict[str, Any]:
        return super()._contents() | {name: _packed(getattr(self, name)) for name in _PARTS}

    @classmethod
    def _of(cls, contents: dict[str, Any]) -> "Analysis":
        return cls(
            **contents | {name: contents[name] and kind(**contents[name]) for name, kind in _PARTS.items()}
        )

    def _rasters(self) -> list[StyledMap]:
        """A learned surface's current takes the place of the migration map's."""
        maps = [x for part in (self.migration, self.lineages) if part for x in part._rasters()]
        return list(
            {x.stem: x for x in (*maps, *(rasters_of(self.compare) if self.compare else ()))}.values()
        )


def _packed(part: Any) -> dict[str, Any] | None:
    return part and {
        each.name: getattr(part, each.name) for each in fields(part) if each.name != "_histories"
    }


def _fingerprint(study: Study | None, *more: Any) -> str | None:
    """Of all that a part depends on; None where that cannot be told."""
    if study is None:
        return None
    digest = hashlib.sha256(
        json.dumps(
            [__version__, [asdict(x) for x in study.sources], study.counts.filters, *more], default=str
        ).encode()
    )
    digest.update(study.sites.to_csv().encode(errors="replace"))
    for each in (study.distance, *study.terms):
        digest.update(
            json.dumps([each.name, each.recipe, each._split and each._split.labels], default=str).encode()
        )
        digest.update(each.matrix.to_numpy().tobytes())
    digest.update(getattr(study.counts, "squared_differences", study.sites.iloc[:, 0].to_numpy()).tobytes())
    return digest.hexdigest()


def _kept(name: str, work: Callable[[], Any], folder: Path | None, fingerprint: str | None) -> Any:
    """Do a part, unless an interrupted run of the same analysis has done it."""
    path = folder / UNFINISHED / f"{name}.npz" if folder and fingerprint else None
    if path and path.is_file():
        with suppress(InputError):
            if (stored := storage.read_archive(path))["fingerprint"] == fingerprint:
                emit(Status(f"Keeping the part `{name}` from before."))
                return _PARTS[name](**stored["part"])
    part = work()
    if path:
        path.parent.mkdir(exist_ok=True)
        storage.write_archive(path, {"fingerprint": fingerprint, "part": _packed(part)}, compress=False)
    return part


def may_write(folder: Path, overwrite: bool) -> bool:
    """Refuse a folder that is taken.

    Gives whether files may be replaced, as an interrupted analysis's may.
    """
    check_free(folder, Analysis._FILES, overwrite=(overwrite := overwrite or (folder / UNFINISHED).is_dir()))
    return overwrite


def analyse_study(
    study: Study | None,
    genome: Genome,
    sheet: Samples,
    settings: Settings,
    outline: VectorSpec | None,
    *,
    jobs: int | None,
    scheduler: Any,
    out: str | Path | None,
    overwrite: bool,
    progress: bool = False,
) -> Analysis:
    """There is no `study` where the sites are too few for a model."""
    folder, parts, skipped = None if out is None else Path(out), dict.fromkeys(_PARTS), {}
    quiet: dict[str, Any] = {"jobs": jobs, "progress": False}
    works: dict[str, Callable[[], Any]] = {"explore": lambda: explore_genome(genome, sheet, jobs=jobs)}
    drawn = None
    if study:
        # A bad outline is a mistake to mend, and no reason to skip the map.
        plain, shape = with_outline(replace(study, terms=()), outline)
        drawn = shape and shape.wkb_hex
        works |= {
            "lineages": lambda: lineages(study, lineages=settings.lineages, seed=settings.seed, **quiet),
            "migration": lambda: map_study(plain, shape, settings.seed, jobs=jobs),
            "compare": lambda: fitting.start(
                study,
                settings,
                None,
                overwrite=False,
                jobs=jobs,
                scheduler=scheduler,
                compare=bool(hypotheses_of(study)),
            ),
            "scan": lambda: scan_study(study, genome, settings, jobs=jobs, scheduler=scheduler),
        }
    else:
        skipped = dict.fromkeys(list(_PARTS)[1:], f"It needs at least {FEWEST_POPULATIONS} sites.")
    overwrite = folder is not None and may_write(folder, overwrite)
    sources = study.sources if study else sheet.sources
    with (
        showing_progress(progress),
        claim(folder, Analysis._FILES, overwrite=overwrite, inputs=sources) if folder else nullcontext(),
    ):
        if folder:
            (folder / UNFINISHED).mkdir(exist_ok=True)
        for number, (name, work) in enumerate(works.items()):
            emit(Progress("part", f"Part {number + 1} of {len(works)}: {name}", number / len(works)))
            about = settings.to_dict() if name == "compare" else (settings.seed, settings.lineages, drawn)
            try:
                parts[name] = _kept(name, work, folder, _fingerprint(study, about))
            except InputError as error:
                skipped[name] = str(error)
        if not (found := [part for part in parts.values() if part]):
            raise InputError(skipped["explore"])
        first = next(part for part in (parts["migration"], *found) if part)
        survey = Survey.of(study) if study else first._survey
        if parts["migration"]:
            survey = replace(survey, notes=first._survey.notes, sources=first._survey.sources)
        notes = tuple(
            dict.fromkeys(
                note
                for part in sorted(found, key=lambda x: getattr(x, "converged", True))
                for note in part.notes
            )
        )
        whole = Analysis(
            notes, provenance([command_line()]) | {"seed": settings.seed}, survey, **parts, skipped=skipped
        )
        if folder:
            from terrakin.presentation.output import write_output

            emit(Progress("writing", "Writing the results"))
            write_output(whole._output(), folder, Analysis._FILES)
            if whole.converged:
                shutil.rmtree(folder / UNFINISHED, ignore_errors=True)
    return whole


@reads_keywords
def analyse(
    genotypes: Any,
    samples: Samples | str | Path | pd.DataFrame | None = None,
    terms: Sequence[Term] = (),
    *,
    filters: Filters | None = None,
    drop_unmeasured: bool = False,
    outline: str | os.PathLike[str] | gpd.GeoDataFrame | None = None,
    lineages: int | None = None,
    seed: int = 0,
    max_draws: int = Settings.max_draws,
    jobs: int | None = None,
    scheduler: Any = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = True,
    **options: Any,
) -> Analysis:
    """Do a whole study: `explore`, `lineages`, `migration`, `compare` under the Gaussian model, and `scan`.

    A part that the data cannot support is skipped, with its reason. After an interruption, the same call with
    the same `out` keeps the parts that were done.

    Parameters
    ----------
    terms : sequence of Term, optional
        The variables whose effects are wanted.
    outline : path or GeoDataFrame, optional
        The habitat, as for `migration`.
    **options : keywords
        How to read the file, as for `read_counts`; and `distance`, `learn_resistance`, `by` and `breaks` as
        for `prepare`.

    Returns
    -------
    Analysis
        With each part, and `save`.

    Examples
    --------
    >>> few = counts.select(counts.populations[:8])
    >>> list(tk.analyse(few, "samples.csv", terms).skipped)
    ['migration', 'scan']
    """
    settings = Settings(model="gaussian", seed=seed, lineages=lineages, max_draws=max_draws).check()
    check_jobs(jobs, scheduler)
    if out is not None:
        may_write(Path(out), overwrite)
    of_terms = {
        name: options.pop(name)
        for name in ("distance", "learn_resistance", "by", "breaks")
        if name in options
    }
    with showing_progress(progress):
        (genome, sheet), study = open_genome("analyse", genotypes, samples, filters, options), None
        if genome.n_populations >= FEWEST_POPULATIONS:
            study = prepare(
                genome.summary(jobs, scheduler), sheet, terms, drop_unmeasured=drop_unmeasured, **of_terms
            )
        spec = None if outline is None else VectorSpec("outline", outline)
        return analyse_study(
            study, genome, sheet, settings, spec, jobs=jobs, scheduler=scheduler, out=out, overwrite=overwrite
        )
