"""Moves of the coordinates that reach no black box, many for each call of one.

The boxes' results at the current point are part of the state, so these moves run in compiled code,
on any worker and after any checkpoint, and hold a noisy box's estimate fixed, as they must.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from minippl.errors import ModelError
from minippl.inference.kernels import random_state
from minippl.inference.options import MOST_STEPS, whole_number
from minippl.inference.parts.metropolis import Stats
from minippl.inference.parts.random_walk import LARGEST_DENSE, Walker
from minippl.inference.protocol import Chain, State
from minippl.results.text import listing
from minippl.target import FastAndSlow, Target

# A random walk forgets its start in about seven moves for each coordinate.
_MOVES_PER_COORDINATE = 15
# A sweep is cut to about a millisecond, in the unit of `Target.cost`, but not below a few moves.
_MOST_OPERATIONS, _FEWEST_MOVES = 3e6, 10
# The operations that one normal random number takes.
_NORMAL_COST = 30
# The sweeps that are made before the first iteration.
_FIRST_SWEEPS = 100
# A noisy box has given a positive estimate at the start point, but may be slow to give another.
_MOST_FIRST_CALLS = 1000
# A jump is eased by this many sweeps' worth of moves.
_SWEEPS_PER_DRAG = 2

#: Gives the log density at a point, as an array of one.
Density = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, kw_only=True)
class FastOptions:
    """The option of every engine that moves fast coordinates apart."""

    #: How often the parameters that reach no black box are moved in each iteration, at no call.
    #: By default up to 15 times for each of them. With 0, all parameters move together.
    fast_moves: int | None = None

    def __post_init__(self) -> None:
        if self.fast_moves is not None:
            whole_number("fast_moves", self.fast_moves, 0, MOST_STEPS)

    def split(self, target: Target) -> FastAndSlow | None:
        """The target's two kinds of coordinate, if they are to move apart."""
        return None if self.fast_moves == 0 else target.fast_and_slow()


class Point(NamedTuple):
    """All of a target's coordinates, with the log density and the black boxes' results there."""

    x: np.ndarray
    logp: float
    results: np.ndarray


def has_fast_moves(state: State) -> bool:
    """Whether `FastMoves.start` was called on this state."""
    return "fast.slow" in state


class FastMoves:
    """One chain's point and its fast moves: a view of the entries ``"fast.*"`` of its state."""

    def __init__(self, chain: Chain, state: State):
        split = chain.target.fast_and_slow()
        assert split is not None
        self._chain, self._state, self.split = chain, state, split
        self._walker = Walker(state, "fast.")
        self._moves = _moves_per_sweep(split, chain.options)
        # It is kept out of `Chain.function`, which would count its calls.
        if "fast" not in chain.functions:
            chain.functions["fast"] = split.bind()
            if has_fast_moves(state):  # it may have come from a checkpoint, or another process
                split.recall(self._packed(self.point.x, self.point.results))
        self._density = chain.functions["fast"]
        #: The boxes' results by the bytes of the slow coordinates: those at hand, and to be kept.
        self._known = {
            row[: split.slow.size].tobytes(): row[split.slow.size :]
            for row in state.get("fast.known", ())
        }
        self._asked: dict[bytes, np.ndarray] = {}

    def start(self, x: np.ndarray) -> None:
        """Begin at `x`, where the density is finite, and let the fast coordinates settle."""
        self._state["fast.calls"] = np.array(0)
        for _ in range(_MOST_FIRST_CALLS if self._chain.target.noisy else 1):
            (point,) = self.evaluate(x[None])
            if math.isfinite(point.logp):
                break
        else:
            raise ModelError(
                "A black box accepted a chain's start point, and then rejected it. If its result "
                "is random, declare noisy=True, and average more simulations in each call."
            )
        warmup = self._moves * (_FIRST_SWEEPS + self._chain.warmup)
        self._walker.start(random_state(self._chain.rng), x[self.split.fast], point.logp, warmup)
        self.go_to(point)
        for _ in range(_FIRST_SWEEPS):
            self.sweep()

    @property
    def point(self) -> Point:
        """Where the chain stands."""
        x = np.empty(self._chain.target.dim)
        x[self.split.fast], x[self.split.slow] = self._state["fast.x"], self._state["fast.slow"]
        return Point(x, self._walker.numbers.logp, self._state["fast.results"])

    def go_to(self, point: Point) -> None:
        """Accept a point that `evaluate` or `drag` gave."""
        self._state["fast.x"] = point.x[self.split.fast]
        self._state["fast.slow"] = point.x[self.split.slow]
        self._state["fast.results"] = point.results
        self._walker.numbers.logp = point.logp

    def evaluate(self, points: np.ndarray) -> list[Point]:
        """The target at these rows. The boxes are called only for slow coordinates that are new."""
        chain, keys = self._chain, [x[self.split.slow].tobytes() for x in points]
        if has_fast_moves(self._state):
            self._known[self._state["fast.slow"].tobytes()] = self._state["fast.results"]
        new = [i for i, key in enumerate(keys) if key not in self._known]
        self._state["fast.calls"] = self._state["fast.calls"] + len(new)
        if len(new) > 1:
            outs = dict(zip(new, chain.map("logp_and_results", points[new])))
        else:
            outs = {i: chain.function("logp_and_results")(points[i]) for i in new}

        found = []
        for i, (x, key) in enumerate(zip(points, keys)):
            results = outs[i][1:] if i in outs else self._known[key]
            logp = outs[i][0] if i in outs else self._density(self._packed(x, results))[0]
            # Where the prior is zero the boxes are not called, and give nothing to remember.
            if math.isfinite(logp) and not chain.target.noisy:
                self._asked[key] = self._known[key] = results
            found.append(Point(x, float(logp), results))
        return found

    def drag(self, here: Point, point: Point) -> tuple[Point, float]:
        """Ease a jump from `here` to `point` by moving the fast coordinates on the way (Neal 2005).

        It gives the point to accept instead, and what stands for the rise of the log density in
        the accept test. That nears the rise of the slow coordinates' marginal as the moves grow.
        """
        if not math.isfinite(point.logp):
            return point, -math.inf
        old, new = self._packed(here.x, here.results), self._packed(point.x, point.results)
        rise = self._walker.drag(self._density, _SWEEPS_PER_DRAG * self._moves, old, new)
        x = point.x.copy()
        x[self.split.fast] = new[: self.split.fast.size]
        return Point(x, float(self._density(new)[0]), point.results), rise

    def sweep(self) -> np.ndarray:
        """Move the fast coordinates many times, and return their mean. Warm-up tunes the moves."""
        state = self._state
        # Their spread about each sweep's start is what counts, not how they follow the slow ones.
        state["fast.mean"][:] = state["fast.x"]
        given = np.concatenate([state["fast.slow"], state["fast.results"]])
        return self._walker.move(self._density, self._moves, given)["x"].mean(axis=0)

    def begin_remembering(self) -> None:
        """Of the results known so far, the next iteration gets those asked for from here on."""
        self._asked = {}

    def end_iteration(self) -> int:
        """The calls of the target since the last iteration ended."""
        calls = int(self._state["fast.calls"])
        self._known, self._asked = self._asked, {}
        rows = [np.concatenate([np.frombuffer(key), own]) for key, own in self._known.items()]
        self._state.update({"fast.known": np.array(rows), "fast.calls": np.array(0)})
        return calls

    def _packed(self, x: np.ndarray, results: np.ndarray) -> np.ndarray:
        return np.concatenate([x[self.split.fast], x[self.split.slow], results])


