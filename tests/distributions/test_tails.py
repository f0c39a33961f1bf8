"""Far tails and extreme parameters, against arithmetic with many digits."""

# ruff: noqa: E501 (the table has one row to a line)

import mpmath
import numpy as np
import pytest
from distribution_cases import each_case
from mpmath import mpf
from oracles import run_native

import minippl as mp
from minippl.graph import special


@pytest.fixture(autouse=True)
def many_digits():
    with mpmath.workdps(60):
        yield


def is_smooth(case):
    support = case.dist.support
    return case.dist.has_cdf and not (support.discrete or support.mixed)


@each_case(is_smooth)
def test_both_tails_are_the_integral_of_the_density(case):
    """Far out, the slope of each log tail is the hazard, and the inverse finds the point again."""
    dist = case.dist
    for side, end in zip((-1, 1), dist.support.bounds()):
        own, other = (dist.log_cdf, dist.log_sf)[::-side]
        # Floats are dense only near 0, so another finite end cannot be approached as closely.
        # A cut is as coarse, since the mass beside it is a difference of two tails.
        deep = np.isinf(end) or (end == 0 and case.name != "Truncated-t")
        log_tail = np.array([-12.0, -45.0, -150.0] if deep else [-8.0, -12.0])
        if side > 0 and dist.family == "PowerFunction":
            continue  # it was given only a cdf
        with np.errstate(all="ignore"):
            x = dist.quantile(*(log_tail, special.log1mexp(log_tail))[::-side])
        np.testing.assert_allclose(own(x), log_tail, rtol=1e-8)
        np.testing.assert_allclose(other(x), special.log1mexp(log_tail), rtol=1e-7)
        step = 1e-4 * np.exp(log_tail - dist.log_prob(x))
        slope = (own(x - side * step) - own(x + side * step)) / 2e-4
        np.testing.assert_allclose(slope, 1, rtol=1e-4)


def gamma_tail(a, x, upper):
    ends = (x, mpmath.inf) if upper else (0, x)
    return mpmath.gammainc(mpf(a), *ends, regularized=True)


def beta_tail(a, b, x):
    return mpmath.betainc(mpf(a), mpf(b), 0, x, regularized=True)


def t_density(df, x):
    df = mpf(df)
    return (1 + mpf(x) ** 2 / df) ** (-(df + 1) / 2) / mpmath.sqrt(df) / mpmath.beta(df / 2, 0.5)


def nb_mass(mean, size, k):
    size = mpf(size)
    p = size / (size + mean)
    return mpmath.binomial(size + k - 1, k) * p**size * (1 - p) ** k


def skew_tail(z, a):
    """By Owen's integral, which has no cancellation."""
    spans = [a, a + 0.01, a + 0.1, a + 1, mpmath.inf]
    inner = mpmath.quad(lambda t: mpmath.exp(z * z * (a * a - t * t) / 2) / (1 + t * t), spans)
    return inner * mpmath.exp(-mpf(z * z * (1 + a * a)) / 2) / mpmath.pi


