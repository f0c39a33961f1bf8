"""A `Chain` that can end an engine's work in mid-iteration, to stop or to stay within budget."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from minippl.inference.protocol import Block, Chain
from minippl.inference.running.identity import Evaluation
from minippl.inference.running.stopping import Stop
from minippl.inference.running.streams import GeneratorState
from minippl.target import BoundFunction, PythonFunction

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

#: An engine may add functions of its own to `Chain.functions`, which no target could bind again.
_TARGET_FUNCTIONS = ("logp", "logp_and_grad", "logp_and_results", "log_likelihood")

_RemoteValues = Callable[[np.ndarray, GeneratorState], tuple[Block, GeneratorState]]


class OverBudget(BaseException):
    """Unwinds an engine whose next call would pass `max_evals`."""


@dataclass
class WatchedChain(Chain):
    """While `watching`, each call of the target first passes through Python.

    That costs microseconds and the GIL, so it is for slow targets and the end of a budget.
    """

    stop: Stop = field(default_factory=Stop)
    #: Where points are evaluated by `remote`, this runs `Job.values` there too.
    remote_values: _RemoteValues | None = None
    watching: bool = False
    #: The calls made while watching, and the most that may be made.
    calls: int = 0
    allowance: float = math.inf
    #: The highest value seen. It is near the posterior, where a change to the model matters.
    best: Evaluation | None = None
    _watched: dict[str, BoundFunction] = field(default_factory=dict)

    def function(self, name: str) -> BoundFunction:
        plain = super().function(name)
        if not self.watching:
            return plain
        if name not in self._watched:
            self._watched[name] = _Watched(lambda x: self._call(name, x), plain)
        return self._watched[name]

    def map(self, name: str, points: np.ndarray) -> np.ndarray:
        if not self.watching:
            return super().map(name, points)
        # Refusing the whole batch ends the run at the same place on every executor.
        self._admit(len(points))
        if self.remote is not None or self.target.vectorized:
            self.calls += len(points)
            is_local = self.remote is None
            out = super().function(name).batch(points) if is_local else super().map(name, points)
            for point, value in zip(points, out[:, 0]):
                self.note(name, point, value)
            return out
        if not self.target.noisy:
            return super().map(name, points)
        out = np.empty((len(points), self.function(name).out_size))
        for i in range(len(points)):
            self._admit(1)
            self.calls += 1
            out[i] = super().map(name, points[i : i + 1])[0]
        return out

    def note(
        self, name: str, point: np.ndarray, value: float, rng: GeneratorState | None = None
    ) -> None:
        """Keep this call as `best`, if it is that and can be repeated."""
        is_higher = self.best is None or value > self.best.value
        can_repeat = name in _TARGET_FUNCTIONS and (rng is not None or not self.target.noisy)
        if is_higher and can_repeat and math.isfinite(value):
            self.best = Evaluation(name, np.array(point, float), float(value), rng)

    def take_events(self) -> Counter[str]:
        """The events since they were last taken."""
        events: Counter[str] = Counter()
        for function in self.functions.values():
            if function.events:
                events.update(function.events)
                function.events.clear()
        return events

    def _admit(self, calls: int) -> None:
        self.stop.check()
        if self.calls + calls > self.allowance:
            raise OverBudget

    def _call(self, name: str, x: np.ndarray) -> np.ndarray:
        self._admit(1)
        self.calls += 1
        rng = self.rng.bit_generator.state if self.target.noisy else None
        if self.remote is None:
            out = self.functions[name](x)
        else:
            out = self.remote(name, np.array(x, float)[None], np.zeros(1, np.int64))[0]
        self.note(name, x, out[0], rng)
        if not math.isfinite(out[0]):
            # Ctrl-C also kills a simulator's subprocess, which may then pass for a rejection.
            self.stop.check()
        return out


class _Watched(PythonFunction):
    def __init__(self, call: Callable[[np.ndarray], np.ndarray], plain: BoundFunction):
        super().__init__(call, plain.in_size, plain.out_size)
        self.events, self._direct = plain.events, call

    def __call__(self, x: ArrayLike) -> np.ndarray:
        return self._direct(np.asarray(x))
