"""What the table of families cannot express: latent bounds, limits by row, and odd supports."""

import numpy as np
import pytest
from oracles import finite_differences
from scipy import integrate, stats
from scipy.stats import qmc

import minippl as mp
from minippl.distributions import constraints


def prior_of(dist, shape=None):
    return mp.model(lambda: mp.sample("x", dist, shape=shape))()


@pytest.mark.parametrize(
    "base",
    [
        constraints.real,
        constraints.Interval(1),
        constraints.Interval(None, 1),
        constraints.Interval(-1, 2),
        constraints.Interval([0, -np.inf, 1], [np.inf, 3, np.inf]),
    ],
    ids=repr,
)
def test_increasing_vectors_between_any_bounds(base):
    support, z = constraints.Increasing(base), np.array([0.3, -1.2, 0.7])
    x, log_jacobian = support.constrain(z, (3,))
    assert support.contains(x)
    np.testing.assert_allclose(support.unconstrain(x), z)
    slopes = [(support.constrain(z + h, (3,))[0] - x) / 1e-7 for h in 1e-7 * np.eye(3)]
    assert log_jacobian == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-5)


def test_bounds_may_be_infinite_for_some_elements():
    low, high = np.array([0, -np.inf, -np.inf, 1]), np.array([np.inf, 2, np.inf, 3])
    dist = mp.Truncated(mp.Normal(0.5, 2), low, high)
    exact = stats.truncnorm((low - 0.5) / 2, (high - 0.5) / 2, 0.5, 2)
    target, u = prior_of(dist).target(), np.array([0.2, 0.4, 0.6, 0.9])
    np.testing.assert_allclose(target.prior_transform(u)["x"], exact.ppf(u))
    x = target.constrain(u)["x"]
    np.testing.assert_allclose(dist.log_prob(x), exact.logpdf(x))
    np.testing.assert_allclose(target.unconstrain({"x": x}), u)


def test_a_bound_may_be_latent():
    @mp.model
    def nested():
        top = mp.sample("top", mp.Uniform(0, 2))
        mp.sample("x", mp.Truncated(mp.Exponential(1), high=top))

    target = nested().target()
    point = target.prior_transform([0.25, 0.5])
    assert point["x"] == pytest.approx(stats.truncexpon(0.5).ppf(0.5))
    grid = np.linspace(-25, 25, 101)
    values = target.bind("logp").batch(np.stack(np.meshgrid(grid, grid), -1).reshape(-1, 2))
    assert np.exp(values).sum() * 0.5**2 == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize(
    ("make", "exact"),
    [
        (
            lambda s: mp.Truncated(mp.Normal(0, s), -1, [s, np.inf]),
            stats.truncnorm(-1 / 2, [1, np.inf], scale=2),
        ),
        (
            lambda s: mp.Truncated(mp.Transformed(mp.Exponential(), lambda x: s * x), low=[1, 3]),
            stats.expon([1, 3], 2),
        ),
    ],
)
def test_a_latent_bound_may_be_infinite(make, exact):
    @mp.model
    def bounded():
        mp.sample("x", make(mp.sample("s", mp.Uniform(1, 3))))

    target, z = bounded().target(), np.array([0.0, 0.3, -0.4])
    x = target.constrain(z)["x"]
    assert target.logp(z) - target.log_jacobian(z) == pytest.approx(
        exact.logpdf(x).sum() - np.log(2)
    )
    np.testing.assert_allclose(target.unconstrain({"s": 2.0, "x": x}), z, atol=1e-12)
    np.testing.assert_allclose(target.prior_transform([0.5, 0.2, 0.9])["x"], exact.ppf([0.2, 0.9]))
    np.testing.assert_allclose(
        target.logp_and_grad(z)[1], finite_differences(target.logp, z), atol=1e-7
    )


def test_an_ordered_variable_may_be_empty():
    target = prior_of(mp.Ordered(mp.LogUniform(1, 9)), shape=0).target()
    assert target.dim == 0 and target.logp(np.empty(0)) == 0


def test_differing_ordered_components_are_a_prior_factor():
    dist = mp.Ordered(mp.Normal([0.0, 1.0], 1))
    in_order = stats.norm.cdf(1 / np.sqrt(2))
    assert not dist.normalised
    assert dist.log_prob([0, 1]) == pytest.approx(2 * stats.norm.logpdf(0))
    target = prior_of(dist).target()
    weights = np.exp(target.bind("log_likelihood").batch(qmc.Sobol(2, seed=1).random(4096)))
    assert weights.mean() == pytest.approx(in_order, abs=1e-4)
    evidence = prior_of(dist).evidence(seed=1, progress=False)
    assert abs(evidence.log_z) < 4 * evidence.log_z_err < 0.2
    gap = np.diff(dist.sample(20_000, seed=2))
    assert (
        stats.kstest(gap.ravel(), stats.truncnorm(-(0.5**0.5), np.inf, 1, 2**0.5).cdf).pvalue > 1e-4
    )


