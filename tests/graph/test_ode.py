"""`odeint`: accuracy, switches in time, small states and failures."""

import numpy as np
import pytest
from oracles import assert_close, check_backends, finite_differences, run_native, value_and_gradient
from scipy import special
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import minippl as mp
from minippl.backends.native.program import NativeProgram
from minippl.graph import Traced
from minippl.graph.node import placeholder

RNG = np.random.default_rng(2)
TIMES = np.array([0, 0.5, 0.5, 2, 7])


def predators(t, y, rates, forcing):
    return np.stack(
        [y[0] * (rates[0] - rates[1] * y[1]), y[1] * (rates[2] * y[0] - 1) + forcing * np.sin(t)]
    )


def by_scipy(x):
    args = x[2:5], x[5]
    solution = solve_ivp(
        predators, (0, 7), x[:2], args=args, rtol=1e-12, atol=1e-12, dense_output=True
    )
    return solution.sol(TIMES).T


def test_odeint_and_its_gradient_match_scipy():
    x = np.array([2, 1, 1.1, 0.9, 0.6, 0.2])
    weights, point = RNG.normal(size=(5, 2)), Traced(placeholder((6,)))
    states = mp.odeint(predators, point[:2], TIMES, (point[2:5], point[5]))
    scalar = np.sum(states * weights).node
    out = NativeProgram([point.node], [states.node], scalar).bind()(x)
    assert_close(out[:10], by_scipy(x).ravel(), 1e-5)
    assert_close(
        out[10:], finite_differences(lambda x: np.sum(by_scipy(x) * weights), x, 1e-5), 2e-5
    )
    assert_close(mp.odeint(predators, x[:2], TIMES, (x[2:5], x[5])), by_scipy(x), 1e-5)


def test_odeint_of_many_states_and_latent_times():
    def decayed(rates, start):
        times = np.stack([start, start + 1, 3 * start])
        return mp.odeint(lambda t, y: -rates * y * t, np.ones(8), times, rtol=1e-10, atol=1e-12)

    rates = np.linspace(0.1, 1, 8)
    exact = np.exp(-rates * (np.array([[0.8], [1.8], [2.4]]) ** 2 - 0.64) / 2)
    assert_close(run_native(decayed, rates, 0.8), exact, 1e-9)
    check_backends(decayed, rates, 0.8, rtol=1e-8, slope_rtol=1e-5)


def test_a_solution_that_blows_up_is_nan():
    found = run_native(lambda y0: mp.odeint(lambda t, y: y**2, y0, [0, 0.5, 2, 3]), 1.0)
    assert found[1] == pytest.approx(2, rel=1e-5)
    assert np.isnan(found[2:]).all()


HOURS = np.array([0.0, 12, 18, 24, 48, 100])
DAYS = np.arange(5) * 24.0


def infused(starts, stops, times=HOURS, decay=0.1):
    """The exact solution of y' = 200 - decay * y within some windows, and -decay * y outside."""
    since = [np.maximum(times[:, None] - np.atleast_1d(x), 0) for x in (stops, starts)]
    return 200 / decay * np.sum(np.exp(-decay * since[0]) - np.exp(-decay * since[1]), axis=1)


def by_a_scan(t, start, width):
    def step(count, day):
        return count + ((t > start + day) & (t < start + day + width)), None

    return mp.scan(step, 0.0, DAYS)[0]


def interpolated(t, a, w):
    return np.interp(t, np.stack([a, a + 1e-7, a + w, a + w + 1e-7]), [0, 1, 1, 0])


#: Each is 1 from `a` to `a + w`, and 0 at other times.
ONCE = {
    "comparisons": lambda t, a, w: (t >= a) & (t < a + w),
    "absolute": lambda t, a, w: abs(t - a - w / 2) <= w / 2,
    "parabola": lambda t, a, w: (t - a) * (t - a - w) < 0,
    "logarithm": lambda t, a, w: (t > a) & (np.log(t - a) < np.log(w)),
    "heaviside": lambda t, a, w: np.heaviside(t - a, 0) - np.heaviside(t - a - w, 0),
    "floor": lambda t, a, w: np.floor((t - a) / w) == 0,
    "searchsorted": lambda t, a, w: mp.take([0, 1, 0], np.searchsorted(np.stack([a, a + w]), t)),
    "maximum": lambda t, a, w: (np.maximum(t - a, 0) > 0) & (np.minimum(t - a, w) < w),
    "interp": interpolated,
}
#: The same on every day.
DAILY = {
    "mod": lambda t, a, w: (t - a) % 24 < w,
    "mod twice": lambda t, a, w: (t % 24 > a) & (t % 24 < a + w),
    "floor": lambda t, a, w: t - a - 24 * np.floor((t - a) / 24) < w,
    "cosine": lambda t, a, w: np.cos(np.pi / 12 * (t - a - w / 2)) > np.cos(np.pi / 24 * w),
    "array": lambda t, a, w: np.sum((t > a + DAYS) & (t < a + DAYS + w)),
    "scan": by_a_scan,
}


