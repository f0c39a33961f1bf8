"""Rewrites shrink the work and keep the value, on hard data too. autograd sees none of them."""

import mpmath
import numpy as np
import pytest
from oracles import check_backends, run_native
from scipy.special import expit, log_expit

import minippl as mp
from minippl.graph import Traced
from minippl.graph.node import placeholder, topological
from minippl.graph.rewrites import simplified

N = 600


def rows_left(function, *arrays):
    """The length of the longest array that is still computed."""
    result = function(*[Traced(placeholder(np.shape(x))) for x in arrays])
    return max(x.size for x in topological(simplified([result.node])) if x.value is None)


def random_gaussian(seed):
    rng = np.random.default_rng(seed)
    offset, spread = 10 ** rng.uniform(0, 3), 10 ** rng.uniform(-3, 3, 4)
    design = offset + rng.normal(size=(N, 4)) * spread
    if rng.random() < 0.5:
        design[:, 1] = design[:, 0] * (1 + 1e-9 * rng.normal(size=N))
    x, y, sigma = rng.normal(offset, 1, N), rng.normal(offset, 1, N), rng.uniform(0.5, 2, N)
    group, other = rng.integers(rng.choice([6, 7]), size=N), rng.integers(3, size=N)
    group[:2] = 5, 5
    x[group == 2] = 0
    parts = [
        lambda b, a, s: b[0],
        lambda b, a, s: b[1] * x,
        lambda b, a, s: -design @ b,
        lambda b, a, s: (b @ design.T) * x / offset,
        lambda b, a, s: a[group],
        lambda b, a, s: np.exp(a[group]) * x,
        lambda b, a, s: a[other] * a[group] - b[2] * (x - a[other]),
    ]
    scales = [lambda s: s[0], lambda s: sigma, lambda s: s[0] * sigma, lambda s: 2.0]
    chosen = rng.choice(len(parts), 3, replace=False)
    if not {2, 3} & set(chosen):
        scales.append(lambda s: s[other])
    scale = scales[-1 - rng.integers(len(scales))]

    def function(b, a, s):
        z = (y - sum(parts[k](b, a, s) for k in chosen)) / scale(np.exp(s))
        return np.sum(-0.5 * z**2 - np.log(scale(np.exp(s))))

    return function, [rng.normal(size=n) for n in (4, 7, 3)]


@pytest.mark.parametrize("seed", range(30))
def test_sufficient_statistics_keep_the_value_and_drop_the_rows(seed):
    function, point = random_gaussian(seed)
    check_backends(function, *point, rtol=1e-12, differences=False)
    assert rows_left(function, *point) < N / 10


@pytest.mark.parametrize(
    "mean",
    [
        lambda b, x, group: np.sum(x * b[0], axis=1),
        lambda b, x, group: np.sum(b[0][:, None] * x.T, axis=0),
        lambda b, x, group: np.einsum("nk,k->n", x, b[0]),
        lambda b, x, group: b[1, 0] * x @ b[0],
        lambda b, x, group: x / np.exp(b[1]) @ b[0],
        lambda b, x, group: b[0] @ (b[1, 1] * x.T),
        lambda b, x, group: np.sum(b[group] * x, axis=1),
        lambda b, x, group: b[group][:, 0] + b[group, 1] * x[:, 1],
    ],
)
def test_other_ways_to_write_a_linear_predictor(mean):
    rng = np.random.default_rng(4)
    x, y, group = rng.normal(size=(N, 3)), rng.normal(size=N), rng.integers(5, size=N)

    def function(b):
        return np.sum((y - mean(b, x, group)) ** 2)

    point = rng.normal(size=(5, 3))
    check_backends(function, point, rtol=1e-12)
    assert rows_left(function, point) < N / 10


def test_a_table_of_groups_by_broadcasting():
    y = np.random.default_rng(1).normal(size=(9, 80))

    def function(a, b):
        return np.sum((y - a[:, None] - b * np.arange(80)) ** 2)

    check_backends(function, np.arange(9.0), 0.1, rtol=1e-12)
    assert rows_left(function, np.arange(9.0), 0.1) < 20


@pytest.mark.parametrize("grouped", [False, True])
def test_a_close_fit_to_data_with_a_large_offset_loses_no_more_than_numpy(grouped):
    rng = np.random.default_rng(2)
    time, group = 2.46e6 + rng.uniform(0, 10, N), rng.integers(3, size=N) * grouped
    levels = np.array([1e8, -3e8, 2e8])
    y = levels[group] + 40 * time + rng.normal(size=N) * 1e-2

    def function(a, b):
        return np.sum((y - ((a[group] if grouped else a[0]) + b * time)) ** 2)

    with mpmath.workdps(40):
        exact = sum(
            (mpmath.mpf(v) - a - 40 * mpmath.mpf(t)) ** 2 for v, a, t in zip(y, levels[group], time)
        )
    # Rounding the mean once moves each residual by this much of itself. The normal equations
    # would be wrong by its square, times 1e16.
    one_rounding = np.spacing(3e8) / 1e-2
    assert run_native(function, levels, 40.0) == pytest.approx(float(exact), rel=4 * one_rounding)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_values_that_are_not_finite_stay_so(bad):
    rng = np.random.default_rng(3)
    x, y, group = rng.normal(size=N), rng.normal(size=N), rng.integers(3, size=N)
    spoilt = np.where(np.arange(N) == 17, bad, y)

    def squares(y):
        return lambda a, b: np.sum((y - a[group] - b * x) ** 2)

    np.testing.assert_equal(run_native(squares(spoilt), np.ones(4), 1.0), abs(bad))
    assert not np.isfinite(run_native(squares(y), np.array([1, bad, 1, 1]), 1.0))
    assert not np.isfinite(run_native(squares(y), np.ones(4), bad))
    # No row uses the last level.
    check_backends(squares(y), np.array([1, 1, 1, bad]), 1.0, differences=False)


