"""A run as data: a `Job` says what is to be done, and each `Track` how far one chain has got."""

from __future__ import annotations

import math
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from minippl.errors import ModelError
from minippl.inference.protocol import Block, Engine, Integrator, Sampler, State
from minippl.inference.running.identity import Evaluation
from minippl.inference.running.starts import Init, Start, find_start
from minippl.inference.running.stopping import Stop
from minippl.inference.running.streams import restored
from minippl.inference.running.values import add_values
from minippl.inference.running.watching import OverBudget, WatchedChain
from minippl.target import Target

#: The time between two looks at signals, progress and checkpoints.
_BLOCK_SECONDS = 0.1
#: The longest that an engine may be out of reach, should its iterations turn slow.
_BLIND_SECONDS = 0.5
#: About how many calls an engine may make before it returns, however little it is asked for.
_LONGEST_ITERATION = 1024


@dataclass
class Track:
    """One chain, or one run of an evidence engine, between two blocks."""

    index: int
    rng: np.random.Generator
    state: State | None = None
    #: The engine's `state_version` when it made the state.
    state_version: int = 1
    #: The last draw of a stored chain that has to warm up again.
    restart_at: np.ndarray | None = None
    #: The kept draws and their statistics, or an integrator's records.
    blocks: list[Block] = field(default_factory=list)
    #: Held only until the chain has finished, for a run that is cut short.
    warmup_blocks: list[Block] = field(default_factory=list)
    #: For `add_values`: the last point's values, and the state of the generator that they use.
    latest: Block = field(default_factory=dict)
    values_rng: Any = None
    #: The iterations made in warm-up, and after it before thinning.
    tuned: int = 0
    sampled: int = 0
    #: Whether there was a divergence since the last kept draw.
    diverged: bool = False
    #: A call that the target must reproduce for the track to be resumed.
    evaluation: Evaluation | None = None
    n_evals: int = 0
    events: Counter[str] = field(default_factory=Counter)
    #: The budget under which it last ran, and whether that ran out.
    budget: int | None = None
    spent: bool = False
    warmup_seconds: float = 0.0
    sampling_seconds: float = 0.0
    #: The size of the next block, and the time of one call. Neither affects the result.
    pace: int = 1
    call_seconds: float = 0.0
    #: False if an exception has left the state half updated, so that it must not be saved.
    sound: bool = True

    @property
    def seconds(self) -> float:
        """The time spent on it so far."""
        return self.warmup_seconds + self.sampling_seconds


def joined(blocks: Sequence[Block]) -> Block:
    """The blocks' entries, each joined along its first axis."""
    keys = dict.fromkeys(key for block in blocks for key in block)
    return {key: np.concatenate([block[key] for block in blocks if key in block]) for key in keys}


@dataclass(frozen=True, kw_only=True)
class Job(ABC):
    """All that a worker needs to advance any track of a run."""

    #: What a track is called in messages.
    noun: ClassVar[str]
    #: What has become of the tracks whose stored state could not be used.
    restart_note: ClassVar[str]

    target: Target
    engine: Engine
    options: Any
    #: Each track's share of `max_evals`.
    budget: int | None

    def chain(self, track: Track, stop: Stop) -> WatchedChain:
        """The surroundings that the engine sees."""
        return WatchedChain(self.target, track.rng, self.options, max_evals=self.budget, stop=stop)

    def values(self, x: np.ndarray, rng_state: Any, in_cube: bool = False) -> tuple[Block, Any]:
        """The variables at these points, with a generator that comes and goes as plain data."""
        rng = restored(rng_state)
        transform = self.target.prior_transform if in_cube else self.target.constrain
        return transform(x, rng), rng.bit_generator.state

    def upgrade(self, track: Track) -> bool:
        """Bring a stored state to the engine's version. It is False if the state had to go."""
        engine, version = self.engine, track.state_version
        track.state_version = engine.state_version
        if track.state is None or version == engine.state_version:
            return True
        if engine.migrate is not None and version < engine.state_version:
            track.state = engine.migrate(self.chain(track, Stop()), track.state, version)
            if track.state is not None:
                return True
        track.state, track.spent = None, False
        self._restart(track)
        return False

    def finished(self, track: Track) -> bool:
        """Whether there is nothing more to do, or nothing more that can be afforded."""
        if self.reached_goal(track):
            return True
        if self.budget is None:
            return False
        return track.n_evals >= self.budget or (track.spent and track.budget == self.budget)

    def step(self, chain: WatchedChain, track: Track) -> None:
        """Advance by one block. If that fails, a watched track is left as it was before."""
        chain.calls, chain.best = 0, track.evaluation
        chain.allowance = math.inf if self.budget is None else self.budget - track.n_evals
        chain.watching = self._needs_watching(chain, track)
        can_undo = chain.watching or track.state is None
        if can_undo:
            state = track.state and {key: np.copy(value) for key, value in track.state.items()}
            random_state = track.rng.bit_generator.state
        track.sound, track.spent, track.budget = False, False, self.budget
        try:
            self._advance(chain, track)
        except BaseException as error:
            if can_undo:
                track.state, track.rng.bit_generator.state, track.sound = state, random_state, True
            chain.take_events()
            if not isinstance(error, OverBudget):
                raise
            track.n_evals += chain.calls
            track.spent = True
        track.events.update(chain.take_events())
        track.evaluation = chain.best
        track.sound = True

    def _needs_watching(self, chain: WatchedChain, track: Track) -> bool:
        return self.target.expensive or self._is_slow(chain, track)

    def _is_slow(self, chain: WatchedChain, track: Track) -> bool:
        return track.call_seconds * self._calls_out_of_reach(chain) > _BLIND_SECONDS

    def _calls_out_of_reach(self, chain: WatchedChain) -> int:
        return _LONGEST_ITERATION

    @abstractmethod
    def reached_goal(self, track: Track) -> bool:
        """Whether the track has done all that was asked of it."""

    @abstractmethod
    def fraction(self, track: Track) -> float:
        """Roughly how much of the track's work is done."""

    @abstractmethod
    def is_warming_up(self, track: Track) -> bool:
        """Whether it has nothing to show yet."""

    @abstractmethod
    def _restart(self, track: Track) -> None:
        """Keep what can be kept of a track whose state is gone."""

    @abstractmethod
    def _advance(self, chain: WatchedChain, track: Track) -> None:
        """Make one block. Only `track.state` may change before the engine has returned."""


