"""Distributions cut off at limits: `Truncated` drops what lies beyond, `Censored` piles it up."""

from __future__ import annotations

import numpy as np

from minippl.distributions import inversion
from minippl.distributions.arrays import (
    Operand,
    Shape,
    Value,
    always,
    finiteness,
    is_fixed_at,
    never,
)
from minippl.distributions.base import Distribution
from minippl.distributions.combinator import Wrapper
from minippl.distributions.constraints import (
    Constraint,
    Integers,
    extended_real,
    nonnegative,
    positive,
)
from minippl.distributions.constraints.union import clipped, is_whole
from minippl.distributions.formulas import LOG_TWO, log_symmetric_mass, sharpened
from minippl.distributions.parameters import Requirement, in_order
from minippl.distributions.partial import restricted
from minippl.distributions.real_line import Cauchy, LocationScale, Normal
from minippl.errors import ModelError
from minippl.graph import is_traced
from minippl.graph import special as sp

#: Below this log mass, inverses that work with plain probabilities underflow.
_LOG_DEEP = -600.0
_LEAST_MASS_FOR_REJECTION = 0.25


class Limited(Wrapper):
    """A distribution of one number, with limits `low` and `high` that belong to the support."""

    params = {"low": extended_real, "high": extended_real}
    defaults = {"low": -np.inf, "high": np.inf}

    def __init__(
        self,
        dist: Distribution,
        low: Operand | None = None,
        high: Operand | None = None,
        **others: Operand | None,
    ):
        super().__init__(dist, low, high, **others)

    @property
    def support(self) -> Constraint:
        return self.base_dist.support.restrict(self.low, self.high)

    def check_sizes(self) -> None:
        self.need_one_number()
        if self.proper and not self.base_dist.has_cdf:
            raise self.base_dist.no_cdf()

    def relations(self) -> list[Requirement]:
        allowed = nonnegative if self.base_dist.discrete else positive
        within = in_order(*self.support.bounds(), allowed)
        named = [("high - low, within the support,", *entry[1:]) for entry in within]
        return in_order(self.low, self.high, allowed) + named

    def _start(self) -> Value:
        """The point up to which everything lies below `low`."""
        return self.base_dist.support.before(self.low)


def log_between(dist: Distribution, start: Value, end: Value) -> Value:
    """The log probability of a value above `start` and at most `end`."""
    least, greatest = dist.support.bounds()
    if is_fixed_at(end, np.inf) or always(end >= greatest):
        if isinstance(dist.support, Integers) and always(start == least):
            return sp.log1mexp(dist.masked_logp(start))  # zero truncation needs no cdf
        return dist.log_sf(start)
    if is_fixed_at(start, -np.inf):
        return dist.log_cdf(end)
    finite = always(finiteness(start)) and always(finiteness(end))
    if finite and isinstance(dist, LocationScale) and dist.symmetric:
        ends = [(limit - dist.loc) / dist.scale for limit in (start, end)]
        return log_symmetric_mass(dist.standard_log_cdf, *ends)
    below = dist.log_cdf(start)
    from_above = sp.log_diff_exp(dist.log_sf(start), dist.log_sf(end))
    return np.where(below > -LOG_TWO, from_above, sp.log_diff_exp(dist.log_cdf(end), below))


class Truncated(Limited):
    """`dist`, given that its value lies from `low` to `high`. It is normalised anew."""

    def _log_mass(self) -> Value:
        with np.errstate(all="ignore"):
            return log_between(self.base_dist, self._start(), self.high) if self.proper else 0.0

    def validate(self) -> None:
        fresh = not self._validated
        super().validate()
        if fresh and not self.is_latent() and not np.all(self._log_mass() > -np.inf):
            raise ModelError(f"There is no probability between the limits of {self!r}.")

    def logp(self, x: Value) -> Value:
        return self.base_dist.logp(x) - self._log_mass()

    def _log_odds(self, x: Value) -> Value:
        dist = self.base_dist
        return log_between(dist, self._start(), x) - log_between(dist, x, self.high)

    def log_cdf(self, x: Value) -> Value:
        return sp.log_expit(self._log_odds(x))

    def log_sf(self, x: Value) -> Value:
        return sp.log_expit(-self._log_odds(x))

    def quantile(self, log_below: Value, log_above: Value) -> Value:
        dist, log_mass = self.base_dist, self._log_mass()
        if not is_traced(log_mass) and np.any(log_mass < _LOG_DEEP):
            return inversion.search(self, log_below)
        below = np.logaddexp(dist.log_cdf(self._start()), log_below + log_mass)
        above = np.logaddexp(dist.log_sf(self.high), log_above + log_mass)
        x = dist.quantile(sharpened(below, above), sharpened(above, below))
        return np.clip(x, *self.support.bounds())

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        if not np.all(self._log_mass() >= np.log(_LEAST_MASS_FOR_REJECTION)):
            return super().draw(rng, shape)
        x = self.base_dist.draw(rng, shape)
        while (outside := (x < self.low) | (x > self.high)).any():
            x = np.where(outside, self.base_dist.draw(rng, shape), x)
        return x