@pytest.mark.parametrize("seed", range(6))
def test_identical_rows_are_merged(seed):
    rng = np.random.default_rng(seed)
    design, group = rng.integers(2, size=(N, 3)).astype(float), rng.integers(3, size=N)
    sign, count = rng.choice([-1, 1], N), rng.poisson(0.3, N)

    def function(b, a):
        score = design @ b + a[group]
        if seed % 2:
            return np.sum(log_expit(sign * score))
        return np.sum(mp.NegativeBinomial2(np.exp(score), 2.0).logp(count.astype(float)))

    point = rng.normal(size=(2, 3))
    check_backends(function, *point, rtol=1e-12)
    assert rows_left(function, *point) < N / 2


def test_merged_rows_keep_minus_infinity():
    y = np.tile([0.0, 1, 2], 50)
    assert run_native(lambda top: np.sum(np.where(y > top, -np.inf, y * top)), 1.5) == -np.inf


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.log(np.exp(x)),
        lambda x: np.log(np.sqrt(x)),
        lambda x: np.log(expit(x)) + np.log1p(-expit(x)) + np.log(1 - expit(x)),
        lambda x: np.log1p(np.exp(x)),
        lambda x: (np.arange(12) / np.sqrt(x)) ** 2,
        lambda x: (np.sqrt(x) > 0) + 2.0 * (np.sqrt(x) < np.inf),
        lambda x: np.log(x[np.arange(30) % 7]) / np.exp(x[np.arange(30) % 5]),
    ],
)
def test_algebraic_rewrites_keep_values_and_nan(function):
    x = np.array([0.3, 2, 1, 4, 0.5, 3, 0.1, 1, 2, 3, 4, 5])
    check_backends(function, x)
    x[7:] = -1, 0, np.nan, -2, 1
    check_backends(function, x, differences=False)


CLOCK = np.arange(5000.0)
NOISE, GROUP = np.random.default_rng(6).normal(size=5000) / 1000, np.arange(5000) % 4


@pytest.mark.parametrize(
    ("residual", "point"),
    [
        (lambda p: 1.7e9 + NOISE - p[0], [1.7e9 + 1e-4]),
        (lambda p: (1.7e9 + NOISE) / p[1] - p[0] / p[1], [1.7e9 + 1e-4, 2]),
        (lambda p: p[GROUP] - (1e9 * GROUP + NOISE), 1e9 * np.arange(4) + 1e-4),
        (lambda p: (1e9 + NOISE - p[0]) / p[1:][GROUP], [1e9 + 1e-4, 1, 2, 3, 4]),
        (lambda p: 3 * CLOCK + 1e3 * NOISE - p[1] * (1.7e9 + CLOCK - p[0]), [1.7e9 + 0.1, 3]),
        (lambda p: 2 * CLOCK + 1e3 * NOISE - (p[0] + p[1] * (1.7e9 + CLOCK)), [-3.4e9 + 0.1, 2]),
    ],
)
def test_large_offsets_cost_no_digits_that_numpy_keeps(residual, point):
    def function(p):
        return np.sum(residual(p) ** 2)

    point = np.array(point, dtype=float)
    assert run_native(function, point) == pytest.approx(function(point), rel=1e-11)


def test_terms_that_cancel_in_each_row_are_not_summed_apart():
    y = 1.7e9 + NOISE
    assert run_native(lambda m: np.sum(y - m), 1.7e9) == pytest.approx(np.sum(y - 1.7e9), rel=1e-12)
    found = run_native(lambda x, z: np.sum(x - z), y, y[::-1] + 1e-3)
    assert found == pytest.approx(np.sum(y - (y[::-1] + 1e-3)), rel=1e-12)


def test_a_redundant_design_and_years_as_a_predictor_are_still_reduced():
    design = np.column_stack([np.ones(5000), np.eye(4)[GROUP], 1990 + CLOCK % 30])
    y = design @ [1, 2, 3, 4, 5, 0.5] + 1e3 * NOISE
    assert rows_left(lambda b: np.sum((y - design @ b) ** 2), np.ones(6)) < 50


@pytest.mark.parametrize(
    "squares", [lambda r, s: r @ r, lambda r, s: -0.5 * r @ r, lambda r, s: np.sum(-r * (r / s))]
)
def test_other_ways_to_write_a_sum_of_squares(squares):
    x, y = np.random.default_rng(1).normal(size=(2, N))

    def function(b):
        return squares(y - b[0] - b[1] * x, np.exp(b[2]))

    check_backends(function, np.array([0.3, -1.0, 0.5]))
    assert rows_left(function, np.ones(3)) < N / 10
