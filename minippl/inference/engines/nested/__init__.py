"""Nested sampling (Skilling 2006), finished by importance sampling.

`climb` drives the compiled loop, with bounds from `clusters`. `importance` then draws from a
`mixture` fitted to the dead points, and `estimate` weighs that against the climb's `shrinkage`.
"""

from __future__ import annotations

import math

import numpy as np

from minippl.inference.engines.nested.climb import climb, refuse_infinite, start_climb
from minippl.inference.engines.nested.estimate import estimate
from minippl.inference.engines.nested.importance import (
    end_climb,
    remember,
    start_reservoirs,
    take_values,
    waiting_draws,
)
from minippl.inference.engines.nested.options import NestedOptions
from minippl.inference.kernels import load
from minippl.inference.kernels import nested_layout as at
from minippl.inference.protocol import Block, Chain, Integrator, State


def _init(chain: Chain) -> State:
    state = {"n_evals": np.array(0), "done": np.array(False)}
    return state | start_climb(chain) | start_reservoirs(chain.target.cube_dim)


def _advance(chain: Chain, state: State, calls: int) -> Block:
    counts = state["counts"]
    budget = 2**62 if chain.max_evals is None else chain.max_evals
    last_call = min(int(counts[at.N_EVALS]) + max(calls, 1), budget)
    blocks: list[Block] = []
    if "draws_left" not in state:
        _climb_until(chain, state, last_call, budget, blocks)
    while state.get("draws_left", 0) and counts[at.N_EVALS] < last_call:
        blocks.append(_draw_afresh(chain, state, last_call, budget))
    state["n_evals"] = np.array(counts[at.N_EVALS])
    state["done"] = np.array(state.get("draws_left", 1) == 0 or counts[at.N_EVALS] >= budget)
    names = dict.fromkeys(name for block in blocks for name in block)
    return {name: np.concatenate([b[name] for b in blocks if name in b]) for name in names}


def _climb_until(
    chain: Chain, state: State, last_call: int, budget: int, blocks: list[Block]
) -> None:
    counts = state["counts"]
    while True:
        status, block = climb(chain, state, last_call, _is_direct(chain))
        blocks.append(block)
        remember(chain, state, block["dead"])
        if status == at.FINISHED:
            end_climb(chain, state)
        if status in (at.FINISHED, at.PAUSED):
            return
        if status == at.NEEDS_VALUES:
            if counts[at.N_EVALS] >= last_call:
                return
            first = counts[at.VALUED]
            values = _values(chain, state, state["candidates"][first:], last_call, budget)
            state["results"][first : first + len(values)] = values
            counts[at.VALUED] += len(values)


def _draw_afresh(chain: Chain, state: State, last_call: int, budget: int) -> Block:
    points = waiting_draws(chain, state)
    values = _values(chain, state, points, last_call, budget)
    refuse_infinite(chain, points, values)
    state["counts"][at.N_NAN] += np.isnan(values).sum()
    return take_values(chain, state, np.where(np.isnan(values), -np.inf, values))


def _values(
    chain: Chain, state: State, points: np.ndarray, last_call: int, budget: int
) -> np.ndarray:
    """The log likelihoods of as many of the points as this call of `advance` should value."""
    spent, batch = int(state["counts"][at.N_EVALS]), len(state["results"])
    count = last_call - spent
    if chain.remote is not None:
        # Whole batches, or workers would stand idle.
        count = min(math.ceil(count / batch) * batch, budget - spent)
    points = points[:count]
    if _is_direct(chain):
        values = np.empty(len(points))
        load("nested").evaluate_all(chain.function("log_likelihood"), points, values)
    else:
        values = chain.map("log_likelihood", points)[:, 0]
    state["counts"][at.N_EVALS] += len(points)
    return values


def _is_direct(chain: Chain) -> bool:
    """Whether compiled code may call the likelihood itself. The result is the same either way."""
    return chain.remote is None


def _progress(state: State) -> float:
    counts, reals = state["counts"], state["reals"]
    if "draws_left" in state:
        return counts[at.N_EVALS] / (
            counts[at.N_EVALS] + state["draws_left"] * (1 + state["trials_left"])
        )
    if reals[at.LOG_Z] == -np.inf:
        return 0.0
    # The depth still to go is unknown. Far from the peak it grows as the log of the shortfall.
    shortfall = (
        state["values"][0] + reals[at.LOG_VOLUME] - reals[at.LOG_Z] - reals[at.LOG_TOLERANCE]
    )
    to_go = 2 + (1 + state["live"].shape[1] / 2) * math.log1p(max(shortfall, 0))
    return reals[at.LOG_VOLUME] / (reals[at.LOG_VOLUME] - to_go)


ENGINE = Integrator(
    "nested", _init, _advance, estimate, options=NestedOptions, progress=_progress, compiled=True
)
