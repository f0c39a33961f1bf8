"""The table that describes each element of a posterior, under ArviZ's column names."""

from __future__ import annotations

import numpy as np

from minippl.errors import ModelError
from minippl.results import diagnostics, elements
from minippl.results.description import Description, Draws


def summarise(
    draws: Draws, description: Description, prob: float, sample_size: float | None
) -> dict[str, np.ndarray]:
    """The table's columns. Resampled draws come with a `sample_size`, and are not a chain."""
    if not 0 < prob < 1:
        raise ModelError(f"prob is the mass of the interval, between 0 and 1, not {prob!r}.")
    parts = [elements.columns(name, values, description) for name, values in draws.items()]
    return summarise_columns(
        np.concatenate(parts or [np.empty((0, 0, 0))], axis=2), prob, sample_size
    )


def summarise_columns(
    x: np.ndarray, prob: float, sample_size: float | None
) -> dict[str, np.ndarray]:
    """The same, for draws of shape ``(chain, draw, element)``."""
    pooled = x.reshape(x.shape[0] * x.shape[1], x.shape[2])
    if len(pooled) < 2:
        pooled = np.full((2, x.shape[2]), pooled[0] if len(pooled) else np.nan)
    tail = 50 * (1 - prob)
    with np.errstate(all="ignore"):
        low, high = narrowest_interval(pooled, prob)
        table = {
            "mean": pooled.mean(axis=0),
            "sd": pooled.std(axis=0, ddof=1),
            f"hdi_{tail:g}%": low,
            f"hdi_{100 - tail:g}%": high,
        }
        if sample_size is None:
            return table | {
                "mcse_mean": diagnostics.mcse_mean(x),
                "mcse_sd": diagnostics.mcse_sd(x),
                "ess_bulk": diagnostics.ess_bulk(x),
                "ess_tail": diagnostics.ess_tail(x),
                "r_hat": diagnostics.rhat(x),
            }
        squares = (pooled - table["mean"]) ** 2
        return table | {
            "mcse_mean": table["sd"] / np.sqrt(sample_size),
            "mcse_sd": squares.std(axis=0) / (2 * table["sd"] * np.sqrt(sample_size)),
            "ess_bulk": np.full(x.shape[2], float(sample_size)),
            "ess_tail": np.full(x.shape[2], float(sample_size)),
            "r_hat": np.full(x.shape[2], np.nan),
        }


def narrowest_interval(pooled: np.ndarray, prob: float) -> tuple[np.ndarray, np.ndarray]:
    """For each column, the ends of the shortest interval that holds `prob` of the draws."""
    ordered = np.sort(pooled, axis=0)
    span = int(prob * len(ordered))
    start = np.argmin(ordered[span:] - ordered[: len(ordered) - span], axis=0)
    column = np.arange(ordered.shape[1])
    return ordered[start, column], ordered[start + span, column]
