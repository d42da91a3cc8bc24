"""The effects that a model estimates: one for each term, or for each part of a term that is split."""

from collections.abc import Sequence
from typing import NamedTuple

from terrakin.landscape.distance import Distance
from terrakin.model.covariance import Covariance


class Effect(NamedTuple):
    """`owner` is the term's number, from 1, or 0 for D. `part` is the part's number, if it is split."""

    term: Distance
    owner: int
    part: int | None = None

    @property
    def part_name(self) -> str | None:
        """The group or range."""
        return None if self.part is None or not self.term._split else self.term._split.labels[self.part]

    @property
    def label(self) -> str:
        """What the posterior calls it: "elevation", or "elevation: lowland"."""
        return self.term.name if self.part is None else f"{self.term.name}: {self.part_name}"


def parts_of(term: Distance, owner: int) -> list[Effect]:
    """All the effects of one term."""
    if term._split is None:
        return [Effect(term, owner)]
    return [Effect(term, owner, part) for part in range(len(term._split.labels))]


def effects_of(distance: Distance, terms: Sequence[Distance]) -> list[Effect]:
    """Those that have an alpha_E, in its order. The first part of D is the unit, and the others come last."""
    of_terms = [effect for owner, term in enumerate(terms, 1) for effect in parts_of(term, owner)]
    return of_terms + parts_of(distance, 0)[1:]


def covariance_of(distance: Distance, terms: Sequence[Distance], form: str, delta: float) -> Covariance:
    """The covariance that decays with these distances. A surface that is not yet learned is taken as flat."""
    everything, surface = (distance, *terms), distance._surface
    matrices = [each.matrix.to_numpy(float) for each in everything]
    covariance = Covariance.of([surface.flat_distance, *matrices[1:]] if surface else matrices, form, delta)
    if any(each._split for each in everything):
        shares = [each._split.shares() if each._split else [None] for each in everything]
        effects = (parts_of(distance, 0)[0], *effects_of(distance, terms))
        covariance = covariance.split([(e.owner, shares[e.owner][e.part or 0]) for e in effects])
    if surface and surface.interpolant:
        covariance = covariance.learning(surface.interpolant, surface.prior_sds)
    return covariance
