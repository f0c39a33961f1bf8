"""What a black box returns can reject a point only through the density."""

import numpy as np
import pytest
from scipy import stats

import minippl as mp


def results(t):
    return [-t * t, t if t > 0 else np.nan, -1.0, np.inf if t < 0 else 0.0]


@mp.model
def derived(likelihood):
    t = mp.sample("t", mp.Normal(0, 1))
    out = mp.deterministic("out", mp.blackbox(results, shape=4)(t))
    mp.factor("data", likelihood(out))


@pytest.mark.parametrize(
    "likelihood",
    [lambda out: out[0] + out[2], lambda out: np.sum((out * 1.5)[::2]) / 1.5],
)
def test_a_result_that_is_only_reported_may_be_nan_or_infinite(likelihood):
    target = derived(likelihood).target()
    logp = target.bind("logp")
    assert logp([-2.0])[0] == pytest.approx(stats.norm.logpdf(2) - 5)
    assert not logp.events
    assert target.constrain([-2.0])["out"] == pytest.approx(results(-2.0), nan_ok=True)


@pytest.mark.parametrize(
    "likelihood", [lambda out: out[:3], lambda out: np.where(out[1] > 0, 0, 1)]
)
def test_nan_in_what_the_density_uses_rejects_the_point(likelihood):
    logp = derived(likelihood).target().bind("logp")
    assert logp([-2.0])[0] == -np.inf
    assert logp.events == {"calls of results returned NaN and were rejected": 1}


@pytest.mark.parametrize(("backend", "link"), [("native", np.exp), ("autograd", lambda x: x + 1)])
def test_nan_in_a_reported_result_leaves_the_gradient_alone(backend, link):
    @mp.model
    def sloped():
        box = mp.blackbox(lambda t: [t, np.nan], shape=2, grad=lambda t: [1.0, np.nan])
        out = mp.deterministic("out", link(box(mp.sample("t", mp.Flat()))))
        mp.factor("data", -out[0])

    assert sloped().target(backend).logp_and_grad([0.0]) == pytest.approx((-1, -1))


def test_nan_anywhere_in_a_long_sum_rejects_the_point():
    @mp.model
    def spectrum():
        box = mp.blackbox(lambda k: np.where(np.arange(40) == k, np.nan, 0), shape=40)
        mp.factor("data", np.sum(box(mp.sample("k", mp.Flat()))[3:37]))

    target = spectrum().target()
    assert [k for k in range(40) if target.logp([k]) == -np.inf] == list(range(3, 37))


def test_a_call_for_a_derived_value_is_no_part_of_the_density():
    calls = []

    @mp.model
    def reported():
        box = mp.blackbox(lambda t: calls.append(t) or (t if t > 0 else np.nan))
        mp.deterministic("extra", box(mp.sample("t", mp.Normal(0, 1))))

    target = reported().target()
    assert target.logp_and_grad([-1.0]) == pytest.approx((stats.norm.logpdf(1), 1))
    assert not calls
    extra = target.constrain([[-1.0], [2.0]])["extra"]
    assert extra == pytest.approx([np.nan, 2], nan_ok=True)


def test_a_derived_value_that_cannot_be_computed_costs_no_draw():
    @mp.model
    def reported():
        box = mp.blackbox(lambda t: [t][int(t > 0)])
        mp.deterministic("extra", box(mp.sample("t", mp.Normal(0, 1))))

    with pytest.warns(mp.InferenceWarning, match="raised IndexError, so their values are NaN"):
        fit = reported().fit(seed=1)
    assert np.array_equal(fit["extra"], np.where(fit["t"] > 0, np.nan, fit["t"]), equal_nan=True)


def test_a_call_whose_value_is_not_used_can_still_reject():
    @mp.model
    def checked():
        mp.blackbox(lambda t: [0.0][int(t > 0)], reject=IndexError)(mp.sample("t", mp.Flat()))

    assert [checked().target().logp([t]) for t in (-1, 1)] == [0, -np.inf]


@pytest.mark.parametrize("function", ["logp", "log_likelihood"])
@pytest.mark.parametrize(
    ("prior", "likelihood"),
    [(True, mp.blackbox(np.log)), (True, np.log), (False, np.log)],
)
def test_a_point_that_a_cut_excludes_is_impossible_and_not_nan(function, prior, likelihood):
    @mp.model
    def cut():
        t = mp.sample("t", mp.Uniform(-9, 1))
        mp.factor("cut", np.where(t > 0, 0, -np.inf), prior=prior)
        mp.factor("data", likelihood(t))

    bound = cut().target().bind(function)
    assert bound([0.25])[0] == -np.inf
    assert not bound.events


def test_each_step_of_a_loop_makes_its_own_noisy_estimate():
    calls = []
    estimate = mp.blackbox(lambda mu, rng: calls.append(mu) or rng.normal(), noisy=True)

    @mp.model
    def noisy():
        mu = mp.sample("mu", mp.Normal(0, 1))
        mp.factor("sum", mp.scan(lambda total, _: (total + estimate(mu), None), 0.0, length=5)[0])
        mp.factor("each", mp.scan(lambda _, __: (None, estimate(mu)), None, length=3)[1])
        mp.factor("twice", estimate(mu) + estimate(mu))

    noisy().target().logp([0.0])
    assert len(calls) == 10
