"""What the versions of NumPy's functions share."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from numpy.lib.array_utils import normalize_axis_tuple
from numpy.typing import DTypeLike

from minippl.graph.dispatch import FUNCTIONS
from minippl.graph.traced import as_traced

#: NumPy's `axis` argument.
Axis = int | Sequence[int] | None
Function = TypeVar("Function", bound=Callable[..., Any])


def implements(*originals: object) -> Callable[[Function], Function]:
    """Use the decorated function when one of `originals` meets a traced value."""

    def register(function: Function) -> Function:
        FUNCTIONS.update(dict.fromkeys(originals, function))
        return function

    return register


def cast(x: object, dtype: DTypeLike | None) -> Any:
    """`x` as a traced array of the type that a ``dtype=`` argument asks for, if it asks."""
    return as_traced(x) if dtype is None else as_traced(x).astype(dtype)


def axes_of(axis: Axis, ndim: int) -> tuple[int, ...]:
    """NumPy's `axis` argument as a sorted tuple of axes that are not negative."""
    return tuple(range(ndim) if axis is None else sorted(normalize_axis_tuple(axis, ndim)))


def size_of(shape: Sequence[int], axes: Sequence[int]) -> int:
    """The number of elements along some axes."""
    return math.prod(shape[axis] for axis in axes)
