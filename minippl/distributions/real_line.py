"""Families on the whole real line, with a location and a scale."""

from __future__ import annotations

import numpy as np

from minippl.distributions import tables
from minippl.distributions.arrays import Shape, Value, always, is_fixed_at, with_axes
from minippl.distributions.base import Distribution, shifted_and_scaled
from minippl.distributions.constraints import Constraint, Interval, positive, real
from minippl.distributions.formulas import LOG_TWO, log1p_square, log_failure, log_hazard
from minippl.distributions.tails import FromBothTails
from minippl.graph import logsumexp, stop_gradient
from minippl.graph import special as sp

#: This close to its centre, Student's cdf is a straight line to within rounding.
_NEAR_CENTRE = 1e-8
#: Below the angle with this log, an angle and its tangent are the same float.
_LOG_SMALL_ANGLE = -20


class LocationScale(Distribution):
    """``loc + scale * z``. A subclass describes `z`; by default it is symmetric about 0."""

    params = {"loc": real, "scale": positive}
    defaults = {"loc": 0.0, "scale": 1.0}
    standardised = shifted_and_scaled

    @property
    def symmetric(self) -> bool:
        return type(self).standard_log_sf is LocationScale.standard_log_sf

    def standard_logp(self, z: Value) -> Value:
        raise NotImplementedError

    def standard_log_cdf(self, z: Value) -> Value:
        raise NotImplementedError

    def standard_log_sf(self, z: Value) -> Value:
        return self.standard_log_cdf(-z)

    def standard_tail_point(self, log_tail: Value) -> Value:
        """The `z` above which lies this log probability, of a half at most."""
        raise NotImplementedError

    def standard_quantile(self, log_below: Value, log_above: Value) -> Value:
        lower = log_below < log_above
        size = self.standard_tail_point(np.where(lower, log_below, log_above))
        return np.where(lower, -size, size)

    def logp(self, x: Value) -> Value:
        return self.standard_logp((x - self.loc) / self.scale) - np.log(self.scale)

    def log_cdf(self, x: Value) -> Value:
        return self.standard_log_cdf(self._z(x))

    def log_sf(self, x: Value) -> Value:
        return self.standard_log_sf(self._z(x))

    def _z(self, x: Value) -> Value:
        # A cut at the centre then has a constant mass, even when the scale is latent.
        offset = x - self.loc
        return offset if is_fixed_at(offset, 0) else offset / self.scale

    def quantile(self, log_below: Value, log_above: Value) -> Value:
        return self.loc + self.scale * self.standard_quantile(log_below, log_above)


class Normal(LocationScale):
    """The normal distribution; `scale` is the standard deviation."""

    standardised = shifted_and_scaled

    def logp(self, x: Value) -> Value:
        z = (x - self.loc) / self.scale
        return -0.5 * z**2 - (np.log(self.scale) + sp.HALF_LOG_TWO_PI)

    def standard_log_cdf(self, z: Value) -> Value:
        return sp.log_ndtr(z)

    def standard_tail_point(self, log_tail: Value) -> Value:
        return -sp.ndtri_exp(log_tail)

    def cdf(self, x: Value) -> Value:
        return sp.ndtr(self._z(x))

    def icdf(self, u: Value) -> Value:
        return self.loc + self.scale * sp.ndtri(u)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return self.loc + self.scale * rng.standard_normal(shape)


class StudentT(LocationScale):
    """Student's t with `df` degrees of freedom."""

    params = {"df": positive, "loc": real, "scale": positive}

    def _log_peak(self) -> Value:
        return -sp.log_beta(self.df / 2, 0.5) - 0.5 * np.log(self.df)

    def standard_logp(self, z: Value) -> Value:
        return self._log_peak() - (self.df + 1) / 2 * log1p_square(z * (1 / np.sqrt(self.df)))

    def standard_log_cdf(self, z: Value) -> Value:
        if is_fixed_at(z, 0):  # a half-t prior then needs no SciPy
            return z - LOG_TWO
        log_odds = np.log(self.df) - 2 * np.log(np.abs(z))
        tail = sp.log_betainc_logit(self.df / 2, 0.5, log_odds) - LOG_TWO
        central = np.log(0.5 + np.exp(self._log_peak()) * z)
        return np.where(np.abs(z) < _NEAR_CENTRE, central, np.where(z < 0, tail, sp.log1mexp(tail)))

    def standard_tail_point(self, log_tail: Value) -> Value:
        both = log_tail + LOG_TWO
        log_odds = tables.beta_quantile_logit(self.df / 2, 0.5, both, sp.log1mexp(both))
        central = (0.5 - np.exp(log_tail)) * np.exp(-self._log_peak())
        return np.where(central < _NEAR_CENTRE, central, np.sqrt(self.df) * np.exp(-log_odds / 2))

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return self.loc + self.scale * rng.standard_t(self.df, shape)


