"""Mistakes that leave a posterior looking fine: lost constants, NaN slopes and vanishing tails."""

import numpy as np
import pytest
from scipy import integrate, stats

import minippl as mp

POSITIVE_NORMALS = {
    "HalfNormal": lambda: mp.HalfNormal(1),
    "Truncated": lambda: mp.Truncated(mp.Normal(0, 1), low=0),
    "TruncatedNormal": lambda: mp.TruncatedNormal(0, 1, low=0),
    "Transformed": lambda: mp.Transformed(mp.Chi2(1), np.sqrt),
    "Ordered": lambda: mp.Ordered(mp.HalfNormal(1)),
}


@pytest.mark.parametrize("way", POSITIVE_NORMALS)
def test_a_normal_restricted_to_positive_values_keeps_its_factor_of_two(way):
    @mp.model
    def restricted():
        mu = mp.sample("mu", POSITIVE_NORMALS[way](), shape=1)
        mp.observe("y", mp.Normal(mu, 1), [1.0])

    target = restricted().target()
    on_cube = integrate.quad(lambda u: np.exp(target.log_likelihood([u])), 0, 1)[0]
    on_line = integrate.quad(lambda z: np.exp(target.logp([z])), -60, 8, points=[-5, 0])[0]
    assert np.log([on_cube, on_line]) == pytest.approx([-1.096473] * 2, abs=1e-6)


def test_ordered_values_keep_their_factorial_and_come_out_sorted():
    @mp.model
    def ordered():
        mp.sample("x", mp.Ordered(mp.Normal(0, 1)), shape=3)

    model = ordered()
    assert model.log_prob({"x": [-1, 0, 1]}) == pytest.approx(-1.965056, abs=1e-6)
    assert model.log_prob({"x": [0, -1, 1]}) == -np.inf
    assert model.evidence(seed=1, progress=False).log_z == pytest.approx(0, abs=1e-9)
    target = model.target()
    cube = target.prior_transform(np.random.default_rng(2).random((4000, 3)))["x"]
    for x in cube, model.prior_predictive(draws=4000, seed=3)["x"].reshape(-1, 3):
        assert np.all(np.diff(x) > 0)
        assert abs(x[:, 2].mean() - 0.846284) < 4 * x[:, 2].std() / np.sqrt(len(x))


def test_an_unused_branch_of_a_hurdle_leaves_the_slope_alone():
    @mp.model
    def hurdle(likelihood):
        mp.observe("y", likelihood(mp.sample("mu", mp.Flat())), [0.0, 2.0])

    for likelihood in (
        lambda mu: mp.HurdleLogNormal(mu, 1, gate=0.3),
        lambda mu: mp.Mixture([0.3, 0.7], [mp.Delta(0), mp.LogNormal(mu, 1)]),
    ):
        for backend in "native", "autograd":
            value, slope = hurdle(likelihood).target(backend).logp_and_grad([0.0])
            assert (value, *slope) == pytest.approx((-3.412960, 0.693147), abs=1e-6)


def test_both_normal_tails_are_accurate():
    normal = mp.Normal(0, 1)
    assert normal.log_cdf(-40) == normal.log_sf(40) == pytest.approx(-804.608442, abs=1e-6)
    assert normal.log_sf(10) == pytest.approx(-53.231285, abs=1e-6)
    assert normal.log_cdf(10) == pytest.approx(-7.619853e-24, rel=1e-6, abs=0)

    @mp.model
    def tail():
        mp.factor("tail", normal.log_cdf(mp.sample("x", mp.Flat())))

    assert tail().target().logp_and_grad([-40.0])[1] == pytest.approx([40.024969], abs=1e-6)


def test_impossible_data_and_parameters_are_named():
    assert mp.Uniform(0, 5).log_prob([1, 7]).tolist() == [-np.log(5), -np.inf]
    with pytest.raises(mp.ModelError, match=r"'y'.*\[0, 5\].* 7 at position 1"):
        mp.model(lambda: mp.observe("y", mp.Uniform(0, 5), [1, 7]))()
    with pytest.raises(mp.ModelError, match=r"'y'.*scale must be positive.* -1"):
        mp.model(lambda: mp.observe("y", mp.Normal(0, -1), [1, 7]))()
    with pytest.raises(mp.ModelError, match=r"scale must be positive.* -1"):
        mp.model(lambda: mp.factor("y", mp.Normal(0, -1).log_prob(1)))()


def test_an_invalid_latent_parameter_has_no_density():
    @mp.model
    def signed():
        p = mp.sample("p", mp.Flat())
        mp.factor("y", mp.Binomial(3, p).log_prob([3, 3]))

    target = signed().target()
    assert target.logp([0.5]) == pytest.approx(6 * np.log(0.5))
    assert target.logp([1.5]) == -np.inf


def test_a_probability_from_a_link_function_keeps_its_tail():
    from scipy.special import expit, ndtr

    @mp.model
    def linked(link):
        p = mp.deterministic("p", link(mp.sample("z", mp.Flat())))
        mp.observe("y", mp.Bernoulli(p), [0, 1])
        mp.observe("k", mp.Binomial(2, p), 1)

    for link in expit, lambda z: 1 / (1 + np.exp(-z)), lambda z: np.exp(z) / (np.exp(z) + 1):
        value, slope = linked(link).target().logp_and_grad([50.0])
        assert (value, *slope) == pytest.approx((np.log(2) - 100, -2))
    assert linked(ndtr).target().logp([20.0]) == pytest.approx(np.log(2) + 2 * stats.norm.logsf(20))
