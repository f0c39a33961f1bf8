"""The scalar elements of a result's variables: their labels, and their draws side by side."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping

import numpy as np

from minippl.errors import unknown
from minippl.results.description import Description, Draws
from minippl.results.diagnostics import centre_angles


def label(name: str, shape: tuple[int, ...], position: int, description: Description) -> str:
    """The label of one element, such as ``theta[Choate]``, from its position in C order."""
    if not shape:
        return name
    dims = description.dims.get(name, ())
    parts = []
    for axis, index in enumerate(np.unravel_index(position, shape)):
        labels = description.coords.get(dims[axis]) if axis < len(dims) else None
        parts.append(str(index if labels is None else labels[index]))
    return f"{name}[{', '.join(parts)}]"


def labels(draws: Draws, description: Description) -> list[str]:
    """The label of every element of these variables, in order."""
    return [
        label(name, values.shape[2:], position, description)
        for name, values in draws.items()
        for position in range(math.prod(values.shape[2:]))
    ]


def columns(name: str, values: np.ndarray, description: Description) -> np.ndarray:
    """One variable as ``(chain, draw, element)`` floats, an angle cut where it has least mass."""
    flat = np.asarray(values, float).reshape(*values.shape[:2], math.prod(values.shape[2:]))
    ends = description.periodic.get(name)
    return flat if ends is None else centre_angles(flat, *ends)


def select(
    variables: Mapping[str, np.ndarray], names: str | Iterable[str] | None
) -> dict[str, np.ndarray]:
    """The variables of these names, or all of them."""
    chosen = (
        list(variables) if names is None else [names] if isinstance(names, str) else list(names)
    )
    for name in chosen:
        if name not in variables:
            raise unknown("variable", name, variables)
    return {name: variables[name] for name in chosen}


def latent_names(variables: Mapping[str, np.ndarray], description: Description) -> list[str]:
    """The latent variables among these, or all of them if the model has none."""
    return [name for name in description.latents if name in variables] or list(variables)
