"""What a model claims beyond distance alone: an effect of a term, a split of one, or a layer of resistance.

Each is a hypothesis with a simpler model that lacks it, a test against decoys, estimates and words. Checks,
comparisons, tables and sentences take all kinds alike.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.spatial.distance import cdist

from terrakin.gaussian.decoys import (
    LEVEL,
    DecoyTest,
    decoy_count,
    split_inflation,
    split_test,
    term_inflation,
    term_test,
)
from terrakin.gaussian.layer_decoys import LayerScorer, layer_test
from terrakin.gaussian.mode import Estimate, without_layer
from terrakin.gaussian.random_maps import Dams, MapMaker
from terrakin.gaussian.scores import Scorer
from terrakin.landscape.distance import Distance, Split, parts_of
from terrakin.landscape.surface import Surface
from terrakin.model.covariance import Array
from terrakin.model.mcmc import Stream, generator
from terrakin.model.parameters import COEFFICIENTS
from terrakin.study import Study

# Terms whose distances correlate this well over pairs of sites can stand in for each other.
_ALIKE = 0.7


def geography_of(study: Study) -> Array:
    """(K, K) the distances that lay out its sites. A learned surface leaves that to geodesic distance."""
    surface = study.distance._surface
    return surface.geodesic if surface else study.distance.matrix.to_numpy()


def _effect_names(term: Distance, number: int) -> list[str]:
    """The effects of a term's parts, among a result's parameters. D's first part is the unit, so has none."""
    return [f"km_per_unit[{effect.label}]" for effect in parts_of(term, number)[0 if number else 1 :]]


@dataclass(frozen=True, eq=False)
class Decoys:
    """What the tests of one model share. Decoys are laid out by the (K, K) `geography`."""

    mode: Estimate
    geography: Array
    seed: int
    surface: Surface | None
    dams: dict[int, Dams] = field(default_factory=dict)
    combined: tuple[int, ...] = ()

    @classmethod
    def of(cls, study: Study, mode: Estimate, seed: int) -> "Decoys":
        """Set up the tests of a study's fit."""
        dams = {
            j: Dams.of(habitat.splits, term.geometry["reach"].to_numpy())
            for j, term in enumerate(study.terms, 1)
            if term.kind == "dams" and (habitat := study.distance._habitat) and term.geometry is not None
        }
        combined = tuple(j for j, term in enumerate(study.terms, 1) if term.kind == "combined")
        return cls(mode, geography_of(study), seed, study.distance._surface, dams, combined)

    @cached_property
    def maps(self) -> MapMaker:
        """One maker for all terms, so that they can be judged jointly."""
        covariance = self.mode.problem.covariance
        distances = covariance.wholes()
        if covariance.learned:
            distances[0] = self.geography / self.geography.std()
        if admixture := self.mode.problem.admixture:
            # Decoys keep what a term shares with the other terms, so the lineages join those.
            distances = np.array([*distances, cdist(admixture.shares, admixture.shares)])
        count, rng = decoy_count(len(self.geography)), generator(self.seed, Stream.DECOYS)
        return MapMaker(distances, count, rng, self.dams, self.combined)

    @cached_property
    def scorer(self) -> Scorer:
        """Scores maps at the full fit, where all that a decoy can gain is misfit."""
        return Scorer(self.mode)

    @cached_property
    def layer_scorer(self) -> LayerScorer:
        """Scores layers at the full fit."""
        assert self.surface, "only a learned surface has layers"
        flow = self.surface.flow(self.mode.coordinates["coefficients"])
        rng = generator(self.seed, Stream.INTERVALS)
        most = max(int(layer.sum()) for layer in self.surface.layers.values())
        return LayerScorer(self.mode, flow, self.surface, most, rng)

    def release(self) -> None:
        """Free the matrices of the full fit, before those of each simpler one are made."""
        for name in ("scorer", "layer_scorer"):
            vars(self).pop(name, None)
        self.mode.release()


@dataclass(frozen=True, eq=False)
class Hypothesis(ABC):
    """`name` is that of the term or layer, and `number` its place among those. D is term 0."""

    name: str
    number: int

    kind: ClassVar[str]
    like: ClassVar[str]
    """What its decoys are called, in the plural."""
    field: ClassVar[str]
    """The field of a result that holds the tests of its kind."""
    no_effect: ClassVar[float] = 0
    """The value of each of its `quantities` if it is false."""

    @property
    def title(self) -> str:
        """What tables call it."""
        return self.name

    @property
    def subject(self) -> str:
        """What a sentence on its decoys calls it."""
        return self.name

    @property
    @abstractmethod
    def claim(self) -> str:
        """What the data may support, such as "an effect of elevation"."""

    @property
    @abstractmethod
    def quantities(self) -> list[str]:
        """The estimates that are stated under it, by their names among a result's parameters."""

    @abstractmethod
    def null(self, mode: Estimate) -> Estimate:
        """The mode of the model without it."""

    @abstractmethod
    def test(self, decoys: Decoys) -> tuple[DecoyTest, Estimate]:
        """Test it against its decoys. With the test comes the `null` on which that stands."""

    @abstractmethod
    def inflation(self, decoys: Decoys) -> dict[str, float]:
        """For each quantity that it bears on, how many times too small misfit makes the loci's error."""


