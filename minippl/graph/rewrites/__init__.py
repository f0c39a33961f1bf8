"""Passes from a graph to a cheaper one with the same value, to rounding."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from minippl.graph.elementwise import Elementwise, where
from minippl.graph.indexing import GATHER, SCATTER, VIEW, broadcast_to
from minippl.graph.node import OPS, Node, Op, everything, placeholder, substitute, transform
from minippl.graph.rewrites import algebra, picks, pieces, repeats, rounding
from minippl.graph.rewrites.covariances import with_quick_slopes

__all__ = ["lowered", "simplified", "with_quick_slopes"]


def simplified(outputs: Sequence[Node]) -> list[Node]:
    """The pass before differentiation."""
    if any(node.op in rounding.RULES for node in everything(outputs)):
        outputs = transform(outputs, rounding.RULES)
    outputs = picks.only_what_is_picked(repeats.once_for_each_row(outputs))
    filled = pieces.FilledArrays()
    with_memory: dict[Op, Callable[[Node], Node]] = {
        SCATTER: pieces.GrowingLists(),
        where: filled.elements_assigned,
        GATHER: lambda node: filled.rows_assigned(node) or algebra.SIMPLIFYING[GATHER](node),
        VIEW: lambda node: filled.read(node) or algebra.SIMPLIFYING[VIEW](node),
    }
    return filled.flattened(transform(outputs, algebra.SIMPLIFYING | with_memory))


def lowered(outputs: Sequence[Node]) -> list[Node]:
    """The last pass, which leaves only what native code has instructions for."""
    expanding: dict[Op, Callable[[Node], Node]] = {
        op: _expanded for op in OPS.values() if isinstance(op, Elementwise) and op.expand
    }
    return transform(outputs, {**algebra.LOWERING, **expanding})


def _expanded(node: Node) -> Node:
    assert isinstance(node.op, Elementwise) and node.op.expand
    # Its arguments are lowered already, so stand-ins keep them from being walked again.
    inputs = [x if x.value is not None else placeholder(x.shape) for x in node.args]
    body = lowered([broadcast_to(node.op.expand(*inputs), node.shape)])
    return substitute(body, dict(zip(inputs, node.args)))[0]
