"""Arguments as people give them, and the errors that wrong ones get."""

import inspect

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import minippl as mp
from minippl.distributions.from_scipy import as_distribution


class Bare(mp.Distribution):
    def logp(self, x):
        return -np.abs(x - 3) - np.log(2)


def latent(dist):
    return mp.model(lambda: mp.sample("x", dist))()


SERIES = pd.Series([1.0, 2.0, 3.0], index=list("abc"))
REFUSED = [
    (lambda: mp.Normal(0, [1, -2]), "Normal's scale must be positive.* -2 at position 1"),
    (lambda: mp.Normal(np.nan), "loc must be a finite real number, but is nan"),
    (lambda: mp.Normal("0"), "loc must be real numbers"),
    (lambda: mp.Normal(mu=0), r"takes \(loc, scale\), not 'mu'. Did you mean loc="),
    (lambda: mp.Normal(0, 1, shape=3), "Give the shape to mp.sample"),
    (lambda: mp.Normal(0, 1, 2), "given 3 arguments"),
    (lambda: mp.Normal(np.zeros(3), np.ones(2)), r"loc has \(3,\), scale has \(2,\)"),
    (lambda: mp.Normal(np.zeros(3)).log_prob([1, 2]), r"shape \(2,\) does not broadcast"),
    (lambda: mp.Normal(np.zeros(3)).with_shape((3, 1)), r"\(3,\).*\(3, 1\)"),
    (lambda: mp.Normal(SERIES).log_prob(SERIES[::-1]), "different indexes"),
    (lambda: mp.Truncated(mp.Normal(SERIES), SERIES[::-1]).cdf(4), "paired by position"),
    (lambda: mp.Gamma(2, scale=3), r"takes \(concentration, rate\), not 'scale'"),
    (lambda: mp.StudentT(loc=1), "df is missing"),
    (lambda: mp.Bernoulli(), "exactly one of probs= or logits="),
    (lambda: mp.Bernoulli(0.5, 0.0), "exactly one of"),
    (lambda: mp.Bernoulli(1.5), r"probs must be in the interval \[0, 1\], but is 1.5"),
    (lambda: mp.Binomial(2.5, 0.5), "total_count must be a whole number"),
    (lambda: mp.Uniform(3, 1), "high - low must be positive.* -2"),
    (lambda: mp.Uniform(0, np.inf), "high must be a finite"),
    (lambda: mp.Categorical([0.5, 0.6]), "simplex"),
    (lambda: mp.Dirichlet(1.0), r"has the shape \(\)"),
    (lambda: mp.Dirichlet([1, 1]).log_prob([0.2, 0.3, 0.5]), r"\(2,\) in its last axes"),
    (lambda: mp.Dirichlet([1, 1]).cdf([0.5, 0.5]), "no distribution function"),
    (lambda: mp.OrderedLogistic(0, [1, 0]), "cutpoints must be an increasing"),
    (lambda: mp.MultivariateNormal(0, [[1, 2], [2, 1]]), "positive definite"),
    (lambda: mp.MultivariateNormal(0, [[1, 0], [0.5, 1]]), "symmetric"),
    (lambda: mp.MultivariateNormal(0, scale_tril=[[1, 0.5], [0, 1]]), "lower triangular"),
    (lambda: mp.MultivariateNormal(np.zeros(3), np.eye(2)), "3 elements.*2 × 2"),
    (lambda: mp.Wishart(1.5, np.eye(3)), r"concentration - \(dimension - 1\)"),
    (lambda: mp.LKJ(2.5), "dimension must be a whole number"),
    (lambda: mp.CAR(0, 0.5, 1, np.eye(2)), "zeros on its diagonal"),
    (lambda: mp.Truncated(mp.Normal, low=0), "takes a distribution"),
    (lambda: mp.Truncated(mp.Exponential(), high=-1), "within the support"),
    (lambda: mp.Truncated(mp.Poisson(2), 1.2, 1.8), "within the support"),
    (lambda: mp.Truncated(mp.Poisson(0), low=1), "probability between"),
    (lambda: mp.Truncated(mp.Dirichlet([1, 1]), low=0), "one number"),
    (lambda: mp.Truncated(Bare(), low=0), "define log_cdf"),
    (lambda: mp.Censored(mp.Poisson(2), high=2.5), "high must be a whole number"),
    (lambda: mp.Mixture([0.5, 0.5], [mp.Normal()]), "1 components"),
    (lambda: mp.Mixture([1, 1], [mp.Normal(), mp.Normal()]), "simplex"),
    (lambda: mp.Mixture([0.5, 0.5], [mp.Normal(), mp.Dirichlet([1, 1])]), "differ in shape"),
    (lambda: mp.Transformed(mp.Normal(), np.log), "least input must be non-negative"),
    (lambda: mp.Transformed(mp.Normal(), np.square), "least input"),
    (lambda: mp.Transformed(mp.Normal(), lambda x: x + np.exp(x)), "cannot invert"),
    (lambda: mp.Transformed(mp.Dirichlet([1, 1]), np.log), "mp.deterministic"),
    (lambda: latent(mp.Ordered(mp.Normal())), "'x'.*Give the shape"),
    (lambda: Bare().sample(), "define draw"),
    (lambda: latent(mp.Censored(mp.Normal(), low=0)).fit("nuts"), "'x'.*jumps"),
    (lambda: latent(mp.Mixture([0.5, 0.5], [mp.Poisson(1), mp.Normal()])), "'x'.*Categorical"),
    (lambda: mp.model(lambda: mp.Normal().sample())(), "write mp.sample"),
]


