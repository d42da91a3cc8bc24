import math
import os
import platform
import re
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import digamma, expit, gammaln, log_expit

from terrakin.counts.compiled import cell_likelihood
from tests import twin

LOGITS = np.r_[-700, -150, -60, np.linspace(-30, 30, 121), 60, 150, 700]


def values(logits, counts, sizes, psi):
    """The full log likelihood of each cell, from the kernels."""
    total, single = np.zeros(len(logits)), np.float32
    cell_likelihood.add_values(
        logits, single(counts), single(sizes - counts), psi, bool(sizes.max() <= 2), total
    )
    return total - (cell_likelihood.log_denominators(sizes * 1.0, np.full(len(sizes), psi)) if psi else 0)


def by_products(logit, count, size, psi):
    """The definition, which keeps its digits where differences of log-gammas lose them."""

    def factors(log_f, n):
        return [log_f if j == 0 or psi == 0 else math.log(math.exp(log_f) + j * psi) for j in range(n)]

    below = [-math.log1p(j * psi) for j in range(size)]
    return math.fsum(factors(log_expit(logit), count) + factors(log_expit(-logit), size - count) + below)


def cells(largest, seed=0):
    rng = np.random.default_rng(seed)
    logits = np.tile(LOGITS, 6)
    sizes = rng.integers(0, largest + 1, len(logits))
    return logits, rng.binomial(sizes, rng.choice([0, 0.1, 0.5, 1], len(sizes))), sizes


@pytest.mark.parametrize("largest", [2, 3, 20, 60, 5000])
@pytest.mark.parametrize("psi", [0.0, 1e-3, 0.05, 1.0, 1e4])
def test_values_match_scipy(largest, psi):
    logits, counts, sizes = cells(largest)
    expected = twin.log_likelihood(logits, counts, sizes, psi or None)
    np.testing.assert_allclose(values(logits, counts, sizes, psi), expected, rtol=1e-11, atol=1e-9)


@pytest.mark.parametrize("largest", [2, 8, 40])
@pytest.mark.parametrize("psi", [1e-15, 1e-10, 1e-6, 1e8])
def test_values_keep_their_digits_at_extreme_phi(largest, psi):
    logits, counts, sizes = cells(largest)
    expected = [by_products(*cell, psi) for cell in zip(logits, counts, sizes, strict=True)]
    np.testing.assert_allclose(values(logits, counts, sizes, psi), expected, rtol=1e-12, atol=1e-11)


@given(st.floats(-12, 12), st.integers(0, 80), st.sampled_from([0.0, 1e-9, 0.01, 0.7, 30.0]))
def test_probabilities_add_up_to_one(logit, size, psi):
    counts = np.arange(size + 1)
    choices = gammaln(size + 1) - gammaln(counts + 1) - gammaln(size - counts + 1)
    logs = values(np.full(size + 1, logit), counts, np.full(size + 1, size), psi)
    assert np.exp(logs + choices).sum() == pytest.approx(1, abs=1e-11)


@pytest.mark.parametrize("psi", [0.0, 0.1])
@pytest.mark.parametrize("size", [2, 20])
def test_a_nan_logit_gives_a_nan_value(psi, size):
    assert np.isnan(values(np.full(70, np.nan), np.ones(70), np.full(70, size), psi)).all()


@pytest.mark.parametrize("largest", [2, 60])
@pytest.mark.parametrize("psi", [0.0, 1e-5, 0.05, 1e4])
def test_slopes_match_scipy(largest, psi):
    logits, counts, sizes = cells(largest)
    by_logit, by_log_psi = np.zeros((2, len(logits)), np.float32)
    singles = (np.float32(x) for x in (logits, counts, sizes - counts))
    cell_likelihood.slopes(*singles, psi, largest <= 2, by_logit, by_log_psi)
    f, g, first, second = expit(logits), expit(-logits), counts, sizes - counts
    if psi:
        first, second = (
            x / psi * (digamma(x / psi + n) - digamma(x / psi)) for x, n in ((f, first), (g, second))
        )
    np.testing.assert_allclose(by_logit, g * first - f * second, atol=2e-4)
    np.testing.assert_allclose(by_log_psi, sizes - first - second, atol=2e-4)


_PROBE = """
import numpy as np
from terrakin.counts.compiled import cell_likelihood
from tests.counts import test_likelihood as t
for largest in (2, 60):
    for psi in (0.0, 0.05):
        t.test_values_match_scipy(largest, psi)
        t.test_slopes_match_scipy(largest, psi)
for kernel in (cell_likelihood.add_values, cell_likelihood.slopes):
    print(*kernel.inspect_asm().values())
"""


@pytest.mark.skipif(platform.machine() != "x86_64", reason="reads x86 assembly")
def test_loops_are_vectorised_and_right_without_avx512(tmp_path, pytestconfig):
    settings = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    assembly = subprocess.run(
        [sys.executable, "-c", _PROBE],
        env=os.environ | settings,
        cwd=pytestconfig.rootpath,
        capture_output=True,
        text=True,
        check=True,
    ).stdout
    assert "zmm" not in assembly
    assert not re.search(r"\$_?(exp|log|lgamma)f?\b", assembly)
    # Every loop divides: 9 times in all for the values, and 13 for the slopes.
    assert len(re.findall("vdivpd.*%ymm", assembly)) >= 9
    assert len(re.findall("vdivps.*%ymm", assembly)) >= 13
