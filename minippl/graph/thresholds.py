"""Jumps that the right side of an ODE makes when the state passes a threshold.

The solver cannot foresee them, but its steps shrink as it crosses one. What it would miss is that
the parameters move the time of the crossing, which is worked out here from the two ends of a step.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Container, Sequence
from typing import NamedTuple

import numpy as np

from minippl.errors import InferenceWarning
from minippl.graph import elementwise as ew
from minippl.graph.gradient import pull_back, varying
from minippl.graph.indexing import flatten_all, reshape, slice_of, stack
from minippl.graph.loops import LOOP, Body
from minippl.graph.node import (
    ITEM,
    Node,
    dependents,
    everything,
    placeholder,
    substitute,
    topological,
    transform,
)
from minippl.graph.reductions import largest, total
from minippl.graph.switches import calls_python, flipped

#: A scan with thresholds inside is written out step by step, if it has no more steps than this.
_LONGEST_UNROLLED = 64


class Thresholds(NamedTuple):
    """`steps` are the comparisons, floors and the like in `slope`; `level` joins their levels."""

    time: Node
    state: Node
    slope: Node
    steps: list[Node]
    level: Node
    periodic: np.ndarray

    def _at(self, nodes: Sequence[Node], point: Sequence[Node]) -> list[Node]:
        return substitute(nodes, dict(zip((self.time, self.state), point)))

    def jumps(
        self, old: Sequence[Node], new: Sequence[Node], sensitivities: dict[Node, Node]
    ) -> list[Node]:
        """What a step between two points, each a time and a state, adds to each sensitivity.

        `sensitivities` has rows of derivatives of the state, under what they are derivatives in.
        """
        first, *old_steps = self._at([self.level, *self.steps], old)
        new_steps = self._at(self.steps, new)
        # A level that only jumps because an inner step does, as in ``y % 1 < 0.5``, is no cause.
        held = dict(zip((self.time, self.state, *self.steps), (*new, *old_steps)))
        (last,) = substitute([self.level], held)
        brink = ew.where(self.periodic, ew.floor(ew.maximum(first, last)), 0)
        shares = (brink - first) / (last - first)
        crossed = flipped(self.periodic, first, last) & (shares >= 0)
        share = -largest(ew.where(crossed, -shares, -math.inf))
        causes = crossed & ew.equal(shares, share)
        crossing = [x + ew.finite_part(share) * (y - x) for x, y in zip(old, new)]

        # Both slopes are taken at one point, so that a flip that changes nothing adds nothing.
        fixed = {self.time: crossing[0], self.state: crossing[1]}
        before, after = (
            substitute([self.slope], {**fixed, **dict(zip(self.steps, steps))})[0]
            for steps in (old_steps, new_steps)
        )
        seed = placeholder(self.level.shape)
        slopes = pull_back([(self.level, seed)], [*fixed, *sensitivities], sparse=True)
        weights = ew.where(causes, ew.sign(last - first), 0)
        by_time, by_state, *direct = substitute(slopes, {**fixed, seed: weights})
        rate = by_time + total(by_state * before)
        found = []
        for own, sensitivity in zip(direct, sensitivities.values()):
            moved = reshape(own, (own.size,)) + total(by_state * sensitivity, [1])
            delay = ew.finite_part(-moved / rate)
            found.append(ew.absorbing_multiply(reshape(delay, (own.size, 1)), before - after))
        return found


def find_thresholds(slope: Node, time: Node, state: Node) -> Thresholds | None:
    """The thresholds in `slope`, or None if there are none."""
    slope = _with_steps_in_view(slope, state)
    order = topological([slope])
    moving = varying(order, [state])
    if any(_hides_a_threshold(node, moving) for node in order):
        warnings.warn(
            "The right side of an mp.odeint may jump as its state changes, in an argmax or an "
            f"argmin, or in an mp.scan of over {_LONGEST_UNROLLED} steps. The gradient misses how "
            "the time of such a jump moves: nuts stays exact but may be slow, and optimize may "
            "stop short. Write the jump with comparisons of whole arrays, and np.where.",
            InferenceWarning,
            stacklevel=2,
        )
    breaks = {
        node: node.op.breaks(*node.args)
        for node in order
        if isinstance(node.op, ew.Elementwise) and node.op.breaks and _is_step(node)
        if not moving.isdisjoint(node.args) and not calls_python(node)
    }
    if not breaks:
        return None
    levels, periodic, _ = zip(*breaks.values())
    sizes = [level.size for level in levels]
    return Thresholds(
        time, state, slope, [*breaks], flatten_all(levels), np.repeat(periodic, sizes)
    )


def _is_step(node: Node) -> bool:
    op = node.op
    return isinstance(op, ew.Elementwise) and op.breaks is not None and not op.differentiable


def _with_steps_in_view(slope: Node, state: Node) -> Node:
    """The same slope, with those steps as nodes of their own that a scan or a remainder holds."""

    def without_remainder(node: Node) -> Node:
        x, y = node.args
        return x - ew.trunc(x / y) * y

    (slope,) = transform([slope], {ew.fmod: without_remainder})
    while True:
        order = topological([slope])
        stateful = dependents(order, [state])
        results = [x for x in order if x in stateful and _has_steps_inside(x)]
        short = [x for x in results if 0 < (x.args[0].attrs.length or 0) <= _LONGEST_UNROLLED]
        if not short:
            return slope
        (slope,) = substitute([slope], {x: _unrolled(x) for x in short})


def _has_steps_inside(node: Node) -> bool:
    """Whether `node` is the result of a scan with a comparison, a floor or the like in it."""
    if node.op is not ITEM or node.args[0].op is not LOOP:
        return False
    inside = [*node.args[0].attrs.updates, *node.op.inner(node.attrs)]
    return any(map(_is_step, everything(inside)))


def _unrolled(result: Node) -> Node:
    """One result of a scan, with no loop."""
    loop, recorded = result.args[0], list(result.op.inner(result.attrs))
    body: Body = loop.attrs
    outer = dict(zip(body.inputs, loop.args))
    carried, history = [outer[carry] for carry in body.carries], []
    direction = -1 if body.backwards else 1
    for step in range(body.length or 0)[::direction]:
        rows = {row: slice_of(outer[row], step) for row in body.rows}
        given = outer | rows | dict(zip(body.carries, carried))
        values = substitute([*body.updates, *recorded], given)
        carried = values[: len(carried)]
        history += values[len(carried) :]
    return stack(history[::direction]) if recorded else carried[result.attrs]


def _hides_a_threshold(node: Node, moving: Container[Node]) -> bool:
    if node.op is ew.equal:
        return any(x.op is largest and x in moving for x in map(_source, node.args))
    if not _has_steps_inside(node):
        return False
    loop = node.args[0]
    body: Body = loop.attrs
    inside = topological([*body.updates, *node.op.inner(node.attrs)])
    own = [x for x, arg in zip(body.inputs, loop.args) if arg in moving]
    for _ in body.carries:
        reached = varying(inside, own)
        own += [x for x, update in zip(body.carries, body.updates) if update in reached]
    reached = varying(inside, own)
    return any(
        (_is_step(x) and not reached.isdisjoint(x.args)) or (x in reached and _has_steps_inside(x))
        for x in inside
    )


def _source(node: Node) -> Node:
    """What `node` is a rearrangement or the negative of."""
    while node.op.picks or node.op is ew.negative:
        node = node.args[0]
    return node
