"""An unbounded latent's draws are also columns of the unconstrained ones. A file has them once."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from minippl.results.description import Draws

#: A variable with fewer numbers than this (1 MB) is simply saved twice.
_FEWEST_NUMBERS = 125_000


def split(x: np.ndarray, draws: Draws) -> tuple[np.ndarray, dict[str, int]]:
    """The columns of `x` that repeat no large variable, and the first column of each that does."""
    is_own, repeated = np.ones(x.shape[-1], bool), {}
    for name, values in draws.items():
        if values.size < _FEWEST_NUMBERS or values.dtype != x.dtype:
            continue
        columns = _columns(values)
        width = columns.shape[-1]
        for start in np.flatnonzero(x[0, 0] == columns[0, 0, 0]).tolist():
            span = slice(start, start + width)
            if is_own[span].all() and np.array_equal(x[..., span], columns):
                is_own[span], repeated[name] = False, start
                break
    return x[..., is_own] if repeated else x, repeated


def joined(own: np.ndarray, repeated: Mapping[str, int], draws: Draws) -> np.ndarray:
    """The inverse of `split`."""
    parts = {start: _columns(draws[name]) for name, start in repeated.items()}
    dim = own.shape[-1] + sum(part.shape[-1] for part in parts.values())
    x, is_own = np.empty((*own.shape[:2], dim)), np.ones(dim, bool)
    for start, part in parts.items():
        span = slice(start, start + part.shape[-1])
        x[..., span], is_own[span] = part, False
    x[..., is_own] = own
    return x


def _columns(values: np.ndarray) -> np.ndarray:
    return values.reshape(*values.shape[:2], math.prod(values.shape[2:]))
