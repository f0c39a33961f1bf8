"""Weighing the draws of an approximation, so that they stand for the posterior.

Pareto k sees only the places that draws have reached. Unless the weights are plainly bounded, short
Markov chains look for others, and their points join the draws.
"""

from __future__ import annotations

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from minippl.errors import ModelError
from minippl.inference.protocol import Approximation
from minippl.inference.running.merging import systematic
from minippl.inference.running.session import Session
from minippl.inference.transport.settling import Settled
from minippl.results.importance import HIGHEST_PARETO_K, Smoothed, pareto_smooth, pooled_weights
from minippl.target import BoundFunction, PythonFunction, Target

#: A higher k takes every round. Stopping as soon as it dipped below the limit would flatter it.
_CLEARLY_LOW_K = 0.5
#: If no weight is this many times the mean, they are bounded, and no chain looks for tails.
_BOUNDED_WEIGHT = 3.0
#: Chains that find this share of the posterior to have been missed run this many times as long.
_SLIGHT_MISS, _MOST_EXPLORATIONS = 0.008, 3
#: One chain runs for this many effective draws that are wanted.
_DRAWS_PER_SCOUT = 6
#: Weights that are worth fewer draws are not applied: a handful of points is no rough answer.
_FEWEST_TO_CORRECT = 10
#: The operations between two looks for Ctrl-C.
_OPERATIONS_AT_ONCE = 10**8


class _OutOfCalls(ModelError):
    """`max_evals` is spent."""


class Meter:
    """Counts calls of densities, and ends the work at Ctrl-C or at the end of `max_evals`."""

    def __init__(self, session: Session):
        self.calls, self._session = 0, session
        self._most = session.settings.max_evals or math.inf
        self._functions: list[BoundFunction] = []

    @property
    def events(self) -> Counter[str]:
        return sum((function.events for function in self._functions), Counter[str]())

    def can_afford(self, calls: int) -> bool:
        return self.calls + calls <= self._most

    def admit(self, calls: int) -> None:
        self._session.stop.check()
        if not self.can_afford(calls):
            raise _OutOfCalls(
                f"max_evals={self._most} is too small to find an approximation and weigh its "
                "draws. Raise it."
            )
        self.calls += calls

    def heard(self, function: BoundFunction) -> BoundFunction:
        """The function itself, whose events are now reported."""
        self._functions.append(function)
        return function

    def counted(self, function: BoundFunction, out_size: int | None = None) -> BoundFunction:
        """The function, or the beginning of its output, with each call admitted first."""

        def call(x: np.ndarray) -> np.ndarray:
            self.admit(1)
            return function(x)[:out_size]

        return PythonFunction(call, function.in_size, out_size or function.out_size)


class Weighed(NamedTuple):
    """Points in the target's own coordinates, with their log densities and weights."""

    x: np.ndarray
    logp: np.ndarray
    weights: np.ndarray
    pareto_k: float
    sample_size: float
    is_corrected: bool = True
    #: If chains ran, the share of their points that would outweigh every one of the draws.
    missed: float | None = None
    warnings: tuple[str, ...] = ()


class _Points(NamedTuple):
    x: np.ndarray
    logp: np.ndarray
    #: The log of the posterior's density over the approximation's.
    log_ratios: np.ndarray


class Weigher:
    """For an approximation that lives in the coordinates of `settled`, if there are any."""

    def __init__(
        self,
        target: Target,
        approximation: Approximation,
        settled: Settled | None,
        meter: Meter,
        rng: np.random.Generator,
    ):
        self._approximation, self._settled = approximation, settled
        self._meter, self._rng = meter, rng
        self._density = meter.heard(target.bind("logp", rng))
        affordable = _OPERATIONS_AT_ONCE // max(target.cost, 1)
        self._at_once = 1 if target.expensive else max(1, affordable)

    def weigh(self, count: int, most_rounds: int, goal: float) -> Weighed:
        """Add rounds of `count` draws until they are worth `goal` independent ones."""
        draws, smoothed = self._draw_rounds(count, most_rounds, goal)
        possible, shape, worth = (
            np.isfinite(draws.log_ratios),
            smoothed.pareto_k,
            smoothed.sample_size,
        )
        if not possible.any():
            raise ModelError(
                "The density is 0 at every draw of the approximation. Use method='nuts'."
            )
        if worth < _FEWEST_TO_CORRECT:
            return Weighed(draws.x, draws.logp, possible, shape, worth, is_corrected=False)
        weighed = Weighed(draws.x, draws.logp, np.exp(smoothed.log_weights), shape, worth)
        if shape > HIGHEST_PARETO_K or weighed.weights.max() * possible.size < _BOUNDED_WEIGHT:
            return weighed
        try:
            return self._with_tails(weighed, draws.log_ratios, math.ceil(goal / _DRAWS_PER_SCOUT))
        except _OutOfCalls:
            unchecked = (
                "max_evals= ran out before the approximation's tails were checked, so they may be "
                "too light. Raise it."
            )
            return weighed._replace(warnings=(unchecked,))

    def _draw_rounds(self, count: int, most_rounds: int, goal: float) -> tuple[_Points, Smoothed]:
        rounds: list[_Points] = []
        while True:
            rounds.append(self._valued(*self._approximation.draw(count, self._rng)))
            smoothed = pareto_smooth(np.concatenate([one.log_ratios for one in rounds]))
            is_good = smoothed.sample_size >= goal and smoothed.pareto_k < _CLEARLY_LOW_K
            is_hopeless = smoothed.sample_size < _FEWEST_TO_CORRECT and len(rounds) > 1
            is_spent = len(rounds) >= most_rounds or not self._meter.can_afford(count)
            if is_good or is_hopeless or is_spent:
                return _Points(*map(np.concatenate, zip(*rounds))), smoothed

    def _with_tails(self, weighed: Weighed, log_ratios: np.ndarray, chains: int) -> Weighed:
        if self._approximation.explore is None:
            return weighed
        starts = weighed.x[systematic(weighed.weights, chains, self._rng)]
        if self._settled is not None:
            starts = self._settled.transport.inverse(self._settled.parameters, starts)
        for turn in range(_MOST_EXPLORATIONS):
            z, log_q = self._approximation.explore(starts, self._rng)
            visited = self._valued(z.reshape(log_q.size, -1), log_q.ravel())
            starts, missed = z[-1], float(np.mean(visited.log_ratios > log_ratios.max()))
            # A later stop at a low count would favour light tails.
            if not turn and missed < _SLIGHT_MISS:
                break
        weights, worth = pooled_weights(log_ratios, visited.log_ratios.reshape(log_q.shape))
        return weighed._replace(
            x=np.concatenate([weighed.x, visited.x]),
            logp=np.concatenate([weighed.logp, visited.logp]),
            weights=weights,
            sample_size=worth,
            missed=missed,
        )

    def _valued(self, x: np.ndarray, log_q: np.ndarray) -> _Points:
        if self._settled is not None:
            x, log_jacobians = self._settled.transport.forward(self._settled.parameters, x)
            log_q = log_q - log_jacobians
        logp = np.full(len(x), -np.inf)
        finite = np.flatnonzero(np.isfinite(x).all(axis=1) & np.isfinite(log_q))
        for start in range(0, len(finite), self._at_once):
            rows = finite[start : start + self._at_once]
            self._meter.admit(len(rows))
            logp[rows] = self._density.batch(x[rows])[:, 0]
        return _Points(x, logp, np.where(np.isfinite(logp), logp - log_q, -np.inf))
