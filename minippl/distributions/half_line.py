"""Families of positive numbers: scales, waiting times and sizes."""

from __future__ import annotations

import numpy as np

from minippl.distributions import tables
from minippl.distributions.arrays import Shape, Value
from minippl.distributions.base import Distribution, Standardised, shifted_and_scaled
from minippl.distributions.constraints import Constraint, Interval, nonnegative, positive, real
from minippl.distributions.formulas import (
    LOG_TWO,
    has_density_at_edge,
    inside_floats,
    is_large,
    log1p_square,
    log_failure,
    log_gamma_draws,
    log_hazard,
    log_poisson,
    sharpened,
)
from minippl.distributions.real_line import Normal
from minippl.distributions.tails import FromBothTails
from minippl.graph import special as sp


class Exponential(Distribution):
    """The waiting time at a constant `rate`; the mean is 1 / rate."""

    params = {"rate": positive}
    defaults = {"rate": 1.0}
    support = nonnegative

    def logp(self, x: Value) -> Value:
        return np.log(self.rate) - self.rate * x

    def log_sf(self, x: Value) -> Value:
        return -self.rate * x

    def quantile(self, log_below: Value, log_above: Value) -> Value:
        return -log_above / self.rate

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return rng.standard_exponential(shape) / self.rate


def _log_within(z: Value) -> Value:
    """The log probability that a standard normal lies within `z` of 0."""
    series = 1 + z**2 * (-1 / 6 + z**2 * (1 / 40 - z**2 / 336))
    near = np.log(z * series * np.sqrt(2 / np.pi))
    return np.where(z < 0.02, near, sp.log1mexp(_log_beyond(z)))


def _log_beyond(z: Value) -> Value:
    return LOG_TWO + sp.log_ndtr(-z)


def _half_normal_point(log_within: Value, log_beyond: Value) -> Value:
    y = np.exp(log_within) * np.sqrt(np.pi / 2)
    near = y * (1 + y**2 * (1 / 6 + y**2 * 7 / 120))
    return np.where(y < 0.003, near, -sp.ndtri_exp(log_beyond - LOG_TWO))


class HalfNormal(Distribution):
    """The size of a ``Normal(0, scale)``."""

    params = {"scale": positive}
    defaults = {"scale": 1.0}
    support = nonnegative

    def logp(self, x: Value) -> Value:
        return -0.5 * (x / self.scale) ** 2 - (np.log(self.scale) + (sp.HALF_LOG_TWO_PI - LOG_TWO))

    def log_cdf(self, x: Value) -> Value:
        return _log_within(x / self.scale)

    def log_sf(self, x: Value) -> Value:
        return sharpened(_log_beyond(x / self.scale), _log_within(x / self.scale))

    def quantile(self, log_below: Value, log_above: Value) -> Value:
        return self.scale * _half_normal_point(log_below, log_above)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return self.scale * np.abs(rng.standard_normal(shape))


class HalfCauchy(FromBothTails):
    """The size of a ``Cauchy(0, scale)``."""

    params = {"scale": positive}
    defaults = {"scale": 1.0}
    support = nonnegative

    def logp(self, x: Value) -> Value:
        return -log1p_square(x / self.scale) - (np.log(self.scale) + np.log(np.pi / 2))

    def _log_tails(self, x: Value) -> tuple[Value, Value]:
        below, above = np.arctan2(x, self.scale), np.arctan2(self.scale, x)
        return np.log(below * (2 / np.pi)), np.log(above * (2 / np.pi))

    def icdf(self, u: Value) -> Value:
        slope = np.tan(np.pi / 2 * np.minimum(u, 1 - u))
        return self.scale * np.where(u <= 0.5, slope, 1 / slope)

    def quantile(self, log_below: Value, log_above: Value) -> Value:
        slope = np.tan(np.pi / 2 * np.exp(np.minimum(log_below, log_above)))
        return self.scale * np.where(log_below <= log_above, slope, 1 / slope)


