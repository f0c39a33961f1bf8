"""One ODE for many subjects, taken apart into the same small ODE for each.

Solved together, the subjects would share every step, and the derivatives of each would be worked
out in the parameters of all. The right side is followed backwards from one subject's slopes, for
all subjects side by side. That also shows whether they are independent.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from minippl.graph import elementwise as ew
from minippl.graph.indexing import (
    SCATTER,
    broadcast_to,
    gather,
    parts_of,
    place_at,
    positions_in,
    scatter,
    select,
)
from minippl.graph.linalg import matmul
from minippl.graph.node import Node, constant, dependents, placeholder, topological
from minippl.graph.reductions import Reduction, total


class Subjects(NamedTuple):
    """The slope of one subject, as an expression of the time, of its `state` and of `rows`."""

    #: For each subject, its positions in the whole state.
    elements: np.ndarray
    state: Node
    slope: Node
    #: For each input that differs between subjects, an array with a row for each of them.
    rows: dict[Node, Node]


class _Entangled(Exception):
    """The subjects affect each other, or their equations differ, or there is no telling."""


def split(slope: Node, time: Node, state: Node, elements: np.ndarray) -> Subjects | None:
    """`elements` has a row for each subject, with its positions in `state` and in `slope`."""
    follower = _Follower(slope, time, state, elements)
    try:
        return Subjects(elements, follower.own_state, follower.pick(slope, elements), follower.rows)
    except (_Entangled, RecursionError):
        return None


def _same_for_all(positions: np.ndarray) -> np.ndarray:
    if np.any(positions != positions[0]):
        raise _Entangled
    return positions[0]


class _Follower:
    def __init__(self, slope: Node, time: Node, state: Node, elements: np.ndarray):
        order = topological([slope])
        self._state, self._elements = state, elements
        self._timed, self._stateful = dependents(order, [time]), dependents(order, [state])
        self._known: dict[tuple[Node, bytes], Node] = {}
        self.own_state = placeholder(elements.shape[1:], "an ODE's state")
        self.rows: dict[Node, Node] = {}

    def pick(self, node: Node, positions: np.ndarray) -> Node:
        """One subject's elements of `node`. `positions` has them for each subject, along axis 0."""
        columns = positions.reshape(len(positions), -1)
        distinct, places = np.unique(columns, axis=1, return_inverse=True)
        key = node, distinct.tobytes()
        if key not in self._known:
            self._known[key] = broadcast_to(self._followed(node, distinct), distinct.shape[1:])
        return select(self._known[key], places.reshape(positions.shape[1:]))

    def _row(self, array: Node) -> Node:
        row = placeholder(array.shape[1:], "a subject's row")
        self.rows[row] = array
        return row

    def _followed(self, node: Node, positions: np.ndarray) -> Node:
        if node in self._stateful and np.isin(positions[1:2], positions[0]).any():
            raise _Entangled  # at once, before a sum over all subjects is spelled out for each
        if node is self._state:
            return self._of_state(positions)
        if node not in self._stateful and np.all(positions == positions[0]):
            return select(node, positions[0])
        if node not in self._stateful and node not in self._timed:
            array = select(node, positions)
            if array.value is not None and np.all(array.value == array.value[0]):
                return constant(array.value[0])
            return self._row(array)
        try:
            return self._through(node, positions)
        except _Entangled:
            if node in self._stateful:
                raise
            # Each subject can work out all of a function of the time, and take its own part.
            return gather(node, self._row(constant(positions)))

    def _of_state(self, positions: np.ndarray) -> Node:
        owner, own = np.divmod(
            np.argsort(self._elements, axis=None)[positions], self.own_state.size
        )
        if np.any(owner != np.arange(len(owner))[:, None]):
            raise _Entangled
        return select(self.own_state, _same_for_all(own))

    def _through(self, node: Node, positions: np.ndarray) -> Node:
        """`positions` is a matrix, and the result a vector that is as long as one of its rows."""
        op = node.op
        if isinstance(op, ew.Elementwise):
            spread = [np.broadcast_to(positions_in(x), node.shape) for x in node.args]
            read = [own.flat[positions] for own in spread]
            # One element stays one, so that a parameter is not repeated, and its derivatives too.
            read = [own[:, :1] if np.all(own == own[:, :1]) else own for own in read]
            return op(*map(self.pick, node.args, read))
        if op.picks and (sources := op.picked_positions(node)) is not None:
            return self.pick(node.args[0], sources.flat[positions])
        if isinstance(op, Reduction):
            (x,) = node.args
            groups = np.moveaxis(positions_in(x), node.attrs, range(node.ndim, x.ndim))
            return op(self.pick(x, groups.reshape(node.size, -1)[positions]), [1])
        if op is matmul:
            (a, b), (row, column) = node.args, np.divmod(positions, node.shape[1])
            left, right = positions_in(a)[row], positions_in(b).T[column]
            return total(self.pick(a, left) * self.pick(b, right), [1])
        if op is SCATTER:
            return self._of_parts(node, positions)
        raise _Entangled

    def _of_parts(self, node: Node, positions: np.ndarray) -> Node:
        parts = []
        for part in parts_of(node):
            targets = part.known_positions(node.size)
            if targets is None or len(np.unique(targets)) < targets.size:
                raise _Entangled
            sources = np.full(node.size, -1)
            sources[targets.ravel()] = np.arange(targets.size)
            if (reached := _same_for_all(sources[positions] >= 0)).any():
                values = self.pick(part.values, sources[positions[:, reached]])
                parts.append(place_at(values, np.flatnonzero(reached)))
        return scatter(positions.shape[1:], parts)
