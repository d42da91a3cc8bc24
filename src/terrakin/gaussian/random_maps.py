"""Random maps that are like a term, in up to three ways.

Shuffled maps have the term's variance at every spatial scale (Moran spectral randomisation; Wagner & Dray
2015, doi:10.1111/2041-210X.12407), but blur its edges. Moved copies keep its edges, patches and values, and
so can match a local cluster of populations as well as a real barrier or region can. Moving breaks up
whole regions and routes, so classes and paths also meet maps that are drawn afresh.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from terrakin.gaussian.moments import centre
from terrakin.model.covariance import Array
from terrakin.runtime.threads import float_type

_BATCH_VALUES = 200_000
_MANY_SITES = 80
_SITES_PER_PREDICTOR = 8
_NEIGHBOURS, _OTHER_SITES = 4, 12
# This many moved copies are made for each decoy, and the most alike of them are used.
_CANDIDATES, _SHARE_USED = 4, 0.3
# In judging how alike a copy is, a difference in correlation weighs this many times one in log contrast.
_WEIGHT = 3
# A drawn cost surface is a sum of waves, which turn by 1 to about 4 radians over the sites' spread.
_WAVES, _LOG_RANGE_OF_SCALES = 12, 1.5
_SPREAD_OF_GROWTH = 0.3


class Embedding(NamedTuple):
    """Points whose squared distances, each axis with its sign, are the squares of a distance."""

    points: Array
    signs: Array

    @classmethod
    def of(cls, distance: Array) -> "Embedding":
        """By classical scaling: one axis for an amount or two sides, and more for classes or paths."""
        line = distance[distance.sum(axis=0).argmax()]
        if np.allclose(np.abs(line[:, None] - line), distance):
            return cls((line - line.mean())[:, None], np.ones(1))
        values, vectors = np.linalg.eigh(centre(-0.5 * distance**2))
        order = np.argsort(-np.abs(values))
        order = order[np.abs(values[order]) > 1e-9 * np.abs(values).max()]
        return cls(vectors[:, order] * np.sqrt(np.abs(values[order])), np.sign(values[order]))

    def main_axes(self) -> Array:
        """The fewest axes that hold nine tenths of the spread."""
        spread = np.cumsum((self.points**2).sum(axis=0))
        return self.points[:, : np.searchsorted(spread, 0.9 * spread[-1]) + 1]

    def distances(self, points: Array) -> Array:
        """(maps, K, K) from (maps, K, axes)."""
        if points.shape[2] == 1:
            points = points.astype(float_type(points.shape[1]), copy=False)
            differences = points - points.swapaxes(1, 2)
            return np.abs(differences, out=differences)
        products = (points * self.signs) @ points.swapaxes(1, 2)
        lengths = np.einsum("mkk->mk", products)
        squared = lengths[:, None] + lengths[:, :, None] - 2 * products
        # The root would magnify rounding error between sites that are alike.
        return np.sqrt(squared * (squared > 1e-9 * np.abs(lengths).max()))


Maps = Iterator[tuple[Array, Array]]
"""Batches of (maps, K, K) distances, with (maps, K) values along the term's main axis to draw them by."""


class Dams(NamedTuple):
    """Barriers on a network.

    Attributes
    ----------
    inner : (reaches, K) the sites that each reach cuts off, for those with two or more on both sides. A
        site's own drift hides any barrier that cuts off that site alone.
    own : (barriers,) which of those reaches each barrier lies on. Barriers on other reaches are left out.
    """

    inner: NDArray[np.bool_]
    own: NDArray[np.intp]

    @classmethod
    def of(cls, splits: NDArray[np.bool_], reaches: NDArray[np.intp]) -> "Dams":
        """From the (reaches, K) splits of all reaches, and the reach of each barrier."""
        is_inner = np.minimum(splits.sum(axis=1), (~splits).sum(axis=1)) > 1
        inner, number = np.unique(splits[is_inner], axis=0, return_inverse=True)
        return cls(inner, number[(np.cumsum(is_inner) - 1)[reaches[is_inner[reaches]]]])


