"""`odeint` with doses, and with many subjects."""

import numpy as np
import pytest
from oracles import assert_close, check_backends, finite_differences, run_native, value_and_gradient
from scipy.integrate import solve_ivp

import minippl as mp

RNG = np.random.default_rng(4)
TIMES = np.array([0, 1, 6, 12, 13, 30.0])


def oral(t, y, absorption, clearance):
    gut, blood = y[..., 0], y[..., 1]
    return np.stack([-absorption * gut, absorption * gut - clearance * blood], axis=-1)


def in_blood(times, dose_times, amounts, absorption, clearance):
    since = np.maximum(times[:, None] - dose_times, 0)
    each = np.exp(-clearance * since) - np.exp(-absorption * since)
    return absorption / (absorption - clearance) * each @ amounts


def test_a_row_at_the_time_of_a_dose_includes_it():
    found = mp.odeint(lambda t, y: -0.1 * y, 1, TIMES, doses=([12, 0, 12, 40], [1, 2, 3, 4]))
    exact = 3 * np.exp(-0.1 * TIMES) + 4 * np.exp(-0.1 * (TIMES - 12)) * (TIMES >= 12)
    np.testing.assert_allclose(found, exact, 1e-5)


@pytest.mark.parametrize("absorption", [1.5, 1e7])
def test_latent_amounts_and_lags_have_their_gradients(absorption):
    dose_times, amounts, weights = np.array([0, 8, 16.0]), np.array([3, 1, 2.0]), RNG.normal(size=6)

    def solved(x):
        doses = dose_times + x[2], x[1] * np.outer(amounts, [1, 0])
        return weights @ mp.odeint(oral, [0, 0], TIMES, (absorption, x[0]), doses=doses)[:, 1]

    def exact(x):
        return weights @ in_blood(TIMES, dose_times + x[2], x[1] * amounts, absorption, x[0])

    x, function = np.array([0.2, 0.8, 0.4]), value_and_gradient(solved, 3)
    assert_close(function(x), [exact(x), *finite_differences(exact, x)], 2e-5)
    assert np.isnan(function(np.array([0.2, 0.8, -1]))[0]), "a dose before y0"


def test_each_subject_has_its_own_times_and_doses():
    times = np.vstack([np.zeros(3), np.sort(RNG.uniform(0, 20, (4, 3)), axis=0)])
    dose_times, amounts = RNG.uniform(0, 10, (2, 3)), RNG.uniform(1, 2, (2, 3))
    weights, doses = RNG.normal(size=(5, 3)), (dose_times, amounts[..., None] * [1, 0])

    def solved(x):
        states = mp.odeint(oral, np.zeros((3, 2)), times, (x[3], x[:3]), doses=doses)
        return np.sum(weights * states[..., 1])

    def exact(x):
        own = zip(weights.T, times.T, dose_times.T, amounts.T, x)
        return sum(w @ in_blood(t, given, size, x[3], rate) for w, t, given, size, rate in own)

    x = np.array([0.1, 0.2, 0.3, 1.4])
    assert_close(value_and_gradient(solved, 4)(x), [exact(x), *finite_differences(exact, x)], 2e-5)


FLOWS, ENDS = np.array([[-1, 0.5], [1, -0.7]]), np.linspace(0.2, 0.9, 5)
SYSTEMS = {
    "rows": ((5, 2), lambda t, y, k: oral(t, y, k, k[0])),
    "columns": ((2, 5), lambda t, y, k: np.stack([-k * y[0], y[0] - y[1] / (1 + y[1])])),
    "numbers": ((5,), lambda t, y, k: k * y * (1 - y) + np.sin(t * k)),
    "product": ((5, 2), lambda t, y, k: k[:, None] * (y @ FLOWS.T)),
    "sum": ((5, 2), lambda t, y, k: y * (k - y.sum(axis=1))[:, None]),
    "infusion": ((5,), lambda t, y, k: k * (t < ENDS) - y + np.interp(t * ENDS, [0, 1], [1, 0])),
    "coupled": ((5,), lambda t, y, k: k * (y.mean() - y)),
    "unlike": ((5,), lambda t, y, k: np.concatenate([-k[:2] * y[:2], k[2:] / (1 + y[2:])])),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_subjects_have_the_solution_of_the_whole_system(name):
    shape, f = SYSTEMS[name]
    start, rates = RNG.uniform(0.5, 1, shape), RNG.uniform(0.5, 2, 5)

    def flat(t, y):
        return f(t, y.reshape(shape), rates).ravel()

    exact = solve_ivp(flat, (0, 1), start.ravel(), rtol=1e-10, atol=1e-12).y[:, -1]
    found = run_native(lambda k: mp.odeint(f, start, [0, 1], (k,))[1], rates)
    np.testing.assert_allclose(found.ravel(), exact, 2e-5)


def test_the_back_ends_agree_on_subjects_with_doses():
    def solved(rates):
        return mp.odeint(lambda t, y: -rates * y, np.ones(4), [0, 1], doses=([0.5], [rates]))

    check_backends(solved, np.array([0.1, 0.2, 0.3, 0.4]), rtol=1e-6, differences=False)


@pytest.mark.parametrize("name", ["rows", "product", "sum"])
def test_the_work_of_a_gradient_grows_in_proportion_to_the_subjects(name):
    def work(count):
        @mp.model
        def trial():
            rates = mp.sample("rates", mp.LogNormal(), shape=count)
            mp.factor("y", mp.odeint(SYSTEMS[name][1], np.ones((count, 2)), TIMES, (rates,)))

        return trial().target().cost

    assert work(200) < 11 * work(20)


def test_doses_that_could_be_misread_are_refused():
    def attempt(doses, times=TIMES, y0=(0, 0)):
        return mp.odeint(lambda t, y: -y * y.sum(), y0, times, doses=doses)

    for arguments, phrase in [
        ({"doses": ([1, 2], [5, 5])}, r"shape \(2, 2\)"),
        ({"doses": ([1, 2, 3], 5)}, r"shape \(3, 2\)"),
        ({"doses": ([-1], [[1, 0]])}, "comes before"),
        ({"doses": ([np.nan], [[1, 0]])}, "finite"),
        ({"doses": ([1], [[1, 0]]), "times": [2, 0]}, "increase"),
        ({"doses": [1, 2, 3]}, "a pair"),
        ({"doses": None, "times": np.column_stack([TIMES, TIMES])}, "apart from the others"),
    ]:
        with pytest.raises(mp.ModelError, match=phrase):
            attempt(**arguments)