@pytest.mark.parametrize(
    ("name", "days"), [*[(x, 0) for x in ONCE], *[(x, DAYS) for x in DAILY]], ids=str
)
def test_a_short_dose_is_found_and_its_times_have_a_gradient(name, days):
    is_on = (DAILY if np.ndim(days) else ONCE)[name]
    weights = np.cos(np.arange(len(HOURS)))

    def solved(x):
        return mp.odeint(lambda t, y: 200 * is_on(t, x[0], x[1]) - x[2] * y, 0.0, HOURS) @ weights

    def exact(x):
        return infused(x[0] + days, x[0] + days + x[1], decay=x[2]) @ weights

    function = value_and_gradient(solved, 3)
    for x in np.array([[17.3, 0.05, 0.1], [11.9, 3.0, 0.3]]):
        value, *slopes = function(x)
        assert value == pytest.approx(exact(x), rel=1e-5)
        np.testing.assert_allclose(slopes, finite_differences(exact, x), rtol=1e-4)


@pytest.mark.parametrize(
    "pulse",
    [
        lambda z: np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi),
        lambda z: np.exp(-z * z / 2) / np.sqrt(2 * np.pi),
        lambda z: 1 / (1 + np.exp(-z)) - 1 / (1 + np.exp(1 - z)),
        lambda z: special.expit(z) * special.expit(-z),
        lambda z: (np.tanh(z) - np.tanh(z - 1)) / 2,
        lambda z: special.ndtr(z) - special.ndtr(z - 1),
    ],
)
def test_a_short_smooth_pulse_is_found(pulse):
    """Each has an area of 1."""

    def solved(x):
        return mp.odeint(lambda t, y: x[1] * pulse((t - x[0]) / 0.03) / 0.03, 0.0, [0, 20])[1]

    found = value_and_gradient(solved, 2)(np.array([7.3, 5]))
    np.testing.assert_allclose(found, [5, 0, 1], rtol=1e-4, atol=2e-3)


@pytest.mark.parametrize("origin", [0, -50, 1.7e9])
def test_doses_at_the_times_asked_for_on_plain_arrays(origin):
    def slope(t, y):
        return np.where((t >= origin + 18) & (t <= origin + 24), 200.0, 0) - y / 10

    found = mp.odeint(slope, 0.0, origin + np.repeat(HOURS, 2))[::2]
    np.testing.assert_allclose(found, infused(18, 24), rtol=2e-5)


def test_a_switch_exactly_at_a_time_asked_for_moves_the_later_ones():
    function = value_and_gradient(
        lambda x: mp.odeint(lambda t, y: 3.0 * (t > x[0]), 0.0, [0, 1, 2, 2, 4])[-1], 1
    )
    for start in 1.0, 2.0:
        assert function([start]) == pytest.approx([3 * (4 - start), -3])


def test_switches_going_back_in_time_with_latent_times():
    def solved(x):
        times = np.stack([5 + x[1], 4 * x[1], x[1]])
        return mp.odeint(lambda t, y: np.where(t > x[0], -0.5, 0.2) * y, x[2], times)

    x = np.array([3, 1.0, 2])
    assert_close(run_native(solved, x), 2 * np.exp([0, 1, 1.5 - 0.4]), 1e-5)
    check_backends(solved, x, rtol=1e-7, slope_rtol=1e-5)


