"""How far one chain has got: all that a checkpoint saves, and that an executor is sent."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from minippl.inference.blocks import joined
from minippl.inference.protocol import Block, State
from minippl.inference.running.identity import Evaluation
from minippl.inference.running.streams import GeneratorState

_MOST_WARMUP_BYTES = 1 << 24
_MOST_WARMUP_BLOCKS = 128


class Length(NamedTuple):
    """The part of a chain after warm-up: `draws` are kept, one in every `thin` iterations."""

    draws: int
    thin: int

    @property
    def iterations(self) -> int:
        """The iterations that it takes."""
        return self.draws * self.thin


@dataclass
class ChainState:
    """One Markov chain, or one run of an evidence engine, between two blocks."""

    index: int
    rng: np.random.Generator
    #: None until the engine has started, and for a stored state that it could not take up.
    engine_state: State | None = None
    #: The engine's `state_version` when it made that state.
    engine_version: int = 1
    #: False if an exception has left the engine's state half updated, so that it must not be saved.
    is_consistent: bool = True
    #: The last draw of a stored chain that has to warm up again.
    restart_at: np.ndarray | None = None
    #: A call that the target must reproduce for the chain to be resumed.
    evaluation: Evaluation | None = None

    #: The kept draws and their statistics, or an integrator's records.
    blocks: list[Block] = field(default_factory=list)
    #: The latest of warm-up, held only until the chain has finished, for a run that is cut short.
    warmup_blocks: list[Block] = field(default_factory=list)
    #: For `add_values`: the last point's values, and the generator that they use.
    last_values: Block = field(default_factory=dict)
    values_rng: GeneratorState | None = None

    warmup_iterations: int = 0
    #: Those after warm-up, before thinning.
    iterations: int = 0
    #: The length that it is to reach, if that was raised because the first was too short.
    extension: Length | None = None
    #: Whether there was a divergence since the last kept draw.
    diverged: bool = False

    n_evals: int = 0
    #: The share of `max_evals` under which it last ran, and whether that ran out.
    budget: int | None = None
    is_out_of_budget: bool = False
    #: The error of log Z at which it last aimed.
    tolerance: float | None = None
    #: What the target's functions have counted. Those in `warmup_events` did no harm.
    events: Counter[str] = field(default_factory=Counter)
    warmup_events: Counter[str] = field(default_factory=Counter)
    #: Doubts that arose on the way, which the draws themselves will not show.
    warnings: list[str] = field(default_factory=list)

    warmup_seconds: float = 0.0
    sampling_seconds: float = 0.0
    #: The size of the next block, and the time of one call. Neither affects the result.
    block_size: int = 1
    call_seconds: float = 0.0

    @property
    def seconds(self) -> float:
        """The time spent on it so far."""
        return self.warmup_seconds + self.sampling_seconds

    def keep_warmup(self, blocks: list[Block]) -> None:
        """Add to `warmup_blocks`, dropping the earliest if they would take too much memory."""
        kept = self.warmup_blocks
        for block in blocks:
            # Small blocks are joined, so that there are never many to add up.
            if kept and kept[-1]["x"].nbytes < _MOST_WARMUP_BYTES // _MOST_WARMUP_BLOCKS:
                block = joined([kept.pop(), block])
            kept.append(block)
        size = sum(block["x"].nbytes for block in self.warmup_blocks)
        while size > _MOST_WARMUP_BYTES and len(self.warmup_blocks) > 1:
            size -= self.warmup_blocks.pop(0)["x"].nbytes
