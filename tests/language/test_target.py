"""A model's target describes its coordinates, draws from its prior, and splits its density."""

import subprocess
import sys

import numpy as np
import pytest
from distribution_cases import CASES
from scipy import special, stats

import minippl as mp
from minippl.graph.interpreter import evaluate
from minippl.inference.function_target import FunctionTarget

FALSE_ALARM = 1e-5


def is_from(values, reference):
    return stats.kstest(values, reference.cdf).pvalue > FALSE_ALARM


def test_coordinates_say_how_each_element_is_made():
    @mp.model
    def bounded():
        top = mp.sample("top", mp.HalfNormal(1))
        low, high = [-np.inf, 1, -np.inf, 2], [np.inf, np.inf, 3, 5]
        mp.sample("each", mp.Truncated(mp.Normal(0, 1), low, high))
        mp.sample("below", mp.Uniform(0, top))
        mp.sample("summed", mp.Bernoulli(0.5))
        mp.sample("count", mp.Poisson(2))
        mp.sample("angle", mp.VonMises(0, 1))
        mp.sample("shares", mp.Dirichlet(np.ones(3)))

    target = bounded().target()
    variables, kinds, low, high = zip(*target.coordinates)
    assert variables == tuple(label.partition("[")[0] for label in target.labels)
    assert kinds[:6] == ("lower", "real", "lower", "upper", "interval", "interval")
    assert kinds[6:] == ("discrete", "angle", "angle", "joint", "joint")
    assert np.isnan(high[5])
    made = [0.3, low[2] + np.exp(0.3), high[3] - np.exp(-0.3), 2 + 3 * special.expit(0.3)]
    assert target.constrain(np.full(target.dim, 0.3))["each"] == pytest.approx(made)


def test_prior_draws_follow_the_hierarchy_and_call_no_black_box():
    calls = []
    box = mp.blackbox(lambda x: calls.append(x) or x)

    @mp.model
    def layered():
        scale = mp.sample("scale", mp.Gamma(3, 0.01))
        side = mp.sample("side", mp.Bernoulli(0.5))
        mp.sample("x", mp.Normal(1000, 2 * scale), shape=2)
        mp.sample("far", mp.Normal(100 * side, 1))
        flat = mp.sample("flat", mp.Flat())
        mp.sample("near_flat", mp.Normal(flat, 0.01))
        mp.sample("boxed", mp.Normal(box(scale), 1))

    x = layered().target().draw_prior(2000, np.random.default_rng(1))
    assert not calls
    assert is_from(np.exp(x[:, 0]), stats.gamma(3, scale=100))
    assert is_from((x[:, 2] - 1000) / (2 * np.exp(x[:, 0])), stats.norm)
    assert is_from(x[:, 3] - 100 * (x[:, 3] > 50), stats.norm)
    assert is_from(x[:, 5] - x[:, 4], stats.norm(0, 0.01))
    assert np.abs(x[:, [4, 6]]).max() < 2


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_prior_points_stand_for_the_familys_own_draws(case):
    model = mp.model(lambda: mp.sample("x", case.dist))
    try:
        target = model()._target("autograd")
    except mp.ModelError as error:
        pytest.skip(str(error))
    points = target.draw_prior(5, np.random.default_rng(1))
    assert points.shape == (5, target.dim)
    if target.dim:
        drawn = case.dist.sample(5, seed=1)
        assert target.constrain(points)["x"] == pytest.approx(drawn, rel=1e-6, abs=1e-9)


def test_prior_draws_import_no_scipy():
    script = (
        "import sys, numpy as np, minippl as mp\n"
        "def f():\n"
        "    s = mp.sample('s', mp.HalfCauchy(1)) * mp.sample('p', mp.Beta(2, 2))\n"
        "    mp.sample('x', mp.StudentT(mp.sample('df', mp.Gamma(2, 0.1)), 0, s))\n"
        "model = mp.model(f)()\n"
        "before = 'scipy' in sys.modules\n"
        "model._target('native').draw_prior(12, np.random.default_rng(1))\n"
        "sys.exit(before != ('scipy' in sys.modules))"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@mp.model
def switched():
    scale = mp.sample("scale", mp.Exponential(2))
    on = mp.sample("on", mp.Bernoulli(0.3))
    mp.observe("y", mp.Normal(on, scale), 0.5)


def test_the_prior_and_the_likelihood_come_apart():
    scale = np.exp(0.4)
    likelihood = np.log(stats.norm.pdf(0.5, [0, 1], scale) @ [0.7, 0.3])
    target, x = switched().target(), np.array([0.4])
    assert target.log_parts(x) == pytest.approx((np.log(2) - 2 * scale, likelihood, 0.4))
    assert target.without_likelihood().logp_and_grad(x)[1] == pytest.approx(1 - 2 * scale)


def test_the_terms_add_up_to_the_density():
    target = switched().target()
    joint = target.joint("free")
    assert [term[:2] for term in joint.terms] == [("scale", True), ("scale", True), ("on", False)]
    values = evaluate([term.node for term in joint.terms], {joint.inputs[0]: np.array(0.4)})
    assert sum(map(np.sum, values)) == pytest.approx(target.logp([0.4]))


def test_a_target_of_ones_own_has_defaults():
    target = FunctionTarget(2, lambda x: -x @ x)
    assert target.coordinates == (("x", "real", -np.inf, np.inf),) * 2
    assert target.draw_prior(3, np.random.default_rng(1)).shape == (3, 2)
    assert target.log_parts(np.ones(2)) == (0, -2, 0)
