"""The times at which the right side of an ODE jumps or bends, found from its graph.

Each comparison, `floor`, `maximum` or the like that depends on the time, but not on the state, is a
switch. So are the functions of which smooth pulses are made, such as `tanh`. A switch has a level,
such as ``t - dose_time``, and it flips when that passes zero, or any whole number. The level's rate
of change tells when that will be.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from minippl.graph import elementwise as ew
from minippl.graph.external import call
from minippl.graph.gradient import pull_back, varying
from minippl.graph.indexing import flatten_all
from minippl.graph.loops import LOOP, Body, repeat
from minippl.graph.node import (
    ITEM,
    ZERO,
    Node,
    constant,
    dependents,
    everything,
    full,
    item,
    placeholder,
    substitute,
    topological,
)
from minippl.graph.reductions import largest, total

# A search that has gone on this long ends where it is, and the next one takes over.
_MOST_TRIALS = 1000
# Along a curved level, the first trial goes this fraction of the way.
_FIRST_REACH = 1e-3


class Bracket(NamedTuple):
    """No switch flips up to `before`. One has by `after`, unless that is infinite."""

    before: Node
    after: Node


class Switches(NamedTuple):
    """Vectors with an element for each switch. `level` and `rate` are expressions of `time`."""

    time: Node
    level: Node
    rate: Node
    #: Whether it flips at every whole number.
    periodic: np.ndarray
    #: Whether the rate changes between flips.
    curved: np.ndarray

    def _at(self, direction: Node, position: Node) -> list[Node]:
        """The levels and their rates, where a position is the time times the direction, 1 or -1."""
        level, rate = substitute([self.level, self.rate], {self.time: direction * position})
        return [level, direction * rate]

    def _waits(self, level: Node, rate: Node) -> Node:
        """How long each switch would take to flip at its present rate."""
        fraction = level - ew.floor(level)
        to_whole = ew.where(rate > 0, 1 - fraction, fraction)
        to_zero = ew.where(ew.equal(level < 0, rate > 0), ew.absolute(level), math.inf)
        wait = ew.where(self.periodic, to_whole, to_zero) / ew.absolute(rate)
        return ew.where(wait >= 0, wait, math.inf)

    def _bends(self, old: Sequence[Node], new: Sequence[Node], step: Node) -> Node:
        """Whether a level strayed so far from its tangent that it may have flipped and back."""
        if not self.curved.any():
            return ZERO
        room = [ew.absolute(x - ew.where(self.periodic, ew.rint(x), 0)) for x in (old[0], new[0])]
        missed, turned = new[0] - old[0] - step * old[1], step * (new[1] - old[1])
        strayed = ew.maximum(ew.absolute(missed), ew.absolute(turned)) > 0.5 * ew.maximum(*room)
        return total(strayed & constant(self.curved)) > 0

    def next_flip(self, direction: Node, start: Node, stop: Node, margin: Node) -> Bracket:
        """The first flip between two positions, to within about `margin`.

        It goes to just short of the predicted flip and then just beyond. If one comes sooner than
        was predicted, it bisects.
        """
        first = self._at(direction, start)

        def trial(carries: list[Node]) -> tuple[Node, list[Node]]:
            before, after, least, reach, count, *old = carries
            wait = -largest(-self._waits(*old))
            wanted = ew.minimum(wait - 0.5 * margin, reach)
            step, is_open = ew.maximum(wanted, least), ew.equal(after, math.inf)
            position = ew.where(is_open, ew.minimum(before + step, stop), 0.5 * (before + after))
            new = self._at(direction, position)
            too_far = is_open & (wanted > least) & self._bends(old, new, position - before)
            passed = total(flipped(self.periodic, first[0], new[0])) > 0
            moves = ew.logical_not(too_far | passed)
            reach = ew.where(too_far, 0.25 * (position - before), 2 * step)
            after = ew.where(passed & ew.logical_not(too_far), position, after)
            before = ew.where(moves, position, before)
            return (after - before > 1.5 * margin) & (before < stop) & (count < _MOST_TRIALS), [
                before,
                after,
                # Rounding can hold a level at the brink for longer than the margin.
                ew.where(wanted > least, margin, 2 * least),
                reach if self.curved.any() else carries[3],
                count + 1,
                *[ew.where(moves, x, y) for x, y in zip(new, old)],
            ]

        never = constant(math.inf)
        reach = _FIRST_REACH * (stop - start) if self.curved.any() else never
        return Bracket(*repeat(trial, [start, never, margin, reach, ZERO, *first], 2)[:2])

    def delays(self, direction: Node, flip: Bracket, parameters: Sequence[Node]) -> list[Node]:
        """The derivative of the time of a flip in each parameter, or 0 if there was no flip."""
        level, rate = self._at(direction, flip.before)
        beyond = self._at(direction, ew.where(flip.after < math.inf, flip.after, flip.before))[0]
        waits = ew.where(flipped(self.periodic, level, beyond), self._waits(level, rate), math.inf)
        # Those that are further from the brink flipped only because the nearest did.
        causes = ew.equal(waits, -largest(-waits)) & (waits < math.inf)
        weights = ew.where(causes, -direction / (rate * total(causes)), 0)
        seed = placeholder(weights.shape)
        shares = pull_back([(self.level, seed)], parameters, sparse=True)
        return substitute(shares, {seed: weights, self.time: direction * flip.before})


def flipped(periodic: np.ndarray, level: Node, other: Node) -> Node:
    """For each switch, whether it is set otherwise at one level than at the other."""
    sides = [ew.where(periodic, ew.floor(x), x < 0) for x in (level, other)]
    return (ew.absolute(sides[0] - sides[1]) > 0) | ew.not_equal(ew.isnan(level), ew.isnan(other))


def find_switches(slope: Node, time: Node, state: Node) -> Switches | None:
    """The switches in `slope`, or None if there are none."""
    breaks = _moving([*_breaks([slope], [time], [state])], time)
    breaks += _moving([ew.Break(_rate(x.level, time)) for x in breaks if x.peaked], time)
    if not breaks:
        return None
    # A level inside a scan is computed with the rest of that scan, though it needs no state.
    levels = substitute([x.level for x in breaks], {state: full(state.shape, 0)})
    rates = [_rate(level, time) for level in levels]
    curving, sizes = varying(topological(rates), [time]), [level.size for level in levels]
    periodic = np.repeat([x.periodic for x in breaks], sizes)
    curved = np.repeat([rate in curving for rate in rates], sizes)
    return Switches(time, flatten_all(levels), flatten_all(rates), periodic, curved)


def _moving(breaks: Sequence[ew.Break], time: Node) -> list[ew.Break]:
    """Those, each once, whose levels have a rate of change that can be worked out."""
    moving = varying(topological([x.level for x in breaks]), [time])
    return [x for x in dict.fromkeys(breaks) if x.level in moving and not calls_python(x.level)]


def _breaks(
    outputs: Sequence[Node], times: Sequence[Node], states: Sequence[Node]
) -> Iterator[ew.Break]:
    order = topological(outputs)
    timed, stateful = dependents(order, times), dependents(order, states)
    for node in order:
        op = node.op
        if isinstance(op, ew.Elementwise) and op.breaks and node in timed and node not in stateful:
            yield op.breaks(*node.args)
        elif op is ITEM and node in timed and node.args[0].op is LOOP:
            yield from _breaks_in_loop(node, timed, stateful)


def _breaks_in_loop(result: Node, timed: set[Node], stateful: set[Node]) -> Iterator[ew.Break]:
    loop = result.args[0]
    body: Body = loop.attrs
    if body.length is None:
        return
    outputs = [*body.updates, *result.op.inner(result.attrs)]

    def inside(outer: set[Node]) -> list[Node]:
        own = [x for x, arg in zip(body.inputs, loop.args) if arg in outer]
        for _ in body.carries:
            reached = dependents(topological(body.updates), own)
            own += [x for x, update in zip(body.carries, body.updates) if update in reached]
        return own

    for own in _breaks(outputs, inside(timed), inside(stateful)):
        yield own._replace(level=item(loop, own.level, (body.length, *own.level.shape)))


def calls_python(node: Node) -> bool:
    return any(x.op is call for x in everything([node]))


def _rate(level: Node, time: Node) -> Node:
    """The derivative of each element in one scalar: a reverse pass, which is linear, reversed."""
    seed = placeholder(level.shape)
    (weighted,) = pull_back([(level, seed)], [time], sparse=True)
    (rate,) = pull_back([(weighted, constant(1.0))], [seed], sparse=True)
    return substitute([rate], {seed: full(level.shape, 1)})[0]
