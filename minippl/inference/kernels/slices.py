"""Slice moves (Neal 2003) for nested sampling, one likelihood call at a time.

A walk is a series of slices along the axes of the ellipsoids. Were a walker simply to use its own
ellipsoid, the moves would depend on where they start and would not keep the prior uniform. So
sweeps alternate: in one it uses its own and may not leave that ellipsoid's cell, the points nearer
to it than to any other; in the next it goes anywhere, along the axes of any ellipsoid.
"""

from __future__ import annotations

import math

from minippl.inference.kernels.ellipsoids import squared_distance
from minippl.inference.kernels.nested_layout import NO_CELL, Bound, Walks
from minippl.inference.kernels.random import below, uniform
from minippl.jit.dialect import Floats, Matrix, RandomState, inlined, kernel

# A slice's first interval in standard deviations: wide enough to need no stepping out.
_WIDTH = 8.0


@kernel
def wrapped(x: float) -> float:
    """The same angle, strictly between 0 and 1."""
    return min(max(x - math.floor(x), 1e-300), 1.0 - 2.0**-53)


@kernel
def cell_of(x: Floats, bound: Bound, work: Matrix) -> int:
    """The ellipsoid nearest to `x`, each judging by its own shape."""
    turned, seams, cell, nearest = work[1], bound.seams, 0, math.inf
    for i in range(len(x)):
        turned[i] = wrapped(x[i] - seams[i]) if seams[i] >= 0.0 else x[i]
    for k in range(len(bound.centres)):
        distance = squared_distance(turned, bound.centres[k], bound.factors[k], work[0])
        if distance < nearest:
            cell, nearest = k, distance
    return cell


@inlined
def start_slice(rng: RandomState, bound: Bound, walks: Walks, b: int, work: Matrix) -> None:
    """Lay an interval for walk `b` at random along its next axis."""
    count, dim = bound.centres.shape
    is_free_sweep = int((walks.remaining[b] - 1) / dim) & 1
    if count == 1 or is_free_sweep:
        walks.cell[b], chosen = NO_CELL, below(rng, count)
    else:
        if walks.cell[b] == NO_CELL:
            walks.cell[b] = cell_of(walks.points[b], bound, work)
        chosen = walks.cell[b]
    axis = walks.axis[b]
    walks.axis[b] = axis + 1 if axis + 1 < dim else 0
    for i in range(dim):
        walks.directions[b, i] = bound.factors[chosen, i, axis]
    # A uniform ball of radius 1 has the standard deviation 1 / √(dim + 2).
    width = _WIDTH / math.sqrt(dim + 2)
    walks.low[b] = -width * uniform(rng)
    walks.high[b] = walks.low[b] + width


@inlined
def step_along(rng: RandomState, seams: Floats, walks: Walks, b: int, x: Floats) -> None:
    """Draw `x` from the interval, which shrinks for free while the draws miss the cube."""
    start, direction = walks.points[b], walks.directions[b]
    while True:
        step = walks.step[b] = walks.low[b] + uniform(rng) * (walks.high[b] - walks.low[b])
        outside = 0
        for i in range(len(x)):
            x[i] = start[i] + step * direction[i]
            outside += (x[i] <= 0.0) | (x[i] >= 1.0)
        if outside:
            for i in range(len(x)):
                if seams[i] >= 0.0 and not 0.0 < x[i] < 1.0:
                    x[i] = wrapped(x[i])
                    outside -= 1
        if not outside:
            return
        shrink(walks, b)


@inlined
def shrink(walks: Walks, b: int) -> None:
    """Cut the interval at the step that was just refused."""
    if walks.step[b] < 0.0:
        walks.low[b] = walks.step[b]
    else:
        walks.high[b] = walks.step[b]
