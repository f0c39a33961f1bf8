"""The labels of an array's axes: how operations hand them on, and when two arrays clash."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from minippl.errors import ModelError
from minippl.graph import labels as labelling
from minippl.graph.data import library_of

#: A pandas index, the name of an xarray dimension with its index, or `DimLabels`.
AxisLabels = Any
#: The labels of each axis, or None for one that has none.
Labels = tuple[AxisLabels | None, ...]

_MOST_SHOWN = 6


class LabelClash(ModelError):
    """Two arrays would be paired by position against their labels."""


@dataclass(frozen=True, eq=False)
class DimLabels:
    """Labels from `dims`, or a table's columns.

    They may meet an index of some other kind, such as the numbers of a table's rows. They clash
    only with their own labels in other places.
    """

    values: np.ndarray
    #: The name of the dimension, and the names of all the dimensions of its variable.
    name: str | None = None
    siblings: tuple[str, ...] = ()
    #: Whether they only count the positions.
    is_numbering: bool = False

    @property
    def names_groups(self) -> bool:
        """Whether they are the categories of a variable's axis, and neither times nor positions."""
        if self.name is None or self.is_numbering:
            return False
        return not labelling.kinds(self.values[:1]) & {("date",), ("date with a zone",)}


def is_numbering(labels: object) -> bool:
    """Whether labels are a `range` from 0, or the index that pandas gives rows by default."""
    return getattr(labels, "start", None) == 0 and getattr(labels, "step", None) == 1


def axis_name(labels: AxisLabels | None) -> str | None:
    if isinstance(labels, DimLabels):
        return labels.name
    return labels[0] if isinstance(labels, tuple) else None


def _index(labels: AxisLabels | None) -> Any:
    """The pandas index or the `DimLabels` of an axis, if it has either."""
    return labels[1] if isinstance(labels, tuple) else labels


def count_labels(labels: AxisLabels | None) -> int | None:
    """How many labels an axis has, if it has any."""
    index = _index(labels)
    return None if index is None else _length(index)


def label_array(labels: AxisLabels | None) -> np.ndarray | None:
    """The labels of an axis as they are kept, or None if they say no more than the positions."""
    index = _index(labels)
    if isinstance(index, DimLabels):
        return None if index.is_numbering else index.values
    if index is None or is_numbering(index):
        return None
    is_plain = isinstance(index.dtype, np.dtype) and index.dtype != object
    return np.asarray(index) if is_plain else labelling.as_array(index)


def labels_of(x: Any) -> Labels | None:
    """The labels along each axis of a pandas, Polars or xarray object."""
    library = library_of(x)
    if library == "pandas" and hasattr(x, "index"):
        return (x.index, _columns(x.columns)) if x.ndim == 2 else (x.index,)
    if library == "polars" and hasattr(x, "columns"):
        return None, _columns(x.columns)
    if library == "xarray" and hasattr(x, "indexes"):
        return tuple((name, x.indexes.get(name)) for name in x.dims)
    return None


def _columns(names: Any) -> DimLabels:
    return DimLabels(labelling.as_array(names), is_numbering=is_numbering(names))


def merge_labels(first: Labels | None, second: Labels | None) -> Labels | None:
    """The labels of two arrays that broadcast. Elements pair by position, so labels must agree."""
    if first is None or second is None:
        return second if first is None else first
    count = max(len(first), len(second))
    pairs = list(zip(for_each_axis(first, count), for_each_axis(second, count)))
    for a, b in pairs:
        if a is not None and b is not None and a is not b:
            _check_same(a, b)
    return tuple(
        b if a is None or (type(a) is DimLabels and b is not None) else a for a, b in pairs
    )


def for_each_axis(labels: Labels | None, ndim: int) -> Labels:
    """Labels belong to the last axes, as in broadcasting. This has None for the others."""
    padded = (None,) * ndim + (labels or ())
    return padded[len(padded) - ndim :]


def _if_any(labels: Iterable[AxisLabels | None]) -> Labels | None:
    own = tuple(labels)
    return own if any(x is not None for x in own) else None


def labels_of_axes(labels: Labels | None, ndim: int, axes: Iterable[int]) -> Labels | None:
    """The labels of an array that has these axes of another, as after a transpose or a sum."""
    return labels and _if_any(for_each_axis(labels, ndim)[axis] for axis in axes)


def labels_of_value(labels: Labels | None, own_axes: int, value_axes: int) -> Labels | None:
    """What a parameter's labels say of a random value. Each has so many axes after the batch."""
    if labels is None or own_axes == value_axes:
        return labels
    return _if_any(labels[: max(len(labels) - own_axes, 0)] + (None,) * value_axes)


def loosely(labels: AxisLabels | None) -> DimLabels | None:
    """An axis's labels, to clash only with themselves in other places."""
    values = label_array(labels)
    return None if values is None else DimLabels(values)


