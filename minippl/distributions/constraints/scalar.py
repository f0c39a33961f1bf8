"""Sets of numbers: intervals, whole numbers, angles and single points."""

from __future__ import annotations

import math

import numpy as np

from minippl.distributions.arrays import Shape, Value, always, finiteness, is_fixed_at, never
from minippl.distributions.constraints.base import Constraint, show
from minippl.graph import as_value, is_traced
from minippl.graph.special import expit, log_expit

_MOST_POINTS = 100_000


def bound(value: Value, missing: float, label: str = "a bound") -> Value:
    """A bound as an array, with None standing for an infinite one."""
    return as_value(missing if value is None else value, label=label)


def tighter(old: Value, new: Value, choose: np.ufunc) -> Value:
    """`choose` of two bounds. An infinite one is dropped, so that it is never traced."""
    loosest = -np.inf if choose is np.maximum else np.inf
    if is_fixed_at(new, loosest):
        return old
    return new if is_fixed_at(old, loosest) else choose(old, new)


def _has(end: Value) -> bool:
    """Whether a bound may be finite anywhere."""
    return not never(finiteness(end))


class Interval(Constraint):
    """The numbers between `low` and `high`. `closed` says which of the two ends belong to it."""

    def __init__(
        self, low: Value = None, high: Value = None, closed: tuple[bool, bool] = (True, True)
    ):
        self.low, self.high, self.closed = bound(low, -np.inf), bound(high, np.inf), closed

    def bounds(self) -> tuple[Value, Value]:
        return self.low, self.high

    def contains(self, x: Value) -> Value:
        has_low, has_high = _has(self.low), _has(self.high)
        if not (has_low or has_high):
            return np.isfinite(x)
        above = x >= self.low if self.closed[0] and has_low else x > self.low
        below = x <= self.high if self.closed[1] and has_high else x < self.high
        if (has_low, has_high) != (always(finiteness(self.low)), always(finiteness(self.high))):
            return above & below & np.isfinite(x)
        return above & below

    def describe(self) -> str:
        has_low, has_high = _has(self.low), _has(self.high)
        low, high = show(self.low), show(self.high)
        if has_low and has_high:
            opening, closing = "(["[self.closed[0]], ")]"[self.closed[1]]
            return f"in the interval {opening}{low}, {high}{closing}"
        if has_high:
            return f"{'at most' if self.closed[1] else 'below'} {high}"
        if not has_low:
            return "a finite real number"
        if is_fixed_at(self.low, 0):
            return f"{'non-negative' if self.closed[0] else 'positive'} and finite"
        return f"{'at least' if self.closed[0] else 'above'} {low}"

    def _kinds(self) -> list[tuple[Value, Value, Value]]:
        """For each pattern of finite ends that occurs: where it does, and the ends or None."""
        has_low, has_high = finiteness(self.low), finiteness(self.high)
        kinds = []
        for left, right in (False, False), (True, False), (False, True), (True, True):
            fits_low, fits_high = has_low == left, has_high == right
            here = fits_low & fits_high
            if not (never(fits_low) or never(fits_high) or never(here)) or not here.size:
                low, high = self.low, self.high
                if not always(here):
                    low, high = np.where(here, low, 0.0), np.where(here, high, 1.0)
                kinds.append((here, low if left else None, high if right else None))
        return kinds

    def constrain(self, z: Value, shape: Shape) -> tuple[Value, Value]:
        x, log_slope = self.stretch(z)
        return x, np.sum(np.broadcast_to(log_slope, shape))

    def stretch(self, z: Value) -> tuple[Value, Value]:
        """The increasing map from the real line onto the interval, and the log of its slope."""
        x = log_slope = None
        for here, low, high in self._kinds():
            if low is None:
                part, slope = (z, 0.0) if high is None else (high - np.exp(-z), -z)
            elif high is None:
                part, slope = low + np.exp(z), z
            else:
                part = low + (high - low) * expit(z)
                if not is_fixed_at(low, 0):  # the sum can round up past `high`
                    part = np.minimum(part, high)
                slope = np.log(high - low) + log_expit(z) + log_expit(-z)
            x = part if x is None else np.where(here, part, x)
            log_slope = slope if log_slope is None else np.where(here, slope, log_slope)
        return x, log_slope

    def unconstrain(self, x: np.ndarray) -> np.ndarray:
        z = np.asarray(x, dtype=float)
        with np.errstate(divide="ignore", invalid="ignore"):
            for here, low, high in self._kinds():
                if low is not None or high is not None:
                    left = 0.0 if low is None else np.log(x - low)
                    z = np.where(here, left - (0.0 if high is None else np.log(high - x)), z)
        return z

    def restrict(self, low: Value, high: Value) -> Constraint:
        new_low, new_high = tighter(self.low, low, np.maximum), tighter(self.high, high, np.minimum)
        closed_low = self.closed[0] or not _may_coincide(new_low, self.low)
        closed_high = self.closed[1] or not _may_coincide(new_high, self.high)
        closed = closed_low, closed_high
        for side, (old, new) in enumerate(zip(self.bounds(), (new_low, new_high))):
            if closed[side] != self.closed[side] and _has(old) and not never(new == old):
                return _PartlyCut(self, new_low, new_high, closed)
        return Interval(new_low, new_high, closed)


class _PartlyCut(Interval):
    """A part of `whole`, of which only some elements may keep an open end."""

    def __init__(self, whole: Interval, low: Value, high: Value, closed: tuple[bool, bool]):
        super().__init__(low, high, closed)
        self.whole = whole

    def contains(self, x: Value) -> Value:
        return super().contains(x) & self.whole.contains(x)


def _may_coincide(new: Value, old: Value) -> bool:
    if is_traced(new) or is_traced(old):
        return new is old
    return bool(np.all(new == old))


