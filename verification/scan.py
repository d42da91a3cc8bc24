"""The scan of loci on real data: hits for invented maps, and power for planted loci beside other methods."""

import functools
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.stats import chi2

import terrakin as tk
from terrakin.analysis.model_fit import fit_model
from terrakin.model.mcmc import sampling_numerics
from terrakin.model.settings import Settings
from terrakin.selection.discoveries import DECOYS, RATE, Tally, false_discovery_rates
from terrakin.selection.scores import LocusScorer, Neutral, Variable
from verification import histories, real_data
from verification.harness import Harness, print_table, share
from verification.maps import flat_km, random_field

NAMES = (
    "hgdp",
    "bhutan",
    "poplars",
    "lizards",
    "wolves",
    "teosinte",
    "teosinte-pools",
    "jays",
    "anoles",
    "bears",
    "ningaui",
)
KINDS = ("smooth", "rough", "skewed", "two-class")
_MAPS, _PLANTINGS, _PLANTED, _MOST_LOCI = 100, 4, 0.01, 5_000
_FOR_POWER = ("hgdp", "bhutan", "poplars", "wolves", "teosinte", "jays", "anoles", "bears")
_FACTORS = 3


def neutral_of(counts, sheet):
    """The neutral covariance that `scan` would fit."""
    return Neutral.of(fit_model(tk.prepare(counts, sheet), Settings(model="gaussian")).fitted.mode)


@functools.cache
def _real(name, data):
    counts, sheet, _ = real_data.read(name, data, _MOST_LOCI)
    study = tk.prepare(counts, sheet)
    return study, sheet, flat_km(*study.sites.iloc[:, :2].to_numpy(float).T)


def invent(kind, places, rng) -> Variable:
    """A variable that has nothing to do with any organism."""
    field = random_field(places, rng, smooth=kind == "smooth" or (kind == "two-class" and rng.random() < 0.5))
    if kind == "two-class":
        return Variable(1.0 * (field > np.quantile(field, rng.uniform(0.15, 0.85))), True)
    return Variable(np.exp(1.2 * field) if kind == "skewed" else field, False)


def discover(counts, neutral, geography, variable, rng):
    """What `scan` finds, with a covariance that is already fitted."""
    tally = Tally(scorer := LocusScorer.of(neutral, [variable], geography, DECOYS, rng))
    for start in range(0, counts.n_loci, 512):
        tally.add(scorer(*(x.T[start : start + 512] for x in (counts.allele_counts, counts.sample_sizes))))
    return tally.conclude()


def standardised(counts) -> np.ndarray:
    """(K, L) frequencies with a mean of 0 and a variance of 1. Missing ones are at the mean."""
    frequencies = np.ma.masked_invalid(counts.allele_counts / counts.sample_sizes)
    centred = (frequencies - frequencies.mean(axis=0)).filled(0)
    return centred / np.maximum(centred.std(axis=0), 1e-9)


def redundancy(y, x, conditioned=0) -> np.ndarray:
    """(L,) the loadings of RDA with one variable, after taking out some principal components."""
    axes = np.linalg.svd(y @ y.T)[0][:, :conditioned]
    x = x - x.mean()
    x = x - axes @ (axes.T @ x)
    return y.T @ x / np.linalg.norm(x)


def latent_factors(y, x) -> np.ndarray:
    """(L,) t in a regression on the variable and factors that are found apart from it (Caye et al. 2019)."""
    x = (x - x.mean())[:, None] / np.linalg.norm(x - x.mean())
    shrink = np.eye(len(x)) - (1 - 0.003) * x @ x.T
    factors = np.linalg.solve(shrink, np.linalg.svd(shrink @ y @ y.T @ shrink)[0][:, :_FACTORS])
    basis = np.linalg.qr(np.hstack((np.ones_like(x), factors, x)))[0]
    along = basis.T @ y
    return along[-1] / np.sqrt(
        np.maximum((y**2).sum(axis=0) - (along**2).sum(axis=0), 1e-9) / (len(x) - len(along))
    )


def _controlled(scores) -> np.ndarray:
    """q-values after genomic control."""
    return false_discovery_rates(chi2.sf(scores**2 * chi2.median(1) / np.median(scores**2), 1))


