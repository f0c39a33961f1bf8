"""Jumps that the right side of an ODE makes when the state passes a threshold.

The solver cannot foresee them, but its steps shrink as it crosses one. What it would miss is that
the parameters move the time of the crossing, which is worked out here from the two ends of a step.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from minippl.graph import elementwise as ew
from minippl.graph.gradient import pull_back, varying
from minippl.graph.indexing import flatten_all, reshape
from minippl.graph.node import Node, placeholder, substitute, topological
from minippl.graph.reductions import largest, total
from minippl.graph.switches import calls_python, flipped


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
        (first, *old_steps), (last, *new_steps) = (
            self._at([self.level, *self.steps], point) for point in (old, new)
        )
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
    order = topological([slope])
    moving = varying(order, [state])
    breaks = {
        node: node.op.breaks(*node.args)
        for node in order
        if isinstance(node.op, ew.Elementwise) and node.op.breaks and not node.op.differentiable
        if not moving.isdisjoint(node.args) and not calls_python(node)
    }
    if not breaks:
        return None
    levels, periodic, _ = zip(*breaks.values())
    sizes = [level.size for level in levels]
    return Thresholds(
        time, state, slope, [*breaks], flatten_all(levels), np.repeat(periodic, sizes)
    )
