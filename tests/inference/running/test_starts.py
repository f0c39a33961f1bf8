"""Chains start on the prior's scale, apart, and in every mode that has mass and no other."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import minippl as mp
from minippl.inference.function_target import FunctionTarget
from minippl.inference.running.api import run_fit
from minippl.inference.running.starts import find_start, plan_starts
from minippl.inference.running.watching import WatchedChain

SEEDS = range(8)


def starts_of(target, seed, needs="logp_and_grad", inits=(None,) * 4):
    chain = WatchedChain(target, np.random.default_rng(seed), None)
    plan = plan_starts(chain, needs, inits)
    return [find_start(chain, needs, init, plan, i) for i, init in enumerate(inits)]


def points_of(model, **settings):
    """The start points, of shape ``(seed, chain, dim)``."""
    target = model.target()
    return np.array([[s.x for s in starts_of(target, seed, **settings)] for seed in SEEDS])


@mp.model
def two_peaks(share, sds=(0.3, 0.3), dim=2):
    """The second peak, on the positive side, has this share of the mass."""
    x = mp.sample("x", mp.Normal(0, 5), shape=dim)
    low, high = (mp.Normal(at, sd).log_prob(x).sum() for at, sd in zip([-2, 2], sds))
    mp.factor("peaks", np.where(x.sum() > 0, np.log(share) + high, np.log1p(-share) + low))


@mp.model
def sinusoid(highest, span):
    rng = np.random.default_rng(1)
    t = rng.uniform(0, span, 60)
    y = 2 * np.sin(2 * np.pi * 0.77 * t + 1) + rng.normal(size=60)
    phase = 2 * np.pi * t * mp.sample("frequency", mp.Uniform(0.05, highest))
    a = mp.sample("a", mp.Normal(0, 2), shape=2)
    wave = a[0] * np.sin(phase) + a[1] * np.cos(phase)
    mp.observe("y", mp.Normal(wave, mp.sample("sigma", mp.HalfNormal(2))), y)


@pytest.mark.parametrize("needs", ["logp", "logp_and_grad"])
def test_starts_follow_a_narrow_or_distant_prior(needs):
    mean, sd = np.array([0, 1e4, -3, 50]), np.array([1e-5, 10, 1e-3, 1])
    model = mp.model(lambda: mp.sample("x", mp.Normal(mean, sd)))()
    z = (points_of(model, needs=needs) - mean) / sd
    assert np.abs(z).max() < 5 and z.std(axis=(0, 1)).min() > 0.05


def test_vague_priors_leave_the_starts_near_the_origin():
    @mp.model
    def vague():
        precision = mp.sample("precision", mp.Gamma(0.001, 0.001))
        variance = mp.sample("variance", mp.InverseGamma(0.001, 0.001))
        mean = mp.sample("mean", mp.Normal(0, 1000)) + mp.sample("flat", mp.Flat())
        mp.sample("effect", mp.Normal(mean, np.sqrt(variance + 1 / precision)))

    assert np.abs(points_of(vague(), needs="logp")).max() <= 1


@pytest.mark.parametrize("prior_sd", [0.01, 1000])
def test_large_predictors_under_a_log_link_converge(prior_sd):
    rng = np.random.default_rng(0)
    dose = rng.normal(1000, 400, 100)
    counts = rng.poisson(np.exp(1 + 1e-3 * dose))

    @mp.model
    def regression():
        b = mp.sample("b", mp.Normal(0, [10, prior_sd]))
        mp.observe("counts", mp.Poisson(np.exp(b[0] + b[1] * dose)), counts)

    model = regression()
    for seed in SEEDS:
        slope = model.fit(seed=seed, progress=False)["b"][..., 1]
        assert abs(slope.mean() - 1e-3) < 4 * slope.std() < 1e-3
        assert min(s.out[0] for s in starts_of(model.target(), seed, "logp")) > -1e7


@pytest.mark.parametrize(
    "model",
    [
        two_peaks(0.5),
        two_peaks(0.02),
        two_peaks(0.5, sds=(0.3, 0.003), dim=6),
        two_peaks(0.5, dim=100),
    ],
    ids=["equal", "unequal", "one far higher", "100 dimensions"],
)
def test_every_mode_with_mass_gets_a_chain(model):
    in_second = points_of(model).mean(axis=2) > 0
    assert np.all(in_second.any(axis=1) & ~in_second.all(axis=1))


def test_a_second_mode_reaches_the_warnings():
    with pytest.warns(mp.InferenceWarning) as caught:
        two_peaks(0.05).fit(seed=0, progress=False)
    assert any("R-hat" in str(warning.message) for warning in caught)


def test_a_mode_is_judged_by_its_mass_and_not_by_its_height():
    # The second peak is over a thousand times as high as the first.
    assert np.all(points_of(two_peaks(1e-8, sds=(0.3, 0.003), dim=6)).mean(axis=2) < 0)


def test_a_narrow_ridge_is_not_taken_for_an_empty_mode():
    @mp.model
    def ball_and_ridge():
        x = mp.sample("x", mp.Flat(), shape=6)
        ridges = np.kron(np.eye(3), [[1, 1 - 1e-5], [1 - 1e-5, 1]]) / 100
        ball = mp.Normal(-3, 0.1).log_prob(x).sum()
        ridge = mp.MultivariateNormal(np.full(6, 3.0), ridges).log_prob(x)
        mp.factor("peaks", np.where(x.sum() > 0, ridge, ball))

    assert np.all((points_of(ball_and_ridge()).mean(axis=2) > 0).any(axis=1))


def test_a_mixture_avoids_its_false_modes():
    rng = np.random.default_rng(2)
    y = np.concatenate([rng.normal(16, 1, 50), rng.normal(20, 0.5, 30), rng.normal(26, 1.5, 70)])

    @mp.model
    def mixture():
        means = mp.sample("means", mp.Ordered(mp.Normal(20, 10)), shape=3)
        sds = mp.sample("sds", mp.LogNormal(0, 1), shape=3)
        weights = mp.sample("weights", mp.Dirichlet(np.full(3, 2.0)))
        mp.observe("y", mp.Mixture(weights, list(map(mp.Normal, means, sds))), y)

    model = mixture()
    assert np.abs(model.target().constrain(points_of(model))["means"] - [16, 20, 26]).max() < 1.5


def test_a_frequency_is_found_among_its_side_lobes():
    frequency = sinusoid(highest=2, span=15).fit(seed=0, progress=False)["frequency"]
    assert abs(frequency.mean() - 0.77) < 4 * frequency.std() < 0.03


def test_a_search_that_may_have_missed_the_heaviest_mode_says_so():
    (start,) = starts_of(sinusoid(highest=100, span=1000).target(), 0, inits=[None])
    assert "a heavier one may have been missed" in start.warnings[0]


@pytest.mark.parametrize(
    "prior",
    [mp.HalfCauchy(25), mp.LogNormal(0, 2), mp.InverseGamma(0.001, 0.001), mp.Uniform(0.01, 100)],
    ids=lambda prior: type(prior).__name__,
)
def test_no_chain_starts_in_the_neck_of_a_funnel(prior):
    rng = np.random.default_rng(5)
    y = rng.normal(250, 15, 10) + rng.normal(0, 6, (6, 10))

    @mp.model
    def centred():
        mean, tau = mp.sample("mean", mp.Normal(0, 1000)), mp.sample("tau", prior)
        theta = mp.sample("theta", mp.Normal(mean, tau), shape=10)
        mp.observe("y", mp.Normal(theta, mp.sample("sigma", mp.HalfCauchy(25))), y)

    model = centred()
    assert model.target().constrain(points_of(model))["tau"].min() > 0.3


def test_starts_are_spread_along_the_direction_that_mixes_slowest():
    @mp.model
    def ridge():
        x = mp.sample("x", mp.Normal(0, 3), shape=2)
        mp.observe("difference", mp.Normal(x[0] - x[1], 0.01), 1.0)

    along = points_of(ridge()).sum(axis=2) / np.sqrt(2)
    assert np.sqrt(np.mean(along**2)) > 3  # the posterior's own sd


def test_given_values_are_kept_and_nothing_is_searched():
    starts = starts_of(two_peaks(1e-9).target(), 0, inits=[{"x": [2.0, 2.5]}] * 4)
    assert all(list(start.x) == [2.0, 2.5] and start.calls == 1 for start in starts)


@pytest.mark.parametrize(("expensive", "least", "most"), [(True, 4, 4), (False, 30, 150)])
def test_every_call_is_counted_and_a_slow_target_pays_for_none(expensive, least, most):
    calls = []
    target = FunctionTarget(3, lambda x: calls.append(x) or -x @ x, lambda x: -2 * x)
    target.expensive = expensive
    assert least <= sum(start.calls for start in starts_of(target, 0)) == len(calls) <= most


@pytest.mark.parametrize("max_evals", [400, 5000, 12_000])
def test_a_long_search_stays_within_max_evals(max_evals):
    calls = []

    def eggbox(x):
        calls.append(x)
        return 20 * np.cos(40 * x).sum() - x @ x

    target = FunctionTarget(2, eggbox, lambda x: -800 * np.sin(40 * x) - 2 * x)
    with pytest.warns(mp.InferenceWarning) as caught:
        fit = run_fit(target, seed=0, progress=False, max_evals=max_evals, warmup=10, draws=10**5)
    assert any(f"max_evals={max_evals}" in str(warning.message) for warning in caught)
    assert len(calls) <= fit.n_evals <= max_evals


def test_a_seed_gives_one_result_on_any_executor():
    model = sinusoid(highest=2, span=15)
    with ThreadPoolExecutor(2) as pool:
        spread = model.fit(seed=3, progress=False, executor=pool)
    alone = model.fit(seed=3, progress=False)
    assert np.array_equal(spread.unconstrained, alone.unconstrained)
    assert spread.n_evals == alone.n_evals


def test_many_dimensions_take_few_calls():
    @mp.model
    def wide():
        mp.observe(
            "y", mp.Normal(mp.sample("x", mp.Normal(), shape=100_000), 0.5), np.ones(100_000)
        )

    assert sum(start.calls for start in starts_of(wide().target(), 0)) < 300
