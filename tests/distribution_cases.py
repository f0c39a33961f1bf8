"""One row for each family. Every check in tests/distributions runs on each row that it suits."""

# ruff: noqa: E501, RUF012 (the table has one row to a line; `params` is a class variable)

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special, stats

import minippl as mp


@dataclass
class Case:
    """`make(*args)` is the distribution, and each of `args` may vary continuously.

    `reference` has SciPy's `logpdf` or `logpmf`, and perhaps `cdf`. It never calls minippl.
    """

    make: Callable[..., mp.Distribution]
    args: tuple
    reference: object
    name: str = ""

    @cached_property
    def dist(self):
        return self.make(*[np.asarray(arg, dtype=float) for arg in self.args])

    def log_density(self, x):
        function = getattr(self.reference, "logpmf", None) or self.reference.logpdf
        return np.array([np.squeeze(function(value)) for value in x])


def by_hand(logpdf, cdf=None):
    return SimpleNamespace(logpdf=logpdf, **({"cdf": cdf} if cdf else {}))


def truncated(law, low=-np.inf, high=np.inf):
    below = law.cdf(low - 1 if hasattr(law, "pmf") else low)
    mass, logpdf = law.cdf(high) - below, getattr(law, "logpmf", None) or law.logpdf
    return by_hand(lambda x: logpdf(x) - np.log(mass), lambda x: (law.cdf(x) - below) / mass)


def censored(law, low, high):
    logpdf, step = getattr(law, "logpmf", None) or law.logpdf, int(hasattr(law, "pmf"))
    return by_hand(
        lambda x: law.logcdf(x) if x == low else law.logsf(x - step) if x == high else logpdf(x),
        lambda x: np.where(x >= high, 1.0, law.cdf(x)),
    )


def mixed(weights, laws):
    densities = [getattr(law, "pmf", None) or law.pdf for law in laws]
    return by_hand(
        lambda x: np.log(sum(w * density(x) for w, density in zip(weights, densities))),
        lambda x: sum(w * law.cdf(x) for w, law in zip(weights, laws)),
    )


def inflated(gate, law):
    logpdf = getattr(law, "logpmf", None) or law.logpdf
    at_zero = law.pmf(0) if hasattr(law, "pmf") else 0.0
    return by_hand(
        lambda x: np.log(gate + (1 - gate) * at_zero) if x == 0 else np.log1p(-gate) + logpdf(x),
        lambda x: gate + (1 - gate) * law.cdf(x),
    )


def table(probs):
    return stats.rv_discrete(values=(np.arange(len(probs)), probs))


def ordinal(noise, predictor, cutpoints):
    return table(np.diff([0, *noise.cdf(np.subtract(cutpoints, predictor)), 1]))


def wound(law):
    """A circular law whose cdf counts whole turns, seen from -π to π."""
    return by_hand(law.logpdf, lambda x: law.cdf(x) - law.cdf(-np.pi))


def sorted_counts(law):
    def logpmf(x):
        ties = np.unique(x, return_counts=True)[1]
        return law.logpmf(x).sum() + special.gammaln(x.size + 1) - special.gammaln(ties + 1).sum()

    return by_hand(logpmf)


def lkj_3(concentration):
    """The partial correlations are betas; the last step of the vine has the Jacobian."""

    def on_both_sides(r, a):
        return stats.beta(a, a, -1, 2).logpdf(r)

    def logpdf(m):
        room = np.sqrt((1 - m[1, 0] ** 2) * (1 - m[2, 0] ** 2))
        last = on_both_sides((m[2, 1] - m[1, 0] * m[2, 0]) / room, concentration) - np.log(room)
        return on_both_sides(m[1:, 0], concentration + 0.5).sum() + last

    return by_hand(logpdf)


def of_factor(law, powers, constant=0.0):
    return by_hand(lambda f: law.logpdf(f @ f.T) + np.log(np.diag(f)) @ powers + constant)


def softmax(scores):
    return mp.softmax(scores, axis=-1)


