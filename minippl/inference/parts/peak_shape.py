"""The covariance that a peak's curvature implies, from differences of the log density."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from minippl.errors import ModelError

#: Differences are taken over this many standard deviations: few enough to stay on a bent ridge,
#: and enough to stand above a solver's noise.
_STEP = 0.02
#: The second try, for a density that is rounded coarsely, as one in single precision is.
_WIDE_STEP = 0.5
#: Two curvatures of a smooth density agree to this share.
_AGREEMENT = 0.1
#: A density that has not fallen by then along an unconstrained coordinate is flat, or at a bound.
_MOST_RESIZINGS = 30
#: Strong correlations magnify the errors of differences, so each pass uses the axes of the last.
_MOST_PASSES, _SETTLED = 5, 0.3

#: From a point to its log density, followed by its gradient if it has one.
Function = Callable[[np.ndarray], np.ndarray]


def peak_factor(function: Function, x: np.ndarray, labels: Sequence[str]) -> np.ndarray:
    """A matrix whose product with its transpose is minus the inverse Hessian at the peak `x`."""
    try:
        return _factor_by_steps(function, x, labels, _STEP)
    except ModelError:
        return _factor_by_steps(function, x, labels, _WIDE_STEP)


def _factor_by_steps(
    function: Function, x: np.ndarray, labels: Sequence[str], size: float
) -> np.ndarray:
    out = function(x)
    factor = np.diag([_width(function, x, out[0], i, labels[i], size) for i in range(x.size)])
    for _ in range(_MOST_PASSES):
        curvature = _curvature(function, x, out, factor, size)
        if not np.isfinite(curvature).all():
            break
        values, axes = np.linalg.eigh(curvature)
        factor = factor @ axes / np.sqrt(np.maximum(abs(values), 1e-6))
        if np.all(abs(values - 1) < _SETTLED):
            if size == _STEP and out.size == 1 and _is_rough(function, x, out[0], factor):
                break
            return factor
    raise ModelError(
        "There is no covariance: the density does not fall like a normal's in every direction "
        "from the mode. Some parameters may be degenerate, or at an edge. Hold one with fixed=, "
        "or use fit()."
    )


def _is_rough(function: Function, x: np.ndarray, top: float, factor: np.ndarray) -> bool:
    """Whether differences of another width contradict those that gave `factor`."""
    size = _STEP / math.sqrt(2)
    drops = [2 * top - function(x + step)[0] - function(x - step)[0] for step in size * factor.T]
    return not np.all(np.abs(np.array(drops) / size**2 - 1) < _AGREEMENT)


def _width(function: Function, x: np.ndarray, top: float, i: int, label: str, size: float) -> float:
    """The standard deviation along one coordinate, with the others held."""
    step, axis, goal = size, np.eye(1, x.size, i)[0], size**2 / 2
    for _ in range(_MOST_RESIZINGS):
        drops = top - np.array([function(x + sign * step * axis)[0] for sign in (-1, 1)])
        drop = drops.mean() if np.isfinite(drops).all() else math.inf
        if goal / 4 < drop < 4 * goal:
            if drops.min() > drop / 4:
                return step / math.sqrt(2 * drop)
            break
        step *= np.clip(math.sqrt(goal / drop), 0.1, 2.0) if drop > 0 else 2.0
    raise ModelError(
        f"There is no covariance: the density does not fall on both sides of the mode along "
        f"{label}, which may be at a bound. Hold it with fixed=, or use fit()."
    )


def _curvature(
    function: Function, x: np.ndarray, out: np.ndarray, factor: np.ndarray, size: float
) -> np.ndarray:
    """Minus the Hessian, in coordinates whose axes are the columns of `factor`."""
    steps = size * factor.T
    if out.size > 1:
        changes = np.array([function(x - step)[1:] - function(x + step)[1:] for step in steps])
        found = changes @ factor / (2 * size)
        return (found + found.T) / 2

    def along(step: np.ndarray) -> float:
        return (2 * out[0] - function(x + step)[0] - function(x - step)[0]) / size**2

    found = np.diag([along(step) for step in steps])
    for i, j in itertools.combinations(range(x.size), 2):
        found[i, j] = found[j, i] = (along(steps[i] + steps[j]) - found[i, i] - found[j, j]) / 2
    return found


def on_own_scale(
    values: Callable[[np.ndarray], np.ndarray], x: np.ndarray, factor: np.ndarray
) -> np.ndarray:
    """The covariance of `values`, a function of rows of points, to first order about `x`."""
    ahead, behind = (values(x + sign * _STEP * factor.T) for sign in (1, -1))
    slopes = (ahead - behind) / (2 * _STEP)
    return slopes.T @ slopes
