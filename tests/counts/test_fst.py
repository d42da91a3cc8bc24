import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from terrakin.counts.compiled.prediction import weir_hill_fst
from terrakin.counts.prediction import p_values
from terrakin.gaussian.prediction import correlations


def plain_fst(counts, sizes):
    """For one pair, by the analysis of variance."""
    used = (sizes > 0).all(axis=0) & (sizes.sum(axis=0) > 2)
    n, p = sizes[:, used], counts[:, used] / sizes[:, used]
    among = (n * (p - np.average(p, axis=0, weights=n)) ** 2).sum(axis=0)
    within = (n * p * (1 - p)).sum(axis=0) / (n - 1).sum(axis=0)
    n_c = n.sum(axis=0) - (n**2).sum(axis=0) / n.sum(axis=0)
    return (among - within).sum() / (among + (n_c - 1) * within).sum()


@given(st.integers(0, 999))
def test_matches_the_plain_estimator_with_empty_cells(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(0, 6, (3, 70))
    counts = rng.binomial(sizes, rng.random(sizes.shape))
    fst = weir_hill_fst(counts, sizes)
    assert fst[0, 2] == fst[2, 0] == pytest.approx(plain_fst(counts[::2], sizes[::2]), abs=1e-12)


def test_fixed_differences_give_one_and_no_shared_locus_gives_nan():
    fst = weir_hill_fst(np.array([[4, 0], [0, 0], [0, 1]]), np.array([[4, 0], [6, 0], [0, 2]]))
    assert fst[0, 1] == pytest.approx(1)
    assert np.isnan(fst[0, 2])


def test_hgdp_equals_the_r_package(shared_data):
    counts, sizes, expected = (
        pd.read_csv(shared_data / "hgdp" / f"{name}.csv", index_col=0)
        for name in ("counts", "sizes", "fst_bedassle")
    )
    np.testing.assert_allclose(
        weir_hill_fst(counts.to_numpy(), sizes.to_numpy()), expected, rtol=0, atol=1e-10
    )


def test_p_values_are_two_sided_and_skip_what_is_missing():
    predicted = np.tile(np.arange(100, dtype=np.float32)[:, None, None], (1, 3, 3))
    observed = np.array([[0, 9.5, 89.5], [49.5, 0, 200], [np.nan, -1, 0]])
    np.testing.assert_allclose(
        p_values(observed, predicted), [[np.nan, 0.2, 0.2], [1, np.nan, 0], [np.nan, 0, np.nan]]
    )


def test_correlations_use_each_known_pair_once():
    observed = np.random.default_rng(0).random((5, 5))
    predicted = np.float32([3 * observed, -observed, np.ones((5, 5))]) * np.triu(
        np.ones((5, 5), np.float32), 1
    )
    observed[0, 1] = np.nan
    np.testing.assert_allclose(correlations(observed, predicted), [1, -1, np.nan])
