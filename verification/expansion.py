"""The Gaussian model's surrogate on real data, against trajectories on the exact likelihood.

Beyond 200 sites it stands in for the likelihood, and each draw's error is no longer corrected. There the
reference is the same walk with that correction, as trajectories would take hours.
"""

from dataclasses import replace
from functools import partial

import numpy as np

import terrakin as tk
from terrakin.assembly import Model
from terrakin.gaussian import sampler
from terrakin.gaussian.surrogate import fit_surrogate
from terrakin.model.convergence import diagnose_all
from terrakin.model.mcmc import sampling_numerics
from terrakin.model.settings import Settings
from verification import real_data
from verification.harness import Harness, geometry, print_table

_NAMES, _DRAWS = ("hoverflies", "quolls", "tansy", "wolves", "poplars", "scan"), 3000


def _one(name, data, seed):
    study = tk.prepare(*real_data.read(name, data), drop_unmeasured=True)
    mode, rng = Model.of(study, Settings(model="gaussian")).fitted.mode, np.random.default_rng(seed)
    with sampling_numerics():
        surrogate, runs = fit_surrogate(mode), []
        for each in (replace(surrogate, error=np.inf) if surrogate.stands_in else None, surrogate):
            draws = np.array(sampler.advance(geometry(mode), rng, _DRAWS, surrogate=each).draws)
            effects = mode.problem.covariance.distance_per_unit(draws[:, 2:4])
            runs.append(np.c_[effects, draws[:, : 4 + len(study.sites)]].T)
    exact, quick = (np.quantile(run, (0.5, 0.025, 0.975), axis=1) for run in runs)
    # A median's Monte Carlo error is about 1.25 standard deviations over the root of the ESS.
    errors = 1.25 * np.sqrt(sum(1 / diagnose_all(run[:, None])[:, 0] for run in runs))
    shifts = (quick - exact)[0] / runs[0].std(axis=1)
    return {
        "Data": name,
        "Sites": len(study.sites),
        "Corrected": "no" if surrogate.stands_in else "yes",
        **{
            title: "{:.3g} ({:.3g} to {:.3g})".format(*values[:, 0])
            for title, values in (("Exact", exact), ("Surrogate", quick))
        },
        "Largest shift of a shared median, in sd": f"{np.abs(shifts[:5]).max():.2f}",
        "All shifts, in Monte Carlo errors (rms)": f"{np.sqrt(np.mean((shifts / errors) ** 2)):.2f}",
    }


def run(harness: Harness, options) -> None:
    """Print the effect in km per unit both ways, and how far the medians differ."""
    cases = {f"expansion-{options.seed}-{x}": partial(_one, x, options.data, options.seed) for x in _NAMES}
    print_table(harness.run(cases).to_dict("records"))
