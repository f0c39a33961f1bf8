"""Sets of vectors, which lie along the last axis."""

from __future__ import annotations

import numpy as np

from minippl.distributions.arrays import (
    Shape,
    Value,
    all_over,
    always,
    finiteness,
    is_fixed_at,
    never,
    pad_last,
    stack_last,
    sums_from_end,
    with_axes,
)
from minippl.distributions.constraints.base import Constraint, show
from minippl.distributions.constraints.scalar import Integers, Interval, real, tighter
from minippl.graph import logsumexp
from minippl.graph.special import log_expit

#: How far a sum or a symmetry may be off: enough for data that passed through float32.
TOLERANCE = 1e-6


class Elements(Constraint):
    """Arrays over the last `axes` axes, each part of which satisfies `base`."""

    def __init__(self, base: Constraint, axes: int = 1):
        self.base, self.axes = base, axes
        self.event_dim, self.discrete = base.event_dim + axes, base.discrete

    def bounds(self) -> tuple[Value, Value]:
        return self.base.bounds()

    def contains(self, x: Value) -> Value:
        return all_over(self.base.contains(x), self.axes)

    def describe(self) -> str:
        return f"an array in which each element is {self.base.describe()}"

    def free_shape(self, shape: Shape) -> Shape:
        return self.base.free_shape(shape)

    def constrain(self, z: Value, shape: Shape) -> tuple[Value, Value]:
        return self.base.constrain(z, shape)

    def unconstrain(self, x: np.ndarray) -> np.ndarray:
        return self.base.unconstrain(x)


class ZeroSum(Constraint):
    """Arrays that sum to zero along each of their last `axes` axes.

    The map is a Householder reflection. It keeps lengths, so densities refer to the subspace.
    """

    def __init__(self, axes: int = 1):
        self.event_dim = axes

    def contains(self, x: Value) -> Value:
        inside: Value = True
        for axis in range(-self.event_dim, 0):
            slack = TOLERANCE * np.sum(np.abs(x), axis=axis) + 1e-12
            small = np.abs(np.sum(x, axis=axis)) <= slack
            inside = all_over(small, self.event_dim - 1) & inside
        return inside

    def describe(self) -> str:
        return "an array that sums to 0"

    def free_shape(self, shape: Shape) -> Shape:
        return shape[: -self.event_dim] + tuple(max(n - 1, 0) for n in shape[-self.event_dim :])

    def constrain(self, z: Value, shape: Shape) -> tuple[Value, Value]:
        for axis in range(-self.event_dim, 0):
            z, root = np.swapaxes(z, axis, -1), np.sqrt(shape[axis])
            total = np.sum(z, axis=-1, keepdims=True)
            z = np.swapaxes(
                pad_last(z - total / (root * (root + 1)), after=-total / root), axis, -1
            )
        return z, 0.0

    def unconstrain(self, x: np.ndarray) -> np.ndarray:
        for axis in range(-self.event_dim, 0):
            x = np.swapaxes(x, axis, -1)
            x = np.swapaxes(x[..., :-1] - x[..., -1:] / (np.sqrt(x.shape[-1]) + 1), axis, -1)
        return x


