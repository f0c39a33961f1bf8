"""The Metropolis test, for every compiled sampler."""

from __future__ import annotations

import math

from minippl.inference.kernels.random import uniform
from minippl.jit.dialect import RandomState, inlined


@inlined
def acceptance(log_ratio: float) -> float:
    """The probability of accepting a proposal. A density of NaN or +inf is never accepted."""
    return math.exp(min(log_ratio, 0.0)) if log_ratio < math.inf else 0.0


@inlined
def accepts(rng: RandomState, probability: float) -> bool:
    """Toss the coin."""
    return uniform(rng) < probability
