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

# One probe can miss the stiffness of two coupled coordinates altogether, by moving them together.
_PROBES = 4
# A round shrinks or widens by at most these factors, since curvature far from normal misleads.
_LEAST_FACTOR, _GREATEST_FACTOR = 0.15, 3.0
# Widths have settled once a round would change their logs by less, as a root mean square.
_SETTLED = 0.35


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

    A width is right when a step of that size changes the slope by the width's reciprocal. The
    calls are added to ``counts[0]``.
    """
    dim, stiffness, bound = centre.size, work[0], -math.inf
    for _ in range(max_calls // (2 * _PROBES)):
        drop = logp - _probe(density, rng, centre, scale, work)
        counts[0] += 2 * _PROBES
        # Under a matching normal the density drops by dim / 2. If it drops further, a narrower
        # one gives a better bound.
        excess = max(drop / (0.5 * dim), 1.0)
        estimate = logp - drop / excess + 0.5 * dim * math.log(2.0 * math.pi * math.e / excess)
        change = 0.0
        for i in range(dim):
            estimate += math.log(scale[i])
            factor = 1.0 / math.sqrt(stiffness[i]) if drop < math.inf else 2.0 * _LEAST_FACTOR
            factor = min(max(factor, _LEAST_FACTOR), _GREATEST_FACTOR)
            scale[i] *= factor
            change += math.log(factor) ** 2 / dim
        if estimate > bound:
            bound = estimate
        if change < _SETTLED**2 and excess < 2.0:
            break
    return bound


@kernel
def _probe(
    density: Density, rng: RandomState, centre: Floats, scale: Floats, work: Matrix
) -> float:
    """The mean log density at pairs of opposite corners of a box, or -inf if none is finite.

    ``work[0]`` receives the change in each slope, in units that make it 1 for a matching normal.
    """
    dim = centre.size
    stiffness, corner, up, down = work[0], work[1, :dim], work[2], work[3]
    for i in range(dim):
        stiffness[i] = 0.0
    mean_logp, usable = 0.0, 0
    for _ in range(_PROBES):
        for i in range(dim):
            corner[i] = centre[i] + (scale[i] if random_bits(rng) < 0 else -scale[i])
        evaluate(density, corner, up)
        for i in range(dim):
            corner[i] = 2.0 * centre[i] - corner[i]
        evaluate(density, corner, down)
        total = 0.0
        for i in range(dim + 1):
            total += up[i] + down[i]
        if math.isfinite(total):
            usable += 1
            mean_logp += 0.5 * (up[0] + down[0])
            for i in range(dim):
                stiffness[i] += (0.5 * scale[i] * (up[1 + i] - down[1 + i])) ** 2
    if not usable:
        return -math.inf
    for i in range(dim):
        stiffness[i] = math.sqrt(stiffness[i] / usable)
    return mean_logp / usable