ncdf, exp, half = mpmath.ncdf, mpmath.exp, mpf(0.5)
# fmt: off
EXTREMES = {
    "normal": (lambda x: mp.Normal().log_cdf(x), -1e5, lambda: ncdf(-1e5)),
    "normal-near-1": (lambda x: mp.Normal().log_cdf(x), 11.0, lambda: ncdf(11)),
    "t-huge-df": (lambda df: mp.StudentT(df).log_prob(2.0), 1e12, lambda: t_density(1e12, 2)),
    "t-far": (lambda x: mp.StudentT(3).log_prob(x), 1e200, lambda: t_density(3, 1e200)),
    "t-tail": (lambda x: mp.StudentT(4).log_sf(x), 1e200, lambda: beta_tail(2, half, 4 / (4 + mpf(1e200) ** 2)) / 2),
    "t-tail-large-df": (lambda x: mp.StudentT(1e4).log_cdf(x), -50.0, lambda: beta_tail(5e3, half, mpf(1e4) / 12500) / 2),
    "gamma-upper": (lambda x: mp.Gamma(2.5).log_sf(x), 2000.0, lambda: gamma_tail(2.5, 2000, True)),
    "gamma-lower": (lambda x: mp.Gamma(500).log_cdf(x), 20.0, lambda: gamma_tail(500, 20, False)),
    "gamma-tiny-shape": (lambda a: mp.Gamma(a).log_sf(1e-4), 1e-10, lambda: gamma_tail(1e-10, 1e-4, True)),
    "gamma-huge-shape": (lambda x: mp.Gamma(1e12, 1e12).log_prob(x), 1.0, lambda: mpf(1e12) ** 1e12 * exp(-1e12) / mpmath.gamma(1e12)),
    "beta-lower": (lambda x: mp.Beta(900, 700).log_cdf(x), 0.05, lambda: beta_tail(900, 700, 0.05)),
    "beta-upper": (lambda x: mp.Beta(2, 300).log_sf(x), 0.99, lambda: beta_tail(300, 2, 1 - mpf(0.99))),
    "beta-lopsided": (lambda b: mp.Beta(2, b).log_prob(1e-12), 1e12, lambda: 1e-12 * (1 - mpf(1e-12)) ** (1e12 - 1) / mpmath.beta(2, 1e12)),
    "beta-huge": (lambda x: mp.Beta(1e10, 3e10).log_prob(x), 0.25, lambda: mpf(0.25) ** (1e10 - 1) * mpf(0.75) ** (3e10 - 1) / mpmath.beta(1e10, 3e10)),
    "poisson-huge": (lambda m: mp.Poisson(m).log_prob(1e12 + 1e6), 1e12, lambda: mpf(1e12) ** (1e12 + 1e6) * exp(-1e12) / mpmath.factorial(1e12 + 1e6)),
    "poisson-tail": (lambda m: mp.Poisson(m).log_sf(400), 2.0, lambda: gamma_tail(401, 2, False)),
    "binomial-huge": (lambda p: mp.Binomial(4e10, p).log_prob(1e10), 0.25, lambda: mpmath.binomial(4e10, 1e10) * mpf(0.25) ** 1e10 * mpf(0.75) ** 3e10),
    "binomial-tail": (lambda z: mp.Binomial(10, logits=z).log_cdf(0), 800.0, lambda: (1 + exp(800)) ** -10),
    "bernoulli-rare": (lambda p: mp.Bernoulli(p).log_prob(0), 1e-20, lambda: 1 - mpf(1e-20)),
    "bernoulli-logits": (lambda z: mp.Bernoulli(logits=z).log_prob(0), 800.0, lambda: 1 / (1 + exp(800))),
    "almost-poisson": (lambda c: mp.NegativeBinomial2(3, c).log_prob(5), 1e14, lambda: nb_mass(3, 1e14, 5)),
    "negative-binomial-huge": (lambda m: mp.NegativeBinomial2(m, 2).log_prob(1e12), 1e12, lambda: nb_mass(1e12, 2, 1e12)),
    "almost-binomial": (lambda a: mp.BetaBinomial(a, a, 4).log_prob(1), 1e15, lambda: mpf(0.25)),
    "ordinal": (lambda z: mp.OrderedLogistic(z, [0, 1]).log_prob(1), -800.0, lambda: 1 / (1 + exp(800)) - 1 / (1 + exp(801))),
    "probit": (lambda z: mp.OrderedProbit(z, [0, 1]).log_prob(1), -60.0, lambda: ncdf(-60) - ncdf(-61)),
    "von-mises": (lambda k: mp.VonMises(0, k).log_prob(1e-4), 1e8, lambda: exp(1e8 * mpmath.cos(1e-4)) / (2 * mpmath.pi * mpmath.besseli(0, 1e8))),
    "skew-normal": (lambda x: mp.SkewNormal(0, 1, 5).log_cdf(x), -9.0, lambda: skew_tail(-9, 5)),
    "skew-normal-near": (lambda x: mp.SkewNormal(0, 1, 4).log_cdf(x), -0.5, lambda: skew_tail(-0.5, 4)),
    "weibull": (lambda x: mp.Weibull(1, 50).log_cdf(x), 1e-10, lambda: mpf(1e-10) ** 50),
    "truncated": (lambda m: mp.TruncatedNormal(m, 1, 0, 1).log_prob(0.01), -100.0, lambda: mpmath.npdf(100 + mpf(0.01)) / (ncdf(-100) - ncdf(-101))),
    "truncated-gamma": (lambda r: mp.Truncated(mp.Gamma(2, r), 1, 2).log_prob(1.0), 900.0, lambda: 900**2 * exp(-900) / (901 * exp(-900) - 1801 * exp(-1800))),
    "censored": (lambda m: mp.Censored(mp.Normal(m), high=0).log_prob(0), -50.0, lambda: ncdf(-50)),
    "hurdle-rare": (lambda m: mp.HurdlePoisson(0.5, m).log_prob(1), 1e-30, lambda: half),
    "mixture": (lambda x: mp.Mixture([0.5, 0.5], [mp.Normal(), mp.Normal(1)]).log_prob(x), 90.0, lambda: (mpmath.npdf(90) + mpmath.npdf(89)) / 2),
}
# fmt: on


@pytest.mark.parametrize("name", EXTREMES)
def test_extreme_values_in_numpy_and_in_native_code(name):
    function, point, probability = EXTREMES[name]
    exact = float(mpmath.log(probability()))
    assert function(point) == pytest.approx(exact, rel=1e-10, abs=0)
    assert run_native(function, np.array(point)) == pytest.approx(exact, rel=1e-10, abs=0)


@pytest.mark.parametrize("low", [8.0, 45.0, 1000.0])
def test_draws_from_a_remote_truncation(low):
    """Beyond `low` the excess of a normal is nearly exponential; its exact mean is the hazard's."""
    x = mp.Truncated(mp.Normal(), low=low).sample(4000, seed=1)
    exact = float(mpmath.npdf(low) / ncdf(-low))
    assert x.min() >= low
    assert abs(x.mean() - exact) < 4 * x.std() / np.sqrt(x.size)
