"""Reads earlier states. In that of release 0.1.0, numbers were known by their positions."""

from __future__ import annotations

import math

import numpy as np

from minippl.inference.engines.nested.proposal import Proposal
from minippl.inference.engines.nested.state import NestedStage, new_run, to_state
from minippl.inference.kernels.nested_layout import Bound, CandidateBatch, LivePoints, Walks
from minippl.inference.protocol import Chain, State

#: Today's name for the number at each position, or "-" for one that is no longer stored.
_COUNTS = (
    "calls.total calls.nan n_live - - slices level.held level.held_tied level.ties level.is_open "
    "level.opened_at calls.proposed calls.valued bound_use.accepted bound_use.turnover "
    "bound_use.turnover_limit walk_totals.count - - -"
).split()
_REALS = (
    "level.threshold level.log_volume level.log_z - bound_use.cost bound_use.cost_limit - "
    "log_bound walk_totals.rank_product walk_totals.slow_coordinates"
).split()


def migrate(_chain: Chain, old: State, version: int) -> State | None:
    """The same run in today's form, with none of its work lost."""
    if version > 1:  # it lacks only what a new run begins without
        dim, size = old["live.points"].shape[1], len(old["batch.values"])
        return to_state(new_run(dim, 1, size, old["rng"])) | old
    count = dict(zip(_COUNTS, old["counts"].tolist()))
    real = dict(zip(_REALS, old["reals"].tolist()))
    run = new_run(old["live"].shape[1], count["n_live"], len(old["results"]), old["rng"])
    known = count | real
    run.numbers = {key: np.array(known[key], own.dtype) for key, own in run.numbers.items()}
    run.live = LivePoints(old["live"], old["values"], old["slots"])
    ellipsoids = old["centres"], old["factors"], old["shares"]
    run.bound = Bound(*ellipsoids, real["log_bound"], old["seams"], count["slices"])
    run.batch = CandidateBatch(old["candidates"], old["results"])
    low, high, step, values, first_rank, remaining, axis, cell = old["walks"].T.copy()
    run.walks = Walks(
        origins=old["origins"],
        points=old["walkers"],
        values=values,
        first_rank=first_rank,
        remaining=remaining.astype(np.int64),
        axis=axis.astype(np.int64),
        cell=cell.astype(np.int64),
        directions=old["directions"],
        low=low,
        high=high,
        step=step,
        displacement=old["moved"],
    )
    stage = run.importance
    stage.dead, stage.tried, stage.n_dead = old["climbed"], old["tried"], int(old["n_dead"])
    if "draws_left" in old:
        # No peak was searched for, so there is no height that a draw should stay below.
        run.stage, run.search.highest = NestedStage.IMPORTANCE, math.inf
        parts = ("seams", "means", "factors", "shares", "modes")
        stage.proposal = Proposal(**{name: old[f"mixture_{name}"] for name in parts})
        stage.queue = old["queue"]
        stage.draws_left, stage.trials_left = int(old["draws_left"]), int(old["trials_left"])
    return to_state(run) | {"n_evals": old["n_evals"], "done": old["done"]}
