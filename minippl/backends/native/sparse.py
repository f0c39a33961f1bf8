"""A sparse matrix times a dense one, row by row."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from minippl.backends.native.matrices import entry, span
from minippl.backends.native.memory import DATA, WIDEST, Ref
from minippl.backends.native.tasks import PICKED, Task, chunk_count
from minippl.backends.native.values import Values
from minippl.graph.node import Node
from minippl.graph.sparse import SparseMatrix
from minippl.jit.ir import Function, Index, Lanes

#: Rows that are this long on average are summed in as many lanes, which do not wait for each other.
_LANES = 4


class _Entries(NamedTuple):
    """Where the arrays of a `SparseMatrix` are in the data."""

    starts: int
    columns: int
    weights: int


def _whole(code: Function, array: int, index: Index) -> str:
    address = code.element(DATA, code.offset((array, 1), (index, 1)), "i32")
    return code.let(f"zext i32 {code.let(f'load i32, ptr {address}')} to i64")


def sparse_product(values: Values, node: Node) -> Ref:
    matrix: SparseMatrix = node.attrs
    memory, (n, m), size = values.memory, node.shape, matrix.weights.size
    # The last lanes of the last row read beyond it, and must find columns that exist.
    entries = _Entries(
        memory.rows(matrix.starts, np.int32),
        memory.rows(matrix.columns, np.int32, slack=_LANES),
        memory.rows(matrix.weights),
    )
    dense, out = values.contiguous(node.args[0]), values.new_buffer(node.shape)
    lanes = _LANES if size >= _LANES * n else 1

    def write_rows(code: Function, dense: Ref, first: Index, last: Index) -> None:
        with span(code, first, last) as row:
            ends = [_whole(code, entries.starts + k, row.index) for k in (0, 1)]
            goal = entry(code, out, row.index, 0)
            if m == 1:
                _times_vector(Lanes(code, lanes), entries, ends, dense, goal)
            else:
                _times_matrix(code, entries, ends, dense, m, goal)

    count = chunk_count(size * (PICKED + 2 * m), n)
    if count == 1:
        write_rows(values.code, dense, 0, n)
        return out
    # Chunks have about as many entries each, however unequal the rows are.
    cuts = np.append(np.searchsorted(matrix.starts, np.arange(count) * size // count), n)
    table, task = memory.rows(cuts, np.int32), Task(values.code, memory)
    first, last = (_whole(task.code, table + k, task.chunk) for k in (0, 1))
    write_rows(task.code, dense._replace(pointer=task.capture(dense.pointer)), first, last)
    task.run(count)
    return out


def _times_vector(v: Lanes, entries: _Entries, ends: list[str], vector: Ref, goal: str) -> None:
    code, scalar, (start, stop) = v.code, Lanes(v.code, 1), ends
    has_entries = code.let(f"icmp slt i64 {start}, {stop}")
    with code.loop_if(has_entries, start, stop, v.width, [(v.real, v.number(0.0))]) as loop:
        columns = [_whole(code, entries.columns + k, loop.index) for k in range(v.width)]
        picked = v.join([scalar.load(entry(code, vector, column, 0)) for column in columns])
        weights = v.load(code.element(code.element(DATA, entries.weights), loop.index))
        terms = v.multiply(weights, picked)
        if v.width > 1:
            terms = v.select(v.first_lanes(code.let(f"sub i64 {stop}, {loop.index}")), terms, 0.0)
        loop.values = [v.add(loop.values[0], terms)]
    scalar.store(v.fold(loop.values[0], "add"), goal)


def _times_matrix(
    code: Function, entries: _Entries, ends: list[str], dense: Ref, width: int, goal: str
) -> None:
    v, scalar = Lanes(code, min(WIDEST, 1 << width.bit_length() - 1)), Lanes(code, 1)
    with code.loop(0, width, v.width) as across:
        # The last vector is moved back to end at the edge.
        left = code.call("i64", "llvm.smin.i64", ("i64", across.index), ("i64", width - v.width))
        with span(code, ends[0], ends[1], [(v.real, v.number(0.0))]) as loop:
            weight = scalar.load(code.element(code.element(DATA, entries.weights), loop.index))
            row = v.load(entry(code, dense, _whole(code, entries.columns, loop.index), left))
            loop.values = [v.fma(v.splat(weight), row, loop.values[0])]
        v.store(loop.values[0], code.element(goal, left))
