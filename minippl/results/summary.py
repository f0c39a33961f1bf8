"""The table that describes each element of a posterior, under ArviZ's column names."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real

import numpy as np

from minippl.errors import ModelError
from minippl.results.diagnostics import Batch, measure


def summarise(
    parts: Sequence[np.ndarray], prob: float, sample_size: float | None
) -> dict[str, np.ndarray]:
    """The table's columns, for variables of shape ``(chain, draw, element)``.

    Resampled draws come with a `sample_size`, and are not a chain.
    """
    if not isinstance(prob, Real) or not 0 < prob < 1:
        raise ModelError(f"prob is the mass of the interval, between 0 and 1, not {prob!r}.")
    tail = 50 * (1 - prob)
    names = ["mean", "sd", f"hdi_{tail:g}%", f"hdi_{100 - tail:g}%", "mcse_mean", "mcse_sd"]
    names += ["ess_bulk", "ess_tail", "r_hat"]

    def columns(batch: Batch) -> list[np.ndarray]:
        if sample_size is None:
            rhat, bulk, tails = batch.convergence()
        else:
            rhat = np.full(len(batch.values), np.nan)
            bulk = tails = np.where(np.isnan(batch.ordered[:, -1]), np.nan, sample_size)
        mean, sd, mcse_mean, mcse_sd, _ = batch.moments(sample_size)
        interval = narrowest_interval(batch.ordered, prob)
        return [mean, sd, *interval, mcse_mean, mcse_sd, bulk, tails, rhat]

    return dict(zip(names, measure(parts, columns, len(names))))


def narrowest_interval(ordered: np.ndarray, prob: float) -> tuple[np.ndarray, np.ndarray]:
    """For each sorted row, the ends of the shortest interval that holds `prob` of its draws.

    Both are NaN if any draw is. An end is infinite only if too few draws are finite.
    """
    span = int(prob * ordered.shape[1])
    lows, highs = ordered[:, : ordered.shape[1] - span], ordered[:, span:]
    widths = np.where(lows == highs, 0, highs - lows)
    row, start = np.arange(len(ordered)), np.argmin(widths, axis=1)
    # Of intervals that all reach up to infinity, the last lies within the others.
    start[np.isinf(widths[row, start]) & (highs[:, 0] == np.inf)] = -1
    has_nan = np.isnan(ordered[:, -1])
    return np.where(has_nan, np.nan, lows[row, start]), np.where(has_nan, np.nan, highs[row, start])