class Cauchy(LocationScale):
    """The Cauchy distribution; `scale` is the half width at half maximum."""

    def standard_logp(self, z: Value) -> Value:
        return -log1p_square(z) - np.log(np.pi)

    def standard_log_cdf(self, z: Value) -> Value:
        return np.where(
            z < 0, np.log(np.arctan2(1, -z) / np.pi), np.log1p(-np.arctan2(1, z) / np.pi)
        )

    def standard_tail_point(self, log_tail: Value) -> Value:
        return 1 / np.tan(np.pi * np.exp(log_tail))


class Logistic(LocationScale):
    """The distribution whose cdf is the logistic function."""

    def standard_logp(self, z: Value) -> Value:
        return sp.log_expit(z) + sp.log_expit(-z)

    def standard_log_cdf(self, z: Value) -> Value:
        return sp.log_expit(z)

    def standard_quantile(self, log_below: Value, log_above: Value) -> Value:
        return log_below - log_above


class Laplace(LocationScale):
    """The double exponential distribution."""

    def standard_logp(self, z: Value) -> Value:
        return -np.abs(z) - LOG_TWO

    def standard_log_cdf(self, z: Value) -> Value:
        return np.where(z < 0, z - LOG_TWO, np.log1p(-0.5 * np.exp(-z)))

    def standard_tail_point(self, log_tail: Value) -> Value:
        return -log_tail - LOG_TWO


class AsymmetricLaplace(LocationScale):
    """Exponential tails: `asymmetry` multiplies the left one's scale and divides the right's."""

    params = {"loc": real, "scale": positive, "asymmetry": positive}
    defaults = {"loc": 0.0, "scale": 1.0, "asymmetry": 1.0}

    def _log_masses(self) -> tuple[Value, Value]:
        log_odds = 2 * np.log(self.asymmetry)
        return sp.log_expit(log_odds), sp.log_expit(-log_odds)

    def _decay(self, z: Value) -> Value:
        return np.where(z < 0, z / self.asymmetry, -z * self.asymmetry)

    def _log_outer_tail(self, z: Value) -> Value:
        return np.where(z < 0, *self._log_masses()) + self._decay(z)

    def standard_logp(self, z: Value) -> Value:
        return self._decay(z) - np.log(self.asymmetry + 1 / self.asymmetry)

    def standard_log_cdf(self, z: Value) -> Value:
        tail = self._log_outer_tail(z)
        return np.where(z < 0, tail, sp.log1mexp(tail))

    def standard_log_sf(self, z: Value) -> Value:
        tail = self._log_outer_tail(z)
        return np.where(z < 0, sp.log1mexp(tail), tail)

    def standard_quantile(self, log_below: Value, log_above: Value) -> Value:
        (left, right), ratio = self._log_masses(), self.asymmetry
        return np.where(log_below < left, ratio * (log_below - left), (right - log_above) / ratio)


class SoftLaplace(LocationScale):
    """The hyperbolic secant distribution: Laplace's tails with a smooth peak."""

    def standard_logp(self, z: Value) -> Value:
        return np.log(2 / np.pi) - np.logaddexp(z, -z)

    def standard_log_cdf(self, z: Value) -> Value:
        outward = np.where(z < 0, z, -z)
        tail = np.where(outward < _LOG_SMALL_ANGLE, outward, np.log(np.arctan(np.exp(outward))))
        tail = tail + np.log(2 / np.pi)
        return np.where(z < 0, tail, sp.log1mexp(tail))

    def standard_tail_point(self, log_tail: Value) -> Value:
        log_angle = log_tail + np.log(np.pi / 2)
        return -np.where(log_angle < _LOG_SMALL_ANGLE, log_angle, np.log(np.tan(np.exp(log_angle))))


class Gumbel(LocationScale):
    """The distribution of maxima, with its long tail on the right."""

    def standard_logp(self, z: Value) -> Value:
        return -z - np.exp(-z)

    def standard_log_cdf(self, z: Value) -> Value:
        return -np.exp(-z)

    def standard_log_sf(self, z: Value) -> Value:
        return log_failure(-z)

    def standard_quantile(self, log_below: Value, log_above: Value) -> Value:
        return -log_hazard(log_above, log_below)


def _log_power(z: Value, shape: Value) -> Value:
    """``log(1 + shape * z) / shape``, which is infinite past the end of the support."""
    return np.where(shape * z > -1, z * sp.log1prel(shape * z), np.where(z > 0, np.inf, -np.inf))


