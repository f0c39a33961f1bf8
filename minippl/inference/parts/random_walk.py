"""The adaptive random walk of `kernels/random_walk.py`, on some entries of an engine's state."""

from __future__ import annotations

import math

import numpy as np

from minippl.inference.kernels import load
from minippl.inference.kernels.random_walk_layout import BEST_STEP, RandomWalk, WalkArrays
from minippl.inference.parts.pseudo_marginal import acceptance_goal
from minippl.inference.protocol import Block, State
from minippl.target import BoundFunction

# Beyond this dimension no affordable warm-up could learn a whole covariance matrix.
LARGEST_DENSE = 100
# The most moves that each coordinate makes alone.
_MOST_LONE_MOVES = 100
# The best acceptance rates, in one dimension and in many (Gelman, Roberts and Gilks 1996).
_GOAL_IN_ONE, _GOAL_IN_MANY = 0.44, 0.234


class Walker:
    """A view of the entries of `state` whose names begin with `prefix`."""

    def __init__(self, state: State, prefix: str = ""):
        self._state, self._prefix = state, prefix
        self.numbers = RandomWalk(state, prefix)

    @property
    def arrays(self) -> WalkArrays:
        return WalkArrays(*(self._state[self._prefix + name] for name in WalkArrays._fields))

    def start(
        self,
        rng: np.ndarray,
        x: np.ndarray,
        logp: float,
        warmup: int,
        factor: np.ndarray | None = None,
        scale: float | None = None,
    ) -> None:
        """Add the entries. The first `warmup` moves tune the scale, and `factor` if it is None."""
        dim, learns_factor = x.size, factor is None
        if factor is None:
            factor = np.eye(dim) if dim <= LARGEST_DENSE else np.ones((dim, 1))
        arrays = WalkArrays(
            x=x.copy(),
            factor=np.array(factor, order="C"),
            mean=np.zeros(dim),
            scatter=np.zeros(factor.shape),
            guess=np.zeros(factor.shape),
            lone_steps=np.ones(dim),
            lone_shortfalls=np.zeros(dim),
            lone_log_means=np.zeros(dim),
        )
        for name, array in {"rng": rng, **arrays._asdict()}.items():
            self._state[self._prefix + name] = array
        numbers = RandomWalk.create(self._state, self._prefix)
        numbers.logp, numbers.scale.step = logp, scale or BEST_STEP / math.sqrt(dim)
        numbers.warmup_end = warmup
        if learns_factor:
            numbers.coordinates_end = min(warmup // 4, _MOST_LONE_MOVES * dim)
            numbers.covariance_end = warmup * 9 // 10
        self.aim()

    def aim(self, rate: float | None = None, noise: State | None = None) -> None:
        """Set the acceptance rate to tune for. `noise` is a state that has measured some."""
        usual = _GOAL_IN_MANY + (_GOAL_IN_ONE - _GOAL_IN_MANY) / self.arrays.x.size
        self.numbers.scale.goal = acceptance_goal(rate or usual, noise or {})
        self.numbers.lone.goal = acceptance_goal(_GOAL_IN_ONE, noise or {})

    def move(self, function: BoundFunction, n: int, given: np.ndarray | None = None) -> Block:
        """Make `n` moves. `function` takes a point followed by `given`."""
        arrays, words = self.arrays, self.numbers.pack()
        dim, rng = arrays.x.size, self._state[self._prefix + "rng"]
        work = np.empty((3, function.in_size))
        if given is not None:
            work[0, dim:] = given
        x, (logp, rate, accepted) = np.empty((n, dim)), np.empty((3, n))
        load("random_walk").advance(function, rng, words, arrays, work, x, logp, rate, accepted)
        self.numbers.unpack(words)
        return {"x": x, "lp": logp, "acceptance_rate": rate, "accepted": accepted.astype(bool)}

    def drag(self, function: BoundFunction, n: int, old: np.ndarray, new: np.ndarray) -> float:
        """The log acceptance ratio of a jump between two inputs of `function`, eased by `n` moves.

        The point at the start of `new` is replaced by the one at which those moves end.
        """
        arrays, rng = self.arrays, self._state[self._prefix + "rng"]
        dim, ends, log_ratio = arrays.x.size, np.array([old, new]), np.empty(1)
        arrays = arrays._replace(x=old[:dim].copy())
        load("random_walk").drag(
            function, rng, self.numbers.pack(), arrays, n, ends, np.empty((3, dim)), log_ratio
        )
        new[:dim] = ends[1, :dim]
        return float(log_ratio[0])
