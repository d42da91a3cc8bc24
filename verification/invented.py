"""False positives on real data: how often a term that was made up is supported."""

import functools
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.stats import binomtest

import terrakin as tk
from terrakin.analysis.model_fit import fit_model
from terrakin.model.settings import Settings
from verification import real_data
from verification.harness import Harness, print_table
from verification.maps import KINDS, MORE_KINDS, flat_km, invent
from verification.verdicts import judge, rates

_TERMS, _FEWER_TERMS, _AT_ONCE = 200, 100, 20


@functools.cache
def _study(name, data):
    study = tk.prepare(*real_data.read(name, data))
    return replace(study, counts=tk.GenotypeSummary.of(study.counts))


def made_up(study, kind, rng, data) -> pd.DataFrame:
    """An invented distance between a study's sites."""
    real = study.terms[0].matrix.to_numpy()
    places = flat_km(*study.sites[["longitude", "latitude"]].to_numpy(float).T)
    matrix = invent(kind, places, rng, data / "terrain", real[real.sum(axis=0).argmax()])
    return pd.DataFrame(matrix, study.sites.index, study.sites.index)


def _some(name, kind, first, seed, data):
    study, found = _study(name, data), []
    # The Himalaya belongs in any model of the human data, and a correlated term needs its partner.
    real = study.terms if name == "hgdp" or kind == "correlated" else ()
    for replicate in range(first, first + _AT_ONCE):
        rng = np.random.default_rng(
            [seed, real_data.NAMES.index(name), (KINDS + MORE_KINDS).index(kind), replicate]
        )
        term = tk.Distance("invented", "matrix", "unit", made_up(study, kind, rng, data))
        found.append(judge(fit_model(replace(study, terms=(*real, term)), Settings(model="gaussian")), rng))
    return {"data": name, "kind": kind} | pd.DataFrame(found).to_dict("list")


def _marked(flags) -> str:
    """A percentage, starred where its exact 95% interval lies above 5%."""
    is_high = binomtest(int(flags.sum()), len(flags)).proportion_ci().low > 0.05
    return f"{100 * flags.mean():.1f}{'*' * is_high}"


def run(harness: Harness, options) -> None:
    """Print each rule's rate by data set, then that of `supported` and of the old rule by kind of term."""
    cases = {
        f"invented-{options.seed}-{name}-{kind}-{first}": functools.partial(
            _some, name, kind, first, options.seed, options.data.resolve()
        )
        for first in range(0, _TERMS, _AT_ONCE * options.every)
        for name in real_data.NAMES
        for kind in KINDS + (MORE_KINDS if first < _FEWER_TERMS else ())
    }
    table = harness.run(cases).explode(["decoy_p", "loci", "supported", "mantel"]).infer_objects()
    groups = [*table.groupby("data", sort=False), ("all", table)]
    print_table([{"Data": name} | rates(part) for name, part in groups])
    for rule in ("supported", "loci"):
        print_table(
            [
                {f"{rule}, %": name}
                | {kind: _marked(x[rule]) for kind, x in part.groupby("kind", sort=False)}
                for name, part in groups
            ]
        )
