"""Checks of the data that ready-made models are given, and the scales of their default priors."""

from __future__ import annotations

import warnings
from numbers import Real
from typing import Any, TypeVar

import numpy as np

import minippl as mp

#: A model's keyword arguments, and the values of its variables that generated them.
Simulation = tuple[dict[str, Any], dict[str, Any]]
#: None stands for a weak default.
Prior = mp.Distribution | None
Seed = int | np.random.Generator | None
Remembered = TypeVar("Remembered")


def numbers(name: str, given: Any, ndims: tuple[int, ...] = (1,)) -> np.ndarray:
    """`given` as finite floats, with one of these numbers of axes."""
    try:
        array: np.ndarray = np.ma.filled(np.ma.asarray(given, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise mp.ModelError(f"{name} must hold numbers only: {error}.") from None
    if array.ndim not in ndims:
        wanted = " or ".join(map(str, ndims))
        raise mp.ModelError(f"{name} must have {wanted} axes, but its shape is {array.shape}.")
    if not np.isfinite(array).all():
        place = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        raise mp.ModelError(f"{name} is missing or infinite at {place}. Drop or fill that row.")
    return array


def check_rows(**columns: Any) -> None:
    """Require that the columns pair up: by their length, and by their index if they have one."""
    for name, column in columns.items():
        if hasattr(column, "nnz"):
            raise mp.ModelError(
                f"{name} is sparse, and this model would make it dense. Pass {name}.toarray(), or "
                f"write a model with {name} @ beta, which keeps it sparse."
            )
    lengths = {name: len(column) for name, column in columns.items() if np.ndim(column)}
    if len(set(lengths.values())) > 1:
        raise mp.ModelError(f"The numbers of rows differ: {lengths}.")
    indexes = {name: _index(column, 0) for name, column in columns.items()}
    labelled = {name: index for name, index in indexes.items() if index is not None}
    for name, index in labelled.items():
        if not index.equals(labelled[first := next(iter(labelled))]):
            raise mp.ModelError(
                f"The indexes of {first} and {name} differ. Align them with reindex, or pass "
                ".to_numpy() to pair the rows by position."
            )


def _index(table: Any, axis: int) -> Any:
    """The pandas index along an axis of a pandas or xarray object, if it has one."""
    if axis >= np.ndim(table):
        return None
    if hasattr(table, "indexes"):
        return table.indexes.get(table.dims[axis])
    return table.axes[axis] if hasattr(table, "axes") else None


def column_names(table: Any) -> list[object] | None:
    """The names of the columns of a pandas, Polars or xarray table."""
    names = getattr(table, "columns", _index(table, 1))
    return None if names is None else list(names)


def count(name: str, given: Any, least: int = 1) -> int:
    """`given` as a whole number of at least `least`. A float such as ``1e4`` will do."""
    is_whole = isinstance(given, Real) and not isinstance(given, bool) and float(given).is_integer()
    if not is_whole or given < least:
        raise mp.ModelError(f"{name} must be a whole number of at least {least}, not {given!r}.")
    return int(given)


def as_fitted(name: str, value: Remembered) -> Remembered:
    """`mp.remember`, for what a fit can do without: those of release 0.1.0 remember nothing."""
    with warnings.catch_warnings(action="ignore", category=mp.InferenceWarning):
        return mp.remember(name, value)


def warn(message: str) -> None:
    """Point out a doubtful use of a fit."""
    warnings.warn(message, mp.InferenceWarning, stacklevel=2)


def location_and_scale(y: Any) -> tuple[float, float]:
    """The mean and the standard deviation of the fitted data, or 0 and 1 where they cannot say."""
    values = np.zeros(0) if y is None else numbers("y", y)
    own = (float(values.mean()), float(values.std()) or 1.0) if values.size else (0.0, 1.0)
    return as_fitted("location and scale of y", own)
