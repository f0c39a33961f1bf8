"""The classical estimate: prior volumes from the counts at each level, and a test of them."""

from __future__ import annotations

import numpy as np
from scipy.special import digamma, kolmogorov, zeta

#: One slow direction can show in many coordinates, so no more than this many are counted.
_MOST_SLOW = 4


class Shrinkage:
    """The evidence and weights that the levels of a run imply.

    A row of `levels` is a log likelihood, the number of draws at it and the number above it.
    `values` are the log likelihoods of the points kept, each of which is at some level.
    """

    def __init__(self, levels: np.ndarray, values: np.ndarray):
        heights, ties, above = levels.T
        # The share that survives a level is Beta(above, ties). None survives the last.
        ties, above = ties[:-1], above[:-1]
        log_kept = digamma(above) - digamma(above + ties)
        self._variances = zeta(2, above) - zeta(2, above + ties)
        self._odds = 1 / np.expm1(-log_kept)
        self._level = np.searchsorted(heights, values)
        log_volumes = np.concatenate([[0], np.cumsum(log_kept)])
        log_masses = heights + log_volumes + np.append(np.log(-np.expm1(log_kept)), 0)
        self.log_z = float(np.logaddexp.reduce(log_masses))
        members = np.bincount(self._level)[self._level]
        #: For each point: the log of the prior volume at or above it, and of its posterior weight.
        self.log_volumes = log_volumes[self._level]
        self.log_weights = log_masses[self._level] - np.log(members) - self.log_z
        self.weights = np.exp(self.log_weights)
        self.log_z_err = self._error(self.weights)
        #: How far the posterior is from the prior, in nats.
        self.information = float(self.weights @ (values - self.log_z))

    def error_of_mean(self, values: np.ndarray, weights: np.ndarray) -> float:
        """The standard error of ``weights @ values``. The weights may leave some points out."""
        terms = weights * (values - weights @ values)
        # Points of one plateau share a volume, so their scatter does not show in the first part.
        return max(self._error(terms), float(np.linalg.norm(terms)))

    def _error(self, terms: np.ndarray) -> float:
        """The error that the volumes bring into a sum of weighted terms, to first order."""
        at_level = np.bincount(self._level, terms, len(self._odds) + 1)
        beyond = np.cumsum(at_level[:0:-1])[::-1]
        return float(np.sqrt(np.square(beyond - self._odds * at_level[:-1]) @ self._variances))


def final_levels(values: np.ndarray, threshold: float, ties: int) -> np.ndarray:
    """The levels by which the points still held die, lowest first, with none replaced."""
    heights, counts = np.unique(values[values > threshold], return_counts=True)
    if ties:
        heights, counts = np.append(threshold, heights), np.append(ties, counts)
    return np.column_stack([heights, counts, counts.sum() - np.cumsum(counts)])


def count_slow(moved: np.ndarray, walks: int, points: np.ndarray, seams: np.ndarray) -> float:
    """The coordinates along which walks end near their start, as in a long thin valley.

    `moved` is the sum of the walks' squared displacements, and `points` fill their region.
    """
    correlations = 1 - moved / (2 * walks * points.var(0) + 1e-300)
    is_slow = (correlations > 5 / np.sqrt(walks)) & (seams < 0)
    return float(min(np.square(correlations[is_slow]).sum(), _MOST_SLOW))


def insertion_p_value(ranks: np.ndarray, window: int) -> float:
    """How likely ranks so far from uniform are, had each new point been a true draw.

    The test of Fowlie, Handley and Su (2020), on the whole run and on each stretch of it, since a
    fault may last only a while. The result is corrected for the number of tests.
    """
    if not len(ranks):
        return 1.0
    whole = _uniformity(ranks[None])
    stretches = ranks[: len(ranks) // window * window].reshape(-1, window)
    parts = len(stretches) * _uniformity(stretches) if len(stretches) else 1.0
    return min(1.0, 2 * whole, 2 * parts)


def _uniformity(rows: np.ndarray) -> float:
    """The smallest p-value of a Kolmogorov-Smirnov test on any one row."""
    size = rows.shape[1]
    distance = np.abs(np.sort(rows) - (np.arange(size) + 0.5) / size).max() + 0.5 / size
    return float(kolmogorov(distance * np.sqrt(size)))