@pytest.mark.parametrize(
    ("slope", "exact"),
    [
        # It rises at one rate to a threshold, and then at another.
        (lambda t, y, a, b: np.where(y > b, 0.1, a), lambda a, b: b + 0.1 * (5 - (b - 1) / a)),
        # It empties, and is filled again later.
        (lambda t, y, a, b: np.where(t > 4, b, -a * (y > 0)), lambda a, b: b),
        (lambda t, y, a, b: a * (y > b - t), lambda a, b: 1 + a * (5 - (b - 1))),
        (lambda t, y, a, b: a / np.floor(y), lambda a, b: 2 + a / 2 * (5 - 1 / a)),
        (lambda t, y, a, b: a * (y < np.where(t > b, 0, 9)), lambda a, b: 1 + a * b),
        (lambda t, y, a, b: a / (y - y % 1), lambda a, b: 2 + a / 2 * (5 - 1 / a)),
        (lambda t, y, a, b: a / (1 + y // b), lambda a, b: b + a / 2 * (5 - (b - 1) / a)),
        (lambda t, y, a, b: np.where(y % b < 0.9, 0.1, a), lambda a, b: b + 0.5 - (b - 1) / a / 10),
        (
            lambda t, y, a, b: mp.scan(lambda r, c: (r / (1 + (y > c)), r), a, [b, 9, 9])[0],
            lambda a, b: b + a / 2 * (5 - (b - 1) / a),
        ),
        (
            lambda t, y, a, b: mp.scan(lambda c, _: (c + b, y > c), 0.0, length=2)[1] @ [a, -a / 2],
            lambda a, b: b + a / 2 * (5 - (b - 1) / a),
        ),
        # The comparison flips, but to no effect.
        (lambda t, y, a, b: np.where((y > b) & (t > 9), 0, a * y), lambda a, b: np.exp(5 * a)),
    ],
)
def test_the_gradient_follows_the_time_at_which_the_state_passes_a_threshold(slope, exact):
    x = np.array([0.45, 1.8])
    value, *slopes = value_and_gradient(lambda x: mp.odeint(slope, 1.0, [0, 5], (*x,))[1], 2)(x)
    assert value == pytest.approx(exact(*x), rel=2e-4)
    assert_close(slopes, finite_differences(lambda x: exact(*x), x), 5e-4)


@pytest.mark.parametrize(
    "slope",
    [
        lambda t, y, a, b: a / (1 + np.argmax(np.stack([b, y]))),
        lambda t, y, a, b: mp.scan(lambda r, c: (r / (1 + (y > c)), r), a, b + np.arange(99))[0],
    ],
)
def test_a_threshold_that_the_gradient_cannot_follow_is_reported(slope):
    with pytest.warns(mp.InferenceWarning, match="misses how the time of such a jump moves"):
        value_and_gradient(lambda x: mp.odeint(slope, 1.0, [0, 5], (*x,))[1], 2)([0.45, 1.8])


@pytest.mark.parametrize("unit", [1e-30, 1e-9, 1, 1e12])
def test_the_unit_of_the_state_does_not_matter(unit):
    times = np.array([0, 0.5, 4, 20, 50])

    def flows(x):
        return x[0] * (np.eye(7, k=-1) - np.eye(7)) - x[1] * np.eye(7)

    def solved(x):
        start = unit * x[2] * np.eye(7)[0]
        return np.sum(np.log(mp.odeint(lambda t, y: flows(x) @ y, start, times)[1:]))

    def exact(x):
        return sum(np.log(unit * x[2] * expm(flows(x) * t)[:, 0]).sum() for t in times[1:])

    x = np.array([0.4, 0.1, 2])
    value, *slopes = value_and_gradient(solved, 3)(x)
    assert value == pytest.approx(exact(x), abs=1e-3)
    np.testing.assert_allclose(slopes, finite_differences(exact, x), rtol=1e-4)


def test_a_small_state_beside_a_large_one_and_a_small_dose():
    def solved(rate):
        def slope(t, y):
            return np.stack([-1e-3 * y[0], -rate * y[1], 2e-13 * (abs(t - 21) < 3) - y[2] / 10])

        return mp.odeint(slope, [1e9, 1e-12, 0], HOURS)

    exact = [1e9 * np.exp(-1e-3 * HOURS), 1e-12 * np.exp(-0.2 * HOURS), 1e-15 * infused(18, 24)]
    np.testing.assert_allclose(run_native(solved, 0.2).T, exact, rtol=2e-5)


@pytest.mark.parametrize(
    ("slope", "exact"),
    [
        (lambda t, y, a: a * np.sqrt(t) * np.ones(2), [1 + 7**1.5 / 5, 7**1.5 / 5]),
        (lambda t, y, a: np.stack([-a * (y[0] > 0), 0 * a]), [0, 0]),
        # The second element is nothing but rounding error.
        (
            lambda t, y, a: np.stack([-a * y[0], (a + 0.7) * y[0] - a * y[0] - 0.7 * y[0]]),
            [np.exp(-2.1), 0],
        ),
    ],
)
def test_states_that_no_relative_tolerance_can_follow(slope, exact):
    found = run_native(lambda a: mp.odeint(slope, [1.0, 0], [0, 7], (a,))[1], 0.3)
    np.testing.assert_allclose(found, exact, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("backend", ["native", "autograd"])
def test_failed_solves_are_counted_by_their_cause(backend):
    @mp.model
    def model():
        rate, growth = mp.sample("x", mp.Flat(), shape=2)
        states = mp.odeint(
            lambda t, y: growth * y**2 - np.sqrt(rate) * (y - 1),
            2.0,
            [0, 1, 2],
            rtol=1e-2,
            max_steps=300,
            method="dopri5",
        )
        mp.factor("y", -states[-1])

    function = model().target(backend).bind("logp")
    assert np.isfinite(function(np.array([1.0, 0]))[0])
    assert np.isnan(function(np.array([-1.0, 0]))[0])
    assert not function.events, "the NaN was passed in"
    assert np.isnan(function.batch(np.array([[1e12, 0], [1e12, 0], [0, 5]]))).all()
    (stiff, twice), (blown, once) = function.events.most_common()
    assert (twice, once) == (2, 1)
    assert "mp.odeint" in stiff and "max_steps" in stiff
    assert "mp.odeint blew up" in blown
    function.events.clear()
    assert not function.events


def test_endless_switching_fails_and_does_not_hang():
    found = run_native(
        lambda a: mp.odeint(lambda t, y: (a * t) % 1, 0.0, [0, 1, 2], max_steps=100), 1e9
    )
    assert np.isnan(found[1:]).all()
