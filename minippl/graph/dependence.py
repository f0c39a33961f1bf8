"""Which elements of a value depend on which, worked out from what each operation says of itself."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np

from minippl.graph.node import Node


def highest_marks(
    marks: Mapping[Node, np.ndarray], order: Iterable[Node]
) -> dict[Node, np.ndarray]:
    """Follow numbers, one for each element of some nodes, through a topological order.

    Each element of each node gets the highest mark among the elements that it may depend on, and
    -inf if it depends on none. For the lowest, negate the marks and the result.
    """
    found = dict(marks)
    for node in order:
        if node not in found:
            own = [found[x] if x in found else np.broadcast_to(-np.inf, x.shape) for x in node.args]
            found[node] = np.broadcast_to(node.op.highest_marks(node, own), node.shape)
    return found


def is_uniform_along(node: Node, axis: int) -> bool:
    """Whether a value is known to be the same all along an axis, which counts from the end."""
    pending, seen = [node], set()
    while pending:
        own = pending.pop()
        if own in seen or own.ndim < -axis or own.shape[axis] <= 1:
            continue
        seen.add(own)
        if own.value is not None:
            if np.any(own.value != np.take(own.value, [0], axis)):
                return False
        elif (needed := own.op.uniform_if(own, axis)) is None:
            return False
        else:
            pending.extend(needed)
    return True


def origin(node: Node) -> Node:
    """The value from which `node` picks its elements, or `node` if it computes them."""
    while node.op.picks:
        node = node.args[0]
    return node
