"""What the decoy test costs in power, on real effects and the paper's designs, under the Gaussian model."""

from dataclasses import replace
from functools import partial

import numpy as np

import terrakin as tk
from terrakin.assembly import Model
from terrakin.model.settings import Settings
from verification import real_data, study
from verification.harness import Harness, default_model, print_table
from verification.verdicts import judge, rates

_REAL = (("hgdp", 0), ("demo", 0), ("demo", 1), ("teosinte-pools", 0))


def _real(name, position, seed, data):
    prepared = tk.prepare(*real_data.read(name, data))
    terms = (*prepared.terms[:position], *prepared.terms[position + 1 :], prepared.terms[position])
    model = Model.of(replace(prepared, terms=terms), Settings(model="gaussian"))
    return {"Data": name, "Term": terms[-1].name} | judge(model, np.random.default_rng(seed))


def _simulated(design, replicate, seed):
    effect, counts, size, matrices, rng = study.data_set(design, replicate, seed)
    return {"design": design, "effect": effect} | judge(
        default_model(counts, size, matrices, "gaussian"), rng
    )


def run(harness: Harness, options) -> None:
    """Print the verdicts on the real effects, then the power in each design."""
    seed, data = options.seed, options.data.resolve()
    real = harness.run({f"power-{seed}-{name}-{j}": partial(_real, name, j, seed, data) for name, j in _REAL})
    print_table(real.to_dict("records"))
    table = harness.run(
        {
            f"power-{seed}-{design}-{i}": partial(_simulated, design, i, seed)
            for design in study.DESIGNS
            for i in range(0, 70 if design == "coalescent" else 100, options.every)
            if study.EFFECTS[design][i] > (design == "coalescent")
        }
    )
    by_strength = table["effect"].map(", strength {:g}".format).where(table["design"] == "coalescent", "")
    print_table(
        [{"Design": name} | rates(part) for name, part in table.groupby(table["design"] + by_strength)]
    )
