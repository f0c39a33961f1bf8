"""Whether two traces compute something in the same way, which is decided without running either.

The answer errs toward "no": that costs calls, where a wrong "yes" would give a wrong result.
"""

from __future__ import annotations

import types
from collections.abc import Sequence
from dataclasses import is_dataclass

import numpy as np

from minippl.graph.node import Node
from minippl.language.box_memory import BlackBoxCall

#: Functions may hold one another in a circle, so the search has to end somewhere.
_DEEPEST = 10


def are_same(ours: Sequence[Node], theirs: Sequence[Node]) -> bool:
    """Whether the expressions are equal, given equal values for inputs of the same name."""
    if len(ours) != len(theirs):
        return False
    waiting, seen = list(zip(ours, theirs)), set()
    while waiting:
        a, b = pair = waiting.pop()
        if a is b or pair in seen:
            continue
        seen.add(pair)
        if (a.op, a.shape, len(a.args)) != (b.op, b.shape, len(b.args)):
            return False
        if not _equal([a.value, a.attrs], [b.value, b.attrs], _DEEPEST):
            return False
        waiting += zip(a.args, b.args)
    return True


def _equal(a: object, b: object, depth: int) -> bool:
    if a is b:
        return True
    if type(a) is not type(b) or not depth:
        return False
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray) and a.dtype != object:
        return np.array_equal(a, b, equal_nan=a.dtype.kind == b.dtype.kind == "f")
    if isinstance(a, int | float | str | bytes | slice | np.generic):
        return bool(a == b)
    ours, theirs = _parts(a), _parts(b)
    if ours is None or theirs is None or len(ours) != len(theirs):
        return False
    return all(_equal(x, y, depth - 1) for x, y in zip(ours, theirs))


def _parts(x: object) -> list[object] | None:
    """All that decides what an object does, or None if that is not known."""
    if isinstance(x, list | tuple):
        return list(x)
    if isinstance(x, dict):
        return [*x, *x.values()]
    if isinstance(x, BlackBoxCall):
        return [x.box.fn, x.box.version, x.box.reject, x.box.layout.shapes, x.arguments]
    if isinstance(x, types.FunctionType):
        held = [cell.cell_contents for cell in x.__closure__ or ()]
        return [x.__code__, id(x.__globals__), x.__defaults__, x.__kwdefaults__, *held]
    if isinstance(x, types.MethodType):
        return [x.__func__, x.__self__]
    return list(vars(x).values()) if is_dataclass(x) and hasattr(x, "__dict__") else None
