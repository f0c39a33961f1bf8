"""A quadratic that fits a log density, from differences of its gradient along a few directions."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from minippl.inference.parts.lbfgs import maximise
from minippl.target import PythonFunction

_MODE_CALLS, _TOLERANCE = 300, 1e-5
_AVERAGED_POINTS = 8
_PROBES = 4
_DIFFERENCE = 1e-4

#: From a point to its log density followed by its gradient.
Function = Callable[[np.ndarray], np.ndarray]


class Curvature(NamedTuple):
    """Curvatures along orthonormal axes, one to a row, and the mean curvature across them."""

    axes: np.ndarray
    curvatures: np.ndarray
    elsewhere: float


def most_calls(dim: int, directions: int) -> int:
    """An upper limit on the calls that `fit_quadratic` makes."""
    products = min(dim, 2 * directions + 4) + _PROBES
    return 1 + _MODE_CALLS + 2 * products * (1 + _AVERAGED_POINTS)


def fit_quadratic(
    function: Function, draws: np.ndarray, directions: int, rng: np.random.Generator
) -> Curvature | None:
    """The curvature at the mode if that describes the draws, and else its average over them.

    Coordinates should be scaled to about 1. It is None if no difference could be taken.
    """
    mode = _find_mode(function, draws[-1])
    found = _lanczos(function, mode[None], directions, rng)
    if found is not None and min(found.curvatures.min(), found.elsewhere) > 0:
        # A funnel has a mode too, with positive curvature, far from all of its mass.
        along = (draws - mode) @ found.axes.T
        if len(draws) < _AVERAGED_POINTS or 0.25 < np.mean(along**2 * found.curvatures) < 4:
            return found
    points = draws[:: -max(1, len(draws) // _AVERAGED_POINTS)][:_AVERAGED_POINTS]
    found = _lanczos(function, points, directions, rng)
    if found is None:
        return None
    # Where the density is flat or convex, only the draws can say how wide it is.
    spread = np.var(draws @ found.axes.T, axis=0)
    least = 0.25 / np.where(spread > 0, spread, 1.0)
    return Curvature(found.axes, np.maximum(found.curvatures, least), max(found.elsewhere, 0.1))


def _find_mode(function: Function, start: np.ndarray) -> np.ndarray:
    bound = PythonFunction(function, start.size, 1 + start.size)
    return maximise(bound, start, bound(start), tolerance=_TOLERANCE, max_calls=_MODE_CALLS).x


def _lanczos(
    function: Function, points: np.ndarray, directions: int, rng: np.random.Generator
) -> Curvature | None:
    """The stiffest axes of the Hessian averaged over these points, by Lanczos's method."""

    def product(vector: np.ndarray) -> np.ndarray:
        step = _DIFFERENCE * vector
        pairs = np.array([[function(x - step), function(x + step)] for x in points])
        pairs = pairs[np.isfinite(pairs).all(axis=(1, 2)), :, 1:]
        if not len(pairs):
            raise _NoDifference
        return np.mean(pairs[:, 0] - pairs[:, 1], axis=0) / (2 * _DIFFERENCE)

    dim = points.shape[1]
    basis, images = np.zeros((2, min(dim, 2 * directions + 4), dim))
    try:
        for j in range(len(basis)):
            # The noise keeps the sequence going where a curvature is repeated.
            nudge = (1e-8 * np.linalg.norm(images[j - 1]) or 1.0) * rng.standard_normal(dim)
            basis[j] = _unit_across(basis[:j], images[j - 1] + nudge)
            images[j] = product(basis[j])
        projected = basis @ images.T
        curvatures, rotation = np.linalg.eigh((projected + projected.T) / 2)
        axes = rotation.T[-directions:] @ basis
        probes = rng.standard_normal((_PROBES if directions < dim else 0, dim))
        rest = [v @ product(v) for v in (_unit_across(axes, probe) for probe in probes)]
    except _NoDifference:
        return None
    return Curvature(axes, curvatures[-directions:], float(np.mean(rest or 1.0)))


def _unit_across(axes: np.ndarray, vector: np.ndarray) -> np.ndarray:
    for _ in range(2):  # once is not enough in floating point
        vector = vector - (axes @ vector) @ axes
    return vector / np.linalg.norm(vector)


class _NoDifference(Exception):
    """Every point lies at the edge of the support."""
