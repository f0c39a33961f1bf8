"""The course of warm-up: learn the metric until the chain has settled, then tune the step."""

from __future__ import annotations

import math

from minippl.inference.kernels.algebra import copy
from minippl.inference.kernels.fisher import update_metric
from minippl.inference.kernels.language import kernel
from minippl.inference.kernels.layout import LEARNING, SAMPLING, TUNING
from minippl.inference.kernels.pointers import Record, scalars
from minippl.inference.kernels.space import log_density, recentre


@kernel
def restart_averaging(s: Record, gain: float) -> None:
    s.averaging_count = s.averaging_error = 0.0
    s.averaging_centre = s.averaging_mean = math.log(s.step)
    s.averaging_gain = gain


@kernel
def _average(s: Record) -> None:
    """Dual averaging (Hoffman and Gelman 2014)."""
    count = s.averaging_count = s.averaging_count + 1.0
    s.averaging_error += (s.target_accept - s.acceptance - s.averaging_error) / (count + 10.0)
    root = math.sqrt(count)
    log_step = s.averaging_centre - s.averaging_gain * root * s.averaging_error
    limit = math.log(s.k5 / s.frequency) if s.frequency > 0.0 else 100.0
    if s.tree_share == 0.0 and not s.fixed_steps:
        limit = min(limit, math.log(s.path * (1.0 + s.jitter)))
    if log_step > limit:
        s.averaging_centre -= log_step - limit
        log_step = limit
    log_step = max(log_step, -100.0)
    s.averaging_mean += (log_step - s.averaging_mean) / (root * math.sqrt(root))
    s.step = math.exp(log_step)


@kernel
def _forget(s: Record, draws: int) -> None:
    """Drop the oldest draws of the window."""
    s.rows -= draws
    rows, logp = int(s.rows), scalars(s.window_logp)
    copy(s.window, s.window + draws * 2 * s.n, rows * 2 * s.n)
    for j in range(rows):
        logp[j] = logp[j + draws]


@kernel
def _transient(s: Record) -> int:
    """How many of the first draws lie below the log density of the later half."""
    rows, logp = int(s.rows), scalars(s.window_logp)
    lowest = math.inf
    for j in range(rows // 2, rows):
        lowest = min(lowest, logp[j])
    count = 0
    while logp[count] < lowest - 3.0 - math.sqrt(s.dim):
        count += 1
    return count


@kernel
def _learn(s: Record) -> None:
    n, rows = s.n, int(s.rows)
    if s.moved and s.capacity:
        row = s.window + rows * 2 * n
        copy(row, s.current + n, n)
        copy(row + n, s.current + (3 * n + 1), n)
        scalars(s.window_logp)[rows] = log_density(s.current, n)
        rows += 1
        s.rows = float(rows)
    last = s.iteration >= s.phase_end
    turning_time = s.recent_time / s.recent_iterations
    if not s.capacity and s.iteration == int(0.5 * s.phase_end):
        s.recent_time = s.recent_iterations = 0.0
    if rows >= 3 and (s.iteration >= s.next_update or rows == s.capacity or last):
        transient = min(_transient(s), rows - 3)
        _forget(s, transient)
        rows -= transient
        size = 0
        if rows >= 6:
            # The subspace is as large as a fraction of the time spent on steps can pay for.
            budget = s.k2 * s.recent_steps * (s.dim + 50.0)
            affordable = min(budget / (rows * s.dim), (budget / 5.0) ** (1.0 / 3.0))
            size = int(min(max(affordable, s.min_directions), s.max_directions))
            size = min(size, rows + rows // 3)
        unrest = update_metric(s, rows, size, 2.0 + 3e4 / s.iteration**2)
        recentre(s)
        s.misfit = unrest
        s.settled = transient == 0 and unrest < s.k3
        if s.may_stop and s.settled and s.iteration >= s.k4:
            last = True
        _forget(s, rows // 5)
        s.next_update = s.iteration + max(4.0, s.k6 * s.iteration)
        s.recent_steps = s.recent_time = s.recent_iterations = 0.0
        if s.learns_step:
            s.step = math.exp(s.averaging_mean)
        restart_averaging(s, s.k7 if transient or unrest > 2.0 else s.k8)
    if last:
        s.phase, s.rows = TUNING, -1.0
        s.phase_end = min(s.warmup, s.iteration + s.k9) if s.may_stop else s.warmup
        if s.may_rotate:
            s.frequency = s.may_rotate
        if s.learns_path:
            s.tree_share, s.path = 0.0, 0.4 * turning_time
        if s.k10:
            s.tree_share, s.path = s.k11, s.k10
        restart_averaging(s, s.k8)


@kernel
def adapt(s: Record) -> None:
    """Learn from the iteration just made."""
    s.recent_steps += s.steps
    s.recent_time += s.steps * s.step_taken
    s.recent_iterations += 1.0
    if s.learns_step:
        _average(s)
    if s.phase == LEARNING:
        _learn(s)
    if s.phase == TUNING and s.iteration >= s.phase_end:
        s.phase = SAMPLING
        if s.learns_step:
            s.step = math.exp(s.averaging_mean)
