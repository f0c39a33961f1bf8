"""Random-walk Metropolis with a learned covariance (Haario, Saksman and Tamminen 2001).

The current log density is part of the state and is never computed again, so on a noisy target this
is the pseudo-marginal sampler, and exact.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from minippl.inference.kernels import load, random_state
from minippl.inference.kernels.random_walk_layout import BEST_STEP, RandomWalk, WalkArrays
from minippl.inference.options import check_between, covariance_root
from minippl.inference.parts.pseudo_marginal import acceptance_goal, watch_noise
from minippl.inference.protocol import Block, Chain, Sampler, State
from minippl.target import Target

# Beyond this dimension no affordable warm-up could learn a whole covariance matrix.
_LARGEST_DENSE = 100
# The most moves that each coordinate makes alone.
_MOST_SWEEPS = 100
# The best acceptance rates, in one dimension and in many (Gelman, Roberts and Gilks 1996).
_GOAL_IN_ONE, _GOAL_IN_MANY = 0.44, 0.234


@dataclass(frozen=True)
class Options:
    """The options of ``method="rwmh"``. A step is ``scale * L @ z``, on the unconstrained scale."""

    #: ``L @ L.T``, as a number, a vector or a matrix. By default it is learned in warm-up.
    covariance: ArrayLike | None = None
    #: By default it starts at 2.38/√d and is tuned. Give one, and nothing at all is learned.
    scale: float | None = None
    #: The goal of that tuning: by default 0.44 in one dimension, falling to 0.234.
    target_accept: float | None = None

    def __post_init__(self) -> None:
        if self.scale is not None:
            check_between("scale", self.scale, 0, np.inf)
        if self.target_accept is not None:
            check_between("target_accept", self.target_accept, 0, 1)


def _lengths(target: Target, _options: Options, budget: int | None) -> tuple[int, int]:
    # An effective draw takes some 3d iterations, and the covariance needs several times d of those.
    dim, effort = max(target.dim, 1), 1 if target.expensive else 4
    warmup = min(effort * (500 + 100 * dim + 10 * dim**2), 100_000, 20_000_000 // dim)
    if budget is None:
        return warmup, max(1000, min(effort * (1000 + 600 * dim), 4_000_000 // dim))
    warmup = min(max(warmup, budget // 5), 4 * warmup, budget // 2)
    return warmup, max(budget - warmup, 1)


def _init(chain: Chain, x: np.ndarray, out: np.ndarray) -> State:
    dim, options = x.size, chain.options
    given = options.covariance is not None
    root = covariance_root("covariance", options.covariance, dim) if given else np.ones(dim)
    if root.ndim == 1:
        root = np.diag(root) if dim <= _LARGEST_DENSE and not given else root[:, None]
    scale = options.scale or BEST_STEP / math.sqrt(dim)
    return _new_state(chain, random_state(chain.rng), x, out[0], root, scale)


def _new_state(
    chain: Chain, rng: np.ndarray, x: np.ndarray, logp: float, factor: np.ndarray, scale: float
) -> State:
    arrays = WalkArrays(
        x=x.copy(),
        factor=np.array(factor, order="C"),
        mean=np.zeros(x.size),
        scatter=np.zeros(factor.shape),
        guess=np.zeros(factor.shape),
        lone_steps=np.ones(x.size),
        lone_shortfalls=np.zeros(x.size),
        lone_log_means=np.zeros(x.size),
    )
    state = {"rng": rng, **arrays._asdict()}
    walk = RandomWalk.create(state)
    walk.logp, walk.scale.step = logp, scale
    walk.warmup_end = chain.warmup if chain.options.scale is None else 0
    if chain.options.covariance is None:
        walk.coordinates_end = min(walk.warmup_end // 4, _MOST_SWEEPS * x.size)
        walk.covariance_end = walk.warmup_end * 9 // 10
    return state


def _migrate(chain: Chain, old: State, _version: int) -> State:
    """Release 0.1.0 kept everything by position, in three arrays."""
    logp, scale, iteration, epoch_start, epoch_end, epoch_acceptance = old.pop("numbers")
    (x, mean, *_), (factor, scatter, guess) = old.pop("vectors"), old.pop("moments")
    state = old | _new_state(chain, old["rng"], x, logp, factor, scale)
    state.update(mean=mean.copy(), scatter=scatter.copy(), guess=guess.copy())
    walk = RandomWalk(state)
    walk.iteration, walk.epoch_acceptance = int(iteration), epoch_acceptance
    walk.epoch_start, walk.epoch_end = int(epoch_start), int(epoch_end)
    return state


def _advance(chain: Chain, state: State, n: int) -> Block:
    dim, walk = chain.target.dim, RandomWalk(state)
    usual_goal = _GOAL_IN_MANY + (_GOAL_IN_ONE - _GOAL_IN_MANY) / dim
    walk.scale.goal = acceptance_goal(chain.options.target_accept or usual_goal, state)
    walk.lone.goal = acceptance_goal(_GOAL_IN_ONE, state)
    arrays = WalkArrays(*(state[name] for name in WalkArrays._fields))
    x, (logp, rate, accepted) = np.empty((n, dim)), np.empty((3, n))
    words, work = walk.pack(), np.empty((3, dim))
    load("random_walk").advance(
        chain.function("logp"), state["rng"], words, arrays, work, x, logp, rate, accepted
    )
    walk.unpack(words)
    return {
        "x": x,
        "n_evals": np.ones(n, np.int64),
        "lp": logp,
        "acceptance_rate": rate,
        "accepted": accepted.astype(bool),
    }


def _review(chain: Chain, _states: Sequence[State], stats: Mapping[str, np.ndarray]) -> list[str]:
    rate = float(stats["acceptance_rate"].mean(axis=1).min())
    if rate > 0.02 or chain.target.noisy:
        return []
    return [
        f"A chain accepted only {rate:.1%} of its proposals. Give it a longer warmup=, or a "
        "smaller scale= if you fixed that."
    ]


ENGINE = watch_noise(
    Sampler(
        "rwmh",
        _init,
        _advance,
        options=Options,
        lengths=_lengths,
        review=_review,
        compiled=True,
        state_version=2,
        migrate=_migrate,
    )
)