class LogNormal(Distribution):
    """The exponential of a ``Normal(loc, scale)``."""

    params = {"loc": real, "scale": positive}
    defaults = {"loc": 0.0, "scale": 1.0}
    support = positive

    def standardised(self) -> Standardised:
        return Standardised(Normal(0.0, 1.0), self.loc, self.scale, log=True)

    def _z(self, x: Value) -> Value:
        return (np.log(x) - self.loc) / self.scale

    def logp(self, x: Value) -> Value:
        return -0.5 * self._z(x) ** 2 - np.log(x) - (np.log(self.scale) + sp.HALF_LOG_TWO_PI)

    def log_cdf(self, x: Value) -> Value:
        return sp.log_ndtr(self._z(x))

    def log_sf(self, x: Value) -> Value:
        return sp.log_ndtr(-self._z(x))

    def icdf(self, u: Value) -> Value:
        return np.exp(self.loc + self.scale * sp.ndtri(u))

    def quantile(self, log_below: Value, log_above: Value) -> Value:
        return np.exp(self.loc + self.scale * sp.normal_quantile(log_below, log_above))

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return np.exp(self.loc + self.scale * rng.standard_normal(shape))


class Gamma(Distribution):
    """Gamma by concentration and rate (not scale); the mean is concentration / rate."""

    params = {"concentration": positive, "rate": positive}
    defaults = {"rate": 1.0}

    @property
    def support(self) -> Constraint:
        return nonnegative if has_density_at_edge(self.concentration) else positive

    def logp(self, x: Value) -> Value:
        a, b = self.concentration, self.rate
        if is_large(a):
            return log_poisson(a - 1, b * x) + np.log(b)
        return sp.xlogy(a - 1, x) - b * x + (a * np.log(b) - sp.log_gamma(a))

    def log_cdf(self, x: Value) -> Value:
        return sp.log_gammainc(self.concentration, self.rate * x)

    def log_sf(self, x: Value) -> Value:
        return sp.log_gammaincc(self.concentration, self.rate * x)

    def quantile(self, log_below: Value, log_above: Value) -> Value:
        x = tables.gamma_quantile(self.concentration, log_below, log_above) / self.rate
        return np.maximum(x, np.finfo(float).tiny)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return inside_floats(rng.standard_gamma(self.concentration, shape) / self.rate)


class Chi2(Gamma):
    """The chi-squared distribution with `df` degrees of freedom."""

    params = {"df": positive}
    rate = 0.5

    @property
    def concentration(self) -> Value:
        return self.df / 2


class InverseGamma(Distribution):
    """The reciprocal of a ``Gamma(concentration, rate)``; `rate` is SciPy's scale."""

    params = {"concentration": positive, "rate": positive}
    defaults = {"rate": 1.0}
    support = positive

    def logp(self, x: Value) -> Value:
        a, b = self.concentration, self.rate
        if is_large(a):
            return log_poisson(a, b / x) + np.log(a / x)
        return -(a + 1) * np.log(x) - b / x + (a * np.log(b) - sp.log_gamma(a))

    def log_cdf(self, x: Value) -> Value:
        return sp.log_gammaincc(self.concentration, self.rate / x)

    def log_sf(self, x: Value) -> Value:
        return sp.log_gammainc(self.concentration, self.rate / x)

    def quantile(self, log_below: Value, log_above: Value) -> Value:
        x = self.rate / tables.gamma_quantile(self.concentration, log_above, log_below)
        return np.minimum(x, np.finfo(float).max)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return inside_floats(self.rate / rng.standard_gamma(self.concentration, shape))


class Weibull(Distribution):
    """The lifetime that outlasts `x` with probability ``exp(-(x / scale) ** concentration)``."""

    params = {"scale": positive, "concentration": positive}

    @property
    def support(self) -> Constraint:
        return nonnegative if has_density_at_edge(self.concentration) else positive

    def _log_ratio(self, x: Value) -> Value:
        return np.log(x) - np.log(self.scale)

    def logp(self, x: Value) -> Value:
        k, y = self.concentration, self._log_ratio(x)
        return sp.times(k - 1, y) - np.exp(k * y) + (np.log(k) - np.log(self.scale))

    def log_cdf(self, x: Value) -> Value:
        return log_failure(self.concentration * self._log_ratio(x))

    def log_sf(self, x: Value) -> Value:
        return -np.exp(self.concentration * self._log_ratio(x))

    def quantile(self, log_below: Value, log_above: Value) -> Value:
        return self.scale * np.exp(log_hazard(log_below, log_above) / self.concentration)


