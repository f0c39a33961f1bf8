"""The scalar elements of a result's variables: their labels, and their draws side by side."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate, product
from typing import TypeVar

import numpy as np

from minippl.errors import unknown
from minippl.results.description import Description, Draws

Item = TypeVar("Item")
#: The latents of a model whose prior is a transform. Its parameters are derived from them.
UNIT_CUBE, UNIT_ANGLES = "unit_cube", "unit_angles"


def label(name: str, shape: tuple[int, ...], position: int, description: Description) -> str:
    """The label of one element, such as ``theta[Choate]``, from its position in C order."""
    axes, index = _axis_labels(name, shape, description), np.unravel_index(position, shape)
    return _joined(name, [str(axis[i]) for axis, i in zip(axes, index)])


def labels(draws: Draws, description: Description) -> list[str]:
    """The label of every element of these variables, in order."""
    found = []
    for name, values in draws.items():
        axes = _axis_labels(name, values.shape[2:], description)
        found += [_joined(name, parts) for parts in product(*(map(str, axis) for axis in axes))]
    return found


def _axis_labels(
    name: str, shape: tuple[int, ...], description: Description
) -> list[np.ndarray | range]:
    """Along each axis, the user's labels, or else the positions."""
    dims = description.dims.get(name, ())
    given = [description.coords.get(dim) for dim in dims] + [None] * (len(shape) - len(dims))
    return [
        range(size) if known is None or len(known) != size else _readable(known)
        for size, known in zip(shape, given)
    ]


def _readable(labels: np.ndarray) -> np.ndarray:
    """Dates without the time of day, and times without the fractions, that none of them has."""
    if labels.dtype.kind not in "mM" or np.datetime_data(labels.dtype)[0] in ("Y", "M"):
        return labels
    for unit in ("D", "m", "s", "ms", "us"):
        if np.all((coarse := labels.astype(f"{labels.dtype.kind}8[{unit}]")) == labels):
            return coarse
    return labels


def _joined(name: str, parts: Sequence[str]) -> str:
    return f"{name}[{', '.join(parts)}]" if parts else name


def columns(name: str, values: np.ndarray, description: Description) -> np.ndarray:
    """One variable as ``(chain, draw, element)`` floats, an angle cut where it has least mass."""
    flat = np.asarray(values, float).reshape(*values.shape[:2], math.prod(values.shape[2:]))
    ends = description.periodic.get(name)
    return flat if ends is None else centre_angles(flat, *ends)


def centre_angles(angles: np.ndarray, low: float, high: float) -> np.ndarray:
    """Shift each draw by whole periods, to within half a period of the circular mean."""
    period = high - low
    turns = np.exp(2j * np.pi * (angles - low) / period).sum(axis=(0, 1))
    start = low + (np.angle(turns) / (2 * np.pi) % 1 - 0.5) * period
    return start + (angles - start) % period


def select(variables: Mapping[str, Item], names: str | Iterable[str] | None) -> dict[str, Item]:
    """The variables of these names, or all of them."""
    chosen = (
        list(variables) if names is None else [names] if isinstance(names, str) else list(names)
    )
    for name in chosen:
        if name not in variables:
            raise unknown("variable", name, variables)
    return {name: variables[name] for name in chosen}


def latent_names(variables: Mapping[str, np.ndarray], description: Description) -> list[str]:
    """The latent variables among these, or the parameters that a prior transform gives."""
    latents = [name for name in description.latents if name in variables]
    if latents and {*latents} <= {UNIT_CUBE, UNIT_ANGLES}:
        return [name for name in variables if name not in latents] or latents
    return latents or list(variables)


class Elements:
    """Every element of some variables, numbered as the rows of their summary are."""

    def __init__(self, draws: Draws, description: Description):
        self._draws, self._description, self._names = draws, description, list(draws)
        #: Each variable as ``(chain, draw, element)``.
        self.parts = [columns(name, values, description) for name, values in draws.items()]
        self._starts = [0, *accumulate(part.shape[2] for part in self.parts)]

    def label(self, number: int) -> str:
        """The label of the element of this number."""
        variable, position = self._place(number)
        name = self._names[variable]
        return label(name, self._draws[name].shape[2:], position, self._description)

    def variable(self, number: int) -> str:
        """The name of the variable that has the element of this number."""
        return self._names[self._place(number)[0]]

    def draws_of(self, number: int) -> np.ndarray:
        """The ``(chain, draw)`` values of the element of this number."""
        variable, position = self._place(number)
        return self.parts[variable][..., position]

    def _place(self, number: int) -> tuple[int, int]:
        variable = bisect_right(self._starts, number) - 1
        return variable, int(number - self._starts[variable])
