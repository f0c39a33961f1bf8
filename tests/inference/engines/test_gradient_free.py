"""mh, fd-hmc and kmc: the shared harness, the worked examples, and their options."""

import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from checks import assert_mean
from inference.running.marks import may_diverge, too_short

import minippl as mp
from minippl import testing
from minippl.inference.function_target import FunctionTarget

QUIET = {"seed": 0, "progress": False}


def drifting(current, rng):
    x = current["x"]
    return {"x": x + rng.normal(0.15, 0.7, x.size) * np.array([1, 2.5, 1][: x.size])}


def drifting_log_prob(proposed, current):
    move = proposed["x"] - current["x"]
    return -(((move / np.array([1, 2.5, 1][: move.size]) - 0.15) / 0.7) ** 2) / 2


CONFIGURATIONS = {
    "mh": ("mh", {"proposal": drifting, "proposal_log_prob": drifting_log_prob}),
    "fd-hmc": ("fd-hmc", {}),
    "kmc": ("kmc", {}),
    "kmc lite": ("kmc", {"variant": "lite"}),
    "kmc finite": ("kmc", {"variant": "finite"}),
}


@pytest.mark.parametrize("name", CONFIGURATIONS)
def test_the_harness_passes(name):
    method, options = CONFIGURATIONS[name]
    testing.check_protocol(method, **options)
    testing.check_invariance(method, starts=600, iterations=3, warmup=300, **options)
    testing.check_moments(method, precision=0.05, max_draws=128_000, warmup=300, **options)


def test_fd_hmc_is_exact_with_a_crude_force_and_several_steps():
    options = {"n_steps": 3, "differences": "central", "difference_step": 1.5}
    testing.check_protocol("fd-hmc", **options)
    testing.check_invariance("fd-hmc", starts=500, iterations=2, warmup=100, **options)


def test_the_harness_catches_a_forgotten_proposal_density():
    with pytest.raises(AssertionError, match="does not leave"):
        testing.check_invariance("mh", starts=600, warmup=0, proposal=drifting)


@mp.model
def gamma():
    mp.sample("x", mp.Gamma(3, 2))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"proposal": lambda now, rng: {"x": now["x"] + rng.normal(0, 1.5)}},
        {
            "proposal": lambda now, rng: {"x": now["x"] * rng.lognormal()},
            "proposal_log_prob": lambda to, now: -np.log(to["x"]),
        },
        {"proposal": lambda x, rng: x + rng.normal(), "proposal_scale": "unconstrained"},
    ],
    ids=["default", "symmetric", "multiplicative", "unconstrained"],
)
def test_mh_gets_the_jacobian_right_on_either_scale(options):
    x = gamma().fit("mh", chains=2, warmup=100, draws=1000, thin=2, **QUIET, **options)["x"]
    assert_mean(x, 1.5, max_error=0.06)


def test_a_start_at_600_takes_mh_about_2400_draws():
    target = FunctionTarget(1, lambda x: -x @ x / 2)
    step = {"proposal": lambda x, rng: x + rng.uniform(-1, 1), "proposal_scale": "unconstrained"}
    x = testing.RunningChain("mh", target, [600], warmup=0, **step).advance(3000)["x"]
    # Each draw gains 1/4 ± 0.32, so the journey takes 2,392 ± 63 draws.
    assert abs(np.argmax(np.abs(x) < 2) - 2392) < 4 * 63


@pytest.mark.parametrize("method", ["mh", "fd-hmc", "kmc"])
@pytest.mark.parametrize(
    ("mixture", "variance"),
    [
        (([0.1, 0.5, 0.4], [-1, 0, 1], [0.3, 0.2, 0.3]), 0.475),
        (([0.5, 0.5], [0, 0.6], [0.5, 0.3]), 0.26),
    ],
)
def test_a_normal_mixture_has_its_exact_moments(method, mixture, variance):
    known = mp.models.normal_mixture(*mixture)
    assert (known.mean, known.sd**2) == pytest.approx((0.3, variance))
    x = known.model.fit(method, chains=2, warmup=400, draws=2500, **QUIET)["x"] - 0.3
    assert_mean(x, 0, max_error=0.06)
    assert_mean(x**2, variance, max_error=0.06)
    assert np.mean(x**3) < 0


@too_short
@may_diverge
@pytest.mark.filterwarnings("ignore:.*(kmc's trajectories left|kmc's climbs met)")
@pytest.mark.parametrize("method", ["mh", "fd-hmc", "kmc"])
def test_the_funnel_is_right_or_says_that_it_is_not(method):
    lengths = {"chains": 2, "draws": 10_000 if method == "mh" else 1000}
    v = mp.models.funnel(centred=False).model.fit(method, **lengths, **QUIET)["v"] / 3
    assert_mean(v, 0, max_error=0.1)
    assert_mean(v**2, 1, max_error=0.15)
    doubts = mp.models.funnel().model.fit(method, **lengths, **QUIET).warnings
    assert any(re.search(r"(R-hat|ESS).* for v \(", text) for text in doubts)


