"""With no `draws=`, chains that are merely too short run on until they are an answer."""

import dataclasses
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from inference.running.marks import too_short
from inference.running.toys import (
    WALK,
    Counted,
    assert_same_draws,
    normal_target,
    standard_normal,
    walk,
)

import minippl as mp
from minippl.inference.running import extension, sampling

pytestmark = pytest.mark.usefixtures("autoregression")


@dataclasses.dataclass(frozen=True)
class Options:
    rho: float = 0.97
    diverging: tuple[int, ...] = ()


def advance(chain, state, n):
    """An exact chain for the standard normal, whose ESS is (1 - rho) / (1 + rho) of its length."""
    rho, x = chain.options.rho, np.empty((n, 1))
    for i, noise in enumerate(np.sqrt(1 - rho**2) * chain.rng.standard_normal(n)):
        state["x"] = x[i] = rho * state["x"] + noise
    count = state["count"] + np.arange(1, n + 1)
    state["count"] = count[-1]
    diverging = np.isin(count, chain.options.diverging)
    return {"x": x, "n_evals": np.ones(n, int), "count": count, "diverging": diverging}


ENGINE = mp.Sampler("autoregression", WALK.init, advance, options=Options)


@pytest.fixture
def autoregression(toy_engines):
    mp.register_engine(ENGINE)


def run(target=None, **settings):
    return walk(target, **{"method": ENGINE.name, "draws": None, "warmup": 0} | settings)


def least_ess(fit):
    return fit.summary()[["ess_bulk", "ess_tail"]].min().min()


def act_at(iteration, action):
    """Make the engine run `action` once, when some chain has passed this iteration."""
    pending = [action]

    def advance_and_act(chain, state, n):
        if pending and state["count"] >= iteration:
            pending.pop()()
        return advance(chain, state, n)

    mp.register_engine(dataclasses.replace(ENGINE, advance=advance_and_act))


@pytest.mark.parametrize("seed", range(5))
def test_a_slow_chain_runs_on_to_an_answer_and_not_much_further(seed):
    fit = run(seed=seed)
    thin = fit.options["thin"]
    assert fit.shape == (4, 1000) and fit.complete and fit.warnings == []
    assert least_ess(fit) >= 400 and fit.summary()["r_hat"].max() <= 1.01
    # An ESS of 400 takes 6.6 times the usual length, and R-hat needs one of about 1,000.
    assert 5 <= thin <= 30 and fit.n_evals == 4 * (1 + 1000 * thin)
    assert fit.notes == [
        f"The chains were extended to converge, from 1,000 to {1000 * thin:,} iterations each, "
        f"keeping one in {thin}."
    ]
    late = fit.stats["count"] - thin * np.arange(1, 1001)
    assert late.min() == 0 and late.max() < thin


def test_one_extension_gives_the_draws_of_a_run_that_was_thinned_from_the_start():
    fit = run(options={"rho": 0.88})
    assert fit.options["thin"] > 1
    assert_same_draws(fit, run(options={"rho": 0.88}, draws=1000, thin=fit.options["thin"]))


def test_an_easy_fit_is_left_as_it_is():
    fit = run(options={"rho": 0.2})
    assert fit.notes == []
    assert_same_draws(fit, run(options={"rho": 0.2}, draws=1000))


@too_short
def test_given_draws_and_black_boxes_are_not_extended_unasked():
    black_box = normal_target(expensive=True)
    assert run(draws=1000).n_evals == run(black_box).n_evals == 4 * 1001
    assert least_ess(run(black_box, ess=400)) >= 400


@pytest.mark.parametrize(("rho", "goal", "draws"), [(0.0, 9000, 2900), (0.8, 6000, 3000)])
def test_a_goal_is_reached_by_keeping_more_draws(rho, goal, draws):
    fit = run(options={"rho": rho}, ess=goal)
    assert goal <= least_ess(fit) < 1.7 * goal and fit.warnings == []
    assert fit.shape[1] == pytest.approx(draws, rel=0.15) and f"ESS of {goal:,}" in fit.notes[0]


def test_a_goal_is_reached_from_however_few_draws():
    assert least_ess(run(options={"rho": 0.8}, draws=2, ess=500)) >= 500


