"""The arguments of `fit` and `evidence` that are no engine's own, as checked records."""

from __future__ import annotations

import dataclasses
import math
import numbers
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from minippl.errors import ModelError
from minippl.inference.options import (
    MOST_ITERATIONS,
    MOST_RUNS,
    MOST_WORKERS,
    check_between,
    check_feasible,
    optional_number,
    whole_number,
)
from minippl.results.description import Seed

Values = Mapping[str, object]


@dataclass
class RunSettings:
    """What every run takes, whatever its engine."""

    seed: Seed = None
    progress: bool = True
    checkpoint: str | os.PathLike[str] | None = None
    checkpoint_every: float = 60.0
    executor: object = None
    max_evals: int | None = None
    threads: int | None = None

    def __post_init__(self) -> None:
        every: object = self.checkpoint_every
        if not isinstance(every, numbers.Real) or not float(every) >= 0:
            raise ModelError(f"checkpoint_every must be a number of seconds, not {every!r}.")
        # A budget of nothing reads a checkpoint without adding to it.
        least = 1 if self.checkpoint is None else 0
        self.max_evals = optional_number("max_evals", self.max_evals, least)
        self.threads = optional_number("threads", self.threads)
        check_feasible("threads", self.threads, MOST_WORKERS)


@dataclass
class ChainSettings:
    """What a run of Markov chains takes besides. None leaves a length to the engine."""

    chains: int = 4
    warmup: int | None = None
    draws: int | None = None
    thin: int = 1
    init: Values | Sequence[Values] | None = None
    ess: float | None = None

    def __post_init__(self) -> None:
        self.chains = whole_number("chains", self.chains)
        self.warmup = optional_number("warmup", self.warmup, 0)
        self.draws = optional_number("draws", self.draws)
        self.thin = whole_number("thin", self.thin)
        check_feasible("chains", self.chains, MOST_RUNS)
        check_feasible("warmup", self.warmup, MOST_ITERATIONS)
        if self.ess is not None:
            check_between("ess", self.ess, 0, math.inf)
            self.ess = float(self.ess)

    def given(self) -> dict[str, object]:
        """The settings that differ from their defaults."""
        defaults = vars(ChainSettings())
        return {
            name: value
            for name, value in vars(self).items()
            if value is not None and (defaults[name] is None or value != defaults[name])
        }


RUN_SETTINGS = tuple(field.name for field in dataclasses.fields(RunSettings))
CHAIN_SETTINGS = tuple(field.name for field in dataclasses.fields(ChainSettings))


def integer_seed(seed: Seed) -> int | None:
    """The one integer from which all of a run's randomness follows."""
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**63))
    if isinstance(seed, np.random.SeedSequence):
        return int(seed.generate_state(1, np.uint64)[0])
    return optional_number("seed", seed, 0)