class Simplex(Constraint):
    """Probabilities that sum to 1: the softmax of a zero-sum vector, which favours no element."""

    event_dim = 1

    def __init__(self, closed: bool = True):
        self.closed = closed

    def bounds(self) -> tuple[Value, Value]:
        return 0.0, 1.0

    def contains(self, x: Value) -> Value:
        return np.all(x >= 0 if self.closed else x > 0, axis=-1) & (
            np.abs(np.sum(x, axis=-1) - 1) <= TOLERANCE
        )

    def describe(self) -> str:
        return f"a simplex ({'non-negative' if self.closed else 'positive'} numbers that sum to 1)"

    def free_shape(self, shape: Shape) -> Shape:
        return ZeroSum().free_shape(shape)

    def constrain(self, z: Value, shape: Shape) -> tuple[Value, Value]:
        y = ZeroSum().constrain(z, shape)[0]
        log_x = y - with_axes(logsumexp(y, axis=-1))
        return np.exp(log_x), np.sum(log_x + 0.5 * np.log(shape[-1]) / shape[-1])

    def unconstrain(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            log_x = np.log(x)
            return ZeroSum().unconstrain(log_x - log_x.mean(axis=-1, keepdims=True))


class Increasing(Constraint):
    """Vectors whose elements satisfy `base` and never decrease."""

    event_dim = 1

    def __init__(self, base: Constraint = real):
        self.base, self.discrete = base, base.discrete

    def bounds(self) -> tuple[Value, Value]:
        return self.base.bounds()

    def contains(self, x: Value) -> Value:
        inside = np.all(self.base.contains(x), axis=-1)
        return inside & np.all(x[..., 1:] >= x[..., :-1], axis=-1)

    def describe(self) -> str:
        return f"an increasing vector in which each element is {self.base.describe()}"

    def _is_simple(self) -> bool:
        """Whether all elements share one interval, so that no loop over them is needed."""
        for end in self.bounds():
            if np.shape(end)[-1:] not in ((), (1,)):
                return False
            if not (always(finiteness(end)) or never(finiteness(end))):
                return False
        return not self.discrete

    def _room(self, k: int, previous: Value, shape: Shape) -> Constraint:
        """Where element `k` may lie, given the one before it."""
        low, high = (np.broadcast_to(end, shape) for end in self.bounds())
        low = tighter(low[..., k], previous, np.maximum)
        high = np.min(high[..., k:], axis=-1)
        return Integers(low, high) if self.discrete else Interval(low, high)

    def constrain(self, z: Value, shape: Shape) -> tuple[Value, Value]:
        low, high = self.bounds()
        if not self._is_simple():
            elements, log_jacobian = [-np.inf], 0.0
            for k in range(shape[-1]):
                x, term = self._room(k, elements[-1], shape).constrain(z[..., k], shape[:-1])
                elements, log_jacobian = [*elements, x], log_jacobian + term
            return stack_last(elements[1:]), log_jacobian
        if is_fixed_at(high, np.inf):
            if not is_fixed_at(low, -np.inf):
                return low + np.cumsum(np.exp(z), axis=-1), np.sum(z)
            steps = pad_last(np.exp(z[..., 1:]), before=z[..., :1])
            return np.cumsum(steps, axis=-1), np.sum(z[..., 1:])
        if is_fixed_at(low, -np.inf):
            return high - sums_from_end(np.exp(z)), np.sum(z)
        # Each element takes a share of the room that is left; z = 0 spaces them evenly.
        y = z - np.log(np.arange(shape[-1], 0, -1))
        log_left = np.cumsum(log_expit(-y), axis=-1)
        x = np.minimum(low - (high - low) * np.expm1(log_left), high)
        return x, np.sum(log_left + log_expit(y) + np.log(high - low))

    def unconstrain(self, x: np.ndarray) -> np.ndarray:
        low, high = self.bounds()
        if not self._is_simple():
            previous = pad_last(x, before=-np.inf)
            rooms = [self._room(k, previous[..., k], x.shape) for k in range(x.shape[-1])]
            return stack_last([room.unconstrain(x[..., k]) for k, room in enumerate(rooms)])
        with np.errstate(divide="ignore", invalid="ignore"):
            log_gaps = np.log(np.diff(pad_last(x, low, high), axis=-1))
            if is_fixed_at(low, -np.inf):
                unbounded = is_fixed_at(high, np.inf)
                return pad_last(log_gaps[..., 1:-1], x[..., :1]) if unbounded else log_gaps[..., 1:]
            if is_fixed_at(high, np.inf):
                return log_gaps[..., :-1]
            return log_gaps[..., :-1] - np.log((high - x) / np.arange(x.shape[-1], 0, -1))


class Counts(Constraint):
    """Vectors of whole numbers, none negative, that sum to `total`."""

    event_dim = 1
    discrete = True

    def __init__(self, total: Value):
        self.total = total

    def bounds(self) -> tuple[Value, Value]:
        return 0.0, with_axes(self.total)

    def contains(self, x: Value) -> Value:
        return np.all(Integers(0).contains(x), axis=-1) & (np.sum(x, axis=-1) == self.total)

    def describe(self) -> str:
        return f"a vector of counts that sum to {show(self.total)}"

    def free_shape(self, shape: Shape) -> Shape:
        return ZeroSum().free_shape(shape)

    def constrain(self, z: Value, shape: Shape) -> tuple[Value, Value]:
        counts: list[Value] = []
        left, log_jacobian = np.broadcast_to(self.total, shape[:-1]), 0.0
        for k in range(shape[-1] - 1):
            count, term = Integers(0, left).constrain(z[..., k], shape[:-1])
            counts, left, log_jacobian = [*counts, count], left - count, log_jacobian + term
        return stack_last([*counts, left]), log_jacobian

    def unconstrain(self, x: np.ndarray) -> np.ndarray:
        return Integers(0, sums_from_end(x)[..., :-1]).unconstrain(x[..., :-1])


class LogWeights(Constraint):
    """The logs of weights, of which some but not all may be 0."""

    event_dim = 1

    def contains(self, x: Value) -> Value:
        return np.all(x < np.inf, axis=-1) & np.any(x > -np.inf, axis=-1)

    def describe(self) -> str:
        return "a vector of finite numbers, of which some may be -inf"


log_weights = LogWeights()
open_simplex = Simplex(closed=False)
real_vector = Elements(real)
simplex = Simplex()
ordered_vector = Increasing()
