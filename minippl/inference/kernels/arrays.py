"""Loops over unpadded memory, which the compiler vectorises. `algebra` has those for padded."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from minippl.jit.dialect import Floats, Intrinsic, Pointer, address_of, inlined, kernel


@intrinsic
def at(_typing: object, array: types.Type, index: types.Type) -> Intrinsic:
    """A pointer to an element. Indexing it, unlike an array, tests for no negative index."""

    def generate(
        context: Any, builder: ir.IRBuilder, _signature: object, arguments: list[ir.Value]
    ) -> ir.Value:
        return builder.gep(address_of(context, builder, array, arguments[0]), [arguments[1]])

    return types.CPointer(array.dtype)(array, types.int64), generate


@kernel
def inner(a: Pointer, b: Pointer, count: int) -> float:
    """The inner product of the first `count` elements."""
    result = 0.0
    for i in range(count):
        result += a[i] * b[i]
    return result


@kernel
def add_scaled(out: Pointer, weight: float, a: Pointer, count: int) -> None:
    """``out += weight * a``, for the first `count` elements."""
    for i in range(count):
        out[i] += weight * a[i]


@inlined
def dot(a: Floats, b: Floats) -> float:
    """`inner`, of whole arrays."""
    return inner(at(a, 0), at(b, 0), len(a))


@inlined
def add_multiple(out: Floats, factor: float, source: Floats) -> None:
    """`add_scaled`, of whole arrays."""
    add_scaled(at(out, 0), factor, at(source, 0), len(out))


@inlined
def copy(out: Floats, source: Floats) -> None:
    """``out[:] = source``, which numba would do through a temporary array."""
    for i in range(out.size):
        out[i] = source[i]


@kernel
def subtract_products(out: Pointer, a: Pointer, b: Pointer, count: int) -> None:
    for i in range(count):
        out[i] -= a[i] * b[i]


@kernel
def scale_by(out: Pointer, a: Pointer, count: int) -> None:
    for i in range(count):
        out[i] *= a[i]


@kernel
def scatter_products(out: Pointer, places: Pointer, a: Pointer, b: Pointer, count: int) -> None:
    """``out[places] -= a * b``. A first place of ``-1 - p`` says that all of them are p."""
    if places[0] < 0:
        out[-1 - places[0]] -= inner(a, b, count)
    else:
        for i in range(count):
            out[places[i]] -= a[i] * b[i]


@kernel
def gather_products(out: Pointer, source: Pointer, places: Pointer, a: Pointer, count: int) -> None:
    """``out -= source[places] * a``, with places as for `scatter_products`."""
    if places[0] < 0:
        add_scaled(out, -source[-1 - places[0]], a, count)
    else:
        for i in range(count):
            out[i] -= source[places[i]] * a[i]
