"""Each family in a compiled model: values, gradients, and its evidence as a prior."""

import numpy as np
import pytest
from distribution_cases import each_case
from oracles import finite_differences
from scipy import stats
from scipy.stats import qmc

import minippl as mp


def split(flat, like):
    """A vector as arrays with the shapes of `like`."""
    ends = np.cumsum([np.size(x) for x in like])
    return [flat[end - np.size(x) : end].reshape(np.shape(x)) for x, end in zip(like, ends)]


def assert_compiles(function, arguments):
    """The native value of `function` is NumPy's, and its gradient matches differences."""

    def flat_function(flat):
        return function(*split(flat, arguments))

    @mp.model
    def wrapped():
        mp.factor("value", flat_function(mp.sample("flat", mp.Flat(), shape=point.size)))

    point = np.concatenate([np.ravel(x) for x in arguments]).astype(float)
    native = wrapped().target().logp_and_grad
    value, gradient = native(point)
    assert value == pytest.approx(flat_function(point), rel=1e-10, abs=1e-11)
    slopes = finite_differences(lambda x: native(x)[0], point, 1e-5)
    np.testing.assert_allclose(gradient, slopes, rtol=2e-6, atol=2e-7)


@each_case(lambda case: case.args)
def test_gradients_in_every_parameter(case):
    dist = case.dist
    x = dist.sample(4, seed=1)
    weights = np.random.default_rng(2).uniform(0.5, 1.5, (4, 4))
    levels = np.linspace(0.04, 0.97, 4)
    smooth = not (dist.support.discrete or dist.support.mixed or dist.event_shape)

    def everything(shift, *args):
        own, at = case.make(*args), x + shift if smooth else x
        terms = [own.log_prob(at)]
        if dist.has_cdf:
            terms += [own.log_cdf(at), own.log_sf(at if smooth else at - 0.5)]
        if dist.has_cdf and smooth:
            terms += [np.arcsinh(own.icdf(levels + shift / 10))]
        return sum(np.sum(weight * term) for weight, term in zip(weights, terms))

    assert_compiles(everything, [0.0, *case.args])


@each_case()
def test_a_prior_has_unit_mass_on_the_cube_and_in_free_coordinates(case):
    """Both of the functions that engines integrate give log Z = 0."""
    dist = case.dist

    @mp.model
    def prior():
        mp.sample("x", dist)

    target, count = prior().target(), 4096
    if target.cube_dim:  # a small finite support is summed out
        points = qmc.Sobol(target.cube_dim, seed=3).random(count)
        log_weights = target.bind("log_likelihood").batch(points)[:, 0]
        assert_mean_is_one(np.exp(log_weights))
        made = target.prior_transform(points[:50])["x"]
        assert np.all(np.isfinite(dist.log_prob(made)) | (log_weights[:50] == -np.inf))
    if not target.dim:
        assert target.logp(np.empty(0)) == pytest.approx(0, abs=1e-12)
        return
    # Importance sampling from a wide t around some draws.
    z = np.array([dist.support.unconstrain(1.0 * x).ravel() for x in dist.sample(200, seed=4)])
    law = stats.t(4, z.mean(axis=0), z.std(axis=0) + 0.1)
    z = law.ppf(qmc.Sobol(target.dim, seed=5).random(count))
    log_weights = target.bind("logp").batch(z)[:, 0] - law.logpdf(z).sum(axis=1)
    assert_mean_is_one(np.exp(log_weights))


def assert_mean_is_one(weights):
    """Evenly spread points do no worse than random ones, whose error this is."""
    error = weights.std() / np.sqrt(weights.size)
    assert error < 0.06, "too noisy to judge"
    assert abs(weights.mean() - 1) <= 3 * error + 1e-12