class Rayleigh(Distribution):
    """The length of a vector of two independent ``Normal(0, scale)`` values."""

    params = {"scale": positive}
    defaults = {"scale": 1.0}
    support = positive

    def logp(self, x: Value) -> Value:
        return np.log(x) - 2 * np.log(self.scale) - 0.5 * (x / self.scale) ** 2

    def log_cdf(self, x: Value) -> Value:
        return log_failure(2 * np.log(x / self.scale) - LOG_TWO)

    def log_sf(self, x: Value) -> Value:
        return -0.5 * (x / self.scale) ** 2

    def quantile(self, log_below: Value, log_above: Value) -> Value:
        return self.scale * np.sqrt(-2 * log_above)


class Frechet(Distribution):
    """The inverse Weibull, whose cdf is ``exp(-(scale / x) ** concentration)``."""

    params = {"scale": positive, "concentration": positive}
    support = positive

    def _log_power(self, x: Value) -> Value:
        return self.concentration * (np.log(self.scale) - np.log(x))

    def logp(self, x: Value) -> Value:
        y = self._log_power(x)
        return y - np.exp(y) + np.log(self.concentration) - np.log(x)

    def log_cdf(self, x: Value) -> Value:
        return -np.exp(self._log_power(x))

    def log_sf(self, x: Value) -> Value:
        return log_failure(self._log_power(x))

    def quantile(self, log_below: Value, log_above: Value) -> Value:
        return self.scale * np.exp(-log_hazard(log_above, log_below) / self.concentration)


class Gompertz(Distribution):
    """The lifetime whose cumulative hazard is ``concentration * expm1(rate * x)``."""

    params = {"concentration": positive, "rate": positive}
    defaults = {"rate": 1.0}
    support = nonnegative

    def logp(self, x: Value) -> Value:
        hazard = self.concentration * np.expm1(self.rate * x)
        return self.rate * x - hazard + (np.log(self.concentration) + np.log(self.rate))

    def log_sf(self, x: Value) -> Value:
        return -self.concentration * np.expm1(self.rate * x)

    def quantile(self, log_below: Value, log_above: Value) -> Value:
        return np.log1p(-log_above / self.concentration) / self.rate


class LogLogistic(Distribution):
    """The lifetime with the median `scale` whose odds are ``(x / scale) ** concentration``."""

    params = {"scale": positive, "concentration": positive}
    support = positive

    def _log_odds(self, x: Value) -> Value:
        return self.concentration * (np.log(x) - np.log(self.scale))

    def logp(self, x: Value) -> Value:
        z = self._log_odds(x)
        return sp.log_expit(z) + sp.log_expit(-z) + np.log(self.concentration) - np.log(x)

    def log_cdf(self, x: Value) -> Value:
        return sp.log_expit(self._log_odds(x))

    def log_sf(self, x: Value) -> Value:
        return sp.log_expit(-self._log_odds(x))

    def quantile(self, log_below: Value, log_above: Value) -> Value:
        return self.scale * np.exp((log_below - log_above) / self.concentration)


class Pareto(Distribution):
    """The power law above `scale`, which exceeds `x` with probability ``(scale / x) ** alpha``."""

    params = {"scale": positive, "alpha": positive}

    @property
    def support(self) -> Constraint:
        return Interval(self.scale)

    def logp(self, x: Value) -> Value:
        return np.log(self.alpha) - np.log(x) - self.alpha * (np.log(x) - np.log(self.scale))

    def log_sf(self, x: Value) -> Value:
        return -self.alpha * np.log1p((x - self.scale) / self.scale)

    def quantile(self, log_below: Value, log_above: Value) -> Value:
        return self.scale * np.exp(-log_above / self.alpha)


class Lomax(Distribution):
    """A ``Pareto(scale, alpha)`` moved to start at 0."""

    params = {"scale": positive, "alpha": positive}
    support = nonnegative

    def logp(self, x: Value) -> Value:
        return np.log(self.alpha / self.scale) - (self.alpha + 1) * np.log1p(x / self.scale)

    def log_sf(self, x: Value) -> Value:
        return -self.alpha * np.log1p(x / self.scale)

    def quantile(self, log_below: Value, log_above: Value) -> Value:
        return self.scale * np.expm1(-log_above / self.alpha)


