"""Weighted points: merging those of several runs, and turning them into equally weighted draws."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from minippl.inference.protocol import Estimate, ModeTable

#: The chance that runs with honest errors are said to scatter too much.
_FALSE_ALARM = 0.005
#: The points of one run among which those of the others look for their nearest neighbour.
_MOST_LANDMARKS = 2000


def merge(runs: Sequence[Estimate]) -> Estimate:
    """One estimate from independent runs, whose error grows if they disagree."""
    if len(runs) == 1:
        return runs[0]
    log_z = np.array([run.log_z for run in runs])
    errors = np.array([run.log_z_err for run in runs])
    # Errors are estimated too, so weighting by them would favour a run that missed something.
    mean, error = log_z.mean(), math.hypot(*errors) / len(runs)
    # Runs that start from the same chains cannot average away those chains' error.
    shared = np.mean([run.shared_err for run in runs])
    error = math.hypot(error, shared * math.sqrt(1 - 1 / len(runs)))
    warnings = list(dict.fromkeys(message for run in runs for message in run.warnings))
    if disagree := scatter_too_much(log_z, errors):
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
    by_modes = sorted(runs, key=lambda run: 0 if run.modes is None else len(run.modes.log_z))
    typical = runs[int(log_z.argmax())] if disagree else by_modes[len(runs) // 2]
    log_weights = np.concatenate([run.log_weights + share for run, share in zip(runs, shares)])
    return dataclasses.replace(
        typical,
        log_z=mean,
        log_z_err=error,
        converged=all(run.converged for run in runs),
        points=points,
        log_weights=log_weights,
        find_values=_joined_values(runs),
        warnings=tuple(warnings),
        details={**typical.details, "run_log_z_err": errors},
        modes=_merged_modes(typical, runs, mean, log_weights),
        other_log_z={**typical.other_log_z, "run_log_z": log_z},
    )


def _joined_values(runs: Sequence[Estimate]) -> Callable[[], np.ndarray] | None:
    finders = [run.find_values for run in runs if len(run.points)]
    if not all(finders):
        return None
    return lambda: np.concatenate([np.empty(0), *[find() for find in finders if find]])


def _merged_modes(
    typical: Estimate, runs: Sequence[Estimate], log_z: float, log_weights: np.ndarray
) -> ModeTable | None:
    """The modes of the typical run, weighed by the points of all."""
    if typical.modes is None:
        return None
    of_point = np.concatenate([_modes_like(typical, typical.modes, run) for run in runs])
    modes = typical.modes._replace(of_point=of_point)
    if not np.isfinite(log_z):
        return modes
    shares = [np.logaddexp.reduce(log_weights[of_point == k]) for k in range(len(modes.log_z))]
    return modes._replace(log_z=log_z + np.array(shares))


def scatter_too_much(log_z: np.ndarray, errors: np.ndarray) -> bool:
    """Whether runs differ by more than their errors allow."""
    from scipy.special import chdtrc

    if not np.isfinite(log_z).all():
        return bool(np.isfinite(log_z).any())
    precision = 1 / np.maximum(errors, 1e-9) ** 2
    if not precision.sum() > 0:
        return False
    chi_squared = precision @ (log_z - np.average(log_z, weights=precision)) ** 2
    return bool(chdtrc(len(log_z) - 1, chi_squared) < _FALSE_ALARM)


def _modes_like(reference: Estimate, table: ModeTable, run: Estimate) -> np.ndarray:
    """Number a run's points by the reference's modes: each goes with its nearest neighbour."""
    from scipy.spatial import KDTree

    modes = table.of_point
    if run is reference or len(table.log_z) < 2:
        return modes if run is reference else np.zeros(len(run.points), modes.dtype)
    drawn, _ = resample(reference.log_weights, 1.0, np.random.default_rng(0))
    landmarks = np.unique(drawn)[:_MOST_LANDMARKS]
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
    chosen = systematic(weights, count, rng)
    repeats = np.bincount(chosen)
    return chosen, count**2 / float(repeats @ repeats)


def systematic(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """The indices of `count` equally weighted draws."""
    # Systematic resampling adds the least noise; the shuffle hides the order of the likelihoods.
    edges = np.cumsum(weights)
    chosen = np.searchsorted(edges, (np.arange(count) + rng.random()) * (edges[-1] / count))
    return rng.permutation(np.minimum(chosen, len(weights) - 1))
