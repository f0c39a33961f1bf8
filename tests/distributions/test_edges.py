"""Data, limits and parameters at the very edge of what is allowed."""

import numpy as np
import pytest
from distribution_cases import each_case
from oracles import finite_differences
from scipy import stats

import minippl as mp

INF = np.inf
#: An exposure of 0 beside an ordinary one.
EXPOSURE = np.array([0.0, 1.0])


def assert_smooth(make, data, expected, at=0.3):
    """`make(latent)` gives the data these log densities, compiled too, with the right slope."""
    np.testing.assert_allclose(make(np.array(at)).log_prob(data), expected, atol=1e-10)
    target = mp.model(lambda: mp.observe("y", make(mp.sample("t", mp.Flat())), data))().target()
    value, slope = target.logp_and_grad([at])
    assert value == pytest.approx(np.sum(expected), abs=1e-10)
    differences = finite_differences(
        lambda t: make(t[0]).log_prob(data).sum(), np.array([at]), 1e-5
    )
    np.testing.assert_allclose(slope, differences, rtol=1e-5, atol=1e-7)


def starts_at_zero(case):
    support = case.dist.support
    plain = case.dist.has_cdf and not (support.event_dim or support.mixed)
    # Moving a concentration from 1 changes the support; a mirror image has no whole numbers.
    steady = case.name not in ("Beta-1", "Transformed-mirror")
    return plain and steady and case.args and support.bounds()[0] == 0


@each_case(starts_at_zero)
def test_an_observation_censored_at_zero_says_nothing(case):
    middle = float(case.dist.icdf(0.7))

    def make(t):
        moved = [np.asarray(arg) * (1 + t) for arg in case.args]
        return mp.Censored(case.make(*moved), high=[0, INF])

    assert_smooth(make, [0, middle], [0, case.log_density([middle])[0]], at=0.0)


@each_case(lambda case: starts_at_zero(case) and not case.dist.discrete)
def test_an_open_end_stays_open_where_truncation_does_not_cut_it(case):
    middle = case.dist.icdf(0.5)
    found = mp.Truncated(case.dist, low=[0, middle]).log_prob([0, middle])
    np.testing.assert_allclose(found, case.dist.log_prob([0, middle]) + np.log([1, 2]))