class Maxwell(mp.Distribution):
    """A user's family with a density and draws, but no cdf."""

    params = {"scale": mp.constraints.positive}
    support = mp.constraints.positive

    def logp(self, x):
        z = x / self.scale
        return 0.5 * np.log(2 / np.pi) + 2 * np.log(z) - z**2 / 2 - np.log(self.scale)

    def draw(self, rng, shape):
        return self.scale * np.sqrt(rng.chisquare(3, shape))


class PowerFunction(mp.Distribution):
    """A user's family with a density and a cdf, but no draws."""

    params = {"power": mp.constraints.positive}
    support = mp.constraints.unit_interval

    def logp(self, x):
        return np.log(self.power) + (self.power - 1) * np.log(x)

    def cdf(self, x):
        return x**self.power


LOC = np.array([0.5, -1.0, 2.0])
ROOT = np.array([[1.2, 0.0, 0.0], [0.4, 0.8, 0.0], [-0.5, 0.3, 1.5]])
COV, TRIANGLE = ROOT @ ROOT.T, np.tri(3)
SCORES, ALPHA, CUTS = np.array([0.2, -0.7, 1.0]), np.array([0.8, 2.0, 3.5]), [-1.0, 0.3, 1.5]
PROBS = special.softmax(SCORES)
LINKS = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0.0]])
LAGS = np.abs(np.subtract.outer(range(3), range(3)))
STEPS = np.minimum.outer([1, 2, 3], [1, 2, 3])
NB2 = stats.nbinom(2.5, 2.5 / 6.5)
NORMAL = stats.norm(0.5, 1.5)
MVN = stats.multivariate_normal

