"""A heavy-tailed mixture that is fitted to weighted points, as a proposal for importance sampling.

The components are found as normals, by splitting and EM. Each is then used in several widths with
Student's tails. The widest is heavier than Cauchy's, so that it may meet a broad base under a peak.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from minippl.inference.parts.normal_mixture import (
    log_heights,
    refit_components,
    responsibilities,
    squared_distances,
)

_EM_STEPS, _MOST_SPLITS = 12, 4
#: A split must raise the mean log density of left-out points by this much.
_WORTH_A_SPLIT = 0.015
#: The share of one component that spans all the points, whatever the others have missed.
_OVERALL_SHARE = 0.1
#: Each component's versions: their shares, their widths, and their least degrees of freedom.
_VERSION_SHARES, _WIDTHS, _FREEDOMS = np.array([[0.7, 0.2, 0.1], [1.0, 1.2, 1.5], [8.0, 4.0, 0.5]])


class StudentMixture(NamedTuple):
    """The components' probabilities, centres, and square roots of their scale matrices."""

    shares: np.ndarray
    means: np.ndarray
    factors: np.ndarray

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Independent points, one to a row."""
        dim = self.means.shape[1]
        component = rng.choice(len(self.shares), count, p=self.shares)
        version = rng.choice(len(_WIDTHS), count, p=_VERSION_SHARES)
        freedom = _freedoms(dim)[version]
        stretch = _WIDTHS[version] * np.sqrt(freedom / np.maximum(rng.chisquare(freedom), 1e-100))
        points = rng.standard_normal((count, dim)) * stretch[:, None]
        for k, (mean, factor) in enumerate(zip(self.means, self.factors)):
            points[component == k] = mean + points[component == k] @ factor.T
        return points

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """The normalised log density at each row."""
        dim = points.shape[1]
        squares = squared_distances(points, self.means, self.factors)
        heights = log_heights(self.shares, self.factors)
        terms = []
        for share, width, nu in zip(_VERSION_SHARES, _WIDTHS, _freedoms(dim)):
            constant = math.lgamma((nu + dim) / 2) - math.lgamma(nu / 2) + math.log(share)
            constant -= dim / 2 * math.log(nu * math.pi * width**2)
            decay = (nu + dim) / 2 * np.log1p(squares / (nu * width**2))
            terms.append(constant + heights - decay)
        return _log_sum(np.concatenate(terms))


def fit_mixture(
    points: np.ndarray, weights: np.ndarray, is_held_out: np.ndarray, factor: np.ndarray
) -> StudentMixture:
    """The mixture for points that are each worth `weights` independent draws.

    The points that are held out choose the number of components. `factor` is the root of a rough
    covariance, which stands in where the points are too few.
    """
    centre = np.average(points, axis=0, weights=weights)
    z = np.linalg.solve(factor, (points - centre).T).T
    guess = StudentMixture(np.ones(1), np.zeros((1, centre.size)), np.eye(centre.size)[None])
    overall = _improved(guess, z, weights, steps=1)
    training, held = weights * ~is_held_out, weights * is_held_out
    best = overall
    if training.any() and held.any():
        best = _improved(guess, z, training, steps=1)
        score = np.average(best.log_density(z), weights=held)
        for _ in range(_MOST_SPLITS):
            finer = _improved(_split(best, z, training), z, training, _EM_STEPS)
            last, score = score, np.average(finer.log_density(z), weights=held)
            if score < last + _WORTH_A_SPLIT:
                break
            best = finer
        best = _improved(best, z, weights, steps=2)
    shares = np.append((1 - _OVERALL_SHARE) * best.shares, _OVERALL_SHARE)
    means = centre + np.vstack([best.means, overall.means]) @ factor.T
    return StudentMixture(shares, means, factor @ np.concatenate([best.factors, overall.factors]))


def _freedoms(dim: int) -> np.ndarray:
    """In many dimensions a normal lives on a thin shell, so the main version must be near one."""
    return np.maximum(_FREEDOMS, [2 * dim, 0, 0])


def _log_sum(terms: np.ndarray) -> np.ndarray:
    top = terms.max(axis=0)
    return top + np.log(np.exp(np.maximum(terms - top, -100)).sum(axis=0))


def _owned(mixture: StudentMixture, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weight of each point that belongs to each component."""
    squares = squared_distances(points, mixture.means, mixture.factors)
    return weights * responsibilities(squares, mixture.shares, mixture.factors)


def _improved(
    mixture: StudentMixture, points: np.ndarray, weights: np.ndarray, steps: int
) -> StudentMixture:
    """Steps of EM. The first shapes count as some points each, so that none can collapse."""
    anchor = 1 + points.shape[1] / 2
    anchors = anchor * mixture.factors @ mixture.factors.swapaxes(1, 2)
    for _ in range(steps):
        owned = _owned(mixture, points, weights)
        mass, means, factors = refit_components(points, owned, anchors, anchor)
        mixture = StudentMixture(mass / mass.sum(), means, factors)
    return mixture


def _split(mixture: StudentMixture, points: np.ndarray, weights: np.ndarray) -> StudentMixture:
    """Each component in two, along the direction in which its points are least normal."""
    shares, means, factors = [], [], []
    for share, mean, factor, owned in zip(*mixture, _owned(mixture, points, weights)):
        white = np.linalg.solve(factor, (points - mean).T).T
        # A ridge that bends along an axis has third moments in which that axis comes twice.
        moments = np.vstack([(white.T * owned * column) @ white for column in white.T])
        axis = np.linalg.eigh(moments.T @ moments)[1][:, -1]
        narrowed = factor - 0.4 * np.outer(factor @ axis, axis)
        for side in (-0.8, 0.8):  # the halves of a normal have this mean, and an sd of 0.6
            shares.append(share / 2)
            means.append(mean + side * factor @ axis)
            factors.append(narrowed)
    return StudentMixture(np.array(shares), np.array(means), np.array(factors))