@dataclass(frozen=True, eq=False)
class TermHypothesis(Hypothesis):
    """A term, with all its parts, has an effect."""

    term: Distance

    kind, like, field = "term", "maps", "decoys"

    @property
    def subject(self) -> str:
        return f"{self.name} as a whole" if self.term._split else self.name

    @property
    def claim(self) -> str:
        return f"an effect of {self.name}"

    @property
    def quantities(self) -> list[str]:
        return _effect_names(self.term, self.number)

    def null(self, mode: Estimate) -> Estimate:
        return mode.without_term(self.number)

    def test(self, decoys: Decoys) -> tuple[DecoyTest, Estimate]:
        null = self.null(decoys.mode)
        return term_test(null, self.number, decoys.maps), null

    def inflation(self, decoys: Decoys) -> dict[str, float]:
        return dict.fromkeys(self.quantities, term_inflation(decoys.scorer, self.number, decoys.maps))

    def repeated(self, decoys: Decoys) -> list[int]:
        """The other terms that say nearly the same, if this one beats its decoys once they are left out.

        Each of two such terms fails its own test, because the other stands in for it.
        """
        distances = decoys.maps.distances
        pairs = distances[
            1 : 1 + max(decoys.mode.problem.covariance.owners), *np.triu_indices(distances.shape[1], 1)
        ]
        alike = np.flatnonzero(np.atleast_2d(np.corrcoef(pairs))[self.number - 1] >= _ALIKE) + 1
        if not (others := [int(j) for j in alike if j != self.number]):
            return []
        rng = generator(decoys.seed, Stream.DECOYS, 3, self.number)
        maker = MapMaker(np.delete(distances, others, axis=0), decoys.maps.count, rng)
        place = self.number - sum(j < self.number for j in others)
        test = term_test(decoys.mode.without_term(self.number, *others), place, maker)
        return others if test.p <= LEVEL else []


@dataclass(frozen=True, eq=False)
class SplitHypothesis(Hypothesis):
    """The effect of a term, or of D, differs between its parts."""

    term: Distance
    split: Split

    kind, like, field = "split", "splits", "split_decoys"
    no_effect = 1

    @property
    def title(self) -> str:
        return f"{self.name} {self.split.how}"

    @property
    def subject(self) -> str:
        return f"the split {self.split.how}"

    @property
    def claim(self) -> str:
        name = "distance" if self.term.is_geographic or self.term._habitat else self.name
        return f"an effect of {name} that differs {self.split.how}"

    @property
    def quantities(self) -> list[str]:
        # A term's parts are stated under the term.
        return [] if self.number else _effect_names(self.term, 0)

    def null(self, mode: Estimate) -> Estimate:
        return mode.without_split(self.number)

    def test(self, decoys: Decoys) -> tuple[DecoyTest, Estimate]:
        null, rng = self.null(decoys.mode), generator(decoys.seed, Stream.DECOYS, 1, self.number)
        return split_test(null, self.number, self.split, decoys.geography, rng), null

    def inflation(self, decoys: Decoys) -> dict[str, float]:
        whole = decoys.mode.problem.covariance.whole(self.number)
        rng = generator(decoys.seed, Stream.INTERVALS, 1, self.number)
        found = split_inflation(decoys.scorer, whole, self.split, decoys.geography, rng)
        return dict.fromkeys(_effect_names(self.term, self.number), found)


@dataclass(frozen=True, eq=False)
class LayerHypothesis(Hypothesis):
    """A layer of a learned surface, with all its coefficients, has an effect on resistance."""

    surface: Surface

    kind, like, field = "layer", "layers", "layer_decoys"

    @property
    def claim(self) -> str:
        return f"an effect of {self.name} on resistance"

    @property
    def quantities(self) -> list[str]:
        return [f"{COEFFICIENTS}[{f.label}]" for f in self.surface.features if f.layer == self.name]

    def null(self, mode: Estimate) -> Estimate:
        return without_layer(mode, self.surface, self.surface.layers[self.name])[0]

    def test(self, decoys: Decoys) -> tuple[DecoyTest, Estimate]:
        layer, rng = self.surface.layers[self.name], generator(decoys.seed, Stream.DECOYS, 2, self.number)
        null, flow = without_layer(decoys.mode, self.surface, layer)
        return layer_test(null, flow, self.surface, layer, rng), null

    def inflation(self, decoys: Decoys) -> dict[str, float]:
        layer, rng = self.surface.layers[self.name], generator(decoys.seed, Stream.INTERVALS, 2, self.number)
        return dict.fromkeys(self.quantities, decoys.layer_scorer.inflation(layer, rng))


def hypotheses_of(study: Study) -> list[Hypothesis]:
    """A study's hypotheses: its terms, then its splits, then its layers."""
    distances, surface = list(enumerate((study.distance, *study.terms))), study.distance._surface
    return [
        *(TermHypothesis(term.name, j, term) for j, term in distances[1:]),
        *(SplitHypothesis(term.name, j, term, term._split) for j, term in distances if term._split),
        *([LayerHypothesis(name, j, surface) for j, name in enumerate(surface.layers)] if surface else ()),
    ]
