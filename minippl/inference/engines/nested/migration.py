"""Reads the state that release 0.1.0 stored, whose numbers were known by their positions."""

from __future__ import annotations

import math

import numpy as np

from minippl.inference.engines.nested.proposal import Proposal
from minippl.inference.engines.nested.state import Stage, new_run, to_state
from minippl.inference.kernels.nested_layout import (
    Batch,
    Bound,
    BoundUse,
    Calls,
    Level,
    LivePoints,
    Walks,
    WalkTotals,
)
from minippl.inference.protocol import Chain, State

_COUNTS = (
    "n_evals n_nan n_live fewest patience slices held held_tied ties level_open level_start "
    "proposed valued accepted progress quota walks new_dead new_levels new_ranks"
).split()
_REALS = (
    "threshold log_volume log_z log_tolerance work work_limit try_cost log_bound memory stuck"
).split()


def migrate(_chain: Chain, old: State, version: int) -> State | None:
    """The same run in today's form, with none of its work lost."""
    if version != 1:
        return None
    count = dict(zip(_COUNTS, old["counts"].tolist()))
    real = dict(zip(_REALS, old["reals"].tolist()))
    run = new_run(old["live"].shape[1], count["n_live"], len(old["results"]), old["rng"])
    level = Level(
        threshold=real["threshold"],
        log_volume=real["log_volume"],
        log_z=real["log_z"],
        held=count["held"],
        held_tied=count["held_tied"],
        ties=count["ties"],
        is_open=bool(count["level_open"]),
        opened_at=count["level_start"],
    )
    run.live = LivePoints(old["live"], old["values"], old["slots"], level)
    ellipsoids = old["centres"], old["factors"], old["shares"]
    run.bound = Bound(*ellipsoids, real["log_bound"], old["seams"], count["slices"])
    run.bound_use = BoundUse(
        count["accepted"], count["progress"], count["quota"], real["work"], real["work_limit"]
    )
    calls = Calls(count["n_evals"], count["n_nan"], count["proposed"], count["valued"])
    run.batch = Batch(old["candidates"], old["results"], calls)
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
        totals=WalkTotals(count["walks"], real["memory"], real["stuck"]),
    )
    stage = run.importance
    stage.dead, stage.tried, stage.n_dead = old["climbed"], old["tried"], int(old["n_dead"])
    if "draws_left" in old:
        # No peak was searched for, so there is no height that a draw should stay below.
        run.stage, run.search.highest = Stage.IMPORTANCE, math.inf
        parts = ("seams", "means", "factors", "shares", "modes")
        stage.proposal = Proposal(**{name: old[f"mixture_{name}"] for name in parts})
        stage.queue = old["queue"]
        stage.draws_left, stage.trials_left = int(old["draws_left"]), int(old["trials_left"])
    return to_state(run) | {"n_evals": old["n_evals"], "done": old["done"]}
