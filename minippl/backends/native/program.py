"""A graph as a C function, ``status f(data, workspace, x, out)``."""

from __future__ import annotations

import ctypes
import functools
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from minippl.backends.native.block import Block, Given, Unit, is_long
from minippl.backends.native.compiling import MachineCode, compile_module
from minippl.backends.native.memory import (
    BOARD_PLACE,
    CALLBACK_PLACE,
    OPERATIONS,
    WIDEST,
    WORK,
    Memory,
    Ref,
)
from minippl.graph.calls import CallContext
from minippl.graph.external import call_through_gate
from minippl.graph.gradient import gradient
from minippl.graph.indexing import contiguous_steps, flatten_all
from minippl.graph.node import Node, cost, topological
from minippl.graph.rewrites import lowered, simplified, with_quick_slopes
from minippl.jit.alignment import aligned_zeros
from minippl.jit.ir import Function, Module
from minippl.jit.threads import BOARD
from minippl.target import BoundFunction, doubles_at

_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_int32, ctypes.c_void_p)
_BATCH = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_void_p] * 5, *[ctypes.c_int64] * 3)
_POINTERS = "ptr noalias %data, ptr %work, ptr %x, ptr %out"
# LLVM's time grows with the square of the number of stores in a row.
_MOST_OUTPUTS_COMPILED = 200


class NativeProgram:
    """`x` holds the elements of `inputs` in turn, and `out` those of `outputs`.

    The gradient of the scalar `differentiate`, if there is one, comes last.
    """

    def __init__(
        self,
        inputs: Sequence[Node],
        outputs: Sequence[Node],
        differentiate: Node | None = None,
        name: str = "program",
    ):
        if differentiate is None:
            outputs = simplified(outputs)
        else:
            *outputs, differentiate = simplified([*outputs, differentiate])
            outputs += gradient(with_quick_slopes(differentiate), inputs)
        outputs = self._outputs = lowered(outputs)
        self.in_size, self.out_size = (sum(x.size for x in own) for own in (inputs, outputs))

        self.module, self._name = Module(), name
        code = Function(self.module, name, f"i32 @{name}({_POINTERS}) nounwind")
        unit, long = Unit(), len(outputs) > _MOST_OUTPUTS_COMPILED or is_long(topological(outputs))
        if long:  # one copy in and one out, in place of thousands
            outputs = [flatten_all(outputs)]
        given = self._read(code, unit.memory, inputs, copy_all=long)
        values = Block(unit, code, outputs, given, False, on_tape=long).values
        start = 0
        for output in outputs:
            values.write(output, code.element("%out", start))
            start += output.size
        code.do("ret i32 0")
        code.finish()
        self.data, self.calls, self.counters = unit.memory.data(), unit.calls, unit.memory.counters
        self._operations_place = self.counters.pop(OPERATIONS, None)
        self.code: MachineCode | None = None
        self._work_size, self._presets = unit.memory.work_size, unit.memory.presets

    @functools.cached_property
    def cost(self) -> int:
        """The arithmetic of one call, counting 1 for a sum or a product of two numbers.

        A quotient counts 4, `exp` and its kin 20, and a matrix operation its usual flops. A loop
        counts each of its steps, and an ODE a typical number of them. It depends on the graph
        alone, never on a clock.
        """
        return round(cost(self._outputs))

    def cost_at(self, points: np.ndarray) -> float:
        """`cost`, or the mean arithmetic of its ODEs at these points if that is more."""
        if self._operations_place is None:
            return self.cost
        function = NativeFunction(self, CallContext())
        function.batch(points)
        return max(self.cost, function._memory[self._operations_place] / len(points))

    def _read(
        self, code: Function, memory: Memory, inputs: Sequence[Node], copy_all: bool
    ) -> dict[Node, Given]:
        given: dict[Node, Given] = {}
        pointer, start = "%x", 0
        if copy_all:
            pointer, start = WORK, memory.buffer(self.in_size)
            code.copy(code.element(WORK, start), "%x", self.in_size)
        for node in [x for x in inputs if x.size]:
            given[node] = ref = Ref(pointer, start, contiguous_steps(node.shape))
            start += node.size
            if not copy_all and node.size > 1 and start + WIDEST > self.in_size:
                # The caller's array has no slack for a vector to run into.
                given[node] = copy = Ref(WORK, memory.buffer(node.size), ref.steps)
                code.copy(copy.address(code), ref.address(code), node.size)
        return given

    def address(self, name: str | None = None) -> int:
        """Of the function, or of another in its module."""
        if self.code is None:
            compile_together([self])
        assert self.code is not None
        return self.code.address(name or self._name)

    def new_workspace(self) -> np.ndarray:
        workspace = aligned_zeros([self._work_size + WIDEST])
        workspace[list(self._presets)] = list(self._presets.values())
        workspace.view(np.uintp)[BOARD_PLACE] = BOARD.ctypes.data
        return workspace

    def bind(self, context: CallContext | None = None) -> BoundFunction:
        """The function with a workspace of its own."""
        return NativeFunction(self, context or CallContext())