def _invented(name, kind, data, seed, n_maps) -> dict:
    (study, sheet, places), rng = (
        _real(name, data),
        np.random.default_rng([seed, NAMES.index(name), KINDS.index(kind)]),
    )
    with sampling_numerics():
        neutral, y, hits = neutral_of(study.counts, sheet), standardised(study.counts), []
        for variable in (invent(kind, places, rng) for _ in range(n_maps)):
            found = discover(study.counts, neutral, study.distance.matrix.to_numpy(), variable, rng)
            hits.append(
                [(q <= RATE).any() for q in (found.q, _controlled(latent_factors(y, variable.values)))]
            )
    return {"data": name, "kind": kind} | dict(zip(("ours", "latent"), np.transpose(hits), strict=True))


def plant(counts, x, rng):
    """Turn alleles towards the variable at some common loci, more or less strongly.

    With the counts come those loci.
    """
    means, x = counts.allele_counts.sum(axis=0) / counts.sample_sizes.sum(axis=0), (x - x.mean()) / x.std()
    loci = rng.choice(
        np.flatnonzero(np.abs(means - 0.5) < 0.4), max(int(_PLANTED * counts.n_loci), 20), replace=False
    )
    pull = np.tanh(x[:, None] * rng.uniform(0.2, 0.8, len(loci)) * rng.choice((-1, 1), len(loci)))
    counted, own = counts.allele_counts.copy(), counts.allele_counts[:, loci]
    counted[:, loci] += rng.binomial(counts.sample_sizes[:, loci] - own, pull.clip(0)) - rng.binomial(
        own, (-pull).clip(0)
    )
    return replace(counts, allele_counts=counted), np.isin(np.arange(counts.n_loci), loci)


def power(evidence, is_true, rate=RATE) -> float:
    """The share of true loci in the longest list whose real share of false ones is at most the rate."""
    found = np.cumsum(is_true[np.argsort(-np.nan_to_num(evidence, nan=-np.inf), kind="stable")])
    return found[found >= (1 - rate) * np.arange(1, len(found) + 1)].max(initial=0) / is_true.sum()


def _rivals(y, x) -> dict:
    return {
        "RDA": np.abs(redundancy(y, x)),
        "Partial RDA": np.abs(redundancy(y, x, _FACTORS)),
        "Latent factors": np.abs(latent_factors(y, x)),
    }


def _planted(name, data, seed, n_plantings) -> dict:
    (study, sheet, places), rng, rows = (
        _real(name, data),
        np.random.default_rng([seed, NAMES.index(name), 9]),
        [],
    )
    with sampling_numerics():
        axis = np.linalg.svd((y := standardised(study.counts)) @ y.T)[0][:, 0]
        for kind in (*KINDS, "main axis") * n_plantings:
            variable = invent("rough" if kind == "main axis" else kind, places, rng)
            if kind == "main axis":  # their correlation is about 0.9
                variable = Variable(2 * axis / axis.std() + variable.values / variable.values.std(), False)
            counts, is_true = plant(study.counts, variable.values, rng)
            found = discover(
                counts, neutral_of(counts, sheet), study.distance.matrix.to_numpy(), variable, rng
            )
            evidence, hits = (
                {"terrakin": -found.p.ravel()} | _rivals(standardised(counts), variable.values),
                found.q.ravel() <= RATE,
            )
            row = {method: power(x, is_true) for method, x in evidence.items()}
            rows.append(
                {
                    "data": name,
                    "kind": kind,
                    **row,
                    "At its own q": hits[is_true].mean(),
                    "False among those": (hits & ~is_true).sum() / max(hits.sum(), 1),
                }
            )
    return {"rows": rows}


