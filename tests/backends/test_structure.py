"""Rewrites that find structure: the work shrinks, and values, NaN and gradients stay."""

import numpy as np
import pytest
from oracles import check_backends, run_native

import minippl as mp
from minippl.backends.native.program import NativeProgram
from minippl.graph import Traced
from minippl.graph.node import placeholder, topological

RNG = np.random.default_rng(1)
DESIGN, Y = RNG.normal(size=(2000, 6)), RNG.normal(size=2000)
ROW, COLUMN = RNG.integers(5, size=2000), RNG.integers(60, size=2000)


def compiled(function, *arrays):
    inputs = [placeholder(np.shape(x)) for x in arrays]
    scalar = np.sum(function(*map(Traced, inputs))).node
    return NativeProgram(inputs, [scalar], scalar)


@pytest.mark.parametrize(
    "function",
    [
        lambda t: mp.Categorical(logits=t[ROW]).log_prob(COLUMN),
        lambda t: mp.Categorical(mp.softmax(t[ROW], axis=-1)).log_prob(COLUMN),
        lambda t: mp.Categorical(logits=t[ROW, :3] @ t[2:]).log_prob(COLUMN),
        lambda t: mp.logsumexp(t[:3].T @ t.T[:3, ROW], 0) * Y,
        lambda t: mp.logsumexp(t.T[:, ROW] * t[0, :, None], 0) * Y,
        lambda t: np.sum(np.eye(60)[COLUMN] * np.log(t[ROW, :3] ** 2 @ t[2:] ** 2)),
        lambda t: np.sum(np.cos(t[ROW]) * Y[:, None], 0),
        lambda t: np.max(np.exp(t[ROW]) + t[ROW[::-1]], 0),
        lambda t: np.sum(np.broadcast_to(t[1], (2000, 60)) ** 2, 1) * Y,
    ],
)
def test_a_row_that_repeats_is_worked_on_once(function):
    table = RNG.normal(size=(5, 60))
    check_backends(function, table, differences=False)
    assert compiled(function, table).cost < 2000 * 60


def test_a_row_that_is_never_picked_may_be_nan():
    table = np.vstack([RNG.uniform(1, 2, (5, 60)), np.full(60, np.nan)])
    check_backends(lambda t: np.sum(np.log(t[ROW]), 1), table, differences=False)


def test_an_element_of_no_weight_may_have_an_infinite_slope():
    table, weights = RNG.uniform(1, 2, (5, 60)), np.eye(60)[COLUMN]
    table[:, 0] = weights[:, 0] = 0
    check_backends(lambda t: np.sum(weights * np.sqrt(t)[ROW]), table, differences=False)


def test_a_few_entries_of_a_product_do_not_compute_it():
    user, item = RNG.integers(300, size=(2, 200))
    point = RNG.normal(size=(2, 300, 3))

    def function(u, v):
        return np.tanh(u @ v.T + v[:, 0])[user, item]

    check_backends(function, *point, differences=False)
    assert compiled(function, *point).cost < 300 * 300


def switched_off(b, c):
    return np.sum((Y - (DESIGN @ b) * (np.ones(2000) + DESIGN @ (c * np.zeros(6)))) ** 2)


def test_a_term_that_the_data_switch_off_does_not_hide_a_linear_mean():
    point = RNG.normal(size=(2, 6))
    check_backends(switched_off, *point, rtol=1e-12)
    assert compiled(switched_off, *point).cost < 2000


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_zero_times_what_is_not_finite_is_still_nan(bad):
    c = np.where(np.arange(6) == 2, bad, 1.0)
    assert np.isnan(run_native(switched_off, np.ones(6), c))
    assert np.isnan(run_native(lambda c: np.zeros(2000) * (DESIGN @ c), c)).all()
    for function in (
        lambda c: c * np.zeros(6),
        lambda c: DESIGN[:, :3] @ (c.reshape(3, 2) * 0),
        lambda c: c.reshape(2, 3) @ np.zeros((3, 9)),
        lambda c: np.where(DESIGN > 2, bad, DESIGN) @ (np.sign(c[0] * np.ones(6)) * 0),
    ):
        check_backends(function, c, differences=False)


def renewal(steps):
    def function(x):
        past = [x]
        for t in range(1, steps):
            past.append(np.tanh(Y[:t] @ np.stack(past)))
        return past[-1]

    return function


def test_a_loop_that_reads_its_past_has_a_graph_of_linear_size():
    x = RNG.normal(size=14)
    check_backends(renewal(30), x)
    graphs = [topological(compiled(renewal(steps), x)._outputs) for steps in (40, 120)]
    short, long = (sum(len(node.args) for node in graph) for graph in graphs)
    assert long < 3.5 * short


def filling(x):
    table = np.zeros_like(x)
    for t in range(1, len(x)):
        table[t] = np.tanh(table[t - 1] + x[t]) + table[max(t - 3, 0) : t].sum(0) / 3
    return table


