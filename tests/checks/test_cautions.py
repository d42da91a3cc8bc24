import numpy as np
import pytest
import xarray as xr

from terrakin.diagnostics.cautions import cautions
from terrakin.mcmc.convergence import Monitor
from terrakin.model.priors import Priors

RNG, SHAPE = np.random.default_rng(0), (4, 500)


def said(wall=0.0, **changes):
    draws = (
        dict.fromkeys(
            ("alpha_0", "alpha_D", "alpha_2", "beta", "alpha_E", "F_k"),
            np.linspace(0.6, 0.7, 2000).reshape(SHAPE),
        )
        | changes
    )
    extra = {"alpha_E": "term", "F_k": "population"}
    posterior = xr.Dataset(
        {
            n: (("chain", "draw", extra[n]), x[..., None]) if n in extra else (("chain", "draw"), x)
            for n, x in draws.items()
        },
        {"term": ["rain"], "population": ["north"]},
    )
    return list(cautions(posterior, Priors(), wall))


def test_a_well_determined_posterior_gets_no_warning():
    assert said() == []


PSI = RNG.exponential(0.2, SHAPE)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"alpha_E": RNG.exponential(1, SHAPE)}, "alpha_E[rain] merely repeats its prior"),
        ({"F_k": PSI / (1 + PSI)}, "F_k[north] merely repeats its prior"),
        ({"alpha_E": RNG.exponential(0.01, SHAPE)}, "rain presses on its bound of 0"),
        ({"alpha_D": RNG.exponential(0.01, SHAPE)}, "no firm upper limit"),
        ({"alpha_2": 2 - RNG.exponential(0.03, SHAPE)}, "alpha_2 presses on its bound of 2"),
        ({"wall": 0.4}, "40% of proposals"),
    ],
)
def test_each_trouble_is_named_once(changes, message):
    (text,) = said(**changes)
    assert message in text


@pytest.mark.parametrize("fault", ["shifted", "wider", "stuck", "slow", "short"])
def test_one_bad_quantity_stops_convergence(fault):
    draws = np.random.default_rng(1).normal(size=(5, 4, 2000))
    assert Monitor().has_converged(draws)
    assert Monitor().has_converged(draws[:, :1])
    match fault:
        case "shifted":
            draws[3, 0] += 0.5
        case "wider":
            draws[3, 0] *= 2
        case "stuck":
            draws[3] = 1
        case "slow":
            draws[3] = np.repeat(draws[3, :, :50], 40, axis=1)
        case "short":
            draws = draws[..., :60]
    assert not Monitor().has_converged(draws)
