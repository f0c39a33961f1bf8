"""The normal that is closest to a density in Fisher divergence, in NumPy.

Its covariance is the geometric mean of the points' covariance and the inverse of their gradients',
which is exact for a normal density after dim + 1 points (Seyboldt et al., arXiv 2603.18845).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# A guess worth this many points, so that a direction that was not explored keeps its old scale.
_RIDGE = 1e-3


class FisherMetric(NamedTuple):
    """An inverse mass matrix, as ``factor @ factor.T``."""

    factor: np.ndarray
    #: The points' largest standard deviation in its units. It is 1 for a normal density.
    widest: float


def fisher_metric(
    factor: np.ndarray, spread: np.ndarray, stiffness: np.ndarray, limit: float = np.inf
) -> FisherMetric:
    """A better metric than `factor`, from two covariances in the coordinates that it whitens.

    `spread` is the points' and `stiffness` the gradients'. The latter's eigenvalues are held within
    a factor `limit` of 1.
    """
    root, inverse_root = (_power(stiffness, exponent, limit) for exponent in (0.5, -0.5))
    balanced = _power(root @ spread @ root, 0.25)
    return FisherMetric(factor @ inverse_root @ balanced, float(np.linalg.eigvalsh(balanced)[-1]))


def fit_fisher_metric(
    factor: np.ndarray, points: np.ndarray, gradients: np.ndarray
) -> FisherMetric:
    """A better metric than `factor`, from points and the log density's gradients there."""
    whitened = np.linalg.solve(factor, (points - points[0]).T).T
    return fisher_metric(factor, _covariance(whitened), _covariance(gradients @ factor))


def _covariance(rows: np.ndarray) -> np.ndarray:
    centred = rows - rows.mean(axis=0)
    return (centred.T @ centred + _RIDGE * np.eye(rows.shape[1])) / len(rows)


def _power(matrix: np.ndarray, exponent: float, limit: float = np.inf) -> np.ndarray:
    spectrum, axes = np.linalg.eigh(matrix)
    spectrum = np.clip(spectrum, 1 / limit, limit)
    return (axes * np.maximum(spectrum, 1e-14 * spectrum[-1]) ** exponent) @ axes.T
