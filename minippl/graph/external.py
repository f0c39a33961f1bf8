"""Calls from a graph to Python code that cannot be traced."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from minippl.graph import elementwise as ew
from minippl.graph.calls import CallContext
from minippl.graph.indexing import reshape
from minippl.graph.node import Evaluator, Key, Node, NoDerivative, Op, Shape, Share, apply, item
from minippl.graph.reductions import total

# The arithmetic that could be done in the time of the quickest call. The function's own is unknown.
_ENTERING_PYTHON = 50_000


class External(Protocol):
    """A Python function of arrays. If it has a true attribute `noisy`, no two calls are one."""

    def call(
        self, args: Sequence[np.ndarray], keys: Sequence[Any], context: CallContext
    ) -> dict[Any, np.ndarray]:
        """Under ``"value"`` its value, under ``"rejected"`` 1 or 0, under `k` Jacobian `k`."""


class Call(Op):
    """Its first argument is a gate: while that is 0 no call is made, and the results are NaN."""

    has_items = True

    def __call__(
        self, function: External, gate: Node, args: Sequence[Node], shape: Shape
    ) -> tuple[Node, Node]:
        """The value, and whether the function rejected its arguments."""
        node = apply(self, (gate, *args), function, ())
        return item(node, "value", shape), ew.equal(item(node, "rejected", ()), 1)

    def arithmetic(self, node: Node, items: Sequence[Node]) -> float:
        return _ENTERING_PYTHON

    def is_random(self, node: Node) -> bool:
        return getattr(node.attrs, "noisy", False)

    def evaluate_items(
        self, node: Node, items: Sequence[Node], values: Sequence[np.ndarray], run: Evaluator
    ) -> dict[Key, np.ndarray]:
        return call_through_gate(node, items, values, run.context)

    def vjp_items(
        self, node: Node, g: Mapping[Key, Node], needed: Sequence[bool]
    ) -> Sequence[Share]:
        if any(type(key) is int for key in g):
            raise NoDerivative("A black box has first derivatives only.")
        if "value" not in g:
            return [None] * len(node.args)
        shape = g["value"].shape
        shares = [
            contract(g["value"], item(node, k, shape + arg.shape)) if needed[k + 1] else None
            for k, arg in enumerate(node.args[1:])
        ]
        return [None, *shares]


call = Call("call")


def call_through_gate(
    node: Node, items: Sequence[Node], args: Sequence[np.ndarray], context: CallContext
) -> dict[Key, np.ndarray]:
    """The value of each of `items`."""
    keys = [wanted.attrs for wanted in items]
    found = node.attrs.call([*map(np.asarray, args[1:])], keys, context) if args[0] else {}
    return {
        x.attrs: found[x.attrs] if x.attrs in found else np.full(x.shape, np.nan) for x in items
    }


def contract(g: Node, jacobian: Node) -> Node:
    """A cotangent times a Jacobian whose leading axes are those of the cotangent."""
    spread = reshape(g, g.shape + (1,) * (jacobian.ndim - g.ndim))
    return total(ew.absorbing_multiply(spread, jacobian), range(g.ndim))
