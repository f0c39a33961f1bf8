"""Parameters that reach no black box move many times for each call, and the chain stays exact."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from checks import assert_mean, assert_moments

import minippl as mp
from minippl.results.diagnostics import ess_bulk

pytestmark = pytest.mark.filterwarnings(
    "ignore:The chains have not converged", "ignore:The effective sample size"
)

CALLS = []


@mp.blackbox
def same(x):
    CALLS.append(x)
    return x


@mp.model
def line(fast=10, spread=0.1):
    """The slow parameter is N(1, √½), and each fast one is 3 times that, give or take `spread`."""
    slow = mp.sample("slow", mp.Normal(0, 1))
    mp.observe("y", mp.Normal(same(slow), 1), 2.0)
    mp.sample("fast", mp.Normal(3 * slow, spread), shape=fast)


@mp.model
def horn():
    """The slow parameter is N(0, 1). The fast ones curve and widen with it."""
    slow = same(mp.sample("slow", mp.Normal(0, 1)))
    mp.sample("fast", mp.Normal(slow + slow**2 / 2, np.exp(slow / 4)), shape=2)


def step(x, rng):
    return np.append(x[0] + rng.normal(0, 1.5), x[1:])


ENGINES = {"rwmh": {}, "fd-hmc": {}, "mh": {"proposal": step, "proposal_scale": "unconstrained"}}


def fit(model, method="rwmh", **options):
    return model.fit(method, **{"seed": 1, "progress": False, **ENGINES[method], **options})


def test_the_graph_tells_which_elements_reach_any_of_several_boxes():
    @mp.model
    def model():
        theta = mp.sample("theta", mp.Uniform(0, 1), shape=5)
        limit = mp.sample("limit", mp.HalfNormal(1))
        below = mp.sample("below", mp.Uniform(0, limit))
        mp.factor("one", -same(same(theta[1]) + theta[3]) * theta[0])
        mp.factor("other", -same(below))
        mp.deterministic("only_reported", same(theta[4]))

    target = model().target()
    split = target.fast_and_slow()
    assert [target.labels[k] for k in split.slow] == ["theta[1]", "theta[3]", "limit", "below"]

    x, other = np.random.default_rng(0).normal(size=(2, target.dim))
    other[split.slow] = x[split.slow]
    results, expected = target.bind("logp_and_results")(x)[1:], target.logp(other)
    CALLS.clear()
    found = split.bind()(np.concatenate([other[split.fast], x[split.slow], results]))
    assert found[0] == pytest.approx(expected, rel=1e-13) and not CALLS


def test_a_box_inside_a_loop_makes_all_that_enters_the_loop_slow():
    @mp.model
    def model():
        rate, offset = mp.sample("rate", mp.Normal(0, 1)), mp.sample("offset", mp.Normal(0, 1))
        end, _ = mp.scan(lambda x, t: (same(x * rate) + t, x), 1.0, np.arange(50.0))
        mp.observe("y", mp.Normal(end + offset, 1), 0.0)

    split = model().target().fast_and_slow()
    assert (split.slow.tolist(), split.fast.tolist()) == ([0], [1])


def test_a_whole_likelihood_in_one_box_has_no_fast_parameters():
    model = mp.from_likelihood(lambda x: -x @ x, {"a": mp.Normal(0, 1), "b": mp.Normal(0, 1)})
    assert model.target().fast_and_slow() is None
    assert "did nothing" in fit(model, fast_moves=5, draws=10, chains=1).notes[0]


def test_an_effective_draw_costs_several_times_fewer_calls():
    costs = []
    for options in {"fast_moves": 0}, {}:
        CALLS.clear()
        found = fit(line(spread=1.0), chains=2, **options)
        costs.append(len(CALLS) / min(ess_bulk(x).min() for x in found.draws.values()))
    assert costs[1] < costs[0] / 5
    assert len(CALLS) == found.n_evals
    assert "150 moves in each iteration cost no call" in found.notes[0]


@pytest.mark.parametrize(("fast", "method"), [(10, "kmc"), (60, "rwmh")])
def test_a_fit_with_no_method_makes_fast_moves(fast, method):
    found = line(fast, spread=1.0).fit(chains=1, draws=50, seed=1, progress=False)
    assert found.method == method
    assert any("cost no call" in note for note in found.notes)


@pytest.mark.parametrize("method", ["rwmh", "fd-hmc"])
def test_tightly_correlated_kinds_follow_the_closed_form(method):
    found = fit(line(fast=3, spread=0.01), method, chains=2, draws=2000)
    assert_moments(found["slow"], 1, 0.5, precision=0.05)
    assert_moments(found["fast"][..., 0] - 3 * found["slow"], 0, 0.01**2, precision=0.03)
    exact = [line(fast=3, spread=0.01).target().logp(x) for x in found.unconstrained[0, -2:]]
    np.testing.assert_allclose(found.stats["lp"][0, -2:], exact, rtol=1e-9)


def test_a_start_at_an_enormous_misfit_leaves_no_trace():
    @mp.model
    def model():
        slow, fast = mp.sample("slow", mp.Normal(0, 10)), mp.sample("fast", mp.Normal(0, 10))
        mp.observe("y", mp.Normal(same(slow) + np.array([-1, 1]) * fast, 1e-9), [3.0, 5.0])

    found = fit(model(), chains=2, warmup=1500, draws=1500)
    assert_moments(found["slow"], 4, 0.5e-18, precision=0.07)
    assert_moments(found["fast"], 1, 0.5e-18, precision=0.07)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.* ended in a divergence")  # so few moves cannot follow a leap
@pytest.mark.parametrize(("method", "moves"), [("rwmh", 2), ("fd-hmc", 10), ("mh", 6)])
def test_a_curved_and_widening_dependence_is_exact_with_few_moves(method, moves):
    found = fit(horn(), method, chains=2, draws=5000, fast_moves=moves)
    slow = found["slow"]
    assert_moments(slow, 0, 1, precision=0.09)
    standard = (found["fast"][..., 0] - slow - slow**2 / 2) / np.exp(slow / 4)
    assert_moments(standard, 0, 1, precision=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["rwmh", "mh"])
def test_fast_moves_hold_a_noisy_estimate_fixed(method):
    @mp.blackbox(noisy=True)
    def estimate(x, rng):
        sd = 1.5 / (1 + np.exp(-2 * (x - 1)))
        return -((2 - x) ** 2) / 2 + rng.normal(-(sd**2) / 2, sd)

    @mp.model
    def model():
        slow = mp.sample("slow", mp.Normal(0, 1))
        mp.factor("y", estimate(slow))
        mp.sample("fast", mp.Normal(slow, 1))

    found = fit(model(), method, chains=2, draws=4000)
    assert_moments(found["slow"], 1, 0.5, precision=0.05)
    assert_mean(found["fast"], 1, 0.06)


@pytest.mark.parametrize("prior", [mp.Poisson(0.7), mp.VonMises(0, 1)])
def test_no_sweep_follows_a_proposal_of_values_that_leave_a_fast_coordinate_open(prior):
    """A sweep would always start in the middle of a count's cell, or at a radius of 1."""

    @mp.model
    def model():
        mp.factor("y", -(same(mp.sample("slow", mp.Normal(0, 1))) ** 2))
        mp.sample("fast", prior)

    def proposal(current, rng):
        return {"slow": rng.normal(current["slow"]), "fast": current["fast"] + rng.integers(-1, 2)}

    options = {"proposal": proposal, "fast_moves": 5, "chains": 1, "warmup": 0, "draws": 100}
    found = model().fit("mh", seed=1, progress=False, **options)
    assert "did nothing" in found.notes[0]
    jumps = np.diff(found["fast"])
    assert np.all(np.isclose(np.cos(jumps), 1) | np.isclose(np.cos(jumps), np.cos(1)))


