"""The verb `analyse`, which runs every analysis on one reading of the inputs, and its result."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from contextlib import ExitStack
from dataclasses import dataclass, fields, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd

from terrakin.analysis import fitting, storage, unfinished
from terrakin.analysis.exploring import Exploration, explore_genome
from terrakin.analysis.genomic_offset import Futures, Offset, offset_study
from terrakin.analysis.inputs import Inputs, settings_of
from terrakin.analysis.lineage_search import Lineages, lineages_of
from terrakin.analysis.locus_scan import LocusScan, scan_study
from terrakin.analysis.migration_map import Migration, map_study, with_distance_alone, with_outline
from terrakin.analysis.model_fit import fit_model
from terrakin.analysis.result import RESULT_FILES, Result, command_line, provenance
from terrakin.analysis.standalone import Standalone
from terrakin.ancestry.search import check_wanted
from terrakin.assembly import Model
from terrakin.errors import InputError, TerrakinWarning, TooLittleData
from terrakin.gaussian.hypotheses import hypotheses_of
from terrakin.genotypes.filters import Filters
from terrakin.genotypes.genome import Genome
from terrakin.genotypes.summary import summarised
from terrakin.landscape.layers.vector_file import VectorSpec
from terrakin.landscape.terms.base import Term
from terrakin.model.settings import Settings
from terrakin.presentation.story import story
from terrakin.presentation.terminal import showing_progress
from terrakin.results import StudyResult
from terrakin.runtime.executor import SERIAL, check_jobs, open_helper
from terrakin.runtime.files import check_free, claim, is_unfinished, write_config
from terrakin.runtime.keywords import reads_keywords
from terrakin.runtime.notes import Progress, Status, emit, warn
from terrakin.runtime.threads import using_threads
from terrakin.samples.samples import Samples
from terrakin.study import FEWEST_POPULATIONS, Study, Survey

_PARTS: dict[str, Any] = {
    "explore": Exploration,
    "lineages": Lineages,
    "compare": Result,
    "scan": LocusScan,
    "offset": Offset,
    "migration": Migration,
}
_LISTED = ("explore", "lineages", "migration", "compare", "scan", "offset")
_OWN_FILES = (
    *Exploration._FILES,
    *Lineages._FILES,
    *Migration._FILES,
    *RESULT_FILES,
    *LocusScan._FILES,
    *Offset._FILES,
)
# From so many sites on, a second process makes the migration map while this one does and draws the rest.
_WORTH_A_HELPER = 25


@dataclass(frozen=True, eq=False, repr=False)
class Analysis(StudyResult, Standalone):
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
    offset : Offset or None
        If futures were given.
    skipped : dict
        For each part that the data could not support, the reason.
    notes : tuple of Note
        The warnings of all parts.
    provenance : dict
        As in a `Result`.
    """

    _FILES = (
        *(name for name in dict.fromkeys(_OWN_FILES) if name != "summary.json"),
        "story.txt",
        "summary.json",
    )

    def __repr__(self) -> str:
        return "\n".join(story(self))

    @classmethod
    def _check_folder(cls, folder: Path, *, overwrite: bool) -> None:
        """An unfinished study may be this one, which is known only once the inputs are read."""
        check_free(folder, (*cls._FILES, *unfinished.FILES), overwrite=overwrite or is_unfinished(folder))

    def _contents(self) -> dict[str, Any]:
        return super()._contents() | {name: _packed(getattr(self, name)) for name in _PARTS}

    @classmethod
    def _of(cls, contents: dict[str, Any]) -> "Analysis":
        parts: dict[str, Any] = {x: contents.get(x) and kind(**contents[x]) for x, kind in _PARTS.items()}
        return cls(**contents | parts)


def _packed(part: Any) -> dict[str, Any] | None:
    return part and {
        each.name: getattr(part, each.name) for each in fields(part) if each.name != "_histories"
    }


