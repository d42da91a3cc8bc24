import threading

import numpy as np
import pytest

from terrakin.runtime.threads import LARGE, inner_products, product, threaded, using_threads


@pytest.mark.parametrize("size", [LARGE, LARGE + 1, 2 * LARGE + 3])
def test_products_are_right_and_the_same_on_any_number_of_threads(size):
    left, *right = np.random.default_rng(0).standard_normal((3, size, size))
    found = []
    for jobs in (1, 3):
        with using_threads(jobs):
            found.append(product(left, np.array(right)))
    np.testing.assert_array_equal(*found)
    np.testing.assert_allclose(found[0], left @ right, atol=1e-3 if size > LARGE else 1e-12)


def test_long_sums_in_single_precision_keep_their_digits():
    values = np.random.default_rng(0).random((1, 20_000_000), np.float32)
    assert inner_products(values, values).item() == pytest.approx((values.astype(float) ** 2).sum(), rel=1e-6)


def test_work_keeps_its_order_its_numerics_and_the_limit_on_cores():
    def where(item):
        return item, threading.get_ident(), np.geterr()["over"]

    with np.errstate(over="ignore"):
        for jobs in (1, 2):
            with using_threads(jobs):
                items, threads, states = zip(*threaded(where, range(9), LARGE + 1), strict=True)
            assert items == tuple(range(9)) and set(states) == {"ignore"} and len(set(threads)) <= jobs
            assert (threading.get_ident() in threads) == (jobs == 1)
