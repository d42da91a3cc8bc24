"""Coalescent data on a lattice whose migration is known: even, or with a barrier, a corridor or a smooth
field.
"""

import numpy as np
from scipy.spatial.distance import cdist

from verification import histories
from verification.maps import random_field

KINDS = ("uniform", "uneven sizes", "barrier", "corridor", "smooth")
_SHAPE, _MIGRANTS, _LOCI = (12, 8), 4, 3000


def _log_migration(kind, demes, rng):
    """A barrier has a tenth of the rest's migration, and a corridor ten times. Each is two demes wide."""
    if kind == "smooth":
        field = random_field(np.vstack((demes, demes[:1] + 0.5)).astype(float), rng, smooth=True)[:-1]
        return 0.9 * (field - field.mean()) / field.std()
    axis = int(kind == "corridor")
    band = np.isin(demes[:, axis] - _SHAPE[axis] // 2 + rng.integers(-1, 2), (-1, 0))
    return np.log(10) * {"barrier": -1.0 * band, "corridor": band - 0.7}.get(kind, 0.0 * band)


def _sampled(demes, evenly, rng):
    """Two thirds of the demes with four diploids each, or 40 demes around three centres with one to six."""
    if evenly:
        return np.sort(rng.choice(len(demes), 64, replace=False)), np.full(64, 8)
    chances = 0.05 + np.exp(-((cdist(demes, demes[rng.choice(len(demes), 3)]).min(axis=1) / 2.5) ** 2))
    return np.sort(rng.choice(len(demes), 40, replace=False, p=chances / chances.sum())), 2 * rng.integers(
        1, 7, 40
    )


def simulate(kind, evenly, rng, n_loci=_LOCI):
    """The data, and the (demes, 2) places in km with their true log migration."""
    demes, moves = histories.lattice(_SHAPE)
    truth, (sampled, alleles) = _log_migration(kind, demes, rng), _sampled(demes, evenly, rng)
    # Deme sizes vary fourfold at random. The same share of each deme migrates.
    sizes = 4 ** rng.random(len(demes)) if kind == "uneven sizes" else np.ones(len(demes))
    rates = _MIGRANTS / 4 * np.exp((truth[:, None] + truth[moves]) / 2) / sizes.mean()

    def genealogy(start):
        return histories.carriers(start, moves, rates, sizes, np.empty((0, 3)), rng)

    made = histories.sample(demes, sampled, alleles, np.ones((len(sampled), 1)), genealogy, n_loci, rng)
    return made, histories.KM * demes.astype(float), truth