def _kept(name: str, work: Callable[..., Any], store: unfinished.Parts | None, max_draws: int) -> Any:
    """Do a part, unless an earlier run of the same study has. A fit with too few draws goes on."""
    if store and (stored := store.read(name)):
        part = _PARTS[name](**stored["part"])
        if name != "compare" or part.converged or part.posterior.sizes["draw"] >= max_draws:
            emit(Status(f"Keeping the part `{name}` from before."))
            return part
        part = work(replace(part, _histories=storage.unpacked_chains(stored["tracks"])))
    else:
        part = work()
    if store:
        store.write(name, part=_packed(part), tracks=storage.packed_chains(getattr(part, "_histories", [])))
    return part


def _quietly(work: Callable[[], Migration]) -> Migration:
    warnings.simplefilter("ignore", TerrakinWarning)  # the process that waits for it issues them
    return work()


def _awaited(future: Future[Migration]) -> Migration:
    emit(Progress("smoothness", "Mapping migration"))
    found = future.result()
    for note in found.notes:
        warn(note.text)
    return found


def _output_of(name: str, part: Standalone) -> Any:
    from terrakin.presentation.whole_output import output_of_part

    return output_of_part(name, part, storage.FORMAT_VERSION)


def _models(
    study: Study,
    genome: Genome,
    futures: Futures | None,
    parts: dict[str, Any],
    settings: Settings,
    jobs: int | None,
    scheduler: Any,
) -> dict[str, Callable[..., Any]]:
    """The parts that ask the study's one model, which is fitted when the first of them needs it."""

    @cache
    def model() -> Model:
        with using_threads(jobs):
            return fit_model(replace(study, counts=summarised(study.counts)), settings, in_full=True)

    work: dict[str, Any] = {"jobs": jobs, "scheduler": scheduler, "fitted": lambda *_: model()}

    def compare(earlier: Result | None = None) -> Result:
        if earlier:
            return fitting.extend(earlier, settings.max_draws, jobs=jobs, scheduler=scheduler)
        return fitting.start(
            study, settings, None, overwrite=False, compare=bool(hypotheses_of(study)), **work
        )

    works: dict[str, Callable[..., Any]] = {
        "lineages": lambda: lineages_of(model(), jobs=jobs),
        "compare": compare,
        "scan": lambda: scan_study(study, genome, settings, **work),
    }
    if futures:
        works["offset"] = lambda: offset_study(
            study, genome, futures, settings, scanned=parts["scan"], **work
        )
    return works


def _joined(parts: dict[str, Any], skipped: dict[str, str], study: Study | None, seed: int) -> Analysis:
    if not (found := [part for part in parts.values() if part]):
        raise InputError(skipped["explore"])
    survey = Survey.of(study) if study else found[0]._survey
    if mapped := parts["migration"]:  # which has also described the habitat
        survey = replace(survey, notes=mapped._survey.notes, sources=mapped._survey.sources)
    # A warning that the fit did not converge comes first.
    notes = (
        note for part in sorted(found, key=lambda x: getattr(x, "converged", True)) for note in part.notes
    )
    about = provenance([command_line()]) | {"seed": seed}
    return Analysis(tuple(dict.fromkeys(notes)), about, survey, **parts, skipped=skipped)


