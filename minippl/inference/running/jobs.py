"""A `Job` says what is to be done, and advances a `ChainState` towards that, block by block."""

from __future__ import annotations

import math
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from minippl.inference.protocol import Block, Integrator, Sampler, State
from minippl.inference.running.state import ChainState
from minippl.inference.running.stopping import Stop
from minippl.inference.running.streams import GeneratorState, restored
from minippl.inference.running.watching import OverBudget, WatchedChain
from minippl.target import Target

#: The time between two looks at signals, progress and checkpoints.
BLOCK_SECONDS = 0.1
#: The longest that an engine may be out of reach, should its iterations turn slow.
UNWATCHED_SECONDS = 0.5
#: About how many calls an engine may make before it returns, however little it is asked for.
LONGEST_ITERATION = 1024
#: The largest first block. Later ones are sized by the time that those before them took.
FIRST_BLOCK = 4096
#: The clock cannot tell a shorter time from none.
CLOCK_TICK = 1e-9
_MOST_BLOCK_GROWTH = 16
#: A result of more numbers than this, for every call, would swell a checkpoint.
_LARGEST_RECORDED_RESULT = 256


class Snapshot(NamedTuple):
    """A copy of all that an engine may change, to which a chain can be put back."""

    engine_state: State | None
    rng: GeneratorState

    @classmethod
    def of(cls, state: ChainState) -> Snapshot:
        """The chain as it is now."""
        arrays = state.engine_state
        copies = None if arrays is None else {key: np.copy(value) for key, value in arrays.items()}
        return cls(copies, state.rng.bit_generator.state)

    def restore(self, state: ChainState) -> None:
        """Put the chain back. This can be done once."""
        state.engine_state, state.rng.bit_generator.state = self.engine_state, dict(self.rng)


@dataclass(frozen=True, kw_only=True)
class Job(ABC):
    """All that a worker needs to advance any chain of a run."""

    #: What a chain is called in messages.
    noun: ClassVar[str]
    #: What has become of the chains whose stored state could not be used.
    restart_note: ClassVar[str]

    target: Target
    engine: Sampler | Integrator
    #: An instance of the engine's options class.
    options: object
    #: Each chain's share of `max_evals`.
    budget: int | None

    def chain(self, state: ChainState, stop: Stop) -> WatchedChain:
        """The surroundings that the engine sees."""
        return WatchedChain(self.target, state.rng, self.options, max_evals=self.budget, stop=stop)

    def prepared(self, states: Sequence[ChainState], rng: np.random.Generator, stop: Stop) -> Job:
        """The job, with any work done that its chains share."""
        return self

    def values(
        self, x: np.ndarray, rng_state: GeneratorState, in_cube: bool = False
    ) -> tuple[Block, GeneratorState]:
        """The variables at these points, with a generator that comes and goes as plain data."""
        rng = restored(rng_state)
        transform = self.target.prior_transform if in_cube else self.target.constrain
        return transform(x, rng), rng.bit_generator.state

    def upgrade(self, state: ChainState) -> bool:
        """Bring a stored state to the engine's version. It is False if the state had to go."""
        engine, version = self.engine, state.engine_version
        state.engine_version = engine.state_version
        if state.engine_state is None or version == engine.state_version:
            return True
        if engine.migrate is not None and version < engine.state_version:
            chain = self.chain(state, Stop())
            state.engine_state = engine.migrate(chain, state.engine_state, version)
            if state.engine_state is not None:
                return True
        state.engine_state, state.is_out_of_budget = None, False
        self._restart(state)
        return False

    def finished(self, state: ChainState) -> bool:
        """Whether there is nothing more to do, or nothing more that can be afforded."""
        if self.reached_goal(state):
            return True
        if self.budget is None:
            return False
        is_spent = state.is_out_of_budget and state.budget == self.budget
        return is_spent or state.n_evals >= self.budget

    def step(self, chain: WatchedChain, state: ChainState) -> None:
        """Advance by one block. If that fails, a watched chain is left as it was before."""
        chain.calls, chain.best = 0, state.evaluation
        chain.allowance = math.inf if self.budget is None else self.budget - state.n_evals
        chain.watching = self._needs_watching(chain, state)
        before = Snapshot.of(state) if chain.watching or state.engine_state is None else None
        state.is_consistent, state.is_out_of_budget, state.budget = False, False, self.budget
        try:
            self._advance(chain, state)
        except BaseException as error:
            if before is not None:
                before.restore(state)
                state.is_consistent = True
            chain.take_events()
            if not isinstance(error, OverBudget):
                raise
            state.n_evals += chain.calls
            state.is_out_of_budget = True
        state.events.update(chain.take_events())
        state.evaluation, state.is_consistent = chain.best, True

    def _needs_watching(self, chain: WatchedChain, state: ChainState) -> bool:
        return self.target.expensive or self._is_slow(chain, state)

    def _is_slow(self, chain: WatchedChain, state: ChainState) -> bool:
        return state.call_seconds * self._calls_out_of_reach(chain) > UNWATCHED_SECONDS

    def _calls_out_of_reach(self, chain: WatchedChain) -> int:
        return LONGEST_ITERATION

    @abstractmethod
    def reached_goal(self, state: ChainState) -> bool:
        """Whether the chain has done all that was asked of it."""

    @abstractmethod
    def fraction(self, state: ChainState) -> float:
        """Roughly how much of the chain's work is done."""

    @abstractmethod
    def is_warming_up(self, state: ChainState) -> bool:
        """Whether it has nothing to show yet."""

    @abstractmethod
    def _restart(self, state: ChainState) -> None:
        """Keep what can be kept of a chain whose engine has lost its state."""

    @abstractmethod
    def _advance(self, chain: WatchedChain, state: ChainState) -> None:
        """Make one block. Only what a `Snapshot` holds may change before the engine returns."""


