"""Adaptive steps through an ODE, as a graph of loops, and the choice between the two methods.

The explicit method goes first. Every so often the solver asks whether its steps are being held back
by stability, and if they are, it takes implicit ones for as long as those pay.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

from minippl.graph import dormand_prince, esdirk
from minippl.graph import elementwise as ew
from minippl.graph.dormand_prince import VectorField
from minippl.graph.indexing import transpose
from minippl.graph.loops import repeat
from minippl.graph.node import ONE, ZERO, Node, constant, cost
from minippl.graph.reductions import largest, total

Method = Literal["auto", "dopri5", "stiff"]

# The next step aims a little short of the tolerance, and is within these factors of the last.
_SAFETY, _LEAST_GROWTH, _MOST_GROWTH = 0.9, 0.2, 5
# These are steps times the fastest rate. The explicit method is stable up to 3.3, and accuracy
# alone keeps it under 1. An implicit step costs about as much as four explicit ones.
_STIFF, _IMPLICIT_PAYS = 1.5, 12
# The explicit steps between two looks at the Jacobian, whose cost grows with the size of the state.
_EXPLICIT_STEPS, _MORE_FOR_EACH_ELEMENT = 40, 4
# The implicit method gives up after so many steps in a row that do not pay.
_IMPLICIT_TRIALS = 10

#: The values of `Solution.failure`, which is 0 until then.
TOO_MANY_STEPS, NOT_FINITE = 1, 2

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
    #: The explicit steps that are left; or, below 1, minus the implicit ones that did not pay.
    patience: Node
    #: The arithmetic of the steps so far, in the unit of `cost`.
    operations: Node


class Equation(NamedTuple):
    """An equation that is smooth in time, and how to solve it."""

    field: VectorField
    #: The Jacobian in the ODE's own state, which has `size` elements and precedes any derivatives.
    jacobian: VectorField
    size: int
    tolerance: Tolerance
    correction: Correction | None
    method: Method
    max_steps: int
    #: Only for `cost`.
    usual_steps: float


class _Progress(NamedTuple):
    now: Solution
    #: The steps that were tried towards this end, and whether more are needed.
    steps: Node
    going: Node


def first_patience(size: int) -> Node:
    return constant(_EXPLICIT_STEPS + _MORE_FOR_EACH_ELEMENT * size)


def advance(equation: Equation, start: Solution, end: Node) -> Solution:
    """Step to the time `end`."""

    def explicit(state: _Progress) -> _Progress:
        return _attempt(equation, state, end, None)

    def implicit(state: _Progress) -> _Progress:
        return _attempt(equation, state, end, equation.jacobian(state.now.time, state.now.state))

    def counted(state: _Progress) -> _Progress:
        return _with_patience(explicit(state), state.now.patience - 1)

    def each_in_turn(state: _Progress) -> _Progress:
        state = _while(
            lambda x: x.going & (x.now.patience > 0), counted, state, equation.usual_steps
        )
        return _while(
            lambda x: x.going & (x.now.patience <= 0),
            lambda x: _if_stiff(equation, x, end),
            state,
            0,
        )

    step, usual = {
        "dopri5": (explicit, equation.usual_steps),
        "stiff": (implicit, equation.usual_steps),
        "auto": (each_in_turn, 1),
    }[equation.method]
    return _while(lambda x: x.going, step, _Progress(start, ZERO, ONE), usual).now


def _while(
    holds: Callable[[_Progress], Node],
    step: Callable[[_Progress], _Progress],
    first: _Progress,
    usual_length: float,
) -> _Progress:
    def turn(carries: list[Node]) -> tuple[Node, list[Node]]:
        new = step(_unpacked(carries))
        return holds(new), _packed(new)

    return _unpacked(repeat(turn, _packed(first), usual_length, only_if=holds(first)))


def _packed(state: _Progress) -> list[Node]:
    return [*state.now, state.steps, state.going]


def _unpacked(carries: list[Node]) -> _Progress:
    return _Progress(Solution(*carries[:-2]), *carries[-2:])


def _with_patience(state: _Progress, patience: Node) -> _Progress:
    return state._replace(now=state.now._replace(patience=patience))


def _if_stiff(equation: Equation, state: _Progress, end: Node) -> _Progress:
    """One implicit step, or else none, and a return to the explicit method."""
    now = state.now
    jacobian = equation.jacobian(now.time, now.state)
    # Gershgorin's bound on the eigenvalues, in a form that the elements' units do not change.
    rate = largest(total(ew.sqrt(ew.absolute(jacobian * transpose(jacobian))), [1]))
    is_stiff = (now.step_size * rate > _STIFF) & (now.patience > -_IMPLICIT_TRIALS)
    pays = ew.minimum(now.step_size, ew.absolute(end - now.time)) * rate > _IMPLICIT_PAYS

    def once(carries: list[Node]) -> tuple[Node, list[Node]]:
        return ZERO, _packed(_attempt(equation, _unpacked(carries), end, jacobian))

    state = _unpacked(repeat(once, _packed(state), only_if=is_stiff))
    trials = ew.where(pays, 0, now.patience - 1)
    return _with_patience(state, ew.where(is_stiff, trials, first_patience(equation.size)))


def _attempt(equation: Equation, state: _Progress, end: Node, jacobian: Node | None) -> _Progress:
    """Try one step, which is implicit if it is given the Jacobian, and size the next."""
    (t, y, slope, step_size, peak, failure, patience, operations), steps, _ = state
    remaining = ew.absolute(end - t)
    arrives = step_size >= remaining
    length = ew.where(arrives, remaining, step_size)
    h = length * ew.sign(end - t)

    def size_up_to(new: Node) -> Node:
        return ew.maximum(ew.absolute(y), ew.absolute(new))

    def measure(errors: Node, new: Node) -> Node:
        allowed = equation.tolerance(size_up_to(new), peak, length, steps)
        return ew.sqrt(total(ew.square(errors / allowed)) / y.size)

    if jacobian is None:
        order = dormand_prince.ORDER
        proposal, new_slope, errors = dormand_prince.step(equation.field, t, y, slope, h)
    else:
        order = esdirk.ORDER
        proposal, new_slope, errors = esdirk.step(equation.field, t, y, slope, h, jacobian, measure)
    size, error = size_up_to(proposal), measure(errors, proposal)
    good = error <= 1
    if equation.correction is not None:
        proposal = proposal + equation.correction(t, y, t + h, proposal)
        new_slope = equation.field(t + h, proposal)
    growth = ew.minimum(_SAFETY * ew.power(error, -1 / order), _MOST_GROWTH)
    # A step that overflowed says nothing of the right size, except that it is smaller.
    new_size = length * ew.where(growth > _LEAST_GROWTH, growth, _LEAST_GROWTH)
    done, stalled = good & arrives, ew.logical_not(t + new_size > t)
    failed = (stalled | (steps >= equation.max_steps)) & ew.logical_not(done)
    reason = ew.where(stalled, NOT_FINITE, TOO_MANY_STEPS)
    now = Solution(
        ew.where(done, end, ew.where(good, t + h, t)),
        ew.where(failed, math.nan, ew.where(good, proposal, y)),
        ew.where(good, new_slope, slope),
        ew.where(failed, 0, ew.where(done, ew.maximum(step_size, new_size), new_size)),
        ew.where(good & (size > peak), size, peak),
        ew.where(failed & ew.logical_not(failure), reason, failure),
        patience,
        operations + cost([proposal, new_size]),
    )
    return _Progress(now, steps + 1, ew.logical_not(done | failed))
