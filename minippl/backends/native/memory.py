"""Where values live: a read-only data buffer, and a workspace for each thread."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from minippl.jit.alignment import aligned_zeros
from minippl.jit.ir import Function

#: The most lanes in a vector. Every buffer has this many doubles of slack, so that the last
#: vector of a loop may run over the end.
WIDEST = 8
DATA, WORK = "%data", "%work"
#: A workspace begins with two addresses: of the Python callback, and of `threads.BOARD`.
CALLBACK_PLACE, BOARD_PLACE = 0, 1
#: Among the counters of events, the key of the arithmetic that solvers did.
OPERATIONS = "operations"


class Ref(NamedTuple):
    """An array in memory. `offset` and `steps` count elements."""

    pointer: str
    offset: int
    steps: tuple[int, ...]

    def address(self, code: Function, extra: int = 0) -> str:
        return code.element(self.pointer, self.offset + extra)


def padded(count: int) -> int:
    return -(-count // WIDEST) * WIDEST


class Memory:
    """Hands out places in the two buffers. Numbers never enter the code, so it can be reused."""

    def __init__(self) -> None:
        self.work_size = WIDEST
        #: What some places in a new workspace must hold.
        self.presets: dict[int, float] = {}
        #: For each kind of event, the place in the workspace that counts it.
        self.counters: dict[str, int] = {}
        self._data_size = 0
        self._pieces: list[tuple[int, np.ndarray, type]] = []
        self._known: dict[Hashable, tuple[int, np.ndarray | None]] = {}

    def slot(self) -> int:
        """Room for one double in the workspace."""
        self.work_size += 1
        return self.work_size - 1

    def counter(self, phrase: str) -> int:
        if phrase not in self.counters:
            self.counters[phrase] = self.slot()
        return self.counters[phrase]

    def buffer(self, count: int) -> int:
        """Room for an array in the workspace."""
        start = padded(self.work_size)
        self.work_size = start + padded(count) + WIDEST
        return start

    def rows(self, array: np.ndarray, kind: type = np.float64, slack: int = 0) -> int:
        """Put `array` in the data, each row filled up with zeros. Returns the offset in `kind`s.

        At least `slack` more zeros follow.
        """
        key = array.__array_interface__["data"][0], array.shape, array.strides, kind
        if key not in self._known:
            start, row = padded(self._data_size), padded(array.shape[-1])
            self._data_size = start + array.size // array.shape[-1] * row * kind().itemsize // 8
            self._data_size += slack
            self._pieces.append((start, array, kind))
            self._known[key] = start * 8 // kind().itemsize, array
        return self._known[key][0]

    def scalar(self, value: np.ndarray, key: Hashable) -> int:
        """Put one number in the data, once for each `key`."""
        if key not in self._known:
            self._pieces.append((self._data_size, value, float))
            self._known[key] = self._data_size, None
            self._data_size += 1
        return self._known[key][0]

    def data(self) -> np.ndarray:
        data = aligned_zeros([self._data_size + WIDEST])
        for start, array, kind in self._pieces:
            if kind is float:
                data[start] = array
                continue
            shape = (*array.shape[:-1], padded(array.shape[-1]))
            rows: np.ndarray = data[start:].view(kind)[: int(np.prod(shape))].reshape(shape)
            rows[..., : array.shape[-1]] = array
        return data