@dataclass(frozen=True, kw_only=True)
class Sampling(Job):
    """Markov chains."""

    noun = "chain"
    restart_note = "Its draws are kept, and a chain that goes on warms up again first."

    engine: Sampler
    warmup: int
    warmup_is_default: bool
    draws: int
    thin: int
    inits: tuple[Init, ...]

    def chain(self, track: Track, stop: Stop) -> WatchedChain:
        chain = super().chain(track, stop)
        chain.warmup, chain.warmup_is_default = self.warmup, self.warmup_is_default
        return chain

    def reached_goal(self, track: Track) -> bool:
        return track.sampled >= self.draws * self.thin

    def fraction(self, track: Track) -> float:
        warmup = track.tuned if track.sampled else max(self.warmup, track.tuned)
        return (track.tuned + track.sampled) / (warmup + self.draws * self.thin)

    def is_warming_up(self, track: Track) -> bool:
        return not track.sampled

    def _needs_watching(self, chain: WatchedChain, track: Track) -> bool:
        if self.budget is not None and (
            track.state is None or chain.allowance < self.engine.max_cost(chain)
        ):
            return True
        return super()._needs_watching(chain, track)

    def _calls_out_of_reach(self, chain: WatchedChain) -> int:
        return max(1, min(self.engine.max_cost(chain), _LONGEST_ITERATION))

    def _restart(self, track: Track) -> None:
        track.tuned = 0
        track.restart_at = track.blocks[-1]["x"][-1] if track.blocks else None

    def _start(self, chain: WatchedChain, track: Track) -> Start:
        if track.restart_at is None:
            return find_start(chain, self.engine.needs, self.inits[track.index])
        began = time.perf_counter()
        out = chain.function(self.engine.needs)(track.restart_at)
        if np.isfinite(out).all():
            return Start(track.restart_at.copy(), out, 1, time.perf_counter() - began)
        start = find_start(chain, self.engine.needs, self.inits[track.index])
        return start._replace(calls=start.calls + 1)

    def _advance(self, chain: WatchedChain, track: Track) -> None:
        began, start_calls = time.perf_counter(), 0
        if track.state is None:
            start = self._start(chain, track)
            start_calls, track.call_seconds = start.calls, track.call_seconds or start.call_seconds
            chain.note(self.engine.needs, start.x, start.out[0])
            chain.watching |= self._is_slow(chain, track)
            # An engine in Python has costs of its own, of which a call's time says nothing.
            most = 4096 if self.engine.compiled and not self.target.expensive else 16
            track.pace = max(1, min(self._safe_pace(chain, track), most))
            if self.target.expensive:
                track.values_rng = track.rng.bit_generator.jumped().state  # type: ignore[attr-defined]
            track.state = self.engine.init(chain, start.x, start.out)
        n = self._block_size(chain, track)
        entered = time.perf_counter()
        block = dict(self.engine.advance(chain, track.state, n))
        seconds = time.perf_counter() - entered
        if not self.engine.compiled:
            # An engine in Python may hand out its own state, or a buffer that it fills again.
            block = {key: np.array(values) for key, values in block.items()}
        if start_calls or not self.engine.compiled:
            self._check(block, n)
        if self.target.expensive:
            self._add_values(chain, track, block)

        tune = block.pop("tune", None)
        tuned = (
            min(n, max(0, self.warmup - track.tuned))
            if tune is None
            else int(np.count_nonzero(tune))
        )
        calls = int(block["n_evals"].sum())
        warmup_calls = int(block["n_evals"][:tuned].sum()) if tuned else 0
        self._keep(track, block, tuned, n)
        track.n_evals += start_calls + calls
        in_warmup = warmup_calls / calls if calls else tuned / n
        track.warmup_seconds += entered - began + seconds * in_warmup
        track.sampling_seconds += seconds * (1 - in_warmup)

        track.call_seconds = seconds / max(calls, 1)
        growth = max(4 * track.pace, min(self._safe_pace(chain, track), 64 * track.pace))
        # An exception from a black box costs the block that it ends, so those are kept short.
        most = min(growth, 100) if self.target.expensive else growth
        track.pace = max(1, min(most, int(n * _BLOCK_SECONDS / max(seconds, 1e-9))))

    def _add_values(self, chain: WatchedChain, track: Track, block: Block) -> None:
        def constrain(x: np.ndarray) -> Block:
            values, track.values_rng = (chain.remote_values or self.values)(x, track.values_rng)
            return values

        track.latest = add_values(block, track.latest, constrain)

    def _safe_pace(self, chain: WatchedChain, track: Track) -> int:
        """A block that is short enough even if a quarter of its iterations are the longest."""
        slow = track.call_seconds * max(1, self._calls_out_of_reach(chain) / 4)
        return int(_BLIND_SECONDS / max(slow, 1e-9))

    def _block_size(self, chain: WatchedChain, track: Track) -> int:
        """Never more than the chain needs, so that a longer run passes through the same state."""
        # An engine may end a default warm-up at any moment.
        warmup_left = 0 if self.warmup_is_default or track.sampled else self.warmup - track.tuned
        n = min(track.pace, max(0, warmup_left) + self.draws * self.thin - track.sampled)
        if self.budget is not None:
            n = min(n, int(chain.allowance - chain.calls) // max(1, self.engine.max_cost(chain)))
        return max(1, n)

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

    def _keep(self, track: Track, block: Block, tuned: int, n: int) -> None:
        """Set warm-up apart and thin the rest. A copy frees the rows that are dropped."""
        thin = self.thin
        if tuned:
            rows = slice(-track.tuned % thin, tuned, thin)
            track.warmup_blocks.append({k: block[k][rows].copy() for k in track.latest or ["x"]})
        first = tuned + (thin - 1 - track.sampled) % thin
        if first == 0 and thin == 1:
            kept = block
        else:
            kept = {key: values[first::thin].copy() for key, values in block.items()}
        if thin > 1 and "diverging" in block:
            # Thinning must not hide a divergence: each kept draw answers for those skipped.
            so_far = track.diverged + np.cumsum([0, *block["diverging"][tuned:]])
            at_kept = np.concatenate([[0], so_far[first - tuned + 1 :: thin]])
            kept["diverging"], track.diverged = np.diff(at_kept) > 0, bool(so_far[-1] > at_kept[-1])
        if first < n:
            track.blocks.append(kept)
        track.tuned += tuned
        track.sampled += n - tuned
        if self.reached_goal(track):
            track.warmup_blocks.clear()


@dataclass(frozen=True, kw_only=True)
class Integration(Job):
    """Runs of an evidence engine."""

    noun = "run"
    restart_note = "Its runs could not be continued, and were made afresh."

    engine: Integrator
    posterior: np.ndarray | None = None
    posterior_logp: np.ndarray | None = None

    def chain(self, track: Track, stop: Stop) -> WatchedChain:
        chain = super().chain(track, stop)
        chain.posterior, chain.posterior_logp = self.posterior, self.posterior_logp
        return chain

    def reached_goal(self, track: Track) -> bool:
        # An engine is also "done" when it can afford no more, which a new budget may change.
        return track.state is not None and bool(track.state["done"]) and track.budget == self.budget

    def fraction(self, track: Track) -> float:
        return 0.0 if track.state is None else self.engine.progress(track.state)

    def is_warming_up(self, track: Track) -> bool:
        return False

    def _restart(self, track: Track) -> None:
        track.blocks, track.n_evals, track.events = [], 0, Counter()

    def _advance(self, chain: WatchedChain, track: Track) -> None:
        began = time.perf_counter()
        if track.state is None:
            if not self.target.expensive:
                track.call_seconds = self._time_one_call(chain)
                track.pace = max(1, min(int(_BLOCK_SECONDS / track.call_seconds), 4096))
                chain.watching = self._is_slow(chain, track)
            track.state = self.engine.init(chain)
        entered = time.perf_counter()
        block = self.engine.advance(chain, track.state, track.pace)
        seconds = time.perf_counter() - entered
        if block:
            track.blocks.append({key: np.array(values) for key, values in block.items()})
        calls = max(1, int(track.state["n_evals"]) - track.n_evals)
        track.n_evals = int(track.state["n_evals"])
        track.sampling_seconds += entered - began + seconds
        track.call_seconds = max(seconds, 1e-9) / calls
        track.pace = max(1, min(16 * calls, int(_BLOCK_SECONDS / track.call_seconds)))

    def _time_one_call(self, chain: WatchedChain) -> float:
        """A probe that the engine never sees, so it is made only where calls are not the cost."""
        function = self.target.bind(self.engine.needs, np.random.default_rng(0))
        point, began = np.full(function.in_size, 0.5), time.perf_counter()
        value = function(point)[0]
        seconds = time.perf_counter() - began
        chain.note(self.engine.needs, point, value)
        return max(seconds, 1e-9)