GAPPED = mp.Mixture([0.25, 0.75], [mp.Uniform(0, 1), mp.Uniform(2, 3)])
NB2 = stats.nbinom(2, 2 / 2.3)
# fmt: off
EDGES = {
    "before a latent threshold": (
        lambda t: mp.Censored(mp.Pareto(t, 2), high=[0.1, 1, INF]), [0.1, 1, 1],
        np.log([1, 0.09, 0.18])),
    "past a latent end": (
        lambda t: mp.Censored(mp.Uniform(0, t), low=[0.5, 0.15]), [0.5, 0.15], np.log([1, 0.5])),
    "at the top of a proportion": (
        lambda t: mp.Censored(mp.Beta(t, 1), low=[1, 0.5]), [1, 0.5], [0, 0.3 * np.log(0.5)]),
    "past the last count": (
        lambda t: mp.Censored(mp.Binomial(2, t), low=[3, 1]), [3, 1], np.log([1, 0.91])),
    "in a gap": (lambda t: mp.Censored(GAPPED, high=1.5), [1.5], np.log([0.75])),
    "Poisson rate": (lambda t: mp.Poisson(t * EXPOSURE), [0, 0], [0, -0.3]),
    "censored Poisson rate": (
        lambda t: mp.Censored(mp.Poisson(t * EXPOSURE), low=1), [1, 1], [0, np.log(1.3) - 0.3]),
    "truncated Poisson rate": (
        lambda t: mp.Truncated(mp.Poisson(t * EXPOSURE), high=1), [0, 0], [0, -np.log(1.3)]),
    "inflated Poisson rate": (
        lambda t: mp.ZeroInflatedPoisson(0.5, t * EXPOSURE), [0, 1], [0, np.log(0.15) - 0.3]),
    "truncated binomial chance": (
        lambda t: mp.Truncated(mp.Binomial(3, t * EXPOSURE), 0, 1), [0, 0], np.log([1, 7 / 16])),
    "truncated negative binomial mean": (
        lambda t: mp.Truncated(mp.NegativeBinomial2(t * EXPOSURE, t + 1.7), 0, 1), [0, 0],
        [0, NB2.logpmf(0) - NB2.logcdf(1)]),
    "negative binomial mean": (
        lambda t: mp.NegativeBinomial2(t * EXPOSURE, 2), [0, 1], [0, NB2.logpmf(1)]),
    "dispersion at a mean of 0": (
        lambda t: mp.NegativeBinomial2(0.3 * EXPOSURE, t + 1.7), [0, 1], [0, NB2.logpmf(1)]),
    "censored negative binomial mean": (
        lambda t: mp.Censored(mp.NegativeBinomial2(t * EXPOSURE, t + 1.7), low=1), [1, 1],
        [0, NB2.logcdf(1)]),
    "negative binomial chance": (
        lambda t: mp.NegativeBinomial(1, t * EXPOSURE), [0, 0], np.log([1, 0.7])),
    "Bernoulli chance": (lambda t: mp.Bernoulli(1 - t * EXPOSURE), [1, 1], np.log([1, 0.7])),
    "binomial chance of 0": (lambda t: mp.Binomial(2, t * EXPOSURE), [0, 0], np.log([1, 0.49])),
    "binomial chance of 1": (lambda t: mp.Binomial(2, 1 - t * EXPOSURE), [2, 2], np.log([1, 0.49])),
    "censored binomial chance": (
        lambda t: mp.Censored(mp.Binomial(2, t * EXPOSURE), low=1), [1, 1], np.log([1, 0.91])),
    "no trials": (lambda t: mp.Binomial([0, 1], t), [0, 1], np.log([1, 0.3])),
    "no beta trials": (lambda t: mp.BetaBinomial(t, 1 - t, [0, 1]), [0, 1], np.log([1, 0.3])),
    "geometric chance": (lambda t: mp.Geometric(1 - t * EXPOSURE), [0, 0], np.log([1, 0.7])),
    "empty category": (
        lambda t: mp.Categorical(np.stack([t, 0 * t, 1 - t])), [0, 2], np.log([0.3, 0.7])),
    "empty cell": (
        lambda t: mp.Multinomial(2, np.stack([t, 0 * t, 1 - t])), [1, 0, 1], np.log(0.42)),
    "gate of 0": (
        lambda t: mp.ZeroInflatedPoisson(t * EXPOSURE, 1), [0, 1], [-1, np.log(0.7) - 1]),
    "gate of 1": (
        lambda t: mp.HurdleGamma(1, t, gate=1 - t * EXPOSURE), [0, 1], [0, np.log(0.09) - 0.3]),
    "weight of 0": (
        lambda t: mp.Mixture([t * EXPOSURE, 1 - t * EXPOSURE], [mp.Uniform(0, t), mp.Uniform()]),
        [0.1, 0.1], np.log([1, 1.7])),
    "some concentrations of 1": (
        lambda t: mp.Gamma([1, 2], t), [0, 1], [np.log(0.3), np.log(0.09) - 0.3]),
    "entry at time 0": (
        lambda t: mp.Censored(mp.Truncated(mp.Weibull(1, t), low=[0, 0, 1]), high=[0, 1, 1]),
        [0, 1, 1], [0, -1, 0]),
    "a scaled limit of 0": (
        lambda t: mp.Truncated(mp.LogNormal(np.log(t)), low=t * EXPOSURE), [0.3 * np.e] * 2,
        stats.lognorm(1, scale=0.3).logpdf(0.3 * np.e) + np.log([1, 2])),
}
# fmt: on


@pytest.mark.parametrize("name", EDGES)
def test_values_and_slopes_at_an_edge(name):
    assert_smooth(*EDGES[name])


def test_a_censored_value_may_lie_wholly_outside_the_support():
    dist = mp.Censored(mp.Pareto(2, 1), high=[1, 4])
    assert dist.sample(50, seed=1)[:, 0].tolist() == [1] * 50
    assert dist.cdf([[0.9, 3], [1, 4]]) == pytest.approx(np.array([[0, 1 / 3], [1, 1]]))
    assert dist.log_prob([[0.5, 1], [2, INF]]).tolist() == [[-INF] * 2] * 2


def test_a_negative_censoring_time_is_refused():
    with pytest.raises(mp.ModelError, match=r"high must be non-negative.*-999 at position 1"):
        mp.Censored(mp.Weibull(2, 1.5), high=[1, -999])
