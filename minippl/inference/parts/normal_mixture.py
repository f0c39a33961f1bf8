"""The two steps of EM for a mixture of normals, whose covariances are given by square roots."""

from __future__ import annotations

import numpy as np

#: No component's part in a point falls below the exponential of this, so none is left with no mass.
_LEAST_LOG_PART = -40
#: Each variance is raised by this share, so that rounding cannot make a thin covariance singular.
_JITTER = 1e-13


def squared_distances(points: np.ndarray, centres: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """The squared Mahalanobis distance of each point (columns) from each centre (rows)."""
    out, columns = np.empty((len(centres), len(points))), np.ascontiguousarray(points.T)
    for row, centre, inverse in zip(out, centres, np.linalg.inv(factors)):
        white = inverse @ (columns - centre[:, None])
        np.einsum("in,in->n", white, white, out=row)
    return out


def log_heights(shares: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """The log of each component's share over its volume, as a column."""
    # A split leaves factors that are not triangular, so the diagonal does not give the volume.
    return (np.log(shares) - np.linalg.slogdet(factors)[1])[:, None]


def responsibilities(squares: np.ndarray, shares: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """The part of each point that belongs to each component, from their `squared_distances`."""
    log_parts = log_heights(shares, factors) - squares / 2
    parts = np.exp(np.maximum(log_parts - log_parts.max(axis=0), _LEAST_LOG_PART))
    return parts / parts.sum(axis=0)


def refit_components(
    points: np.ndarray, owned: np.ndarray, prior_scatter: np.ndarray, prior_mass: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mass, mean and Cholesky factor of each component, from the weights that it has `owned`.

    The prior's scatter matrices and mass join the points', so that no component can collapse.
    """
    mass = owned.sum(axis=1)
    means = owned @ points / mass[:, None]
    scatter = np.array([(w * (points - mean).T) @ (points - mean) for w, mean in zip(owned, means)])
    covariances = (scatter + prior_scatter) / (mass + prior_mass)[:, None, None]
    return mass, means, np.linalg.cholesky(covariances * (1 + _JITTER * np.eye(points.shape[1])))
