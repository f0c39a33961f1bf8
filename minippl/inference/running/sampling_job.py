"""Advancing a Markov chain: its start, the size of each block, warm-up and thinning."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from minippl.errors import ModelError
from minippl.inference.protocol import Block, Sampler
from minippl.inference.running import thinning
from minippl.inference.running.jobs import (
    BLOCK_SECONDS,
    CLOCK_TICK,
    FIRST_BLOCK,
    LONGEST_ITERATION,
    UNWATCHED_SECONDS,
    Job,
    Snapshot,
)
from minippl.inference.running.starts import Init, Start, StartPlan, find_start, plan_starts
from minippl.inference.running.state import ChainState, Length
from minippl.inference.running.stopping import Stop
from minippl.inference.running.values import add_values
from minippl.inference.running.watching import WatchedChain

#: An engine in Python has costs of its own, of which a call's time says nothing.
_FIRST_PYTHON_BLOCK = 16
#: An exception from a black box costs the block that it ends, so those are kept short.
_LONGEST_EXPENSIVE_BLOCK = 100
#: An engine may hold several copies of a block, and most of its rows may be thinned away.
_MOST_BLOCK_BYTES = 1 << 24
#: Each block may be this many times the last, and up to the second figure where that is safe.
_BLOCK_GROWTH, _SAFE_BLOCK_GROWTH = 4, 64
#: A block is safe if it ends in time although this share of its iterations are the longest.
_SLOW_SHARE = 0.25
#: An engine's state of this many bytes is copied in no time.
_SMALL_STATE = 1 << 20
#: A target that costs less has no solver to fail, and a copy would show in the time of its fit.
_CHEAPEST_WITH_EVENTS = 2000
#: A block under a budget is expected to take no more than one part in this many of what is left.
_BUDGET_MARGIN = 3


@dataclass(frozen=True, kw_only=True)
class SamplingJob(Job):
    """Markov chains."""

    noun = "chain"
    restart_note = "Its draws are kept, and a chain that goes on warms up again first."

    engine: Sampler
    warmup: int
    warmup_is_default: bool
    #: The length of a chain that has no `extension`.
    length: Length
    inits: tuple[Init, ...]
    starts: StartPlan | None = None

    def prepared(self, states: Sequence[ChainState], rng: np.random.Generator, stop: Stop) -> Job:
        unstarted = [x for x in states if x.engine_state is None and x.restart_at is None]
        if all(self.finished(state) for state in unstarted):
            return self
        budget = None if self.budget is None else self.budget * len(states)
        chain = WatchedChain(self.target, rng, None, max_evals=budget, stop=stop)
        return replace(self, starts=plan_starts(chain, self.engine.needs, self.inits))

    def chain(self, state: ChainState, stop: Stop) -> WatchedChain:
        chain = super().chain(state, stop)
        chain.warmup, chain.warmup_is_default = self.warmup, self.warmup_is_default
        return chain

    def goal(self, state: ChainState) -> Length:
        """The length that this chain is to reach."""
        return state.extension or self.length

    def reached_goal(self, state: ChainState) -> bool:
        return state.iterations >= self.goal(state).iterations

    def fraction(self, state: ChainState) -> float:
        warmed = state.warmup_iterations
        warmup = warmed if state.iterations else max(self.warmup, warmed)
        return (warmed + state.iterations) / (warmup + self.goal(state).iterations)

    def is_warming_up(self, state: ChainState) -> bool:
        return not state.iterations

    def _needs_watching(self, chain: WatchedChain, state: ChainState) -> bool:
        if self.budget is not None and (
            state.engine_state is None or chain.allowance < self.engine.max_cost(chain)
        ):
            return True
        return super()._needs_watching(chain, state)

    def _calls_out_of_reach(self, chain: WatchedChain) -> int:
        return max(1, min(self.engine.max_cost(chain), LONGEST_ITERATION))

    def _restart(self, state: ChainState) -> None:
        state.warmup_iterations = 0
        state.restart_at = state.blocks[-1]["x"][-1] if state.blocks else None

    def _advance(self, chain: WatchedChain, state: ChainState) -> None:
        began, is_first = time.perf_counter(), state.engine_state is None
        start_calls = self._begin(chain, state) if is_first else 0
        harmless = not self.target.expensive  # what a black box rejects is always worth a warning
        start_events = chain.take_events() if harmless else {}
        entered = time.perf_counter()
        block, warming = self._iterate_within_budget(chain, state, is_first)
        seconds = time.perf_counter() - entered
        if self.target.expensive:
            self._add_values(chain, state, block)

        made, calls = len(block["x"]), int(block["n_evals"].sum())
        state.warmup_events.update(start_events)
        if harmless and warming == made:
            state.warmup_events.update(chain.take_events())
        self._keep(state, block, warming)
        state.n_evals += start_calls + calls
        in_warmup = int(block["n_evals"][:warming].sum()) / calls if calls else warming / made
        state.warmup_seconds += entered - began + seconds * in_warmup
        state.sampling_seconds += seconds * (1 - in_warmup)
        state.call_seconds = seconds / max(calls, 1)
        self._resize_blocks(chain, state, seconds / made)

    def _begin(self, chain: WatchedChain, state: ChainState) -> int:
        """Find a start point, and start the engine there. It returns the calls that this took."""
        start = self._start(chain, state)
        state.call_seconds = state.call_seconds or start.call_seconds
        chain.note(self.engine.needs, start.x, start.out[0])
        chain.watching |= self._is_slow(chain, state)
        is_native = self.engine.compiled and not self.target.expensive
        most = FIRST_BLOCK if is_native else _FIRST_PYTHON_BLOCK
        state.block_size = max(1, min(self._safe_block_size(chain, state), most))
        if self.target.expensive:
            state.values_rng = state.rng.bit_generator.jumped().state  # type: ignore[attr-defined]
        state.engine_state = self.engine.init(chain, start.x, start.out)
        return start.calls

    def _start(self, chain: WatchedChain, state: ChainState) -> Start:
        calls = 0
        if state.restart_at is not None:
            began = time.perf_counter()
            out, calls = chain.function(self.engine.needs)(state.restart_at), 1
            if np.isfinite(out).all():
                return Start(state.restart_at.copy(), out, calls, time.perf_counter() - began)
        init = self.inits[state.index]
        start = find_start(chain, self.engine.needs, init, self.starts, state.index)
        state.warnings = list(start.warnings)
        return start._replace(calls=start.calls + calls)

    def _iterate_within_budget(
        self, chain: WatchedChain, state: ChainState, is_first: bool
    ) -> tuple[Block, int]:
        """A budget must allow for the longest iterations, which are a thousand times the usual.

        That would leave blocks of one. A compiled model's calls have no effect but their result, so
        it makes a block of the usual cost, which is taken back in the rare case that it overspends.
        """
        n = self._next_block_size(state)
        if self.budget is None:
            return self._iterate(chain, state, n, is_first)
        left = int(chain.allowance - chain.calls)
        safe = max(1, min(n, left // max(1, self.engine.max_cost(chain))))
        made = state.warmup_iterations + state.iterations
        likely = min(n, int(left * made / (_BUDGET_MARGIN * max(1, state.n_evals))))
        is_compiled = self.target.cost > 0 and not self.target.expensive
        if is_compiled and likely > safe and not is_first and not self._is_slow(chain, state):
            before, was_watching, chain.watching = Snapshot.of(state), chain.watching, False
            block, warming = self._iterate(chain, state, likely, is_first)
            if block["n_evals"].sum() <= left:
                return block, warming
            before.restore(state)
            chain.take_events()
            chain.watching = was_watching
        return self._iterate(chain, state, safe, is_first)

    def _iterate(
        self, chain: WatchedChain, state: ChainState, n: int, is_first: bool
    ) -> tuple[Block, int]:
        """Up to `n` iterations, and how many of them are warm-up.

        Events are counted by the block, so one that has some must not straddle the end of warm-up.
        An engine may end that unannounced, and the block is then made again, up to there.
        """
        before = Snapshot.of(state) if self._may_repeat(state) else None
        block, warming = self._call_engine(chain, state, n, is_first)
        if before is not None and 0 < warming < n and chain.take_events():
            before.restore(state)
            return self._call_engine(chain, state, warming, is_first)
        return block, warming

    def _may_repeat(self, state: ChainState) -> bool:
        """Whether to keep a copy. Without one, a straddling block's events all count as later."""
        has_warmed_up = state.iterations > 0 and state.restart_at is None
        if has_warmed_up or self.target.expensive or state.engine_state is None:
            return False
        if state.warmup_events:
            return True
        if 0 < self.target.cost < _CHEAPEST_WITH_EVENTS:
            return False
        return sum(np.asarray(x).nbytes for x in state.engine_state.values()) < _SMALL_STATE

    def _call_engine(
        self, chain: WatchedChain, state: ChainState, n: int, is_first: bool
    ) -> tuple[Block, int]:
        assert state.engine_state is not None
        block = dict(self.engine.advance(chain, state.engine_state, n))
        if not self.engine.compiled:
            # An engine in Python may hand out its own state, or a buffer that it fills again.
            block = {key: np.array(values) for key, values in block.items()}
        if is_first or not self.engine.compiled:
            self._check(block, n)
        if "tune" in block:
            return block, int(np.count_nonzero(block.pop("tune")))
        return block, min(n, max(0, self.warmup - state.warmup_iterations))

    def _check(self, block: Block, n: int) -> None:
        """A plug-in's slip should be named here, and not show as a shape error much later."""
        for key in ("x", "n_evals", *block):
            shape = np.asarray(block.get(key, 0)).shape
            if shape[:1] != (n,) or (key == "x" and shape != (n, self.target.dim)):
                found = f"has the shape {shape}" if key in block else "is missing"
                raise ModelError(
                    f"The engine {self.engine.name!r} was asked for {n} iterations in "
                    f"{self.target.dim} dimensions, but its block's {key!r} {found}."
                )

    def _add_values(self, chain: WatchedChain, state: ChainState, block: Block) -> None:
        def constrain(x: np.ndarray) -> Block:
            assert state.values_rng is not None
            values, state.values_rng = (chain.remote_values or self.values)(x, state.values_rng)
            return values

        state.last_values = add_values(block, state.last_values, constrain)

    def _keep(self, state: ChainState, block: Block, warming: int) -> None:
        """Set the rows of warm-up apart, and thin the rest."""
        thin, made = self.goal(state).thin, len(block["x"])
        if warming:
            rows = slice(-state.warmup_iterations % thin, warming, thin)
            keys = state.last_values or ["x"]
            state.keep_warmup([{key: block[key][rows].copy() for key in keys}])
        if warming < made:
            kept, state.diverged = thinning.thin_block(
                block, warming, state.iterations, thin, state.diverged
            )
            if thin != self.length.thin:
                thinning.number_rows(kept, state.iterations, thin)
            if len(kept["x"]):
                state.blocks.append(kept)
            state.restart_at = None
        state.warmup_iterations += warming
        state.iterations += made - warming
        if self.reached_goal(state):
            state.warmup_blocks.clear()

    def _next_block_size(self, state: ChainState) -> int:
        """Never more than the chain needs, so that a longer run passes through the same state."""
        left = self.goal(state).iterations - state.iterations
        # An engine may end a default warm-up at any moment.
        if not self.warmup_is_default and not state.iterations:
            left += max(0, self.warmup - state.warmup_iterations)
        return max(1, min(state.block_size, left, _MOST_BLOCK_BYTES // (8 * self.target.dim)))

    def _resize_blocks(self, chain: WatchedChain, state: ChainState, seconds_each: float) -> None:
        safe = min(self._safe_block_size(chain, state), _SAFE_BLOCK_GROWTH * state.block_size)
        most = max(_BLOCK_GROWTH * state.block_size, safe)
        if self.target.expensive:
            most = min(most, _LONGEST_EXPENSIVE_BLOCK)
        state.block_size = max(1, min(most, int(BLOCK_SECONDS / max(seconds_each, CLOCK_TICK))))

    def _safe_block_size(self, chain: WatchedChain, state: ChainState) -> int:
        slow = state.call_seconds * max(1, _SLOW_SHARE * self._calls_out_of_reach(chain))
        return int(UNWATCHED_SECONDS / max(slow, CLOCK_TICK))
