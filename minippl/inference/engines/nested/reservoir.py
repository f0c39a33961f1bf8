"""A weighted sample of bounded size from a stream of weighted points.

This is priority sampling (Duffield, Lund and Thorup 2007). It keeps a run's state, and so its
checkpoints, from growing with the run. What it keeps does not depend on how the stream is cut up.
"""

from __future__ import annotations

import numpy as np


def empty(dim: int) -> np.ndarray:
    """A reservoir. Each row holds a point, its log likelihood, log weight and log priority."""
    return np.zeros((0, dim + 3))


def offer(rows: np.ndarray, new: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """The reservoir after it has seen `new`, whose rows lack only the priority."""
    priorities = new[:, -1] + rng.standard_exponential(len(new))
    rows = np.concatenate([rows, np.column_stack([new, priorities])])
    surplus = len(rows) - size
    if surplus <= 0:
        return rows
    return np.delete(rows, np.argsort(rows[:, -1], kind="stable")[:surplus], axis=0)


def contents(rows: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points, their log likelihoods, and log weights that stand for those dropped too."""
    floor = rows[:, -1].min() if len(rows) == size else -np.inf
    return rows[:, :-3], rows[:, -3], np.maximum(rows[:, -2], floor)
