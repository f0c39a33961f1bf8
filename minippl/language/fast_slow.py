"""Finds the coordinates that reach no black box, and cuts the density's graph at the boxes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from minippl.graph.external import call
from minippl.graph.node import ONE, Node, items_read, placeholder, substitute, topological
from minippl.graph.traced import Traced, as_node
from minippl.language.density import Joint
from minippl.language.passes.black_boxes import is_or_holds_call, used_elements
from minippl.language.programs import Program, make_program, run_batch
from minippl.target import BoundFunction, FastAndSlow

#: For each call of a black box, or loop that has one, those of its results that are read.
Calls = Mapping[Node, Sequence[Node]]


class CutDensity(FastAndSlow):
    """The native log density of a joint, before and after its black boxes."""

    def __init__(self, joint: Joint, calls: Calls, is_slow: np.ndarray):
        self.fast, self.slow = np.flatnonzero(~is_slow), np.flatnonzero(is_slow)
        self._joint, self._calls = joint, calls
        self._results = [result for items in calls.values() for result in items]
        places = np.arange(is_slow.size + sum(result.size for result in self._results))
        places[np.append(self.fast, self.slow)] = np.arange(is_slow.size)
        #: One input for all three kinds of number, and its piece for each node that it stands for.
        self._packed, self._pieces, start = placeholder(places.shape), {}, 0
        for node in [*joint.inputs, *self._results]:
            piece = Traced(self._packed)[places[start : start + node.size]]
            self._pieces[node], start = as_node(piece.reshape(node.shape)), start + node.size

    @cached_property
    def with_results(self) -> Program:
        """The function ``"logp_and_results"``."""
        return make_program("native", self._joint.inputs, [self._joint.density[0], *self._results])

    @cached_property
    def _density(self) -> Program:
        density = substitute(self._joint.density[:1], self._pieces)
        return make_program("native", [self._packed], density)

    def bind(self) -> BoundFunction:
        return self._density.bind()

    def cost(self) -> int:
        return self._density.cost

    @cached_property
    def _reported(self) -> tuple[Program, dict[tuple[Node, int], Node]] | None:
        """For the calls whose results a fit reports: each value, at place 0, and each argument."""
        nodes = {
            (node, place): own
            for node, items in self._calls.items()
            if node.op is call and node.attrs.reported
            for value in items
            if value.attrs == "value"
            for place, own in enumerate([value, *node.args[1:]])
        }
        outputs = dict(zip(nodes, substitute([*nodes.values()], self._pieces)))
        if not outputs:
            return None
        return make_program("native", [self._packed], [*outputs.values()]), outputs

    def recall(self, packed: np.ndarray) -> None:
        if self._reported is None:
            return
        program, outputs = self._reported
        found = run_batch(program, packed[None], outputs)
        for node in dict.fromkeys(node for node, _ in found):
            value, *args = [found[node, place][0] for place in range(len(node.args))]
            node.attrs.recall(args, np.asarray(value))


def cut_at_black_boxes(joint: Joint) -> CutDensity | None:
    """It is None unless some coordinates reach a black box and others do not."""
    calls = {
        node: items
        for node, items in items_read(topological(joint.density[:1])).items()
        if is_or_holds_call(node)
    }
    is_slow = _reach(joint, [arg for node in calls for arg in node.args])
    return CutDensity(joint, calls, is_slow) if is_slow.any() and not is_slow.all() else None


def _reach(joint: Joint, arguments: Sequence[Node]) -> np.ndarray:
    """For each coordinate, whether these nodes may depend on it where the prior allows a point."""
    # The gate looks at every coordinate, but it is open wherever the density is not zero.
    (gate,) = joint.resolve([joint.trace.gate])
    arguments = substitute(arguments, {gate: ONE})
    order = topological(arguments)
    needed = set(order)
    used = [
        used_elements(x, arguments, order).ravel() if x in needed else np.zeros(x.size, bool)
        for x in joint.inputs
        if x.size
    ]
    return np.concatenate([np.empty(0, bool), *used])
