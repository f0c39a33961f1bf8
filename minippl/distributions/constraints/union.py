"""The support of a mixture."""

from __future__ import annotations

import functools

import numpy as np

from minippl.distributions.arrays import Shape, Value, always, is_fixed_at
from minippl.distributions.constraints.base import Constraint
from minippl.distributions.constraints.scalar import Integers, Interval, Point
from minippl.distributions.constraints.vector import real_vector
from minippl.errors import ModelError


class Union(Constraint):
    """The values in any of `parts`. A sampler moves in `hull`, which may have gaps between them.

    Without a hull it has atoms beside a continuum, and serves data only; `advice` says what to do.
    """

    def __init__(self, parts: list[Constraint], hull: Constraint | None = None, advice: str = ""):
        self.parts, self.hull, self.advice = parts, hull, advice
        self.event_dim, self.mixed = parts[0].event_dim, hull is None
        self.discrete = hull is not None and hull.discrete

    def _hull(self) -> Constraint:
        if self.hull is None:
            raise ModelError(
                "This distribution gives some points a probability of their own, so it can be "
                f"observed but not sampled as one latent variable. {self.advice}"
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


def _is_whole(part: Constraint) -> bool:
    if isinstance(part, Point):
        return always(part.value == np.floor(part.value))
    return isinstance(part.hull if isinstance(part, Union) else part, Integers)


def union_of(parts: list[Constraint]) -> Constraint:
    """The values that are in any of `parts`."""
    first = parts[0]
    if all(part is first for part in parts):
        return first
    if all(map(_is_whole, parts)):
        return Union(parts, Integers(*_outer_bounds(parts)))
    if first.event_dim:
        open_ended = all(part.free_shape((2, 2)) == (2, 2) and not part.discrete for part in parts)
        alike = len({part.describe() for part in parts}) == 1
        return Union(parts, real_vector if open_ended and not alike else first)
    if any(part.discrete or part.mixed for part in parts):
        return Union(parts, advice="Sample a Bernoulli switch, and multiply a variable by it.")
    if all(part.period is not None for part in parts):
        return first
    return Union(parts, Interval(*_outer_bounds(parts)))
