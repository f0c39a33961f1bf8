"""Runs a Metropolis engine on the slow coordinates alone, with `fast_moves` for the others.

When the engine asks for the density at new slow coordinates, the fast ones are shifted along their
regression on the slow (Lewis 2013). That shear keeps volume, and is fixed after warm-up.
Dragging then takes up what a straight line cannot. The engine is told that its log density is 0
where it stands, and elsewhere the log acceptance ratio of that whole move, so its own accept test
is the right one.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from minippl.inference.blocks import joined
from minippl.inference.function_target import FunctionTarget
from minippl.inference.parts.fast_moves import FastMoves, Point, fast_notes, has_fast_moves
from minippl.inference.protocol import Block, Chain, Sampler, State
from minippl.target import FastAndSlow, PythonFunction, Target

# The regression is refitted to the moves since the last fit: at least this many for each slow
# coordinate, and this many more. The iterations must also have grown by the factor.
_MOVES_PER_SLOPE, _SPARE_MOVES, _REFIT_GROWTH = 2, 5, 1.3
# It is fitted to no more moves than this, and only in this share of warm-up.
_MOST_MOVES, _LEARNING_SHARE = 1000, 0.8
# A direction in which the chain has moved less than this, next to the others, keeps its slopes.
_LEAST_SPREAD = 1e-6


def with_fast_moves(engine: Sampler) -> Sampler:
    """The engine, on the slow coordinates where its options `split` the target (see `FastOptions`).

    The engine must be able to `relocate`, which it is made to do after each sweep.
    """

    def seen(chain: Chain, state: State) -> Chain:
        return _SlowChain(chain, state, engine) if has_fast_moves(state) else chain

    def init(chain: Chain, x: np.ndarray, out: np.ndarray) -> State:
        if (split := chain.options.split(chain.target)) is None:
            return engine.init(chain, x, out)
        state: State = {}
        slow = _SlowChain(chain, state, engine)
        slow.start(x)
        state.update(engine.init(slow, x[split.slow], np.zeros(1)))
        return state

    def advance(chain: Chain, state: State, n: int) -> Block:
        if not has_fast_moves(state):
            return engine.advance(chain, state, n)
        slow = _SlowChain(chain, state, engine)
        return joined([slow.iterate() for _ in range(n)])

    def lengths(target: Target, options: Any, budget: int | None) -> tuple[int, int]:
        split = options.split(target)
        return engine.lengths(_slow_target(target, split) if split else target, options, budget)

    def max_cost(chain: Chain) -> int:
        # Relocating may repeat an iteration's calls, and a climb may return to an earlier point.
        cost = engine.max_cost(chain)
        return 2 * cost + 1 if chain.options.split(chain.target) else cost

    def review(chain: Chain, states: Sequence[State], stats: Mapping[str, np.ndarray]) -> list[str]:
        return engine.review(seen(chain, states[0]), states, stats)

    def notes(chain: Chain, states: Sequence[State]) -> list[str]:
        return [*engine.notes(seen(chain, states[0]), states), *fast_notes(chain, states)]

    return dataclasses.replace(
        engine,
        init=init,
        advance=advance,
        lengths=lengths,
        max_cost=max_cost,
        review=review,
        notes=notes,
    )


def along_path(chain: Chain, points: np.ndarray) -> np.ndarray:
    """The log density at a trajectory's next point, which is the first row, and at its neighbours.

    Any fast coordinates are dragged there from the point before, which keeps the path reversible.
    """
    if isinstance(chain, _SlowChain):
        return chain.extend_path(points)
    return chain.map("logp", points)[:, 0]


def _slow_target(target: Target, split: FastAndSlow) -> Target:
    """What an engine may ask about the slow coordinates. Their density comes from `_SlowChain`."""
    slow = FunctionTarget(split.slow.size, expensive=True, noisy=target.noisy)
    slow.labels = tuple(target.labels[k] for k in split.slow)
    slow.coordinates = tuple(target.coordinates[k] for k in split.slow)
    slow.vectorized = target.vectorized
    return slow


class _SlowChain(Chain):
    """The surroundings that the engine sees."""

    def __init__(self, whole: Chain, state: State, engine: Sampler):
        self._moves, self._state, self._engine = FastMoves(whole, state), state, engine
        self._fast, self._slow = self._moves.split.fast, self._moves.split.slow
        own = {field.name: getattr(whole, field.name) for field in dataclasses.fields(Chain)}
        density = PythonFunction(lambda x: self.map("logp", x[None])[0], self._slow.size, 1)
        target = _slow_target(whole.target, self._moves.split)
        own.update(target=target, functions={"logp": density})
        super().__init__(**own)
        #: Where each of this iteration's proposals would lead, by its bytes.
        self._proposed: dict[bytes, Point] = {}
        #: The end of the trajectory under way, if there is one, and the engine's value there.
        self._tip: tuple[Point, float] | None = None

    def start(self, x: np.ndarray) -> None:
        self._moves.start(x)
        self._state.update(
            {
                "fast.iterations": np.array(0),
                "fast.slopes": np.zeros((self._slow.size, self._fast.size)),
                # Since the last fit: the slow coordinates after each move, and the fast ones' mean.
                "fast.window": np.empty((0, x.size)),
                "fast.last_fit": np.array(0),
            }
        )

    def map(self, name: str, points: np.ndarray) -> np.ndarray:
        return self._values(points, self._evaluate(points))[:, None]

    def extend_path(self, points: np.ndarray) -> np.ndarray:
        """See `along_path`."""
        # The boxes are called for all the points at once, and their results are remembered.
        (value,) = self._values(points[:1], self._evaluate(points)[:1])
        if not np.isfinite(value):
            return np.full(len(points), -np.inf)
        self._tip = self._proposed[points[0].tobytes()], value
        return np.append(value, self.map("logp", points[1:]))

    @property
    def _origin(self) -> tuple[Point, float]:
        return self._tip or (self._moves.point, 0.0)

    def _evaluate(self, points: np.ndarray) -> list[Point]:
        x = self._origin[0].x
        whole = np.tile(x, (len(points), 1))
        whole[:, self._slow] = points
        with np.errstate(all="ignore"):  # a wild proposal is rejected like any other
            whole[:, self._fast] += (points - x[self._slow]) @ self._state["fast.slopes"]
        return self._moves.evaluate(whole)

    def _values(self, points: np.ndarray, evaluated: Sequence[Point]) -> np.ndarray:
        (origin, value), values = self._origin, []
        for slow, point in zip(points, evaluated):
            self._proposed[slow.tobytes()], rise = self._moves.drag(origin, point)
            values.append(value + rise)
        return np.array(values)

    def iterate(self) -> Block:
        """One iteration of the engine and one sweep, as a block of one row."""
        state, moves = self._state, self._moves
        self._proposed.clear()
        row = {name: np.array(x) for name, x in self._engine.advance(self, state, 1).items()}
        self._tip = None
        has_moved = self._follow(row["x"][0])

        done = int(state["fast.iterations"])
        state["fast.iterations"] = np.array(done + 1)
        mean = moves.sweep()
        if has_moved and done < _LEARNING_SHARE * self.warmup:
            self._learn(mean, done)
        moves.begin_remembering()
        assert self._engine.relocate is not None
        self._engine.relocate(self, state, state["fast.slow"].copy(), np.zeros(1))
        x, logp, _ = moves.point
        own = {"x": x[None], "lp": np.array([logp]), "n_evals": np.array([moves.end_iteration()])}
        return row | own

    def _follow(self, slow: np.ndarray) -> bool:
        """Go where the engine has gone, and tell whether that is elsewhere."""
        if np.array_equal(slow, self._state["fast.slow"]):
            return False
        if slow.tobytes() not in self._proposed:  # a climb has gone back to its best point
            self.map("logp", slow[None])
        point = self._proposed[slow.tobytes()]
        if is_possible := bool(np.isfinite(point.logp)):
            self._moves.go_to(point)
        return is_possible

    def _learn(self, mean: np.ndarray, done: int) -> None:
        """Note the fast coordinates' mean at a new point, and now and then refit the slopes."""
        state, dim = self._state, self._slow.size
        window = np.vstack([state["fast.window"][-_MOST_MOVES:], [*state["fast.slow"], *mean]])
        state["fast.window"] = window
        is_due = done >= _REFIT_GROWTH * state["fast.last_fit"]
        if not is_due or len(window) < _MOVES_PER_SLOPE * dim + _SPARE_MOVES:
            return
        slow, fast = np.hsplit(window - window.mean(axis=0), [dim])
        spread = np.maximum(np.abs(slow).max(axis=0), np.finfo(float).tiny)
        residuals = fast - slow @ state["fast.slopes"]
        change = np.linalg.lstsq(slow / spread, residuals, rcond=_LEAST_SPREAD)[0]
        state["fast.slopes"] = state["fast.slopes"] + change / spread[:, None]
        state.update({"fast.window": window[:0], "fast.last_fit": np.array(done)})
