"""One step of an L-stable implicit Runge-Kutta method of order 4, for stiff equations.

All of its stages solve with one matrix. The state may be followed by its derivatives, whose
equations have the same Jacobian, so that matrix serves them too (Maly and Petzold 1996).
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from minippl.graph import elementwise as ew
from minippl.graph import linalg
from minippl.graph.dormand_prince import VectorField
from minippl.graph.indexing import concatenate, reshape, slice_of
from minippl.graph.loops import repeat, scan
from minippl.graph.node import ZERO, Node, constant, full
from minippl.graph.reductions import largest, total

#: The error of a step grows as this power of its length.
ORDER = 4
# Kennedy and Carpenter (2003), ARK4(3)6L[2]SA-ESDIRK. The first stage is the slope at the start,
# and the last is the solution.
_DIAGONAL = 1 / 4
_BELOW_DIAGONAL = (
    (1 / 4,),
    (8611 / 62500, -1743 / 31250),
    (5012029 / 34652500, -654441 / 2922500, 174375 / 388108),
    (15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912),
    (82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211),
)
_EMBEDDED = (
    *(4586570599 / 29645900160, 0, 178811875 / 945068544, 814220225 / 1159782912),
    *(-3700637 / 11593932, 61727 / 225920),
)
_STAGES = np.array([row + (0,) * (len(_EMBEDDED) - len(row)) for row in _BELOW_DIAGONAL])
_ERROR = np.array([*_BELOW_DIAGONAL[-1], _DIAGONAL]) - _EMBEDDED

# Newton's method stops once what is left to correct, or else the last correction alone, is this
# share of the tolerance.
_LEFT_TO_CORRECT, _NEGLIGIBLE_CORRECTION = 0.05, 1e-3
_MOST_ITERATIONS, _USUAL_ITERATIONS = 10, 3
# LAPACK is quicker for larger systems. For the rest, loading it would cost more than it saves.
_LARGEST_OWN_INVERSE = 64

#: The size of some errors in a new state, in units of the tolerance.
Measure = Callable[[Node, Node], Node]


def step(
    field: VectorField, t: Node, y: Node, slope: Node, h: Node, jacobian: Node, measure: Measure
) -> tuple[Node, Node, Node]:
    """The next state, its slope, and an estimate of its error; NaN if a stage has no solution.

    `y` is a matrix laid flat, with a row for the state and for each of its derivatives.
    """
    n, count = jacobian.shape[0], len(_EMBEDDED)
    inverse = _inverse(constant(np.eye(n)) - _DIAGONAL * h * jacobian)

    def solved(x: Node) -> Node:
        return reshape(total(reshape(x, (y.size // n, 1, n)) * inverse, [2]), y.shape)

    def stage(carries: list[Node], row: list[Node]) -> tuple[list[Node], list[Node]]:
        (changes, last, _), (weights, place, fraction) = carries, row
        known = y + total(weights * changes, [0])

        def iteration(carries: list[Node]) -> tuple[Node, list[Node]]:
            change, before, done = carries
            residual = h * field(t + fraction * h, known + _DIAGONAL * change) - change
            correction = solved(residual)
            change = change + correction
            size = _DIAGONAL * measure(correction, known + _DIAGONAL * change)
            # The corrections shrink by about the same factor each time.
            settled = (size < _NEGLIGIBLE_CORRECTION) | (
                size * size < _LEFT_TO_CORRECT * (before - size)
            )
            again = ew.logical_not(settled) & (done + 1 < _MOST_ITERATIONS) & (size < math.inf)
            return again, [ew.where(settled | again, change, math.nan), size, done + 1]

        change = repeat(iteration, [last, ZERO, ZERO], _USUAL_ITERATIONS)[0]
        return [ew.where(place, change, changes), change, known + _DIAGONAL * change], []

    places = np.eye(count)[..., None]
    rows = _STAGES[..., None], places[1:], _STAGES.sum(axis=1) + _DIAGONAL
    firsts = [ew.where(places[0], h * slope, 0), h * slope, y]
    (changes, last, proposal), _ = scan(stage, firsts, [*map(constant, rows)])
    # Solving once more damps the estimate in the stiff directions, as the method damps the error.
    errors = solved(total(constant(_ERROR[:, None]) * changes, [0]))
    # The field itself would multiply the error of the last stage by the fastest rate.
    return proposal, ew.where(ew.equal(h, 0), slope, last / h), errors


def _inverse(matrix: Node) -> Node:
    """By Gauss-Jordan elimination with partial pivoting."""
    n = matrix.shape[0]
    if n > _LARGEST_OWN_INVERSE:
        return linalg.solve(matrix, constant(np.eye(n)))[0]
    numbers = constant(np.arange(n)[:, None])

    def eliminate(carries: list[Node], row: list[Node]) -> tuple[list[Node], list[Node]]:
        (both, used), (unit,) = carries, row
        column = reshape(total(both * unit, [1]), (n, 1))
        sizes = ew.where(used, -1, ew.absolute(column))
        chosen = ew.equal(numbers, largest(ew.where(sizes < largest(sizes), -1, numbers)))
        pivot_row = total(ew.where(chosen, both, 0), [0]) / total(ew.where(chosen, column, 0))
        return [ew.where(chosen, pivot_row, both - column * pivot_row), used | chosen], [chosen]

    firsts = [concatenate([matrix, constant(np.eye(n))], 1), full((n, 1), 0)]
    (both, _), (order,) = scan(eliminate, firsts, [constant(np.eye(n, 2 * n))])
    return total(order * slice_of(both, (slice(None), slice(n, None))), [1])
