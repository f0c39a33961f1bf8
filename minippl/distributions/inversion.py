"""Maps from uniform numbers to a distribution that has no inverse cdf in closed form."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from minippl.distributions.arrays import Shape, Value, is_fixed_at, with_axes
from minippl.distributions.constraints import Constraint, Interval
from minippl.errors import ModelError
from minippl.graph import is_traced, scan, stop_gradient, take

#: The search runs over the inverse sinh of the coordinate, so this reaches the largest float.
_REACH = 710.0
_HALVINGS = 62
_MOST_POINTS_TO_LIST = 64
_FEW = 32
_PILOT_DRAWS = 201


class Law(Protocol):
    """What these maps ask of a distribution."""

    @property
    def support(self) -> Constraint: ...
    @property
    def batch_shape(self) -> Shape: ...
    @property
    def discrete(self) -> bool: ...
    def is_latent(self) -> bool: ...
    def enumerate_support(self) -> np.ndarray | None: ...
    def logp(self, x: Value) -> Value: ...
    def masked_logp(self, x: Value) -> Value: ...
    def log_cdf(self, x: Value) -> Value: ...
    def log_sf(self, x: Value) -> Value: ...
    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray: ...


def search(dist: Law, log_p: Value) -> Value:
    """The least x with ``dist.log_cdf(x) >= log_p``, by bisection."""
    shape = np.broadcast_shapes(np.shape(log_p), dist.batch_shape)
    points = dist.enumerate_support()
    if points is not None and points.size <= _MOST_POINTS_TO_LIST:
        passed = dist.log_cdf(with_axes(points[:-1], len(shape))) < log_p
        return take(points, np.sum(passed, axis=0))
    low, high = dist.support.bounds()
    span = Interval(low, high + 1 if dist.discrete else high)

    def point(y: Value) -> Value:
        x = span.stretch(np.sinh(y))[0]
        return np.floor(x) if dist.discrete else x

    def reached(y: Value) -> Value:
        level = dist.log_cdf(point(y))
        # A formula can overflow at absurd arguments; the answer then lies toward the middle.
        return np.where(np.isnan(level), y, np.where(level >= log_p, 1.0, 0.0)) > 0

    def halve(upper: Value, width: Value) -> tuple[Value, None]:
        return np.where(reached(upper - width), upper - width, upper), None

    upper: Value = np.full(shape, _REACH)
    if is_traced(log_p) or dist.is_latent():
        upper = scan(halve, upper, _REACH * 0.5 ** np.arange(_HALVINGS))[0]
    else:
        # NumPy takes no longer over many points than over a few, so cut into many parts at once.
        bits = 7 if upper.size <= _FEW else 1
        for done in range(bits, _HALVINGS + bits, bits):
            width, cuts = 2 * _REACH * 0.5**done, with_axes(np.arange(1, 2**bits), len(shape))
            upper = upper - width * np.sum(reached(upper - width * cuts), axis=0)
            with np.errstate(all="ignore"):
                if dist.discrete and np.all(point(upper) - point(upper - width) <= 1):
                    break
    x = stop_gradient(point(upper))
    if dist.discrete:
        return x if is_fixed_at(high, np.inf) else np.minimum(x, high)
    # One step of Newton's method polishes the root, and gives it its derivatives.
    level = dist.log_cdf(x)
    step = (log_p - level) * stop_gradient(np.exp(level - dist.masked_logp(x)))
    root = x + np.where(np.abs(step) <= 1e-6 * (1 + np.abs(x)), step, 0.0)
    for atom in dist.support.atoms():  # a jump of the cdf is to be hit exactly
        root = np.where((x >= atom) & (dist.log_cdf(atom) >= log_p), atom, root)
    return root


def weighted(dist: Law, u: Value, shape: Shape) -> tuple[Value, Value]:
    """A value from a heavy-tailed stand-in for `dist`, and its log importance weight."""
    support = dist.support
    if support.period is not None:
        x = support.bounds()[0] + support.period * u
        return x, np.sum(dist.logp(x) + np.log(support.period) + np.zeros(shape))
    centre, spread = _pilot(dist, support, shape)
    z = centre + spread * (u - 0.5) / (u * (1 - u))
    log_slope = np.log(spread * (u**2 + (1 - u) ** 2) / (2 * (u * (1 - u)) ** 2))
    x, log_jacobian = support.constrain(z, shape)
    weight = np.sum(dist.masked_logp(x)) + log_jacobian + np.sum(log_slope)
    # Far enough out, the value overflows or rounds onto the edge of the support.
    return x, np.where(np.isfinite(weight), weight, -np.inf)


def _pilot(dist: Law, support: Constraint, shape: Shape) -> tuple[Value, Value]:
    """Where the coordinates of `dist` lie and how widely, as far as that can be known now."""
    if dist.is_latent():
        return 0.0, 1.0
    try:
        # The seed only shapes the stand-in. It is fixed so that a model is always the same graph.
        draws = dist.draw(np.random.default_rng(0), (_PILOT_DRAWS, *shape))
    except ModelError:
        return 0.0, 1.0
    with np.errstate(all="ignore"):
        z = np.stack([support.unconstrain(x) for x in np.asarray(draws, dtype=float)])
        lower, centre, upper = np.quantile(z, [0.25, 0.5, 0.75], axis=0)
        usable = np.isfinite(upper - lower) & (upper > lower)
        return np.where(usable, centre, 0.0), np.where(usable, (upper - lower) / 2, 1.0)
