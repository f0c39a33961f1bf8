"""Compiled kernels as Python objects."""

from __future__ import annotations

import ctypes
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from minippl.jit.kinds import Kind, Signature, array_of, word_codes
from minippl.target import BoundFunction

_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_char_p, ctypes.c_void_p)


class _Leaf(NamedTuple):
    """An argument, or a field of one however deep, that is not itself a named tuple."""

    #: The argument's place, and the way from it to the field.
    position: int
    path: tuple[str, ...]
    label: str
    #: "int", "float", "bool", "density" or "array".
    form: str
    dtype: np.dtype | None = None
    ndim: int = 0


def _leaves(kind: Kind, position: int, names: tuple[str, ...]) -> Iterator[_Leaf]:
    place = position, names[1:], ".".join(names)
    if isinstance(kind, dict):
        for name, field in kind.items():
            yield from _leaves(field, position, (*names, name))
    elif array := array_of(kind):
        yield _Leaf(*place, "array", np.dtype(array[0]), array[1])
    else:
        yield _Leaf(*place, kind)


class _Packed(NamedTuple):
    """Arguments as a kernel reads them."""

    words: bytes
    #: All that the words point into.
    values: list[object]
    densities: list[BoundFunction]


class _Packer:
    """Checks the arguments of a kernel, and lays them out."""

    def __init__(self, name: str, arguments: dict[str, Kind]):
        self._name, self._count = name, len(arguments)
        self._pack = struct.Struct(word_codes(arguments)).pack
        self._leaves = [
            leaf
            for position, (argument, kind) in enumerate(arguments.items())
            for leaf in _leaves(kind, position, (argument,))
        ]

    def __call__(self, arguments: Sequence[Any]) -> _Packed:
        if len(arguments) != self._count:
            raise TypeError(f"{self._name} takes {self._count} arguments, not {len(arguments)}.")
        words: list[float] = []
        values, densities = [], []
        for position, path, label, form, dtype, ndim in self._leaves:
            value = arguments[position]
            for name in path:
                value = getattr(value, name)
            values.append(value)
            if form == "array":
                if value.dtype != dtype or value.ndim != ndim or not value.flags.c_contiguous:
                    raise TypeError(
                        f"{self._name} needs a contiguous array of {dtype}:{ndim} as {label}: "
                        f"{value!r}"
                    )
                # The two zeros say that nothing owns the array.
                words += 0, 0, value.size, value.itemsize, value.ctypes.data
                words += value.shape + value.strides
            elif form == "density":
                words += value.address, value.data or 0, value.workspace or 0
                densities.append(value)
            elif form == "float":
                words.append(value)
            else:
                words.append(int(bool(value) if form == "bool" else value))
        return _Packed(self._pack(*words), values, densities)


def _first_failed(densities: list[BoundFunction]) -> BoundFunction | None:
    return next((density for density in densities if density.failure is not None), None)


class Entry:
    """A compiled function. A call releases the GIL, and raises what a density raised."""

    def __init__(self, name: str, signature: Signature, address: int, code: object):
        self._name, self._code, self._call = name, code, _ENTRY(address)
        self._packer = _Packer(name, signature.arguments)
        results = {"float": ctypes.c_double, "bool": ctypes.c_bool}
        self._result: Callable[[], Any] = results.get(signature.result, ctypes.c_int64)

    def __call__(self, *arguments: Any) -> Any:
        packed, result = self._packer(arguments), self._result()
        if self._call(packed.words, ctypes.byref(result)):
            if failed := _first_failed(packed.densities):
                failed.raise_failure()
            raise RuntimeError(f"The kernel {self._name} failed without giving a reason.")
        return result.value


class UnboundDensity:
    """A kernel that is a C density once it has its other arguments."""

    def __init__(self, name: str, signature: Signature, address: int, code: object):
        self._address, self._code = address, code
        self._packer = _Packer(name, signature.arguments)

    def bind(self, in_size: int, out_size: int, *arguments: Any) -> BoundFunction:
        """The function of `x` and `out`. Arrays are not copied, so it sees changes in place."""
        packed = self._packer(arguments)
        return _BoundDensity(self._address, in_size, out_size, packed, self._code)


class _BoundDensity(BoundFunction):
    """Its failure is that of a density which it evaluates, and its events are the first one's."""

    def __init__(self, address: int, in_size: int, out_size: int, packed: _Packed, code: object):
        self._words = np.frombuffer(packed.words, np.int64).copy()
        self._inner: list[BoundFunction] = []
        super().__init__(address, self._words.ctypes.data, 0, in_size, out_size)
        self._inner, self._kept_alive = packed.densities, (packed.values, code)
        if self._inner:
            self.events = self._inner[0].events

    @property
    def failure(self) -> BaseException | None:
        failed = _first_failed(self._inner)
        return failed.failure if failed else None

    @failure.setter
    def failure(self, failure: BaseException | None) -> None:
        for density in self._inner:
            density.failure = failure

    def raise_failure(self) -> None:
        if failed := _first_failed(self._inner):
            failed.raise_failure()
        super().raise_failure()