class GeneralizedExtremeValue(LocationScale):
    """The law of block maxima. A positive `concentration` (ξ, SciPy's -c) gives a heavy tail."""

    params = {"loc": real, "scale": positive, "concentration": real}

    @property
    def support(self) -> Constraint:
        # If the sign of ξ is not known, neither is the side with the end; `logp` then marks it.
        if always(self.concentration > 0):
            return Interval(self.loc - self.scale / self.concentration, None, (False, False))
        if always(self.concentration < 0):
            return Interval(None, self.loc - self.scale / self.concentration, (False, False))
        return real

    def standard_logp(self, z: Value) -> Value:
        y = _log_power(z, self.concentration)
        return np.where(np.isfinite(y), -(1 + self.concentration) * y - np.exp(-y), -np.inf)

    def standard_log_cdf(self, z: Value) -> Value:
        return -np.exp(-_log_power(z, self.concentration))

    def standard_log_sf(self, z: Value) -> Value:
        return log_failure(-_log_power(z, self.concentration))

    def standard_quantile(self, log_below: Value, log_above: Value) -> Value:
        y = -log_hazard(log_above, log_below)
        return y * sp.exprel(self.concentration * y)


class GeneralizedPareto(LocationScale):
    """The law of excesses over `loc`. A positive `concentration` (ξ) gives a heavy tail."""

    params = {"loc": real, "scale": positive, "concentration": real}

    @property
    def support(self) -> Constraint:
        ends = always(self.concentration < 0)
        high = self.loc - self.scale / self.concentration if ends else None
        return Interval(self.loc, high, (True, False))

    def standard_logp(self, z: Value) -> Value:
        y = _log_power(z, self.concentration)
        return np.where(np.isfinite(y), -(1 + self.concentration) * y, -np.inf)

    def standard_log_cdf(self, z: Value) -> Value:
        return sp.log1mexp(self.standard_log_sf(z))

    def standard_log_sf(self, z: Value) -> Value:
        return -_log_power(z, self.concentration)

    def standard_quantile(self, log_below: Value, log_above: Value) -> Value:
        return -log_above * sp.exprel(-self.concentration * log_above)


def _log_skew_normal(z: Value, skewness: Value) -> Value:
    return sp.log_ndtr(skewness * z) - 0.5 * z**2 + (LOG_TWO - sp.HALF_LOG_TWO_PI)


def _log_skew_normal_below(z: Value, skewness: Value) -> Value:
    near = np.log(sp.ndtr(z) - 2 * sp.owens_t(z, skewness))
    # That difference cancels in the short tail, where Gauss-Laguerre quadrature is at its best.
    nodes, weights = np.polynomial.laguerre.laggauss(32)
    slope = stop_gradient(skewness * sp.mills(skewness * z) - z)
    terms = _log_skew_normal(with_axes(z) - nodes / with_axes(slope), with_axes(skewness))
    far = logsumexp(terms + (nodes + np.log(weights)), axis=-1) - np.log(slope)
    return np.where((z < -5) | ((skewness > 0) & (z * np.hypot(1, skewness) < -2)), far, near)


class SkewNormal(FromBothTails):
    """Azzalini's skew normal, with the density ``2 φ(z) Φ(skewness z) / scale``."""

    params = {"loc": real, "scale": positive, "skewness": real}
    defaults = {"loc": 0.0, "scale": 1.0, "skewness": 0.0}
    standardised = shifted_and_scaled

    def logp(self, x: Value) -> Value:
        return _log_skew_normal((x - self.loc) / self.scale, self.skewness) - np.log(self.scale)

    def _log_tails(self, x: Value) -> tuple[Value, Value]:
        z = (x - self.loc) / self.scale
        return _log_skew_normal_below(z, self.skewness), _log_skew_normal_below(-z, -self.skewness)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        z, gate = rng.standard_normal((2, *shape))
        return self.loc + self.scale * np.where(gate < self.skewness * z, z, -z)


class ExGaussian(FromBothTails):
    """The sum of a ``Normal(loc, scale)`` and an ``Exponential(rate)``."""

    params = {"loc": real, "scale": positive, "rate": positive}
    defaults = {"loc": 0.0, "scale": 1.0, "rate": 1.0}

    def _log_delayed(self, x: Value) -> Value:
        """The log probability that the normal part lies below `x` but the sum does not."""
        z, k = (x - self.loc) / self.scale, self.rate * self.scale
        early = -0.5 * z**2 - sp.HALF_LOG_TWO_PI - np.log(sp.mills(z - k))
        return np.where(z < k, early, k * (k / 2 - z) + sp.log_ndtr(z - k))

    def logp(self, x: Value) -> Value:
        return np.log(self.rate) + self._log_delayed(x)

    def _log_tails(self, x: Value) -> tuple[Value, Value]:
        z, delayed = (x - self.loc) / self.scale, self._log_delayed(x)
        ratio = sp.mills(z) / sp.mills(z - self.rate * self.scale)
        share = np.where(z < 0, np.log(ratio), delayed - sp.log_ndtr(z))
        return sp.log_ndtr(z) + sp.log1mexp(share), np.logaddexp(sp.log_ndtr(-z), delayed)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        delay = rng.standard_exponential(shape) / self.rate
        return self.loc + self.scale * rng.standard_normal(shape) + delay
