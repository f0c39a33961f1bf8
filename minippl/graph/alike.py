"""Which elements of an expression are equal whatever its inputs are."""

from __future__ import annotations

import zlib
from collections.abc import Mapping

import numpy as np

from minippl.graph.elementwise import Elementwise
from minippl.graph.indexing import SCATTER, parts_of
from minippl.graph.node import Node, topological
from minippl.graph.reductions import Reduction

# The finaliser of SplitMix64 (Steele, Lea and Flood 2014).
_ROUNDS = (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)
#: No array has more elements than these bits can count.
_SIZE_BITS = 40


def formula_keys(root: Node) -> np.ndarray:
    """A 64-bit hash of the formula of each element. Unequal keys may still have equal values."""
    keys: dict[Node, np.ndarray] = {}
    for count, node in enumerate(topological([root]), 1):
        own = _from_arguments(node, keys)
        if own is None:
            own = _mixed(np.arange(node.size, dtype=np.uint64) + np.uint64(count << _SIZE_BITS))
        keys[node] = np.reshape(own, node.shape)
    return keys[root]


def _from_arguments(node: Node, keys: Mapping[Node, np.ndarray]) -> np.ndarray | None:
    """None if each element must be taken to differ from all others."""
    op = node.op
    if node.value is not None:
        return np.array(node.value, np.float64, ndmin=1).view(np.uint64)
    if op.picks:
        sources = op.picked_positions(node)
        return None if sources is None else keys[node.args[0]].flat[sources]
    if not (op is SCATTER or isinstance(op, Elementwise | Reduction)):
        return None
    own = np.full(node.shape or 1, zlib.crc32(op.name.encode()), np.uint64)
    if isinstance(op, Elementwise):
        for arg in node.args:
            own = _mixed(_mixed(own) ^ keys[arg])
    elif isinstance(op, Reduction):
        own += np.sum(_mixed(keys[node.args[0]]), axis=tuple(node.attrs))
    else:
        for part in parts_of(node):
            if (targets := part.known_positions(node.size)) is None:
                return None
            np.add.at(own.reshape(-1), targets.ravel(), _mixed(keys[part.values].ravel()))
    return _mixed(own)


def _mixed(keys: np.ndarray) -> np.ndarray:
    for shift, multiplier in _ROUNDS:
        keys = (keys ^ (keys >> shift)) * np.uint64(multiplier)
    return keys