def start_sweeps(chain: Chain, state: State) -> None:
    """Prepare for `then_sweep`, if the options split the target. It moves ``state["x"]``."""
    if chain.options.split(chain.target):
        moves = FastMoves(chain, state)
        moves.start(state["x"])
        state.update(x=moves.point.x, logp=np.array([moves.point.logp]))


def then_sweep(chain: Chain, state: State, transition: Callable[[Density], Stats]) -> Stats:
    """One iteration of an engine that proposes all coordinates, and a sweep of any fast ones.

    ``transition(logp)`` leaves ``state["x"]`` and ``state["logp"]`` as they are, or at the last
    point that it gave to `logp`, which stands for ``chain.function("logp")``.
    """
    if not has_fast_moves(state):
        return transition(chain.function("logp"))
    moves, tried = FastMoves(chain, state), []

    def logp(x: np.ndarray) -> np.ndarray:
        tried.extend(moves.evaluate(x[None]))
        return np.array([tried[-1].logp])

    stats = transition(logp)
    if tried and np.array_equal(state["x"], tried[-1].x):
        moves.go_to(tried[-1])
    moves.sweep()
    point = moves.point
    state.update(x=point.x, logp=np.array([point.logp]))
    return {**stats, "n_evals": moves.end_iteration()}


def _moves_per_sweep(split: FastAndSlow, options: FastOptions) -> int:
    if options.fast_moves:
        return int(options.fast_moves)
    dim = split.fast.size
    cost = split.cost() + dim * (_NORMAL_COST + (dim if dim <= LARGEST_DENSE else 1))
    return max(_FEWEST_MOVES, min(_MOVES_PER_COORDINATE * dim, int(_MOST_OPERATIONS / cost)))


def fast_notes(chain: Chain, states: Sequence[State]) -> list[str]:
    """A line for `Fit.notes` that says which parameters were moved apart."""
    split = chain.target.fast_and_slow()
    if split is None or not all(map(has_fast_moves, states)):
        if chain.options.fast_moves and chain.options.split(chain.target) is None:
            return ["fast_moves= did nothing: the model has no parameters that can move apart."]
        return []
    shown = listing(dict.fromkeys(chain.target.labels[k] for k in split.fast))
    moves = _moves_per_sweep(split, chain.options)
    return [f"No black box depends on {shown}: {moves:,} moves in each iteration cost no call."]
