"""A first fit of a transport, from a single point."""

from __future__ import annotations

import numpy as np

from minippl.target import BoundFunction, Transport

_MOST_NEWTON_STEPS, _MOST_HALVINGS = 12, 8
#: A gain in log density below this ends the search.
_SMALL_GAIN = 0.5
MOST_CALLS = 1 + _MOST_NEWTON_STEPS * _MOST_HALVINGS


def centred(
    transport: Transport, density: BoundFunction, x: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, int]:
    """The block's mode given the rest of `x`, parameters fitted there, and the calls made.

    The origin of a transport fitted at a point is where Newton's method would step from there.
    """
    logp, calls = density(x)[0], 1
    for _ in range(_MOST_NEWTON_STEPS):
        parameters = transport.fit(x[None], rng)
        origin = np.zeros_like(x)
        origin[transport.others] = x[transport.others]
        step, gain = transport.forward(parameters, origin[None])[0][0] - x, 0.0
        for halvings in range(_MOST_HALVINGS):
            trial = x + step / 2**halvings
            out, calls = density(trial), calls + 1
            if np.isfinite(out).all() and out[0] > logp:
                x, logp, gain = trial, out[0], out[0] - logp
                break
        if gain < _SMALL_GAIN or not transport.learns():
            break
    return x, parameters, calls
