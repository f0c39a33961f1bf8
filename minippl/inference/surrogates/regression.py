"""Fits a surrogate to the values of the log density that a chain has already paid for.

A kernel fits anything among the points, and nothing beyond them. So whatever has a simple form
that carries on into the tails is taken out first: the prior's bounds, heavy tails, a quadratic,
and ridges that bend. Each is kept only if it lowers the leave-one-out error.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from operator import attrgetter

import numpy as np

from minippl.inference.surrogates.least_squares import LeastSquares, Validated, quadratic_terms
from minippl.inference.surrogates.surrogate import Surrogate
from minippl.target import Target

_MAX_POINTS = 2000
_MAX_BENDS = 3
_MAX_CENTRES = 250
# A narrower kernel, in inverse whitened units, only memorises clusters of neighbouring points.
_MAX_SHARPNESS = 3.0
# A surrogate that predicts left-out values this well leaves nothing worth learning.
_GOOD_ENOUGH = 0.02

_by_error = attrgetter("error")


def logit_coordinates(target: Target) -> np.ndarray:
    """The coordinates that stand for a variable with two bounds."""
    return np.flatnonzero([coordinate.kind == "interval" for coordinate in target.coordinates])


def fit_values(
    x: np.ndarray,
    logp: np.ndarray,
    logits: np.ndarray,
    previous: Surrogate,
    rng: np.random.Generator,
) -> Surrogate | None:
    """The surrogate for the values `logp` at the rows of `x`, or None if they are too few."""
    dim = x.shape[1]
    best = np.max(logp, where=np.isfinite(logp), initial=-np.inf)
    kept = np.flatnonzero(logp > best - 20 - 2 * dim)[-max(_MAX_POINTS, 3 * quadratic_terms(dim)) :]
    if kept.size < 4 * dim + 4:
        return None
    pose = partial(LeastSquares, x[kept], logp[kept], 1 / (1 + (best - logp[kept]) / dim))

    problem = pose(logits)
    # On its own scale a flat prior is exactly quadratic right up to its bounds, so it is favoured.
    if logits.size and problem.error > _GOOD_ENOUGH:
        other = pose(logits[:0])
        problem = other if other.error < problem.error / 3 else problem
    if problem.error > _GOOD_ENOUGH:
        problem = _with_best_tail(problem, partial(pose, problem.squashed))

    if previous.squashed.size != problem.squashed.size:
        previous = Surrogate.standard_normal(dim)
    unwhiten = np.linalg.inv(problem.whiten)
    guesses = np.vstack([np.eye(dim), previous.bends[:, :dim], previous.projection[-2:]]) @ unwhiten
    while problem.error > _GOOD_ENOUGH and problem.spare > kept.size / 3 + 2 * dim:
        bent = problem.with_bend(guesses)
        if bent.error > 0.8 * problem.error:
            break
        problem = bent
        if len(problem.directions) == _MAX_BENDS:
            break

    fit, size = problem.plain, min(_MAX_CENTRES, 40 * dim, problem.spare // 2)
    if fit.error > _GOOD_ENOUGH and size >= 5:
        centres = problem.z[rng.choice(kept.size, size, replace=False)]
        projection = previous.projection @ unwhiten
        fit = min(fit, _fit_kernel(problem, centres, projection), key=_by_error)
    surrogate = fit.surrogate.unwhitened(problem.origin, problem.whiten)
    return surrogate._replace(squashed=problem.squashed)


def _with_best_tail(light: LeastSquares, pose: Callable[[float], LeastSquares]) -> LeastSquares:
    """A Student t with ν degrees of freedom is exactly quadratic at the tail 2 / (ν + dim)."""
    spacing = 0.4 / (light.z.shape[1] + 1)
    tried = [light, pose(spacing)]
    while tried[-1].error < tried[-2].error and len(tried) < 7:
        tried.append(pose(len(tried) * spacing))
    if len(tried) == 2:
        return light
    low, middle, high = (problem.error**2 for problem in tried[-3:])
    if middle < min(low, high):
        shift = (low - high) / (2 * (low + high - 2 * middle))
        tried.append(pose(tried[-2].tail + spacing * shift))
    best = min(tried, key=_by_error)
    # A heavy tail flatters the error of any poor fit, so it has to earn its place clearly.
    return best if best.error < min(0.5 * light.error, 0.3) else light


def _fit_kernel(problem: LeastSquares, centres: np.ndarray, previous: np.ndarray) -> Validated:
    """Search for the kernel's metric and width, starting near the previous fit's projection."""
    dim = centres.shape[1]
    metric = previous.T @ previous if previous.size else np.eye(dim) / dim
    # A direction that the kernel ignores altogether could never be found to matter again.
    projection = _root(metric + 0.1 * np.trace(metric) / dim * np.eye(dim))
    projection *= min(1, _MAX_SHARPNESS / np.linalg.norm(projection))
    fit = problem.with_kernel(projection, centres)
    for _ in range(3):
        if fit.error < _GOOD_ENOUGH / 4:
            return fit
        other = problem.with_kernel(_informative_projection(fit.surrogate, problem.z), centres)
        fit, gain = min(fit, other, key=_by_error), fit.error / other.error
        if gain < 1.1:
            break
    for change in (0.5, 2.0):
        projection = change * fit.surrogate.projection
        if np.linalg.norm(projection) <= _MAX_SHARPNESS:
            other = problem.with_kernel(projection, centres)
            if other.error < fit.error:
                return other
    return fit


def _informative_projection(surrogate: Surrogate, z: np.ndarray) -> np.ndarray:
    """A projection of the same overall size, along which the kernel's part is least quadratic."""
    gradients = surrogate._replace(bends=surrogate.bends[:0], link=np.zeros(2)).evaluate(z)[1]
    design = np.column_stack([np.ones(len(z)), z])
    curved = gradients - design @ np.linalg.lstsq(design, gradients, rcond=None)[0]
    projection = _root(curved.T @ curved)
    return projection * (np.linalg.norm(surrogate.projection) / np.linalg.norm(projection))


def _root(metric: np.ndarray) -> np.ndarray:
    """A matrix A with AᵀA = `metric`, whose last rows are the most important."""
    spectrum, axes = np.linalg.eigh(metric)
    return (axes * np.sqrt(np.maximum(spectrum, 1e-6 * spectrum[-1]) + 1e-100)).T
