"""What the engines written in NumPy share: the accept test, the loop, and a mass matrix."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from minippl.inference.protocol import Block, Chain, State


def acceptance(log_ratio: float) -> float:
    """The probability of accepting a proposal. NaN counts as zero density."""
    return 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0.0))


def start_state(x: np.ndarray, out: np.ndarray) -> State:
    """The entries that `iterated` needs."""
    return {"x": x.copy(), "logp": out[:1].copy(), "iteration": np.array(0)}


def iterated(
    iterate: Callable[[Chain, State], dict[str, Any]],
) -> Callable[[Chain, State, int], Block]:
    """An engine's `advance`, made from a function that does one iteration and returns its stats."""

    def advance(chain: Chain, state: State, n: int) -> Block:
        rows = []
        for _ in range(n):
            stats = iterate(chain, state)
            state["iteration"] = state["iteration"] + 1
            rows.append({"x": state["x"].copy(), "lp": state["logp"][0], **stats})
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}

    return advance


def fisher_factor(
    points: np.ndarray, gradients: np.ndarray, factor: np.ndarray
) -> tuple[np.ndarray, float]:
    """A better `factor`, the root of an inverse mass matrix, and the widest sd in its units.

    It is the geometric mean of the points' covariance and the inverse of their gradients', which
    is exact for a Gaussian. Directions that the points did not explore keep their old scale.
    """
    spread = _covariance(np.linalg.solve(factor, (points - points[0]).T).T)
    stiffness = _covariance(gradients @ factor)
    root = _power(stiffness, 0.5)
    balanced = _power(root @ spread @ root, 0.25)
    return factor @ _power(stiffness, -0.5) @ balanced, float(np.linalg.eigvalsh(balanced)[-1])


def _covariance(rows: np.ndarray) -> np.ndarray:
    centred = rows - rows.mean(axis=0)
    return (centred.T @ centred + 1e-3 * np.eye(rows.shape[1])) / len(rows)


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    spectrum, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(spectrum, 1e-14 * spectrum[-1]) ** exponent) @ axes.T
