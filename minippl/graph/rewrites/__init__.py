"""Passes from a graph to a cheaper one with the same value, to rounding."""

from __future__ import annotations

from collections.abc import Sequence

from minippl.graph.node import Node, transform
from minippl.graph.rewrites import algebra

__all__ = ["lowered", "simplified"]


def simplified(outputs: Sequence[Node]) -> list[Node]:
    """The pass before differentiation."""
    return transform(outputs, algebra.SIMPLIFYING)


def lowered(outputs: Sequence[Node]) -> list[Node]:
    """The last pass, which leaves only what native code has instructions for."""
    return transform(outputs, algebra.LOWERING)