@too_short
def test_chains_in_different_modes_and_stuck_chains_stop_at_once_and_say_why():
    two_modes = normal_target(lambda x: standard_normal(np.abs(x) - 30))
    apart = walk(two_modes, draws=None, init=[{"x": 30.0}, {"x": -30.0}] * 2)
    with pytest.warns(mp.InferenceWarning, match="never moved"):
        stuck = walk(draws=None, options={"scale": 1e9})
    assert apart.n_evals == stuck.n_evals == 4 * 1021
    assert "different modes" in apart.notes[0] and "stuck" in stuck.notes[0]


@too_short
def test_many_divergences_stop_the_chains_and_a_few_are_never_hidden():
    with pytest.warns(mp.InferenceWarning, match="400 of 4,000 draws ended in a divergence"):
        many = run(options={"diverging": tuple(range(1, 1001, 10))})
    assert many.options["thin"] == 1 and "diverge" in many.notes[0]
    places = (1, 999, 1001, *range(1003, 4100, 103))
    with pytest.warns(mp.InferenceWarning, match="divergence"):
        few = run(options={"diverging": places})
    answering = np.unique(np.searchsorted(few.stats["count"][0], places))
    assert few.options["thin"] > 4
    np.testing.assert_array_equal(np.flatnonzero(few.stats["diverging"][0]), answering)


@too_short
def test_a_chain_that_would_need_far_more_than_the_budget_is_soon_given_up():
    fit = run(options={"rho": 0.99999}, init={"x": 0.0})
    assert fit.options["thin"] <= 4 and "more than the default budget" in fit.notes[0]
    assert any("R-hat" in warning for warning in fit.warnings)


@too_short
def test_the_budget_is_counted_in_operations():
    target = normal_target()
    target.cost = int(extension._MOST_OPERATIONS / 4000 / 4.5)
    assert run(target).options["thin"] == 5


@too_short
def test_finished_draws_are_not_risked_on_an_extension_that_memory_cannot_hold(monkeypatch):
    monkeypatch.setattr(sampling, "memory_limit", lambda: 500_000)  # the first run takes 320,000
    fit = run()
    assert fit.complete and fit.n_evals == 4 * 1001 and "memory" in fit.notes[0]


@too_short
def test_max_evals_holds_and_a_missed_goal_is_a_warning():
    density = Counted()
    with pytest.warns(mp.InferenceWarning, match="ess=2,000 was not reached"):
        fit = walk(normal_target(density), draws=None, ess=2000, max_evals=10_000)
    assert 8000 < fit.n_evals == density.calls <= 10_000
    assert fit.complete and fit.shape == (4, 1000) and "max_evals=10000" in fit.notes[0]


def test_an_executor_gives_the_same_answer():
    with ThreadPoolExecutor(3) as pool:
        assert_same_draws(run(executor=pool), run())


@too_short
@pytest.mark.parametrize("iteration", [1000, 4000])
def test_ctrl_c_loses_no_draw_and_the_resumed_run_equals_the_unbroken(iteration, tmp_path):
    unbroken, usual = run(), run(draws=1000)
    act_at(iteration, lambda: signal.raise_signal(signal.SIGINT))
    with pytest.warns(mp.InferenceWarning, match="interrupted.*running longer"):
        partial = run(checkpoint=tmp_path / "run")
    assert partial.interrupted and partial.stats.keys() == usual.stats.keys()
    np.testing.assert_array_equal(partial["x"][:, :1000], usual["x"])
    for _ in range(2):
        resumed = run(checkpoint=tmp_path / "run")
        assert_same_draws(resumed, unbroken)
        assert resumed.notes == unbroken.notes


@too_short
def test_a_checkpoint_of_given_draws_is_extended_and_an_extended_one_gives_more(tmp_path):
    run(draws=1700, checkpoint=tmp_path / "run")
    extended = run(checkpoint=tmp_path / "run")
    assert extended.warnings == [] and extended.shape == (4, 1000)
    more = run(draws=1200, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(more["x"][:, :1000], extended["x"])
    assert more.shape == (4, 1200) and more.options["thin"] == extended.options["thin"]


@pytest.mark.parametrize("ess", [0, -5, np.inf, np.nan, True, "400"])
def test_a_bad_goal_is_refused(ess):
    with pytest.raises(mp.ModelError, match="ess must be a number above 0"):
        run(ess=ess)