def test_components_that_are_seldom_in_order_are_drawn_with_a_warning():
    with pytest.warns(mp.InferenceWarning, match="approximate"):
        x = mp.Ordered(mp.Normal([6.0, 0.0], 1)).sample(300, seed=1)
    exact = stats.truncnorm(6 / 2**0.5, np.inf, -6, 2**0.5)
    assert stats.kstest(np.diff(x).ravel(), exact.cdf).pvalue > 1e-4


@pytest.mark.parametrize("share", [0.2, 0.8])
def test_censoring_limits_may_differ_by_row(share):
    rng = np.random.default_rng(1)
    time, x, lost = rng.gamma(2, size=40), rng.normal(size=40), rng.random(40) < share

    def exact(shape, slope):
        law = stats.gamma(shape, scale=np.exp(-slope * x))
        return np.sum(np.where(lost, law.logsf(time), law.logpdf(time)))

    @mp.model
    def survival():
        shape, slope = mp.sample("theta", mp.Flat(), shape=2)
        limit = np.where(lost, time, np.inf)
        mp.observe("time", mp.Censored(mp.Gamma(shape, np.exp(slope * x)), high=limit), time)

    value, slopes = survival().target().logp_and_grad([1.7, 0.3])
    assert value == pytest.approx(exact(1.7, 0.3), rel=1e-12)
    steps = [exact(1.7 + a, 0.3 + b) - exact(1.7 - a, 0.3 - b) for a, b in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(slopes, np.divide(steps, 2e-5), rtol=1e-7)


def test_mixture_weights_may_differ_by_row():
    share, x = np.array([0.1, 0.5, 0.9]), np.array([0.0, 1.0, 2.0])
    exact = np.log(share * stats.norm.pdf(x) + (1 - share) * stats.norm.pdf(x, 2))
    table = np.column_stack([share, 1 - share])
    for weights in [share, 1 - share], table, table.tolist(), mp.Categorical(table):
        for components in [mp.Normal(0), mp.Normal(2)], mp.Normal([0, 2]):
            np.testing.assert_allclose(mp.Mixture(weights, components).log_prob(x), exact)


def test_an_angle_has_no_ends():
    dist = mp.VonMises(3.1, 40)
    assert dist.log_prob(-3.1) == pytest.approx(dist.log_prob(2 * np.pi - 3.1))
    angle = prior_of(dist).fit(seed=1, draws=500, progress=False)["x"]
    past_the_end = (angle < 0).mean(axis=1)
    assert np.all(np.abs(angle) <= np.pi) and np.all(np.abs(past_the_end - dist.cdf(0)) < 0.2)


def test_the_wrapped_cauchy_cdf_is_the_integral_of_its_density():
    dist = mp.WrappedCauchy(-2, 0.6)
    for x in -2.5, 0.0, 3.0:
        area = integrate.quad(lambda t: np.exp(dist.log_prob(t)), -np.pi, x)[0]
        assert dist.cdf(x) == pytest.approx(area)


def test_flat_has_density_one_whatever_its_bounds():
    assert mp.Flat(0, 5).log_prob([-1, 2]).tolist() == [-np.inf, 0]
    for dist in mp.Flat(0, 5), mp.Truncated(mp.Flat(), low=0), mp.Ordered(mp.Flat()):
        assert not dist.proper and np.all(dist.log_prob([1.0, 2.0]) == 0)
        with pytest.raises(mp.ModelError, match="Uniform"):
            dist.sample(2, seed=1)


def test_delta_holds_a_parameter_fixed():
    @mp.model
    def fixed():
        mp.sample("x", mp.Normal(mp.sample("centre", mp.Delta(2.5)), 1))

    target = fixed().target()
    assert target.dim == 1 and target.has("logp_and_grad")
    assert target.prior_transform([0.5]) == {"centre": 2.5, "x": 2.5}


def test_a_transform_may_hold_latent_values():
    @mp.model
    def scaled():
        a, b = mp.sample("theta", mp.Flat(), shape=2)
        mp.observe("y", mp.Transformed(mp.Normal(), lambda z: 10 ** (a + b * z)), [0.5, 30.0])

    exact = stats.lognorm(0.7 * np.log(10), scale=10**0.4).logpdf([0.5, 30.0]).sum()
    assert scaled().target().logp([0.4, -0.7]) == pytest.approx(exact)


@pytest.mark.parametrize(
    ("function", "inverse"),
    [
        (np.tanh, np.arctanh),
        (np.arcsinh, np.sinh),
        (np.expm1, np.log1p),
        (lambda x: np.log10(3 - x), lambda y: 3 - 10**y),
        (lambda x: np.sinh(x) / 2, lambda y: np.arcsinh(2 * y)),
        (mp.transforms.SigmoidTransform().inv, lambda y: 1 / (1 + np.exp(-y))),
        (mp.transforms.SoftplusTransform(), lambda y: np.log(np.expm1(y))),
        (lambda x: x**2.5, lambda y: y**0.4),
    ],
)
def test_functions_are_inverted(function, inverse):
    dist, y = mp.Transformed(mp.Beta(2, 3), function), function(np.array([0.2, 0.7]))
    slope = np.abs(inverse(y + 1e-6) - inverse(y - 1e-6)) / 2e-6
    np.testing.assert_allclose(
        dist.log_prob(y), stats.beta(2, 3).logpdf(inverse(y)) + np.log(slope)
    )
