"""An elementwise expression seen as a function of data rows, and merging the rows that repeat."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from minippl.graph import linalg
from minippl.graph.elementwise import Elementwise
from minippl.graph.indexing import (
    GATHER,
    is_reshape,
    positions_in,
    reshape,
)
from minippl.graph.node import Node, Shape, apply, constant
from minippl.graph.reductions import total

FEWEST_ROWS = 32
_MOST_OPERATIONS = 300
#: A column is given up if, in a sample of this many rows, more than this share are distinct.
_TRIAL_ROWS, _ALL_DISTINCT = 8192, 0.99
#: Spreading a result takes a look-up for each row, so there must be this many rows to each kind.
LEAST_SAVING = 3


class Data(NamedTuple):
    """A number for each row."""

    column: np.ndarray


class Lookup(NamedTuple):
    """For each row, one element of a table that is much shorter than the data."""

    table: Node
    positions: np.ndarray

    def is_whole(self, rows: np.ndarray) -> bool:
        """Whether `rows` go through the table once, in order."""
        return np.array_equal(self.positions[rows], np.arange(self.table.size))

    def at(self, rows: np.ndarray) -> Node:
        if self.is_whole(rows):
            return reshape(self.table, rows.shape)
        # Never a view, so that the code does not depend on whether these happen to be in step.
        return apply(GATHER, (self.table, constant(self.positions[rows])), None, rows.shape)


class Product(NamedTuple):
    """A matrix of data, with a row for each row, times a vector."""

    matrix: np.ndarray
    vector: Node


class Operation(NamedTuple):
    op: Elementwise
    args: tuple[int, ...]


#: A scalar is the same in every row. An operation's arguments are earlier steps.
Step = Node | Data | Lookup | Product | Operation


class _NotByRows(Exception):
    """The expression has a part that differs in every row for a reason other than data."""


def as_rows(x: Node) -> list[Step] | None:
    """The steps that give one element of `x`, counted in C order, or None if there are none."""
    steps: list[Step] = []
    places: dict[tuple[Node, Shape], int] = {}

    def visit(node: Node, shape: Shape, depth: int) -> int:
        if node.size == x.size and is_reshape(node):
            return visit(node.args[0], node.args[0].shape, depth)
        key = node, () if node.size in (1, x.size) else shape
        if key not in places:
            if len(steps) + depth > _MOST_OPERATIONS:
                raise _NotByRows
            step: Step
            if isinstance(node.op, Elementwise) and (node.size == x.size or _mixes_in_data(node)):
                own = node.shape if node.size == x.size else shape
                step = Operation(node.op, tuple(visit(arg, own, depth + 1) for arg in node.args))
            else:
                step = _leaf(node, shape, x.size)
            places[key] = len(steps)
            steps.append(step)
        return places[key]

    try:
        visit(x, x.shape, 0)
    except _NotByRows:
        return None
    return steps


def _mixes_in_data(node: Node, depth: int = 3) -> bool:
    """Whether a shorter array, such as ``slope * times``, is better seen by rows than whole."""
    if node.value is not None or not isinstance(node.op, Elementwise):
        return node.value is not None and node.size > 1
    return depth > 0 and any(_mixes_in_data(arg, depth - 1) for arg in node.args)


def _leaf(node: Node, shape: Shape, count: int) -> Step:
    def spread(array: np.ndarray) -> np.ndarray:
        return np.broadcast_to(array, shape).reshape(-1)

    if node.size == 1:
        return reshape(node, ())
    if node.value is not None:
        return Data(spread(node.value))
    if node.op is linalg.matmul and node.size == count:
        a, b = node.args
        if a.value is not None and b.shape[1] == 1:
            return Product(a.value, reshape(b, (b.size,)))
        if b.value is not None and a.shape[0] == 1:
            return Product(b.value.T, reshape(a, (a.size,)))
    if 2 * node.size <= count:
        return Lookup(node, spread(positions_in(node)))
    if node.op.picks and 2 * node.args[0].size <= count:
        table, positions = node.args[0], node.op.picked_positions(node)
        if positions is not None:
            return reshape(table, ()) if table.size == 1 else Lookup(table, spread(positions))
    raise _NotByRows


def group(columns: Sequence[np.ndarray], most: int) -> tuple[np.ndarray, np.ndarray] | None:
    """One row of each distinct kind, and each row's kind. None if there are more than `most`."""
    # A sample without repeats saves sorting a long column of measurements.
    for column in columns:
        trial = np.sort(column[:: max(len(column) // _TRIAL_ROWS, 1)])
        distinct = np.sum(trial[1:] != trial[:-1])
        if column.dtype.kind == "f" and distinct > _ALL_DISTINCT * len(trial):
            return None
    kinds, count = np.zeros(len(columns[0]), np.int64), 1
    for column in columns:
        if column.dtype.kind == "f":
            column = np.unique(column, return_inverse=True)[1]
        width = int(column.max()) + 1
        kinds = kinds * width + column
        if count * width > 4 * len(kinds):
            kinds = np.unique(kinds, return_inverse=True)[1]
        else:
            kinds = (np.cumsum(np.bincount(kinds) > 0) - 1)[kinds]
        count = int(kinds.max()) + 1
        if count > most:
            return None
    examples = np.empty(count, np.intp)
    examples[kinds] = np.arange(len(kinds))
    return examples, kinds


def rounded_up(count: int) -> int:
    """`count`, rounded up by at most a quarter, so that similar data get the same code."""
    step = max(8, 2 ** (count.bit_length() - 3))
    return -(-count // step) * step


def merged_sum(steps: list[Step], count: int) -> Node | None:
    """The sum over rows, with each distinct row computed once, if that saves most of the work."""
    columns = [x.positions for x in steps if isinstance(x, Lookup)]
    columns += [x.column for x in steps if isinstance(x, Data)]
    columns += [column for x in steps if isinstance(x, Product) for column in x.matrix.T]
    found = group(columns, count // LEAST_SAVING) if columns else None
    if found is None:
        return None
    examples, kinds = found
    # The spare places share the first row's weight: a weight of 0 would turn -inf into NaN.
    spare = rounded_up(len(examples)) - len(examples)
    rows = np.concatenate([examples, np.full(spare, examples[0])])
    weights = np.bincount(kinds).astype(float)
    weights[0] /= spare + 1
    nodes: list[Node] = []
    for step in steps:
        if isinstance(step, Operation):
            nodes.append(step.op(*[nodes[k] for k in step.args]))
        elif isinstance(step, Data):
            nodes.append(constant(step.column[rows]))
        elif isinstance(step, Product):
            nodes.append(times_vector(step.matrix[rows], step.vector))
        else:
            nodes.append(step.at(rows) if isinstance(step, Lookup) else step)
    return total(constant(np.concatenate([weights, np.full(spare, weights[0])])) * nodes[-1])


def times_vector(matrix: np.ndarray, vector: Node) -> Node:
    column = linalg.matmul(constant(matrix), reshape(vector, (vector.size, 1)))
    return reshape(column, matrix.shape[:1])