class Levy(Distribution):
    """``loc + scale / z²`` for a standard normal `z`."""

    params = {"loc": real, "scale": positive}
    defaults = {"loc": 0.0, "scale": 1.0}
    standardised = shifted_and_scaled

    @property
    def support(self) -> Constraint:
        return Interval(self.loc, closed=(False, False))

    def logp(self, x: Value) -> Value:
        y = x - self.loc
        return 0.5 * (np.log(self.scale) - self.scale / y) - 1.5 * np.log(y) - sp.HALF_LOG_TWO_PI

    def log_cdf(self, x: Value) -> Value:
        z = np.sqrt(self.scale / (x - self.loc))
        return sharpened(_log_beyond(z), _log_within(z))

    def log_sf(self, x: Value) -> Value:
        return _log_within(np.sqrt(self.scale / (x - self.loc)))

    def quantile(self, log_below: Value, log_above: Value) -> Value:
        return self.loc + self.scale / _half_normal_point(log_above, log_below) ** 2


class InverseGaussian(FromBothTails):
    """Wald's first-passage time; the variance is ``mean ** 3 / concentration``."""

    params = {"mean": positive, "concentration": positive}
    support = positive

    def logp(self, x: Value) -> Value:
        gap, shape = x / self.mean - 1, self.concentration
        return (
            0.5 * (np.log(shape) - shape * gap * (gap / x)) - 1.5 * np.log(x) - sp.HALF_LOG_TWO_PI
        )

    def _log_tails(self, x: Value) -> tuple[Value, Value]:
        root = np.sqrt(self.concentration / x)
        direct, mirrored = root * (x / self.mean - 1), sp.mills(-root * (x / self.mean + 1))
        returned = -0.5 * direct**2 - sp.HALF_LOG_TWO_PI - np.log(mirrored)
        above = sp.log_ndtr(-direct) + sp.log1mexp(np.log(sp.mills(-direct) / mirrored))
        return np.logaddexp(sp.log_ndtr(direct), returned), above

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return rng.wald(self.mean, self.concentration, shape)


class OddsOfBeta(Distribution):
    """A family for which ``power * log(x) + shift`` is the log odds of a beta variable."""

    support = positive
    power = 1.0

    def beta_form(self) -> tuple[Value, Value, Value]:
        """The two concentrations of the beta variable, and the shift."""
        raise NotImplementedError

    def logp(self, x: Value) -> Value:
        a, b, shift = self.beta_form()
        z = self.power * np.log(x) + shift
        kernel = a * sp.log_expit(z) + b * sp.log_expit(-z) - np.log(x)
        return kernel + (np.log(self.power) - sp.log_beta(a, b))

    def log_cdf(self, x: Value) -> Value:
        a, b, shift = self.beta_form()
        return sp.log_betainc_logit(a, b, self.power * np.log(x) + shift)

    def log_sf(self, x: Value) -> Value:
        a, b, shift = self.beta_form()
        return sp.log_betainc_logit(b, a, -(self.power * np.log(x) + shift))

    def quantile(self, log_below: Value, log_above: Value) -> Value:
        a, b, shift = self.beta_form()
        return np.exp((tables.beta_quantile_logit(a, b, log_below, log_above) - shift) / self.power)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        a, b, shift = self.beta_form()
        z = log_gamma_draws(rng, a, shape) - log_gamma_draws(rng, b, shape)
        return inside_floats(np.exp((z - shift) / self.power))


class FisherSnedecor(OddsOfBeta):
    """The F distribution."""

    params = {"df1": positive, "df2": positive}

    def beta_form(self) -> tuple[Value, Value, Value]:
        return self.df1 / 2, self.df2 / 2, np.log(self.df1 / self.df2)


class HalfStudentT(OddsOfBeta):
    """The size of a ``StudentT(df, 0, scale)``."""

    params = {"df": positive, "scale": positive}
    defaults = {"scale": 1.0}
    support = nonnegative
    power = 2.0

    def beta_form(self) -> tuple[Value, Value, Value]:
        return 0.5, self.df / 2, -np.log(self.df) - 2 * np.log(self.scale)

    def logp(self, x: Value) -> Value:
        width = self.scale * np.sqrt(self.df)
        log_peak = LOG_TWO - sp.log_beta(self.df / 2, 0.5) - np.log(width)
        return log_peak - (self.df + 1) / 2 * log1p_square(x / width)
