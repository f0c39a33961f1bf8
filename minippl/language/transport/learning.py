"""Learning a quadratic for each element of each predictor, from a few points."""

from __future__ import annotations

import numpy as np

from minippl.target import BoundFunction

#: The most numbers that one array of predictors at all the points may hold.
_MOST_NUMBERS = 4_000_000
#: Curvature is measured by a secant that spans this many of the predictor's standard deviations,
#: which sees through kinks. Predictors feed functions such as exp, so it never spans more than 1.
_SECANT_SPAN = 0.5
#: A quadratic from one point, which may be far out, never has its peak further away than this.
_TRUST_RADIUS = 20.0


def learn_quadratics(
    probe: BoundFunction, points: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The mean curvature at these points, and the slope at 0 that gives the mean slope there.

    `probe` takes a point and shifts of the predictors, and gives the predictors and the slopes.
    """
    count = probe.out_size // 2
    points = points[:: -(-len(points) * count // _MOST_NUMBERS)]
    unshifted = probe.batch(np.hstack([points, np.zeros((len(points), count))]))
    predictors, slopes = np.hsplit(unshifted, 2)
    with np.errstate(all="ignore"):
        spread = predictors.std(axis=0) if len(points) > 1 else np.ones(count)
        span = _SECANT_SPAN * np.clip(spread, 1e-6, 1.0)
        # Random signs cancel the pull of one predictor on another. Opposite ones cancel skew.
        shifts = span * rng.choice([-1.0, 1.0], size=predictors.shape)
        secants = [
            (slopes - probe.batch(np.hstack([points, shift]))[:, count:]) / shift
            for shift in (shifts, -shifts)
        ]
        mean_slope = _finite_mean(slopes)
        least = np.abs(mean_slope) / _TRUST_RADIUS if len(points) == 1 else 0.0
        curvature = np.maximum(_finite_mean(np.vstack(secants)), least)
    return curvature, mean_slope + curvature * _finite_mean(predictors)


def _finite_mean(rows: np.ndarray) -> np.ndarray:
    """A shift may leave the support, and then says nothing about the curvature."""
    if np.isfinite(mean := rows.mean(axis=0)).all():
        return mean
    finite = np.isfinite(rows)
    return np.where(finite, rows, 0.0).sum(axis=0) / np.maximum(finite.sum(axis=0), 1)
