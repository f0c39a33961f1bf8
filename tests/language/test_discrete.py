"""Discrete latents are summed out exactly where they can be, and drawn afterwards."""

import itertools

import numpy as np
import pytest
from checks import assert_log_z, assert_mean
from oracles import assert_close, finite_differences
from scipy import special, stats

import minippl as mp

COUNTS = np.array([4, 5, 3, 6, 4, 2, 1, 0, 2, 1, 0, 1])
Y = np.array([-1.9, 0.2, 2.4])


@mp.model
def change_point():
    rates = mp.sample("rates", mp.Gamma(2, 1), shape=2)
    at = mp.sample("at", mp.Categorical(np.ones(12) / 12))
    mp.observe("k", mp.Poisson(np.where(np.arange(12) < at, rates[0], rates[1])), COUNTS)


@mp.model
def labels(y=Y):
    mu = mp.sample("mu", mp.Ordered(mp.Normal(0, 3)), shape=3)
    z = mp.sample("z", mp.Categorical([0.2, 0.3, 0.5]), shape=len(y))
    mp.deterministic("own", mu[z])
    mp.observe("y", mp.Normal(mu[z], 1), y)


@mp.model
def occupancy():
    p = mp.sample("p", mp.Beta(2, 2))
    z = mp.sample("z", mp.Bernoulli(0.6), shape=3)
    mp.observe("seen", mp.Bernoulli(z[:, None] * p), [[0, 0], [1, 0], [0, 0]])


@mp.model
def by_group():
    gap = mp.sample("gap", mp.Normal(0, 1))
    on = mp.sample("on", mp.Bernoulli(0.3))
    z = mp.sample("z", mp.Bernoulli(logits=gap * on), shape=2)
    w = mp.sample("w", mp.Bernoulli(0.2 + 0.5 * z))
    mp.observe("y", mp.Normal(gap * (z + w)[[0, 1, 1]], 1), Y)


@mp.model
def markov_chain():
    gap, state = mp.sample("gap", mp.Normal(0, 1)), 0
    for t, y in enumerate(Y):
        state = mp.sample(f"s{t}", mp.Bernoulli(mp.take([0.2, 0.7], state)))
        mp.observe(f"y{t}", mp.Normal(gap * state, 1), y)


@mp.model
def outliers():
    low = mp.sample("low", mp.Normal(-3, 1))
    z = mp.sample("z", mp.Bernoulli(0.5), shape=3)
    mp.observe("y", mp.Uniform(low, np.where(z, 1, 5)), Y)


CASES = [
    (change_point, {"at": (12, ())}),
    (labels, {"z": (3, (3,))}),
    (occupancy, {"z": (2, (3,))}),
    (by_group, {"on": (2, ()), "z": (2, (2,)), "w": (2, (2,))}),
    (markov_chain, {f"s{t}": (2, ()) for t in range(3)}),
    (outliers, {"z": (2, (3,))}),
]


@pytest.mark.parametrize(("function", "discrete"), CASES)
def test_the_sum_and_the_draws_match_brute_force(function, discrete):
    model = function()
    target = model.target()
    x = np.linspace(-2.5, 0.4, target.dim)
    values = target.constrain(x)
    choices = [
        [np.reshape(own, shape) for own in itertools.product(range(k), repeat=int(np.prod(shape)))]
        for k, shape in discrete.values()
    ]
    states = [dict(zip(discrete, own)) for own in itertools.product(*choices)]
    joint = np.array([model.log_prob(values | state) for state in states])
    summed = special.logsumexp(joint)
    assert target.logp(x) - target.log_jacobian(x) == pytest.approx(summed, rel=1e-12)
    assert model.log_prob({k: v for k, v in values.items() if k not in discrete}) == pytest.approx(
        summed
    )
    assert_close(target.logp_and_grad(x)[1], finite_differences(target.logp, x), 1e-6)

    draws = target.constrain(np.tile(x, (4000, 1)), np.random.default_rng(1))
    for state, chance in zip(states, np.exp(joint - summed)):
        same = [(draws[name] == own).reshape(4000, -1).all(1) for name, own in state.items()]
        assert stats.binomtest(int(np.all(same, 0).sum()), 4000, chance).pvalue > 1e-6


def test_a_change_point_fits_with_nuts_and_has_the_right_evidence():
    def log_marginal(k):
        return special.gammaln(2 + k.sum()) - (2 + k.sum()) * np.log(1 + k.size)

    weights = np.array([log_marginal(COUNTS[:at]) + log_marginal(COUNTS[at:]) for at in range(12)])
    fit = change_point().fit(seed=1)
    assert fit["at"].dtype == np.int64
    assert_mean(fit["at"], special.softmax(weights) @ np.arange(12), 0.05)
    log_z = special.logsumexp(weights) - np.log(12) - special.gammaln(COUNTS + 1).sum()
    assert_log_z(change_point().evidence(seed=1), log_z)


def test_a_mixture_with_labels_fits_with_nuts():
    rng = np.random.default_rng(4)
    truth = rng.integers(3, size=200)
    fit = labels(rng.normal(8.0 * truth - 8)).fit(seed=1, draws=300)
    assert np.array_equal(np.median(fit["z"], axis=(0, 1)), truth)
    assert np.array_equal(fit["own"], np.take_along_axis(fit["mu"], fit["z"], axis=2))


@mp.model
def population():
    mp.observe("caught", mp.Binomial(mp.sample("n", mp.Poisson(6)), 0.5), 2)


def test_an_unbounded_count_works_without_gradients():
    with pytest.raises(mp.ModelError, match=r"(?s)'n' has no gradient.*rwmh"):
        population().fit("nuts")
    assert_mean(population().fit(seed=1)["n"], 5, 0.1)
    assert_log_z(population().evidence(seed=1), stats.poisson(3).logpmf(2))


def test_elements_that_act_together_are_not_summed_one_by_one():
    @mp.model
    def selection():
        mp.observe("y", mp.Normal(np.sum(mp.sample("z", mp.Bernoulli(0.5), shape=3)), 1), 2.5)

    weights = stats.binom(3, 0.5).pmf(np.arange(4)) * stats.norm.pdf(2.5, np.arange(4))
    assert not selection().target().has("logp_and_grad")
    assert_log_z(selection().evidence(seed=1), np.log(weights.sum()))


@pytest.mark.parametrize(
    "prior",
    [mp.DiscreteUniform([0, 2], [3, 5]), mp.Truncated(mp.Poisson(2.0), [0, 2], [3, 5])],
)
def test_each_element_is_summed_over_its_own_support(prior):
    @mp.model
    def bounded():
        mean = mp.sample("mu", mp.Normal(0, 1)) + mp.sample("z", prior)
        mp.observe("y", mp.Normal(mean, 1), np.ones(2))

    z = np.arange(6)[:, None]
    exact = special.logsumexp(prior.log_prob(z) + stats.norm.logpdf(1, 0.3 + z), 0).sum()
    assert bounded().target().logp([0.3]) == pytest.approx(exact + stats.norm.logpdf(0.3))


def test_a_black_box_gets_a_discrete_latent_as_an_integer():
    @mp.model
    def chosen():
        k = mp.sample("k", mp.Categorical([0.5, 0.5]))
        mp.factor("f", mp.blackbox(lambda k: [-1.0, -3.0][k])(k))

    assert chosen().log_prob({"k": 1}) == pytest.approx(np.log(0.5) - 3)
