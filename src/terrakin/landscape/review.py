"""Whether distances can be told apart, and whether they give a valid covariance."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from terrakin.errors import InputError
from terrakin.landscape.distance import Distance
from terrakin.landscape.shoreline import are_on_land
from terrakin.landscape.sites import Floats, Sites
from terrakin.landscape.terms.kinds import traits
from terrakin.runtime.notes import Note, count, info, name_some, warn

_COLLINEAR, _SAME = 0.9, 0.995
_CORRELATED, _FEWEST_FOR_CORRELATION = 0.8, 6
# A whole climate would give dozens of warnings about pairs of terms.
_MOST_COLLINEAR = 3
_POPULATIONS_PER_DISTANCE, _MOST_SITES_CHECKED = 5, 60
# Shares of the spectrum. The first leaves room for a valid matrix that was saved with few digits.
_INVALID_SHARE = 0.002
_NON_EUCLIDEAN_SHARE = 0.02


def _pairs(distance: Distance) -> Floats:
    return distance.matrix.to_numpy()[np.triu_indices(len(distance.matrix), 1)]


def refuse_constant(distance: Distance) -> None:
    """Refuse a distance that is the same for all pairs: it has no effect to estimate."""
    pairs = _pairs(distance)
    if not np.isfinite(pairs).all() or pairs.max() > 1e150:
        raise InputError(f"Term {distance.name} has values too large to compute with. Rescale it.")
    if pairs.max() == 0:
        if distance.is_geographic:
            raise InputError("All populations lie at one place. Check the coordinates in the sample sheet.")
        value = "" if distance.site_values is None else f" ({distance.site_values.iloc[0]})"
        raise InputError(
            f"Term {distance.name} is constant: it is the same at every site{value}, so it has no effect to "
            "estimate. Check its input, or leave the term out."
        )
    if len(pairs) > 1 and np.ptp(pairs) <= 1e-12 * pairs.max() and not distance.is_geographic:
        raise InputError(
            f"Term {distance.name} is constant: every site differs from every other by the same amount, so "
            "it has no effect to estimate. Group the sites into fewer classes, or leave the term out."
        )


def negative_share(squared: Floats) -> float:
    """Give the share of the classical-scaling spectrum that is negative, from (K, K) squared distances.

    It is 0 exactly when the distances are those of points in a Euclidean space (Schoenberg 1935).
    """
    centred = squared - squared.mean(axis=0) - squared.mean(axis=1)[:, None] + squared.mean()
    spectrum = np.linalg.eigvalsh(-centred)
    return float(-spectrum[spectrum < 0].sum() / np.abs(spectrum).sum())


def _embedding(distance: Distance) -> list[Note]:
    """The additive covariance is valid up to alpha_2 = 1 if each distance's square root is Euclidean.

    That always holds for great circles, differences, classes, sides and resistance, so those are not tested.
    """
    if traits(distance).is_always_valid:
        return []
    matrix = distance.matrix.to_numpy() / _pairs(distance).max()
    share = negative_share(matrix)
    if distance._habitat and share <= _NON_EUCLIDEAN_SHARE:
        return []  # every habitat bends, and a run says so if that limits its fit
    if share > _INVALID_SHARE:
        return [
            warn(
                f"Term {distance.name} is not Euclidean-embeddable, even as its square root ({share:.1%} of "
                "the spectrum is negative), so it need not give a valid covariance. Parameter values that "
                "do not are ruled out, which can hold its effect down. Sides, regions and resistance are "
                "always valid."
            )
        ]
    if (share := negative_share(matrix**2)) > _NON_EUCLIDEAN_SHARE:
        return [
            info(
                f"Term {distance.name} is not Euclidean-embeddable as it stands ({share:.0%} of the "
                "spectrum is negative), but its square root is, so the additive covariance is valid up to "
                "alpha_2 = 1."
            )
        ]
    return []


def _collinearity(distances: Sequence[Distance]) -> list[Note]:
    varying = [d for d in distances if np.ptp(_pairs(d)) > 0]
    if len(varying) < 2 or len(varying[0].matrix) < 4:
        return []
    names = [f"{d.name} distance" if d.is_geographic else d.name for d in varying]
    correlation = np.corrcoef([_pairs(d) / _pairs(d).max() for d in varying])
    notes, flagged = [], set()
    for i, j in combinations(range(len(names)), 2):
        if abs(correlation[i, j]) >= _COLLINEAR:
            flagged |= {i, j}
            text = (
                f"{names[j]} is nearly collinear with {names[i]} (correlation {correlation[i, j]:.2f} "
                "over pairs), so the data can hardly tell their effects apart."
            )
            if correlation[i, j] >= _SAME:
                text = (
                    f"{names[j]} repeats {names[i]}: they are collinear, so only their effect together can "
                    "be known. Keep one."
                )
            notes.append(warn(text))
    jointly = []
    for i in sorted(set(range(len(names))) - flagged):
        others = np.arange(len(names)) != i
        weights = np.linalg.lstsq(correlation[np.ix_(others, others)], correlation[others, i], rcond=1e-10)[0]
        if weights @ correlation[others, i] >= _COLLINEAR:
            jointly.append(names[i])
    if jointly:
        notes.append(
            warn(
                f"Nearly collinear with the other distances taken together (R-squared of {_COLLINEAR} or "
                f"more): {name_some(jointly)}. The data can hardly tell their effects apart."
            )
        )
    return notes


def _correlated_amounts(terms: Sequence[Distance]) -> list[Note]:
    table = pd.DataFrame({x.name: x.site_values for x in terms if x.kind in ("raster", "column")}).astype(
        float
    )
    strengths = table.corr().abs().where(~np.eye(table.shape[1], dtype=bool)).max()
    if len(table) < _FEWEST_FOR_CORRELATION or (alike := strengths[strengths >= _CORRELATED]).empty:
        return []
    return [
        warn(
            f"These terms are strongly correlated over the sites, by up to {alike.max():.2f}: "
            f"{name_some(alike.index)}. Each is tested with the others in the model, so all may fail though "
            "together they matter. --combine makes one term of them, which is tested once."
        )
    ]


def _lone_site(term: Distance) -> list[Note]:
    if term.site_values is None or not term.is_binary or len(term.site_values) < 4:
        return []
    sizes = term.site_values.value_counts()
    if sizes.iloc[0] != len(term.site_values) - 1:
        return []
    lone = term.site_values.index[term.site_values == sizes.index[-1]][0]
    return [
        warn(f"Term {term.name} sets only {lone} apart, so its effect is whatever is unusual about {lone}.")
    ]


def review(distance: Distance, terms: Sequence[Distance]) -> list[Note]:
    """Warn of what would make the effects of these distances hard to trust."""
    distances = [distance, *terms]
    notes = [note for each in distances for note in _embedding(each)]
    correlated, collinear = _correlated_amounts(terms), _collinearity(distances)
    notes += correlated + (collinear[:_MOST_COLLINEAR] if correlated else collinear)
    notes += [note for term in terms for note in _lone_site(term)]
    n_populations, wanted = len(distance.matrix), _POPULATIONS_PER_DISTANCE * len(distances)
    if n_populations < wanted:
        aim = (
            f"tell {count(len(terms), 'term')} and distance apart"
            if terms
            else "measure the effect of distance"
        )
        notes.append(
            warn(
                f"{n_populations} populations are too few to {aim} with confidence; aim for {wanted} or "
                "more. Expect wide intervals that lean on the priors."
            )
        )
    return notes


def warn_of_land(sites: Sites) -> list[Note]:
    """Say so if the sites look marine, and straight lines between them cross land."""
    if sites.km_per_unit or len(sites) < 3:
        return []
    some = np.linspace(0, len(sites) - 1, min(len(sites), _MOST_SITES_CHECKED)).astype(int)
    places = np.column_stack((sites.longitude, sites.latitude))[some]
    # The shoreline of a wide view is rough, so the coast is then a wider belt.
    reach = np.clip(np.ptp(places, axis=0).max() / 100, 0.02, 0.15)
    around = reach * np.array([(x, y) for x in (-1, 0, 1) for y in (-1, 0, 1)])
    if (n_inland := are_on_land(places[:, None] + around).all(axis=1).sum()) > len(places) / 3:
        return []
    first, second = places[np.array(np.triu_indices(len(places), 1))]
    along = first[:, None] + np.linspace(0.1, 0.9, 17)[:, None] * (second - first)[:, None]
    if (crossing := (are_on_land(along).mean(axis=1) > 0.2).mean()) < 0.25:
        return []
    return [
        warn(
            f"{'Most' if n_inland else 'All'} sites are at sea or on the coast, and the straight lines of "
            f"{crossing:.0%} of the pairs cross land. If these organisms travel by water, give --habitat sea."
        )
    ]
