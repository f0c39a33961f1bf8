"""The Dormand-Prince 5(4) pair with adaptive steps, as a graph of loops."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from minippl.graph import elementwise as ew
from minippl.graph.loops import repeat
from minippl.graph.node import ZERO, Node
from minippl.graph.reductions import total

# Dormand and Prince (1980), table 2. The last stage is at the fifth-order solution.
_STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_FRACTIONS = (1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1)
_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
# The next step aims a little short of the tolerance, and is within these factors of the last.
_SAFETY, _LEAST_GROWTH, _MOST_GROWTH = 0.9, 0.2, 5

#: The values of `Solution.failure`, which is 0 until then.
TOO_MANY_STEPS, NOT_FINITE = 1, 2

#: The slope at a time and a state.
Field = Callable[[Node, Node], Node]
#: The error allowed in each element, given its size, its peak, the step and the steps so far.
Tolerance = Callable[[Node, Node, Node, Node], Node]
#: Given the time and the state at each end of a step, what to add to the new state.
Correction = Callable[[Node, Node, Node, Node], Node]


class Solution(NamedTuple):
    """How far a solve has come. After a failure the state is NaN."""

    time: Node
    state: Node
    slope: Node
    step_size: Node
    #: The largest size that each element has had.
    peak: Node
    failure: Node


def advance(
    field: Field,
    start: Solution,
    end: Node,
    tolerance: Tolerance,
    max_steps: int,
    usual_steps: float,
    correction: Correction | None = None,
) -> Solution:
    """Step to the time `end`, up to which `field` is smooth in time."""

    def attempt(carries: list[Node]) -> tuple[Node, list[Node]]:
        t, y, slope, step_size, peak, failure, steps = carries
        remaining = ew.absolute(end - t)
        arrives = step_size >= remaining
        length = ew.where(arrives, remaining, step_size)
        h = length * ew.sign(end - t)
        proposal, new_slope, errors = _step(field, t, y, slope, h)
        size = ew.maximum(ew.absolute(y), ew.absolute(proposal))
        error = ew.sqrt(total(ew.square(errors / tolerance(size, peak, length, steps))) / y.size)
        good = error <= 1
        if correction is not None:
            proposal = proposal + correction(t, y, t + h, proposal)
            new_slope = field(t + h, proposal)
        growth = ew.minimum(_SAFETY * ew.power(error, -1 / 5), _MOST_GROWTH)
        # A step that overflowed says nothing of the right size, except that it is smaller.
        new_size = length * ew.where(growth > _LEAST_GROWTH, growth, _LEAST_GROWTH)
        done, stalled = good & arrives, ew.logical_not(t + new_size > t)
        failed = (stalled | (steps >= max_steps)) & ew.logical_not(done)
        reason = ew.where(stalled, NOT_FINITE, TOO_MANY_STEPS)
        return ew.logical_not(done | failed), [
            ew.where(done, end, ew.where(good, t + h, t)),
            ew.where(failed, math.nan, ew.where(good, proposal, y)),
            ew.where(good, new_slope, slope),
            ew.where(failed, 0, ew.where(done, ew.maximum(step_size, new_size), new_size)),
            ew.where(good & (size > peak), size, peak),
            ew.where(failed & ew.logical_not(failure), reason, failure),
            steps + 1,
        ]

    return Solution(*repeat(attempt, [*start, ZERO], usual_steps)[:-1])


def _step(field: Field, t: Node, y: Node, slope: Node, h: Node) -> tuple[Node, Node, Node]:
    """The next state, its slope, and an estimate of its error."""
    slopes = [slope]

    def blend(weights: Sequence[float]) -> Node:
        return h * sum((k * weight for k, weight in zip(slopes, weights) if weight), ZERO)

    for weights, fraction in zip(_STAGES, _FRACTIONS):
        proposal = y + blend(weights)
        slopes.append(field(t + fraction * h, proposal))
    return proposal, slopes[-1], blend(_ERROR)
