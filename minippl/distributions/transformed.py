"""`Transformed`: the distribution of a one-to-one function of a random value."""

from __future__ import annotations

import numpy as np

from minippl.distributions.arrays import (
    Shape,
    Value,
    all_over,
    always,
    is_fixed_at,
    never,
    sum_over,
)
from minippl.distributions.base import Distribution
from minippl.distributions.combinator import Wrapper
from minippl.distributions.constraints import Constraint, Interval
from minippl.distributions.parameters import Parameterised, Requirement
from minippl.distributions.transforms import AffineTransform, Transform, TransformLike, steps_of
from minippl.errors import ModelError


class Image(Constraint):
    """What `transform` makes of the set `base`."""

    def __init__(self, base: Constraint, transform: Transform):
        self.base, self.transform = base, transform
        self.event_dim, self.discrete, self.mixed = base.event_dim, base.discrete, base.mixed

    def bounds(self) -> tuple[Value, Value]:
        low, high = self.base.bounds()
        whole_line = is_fixed_at(low, -np.inf) and is_fixed_at(high, np.inf)
        if whole_line and isinstance(self.transform, AffineTransform):
            return low, high
        return self._sorted(self.transform.limit(low), self.transform.limit(high))

    def _sorted(self, first: Value, second: Value) -> tuple[Value, Value]:
        rising = self.transform.increases()
        if always(rising) or never(rising):
            return (first, second) if always(rising) else (second, first)
        return np.where(rising, first, second), np.where(rising, second, first)

    def source(self, y: Value) -> Value:
        """The point that `y` came from. A whole number is recovered in spite of rounding."""
        with np.errstate(all="ignore"):
            x = self.transform.inverse(y)
            if not self.discrete:
                return x
            return np.where(np.abs(x - np.rint(x)) <= 1e-12 * (1 + np.abs(x)), np.rint(x), x)

    def contains(self, x: Value) -> Value:
        low, high = self.bounds()
        return self.base.contains(self.source(x)) & all_over(
            (x >= low) & (x <= high), self.event_dim
        )

    def describe(self) -> str:
        if self.discrete or self.event_dim:
            return f"the transform of a value that is {self.base.describe()}"
        return Interval(*self.bounds(), closed=(False, False)).describe()

    def free_shape(self, shape: Shape) -> Shape:
        return self.base.free_shape(shape)

    def constrain(self, z: Value, shape: Shape) -> tuple[Value, Value]:
        x, log_jacobian = self.base.constrain(z, shape)
        if not self.discrete:
            log_jacobian = log_jacobian + np.sum(
                np.broadcast_to(self.transform.log_slope(x), shape)
            )
        return self.transform.forward(x), log_jacobian

    def unconstrain(self, x: np.ndarray) -> np.ndarray:
        return self.base.unconstrain(self.source(x))

    def restrict(self, low: Value, high: Value) -> Constraint:
        clipped = Interval(*self.bounds(), closed=(False, False)).restrict(low, high)
        if not self.discrete:
            return clipped
        ends = self._sorted(*[self.source(end) for end in clipped.bounds()])
        return Image(self.base.restrict(*ends), self.transform)

    def before(self, x: Value) -> Value:
        return x * (1 - 1e-10 * np.sign(x)) - 1e-10 if self.discrete else x

    def points(self) -> np.ndarray | None:
        points = self.base.points()
        if points is None or self.transform.is_latent() or self.transform.batch_shape:
            return None
        return np.sort(self.transform.forward(points))


class Transformed(Wrapper):
    """``transform(x)`` for `x` from `dist`, element by element.

    `transform` is a NumPy function such as ``np.exp`` or ``lambda x: 10 ** (a + b * x)``, which is
    inverted step by step, or a `Transform`, or a list of these to apply in order.
    """

    def __init__(self, dist: Distribution, transform: TransformLike):
        *earlier, self.transform = steps_of(transform) or [AffineTransform()]
        super().__init__(Transformed(dist, earlier) if earlier else dist)

    @property
    def support(self) -> Image:
        return Image(self.base_dist.support, self.transform)

    def fixed_event_shape(self) -> Shape | None:
        return self.base_dist.fixed_event_shape()

    def inner_axes(self, part: Parameterised) -> int:
        return self.base_dist.support.event_dim if part is self.transform else 0

    def check_sizes(self) -> None:
        support, shape = self.base_dist.support, self.base_dist.event_shape
        # On a simplex, say, the slopes of the elements are not the Jacobian.
        thin = support.event_dim and support.free_shape(shape) != shape
        if support.mixed or support.period is not None or (thin and not support.discrete):
            raise ModelError(
                f"Transformed cannot take {self.base_dist.family}, whose values are "
                f"{support.describe()}. Sample it, and transform the value with mp.deterministic."
            )

    def relations(self) -> list[Requirement]:
        (low, high), (least, most) = self.base_dist.support.bounds(), self.transform.domain
        ends: list[Requirement] = []
        if least > -np.inf:
            ends.append(("least input", low, Interval(least)))
        if most < np.inf:
            ends.append(("greatest input", high, Interval(None, most)))
        return ends

    def logp(self, x: Value) -> Value:
        source = self.support.source(x)
        if self.discrete:
            return self.base_dist.logp(source)
        log_slope = np.broadcast_to(self.transform.log_slope(source), np.shape(source))
        return self.base_dist.logp(source) - sum_over(log_slope, self.support.event_dim)

    def _log_tail(self, x: Value, upper: bool) -> Value:
        dist, source, rising = self.base_dist, self.support.source(x), self.transform.increases()
        same, mirrored = (dist.log_sf, dist.log_cdf) if upper else (dist.log_cdf, dist.log_sf)
        if always(rising):
            return same(source)
        return np.where(rising, same(source), mirrored(dist.support.before(source)))

    def log_cdf(self, x: Value) -> Value:
        return self._log_tail(x, upper=False)

    def log_sf(self, x: Value) -> Value:
        return self._log_tail(x, upper=True)

    def quantile(self, log_below: Value, log_above: Value) -> Value:
        rising = self.transform.increases()
        tails = np.where(rising, log_below, log_above), np.where(rising, log_above, log_below)
        return self.transform.forward(self.base_dist.quantile(*tails))

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return self.transform.forward(self.base_dist.draw(rng, shape))

    def unit_shape(self, shape: Shape) -> Shape:
        return self.base_dist.unit_shape(shape)

    def from_unit(self, u: Value, shape: Shape) -> tuple[Value, Value]:
        x, log_weight = self.base_dist.from_unit(u, shape)
        return self.transform.forward(x), log_weight
