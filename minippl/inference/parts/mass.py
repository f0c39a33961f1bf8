"""Estimates the probability around the path of an optimiser, as Pathfinder does.

Height is a poor guide to it: a spike or the neck of a funnel is high and holds nothing. So a normal
is fitted around points of the path, and its evidence lower bound is the measure (Zhang, Carpenter,
Gelman and Vehtari 2022).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from minippl.inference.kernels import load, random_state
from minippl.inference.parts.lbfgs import LbfgsResult
from minippl.target import BoundFunction

_CALLS_PER_FIT, _CALLS_PER_PATH = 48, 250
# The way out of a neck is sought this many widths along each of a few coordinates that pull.
_NECK_STEP, _NECK_TRIALS, _LEAST_PULL = 6.0, 3, 0.2
_PULL_CALLS = 12
# It is found if the log widths grow by this much in all, and by this share of the density's drop.
_LEAST_GROWTH, _GROWTH_PER_DROP = 1.5, 0.6
#: The most calls that `Weigher.fit_along` and then `Weigher.is_in_neck` can make.
MAX_WEIGHING_CALLS = _CALLS_PER_PATH + _PULL_CALLS + (1 + _NECK_TRIALS) * (1 + _CALLS_PER_FIT)
# The step of a difference, as a share of a coordinate's width: wide enough to span a kink.
_DIFFERENCE = 0.1
# Along a flat direction differences cannot tell the width, so it is cut off at 1,000 times its own.
_LEAST_CURVATURE = 1e-6


class NormalFit(NamedTuple):
    """A normal with independent coordinates, fitted to the density around `centre`."""

    centre: np.ndarray
    #: The log density at the centre.
    logp: float
    scale: np.ndarray
    #: Roughly a lower bound on the log of the probability there, up to the target's constant.
    log_mass: float


def uncertainty(dim: int) -> float:
    """By how much a `log_mass` may fall short, through chance, skew and heavy tails."""
    return 2 + dim / 4


class Weigher:
    """Fits normals to one density, and counts its `calls`."""

    def __init__(self, function: BoundFunction, rng: np.random.Generator):
        self._function, self._rng, self._state = function, rng, random_state(rng)
        self._work, self._counts = np.empty((4, function.out_size)), np.zeros(1, np.int64)

    @property
    def calls(self) -> int:
        """The calls of the density so far."""
        return int(self._counts[0])

    def fit(self, centre: np.ndarray, logp: float, scale: np.ndarray) -> NormalFit:
        """The normal around a point with this log density. `scale` is a guess at its widths."""
        centre, scale, kernel = centre.copy(), scale.copy(), load("mass").fit_normal
        log_mass = kernel(
            self._function,
            self._state,
            centre,
            logp,
            scale,
            _CALLS_PER_FIT,
            self._work,
            self._counts,
        )
        return NormalFit(centre, float(logp), scale, log_mass)

    def fit_along(self, ascent: LbfgsResult) -> list[NormalFit]:
        """Normals from the end of an ascent backward, until their mass falls."""
        fits = [self.fit(ascent.x, ascent.out[0], ascent.scale)]
        for x, logp in zip(ascent.path[::-1], ascent.path_logp[::-1]):
            if logp > fits[-1].logp - 1:
                continue  # the optimiser had all but arrived
            fits.append(self.fit(x, logp, fits[-1].scale))
            low = max(fit.log_mass for fit in fits) - uncertainty(x.size)
            if max(fits[-1].log_mass, fits[-2].log_mass) < low or self.calls > _CALLS_PER_PATH:
                break
        return fits

    def is_in_neck(self, mode: NormalFit) -> bool:
        """Whether a mode is only the bottom of a funnel, which a prior on a scale has closed.

        Out of a neck, the other coordinates widen about as fast as the density falls.
        """
        if mode.centre.size < 3:
            return False
        pull = self._pull(mode)
        for i in np.argsort(-np.abs(pull))[:_NECK_TRIALS]:
            if abs(pull[i]) < _LEAST_PULL:
                break
            x = mode.centre.copy()
            x[i] += math.copysign(_NECK_STEP * mode.scale[i], pull[i])
            logp = self._function(x)[0]
            self._counts += 1
            if math.isfinite(logp):
                growth = np.delete(np.log(self.fit(x, logp, mode.scale).scale / mode.scale), i)
                # One coordinate alone, such as a frequency whose amplitude fades, traps no chain.
                is_shared = growth.sum() - growth.max() > _LEAST_GROWTH
                if is_shared and growth.sum() > _GROWTH_PER_DROP * (mode.logp - logp):
                    return True
        return False

    def _pull(self, mode: NormalFit) -> np.ndarray:
        """The slope per width that each coordinate feels, on average, as the others spread out."""
        halves = self._rng.random((_PULL_CALLS // 4, mode.centre.size)) < 0.5
        moves = np.vstack([halves, ~halves])
        steps = moves * mode.scale * np.sign(self._rng.random(moves.shape) - 0.5)
        slopes = self._function.batch(mode.centre + np.vstack([steps, -steps]))[:, 1:]
        self._counts += _PULL_CALLS
        is_held = ~np.vstack([moves, moves]) & np.isfinite(slopes)
        # A coordinate is held in half of the calls, and feels half of the others in each.
        return 4 * mode.scale * np.where(is_held, slopes, 0.0).mean(axis=0)


def correlation_gain(function: BoundFunction, fit: NormalFit) -> float:
    """What correlations add to the `log_mass` of a fit at a mode. It takes two calls a coordinate.

    Independent coordinates cover only a short stretch of a narrow ridge.
    """
    steps = np.diag(_DIFFERENCE * fit.scale)
    changes = function.batch(fit.centre - steps) - function.batch(fit.centre + steps)
    curvature = changes[:, 1:] * fit.scale / (2 * _DIFFERENCE)
    if not np.isfinite(changes).all() or np.diag(curvature).min() <= 0:
        return 0.0
    widths = np.diag(curvature) ** -0.5
    spectrum = np.linalg.eigvalsh((curvature + curvature.T) / 2 * np.outer(widths, widths))
    return max(-0.5 * math.fsum(np.log(np.maximum(np.abs(spectrum), _LEAST_CURVATURE))), 0.0)
