"""A fit that goes badly names a fault of its density, and a sound density is never blamed."""

import numpy as np
import pytest

import minippl as mp
from minippl.inference.function_target import FunctionTarget
from minippl.inference.running.inspection import inspect_density
from minippl.results.findings import (
    Divergences,
    FailedEvaluations,
    NanGradient,
    Wall,
    WrongGradient,
)
from minippl.results.health import Health

BAD = Health((Divergences(40, 4000),))


def normal_draws(dim, seed=0, keep=lambda x: np.ones(len(x), bool)):
    x = np.random.default_rng(seed).normal(size=(20_000, dim))
    return x[keep(x)][:4000].reshape(4, 1000, dim)


def causes(target, draws, **stats):
    return inspect_density(target, draws, stats, BAD).findings


def normal(x):
    return -0.5 * x @ x


@pytest.mark.parametrize("scale", [1e-5, 1, 1e4])
@pytest.mark.parametrize("factor", [-1, 0, 0.5, 2, 1000])
def test_the_one_wrong_slope_is_named_with_its_true_value(factor, scale):
    factors = np.where(np.arange(30) == 17, factor, 1)
    target = FunctionTarget(30, lambda x: normal(x / scale), lambda x: -factors * x / scale**2)
    (found,) = causes(target, scale * normal_draws(30))
    assert isinstance(found, WrongGradient) and found.labels == ("x[17]",)
    assert found.gradient == pytest.approx(factor * found.slope, rel=1e-3)


def test_a_wrong_gradient_is_found_in_single_precision_and_from_frozen_chains():
    target = FunctionTarget(2, lambda x: np.float32(normal(x) - 300), lambda x: x)
    (found,) = causes(target, np.tile([0.7, -1.3], (4, 100, 1)))
    assert set(found.labels) == {"x[0]", "x[1]"}


def _noise(x):
    return np.sin(1e9 * x.sum())


SOUND = {
    "kinks": (lambda x: -np.abs(x).sum(), lambda x: -np.sign(x)),
    "many kinks": (
        lambda x: -np.abs(x[:, None] - np.linspace(-3, 3, 400)).sum() / 50,
        lambda x: -np.sign(x[:, None] - np.linspace(-3, 3, 400)).sum(axis=1) / 50,
    ),
    "jumps": (lambda x: normal(x) + 3 * np.floor(4 * x).sum(), lambda x: -x),
    "fine staircase": (lambda x: normal(np.round(x, 4)), np.zeros_like),
    "a solver's noise": (lambda x: normal(x) + 3e-3 * _noise(x), lambda x: -x * 1.01),
    "loud noise": (lambda x: normal(x) + 0.05 * _noise(x), lambda x: -x),
    "single precision": (lambda x: np.float32(normal(x) - 1e5), lambda x: -x),
    "ripples": (lambda x: np.sin(300 * x).sum(), lambda x: 300 * np.cos(300 * x)),
    "funnel": (
        lambda x: -0.5 * x[1] ** 2 * np.exp(-6 * x[0]),
        lambda x: np.array([3 * x[1] ** 2, -x[1], 0]) * np.exp(-6 * x[0]),
    ),
}


@pytest.mark.parametrize("name", SOUND)
def test_a_right_gradient_is_not_blamed(name):
    target = FunctionTarget(3, *SOUND[name])
    on_the_kinks = np.zeros((4, 50, 3))
    for draws in [on_the_kinks, *(normal_draws(3, seed) for seed in range(25))]:
        assert causes(target, draws) == ()


@pytest.mark.parametrize("rtol", [1e-2, 1e-3, 1e-6])
def test_the_tolerance_of_an_ode_is_not_blamed(rtol):
    times = np.linspace(0, 20, 21)

    def populations(a, b):
        def slope(t, y):
            return np.stack([y[0] * (a - y[1]), y[1] * (y[0] - b)])

        return mp.odeint(slope, np.array([3.0, 1.0]), times, rtol=rtol, atol=rtol)

    @mp.model
    def cycles(y):
        a, b = mp.sample("rate", mp.LogNormal(0, 1), shape=2)
        mp.observe("y", mp.Normal(populations(a, b), 0.1), y)

    target = cycles(populations(1.0, 1.0)).target()
    for seed in range(30):
        assert causes(target, 0.002 * normal_draws(2, seed)) == ()


def test_a_gradient_that_is_wrong_on_one_branch_is_found():
    target = FunctionTarget(2, normal, lambda x: np.where(x[0] < 0.3, [x[0], -x[1]], -x))
    found = [causes(target, normal_draws(2, seed)) for seed in range(20)]
    assert sum(bool(each) and each[0].labels == ("x[0]",) for each in found) >= 14


