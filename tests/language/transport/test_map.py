"""The transport's map, checked exactly."""

import functools

import numpy as np
import pytest
from transport_cases import CASES, grid_edges

import minippl as mp
from minippl.language.transport import pattern, precision

EVERY_CASE = pytest.mark.parametrize("name", CASES)


@functools.cache
def fitted(name):
    target, rng = CASES[name].model().target(), np.random.default_rng(1)
    points = rng.uniform(-0.7, 0.7, (6, target.dim))
    return target, target.transport(), target.transport().fit(points, rng), points[0]


def differences(function, point, step=1e-5):
    shifts = step * np.eye(len(point))
    return (function(point + shifts) - function(point - shifts)) / (2 * step)


def check_change_of_variables(target, transport, parameters, z):
    density = transport.bind(parameters)
    (x,), (log_jacobian,) = transport.forward(parameters, z[None])
    jacobian = differences(lambda rows: transport.forward(parameters, rows)[0], z)
    assert log_jacobian == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-5)
    assert density(z)[0] == pytest.approx(target.logp(x) + log_jacobian, rel=1e-10)
    slopes = differences(lambda rows: density.batch(rows)[:, 0], z)
    assert density(z)[1:] == pytest.approx(slopes, abs=1e-6 * (1 + np.abs(slopes).max()))
    assert transport.inverse(parameters, x[None])[0] == pytest.approx(z, abs=1e-8)
    assert np.array_equal(x[transport.others], z[transport.others])


@EVERY_CASE
def test_the_block_is_found(name):
    transport = fitted(name)[1]
    assert transport.variables == CASES[name].block
    assert transport.hierarchical
    assert transport.learns() != CASES[name].is_exact


@EVERY_CASE
def test_jacobian_gradient_and_inverse(name):
    check_change_of_variables(*fitted(name))


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.is_exact])
def test_a_normal_block_becomes_standard_and_independent_of_the_rest(name):
    target, transport, parameters, z = fitted(name)
    block = np.setdiff1d(np.arange(target.dim), transport.others)
    elsewhere = z.copy()
    elsewhere[block] = 1 - 2 * z[block]
    here, there = transport.bind(parameters).batch(np.array([z, elsewhere]))[:, 1:]
    assert here[block] == pytest.approx(-z[block], abs=1e-5)
    assert here[transport.others] == pytest.approx(there[transport.others], abs=1e-4)


@pytest.mark.parametrize(
    "name",
    [
        "crossed_effects",
        "non_centred_schools",
        "lasso_for_a_binary_outcome",
        "running_sum",
        "funnel",
    ],
)
def test_the_rough_map_is_a_change_of_variables_too(name):
    target, transport, _, z = fitted(name)
    rough = transport.rougher()
    points = z + 0.1 * np.random.default_rng(3).normal(size=(20, target.dim))
    check_change_of_variables(target, rough, rough.fit(points, np.random.default_rng(4)), z)
    assert rough.rougher() is None


@pytest.mark.parametrize("kind", ["none", "far too large", "negative", "random"])
@pytest.mark.parametrize("name", ["counts_with_a_t_intercept", "stochastic_volatility"])
def test_bad_curvatures_and_slopes_still_give_a_change_of_variables(name, kind):
    target, transport, _, z = fitted(name)
    precision, rng = transport._map().precision, np.random.default_rng(2)
    noise = rng.normal(size=(2, precision.learned))
    curvatures = {
        "none": 0.0,
        "far too large": 1e4,
        "negative": -20.0,
        "random": np.exp(3 * noise[0]),
    }[kind]
    parameters = precision.values(curvatures + 0 * noise[0], 0.05 * noise[1])
    check_change_of_variables(target, transport, parameters, z)


def test_states_that_stay_outside_the_block_keep_their_innovations():
    target, transport, parameters, z = fitted("running_sum_with_a_wandering_scale")
    own = [label.startswith("h[") for label in target.labels]
    assert np.array_equal(transport.forward(parameters, z[None])[0][0, own], z[own])


def test_learned_curvature_is_that_of_the_likelihood():
    counts = np.array([400.0, 900, 2500, 10_000])

    @mp.model
    def rates():
        tau = mp.sample("tau", mp.HalfNormal(10))
        mp.observe("y", mp.Poisson(np.exp(mp.sample("x", mp.Normal(0, tau), shape=4))), counts)

    transport, rng = rates().target().transport(), np.random.default_rng(0)
    points = np.log([10.0, *counts]) + rng.normal(size=(200, 5)) / np.sqrt([100, *counts])
    rows = np.array([[np.log(10), *[z] * 4] for z in (0, 1)])
    centre, one_out = transport.forward(transport.fit(points, rng), rows)[0][:, 1:]
    assert centre == pytest.approx(np.log(counts), abs=0.003)
    assert one_out - centre == pytest.approx(counts**-0.5, rel=0.01)