class MapMaker:
    """Makes maps on one set of sites. All terms meet the same random numbers, to be judged jointly.

    `distances` is (1 + terms, K, K), D first. Terms count from 1, and some may be `dams` or
    `combined` from several variables.
    """

    def __init__(
        self,
        distances: Array,
        count: int,
        rng: np.random.Generator,
        dams: dict[int, Dams] | None = None,
        combined: Collection[int] = (),
    ) -> None:
        self.dams, self._combined = dams or {}, combined
        self.distances, self.count, size = distances, count, distances.shape[1]
        self._batch = max(1, _BATCH_VALUES // size**2)
        self._embeddings = [Embedding.of(distance) for distance in distances]
        # Of D, only the plane that lays out the sites is needed.
        self._embeddings[0] = Embedding(*(part[..., :2].copy() for part in self._embeddings[0]))
        # The shift sets the constant vector apart from those of sites that coincide.
        self._basis = np.linalg.eigh(centre(-distances[0]) - distances[0].max())[1][:, 1:]
        self._flips = rng.choice((-1.0, 1.0), (count, size - 1))
        motions = rng.random((_CANDIDATES * count, 4))
        self._alike: dict[int, NDArray[np.intp]] = {}
        self._seed = rng.spawn(1)[0].integers(2**63)
        batch = _BATCH_VALUES // size if size > _MANY_SITES else self._batch
        self._moved_sites = np.vstack(
            [self._nearest_sites(x) for x in np.split(motions, range(batch, len(motions), batch))]
        )

    def kinds(self, term: int) -> list[Maps]:
        """Each kind of map that suits a term."""
        if term in self.dams and len(self.dams[term].inner):
            return [self.other_dams(term)]
        kinds = [self.shuffled(term), self.moved(term)]
        if len(self._embeddings[term].signs) > 1 and term not in self._combined:
            kinds.append(self.routes(term) if self._is_path(term) else self.regions(term))
        return kinds

    def _is_path(self, term: int) -> bool:
        return (
            len(self._embeddings[term].signs) > 1
            and term not in self._combined
            and len(np.unique(self.distances[term])) > 2
        )

    def values(self, term: int) -> Array:
        """(K,) the term along its main axis."""
        return self._embeddings[term].points[:, 0]

    def shuffled(self, term: int) -> Maps:
        """Flip signs in the eigenvectors of D. What the term shares with the other terms is kept."""
        own, others = self._embeddings[term], self._embeddings[1:term] + self._embeddings[term + 1 :]
        kept = np.zeros_like(own.points)
        if self._is_path(term):  # most of a path is plain distance
            others.append(Embedding(self._embeddings[0].points[:, :2], np.ones(2)))
        if others:
            most = max(2, len(kept) // (_SITES_PER_PREDICTOR * len(others)))
            design = np.hstack([other.main_axes()[:, :most] for other in others])
            kept = design @ np.linalg.lstsq(design, own.points, rcond=1e-8)[0]
        spectrum = self._basis.T @ (own.points - kept)
        for start in range(0, self.count, self._batch):
            points = kept + self._basis @ (self._flips[start : start + self._batch, :, None] * spectrum)
            yield own.distances(points), points[..., 0]

    def moved(self, term: int) -> Maps:
        """Turn, mirror and shift the map. Copies that are blank, or the term itself, are passed over."""
        distance, own, left = self.distances[0], self.distances[term], self.count
        # A path is distance times a cost, and only the cost belongs to the map.
        is_path = self._is_path(term)
        pattern = _cost_per_distance(own, distance) if is_path else own
        if term not in self._alike:
            self._alike[term] = self._most_alike(term, pattern)
        chosen, dtype = self._alike[term], float_type(len(own))
        pattern, own = pattern.astype(dtype, copy=False), own.astype(dtype, copy=False)
        for start in range(0, len(chosen), self._batch):
            sites = chosen[start : start + self._batch]
            copies = np.array([pattern.take(each, axis=0).take(each, axis=1) for each in sites])
            if is_path:
                copies *= distance
            useful = np.flatnonzero(copies.any(axis=(1, 2)) & (copies != own).any(axis=(1, 2)))[:left]
            if useful.size:
                values = self.values(term)[sites[useful]]
                yield copies if len(useful) == len(copies) else copies[useful], values
            if not (left := left - len(useful)):
                return

    def moved_sites(self, term: int) -> list[NDArray[np.intp]]:
        """Batches of (maps, K): the site whose value each site takes, in the moved copies of a term."""
        chosen = self._most_alike(term, self.distances[term])
        return np.split(chosen, range(self._batch, len(chosen), self._batch))

    def regions(self, term: int) -> Maps:
        """As many regions as the term has classes, which grow from random sites at random speeds."""
        rng, distance, own = np.random.default_rng(self._seed), self.distances[0], self.distances[term]
        n_classes, size = len(np.unique(own, axis=0)), len(own)
        for start in range(0, self.count, self._batch):
            n_maps = min(self._batch, self.count - start)
            starts = rng.random((n_maps, size)).argsort(axis=1)[:, :n_classes]
            slowness = rng.lognormal(0, _SPREAD_OF_GROWTH, (n_maps, size, 1))[:, :n_classes]
            labels = (distance[starts] * slowness).argmin(axis=1)
            maps = own.max() * (labels[:, None] != labels[:, :, None])
            if (useful := maps.any(axis=(1, 2)) & (maps != own).any(axis=(1, 2))).any():
                yield maps[useful], labels[useful].astype(float)

    def drawn_reaches(self, term: int, n_barriers: int) -> NDArray[np.intp]:
        """(maps, barriers) among the `inner` reaches. Each is drawn equally often, the real ones too."""
        rng, size = np.random.default_rng(self._seed), len(self.dams[term].inner)
        every = np.resize(rng.permutation(size), self.count)
        return np.column_stack([rng.permutation(every) for _ in range(n_barriers)])

    def other_dams(self, term: int) -> Maps:
        """As many barriers, on reaches drawn at random."""
        inner, own = self.dams[term]
        drawn = self.drawn_reaches(term, max(len(own), 1))
        scale = self.distances[term].max() / drawn.shape[1]
        for start in range(0, self.count, self._batch):
            sides = inner[drawn[start : start + self._batch]].astype(float)
            across = sides.swapaxes(1, 2) @ (1 - sides)
            yield scale * (across + across.swapaxes(1, 2)), sides.sum(axis=1)

    def routes(self, term: int) -> Maps:
        """Straight ways over a random cost surface, whose cost per km varies as much as the term's."""
        rng, distance, own = np.random.default_rng(self._seed), self.distances[0], self.distances[term]
        places, apart = self._embeddings[0].points[:, :2], distance > 0
        places = places / np.sqrt(places.var(axis=0).sum())
        contrast = np.log(own[both] / distance[both]).std() if (both := apart & (own > 0)).any() else 0
        for start in range(0, self.count, self._batch):
            n_maps = min(self._batch, self.count - start)
            scales = np.exp(rng.uniform(0, _LOG_RANGE_OF_SCALES, (n_maps, 1)))
            log_costs, at_sites = np.zeros((n_maps, *own.shape)), np.zeros((n_maps, len(own)))
            for _ in range(_WAVES):
                phases = (scales * rng.standard_normal((n_maps, places.shape[1]))) @ places.T
                phases += rng.uniform(0, 2 * np.pi, (n_maps, 1))
                sines, turn = np.sin(phases), phases[:, None] - phases[:, :, None]
                # The mean of a cosine along the way.
                log_costs += (sines[:, None] - sines[:, :, None]) / (turn + (turn == 0))
                at_sites += np.cos(phases)
            spreads = np.maximum(log_costs[:, apart].std(axis=1), 1e-3)[:, None, None]
            log_costs -= log_costs[:, apart].mean(axis=1)[:, None, None]
            yield distance * np.exp(log_costs * apart * (contrast / spreads)), at_sites

    def _most_alike(self, term: int, pattern: Array) -> NDArray[np.intp]:
        """The moved copies that best keep the contrast near and far, and the correlation with other terms."""
        size, others = len(pattern), np.delete(self.distances, (0, term), axis=0)
        # A few pairs for each site are enough to judge a copy by.
        distant = np.linspace(1, size - 1, _OTHER_SITES).astype(int)
        ranks = np.r_[1 : _NEIGHBOURS + 1, distant].clip(0, size - 1)
        rows = np.arange(size)[:, None]
        columns = np.argsort(self.distances[0], axis=1, kind="stable")[:, ranks]
        floor, others = 0.02 * pattern.mean(), _standardised(others[:, rows, columns[:, _NEIGHBOURS:]])

        def features(sites: NDArray[np.intp]) -> Array:
            near, far = np.split(pattern[sites[:, rows], sites[:, columns]], [_NEIGHBOURS], axis=2)
            contrasts = np.log([near.mean(axis=(1, 2)) + floor, far.mean(axis=(1, 2)) + floor])
            return np.vstack((contrasts, _WEIGHT * others @ _standardised(far).T))

        parts = np.array_split(self._moved_sites, 1 + self._moved_sites.size * len(ranks) // _BATCH_VALUES)
        unlike = np.abs(np.hstack([features(part) for part in parts]) - features(rows.T)).sum(axis=0)
        return self._moved_sites[np.sort(np.argsort(unlike, kind="stable")[: int(len(unlike) * _SHARE_USED)])]

    def _nearest_sites(self, motions: Array) -> NDArray[np.intp]:
        """(maps, K) the site nearest to where each is moved. Beyond its edges, the map is mirrored."""
        places = self._embeddings[0].points[:, :2]
        places = np.pad(places, ((0, 0), (0, 2 - places.shape[1])))
        places = places / np.sqrt(places.var(axis=0).mean())
        mirror, turn, east, north = motions.T[..., None]
        points = places[:, 0] + 1j * np.where(mirror < 0.5, 1, -1) * places[:, 1]
        points = points * np.exp(2j * np.pi * turn) + (2 * east - 1) + 1j * (2 * north - 1)
        low, width = places.min(axis=0), np.maximum(np.ptp(places, axis=0), 1e-9)
        folded = low + np.abs((np.stack((points.real, points.imag), -1) - low + width) % (2 * width) - width)
        if len(places) > _MANY_SITES:
            return KDTree(places).query(folded)[1]
        return ((places**2).sum(axis=1) - 2 * folded @ places.T).argmin(axis=2)


def _standardised(pairs: Array) -> Array:
    """(maps, ...) as rows whose inner products are correlations."""
    flat = pairs.reshape(len(pairs), pairs.shape[1] * pairs.shape[2])
    flat = flat - flat.mean(axis=1, keepdims=True)
    return flat / np.maximum(np.linalg.norm(flat, axis=1, keepdims=True), 1e-300)


def _cost_per_distance(path: Array, distance: Array) -> Array:
    """(K, K) their ratio. Where the distance is 0, that of the ways to the nearest sites stands in."""
    apart = distance > 0
    ratio = path / np.where(apart, distance, 1)
    nearest = np.argsort(np.where(apart, distance, np.inf), axis=1)[:, :_NEIGHBOURS]
    local = np.take_along_axis(ratio, nearest, 1).mean(axis=1)
    return np.where(apart, ratio, (local + local[:, None]) / 2)
