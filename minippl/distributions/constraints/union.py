"""The supports of mixtures and of censored values."""

from __future__ import annotations

import functools

import numpy as np

from minippl.distributions.arrays import Shape, Value, always, finiteness, is_fixed_at, never
from minippl.distributions.constraints.base import Constraint
from minippl.distributions.constraints.scalar import Integers, Interval, Point, tighter
from minippl.distributions.constraints.vector import real_vector
from minippl.errors import ModelError


class WithAtoms(Constraint):
    """The set `continuum`, in which the points `spots` have probability of their own.

    The coordinate is stretched onto a line with a length of 1 let in for each of those points, so
    that its density is normalised. That density has jumps, so there is no useful gradient.
    """

    mixed = True

    def __init__(
        self, continuum: Constraint, spots: list[Value], ends: tuple[Value, Value] | None = None
    ):
        """`ends` are the bounds of the whole, if a spot may lie beyond the continuum."""
        self.continuum, self.spots, self.ends = continuum, spots, ends or continuum.bounds()

    def bounds(self) -> tuple[Value, Value]:
        return self.ends

    def contains(self, x: Value) -> Value:
        return self.continuum.contains(x) | (self.is_atom(x) & np.isfinite(x))

    def describe(self) -> str:
        return self.continuum.describe()

    def atoms(self) -> list[Value]:
        return self.spots

    def _inserts(self) -> list[tuple[Value, Value]]:
        """Each atom and its length, which is 0 where it is absent or repeats an earlier one."""
        inserts = []
        for k, spot in enumerate(self.spots):
            fresh = [finiteness(spot), *[spot != earlier for earlier in self.spots[:k]]]
            present = functools.reduce(np.logical_and, fresh)
            inserts.append((np.where(present, spot, 0.0), np.where(present, 1.0, 0.0)))
        return inserts

    def _shifted(self, x: Value) -> Value:
        """Where `x`, or the start of its length, lies on the longer line."""
        return x + sum(np.where(spot < x, length, 0.0) for spot, length in self._inserts())

    def _line(self) -> Interval:
        low, high = self.bounds()
        extra = 0.0 if is_fixed_at(high, np.inf) else sum(size for _, size in self._inserts())
        return Interval(low, high + extra)

    def constrain(self, z: Value, shape: Shape) -> tuple[Value, Value]:
        y, log_jacobian = self._line().constrain(z, shape)
        inserts = [(spot, length, y - self._shifted(spot)) for spot, length in self._inserts()]
        x = y - sum(np.where(past > 0, length, 0.0) for _, length, past in inserts)
        for spot, length, past in inserts:
            x = np.where((length > 0) & (past >= 0) & (past <= 1), spot, x)
        return x, log_jacobian

    def unconstrain(self, x: np.ndarray) -> np.ndarray:
        return self._line().unconstrain(self._shifted(x) + 0.5 * self.is_atom(x))


class Union(Constraint):
    """The values in any of `parts`. A sampler moves in `hull`, which may have gaps between them.

    Without a hull it serves data only.
    """

    def __init__(self, parts: list[Constraint], hull: Constraint | None = None):
        self.parts, self.hull = parts, hull
        self.event_dim, self.mixed = parts[0].event_dim, hull is None or hull.mixed
        self.discrete = hull is not None and hull.discrete

    def _hull(self) -> Constraint:
        if self.hull is None:
            raise ModelError(
                "This mixture of discrete and other values can be observed, but not sampled as one "
                "latent variable. Sample a Categorical label and each component, and choose among "
                "them with np.where."
            )
        return self.hull

    def bounds(self) -> tuple[Value, Value]:
        return _outer_bounds(self.parts) if self.hull is None else self.hull.bounds()

    def contains(self, x: Value) -> Value:
        inside = functools.reduce(np.logical_or, [part.contains(x) for part in self.parts])
        return inside if self.hull is None else inside & self.hull.contains(x)

    def describe(self) -> str:
        return ", or ".join(dict.fromkeys(part.describe() for part in self.parts))

    def free_shape(self, shape: Shape) -> Shape:
        return self._hull().free_shape(shape)

    def constrain(self, z: Value, shape: Shape) -> tuple[Value, Value]:
        return self._hull().constrain(z, shape)

    def unconstrain(self, x: np.ndarray) -> np.ndarray:
        return self._hull().unconstrain(x)

    def restrict(self, low: Value, high: Value) -> Constraint:
        return Union(self.parts, self._hull().restrict(low, high))

    def before(self, x: Value) -> Value:
        return self._hull().before(x)

    def atoms(self) -> list[Value]:
        return [] if self.hull is None else self.hull.atoms()

    def is_atom(self, x: Value) -> Value:
        return functools.reduce(np.logical_or, [part.is_atom(x) for part in self.parts])

    def points(self) -> np.ndarray | None:
        return None if self.hull is None else self.hull.points()


def _outer_bounds(parts: list[Constraint]) -> tuple[Value, Value]:
    lows, highs = zip(*[part.bounds() for part in parts])
    no_low, no_high = (
        any(is_fixed_at(x, -np.inf) for x in lows),
        any(is_fixed_at(x, np.inf) for x in highs),
    )
    low = -np.inf if no_low else functools.reduce(np.minimum, lows)
    return low, np.inf if no_high else functools.reduce(np.maximum, highs)


def is_whole(part: Constraint) -> bool:
    """Whether a set is known to hold whole numbers only."""
    if isinstance(part, Point):
        return always(part.value == np.floor(part.value))
    return isinstance(part.hull if isinstance(part, Union) else part, Integers)


def clipped(whole: Constraint, low: Value, high: Value) -> Constraint:
    """What ``np.clip(x, low, high)`` makes of a set. A limit may lie outside it, or in a gap."""
    least, greatest = whole.bounds()
    inside = whole.restrict(low, high)
    first, last = inside.bounds()
    if not is_fixed_at(least, -np.inf):
        first = tighter(first, high, np.minimum)
    if not is_fixed_at(greatest, np.inf):
        last = tighter(last, low, np.maximum)
    if isinstance(whole, Integers):
        return Integers(first, last)
    if is_whole(whole):
        return Union([inside, Point(low), Point(high)], Integers(first, last))
    if whole.discrete:
        return inside
    limits = (low, low > least), (high, high < greatest)
    spots = [np.where(cuts, end, np.inf) for end, cuts in limits if not never(finiteness(end))]
    return WithAtoms(inside, spots, (first, last)) if spots else inside


def union_of(parts: list[Constraint]) -> Constraint:
    """The values that are in any of `parts`."""
    first = parts[0]
    if all(part is first for part in parts):
        return first
    if all(map(is_whole, parts)):
        return Union(parts, Integers(*_outer_bounds(parts)))
    if first.event_dim:
        open_ended = all(part.free_shape((2, 2)) == (2, 2) and not part.discrete for part in parts)
        alike = len({part.describe() for part in parts}) == 1
        return Union(parts, real_vector if open_ended and not alike else first)
    if lumpy := [part for part in parts if part.discrete or part.mixed]:
        if not all(part.atoms() for part in lumpy):
            return Union(parts)
        spots = [spot for part in lumpy for spot in part.atoms()]
        return Union(parts, WithAtoms(Interval(*_outer_bounds(parts)), spots))
    if all(part.period is not None for part in parts):
        return first
    return Union(parts, Interval(*_outer_bounds(parts)))
