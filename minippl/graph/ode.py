"""Ordinary differential equations as an operation, and the graph of loops that it stands for.

Every back end runs this one definition. Derivatives come from the forward sensitivity equations,
which are solved with the state and share its error control.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from minippl.graph import elementwise as ew
from minippl.graph.composite import Composite, Subgraph
from minippl.graph.dormand_prince import VectorField
from minippl.graph.external import contract
from minippl.graph.gradient import pull_back, with_nudges
from minippl.graph.indexing import (
    broadcast_to,
    flatten_all,
    reshape,
    slice_of,
    stack,
    transpose,
    unflatten,
)
from minippl.graph.loops import close, repeat, scan
from minippl.graph.node import (
    ZERO,
    Key,
    Node,
    NoDerivative,
    Share,
    apply,
    constant,
    full,
    item,
    placeholder,
    substitute,
    topological,
)
from minippl.graph.reductions import all_true, largest, total
from minippl.graph.stepping import (
    NOT_FINITE,
    TOO_MANY_STEPS,
    Equation,
    Method,
    Solution,
    Tolerance,
    advance,
    first_patience,
)
from minippl.graph.switches import Bracket, Switches, calls_python, find_switches
from minippl.graph.thresholds import Thresholds, find_thresholds

_LARGEST_UNROLLED_JACOBIAN = 6
# The stiff method inverts a dense matrix, so for more elements than these it must be asked for.
_LARGEST_STIFF = 1000
# The first step, as a fraction of the mean interval between times.
_FIRST_STEP = 0.01
# Only for `cost`: the steps of a typical solve, beyond one or two for each time.
_USUAL_STEPS = 60
# Switches are located to this fraction of the largest time, which is well above rounding.
_TIME_RESOLUTION = 2.0**-47

# With no `atol`, an element is followed down to this fraction of its peak.
_DEEPEST_DECAY = 1e-16
# No step is short enough to follow t**6 or sqrt(t) from 0 to a relative error. Steps under this
# fraction of the interval, whose errors the later growth swamps, get a plain absolute tolerance.
_SHORT_STEP, _PLAIN_ATOL = 1e-7, 1e-8
# Somewhat longer steps may neglect an element that is `_ROUNDING` of the largest and is growing by
# this factor in each: the far end of a chain of compartments would else take most of the time.
_EARLY_STEP, _SURGE = 1e-3, 1.2
# An element that starts at 0 may hold nothing but the rounding errors of the others. After this
# many steps in one interval, it is followed only down to this fraction of the largest of them.
_SUSPECT_STEPS, _ROUNDING = 1000, 1e-15
# A derivative in p may be off by this share of the state's own tolerance, over max(|p|, 1).
_SENSITIVITY_SHARE = 0.01
_NEGLIGIBLE = 1e-290

_FAILURES = {
    TOO_MANY_STEPS: (
        "solves of mp.odeint ran out of steps and gave NaN, which cuts those points from the "
        "posterior. Raise max_steps, try method='stiff', or keep the fastest rates in check with a "
        "tighter prior"
    ),
    NOT_FINITE: (
        "solves of mp.odeint blew up or met a slope that is not finite, and gave NaN, which cuts "
        "those points from the posterior. Check that dy/dt is defined wherever the state can go"
    ),
}


class SolverOptions(NamedTuple):
    """The options of a solve."""

    rtol: float
    #: None follows the size of each element.
    atol: float | None
    max_steps: int
    method: Method


@dataclass(frozen=True)
class System:
    """``dy/dt = slope``, an expression of a time, a state vector and parameters."""

    time: Node
    state: Node
    parameters: tuple[Node, ...]
    slope: Node
    settings: SolverOptions

    def identity(self) -> list[object]:
        """What a fingerprint knows it by. The method changes a solution only within tolerance."""
        return [self.time, self.state, self.parameters, self.slope, *self.settings[:3]]


class Ode(Composite):
    """Its arguments are the times, the first state and the parameters.

    The item ``"states"`` has a row per time; item `k` is their Jacobian in argument `k`.
    """

    def inner(self, attrs: System) -> Sequence[Node]:
        return (attrs.slope,)

    def expand(self, node: Node, items: Sequence[Node]) -> Subgraph:
        return _solver(node, items)

    def vjp_items(
        self, node: Node, g: Mapping[Key, Node], needed: Sequence[bool]
    ) -> Sequence[Share]:
        if g.keys() != {"states"}:
            raise NoDerivative("mp.odeint has first derivatives only.")
        states = g["states"]
        return [
            contract(states, item(node, k, states.shape + arg.shape)) if needed[k] else None
            for k, arg in enumerate(node.args)
        ]


ODE = Ode("ode")


def solve_ode(
    field: VectorField, first: Node, times: Node, settings: SolverOptions, latent_times: bool
) -> Node:
    """The state vector at each of `times`. After a failure, every row is NaN."""
    time, state = placeholder((), "an ODE's time"), placeholder(first.shape, "an ODE's state")
    slope = field(time, state)
    (closed,), captured = close([slope], [time, state])
    system = System(time, state, tuple(captured.values()), closed, settings)

    def slope_at(t: Node, y: Node) -> Node:
        return substitute([slope], {time: t, state: y})[0]

    # A time has a derivative only through `moved`, whose value is zero.
    fixed = ew.stop_gradient(times)
    moved = times - fixed
    if latent_times:
        first = first - slope_at(slice_of(fixed, 0), first) * slice_of(moved, 0)
    node = apply(ODE, (fixed, first, *captured), system, ())
    states = item(node, "states", times.shape + first.shape)
    if not latent_times:
        return states
    _, (slopes,) = scan(lambda _, row: ([], [slope_at(*row)]), [], [fixed, states])
    return states + ew.stop_gradient(slopes) * reshape(moved, (times.size, 1))


def _solver(node: Node, items: Sequence[Node]) -> Subgraph:
    system: System = node.attrs
    times, first = (placeholder(arg.shape) for arg in node.args[:2])
    inputs = [times, first, *system.parameters]
    wanted = [x.attrs for x in items if x.attrs != "states"]
    extended = _Extended(system, first, [inputs[k] for k in wanted])
    rows, last = extended.solve(times)

    ends = np.cumsum([0, *map(math.prod, extended.shapes)]).tolist()
    columns = {
        key: reshape(slice_of(rows, (slice(None), slice(start, stop))), (times.size, *shape))
        for key, shape, start, stop in zip(["states", *wanted], extended.shapes, ends, ends[1:])
    }
    columns |= {key: transpose(columns[key], (0, 2, 1)) for key in wanted}
    # A NaN that was passed in is no fault of the solver's.
    scalars = [x if x.size == 1 else total(x) for x in inputs]
    sound = all_true(ew.logical_not(ew.isnan(flatten_all(scalars))))
    events = {phrase: sound & ew.equal(last.failure, code) for code, phrase in _FAILURES.items()}
    outputs = [reshape(columns[x.attrs], x.shape) for x in items]
    return Subgraph(inputs, outputs, events, last.operations)


class _Interval(NamedTuple):
    end: Node
    #: 1, or -1 to go back in time. A position is a time times this, so that positions increase.
    direction: Node
    margin: Node


#: The time that the right side is told, given the solver's.
_Clock = Callable[[Node], Node]
#: Goes on to a time, up to which there is no switch.
_Smooth = Callable[[_Clock, Solution, Node], Solution]


class _Extended:
    """One vector of the state and its derivatives in `wanted`: the first state, or parameters.

    Each element of those has a row of derivatives, which is as long as the state.
    """

    def __init__(self, system: System, first: Node, wanted: list[Node]):
        self.system, self.first, self.wanted = system, first, wanted
        n = first.size
        self.shapes = [(n,), *[(x.size, n) for x in wanted]]
        self._slopes = _with_sensitivities(system, [None if x is first else x for x in wanted])
        self._method = system.settings.method
        if self._method == "auto" and (n > _LARGEST_STIFF or calls_python(system.slope)):
            self._method = "dopri5"

    def jacobian(self, t: Node, flat: Node) -> Node:
        """The derivative of the slope in the state. It only guides the solver, so may be rough."""
        system, y = self.system, slice_of(flat, slice(self.first.size))
        by_state = self._slopes[1] if self.wanted else _with_sensitivities(system, [None])[1]
        return ew.finite_part(substitute([by_state], {system.time: t, system.state: y})[0])

    def field(self, t: Node, flat: Node) -> Node:
        system, n = self.system, self.first.size
        y, *sensitivities = unflatten(flat, self.shapes)
        dy, by_state, *direct = substitute(self._slopes, {system.time: t, system.state: y})
        changes = [
            total(reshape(s, (s.size // n, 1, n)) * by_state, [2]) + transpose(own)
            for s, own in zip(sensitivities, direct)
        ]
        return flatten_all([dy, *changes])

    def solve(self, times: Node) -> tuple[Node, Solution]:
        """The vector at each time, and how the solve ended."""
        system, n = self.system, self.first.size
        switches = find_switches(system.slope, system.time, system.state)
        thresholds = None
        if self.wanted:
            thresholds = find_thresholds(system.slope, system.time, system.state)
        starts = [constant(np.eye(x.size, n) * (x is self.first)) for x in self.wanted]
        flat, start = flatten_all([self.first, *starts]), slice_of(times, 0)
        span = slice_of(times, -1) - start
        margin = _TIME_RESOLUTION * largest(ew.absolute(times))
        usual_steps = 2 + _USUAL_STEPS / times.size

        def interval(carries: list[Node], row: list[Node]) -> tuple[list[Node], list[Node]]:
            (end,), (*own, searched) = row, carries
            now = Solution(*own)
            tolerance = self._tolerance(flat, ew.absolute(end - now.time), margin)

            def smooth(clock: _Clock, begin: Solution, stop: Node) -> Solution:
                def field(t: Node, flat: Node) -> Node:
                    return self.field(clock(t), flat)

                def jacobian(t: Node, flat: Node) -> Node:
                    return self.jacobian(clock(t), flat)

                correction = thresholds and functools.partial(self._crossing, thresholds, clock)
                options = self._method, system.settings.max_steps, usual_steps
                equation = Equation(field, jacobian, n, tolerance, correction, *options)
                return advance(equation, begin, stop)

            if switches is None:
                now = smooth(lambda t: t, now, end)
            else:
                backwards = ew.where(ew.equal(end, now.time), span < 0, end < now.time)
                stretch = _Interval(end, ew.where(backwards, -1, 1), margin)
                now, searched = self._across(switches, stretch, smooth, now, searched)
            return [*now, searched], [now.state]

        step_size = _FIRST_STEP * ew.absolute(span) / times.size
        slope = self.field(start, flat) if switches is None else full(flat.shape, 0)
        peak, patience = ew.absolute(flat), first_patience(n)
        first = Solution(start, flat, slope, step_size, peak, ZERO, patience, ZERO)
        finals, (rows,) = scan(interval, [*first, start], [times])
        return rows, Solution(*finals[:-1])

    def _tolerance(self, start: Node, interval: Node, margin: Node) -> Tolerance:
        (rtol, atol, max_steps, _), n = self.system.settings, self.first.size
        if atol is not None:
            return lambda size, *_: atol + rtol * size
        suspect_steps = min(_SUSPECT_STEPS, max_steps // 2)
        shares = [_SENSITIVITY_SHARE / ew.maximum(ew.absolute(x), 1) for x in self.wanted]

        def tolerance(size: Node, peak: Node, step: Node, steps: Node) -> Node:
            state = slice_of(size, slice(n))
            slack = [state * reshape(share, (share.size, 1)) for share in shares]
            relative = rtol * (size + flatten_all([full((n,), 0), *slack]) if slack else size)
            suspect = ew.equal(start, 0) & (steps > suspect_steps)
            surging = (size > _SURGE * peak) & (step < _EARLY_STEP * interval)
            rounding = _ROUNDING * largest(slice_of(peak, slice(n)))
            floor = _DEEPEST_DECAY * peak + ew.where(suspect | surging, rounding, 0)
            least = ew.where(step < _SHORT_STEP * interval + margin, _PLAIN_ATOL, _NEGLIGIBLE)
            return relative + ew.where(floor < _PLAIN_ATOL, floor, _PLAIN_ATOL) + least

        return tolerance

    def _across(
        self,
        switches: Switches,
        interval: _Interval,
        smooth: _Smooth,
        start: Solution,
        searched: Node,
    ) -> tuple[Solution, Node]:
        """Go to the end of an interval, from one switch to the next.

        `searched` is the time up to which switches have been dealt with, before and after.
        """
        end, direction, margin = interval
        goal = direction * end

        def piece(carries: list[Node]) -> tuple[Node, list[Node]]:
            *own, searched, count = carries
            now = Solution(*own)
            low = ew.maximum(direction * searched, direction * now.time + margin)
            flip = switches.next_flip(direction, low, ew.maximum(goal + margin, low), margin)
            high = ew.maximum(flip.before - margin, low)
            beyond = ew.where(flip.after < math.inf, flip.after + margin, flip.before)

            def clock(t: Node) -> Node:
                # At the ends of the piece, the slope is the limit from inside it.
                return direction * ew.minimum(ew.maximum(direction * t, low), high)

            more = flip.before < goal - 2 * margin
            now = now._replace(slope=self.field(clock(now.time), now.state))
            now = smooth(clock, now, ew.where(more, direction * flip.before, end))
            state = now.state + self._jump(switches, direction, flip, (high, beyond), now.state)
            endless = more & (count >= self.system.settings.max_steps)
            now = now._replace(
                state=ew.where(endless, math.nan, state),
                step_size=ew.where(endless, 0, now.step_size),
                failure=ew.where(endless, TOO_MANY_STEPS, now.failure),
            )
            return more & ew.logical_not(now.failure), [*now, direction * beyond, count + 1]

        *own, searched, _ = repeat(piece, [*start, searched, ZERO], 2)
        return Solution(*own), searched

    def _crossing(
        self, thresholds: Thresholds, clock: _Clock, t: Node, old: Node, later: Node, new: Node
    ) -> Node:
        y, *sensitivities = unflatten(new, self.shapes)
        ends = (clock(t), slice_of(old, slice(y.size))), (clock(later), y)
        jumps = thresholds.jumps(*ends, dict(zip(self.wanted, sensitivities)))
        return flatten_all([full(y.shape, 0), *jumps])

    def _jump(
        self,
        switches: Switches,
        direction: Node,
        flip: Bracket,
        sides: tuple[Node, Node],
        flat: Node,
    ) -> Node:
        """A switch that comes later leaves the old slope in force for longer."""
        system, n = self.system, self.first.size
        needed = set(topological([switches.level]))
        moving = [x for x in self.wanted if x in needed]
        if not moving:
            return ZERO
        y = slice_of(flat, slice(n))
        old, new = (
            substitute([system.slope], {system.time: direction * side, system.state: y})[0]
            for side in sides
        )
        change = old - new
        delays = dict(zip(moving, switches.delays(direction, flip, moving)))
        jumps = [
            ew.absorbing_multiply(reshape(delays[x], (x.size, 1)), change) if x in delays else ZERO
            for x in self.wanted
        ]
        return flatten_all(list(map(broadcast_to, [ZERO, *jumps], self.shapes)))


def _with_sensitivities(system: System, parameters: list[Node | None]) -> list[Node]:
    """The slope, then its Jacobians in the state and in each parameter (zero for None)."""
    if not parameters:
        return [system.slope, ZERO]
    n, inputs = system.state.size, [system.state, *[x for x in parameters if x is not None]]

    (slope,) = with_nudges([system.slope])

    def jacobian_row(unit: Node) -> list[Node]:
        shares = pull_back([(slope, unit)], inputs, sparse=True)
        return [reshape(share, (share.size,)) for share in shares]

    if n <= _LARGEST_UNROLLED_JACOBIAN:
        rows = [jacobian_row(constant(unit)) for unit in np.eye(n)]
        jacobians = [stack(column) for column in zip(*rows)]
    else:
        jacobians = scan(lambda _, unit: ([], jacobian_row(unit[0])), [], [constant(np.eye(n))])[1]
    found = dict(zip(inputs, jacobians))
    return [system.slope, jacobians[0], *[ZERO if x is None else found[x] for x in parameters]]
