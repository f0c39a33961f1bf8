"""Checks of the values that users give to engine options and run settings."""

from __future__ import annotations

import math
import operator
from numbers import Real

import numpy as np

from minippl.errors import ModelError

#: No machine finishes more than this many chains, runs or searches, or starts this many workers.
MOST_RUNS, MOST_WORKERS = 100_000, 10_000
#: More iterations than this would take days at a microsecond each.
MOST_ITERATIONS = 10**11
#: The steps within one iteration, during which a run can be neither saved nor stopped.
MOST_STEPS = 10**8


def check_between(name: str, value: object, low: float, high: float) -> None:
    """Require a number strictly between the bounds."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        limits = f"above {low}" if high == np.inf else f"between {low} and {high}"
        raise ModelError(f"{name} must be a number {limits}, not {value!r}.")


def whole_number(name: str, value: object, least: int = 1, most: float = np.inf) -> int:
    """`value` as an int from `least` to `most`. A float such as ``1e4`` will do."""
    number = as_whole(value)
    if number is None or not least <= number <= most:
        limits = f"of at least {least}" if most == np.inf else f"from {least} to {most}"
        raise ModelError(f"{name} must be a whole number {limits}, not {value!r}.")
    return number


def optional_number(name: str, value: object, least: int = 1) -> int | None:
    """The same for an argument that may be left to its default."""
    return None if value is None else whole_number(name, value, least)


def check_count(name: str, value: object, most: float = np.inf) -> int:
    """The same for a count, which starts at 1."""
    return whole_number(name, value, 1, most)


def check_feasible(name: str, value: int | None, most: int) -> None:
    """Refuse a count that no machine could work through."""
    if value is not None and value > most:
        raise ModelError(f"{name}={value:,} is more than could ever be run. The most is {most:,}.")


def as_whole(value: object) -> int | None:
    """The int that `value` equals, if it is a whole number of any type but bool."""
    if isinstance(value, bool) or not isinstance(value, Real) or value % 1 != 0:
        return None
    return operator.index(math.floor(value))


def covariance_root(name: str, value: object, dim: int) -> np.ndarray:
    """The Cholesky factor of a matrix, or the roots of a diagonal given as a number or vector."""
    try:
        matrix = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"{name} must be a number, a vector or a matrix, not {value!r}.") from None
    if matrix.shape not in ((), (dim,), (dim, dim)):
        raise ModelError(
            f"{name} has the shape {matrix.shape}, but the model has {dim} unconstrained "
            f"coordinates. Give a number, or the shape {(dim,)} or {(dim, dim)}."
        )
    diagonal = matrix.diagonal() if matrix.ndim == 2 else np.broadcast_to(matrix, dim)
    if np.isfinite(matrix).all() and (diagonal > 0).all():
        if matrix.ndim < 2:
            return np.sqrt(diagonal)
        correlation = matrix / np.sqrt(np.outer(diagonal, diagonal))
        if np.allclose(correlation, correlation.T) and np.linalg.eigvalsh(correlation)[0] > 1e-15:
            return np.linalg.cholesky(matrix)
    raise ModelError(f"{name} must be finite, symmetric and positive definite, not {value!r}.")
