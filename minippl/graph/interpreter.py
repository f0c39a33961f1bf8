"""Evaluation of a graph by NumPy, one node at a time."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from minippl.errors import ModelError
from minippl.graph.calls import CallContext
from minippl.graph.node import INPUT, Key, Node, Result, items_read, topological


class Interpreter:
    """Runs graphs. A back end overrides `apply` and `stack` to compute with other arrays.

    `context` is handed to the Python functions that a graph calls.
    """

    def __init__(self, context: CallContext | None = None):
        self.context = context or CallContext()
        self._remembered: dict[tuple[object, ...], Any] = {}
        self._plans: dict[tuple[Node, ...], tuple[list[Node], dict[Node, list[Node]]]] = {}

    def remembered(self, function: Callable[..., Result], *args: Hashable) -> Result:
        """``function(*args)``, called only the first time. It is for graphs built on the way."""
        if (key := (function, *args)) not in self._remembered:
            self._remembered[key] = function(*args)
        return self._remembered[key]

    def run(self, outputs: Sequence[Node], bindings: Mapping[Node, Any]) -> list[np.ndarray]:
        """The values of `outputs`. The same outputs must always come with the same inputs."""
        key = tuple(outputs)
        if key not in self._plans:
            order = topological(outputs, bindings)
            self._plans[key] = order, items_read(order)
        values = dict(bindings)
        self._fill(*self._plans[key], values)
        return [values[node] for node in outputs]

    def extend(self, outputs: Sequence[Node], values: dict[Node, Any]) -> list[Any]:
        """Like `run`, but it keeps all that it computes in `values`, and reuses what is there."""
        order = topological(outputs, values)
        items = items_read(order)
        self._fill(order, items, values)
        for source in items:  # a later call may want other items of it
            del values[source]
        return [values[node] for node in outputs]

    def _fill(
        self, order: list[Node], items: dict[Node, list[Node]], values: dict[Node, Any]
    ) -> None:
        with np.errstate(all="ignore"):
            for node in order:
                if node.value is not None:
                    values[node] = node.value
                elif node.op is INPUT:
                    raise stray_input(node)
                elif node.op.has_items:
                    args = [values[arg] for arg in node.args]
                    values[node] = self.apply_items(node, items[node], args)
                else:
                    values[node] = self.apply(node, [values[arg] for arg in node.args])

    def apply(self, node: Node, args: list[np.ndarray]) -> np.ndarray:
        return node.op.evaluate(node, *args)

    def apply_items(
        self, node: Node, items: list[Node], args: list[np.ndarray]
    ) -> dict[Key, np.ndarray]:
        """For an operation with several results, those under the keys of `items`."""
        return node.op.evaluate_items(node, items, args, self)

    def stack(self, rows: list[np.ndarray]) -> np.ndarray:
        return np.array(rows, dtype=np.float64)


def stray_input(node: Node) -> ModelError:
    """The error for an input that no value is bound to."""
    return ModelError(
        f"A traced value ({node.attrs or 'unnamed'}) was used outside the model, mp.scan step or "
        "mp.odeint function that made it. Return it from there instead of keeping it."
    )


def evaluate(outputs: Sequence[Node], bindings: Mapping[Node, Any] | None = None) -> list[Any]:
    """The values of `outputs`, given those of the inputs."""
    return Interpreter().run(outputs, bindings or {})
