"""Which components of a mixture belong to the same mode of the posterior."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

_NEIGHBOURS, _MOST_POINTS = 20, 1200
#: No link is this many times longer than the neighbourhood of either of its ends.
_LONGEST_LINK = 5
#: Less of the posterior than this rests on too few points to be called a mode.
_SLIGHTEST = 0.002


def group_components(
    points: np.ndarray,
    log_likelihood: np.ndarray,
    component: np.ndarray,
    squared_distances: np.ndarray,
    means: np.ndarray,
    covariances: np.ndarray,
    mass: np.ndarray,
) -> np.ndarray:
    """A mode for each component: the one that most of its posterior points lead up to.

    `squared_distances` are Mahalanobis distances, with a row for each component.
    """
    if len(means) == 1:
        return np.zeros(1, np.int64)
    # Distances are measured by the spread within components, so that gaps between them stand out.
    pooled = np.tensordot(mass, covariances, 1) * (1 + 1e-10 * np.eye(means.shape[1]))
    whiten = np.linalg.inv(np.linalg.cholesky(pooled)).T
    chosen = np.argsort(-log_likelihood, kind="stable")[:: 1 + len(points) // _MOST_POINTS]
    # That measure suits no one mode, so neighbours must also be in reach of each other's component.
    in_reach = (squared_distances[:, chosen] < (means.shape[1] ** 0.5 + 4) ** 2)[component[chosen]]
    white = (points[chosen] - mass @ means) @ whiten
    allowed = (in_reach | in_reach.T) & _near_in_cube(ndtr(points[chosen]), component[chosen])
    peaks = _persistent_peaks(white, log_likelihood[chosen], allowed)
    votes = np.zeros((len(means), len(chosen)))
    np.add.at(votes, (component[chosen], peaks), 1)
    modes = votes.argmax(1)
    shares = np.bincount(modes, mass * votes.any(1))[modes] * votes.any(1)
    sure = np.flatnonzero(shares >= min(_SLIGHTEST, shares.max()))
    gaps = np.square((means[:, None] - means[sure]) @ whiten).sum(2)
    return np.unique(modes[sure[gaps.argmin(1)]], return_inverse=True)[1]


def _near_in_cube(points: np.ndarray, component: np.ndarray) -> np.ndarray:
    """Which pairs may be linked. Probit coordinates stretch a mode at a face toward the others."""
    members = component == np.unique(component)[:, None]
    centres = members @ points / members.sum(1, keepdims=True)
    spread = np.abs(points - members.T @ centres).mean(0)
    squares, reach = _neighbourhoods((points - points.mean(0)) / np.where(spread > 0, spread, 1))
    return squares <= _LONGEST_LINK**2 * np.minimum.outer(reach, reach)


def _neighbourhoods(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The squared distances between the points, and from each to the last of its neighbours."""
    norms = np.square(points).sum(1)
    squares = np.maximum(norms[:, None] + norms - 2 * points @ points.T, 0)
    rank = min(_NEIGHBOURS, len(points) - 1)
    return squares, np.partition(squares, rank, axis=1)[:, rank]


def _persistent_peaks(points: np.ndarray, heights: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """For points in falling order, the highest that each reaches without crossing a valley.

    This is persistence clustering (Chazal et al. 2013) on the graph of nearest neighbours.
    """
    squares, reach = _neighbourhoods(points)
    linked = allowed & (squares <= np.maximum.outer(reach, reach))
    # Peaks are separate if every path between them falls this far, which is more than the scatter.
    valley = 1.5 + 0.5 * points.shape[1] ** 0.5
    peaks = np.arange(len(points))
    for i in range(1, len(points)):
        met = sorted(set(peaks[:i][linked[i, :i]].tolist()))
        if met:
            peaks[i] = met[0]
        for other in met[1:]:
            if heights[other] - heights[i] < valley:
                peaks[peaks == other] = met[0]
    return peaks
