"""Chooses which of many cheap candidates are worth a true call, without biasing an integral.

Each candidate gets a known, positive chance of being chosen, and one that is chosen counts for the
inverse of its chance (Horvitz and Thompson 1952). A poor surrogate therefore only adds variance,
and no more than a fixed factor of it, since some of the calls are spread evenly.
"""

from __future__ import annotations

import numpy as np

from minippl.inference.running.merging import systematic

_EVEN_SHARE = 1 / 3
_BISECTIONS = 50


def screen(
    log_promise: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The indices of `count` candidates, in random order, and the chance that each had.

    `log_promise` is the log of what each is expected to add to the integral, up to a constant.
    """
    chances = _chances(log_promise, count)
    chosen = systematic(chances, count, rng)
    return chosen, chances[chosen]


def _chances(log_promise: np.ndarray, count: int) -> np.ndarray:
    """They add up to `count`, and above an even floor follow the promise until they reach 1."""
    size, is_known = len(log_promise), np.isfinite(log_promise)
    if is_known.sum() <= count:
        return np.full(size, count / size)
    log_promise = np.where(is_known, log_promise, -np.inf)
    # At this level the best `count` candidates are certain, which is too many.
    low = np.partition(log_promise, -count)[-count]
    high, floor = low + 100, _EVEN_SHARE * count / size
    for _ in range(_BISECTIONS):
        level = (low + high) / 2
        chances = floor + (1 - floor) * np.exp(np.clip(log_promise - level, -100, 0))
        low, high = (level, high) if chances.sum() > count else (low, level)
    return chances * (count / chances.sum())
