"""Choosing a back end, and running one of its programs on many points."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Protocol, TypeVar

import numpy as np

from minippl.errors import unknown, warn
from minippl.graph.calls import CallContext
from minippl.graph.node import Node, topological
from minippl.limits import check_memory
from minippl.target import BoundFunction

BACKENDS = ("native", "autograd")

Key = TypeVar("Key")


class Program(Protocol):
    """A graph that a back end has made ready to run."""

    in_size: int
    out_size: int

    @property
    def cost(self) -> int: ...

    def bind(self, context: CallContext | None = None) -> BoundFunction: ...


def check_backend(backend: str) -> None:
    if backend not in BACKENDS:
        raise unknown("backend", backend, BACKENDS)


def make_program(
    backend: str,
    inputs: Sequence[Node],
    outputs: Sequence[Node],
    differentiate: Node | None = None,
    name: str = "program",
) -> Program:
    """A function of the elements of `inputs`, which gives those of `outputs` and a gradient."""
    if backend == "native":
        from minippl.backends.native.program import NativeProgram

        return NativeProgram(inputs, outputs, differentiate, name)
    from minippl.backends.autograd import AutogradProgram

    return AutogradProgram(inputs, outputs, differentiate)


def compile_all(programs: Sequence[Program]) -> None:
    """Compile native programs now and together, which is quicker than each at its first use."""
    from minippl.backends.native.program import NativeProgram, compile_together

    compile_together([program for program in programs if isinstance(program, NativeProgram)])


def evaluate_rows(
    backend: str,
    outputs: Mapping[Key, Node],
    values: Mapping[Node, np.ndarray],
    count: int,
    rng: np.random.Generator | None = None,
) -> dict[Key, np.ndarray]:
    """`outputs` at `count` points, given the values of their inputs at them, along axis 0."""
    if not outputs:
        return {}
    nodes = list(outputs.values())
    inputs = [node for node in topological(nodes) if node in values and node.value is None]
    columns = [values[node].reshape(count, node.size) for node in inputs]
    rows = np.hstack([np.empty((count, 0)), *columns])
    return run_batch(make_program(backend, inputs, nodes), rows, outputs, rng)


def run_batch(
    program: Program,
    rows: np.ndarray,
    outputs: Mapping[Key, Node],
    rng: np.random.Generator | None = None,
) -> dict[Key, np.ndarray]:
    """The value of each of the program's `outputs` at each row, for points that were sampled."""
    if outputs:
        largest = max(outputs, key=lambda key: outputs[key].size)
        shape = outputs[largest].shape
        what = f"{len(rows):,} draws of {largest!r}, of shape {shape}, and the rest"
        check_memory(8 * len(rows) * program.out_size, what, "Use fewer draws, or record less.")
    context = CallContext(rng, revisiting=True)
    function = program.bind(context)
    flat, arrays, start = function.batch(rows), {}, 0
    for phrase, count in function.events.items():
        warn(f"{count} {phrase}.")
    for key, node in outputs.items():
        arrays[key] = flat[:, start : start + node.size].reshape(len(rows), *node.shape)
        start += node.size
    return arrays
