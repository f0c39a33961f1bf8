"""Ordinary differential equations, by the Dormand-Prince 5(4) pair with adaptive steps.

The solver is itself a graph of loops, so every back end runs this one definition. Derivatives come
from the forward sensitivity equations, which are solved with the state and share its error control.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from minippl.graph import elementwise as ew
from minippl.graph.external import contract
from minippl.graph.gradient import pull_back
from minippl.graph.indexing import flatten_all, reshape, slice_of, stack, unflatten
from minippl.graph.loops import close, repeat, scan
from minippl.graph.node import (
    ONE,
    ZERO,
    Node,
    Op,
    apply,
    constant,
    cost,
    full,
    item,
    placeholder,
    substitute,
)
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
_LARGEST_UNROLLED_JACOBIAN = 6

Field = Callable[[Node, Node], Node]


@dataclass(frozen=True)
class System:
    """``dy/dt = slope``, an expression of a time, a state vector and parameters."""

    time: Node
    state: Node
    parameters: tuple[Node, ...]
    slope: Node
    rtol: float
    atol: float
    max_steps: int


class Ode(Op):
    """Its arguments are the times, the first state and the parameters.

    The item ``"states"`` has a row per time; item `k` is their Jacobian in argument `k`.
    """

    has_items = True

    def inner(self, attrs: System) -> Sequence[Node]:
        return (attrs.slope,)

    def arithmetic(self, node: Node, items: Sequence[Node]) -> float:
        return cost(expand(node, items)[1])

    def evaluate(self, node: Node, *values: Any) -> Any:
        interpreter, items, args = values
        inputs, outputs = expand(node, items)
        results = interpreter.run(outputs, dict(zip(inputs, args)))
        return {wanted.attrs: result for wanted, result in zip(items, results)}

    def vjp(self, node: Node, g: dict[Any, Node], needed: Sequence[bool]) -> Sequence[Any]:
        states = g["states"]
        return [
            contract(states, item(node, k, states.shape + arg.shape)) if needed[k] else None
            for k, arg in enumerate(node.args)
        ]


ODE = Ode("ode")


def solve_ode(
    field: Field, first: Node, times: Node, rtol: float, atol: float, max_steps: int
) -> Node:
    """The state vector at each of `times`. After a failure, every row is NaN."""
    time, state = placeholder((), "an ODE's time"), placeholder(first.shape, "an ODE's state")
    slope = field(time, state)
    (closed,), captured = close([slope], [time, state])
    system = System(time, state, tuple(captured.values()), closed, rtol, atol, max_steps)

    def slope_at(t: Node, y: Node) -> Node:
        return substitute([slope], {time: t, state: y})[0]

    # A time has a derivative only through `moved`, whose value is zero.
    fixed = ew.stop_gradient(times)
    moved = times - fixed
    if times.value is None:
        first = first - slope_at(slice_of(fixed, 0), first) * slice_of(moved, 0)
    node = apply(ODE, (fixed, first, *captured), system, ())
    states = item(node, "states", times.shape + first.shape)
    if times.value is not None:
        return states
    _, (slopes,) = scan(lambda _, row: ([], [slope_at(*row)]), [], [fixed, states])
    return states + ew.stop_gradient(slopes) * reshape(moved, (times.size, 1))


def expand(node: Node, items: Sequence[Node]) -> tuple[list[Node], list[Node]]:
    """Inputs that stand for the arguments of `node`, and a graph of them for each of `items`."""
    system: System = node.attrs
    times, first = (placeholder(arg.shape) for arg in node.args[:2])
    inputs, n = [times, first, *system.parameters], first.size
    wanted = [x.attrs for x in items if x.attrs != "states"]
    shapes = [(n,), *[(n, inputs[k].size) for k in wanted]]
    slopes = _with_sensitivities(system, [inputs[k] if k > 1 else None for k in wanted])

    def field(t: Node, flat: Node) -> Node:
        y, *sensitivities = unflatten(flat, shapes)
        dy, by_state, *direct = substitute(slopes, {system.time: t, system.state: y})
        changes = [
            total(reshape(by_state, (n, n, 1)) * s, [1]) + own
            for s, own in zip(sensitivities, direct)
        ]
        return flatten_all([dy, *changes])

    starts = [constant(np.eye(n)) if k == 1 else full((n, inputs[k].size), 0) for k in wanted]
    rows = _integrate(field, flatten_all([first, *starts]), times, system)
    ends = np.cumsum([0, *map(math.prod, shapes)]).tolist()
    columns = {
        key: slice_of(rows, (slice(None), slice(start, stop)))
        for key, start, stop in zip(["states", *wanted], ends, ends[1:])
    }
    return inputs, [reshape(columns[x.attrs], x.shape) for x in items]


def _with_sensitivities(system: System, parameters: list[Node | None]) -> list[Node]:
    """The slope, then its Jacobians in the state and in each parameter (zero for None)."""
    if not parameters:
        return [system.slope, ZERO]
    n, inputs = system.state.size, [system.state, *[x for x in parameters if x is not None]]

    def jacobian_row(unit: Node) -> list[Node]:
        shares = pull_back([(system.slope, unit)], inputs, sparse=True)
        return [reshape(share, (share.size,)) for share in shares]

    if n <= _LARGEST_UNROLLED_JACOBIAN:
        rows = [jacobian_row(constant(unit)) for unit in np.eye(n)]
        jacobians = [stack(column) for column in zip(*rows)]
    else:
        jacobians = scan(lambda _, unit: ([], jacobian_row(unit[0])), [], [constant(np.eye(n))])[1]
    found = dict(zip(inputs, jacobians))
    return [system.slope, jacobians[0], *[ZERO if x is None else found[x] for x in parameters]]


def _integrate(field: Field, first: Node, times: Node, system: System) -> Node:
    def interval(carried: list[Node], row: list[Node]) -> tuple[list[Node], list[Node]]:
        (end,) = row

        def attempt(current: list[Node]) -> tuple[Node, list[Node]]:
            t, y, slope, size, steps = current
            remaining = ew.absolute(end - t)
            arrives = size >= remaining
            h = ew.where(arrives, remaining, size) * ew.sign(end - t)
            proposal, new_slope, error = _step(field, t, y, slope, h, system)
            good = error <= 1
            growth = ew.minimum(ew.maximum(0.9 * ew.power(error, -0.2), 0.2), 5)
            # A step that overflowed says nothing of the right size, except that it is smaller.
            new_size = ew.absolute(h) * ew.where(ew.isnan(error), 0.2, growth)
            done = good & arrives
            hopeless = (steps >= system.max_steps) | ew.logical_not(t + new_size > t)
            failed = hopeless & ew.logical_not(done)
            return ew.logical_not(done | failed), [
                ew.where(done, end, ew.where(good, t + h, t)),
                ew.where(failed, math.nan, ew.where(good, proposal, y)),
                ew.where(good, new_slope, slope),
                ew.where(failed, 0, ew.where(done, ew.maximum(size, new_size), new_size)),
                steps + ONE,
            ]

        after = repeat(attempt, [*carried, ZERO], 2 + 60 / times.size)[:4]
        return after, [after[1]]

    start = slice_of(times, 0)
    size = 0.01 * ew.absolute(slice_of(times, -1) - start) / times.size
    return scan(interval, [start, first, field(start, first), size], [times])[1][0]


def _step(
    field: Field, t: Node, y: Node, slope: Node, h: Node, system: System
) -> tuple[Node, Node, Node]:
    """The next state, its slope, and the estimated error as a multiple of the tolerance."""
    slopes = [slope]

    def blend(weights: Sequence[float]) -> Node:
        return h * sum((k * weight for k, weight in zip(slopes, weights) if weight), ZERO)

    for weights, fraction in zip(_STAGES, _FRACTIONS):
        proposal = y + blend(weights)
        slopes.append(field(t + fraction * h, proposal))
    tolerance = system.atol + system.rtol * ew.maximum(ew.absolute(y), ew.absolute(proposal))
    return proposal, slopes[-1], ew.sqrt(total(ew.square(blend(_ERROR) / tolerance)) / y.size)
