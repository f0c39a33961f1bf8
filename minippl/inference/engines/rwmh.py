"""Random-walk Metropolis with a learned covariance (Haario, Saksman and Tamminen 2001).

The current log density is part of the state and is never computed again, so on a noisy target this
is the pseudo-marginal sampler, and exact.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from minippl.inference.kernels import load, random_state
from minippl.inference.options import check_between, covariance_root
from minippl.inference.parts.pseudo_marginal import acceptance_goal, watch_noise
from minippl.inference.protocol import Block, Chain, Sampler, State
from minippl.target import Target

# Beyond this dimension no affordable warm-up could learn a whole covariance matrix.
_LARGEST_DENSE = 100


@dataclass(frozen=True)
class Options:
    """The options of ``method="rwmh"``. A step is ``scale * L @ z``, on the unconstrained scale."""

    #: ``L @ L.T``, as a number, a vector or a matrix. By default it is learned in warm-up.
    covariance: Any = None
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
    dense = root.ndim == 2 if given else dim <= _LARGEST_DENSE
    moments = np.zeros((3, dim, dim if dense else 1))
    moments[0] = root if root.ndim == 2 else np.diag(root) if dense else root[:, None]
    vectors = np.zeros((4, dim))
    vectors[0] = x
    numbers = np.array([out[0], options.scale or 2.38 / math.sqrt(dim), 0, 0, 0, 0])
    return {
        "rng": random_state(chain.rng),
        "numbers": numbers,
        "vectors": vectors,
        "moments": moments,
    }


def _advance(chain: Chain, state: State, n: int) -> Block:
    dim, options = chain.target.dim, chain.options
    warmup = chain.warmup if options.scale is None else 0
    learning = warmup if options.covariance is None else 0
    x, stats = np.empty((n, dim)), np.empty((4, n))
    load("random_walk").advance(
        chain.function("logp"),
        state["rng"],
        state["numbers"],
        state["vectors"],
        state["moments"],
        min(learning // 4, 100 * dim),
        learning * 9 // 10,
        warmup,
        acceptance_goal(options.target_accept or 0.234 + 0.206 / dim, state),
        acceptance_goal(0.44, state),
        x,
        stats,
    )
    return {
        "x": x,
        "n_evals": np.ones(n, np.int64),
        "lp": stats[0],
        "acceptance_rate": stats[1],
        "accepted": stats[2].astype(bool),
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
    )
)