class TruncatedNormal(Truncated):
    """``Truncated(Normal(loc, scale), low, high)``."""

    def __init__(
        self,
        loc: Operand = 0.0,
        scale: Operand = 1.0,
        low: Operand | None = None,
        high: Operand | None = None,
    ):
        super().__init__(Normal(loc, scale), low, high)


class TruncatedCauchy(Truncated):
    """``Truncated(Cauchy(loc, scale), low, high)``."""

    def __init__(
        self,
        loc: Operand = 0.0,
        scale: Operand = 1.0,
        low: Operand | None = None,
        high: Operand | None = None,
    ):
        super().__init__(Cauchy(loc, scale), low, high)


def _only_at(rows: Value, dist: Distribution, tail: str, limit: Value) -> Value:
    """A tail at `limit`, right where `rows` holds. It can cost a hundred times the density."""
    shape = np.broadcast_shapes(dist.batch_shape, np.shape(limit))
    few = not is_traced(rows) and shape and shape == rows.shape and rows.mean() < 0.5
    if not (few and dist.is_plain_family()):
        return getattr(dist, tail)(limit)
    part = restricted(dist.with_shape(shape), rows)
    own = np.broadcast_to(limit, shape)[rows] if np.ndim(limit) else limit
    position = np.maximum(np.cumsum(rows) - 1, 0).reshape(shape)
    return np.broadcast_to(getattr(part, tail)(own), rows.sum())[position]


class Censored(Limited):
    """A value of `dist` that is recorded as `low` or `high` when it lies beyond them.

    Limits may differ by observation, and be infinite for those that were seen exactly. A value
    that is censored before the support begins has probability 1.
    """

    @property
    def support(self) -> Constraint:
        return clipped(self.base_dist.support, self.low, self.high)

    def relations(self) -> list[Requirement]:
        support = self.base_dist.support
        if support.discrete and not is_whole(support):
            return super().relations()
        found = in_order(self.low, self.high, nonnegative if support.discrete else positive)
        if is_fixed_at(support.bounds()[0], 0) and not is_fixed_at(self.high, np.inf):
            # Any other limit may lie beyond the support, but a negative time or count is a slip.
            found.append(("high", np.minimum(self.high, 1.0), nonnegative))
        if support.discrete:
            for name, limit in ("low", self.low), ("high", self.high):
                found.append((name, np.where(np.isinf(limit), 0.0, limit), Integers()))
        return found

    def logp(self, x: Value) -> Value:
        dist = self.base_dist
        result, at_low, at_high = dist.logp(x), x <= self.low, x >= self.high
        if not (is_fixed_at(self.low, -np.inf) or never(at_low)):
            result = np.where(at_low, _only_at(at_low, dist, "log_cdf", self.low), result)
        if not (is_fixed_at(self.high, np.inf) or never(at_high)):
            above = _only_at(at_high, dist, "log_sf", dist.support.before(self.high))
            result = np.where(at_high, np.where(self.low == self.high, 0.0, above), result)
        return result

    def log_cdf(self, x: Value) -> Value:
        return self.base_dist.log_cdf(x)

    def log_sf(self, x: Value) -> Value:
        return self.base_dist.log_sf(x)

    def quantile(self, log_below: Value, log_above: Value) -> Value:
        return np.clip(self.base_dist.quantile(log_below, log_above), self.low, self.high)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return np.clip(self.base_dist.draw(rng, shape), self.low, self.high)
