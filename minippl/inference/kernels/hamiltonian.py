"""The loop of `nuts`, `hmc` and `hessian-hmc`."""

from __future__ import annotations

import math

from minippl.inference.kernels.algebra import clear, copy
from minippl.inference.kernels.language import (
    Density,
    Floats,
    IntMatrix,
    Matrices,
    Matrix,
    RandomState,
    entry,
    kernel,
)
from minippl.inference.kernels.layout import LANES, LEARNING, NUMBERS, RECORD_GROUPS, SAMPLING
from minippl.inference.kernels.pointers import Record, Vector, scalars, vector_at, words_at
from minippl.inference.kernels.random import uniform
from minippl.inference.kernels.space import (
    draw_momentum,
    leapfrog,
    log_density,
    recentre,
    set_step,
    space_at,
)
from minippl.inference.kernels.transitions import follow_path, grow_tree
from minippl.inference.kernels.warmup import FAST, adapt, restart_averaging

_NUMBERS = len(NUMBERS)


@entry
def advance(
    density: Density,
    rng: RandomState,
    numbers: Floats,
    point: Floats,
    metric: Matrix,
    window: Matrices,
    window_logp: Floats,
    work: Floats,
    draws: Matrix,
    reals: Matrix,
    counts: IntMatrix,
    trace: Matrices,
) -> None:
    """Make one iteration for each row of `draws`. `layout` describes the arrays."""
    s = space_at(work)
    for i in range(_NUMBERS):
        work[i] = numbers[i]
    s.density, s.rng = density, words_at(rng)
    s.dim, s.n, s.capacity = draws.shape[1], metric.shape[1] // LANES, len(window)
    s.window, s.window_logp = vector_at(window), vector_at(window_logp)
    _open(s, vector_at(work), vector_at(metric), vector_at(point))
    n, places = s.n, trace.shape[1]
    for row in range(len(draws)):
        searched = _find_step(s) if s.step == 0.0 else 0
        built_tree = _iterate(s, vector_at(trace) + row * places * (2 * n + 1), places)
        x = scalars(s.current + n)
        for i in range(s.dim):
            draws[row, i] = x[i]
        # In the order of `layout.REALS` and `layout.COUNTS`.
        reals[0, row], reals[1, row] = log_density(s.current, n), s.energy + s.energy_error
        reals[2, row], reals[3, row], reals[4, row] = s.energy_error, s.acceptance, s.step_taken
        counts[0, row], counts[1, row], counts[2, row] = s.steps + searched, s.steps, s.depth
        counts[3, row], counts[4, row] = s.diverged, s.saturated
        counts[5, row] = s.phase != SAMPLING
        s.iteration += 1.0
        if s.phase != SAMPLING:
            adapt(s, built_tree)
    copy(vector_at(point), s.current, 4 * n + 1)
    for i in range(_NUMBERS):
        numbers[i] = work[i]


@kernel
def _open(s: Record, work: Vector, metric: Vector, point: Vector) -> None:
    """Divide the work array as `layout.sampling_groups` counts it, and take up the point."""
    n, depth = s.n, int(s.max_depth)
    s.centre, s.scale, s.directions = metric, metric + n, metric + 2 * n
    size = 4 * n + 1
    s.current = work + RECORD_GROUPS
    s.candidate, s.head = s.current + size, s.current + 2 * size
    s.spare = s.head + size
    s.edges = s.spare + n
    s.firsts = s.edges + 9 * n
    s.lasts = s.firsts + depth * 2 * n
    s.learning = s.lasts + depth * 2 * n
    clear(s.candidate, 2 * size + n)
    copy(s.current, point, size)
    if math.isnan(scalars(point)[0]):  # Python has changed the point or the metric
        recentre(s)


@kernel
def _find_step(s: Record) -> int:
    """Shrink a first step until it stands a fair chance. Returns the number of tries."""
    s.step, tries = 1.0, 0
    while tries < 20:
        tries += 1
        set_step(s, s.step)
        energy = draw_momentum(s, s.edges)
        if leapfrog(s, s.edges, s.edges + 2 * s.n, s.edges, 1.0) - energy < 0.3:
            break
        s.step *= 0.25
    restart_averaging(s, s.step, FAST)
    return tries


@kernel
def _iterate(s: Record, trace: Vector, places: int) -> bool:
    """Make one transition, and say whether it was a tree."""
    if s.tree_share == 1.0 or uniform(s.rng) < s.tree_share:
        depth = s.max_depth
        if s.phase == LEARNING:  # the metric needs many draws, and they need not have mixed
            depth = min(depth, 2.0 + s.iteration / min(25.0, 0.12 * s.phase_end + 0.1))
        step = s.step
        if s.tree_share < 1.0:
            # A tree has no second try, so it takes about half the step of a path: one with which
            # its last doubling just passes half a turn, and not one with which it just misses.
            steps = 3.0
            while steps * step < 4.8 and steps < 1000.0:
                steps = 2.0 * steps + 1.0
            step = 3.5 / steps
        set_step(s, min(step, 1.2 / s.frequency))
        grow_tree(s, int(depth), s.phase == LEARNING)
        return True
    stretch = 1.0 + s.jitter * (2.0 * uniform(s.rng) - 1.0)
    if s.fixed_steps:
        steps, step = s.fixed_steps, s.step * stretch
    else:
        steps = math.ceil(s.path * stretch / s.step)
        step = s.path * stretch / steps if s.learns_step else s.step
    set_step(s, step)
    follow_path(s, int(min(steps, s.max_steps)), trace, places)
    s.saturated = steps > s.max_steps
    while 1 << s.depth <= min(steps, s.max_steps):  # that of a tree as long as the path
        s.depth += 1
    return False
