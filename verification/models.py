"""The Gaussian model's effects and F_k beside the beta-binomial's, on the same loci."""

from functools import partial

import numpy as np
from scipy.stats import spearmanr

import terrakin as tk
from terrakin.presentation.sentences import effect_step
from terrakin.text.numbers import number
from verification import real_data
from verification.harness import Harness, print_table

_LOCI = {"demo": 5000, "hgdp": 5000, "teosinte": 5000, "teosinte-pools": 5000, "bhutan": 5000, "wolves": 2000}
_MODELS = ("beta-binomial", "gaussian")


def _one(name, model, seed, data):
    result = tk.fit(*real_data.read(name, data, _LOCI[name]), model=model, seed=seed, jobs=1, progress=False)
    effects = {}
    for term, row in zip(result.study.terms, result.effects.itertuples(), strict=True):
        step, subject = effect_step(term)
        ends = (number(step * x) for x in (row.km_per_unit, row.km_per_unit_low, row.km_per_unit_high))
        effects[subject] = "{} ({} to {})".format(*ends)
    f_k = result.populations.set_index("population")["F_k"].to_dict()
    return {"converged": result.converged, "effects": effects, "f_k": f_k}


def run(harness: Harness, options) -> None:
    """Print a row for each effect."""
    seed, data, rows = options.seed, options.data.resolve(), []
    table = harness.run(
        {f"models-{seed}-{n}-{m}": partial(_one, n, m, seed, data) for n in _LOCI for m in _MODELS}
    )
    for name in _LOCI:
        fits = [table.loc[f"models-{seed}-{name}-{model}"] for model in _MODELS]
        f_k = [list(fit["f_k"].values()) for fit in fits]
        rows += [
            {
                "Data": name,
                "km for": subject,
                **{model: fit["effects"][subject] for model, fit in zip(_MODELS, fits, strict=True)},
                "F_k: rank correlation": f"{spearmanr(*f_k).statistic:.2f}",
                "Median": ", ".join(number(np.median(values), 2) for values in f_k),
                "Highest": ", ".join(
                    f"{max(f['f_k'], key=f['f_k'].get)} {max(f['f_k'].values()):.2g}" for f in fits
                ),
                "Converged": all(fit["converged"] for fit in fits),
            }
            for subject in fits[0]["effects"]
        ]
    print_table(rows)
