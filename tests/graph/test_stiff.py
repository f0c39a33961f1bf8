"""Stiff equations, and the matrix exponential."""

import numpy as np
import pytest
from oracles import assert_close, check_backends, finite_differences, run_native, value_and_gradient
from scipy.integrate import solve_ivp
from scipy.linalg import expm, expm_frechet

import minippl as mp

RNG = np.random.default_rng(3)
RATES = np.array([0.04, 3e7, 1e4])
DECADES = np.append(0, 0.4 * 10.0 ** np.arange(7))


def robertson(t, y, k):
    first, second, third = k[0] * y[0], k[1] * y[1] ** 2, k[2] * y[1] * y[2]
    return np.stack([third - first, first - second - third, second])


def by_radau(f, y0, times, *args, rtol=1e-9):
    span = times[0], times[-1]
    return solve_ivp(f, span, y0, "Radau", times, args=args, rtol=rtol, atol=1e-16).y.T


@pytest.mark.parametrize("method", ["auto", "stiff"])
def test_robertsons_reactions_and_their_gradient_match_radau(method):
    def solution(k):
        return mp.odeint(robertson, [1, 0, 0], DECADES, (k,), method=method)

    exact = by_radau(robertson, [1, 0, 0], DECADES, RATES)
    np.testing.assert_allclose(run_native(solution, RATES), exact, rtol=2e-5)

    # Making all reactions faster is the same as letting more time pass.
    weights = RNG.normal(size=(7, 3)) / exact[1:]
    found = value_and_gradient(lambda x: np.sum(weights * solution(np.exp(x))[1:]), 3)
    value, *slopes = found(np.log(RATES))
    later = by_radau(robertson, [1, 0, 0], DECADES * 1.001, RATES)
    assert sum(slopes) == pytest.approx(np.sum(weights * (later - exact)[1:]) / 0.001, rel=5e-3)
    assert value == pytest.approx(np.sum(weights * exact[1:]), rel=1e-4)


def test_plain_numbers_are_solved_too():
    found = mp.odeint(robertson, [1, 0, 0], DECADES[:3], (RATES,), rtol=1e-4)
    np.testing.assert_allclose(found, by_radau(robertson, [1, 0, 0], DECADES[:3], RATES), 1e-3)


@pytest.mark.parametrize("size", [2, 12, 70])
def test_a_stiff_linear_system_has_the_gradient_of_its_exponential(size):
    flows = np.diff(np.eye(size + 2), 2, axis=0)[:, 1:-1] * np.geomspace(1, 1e7, size)
    start, times = np.linspace(1, 2, size), np.array([0, 0.3, 1])

    def solved(x):
        return mp.odeint(lambda t, y: flows @ y * x[0] + x[1], start * x[2], times).sum()

    def exact(x):
        rest = -np.linalg.solve(flows * x[0], np.full(size, x[1]))
        return sum((rest + expm(flows * x[0] * t) @ (start * x[2] - rest)).sum() for t in times)

    x = np.array([0.7, 0.2, 1.1])
    expected = [exact(x), *finite_differences(exact, x, 1e-3)]
    assert_close(value_and_gradient(solved, 3)(x), expected, 2e-5)


def test_stiffness_that_comes_and_goes_is_followed():
    def oscillator(t, y, mu):
        return np.stack([y[1], mu * (1 - y[0] ** 2) * y[1] - y[0]])

    times = np.array([0, 500, 1200, 2000.0])
    found = run_native(lambda mu: mp.odeint(oscillator, [2, 0], times, (mu,)), 1000.0)
    np.testing.assert_allclose(found, by_radau(oscillator, [2, 0], times, 1000.0, rtol=1e-7), 1e-3)


@pytest.mark.parametrize("method", ["auto", "stiff"])
def test_a_stiff_system_follows_its_forcing_across_a_latent_jump(method):
    def slow_part(x):
        def slope(t, y):
            return np.stack([1e8 * (np.cos(t) + x[0] * (t > x[1]) - y[0]), y[0]])

        return mp.odeint(slope, [1, 0], [0, 1, 3], method=method)[-1, 1]

    found = value_and_gradient(slow_part, 2)(np.array([0.5, 1.7]))
    assert_close(found, [np.sin(3) + 0.5 * 1.3, 1.3, -0.5], 2e-5)


def test_the_back_ends_agree_on_the_stiff_method():
    def decay(k):
        return mp.odeint(lambda t, y: k * (1 - y * y), 0.0, [0, 0.5], method="stiff", rtol=1e-5)

    check_backends(decay, 2.0, rtol=1e-5, differences=False)


def test_an_unknown_method_is_refused():
    with pytest.raises(mp.ModelError, match="'stiff', not 'bdf'"):
        mp.odeint(lambda t, y: -y, 1, [0, 1], method="bdf")


def test_the_stiff_method_refuses_a_black_box_with_no_gradient():
    box = mp.blackbox(lambda y: -y, shape=())
    with pytest.raises(mp.ModelError, match="grad="):
        mp.model(lambda: mp.odeint(lambda t, y: box(y), 1, [0, 1], method="stiff"))()


@pytest.mark.parametrize(("size", "scale"), [(1, 3), (3, 0), (3, 1e-3), (4, 8), (20, 1)])
def test_expm_and_its_gradient_match_scipy(size, scale):
    matrix, weights = scale * RNG.normal(size=(size, size)), 1e9 * RNG.normal(size=(size, size))
    assert_close(mp.expm(matrix), expm(matrix), 1e-12)
    found = value_and_gradient(lambda x: np.sum(weights * mp.expm(x.reshape(size, size))), size**2)
    assert_close(found(matrix.ravel())[1:], expm_frechet(matrix.T, weights)[1].ravel(), 1e-11)


def test_expm_takes_stacks_and_keeps_small_elements():
    times = np.array([0, 1, 300.0])[:, None, None]
    check_backends(lambda a: mp.expm(a * times[:2]), RNG.normal(size=(2, 2)))
    found = run_native(lambda k: mp.expm(k * times * np.array([[-1, 0], [1, -0.5]])), 1.0)
    t = times.ravel()
    np.testing.assert_allclose(found[:, 1, 0], 2 * (np.exp(-t / 2) - np.exp(-t)), 1e-11)
    assert np.isnan(run_native(mp.expm, np.array([[np.inf, 0], [0, 1]]))).all()
    with pytest.raises(mp.ModelError, match="square"):
        mp.expm(np.ones((2, 3)))


def test_the_cost_at_a_point_counts_the_steps_that_the_solver_takes_there():
    @mp.model
    def spring():
        pull = mp.sample("frequency", mp.LogNormal()) ** 2
        path = mp.odeint(lambda t, y: [y[1], -pull * y[0]], [1, 0], [0, 10])
        mp.observe("y", mp.Normal(path[-1, 0]), 0)

    target = spring().target()
    slow, quick, quicker = (target.cost_at(np.log([[x]])) for x in (0.01, 10, 100))
    assert slow == target.cost < quick / 5
    assert 7 < quicker / quick < 14
    assert not target.bind("logp_and_grad").events
