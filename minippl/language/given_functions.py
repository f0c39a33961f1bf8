"""A log density in the form that another sampler takes, as a black box of one vector."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from minippl.graph.node import Shape
from minippl.language.box_calling import Adapted


@dataclass(frozen=True)
class GivenFunction(Adapted):
    """Puts the vector into the form that the function takes, and its result into a black box's."""

    gives: Literal["value", "gradient", "both"]
    #: If it takes a dict: the shape of each parameter, and those that are passed as integers.
    parameters: dict[str, Shape] | None
    whole: tuple[str, ...]
    #: The shapes of its results, if several were declared. The first is the log density.
    results: dict[Any, Shape] | None

    @property
    def advice(self) -> str:
        if self.parameters is None:
            return "It was given the parameters as one vector. For a dict, pass as_dict=True."
        return "It was given the parameters as one dict."

    def __call__(self, vector: np.ndarray, /, *args: Any, **kwargs: Any) -> Any:
        given = vector if self.parameters is None else self._by_name(vector, self.parameters)
        result = self.function(given, *args, **kwargs)
        if self.gives == "value":
            return self._values(result, vector)
        if self.gives == "gradient":
            return self._slopes(result, vector)
        if _is_impossible(result):
            result = result, np.zeros(vector.shape)
        if not (isinstance(result, tuple | list) and len(result) == 2):
            return result  # the black box says what is wrong with it
        return self._values(result[0], vector), self._slopes(result[1], vector)

    def _by_name(self, vector: np.ndarray, shapes: Mapping[str, Shape]) -> dict[str, Any]:
        found, start = {}, 0
        for name, shape in shapes.items():
            size = math.prod(shape)
            own = vector[..., start : start + size].reshape(vector.shape[:-1] + shape)
            own = own.astype(int) if name in self.whole else own
            found[name], start = own[()] if isinstance(own, np.ndarray) else own, start + size
        return found

    def _values(self, result: Any, vector: np.ndarray) -> Any:
        if vector.ndim > 1 and isinstance(result, list) and result and type(result[0]) is tuple:
            result = tuple(zip(*result))  # emcee's batch has a tuple for each point
        if self.results is None:
            return result[0] if isinstance(result, tuple) and result else result
        first, *others = self.results
        if isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], Mapping):
            result = {first: result[0], **result[1]}
        density = result[0] if isinstance(result, tuple | list) and result else result
        density = density.get(first) if isinstance(density, Mapping) else density
        if vector.ndim == 1 and _is_impossible(density):
            # A function that has given up on a point seldom computes the rest.
            return density, *[np.full(self.results[key], np.nan) for key in others]
        return result

    def _slopes(self, slopes: Any, vector: np.ndarray) -> Any:
        """JAX gives a dict by parameter for a dict, and the slopes of the log density alone."""
        if self.parameters and isinstance(slopes, Mapping) and slopes.keys() >= {*self.parameters}:
            parts = [np.reshape(slopes[name], (*vector.shape[:-1], -1)) for name in self.parameters]
            slopes = np.concatenate(parts, axis=-1)
        if self.results is None or isinstance(slopes, Mapping | tuple):
            return slopes
        return slopes, *[None] * (len(self.results) - 1)


def _is_impossible(density: object) -> bool:
    return isinstance(density, float | np.floating) and not density > -math.inf
