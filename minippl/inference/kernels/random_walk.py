"""The loops of the random walk: that of `rwmh` and of fast moves, and dragging."""

from __future__ import annotations

import math

from minippl.inference.kernels.accept import acceptance, accepts
from minippl.inference.kernels.algebra import cholesky
from minippl.inference.kernels.arrays import copy
from minippl.inference.kernels.dual_averaging import (
    averaged_step,
    restart_averaging,
    update_averaging,
)
from minippl.inference.kernels.pointers import record_at, scalars
from minippl.inference.kernels.random import fill_normal, normal
from minippl.inference.kernels.random_walk_layout import BEST_STEP, RandomWalk, WalkArrays
from minippl.jit.dialect import Density, Floats, Matrix, RandomState, entry, evaluate, kernel

# Keeps a step finite where the density is flat.
_LARGEST_STEP = 1e50
# The least share of a variance that is left to a coordinate given those before it.
_LEAST_PIVOT = 1e-14

walk_at = record_at(RandomWalk)


@entry
def advance(
    density: Density,
    rng: RandomState,
    words: Floats,
    arrays: WalkArrays,
    work: Matrix,
    draws: Matrix,
    logps: Floats,
    rates: Floats,
    accepted: Floats,
) -> None:
    """Make one iteration for each row of `draws`.

    `work` has three rows as long as the density's input. What follows the point in the first is
    passed to the density unchanged.
    """
    walk, x = walk_at(words), arrays.x
    walk.is_dense = arrays.factor.shape[1] > 1
    trial, spare, out = work[0][: x.size], work[1][: x.size], work[2]
    for row in range(len(draws)):
        is_lone = walk.iteration < walk.coordinates_end
        if is_lone:
            _move_one(walk, arrays, rng, trial)
        else:
            _move_all(walk, arrays, rng, trial, spare)
        evaluate(density, trial, out)
        rate = acceptance(out[0] - walk.logp)
        moves = accepts(rng, rate)
        if moves:
            walk.logp = out[0]
            copy(x, trial)
        copy(draws[row], x)
        logps[row], rates[row], accepted[row] = walk.logp, rate, moves

        if is_lone:
            _tune_one(walk, arrays, rate)
        elif walk.iteration < walk.warmup_end:
            _tune_all(walk, arrays, rate, spare)
        walk.iteration += 1


@entry
def drag(
    density: Density,
    rng: RandomState,
    words: Floats,
    arrays: WalkArrays,
    moves: int,
    ends: Matrix,
    work: Matrix,
    out: Floats,
) -> None:
    """Walk while the density turns by equal steps from that of one input into that of another.

    Both rows of `ends` begin with a point, the first with `arrays.x`, and those move in step.
    ``out[0]`` gets the mean gap between the two log densities (Neal 2005, arXiv math/0502099).
    """
    walk, x = walk_at(words), arrays.x
    walk.is_dense = arrays.factor.shape[1] > 1
    old, new = ends[0][: x.size], ends[1][: x.size]
    shift, noise, reached = work[0], work[1], work[2]
    for i in range(x.size):
        shift[i], reached[i] = new[i] - old[i], new[i]
    evaluate(density, old, out)
    before = out[0]
    evaluate(density, new, out)
    after = out[0]
    gaps = after - before
    for move in range(moves):
        _move_all(walk, arrays, rng, old, noise)
        for i in range(x.size):
            new[i] = old[i] + shift[i]
        evaluate(density, old, out)
        trial_before = out[0]
        evaluate(density, new, out)
        share = (move + 1.0) / (moves + 1.0)
        rise = (1.0 - share) * (trial_before - before) + share * (out[0] - after)
        if accepts(rng, acceptance(rise)):
            before, after = trial_before, out[0]
            copy(x, old)
            copy(reached, new)
        gaps += after - before
    copy(new, reached)
    out[0] = gaps / (moves + 1.0)


@kernel
def _move_one(walk: RandomWalk, arrays: WalkArrays, rng: RandomState, trial: Floats) -> None:
    copy(trial, arrays.x)
    i = walk.iteration % trial.size
    width = arrays.lone_steps[i] * arrays.factor[i, i * walk.is_dense]
    trial[i] += BEST_STEP * width * normal(rng)


@kernel
def _move_all(
    walk: RandomWalk, arrays: WalkArrays, rng: RandomState, trial: Floats, noise: Floats
) -> None:
    factor, scale = arrays.factor, walk.scale.step
    fill_normal(rng, noise, trial.size)
    for i in range(trial.size):
        first, move = _first_column(walk, i), 0.0
        for j in range(i + 1 - first):
            move += factor[i, j] * noise[first + j]
        trial[i] = arrays.x[i] + scale * move


