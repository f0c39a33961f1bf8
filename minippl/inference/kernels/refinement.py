"""Steps that adapt to the curvature where they are taken, and stay reversible.

As in WALNUTS (Bou-Rabee, Carpenter, Kleppe and Liu 2025), the steps from one leaf to the next are
halved until the energy is conserved over them. The leaf counts only if the way back would choose as
many halvings. Steps that are good as they stand would be so on the way back too, so they cost
nothing extra.
"""

from __future__ import annotations

import math

from minippl.inference.kernels.dynamics import DIVERGENCE, ENERGY, leapfrog, numbers_of, set_step
from minippl.inference.kernels.layout import Dynamics, Refinement
from minippl.inference.kernels.records import Vector
from minippl.jit.dialect import kernel

#: What becomes of the way to a leaf.
REACHED, DIVERGED, IRREVERSIBLE, TOO_LONG, _TOO_COARSE = range(5)
# A density that vanishes after this many smooth steps has a wall there.
_STEPS_BEFORE_WALL = 4
# An energy error that a halving changes by less than this is a jump in the density.
_JUMP_CHANGE = 0.1


@kernel
def reach_leaf(
    refinement: Refinement, dynamics: Dynamics, start: Vector, end: Vector, sign: float
) -> int:
    """Go from `start` to other memory at `end`. The dynamics must be set to `refinement.step`."""
    refinement.halvings = 0
    outcome = _attempt(refinement, dynamics, start, end, sign, 0)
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
            return TOO_LONG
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
    lowest = highest = energy = numbers_of(dynamics, start)[ENERGY]
    # Only halved steps are compared for a jump, so whole ones may stop as soon as they have failed.
    hopeless = DIVERGENCE if halvings else refinement.tolerance
    refinement.exact_steps = 0
    for taken in range(refinement.steps << halvings):
        before, energy = energy, leapfrog(dynamics, end if taken else start, end, sign)
        refinement.exact_steps += abs(energy - before) < refinement.negligible_error
        if not math.isfinite(energy):
            is_smooth = highest - lowest <= refinement.fine_tolerance
            if not refinement.enabled or (halvings and taken >= _STEPS_BEFORE_WALL and is_smooth):
                return DIVERGED
            return _judge(refinement, math.inf, halvings)
        lowest, highest = min(lowest, energy), max(highest, energy)
        if highest - lowest > hopeless and refinement.enabled:
            break
    return _judge(refinement, highest - lowest, halvings) if refinement.enabled else REACHED


@kernel
def _judge(refinement: Refinement, energy_range: float, halvings: int) -> int:
    """The outcome of an attempt, given that `refinement` holds the range of the one before."""
    is_jump = halvings > 1 and abs(energy_range - refinement.energy_range) < _JUMP_CHANGE
    refinement.energy_range = energy_range
    if energy_range <= (refinement.fine_tolerance if halvings else refinement.tolerance):
        return REACHED
    if is_jump or halvings >= refinement.max_halvings:
        return REACHED if energy_range <= DIVERGENCE else DIVERGED
    return _TOO_COARSE
