"""The course of warm-up: learn the metric until the chain has settled, then tune the step."""

from __future__ import annotations

import math

from minippl.inference.kernels.algebra import copy
from minippl.inference.kernels.fisher import update_metric
from minippl.inference.kernels.language import kernel
from minippl.inference.kernels.layout import LEARNING, SAMPLING, TUNING
from minippl.inference.kernels.pointers import Record, scalars
from minippl.inference.kernels.space import log_density, recentre

#: Dual averaging's 1/γ: the usual one while the step may be far off, and a quieter one after.
FAST, SLOW = 20.0, 3.0
# A third of a turn: further than the quarter at which a Gaussian's draws are independent, so that
# errors in means cancel, and no further, since that would slow the mixing of spreads.
_SHORT_PATH = 2.15
# A rotation by π would take an infinite kick.
_LARGEST_ANGLE = 2.45
# Bounds on what `update_metric` returns: for a usable metric, and for a final one.
_CALM, _SETTLED = 2.0, 1.2
# A misfit below this is as good as Gaussian.
_GAUSSIAN = 0.02


@kernel
def adapt(s: Record, built_tree: bool) -> None:
    """Learn from the iteration just made."""
    s.recent_steps += s.steps
    s.recent_divergences += s.diverged
    if built_tree:
        s.trees += 1.0
        duration = s.steps * s.step_taken
        s.square_duration += (duration * duration - s.square_duration) / min(s.trees, 60.0)
    if s.learns_step != 0.0 and built_tree == (s.tree_share == 1.0):
        _average(s)
    if s.phase == LEARNING:
        _learn(s)
    tuned = s.iteration >= s.phase_end and s.averaging_error < 0.05
    if s.phase == TUNING and (tuned or s.iteration >= s.warmup):
        s.phase = SAMPLING
        if s.learns_step:
            # A mean acceptance says little about the rare places where trees diverge.
            wary = s.tree_share == 1.0 and s.recent_divergences > 0.0
            s.step = math.exp(s.averaging_mean) * (0.7 if wary else 1.0)


@kernel
def restart_averaging(s: Record, step: float, gain: float) -> None:
    """Tune the step afresh, around this value."""
    if s.learns_step:
        s.step, s.averaging_gain = step, gain
        s.averaging_count = s.averaging_error = 0.0
        s.averaging_centre = s.averaging_mean = math.log(step)


@kernel
def _average(s: Record) -> None:
    """Dual averaging (Hoffman and Gelman 2014), held back where a larger step has no meaning."""
    goal, limit = s.target_accept, _LARGEST_ANGLE if s.frequency else 1e50
    if s.tree_share < 1.0:
        limit = limit if s.fixed_steps else min(limit, s.path * (1.0 + s.jitter))
        # A path that stands in for a tree has only its end to offer, so it aims a little higher.
        goal += 0.2 * s.may_rotate * (1.0 - goal)
    if s.jumps > 0.3 * s.roughness and not s.diverged:
        s.smoothness = 1.0
    count = s.averaging_count = s.averaging_count + 1.0
    s.averaging_error += (goal - s.smoothness - s.averaging_error) / (count + 10.0)
    root, ceiling = math.sqrt(count), math.log(limit)
    log_step = s.averaging_centre - s.averaging_gain * root * s.averaging_error
    s.averaging_centre -= max(log_step - ceiling, 0.0)
    log_step = min(max(log_step, -100.0), ceiling)
    s.averaging_mean += (log_step - s.averaging_mean) / (root * math.sqrt(root))
    s.step = math.exp(log_step)


