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
from minippl.inference.parts.lbfgs import Ascent
from minippl.target import BoundFunction

#: The most calls that one normal takes.
_CALLS_PER_FIT = 30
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


def fit_along(
    function: BoundFunction, ascent: Ascent, rng: np.random.Generator, max_calls: int
) -> tuple[list[NormalFit], int]:
    """Normals from the end of an ascent backward, until their mass falls; and the calls made."""
    dim, state, counts = ascent.x.size, random_state(rng), np.zeros(1, np.int64)
    work, scale = np.empty((4, 1 + dim)), ascent.scale
    fits: list[NormalFit] = []
    for x, logp in [(ascent.x, ascent.out[0]), *zip(ascent.path[::-1], ascent.path_logp[::-1])]:
        if fits and logp > fits[-1].logp - 1:
            continue  # the optimiser had all but arrived
        if fits and counts[0] + _CALLS_PER_FIT > max_calls:
            break
        scale = scale.copy()
        log_mass = load("mass").fit_normal(
            function, state, x, logp, scale, _CALLS_PER_FIT, work, counts
        )
        fits.append(NormalFit(x.copy(), float(logp), scale, log_mass))
        heaviest = max(fit.log_mass for fit in fits)
        if len(fits) > 2 and max(log_mass, fits[-2].log_mass) < heaviest - uncertainty(dim):
            break
    return fits, int(counts[0])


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
