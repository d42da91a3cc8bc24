import numpy as np
import pytest
import xarray as xr

from terrakin.analysis.cautions import cautions
from terrakin.model.convergence import Monitor
from terrakin.model.covariance import Covariance
from terrakin.model.parameters import ParameterBlock, f_k_block, spatial_blocks
from terrakin.model.priors import Gamma, Priors

RNG, SHAPE = np.random.default_rng(0), (4, 500)


def said(boundary=0.0, more=(), **changes):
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
    return cautions(
        posterior,
        [
            *spatial_blocks(
                Covariance.of([np.arange(9.0).reshape(3, 3)] * 2), Priors(terms={"rain": Priors.alpha_E})
            ),
            f_k_block(Priors(), ["north"]),
            *more,
        ],
        boundary,
    )


def test_a_well_determined_posterior_gets_no_warning():
    assert said() == []


PSI = RNG.exponential(0.2, SHAPE)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"alpha_E": RNG.exponential(1, SHAPE)}, "the weight of rain, so the estimate merely repeats"),
        ({"F_k": PSI / (1 + PSI)}, "F_k at north, so the estimate merely repeats"),
        ({"alpha_D": RNG.exponential(0.01, SHAPE)}, "no firm upper limit"),
        ({"alpha_2": 2 - RNG.exponential(0.03, SHAPE)}, "alpha_2 piles up at its limit of 2"),
        ({"boundary": 0.4}, "40% of proposals"),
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


def test_a_signed_block_may_straddle_zero_without_a_warning():
    class Signed(Gamma):
        bounds = (-np.inf, np.inf)

    def about(prior):
        block = ParameterBlock("slope", (prior,), at_bound="slope presses on {bound:g}")
        return said(more=[block], slope=np.random.default_rng(0).normal(0.01, 0.01, SHAPE))

    assert about(Gamma(1, 1)) == ["slope presses on 0"]
    assert about(Signed(1, 1)) == []
