"""Points of phase space, and the leapfrog step between them.

A point is one stretch of memory: the momentum, the position, a group of numbers that ends in the
log density, and the gradient. So the density writes its result straight into it.
"""

from __future__ import annotations

import math

from minippl.inference.kernels.algebra import copy, groups
from minippl.inference.kernels.layout import Dynamics
from minippl.inference.kernels.metric import (
    add_axial_velocity,
    allot_metric,
    draw_momentum,
    extend,
)
from minippl.inference.kernels.pointers import before, scalars, take, total, zeros
from minippl.inference.kernels.records import LANES, Arena, Vector
from minippl.jit.dialect import Pointer, RandomState, evaluate, inlined, kernel

#: The numbers of a point. Trees fill in the tail excess where they need it.
ENERGY, TAIL_EXCESS, LOGP = 0, 1, LANES - 1
#: An energy error beyond this is a divergence.
DIVERGENCE = 1000.0


@kernel
def allot_dynamics(dynamics: Dynamics, arena: Arena) -> None:
    """Take the metric's scratch memory, and lay out a point."""
    metric = dynamics.metric
    allot_metric(metric, arena)
    longest = metric.n + groups(metric.max_rank)
    dynamics.position_at = longest
    dynamics.gradient_at = longest + metric.n + 1
    dynamics.point_size = dynamics.gradient_at + longest


@inlined
def take_points(dynamics: Dynamics, arena: Arena, count: int) -> Vector:
    """Scratch memory for points, end to end."""
    return take(arena, count * dynamics.point_size)


@inlined
def numbers_of(dynamics: Dynamics, point: Vector) -> Pointer:
    """To be indexed by `ENERGY`, `TAIL_EXCESS` or `LOGP`."""
    return scalars(point + (dynamics.gradient_at - 1))


@kernel
def keep_point(dynamics: Dynamics, out: Vector, point: Vector) -> None:
    """Copy all but the momentum, which a draw does not need."""
    first = dynamics.position_at
    copy(out + first, point + first, dynamics.gradient_at + dynamics.metric.extent - first)


@kernel
def refresh_momentum(dynamics: Dynamics, point: Vector, rng: RandomState) -> float:
    """Give a point a new momentum. Returns its energy."""
    numbers = numbers_of(dynamics, point)
    numbers[ENERGY] = draw_momentum(dynamics.metric, point, rng) - numbers[LOGP]
    return numbers[ENERGY]


@kernel
def set_step(dynamics: Dynamics, step: float) -> None:
    """Choose the kicks and the drift that make a step last this long.

    To rotate, they are tan(ε/2) and sin(ε). A step then follows the metric's Gaussian exactly, and
    applies the rest of the force as kicks. Whatever their sizes, it is reversible and preserves
    volume.
    """
    kick, drift = 0.5 * step, step
    if dynamics.rotates:
        kick = math.tan(0.5 * step)
        drift = 2.0 * kick / (1.0 + kick * kick)
    dynamics.kick, dynamics.drift, dynamics.last_kick = kick, drift, kick


@kernel
def leapfrog(dynamics: Dynamics, start: Vector, end: Vector, sign: float) -> float:
    """Step forward or backward in time from `start` to `end`, which may be the same memory.

    Returns the energy there.
    """
    metric = dynamics.metric
    n, extent, weights = metric.n, metric.extent, metric.weights
    kick, drift, last_kick = sign * dynamics.kick, sign * dynamics.drift, sign * dynamics.last_kick
    old_x, old_gradient = start + dynamics.position_at, start + dynamics.gradient_at
    x, gradient = end + dynamics.position_at, end + dynamics.gradient_at
    for i in range(n):
        momentum = end[i] = start[i] + kick * old_gradient[i]
        x[i] = old_x[i] + drift * weights[i] * momentum
    if metric.rank:
        for i in range(n, extent):
            end[i] = start[i] + kick * old_gradient[i]
        add_axial_velocity(metric, x, drift, end)

    evaluate(dynamics.density, x, before(gradient))
    dynamics.calls += 1
    extend(metric, gradient)

    even = odd = zeros()  # two sums, so that each addition need not wait for the last
    for i in range(extent):
        momentum = end[i] = end[i] + last_kick * gradient[i]
        even, odd = odd, even + weights[i] * momentum * momentum
    numbers = numbers_of(dynamics, end)
    numbers[ENERGY] = 0.5 * total(even + odd) - numbers[LOGP]
    return numbers[ENERGY]


@inlined
def is_divergent(energy_error: float) -> bool:
    """Whether a step went astray. NaN and infinities count."""
    return not -math.inf < energy_error < DIVERGENCE