def _simulation(data) -> list[dict]:
    """Among each method's best loci, those within 1,000 bases of one of the four largest causal mutations."""
    counts, sheet, terms = real_data.read("scan", data)
    found, study = tk.scan(counts, sheet, terms, progress=False), tk.prepare(counts, sheet, terms)
    table = found.loci.query("term == 'environment'").set_index("locus").reindex(study.counts.loci)
    causal = pd.read_csv(data / "scan" / "truth.csv").nlargest(4, "share_of_variance")["position"].to_numpy()
    positions = table.index.str.split(":").str[-1].astype(int).to_numpy()
    is_near = (np.abs(positions[:, None] - causal) <= 1000).any(axis=1)
    evidence = {"terrakin": -table["p"].to_numpy()} | _rivals(
        standardised(study.counts), study.terms[0].site_values.to_numpy(float)
    )
    hits = (table["q"] <= RATE).to_numpy()
    print(f"The simulation: {hits.sum()} hits, of which {(hits & is_near).sum()} are near those mutations.")
    return [
        {"Method": method, "Found at a real rate of 5%": round(power(x, is_near) * is_near.sum())}
        for method, x in evidence.items()
    ]


def _pigmentation(data) -> list[dict]:
    """The last two of these human SNPs, in HERC2 and TYR, are known to have been selected in Europe."""
    folder = data / "formats" / "baypass"
    pairs, (latitude, longitude, europe) = (
        np.loadtxt(folder / "hgdp.geno", int).reshape(-1, 52, 2),
        np.loadtxt(folder / "covariates"),
    )
    pairs[(pairs < 0).any(axis=2)] = 0  # the file's last line has a slip
    names = [f"p{k}" for k in range(52)]
    counts = tk.AlleleCounts(names, range(1, len(pairs) + 1), pairs[..., 0].T, pairs.sum(axis=2).T)
    sheet = pd.DataFrame(
        {
            "population": names,
            "longitude": longitude,
            "latitude": latitude,
            "north": latitude,
            "europe": europe,
        }
    )
    found = tk.scan(counts, sheet, [tk.column_term("north"), tk.category_term("europe")], progress=False)
    table = pd.concat((found.loci, found.differentiation.assign(term="no variable")), ignore_index=True)
    table["rank"] = table.groupby("term")["p"].rank()
    known = table[table["locus"].astype(int) > len(pairs) - 2]
    return known[["locus", "term", "rank", "p", "q"]].round(6).to_dict("records")


def _without_selection(index, seed) -> dict:
    """Whether a neutral coalescent data set has any locus that is called differentiated."""
    made = histories.simulate(np.random.default_rng([seed, index]), 1 + index % 2, n_loci=3000)
    return {
        "hit": bool(
            (tk.scan(made.counts, made.sheet, jobs=1, progress=False).differentiation["q"] <= RATE).any()
        )
    }


def run(harness: Harness, options) -> None:
    """Print the share of invented maps with any hit, and the power at a real false discovery rate of 5%."""
    seed, data, every = options.seed, options.data.resolve(), options.every
    print_table(_simulation(data))
    print_table(_pigmentation(data))
    neutral = harness.run(
        {
            f"scan-{seed}-neutral-{i}": functools.partial(_without_selection, i, seed)
            for i in range(0, 40, every)
        }
    )
    print("Neutral data sets with a differentiated locus:", share(neutral["hit"]), end="\n\n")
    cases = {
        f"scan-{seed}-{every}-planted-{x}": functools.partial(
            _planted, x, data, seed, -(-_PLANTINGS // every)
        )
        for x in _FOR_POWER
    }
    table = pd.DataFrame([row for rows in harness.run(cases)["rows"] for row in rows])
    groups = (*table.groupby("data", sort=False), *table.groupby("kind", sort=False), ("All", table))
    print_table([{"": name} | x.mean(numeric_only=True).map("{:.0%}".format).to_dict() for name, x in groups])
    table = harness.run(
        {
            f"scan-{seed}-{every}-{x}-{kind}": functools.partial(
                _invented, x, kind, data, seed, _MAPS // every
            )
            for x in NAMES
            for kind in KINDS
        }
    )
    groups = (*table.groupby("data", sort=False), *table.groupby("kind", sort=False), ("All", table))
    print_table(
        [
            {
                "": name,
                "terrakin": share(x["ours"].sum()),
                "Latent factors": f"{np.mean(x['latent'].sum()):.0%}",
            }
            for name, x in groups
        ]
    )