def compile_together(programs: Sequence[NativeProgram]) -> None:
    """Each module has a fixed cost, so programs with different names can share one."""
    module, waiting = Module(), [program for program in programs if program.code is None]
    for program in waiting:
        module.definitions.update(program.module.definitions)
        module.externals.update(program.module.externals)
    if waiting:
        _write_batch(module)
        code = compile_module(module)
        for program in waiting:
            program.code = code


def _write_batch(module: Module) -> None:
    """A function that calls another at each of many points, until one call fails."""
    signature = f"i32 @batch(ptr %function, {_POINTERS}, i64 %count, i64 %in, i64 %each) nounwind"
    code = Function(module, "batch", signature + " noinline optnone")
    with code.loop(0, "%count", 1, [("ptr", "%x"), ("ptr", "%out")]) as loop:
        x, out = loop.values
        status = code.let(f"call i32 %function(ptr %data, ptr %work, ptr {x}, ptr {out})")
        loop.values = [code.element(x, "%in"), code.element(out, "%each")]
        more = code.let(f"icmp slt i64 {code.offset((loop.index, 1), (1, 1))}, %count")
        loop.again = code.let(f"and i1 {more}, {code.let(f'icmp eq i32 {status}, 0')}")
    code.do(f"ret i32 {status}")
    code.finish()


class NativeFunction(BoundFunction):
    def __init__(self, program: NativeProgram, context: CallContext):
        self._program, self._memory = program, program.new_workspace()
        self._context = context
        super().__init__(
            program.address(),
            program.data.ctypes.data,
            self._memory.ctypes.data,
            program.in_size,
            program.out_size,
        )
        if program.calls:
            self._calls = [
                (
                    node,
                    self._views(zip(node.args, arguments)),
                    [*results],
                    self._views(results.items()),
                )
                for node, arguments, results in program.calls
            ]
            self._callback = _CALLBACK(self._call_python)
            address = ctypes.cast(self._callback, ctypes.c_void_p).value or 0
            self._memory.view(np.uintp)[CALLBACK_PLACE] = address

    @property
    def events(self) -> Counter[str]:
        self._collect_events()
        return self._context.events

    @events.setter
    def events(self, counts: Counter[str]) -> None:
        self._context.events.update(counts)

    def _collect_events(self) -> None:
        """Compiled code counts in its workspace, where it needs neither Python nor a lock."""
        for phrase, place in self._program.counters.items():
            if count := int(self._memory[place]):
                self._context.events[phrase] += count
                self._memory[place] -= count

    def _views(self, places: Iterable[tuple[Node, int]]) -> list[np.ndarray]:
        return [self._memory[start : start + x.size].reshape(x.shape) for x, start in places]

    def _call_python(self, index: int, x: int) -> int:
        try:
            self._context.point = doubles_at(x, self.in_size)
            node, args, items, results = self._calls[index]
            found = call_through_gate(node, items, args, self._context)
            for wanted, result in zip(items, results):
                result[...] = found[wanted.attrs]
        except BaseException as failure:  # ctypes would swallow it, Ctrl-C included
            self.failure = failure
            return 1
        return 0

    def batch(self, points: np.ndarray) -> np.ndarray:
        points = np.ascontiguousarray(points, dtype=np.float64).reshape(len(points), self.in_size)
        out = np.empty((len(points), self.out_size))
        run = _BATCH(self._program.address("batch"))
        addresses = self.data, self.workspace, points.ctypes.data, out.ctypes.data
        if len(points) and run(self.address, *addresses, *points.shape, self.out_size):
            self.raise_failure()
        self._collect_events()
        return out
