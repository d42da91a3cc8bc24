"""What a model claims beyond distance alone: an effect of a term, a split of one, or a layer of resistance.

Each is a hypothesis with a simpler model that lacks it, a test against decoys, estimates and words. Checks,
comparisons, tables and sentences take all kinds alike.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

from terrakin.gaussian.decoys import DecoyTest, decoy_count, layer_test, split_test, term_test
from terrakin.gaussian.mode import Estimate, without_layer
from terrakin.gaussian.random_maps import MapMaker
from terrakin.landscape.distance import Distance, Split, parts_of
from terrakin.landscape.surface import Surface
from terrakin.model.covariance import Array
from terrakin.model.mcmc import Stream, generator
from terrakin.model.parameters import COEFFICIENTS
from terrakin.study import Study


@dataclass(frozen=True, eq=False)
class Decoys:
    """What the tests of one model share. Decoys are laid out by the (K, K) `geography`."""

    mode: Estimate
    geography: Array
    seed: int

    @classmethod
    def of(cls, study: Study, mode: Estimate, seed: int) -> "Decoys":
        """A learned surface leaves the layout to geodesic distance."""
        surface = study.distance._surface
        return cls(mode, surface.geodesic if surface else study.distance.matrix.to_numpy(), seed)

    @cached_property
    def maps(self) -> MapMaker:
        """One maker for all terms, so that they can be judged jointly."""
        covariance = self.mode.problem.covariance
        distances = covariance.wholes()
        if covariance.learned:
            distances[0] = self.geography / self.geography.std()
        return MapMaker(distances, decoy_count(len(self.geography)), generator(self.seed, Stream.DECOYS))


@dataclass(frozen=True, eq=False)
class Hypothesis(ABC):
    """`name` is that of the term or layer, and `number` its place among its like. D is term 0."""

    name: str
    number: int

    kind: ClassVar[str]
    like: ClassVar[str]
    """What its decoys are called, in the plural."""
    field: ClassVar[str]
    """The field of a result that holds the tests of its kind."""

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
        return [f"km_per_unit[{effect.label}]" for effect in parts_of(self.term, self.number)]

    def null(self, mode: Estimate) -> Estimate:
        return mode.without_term(self.number)

    def test(self, decoys: Decoys) -> tuple[DecoyTest, Estimate]:
        null = self.null(decoys.mode)
        return term_test(null, self.number, decoys.maps), null


@dataclass(frozen=True, eq=False)
class SplitHypothesis(Hypothesis):
    """The effect of a term, or of D, differs between its parts."""

    term: Distance
    split: Split

    kind, like, field = "split", "splits", "split_decoys"

    @property
    def title(self) -> str:
        return f"{self.name} {self.split.how}"

    @property
    def subject(self) -> str:
        return f"the split {self.split.how}"

    @property
    def claim(self) -> str:
        return (
            f"an effect of {'distance' if self.term.is_geographic else self.name} that differs "
            f"{self.split.how}"
        )

    @property
    def quantities(self) -> list[str]:
        # A term's parts are stated under the term, and D's first part is the unit.
        return [] if self.number else [f"km_per_unit[{e.label}]" for e in parts_of(self.term, 0)[1:]]

    def null(self, mode: Estimate) -> Estimate:
        return mode.without_split(self.number)

    def test(self, decoys: Decoys) -> tuple[DecoyTest, Estimate]:
        null, rng = self.null(decoys.mode), generator(decoys.seed, Stream.DECOYS, 1, self.number)
        return split_test(null, self.number, self.split, decoys.geography, rng), null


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


def hypotheses_of(study: Study) -> list[Hypothesis]:
    """Its terms, then its splits, then its layers."""
    distances, surface = list(enumerate((study.distance, *study.terms))), study.distance._surface
    return [
        *(TermHypothesis(term.name, j, term) for j, term in distances[1:]),
        *(SplitHypothesis(term.name, j, term, term._split) for j, term in distances if term._split),
        *([LayerHypothesis(name, j, surface) for j, name in enumerate(surface.layers)] if surface else ()),
    ]