@pytest.mark.parametrize("dim", [1, 100])
@pytest.mark.parametrize("edge", [0, 2.5])
def test_a_part_without_a_gradient_is_named(edge, dim):
    target = FunctionTarget(dim, normal, lambda x: np.where(x[-1] > edge, np.nan, -x))
    (found,) = causes(target, normal_draws(dim, keep=lambda x: x[:, -1] < edge))
    assert isinstance(found, NanGradient) and found.labels[-1] == f"x[{dim - 1}]"


def test_a_slanting_wall_is_found_from_the_divergent_draws():
    target = FunctionTarget(50, lambda x: normal(x) if x.sum() < 14 else -np.inf, lambda x: -x)
    draws = normal_draws(50, keep=lambda x: x.sum(axis=1) < 14)
    (found,) = causes(target, draws, diverging=draws.sum(axis=2) > 9)
    assert isinstance(found, Wall) and not found.is_nan


def test_an_edge_where_there_is_no_mass_is_not_blamed():
    target = FunctionTarget(2, lambda x: normal(x) if x[0] < 4.6 else np.nan, lambda x: -x)
    draws = normal_draws(2)
    assert causes(target, draws, diverging=draws[..., 0] > 2.5) == ()


def test_failures_that_the_density_counts_are_named_by_their_own_phrase():
    def solver(x):
        if x > 1:
            raise ArithmeticError
        return -0.5 * x * x

    box = mp.blackbox(solver, grad=lambda x: -x, reject=(ArithmeticError,))
    model = mp.model(lambda: mp.factor("f", box(mp.sample("x", mp.Normal(0, 10)))))()
    (found,) = causes(model.target(), normal_draws(1, keep=lambda x: x[:, 0] < 1))
    assert isinstance(found, FailedEvaluations) and "ArithmeticError" in found.events[0]


def test_every_call_is_counted_and_none_is_made_without_need_or_leave():
    calls = []
    target = FunctionTarget(3, lambda x: calls.append(x) or normal(x), lambda x: -x)
    draws = normal_draws(3)
    assert inspect_density(target, draws, {}, Health()).n_evals == 0
    assert inspect_density(target, draws, {}, BAD, is_stopped=lambda: True).n_evals == 0
    assert inspect_density(target, draws, {}, BAD, max_evals=7).n_evals == len(calls) == 7
    assert inspect_density(target, draws, {}, BAD).n_evals == len(calls) - 7 < 50


def test_an_error_where_no_chain_went_does_not_cost_the_fit():
    draws = normal_draws(1)

    def fussy(x):
        assert draws.min() <= x[0] <= draws.max()
        return normal(x)

    assert causes(FunctionTarget(1, fussy, lambda x: -x), draws) == ()


def warnings_of(model, **options):
    with pytest.warns(mp.InferenceWarning):
        fit = model.fit(seed=1, progress=False, **options)
    assert not any("target_accept" in message for message in fit.warnings)
    return fit.warnings


def test_a_fit_names_the_wrong_gradient_of_a_black_box():
    box = mp.blackbox(lambda x: -0.5 * x @ x, grad=lambda x: x * [-1, 1])
    model = mp.model(lambda: mp.factor("f", box(mp.sample("x", mp.Normal(0, 10), shape=2))))()
    first = warnings_of(model, chains=1, warmup=20, draws=20, max_tree_depth=4)[0]
    assert first.startswith("The gradient is wrong for x[1]:") and "grad=" in first


def test_a_fit_names_the_data_that_put_an_edge_in_its_posterior():
    @mp.model
    def largest():
        mp.observe("y", mp.Uniform(0, mp.sample("top", mp.HalfNormal(5))), [1.0, 2.0, 3.0])

    first = warnings_of(largest())[0]
    assert "drops to zero" in first and "in 'y'" in first


def test_a_fit_names_the_solves_that_failed():
    @mp.model
    def exploding():
        rate = mp.sample("rate", mp.Normal(0, 1))
        # The solution reaches infinity before the end if the rate is above 1.
        end = mp.odeint(lambda t, y: rate * y**2, 1.0, np.array([0.0, 1.0]))[1]
        mp.observe("y", mp.Normal(1 / end, 10), 1.0)

    said = warnings_of(exploding(), chains=1, warmup=100, draws=200, init={"rate": 0.0})
    assert any("cut off" in message and "mp.odeint" in message for message in said)
