"""The table that describes each element of a posterior, under ArviZ's column names."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from numbers import Real

import numpy as np

from minippl.errors import ModelError, unknown
from minippl.results.diagnostics import ElementRows, measure

Interval = Callable[[np.ndarray, float], tuple[np.ndarray, np.ndarray]]


def summarise(
    parts: Sequence[np.ndarray],
    prob: float,
    sample_size: float | None,
    interval: str = "hdi",
    median: bool = False,
) -> dict[str, np.ndarray]:
    """The table's columns, for variables of shape ``(chain, draw, element)``.

    Resampled draws come with a `sample_size`, and are not a chain.
    """
    ends_of = interval_function(interval, prob)
    tail, prefix = 50 * (1 - prob), "hdi_" if interval == "hdi" else ""
    names = ["mean", "sd", "median", f"{prefix}{tail:g}%", f"{prefix}{100 - tail:g}%"]
    names += ["mcse_mean", "mcse_sd", "ess_bulk", "ess_tail", "r_hat"]

    def columns(batch: ElementRows) -> list[np.ndarray]:
        if sample_size is None:
            rhat, bulk, tails = batch.convergence()
        else:
            rhat = np.full(len(batch.values), np.nan)
            bulk = tails = np.where(np.isnan(batch.ordered[:, -1]), np.nan, sample_size)
        mean, sd, mcse_mean, mcse_sd, _ = batch.moments(sample_size)
        middle, ends = quantile(batch.ordered, 0.5), ends_of(batch.ordered, prob)
        return [mean, sd, middle, *ends, mcse_mean, mcse_sd, bulk, tails, rhat]

    table = dict(zip(names, measure(parts, columns, len(names))))
    return {name: column for name, column in table.items() if median or name != "median"}


def interval_function(interval: str, prob: float) -> Interval:
    """What gives the ends of this kind of interval, which must be one that can have mass `prob`."""
    if not isinstance(prob, Real) or not 0 < prob < 1:
        raise ModelError(f"prob is the mass of the interval, between 0 and 1, not {prob!r}.")
    functions = {"hdi": narrowest_interval, "quantile": central_interval}
    if interval not in functions:
        raise unknown("interval", interval, functions)
    return functions[interval]


def quantile(ordered: np.ndarray, level: float) -> np.ndarray:
    """For each sorted row, as NumPy's default has it. It is NaN if any draw is."""
    place, share = divmod(level * (ordered.shape[1] - 1), 1)
    low, high = ordered[:, int(place)], ordered[:, int(place) + (share > 0)]
    with np.errstate(invalid="ignore"):
        between = np.where(low == high, low, (1 - share) * low + share * high)
    return np.where(np.isnan(ordered[:, -1]), np.nan, between)


def central_interval(ordered: np.ndarray, prob: float) -> tuple[np.ndarray, np.ndarray]:
    """For each sorted row, the ends that leave as many draws below as above."""
    return quantile(ordered, (1 - prob) / 2), quantile(ordered, (1 + prob) / 2)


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
