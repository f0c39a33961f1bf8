"""Data as people have it, turned into float64 arrays."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from minippl.errors import ModelError, warn
from minippl.graph.sparse import is_sparse, made_dense

_LARGEST_EXACT_INTEGER = 2**53


def library_of(x: Any) -> str:
    """The package that defines the type of `x`, found without importing it."""
    return _library_of_type(type(x))  # type: ignore[arg-type]


@functools.lru_cache(256)
def _library_of_type(own: type) -> str:
    for cls in own.__mro__:
        name = cls.__module__.partition(".")[0]
        if name in ("pandas", "polars", "xarray"):
            return name
    return ""


def unwrap(x: Any) -> np.ndarray:
    """A NumPy array of whatever type suits the elements. Missing values become NaN."""
    # Asking for the attribute spares plain data the import of numpy.ma.
    if isinstance(x, np.ndarray) and hasattr(x, "mask") and np.any(x.mask):
        return np.where(np.ma.getmaskarray(x), np.nan, np.asarray(x))
    if library_of(x) == "pandas" and hasattr(x, "isna"):
        if x.ndim == 2 and x.size and all(hasattr(own, "fill_value") for own in x.dtypes):
            warn(
                f"A sparse DataFrame of shape {x.shape} is made dense here. Pass its "
                ".sparse.to_coo() to keep it sparse, or its .to_numpy() if dense is what you want."
            )
        array, missing = np.asarray(x), np.asarray(x.isna())
        return np.where(missing, np.nan, array) if array.dtype == object else array
    if is_sparse(x):
        return made_dense(x)
    return x.toarray() if hasattr(x, "toarray") else np.asarray(x)


def to_floats(array: np.ndarray, label: str) -> np.ndarray:
    """A float64 copy of `array`, or an error that says why there can be none."""
    kind = array.dtype.kind
    if kind in "iu" and array.size and np.abs(array).max() > _LARGEST_EXACT_INTEGER:
        raise ModelError(
            f"{label} has the integer {np.abs(array).max()}, which a float64 cannot hold exactly. "
            "Subtract an offset or change the units first."
        )
    if kind in "biuf":
        return np.array(array, dtype=np.float64, order="C")
    if kind == "O":
        odd = [x for x in array.flat if x is not None and not hasattr(x, "__float__")]
        if not odd:
            return np.array(array, dtype=np.float64, order="C")
        example = odd[0]
    else:
        example = array.flat[0] if array.size else array.dtype
    example = str(example) if isinstance(example, str) else example
    raise ModelError(f"{label} must be real numbers, but has {example!r}. {_remedy(example)}")


def _remedy(example: Any) -> str:
    kind = np.asarray(example).dtype.kind
    if kind in "US":
        return "Convert text to numbers, or categories to codes with mp.index or pandas.factorize."
    if kind in "mM" or hasattr(example, "toordinal") or hasattr(example, "total_seconds"):
        return "Convert dates and durations to numbers, as mp.standardize does."
    if kind == "c":
        return "Pass the real and imaginary parts separately."
    if hasattr(example, "log_prob"):
        return "To use a value from a distribution, draw it with mp.sample."
    return "Pass a number or a rectangular array of numbers."
