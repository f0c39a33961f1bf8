"""Points of phase space, and the leapfrog step between them.

A point is one stretch of memory: the momentum, the position, its `PointFacts` and the gradient. The
density writes its result straight into it.
"""

from __future__ import annotations

import math

from minippl.inference.kernels.algebra import copy, groups
from minippl.inference.kernels.layout import Dynamics, PointFacts
from minippl.inference.kernels.metric import (
    add_axial_velocity,
    allot_metric,
    draw_momentum,
    extend,
    has_outlier,
)
from minippl.inference.kernels.pointers import before, record_at, scalars, take, total, zeros
from minippl.inference.kernels.records import Arena, Vector
from minippl.inference.kernels.warp import allot_warp, position_to_model, return_from_model
from minippl.jit.dialect import RandomState, evaluate, inlined, kernel

#: An energy error beyond this is a divergence.
DIVERGENCE = 1000.0

_facts_at = record_at(PointFacts)


@kernel
def allot_dynamics(dynamics: Dynamics, arena: Arena) -> None:
    """Take the scratch memory of the metric and the warp, and lay out a point."""
    metric = dynamics.metric
    allot_metric(metric, arena)
    allot_warp(dynamics.warp, arena)
    longest = metric.n + groups(metric.max_rank)
    dynamics.position_at = longest
    dynamics.gradient_at = longest + metric.n + 1
    dynamics.point_size = dynamics.gradient_at + longest


@inlined
def take_points(dynamics: Dynamics, arena: Arena, count: int) -> Vector:
    """Scratch memory for points, end to end."""
    return take(arena, count * dynamics.point_size)


@inlined
def facts_of(dynamics: Dynamics, point: Vector) -> PointFacts:
    """A point's energy and log density."""
    return _facts_at(point + (dynamics.gradient_at - 1))


@kernel
def keep_point(dynamics: Dynamics, out: Vector, point: Vector) -> None:
    """Copy all but the momentum, which a draw does not need."""
    first = dynamics.position_at
    copy(out + first, point + first, dynamics.gradient_at + dynamics.metric.extent - first)


@kernel
def refresh_momentum(dynamics: Dynamics, point: Vector, rng: RandomState) -> float:
    """Give a point a new momentum. Returns its energy."""
    facts = facts_of(dynamics, point)
    facts.energy = draw_momentum(dynamics.metric, point, rng) - facts.logp
    return facts.energy


@kernel
def mark_outlier(dynamics: Dynamics, point: Vector) -> bool:
    """Note in a point's facts whether it has an outlying coordinate, and return that."""
    facts, x = facts_of(dynamics, point), point + dynamics.position_at
    facts.has_outlier = has_outlier(dynamics.metric, x, point + dynamics.gradient_at)
    return facts.has_outlier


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


@inlined
def evaluate_point(dynamics: Dynamics, point: Vector) -> None:
    """Fill in the log density and the gradient at the point's position."""
    warp, x, gradient = dynamics.warp, point + dynamics.position_at, point + dynamics.gradient_at
    log_jacobian = position_to_model(warp, scalars(x)) if warp.count else 0.0
    evaluate(dynamics.density, x, before(gradient))
    if warp.count:
        return_from_model(warp, scalars(x), scalars(gradient))
        facts_of(dynamics, point).logp += log_jacobian
    dynamics.calls += 1
    extend(dynamics.metric, gradient)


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

    evaluate_point(dynamics, end)

    even = odd = zeros()  # two sums, so that each addition need not wait for the last
    for i in range(extent):
        momentum = end[i] = end[i] + last_kick * gradient[i]
        even, odd = odd, even + weights[i] * momentum * momentum
    facts = facts_of(dynamics, end)
    facts.energy = 0.5 * total(even + odd) - facts.logp
    return facts.energy


@inlined
def is_divergent(energy_error: float) -> bool:
    """Whether a step went astray. NaN and infinities count."""
    return not -math.inf < energy_error < DIVERGENCE
