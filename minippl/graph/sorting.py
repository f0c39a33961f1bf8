"""The order that sorts each row of an array."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from minippl.graph.node import Node, Op, apply

# A comparison whose outcome cannot be predicted, in the unit of `cost`.
_COMPARISON = 10


class Argsort(Op):
    """Along the last axis. Ties keep their order, and NaN comes last."""

    costly = True
    differentiable = False

    def __call__(self, x: Node) -> Node:
        return apply(self, (x,), None, x.shape)

    def evaluate(self, node: Node, *values: np.ndarray) -> np.ndarray:
        return np.argsort(values[0], kind="stable").astype(np.float64)

    def arithmetic(self, node: Node, items: Sequence[Node]) -> float:
        return _COMPARISON * node.size * math.log2(node.shape[-1])

    def highest_marks(self, node: Node, marks: Sequence[np.ndarray]) -> np.ndarray:
        return marks[0].max(-1, keepdims=True)


argsort = Argsort("argsort")
