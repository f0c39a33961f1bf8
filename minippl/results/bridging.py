"""The ratio of two normalising constants, from draws of both densities (Meng and Wong 1996)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from minippl.results.diagnostics import ess_mean
from minippl.results.importance import log_sum_exp

_MOST_STEPS, _TOLERANCE = 500, 1e-8


class Bridged(NamedTuple):
    """The log of the target's constant over the proposal's, and how well it is known."""

    log_ratio: float
    #: The standard errors that come from each of the two samples (Frühwirth-Schnatter 2004).
    target_error: float
    proposal_error: float
    #: The effective number of draws that could have come from either density.
    overlap: float


def bridge(at_target: np.ndarray, at_proposal: np.ndarray) -> Bridged:
    """The arguments are log ratios of target to proposal, at the draws of each.

    Those of Markov chains are ``(chain, draw)``, and independent ones are flat.
    """
    sizes = effective_size(at_target), effective_size(at_proposal)
    log_odds = math.log(sizes[0] / sizes[1])

    def log_terms(log_z: float) -> tuple[np.ndarray, np.ndarray]:
        """For each draw, the log probability that it came from the other sample."""
        return (
            -np.logaddexp(0, at_target - log_z + log_odds),
            -np.logaddexp(0, log_z - log_odds - at_proposal),
        )

    # The optimal bridge makes the two counts equal. Halving each step keeps poor overlap stable.
    log_z = float(np.median(at_target))
    for _ in range(_MOST_STEPS):
        ours, theirs = (
            log_sum_exp(terms) + math.log(size / terms.size)
            for terms, size in zip(log_terms(log_z), sizes)
        )
        log_z += (theirs - ours) / (2 if abs(theirs - ours) > 0.1 or ours < 3 else 1)
        if abs(theirs - ours) < _TOLERANCE:
            break
    target_error, proposal_error = map(error_of_log_mean, log_terms(log_z))
    return Bridged(log_z, target_error, proposal_error, math.exp(ours))


def error_of_log_mean(logs: np.ndarray) -> float:
    """The Monte Carlo error of the log of the mean of ``exp(logs)``."""
    if not math.isfinite(log_sum_exp(logs)):
        return math.inf
    return error_of_mean(relative_to_mean(logs))


def relative_to_mean(logs: np.ndarray) -> np.ndarray:
    """``exp(logs)`` over its mean. To first order, its own mean errs as the log of that does."""
    with np.errstate(invalid="ignore"):
        return np.exp(logs - log_sum_exp(logs)) * logs.size


def error_of_mean(series: np.ndarray, size: float | None = None) -> float:
    """The Monte Carlo error of the mean. Draws that are no chain come with their `size`."""
    if not np.isfinite(series).all():
        return math.inf
    return float(series.std()) / math.sqrt(size or effective_size(series))


def effective_size(series: np.ndarray) -> float:
    """The number of independent draws that a ``(chain, draw)`` series, or a flat one, is worth."""
    if series.ndim == 1:
        return series.size
    return float(np.clip(np.nan_to_num(ess_mean(series), nan=series.size), 1, series.size))
