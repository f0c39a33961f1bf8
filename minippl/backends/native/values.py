"""The values computed so far in one stretch of code, each as scalars or as an array in memory."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from minippl.backends.native.memory import DATA, WORK, Memory, Ref
from minippl.backends.native.recipes import lower
from minippl.graph.elementwise import Elementwise
from minippl.graph.indexing import contiguous_steps
from minippl.graph.node import Node, Shape
from minippl.jit.ir import Function, Index, Lanes, literal

#: A scalar: an IR operand, or a place in the workspace.
Cell = str | int

# These come from formulas far more often than from data, and the code generator can use them.
_LITERALS = frozenset((0.0, 0.5, -0.5, 1.0, -1.0, 2.0, -2.0, math.inf, -math.inf))


@functools.lru_cache(1024)
def flat_positions(shape: Shape, steps: Shape) -> list[int]:
    """The position of each element of a strided array, in C order."""
    ranges = [[i * step for i in range(n)] for n, step in zip(shape, steps)]
    return [sum(terms) for terms in itertools.product(*ranges)]


class Values:
    """Scalars are computed by instructions of their own here, and by an interpreter in `Tape`."""

    def __init__(self, code: Function, memory: Memory):
        self.code, self.memory, self.scalar = code, memory, Lanes(code, 1)
        self.cells: dict[Node, list[Cell]] = {}
        self.refs: dict[Node, Ref] = {}

    def apply(self, op: Elementwise, cells: list[Cell]) -> Cell:
        return lower(self.scalar, op, [self.operand(cell) for cell in cells])

    def define(self, node: Node, value: Sequence[Cell] | Ref) -> None:
        """Take a value that other code has computed."""
        if isinstance(value, Ref):
            self.refs[node] = value
        else:
            self.cells[node] = list(value)

    def settle(self) -> None:
        """Make sure that every cell holds its value, before other code reads the workspace."""

    def add_into(self, place: int, cell: Cell) -> None:
        """Add to one place in the workspace."""
        address = self.code.element(WORK, place)
        self.scalar.store(self.scalar.add(self.scalar.load(address), self.operand(cell)), address)

    def operand(self, cell: Cell) -> str:
        if isinstance(cell, str):
            return cell
        self.settle()
        return self.scalar.load(self.code.element(WORK, cell))

    def number(self, node: Node, position: int) -> Cell:
        """One element of a constant."""
        value = node.value.flat[position]
        if not node.shape and value in _LITERALS:
            return literal(value)
        return self.read(DATA, self.memory.scalar(value, (node, position)))

    def read(self, pointer: str, offset: int) -> Cell:
        return self.scalar.load(self.code.element(pointer, offset))

    def cell(self, node: Node, position: int = 0) -> Cell:
        """One element of `node`."""
        if node in self.cells:
            return self.cells[node][position]
        if node.value is not None:
            return self.number(node, position)
        pointer, offset, steps = self.refs[node]
        for length, step in zip(reversed(node.shape), reversed(steps)):
            position, index = divmod(position, length)
            offset += index * step
        return self.read(pointer, offset)

    def all_cells(self, node: Node) -> list[Cell]:
        if node not in self.cells:
            self.cells[node] = [self.cell(node, k) for k in range(node.size)]
        return self.cells[node]

    def operands(self, node: Node) -> list[str]:
        return [self.operand(cell) for cell in self.all_cells(node)]

    def new_buffer(self, shape: Shape) -> Ref:
        return Ref(WORK, self.memory.buffer(math.prod(shape)), contiguous_steps(shape))

    def ref(self, node: Node) -> Ref:
        """`node` in memory, with any steps."""
        self.settle()
        if node not in self.refs:
            if node.value is not None:
                offset = self.memory.rows(np.reshape(node.value, -1))
                self.refs[node] = Ref(DATA, offset, contiguous_steps(node.shape))
            else:
                self.refs[node] = self.copy_of(node)
        return self.refs[node]

    def contiguous(self, node: Node) -> Ref:
        """`node` in memory, in C order."""
        if self.ref(node).steps != contiguous_steps(node.shape):
            self.refs[node] = self.copy_of(node)
        return self.refs[node]

    def copy_of(self, node: Node) -> Ref:
        """A copy in C order that the caller may overwrite."""
        ref = self.new_buffer(node.shape)
        self.write(node, ref.address(self.code))
        return ref

    def write(self, node: Node, pointer: str) -> None:
        """Store exactly the elements of `node`, in C order."""
        if node in self.cells or node.size == 1:
            for k, value in enumerate(self.operands(node)):
                self.scalar.store(value, self.code.element(pointer, k))
        elif node.size:
            self.copy_array(self.ref(node), node.shape, pointer)

    def copy_array(self, source: Ref, shape: Shape, pointer: str) -> None:
        code, goal = self.code, contiguous_steps(shape)
        axes = [axis for axis, n in enumerate(shape) if n > 1]

        def copy_from(depth: int, indices: list[Index]) -> None:
            here, there = (
                code.element(base, code.offset(*zip(indices, (steps[axis] for axis in axes))))
                for base, steps in ((source.address(code), source.steps), (pointer, goal))
            )
            if all(source.steps[axis] == goal[axis] for axis in axes[depth:]):
                code.copy(there, here, math.prod(shape[axis] for axis in axes[depth:]))
                return
            with code.loop(0, shape[axes[depth]]) as loop:
                copy_from(depth + 1, [*indices, loop.index])

        copy_from(0, [])