@kernel
def _first_column(walk: RandomWalk, row: int) -> int:
    """The column of a whole matrix that the first stored entry of this row belongs to."""
    return 0 if walk.is_dense else row


@kernel
def _tune_one(walk: RandomWalk, arrays: WalkArrays, rate: float) -> None:
    """Tune the coordinate that has just moved, and at the end keep what all have learned."""
    dim, lone = arrays.x.size, walk.lone
    i = walk.iteration % dim
    restart_averaging(lone, 1.0, walk.lone_gain)
    lone.count = walk.iteration // dim
    lone.shortfall, lone.log_mean = arrays.lone_shortfalls[i], arrays.lone_log_means[i]
    update_averaging(lone, rate, _LARGEST_STEP)
    arrays.lone_steps[i] = lone.step
    arrays.lone_shortfalls[i], arrays.lone_log_means[i] = lone.shortfall, lone.log_mean
    if walk.iteration + 1 == walk.coordinates_end:
        for i in range(dim):
            arrays.factor[i, i * walk.is_dense] *= math.exp(arrays.lone_log_means[i])


@kernel
def _tune_all(walk: RandomWalk, arrays: WalkArrays, rate: float, spare: Floats) -> None:
    done = walk.iteration + 1
    if walk.scale.count == 0:
        restart_averaging(walk.scale, walk.scale.step, walk.scale_gain)
    update_averaging(walk.scale, rate, _LARGEST_STEP)
    if done <= walk.covariance_end:
        if done > walk.epoch_end:
            _begin_epoch(walk, arrays)
        walk.epoch_acceptance += rate
        count = done - walk.epoch_start
        _add_draw(walk, arrays, count, spare)
        if count % (10 + arrays.x.size) == 0 or done == walk.covariance_end:
            _update_factor(walk, arrays, count)
    if done == walk.warmup_end:
        walk.scale.step = averaged_step(walk.scale)


@kernel
def _begin_epoch(walk: RandomWalk, arrays: WalkArrays) -> None:
    """The proposal so far becomes a prior guess, worth a few independent draws."""
    dim, factor, now = arrays.x.size, arrays.factor, walk.iteration
    length = max(walk.shortest_epoch * dim, int(walk.epoch_growth * now))
    walk.epoch_start, walk.epoch_acceptance = now, 0.0
    walk.epoch_end = now + length if now + 2 * length < walk.covariance_end else walk.covariance_end
    # A small scale shows that the guess is too wide.
    scale = averaged_step(walk.scale)
    shrinkage = min(scale * math.sqrt(dim) / BEST_STEP, 1.0)
    restart_averaging(walk.scale, scale / shrinkage, walk.scale_gain)
    for i in range(dim):
        first = _first_column(walk, i)
        for j in range(i + 1 - first):
            factor[i, j] *= shrinkage
        for j in range(i + 1 - first):
            covariance = 0.0
            for k in range(j + 1):
                covariance += factor[i, k] * factor[first + j, k]
            arrays.guess[i, j], arrays.scatter[i, j] = covariance, 0.0


@kernel
def _add_draw(walk: RandomWalk, arrays: WalkArrays, count: int, offset: Floats) -> None:
    """Welford's update of the mean and the scatter, for the draw that makes `count`."""
    for i in range(offset.size):
        offset[i] = arrays.x[i] - arrays.mean[i]
        arrays.mean[i] += offset[i] / count
        first, weighted = _first_column(walk, i), offset[i] * (count - 1.0) / count
        for j in range(i + 1 - first):
            arrays.scatter[i, j] += weighted * offset[first + j]


@kernel
def _update_factor(walk: RandomWalk, arrays: WalkArrays, count: int) -> None:
    """Mix the guess and the epoch's covariance, which a larger matrix needs more draws to earn."""
    factor, scatter, guess = arrays.factor, arrays.scatter, arrays.guess
    dim, columns = factor.shape
    independent_draws = walk.epoch_acceptance / dim
    trust = independent_draws / (independent_draws + 2.0 + 0.5 * columns)
    for i in range(dim):
        for j in range(i + 1 - _first_column(walk, i)):
            factor[i, j] = trust * scatter[i, j] / count + (1.0 - trust) * guess[i, j]
    if walk.is_dense:
        cholesky(scalars(factor), dim, dim, _LEAST_PIVOT)
    else:
        for i in range(dim):
            factor[i, 0] = math.sqrt(factor[i, 0])