@pytest.mark.parametrize(
    ("options", "calls"), [({}, 4), ({"differences": "central"}, 7), ({"n_steps": 2}, 8)]
)
def test_fd_hmc_keeps_the_current_force(options, calls):
    run = testing.RunningChain("fd-hmc", testing.SKEWED.target(), np.zeros(3), warmup=60, **options)
    block = run.warm_up().advance(300)
    assert set(block["n_evals"]) == {calls}
    assert block["step_size"].min() > 0
    assert block["step_size"].std() / block["step_size"].mean() == pytest.approx(0.3, abs=0.05)


@too_short
def test_fd_hmc_gives_the_same_draws_through_an_executor():
    @mp.model
    def boxed():
        x = mp.sample("x", mp.Normal(0, 1), shape=2)
        mp.factor("box", mp.blackbox(lambda x: -np.sum(x**4))(x))

    settings = {"chains": 1, "warmup": 40, "draws": 20, **QUIET}
    with ThreadPoolExecutor(3) as pool:
        spread = boxed().fit("fd-hmc", executor=pool, **settings)
    assert np.array_equal(spread["x"], boxed().fit("fd-hmc", **settings)["x"])


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("mh", {"proposal": 0.5}, "proposal must be a function"),
        ("mh", {"proposal_log_prob": drifting_log_prob}, "needs the proposal="),
        ("mh", {"proposal": drifting, "scale": 2}, "cannot apply to yours"),
        ("mh", {"proposal": drifting, "proposal_scale": "free"}, "unconstrained"),
        ("mh", {"proposal": lambda now, rng: 1.0}, "must return a dict"),
        ("mh", {"proposal": lambda now, rng: {"y": 1.0}}, "'y'"),
        ("mh", {"proposal": lambda now, rng: {"x": [1, 2]}}, r"shape \(2,\), not \(\)"),
        ("mh", {"proposal": lambda now, rng: {"x": np.nan}}, "not a number"),
        ("mh", {"proposal": drifting, "proposal_log_prob": lambda *_: -np.inf}, "gave -inf"),
        ("fd-hmc", {"differences": "centre"}, "Did you mean 'central'"),
        ("fd-hmc", {"n_steps": 0}, "n_steps must be"),
        ("kmc", {"variant": "light"}, "Did you mean 'lite'"),
    ],
)
def test_a_bad_option_is_named(method, options, message):
    with pytest.raises(mp.ModelError, match=message):
        gamma().fit(method, chains=1, **QUIET, **options)


def test_a_labelled_proposal_is_never_read_by_position():
    @mp.model
    def groups():
        mp.sample("x", mp.Normal([-5, 5], 1), dims={"group": ["a", "b"]})

    def swapped(now, rng):
        return {"x": pd.Series(now["x"] + rng.normal(size=2), ["a", "b"])[::-1]}

    with pytest.raises(mp.ModelError, match="'x' with its labels in another order"):
        groups().fit("mh", proposal=swapped, chains=1, **QUIET)


@too_short
@pytest.mark.filterwarnings("ignore:.*(never moved|accepted only)")
def test_a_proposal_that_never_lands_is_reported():
    fit = gamma().fit("mh", warmup=0, draws=20, proposal=lambda *_: {"x": -1}, **QUIET)
    assert fit.n_evals == 4
    assert any("accepted only 0.0%" in warning for warning in fit.warnings)


def test_kmc_learns_a_banana_without_asking_for_absurd_points():
    seen = []

    def banana(x):
        seen.append(np.abs(x).max())
        return -(x[0] ** 2 / 100 + (x[1] - 0.03 * (x[0] ** 2 - 100)) ** 2 + x[2:] @ x[2:]) / 2

    run = testing.RunningChain("kmc", FunctionTarget(8, banana), np.ones(8), warmup=500)
    block = run.warm_up().advance(2000)
    assert block["acceptance_rate"].mean() > 0.9 and max(seen) < 1000
    assert_mean(block["x"][None, :, 0] ** 2, 100, max_error=10)


@pytest.mark.parametrize("warmup", [0, 1, 7, 50])
@pytest.mark.parametrize("name", CONFIGURATIONS)
def test_any_warm_up_will_do(name, warmup):
    method, options = CONFIGURATIONS[name]
    run = testing.RunningChain(method, testing.BOUNDED.target(), [1, 0.4], warmup=warmup, **options)
    assert len(np.unique(run.advance(warmup + 200)["x"][warmup:, 0])) > 3
