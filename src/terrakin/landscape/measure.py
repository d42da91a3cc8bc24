"""Measure every term between the same populations."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

from terrakin.errors import InputError, TerrakinWarning
from terrakin.landscape.distance import Distance
from terrakin.landscape.messages import UnmeasuredError
from terrakin.landscape.review import refuse_constant, review
from terrakin.landscape.sites import Sites, count, measure_geodesic
from terrakin.landscape.terms.base import Term, refuse_repeats
from terrakin.landscape.terms.kinds import measure_term
from terrakin.limits import check_size
from terrakin.notes import Note, Source, info, warn
from terrakin.samples.samples import Samples


@dataclass(frozen=True, eq=False)
class Landscape:
    """Distances between K populations, all in one order.

    Attributes
    ----------
    populations : the K names, in the order of the sample sheet's sites.
    distance : D, in whose unit effects are stated: geodesic km unless a term replaces it.
    terms : the ecological distances.
    notes : what was read, assumed and left out, and what the checks found.
    sources : the files read.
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


def _measure_all(
    samples: Samples, terms: list[Term], drop_unmeasured: bool
) -> tuple[Sites, dict[Term, Distance], list[Note]]:
    """Start again whenever sites are left out, so that the result is that of a sheet without them."""
    dropped: list[str] = []
    notes: list[Note] = []
    while True:
        if (n_left := len(samples.sites) - len(dropped)) < 2:
            causes = "".join(f" {note.text}" for note in notes)
            raise InputError(
                f"Distances need at least 2 populations, and {samples.name} gives "
                f"{count(n_left, 'usable one')}." + causes
            )
        sites = Sites.of(samples, dropped)
        try:
            return (
                sites,
                {term: measure_term(term, sites) for term in sorted(terms, key=lambda t: t._is_slow)},
                notes,
            )
        except UnmeasuredError as error:
            if not drop_unmeasured:
                raise
            dropped += error.populations
            notes.append(warn(f"{error.cause} Left out, as asked."))


def measure_landscape(
    samples: Samples,
    terms: Sequence[Term] = (),
    *,
    distance: Term | None = None,
    drop_unmeasured: bool = False,
) -> Landscape:
    """Measure distance and each term between all populations, and check that they can be told apart.

    Parameters
    ----------
    samples : from `read_samples`.
    terms : from `raster_term`, `barrier_term` and their kin.
    distance : a term that replaces geodesic distance as D.
    drop_unmeasured : leave out, with a warning, the sites where some term has no value.

    Raises
    ------
    InputError
        For a layer that cannot be read, a site with no value, or a term that is constant.
    """
    terms = list(terms)
    everything = terms if distance is None else [distance, *terms]
    _check_terms(everything)
    check_size(len(samples.sites), 0)
    with warnings.catch_warnings():
        # Only the warnings of the attempt that succeeds are issued, below.
        warnings.simplefilter("ignore", TerrakinWarning)
        sites, measured, notes = _measure_all(samples, everything, drop_unmeasured)
    notes += [note for term in everything for note in measured[term].notes]
    for note in notes:
        if note.level == "warning":
            warn(note.text)
    base = measure_geodesic(sites) if distance is None else measured[distance]
    others = tuple(measured[term] for term in terms)
    for each in (base, *others):
        refuse_constant(each)
    if distance is not None:
        notes.append(info(f"{base.name} replaces geodesic distance, so effects are stated in its unit."))
    notes += review(base, others)
    sources = tuple(dict.fromkeys(source for each in (base, *others) for source in each.sources))
    return Landscape(tuple(sites.names), base, others, tuple(notes), sources)
