"""One chain driven through the protocol alone, so that no check rests on the runner."""

from __future__ import annotations

from typing import Any

import numpy as np

from minippl.errors import ModelError
from minippl.inference.protocol import Block, Chain, Engine, Sampler
from minippl.inference.registry import find_engine
from minippl.target import Target


def as_engine(engine: Engine | str) -> Engine:
    """The engine itself, or the one of this name."""
    return find_engine(engine) if isinstance(engine, str) else engine


class RunningChain:
    """A sampler started at the unconstrained point `x`. Other keywords are the engine's options."""

    def __init__(
        self,
        engine: Sampler | str,
        target: Target,
        x: Any,
        *,
        warmup: int | None = None,
        seed: Any = 0,
        **options: Any,
    ):
        found = as_engine(engine)
        if not isinstance(found, Sampler):
            raise ModelError(f"{found.name!r} is no Markov chain engine. Use check_evidence.")
        self.engine = found
        settings = found.options(**options)
        length = found.lengths(target, settings, None)[0] if warmup is None else warmup
        self.chain = Chain(target, np.random.default_rng(seed), settings, length, warmup is None)
        self.x = np.array(x, dtype=float)
        self.state = found.init(self.chain, self.x.copy(), self._evaluate(self.x))
        self._iterations = 0

    def advance(self, n: int) -> Block:
        """The records of the next `n` iterations, with ``"tune"`` marking those of warm-up."""
        block = dict(self.engine.advance(self.chain, self.state, n))
        block.setdefault("tune", self._iterations + np.arange(n) < self.chain.warmup)
        self._iterations += n
        self.x = block["x"][-1].copy()
        return block

    def warm_up(self) -> RunningChain:
        """Advance past the end of warm-up, to a point that played no part in the tuning."""
        while self.advance(max(self.chain.warmup - self._iterations, 20))["tune"][-1]:
            pass
        tuned_at = self.x
        for _ in range(50):
            self.advance(10)
            if np.any(self.x != tuned_at):
                break
        return self

    def relocate(self, x: np.ndarray, target: Target | None = None) -> None:
        """Move the chain to `x`, on another target if one is given, keeping what it has learned."""
        old = np.concatenate([self.x, self._evaluate(self.x)])
        if target is not None:
            self.chain.target, self.chain.functions = target, {}
        out = self._evaluate(x)
        self.x = x.copy()
        if self.engine.relocate is not None:
            self.engine.relocate(self.chain, self.state, x.copy(), out)
            return
        # The state is opaque, but the numbers that describe the old point are known to the bit.
        new = np.concatenate([x, out])
        for name, array in self.state.items():
            if np.asarray(array).dtype == np.float64:
                array = self.state[name] = np.asarray(array)
                matches = array[..., None] == old
                found = matches.any(axis=-1)
                array[found] = new[matches.argmax(axis=-1)[found]]

    def _evaluate(self, x: np.ndarray) -> np.ndarray:
        return self.chain.function(self.engine.needs)(x)
