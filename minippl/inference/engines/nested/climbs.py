"""Finds the mode above a point, and weighs it, by adaptive importance sampling from one normal.

Each generation's weights are tempered until enough draws count, and the normal moves toward them.
Far from a peak that is an evolution strategy (Hansen 2016). On the peak no tempering is needed, and
the draws are a weighted sample of it. The normal lives in probit coordinates, as a `Proposal` does.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from minippl.inference.engines.nested.clusters import inside_cube, turn

_DRAWS_PER_DIMENSION = 10
#: Weights are tempered until they are worth the first share of their number. If they are worth the
#: second without that, the generation has settled.
_TEMPERED_SHARE, _SETTLED_SHARE = 0.3, 0.1
_POWERS = 0.7 ** np.arange(100)
#: The normal's own shape counts as this many draws for each dimension.
_INERTIA = 6


@dataclass
class Climb:
    """A normal on its way up."""

    seams: np.ndarray
    mean: np.ndarray
    factor: np.ndarray
    #: This generation's standard normal offsets.
    offsets: np.ndarray
    #: The settled generations' points, each with its log likelihood and log ratio to the normal.
    sample: np.ndarray
    generations: int = 0
    settled: int = 0

    def draw(self, rng: np.random.Generator, batch_size: int) -> np.ndarray:
        """The next generation, in whole batches of points of the cube."""
        dim = len(self.mean)
        count = math.ceil(max(_DRAWS_PER_DIMENSION * dim, 32) / batch_size) * batch_size
        self.offsets = rng.standard_normal((count, dim))
        return inside_cube(turn(ndtr(self._probits()), self.seams, back=True))

    def adapt(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Move on, given the generation's log likelihoods, and return its log ratios."""
        count, dim = self.offsets.shape
        squares = np.square(self.offsets).sum(1) - np.square(self._probits()).sum(1)
        log_ratios = values + squares / 2 + np.log(np.diag(self.factor)).sum()
        self.generations += 1
        if log_ratios.max() == -np.inf:
            self.factor = self.factor / 2
            return log_ratios
        tempered = np.exp(np.outer(_POWERS, log_ratios - log_ratios.max()))
        worth = tempered.sum(1) ** 2 / np.square(tempered).sum(1)
        if worth[0] >= _SETTLED_SHARE * count:
            self.sample = np.vstack([self.sample, np.column_stack([points, values, log_ratios])])
            self.settled += 1
        chosen = np.argmax(worth >= min(_TEMPERED_SHARE * count, worth.max()))
        weights = tempered[chosen] / tempered[chosen].sum()
        # The scatter is taken about the old mean, so that the normal stretches along a slope.
        scatter = (weights * self.offsets.T) @ self.offsets
        rate = worth[chosen] / (worth[chosen] + _INERTIA * dim)
        self.mean = self.mean + self.factor @ (weights @ self.offsets)
        self.factor = self.factor @ np.linalg.cholesky((1 - rate) * np.eye(dim) + rate * scatter)
        return log_ratios

    def _probits(self) -> np.ndarray:
        return self.mean + self.offsets @ self.factor.T


def no_climb(dim: int) -> Climb:
    """What a run holds while it is not climbing."""
    nothing = np.zeros(0)
    return Climb(nothing, nothing, np.zeros((0, 0)), np.zeros((0, dim)), np.zeros((0, dim + 2)))


def climb_from(start: np.ndarray, like: np.ndarray, periodic: tuple[int, ...]) -> Climb:
    """A climb from this point, with the shape of the points `like`."""
    dim = len(start)
    is_periodic = np.isin(np.arange(dim), periodic)
    seams, own_seams = (np.where(is_periodic, (x + 0.5) % 1, -1) for x in (start, like[-1]))
    probits = ndtri(inside_cube(turn(like, own_seams)))
    covariance = np.atleast_2d(np.cov(probits.T))
    # A few points show little of a shape, and the rounding of a flat cloud must not show at all.
    floor = np.diag(covariance) * (0.1 if len(like) < 4 * dim else 1e-12) + 1e-30
    climb = no_climb(dim)
    climb.seams, climb.mean = seams, ndtri(inside_cube(turn(start, seams)))
    climb.factor = np.linalg.cholesky(covariance + np.diag(floor))
    return climb
