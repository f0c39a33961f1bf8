"""Slice moves (Neal 2003) for nested sampling, one likelihood call at a time.

A walk is a series of slices along the axes of the ellipsoids. Were a walker simply to use its own
ellipsoid, the moves would depend on where they start and would not keep the prior uniform. So
sweeps alternate: in one it uses its own and may not leave that ellipsoid's cell, the points nearer
to it than to any other; in the next it goes anywhere, along the axes of any ellipsoid.
"""

from __future__ import annotations

import math

from minippl.inference.kernels import nested_layout as at
from minippl.inference.kernels.ellipsoids import squared_distance
from minippl.inference.kernels.language import Floats, Matrices, Matrix, RandomState, kernel
from minippl.inference.kernels.nested_layout import NO_CELL
from minippl.inference.kernels.random import below, uniform

# A slice's first interval in standard deviations: wide enough to need no stepping out.
_WIDTH = 8.0


@kernel
def wrapped(x: float) -> float:
    """The same angle, strictly between 0 and 1."""
    return min(max(x - math.floor(x), 1e-300), 1.0 - 2.0**-53)


@kernel
def cell_of(x: Floats, centres: Matrix, factors: Matrices, seams: Floats, work: Matrix) -> int:
    """The ellipsoid nearest to `x`, each judging by its own shape."""
    turned, cell, nearest = work[1], 0, math.inf
    for i in range(len(x)):
        turned[i] = wrapped(x[i] - seams[i]) if seams[i] >= 0.0 else x[i]
    for k in range(len(centres)):
        distance = squared_distance(turned, centres[k], factors[k], work[0])
        if distance < nearest:
            cell, nearest = k, distance
    return cell


@kernel
def start_slice(
    rng: RandomState,
    centres: Matrix,
    factors: Matrices,
    seams: Floats,
    walker: Floats,
    direction: Floats,
    walk: Floats,
    work: Matrix,
) -> None:
    """Lay an interval at random along the next axis."""
    dim = len(walker)
    if len(centres) == 1 or int((walk[at.REMAINING] - 1) / dim) & 1:
        walk[at.CELL], chosen = NO_CELL, below(rng, len(centres))
    else:
        if walk[at.CELL] == NO_CELL:
            walk[at.CELL] = cell_of(walker, centres, factors, seams, work)
        chosen = int(walk[at.CELL])
    axis = int(walk[at.AXIS])
    walk[at.AXIS] = axis + 1 if axis + 1 < dim else 0
    for i in range(dim):
        direction[i] = factors[chosen, i, axis]
    # A uniform ball of radius 1 has the standard deviation 1 / √(dim + 2).
    width = _WIDTH / math.sqrt(dim + 2)
    walk[at.LOW] = -width * uniform(rng)
    walk[at.HIGH] = walk[at.LOW] + width


@kernel
def step_along(
    rng: RandomState, seams: Floats, walker: Floats, direction: Floats, walk: Floats, x: Floats
) -> None:
    """Draw `x` from the interval, which shrinks for free while the draws miss the cube."""
    while True:
        step = walk[at.STEP] = walk[at.LOW] + uniform(rng) * (walk[at.HIGH] - walk[at.LOW])
        outside = 0
        for i in range(len(x)):
            x[i] = walker[i] + step * direction[i]
            outside += (x[i] <= 0.0) | (x[i] >= 1.0)
        if outside:
            for i in range(len(x)):
                if seams[i] >= 0.0 and not 0.0 < x[i] < 1.0:
                    x[i] = wrapped(x[i])
                    outside -= 1
        if not outside:
            return
        shrink(walk)


@kernel
def shrink(walk: Floats) -> None:
    """Cut the interval at the step that was just refused."""
    walk[at.LOW if walk[at.STEP] < 0.0 else at.HIGH] = walk[at.STEP]
