"""A Python branch on a latent value is followed at every point, with one warning."""

import cloudpickle
import numpy as np
import pytest
from checks import assert_log_z, assert_mean
from scipy import stats

import minippl as mp


def build(mean_of):
    def signed():
        m = mp.deterministic("m", mean_of(mp.sample("x", mp.Normal(0, 1))))
        mp.observe("y", mp.Normal(m, 1), 1.0)

    with pytest.warns(
        mp.InferenceWarning, match=r"(?s)test_branching.py, line .*np.where"
    ) as caught:
        model = mp.model(signed)()
    assert len(caught) == 1
    return model


def halved(x):
    while abs(x) > 0.1:
        x = x / 2
    return x


@pytest.mark.parametrize(
    "mean_of",
    [
        lambda x: max(x, 0.2),
        lambda x: 3 * x if x == 0.5 else x,
        lambda x: (x > 0 and x < 1) * x,
        halved,
    ],
)
def test_every_branch_is_followed(mean_of):
    model = build(mean_of)
    target = cloudpickle.loads(cloudpickle.dumps(model.target()))
    for x in -1.3, 0.5, 0.1, 7.0, -1.3:
        exact = stats.norm.logpdf(x) + stats.norm.logpdf(1, mean_of(x))
        assert target.logp_and_grad([x])[0] == pytest.approx(exact)
        assert model.log_prob({"x": x}) == pytest.approx(exact)
        assert target.constrain([x])["m"] == pytest.approx(mean_of(x))


def test_the_gradient_is_that_of_the_branch_taken():
    target = build(lambda x: x if x > 0 else 3 * x).target()
    assert [target.logp_and_grad([x])[1][0] for x in (2.0, -1.0)] == [-3, 13]


def test_a_branching_model_has_the_right_posterior_evidence_and_predictions():
    model = build(lambda x: 1 if x > 0 else -1)
    fit = model.fit(method="rwmh", seed=1, warmup=200, draws=1000)
    assert np.array_equal(fit["m"], np.sign(fit["x"]))
    assert_mean(fit["x"] > 0, 0.880797, 0.02)
    assert_log_z(model.evidence(seed=1, n_live=100), -1.485158)
    prior = model.prior_predictive(200, seed=1)
    assert np.array_equal(prior["m"], np.sign(prior["x"]))
    assert_mean([prior["y"] * prior["m"]], 1, 0.15)


def test_latents_that_exist_on_one_branch_only_are_refused():
    model = build(lambda x: 0 if x > 0 else mp.sample("extra", mp.Normal(0, 1)))
    with pytest.raises(mp.ModelError, match="'extra'"):
        model.target().logp([-1.0])


def test_a_way_gives_the_same_values_once_it_is_compiled():
    target = build(lambda x: x if x > 0 else 3 * x).target()

    def backends():
        return [target.at("free", np.array([x])).backend for x in (2.0, -1.0)]

    assert backends() == ["autograd", "autograd"]
    for x in np.tile([2.0, -1.0], 150):
        assert target.logp_and_grad([x])[1][0] == pytest.approx(-3 if x > 0 else 13)
    assert backends() == ["native", "native"]


@pytest.mark.parametrize(
    "rule_out",
    [lambda: mp.factor("out", -np.inf), lambda: mp.observe("out", mp.Uniform(0, 1), 2.0)],
)
def test_a_branch_can_rule_itself_out(rule_out):
    @mp.model
    def positive():
        if mp.sample("x", mp.Normal(0, 1)) < 0:
            rule_out()

    with pytest.warns(mp.InferenceWarning, match="A Python branch"):
        target = positive().target()
    assert [target.logp([x]) for x in (-1, 1)] == pytest.approx([-np.inf, stats.norm.logpdf(1)])


def test_the_fingerprint_sees_the_conditions_and_the_branch_not_taken_at_first():
    means = [
        lambda x: 1 if x > 0 else -1,
        lambda x: 1 if x > 0 else -1,
        lambda x: 1 if x > 0 else -2,
        lambda x: 1 if x > 1e-9 else -1,
    ]
    first, *others = (build(mean).target().fingerprint() for mean in means)
    assert [other == first for other in others] == [True, False, False]


def test_a_site_without_data_before_a_branch_takes_no_coordinate():
    @mp.model
    def forecast():
        mp.observe("future", mp.Normal(0, 1), None)
        x = mp.sample("x", mp.Normal(0, 1))
        mp.observe("y", mp.Normal(1 if x > 0 else -1, 1), 1.0)

    with pytest.warns(mp.InferenceWarning, match="A Python branch"):
        model = forecast()
    exact = stats.norm.logpdf(-1) + stats.norm.logpdf(2)
    assert model.target().logp([-1.0]) == pytest.approx(exact)
    assert model.log_prob({"x": -1.0}) == pytest.approx(exact)
