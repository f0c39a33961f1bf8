"""Long unrolled code, such as a Python loop of thousands of steps, as data for an interpreter.

LLVM would need seconds for it. The interpreter is native too, and costs a few nanoseconds a step.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from minippl.backends.native.memory import DATA, WORK, Memory, Ref
from minippl.backends.native.recipes import lower
from minippl.backends.native.values import Cell, Values
from minippl.graph.elementwise import Elementwise, add, stop_gradient
from minippl.graph.node import Node
from minippl.jit.ir import Function, Lanes

# An instruction is its operation's number, the place of the result, and those of the arguments.
_MOST_ARGUMENTS = 4
_WORDS = 2 + _MOST_ARGUMENTS
_UNUSED = (0,) * _MOST_ARGUMENTS
# An array of more cells is written by the interpreter, and not by a store for each.
_MOST_STORES = 8


class Tape(Values):
    def __init__(self, code: Function, memory: Memory):
        super().__init__(code, memory)
        self._name = f"{code.name}.tape.{code.fresh()}"
        self._ops: dict[Elementwise, int] = {}
        self._interpreted = 0
        self._pending: list[int] = []
        self._places: dict[object, int] = {}

    def apply(self, op: Elementwise, cells: list[Cell]) -> Cell:
        result = self.memory.slot()
        self._record(op, result, cells)
        return result

    def add_into(self, place: int, cell: Cell) -> None:
        self._record(add, place, [place, cell])

    def _record(self, op: Elementwise, result: int, cells: list[Cell]) -> None:
        pending = self._pending
        pending += self._ops.setdefault(op, len(self._ops)), result
        for cell in cells:
            pending.append(cell if type(cell) is int else self._place(cell))
        pending += _UNUSED[len(cells) :]

    def _place(self, value: Cell) -> int:
        if isinstance(value, int):
            return value
        place = self.memory.slot()
        self.scalar.store(value, self.code.element(WORK, place))
        return place

    def define(self, node: Node, value: Sequence[Cell] | Ref) -> None:
        if not isinstance(value, Ref):
            self.cells[node] = list(map(self._place, value))
        elif value.pointer == WORK:
            self.refs[node] = value
        else:
            self.refs[node] = self.new_buffer(node.shape)
            self.copy_array(value, node.shape, self.refs[node].address(self.code))

    @contextmanager
    def stretch(self) -> Iterator[None]:
        """Write in a function of its own, since LLVM's time grows faster than a function's length.

        That is possible because nothing on a tape is kept outside the workspace.
        """
        caller, name = self.code, f"{self._name}.{self.code.fresh()}"
        pointers = [("ptr", pointer) for pointer in (DATA, WORK, "%x")]
        signature = f"internal i32 @{name}(ptr noalias {DATA}, ptr {WORK}, ptr %x) nounwind"
        self.code = Function(caller.module, name, signature)
        self.scalar = Lanes(self.code, 1)
        yield
        self.code.do("ret i32 0")
        self.code.finish()
        self.code, self.scalar = caller, Lanes(caller, 1)
        caller.fail_if(caller.call("i32", name, *pointers))

    def number(self, node: Node, position: int) -> Cell:
        if (node, position) not in self._places:
            place = self._places[node, position] = self.memory.slot()
            self.memory.presets[place] = node.value.flat[position]
        return self._places[node, position]

    def read(self, pointer: str, offset: int) -> Cell:
        return offset if pointer == WORK else super().read(pointer, offset)

    def write(self, node: Node, pointer: str) -> None:
        cells = self.cells.get(node, ())
        if len(cells) <= _MOST_STORES:
            super().write(node, pointer)
        else:
            self.copy_array(self.copy_of(node), node.shape, pointer)

    def copy_of(self, node: Node) -> Ref:
        if node not in self.cells:
            return super().copy_of(node)
        # Thousands of stores would be as slow to compile as the code that the tape replaces.
        ref = self.new_buffer(node.shape)
        for k, cell in enumerate(self.cells[node]):
            self._record(stop_gradient, ref.offset + k, [cell])
        self.settle()
        return ref

    def settle(self) -> None:
        if self._pending:
            words, self._pending = np.array(self._pending, np.int32), []
            start = self.code.element(DATA, self.memory.rows(words, np.int32), "i32")
            if self._interpreted < len(self._ops):
                self._interpreted = len(self._ops)
                self._write_interpreter()
            self.code.call("void", self._name, ("ptr", start), ("i64", words.size), ("ptr", WORK))

    def _write_interpreter(self) -> None:
        signature = f"internal void @{self._name}(ptr noalias %tape, i64 %size, ptr %work) noinline"
        code = Function(self.code.module, self._name, signature)
        scalar = Lanes(code, 1)
        with code.loop(0, "%size", _WORDS) as loop:
            instruction = code.element("%tape", loop.index, "i32")

            def word(k: int) -> str:
                loaded = code.let(f"load i32, ptr {code.element(instruction, k, 'i32')}")
                return code.let(f"zext i32 {loaded} to i64")

            result, first = code.element(WORK, word(1)), scalar.load(code.element(WORK, word(2)))
            cases = " ".join(f"i64 {k}, label %op{k}" for k in self._ops.values())
            code.do(f"switch i64 {word(0)}, label %never [{cases}]")
            code.begin("never")
            code.do("unreachable")
            for op, k in self._ops.items():
                code.begin(f"op{k}")
                rest = [
                    scalar.load(code.element(WORK, word(2 + j))) for j in range(1, len(op.partials))
                ]
                scalar.store(lower(scalar, op, [first, *rest]), result)
                code.do("br label %next")
            code.begin("next")
        code.do("ret void")
        code.finish()