@pytest.mark.filterwarnings("ignore:.*slow.* never moved")
def test_a_proposal_of_fast_parameters_sees_their_latest_values_and_costs_no_call():
    @mp.model
    def model():
        mp.factor("y", -same(mp.sample("slow", mp.Uniform(0, 3))))
        mp.sample("fast", mp.Exponential(1))

    seen = []

    def only_fast(current, rng):
        seen.append(current["fast"])
        return {"fast": current["fast"] + rng.normal(0, 1)}

    CALLS.clear()
    found = model().fit("mh", proposal=only_fast, chains=1, warmup=0, draws=200, progress=False)
    np.testing.assert_allclose(seen[1:], found["fast"][0, :-1], rtol=1e-11)
    assert len(CALLS) <= 3


@pytest.mark.parametrize("method", ENGINES)
def test_a_checkpoint_and_an_executor_change_neither_draws_nor_calls(method, tmp_path):
    model, size = line(fast=2, spread=1.0), {"chains": 2, "warmup": 60}
    whole = fit(model, method, draws=60, **size)
    fit(model, method, draws=25, checkpoint=tmp_path / "run", **size)
    resumed = fit(model, method, draws=60, checkpoint=tmp_path / "run", **size)
    with ThreadPoolExecutor(3) as pool:
        shared = fit(model, method, draws=60, executor=pool, **size)
    for other in resumed, shared:
        np.testing.assert_array_equal(other.unconstrained, whole.unconstrained)
        assert other.n_evals == whole.n_evals


def test_a_resumed_chain_has_its_derived_values_at_no_call(tmp_path):
    @mp.model
    def model():
        copy = mp.deterministic("copy", same(mp.sample("slow", mp.Normal(0, 1))))
        mp.sample("fast", mp.Normal(copy, 1), shape=2)

    size = {"chains": 8, "warmup": 50, "checkpoint": tmp_path / "run"}
    fit(model(), draws=20, **size)
    resumed = fit(model(), draws=40, **size)  # a further call would be warned of
    assert np.any(resumed["slow"][:, 19] == resumed["slow"][:, 20])
    np.testing.assert_array_equal(resumed["copy"], resumed["slow"])


@pytest.mark.parametrize("method", ENGINES)
def test_the_budget_counts_calls_of_the_box(method):
    CALLS.clear()
    found = fit(line(fast=2, spread=1.0), method, chains=2, max_evals=400)
    assert 380 < found.n_evals <= 400 and len(CALLS) <= found.n_evals


@pytest.mark.parametrize("options", [{"fast_moves": -1}, {"fast_moves": 5, "scale": 1.0}])
def test_fast_moves_that_cannot_be_made_are_refused(options):
    with pytest.raises(mp.ModelError, match="fast_moves"):
        fit(line(), **options)
