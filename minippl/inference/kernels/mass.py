"""How much probability lies around a point: the evidence lower bound of a diagonal normal."""

from __future__ import annotations

import math

from minippl.inference.kernels.random import random_bits
from minippl.jit.dialect import (
    Density,
    Floats,
    Ints,
    Matrix,
    RandomState,
    entry,
    evaluate,
    kernel,
)

_MEASURING_PROBES = 3
# A probe changes a width by at most this factor, since curvature far from normal misleads.
_LARGEST_CHANGE = 6.0
# Widths have settled once a probe changes their logs by less than this, as a root mean square.
_SETTLED = 0.5


@entry
def fit_normal(
    density: Density,
    rng: RandomState,
    centre: Floats,
    logp: float,
    scale: Floats,
    max_calls: int,
    work: Matrix,
    counts: Ints,
) -> float:
    """Fit `scale` to the density around `centre`, and return the bound on the log of its mass.

    A width is right when a step of that size changes the slope by the width's reciprocal.
    """
    dim, stiffness = centre.size, work[0]
    for _ in range(max_calls // 2 - _MEASURING_PROBES):
        mean_logp = _probe(density, rng, centre, scale, work, counts)
        change = 0.0
        for i in range(dim):
            factor = 1.0 / math.sqrt(stiffness[i]) if math.isfinite(mean_logp) else 0.3
            factor = min(max(factor, 1.0 / _LARGEST_CHANGE), _LARGEST_CHANGE)
            scale[i] *= factor
            change += math.log(factor) ** 2 / dim
        if change < _SETTLED**2 and logp - mean_logp < dim + 1.0:
            break
    drop, inside = 0.0, 0
    for _ in range(_MEASURING_PROBES):
        mean_logp = _probe(density, rng, centre, scale, work, counts)
        if math.isfinite(mean_logp):
            drop += logp - mean_logp
            inside += 1
    if not inside:
        return -math.inf
    # Under a matching normal the density drops by dim / 2. If it drops further, a narrower one
    # gives a better bound.
    excess = max(drop / inside / (0.5 * dim), 1.0)
    bound = logp - drop / inside / excess + 0.5 * dim * math.log(2.0 * math.pi * math.e / excess)
    for i in range(dim):
        bound += math.log(scale[i])
    return bound


@kernel
def _probe(
    density: Density, rng: RandomState, centre: Floats, scale: Floats, work: Matrix, counts: Ints
) -> float:
    """The mean log density at two opposite corners of a box, or -inf if either is not finite.

    ``work[0]`` receives the change in each slope, in units that make it 1 for a matching normal.
    """
    dim = centre.size
    stiffness, corner, up, down = work[0], work[1, :dim], work[2], work[3]
    for i in range(dim):
        corner[i] = centre[i] + (scale[i] if random_bits(rng) < 0 else -scale[i])
    evaluate(density, corner, up)
    for i in range(dim):
        corner[i] = 2.0 * centre[i] - corner[i]
    evaluate(density, corner, down)
    counts[0] += 2
    total = up[0] + down[0]
    for i in range(dim):
        stiffness[i] = 0.5 * scale[i] * abs(up[1 + i] - down[1 + i])
        total += stiffness[i]
    return 0.5 * (up[0] + down[0]) if math.isfinite(total) else -math.inf