class Integers(Constraint):
    """The whole numbers from `low` to `high`, both included.

    A coordinate is stretched onto ``[low, high + 1)`` and rounded down. Each whole number owns
    a length of 1, so the density of the coordinate is normalised and a random walk is exact.
    """

    discrete = True

    def __init__(self, low: Value = None, high: Value = None):
        self.low, self.high = bound(low, -np.inf), bound(high, np.inf)

    def bounds(self) -> tuple[Value, Value]:
        return self.low, self.high

    def contains(self, x: Value) -> Value:
        return Interval(self.low, self.high).contains(x) & (np.floor(x) == x)

    def describe(self) -> str:
        has_low, has_high = _has(self.low), _has(self.high)
        if is_fixed_at(self.low, 0) and is_fixed_at(self.high, 1):
            return "0 or 1"
        if has_low and has_high:
            return f"a whole number from {show(self.low)} to {show(self.high)}"
        if has_low:
            return f"a whole number, at least {show(self.low)}"
        return f"a whole number, at most {show(self.high)}" if has_high else "a whole number"

    def constrain(self, z: Value, shape: Shape) -> tuple[Value, Value]:
        y, log_jacobian = Interval(self.low, self.high + 1).constrain(z, shape)
        return tighter(np.floor(y), self.high, np.minimum), log_jacobian

    def unconstrain(self, x: np.ndarray) -> np.ndarray:
        return Interval(self.low, self.high + 1).unconstrain(np.asarray(x) + 0.5)

    def restrict(self, low: Value, high: Value) -> Constraint:
        return Integers(
            tighter(self.low, np.ceil(low), np.maximum),
            tighter(self.high, np.floor(high), np.minimum),
        )

    def before(self, x: Value) -> Value:
        return np.ceil(x) - 1

    def points(self) -> np.ndarray | None:
        if is_traced(self.low) or is_traced(self.high) or not (self.low.size and self.high.size):
            return None
        low, high = self.low.min(), self.high.max()
        return np.arange(low, high + 1) if high - low < _MOST_POINTS else None


class Circle(Constraint):
    """An angle, reported from `low` up to `high`. Any finite number counts as one.

    Its two coordinates are a point of the plane, so that a sampler can pass from one end to the
    other. The squared radius has a gamma density, which keeps the point away from the origin.
    """

    #: The radius then has a mean near 1 and a standard deviation near 0.14.
    _TIGHTNESS = 12

    def __init__(self, low: Value = -np.pi, high: Value = np.pi):
        self.low, self.high = as_value(low), as_value(high)

    @property
    def period(self) -> Value:
        return self.high - self.low

    def bounds(self) -> tuple[Value, Value]:
        return self.low, self.high

    def contains(self, x: Value) -> Value:
        return np.isfinite(x)

    def describe(self) -> str:
        return f"a finite angle, with a period of {show(self.period)}"

    def wrap(self, x: Value) -> Value:
        """The same angle, from `low` up to `high`."""
        return x - self.period * np.floor((x - self.low) / self.period)

    def free_shape(self, shape: Shape) -> Shape:
        return (*shape, 2)

    def constrain(self, z: Value, shape: Shape) -> tuple[Value, Value]:
        across, up, k = z[..., 0], z[..., 1], self._TIGHTNESS
        per_radian, squared = self.period / (2 * np.pi), across**2 + up**2
        x = self.low + per_radian * (np.arctan2(up, across) + np.pi)
        constant = math.log(2) + (k + 1) * math.log(k) - math.lgamma(k + 1)
        return x, np.sum(k * (np.log(squared) - squared) + (np.log(per_radian) + constant))

    def unconstrain(self, x: np.ndarray) -> np.ndarray:
        angle = 2 * np.pi * (x - self.low) / self.period - np.pi
        return np.stack([np.cos(angle), np.sin(angle)], axis=-1)

    def restrict(self, low: Value, high: Value) -> Constraint:
        return Interval(self.low, self.high).restrict(low, high)


class Point(Constraint):
    """One value, which needs no coordinates."""

    discrete = True

    def __init__(self, value: Value):
        self.value = value

    def bounds(self) -> tuple[Value, Value]:
        return self.value, self.value

    def contains(self, x: Value) -> Value:
        return x == self.value

    def describe(self) -> str:
        return f"equal to {show(self.value)}"

    def free_shape(self, shape: Shape) -> Shape:
        return (0,)

    def constrain(self, z: Value, shape: Shape) -> tuple[Value, Value]:
        return np.broadcast_to(self.value, shape), 0.0

    def unconstrain(self, x: np.ndarray) -> np.ndarray:
        return np.empty(0)

    def atoms(self) -> list[Value]:
        return [self.value]

    def before(self, x: Value) -> Value:
        return np.where(x > self.value, x, -np.inf)


class ExtendedReal(Constraint):
    """Any number but NaN: for bounds and log odds, where infinity has a meaning."""

    def contains(self, x: Value) -> Value:
        return x == x

    def describe(self) -> str:
        return "a number other than NaN"


class Nonzero(Constraint):
    """Any finite number but 0."""

    def contains(self, x: Value) -> Value:
        return np.isfinite(x) & (x != 0)

    def describe(self) -> str:
        return "a finite number other than 0"


real = Interval()
nonzero = Nonzero()
extended_real = ExtendedReal()
positive = Interval(0, closed=(False, False))
nonnegative = Interval(0)
unit_interval = Interval(0, 1)
open_unit_interval = Interval(0, 1, closed=(False, False))
circular = Circle()
boolean = Integers(0, 1)
integer = Integers()
nonnegative_integer = Integers(0)
positive_integer = Integers(1)
