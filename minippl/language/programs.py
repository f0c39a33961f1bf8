"""Choosing a back end, and running one of its programs on many points."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from minippl.errors import unknown, warn
from minippl.graph.external import CallContext
from minippl.graph.node import Node
from minippl.limits import check_memory

BACKENDS = ("native", "autograd")


def check_backend(backend: Any) -> None:
    if backend not in BACKENDS:
        raise unknown("backend", backend, BACKENDS)


def make_program(
    backend: str,
    inputs: Sequence[Node],
    outputs: Sequence[Node],
    differentiate: Node | None = None,
    name: str = "program",
) -> Any:
    """A function of the elements of `inputs`, which gives those of `outputs` and a gradient."""
    if backend == "native":
        from minippl.backends.native.program import NativeProgram

        return NativeProgram(inputs, outputs, differentiate, name)
    from minippl.backends.autograd import AutogradProgram

    return AutogradProgram(inputs, outputs, differentiate)


def run_batch(
    program: Any, rows: np.ndarray, outputs: Mapping[Any, Node], rng: Any = None
) -> dict[Any, np.ndarray]:
    """The value of each of the program's `outputs` at each row, for points that were sampled."""
    if outputs:
        largest = max(outputs, key=lambda key: outputs[key].size)
        what = (
            f"{len(rows):,} draws of {largest!r}, of shape {outputs[largest].shape}, and the rest"
        )
        check_memory(8 * len(rows) * program.out_size, what, "Use fewer draws, or record less.")
    context = CallContext(rng, revisiting=True)
    function = program.bind(context)
    flat, arrays, start = function.batch(rows), {}, 0
    for phrase, count in context.events.items():
        warn(f"{count} {phrase}.")
    for key, node in outputs.items():
        arrays[key] = flat[:, start : start + node.size].reshape(len(rows), *node.shape)
        start += node.size
    return arrays
