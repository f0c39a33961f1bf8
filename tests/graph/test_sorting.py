"""Long rows are sorted by merging, with the results of comparing all pairs."""

import numpy as np
import pytest
from oracles import check_backends, run_native, value_and_gradient


@pytest.mark.parametrize("shape", [(32,), (33,), (64,), (5001,), (3, 65), (47, 2)], ids=str)
def test_ties_keep_their_order(shape):
    x = np.random.default_rng(1).integers(-9, 9, shape).astype(float)
    x[x == 8], x[x == -9], axis = np.inf, -np.inf, np.argmax(shape)
    found = run_native(lambda x: np.argsort(x, axis), x)
    np.testing.assert_array_equal(found, np.argsort(x, axis, kind="stable"))
    np.testing.assert_array_equal(run_native(lambda x: np.sort(x, axis), x), np.sort(x, axis))


def test_the_gradient_follows_the_elements():
    x = np.random.default_rng(2).normal(size=(2, 41))
    check_backends(lambda x: np.sort(x) + np.median(x), x)


def test_nan_spoils_its_own_row():
    x = np.random.default_rng(3).normal(size=(2, 50))
    x[0, 7] = np.nan
    found = run_native(np.sort, x)
    assert np.isnan(found[0]).all()
    np.testing.assert_array_equal(found[1], np.sort(x[1]))


def test_the_work_is_not_quadratic():
    costs = [value_and_gradient(np.median, n)._program.cost for n in (1000, 100_000)]
    assert costs[1] < 200 * costs[0]