@kernel
def _learn(s: Record) -> None:
    if s.moved and s.capacity:
        n, rows = s.n, int(s.rows)
        copy(s.window + rows * 2 * n, s.current + n, n)
        copy(s.window + (rows * 2 + 1) * n, s.current + (3 * n + 1), n)
        scalars(s.window_logp)[rows] = log_density(s.current, n)
        s.rows += 1.0
    ends = s.iteration >= s.phase_end
    if s.rows >= 3.0 and (ends or s.iteration >= s.next_update or s.rows == s.capacity):
        unrest = _refit(s)
        # The less Gaussian the posterior, the more draws it takes to know it.
        needed = min(30.0 + 1500.0 * s.misfit, 170.0)
        ends |= s.may_stop != 0.0 and unrest < _SETTLED and s.iteration >= needed
        _choose_moves(s, unrest < _CALM, ends)
    if ends:
        length = min(12.0 + 600.0 * s.misfit, 70.0)
        if s.learns_path:
            s.tree_share, s.path, length = 0.0, 0.4 * math.sqrt(s.square_duration), 100.0
        s.phase, s.rows = TUNING, -1.0
        s.phase_end = s.iteration + length if s.may_stop else s.warmup
        restart_averaging(s, math.exp(s.averaging_mean), SLOW)


@kernel
def _refit(s: Record) -> float:
    """Update the metric. Returns how far the chain is from settled; about 1 is only noise."""
    rows, logp = int(s.rows), scalars(s.window_logp)
    lowest, climbing = math.inf, 0
    for j in range(rows // 2, rows):
        lowest = min(lowest, logp[j])
    while climbing < rows - 3 and logp[climbing] < lowest - 10.0 - 3.0 * math.sqrt(s.dim):
        climbing += 1
    _forget(s, climbing)
    rows -= climbing
    # The subspace is as large as a fraction of the time spent on steps can pay for.
    budget = 0.2 * s.recent_steps * s.step_cost
    affordable = min(budget / rows, (budget * s.dim / 5.0) ** (1.0 / 3.0))
    wanted = max(max(affordable, s.min_directions), 1.5 * s.axes_kept + 4.0)
    size = min(int(min(wanted, s.max_directions)), rows + rows // 3) if rows >= 6 else 0
    unrest = update_metric(s, rows, size, 2.0 + 3e4 / (s.iteration * s.iteration))
    recentre(s)
    _forget(s, rows // 5)
    s.next_update = s.iteration + max(4.0, (0.25 if size <= 48 else 0.5) * s.iteration)
    s.recent_steps = s.recent_divergences = 0.0
    # Where most of the axes tried were worth keeping, more draws will find more of them.
    starved = 2.0 * s.axes_kept > size and s.iteration < min(4.0 * s.max_directions, 800.0)
    if starved and s.misfit > _GAUSSIAN:
        unrest = max(unrest, _SETTLED)
    return math.inf if 3 * climbing > rows else unrest


@kernel
def _forget(s: Record, draws: int) -> None:
    """Drop the oldest draws of the window."""
    if draws:
        s.rows -= draws
        rows, logp = int(s.rows), scalars(s.window_logp)
        copy(s.window, s.window + draws * 2 * s.n, rows * 2 * s.n)
        for j in range(rows):
            logp[j] = logp[j + draws]


@kernel
def _choose_moves(s: Record, calm: bool, final: bool) -> None:
    """Once the posterior has been made roughly round, rotate; and if it stays so, build few trees.

    A tree there spends half of its steps on finding out what is known: a turn takes about 2π.
    """
    step, had_paths = math.exp(s.averaging_mean), s.tree_share < 1.0
    if s.may_rotate:
        s.frequency, s.tree_share = calm, 1.0
        if calm and s.square_duration < 50.0 and step > 0.2:
            s.tree_share = min(0.08 + s.misfit, 0.14 if final else 0.5)
            s.jitter = min(0.12 + s.misfit, 0.35)
            # The long way round decorrelates the rest as much, and moves slow coordinates further.
            slow = final and s.lag > 0.5 and s.misfit > 0.2
            s.path = 2.0 * math.pi - _SHORT_PATH if slow else _SHORT_PATH
            if s.misfit < _GAUSSIAN and not had_paths:
                step = max(step, _SHORT_PATH)
    if not calm:
        s.trees = 0.0
    restart_averaging(s, step, SLOW if calm else FAST)
