"""Compiled kernels as Python objects."""

from __future__ import annotations

import ctypes
import struct
from collections.abc import Callable, Iterator, Sequence
from operator import attrgetter
from typing import Any

import numpy as np

from minippl.jit.kinds import Kind, Signature, array_of, word_codes
from minippl.target import BoundFunction

_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_char_p, ctypes.c_void_p)


def _leaves(kind: Kind, path: str = "") -> Iterator[tuple[str, str]]:
    """The attribute path and the kind of each field of a record, however deep."""
    if isinstance(kind, str):
        yield path, kind
    else:
        for name, field in kind.items():
            yield from _leaves(field, f"{path}.{name}" if path else name)


class _Packer:
    """Checks the arguments of a kernel, and lays them out as it reads them."""

    def __init__(self, name: str, arguments: dict[str, Kind]):
        self._name, self._count = name, len(arguments)
        self._pack = struct.Struct(word_codes(arguments)).pack
        self._readers: list[tuple[int, Callable[[Any], Any] | None]] = []
        self._leaves: list[tuple[str, str, tuple[np.dtype, int] | None]] = []
        for position, (argument, whole) in enumerate(arguments.items()):
            for path, kind in _leaves(whole):
                array = array_of(kind)
                label = f"{argument}.{path}" if path else argument
                self._readers.append((position, attrgetter(path) if path else None))
                self._leaves.append((label, kind, array and (np.dtype(array[0]), array[1])))

    def flatten(self, arguments: Sequence[Any]) -> list[Any]:
        """The arguments, with the fields of each record in its place."""
        if len(arguments) != self._count:
            raise TypeError(f"{self._name} takes {self._count} arguments, not {len(arguments)}.")
        return [read(arguments[i]) if read else arguments[i] for i, read in self._readers]

    def pack(self, values: list[Any]) -> bytes:
        """The words for what `flatten` gave."""
        words: list[Any] = []
        for (label, kind, array), value in zip(self._leaves, values):
            if array:
                if (value.dtype, value.ndim) != array or not value.flags.c_contiguous:
                    raise TypeError(
                        f"{self._name} needs a contiguous array of {kind} as {label}: {value!r}"
                    )
                # The two zeros say that nothing owns the array.
                words += 0, 0, value.size, value.itemsize, value.ctypes.data
                words += value.shape + value.strides
            elif kind == "density":
                words += value.address, value.data or 0, value.workspace or 0
            elif kind == "float":
                words.append(value)
            else:
                words.append(int(bool(value) if kind == "bool" else value))
        return self._pack(*words)

    def densities(self, values: list[Any]) -> list[BoundFunction]:
        """The densities among what `flatten` gave."""
        return [value for (_, kind, _), value in zip(self._leaves, values) if kind == "density"]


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
        values, result = self._packer.flatten(arguments), self._result()
        if self._call(self._packer.pack(values), ctypes.byref(result)):
            if failed := _first_failed(self._packer.densities(values)):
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
        values = self._packer.flatten(arguments)
        words = np.frombuffer(self._packer.pack(values), np.int64).copy()
        inner = self._packer.densities(values)
        return _BoundDensity(self._address, words, in_size, out_size, inner, (self._code, values))


class _BoundDensity(BoundFunction):
    """Its failure is that of a density which it evaluates, and its events are the first one's."""

    def __init__(
        self,
        address: int,
        words: np.ndarray,
        in_size: int,
        out_size: int,
        inner: list[BoundFunction],
        kept_alive: object,
    ):
        self._inner: list[BoundFunction] = []
        super().__init__(address, words.ctypes.data, 0, in_size, out_size)
        self._words, self._inner, self._kept_alive = words, inner, kept_alive
        if inner:
            self.events = inner[0].events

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
