"""Weighted points: merging those of several runs, and turning them into equally weighted draws."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from minippl.inference.protocol import Estimate

#: The chance that runs with honest errors are said to scatter too much.
_FALSE_ALARM = 0.005


def merge(runs: Sequence[Estimate]) -> Estimate:
    """One estimate from independent runs, whose error grows if they disagree."""
    if len(runs) == 1:
        return runs[0]
    log_z = np.array([run.log_z for run in runs])
    errors = np.array([run.log_z_err for run in runs])
    # Errors are estimated too, so weighting by them would favour a run that missed something.
    mean, error = log_z.mean(), math.hypot(*errors) / len(runs)
    # Runs that start from the same chains cannot average away those chains' error.
    shared = np.mean([run.details.get("shared_err", 0.0) for run in runs])
    error = math.hypot(error, shared * math.sqrt(1 - 1 / len(runs)))
    warnings = list(dict.fromkeys(message for run in runs for message in run.warnings))
    if disagree := _scatter_too_much(log_z, errors):
        # Where runs miss mass it is Z, not its log, that they estimate without bias.
        mean = np.logaddexp.reduce(log_z) - math.log(len(runs))
        scatter = log_z.std(ddof=1) if np.isfinite(log_z).all() else math.inf
        error = max(error, scatter / math.sqrt(len(runs)))
        warnings.append(
            f"The {len(runs)} runs scatter more than their errors allow: log Z ranges from "
            f"{log_z.min():.2f} to {log_z.max():.2f}, with errors near {np.median(errors):.2g}. "
            "Some have probably missed a mode. The error has been widened, but log Z may still be "
            "too low: use more live points."
        )
    total = np.logaddexp.reduce(log_z)
    shares = log_z - total if np.isfinite(total) else np.full(len(runs), -math.log(len(runs)))
    points = np.concatenate([run.points for run in runs])
    # One run speaks for all: the one that missed least, or else one with the usual number of modes.
    by_modes = sorted(runs, key=lambda run: len(run.details.get("mode_log_z", ())))
    typical = runs[int(log_z.argmax())] if disagree else by_modes[len(runs) // 2]
    details = {**typical.details, "run_log_z": log_z, "run_log_z_err": errors}
    if "mode_of_point" in details:
        details["mode_of_point"] = np.concatenate([_modes_like(typical, run) for run in runs])
    log_weights = np.concatenate([run.log_weights + share for run, share in zip(runs, shares)])
    if "mode_of_point" in details and np.isfinite(mean):
        modes = range(len(details["mode_log_z"]))
        mass = [np.logaddexp.reduce(log_weights[details["mode_of_point"] == k]) for k in modes]
        details["mode_log_z"] = mean + np.array(mass)
    converged = all(run.converged for run in runs)
    return Estimate(
        mean, error, converged, points, log_weights, runs[0].in_cube, tuple(warnings), details
    )


def _scatter_too_much(log_z: np.ndarray, errors: np.ndarray) -> bool:
    from scipy.special import chdtrc

    if not np.isfinite(log_z).all():
        return bool(np.isfinite(log_z).any())
    precision = 1 / np.maximum(errors, 1e-9) ** 2
    if not precision.sum() > 0:
        return False
    chi_squared = precision @ (log_z - np.average(log_z, weights=precision)) ** 2
    return bool(chdtrc(len(log_z) - 1, chi_squared) < _FALSE_ALARM)


def _modes_like(reference: Estimate, run: Estimate) -> np.ndarray:
    """Number a run's points by the reference's modes: each goes with its nearest neighbour."""
    from scipy.spatial import KDTree

    modes = reference.details["mode_of_point"]
    if run is reference or len(reference.details["mode_log_z"]) < 2:
        return modes if run is reference else np.zeros(len(run.points), modes.dtype)
    landmarks = np.unique(resample(reference.log_weights, 1.0, np.random.default_rng(0))[0])[:2000]
    heaviest = [np.argmax(np.where(modes == k, reference.log_weights, -np.inf)) for k in set(modes)]
    landmarks = np.union1d(landmarks, heaviest)
    return modes[landmarks[KDTree(reference.points[landmarks]).query(run.points)[1]]]


def resample(
    log_weights: np.ndarray, independence: float, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """The indices of equally weighted draws, and how many independent draws they are worth.

    There are only as many as the weights' effective sample size, so that other tools, which see
    the draws alone, do not think much more of them than they should.
    """
    if not len(log_weights) or not np.isfinite(log_weights.max()):
        return np.empty(0, int), 0.0
    weights = np.exp(log_weights - log_weights.max())
    count = max(1, round(independence * weights.sum() ** 2 / (weights @ weights)))
    # Systematic resampling adds the least noise; the shuffle hides the order of the likelihoods.
    edges = np.cumsum(weights)
    chosen = np.searchsorted(edges, (np.arange(count) + rng.random()) * (edges[-1] / count))
    chosen = np.minimum(chosen, len(weights) - 1)
    repeats = np.bincount(chosen)
    return rng.permutation(chosen), count**2 / float(repeats @ repeats)
