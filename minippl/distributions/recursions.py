"""Loops over the times of a series, written once for plain and for traced values."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from minippl.distributions.arrays import Value
from minippl.errors import ModelError
from minippl.graph import is_traced, scan

#: The arrays that a step of a recursion carries, reads or records.
Arrays = tuple[Value, ...]
Step = Callable[[Arrays, Arrays], tuple[Arrays, Arrays]]
#: Given a function of traced arrays, and arrays of numbers, the function's results at those.
Compiler = Callable[[Callable[[Arrays], Arrays], Arrays], Arrays]

_compiler: ContextVar[Compiler | None] = ContextVar("compiler", default=None)
#: NumPy takes fewer steps than these in less time than it takes to compile them.
_FEWEST_STEPS_COMPILED = 256


def check_moves(label: str, count: int, steps: int) -> None:
    """Refuse a parameter of the moves between times, unless there is one, or one for each."""
    if count not in (1, steps - 1, steps):
        raise ModelError(
            f"{label} varies over {count} times, but the series has {steps}. Give it one entry for "
            f"each of the {steps - 1} moves."
        )


def moves_of(parameter: Value, steps: int, own_axes: int) -> Value:
    """A parameter of the move out of each time, along axis 0. The last is a filler."""
    rows = np.moveaxis(parameter, -1 - own_axes, 0)
    return np.concatenate([rows[1 - steps :], rows[-1:]]) if len(rows) > 1 else rows


@contextmanager
def compiling_sweeps(compiler: Compiler) -> Iterator[None]:
    """Within it, a long `sweep` over plain numbers is handed to `compiler`."""
    token = _compiler.set(compiler)
    try:
        yield
    finally:
        _compiler.reset(token)


def sweep(step: Step, start: Arrays, rows: Arrays, reverse: bool = False) -> tuple[Arrays, Arrays]:
    """The last carry and the records of ``step(carry, row) -> (carry, records)``, as in `mp.scan`.

    An array of one row serves every step. `step` must use no traced value but its arguments.
    """
    length, has_latents = max(len(x) for x in rows), is_traced([*start, *rows])
    if not has_latents and length >= _FEWEST_STEPS_COMPILED and (compiler := _compiler.get()):

        def on_traced(arrays: Arrays) -> Arrays:
            last, records = sweep(step, arrays[: len(start)], arrays[len(start) :], reverse)
            return *last, *records

        found = compiler(on_traced, (*start, *rows))
        return found[: len(start)], found[len(start) :]

    varying = tuple(x for x in rows if len(x) == length)
    shared = [None if len(x) == length else x[0] for x in rows]

    def with_shared(carry: Arrays, row: Arrays) -> tuple[Arrays, Arrays]:
        own = iter(row)
        return step(carry, tuple(next(own) if x is None else x for x in shared))

    if length > 1 and has_latents:
        return scan(with_shared, start, varying, reverse=reverse)
    # NumPy takes a whole stack of draws in each step, which is far quicker than the interpreter.
    carry, records, order = start, [], slice(None, None, -1 if reverse else 1)
    for t in range(length)[order]:
        carry, recorded = with_shared(carry, tuple(x[t] for x in varying))
        records.append(recorded)
    return carry, tuple(np.stack(column[order]) for column in zip(*records))
