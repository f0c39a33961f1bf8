"""Arithmetic on plain arrays of any length. `algebra` has the same for padded vectors."""

from __future__ import annotations

from minippl.jit.dialect import Floats, inlined


@inlined
def copy(out: Floats, source: Floats) -> None:
    """``out[:] = source``."""
    for i in range(out.size):
        out[i] = source[i]


@inlined
def dot(a: Floats, b: Floats) -> float:
    """The inner product."""
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@inlined
def add_multiple(out: Floats, factor: float, source: Floats) -> None:
    """``out += factor * source``."""
    for i in range(out.size):
        out[i] += factor * source[i]
