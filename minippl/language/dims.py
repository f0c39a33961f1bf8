"""The `dims` argument: a name and labels for each axis."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from minippl.errors import ModelError
from minippl.graph.node import Shape
from minippl.language.recorder import Recorder

RESERVED = ("chain", "draw")


def read_dims(dims: Any, recorder: Recorder) -> dict[str, np.ndarray]:
    """The labels of each dimension. A bare name stands for one that was labelled before."""
    if isinstance(dims, str):
        dims = (dims,)
    if isinstance(dims, tuple | list) and all(name in recorder.coords for name in dims):
        if len(set(dims)) < len(dims):
            raise ModelError(f"Each axis needs a name of its own, but dims is {dims!r}.")
        return {name: recorder.coords[name] for name in dims}
    if not isinstance(dims, Mapping):
        raise ModelError(
            f"dims must give the labels of each axis, as in dims={{'school': names}}, not {dims!r}."
        )
    return {name: _labels(name, labels, recorder) for name, labels in dims.items()}


def _labels(name: Any, given: Any, recorder: Recorder) -> np.ndarray:
    if not isinstance(name, str) or not name or name in RESERVED or name in recorder.sites:
        raise ModelError(
            f"A dimension cannot be called {name!r}. It needs a string that is not 'chain', "
            "'draw' or the name of a variable."
        )
    if isinstance(given, str | set | frozenset) or not hasattr(given, "__iter__"):
        raise ModelError(
            f"The labels of {name!r} must be a list, in order, not {given!r}. To number them, "
            "use range(n)."
        )
    listed = list(given.values if hasattr(given, "dims") else given)
    if any(isinstance(x, tuple) for x in listed):
        listed = [", ".join(map(str, x)) if isinstance(x, tuple) else x for x in listed]
    labels = np.array([x.to_datetime64() if hasattr(x, "to_datetime64") else x for x in listed])
    if labels.ndim != 1:
        raise ModelError(
            f"The labels of {name!r} must be a flat list, not of shape {labels.shape}."
        )
    for k, label in enumerate(listed):
        if label is None or str(label) == "<NA>" or label != label:
            raise ModelError(f"The labels of {name!r} have a missing value at position {k}.")
    labels = labels.astype(str) if labels.dtype == object else labels
    repeated = [label for label, count in Counter(labels.tolist()).items() if count > 1]
    if repeated:
        raise ModelError(
            f"The labels of {name!r} must differ, but {repeated[0]!r} is repeated. For groups, "
            "use codes, labels = pandas.factorize(column)."
        )
    if name in recorder.coords and not np.array_equal(recorder.coords[name], labels):
        raise ModelError(
            f"The dimension {name!r} already has the labels {recorder.coords[name]}, not {labels}. "
            "Use the same labels in the same order, or another name."
        )
    return labels


def shape_of(coords: Mapping[str, np.ndarray]) -> Shape:
    return tuple(len(labels) for labels in coords.values())


def attach(recorder: Recorder, name: str, coords: Mapping[str, np.ndarray], shape: Shape) -> None:
    """Record the labels of a variable of this shape."""
    if shape_of(coords) != shape:
        counts = ", ".join(f"{len(labels)} for {dim!r}" for dim, labels in coords.items())
        raise ModelError(
            f"Its shape is {shape}, but dims gives these numbers of labels: {counts or 'none'}. "
            "Give one label for each position on each axis."
        )
    if name in coords:
        raise ModelError("A variable and a dimension cannot share a name. Rename one of them.")
    recorder.dims[name] = tuple(coords)
    recorder.coords.update(coords)
