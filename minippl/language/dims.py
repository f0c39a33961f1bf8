"""The `dims` argument: a name and labels for each axis."""

from __future__ import annotations

from collections import Counter
from collections.abc import Container, Iterable, Mapping, Sequence

import numpy as np

from minippl.errors import ModelError, warn
from minippl.graph import labels as labelling
from minippl.graph.axes import DimLabels, Labels, is_numbering
from minippl.graph.data import library_of
from minippl.graph.node import Shape

#: The labels of each axis by its name, or the names alone if they were given labels before.
Dims = Mapping[str, Iterable[object]] | Sequence[str] | str

RESERVED = ("chain", "draw")
#: What is left of a gap in a column that was converted to text.
_GAPS_AS_TEXT = ("nan", "NaT", "<NA>")


class Dimensions:
    """The dimensions that a model has declared so far. `variables` are its variables' names."""

    def __init__(self, variables: Container[str]):
        self._variables = variables
        self.dims: dict[str, tuple[str, ...]] = {}
        self.coords: dict[str, np.ndarray] = {}
        self._numbered: set[str] = set()

    def declare(self, variable: str, dims: Dims) -> None:
        """Give a variable its dimensions. A bare name stands for one that was labelled before."""
        if isinstance(dims, str):
            dims = (dims,)
        if isinstance(dims, Mapping):
            for name, labels in dims.items():
                self.label(name, labels)
        elif not (isinstance(dims, tuple | list) and all(name in self.coords for name in dims)):
            raise ModelError(
                "dims must give the labels of each axis, as in dims={'school': names}, not "
                f"{dims!r}."
            )
        if len(set(dims)) < len(dims):
            raise ModelError(f"Each axis needs a name of its own, but dims is {dims!r}.")
        if variable in dims:
            raise ModelError("A variable and a dimension cannot share a name. Rename one of them.")
        self.dims[variable] = tuple(dims)

    def label(self, name: str, given: Iterable[object]) -> None:
        """Declare a dimension, or check that it has these labels already."""
        if not isinstance(name, str) or not name or name in RESERVED or name in self._variables:
            raise ModelError(
                f"A dimension cannot be called {name!r}. It needs a string that is not 'chain', "
                "'draw' or the name of a variable."
            )
        labels = _read_labels(name, given)
        if name not in self.coords:
            self.coords[name] = labels
            self._numbered |= {name} if is_numbering(given) else set()
        elif not labelling.are_same(self.coords[name], labels):
            raise ModelError(
                f"The dimension {name!r} already has the labels {self.coords[name]}, not {labels}. "
                "Use the same labels in the same order, or another name."
            )

    def shape_of(self, variable: str) -> Shape:
        return tuple(len(self.coords[name]) for name in self.dims[variable])

    def labels_of(self, variable: str, shape: Shape) -> Labels | None:
        """The labels of a variable, which must suit its shape, or None if it has no dimensions."""
        if variable not in self.dims:
            return None
        names = self.dims[variable]
        if self.shape_of(variable) != shape:
            counts = ", ".join(f"{len(self.coords[name])} for {name!r}" for name in names)
            raise ModelError(
                f"Its shape is {shape}, but dims gives these numbers of labels: "
                f"{counts or 'none'}. Give one label for each position on each axis."
            )
        return tuple(
            DimLabels(self.coords[name], name, names, name in self._numbered) for name in names
        )


def _read_labels(name: str, given: Iterable[object]) -> np.ndarray:
    if isinstance(given, str | set | frozenset) or not hasattr(given, "__iter__"):
        raise ModelError(
            f"The labels of {name!r} must be a list, in order, not {given!r}. To number them, "
            "use range(n)."
        )
    if library_of(given) == "xarray":
        # Its index keeps a time zone, which its values drop.
        given = given.to_index() if np.ndim(given) == 1 else np.asarray(given)  # type: ignore
    listed = list(given)
    labels = labelling.as_array(listed)
    if labels.ndim != 1:
        raise ModelError(
            f"The labels of {name!r} must be a flat list, not of shape {labels.shape}."
        )
    for k, label in enumerate(listed):
        if labelling.is_missing(label):
            raise ModelError(f"The labels of {name!r} have a missing value at position {k}.")
    counts = Counter(labels.tolist())
    if repeated := [label for label, count in counts.items() if count > 1]:
        raise ModelError(
            f"The labels of {name!r} must differ, but {repeated[0]!r} is repeated. For groups, "
            f"use codes = mp.index({name!r}, column)."
        )
    if gaps := [text for text in _GAPS_AS_TEXT if text in counts]:
        warn(
            f"{name!r} has the label {gaps[0]!r}, which looks like a missing value turned into "
            "text. Drop those rows, or give them a name of their own."
        )
    return labels
