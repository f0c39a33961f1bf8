"""What is about to be rounded to a whole number is computed to the last bit as NumPy does it.

Elsewhere a fused multiply-add, a rewrite or a polynomial may change that bit unnoticed. In
``floor(log(8) / log(2))`` or ``floor(10 * 0.7 - 1)`` it would change the result by 1.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from minippl.graph import elementwise as ew
from minippl.graph.node import Node, Op

# How many operations back the care goes. Further on, NumPy's last bit is no better than ours.
_DEEPEST = 6


def _by_library(op: ew.Elementwise) -> ew.Elementwise:
    """A twin that no rewrite and no recipe knows, so that the C library computes it."""
    return ew.Elementwise(
        f"library_{op.name}",
        op.function,
        *op.partials,
        c_function=op.c_function,
        singular=op.singular,
    )


unfused_multiply = ew.Elementwise("unfused_multiply", np.multiply, *ew.multiply.partials)
_POLYNOMIALS = (
    ew.exp,
    ew.expm1,
    ew.log,
    ew.log1p,
    ew.log2,
    ew.log10,
    ew.power,
    ew.tanh,
    ew.sin,
    ew.cos,
)
_TWINS: dict[Op, Callable[..., Node]] = {
    ew.multiply: unfused_multiply,
    ew.square: lambda x: unfused_multiply(x, x),
    **{op: _by_library(op) for op in _POLYNOMIALS},
}


def _exactly(node: Node, depth: int = 0) -> Node:
    op = node.op
    if depth > _DEEPEST or not (op.picks or isinstance(op, ew.Elementwise)):
        return node
    # What is rounded inside has been seen to, and a comparison's last bit is not at stake.
    if op.boolean or (depth and op in RULES):
        return node
    args = [_exactly(arg, depth + 1) for arg in node.args]
    return _TWINS[op](*args) if op in _TWINS else op.rebuild(node, args)


RULES: dict[Op, Callable[[Node], Node]] = dict.fromkeys(
    (ew.floor, ew.ceil, ew.rint, ew.trunc, ew.fmod), _exactly
)
