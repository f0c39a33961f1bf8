"""Each family on plain arrays: densities, distribution functions, draws and shapes."""

import re
from pathlib import Path

import numpy as np
import pytest
from distribution_cases import CASES, each_case
from scipy import stats
from scipy.stats import qmc

import minippl as mp
from minippl import distributions
from minippl.graph import Traced
from minippl.graph.interpreter import evaluate
from minippl.graph.node import placeholder

#: Small enough that some hundreds of honest tests all pass.
ALPHA = 1e-5
LEVELS = np.array([0.003, 0.11, 0.37, 0.52, 0.83, 0.996])


def has_cdf(case):
    return case.dist.has_cdf


def is_continuous(case):
    return not (case.dist.support.discrete or case.dist.support.mixed)


def test_the_table_has_every_family():
    exported = {name for name in distributions.__all__ if name[0].isupper()}
    tested = {case.dist.family for case in CASES}
    assert exported - tested == {"Distribution", "Flat", "Delta"}
    assert len(exported & tested) >= 60
    assert all(getattr(mp, name) is getattr(distributions, name) for name in distributions.__all__)


@each_case()
def test_log_prob_matches_the_reference(case):
    x = case.dist.sample(30, seed=1)
    assert x.shape == (30, *case.dist.shape)
    np.testing.assert_allclose(case.dist.log_prob(x), case.log_density(x), rtol=1e-10, atol=1e-11)


@each_case(lambda case: case.dist.support.period is None)
def test_log_prob_is_minus_infinity_outside_the_support(case):
    dist, (low, high) = case.dist, case.dist.support.bounds()
    for value in [low - 1, high + 1, *([low + 0.5] if dist.discrete else [])]:
        assert dist.log_prob(np.broadcast_to(value, dist.shape)) == -np.inf
    assert np.isnan(dist.log_prob(np.full(dist.shape, np.nan)))


@each_case(lambda case: has_cdf(case) and hasattr(case.reference, "cdf"))
def test_distribution_functions_match_the_reference(case):
    dist, x = case.dist, case.dist.sample(30, seed=2)
    exact = case.reference.cdf(x)
    np.testing.assert_allclose(dist.cdf(x), exact, rtol=1e-9, atol=1e-13)
    np.testing.assert_allclose(np.exp(dist.log_cdf(x)), exact, rtol=1e-9, atol=1e-13)
    np.testing.assert_allclose(np.exp(dist.log_sf(x)), 1 - exact, rtol=1e-9, atol=1e-12)
    np.testing.assert_array_equal(dist.cdf([-np.inf, np.inf]), [0, 1])
    np.testing.assert_array_equal(dist.log_sf([-np.inf, np.inf]), [0, -np.inf])


@each_case(has_cdf)
def test_icdf_inverts_the_cdf(case):
    dist = case.dist
    x = dist.icdf(LEVELS)
    if is_continuous(case):
        np.testing.assert_allclose(dist.cdf(x), LEVELS, rtol=1e-10)
    else:
        assert np.all(dist.cdf(x) >= LEVELS - 1e-12) and np.all(dist.cdf(x - 1e-6) < LEVELS)
    if dist.discrete:
        np.testing.assert_array_equal(dist.icdf(dist.cdf(x)), x)
    np.testing.assert_array_equal(dist.icdf([0, 1, 1.5]), [*dist.support.bounds(), np.nan])


def uniformity(dist, x, rng):
    """The p-value of the draws' cdf, with each jump filled in at random."""
    above = dist.cdf(x)
    jumps = dist.support.discrete or dist.support.mixed
    below = dist.cdf(x - 1e-9) if jumps else above
    return stats.kstest(below + rng.random(x.shape) * (above - below), "uniform").pvalue


@each_case(has_cdf)
def test_draws_fit_the_cdf(case):
    rng = np.random.default_rng(3)
    assert uniformity(case.dist, case.dist.sample(10_000, rng), rng) > ALPHA


def test_the_fit_test_catches_a_shift_of_a_tenth():
    rng = np.random.default_rng(3)
    assert uniformity(mp.Poisson(4.5), mp.Poisson(4.7).sample(10_000, rng), rng) < ALPHA


def from_sobol(dist, count):
    """Values and their weights, from evenly spread points of the unit cube."""
    shape = dist.unit_shape(dist.shape)
    points = qmc.Sobol(int(np.prod(shape)), seed=4).random(count)
    with np.errstate(all="ignore"):
        x, log_weight = dist.from_unit(points.reshape(count, *shape), (count, *dist.shape))
    if log_weight == 0:
        return x, np.ones(count)
    target = mp.model(lambda: mp.sample("x", dist))().target()
    weights = np.exp(target.bind("log_likelihood").batch(points)[:, 0])
    return target.prior_transform(points)["x"], weights


