"""Made-up genotypes with known structure, and a short way to explore them."""

import numpy as np
import pandas as pd

import terrakin as tk


def cline(seed, n_sites=12, size=8, n_loci=2000, drift=0.25):
    """(loci, samples) dosages along a line of sites, (loci, sites) frequencies, and the sheet."""
    rng = np.random.default_rng(seed)
    logits = rng.normal(0, 1, (n_loci, 1)) + np.cumsum(rng.normal(0, drift, (n_loci, n_sites)), axis=1)
    frequencies, sites = 1 / (1 + np.exp(-logits)), np.repeat(np.arange(n_sites), size)
    names = {"sample": [f"s{i}" for i in range(len(sites))], "population": [f"p{k}" for k in sites]}
    sheet = pd.DataFrame(names | {"longitude": 5.0 + sites, "latitude": 45 + sites % 2 / 4})
    return rng.binomial(2, frequencies[:, sites]), frequencies, sheet


def child(rng, mother, father):
    return rng.binomial(1, mother / 2) + rng.binomial(1, father / 2)


def as_array(dosages, sheet, ploidy=2):
    """The arguments of a reader."""
    return {"genotypes": dosages, "samples": sheet, "sample_ids": list(sheet["sample"]), "ploidy": ploidy}


def explore(dosages, sheet, ploidy=2, **options):
    return tk.explore(**as_array(dosages, sheet, ploidy), progress=False, **options)


def warnings_of(found):
    return " ".join(note.text for note in found.notes if note.level == "warning")
