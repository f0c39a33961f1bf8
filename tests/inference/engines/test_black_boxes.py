"""`mp.blackbox` as a user meets it, under every engine."""

import threading
import time

import numpy as np
import pytest
from checks import assert_mean
from inference.running.marks import may_diverge, too_short

import minippl as mp
from minippl import testing
from minippl.inference.function_target import FunctionTarget

QUIET = {"seed": 0, "progress": False}
SAMPLERS = ["nuts", "hmc", "hessian-hmc", "rwmh", "mh", "fd-hmc", "kmc"]
NOISE_PROOF = ["rwmh", "mh", "kmc"]


def settings(method, **lengths):
    """Keywords for `fit`: lengths for a Markov chain, and a proposal for mh."""
    if method == "nested":
        return {"n_live": 100, **QUIET}
    if method == "mh":
        lengths["proposal"] = lambda now, rng: {"x": now["x"] + rng.normal(0, 1.5)}
    return {**lengths, **QUIET}


@mp.model
def boxed(box, prior=None, *data):
    mp.factor("simulator", box(mp.sample("x", prior or mp.Normal(0, 1), shape=1), *data))


@too_short
@pytest.mark.parametrize("method", [*SAMPLERS, "nested"])
def test_a_black_box_may_overwrite_its_arguments(method):
    def careless(x, shift):
        x -= shift
        shift += 100
        return -x @ x / 2

    def slope(x, shift):
        x -= shift
        return -x

    start, shift = np.array([0.5]), np.array([2.0])
    model = boxed(mp.blackbox(careless, grad=slope), None, shift)
    x = model.fit(method, **settings(method, chains=2, warmup=150, draws=600, init={"x": start}))
    assert (start, shift) == (0.5, 2.0)
    assert_mean(x["x"][..., 0], 1.0, max_error=0.08)
    assert_mean((x["x"][..., 0] - 1) ** 2, 0.5, max_error=0.08)


def failing_at(call, outcome, seen):
    def flaky(x):
        seen.append(x[0])
        if len(seen) == call:
            return outcome()
        return -((x[0] - 150) ** 2) / 200

    return boxed(mp.blackbox(flaky, grad=lambda x: (150 - x) / 100), mp.Uniform(100, 200))


@pytest.mark.parametrize("method", [*SAMPLERS, "nested"])
@pytest.mark.parametrize(
    ("outcome", "phrase"), [(lambda: 1 / 0, "ZeroDivisionError"), (lambda: np.inf, r"\+inf")]
)
def test_a_failure_names_the_site_and_keeps_the_draws(method, outcome, phrase):
    seen = []
    with pytest.raises(mp.ModelError, match=f"'simulator'.*{phrase}") as caught:
        failing_at(700, outcome, seen).fit(
            method, **settings(method, chains=1, warmup=20, draws=5000)
        )
    assert len(seen) == 700
    assert f"x = [{int(seen[-1])}" in str(caught.value)
    kept = caught.value.fit["x"]
    assert kept.size > 20 and not caught.value.fit.complete
    assert np.abs(kept.reshape(-1, 1) - seen).min(axis=1).max() < 1e-9


@too_short
@may_diverge
@pytest.mark.filterwarnings("ignore:.*calls of flaky returned NaN")
@pytest.mark.parametrize("method", [*SAMPLERS, "nested"])
def test_nan_is_a_counted_rejection_and_no_call_is_wasted(method):
    seen = []
    model = failing_at(150, lambda: np.nan, seen)
    fit = model.fit(method, **settings(method, chains=1, warmup=100, draws=150))
    assert any("1 calls of flaky returned NaN" in warning for warning in fit.warnings)
    assert min(seen) >= 100 and max(seen) <= 200
    assert len(seen) <= fit.n_evals
    # So short a fit goes badly, and its gradient is then checked at a few of its draws.
    repeated = [x for i, x in enumerate(seen) if x in seen[:i]]
    assert len(repeated) <= (12 if method in ("nuts", "hmc", "hessian-hmc") else 0)
    assert np.isin(repeated, fit["x"]).all()


