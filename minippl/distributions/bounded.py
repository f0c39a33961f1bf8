"""Families between two ends, and the improper `Flat`."""

from __future__ import annotations

import numpy as np

from minippl.distributions import tables
from minippl.distributions.arrays import Operand, Shape, Value, spread
from minippl.distributions.base import Distribution
from minippl.distributions.constraints import (
    Circle,
    Constraint,
    Interval,
    extended_real,
    nonnegative,
    open_unit_interval,
    positive,
    real,
)
from minippl.distributions.formulas import (
    has_density_at_edge,
    inside_floats,
    is_large,
    log_failure,
    log_hazard,
    log_large_binomial,
)
from minippl.distributions.parameters import Requirement, in_order
from minippl.errors import ModelError
from minippl.graph import special as sp


class Between(Distribution):
    """A family whose parameters `low` and `high` are the ends of its support."""

    @property
    def support(self) -> Constraint:
        return Interval(self.low, self.high)

    def relations(self) -> list[Requirement]:
        return in_order(self.low, self.high)


class Flat(Between):
    """The improper prior with log density 0, whatever its bounds. Evidence refuses it."""

    params = {"low": extended_real, "high": extended_real}
    defaults = {"low": -np.inf, "high": np.inf}
    proper = False

    def logp(self, x: Value) -> Value:
        return spread(0.0, x, self.low, self.high)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        raise self._improper()

    def from_unit(self, u: Value, shape: Shape) -> tuple[Value, Value]:
        raise self._improper()

    def _improper(self) -> ModelError:
        return ModelError(
            "Flat is improper, so nothing can be drawn from it. Use Uniform or a wide Normal."
        )


class Uniform(Between):
    """Uniform from `low` to `high`. With ``periodic=True`` the two ends are one point."""

    params = {"low": real, "high": real}
    defaults = {"low": 0.0, "high": 1.0}

    def __init__(
        self,
        low: Operand | None = None,
        high: Operand | None = None,
        periodic: bool = False,
        **others: Operand | None,
    ):
        self.periodic = bool(periodic)
        super().__init__(low, high, **others)

    @property
    def support(self) -> Constraint:
        return (Circle if self.periodic else Interval)(self.low, self.high)

    def logp(self, x: Value) -> Value:
        return spread(-np.log(self.high - self.low), x)

    def cdf(self, x: Value) -> Value:
        return (x - self.low) / (self.high - self.low)

    def log_cdf(self, x: Value) -> Value:
        return -np.log1p((self.high - x) / (x - self.low))

    def log_sf(self, x: Value) -> Value:
        return -np.log1p((x - self.low) / (self.high - x))

    def icdf(self, u: Value) -> Value:
        return self.low + (self.high - self.low) * u


class LogUniform(Between):
    """Uniform in ``log(x)``, from `low` to `high` on the scale of `x` itself."""

    params = {"low": positive, "high": positive}

    def _span(self) -> Value:
        return np.log(self.high) - np.log(self.low)

    def _log_odds(self, x: Value) -> Value:
        return np.log(np.log(x / self.low) / np.log(self.high / x))

    def logp(self, x: Value) -> Value:
        return -np.log(x) - np.log(self._span())

    def log_cdf(self, x: Value) -> Value:
        return sp.log_expit(self._log_odds(x))

    def log_sf(self, x: Value) -> Value:
        return sp.log_expit(-self._log_odds(x))

    def icdf(self, u: Value) -> Value:
        return np.clip(np.exp(np.log(self.low) + self._span() * u), self.low, self.high)


class DoublyTruncatedPowerLaw(Between):
    """The density proportional to ``x ** alpha`` from `low` to `high`, for any real `alpha`."""

    params = {"alpha": real, "low": positive, "high": positive}

    def _log_area(self, start: Value, end: Value) -> Value:
        rise, span = self.alpha + 1, np.log(end / start)
        rising = rise > 0
        shrink = sp.exprel(np.where(rising, -rise, rise) * span)
        return rise * np.log(np.where(rising, end, start)) + np.log(span * shrink)

    def logp(self, x: Value) -> Value:
        return self.alpha * np.log(x) - self._log_area(self.low, self.high)

    def log_cdf(self, x: Value) -> Value:
        return sp.log_expit(self._log_area(self.low, x) - self._log_area(x, self.high))

    def log_sf(self, x: Value) -> Value:
        return sp.log_expit(self._log_area(x, self.high) - self._log_area(self.low, x))

    def quantile(self, log_below: Value, log_above: Value) -> Value:
        rise, span = self.alpha + 1, np.log(self.high / self.low)
        linear = np.exp(log_below) * span * sp.exprel(rise * span)
        gentle = linear * sp.log1prel(rise * linear)
        steep = np.logaddexp(log_above, log_below + rise * span) / rise
        x = self.low * np.exp(np.where(np.abs(rise * span) < 1, gentle, steep))
        return np.clip(x, self.low, self.high)