@mp.model
def hierarchy(n):
    mu, tau = mp.sample("mu", mp.Normal()), mp.sample("tau", mp.HalfNormal(1))
    theta = mp.sample("theta", mp.Normal(mu, tau), shape=n)
    mp.observe("y", mp.Poisson(np.exp(theta)), np.arange(n) % 7)


@mp.model
def running_sum(n):
    steps = mp.sample("tau", mp.HalfNormal(1)) * mp.sample("z", mp.Normal(), shape=n)
    mp.observe("y", mp.Normal(np.cumsum(steps), 1), np.sin(np.arange(n)))


@mp.model
def zero_sum(n):
    a = mp.sample("a", mp.ZeroSumNormal(mp.sample("tau", mp.HalfNormal(1))), shape=n)
    mp.observe("y", mp.Normal(a, 1), np.sin(np.arange(n)))


@pytest.mark.parametrize("model", [hierarchy, running_sum, zero_sum])
def test_counted_work_is_linear_in_the_size(model):
    small, large = (model(n).target().transport().cost() for n in (300, 3000))
    assert large < 10.2 * small


def test_a_short_zero_sum_does_not_fill_the_factor():
    small, large = (zero_sum(n).target().transport().cost() for n in (20, 60))
    assert large < 3.1 * small


@pytest.mark.parametrize("busiest", [0, -1])
def test_a_long_zero_sum_follows_the_data_of_its_busiest_group(busiest):
    sizes = 1 + np.arange(80) % 5
    sizes[busiest] = 2000
    group = np.repeat(np.arange(80), sizes)

    @mp.model
    def effects():
        a = mp.sample("a", mp.ZeroSumNormal(mp.sample("tau", mp.HalfNormal(1))), shape=80)
        mp.observe("y", mp.Normal((1 + a)[group], 1), np.sin(np.arange(len(group))))

    target, rng = effects().target(), np.random.default_rng(0)
    transport, z = target.transport(), rng.uniform(-0.5, 0.5, target.dim)
    parameters = transport.fit(z[None], rng)
    check_change_of_variables(target, transport, parameters, z)
    hessian = differences(lambda rows: transport.bind(parameters).batch(rows)[:, 1:], z)
    # A map that ignored the busiest group would leave a curvature of hundreds.
    assert np.linalg.eigvalsh(-hessian[1:, 1:]).max() < 10


def test_a_soft_sum_to_zero_does_not_fill_the_factor():
    def cost(is_constrained):
        @mp.model
        def field():
            x, (first, second) = mp.sample("x", mp.Flat(), shape=400), grid_edges(20)
            mp.factor("links", -0.5 * (x[first] - x[second]) ** 2, prior=True)
            mp.factor("sum", -50 * (x.sum() if is_constrained else x[0]) ** 2, prior=True)
            mp.observe("y", mp.Normal(mp.sample("s", mp.HalfNormal(1)) * x, 1), np.ones(400))

        return field().target().transport().cost()

    assert cost(True) < 1.3 * cost(False)


def test_a_dense_precision_of_thousands_is_given_up():
    design = np.random.default_rng(0).normal(size=(12, 3000))

    @mp.model
    def wide():
        beta = mp.sample("beta", mp.Normal(0, mp.sample("tau", mp.HalfNormal(1))), shape=3000)
        mp.observe("y", mp.Bernoulli(logits=design @ beta), np.arange(12) % 2)

    target = wide().target()
    assert target.transport().cost() == np.inf
    assert target.transport().rougher().cost() < 5 * target.cost


@pytest.mark.parametrize("is_sampled", [False, True])
def test_a_pattern_that_must_fill_in_is_given_up_early(is_sampled, monkeypatch):
    first, second = np.random.default_rng(0).integers(300, size=(2, 9000))

    @mp.model
    def pairs():
        skill = mp.sample("skill", mp.Normal(0, mp.sample("tau", mp.HalfNormal(1))), shape=300)
        mp.observe("y", mp.Bernoulli(logits=skill[first] - skill[second]), first % 2)

    monkeypatch.setattr(pattern, "_MOST_MULTIPLICATIONS", 20_000)
    if is_sampled:
        monkeypatch.setattr(precision, "_MANY_MULTIPLICATIONS", 0)
        monkeypatch.setattr(precision, "Elimination", None)
    eliminated, eliminate = [], pattern._eliminate
    monkeypatch.setattr(pattern, "_eliminate", lambda *x: eliminated.append(x) or eliminate(*x))
    assert pairs().target().transport().cost() == np.inf
    assert len(eliminated) < 3


@pytest.mark.parametrize("scales_effects", [False, True])
def test_the_scales_of_a_robust_likelihood_make_no_hierarchy(scales_effects):
    design = np.random.default_rng(0).normal(size=(50, 5))

    @mp.model
    def robust():
        freedom, noise, size = mp.sample("scales", mp.Gamma(2, 1), shape=3)
        mean = design @ mp.sample("beta", mp.Normal(), shape=5) * (size if scales_effects else 1)
        mp.observe("y", mp.StudentT(freedom, mean, noise), design.sum(axis=1))

    assert robust().target().transport().hierarchical == scales_effects
