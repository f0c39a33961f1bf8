"""Data as people have it, turned into float64 arrays, and the labels that came with it."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from minippl.errors import ModelError

#: For each axis: a pandas index, an xarray dimension with its index, `DimLabels`, or None.
Labels = tuple[Any, ...]

_LARGEST_EXACT_INTEGER = 2**53


class DimLabels(list[str]):
    """Names from `dims`, or a table's columns. They clash only with themselves, reordered."""

    @classmethod
    def of(cls, labels: np.ndarray) -> DimLabels | None:
        # Numbers could be a table's row numbers by chance.
        return cls(labels.tolist()) if labels.dtype.kind == "U" and labels.ndim == 1 else None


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
        array, missing = np.asarray(x), np.asarray(x.isna())
        return np.where(missing, np.nan, array) if array.dtype == object else array
    if hasattr(x, "toarray"):
        return x.toarray()
    return np.asarray(x)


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
        return "Convert text to numbers, or categories to codes with pandas.factorize."
    if kind in "mM" or hasattr(example, "toordinal") or hasattr(example, "total_seconds"):
        return "Convert dates and durations to numbers, such as days since the first."
    if kind == "c":
        return "Pass the real and imaginary parts separately."
    if hasattr(example, "log_prob"):
        return "To use a value from a distribution, draw it with mp.sample."
    return "Pass a number or a rectangular array of numbers."


def labels_of(x: Any) -> Labels | None:
    """The labels along each axis of a pandas or xarray object."""
    library = library_of(x)
    if library == "pandas" and hasattr(x, "index"):
        return (x.index, DimLabels.of(np.array(list(x.columns)))) if x.ndim == 2 else (x.index,)
    if library == "xarray" and hasattr(x, "indexes"):
        return tuple((name, x.indexes.get(name)) for name in x.dims)
    return None


def merge_labels(first: Labels | None, second: Labels | None) -> Labels | None:
    """The labels of two arrays that broadcast. Elements pair by position, so labels must agree."""
    if first is None or second is None:
        return second if first is None else first
    count = max(len(first), len(second))
    pairs = list(zip(*[(None,) * (count - len(own)) + own for own in (first, second)]))
    for a, b in pairs:
        if a is not None and b is not None and a is not b:
            _check_same(a, b)
    return tuple(
        b if a is None or (type(a) is DimLabels and b is not None) else a for a, b in pairs
    )


def labels_of_product(
    a: Labels | None, b: Labels | None, ndim_a: int, ndim_b: int
) -> Labels | None:
    """The labels of ``a @ b``, which pairs the last axis of `a` with the first of a matrix `b`."""
    if not (ndim_a and 0 < ndim_b <= 2):
        return None
    a, b = ((None,) * (n - len(own or ())) + (own or ()) for own, n in ((a, ndim_a), (b, ndim_b)))
    merge_labels(a[-1:], b[:1])
    kept = a[:-1] + b[1:]
    return kept if any(x is not None for x in kept) else None


def _check_same(a: Any, b: Any) -> None:
    (name_a, a), (name_b, b) = (x if isinstance(x, tuple) else (None, x) for x in (a, b))
    if name_a and name_b and name_a != name_b:
        raise ModelError(
            f"The dimension {name_a!r} would be paired with {name_b!r}: arrays are combined by "
            "position. Transpose or broadcast them to the same dimensions first."
        )
    if a is None or b is None or len(a) != len(b) or len(a) == 1:
        return
    if DimLabels in (type(a), type(b)):
        if list(a) == list(b) or set(a) != set(b):
            return
    elif a.equals(b):
        return
    raise ModelError(
        f"Two labelled arrays have different indexes, {_shorten(a)} and {_shorten(b)}, and would "
        "be paired by position. Align them first (b.loc[a.index]), or call .to_numpy() on one if "
        "pairing by position is what you mean."
    )


def _shorten(index: Any) -> str:
    return str(np.asarray(index[:6]).tolist())[:-1] + (", ...]" if len(index) > 6 else "]")