@pytest.mark.parametrize("width", [(), (5,)])
def test_filling_an_array_costs_in_proportion_to_its_length(width):
    check_backends(filling, RNG.normal(size=(40, *width)), differences=False)
    short, long = (compiled(filling, np.ones((n, *width))).cost for n in (50, 200))
    assert long < 4.5 * short


def test_a_loop_nest_that_recurs_is_compiled_once():
    def statements(count):
        return lambda x: sum(np.sum(np.cos(x[k] * DESIGN[k : k + 99, 0])) for k in range(count))

    lengths = [len(compiled(statements(n), np.ones(n)).module.text()) for n in (200, 400)]
    assert lengths[1] - lengths[0] < 200 * 1000
    check_backends(statements(200), RNG.normal(size=200), differences=False)


POINTS = np.linspace(0, 5, 40)


def covariance(p):
    return p[0] * np.exp(-p[1] * np.subtract.outer(POINTS, POINTS) ** 2) + p[2] * np.eye(40)


def normal(p, y):
    return mp.MultivariateNormal(p[3] * POINTS, covariance(p)).log_prob(y)


def by_precision(p, y):
    return mp.MultivariateNormal(p[3] * POINTS, precision_matrix=covariance(p)).log_prob(y)


def lower_triangle_only(p):
    factor = np.linalg.cholesky(np.where(np.tri(40), covariance(p), np.log(-p[0])))
    z = mp.solve_triangular(factor, Y[:40] - p[3], lower=True)
    return np.sum(np.log(np.diag(factor))) * p[3] + np.sum(z**2)


def by_numpy_alone(p):
    factor = np.linalg.cholesky(covariance(p))
    z = np.linalg.solve(factor, Y[:40] - p[3])
    return -0.5 * z @ z - np.log(factor.diagonal()).sum()


def by_two_solves(p):
    factor = np.linalg.cholesky(covariance(p))
    return np.linalg.solve(factor.T, np.linalg.solve(factor, Y[:40] - p[3]))


def also_latent(p):
    factor = np.linalg.cholesky(covariance(p))
    return mp.MultivariateNormal(0, scale_tril=factor).log_prob(Y[:40]) + factor @ np.sin(POINTS)


def by_rows(p):
    factor = np.linalg.cholesky(covariance(p))
    return np.sum(mp.solve_triangular(factor, Y[:1600].reshape(40, 40), lower=True) ** 2, 1)


@pytest.mark.parametrize(
    ("function", "is_quick"),
    [
        (lambda p: normal(p, Y[:40]), True),
        (lambda p: normal(p, Y[:120].reshape(3, 40)) ** 2, True),
        (
            lambda p: mp.MultivariateStudentT(4, 0, scale_matrix=covariance(p)).log_prob(Y[:40]),
            True,
        ),
        (lambda p: by_precision(p, Y[:40]), True),
        (lambda p: by_precision(p, Y[:80].reshape(2, 40)) ** 2, True),
        (lower_triangle_only, True),
        (by_numpy_alone, True),
        (by_two_solves, False),
        (by_rows, False),
        (also_latent, False),
    ],
)
def test_a_normal_density_needs_no_way_back_through_its_factor(function, is_quick):
    point = np.array([1.3, 0.7, 0.2, 0.4])
    check_backends(function, point)
    assert ("lapack.dpotri" in compiled(function, point).module.externals) == is_quick


def test_a_matrix_with_no_factor_gives_nan():
    found = compiled(lambda p: normal(p, Y[:40]), np.ones(4)).bind()(np.array([1, 1, -0.5, 0]))
    assert not np.isfinite(found[0])


def test_a_large_factor_times_a_matrix():
    def function(a):
        return np.linalg.cholesky(a @ a.T + 200 * np.eye(200)) @ a

    check_backends(function, RNG.normal(size=(200, 200)), differences=False)


CURVES = [
    lambda c: np.tanh(DESIGN @ c),
    lambda c: c[0] * np.exp(c[1] - c[2] * Y**2),
    lambda c: np.sin(c[0] * Y + c[1]) ** 2,
]


@pytest.mark.parametrize("curve", CURVES)
def test_a_curve_that_the_data_switch_off_costs_nothing(curve):
    def function(b, c):
        return np.sum((Y - DESIGN @ b - np.zeros(2000) * curve(c)) ** 2)

    point = RNG.uniform(size=(2, 6))
    check_backends(function, *point, rtol=1e-12)
    assert compiled(function, *point).cost < 2000


@pytest.mark.parametrize("curve", CURVES)
@pytest.mark.parametrize(("place", "bad"), [(0, np.nan), (1, np.nan), (0, np.inf), (1, -np.inf)])
def test_a_curve_that_is_switched_off_is_nan_where_it_was(curve, place, bad):
    c = np.where(np.arange(6) == place, bad, 0.5)
    with np.errstate(all="ignore"):
        expected = np.zeros(2000) * curve(c)
    np.testing.assert_array_equal(run_native(lambda c: np.zeros(2000) * curve(c), c), expected)
