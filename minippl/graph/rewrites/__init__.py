"""Passes from a graph to a cheaper one with the same value, to rounding."""

from __future__ import annotations

from collections.abc import Sequence

from minippl.graph.indexing import broadcast_to
from minippl.graph.node import OPS, Node, placeholder, substitute, transform
from minippl.graph.rewrites import algebra

__all__ = ["lowered", "simplified"]


def simplified(outputs: Sequence[Node]) -> list[Node]:
    """The pass before differentiation."""
    return transform(outputs, algebra.SIMPLIFYING)


def lowered(outputs: Sequence[Node]) -> list[Node]:
    """The last pass, which leaves only what native code has instructions for."""
    expanding = {op: _expanded for op in OPS.values() if getattr(op, "expand", None)}
    return transform(outputs, {**algebra.LOWERING, **expanding})


def _expanded(node: Node) -> Node:
    # Its arguments are lowered already, so stand-ins keep them from being walked again.
    inputs = [x if x.value is not None else placeholder(x.shape) for x in node.args]
    body = lowered([broadcast_to(node.op.expand(*inputs), node.shape)])  # type: ignore[attr-defined]
    return substitute(body, dict(zip(inputs, node.args)))[0]