def labels_after_index(
    labels: Labels | None, ndim: int, key: Sequence[Any], of_key: Sequence[Labels | None] = ()
) -> Labels | None:
    """The labels of ``a[key]``, given those of `a` and of the arrays in the key.

    An axis that is taken whole keeps its labels. Columns of codes hand theirs on to what they
    pick, and a mask must match the axis that it masks.
    """
    if labels is None and not any(of_key):
        return None
    arrays = [part for part in key if isinstance(part, np.ndarray)]
    if any(array.ndim != 1 for array in arrays):
        return None
    skipped = ndim - sum(part is not None and part is not ... for part in key)
    if not any(part is ... for part in key):
        key = [*key, ...]
    axes, kept = iter(for_each_axis(labels, ndim)), list[AxisLabels | None]()
    picked, picked_at = None, set()
    for part, own in itertools.zip_longest(key, of_key):
        if part is ...:
            kept += itertools.islice(axes, skipped)
        elif part is None or isinstance(part, slice):
            old = None if part is None else next(axes)
            kept.append(old if part == slice(None) else None)
        else:
            old = next(axes, None)
            picked_at.add(len(kept))
            if isinstance(part, np.ndarray) and part.dtype == bool:
                merge_labels((old,), own)
            else:
                picked = merge_labels(picked, own)
    if arrays:
        # NumPy puts what arrays pick where they stood, or first if they stood apart.
        kept.insert(min(picked_at) if len(picked_at) == 1 else 0, picked and picked[-1])
    return _if_any(kept)


def labels_of_product(
    a: Labels | None, b: Labels | None, ndim_a: int, ndim_b: int
) -> Labels | None:
    """The labels of ``a @ b``, which pairs the last axis of `a` with the first of a matrix `b`."""
    if not (ndim_a and 0 < ndim_b <= 2):
        return None
    a, b = for_each_axis(a, ndim_a), for_each_axis(b, ndim_b)
    merge_labels(a[-1:], b[:1])
    return _if_any(a[:-1] + b[1:])


def refuse_reordered(labelled: Iterable[Labels | None]) -> None:
    """Refuse arrays that have the same labels in another order, along whichever axes."""
    first, *others = [own for own in labelled if own] or [()]
    for a, b in itertools.product(first, itertools.chain(*others)):
        count = count_labels(a)
        if a is b or count is None or count != count_labels(b):
            continue
        if (labelling.positions(_values(_index(a)), _values(_index(b))) >= 0).all():
            _check_same(_index(a), _index(b))


def _check_same(first: AxisLabels, second: AxisLabels) -> None:
    if _are_other_dimensions(first, second) or _are_other_dimensions(second, first):
        raise LabelClash(
            f"The dimension {axis_name(first)!r} would be paired with {axis_name(second)!r}: "
            "arrays are combined by position. Transpose or broadcast them to the same dimensions "
            "first."
        )
    a, b = _index(first), _index(second)
    if a is None or b is None or _length(a) != _length(b) or _length(a) == 1:
        return
    if isinstance(a, DimLabels) or isinstance(b, DimLabels):
        if not _are_misplaced(a, b):
            return
    elif a.equals(b) or labelling.are_same(_values(a), _values(b)):
        return
    raise LabelClash(
        f"Two labelled arrays have different indexes, {_shorten(a)} and {_shorten(b)}, and would "
        "be paired by position. Align them first (b.loc[a.index]), or call .to_numpy() on one if "
        "pairing by position is what you mean."
    )


def _are_other_dimensions(first: AxisLabels, second: AxisLabels) -> bool:
    name = axis_name(second)
    if name is None or name == axis_name(first):
        return False
    if isinstance(first, DimLabels):
        # Two latents on the same square grid may be meant to meet transposed.
        return name in first.siblings and not isinstance(second, DimLabels)
    return isinstance(first, tuple) and isinstance(second, tuple)


def _are_misplaced(first: AxisLabels, second: AxisLabels) -> bool:
    """Whether two axes, of which one has `DimLabels`, have the same labels in other places."""
    a, b = label_array(first), label_array(second)
    if a is None or b is None or labelling.are_same(a, b):
        return False
    places = labelling.positions(a, b)
    are_declared = all(isinstance(x, DimLabels) and x.name for x in (first, second))
    # Numbers overlap by chance, and two dimensions may be meant to meet with a lag.
    if a.dtype.kind in "biuf" or b.dtype.kind in "biuf" or are_declared:
        return bool((places >= 0).all())
    return bool(np.any((places >= 0) & (places != np.arange(len(a)))))


def _length(index: AxisLabels) -> int:
    return len(index.values if isinstance(index, DimLabels) else index)


def _values(index: AxisLabels) -> np.ndarray:
    labels = label_array(index)
    return np.arange(_length(index)) if labels is None else labels


def _shorten(index: AxisLabels) -> str:
    listed = ", ".join(map(labelling.shown, _values(index)[:_MOST_SHOWN]))
    return f"[{listed}{', ...' if _length(index) > _MOST_SHOWN else ''}]"
