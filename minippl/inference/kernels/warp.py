"""Straightens the few coordinates that are skewed or long-tailed, each on its own.

The chain moves in u, and the density sees ``x = centre + W(w) / strength``, where
``w = strength (u - centre)``. The slope of W is ``c + (1 - c) (√(1 + w²) - skew w)``. It is 1 at
the centre and then grows like |w|, which turns an exponential tail into a normal one; but on one
side the skew may hold it down, to ease a wall. That is the shape of the log of a scale.

It is a change of variables, so a poor fit costs speed and never correctness.
"""

from __future__ import annotations

import math

from minippl.inference.kernels.algebra import groups
from minippl.inference.kernels.layout import WARP_DRAWS, Warp
from minippl.inference.kernels.pointers import integers, scalars, take
from minippl.inference.kernels.records import Arena
from minippl.jit.dialect import Pointer, inlined, kernel

# The least slope, c. What lies behind a wall that was a mistake is at most 1/c times further off.
_LEAST_SLOPE = 0.2
# Newton's method converges from any start, but only halves a distant one at each step.
_NEWTON_STEPS = 200
#: The relative error at which an inverse is exact.
EXACT = 1e-14


@kernel
def _shape(w: float, skew: float) -> tuple[float, float]:
    """W and its slope."""
    root = math.sqrt(1.0 + w * w)
    arcsinh = math.copysign(math.log(abs(w) + root), w)
    curved = 0.5 * (w * (root - skew * w) + arcsinh)
    return _LEAST_SLOPE * w + (1.0 - _LEAST_SLOPE) * curved, slope_at(w, skew)[0]


@inlined
def slope_at(w: float, skew: float) -> tuple[float, float]:
    """The slope of W, and the derivative of its log."""
    root = math.sqrt(1.0 + w * w)
    slope = _LEAST_SLOPE + (1.0 - _LEAST_SLOPE) * (root - skew * w)
    return slope, (1.0 - _LEAST_SLOPE) * (w / root - skew) / slope


@kernel
def inverse_shape(value: float, skew: float, tolerance: float) -> float:
    """The w at which W has this value."""
    w = value
    for _ in range(_NEWTON_STEPS):
        reached, slope = _shape(w, skew)
        correction = (reached - value) / slope
        w -= correction
        if not abs(correction) > tolerance * (1.0 + abs(w)):
            break
    return w


@kernel
def allot_warp(warp: Warp, arena: Arena) -> None:
    """Take its scratch memory."""
    warp.coordinates = take(arena, groups(warp.max_count))
    warp.remembered = take(arena, groups(warp.max_count))
    warp.column = take(arena, 2 * groups(WARP_DRAWS))


@kernel
def list_warped(warp: Warp, dim: int) -> None:
    """Find the coordinates that have a strength."""
    warp.count = 0
    for i in range(dim if warp.max_count else 0):
        if scalars(warp.strengths)[i] > 0.0:
            integers(warp.coordinates)[warp.count] = i
            warp.count += 1


@inlined
def _parameters(warp: Warp, k: int) -> tuple[int, float, float, float]:
    i = integers(warp.coordinates)[k]
    return i, scalars(warp.centres)[i], scalars(warp.strengths)[i], scalars(warp.skews)[i]


@kernel
def position_to_model(warp: Warp, position: Pointer) -> float:
    """Replace u by x, and remember u. Returns the log Jacobian."""
    log_jacobian = 0.0
    for k in range(warp.count):
        i, centre, strength, skew = _parameters(warp, k)
        u = scalars(warp.remembered)[k] = position[i]
        value, slope = _shape(strength * (u - centre), skew)
        position[i] = centre + value / strength
        log_jacobian += math.log(slope)
    return log_jacobian


@kernel
def return_from_model(warp: Warp, position: Pointer, gradient: Pointer) -> None:
    """Put the remembered u back, and turn the model's gradient into that with respect to u."""
    for k in range(warp.count):
        i, centre, strength, skew = _parameters(warp, k)
        u = position[i] = scalars(warp.remembered)[k]
        slope, bend = slope_at(strength * (u - centre), skew)
        gradient[i] = slope * gradient[i] + strength * bend


@kernel
def to_model(warp: Warp, position: Pointer, gradient: Pointer) -> float:
    """Put a position and its gradient in the model's coordinates. Returns the log Jacobian."""
    for k in range(warp.count):
        i, centre, strength, skew = _parameters(warp, k)
        slope, bend = slope_at(strength * (position[i] - centre), skew)
        gradient[i] = (gradient[i] - strength * bend) / slope
    return position_to_model(warp, position)


@kernel
def from_model(warp: Warp, position: Pointer, gradient: Pointer) -> float:
    """Undo `to_model`. Returns the log Jacobian."""
    log_jacobian = 0.0
    for k in range(warp.count):
        i, centre, strength, skew = _parameters(warp, k)
        w = inverse_shape(strength * (position[i] - centre), skew, EXACT)
        scalars(warp.remembered)[k] = centre + w / strength
        log_jacobian += math.log(slope_at(w, skew)[0])
    return_from_model(warp, position, gradient)
    return log_jacobian