class Triangular(Between):
    """The density that rises in a line from `low` to `peak`, and falls in one to `high`."""

    params = {"low": real, "high": real, "peak": real}

    def relations(self) -> list[Requirement]:
        return [
            *super().relations(),
            ("peak - low", self.peak - self.low, nonnegative),
            ("high - peak", self.high - self.peak, nonnegative),
        ]

    def _side(self, x: Value) -> tuple[Value, Value, Value]:
        """Whether `x` is on the rising side, its distance from that side's end, and the height."""
        left = (x < self.peak) | (self.peak == self.high)
        run = np.where(left, x - self.low, self.high - x)
        side = np.where(left, self.peak - self.low, self.high - self.peak)
        return left, run, 2 * run / (side * (self.high - self.low))

    def logp(self, x: Value) -> Value:
        return np.log(self._side(x)[2])

    def log_cdf(self, x: Value) -> Value:
        left, run, height = self._side(x)
        return np.where(left, np.log(run * height / 2), np.log1p(-run * height / 2))

    def log_sf(self, x: Value) -> Value:
        left, run, height = self._side(x)
        return np.where(left, np.log1p(-run * height / 2), np.log(run * height / 2))

    def icdf(self, u: Value) -> Value:
        width, rise = self.high - self.low, self.peak - self.low
        left = self.low + np.sqrt(u * width * rise)
        return np.where(
            u * width < rise, left, self.high - np.sqrt((1 - u) * width * (width - rise))
        )


class OnUnitInterval(Distribution):
    """A family whose density goes as a power, set by a concentration, at each end of (0, 1)."""

    params = {"concentration1": positive, "concentration0": positive}

    @property
    def support(self) -> Constraint:
        closed = has_density_at_edge(self.concentration1), has_density_at_edge(self.concentration0)
        return Interval(0, 1, closed)


class Beta(OnUnitInterval):
    """The beta distribution; the mean is concentration1 / (concentration1 + concentration0)."""

    def logp(self, x: Value) -> Value:
        a, b = self.concentration1, self.concentration0
        if is_large(np.minimum(a, b)) and np.all(a + b > 2):
            return log_large_binomial(a - 1, b - 1, x, 1 - x) + np.log(a + b - 1)
        return sp.xlogy(a - 1, x) + sp.times(b - 1, sp.log1m(x)) - sp.log_beta(a, b)

    def log_cdf(self, x: Value) -> Value:
        return sp.log_betainc_logit(self.concentration1, self.concentration0, sp.logit(x))

    def log_sf(self, x: Value) -> Value:
        return sp.log_betainc_logit(self.concentration0, self.concentration1, -sp.logit(x))

    def quantile(self, log_below: Value, log_above: Value) -> Value:
        a, b = self.concentration1, self.concentration0
        return inside_floats(sp.expit(tables.beta_quantile_logit(a, b, log_below, log_above)), 1.0)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return inside_floats(rng.beta(self.concentration1, self.concentration0, shape), 1.0)


class BetaProportion(Beta):
    """Beta by its `mean` and the sum of its two concentrations."""

    params = {"mean": open_unit_interval, "concentration": positive}

    @property
    def concentration1(self) -> Value:
        return self.mean * self.concentration

    @property
    def concentration0(self) -> Value:
        return (1 - self.mean) * self.concentration


class Kumaraswamy(OnUnitInterval):
    """The distribution with the cdf ``1 - (1 - x ** concentration1) ** concentration0``."""

    def logp(self, x: Value) -> Value:
        a, b = self.concentration1, self.concentration0
        rest = sp.log1mexp(a * np.log(x))
        return sp.xlogy(a - 1, x) + sp.times(b - 1, rest) + (np.log(a) + np.log(b))

    def log_cdf(self, x: Value) -> Value:
        log_power = self.concentration1 * np.log(x)
        return log_failure(
            np.log(self.concentration0) + log_hazard(log_power, sp.log1mexp(log_power))
        )

    def log_sf(self, x: Value) -> Value:
        return self.concentration0 * sp.log1mexp(self.concentration1 * np.log(x))

    def quantile(self, log_below: Value, log_above: Value) -> Value:
        log_power = log_failure(log_hazard(log_below, log_above) - np.log(self.concentration0))
        return inside_floats(np.exp(log_power / self.concentration1), 1.0)


class LogitNormal(Distribution):
    """A probability whose log odds are ``Normal(loc, scale)``."""

    params = {"loc": real, "scale": positive}
    defaults = {"loc": 0.0, "scale": 1.0}
    support = open_unit_interval

    def _z(self, x: Value) -> Value:
        return (np.log(x) - sp.log1m(x) - self.loc) / self.scale

    def logp(self, x: Value) -> Value:
        log_slope = np.log(x) + sp.log1m(x) + np.log(self.scale)
        return -0.5 * self._z(x) ** 2 - log_slope - sp.HALF_LOG_TWO_PI

    def log_cdf(self, x: Value) -> Value:
        return sp.log_ndtr(self._z(x))

    def log_sf(self, x: Value) -> Value:
        return sp.log_ndtr(-self._z(x))

    def quantile(self, log_below: Value, log_above: Value) -> Value:
        log_odds = self.loc + self.scale * sp.normal_quantile(log_below, log_above)
        return inside_floats(sp.expit(log_odds), 1.0)
