"""Of a large array from which only a few elements are picked, only those are computed."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from minippl.graph import elementwise as ew
from minippl.graph import linalg
from minippl.graph.indexing import GATHER, VIEW, positions_in, positions_in_source, select
from minippl.graph.node import Node, constant, topological, with_args
from minippl.graph.reductions import Reduction, largest, total

_SMALLEST_ARRAY = 256
_DEEPEST = 40
# An element that is looked up costs this many that are computed in step, or in a matrix product.
_PICKING, _PICKING_IN_A_PRODUCT = 8, 32


def only_what_is_picked(outputs: Sequence[Node]) -> Sequence[Node]:
    """`outputs`, with look-ups moved in front of the work whose result they would mostly drop."""
    order = topological(outputs)
    sparing = _mostly_unused(order, outputs)
    if all(node.op.picks for node in sparing):
        return outputs
    new: dict[Node, Node] = {}
    known: dict[tuple[Node, tuple[int, ...], bytes], Node] = {}

    def picked(node: Node, positions: np.ndarray) -> Node:
        positions = np.asarray(positions)
        if (key := (node, positions.shape, positions.tobytes())) not in known:
            known[key] = (
                computed(node, positions) if node in sparing else looked_up(node, positions)
            )
        return known[key]

    def looked_up(node: Node, positions: np.ndarray) -> Node:
        if node.value is None:
            return select(new[node], positions)
        return constant(node.value.flat[positions.ravel()].reshape(positions.shape))

    def computed(node: Node, positions: np.ndarray) -> Node:
        op, args = node.op, node.args
        if op.picks:
            return picked(args[0], positions_in_source(node, positions))
        if isinstance(op, ew.Elementwise):
            index = np.unravel_index(positions, node.shape)
            return op(*[picked(x, _position_of(index, x)) if x.shape else new[x] for x in args])
        if isinstance(op, Reduction):
            rows = np.moveaxis(positions_in(args[0]), node.attrs, range(-len(node.attrs), 0))
            return op(picked(args[0], rows.reshape(node.size, -1)[positions]), [positions.ndim])
        (_, k), m = args[0].shape, node.shape[1]
        row, column = np.divmod(positions[..., None], m)
        left, right = row * k + np.arange(k), np.arange(k) * m + column
        return total(picked(args[0], left) * picked(args[1], right), [positions.ndim])

    for node in order:
        if node in sparing:
            continue
        if node.op.picks and node.args[0] in sparing:
            new[node] = computed(node, positions_in(node))
        else:
            new[node] = with_args(node, tuple(map(new.__getitem__, node.args)))
    return [new[node] for node in outputs]


def _position_of(index: Sequence[np.ndarray], operand: Node) -> np.ndarray:
    """Where an operand that is broadcast has the elements with this index in the result."""
    return np.asarray(np.ravel_multi_index(index[-operand.ndim :], operand.shape, mode="clip"))


def _has_known_positions(node: Node) -> bool:
    return node.op is VIEW or (node.op is GATHER and node.args[1].value is not None)


def _reads_per_element(node: Node) -> float:
    """How many elements of each argument one element takes, if it can be computed alone."""
    if _has_known_positions(node) or isinstance(node.op, ew.Elementwise):
        return 1
    if node.op is total or node.op is largest:
        return node.args[0].size // node.size
    return node.args[0].shape[1] if node.op is linalg.matmul else math.inf


def _mostly_unused(order: Sequence[Node], outputs: Sequence[Node]) -> set[Node]:
    """The nodes of which all the users together need few elements."""
    wanted: dict[Node, float] = defaultdict(float, dict.fromkeys(outputs, math.inf))
    depths: dict[Node, int] = defaultdict(int)
    sparing = set()
    for node in reversed(order):
        count = node.size if _has_known_positions(node) else math.inf
        if node.size >= _SMALLEST_ARRAY and depths[node] < _DEEPEST:
            price = _PICKING_IN_A_PRODUCT if node.op is linalg.matmul else _PICKING
            reads = _reads_per_element(node)
            if price * wanted[node] <= node.size and reads < math.inf:
                sparing.add(node)
                count = wanted[node] * reads
        for arg in node.args:
            if arg.size >= _SMALLEST_ARRAY:
                wanted[arg] += count
                depths[arg] = max(depths[arg], depths[node] + 1 if node in sparing else 0)
    return sparing