# fmt: off
CASES = [
    Case(mp.Normal, (0.5, 1.5), NORMAL),
    Case(mp.StudentT, (3.5, 0.5, 1.5), stats.t(3.5, 0.5, 1.5)),
    Case(mp.Cauchy, (0.5, 1.5), stats.cauchy(0.5, 1.5)),
    Case(mp.Logistic, (0.5, 1.5), stats.logistic(0.5, 1.5)),
    Case(mp.Laplace, (0.5, 1.5), stats.laplace(0.5, 1.5)),
    Case(mp.AsymmetricLaplace, (0.5, 1.5, 1.8), stats.laplace_asymmetric(1.8, 0.5, 1.5)),
    Case(mp.SoftLaplace, (0.5, 1.5), stats.hypsecant(0.5, 1.5)),
    Case(mp.Gumbel, (0.5, 1.5), stats.gumbel_r(0.5, 1.5)),
    Case(mp.GeneralizedExtremeValue, (0.5, 1.5, 0.2), stats.genextreme(-0.2, 0.5, 1.5)),
    Case(mp.GeneralizedExtremeValue, (0.5, 1.5, 0.0), stats.gumbel_r(0.5, 1.5), "GEV-0"),
    Case(mp.GeneralizedPareto, (0.5, 1.5, 0.2), stats.genpareto(0.2, 0.5, 1.5)),
    Case(mp.GeneralizedPareto, (0.5, 1.5, -0.3), stats.genpareto(-0.3, 0.5, 1.5), "GPD-short"),
    Case(mp.SkewNormal, (0.5, 1.5, 3.0), stats.skewnorm(3, 0.5, 1.5)),
    Case(mp.ExGaussian, (0.5, 1.5, 0.4), stats.exponnorm(1 / 0.6, 0.5, 1.5)),
    Case(mp.Exponential, (1.5,), stats.expon(scale=1 / 1.5)),
    Case(mp.HalfNormal, (1.5,), stats.halfnorm(scale=1.5)),
    Case(mp.HalfCauchy, (1.5,), stats.halfcauchy(scale=1.5)),
    Case(mp.HalfStudentT, (3.5, 1.5), truncated(stats.t(3.5, 0, 1.5), 0)),
    Case(mp.LogNormal, (0.5, 0.7), stats.lognorm(0.7, scale=np.exp(0.5))),
    Case(mp.Gamma, (2.5, 4.0), stats.gamma(2.5, scale=0.25)),
    Case(mp.Chi2, (1.3,), stats.chi2(1.3)),
    Case(mp.InverseGamma, (2.5, 4.0), stats.invgamma(2.5, scale=4)),
    Case(mp.Weibull, (2.0, 1.5), stats.weibull_min(1.5, scale=2)),
    Case(mp.Rayleigh, (1.5,), stats.rayleigh(scale=1.5)),
    Case(mp.Frechet, (2.0, 3.0), stats.invweibull(3, scale=2)),
    Case(mp.Gompertz, (0.4, 2.0), stats.gompertz(0.4, scale=0.5)),
    Case(mp.LogLogistic, (2.0, 3.0), stats.fisk(3, scale=2)),
    Case(mp.Pareto, (2.0, 3.0), stats.pareto(3, scale=2)),
    Case(mp.Lomax, (2.0, 3.0), stats.lomax(3, scale=2)),
    Case(mp.Levy, (0.5, 1.5), stats.levy(0.5, 1.5)),
    Case(mp.InverseGaussian, (2.0, 3.0), stats.invgauss(2 / 3, scale=3)),
    Case(mp.FisherSnedecor, (5.0, 7.0), stats.f(5, 7)),
    Case(mp.Uniform, (-1.0, 2.5), stats.uniform(-1, 3.5)),
    Case(lambda a, b: mp.Uniform(a, b, periodic=True), (-1.0, 2.5), stats.uniform(-1, 3.5), "phase"),
    Case(mp.LogUniform, (0.1, 20.0), stats.loguniform(0.1, 20)),
    Case(mp.DoublyTruncatedPowerLaw, (-2.35, 0.5, 20.0), stats.truncpareto(1.35, 40, scale=0.5)),
    Case(mp.DoublyTruncatedPowerLaw, (-1.0, 0.5, 20.0), stats.loguniform(0.5, 20), "power-law-1"),
    Case(mp.Triangular, (-1.0, 3.0, 0.0), stats.triang(0.25, -1, 4)),
    Case(mp.Beta, (2.5, 0.8), stats.beta(2.5, 0.8)),
    Case(mp.Beta, (1.0, 3.0), stats.beta(1, 3), "Beta-1"),
    Case(mp.BetaProportion, (0.3, 5.0), stats.beta(1.5, 3.5)),
    Case(mp.Kumaraswamy, (2.0, 3.0), by_hand(lambda x: np.log(6 * x * (1 - x**2) ** 2), lambda x: 1 - (1 - x**2) ** 3)),
    Case(mp.LogitNormal, (0.5, 1.25), stats.johnsonsb(-0.4, 0.8)),
    Case(mp.VonMises, (2.5, 3.0), wound(stats.vonmises(3, 2.5))),
    Case(mp.WrappedCauchy, (-2.0, 0.6), by_hand(lambda x: stats.wrapcauchy(0.6).logpdf((x + 2) % (2 * np.pi)))),
    Case(mp.Bernoulli, (0.3,), stats.bernoulli(0.3)),
    Case(lambda z: mp.Bernoulli(logits=z), (0.8,), stats.bernoulli(special.expit(0.8)), "Bernoulli-logits"),
    Case(lambda p: mp.Binomial(12, p), (0.3,), stats.binom(12, 0.3)),
    Case(lambda z: mp.Binomial(200, logits=z), (0.8,), stats.binom(200, special.expit(0.8)), "Binomial-logits"),
    Case(lambda a, b: mp.BetaBinomial(a, b, 12), (2.5, 1.5), stats.betabinom(12, 2.5, 1.5)),
    Case(lambda: mp.Hypergeometric(20, 14, 9), (), stats.hypergeom(20, 14, 9)),
    Case(mp.Poisson, (4.5,), stats.poisson(4.5)),
    Case(mp.Geometric, (0.3,), stats.geom(0.3, loc=-1)),
    Case(mp.GammaPoisson, (2.5, 0.625), NB2),
    Case(mp.NegativeBinomial2, (4.0, 2.5), NB2),
    Case(mp.NegativeBinomial, (2.5, 4 / 6.5), NB2),
    Case(mp.NegativeBinomialProbs, (2.5, 4 / 6.5), NB2),
    Case(mp.NegativeBinomialLogits, (2.5, np.log(1.6)), NB2),
    Case(lambda: mp.DiscreteUniform(-2, 5), (), stats.randint(-2, 6)),
    Case(lambda z: mp.Categorical(softmax(z)), (SCORES,), table(PROBS)),
    Case(lambda z: mp.Categorical(logits=z), (SCORES,), table(PROBS), "Categorical-logits"),
    Case(mp.OrderedLogistic, (0.4, CUTS), ordinal(stats.logistic, 0.4, CUTS)),
    Case(mp.OrderedProbit, (0.4, CUTS), ordinal(stats.norm, 0.4, CUTS)),
    Case(lambda z: mp.Multinomial(7, softmax(z)), (SCORES,), stats.multinomial(7, PROBS)),
    Case(lambda z: mp.Multinomial(7, logits=z), (SCORES,), stats.multinomial(7, PROBS), "Multinomial-logits"),
    Case(lambda a: mp.DirichletMultinomial(a, 7), (ALPHA,), stats.dirichlet_multinomial(ALPHA, 7)),
    Case(mp.Dirichlet, (ALPHA,), stats.dirichlet(ALPHA)),
    Case(lambda m, r: mp.MultivariateNormal(m, r @ r.mT), (LOC, ROOT), MVN(LOC, COV)),
    Case(lambda m, r: mp.MultivariateNormal(m, scale_tril=r * TRIANGLE), (LOC, ROOT), MVN(LOC, COV), "MVN-tril"),
    Case(lambda r: mp.MultivariateNormal(precision_matrix=r @ r.mT), (ROOT,), MVN(cov=np.linalg.inv(COV)), "MVN-precision"),
    Case(lambda df, m, r: mp.MultivariateStudentT(df, m, r * TRIANGLE), (4.5, LOC, ROOT), stats.multivariate_t(LOC, COV, 4.5)),
    Case(lambda s: mp.ZeroSumNormal(s, 3), (1.5,), MVN(cov=2.25 * (np.eye(3) - 1 / 3), allow_singular=True)),
    Case(lambda s: mp.ZeroSumNormal(s, (2, 3)), (1.5,), by_hand(lambda x: MVN(cov=2.25 * np.kron(np.eye(2) - 1 / 2, np.eye(3) - 1 / 3), allow_singular=True).logpdf(x.ravel())), "ZeroSum-2"),
    Case(lambda s: mp.GaussianRandomWalk(s, 3), (1.5,), MVN(cov=2.25 * STEPS)),
    Case(lambda m, a, t: mp.CAR(m, a, t, LINKS), (LOC, 0.7, 2.0), MVN(LOC, np.linalg.inv(2 * (np.diag([1, 2, 1]) - 0.7 * LINKS)))),
    Case(lambda s: mp.ICAR(np.argwhere(LINKS), s, scaled=False), (1.5,), MVN(cov=2.25 * np.linalg.pinv(np.diag([1, 2, 1]) - LINKS), allow_singular=True)),
    Case(lambda a, s: mp.Autoregressive(a[..., None], s, num_steps=3), (0.6, 1.6), MVN(cov=4 * 0.6**LAGS)),
    Case(lambda a, s: mp.StateSpace(a, 1, s, 0.5, 2, num_steps=3), (0.6, 1.6), MVN(cov=4 * 0.6**LAGS + 0.25 * np.eye(3))),
    Case(lambda m, w, s: mp.GaussianProcess(mp.kernels.Matern12(w[..., None], s), range(3), m), (LOC, 2.0, 1.5), MVN(LOC, 2.25 * np.exp(-LAGS / 2))),
    Case(lambda m, p: mp.HiddenMarkov([1, 0], [[1 - p, p], [0, 1]], mp.Normal([0, m], 1), 2), (2.0, 0.3), by_hand(lambda x: stats.norm.logpdf(x[0]) + mixed([0.7, 0.3], [stats.norm(), stats.norm(2)]).logpdf(x[1]))),
    Case(lambda c: mp.LKJ(3, c), (2.5,), lkj_3(2.5)),
    Case(lambda c: mp.LKJCholesky(3, c), (1.0,), of_factor(lkj_3(1.0), [2, 1, 0])),
    Case(lambda df, r: mp.Wishart(df, r @ r.mT), (4.5, ROOT), stats.wishart(4.5, COV)),
    Case(lambda df, r: mp.WishartCholesky(df, rate_matrix=r @ r.mT), (4.5, ROOT), of_factor(stats.wishart(4.5, np.linalg.inv(COV)), [3, 2, 1], np.log(8))),
    Case(lambda df, r: mp.InverseWishart(df, scale_tril=r * TRIANGLE), (6.5, ROOT), stats.invwishart(6.5, COV)),
    Case(mp.TruncatedNormal, (0.5, 1.5, 1.0, 3.0), truncated(NORMAL, 1, 3)),
    Case(mp.TruncatedCauchy, (0.5, 1.5, -1.0), truncated(stats.cauchy(0.5, 1.5), -1)),
    Case(lambda a, b, c: mp.Truncated(mp.Gamma(a, b), high=c), (2.5, 4.0, 0.2), truncated(stats.gamma(2.5, scale=0.25), high=0.2), "Truncated-Gamma"),
    Case(lambda df, m: mp.Truncated(mp.StudentT(df, m), low=0), (3.0, 0.0), truncated(stats.t(3), 0), "Truncated-t"),
    Case(lambda m: mp.Truncated(mp.Poisson(m), 2, 7), (4.5,), truncated(stats.poisson(4.5), 2, 7), "Truncated-Poisson"),
    Case(lambda m, s: mp.Censored(mp.Normal(m, s), -0.5, 2), (0.5, 1.5), censored(NORMAL, -0.5, 2)),
    Case(lambda m, c: mp.Censored(mp.NegativeBinomial2(m, c), 1, 6), (4.0, 2.5), censored(NB2, 1, 6), "Censored-counts"),
    Case(lambda m, s: mp.Ordered(mp.Normal(m[..., None], s[..., None] * np.ones(3))), (0.5, 1.5), by_hand(lambda x: NORMAL.logpdf(x).sum() + np.log(6)), "Ordered-alike"),
    Case(lambda: mp.Ordered(mp.Uniform(-1, 3).expand(3)), (), by_hand(lambda x: np.log(6 / 64)), "Ordered-Uniform"),
    Case(lambda: mp.Ordered(mp.Poisson(2.0).expand(3)), (), sorted_counts(stats.poisson(2)), "Ordered-counts"),
    Case(lambda w, m, s: mp.Mixture([w, 1 - w], [mp.Normal(m, s), mp.Gamma(3, 2)]), (0.3, 0.5, 1.5), mixed([0.3, 0.7], [NORMAL, stats.gamma(3, scale=0.5)])),
    Case(lambda z, m: mp.Mixture(softmax(z), mp.Normal(m, 0.5)), (SCORES, LOC), mixed(PROBS, [stats.norm(m, 0.5) for m in LOC]), "Mixture-stacked"),
    Case(lambda a, b: mp.Mixture([0.4, 0.6], [mp.Poisson(a), mp.Binomial(9, b)]), (1.5, 0.7), mixed([0.4, 0.6], [stats.poisson(1.5), stats.binom(9, 0.7)]), "Mixture-counts"),
    Case(lambda m: mp.Mixture([0.4, 0.6], [mp.MultivariateNormal(m, COV), mp.MultivariateNormal(0, COV)]), (LOC,), by_hand(mixed([0.4, 0.6], [MVN(LOC, COV), MVN(cov=COV)]).logpdf), "Mixture-vectors"),
    Case(lambda g, m: mp.ZeroInflated(mp.Normal(m, 1.5), g), (0.3, 0.5), by_hand(inflated(0.3, NORMAL).logpdf, lambda x: 0.3 * (x >= 0) + 0.7 * NORMAL.cdf(x)), "spike-and-slab"),
    Case(lambda m: mp.Mixture([0.4, 0.6], [mp.Censored(mp.Normal(m, 1.5), -0.5, 2), mp.Censored(mp.Normal(), -0.5, 1)]), (0.5,), by_hand(lambda x: np.log(0.6 * stats.norm.sf(1) if x == 1 else 0.4 * np.exp(censored(NORMAL, -0.5, 2).logpdf(x)) + 0.6 * (x < 1) * np.exp(censored(stats.norm(), -0.5, 1).logpdf(x)))), "Mixture-censored"),
    Case(lambda z, p: mp.ZeroInflated(mp.Geometric(p), gate_logits=z), (0.0, 0.3), inflated(0.5, stats.geom(0.3, loc=-1))),
    Case(mp.ZeroInflatedPoisson, (0.3, 2.5), inflated(0.3, stats.poisson(2.5))),
    Case(lambda m, c, g: mp.ZeroInflatedNegativeBinomial2(m, c, gate=g), (4.0, 2.5, 0.3), inflated(0.3, NB2)),
    Case(lambda p, g: mp.ZeroInflatedBinomial(6, p, gate=g), (0.4, 0.3), inflated(0.3, stats.binom(6, 0.4))),
    Case(lambda p, g: mp.Hurdle(mp.Binomial(6, p), g), (0.4, 0.3), inflated(0.3, truncated(stats.binom(6, 0.4), 1))),
    Case(mp.HurdlePoisson, (0.3, 2.5), inflated(0.3, truncated(stats.poisson(2.5), 1))),
    Case(lambda m, c, g: mp.HurdleNegativeBinomial2(m, c, gate=g), (4.0, 2.5, 0.3), inflated(0.3, truncated(NB2, 1))),
    Case(lambda a, b, g: mp.HurdleGamma(a, b, gate=g), (2.5, 4.0, 0.3), inflated(0.3, stats.gamma(2.5, scale=0.25))),
    Case(lambda m, s, g: mp.HurdleLogNormal(m, s, gate=g), (0.0, 0.7, 0.3), inflated(0.3, stats.lognorm(0.7))),
    Case(lambda m, s: mp.Transformed(mp.Normal(m, s), np.exp), (0.5, 0.7), stats.lognorm(0.7, scale=np.exp(0.5))),
    Case(lambda a, b: mp.Transformed(mp.Gamma(a), lambda x: b / x), (2.5, 4.0), stats.invgamma(2.5, scale=4), "Transformed-reciprocal"),
    Case(lambda m, s: mp.Transformed(mp.Exponential(), [np.log, mp.transforms.AffineTransform(m, s)]), (0.5, -1.5), stats.gumbel_r(0.5, 1.5), "Transformed-chain"),
    Case(lambda p: mp.Transformed(mp.Geometric(p), lambda k: k + 1), (0.3,), stats.geom(0.3), "Transformed-counts"),
    Case(lambda p: mp.Transformed(mp.Binomial(9, p), lambda k: 9 - k), (0.3,), stats.binom(9, 0.7), "Transformed-mirror"),
    Case(lambda m: mp.Transformed(mp.MultivariateNormal(m, COV), np.exp), (LOC,), by_hand(lambda x: MVN(LOC, COV).logpdf(np.log(x)) - np.log(x).sum()), "Transformed-vector"),
    Case(Maxwell, (1.5,), stats.maxwell(scale=1.5)),
    Case(PowerFunction, (2.5,), stats.powerlaw(2.5)),
]
# fmt: on


def each_case(suits=lambda case: True):
    """Run a test on each row that `suits` it."""
    chosen = [case for case in CASES if suits(case)]
    return pytest.mark.parametrize("case", chosen, ids=[c.name or c.dist.family for c in chosen])
