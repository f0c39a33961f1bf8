"""Small array helpers that treat plain and traced values alike."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from minippl.graph import Traced, is_traced, solve_triangular
from minippl.graph.elementwise import is_boolean
from minippl.graph.node import Shape as Shape

#: A shape as a user may give it.
Lengths: TypeAlias = int | tuple[int, ...] | list[int]
#: A float64 array or a traced value.
Value = Any
#: What a user may give for one: numbers in any container, or a traced value.
Operand: TypeAlias = ArrayLike | Traced


def always(condition: Value) -> bool:
    """Whether `condition` is known to hold everywhere, whatever the latent variables are."""
    return not is_traced(condition) and bool(np.all(condition))


def never(condition: Value) -> bool:
    """Whether `condition` is known to hold nowhere."""
    return not is_traced(condition) and not np.any(condition)


def is_fixed_at(value: Value, number: float) -> bool:
    """Whether every element of `value` is known to equal `number`."""
    return not is_traced(value) and bool(np.all(value == number))


def finiteness(value: Value) -> Value:
    """Where `value` is finite. That is known in advance unless an infinity went into making it."""
    if not is_traced(value):
        return np.isfinite(value)
    pending, seen = [value.node], set()
    while pending:
        node = pending.pop()
        if node.value is not None and np.isinf(node.value).any():
            return np.isfinite(value)
        if node not in seen and not is_boolean(node):
            seen.add(node)
            pending.extend(node.args)
    return np.True_


def all_over(condition: Value, axes: int) -> Value:
    """Whether `condition` holds throughout its last `axes` axes."""
    return np.all(condition, axis=tuple(range(-axes, 0))) if axes else condition


def sum_over(x: Value, axes: int) -> Value:
    """The sum over the last `axes` axes."""
    return np.sum(x, axis=tuple(range(-axes, 0))) if axes else x


def with_axes(x: Value, count: int = 1) -> Value:
    """`x` with trailing axes of length 1."""
    return np.reshape(x, np.shape(x) + (1,) * count)


def pad_last(x: Value, before: Value = None, after: Value = None) -> Value:
    """`x` with one more element at either end of its last axis."""
    edge = (*np.shape(x)[:-1], 1)
    first, last = ([] if end is None else [np.broadcast_to(end, edge)] for end in (before, after))
    return np.concatenate([*first, x, *last], axis=-1)


def stack_last(values: list[Value]) -> Value:
    """Broadcast the values together and stack them along a new last axis."""
    shape = np.broadcast_shapes(*[np.shape(value) for value in values])
    return np.stack([np.broadcast_to(value, shape) for value in values], axis=-1)


def sums_from_end(x: Value) -> Value:
    """For each element, the sum of it and of those after it on the last axis."""
    return np.cumsum(x[..., ::-1], axis=-1)[..., ::-1]


def transposed(matrix: Value) -> Value:
    return np.swapaxes(matrix, -1, -2)


def outer(a: Value, b: Value) -> Value:
    """The outer product of each pair of vectors."""
    return with_axes(a) * b[..., None, :]


def diagonal(matrix: Value) -> Value:
    steps = np.arange(np.shape(matrix)[-1])
    return matrix[..., steps, steps]


def log_diagonal(factor: Value) -> Value:
    """The log determinant of a triangular matrix with a positive diagonal."""
    return np.sum(np.log(diagonal(factor)), axis=-1)


def gram(factor: Value) -> Value:
    """``factor @ factor.T``."""
    return factor @ transposed(factor)


def fill_lower(x: Value, n: int, offset: int = 0) -> Value:
    """An n × n matrix with the last axis of `x` row by row in its lower triangle."""
    rows, columns = np.tril_indices(n, offset)
    source = np.full((n, n), rows.size)
    source[rows, columns] = np.arange(rows.size)
    return pad_last(x, after=0.0)[..., source]


def solve_lower(factor: Value, b: Value) -> Value:
    """``factor⁻¹ b`` for lower triangular matrices."""
    if is_traced([factor, b]) or np.ndim(factor) == np.ndim(b) == 2:
        return solve_triangular(factor, b, lower=True)
    # NumPy loops over a stack in C, but refuses all of it for one singular matrix.
    regular = with_axes(np.all(diagonal(factor) != 0, axis=-1), 2)
    return np.linalg.solve(np.where(regular, np.tril(factor), np.nan), b)


def cholesky(matrix: Value) -> Value:
    """The lower factor, or NaN for a matrix that is not positive definite."""
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        if matrix.ndim == 2:
            return np.full(matrix.shape, np.nan)
        return np.stack([cholesky(part) for part in matrix])


def spread(value: Value, *others: Value) -> Value:
    """`value`, broadcast as if it had been combined with `others`."""
    return np.broadcast_to(value, np.broadcast_shapes(*[np.shape(x) for x in (value, *others)]))
