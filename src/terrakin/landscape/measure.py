"""Measure every term between the same populations."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import pandas as pd

from terrakin.errors import InputError, TerrakinWarning
from terrakin.landscape.distance import GEOGRAPHIC, Distance, effects_of, variables_of
from terrakin.landscape.review import refuse_constant, review, warn_of_land
from terrakin.landscape.sites import Sites, UnmeasuredError, measure_geodesic
from terrakin.landscape.splitting import Breaks, by_term, split_term
from terrakin.landscape.terms.base import Term, VectorSource, refuse_repeats
from terrakin.landscape.terms.combined import with_combinations, with_logarithms
from terrakin.landscape.terms.habitat import HabitatLayer, as_habitat
from terrakin.landscape.terms.kinds import measure_term
from terrakin.landscape.terms.resistance_layer import ResistanceLayer
from terrakin.runtime.keywords import reads_keywords
from terrakin.runtime.limits import check_size
from terrakin.runtime.notes import Note, Source, count, info, warn
from terrakin.samples.samples import Samples
from terrakin.samples.sheet import read_samples

Layers: TypeAlias = Sequence[ResistanceLayer] | Mapping[str, VectorSource]
_Measured = TypeVar("_Measured")


@dataclass(frozen=True, eq=False)
class Landscape:
    """Distances between K populations, all in one order.

    Attributes
    ----------
    populations : tuple of str
        The K names, in the order of the sample sheet's sites.
    distance : Distance
        D, in whose unit effects are stated: geodesic km unless a term replaces it.
    terms : tuple of Distance
        The ecological distances.
    notes : tuple of Note
        What was read, assumed and left out, and what the checks found.
    sources : tuple of Source
        The files read.
    """

    populations: tuple[str, ...]
    distance: Distance
    terms: tuple[Distance, ...]
    notes: tuple[Note, ...]
    sources: tuple[Source, ...]


def _check_terms(terms: Sequence[Term]) -> None:
    for term in terms:
        if not isinstance(term, Term):
            raise InputError(
                f"{term!r:.60} is not a term. Make one with raster_term, barrier_term or their kin."
            )
    refuse_repeats([term.name for term in terms])


def _as_layers(given: Layers) -> list[ResistanceLayer]:
    if isinstance(given, Mapping):
        return [ResistanceLayer(name, path) for name, path in given.items()]
    layers = list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(layer, ResistanceLayer) for layer in layers):
        raise InputError(
            "learn_resistance takes a list from resistance_layer, or a dict from names to files."
        )
    return layers  # type: ignore[return-value]


def _measure_all(
    samples: Samples, measure: Callable[[Sites], _Measured], drop_unmeasured: bool
) -> tuple[Sites, _Measured, list[Note]]:
    """Start again whenever sites are left out, so that the result is that of a sheet without them."""
    dropped: list[str] = []
    notes: list[Note] = []
    while True:
        if (n_left := len(samples.sites) - len(dropped)) < 2:
            causes = "".join(f" {note.text}" for note in notes)
            raise InputError(
                f"Distances need at least 2 populations, and {samples.name} gives "
                f"{count(n_left, 'usable one')}.{causes}"
            )
        sites = Sites.of(samples, dropped)
        try:
            return sites, measure(sites), notes
        except UnmeasuredError as error:
            if not drop_unmeasured:
                raise
            dropped += error.populations
            notes.append(warn(f"{error.cause} Left out, as asked."))


@reads_keywords
def measure_landscape(
    samples: Samples | str | Path | pd.DataFrame,
    terms: Sequence[Term] = (),
    *,
    distance: Term | str | None = None,
    habitat: Term | VectorSource | None = None,
    drop_unmeasured: bool = False,
    learn_resistance: Layers = (),
    by: Mapping[str, str] | None = None,
    breaks: Mapping[str, Breaks] | None = None,
    combine: Mapping[str, Any] | None = None,
    log: str | Sequence[str] | None = None,
) -> Landscape:
    """Measure distance and each term between all populations, and check that they can be told apart.

    Until it is fitted, a learned surface is flat.

    Parameters
    ----------
    samples : Samples, path or DataFrame
        From `read_samples`, or anything that it reads without options.

    Returns
    -------
    Landscape
        Its `distance` and `terms` each have a labelled `matrix`.

    Raises
    ------
    InputError
        For a layer that cannot be read, a site with no value, or a term that is constant.

    Examples
    --------
    >>> tk.measure_landscape(tk.read_samples("samples.csv"), terms).terms[0].matrix.shape
    (24, 24)
    """
    samples = samples if isinstance(samples, Samples) else read_samples(samples)
    terms, layers = list[Term]([terms] if isinstance(terms, Term) else terms), _as_layers(learn_resistance)
    _check_terms([*terms, *layers])
    logged = with_logarithms([*terms, *layers], log)
    terms, layers = with_combinations(logged[: len(terms)], combine), logged[len(terms) :]
    if isinstance(distance, str):
        named = {getattr(term, "name", ""): term for term in terms}
        (distance,) = (named[name] for name in by_term({distance: None}, "--distance", list(named)))
        terms = [term for term in terms if term is not distance]
    if habitat is not None:
        if distance is not None or layers:
            other = "--learn-resistance" if layers else "--distance"
            raise InputError(f"--habitat and {other} both replace geodesic distance. Keep one.")
        distance = as_habitat(habitat)
    if any(isinstance(term, HabitatLayer) for term in terms):
        raise InputError(
            "A habitat replaces geodesic distance, so give it as habitat= and not among the terms."
        )
    everything = terms if distance is None else [distance, *terms]
    _check_terms([*everything, *layers])
    if layers and distance is not None:
        raise InputError("--learn-resistance and --distance both replace geodesic distance. Keep one.")
    names = [term.name for term in everything]
    if layers and GEOGRAPHIC in (str(name).casefold() for name in by or ()):
        raise InputError(
            "--learn-resistance replaces geodesic distance, so --by cannot split that. Keep one."
        )
    columns = by_term(by, "--by", names if distance else [GEOGRAPHIC, *names])
    cuts = by_term(breaks, "--breaks", [term.name for term in terms])
    check_size(len(samples.sites), 0)

    def measure(sites: Sites) -> tuple[list[Distance], list[Note]]:
        found = {}
        for term in sorted(everything, key=lambda t: t._is_slow):
            found[term] = measure_term(term, sites)
            sites = replace(sites, habitat=sites.habitat or found[term]._habitat)
        distances = [found[term] for term in everything]
        if layers:
            from terrakin.landscape.learned.building import measure_surface

            distances.insert(0, measure_surface(layers, sites))
        elif distance is None:
            distances.insert(0, measure_geodesic(sites))
        for each in distances:
            refuse_constant(each)
        split = [split_term(each, columns.get(each.name), cuts.get(each.name), sites) for each in distances]
        return [each for each, _ in split], [note for each, more in split for note in (*each.notes, *more)]

    with warnings.catch_warnings():
        # Only the warnings of the attempt that succeeds are issued, below.
        warnings.simplefilter("ignore", TerrakinWarning)
        sites, ((base, *others), found), notes = _measure_all(samples, measure, drop_unmeasured)
    notes += found
    for note in notes:
        if note.level == "warning":
            warn(note.text)
    refuse_repeats([base.name, *(effect.label for effect in effects_of(base, others))])
    if base.is_geographic and not layers:
        notes += warn_of_land(sites)
    elif distance is not None and not base._habitat:
        notes.append(info(f"{base.name} replaces geodesic distance, so effects are stated in its unit."))
    refuse_repeats([x.name for x in variables_of(others)])
    notes += review(base, others)
    sources = tuple(dict.fromkeys(source for each in (base, *others) for source in each.sources))
    return Landscape(tuple(sites.names), base, tuple(others), tuple(notes), sources)
