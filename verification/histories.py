"""Coalescent data on lattices: pure isolation by distance, and admixed lineages that each have a lattice.

msprime would take minutes for each of these, as its cost grows with the square of the demes. A test compares
the two.
"""

from typing import NamedTuple

import numba
import numpy as np
import pandas as pd
from scipy.special import softmax

import terrakin as tk

KM = 50
_SHAPES = ((10, 10), (8, 8), (6, 6), (12, 5), (20, 2))
_MIGRANTS = (1, 3, 8)


@numba.njit
def carriers(demes, moves, rates, sizes, splits, rng):
    """Which alleles carry one mutation on their genealogy. Time is in generations of demes of one diploid.

    `demes` is where each allele starts, and (lattice's demes, 4) `moves` where a migrant may go, at
    `rates`. Demes have `sizes` of 1 or more. A row of `splits` has a time, a lineage, and the lineage that it
    then joins, deme by deme.
    """
    size, n, rate = len(moves), len(demes), rates.max()
    demes, heads, tails, counts, following = (
        demes.copy(),
        np.arange(n),
        np.arange(n),
        np.ones(n, np.int64),
        np.arange(n),
    )
    held = np.bincount(demes, minlength=size * (len(splits) + 1))
    pairs, time, length, done, head, count = (held * (held - 1)).sum() // 2, 0.0, 0.0, 0, 0, 1
    while n > 1:
        total = 4 * rate * n + pairs / 2
        wait = rng.exponential() / total
        if is_split := done < len(splits) and time + wait > splits[done, 0]:
            wait = splits[done, 0] - time
        time, length = time + wait, length + n * wait
        if rng.random() * length < n * wait:  # so the mutation falls evenly over all branches
            i = int(rng.random() * n)
            head, count = heads[i], counts[i]
        event = rng.random() * total
        if is_split:
            demes[:n] += (
                (demes[:n] // size == splits[done, 1]) * size * int(splits[done, 2] - splits[done, 1])
            )
            held, done = np.bincount(demes[:n], minlength=len(held)), done + 1
            pairs = (held * (held - 1)).sum() // 2
        elif event < 4 * rate * n:
            i, way = divmod(min(int(event / rate), 4 * n - 1), 4)
            if rates[demes[i] % size, way] < rate and rng.random() * rate > rates[demes[i] % size, way]:
                continue
            held[demes[i]] -= 1
            pairs -= held[demes[i]]
            demes[i] += moves[demes[i] % size, way] - demes[i] % size
            pairs += held[demes[i]]
            held[demes[i]] += 1
        else:
            i, left = 0, int(rng.random() * 2 * pairs)
            while left >= held[demes[i]] - 1:
                left, i = left - held[demes[i]] + 1, i + 1
            if sizes[demes[i] % size] > 1 and rng.random() * sizes[demes[i] % size] > 1:
                continue
            j = -1
            while left >= 0:
                j += 1
                left -= j != i and demes[j] == demes[i]
            following[tails[i]], tails[i], counts[i] = heads[j], tails[j], counts[i] + counts[j]
            held[demes[i]] -= 1
            pairs, n = pairs - held[demes[i]], n - 1
            demes[j], heads[j], tails[j], counts[j] = demes[n], heads[n], tails[n], counts[n]
    found = np.zeros(len(demes))
    for _ in range(count):
        found[head], head = 1, following[head]
    return found


def lattice(shape):
    """The (demes, 2) places, and the (demes, 4) neighbours. At an edge, a deme is its own."""
    demes = np.indices(shape).reshape(2, -1).T
    steps = (demes[:, None] + ((0, 1), (0, -1), (1, 0), (-1, 0))).clip(0, np.array(shape) - 1)
    return demes, steps @ (shape[1], 1)


def some_demes(demes, clustered, rng):
    """Those that are sampled: 18 to 49 at random, or in a few clusters."""
    count = int(rng.integers(18, min(50, len(demes) - 2)))
    if not clustered:
        return np.sort(rng.choice(len(demes), count, replace=False))
    centres = demes[rng.choice(len(demes), int(rng.integers(2, 6)), replace=False)]
    nearest = np.linalg.norm(demes[:, None] - centres, axis=2).min(axis=1)
    return np.sort(np.argsort(nearest + rng.uniform(0, 0.8, len(demes)))[: min(count, len(demes) // 2)])


def _shares(places, n_lineages, rng):
    """Each lineage has a homeland of three sites or more, and they mix over a cline.

    None if there is no room.
    """
    for _ in range(2_000):
        homes = places[rng.choice(len(places), n_lineages, replace=False)]
        shares = softmax(-1.5 * np.linalg.norm(places[:, None] - homes, axis=2), axis=1)
        if ((shares > 0.8).sum(axis=0) >= 3).all():
            return shares
    return None


class History(NamedTuple):
    """Simulated data, with the (K, lineages) true `shares` and the (loci, individuals) `dosages`."""

    counts: tk.AlleleCounts
    sheet: pd.DataFrame
    shares: np.ndarray
    dosages: np.ndarray


def sample(demes, sampled, sizes, shares, genealogy, n_loci, rng) -> History:
    """`genealogy` takes the deme of each allele, and gives its carriers. Each lineage has its own demes."""
    site_of, alleles = np.repeat(np.arange(len(sizes)), sizes), []
    for _ in range(n_loci):
        lineages = (rng.random((len(site_of), 1)) > shares.cumsum(axis=1)[site_of, :-1]).sum(axis=1)
        alleles.append(genealogy(lineages * len(demes) + sampled[site_of]))
    names, alleles = [f"p{k}" for k in range(len(sizes))], np.array(alleles, np.int8)
    counted = np.add.reduceat(alleles, np.cumsum(sizes) - sizes, axis=1, dtype=int).T
    counts = tk.AlleleCounts(names, range(n_loci), counted, np.repeat(sizes[:, None], n_loci, axis=1))
    sheet = pd.DataFrame(KM * demes[sampled], columns=["x_km", "y_km"]).assign(population=names)
    return History(counts, sheet, shares, alleles[:, ::2] + alleles[:, 1::2])


def simulate(rng, n_lineages, clustered=False, n_loci=6000) -> History:
    """Sites have one to six diploids. Lineages parted 0.18 to 0.43 times 2 N generations ago."""
    shares = None
    while shares is None:
        (demes, moves), rate = lattice(_SHAPES[rng.integers(len(_SHAPES))]), rng.choice(_MIGRANTS) / 4
        sampled = some_demes(demes, clustered, rng)
        sizes, shares = 2 * rng.integers(1, 7, len(sampled)), _shares(demes[sampled], n_lineages, rng)
    times = np.sort(2 * len(demes) * rng.uniform(0.18, 0.43, n_lineages - 1))
    splits = np.array(
        [(t, g, rng.integers(g)) for t, g in zip(times, range(n_lineages - 1, 0, -1), strict=True)]
    ).reshape(-1, 3)
    even = np.full(moves.shape, rate), np.ones(len(moves))
    return sample(
        demes, sampled, sizes, shares, lambda x: carriers(x, moves, *even, splits, rng), n_loci, rng
    )
