"""Finds a mode with gradients, by the compiled L-BFGS."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from minippl.inference.kernels import load
from minippl.target import BoundFunction

_PATH_ROWS = 20
#: A search for a mode ends at gains this small, or after this many calls.
_MODE_TOLERANCE, _MODE_CALLS = 1e-5, 5000


class LbfgsResult(NamedTuple):
    """Where one run of L-BFGS ended, and how it got there."""

    x: np.ndarray
    #: The log density at `x`, followed by its gradient.
    out: np.ndarray
    #: A rough width of the peak along each coordinate.
    scale: np.ndarray
    #: Whether it could go no higher, as opposed to running out of calls.
    converged: bool
    calls: int
    #: Some of the iterates, from the start on, and the log density at each.
    path: np.ndarray
    path_logp: np.ndarray


def maximise(
    function: BoundFunction,
    x: np.ndarray,
    out: np.ndarray,
    *,
    tolerance: float,
    max_calls: int,
    scale: np.ndarray | None = None,
    memory: int = 10,
) -> LbfgsResult:
    """Go uphill from `x`, where `function` gave the finite log density and gradient `out`.

    It stops once a few steps in a row each gain no more than `tolerance`. `scale` is a first guess
    at each coordinate's width, and `memory` the number of steps whose curvature is remembered.
    """
    dim = x.size
    x, out, scale = x.copy(), out.copy(), np.ones(dim) if scale is None else scale.copy()
    history, weights = np.empty((memory, 2, dim)), np.empty((2, memory))
    work, path = np.empty((4, 1 + dim)), np.empty((_PATH_ROWS, 1 + dim))
    counts = np.zeros(2, np.int64)
    converged = load("lbfgs").maximise(
        function, x, out, scale, tolerance, max_calls, history, weights, work, path, counts
    )
    calls, rows = counts.tolist()
    return LbfgsResult(x, out, scale, bool(converged), calls, path[:rows, 1:], path[:rows, 0])


def climb_to_mode(function: BoundFunction, x: np.ndarray) -> LbfgsResult:
    """Go uphill from `x` until the rest of the way is a small part of the peak's width."""
    return maximise(function, x, function(x), tolerance=_MODE_TOLERANCE, max_calls=_MODE_CALLS)
