"""The random streams of a run, which all follow from its one seed."""

from __future__ import annotations

from collections.abc import Mapping
from enum import IntEnum
from typing import Any

import numpy as np

#: A generator as plain data, in NumPy's own layout.
GeneratorState = Mapping[str, Any]


class Stream(IntEnum):
    """What a stream is for. Changing a number changes the result of every seed."""

    CHAINS = 0
    DISCRETE = 1
    RUNS = 2
    RESAMPLING = 3
    POINTS = 4
    PRIOR = 5
    POOLING = 6
    SHARED_WARMUP = 20


def generator(seed: int, *purpose: int) -> np.random.Generator:
    """A stream that is independent of the same seed's streams for other purposes."""
    key = tuple(map(int, purpose))
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=key)))


def restored(state: GeneratorState) -> np.random.Generator:
    """A new generator that goes on from this state."""
    rng = np.random.default_rng(0)
    rng.bit_generator.state = dict(state)
    return rng
