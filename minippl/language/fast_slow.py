"""Finds the coordinates that reach no black box, and cuts the density's graph at the boxes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from minippl.graph.external import call
from minippl.graph.node import ONE, Node, items_read, placeholder, substitute, topological
from minippl.graph.traced import Traced, as_node
from minippl.language.density import Joint
from minippl.language.passes.black_boxes import calls_python, used_elements


class CutDensity(NamedTuple):
    """A log density in two parts, as `target.FastAndSlow` describes them."""

    is_slow: np.ndarray
    #: What the black boxes give, in terms of the joint's inputs.
    results: list[Node]
    #: One vector of the fast coordinates, the slow ones and the results; and the density in it.
    packed: Node
    density: Node


def cut_at_black_boxes(joint: Joint) -> CutDensity | None:
    """It is None unless some coordinates reach a black box and others do not."""
    density = joint.density[0]
    calls = {
        node: items
        for node, items in items_read(topological([density])).items()
        if node.op is call or calls_python(node.op.inner(node.attrs))
    }
    is_slow = _reach(joint, [arg for node in calls for arg in node.args])
    if is_slow.all() or not is_slow.any():
        return None

    results = [result for items in calls.values() for result in items]
    size = is_slow.size + sum(result.size for result in results)
    places = np.arange(size)
    places[np.argsort(is_slow, kind="stable")] = np.arange(is_slow.size)
    packed, pieces, start = placeholder((size,)), {}, 0
    for node in [*joint.inputs, *results]:
        pieces[node] = as_node(
            Traced(packed)[places[start : start + node.size]].reshape(node.shape)
        )
        start += node.size
    return CutDensity(is_slow, results, packed, substitute([density], pieces)[0])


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
