"""The results of a black box, which the graph sees as one array however many there are."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from minippl.distributions.parameters import as_shape
from minippl.errors import ModelError
from minippl.graph import as_value
from minippl.graph.node import Shape
from minippl.graph.traced import Traced

OneShape = int | Sequence[int]
#: The shape of one result, or those of several: by name, or in order.
Shapes = OneShape | Mapping[str, OneShape] | Sequence[OneShape]


class BadResult(Exception):
    """What a function gave does not fit what was declared. The message follows its name."""


class Layout:
    """Where each result lies in the array."""

    def __init__(self, declared: Shapes):
        self.is_named = isinstance(declared, Mapping)
        parts: dict[Any, Any] = {0: declared}
        self.is_single = False
        if isinstance(declared, Mapping):
            parts = dict(declared)
        elif isinstance(declared, tuple | list) and any(map(np.ndim, declared)):
            parts = dict(enumerate(declared))
        else:
            self.is_single = True
        if not parts:
            raise ModelError("A black box's shape= must name at least one result.")
        #: The shape of each result, under its name or its position.
        self.shapes = {key: as_shape(own, "A black box's shape") for key, own in parts.items()}
        self._starts = [0, *itertools.accumulate(map(math.prod, self.shapes.values()))]
        self.shape: Shape = self.shapes[0] if self.is_single else (self._starts[-1],)

    def unpacked(self, whole: Traced) -> Any:
        """The results as the function itself returns them."""
        if self.is_single:
            return whole
        places = itertools.pairwise(self._starts)
        parts = [whole[a:b].reshape(own) for (a, b), own in zip(places, self.shapes.values())]
        return dict(zip(self.shapes, parts)) if self.is_named else tuple(parts)

    def listed(self, given: Any, what: str) -> list[Any]:
        """The entry for each result. A dict may leave some out, which are then None."""
        if self.is_single:
            return [given]
        if isinstance(given, Mapping) and self.is_named:
            return [given.get(key) for key in self.shapes]
        if isinstance(given, tuple | list) and len(given) == len(self.shapes):
            return list(given)
        form = f"a dict with the keys {list(self.shapes)} or " if self.is_named else ""
        raise BadResult(
            f"gave {given!r:.200} as its {what}, not {form}a tuple of {len(self.shapes)} "
            "(see shape=)"
        )

    def packed(self, parts: Sequence[Any], what: str, lead: Shape, tail: Shape = ()) -> np.ndarray:
        """One array from the `listed` entries, each of shape ``lead + its own + tail``."""
        if self.is_single:
            return _checked(parts[0], lead + self.shape + tail, what)
        arrays = []
        for part, (key, own) in zip(parts, self.shapes.items()):
            array = _checked(part, lead + own + tail, f"{what} for {key!r}")
            arrays.append(array.reshape((*lead, math.prod(own), *tail)))
        return np.concatenate(arrays, axis=len(lead))

    def are_used(self, used: np.ndarray) -> list[bool]:
        """For each result, whether any of these elements of the whole array is in it."""
        return [bool(used.flat[a:b].any()) for a, b in itertools.pairwise(self._starts)]


def _checked(result: object, shape: Shape, what: str) -> np.ndarray:
    if isinstance(result, float) and not shape:
        return np.array(result)
    try:
        array = None if result is None else as_value(result)
    except ModelError:
        array = None
    if array is None:
        raise BadResult(f"gave {result!r} as its {what}, not numbers")
    if array.shape != shape and not array.size == 1 == np.prod(shape):
        raise BadResult(f"gave a {what} of shape {array.shape}, not {shape} (see shape=)")
    return array.reshape(shape)
