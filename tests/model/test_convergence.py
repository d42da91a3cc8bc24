import numpy as np
from arviz_stats.base import array_stats
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from terrakin.model.convergence import diagnose_all


@settings(max_examples=80)
@given(st.integers(0, 999), st.integers(1, 5), st.integers(10, 400), st.sampled_from([-0.6, 0, 0.5, 0.99]))
def test_the_diagnostics_are_those_of_arviz(seed, chains, length, memory):
    rng = np.random.default_rng(seed)
    quantities = lfilter([1], [1, -memory], rng.standard_t(3, (3, chains, length)))
    quantities[1] = np.repeat(quantities[1], 2, axis=1)[:, :length]  # ties, as rejections leave
    quantities[2, 0] += 1
    for draws, found in zip(quantities, diagnose_all(quantities), strict=True):
        halves = draws if chains > 1 else draws[0, : length // 2 * 2].reshape(2, -1)
        expected = (
            array_stats.ess(draws, method="bulk"),
            array_stats.ess(draws, method="tail", prob=(0.05, 0.95)),
            array_stats.rhat(halves),
        )
        np.testing.assert_allclose(found, expected, rtol=1e-8)
