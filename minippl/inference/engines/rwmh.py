"""Random-walk Metropolis with a learned covariance (Haario, Saksman and Tamminen 2001).

The current log density is part of the state and is never computed again, so on a noisy target this
is the pseudo-marginal sampler, and exact.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from minippl.errors import ModelError
from minippl.inference.kernels import random_state
from minippl.inference.options import check_between, covariance_root
from minippl.inference.parts.fast_moves import FastOptions
from minippl.inference.parts.metropolis import review_acceptance
from minippl.inference.parts.pseudo_marginal import watch_noise
from minippl.inference.parts.random_walk import Walker
from minippl.inference.parts.slow_chain import with_fast_moves
from minippl.inference.protocol import Block, Chain, Sampler, State
from minippl.target import FastAndSlow, Target


@dataclass(frozen=True)
class Options(FastOptions):
    """The options of ``method="rwmh"``. A step is ``scale * L @ z``, on the unconstrained scale."""

    #: ``L @ L.T``, as a number, a vector or a matrix. By default it is learned in warm-up.
    covariance: ArrayLike | None = None
    #: By default it starts at 2.38/√d and is tuned. Give one, and nothing at all is learned.
    scale: float | None = None
    #: The goal of that tuning: by default 0.44 in one dimension, falling to 0.234.
    target_accept: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.scale is not None:
            check_between("scale", self.scale, 0, np.inf)
        if self.target_accept is not None:
            check_between("target_accept", self.target_accept, 0, 1)
        if self.fast_moves and self._gives_proposal:
            raise ModelError(
                "covariance= and scale= describe a move of all parameters together, so they "
                "cannot go with fast_moves=."
            )

    @property
    def _gives_proposal(self) -> bool:
        return self.covariance is not None or self.scale is not None

    def split(self, target: Target) -> FastAndSlow | None:
        return None if self._gives_proposal else super().split(target)


def _lengths(target: Target, _options: Options, budget: int | None) -> tuple[int, int]:
    # An effective draw takes some 3d iterations, and the covariance needs several times d of those.
    dim, effort = max(target.dim, 1), 1 if target.expensive else 4
    warmup = min(effort * (500 + 100 * dim + 10 * dim**2), 100_000, 20_000_000 // dim)
    if budget is None:
        return warmup, max(1000, min(effort * (1000 + 600 * dim), 4_000_000 // dim))
    warmup = min(max(warmup, budget // 5), 4 * warmup, budget // 2)
    return warmup, max(budget - warmup, 1)


def _init(chain: Chain, x: np.ndarray, out: np.ndarray) -> State:
    return _new_state(chain, random_state(chain.rng), x, out[0])


def _new_state(chain: Chain, rng: np.ndarray, x: np.ndarray, logp: float) -> State:
    options, factor = chain.options, None
    if options.covariance is not None:
        factor = covariance_root("covariance", options.covariance, x.size).reshape(x.size, -1)
    state: State = {}
    warmup = chain.warmup if options.scale is None else 0
    Walker(state).start(rng, x, logp, warmup, factor, options.scale)
    return state


def _migrate(chain: Chain, old: State, _version: int) -> State:
    """Release 0.1.0 kept everything by position, in three arrays."""
    logp, scale, iteration, epoch_start, epoch_end, epoch_acceptance = old.pop("numbers")
    (x, mean, *_), (factor, scatter, guess) = old.pop("vectors"), old.pop("moments")
    state = old | _new_state(chain, old["rng"], x, logp)
    state.update(factor=factor.copy(), mean=mean.copy(), scatter=scatter.copy(), guess=guess.copy())
    walk = Walker(state).numbers
    walk.scale.step, walk.iteration, walk.epoch_acceptance = scale, int(iteration), epoch_acceptance
    walk.epoch_start, walk.epoch_end = int(epoch_start), int(epoch_end)
    return state


def _advance(chain: Chain, state: State, n: int) -> Block:
    walker = Walker(state)
    walker.aim(chain.options.target_accept, noise=state)
    return {"n_evals": np.ones(n, np.int64), **walker.move(chain.function("logp"), n)}


def _relocate(_chain: Chain, state: State, x: np.ndarray, out: np.ndarray) -> None:
    state["x"] = x.copy()
    Walker(state).numbers.logp = out[0]


def _review(chain: Chain, _states: Sequence[State], stats: Mapping[str, np.ndarray]) -> list[str]:
    advice = "Give it a longer warmup=, or a smaller scale= if you fixed that."
    return [] if chain.target.noisy else review_acceptance(stats, advice)


_ALL_TOGETHER = Sampler(
    "rwmh",
    _init,
    _advance,
    options=Options,
    lengths=_lengths,
    review=_review,
    relocate=_relocate,
    compiled=True,
    state_version=2,
    migrate=_migrate,
)
ENGINE = with_fast_moves(watch_noise(_ALL_TOGETHER))
