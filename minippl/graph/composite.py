"""Operations that every back end runs as a graph of simpler ones, but not their derivatives."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from minippl.graph.node import ZERO, Evaluator, Key, Node, Op, cost


class Subgraph(NamedTuple):
    """A graph with `inputs` for the arguments and `outputs` for the items that are read."""

    inputs: list[Node]
    outputs: list[Node]
    #: Under the words for each way to fail, 1 if it did, and otherwise 0.
    events: dict[str, Node]
    #: The arithmetic that it did, if `cost` can only guess at that.
    operations: Node = ZERO


class Composite(Op):
    """Its graph may have loops of no fixed length, through which no derivative could pass."""

    has_items = True

    def expand(self, node: Node, items: Sequence[Node]) -> Subgraph:
        """The graph that computes these `items` of `node`."""
        raise NotImplementedError(self.name)

    def arithmetic(self, node: Node, items: Sequence[Node]) -> float:
        return cost(self.expand(node, items).outputs)

    def evaluate_items(
        self, node: Node, items: Sequence[Node], values: Sequence[np.ndarray], run: Evaluator
    ) -> dict[Key, np.ndarray]:
        inputs, outputs, events, _ = run.remembered(self.expand, node, tuple(items))
        results = run.run([*outputs, *events.values()], dict(zip(inputs, values)))
        happened = [phrase for phrase, flag in zip(events, results[len(outputs) :]) if flag]
        run.context.events.update(happened)
        return {wanted.attrs: result for wanted, result in zip(items, results)}
