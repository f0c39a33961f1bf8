"""Motion in the whitened space, where the position z stands for ``x = centre + A z``.

The momentum is standard normal there, so trees and paths know no metric. With D the diagonal of
scales, ``A = D (I + Σ (sⱼ - 1) uⱼ uⱼᵀ)`` stretches a few orthonormal directions uⱼ by sⱼ. The rows
of `directions` are then all the uⱼ followed by all the (sⱼ - 1) D uⱼ; for a dense metric, they are
the columns of A.
"""

from __future__ import annotations

import math

from numba import types

from minippl.inference.kernels.algebra import clear, combine, copy, dot, project
from minippl.inference.kernels.language import evaluate, inlined, kernel
from minippl.inference.kernels.layout import LANES, NUMBERS
from minippl.inference.kernels.pointers import (
    VECTOR,
    Record,
    Vector,
    before,
    record_type,
    scalars,
    total,
    zeros,
)
from minippl.inference.kernels.random import fill_normal

#: An energy error beyond this is a divergence.
DIVERGENCE = 1000.0
# With longer steps than this, a jump in the density cannot be told from its curvature.
_SHORT_STEP = 0.1

_VECTORS = (
    "centre scale directions window window_logp spare learning "
    "current candidate head edges firsts lasts"
)
_INTEGERS = "dim n capacity steps depth diverged saturated moved"
_REALS = (
    "kick drift last_kick step_taken energy energy_error acceptance smoothness last_error lag "
    "last_energy last_kinetic roughness jumps"
)

space_at = record_type(
    "space",
    **dict.fromkeys([*NUMBERS, *_REALS.split()], types.float64),
    **dict.fromkeys(_INTEGERS.split(), types.int64),
    **dict.fromkeys(_VECTORS.split(), VECTOR),
    density=types.UniTuple(types.int64, 3),
    rng=types.CPointer(types.uint64),
)


@inlined
def log_density(point: Vector, n: int) -> float:
    """The log density of a point. See `layout.point_groups`."""
    return scalars(point + 3 * n)[LANES - 1]


@kernel
def set_step(s: Record, step: float) -> None:
    """Choose the kick and the drift that make a leapfrog step last this long.

    With a frequency ω they are tan(ωε/2)/ω and sin(ωε)/ω. A step then follows the quadratic
    ω²|z|²/2 exactly, as a rotation, and applies the rest of the force as kicks. Whatever their
    sizes, it is reversible and preserves volume.
    """
    s.kick, s.drift, s.step_taken = 0.5 * step, step, step
    if s.frequency > 0.0:
        tangent = math.tan(0.5 * s.frequency * step)
        s.kick = tangent / s.frequency
        s.drift = 2.0 * s.kick / (1.0 + tangent * tangent)
    s.last_kick = s.kick


@kernel
def draw_momentum(s: Record, edge: Vector) -> float:
    """Fill `edge` with the current position, a new momentum and the force. Returns the energy."""
    n, current = s.n, s.current
    momentum = edge + n
    for i in range(n):
        edge[i], momentum[i], edge[i + 2 * n] = current[i], zeros(), current[i + 2 * n]
    fill_normal(s.rng, scalars(momentum), s.dim)
    s.steps = s.depth = s.diverged = s.saturated = s.moved = 0
    s.energy_error = s.roughness = s.jumps = 0.0
    s.last_kinetic = 0.5 * dot(momentum, momentum, n)
    s.energy = s.last_energy = s.last_kinetic - log_density(current, n)
    return s.energy


@kernel
def whiten_gradient(s: Record, gradient: Vector, force: Vector) -> None:
    """``force = Aᵀ gradient``."""
    n, rank, scale = s.n, int(s.rank), s.scale
    if rank < 0:
        project(force, s.directions, s.dim, gradient, n)
        return
    for i in range(n):
        force[i] = scale[i] * gradient[i]
    if rank:
        project(s.spare, s.directions + rank * n, rank, gradient, n)
        combine(force, s.directions, rank, s.spare, n)


@kernel
def leapfrog(s: Record, start: Vector, force: Vector, end: Vector, sign: float) -> float:
    """Step from the position and momentum at `start` to `end`, and return the energy there.

    The new x, force, log density and gradient are left in `s.head`.
    """
    n, rank, centre, scale = s.n, int(s.rank), s.centre, s.scale
    kick, drift, last_kick = sign * s.kick, sign * s.drift, sign * s.last_kick
    momentum, x = end + n, s.head + n
    for i in range(n):
        p = start[i + n] + kick * force[i]
        z = start[i] + drift * p
        momentum[i], end[i], x[i] = p, z, centre[i] + scale[i] * z
    if rank < 0:
        copy(x, centre, n)
        combine(x, s.directions, s.dim, end, n)
    elif rank:
        project(s.spare, s.directions, rank, end, n)
        combine(x, s.directions + rank * n, rank, s.spare, n)
    force, gradient = x + n, x + (2 * n + 1)
    evaluate(s.density, x, before(gradient))
    s.steps += 1
    squares = zeros()
    if rank:
        whiten_gradient(s, gradient, force)
        for i in range(n):
            p = momentum[i] = momentum[i] + last_kick * force[i]
            squares += p * p
    else:
        for i in range(n):
            f = force[i] = scale[i] * gradient[i]
            p = momentum[i] = momentum[i] + last_kick * f
            squares += p * p
    kinetic = 0.5 * total(squares)
    energy = kinetic - log_density(s.head, n)
    if s.step_taken < _SHORT_STEP:
        # A change of density that the momentum did not feel is a jump, which no step can cure.
        change = abs(energy - s.last_energy)
        s.roughness += change
        if abs(kinetic - s.last_kinetic) < 0.1 * change:
            s.jumps += change
        s.last_energy, s.last_kinetic = energy, kinetic
    return energy


@inlined
def is_divergent(energy_error: float) -> bool:
    """Whether a step went astray. NaN and infinities count."""
    return not -math.inf < energy_error < DIVERGENCE


@kernel
def keep(s: Record, point: Vector, position: Vector) -> None:
    """Copy the point that the last step reached. Only learning needs its gradient."""
    n = s.n
    copy(point, position, n)
    copy(point + n, s.head + n, 3 * n + 1 if s.rows >= 0.0 else 2 * n + 1)


@kernel
def recentre(s: Record) -> None:
    """Put the origin at the current point, after a change of the metric or of the point."""
    n, current = s.n, s.current
    copy(s.centre, current + n, n)
    clear(current, n)
    whiten_gradient(s, current + (3 * n + 1), current + 2 * n)
