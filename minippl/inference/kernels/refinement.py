"""Steps that adapt to the curvature where they are taken, and stay reversible.

As in WALNUTS (Bou-Rabee, Carpenter, Kleppe and Liu 2025), the steps from one leaf to the next are
halved until the energy is conserved over them. The leaf counts only if the way back would choose as
many halvings. Steps that are good as they stand would be so on the way back too, so they cost
nothing extra.
"""

from __future__ import annotations

import math

from minippl.inference.kernels.dynamics import (
    DIVERGENCE,
    facts_of,
    leapfrog,
    mark_outlier,
    set_step,
)
from minippl.inference.kernels.layout import Dynamics, Refinement
from minippl.inference.kernels.records import Vector
from minippl.jit.dialect import kernel

#: What becomes of the way to a leaf.
REACHED, DIVERGED, IRREVERSIBLE, TOO_LONG, _TOO_COARSE = range(5)
# A density that vanishes after this many smooth steps has a wall there.
_STEPS_BEFORE_WALL = 4
# An energy error is a jump in the density if a halving changes it by under this many tolerances.
_JUMP_CHANGE = 0.03
# The usual range of the energy is a mean over about this many leaves, each counted up to this.
_LEAVES_REMEMBERED, _LARGEST_USUAL_RANGE = 40, 1.0


@kernel
def reach_leaf(
    refinement: Refinement, dynamics: Dynamics, start: Vector, end: Vector, sign: float
) -> int:
    """Go from `start` to other memory at `end`. The dynamics must be set to `refinement.step`."""
    refinement.halvings = 0
    outcome = _attempt(refinement, dynamics, start, end, sign, 0)
    refinement.whole_range = refinement.energy_range
    if outcome == _TOO_COARSE:
        outcome = _refine(refinement, dynamics, start, end, sign)
        set_step(dynamics, refinement.step)
    return outcome


@kernel
def _refine(
    refinement: Refinement, dynamics: Dynamics, start: Vector, end: Vector, sign: float
) -> int:
    outcome = _TOO_COARSE
    while outcome == _TOO_COARSE:
        refinement.halvings += 1
        if refinement.steps << refinement.halvings > refinement.max_steps:
            return TOO_LONG if refinement.energy_range <= DIVERGENCE else DIVERGED
        set_step(dynamics, refinement.step / (1 << refinement.halvings))
        outcome = _attempt(refinement, dynamics, start, end, sign, refinement.halvings)
    if outcome == DIVERGED:
        return DIVERGED

    # The last attempt would retrace the same points, but no coarser one may end the way back.
    energy_range = refinement.energy_range
    for fewer in range(refinement.halvings):
        set_step(dynamics, refinement.step / (1 << fewer))
        if _attempt(refinement, dynamics, end, refinement.probe, -sign, fewer) != _TOO_COARSE:
            return IRREVERSIBLE
    outcome = _judge(refinement, energy_range, refinement.halvings)
    return REACHED if outcome == REACHED else IRREVERSIBLE


@kernel
def _attempt(
    refinement: Refinement,
    dynamics: Dynamics,
    start: Vector,
    end: Vector,
    sign: float,
    halvings: int,
) -> int:
    """Take the steps, halved so many times, and say whether they will do."""
    may_halve = refinement.enabled and halvings < refinement.max_halvings
    is_long = refinement.step > refinement.tail_angle * (1 << halvings)
    avoids_outliers = may_halve and is_long and refinement.watches_tails
    if avoids_outliers and facts_of(dynamics, start).has_outlier:
        refinement.energy_range = DIVERGENCE  # unknown, and so neither good nor divergent
        return _TOO_COARSE

    # Only halved steps are compared for a jump, so whole ones may stop as soon as they have failed.
    hopeless = refinement.tolerance if may_halve and not halvings else DIVERGENCE
    lowest = highest = energy = facts_of(dynamics, start).energy
    refinement.exact_steps = 0
    for taken in range(refinement.steps << halvings):
        before, energy = energy, leapfrog(dynamics, end if taken else start, end, sign)
        refinement.exact_steps += abs(energy - before) < refinement.negligible_error
        if math.isfinite(energy):
            lowest, highest = min(lowest, energy), max(highest, energy)
        elif halvings and taken >= _STEPS_BEFORE_WALL and highest - lowest <= refinement.tolerance:
            return DIVERGED
        else:
            highest = math.inf
        if highest - lowest > hopeless:
            break

    outcome = _judge(refinement, highest - lowest, halvings)
    if outcome == REACHED and dynamics.rotates and mark_outlier(dynamics, end) and avoids_outliers:
        return _TOO_COARSE
    return outcome


@kernel
def _judge(refinement: Refinement, energy_range: float, halvings: int) -> int:
    """The outcome of an attempt, given that `refinement` holds the range of the one before."""
    change, refinement.energy_range = abs(energy_range - refinement.energy_range), energy_range
    if energy_range <= refinement.tolerance:
        return REACHED
    if not refinement.enabled and refinement.steps == 1:
        return REACHED  # the tree judges the energy error, which it may excuse
    is_jump = halvings > 1 and change < _JUMP_CHANGE * refinement.tolerance
    if is_jump or halvings >= refinement.max_halvings or not refinement.enabled:
        return REACHED if energy_range <= DIVERGENCE else DIVERGED
    return _TOO_COARSE


@kernel
def tune_tolerance(refinement: Refinement) -> None:
    """Learn from the last leaf."""
    surprise = min(refinement.whole_range, _LARGEST_USUAL_RANGE) - refinement.usual_range
    refinement.usual_range += surprise / _LEAVES_REMEMBERED
    tolerance = max(refinement.tolerance_ratio * refinement.usual_range, refinement.least_tolerance)
    refinement.tolerance = min(tolerance, refinement.most_tolerance)