@dataclass(frozen=True, kw_only=True)
class IntegrationJob(Job):
    """Runs of an evidence engine."""

    noun = "run"
    restart_note = "Its runs could not be continued, and were made afresh."

    engine: Integrator
    posterior: np.ndarray | None = None
    posterior_logp: np.ndarray | None = None
    #: The error of log Z that each run is to reach.
    tolerance: float | None = None
    #: Whether the black boxes' results join the records, to give derived values after a resume.
    records_results: bool = False

    def chain(self, state: ChainState, stop: Stop) -> WatchedChain:
        chain = super().chain(state, stop)
        chain.posterior, chain.posterior_logp = self.posterior, self.posterior_logp
        chain.tolerance = self.tolerance
        return chain

    def reached_goal(self, state: ChainState) -> bool:
        is_done = state.engine_state is not None and bool(state.engine_state["done"])
        # An engine is also "done" when it can afford no more, which a new budget may change.
        return is_done and (state.budget, state.tolerance) == (self.budget, self.tolerance)

    def fraction(self, state: ChainState) -> float:
        return 0.0 if state.engine_state is None else self.engine.progress(state.engine_state)

    def is_warming_up(self, state: ChainState) -> bool:
        return False

    def _restart(self, state: ChainState) -> None:
        state.blocks, state.n_evals, state.events = [], 0, Counter()

    def _advance(self, chain: WatchedChain, state: ChainState) -> None:
        began = time.perf_counter()
        if state.engine_state is None:
            if not self.target.expensive:
                state.call_seconds = self._time_one_call(chain)
                state.block_size = max(1, min(int(BLOCK_SECONDS / state.call_seconds), FIRST_BLOCK))
                chain.watching = self._is_slow(chain, state)
            state.engine_state = self.engine.init(chain)
        entered = time.perf_counter()
        block = self.engine.advance(chain, state.engine_state, state.block_size)
        seconds = time.perf_counter() - entered
        if self.records_results:
            taken = self.target.take_results().items()
            block = block | {key: x for key, x in taken if x.shape[1] <= _LARGEST_RECORDED_RESULT}
        if block:
            state.blocks.append({key: np.array(values) for key, values in block.items()})
        calls = max(1, int(state.engine_state["n_evals"]) - state.n_evals)
        state.n_evals, state.tolerance = int(state.engine_state["n_evals"]), self.tolerance
        state.sampling_seconds += entered - began + seconds
        state.call_seconds = max(seconds, CLOCK_TICK) / calls
        in_time = int(BLOCK_SECONDS / state.call_seconds)
        state.block_size = max(1, min(_MOST_BLOCK_GROWTH * calls, in_time))

    def _time_one_call(self, chain: WatchedChain) -> float:
        """A probe that the engine never sees, so it is made only where calls are not the cost."""
        function = self.target.bind(self.engine.needs, np.random.default_rng(0))
        point, began = np.full(function.in_size, 0.5), time.perf_counter()
        value = function(point)[0]
        seconds = time.perf_counter() - began
        chain.note(self.engine.needs, point, value)
        return max(seconds, CLOCK_TICK)
