"""A graph as a C function, ``status f(data, workspace, x, out)``."""

from __future__ import annotations

import ctypes
from collections.abc import Sequence

import numpy as np

from minippl.backends.native.block import Block, Given, Unit
from minippl.backends.native.ir import Function, Module
from minippl.backends.native.jit import compile_module
from minippl.backends.native.memory import WIDEST, WORK, Ref, aligned_zeros
from minippl.graph.external import CallContext, call_through_gate
from minippl.graph.gradient import gradient
from minippl.graph.indexing import contiguous_steps
from minippl.graph.node import Node
from minippl.graph.rewrites import lowered, simplified
from minippl.target import BoundFunction, doubles_at

_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_int32, ctypes.c_void_p)
_BATCH = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_void_p] * 4, ctypes.c_int64)
_POINTERS = "ptr noalias %data, ptr %work, ptr %x, ptr %out"


class NativeProgram:
    """`x` holds the elements of `inputs` in turn, and `out` those of `outputs`.

    The gradient of the scalar `differentiate`, if there is one, comes last.
    """

    def __init__(
        self, inputs: Sequence[Node], outputs: Sequence[Node], differentiate: Node | None = None
    ):
        if differentiate is None:
            outputs = simplified(outputs)
        else:
            *outputs, differentiate = simplified([*outputs, differentiate])
            outputs += gradient(differentiate, inputs)
        outputs = lowered(outputs)
        self.in_size, self.out_size = (sum(x.size for x in own) for own in (inputs, outputs))

        module = Module()
        code = Function(module, "single", f"i32 @single({_POINTERS}) nounwind")
        unit = Unit(code)
        values = Block(unit, outputs, self._read(unit, inputs), False).values
        start = 0
        for output in outputs:
            values.write(output, code.element("%out", start))
            start += output.size
        code.do("ret i32 0")
        code.finish()
        self._write_batch(module)

        self.code, self.data, self.calls = compile_module(module), unit.layout.data(), unit.calls
        self._work_size, self._presets = unit.layout.work_size, unit.layout.presets

    def _read(self, unit: Unit, inputs: Sequence[Node]) -> dict[Node, Given]:
        given: dict[Node, Given] = {}
        start = 0
        for node in [x for x in inputs if x.size]:
            given[node] = ref = Ref("%x", start, contiguous_steps(node.shape))
            start += node.size
            if node.size > 1 and start + WIDEST > self.in_size:
                # The caller's array has no slack for a vector to run into.
                given[node] = copy = Ref(WORK, unit.layout.buffer(node.size), ref.steps)
                unit.code.copy(copy.address(unit.code), ref.address(unit.code), node.size)
        return given

    def _write_batch(self, module: Module) -> None:
        code = Function(module, "batch", f"i32 @batch({_POINTERS}, i64 %count) nounwind")
        with code.loop(0, "%count") as loop:
            x = code.element("%x", code.offset((loop.index, self.in_size)))
            out = code.element("%out", code.offset((loop.index, self.out_size)))
            status = code.call("i32", "single", *[("ptr", p) for p in ("%data", WORK, x, out)])
            more = code.let(f"icmp slt i64 {code.offset((loop.index, 1), (1, 1))}, %count")
            loop.again = code.let(f"and i1 {more}, {code.let(f'icmp eq i32 {status}, 0')}")
        code.do(f"ret i32 {status}")
        code.finish()

    def new_workspace(self) -> np.ndarray:
        workspace = aligned_zeros(self._work_size)
        workspace[list(self._presets)] = list(self._presets.values())
        return workspace

    def bind(self, context: CallContext | None = None) -> BoundFunction:
        """The function with a workspace of its own."""
        return NativeFunction(self, context or CallContext())


class NativeFunction(BoundFunction):
    def __init__(self, program: NativeProgram, context: CallContext):
        self._program, self._memory = program, program.new_workspace()
        super().__init__(
            program.code.address("single"),
            program.data.ctypes.data,
            self._memory.ctypes.data,
            program.in_size,
            program.out_size,
        )
        self._context, self.events = context, context.events
        if program.calls:
            self._callback = _CALLBACK(self._call_python)
            self._memory.view(np.uintp)[0] = ctypes.cast(self._callback, ctypes.c_void_p).value or 0

    def _call_python(self, index: int, x: int) -> int:
        try:
            self._context.point = doubles_at(x, self.in_size).copy()
            node, arguments, results = self._program.calls[index]
            args = [
                self._memory[start : start + arg.size].reshape(arg.shape)
                for start, arg in zip(arguments, node.args)
            ]
            found = call_through_gate(node, list(results), args, self._context)
            for wanted, start in results.items():
                self._memory[start : start + wanted.size] = found[wanted.attrs].ravel()
        except BaseException as failure:  # ctypes would swallow it, Ctrl-C included
            self.failure = failure
            return 1
        return 0

    def batch(self, points: np.ndarray) -> np.ndarray:
        points = np.ascontiguousarray(points, dtype=np.float64).reshape(len(points), self.in_size)
        out = np.empty((len(points), self.out_size))
        run = _BATCH(self._program.code.address("batch"))
        addresses = self.data, self.workspace, points.ctypes.data, out.ctypes.data
        if len(points) and run(*addresses, len(points)):
            self.raise_failure()
        return out