@too_short
@pytest.mark.filterwarnings("ignore:.*calls of one_sided raised")
@pytest.mark.parametrize("method", ["rwmh", "mh", "fd-hmc", "kmc"])
def test_listed_exceptions_cut_the_posterior_and_the_budget_is_kept(method):
    calls, errors = [], []

    def one_sided(x):
        calls.append(x)
        if x[0] < 0:
            errors.append(x)
            raise FloatingPointError
        return 0.0

    model = boxed(mp.blackbox(one_sided, reject=[FloatingPointError]))
    fit = model.fit(method, max_evals=3000, **settings(method, chains=2))
    assert 2900 < len(calls) <= fit.n_evals <= 3000 and fit.complete
    assert any(f"{len(errors)} calls of one_sided raised" in text for text in fit.warnings)
    assert_mean(fit["x"][..., 0], np.sqrt(2 / np.pi), max_error=0.07)


def test_start_points_come_from_the_prior_when_the_defaults_fail():
    box = mp.blackbox(lambda x: 0.0 if x[0] > 900 else np.nan)
    fit = boxed(box, mp.Normal(1000, 10)).fit("kmc", chains=1, warmup=100, draws=400, **QUIET)
    assert_mean(fit["x"][..., 0], 1000, max_error=1.5)


@too_short
def test_a_simulator_is_never_entered_twice_at_once():
    busy = threading.Lock()

    def fragile(x):
        assert busy.acquire(blocking=False)
        time.sleep(1e-4)
        busy.release()
        return -x @ x

    assert boxed(mp.blackbox(fragile)).fit("rwmh", warmup=30, draws=30, **QUIET).complete


def test_a_gradient_engine_names_those_that_would_work():
    with pytest.raises(mp.ModelError, match=r"'rwmh', 'mh', 'fd-hmc', 'kmc'"):
        boxed(mp.blackbox(np.sum)).fit("nuts")


def noise_sd(x):
    return 0.2 + 1.3 * (x[0] > 1)


def noisy_likelihood(x, rng):
    """log N(2 | x, 1), times a log-normal of mean 1 that is far noisier on one side."""
    return -((x[0] - 2) ** 2) / 2 + noise_sd(x) * rng.normal() - noise_sd(x) ** 2 / 2


@pytest.mark.parametrize("method", NOISE_PROOF)
@pytest.mark.slow
def test_a_noisy_likelihood_gives_the_exact_posterior(method):
    model = boxed(mp.blackbox(noisy_likelihood, noisy=True))
    fit = model.fit(method, **settings(method, chains=2, warmup=300, draws=3000))
    assert_mean(fit["x"][..., 0], 1.0, max_error=0.05)
    assert_mean((fit["x"][..., 0] - 1) ** 2, 0.5, max_error=0.05)
    assert not any("noisy likelihood" in warning for warning in fit.warnings)


def test_redrawing_the_current_estimate_would_be_caught():
    def advance(chain, state, n):
        function, rows = chain.function("logp"), []
        for _ in range(n):
            y = state["x"] + chain.rng.normal(0, 1.5)
            if np.log(chain.rng.random()) < function(y)[0] - function(state["x"])[0]:
                state["x"] = y
            rows.append(state["x"])
        return {"x": np.array(rows), "n_evals": np.full(n, 2)}

    engine = mp.Sampler("forgetful", lambda chain, x, out: {"x": x}, advance)
    target = FunctionTarget(1, lambda x, rng: noisy_likelihood(x, rng) - x @ x / 2, noisy=True)
    x = testing.RunningChain(engine, target, [1.0]).advance(10_000)["x"]
    with pytest.raises(AssertionError, match="biased"):
        assert_mean(x.T, 1.0, max_error=0.05)


@too_short
@pytest.mark.filterwarnings("ignore:.*(noisy likelihood|never moved|accepted only)")
@pytest.mark.parametrize("method", NOISE_PROOF)
def test_too_much_noise_is_reported(method):
    box = mp.blackbox(lambda x, rng: 3.5 * rng.normal(), noisy=True)
    fit = boxed(box).fit(method, **settings(method, warmup=200, draws=20))
    (warning,) = [text for text in fit.warnings if "noisy likelihood" in text]
    assert float(warning.split("about ")[1].split(",")[0]) == pytest.approx(3.5, rel=0.35)


def test_finite_differences_refuse_noise():
    with pytest.raises(mp.ModelError, match=r"noisy.*'rwmh', 'mh', 'kmc'"):
        boxed(mp.blackbox(noisy_likelihood, noisy=True)).fit("fd-hmc")
