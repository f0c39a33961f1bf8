"""Many short Hamiltonian chains side by side, which find tails that a normal's draws miss."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

#: The trajectories of each chain, and how many of the first are not reported.
_TRAJECTORIES, _UNREPORTED = 12, 4
#: The steps of a trajectory. At the largest size they turn a standard normal by about a third.
_STEPS, _LARGEST_STEP = 3, 0.8
#: Each trajectory's step is a random share of the common one, down to this, to enter narrow places.
_LEAST_SHARE = 0.5
#: The common step moves towards the size at which this share of the trajectories is accepted.
_ACCEPTANCE = 0.7


def scout(
    density: Callable[[np.ndarray], np.ndarray], x: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The points that chains from the rows of `x` visit, of shape ``(visit, chain, dim)``.

    For each row, `density` gives the log of a density that is roughly a standard normal, followed
    by its gradient.
    """
    out, step, visited = density(x), _LARGEST_STEP, []
    for _ in range(_TRAJECTORIES):
        angles = step * rng.uniform(_LEAST_SHARE, 1, (len(x), 1))
        end, end_out, gain = _trajectories(density, x, out, angles, rng)
        accepted = (gain > -rng.exponential(size=len(x)))[:, None]
        x, out = np.where(accepted, end, x), np.where(accepted, end_out, out)
        step = min(_LARGEST_STEP, step * math.exp(accepted.mean() - _ACCEPTANCE))
        visited.append(x)
    return np.array(visited[_UNREPORTED:])


def _trajectories(
    density: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    out: np.ndarray,
    angles: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Their ends, the density there, and the log of each one's acceptance ratio.

    With this kick and drift a step is an exact rotation on a standard normal, in any dimension.
    """
    kick, drift = np.tan(angles / 2), np.sin(angles)
    momentum, is_lost = rng.standard_normal(x.shape), np.zeros(len(x), bool)
    before = out[:, 0] - np.sum(momentum**2, axis=1) / 2
    for _ in range(_STEPS):
        momentum += kick * out[:, 1:]
        moved = x + drift * momentum
        is_lost |= ~np.isfinite(moved).all(axis=1)
        x = np.where(is_lost[:, None], x, moved)
        out = density(x)
        momentum += kick * out[:, 1:]
    after = out[:, 0] - np.sum(momentum**2, axis=1) / 2
    return x, out, np.where(is_lost | ~np.isfinite(after), -np.inf, after - before)
