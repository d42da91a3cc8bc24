"""The Gaussian model's second-order expansion for many sites, against sampling its likelihood in full."""

from functools import partial

import numpy as np

from terrakin.gaussian import sampler
from terrakin.gaussian.sampler import expand
from verification.coverage import under_model
from verification.harness import Harness, default_model, differences, geometry, print_table

_SITES, _LOCI, _DRAWS = 220, 5000, 2000
_CASES = ("a real effect", "an absent effect in a model that fits badly")


def _one(case, seed):
    rng = np.random.default_rng([seed, _CASES.index(case)])
    counts, sizes, (distance, term), *_ = under_model("one diploid a site", rng, _SITES, _LOCI)
    term = term if case == _CASES[0] else differences(rng.standard_normal(_SITES))
    mode = default_model(counts, sizes, [distance, term], "gaussian").limit.mode
    ends = []
    for likelihood in (mode.problem.log_likelihood, expand(mode)):
        draws = np.array(sampler.advance(geometry(mode, likelihood), rng, _DRAWS).draws)
        quantities = np.c_[draws[:, 3] / draws[:, 2], draws[:, 4 : 4 + _SITES]]
        ends.append((np.quantile(quantities, (0.5, 0.025, 0.975), axis=0), quantities.std(axis=0)))
    (full, spread), (quick, _) = ends
    return {
        "Case": case,
        **{
            title: "{:.4f} ({:.4f} to {:.4f})".format(*values[:, 0])
            for title, values in (("In full", full), ("Expanded", quick))
        },
        "F_k: mean shift of the median, in sd": f"{((quick - full)[0, 1:] / spread[1:]).mean():+.3f}",
    }


def run(harness: Harness, options) -> None:
    """Print alpha_E / alpha_D both ways."""
    cases = {
        f"expansion-{options.seed}-{i}": partial(_one, case, options.seed) for i, case in enumerate(_CASES)
    }
    print_table(harness.run(cases).to_dict("records"))
