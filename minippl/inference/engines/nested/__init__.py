"""Nested sampling (Skilling 2006), finished by importance sampling.

`exploration` drives the compiled loop, with bounds from `clusters` and, for a black box, a further
`screening`. When that would stop, `peaks` looks for a narrow peak that should send it on, and
`scouting` for modes that it lost. `importance` then draws from a `proposal` fitted to what was
found, and `estimate` weighs that against the exploration's own `shrinkage`.
Where modes may have been lost, `pooling` asks for more runs and counts what they found together.
"""

from __future__ import annotations

import math

import numpy as np

from minippl.inference.blocks import joined
from minippl.inference.engines.nested import importance, peaks, scouting, screening
from minippl.inference.engines.nested.estimate import UNRECOVERED, estimate
from minippl.inference.engines.nested.exploration import explore, refuse_infinite
from minippl.inference.engines.nested.migration import migrate
from minippl.inference.engines.nested.options import NestedOptions, settings_of
from minippl.inference.engines.nested.pooling import pool
from minippl.inference.engines.nested.state import (
    NestedRun,
    NestedStage,
    from_state,
    new_run,
    to_state,
)
from minippl.inference.kernels import load, random_state
from minippl.inference.kernels.nested_layout import FINISHED, NEEDS_VALUES, PAUSED
from minippl.inference.protocol import Block, Chain, Estimate, Integrator, State

_NO_LIMIT = 2**62


def _init(chain: Chain) -> State:
    settings, rng = settings_of(chain), random_state(chain.rng)
    run = new_run(chain.target.cube_dim, settings.n_live, settings.batch_size, rng)
    return _stored(chain, run)


def _stored(chain: Chain, run: NestedRun) -> State:
    done = run.has_ended or run.calls.total >= _budget(chain)
    return to_state(run) | {"n_evals": np.array(run.calls.total), "done": np.array(done)}


def _budget(chain: Chain) -> int:
    return _NO_LIMIT if chain.max_evals is None else chain.max_evals


def _advance(chain: Chain, state: State, calls: int) -> Block:
    run, blocks = from_state(state), list[Block]()
    last_call = min(run.calls.total + max(calls, 1), _budget(chain))
    try:
        while not run.has_ended:
            if run.stage == NestedStage.EXPLORING:
                if not _explore_on(chain, run, last_call, blocks):
                    break
            elif run.calls.total >= last_call:
                break
            elif run.stage == NestedStage.SEARCHING:
                _search_on(chain, run, last_call)
            elif run.stage == NestedStage.SCOUTING:
                values = _values(chain, run, scouting.waiting_points(run), last_call)
                scouting.take_values(chain, run, values)
            else:
                blocks.append(_draw_on(chain, run, last_call))
    finally:  # the arrays have changed in place, and the numbers must not fall behind them
        state.update(_stored(chain, run))
    return joined(blocks)


def _explore_on(chain: Chain, run: NestedRun, last_call: int, blocks: list[Block]) -> bool:
    """Run the kernel once and give it what it needs. False means that it is time for a pause."""
    status, block = explore(chain, run, last_call)
    blocks.append(block)
    importance.remember(chain, run, block["dead"])
    if status == FINISHED and not peaks.begin_search(chain, run):
        _end_exploration(chain, run)
    if status == NEEDS_VALUES:
        if run.calls.total >= last_call:
            return False
        first = run.calls.valued
        values = _values(chain, run, run.batch.candidates[first:], last_call)
        run.batch.values[first : first + len(values)] = values
        run.calls.valued += len(values)
        if run.calls.valued == len(run.batch.values) and settings_of(chain).may_screen:
            screening.note_batch(run)
    return status != PAUSED


def _search_on(chain: Chain, run: NestedRun, last_call: int) -> None:
    values = _values(chain, run, peaks.waiting_points(chain, run), last_call)
    if peaks.take_values(chain, run, values):
        if run.search.is_pursued:
            run.stage = NestedStage.EXPLORING
        else:
            _end_exploration(chain, run)


def _end_exploration(chain: Chain, run: NestedRun) -> None:
    importance.begin(chain, run)
    scouting.begin(chain, run)


def _draw_on(chain: Chain, run: NestedRun, last_call: int) -> Block:
    points = importance.waiting_draws(chain, run)
    values = _values(chain, run, points, last_call)
    refuse_infinite(chain, points, values)
    run.calls.nan += int(np.isnan(values).sum())
    return importance.take_values(chain, run, np.where(np.isnan(values), -np.inf, values))


def _values(chain: Chain, run: NestedRun, points: np.ndarray, last_call: int) -> np.ndarray:
    """The log likelihoods of as many of the points as this call of `advance` should value."""
    spent, size = run.calls.total, len(run.batch.values)
    if not chain.prefers_batches:
        values = np.empty(min(len(points), last_call - spent))
        load("nested").evaluate_all(chain.function("log_likelihood"), points[: len(values)], values)
    else:
        # Whole batches, or workers would stand idle.
        count = min(math.ceil((last_call - spent) / size) * size, _budget(chain) - spent)
        values = chain.map("log_likelihood", points[:count])[:, 0]
    run.calls.total += len(values)
    return values


def _refine(chain: Chain, state: State, found: Estimate) -> bool:
    """Send a run that has ended back for more draws, if they should bring it to its tolerance."""
    run, tolerance = from_state(state), chain.tolerance
    can_go_on = run.has_ended and found.converged and run.calls.total < _budget(chain)
    drawn = found.details.get("importance_draws", 0)
    if tolerance is None or found.log_z_err <= tolerance or not (can_go_on and drawn):
        return False
    if UNRECOVERED * found.details["recovered"] >= tolerance:  # no draws lower this part
        return False
    if not importance.plan_more(run, drawn, found.log_z_err, tolerance):
        return False
    state.update(_stored(chain, run))
    return True


def _progress(state: State) -> float:
    run = from_state(state)
    level, calls = run.level, run.calls.total
    if run.stage >= NestedStage.IMPORTANCE:
        return calls / (calls + run.importance.draws_left * (1 + run.importance.trials_left))
    if level.log_z == -math.inf:
        return 0.0
    # The depth still to go is unknown. Far from the peak it grows as the log of the shortfall.
    shortfall = run.live.values[0] + level.log_volume - level.log_z
    to_go = 2 + (1 + run.live.points.shape[1] / 2) * math.log1p(max(shortfall + 2, 0))
    return level.log_volume / (level.log_volume - to_go)


ENGINE = Integrator(
    "nested",
    _init,
    _advance,
    estimate,
    options=NestedOptions,
    progress=_progress,
    compiled=True,
    state_version=6,
    migrate=migrate,
    pool=pool,
    meets_tolerance=True,
    refine=_refine,
)