@pytest.mark.parametrize(("call", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_a_wrong_argument_is_named(call, message):
    with pytest.raises(mp.ModelError, match=message):
        call()


def test_sample_takes_its_arguments_in_the_usual_ways():
    dist = mp.Normal([0, 1], 1)
    expected = dist.sample(3, seed=1)
    assert expected.shape == (3, 2)
    for x in (
        dist.sample((3,), 1),
        dist.sample(np.random.default_rng(1), 3),
        dist.sample(size=3, rng=np.random.default_rng(1)),
    ):
        np.testing.assert_array_equal(x, expected)
    assert mp.Poisson(2).sample(3, seed=1).dtype == np.int64
    assert np.all(np.diff(mp.Ordered(mp.Normal()).sample((50, 3), seed=1)) > 0)
    assert isinstance(mp.Normal().sample(), float)


def test_a_distribution_keeps_its_own_copy_and_shows_itself():
    scale = np.array([1.0, 2.0])
    dist = mp.Truncated(mp.Normal(0, scale), low=0)
    scale[0] = -1
    assert repr(dist) == "Truncated(Normal(loc=0, scale=[1., 2.]), low=0, high=inf)"
    assert str(inspect.signature(mp.StudentT)) == "(df, loc=0.0, scale=1.0)"


@pytest.mark.parametrize(
    ("dist", "x"),
    [
        (mp.Bernoulli(0.0), 0),
        (mp.Bernoulli(logits=np.inf), 1),
        (mp.Binomial(5, 1.0), 5),
        (mp.Binomial(0, 0.3), 0),
        (mp.Poisson(0), 0),
        (mp.NegativeBinomial2(0, 2), 0),
        (mp.Geometric(1.0), 0),
        (mp.Categorical(logits=[-np.inf, 0]), 1),
        (mp.Multinomial(3, [0, 1]), [0, 3]),
        (mp.Gamma(1, 1), 0),
        (mp.Beta(1, 1), 1),
        (mp.Dirichlet([1, 1]), [0, 1]),
    ],
    ids=repr,
)
def test_the_edges_of_parameters_and_supports_are_exact(dist, x):
    assert dist.log_prob(x) == pytest.approx(0, abs=1e-14)
    if dist.discrete:
        assert np.all(dist.sample(5, seed=1) == x)


def test_a_family_with_only_a_density_has_an_evidence():
    evidence = latent(Bare()).evidence(seed=1, progress=False)
    assert abs(evidence.log_z) < 4 * evidence.log_z_err < 0.2


def test_scipys_distributions_with_a_class_of_their_own_are_converted():
    ours = as_distribution(stats.dirichlet([1, 2, 3]))
    assert ours.log_prob([0.2, 0.3, 0.5]) == pytest.approx(np.log(60 * 0.3 * 0.5**2))
    if not hasattr(stats, "Normal"):
        pytest.skip("this SciPy has no stats.Normal")
    for theirs in stats.Normal(), stats.Normal(mu=1, sigma=2), stats.Uniform(a=0, b=4):
        assert as_distribution(theirs).log_prob(0.5) == pytest.approx(theirs.logpdf(0.5))
