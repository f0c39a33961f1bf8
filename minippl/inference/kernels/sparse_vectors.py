"""Loops over unpadded stretches of memory, for the sparse kernels. The compiler vectorises them."""

from __future__ import annotations

from typing import Any

from numba import types
from numba.extending import intrinsic

from minippl.jit.dialect import Pointer, address_of, kernel


@intrinsic
def at(_typing: Any, array: types.Type, index: types.Type) -> Any:
    """A pointer to an element. Indexing it, unlike an array, tests for no negative index."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.gep(address_of(context, builder, array, arguments[0]), [arguments[1]])

    return types.CPointer(array.dtype)(array, types.int64), generate


@kernel
def inner(a: Pointer, b: Pointer, count: int) -> float:
    result = 0.0
    for i in range(count):
        result += a[i] * b[i]
    return result


@kernel
def add_scaled(out: Pointer, weight: float, a: Pointer, count: int) -> None:
    for i in range(count):
        out[i] += weight * a[i]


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