def analyse_study(
    study: Study | None,
    genome: Genome,
    sheet: Samples,
    settings: Settings,
    outline: VectorSpec | None,
    of_offset: dict[str, Any],
    *,
    jobs: int | None,
    scheduler: Any,
    out: str | Path | None,
    overwrite: bool,
    progress: bool = False,
) -> Analysis:
    """Do each part in turn, and write them all. `study` is None if the sites are too few for a model.

    `of_offset` holds the keywords that only that part takes.
    """
    is_wanted = bool(of_offset.get("future"))
    if not is_wanted and (
        of_offset["planting"] is not None or of_offset["future_scale"] or of_offset["all_loci"]
    ):
        raise InputError("--planting, --future-scale and --all-loci are for an offset, so give --future too.")
    folder, parts, shape = None if out is None else Path(out), dict.fromkeys(_PARTS), None
    works: dict[str, Callable[..., Any]] = {
        "explore": lambda: explore_genome(genome, sheet, None, study.distance if study else None, jobs=jobs)
    }
    if study:
        check_wanted(settings.lineages, len(study.sites))
        study, futures = Futures.read(study, sheet, **of_offset) if is_wanted else (study, None)
        # A bad outline is a mistake to mend, and no reason to skip the map.
        plain, shape = with_outline(with_distance_alone(study), outline)
        works["migration"] = mapping = partial(map_study, plain, shape, settings, jobs=jobs)
        works |= _models(study, genome, futures, parts, settings, jobs, scheduler)
    lacking = (name for name in _PARTS if name not in works and (is_wanted or name != "offset"))
    skipped = dict.fromkeys(lacking, f"It needs at least {FEWEST_POPULATIONS} sites.")
    sources, store = study.sources if study else sheet.sources, None
    with showing_progress(progress), ExitStack() as stack:
        if folder:
            Analysis._check_folder(folder, overwrite=overwrite)
            stack.enter_context(claim(folder, Analysis._FILES, overwrite=True, inputs=sources))
            if study:
                options = replace(settings, max_draws=Settings.max_draws).to_dict(), shape and shape.wkb_hex
                later = futures and [[x.name, x.values.to_csv(), futures.all_loci] for x in futures.scenarios]
                checksum = unfinished.checksum_of(study, (*options, later) if later else options)
                store = unfinished.Parts(folder, checksum, overwrite=overwrite)
            else:
                check_free(folder, Analysis._FILES, overwrite=overwrite)
            write_config(folder)
        helper, ready = SERIAL, {}
        if study and len(study.sites) >= _WORTH_A_HELPER and not (store and store.read("migration")):
            helper = stack.enter_context(open_helper(jobs))
        if helper is not SERIAL:
            works["migration"] = partial(_awaited, helper.executor.submit(_quietly, partial(mapping, jobs=1)))
        for number, name in enumerate(name for name in _PARTS if name in works):
            emit(Progress("part", f"Part {number + 1} of {len(works)}: {name}", number / len(works)))
            try:
                parts[name] = _kept(name, works[name], store, settings.max_draws)
            except TooLittleData as error:
                skipped[name] = str(error)
            if folder and helper is not SERIAL and (part := parts[name]):
                ready[name] = _output_of(name, part)
        skipped = {name: skipped[name] for name in _LISTED if name in skipped}
        whole = _joined(parts, skipped, study, settings.seed)
        if folder:
            emit(Progress("writing", "Writing the results"))
            whole._write(folder, ready=ready)
            if store and whole.converged:
                store.clear()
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
    future: Mapping[str, Any] | Sequence[str] | None = None,
    future_scale: Mapping[str, float] | None = None,
    planting: str | Path | pd.DataFrame | None = None,
    all_loci: bool = False,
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

    With a `future`, it also gives the `offset`.
    A part that the data cannot support is skipped, with its reason. After an interruption, the same call with
    the same `out` keeps the parts that were done.

    Parameters
    ----------
    terms : sequence of Term, optional
        The variables whose effects are wanted.
    outline : path or GeoDataFrame, optional
        The habitat, as for `migration`.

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
    settings = settings_of(options, seed=seed, lineages=lineages, max_draws=max_draws)
    check_jobs(jobs, scheduler)
    if out is not None:
        Analysis._check_folder(Path(out), overwrite=overwrite)
    inputs = Inputs.of(
        "analyse", genotypes, samples, terms, filters=filters, drop_unmeasured=drop_unmeasured, **options
    )
    with showing_progress(progress):
        (genome, sheet), study = inputs.genome(), None
        if genome.n_populations >= FEWEST_POPULATIONS:
            study = inputs.study_of(genome, sheet, jobs, scheduler)
        spec = None if outline is None else VectorSpec("outline", outline)
        of_offset = {
            "future": future,
            "future_scale": future_scale,
            "planting": planting,
            "all_loci": all_loci,
        }
        return analyse_study(
            study,
            genome,
            sheet,
            settings,
            spec,
            of_offset,
            jobs=jobs,
            scheduler=scheduler,
            out=out,
            overwrite=overwrite,
        )