@each_case(lambda case: not case.dist.has_cdf)
def test_draws_and_the_prior_transform_agree(case):
    """Two separate algorithms, compared in each element and in the log density."""
    dist, count = case.dist, 2048
    x, weights = from_sobol(dist, count)
    draws = dist.sample(8 * count, seed=5)

    def features(values):
        return np.column_stack([values.reshape(len(values), -1), dist.log_prob(values)])

    for ours, theirs in zip(features(x).T, features(draws).T):
        for cut in np.quantile(theirs, [0.15, 0.5, 0.85]) + 1e-9:
            hits, goal = weights * (ours <= cut), np.mean(theirs <= cut)
            error = np.sqrt(hits.var() / count + goal * (1 - goal) / theirs.size)
            assert abs(hits.mean() - goal) <= stats.norm.isf(ALPHA / 20) * error + 1e-12


@each_case(lambda case: case.args)
def test_parameters_broadcast_and_can_be_rebuilt_from_draws(case):
    """Traced parameters are replaced by 5 sets of numbers, for a variable with 2 copies."""
    inputs = {placeholder(np.shape(arg)): np.asarray(arg, dtype=float) for arg in case.args}
    single = case.dist
    traced = case.make(*map(Traced, inputs)).with_shape((2, *single.shape))

    def values_of(value):
        return np.stack([evaluate([value.node], inputs)[0]] * 5)

    many = traced.rebuilt(values_of, batch_ndim=1, leading=1)
    x = many.draw(np.random.default_rng(6), (5, 2, *single.shape))
    assert x.shape == many.shape == (5, 2, *single.shape)
    np.testing.assert_allclose(many.log_prob(x), single.log_prob(x), rtol=1e-11, atol=1e-12)
    if is_continuous(case):
        assert len(np.unique(x.reshape(10, -1), axis=0)) == 10
    if single.has_cdf:
        np.testing.assert_allclose(many.cdf(x), single.cdf(x), rtol=1e-11)


@each_case()
def test_the_map_onto_the_support_has_its_inverse_and_its_jacobian(case):
    support, shape = case.dist.support, (2, *case.dist.shape)
    z = np.random.default_rng(7).normal(size=support.free_shape(shape))
    x, log_jacobian = support.constrain(z, shape)
    assert x.shape == shape and np.shape(log_jacobian) == () and np.all(support.contains(x))
    np.testing.assert_allclose(support.constrain(support.unconstrain(x), shape)[0], x, atol=1e-12)
    if not is_continuous(case) or support.period is not None:
        return  # their Jacobian terms are normalising densities, which the evidence tests cover
    steps = 1e-6 * np.eye(z.size).reshape(z.size, *z.shape)
    slopes = [
        (support.constrain(z + h, shape)[0] - support.constrain(z - h, shape)[0]) for h in steps
    ]
    slopes = np.array(slopes) / 2e-6
    if spare := np.broadcast_to(support.spare(shape), z.shape).sum():
        # It drops the spare directions and keeps all other lengths, so its term is their density.
        stretches = np.linalg.svd(slopes.reshape(z.size, -1), compute_uv=False)
        np.testing.assert_allclose(stretches, np.arange(z.size) < z.size - spare, atol=1e-6)
        return
    np.testing.assert_allclose(support.unconstrain(x), z, atol=1e-10)
    if support.event_dim == 2 and shape[-1] == shape[-2]:
        slopes = np.tril(slopes)  # a density counts each distinct element once
    elif "simplex" in support.describe():
        slopes = slopes[..., :-1]
    if case.dist.family == "LKJCholesky":
        slopes = np.tril(slopes, -1)
    slopes = slopes.reshape(z.size, -1)
    assert log_jacobian == pytest.approx(np.linalg.slogdet(slopes @ slopes.T)[1] / 2, abs=1e-6)


def test_the_manual_lists_every_family():
    manual = (Path(__file__).parents[2] / "docs" / "distributions.md").read_text(encoding="utf-8")
    assert set(distributions.__all__) <= set(re.findall(r"\w+", manual))


@each_case(lambda case: case.dist.standardised() is not None)
def test_a_standard_form_gives_the_same_density(case):
    base, loc, scale, log = case.dist.standardised()
    x = case.dist.sample(5, seed=1)
    z = ((np.log(x) if log else x) - loc) / scale
    expected = base.log_prob(z) - np.log(scale * x if log else scale)
    np.testing.assert_allclose(case.log_density(x), expected, rtol=1e-9)


def test_only_a_family_that_says_so_has_a_standard_form():
    class Logistic(mp.Distribution):
        params = {"loc": mp.constraints.real, "scale": mp.constraints.positive}

    class Tilted(mp.Normal):
        def logp(self, x):
            return super().logp(x - self.scale**2)

    assert Logistic(0, 1).standardised() is None
    assert Tilted(0, 1).standardised() is None
    assert repr(mp.StudentT(4, [1, 2], 3).standardised().base) == repr(mp.StudentT(4, 0, 1))
