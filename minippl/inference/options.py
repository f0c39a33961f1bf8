"""Checks of the values that users give to engine options."""

from __future__ import annotations

from numbers import Integral, Real
from typing import Any

import numpy as np

from minippl.errors import ModelError


def check_between(name: str, value: Any, low: float, high: float) -> None:
    """Require a number strictly between the bounds."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        limits = f"above {low}" if high == np.inf else f"between {low} and {high}"
        raise ModelError(f"{name} must be a number {limits}, not {value!r}.")


def check_count(name: str, value: Any, most: float = np.inf) -> None:
    """Require a whole number from 1 to `most`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not 1 <= int(value) <= most:
        limits = "of at least 1" if most == np.inf else f"from 1 to {most}"
        raise ModelError(f"{name} must be a whole number {limits}, not {value!r}.")


def covariance_root(name: str, value: Any, dim: int) -> np.ndarray:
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
